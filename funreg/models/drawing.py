"""Drawing one term of a fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Axes
from funreg.curves import Ruler
from funreg.errors import FunregError
from funreg.inference import AdditiveFit, EffectGrid
from funreg.inference.regions import MOST_SLICES, find_regions
from funreg.layout import Block, read_chosen
from funreg.models.wording import axis_labels, derivative_of, level_of, quantity_of, unit_of
from funreg.plotting import draw_effect, text
from funreg.plotting.axes import position_text, show_times
from funreg.plotting.colours import MAX_BANDS, ink
from funreg.plotting.marks import draw_outline, draw_regions, draw_rug, hatch_where
from funreg.terms import Axis

_CURVE_COLOURS = ("k", "tab:green", "tab:orange", "tab:purple", "tab:olive")  # which red and blue leave free


@dataclass(frozen=True)
class Look:
    """What all the panels of one plot share."""

    alpha: float
    band: str
    rug: bool
    mark_regions: bool
    is_resampled: bool = False

    def caption(self, noun: str) -> str:
        """Such as "95% pointwise band"."""
        return f"{level_of(self.alpha)} {self.band} {'bootstrap ' * self.is_resampled}{noun}"


def draw_term(
    fit: AdditiveFit, ax: Axes, block: Block, look: Look, chosen: dict[str, Any], quantity: str | None = None
) -> None:
    """One panel: a line, slices with bands, or a surface, as the coordinates left free by `chosen` require.

    Besides the arguments of `effect`, `chosen` may hold `curves` to draw on an `af` surface, and `pseudo_t`.
    `quantity` names the effect, if it is no part of the linear predictor.
    """
    chosen = dict(chosen)
    deriv = chosen.pop("deriv", 0)
    curves = chosen.pop("curves", None)
    is_pseudo_t = chosen.pop("pseudo_t", False)
    axes = block.axes(scale=chosen.get("scale"))
    sliced = {a.name for a in axes if a.name in chosen and np.size(chosen[a.name]) <= MOST_SLICES and len(axes) > 1}
    plane = _plane(block, [axis for axis in axes if not axis.is_discrete and axis.name not in sliced])
    if plane:
        chosen = _on_plane(block, axes, plane) | chosen

    grid = EffectGrid.of(block, deriv, **chosen)
    table = _table(fit, grid, look, bool(plane), is_pseudo_t)
    fixed = [axis.name for axis in axes if axis.name in chosen and np.size(chosen[axis.name]) == 1]
    discrete = {axis.name for axis in axes if axis.is_discrete} | sliced
    factors = [axis.name for axis in axes if axis.name in discrete and axis.name not in fixed]
    continuous = plane or [axis.name for axis in axes if axis.name not in discrete and axis.name not in fixed]

    rulers = {axis.name: fit.layout.ruler(axis) for axis in axes}
    spelled = {name: _spelled(table[name], rulers[name]) for name in {*sliced, *fixed}}
    labels = axis_labels(fit.layout, block, axes)
    where = ", ".join(f"{labels[name]} = {spelled[name][0]}" for name in fixed)
    orders = {labels[axis.name]: order for axis, order in zip(axes, grid.deriv, strict=True) if not axis.is_discrete}
    if is_pseudo_t:
        labels["estimate"] = "pseudo-t of the derivative" if any(grid.deriv) else "pseudo-t"
    else:
        lines = [derivative_of(quantity or quantity_of(fit, block), orders), unit_of(fit.layout, block)]
        labels["estimate"] = "\n".join(filter(None, [*lines, _band_caption(table, look, continuous, factors)]))
    title = f"{block.label} at {where}" if fixed else block.label
    draw_effect(ax, table.assign(**spelled), [*continuous, *factors], title=title, labels=labels, discrete=discrete)

    for name, side in zip(continuous, (ax.xaxis, ax.yaxis), strict=False):
        show_times(side, rulers[name])
        if look.rug and name in block.rugs:
            draw_rug(ax, block.rugs[name], is_vertical=side is ax.yaxis)
    if is_pseudo_t:
        _mark_significant(ax, table, plane, look.alpha)
    elif look.mark_regions and continuous and table["lower"].notna().any():
        _mark_regions(fit, ax, block, look, table, continuous, factors, {"deriv": deriv, **chosen})
    if curves is not None:
        _draw_curves(fit, ax, block, curves, plane, chosen.get("scale"))


def _plane(block: Block, free: list[Axis]) -> list[str]:
    """The horizontal and vertical coordinates of a surface; none if fewer than two are free."""
    names = [axis.name for axis in free]
    if block.term.plane() and set(block.term.plane()) <= set(names):
        return block.term.plane()
    return sorted(names[-2:], key=lambda name: name != "t") if len(names) > 1 else []


def _on_plane(block: Block, axes: list[Axis], plane: list[str]) -> dict[str, Any]:
    """A panel holds one surface, so the other coordinates are fixed. A finer grid gives hidden parts smooth edges."""
    coordinates = {}
    for axis in axes:
        if axis.name not in plane:
            coordinates[axis.name] = axis.values[0 if axis.is_discrete else len(axis.values) // 2]
        elif block.size <= 200:
            coordinates[axis.name] = np.linspace(axis.values[0], axis.values[-1], 100)
    return coordinates


def _table(fit: AdditiveFit, grid: EffectGrid, look: Look, is_surface: bool, is_pseudo_t: bool) -> pd.DataFrame:
    """The values to draw; NaN where the term has no data near."""
    if is_pseudo_t:
        table = fit.pseudo_t(grid)
        table = table.assign(estimate=table["pseudo_t"], lower=np.nan, upper=np.nan)
    elif is_surface and look.band == "simultaneous" and not look.mark_regions:  # it shows no band
        table = fit.effect(grid, look.alpha, "pointwise")
    else:
        table = fit.effect(grid, look.alpha, "simultaneous" if is_surface and look.mark_regions else look.band)
    is_shown = np.broadcast_to(grid.block.term.supports(grid.where, **grid.options), len(table))
    table.loc[~is_shown, ["estimate", "lower", "upper"]] = np.nan
    return table


def _spelled(values: pd.Series, ruler: Ruler) -> list[str]:
    texts = {value: position_text(ruler, value) for value in set(values)}
    return [texts[value] for value in values]


def _band_caption(table: pd.DataFrame, look: Look, continuous: list[str], factors: list[str]) -> str:
    """Nothing if the panel shows no band."""
    n_lines = len(table[factors].drop_duplicates()) if factors else 1
    if table["lower"].isna().all() or len(continuous) > 1 or (continuous and n_lines > MAX_BANDS):
        return ""
    return f"({look.caption(('band' if continuous else 'interval') + 's' * (n_lines > 1))})"


def _mark_regions(
    fit: AdditiveFit,
    ax: Axes,
    block: Block,
    look: Look,
    table: pd.DataFrame,
    continuous: list[str],
    factors: list[str],
    chosen: dict[str, Any],
) -> None:
    """Mark where the simultaneous band excludes zero, and say so under the panel."""
    if len(continuous) > 1:
        margins = table.assign(margin=np.maximum(table["lower"], -table["upper"]))
        hatch_where(ax, margins, continuous, "margin")
        marks = "hatched" if margins["margin"].max() > 0 else ""
    else:
        regions = find_regions(fit, block, look.alpha, chosen.pop("deriv"), chosen)
        lines = {key: line for line, key in enumerate(dict.fromkeys(_keys(table, factors)))}
        ends = regions.iloc[:, -3:].assign(line=[lines[key] for key in _keys(regions.iloc[:, :-3], factors)])
        draw_regions(ax, ends, len(lines))
        marks = "" if regions.empty else "shaded" if len(lines) == 1 else "bars"
    band = f"{level_of(look.alpha)} simultaneous band"
    note = f"{marks}: {band} excludes 0" if marks else f"the {band} never excludes 0"
    ax.annotate(
        text(note), (0.5, 0), (0, -3), ax.xaxis.label, "offset points", ha="center", va="top", fontsize="x-small"
    )


def _keys(table: pd.DataFrame, factors: list[str]) -> list[tuple[Any, ...]]:
    return [tuple(row) for row in table[factors].to_numpy(object)]


def _mark_significant(ax: Axes, table: pd.DataFrame, plane: list[str], alpha: float) -> None:
    """Dashed lines where the pseudo-t passes the normal critical value."""
    from scipy.special import ndtri

    for level in ndtri([alpha / 2, 1 - alpha / 2]):
        if plane:
            draw_outline(ax, table, plane, "estimate", level)
        else:
            ax.axhline(level, color=ink(ax), linestyle="--", linewidth=1)


def _draw_curves(fit: AdditiveFit, ax: Axes, block: Block, curves: Any, plane: list[str], scale: Any) -> None:
    if not plane or plane != block.term.plane():
        raise FunregError(f"curves= draws on the whole surface of an af() term, not on this plot of {block.label}.")
    frame, index = read_chosen(fit.layout, block, curves, "curves")
    integrand = block.term.integrand(frame, scale=scale)
    assert integrand is not None
    positions, values = (integrand.where[name] for name in plane)
    limits = ax.axis()
    if len(index) > len(_CURVE_COLOURS):
        ax.plot(positions, values.T, color="k", linewidth=0.5, alpha=float(np.clip(3 / len(index) ** 0.5, 0.1, 1)))
    else:
        for label, curve, color in zip(index, values, _CURVE_COLOURS, strict=False):
            ax.plot(positions, curve, color=color, linewidth=1.6, label=text(label))
        if len(index) > 1:
            light: dict[str, Any] = {"facecolor": "w", "labelcolor": "k", "framealpha": 0.7}  # as the surface is
            key = ax.legend(title=index.name and text(index.name), fontsize="small", title_fontsize="small", **light)
            key.get_title().set_color("k")
    ax.axis(limits)
