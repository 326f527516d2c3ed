"""The summary of a likelihood fit."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from funreg.models.summary import make_summary, number, p_value

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

    from funreg.models.gam.results import LikelihoodResults


def summarise(
    fit: "LikelihoodResults", alpha: float, title: str = "Generalized Additive Model", more: Iterable[pd.DataFrame] = ()
) -> "Summary":
    estimate, response, family = fit._estimate, fit._layout.response, fit._family
    method = "UBRE" if estimate.method == "GCV" and not family.has_scale else estimate.method
    explained = 1 - fit.deviance / fit.null_deviance if fit.null_deviance > 0 else np.nan
    facts = {
        "Dep. Variable": response.name,
        "Family": family.name + ("" if fit.theta is None else f"({number(fit.theta)})"),
        "Link": family.link,
        "Method": method,
        "Covariance Type": fit.cov_type,
        "Converged": fit.converged,
        "Scale": fit.scale,
        "No. Observations": fit.nobs,
        **({} if response.grid is None else {"No. Curves": fit._rows}),
        **({} if fit._clusters is None else {"No. Clusters": int(fit._clusters.max()) + 1}),
        "Df Model (edf)": f"{estimate.edf.sum():.2f}",
        "Df Residuals": f"{fit.df_resid:.2f}",
        "Deviance": fit.deviance,
        "Deviance Explained": "-" if np.isnan(explained) else f"{explained:.1%}",
        "Log-Likelihood": fit.llf,
        "AIC": fit.aic,
    }
    notes = list(fit._notes)
    if response.levels is not None:
        notes.insert(0, f"The model is for the probability that {response.name} is {response.levels[1]!r}.")
    notes += dict.fromkeys(note for block in fit._layout.blocks for note in block.term.notes())
    notes += fit._covariance.notes
    if fit._is_robust and fit._tests:
        notes.append(_about_tests(fit))
    if response.grid is not None:
        notes.append("The log-likelihood and AIC treat the points of a curve as independent.")
    return make_summary(title, fit.formula, facts, [_ordinary(fit, alpha), _smooth(fit), *more], notes)


def _about_tests(fit: "LikelihoodResults") -> str:
    unit = "a curve" if fit._clusters is None and fit._layout.response.grid is not None else "a cluster"
    note = f"Smooth terms have score tests that allow for any correlation within {unit}."
    random = [block.label for block in fit._layout.blocks if block.term.grouping]
    lost = [label for label in random if np.isnan(fit._tests[label][2])]
    if lost:
        note += f" That leaves nothing to test {', '.join(lost)} against."
    if spanning := [label for label in random if label not in lost]:
        note += f" Terms that vary between the levels of {', '.join(spanning)} are tested as if all levels vary alike."
    return note


def _ordinary(fit: "LikelihoodResults", alpha: float) -> pd.DataFrame:
    rows = [position for block in fit._layout.blocks if not block.is_smooth for position in block.index]
    if not rows:
        return pd.DataFrame()
    name = "t" if np.isfinite(fit._covariance.df) else "z"
    lower, upper = fit.conf_int(alpha).to_numpy()[rows].T
    columns = {
        "coef": ["aliased" if fit._aliased[row] else number(fit._coef[row]) for row in rows],
        "std err": fit.bse.to_numpy()[rows],
        name: fit.tvalues.to_numpy()[rows],
        f"P>|{name}|": [p_value(value) for value in fit.pvalues.to_numpy()[rows]],
        f"[{alpha / 2:g}": lower,
        f"{1 - alpha / 2:g}]": upper,
    }
    return pd.DataFrame(columns, index=fit._names[rows])


def _smooth(fit: "LikelihoodResults") -> pd.DataFrame:
    table = fit.smooth_table
    edf, ref_df, statistic, pvalue = table.to_numpy().T
    columns = {
        "edf": [f"{value:.2f}" for value in edf],
        "ref df": [f"{value:.2f}" for value in ref_df],
        "F" if np.isfinite(fit._covariance.df) else "chi2": statistic,
        "p-value": [p_value(value) for value in pvalue],
    }
    return pd.DataFrame(columns, index=table.index)
