"""Drawing one term of a fit."""

from typing import Any

import numpy as np

from funreg.errors import FunregError
from funreg.inference import AdditiveFit, EffectGrid
from funreg.layout import Block, read_chosen
from funreg.plotting import draw_effect, text
from funreg.plotting.layout import MAX_LEGEND
from funreg.terms import Axis

_MOST_SLICES = 8


def draw_term(fit: AdditiveFit, ax: Any, block: Block, alpha: float, band: str, chosen: dict[str, Any]) -> None:
    """One panel: a line, slices with bands, or a surface, as the coordinates left free by `chosen` require.

    Besides the arguments of `effect`, `chosen` may hold `curves` to draw on an `af` surface, and `pseudo_t`.
    """
    axes = block.axes(scale=chosen.get("scale"))
    deriv = chosen.pop("deriv", 0)
    curves, is_pseudo_t = chosen.pop("curves", None), chosen.pop("pseudo_t", False)
    labels = {axis.name: axis.label or axis.name for axis in axes}
    sliced = {a.name for a in axes if a.name in chosen and np.size(chosen[a.name]) <= _MOST_SLICES and len(axes) > 1}
    free = [axis for axis in axes if not axis.is_discrete and axis.name not in sliced]
    plane = _plane(block, free)
    if plane:  # a panel holds one surface, so the other coordinates are fixed
        band = "pointwise" if band == "simultaneous" else band  # it shows no band
        for axis in axes:
            if axis.name not in plane and axis.name not in chosen:
                chosen[axis.name] = axis.values[0 if axis.is_discrete else len(axis.values) // 2]
    for axis in axes:  # a finer grid than that of `effect`, for smooth edges round a hidden region
        if axis.name in plane and block.size <= 200:
            chosen.setdefault(axis.name, np.linspace(axis.values[0], axis.values[-1], 100))

    grid = EffectGrid.of(block, deriv, **chosen)
    labels["estimate"] = "derivative" if any(grid.deriv) else "effect"
    if is_pseudo_t:
        table = fit.pseudo_t(grid)
        table["estimate"] = table["pseudo_t"]
        labels["estimate"] = "pseudo-t of the derivative" if any(grid.deriv) else "pseudo-t"
    else:
        table = fit.effect(grid, alpha, band)
    fixed = [axis.name for axis in axes if axis.name in chosen and np.size(chosen[axis.name]) == 1]
    where = ", ".join(f"{name} = {_brief(table[name].iloc[0])}" for name in fixed)
    shown = [axis.name for axis in axes if axis.name not in fixed]
    shown = [*plane, *(name for name in shown if name not in plane)]
    is_shown = np.broadcast_to(block.term.supports(grid.where, **grid.options), len(table))
    draw_effect(
        ax,
        table.assign(**{name: table[name].map(_brief) for name in sliced}),
        shown,
        title=f"{block.label} at {where}" if fixed else block.label,
        labels=labels,
        discrete={axis.name for axis in axes if axis.is_discrete} | sliced,
        mask=~is_shown,
    )
    if is_pseudo_t:
        _mark_significant(ax, table.assign(estimate=table["estimate"].where(is_shown)), plane, alpha)
    if curves is not None:
        _draw_curves(fit, ax, block, curves, plane, chosen.get("scale"))


def _plane(block: Block, free: list[Axis]) -> list[str]:
    """The horizontal and vertical coordinates of a surface; none if fewer than two are free."""
    names = [axis.name for axis in free]
    if block.term.plane() and set(block.term.plane()) <= set(names):
        return block.term.plane()
    return sorted(names[-2:], key=lambda name: name != "t") if len(names) > 1 else []


def _mark_significant(ax: Any, table: Any, plane: list[str], alpha: float) -> None:
    """Dashed lines where the pseudo-t passes the normal critical value."""
    from scipy.special import ndtri

    style = {"colors": "k", "linestyles": "--", "linewidths": 1}
    for level in ndtri([alpha / 2, 1 - alpha / 2]):
        if not plane:
            ax.axhline(level, color="k", linestyle="--", linewidth=1)
        elif table["estimate"].min() < level < table["estimate"].max():
            wide = table.drop_duplicates(plane).pivot(index=plane[1], columns=plane[0], values="estimate")
            ax.contour(wide.columns, wide.index, np.ma.masked_invalid(wide.to_numpy()), levels=[level], **style)


def _draw_curves(fit: AdditiveFit, ax: Any, block: Block, curves: Any, plane: list[str], scale: Any) -> None:
    if not plane or plane != block.term.plane():
        raise FunregError(f"curves= draws on the whole surface of an af() term, not on this plot of {block.label}.")
    frame, index = read_chosen(fit.layout, block, curves, "curves")
    integrand = block.term.integrand(frame, scale=scale)
    assert integrand is not None
    positions, values = (integrand.where[name] for name in plane)
    limits = ax.axis()
    if len(index) > MAX_LEGEND // 2:
        ax.plot(positions, values.T, color="k", linewidth=0.5, alpha=float(np.clip(3 / len(index) ** 0.5, 0.1, 1)))
    else:  # colours that the red and blue of the surface leave free
        for label, curve, color in zip(index, values, ["k", "C2", "C1", "C4", "C8"], strict=False):
            ax.plot(positions, curve, color=color, linewidth=1.6, label=text(label))
        if len(index) > 1:
            ax.legend(title=index.name and text(index.name), fontsize="small", title_fontsize="small", framealpha=0.7)
    ax.axis(limits)


def _brief(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
