"""Showing the variance components of a fit."""

from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Figure
from funreg.curves import as_positions
from funreg.errors import FunregError, check_between
from funreg.inference import Analysis
from funreg.models.wording import level_of
from funreg.plotting import open_panels
from funreg.plotting.axes import label_axis, position_label, position_text
from funreg.plotting.effects import draw_effect
from funreg.plotting.forest import draw_forest


def component_table(fit: Analysis, alpha: float, t: Any = None) -> pd.DataFrame:
    """The rows of `variance_components`, or an error that says why the fit has none."""
    if not fit.layout.random:
        raise FunregError("The model has no random effects. Add one to the formula, as in y ~ x + (1 | subject).")
    check_between("alpha", alpha, 0, 1)
    positions = None if t is None else fit.positions(np.unique(as_positions(t, "The values of t")))
    if fit.components:
        return fit.components.table(alpha)
    if fit.layout.response.grid is not None and fit.curve_components:
        return fit.curve_components.table(positions, alpha)
    raise FunregError("This fit was saved by an earlier version, which kept no variance components. Fit it again.")


def summary_components(fit: Analysis, alpha: float) -> tuple[pd.DataFrame | None, list[str]]:
    """The table for a summary, if there is one, and its notes. That of a response curve is at one position."""
    if fit.components:
        return fit.components.table(alpha), fit.components.notes
    along = fit.curve_components if fit.layout.response.grid is not None else None
    if not along or not (there := along.each[along.largest]):
        return None, []
    ruler = fit.layout.response.ruler
    where = f"{position_label(ruler)} = {position_text(ruler, float(along.positions[along.largest]))}"
    note = f"The variance components are at {where}, where the levels differ most. variance_components() has them all."
    return there.table(alpha), [note, *there.notes]


def row_names(table: pd.DataFrame) -> list[str]:
    """Such as "subject: x", "subject: Intercept with x" and "Residual"."""
    return [
        group + ("" if pd.isna(term) else f": {term}") + ("" if pd.isna(other) else f" with {other}")
        for group, term, other in table[["group", "term", "other"]].to_numpy(object)
    ]


def plot_components(fit: Analysis, alpha: float, ax: Any) -> Figure:
    """A panel of the standard deviations, and one of any correlations. For a response curve they are curves too."""
    table = component_table(fit, alpha)
    table = table.assign(name=row_names(table), is_reference=False)
    deviations, correlations = table[table["other"].isna()], table[table["other"].notna()]
    intervals = f"({level_of(alpha)} confidence intervals)"
    scale = fit.layout.response.name if fit.family.link == "identity" else "the linear predictor"
    with open_panels(1 + bool(len(correlations)), ax) as (figure, axes):
        panels = (
            (deviations, f"standard deviation of {scale}\n{intervals}", "Variance components"),
            (correlations, f"correlation\n{intervals}", "Correlations"),
        )
        for axis, (rows, label, title) in zip(axes, panels, strict=False):
            if "t" in rows:
                labels = {"estimate": label, "name": " "}
                draw_effect(axis, rows, ["name", "t"], title=title, labels=labels, discrete={"name"})
                label_axis(axis.xaxis, fit.layout.response.ruler)
            elif rows is deviations:
                draw_forest(axis, rows, label, title)
            else:
                axis.update_datalim([(-1, 0), (1, 0)])
                draw_forest(axis, rows, label, title)
                axis.set_xticks(np.linspace(-1, 1, 5))
    return figure
