"""The bootstrap over whole curves."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.designs import Partitions
from funreg.designs.partitions import whole
from funreg.engine import Chunk, Estimate, fit_penalized
from funreg.errors import FunregError, check_choice, check_integer, warn
from funreg.inference import EffectGrid
from funreg.models.additive import AdditiveResults
from funreg.models.gam.probes import probe_rows
from funreg.models.summary import make_summary
from funreg.resampling import bootstraps, run_parallel

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

    from funreg.models.gam.functional import FunctionalResults


class Bootstrap(AdditiveResults):
    """What `bootstrap` returns: the same fit, whose `effect`, `probe` and `plot` take intervals from the refits.

    Pointwise intervals are percentiles, and simultaneous ones come from the largest standardised deviation. Random
    effects have none.

    Attributes
    ----------
    n_resamples : int
        The refits that were kept.

    Examples
    --------
    >>> import funreg as fr
    >>> fit = fr.gam("Y ~ lf(X1, k=5)", fr.datasets.simulate_flam(40, seed=0)).fit()
    >>> fit.bootstrap(20, seed=0).effect("Intercept", t=0.5).columns.tolist()
    ['t', 'estimate', 'se', 'lower', 'upper']
    """

    def __init__(self, fit: "FunctionalResults", refits: Array, resampled: str) -> None:
        super().__init__(fit.model, fit._layout, fit._coef, fit._family)
        self._refits, self._resampled, self._aliased = refits, resampled, fit._aliased
        self.n_resamples = len(refits)

    def _bands(self, grid: EffectGrid, rows: Any, estimate: Array, alpha: float, band: str) -> tuple[Array, ...]:
        if grid.block.term.grouping:
            return super()._bands(grid, rows, estimate, alpha, band)
        index = grid.block.index
        unknown = np.where(np.abs(rows) @ self._aliased[index] * grid.block.term.is_parametric > 0, np.nan, 0.0)
        values = rows @ self._refits[:, index].T
        se = values.std(axis=1, ddof=1)
        if band == "pointwise":
            lower, upper = np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=1, method="weibull")
        else:
            deviations = grid.widened().rows() @ (self._refits[:, index] - self._coef[index]).T
            spread = deviations.std(axis=1, ddof=1, keepdims=True)
            largest = np.abs(deviations / np.where(spread > 1e-10 * spread.max(), spread, np.inf)).max(axis=0)
            margin = np.quantile(largest, 1 - alpha, method="weibull") * se
            lower, upper = estimate - margin, estimate + margin
        return tuple(column + unknown for column in (estimate, se, lower, upper))

    def probe(
        self,
        label: str,
        weight: Any = None,
        /,
        alpha: float = 0.05,
        band: str = "pointwise",
        *,
        contrast: Any = None,
        **coordinates: Any,
    ) -> pd.DataFrame:
        """The fit's `probe`, with the bootstrap's interval."""
        return self._effect(probe_rows(self._block(label), weight, contrast, coordinates), alpha, band)

    def summary(self) -> "Summary":
        """What was resampled, and how often."""
        return make_summary(
            "Bootstrap", self.formula, {"Resampled": self._resampled, "Refits": self.n_resamples}, [], []
        )


def bootstrap(
    fit: "FunctionalResults", count: int, resample: str, strata: Any, seed: Any, n_jobs: int | None
) -> Bootstrap:
    check_choice("value of resample", resample, ("curves", "residuals"))
    count, groups = check_integer("n_resamples", count, 2), fit._resampling_groups("bootstrap()")
    strata = None if strata is None else fit.model._column("strata", strata)
    chunks = fit.model._sample.collect(whole)
    residuals = _residual_curves(fit, chunks, groups) if resample == "residuals" else None
    samples = bootstraps(len(fit.model._index), count, groups=groups, strata=strata, seed=seed)
    penalties = fit._layout.penalties(fit._options["select"])[0]
    task = partial(_refit, chunks, residuals, fit._estimate, penalties, fit._layout.precedence())
    refits = [coef for coef in run_parallel(task, samples, n_jobs, "Bootstrapping") if coef is not None]
    if len(refits) < count:
        lost = f"{count - len(refits):,} of {count:,} bootstrap samples lacked a level or could not be fitted"
        remedy = "Pass the factor as strata=, or use resample='residuals'."
        if len(refits) < max(2, count // 2):
            raise FunregError(f"{lost}. {remedy}")
        warn(f"{lost}, and were left out. {remedy}")
    return Bootstrap(fit, np.array(refits), resample if groups is None else "groups")


def _residual_curves(fit: "FunctionalResults", chunks: list[Chunk], groups: Array | None) -> Array:
    """The weighted residual curves, centred, and enlarged by what fitting took from them."""
    size = len(fit._response_grid("resample='residuals'", common=True))
    weights = np.concatenate([chunk.weights for chunk in chunks]).reshape(-1, size)
    if not fit._family.is_linear or groups is not None or fit._layout.grouped or not weights.all():
        raise FunregError(
            "resample='residuals' needs a Gaussian model of independent curves without gaps or random effects. "
            "Use resample='curves'."
        )
    residuals = np.concatenate([chunk.y - chunk.predictor(fit._coef) for chunk in chunks]).reshape(-1, size)
    residuals = residuals * np.sqrt(weights * len(weights) / fit._pooled_df)
    return residuals - residuals.mean(axis=0)


def _refit(
    chunks: list[Chunk], residuals: Array | None, fit: Estimate, penalties: Array, terms: Array, rows: Array
) -> Array | None:
    """The shared coefficients for one sample, or None if it does not determine them."""
    resampled, start = [], 0
    counts = np.bincount(rows, minlength=sum(chunk.design.units[-1] + 1 for chunk in chunks))
    for chunk in chunks:
        units = start + chunk.design.units
        if residuals is None:
            resampled.append(replace(chunk, weights=chunk.weights * counts[units]))
        else:
            noise = residuals[rows[start : units[-1] + 1]].ravel() / np.sqrt(chunk.weights)
            resampled.append(replace(chunk, y=chunk.predictor(fit.coef) + noise))
        start = units[-1] + 1
    try:
        family = replace(fit.family, estimates_theta=False)
        refit = fit_penalized(Partitions(resampled), penalties, family, sp=fit.sp, terms=terms)
    except FunregError:
        return None
    return refit.coef[: len(fit.root.head)] if refit.converged and (refit.aliased == fit.aliased).all() else None
