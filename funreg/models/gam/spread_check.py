"""Whether residuals have one variance and normal tails, and the options that allow for it if they do not."""

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.designs import sum_by
from funreg.families import Family

_LEVEL = 0.01
_LEAST_RATIO = 1.3  # of standard deviations, between the ninth and the first decile
_LEAST_KURTOSIS = 1.0  # in excess of the normal's
_COLUMNS = ["size", "pvalue", "flagged"]
VARIANCES, TAILS = "unequal variances", "heavy tails"


def check_spread(residuals: Array, units: Array, x: Array, family: Family, rng: np.random.Generator) -> pd.DataFrame:
    """`residuals` should be standard normal whatever the columns `x`; those of one unit may be correlated."""
    units = np.unique(units, return_inverse=True)[1]
    rows = {}
    if units.max() >= 19 and np.ptp(residuals) > 0:
        spread, pvalue = _fitted_spread(np.abs(residuals), units, x)
        ratio = np.quantile(spread, 0.9) / np.quantile(spread, 0.1)
        is_uneven = pvalue < _LEVEL and ratio > _LEAST_RATIO
        rows[VARIANCES] = ratio, pvalue, is_uneven
        if family.name.startswith("gaussian"):
            kurtosis = _kurtosis(residuals / spread if is_uneven else residuals)
            normal = _kurtosis(rng.normal(size=(499, min(units.max() + 1, 2000))))
            pvalue = (np.sum(normal >= kurtosis) + 1) / (len(normal) + 1)
            rows[TAILS] = kurtosis, pvalue, pvalue < _LEVEL and kurtosis > _LEAST_KURTOSIS
    return pd.DataFrame(list(rows.values()), list(rows), _COLUMNS).astype({"flagged": bool})


def _fitted_spread(sizes: Array, units: Array, x: Array) -> tuple[Array, float]:
    """A log-linear fit of the absolute residuals, and the p-value of Glejser's (1969) test, with a sandwich."""
    from scipy.special import chdtrc

    centred = x - x.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    varies = lengths > 1e-9 * np.linalg.norm(x, axis=0)
    if not varies.any():
        return np.ones(len(sizes)), np.nan
    basis, values, _ = np.linalg.svd(centred[:, varies] / lengths[varies], full_matrices=False)
    basis = basis[:, values > 1e-6]
    scores = sum_by(units, units.max() + 1, basis * (sizes - sizes.mean())[:, None])
    statistic = np.sum(scores @ np.linalg.lstsq(scores, np.ones(len(scores)), rcond=1e-8)[0])

    log_spread = np.full(len(sizes), np.log(sizes.mean()))
    for _ in range(15):
        errors = np.minimum(sizes * np.exp(-log_spread) - 1, 5)
        log_spread += errors.mean() + basis @ (errors @ basis)
    return np.exp(log_spread), float(chdtrc(basis.shape[1], statistic))


def _kurtosis(values: Array) -> Array:
    squares = (values - values.mean(axis=-1, keepdims=True)) ** 2
    return np.mean(squares**2, axis=-1) / np.mean(squares, axis=-1) ** 2 - 3


def spread_remedies(table: pd.DataFrame, family: Family, is_robust: bool) -> list[str]:
    """A sentence for each row that is flagged."""
    has_sigma = "sigma" in family.predictions
    options = ['sigma="~ ..." models that'] if family.is_linear else ["more terms in sigma= may model that"] * has_sigma
    options.append(
        "the clustered standard errors allow for it" if is_robust else 'fit(cov_type="cluster") allows for it'
    )
    for_tails = 'fit(cov_type="cluster") allows for them' if has_sigma else 'family="student_t" allows for them'
    remedies = {
        VARIANCES: f"The residuals have unequal variances: {', and '.join(options)}.",
        TAILS: f"The residuals have heavy tails: {for_tails}.",
    }
    return [remedies[name] for name in table.index[table["flagged"]]]
