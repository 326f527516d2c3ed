"""The stretches over which a simultaneous band excludes zero."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.errors import FunregError, warn
from funreg.inference.effects import EffectGrid
from funreg.inference.fits import AdditiveFit
from funreg.layout import Block

MOST_SLICES = 8  # a coordinate with no more values than this counts as fixed at each
_POINTS = 2001  # among which the ends are found by interpolation
_MOST_ROWS = 200_000


@dataclass(eq=False)
class _Refined(EffectGrid):
    """More points on the band of `coarse`, whose critical value they keep."""

    coarse: EffectGrid

    def widened(self) -> Any:
        return self.coarse.widened()


def find_regions(fit: AdditiveFit, block: Block, alpha: float, deriv: Any, chosen: dict[str, Any]) -> pd.DataFrame:
    """The block's other coordinates, then `start`, `end` and `sign`, with every position as a number.

    The band holds at the points of its grid, so a stretch must include one. Finer points only place its ends.
    """
    given = EffectGrid.of(block, deriv, **chosen)
    axes = block.axes(**given.options)
    along = _free_axis(given, chosen)
    name = axes[along].name
    whole = EffectGrid.of(block, deriv, **{key: value for key, value in chosen.items() if key != name})
    values = list(given.values)
    values[along] = whole.values[along]
    coarse = replace(given, values=values)

    low, high = _limits(given, along)
    n_lines = int(np.prod([len(one) for j, one in enumerate(values) if j != along]))
    tested = np.union1d(values[along], coarse.widened().values[along])
    x = np.union1d(tested, np.linspace(low, high, int(np.clip(_MOST_ROWS // n_lines, 101, _POINTS))))
    x = x[(x >= low) & (x <= high)]
    is_tested = np.isin(x, [*tested, low, high])
    fine = _Refined(
        block, [x if j == along else one for j, one in enumerate(values)], given.deriv, given.options, coarse
    )
    table = fit.effect(fine, alpha, "simultaneous")
    _check_band(fit, block, table)

    is_supported = np.broadcast_to(block.term.supports(fine.where, **fine.options), len(table))
    shape = [len(one) for one in fine.values]
    lines = np.moveaxis(np.arange(len(table)).reshape(shape), along, -1).reshape(n_lines, len(x))
    margins = {1: np.where(is_supported, table["lower"], np.nan), -1: np.where(is_supported, -table["upper"], np.nan)}
    rounding = 1e-9 * table["estimate"].abs().max()
    found = [
        (line[0], start, end, sign)
        for line, sign in product(lines, margins)
        for start, end in _positive_stretches(x, margins[sign][line] - rounding, is_tested)
    ]
    regions = pd.DataFrame(sorted(found), columns=["row", "start", "end", "sign"])
    regions = regions.astype({"row": int, "start": float, "end": float, "sign": int})
    others = table.iloc[regions.pop("row"), [j for j in range(len(axes)) if j != along]]
    return pd.concat([others.reset_index(drop=True), regions], axis=1)


def region_table(fit: AdditiveFit, block: Block, alpha: float, deriv: Any, chosen: dict[str, Any]) -> pd.DataFrame:
    """The same table, with dates wherever the data had them."""
    regions = find_regions(fit, block, alpha, deriv, chosen)
    table = regions.copy()
    names = regions.columns[:-3]
    for axis in block.axes():
        for j in [names.get_loc(axis.name)] if axis.name in names else [-3, -2]:
            table.isetitem(j, fit.layout.ruler(axis).restored(regions.iloc[:, j]))
    return table


def _free_axis(grid: EffectGrid, chosen: dict[str, Any]) -> int:
    """The position of the one continuous axis that is not fixed."""
    axes = grid.block.axes()
    label = grid.block.label
    continuous = [j for j, axis in enumerate(axes) if not axis.is_discrete]
    if not continuous:
        raise FunregError(f"{label} is not a function, so it has no regions. effect({label!r}) gives its intervals.")
    most = MOST_SLICES if len(continuous) > 1 else 1
    free = [j for j in continuous if axes[j].name not in chosen or len(np.unique(grid.values[j])) > most]
    names = " and ".join(axes[j].name for j in free or continuous)
    if not free:
        raise FunregError(f"A region runs along a coordinate, but {label} is fixed in {names}. Leave one free.")
    if len(free) > 1:
        example = axes[free[0]]
        raise FunregError(
            f"{label} is a surface over {names}. Fix all but one of them, each at up to {MOST_SLICES} values, "
            f"as in regions({label!r}, {example.name}={example.values[len(example.values) // 2]:.6g})."
        )
    return free[0]


def _limits(grid: EffectGrid, along: int) -> tuple[float, float]:
    """The part of the range that was asked for in which the term has data."""
    axis = grid.block.axes(**grid.options)[along]
    seen = grid.block.rugs.get(axis.name, axis.values)
    low = max(grid.values[along].min(), seen.min(initial=np.inf))
    high = min(grid.values[along].max(), seen.max(initial=-np.inf))
    if low > high:
        raise FunregError(f"{grid.block.label} has no data at those values of {axis.name}. Leave {axis.name}= out.")
    return low, high


def _check_band(fit: AdditiveFit, block: Block, table: pd.DataFrame) -> None:
    """An empty table must not be taken for the lack of an effect, nor a guess for a finding."""
    if table["lower"].isna().all():
        raise FunregError(f"{block.label} has no band in this fit, so nothing can be said of its regions.")
    if table["lower"].isna().any():
        warn(f"Part of {block.label} has no band, so it can have no region. effect() shows it as NaN.")
    if block.unknown_covariance(fit.coef[block.index]) is not None:
        warn(
            f"The curves do not identify all of {block.label}, so its regions may lie elsewhere. "
            "Use fpc() to read the part that they do identify."
        )


def _positive_stretches(x: Array, margin: Array, is_tested: Array) -> list[tuple[float, float]]:
    """The ends of each run of positive values that includes a tested point."""
    changes = np.flatnonzero(np.diff(margin > 0, prepend=False, append=False))
    return [
        (_crossing(x, margin, first, first - 1), _crossing(x, margin, stop - 1, stop))
        for first, stop in changes.reshape(-1, 2)
        if is_tested[first:stop].any()
    ]


def _crossing(x: Array, margin: Array, inside: int, outside: int) -> float:
    """Where the margin reaches zero between two neighbours, unless it ends at the first."""
    if not 0 <= outside < len(x) or np.isnan(margin[outside]):
        return x[inside]
    return x[inside] + (x[outside] - x[inside]) * margin[inside] / (margin[inside] - margin[outside])
