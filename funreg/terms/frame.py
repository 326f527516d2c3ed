"""The data as terms see them: evaluated, checked, and free of missing rows."""

import ast
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.bases import Basis, BasisSpec
from funreg.curves import Curves
from funreg.decompose import Filler
from funreg.designs import Partitions
from funreg.designs.partitions import NotLoaded
from funreg.errors import FunregTypeError
from funreg.terms.levels import check_levels

MOST_DISTINCT = 2**18  # beyond this, a sample stands for the distinct values of curves, and of columns in Dask
SAMPLE = 2000  # rows that stand for all where a summary must hold whole curves


@dataclass(frozen=True)
class Variable:
    """An expression of the data, and the form in which a term wants it.

    ========= ==========================================================
    number    a float array
    factor    a `Categorical`
    either    one of those two, by the column's type
    curves    an n x J array on the training grid, with the gaps filled
    denoised  the same, but each curve is the expectation of its noise-free self
    observed  `Curves`, as they were measured
    any       a number, a factor or observed curves, by the column's type
    ordinary  a number, a factor, or the columns of a transform like poly()
    ========= ==========================================================
    """

    expression: str
    kind: str

    @property
    def is_filled(self) -> bool:
        return self.kind in ("curves", "denoised")

    @property
    def name(self) -> str:
        """The expression, or the bare column name if it is only that in quotes; `a:b` for two factors crossed."""
        if self.expression.startswith(("Q(", "interaction(")):
            match ast.parse(self.expression, mode="eval").body:
                case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                    return name
                case ast.Call(func=ast.Name(id="interaction"), args=factors):
                    return ":".join(Variable(ast.unparse(factor), "factor").name for factor in factors)
        return self.expression


@dataclass(eq=False)
class Frame:
    """The variables for one block of rows. In a table of several blocks, curves are None until they are loaded."""

    rows: Array  # positions in the user's table
    values: dict[Variable, Any]
    parametric: Array | None = None  # the columns of the ordinary terms
    cache: dict[str, Any] = field(default_factory=dict)  # work that one pass leaves for the next, if it likes
    load: Callable[["Frame", Variable], Any] | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, variable: Variable) -> Any:
        if self.values[variable] is None:
            if self.load is None:
                raise NotLoaded(variable.name)
            self.values[variable] = self.load(self, variable)
        return self.values[variable]

    def holds_curves(self, variable: Variable) -> bool:
        """Whether a variable is observed curves, told without loading them."""
        return self.values[variable] is None or isinstance(self.values[variable], Curves)

    def sampled(self, size: int) -> Array:
        """A mask of about `SAMPLE` of a table's `size` rows, evenly spread, and the same however it is cut."""
        return self.rows * 0.6180339887498949 % 1 < SAMPLE / size

    def take(self, rows: Array) -> "Frame":
        """Some rows, of the variables that are at hand."""
        values = {variable: None if each is None else each[rows] for variable, each in self.values.items()}
        return Frame(self.rows[rows], values, None if self.parametric is None else self.parametric[rows])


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
    sample: Partitions[Frame]  # the rows that are `sampled`, which cost no pass over the curves
    size: int
    fillers: dict[str, Filler]  # by the expression of each filled curve variable
    response_grid: Array | None = None
    is_constant: bool = False  # whether the term that is being learned stands inside c()

    @property
    def is_along_response(self) -> bool:
        """Whether the term's columns will be multiplied by a basis along t."""
        return self.response_grid is not None and not self.is_constant

    @property
    def along(self) -> str:
        """The name of a predictor curve's position; `t` belongs to the response if that is a curve."""
        return "t" if self.response_grid is None else "s"

    def grid(self, variable: Variable) -> Array:
        return self.fillers[variable.expression].grid

    def average(self, total: Callable[..., Any], *args: Any) -> Any:
        """The mean over rows, from a function that sums over one frame."""
        return self.frames.sum(total, *args) / self.size

    def mean(self, variable: Variable) -> Any:
        return self.average(_total, variable)

    def distinct(self, values: Callable[..., Array], *args: Any, only_range: bool = False) -> Array:
        """The sorted distinct values of `values(frame, *args)`; with `only_range`, the extremes and some others."""
        if len(self.frames) == 1:
            return self.frames.collect(_distinct, values, args, only_range, self.frames.is_remote)[0][0]
        return np.unique(
            self.frames.merge(_more_distinct, _distinct, values, args, only_range, self.frames.is_remote)[0]
        )

    def basis(self, variable: Variable, spec: BasisSpec, margin: bool = False) -> Basis:
        """A basis over the values of a numeric variable."""
        mean = self.mean(variable) if spec.bs == "tp" else None
        only_range = spec.bs in ("ps", "cp") and (spec.k or 0) <= 500
        return spec.build(
            self.distinct(Frame.__getitem__, variable, only_range=only_range), variable.name, margin, mean
        )

    def levels(self, variable: Variable) -> list[Any] | None:
        """The levels that occur, sorted unless the column is Categorical; None if the variable is numeric."""
        parts = self.frames.collect(_levels, variable)
        if all(part is None for part in parts):
            return None
        if None in parts:
            raise FunregTypeError(
                f"{variable.name} holds numbers in some partitions and labels in others. Use astype()."
            )
        used = {level for _, present in parts for level in present}
        check_levels(sorted(used, key=str), variable.name)
        declared = max((declared for declared, _ in parts), key=len)
        if all(levels == declared or _is_within(levels, declared) for levels, _ in parts):
            return [level for level in declared if level in used]
        return pd.Categorical([level for _, present in parts for level in present]).categories.tolist()


def _is_within(levels: list[Any], declared: list[Any]) -> bool:
    """Whether the levels are among the declared ones, in the same order."""
    rest = iter(declared)
    return all(level in rest for level in levels)


def _total(frame: Frame, variable: Variable) -> Any:
    return frame[variable].sum(axis=0, dtype=float)


Distinct = tuple[Array, bool]  # values, and whether a sample of them will do


def _distinct(
    frame: Frame, values: Callable[..., Array], args: tuple[Any, ...], only_range: bool, is_remote: bool
) -> Distinct:
    array = values(frame, *args)
    if only_range and array.size > 4000:
        some = np.unique(np.append(array[:: array.size // 4000], [array.min(), array.max()]))
        if len(some) > 500:
            return some.astype(float), True
    distinct = np.unique(array).astype(float, copy=False)
    may_sample = is_remote or array.ndim > 1
    return _sampled(distinct) if may_sample else distinct, may_sample


def _more_distinct(left: Distinct, right: Distinct) -> Distinct:
    values = np.concatenate([left[0], right[0]])
    may_sample = left[1] and right[1]
    return _sampled(np.unique(values)) if may_sample and len(values) > MOST_DISTINCT else values, may_sample


def _sampled(distinct: Array) -> Array:
    """The extremes and the values with the smallest hashes: a uniform sample that is the same in any order."""
    if len(distinct) <= MOST_DISTINCT:
        return distinct
    hashes = pd.util.hash_array(distinct + 0.0)
    is_kept = hashes <= np.partition(hashes, MOST_DISTINCT)[MOST_DISTINCT]
    is_kept[[0, -1]] = True
    return distinct[is_kept]


def _levels(frame: Frame, variable: Variable) -> Any:
    values = frame[variable]
    if not isinstance(values, pd.Categorical):
        return None
    return values.categories.tolist(), values.categories[np.unique(values.codes)].tolist()
