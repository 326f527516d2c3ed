"""The summary of a likelihood fit."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Array, Summary
from funreg.families import Family
from funreg.inference import Analysis
from funreg.inference.sandwich import BY_ROW
from funreg.models.gam.components import row_names, summary_components
from funreg.models.summary import make_summary, number, p_value

_MOST_DF = 1e6  # that are shown as a number


def summarise(
    fit: Analysis,
    alpha: float,
    title: str = "Generalized Additive Model",
    more: Iterable[pd.DataFrame] = (),
    more_facts: dict[str, Any] | None = None,
) -> Summary:
    estimate = fit.estimate
    response = fit.layout.response
    family = fit.family
    method = "UBRE" if estimate.method == "GCV" and not family.has_scale else estimate.method
    method = "Curve CV" if fit.is_smoothed_by_curves else method
    deviance = estimate.deviance * family.deviance_unit
    share = "-" if np.isnan(fit.explained) else f"{fit.explained:.1%}"
    facts = {
        "Dep. Variable": response.name,
        "Family": family.title + (f"({number(family.values['theta'])})" if "theta" in family.values else ""),
        "Link": family.link,
        "Method": method,
        "Covariance Type": fit.cov_type,
        "Converged": estimate.converged,
        **({"Scale": estimate.scale} if family.is_exponential else _parameters(family)),
        "No. Observations": estimate.nobs,
        **({} if response.grid is None else {"No. Curves": fit.n_rows}),
        **({} if fit.clusters is None else {"No. Clusters": _counts(fit.groupings)}),
        **(more_facts or {}),
        "Df Model (edf)": f"{estimate.edf.sum():.2f}",
        "Df Residuals": f"{fit.df_resid:.2f}",
        **({"Deviance": deviance, "Deviance Explained": share} if family.is_saturable else {}),
        "Log-Likelihood": fit.llf,
        "AIC": fit.information_criterion(2),
    }
    notes = [*family.reading(response.name, response.levels), *fit.notes]
    notes += dict.fromkeys(note for block in fit.layout.blocks for note in block.term.notes())
    components, about_components = summary_components(fit, alpha)
    notes += [*fit.covariance.notes, *fit.advice, *about_components]
    if fit.mixed_df:
        notes.append("The degrees of freedom are Satterthwaite's, which allow for estimating the variance components.")
    if fit.is_robust and fit.tests:
        notes.append(_about_tests(fit))
    if response.grid is not None:
        notes.append("The log-likelihood and AIC treat the points of a curve as independent.")
    tables = [_ordinary(fit, alpha), _smooth(fit), _components(components, alpha), *more]
    return make_summary(title, fit.formula, facts, tables, notes)


def _counts(groupings: list[Array]) -> int | str:
    counts = [int(codes.max()) + 1 for codes in groupings]
    return counts[0] if len(counts) == 1 else " x ".join(map(str, counts))


def _parameters(family: Family) -> dict[str, float]:
    """Thresholds have a table of their own."""
    values = {} if family.shifts_coefficients else family.values
    return {name.capitalize() + " (fixed)" * (name not in family.estimated): value for name, value in values.items()}


def _about_tests(fit: Analysis) -> str:
    unit = "a curve" if fit.clusters is None and fit.layout.response.grid is not None else "a cluster"
    allowance = "unequal variances" if fit.cov_type in BY_ROW else f"any correlation within {unit}"
    note = f"Smooth terms have score tests that allow for {allowance}."
    random = [block.label for block in fit.layout.blocks if block.term.grouping]
    untested = [label for label in random if np.isnan(fit.tests[label][2])]
    if untested:
        note += f" That leaves nothing to test {', '.join(untested)} against."
    return note


def _ordinary(fit: Analysis, alpha: float) -> pd.DataFrame:
    if all(block.is_smooth for block in fit.layout.blocks):
        return pd.DataFrame()
    name = "t" if fit.mixed_df or np.isfinite(fit.covariance.df) else "z"
    table = fit.ordinary_coefficients(alpha)
    df = table.pop("df").where(table["se"].notna())
    table["estimate"] = ["aliased" if np.isnan(value) else number(value) for value in table["estimate"]]
    table["pvalue"] = table["pvalue"].map(p_value)
    table = table.set_axis(["coef", "std err", name, f"P>|{name}|", *_limits(alpha)], axis=1)
    if fit.mixed_df:
        table.insert(2, "df", ["-" if np.isnan(one) else f"{one:.1f}" if one < _MOST_DF else "inf" for one in df])
    return table


def _limits(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _components(table: pd.DataFrame | None, alpha: float) -> pd.DataFrame:
    if table is None:
        return pd.DataFrame()
    shown = table[["estimate", "lower", "upper"]].assign(
        share=["-" if np.isnan(share) else f"{share:z.1%}" for share in table["share"]]
    )
    first = "sd or corr" if table["other"].notna().any() else "std dev"
    return shown.set_axis([first, *_limits(alpha), "share"], axis=1).set_axis(row_names(table))


def _smooth(fit: Analysis) -> pd.DataFrame:
    table = fit.smooth_table
    edf, ref_df, statistic, pvalue = table.to_numpy().T
    columns = {
        "edf": [f"{value:.2f}" for value in edf],
        "ref df": [f"{value:.2f}" for value in ref_df],
        "F" if np.isfinite(fit.covariance.df) else "chi2": statistic,
        "p-value": [p_value(value) for value in pvalue],
    }
    return pd.DataFrame(columns, index=table.index)
