"""The data as terms see them: evaluated, checked, and free of missing rows."""

import ast
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.bases import Basis, BasisSpec
from funreg.designs import Partitions


@dataclass(frozen=True)
class Variable:
    """An expression of the data, and the form in which a term wants it.

    ========= ==========================================================
    number    a float array
    factor    a `Categorical`
    either    one of those two, by the column's type
    curves    an n x J array on the training grid, with the gaps filled
    observed  `Curves`, as they were measured
    any       a number, a factor or observed curves, by the column's type
    ordinary  a number, a factor, or the columns of a transform like poly()
    ========= ==========================================================
    """

    expression: str
    kind: str

    @property
    def name(self) -> str:
        """The expression, or the bare column name if it is only that in quotes."""
        if self.expression.startswith("Q("):
            match ast.parse(self.expression, mode="eval").body:
                case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                    return name
        return self.expression


@dataclass(eq=False)
class Frame:
    """The variables for one block of rows."""

    rows: Array  # positions in the user's table
    values: dict[Variable, Any]
    parametric: Array | None = None  # the columns of the ordinary terms
    cache: dict[str, Any] = field(default_factory=dict)  # work that one pass leaves for the next, if it likes

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, variable: Variable) -> Any:
        return self.values[variable]


class Points(NamedTuple):
    """Where a functional response is wanted: n x 1 rows against 1 x G times, or two flat arrays of pairs."""

    rows: Array
    t: Array

    @classmethod
    def on_grid(cls, n: int, grid: Array) -> "Points":
        return cls(np.arange(n)[:, None], grid[None, :])

    @property
    def is_grid(self) -> bool:
        return self.t.ndim == 2


@dataclass(eq=False)
class Table:
    """The training data, known to terms only through summaries that merge across blocks of rows."""

    frames: Partitions[Frame]
    size: int
    grids: dict[str, Array]  # by the expression of each filled curve variable
    response_grid: Array | None = None

    @property
    def along(self) -> str:
        """The name of a predictor curve's position; `t` belongs to the response if that is a curve."""
        return "t" if self.response_grid is None else "s"

    def grid(self, variable: Variable) -> Array:
        return self.grids[variable.expression]

    def average(self, total: Callable[..., Any], *args: Any) -> Any:
        """The mean over rows, from a function that sums over one frame."""
        return self.frames.sum(total, *args) / self.size

    def mean(self, variable: Variable) -> Any:
        return self.average(_total, variable)

    def distinct(self, values: Callable[..., Array], *args: Any, only_range: bool = False) -> Array:
        """The sorted distinct values of `values(frame, *args)`; with `only_range`, the extremes and some others."""
        parts = self.frames.collect(_distinct, values, args, only_range)
        return parts[0] if len(parts) == 1 else np.unique(np.concatenate(parts))

    def basis(self, variable: Variable, spec: BasisSpec, margin: bool = False) -> Basis:
        """A basis over the values of a numeric variable."""
        mean = self.mean(variable) if spec.bs == "tp" else None
        return spec.build(self.distinct(Frame.__getitem__, variable), variable.name, margin, mean)

    def levels(self, variable: Variable) -> list[Any] | None:
        """The levels that occur, sorted unless the column is Categorical; None if the variable is numeric."""
        parts = self.frames.collect(_levels, variable)
        if parts[0] is None:
            return None
        used = {level for _, present in parts for level in present}
        if all(declared == parts[0][0] for declared, _ in parts):
            return [level for level in parts[0][0] if level in used]
        return sorted(used)


def _total(frame: Frame, variable: Variable) -> Any:
    return frame[variable].sum(axis=0, dtype=float)


def _distinct(frame: Frame, values: Callable[..., Array], args: tuple[Any, ...], only_range: bool) -> Array:
    array = values(frame, *args)
    if only_range and array.size > 4000:
        some = np.unique(np.append(array[:: array.size // 4000], [array.min(), array.max()]))
        if len(some) > 500:
            return some.astype(float)
    return np.unique(array).astype(float)


def _levels(frame: Frame, variable: Variable) -> Any:
    values = frame[variable]
    if not isinstance(values, pd.Categorical):
        return None
    return values.categories.tolist(), values.categories[np.unique(values.codes)].tolist()
