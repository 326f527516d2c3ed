"""Drawing one term of a fit."""

from typing import TYPE_CHECKING, Any

import numpy as np

from funreg.formula import Block
from funreg.inference import EffectGrid
from funreg.plotting import draw_effect

if TYPE_CHECKING:
    from funreg.models.additive import AdditiveResults


def draw_term(fit: "AdditiveResults", ax: Any, block: Block, alpha: float, band: str, chosen: dict[str, Any]) -> None:
    """One panel: a line, slices with bands, or a surface, as the coordinates left free by `chosen` require."""
    axes, deriv = block.axes(), chosen.pop("deriv", 0)
    sliced = {a.name for a in axes if a.name in chosen and np.size(chosen[a.name]) <= 8 and len(axes) > 1}
    free = [axis for axis in axes if not axis.is_discrete and axis.name not in sliced]
    if len(free) >= 2:  # a panel holds one surface, so the other coordinates are fixed
        for axis in axes:
            if axis not in free[-2:] and axis.name not in chosen:
                chosen[axis.name] = axis.values[0 if axis.is_discrete else len(axis.values) // 2]
    grid = EffectGrid.of(block, deriv, **chosen)
    table = fit._effect(grid, alpha, band)
    fixed = [axis.name for axis in axes if axis.name in chosen and np.size(chosen[axis.name]) == 1]
    where = ", ".join(f"{name} = {_brief(table[name].iloc[0])}" for name in fixed)
    shown = sorted((axis for axis in axes if axis.name not in fixed), key=lambda a: a.name != "t" or len(free) < 2)
    table = table.assign(**{name: table[name].map(_brief) for name in sliced})
    draw_effect(
        ax,
        table,
        [axis.name for axis in shown],
        title=block.label + f" at {where}" * bool(fixed),
        labels={"estimate": "derivative" if any(grid.deriv) else "effect"} | {a.name: a.label or a.name for a in axes},
        discrete={axis.name for axis in axes if axis.is_discrete} | sliced,
        mask=~np.broadcast_to(block.term.supports(grid.where, **grid.options), len(table)),
    )


def _brief(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
