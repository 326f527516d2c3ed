"""Summaries across curves, position by position."""

from typing import Any, NoReturn

import numpy as np

from funreg._quiet import quiet
from funreg._typing import Array
from funreg.curves.storage import Dense, Ragged, Storage, concatenate, row_blocks
from funreg.errors import FunregTypeError

SUMMARIES = ("mean", "median", "sum", "std", "var", "sem", "min", "max", "quantile")


@quiet
def summarise(name: str, storage: Storage, skipna: bool = True, **options: Any) -> tuple[Array, Array]:
    """Values and grid of a summary across curves. Ragged ones are interpolated within their own ranges.

    It is NaN where too few curves are observed. The options are pandas' `ddof`, `min_count`, `q` and `interpolation`.
    """
    if name not in SUMMARIES:
        refuse(name)
    grid = storage.grid
    if isinstance(storage, Ragged) and len(grid) > 200:
        grid = np.linspace(grid[0], grid[-1], 200)
    matrix = storage.values if isinstance(storage, Dense) else storage.interpolate(grid, None)
    ddof = options.get("ddof", 1) if name in ("std", "var", "sem") else 0
    needed = max(ddof + 1, options.get("min_count", 0), 1 if skipna else len(matrix))
    values = np.full(len(grid), np.nan)
    for block in row_blocks(len(grid), len(matrix) // 16):
        part = np.asarray(matrix[:, block], dtype=float)
        is_defined = (~np.isnan(part)).sum(axis=0) >= needed
        if is_defined.any():
            defined = part if is_defined.all() else part[:, is_defined]
            values[block][is_defined] = _summarise_columns(name, defined, ddof, options)
    return values, grid


def summarise_groups(name: str, storage: Storage, groups: Array, n_groups: int, **options: Any) -> Storage:
    """One summary for each group. `groups` numbers each curve's group from 0, or is -1 for none."""
    order = np.argsort(groups, kind="stable")
    starts = np.searchsorted(groups[order], np.arange(n_groups + 1))
    summaries = []
    for group in range(n_groups):
        members = order[starts[group] : starts[group + 1]]
        values, grid = summarise(name, storage.take(members), **options)
        summaries.append(Dense(values[None], grid, storage.ruler))
    return concatenate(summaries)


def refuse(name: str) -> NoReturn:
    """Refuse an operation that pandas has for a column of numbers."""
    raise FunregTypeError(
        f"A column of curves does not support operation '{name}'. Apply it to X.curves.to_matrix(), which has a row "
        "for each curve, or to one number for each curve, such as X.curves.integrate() or X.apply(np.max)."
    )


def _summarise_columns(name: str, matrix: Array, ddof: int, options: dict[str, Any]) -> Array:
    if name == "quantile":
        return np.nanquantile(matrix, options["q"], axis=0, method=options.get("interpolation", "linear"))
    if name == "sem":
        counts = (~np.isnan(matrix)).sum(axis=0)
        return np.nanstd(matrix, axis=0, ddof=ddof) / np.sqrt(counts)
    if name in ("std", "var"):
        return getattr(np, "nan" + name)(matrix, axis=0, ddof=ddof)
    return getattr(np, "nan" + name)(matrix, axis=0)
