"""Sharing a plot's panels among the terms: one for each function, and a forest for the ordinary coefficients."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Axes, Figure
from funreg.inference import AdditiveFit, EffectGrid
from funreg.layout import Block
from funreg.models.drawing import Look, draw_term
from funreg.models.wording import level_of, quantity_of
from funreg.plotting import open_panels
from funreg.plotting.forest import MAX_ROWS, draw_forest

Panel = Callable[[Axes], None]


def plot_blocks(
    fit: AdditiveFit,
    blocks: list[Block],
    are_named: bool,
    ax: Any,
    look: Look,
    chosen: dict[str, Any],
    panels_of: Callable[[Block], Sequence[Panel]] | None = None,
) -> Figure:
    """Terms that the user named, or gave an Axes each, have their own panels in their own order.

    `panels_of` gives the panels of a term, if they are not simply its effect.
    """
    own = {block: panels_of(block) if panels_of else _panels(fit, block, look, chosen) for block in blocks}
    panels = [panel for block in blocks for panel in own[block]]
    has_room = are_named if ax is None else np.size(ax) >= len(panels)
    if not has_room:
        listed = [block for block in blocks if not block.is_smooth and not chosen and _n_rows(block) <= MAX_ROWS]
        rest = [block for block in blocks if block not in listed]
        rest = rest if are_named else sorted(rest, key=_rank)
        panels = [panel for block in rest for panel in own[block]]
        panels += [partial(_draw_coefficients, fit, blocks=forest, look=look) for forest in _forests(listed)]
    with open_panels(len(panels), ax) as (figure, axes):
        for draw, one in zip(panels, axes, strict=True):
            draw(one)
    return figure


def _panels(fit: AdditiveFit, block: Block, look: Look, chosen: dict[str, Any]) -> list[Panel]:
    """One for a term's effect. Correlated random effects differ in their units, and so have one each."""
    views = [chosen]
    if len(block.term.variates) > 1:
        name = block.axes()[1].name
        views = [chosen | {name: value} for value in np.ravel(chosen.get(name, block.term.variates)).tolist()]
    return [partial(draw_term, fit, block=block, look=look, chosen=view) for view in views]


def _rank(block: Block) -> int:
    """Terms of curves come first, after a response's mean curve; then other functions, and then the rest."""
    if block.is_intercept:
        return 0
    if any(variable.is_filled or variable.kind in ("observed", "any") for variable in block.term.variables):
        return 1
    return 2 if block.is_smooth and not block.term.grouping else 3


def _n_rows(block: Block) -> int:
    return sum(len(axis.values) for axis in block.axes()) or 1


def _forests(blocks: list[Block]) -> list[list[Block]]:
    """Each linear predictor has its own, as its scale differs; more than one if the names would not fit."""
    forests: list[list[Block]] = []
    for block in blocks:
        last = forests[-1] if forests else []
        if last and last[0].prefix == block.prefix and sum(map(_n_rows, [*last, block])) <= MAX_ROWS:
            last.append(block)
        else:
            forests.append([block])
    return forests


def _draw_coefficients(fit: AdditiveFit, ax: Axes, blocks: list[Block], look: Look) -> None:
    table = pd.concat([_rows(fit, block, look) for block in blocks], ignore_index=True)
    lines = [quantity_of(fit, blocks[-1])]
    if table["lower"].notna().any():
        intervals = f"{level_of(look.alpha)} {'bootstrap' if look.is_resampled else 'confidence'} intervals"
        lines.append(f"({intervals}{', simultaneous within each term' * (look.band == 'simultaneous')})")
    draw_forest(ax, table, "\n".join(lines), blocks[0].label if len(blocks) == 1 else "Coefficients")


def _rows(fit: AdditiveFit, block: Block, look: Look) -> pd.DataFrame:
    """A factor has a row for each level, and any other term one for each column."""
    grid = EffectGrid.of(block)
    table = fit.effect(grid, look.alpha, look.band)[["estimate", "lower", "upper"]]
    names = [name.removeprefix(block.prefix).replace("[T.", "[") for name in block.term.column_names]
    for axis in block.axes():
        if axis.name != "coefficient":
            names = [f"{axis.name}: {level}" for level in axis.values]
    return table.assign(name=names, is_reference=~grid.rows().any(axis=1))
