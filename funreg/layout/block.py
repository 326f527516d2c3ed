"""A term as it stands in a model: times a basis along the response, and copied for each level if random."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.bases import Basis, row_kron, tensor_penalties
from funreg.designs import ArrayDesign, CodedDesign, DenseDesign, Design
from funreg.designs.coded import spread_by_level
from funreg.terms import Axis, Frame, Parametric, Points, Term, level_codes

FEWEST_CODED = 50  # levels; with fewer, dense columns are as fast as sparse ones


@dataclass(eq=False)
class Block:
    """The coefficients run over levels (slowest), the term's columns, and the basis `along` t (fastest)."""

    term: Term
    along: Basis | None = None
    grid: Array | None = None  # of the response, unless the effect is constant along it
    index: Array = field(default_factory=lambda: np.empty(0, dtype=int))  # among the model's coefficients
    is_grouped: bool = False  # whether the design keeps the levels apart rather than forming their columns
    prefix: str = field(default="", kw_only=True)  # of its label, to name its linear predictor among several
    is_open: bool = field(default=False, kw_only=True)  # whether the fit may choose the basis along t
    rugs: dict[str, Array] = field(default_factory=dict, kw_only=True)  # some training values, by the name of the axis

    @property
    def label(self) -> str:
        return self.term.label

    @property
    def levels(self) -> int:
        return len(self.term.grouping[1]) if self.term.grouping else 1

    @property
    def width(self) -> int:
        """The number of coefficients for each level."""
        return self.term.size * (self.along.size if self.along else 1)

    @property
    def size(self) -> int:
        return self.levels * self.width

    @property
    def by_level(self) -> Array:
        """The positions of a random effect's coefficients, with a row for each level of its own factor."""
        return self.index.reshape(-1, len(self.term.variates) * (self.along.size if self.along else 1))

    @property
    def is_coded(self) -> bool:
        """Whether the design forms the levels' columns, and as a sparse matrix."""
        return self.levels >= FEWEST_CODED and not self.is_grouped and not self.along

    @property
    def reported(self) -> Array:
        """`index` without the spare places of a nested effect, and in the order of its own levels."""
        return self.by_level[self.term.level_rows].ravel() if self.term.grouping and not self.along else self.index

    @property
    def is_intercept(self) -> bool:
        return self.label == f"{self.prefix}Intercept"

    @property
    def spans_constant(self) -> bool:
        """Whether this is an intercept, or a factor that has a column for every level instead."""
        axes = self.term.axes() if self.term.is_parametric else []
        is_full = any(axis.name != "coefficient" and len(axis.values) == self.term.size for axis in axes)
        return self.is_intercept or is_full

    @property
    def is_smooth(self) -> bool:
        """Whether the block is reported as a function rather than by its coefficients."""
        return self.grid is not None or not self.term.is_parametric

    @property
    def is_surface(self) -> bool:
        """Whether the term has a penalty of its own across the rows, besides any along a response curve."""
        return len(self.term.penalties) > 0

    def prefixed(self, prefix: str) -> "Block":
        return replace(self, term=self.term.prefixed(prefix), prefix=prefix) if prefix else self

    def penalties(self, select: bool = False) -> Array:
        """The diagonals. `select` adds one for whatever the others leave free in a smooth."""
        penalties = self.term.penalties
        if self.along and self.grid is not None:
            across = tensor_penalties([penalties, self.along.penalty])[:-1]
            penalties = np.vstack([across, np.kron(self.term.column_sets(), self.along.penalty)])
        free = ~penalties.any(axis=0)
        if select and free.any() and self.is_smooth and not self.is_intercept:
            penalties = np.vstack([penalties, free])
        return np.tile(penalties, self.levels)

    def names(self) -> list[str]:
        """A name for each coefficient that is `reported`."""
        names = self.term.column_names or [self.label]
        if factor := self.term.grouping if self.along else self.term.random_factor:
            names = [f"{self.label}[{level}]" for level in factor[1]]
        each = len(self.reported) // len(names)
        if len(self.term.variates) > 1:
            return [f"{name}[axis {j}]" for name in names for j in range(each)]
        return names if each == 1 else [f"{name}[{j}]" for name in names for j in range(each)]

    def column(self, name: str) -> "Block | None":
        """The block of one named column of an ordinary term, for reading its effect."""
        if name not in self.term.column_names:
            return None
        index = self.index.reshape(self.term.size, -1)[self.term.column_names.index(name)]
        return Block(Parametric.of(name, [name], None, []), self.along, self.grid, index, prefix=self.prefix)

    def codes(self, frame: Frame) -> Array:
        """The level of each row, or −1 for one that training did not see."""
        assert self.term.grouping
        variable, levels = self.term.grouping
        return level_codes(frame[variable], levels, variable.name, allow_new=True)

    def covariates(self, frame: Frame, points: Points | None) -> Array:
        """The term's columns; for a random effect, zero at a new level and spread over levels unless grouped."""
        columns = self.term.columns(frame, points)
        if not self.term.grouping:
            return columns
        codes = self.codes(frame)[points.rows if points and self.term.varies else slice(None), None]
        if self.is_grouped:
            return columns * (codes >= 0)
        spread = (codes == np.arange(self.levels))[..., None] * columns[..., None, :]
        return spread.reshape(*columns.shape[:-1], self.levels * self.term.size)

    def level_columns(self, frame: Frame) -> Array:
        """What multiplies the coefficients of each row's own level, in a random effect."""
        return self.term.level_columns(frame)

    def unknown_covariance(self, coef: Array) -> Array | None:
        return self.term.unknown_covariance(coef)

    def axes(self, **options: Any) -> list[Axis]:
        return self.term.axes_under(**options) + ([] if self.grid is None else [Axis("t", self.grid)])

    def at(self, where: Mapping[str, Array], deriv: tuple[int, ...], **options: Any) -> Any:
        """Rows that take the block's coefficients to its effect: an array, or a sparse one for a random effect."""
        rows = self.term.at(where, deriv[: len(deriv) - (self.grid is not None)], **options)
        if self.along and self.grid is not None:
            rows = row_kron([rows, self.along(where["t"], deriv[-1])])
        if not self.term.grouping:
            return rows
        return spread_by_level(self.term.groups_at(where), rows, self.levels)


def design_of(blocks: list[Block], frame: Frame, points: Points | None, skip: frozenset[str] = frozenset()) -> Design:
    """The blocks' columns side by side (one level's worth for a grouped block), with zeros for those in `skip`."""
    sizes = [block.term.size * (1 if block.is_grouped else block.levels) for block in blocks]

    def covariates(j: int) -> Array:
        block = blocks[j]
        return np.zeros((len(frame), sizes[j])) if block.label in skip else block.covariates(frame, points)

    def coded(block: Block) -> Any:
        if block.label in skip:
            return spread_by_level(np.full(len(frame), -1), np.zeros((len(frame), block.width)), block.levels)
        return spread_by_level(block.codes(frame), block.term.columns(frame, None), block.levels)

    if points is None and any(block.is_coded for block in blocks):
        return CodedDesign.of([coded(block) if block.is_coded else covariates(j) for j, block in enumerate(blocks)])
    if points is None:
        matrix = np.empty((len(frame), sum(sizes)), order="F")
        ends = np.cumsum(sizes)
        for j, end in enumerate(ends):
            matrix[:, end - sizes[j] : end] = covariates(j)
        return DenseDesign(matrix)
    bases = [block.along(points.t.ravel()) for block in blocks if block.along]
    if points.is_grid:
        columns = [covariates(j) for j in range(len(blocks))]
        return ArrayDesign(columns or [np.empty((len(frame), 0))], bases or [np.empty((points.t.size, 1))])
    parts = [np.empty((len(points.t), 0))]
    for j, (block, basis) in enumerate(zip(blocks, bases, strict=True)):
        is_by_point = block.term.varies and block.label not in skip
        parts.append(row_kron([covariates(j) if is_by_point else covariates(j)[points.rows], basis]))
    return DenseDesign(np.hstack(parts), np.bincount(points.rows, minlength=len(frame)))
