"""A whole model as one frozen map from data to a design. Fitting and predicting both go through it."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from funreg._resources import check_memory
from funreg._typing import Array
from funreg.bases import Basis
from funreg.bases.splines import thin
from funreg.curves import Curves, Ruler
from funreg.designs import Design, GroupedDesign
from funreg.engine import Chunk
from funreg.engine.joint import predictors_of
from funreg.errors import FunregError, FunregTypeError, suggest
from funreg.families import Family, JointFamily
from funreg.formula import SIGMA, Formula
from funreg.layout.block import Block, design_of
from funreg.layout.learning import about, distinct, learn_blocks
from funreg.layout.random_curves import kept_apart, with_nesting
from funreg.layout.reader import Reader
from funreg.terms import Axis, Frame, Points, Response, Table, Variable


@dataclass(eq=False)
class Layout:
    """The blocks in formula order. The coefficients of the largest random effects come last, level by level."""

    reader: Reader
    response: Response
    blocks: list[Block]
    offsets: list[Variable]

    @classmethod
    def learn(
        cls,
        formula: Formula,
        reader: Reader,
        response: Response,
        table: Table,
        is_joint: bool = True,
        prefixes: Sequence[str] = ("",),
        is_mixed: bool = False,
    ) -> Self:
        """The right side is repeated for each of `prefixes`. Terms that are not fitted jointly may be collinear.

        A model that `is_mixed` can estimate the correlations of random effects, and report nested ones.
        """
        table = replace(table, response_grid=response.grid)
        right_side = learn_blocks(formula, reader, response, table, is_joint)
        if not right_side:
            raise FunregError(f"The formula {formula.text!r} has no terms.")
        blocks = [block.prefixed(prefix) for prefix in prefixes for block in right_side]
        if formula.sigma is not None:
            blocks += [block.prefixed(SIGMA) for block in learn_blocks(formula, reader, response, table, True, SIGMA)]
        for block in blocks:
            if len(block.term.variates) > 1 and not is_mixed:
                raise FunregError(
                    f"{block.label}: correlated random effects need fr.gam. Write (x || g) for an independent "
                    "intercept and slope, or re(g, by=f) for an effect of each level of a factor."
                )
        if is_mixed and response.grid is None and response.is_by_row:
            blocks = with_nesting(blocks, table)
        return cls(reader, response, blocks, formula.offsets)

    def __post_init__(self) -> None:
        largest = kept_apart(self.blocks) if self.response.is_by_row else None
        for block in self.blocks:
            block.is_grouped = bool(block.term.grouping and block.term.grouping[0] == largest)
        start = 0
        for block in self.shared:
            block.index = start + np.arange(block.size)
            start += block.size
        stride = sum(block.width for block in self.grouped)
        for block in self.grouped:
            block.index = (start + np.arange(block.levels)[:, None] * stride + np.arange(block.width)).ravel()
            start += block.width

    @property
    def shared(self) -> list[Block]:
        return [block for block in self.blocks if not block.is_grouped]

    @property
    def grouped(self) -> list[Block]:
        return [block for block in self.blocks if block.is_grouped]

    @property
    def random(self) -> list[Block]:
        return [block for block in self.blocks if block.term.grouping]

    def turned(self, axes: list[Array]) -> "Layout":
        """The layout whose random effects have their coefficients on these axes, each the columns of a rotation."""
        if all(len(each) == 1 for each in axes):
            return self
        terms = {block: block.term.turned(each) for block, each in zip(self.random, axes, strict=True)}
        return replace(self, blocks=[replace(block, term=terms.get(block, block.term)) for block in self.blocks])

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def owners(self) -> Array:
        """The number of each coefficient's linear predictor."""
        prefixes = list(dict.fromkeys(block.prefix for block in self.blocks))
        owners = np.empty(self.size, dtype=int)
        for block in self.blocks:
            owners[block.index] = prefixes.index(block.prefix)
        return owners

    @property
    def is_random(self) -> Array:
        """Whether each coefficient belongs to a random effect."""
        is_random = np.zeros(self.size, dtype=bool)
        for block in self.blocks:
            is_random[block.index] = bool(block.term.grouping)
        return is_random

    @property
    def along(self) -> Basis:
        """The largest basis along a functional response."""
        return max((block.along for block in self.blocks if block.along), key=lambda basis: basis.size)

    @property
    def positions(self) -> Array:
        """Where the covariance along t is learned: the response's grid, or quantiles of the curves' own times."""
        assert self.response.positions is not None
        return thin(self.response.positions, 200) if self.response.is_ragged else self.response.positions

    @property
    def level_index(self) -> Array:
        """The coefficients of the functions that are constant along the response."""
        return np.concatenate([block.index[:: block.along.size] for block in self.blocks if block.along])

    @property
    def n_constants(self) -> int:
        """The linear predictors with an intercept, or with a factor that has a column for every level instead."""
        return len({block.prefix for block in self.blocks if block.spans_constant})

    def block(self, label: str) -> Block:
        """The block with this label. Spaces do not matter, and `s(z)` finds a lone `s(z):v`, and `(1 | g)` `re(g)`."""
        wanted = _as_labelled("".join(str(label).split()))
        exact = [block for block in self.blocks if block.label == label]
        exact = exact or [block for block in self.blocks if _as_labelled("".join(block.label.split())) == wanted]
        close = [block for block in self.blocks if "".join(block.label.split()).startswith(wanted + ":")]
        if len(found := exact or close * wanted.endswith(")")) != 1:
            labels = [block.label for block in exact or close or self.blocks]
            raise FunregError(f"The model has no term {label!r}. {suggest(label, labels)}")
        return found[0]

    def part(self, label: str) -> Block:
        """The block with this label, or the part of one that an ordinary column's name picks out."""
        if all(label != block.label for block in self.blocks):
            for block in self.blocks:
                if part := block.column(label):
                    return part
        return self.block(label)

    def copies(self, label: str) -> dict[str, str]:
        """The full labels, by prefix, that a term's own label stands for if every class has that term."""
        prefixes = dict.fromkeys(block.prefix for block in self.blocks)
        if "" in prefixes or str(label).startswith(tuple(prefixes)):
            return {"": label}
        return {prefix: f"{prefix}{label}" for prefix in prefixes}

    def labels_of(self, terms: Any) -> frozenset[str]:
        """The exact labels of none, one or several terms."""
        labels = [] if terms is None else [terms] if isinstance(terms, str) else terms
        return frozenset(self.block(full).label for label in labels for full in self.copies(label).values())

    def ruler(self, axis: Axis) -> Ruler:
        """What the data call a coordinate of an effect, and whether it is a time."""
        if axis.variable is not None:
            return self.reader.rulers.get(axis.variable.expression, Ruler())
        return self.response.ruler if axis.name == "t" else Ruler()

    def check_memory(self, table: Table) -> None:
        """Refuse a model whose design or cross-products would not fit."""
        shared, per_level = sum(block.size for block in self.shared), sum(block.width for block in self.grouped)
        rows = table.size * table.frames.resident_share
        if self.response.is_ragged:
            rows *= table.average(_count_points, self.response.variables[0])
        dense = sum(block.width if block.is_coded else block.size for block in self.shared)
        floats = 3.0 * rows * (dense if self.response.is_by_row else shared) + 12.0 * (
            shared * self.size + per_level * (self.size - shared)
        )
        if self.response.grid is not None:
            floats += sum(3.0 * rows * len(self.response.grid) * b.term.size for b in self.blocks if b.term.varies)
        largest = max(self.shared or self.blocks, key=lambda block: block.size)
        check_memory(largest.label, largest.size, floats)

    def penalties(self, select: bool = False) -> tuple[Array, list[str]]:
        """Every penalty's diagonal over all coefficients, and the label of its term."""
        rows = [(block, row) for block in self.blocks for row in block.penalties(select)]
        penalties = np.zeros((len(rows), self.size))
        for j, (block, row) in enumerate(rows):
            penalties[j, block.index] = row
        return penalties, [block.label for block, _ in rows]

    def precedence(self) -> Array:
        """For each coefficient, the rank of its term's claim to a direction that several terms share.

        Ordinary columns come first, in order; then the smaller smooths, whatever their place in the formula.
        """
        ranks = np.zeros(self.size, dtype=int)
        rank = 0
        for block in sorted(self.blocks, key=lambda b: (0, "") if b.term.is_parametric else (b.size, b.label)):
            claims = block.term.size if block.term.is_parametric else 1
            ranks[block.index] = rank + np.repeat(np.arange(claims), block.size // claims)
            rank += claims
        return ranks

    @property
    def reported(self) -> Array:
        """The positions of the coefficients that users see, in the order that they would have with no effect nested."""
        if not self.grouped or self.response.grid is not None:
            return np.arange(self.size)
        factors = {block: factor for block in self.blocks if (factor := block.term.random_factor)}
        sizes: Counter[Variable] = Counter()
        for block, (variable, _) in factors.items():
            sizes[variable] += len(block.reported)
        largest = max(sizes, key=lambda variable: (sizes[variable], variable.expression))
        last = {block: len(levels) for block, (variable, levels) in factors.items() if variable == largest}
        by_level = np.hstack([block.reported.reshape(count, -1) for block, count in last.items()])
        return np.concatenate([*(block.reported for block in self.blocks if block not in last), by_level.ravel()])

    def names(self) -> list[str]:
        """Those of the coefficients that are `reported`."""
        names = np.empty(self.size, dtype=object)
        for block in self.blocks:
            names[block.reported] = block.names()
        return distinct(names[self.reported].tolist())

    def read(self, new: Any, skip: frozenset[str] = frozenset()) -> tuple[Frame, pd.Index]:
        """The variables of new data that the terms outside `skip` need. Warns once if any extrapolates."""
        terms = [block.term for block in self.blocks if block.label not in skip]
        ranges = [limits for term in terms for limits in term.ranges()]
        frame, index = self.reader.read(new, self.variables(skip), ranges)
        for term in terms:
            frame.values |= term.implied(frame)
        return frame, index

    def variables(self, skip: frozenset[str] = frozenset()) -> list[Variable]:
        """What a prediction without the terms in `skip` needs."""
        of_terms = (variable for block in self.blocks if block.label not in skip for variable in block.term.needed)
        return [*of_terms, *self.offsets, *self.response.inputs]

    def points(self, frame: Frame, grid: Array | None) -> Points | None:
        """`grid` for every row; without one, the points at which the frame's response was observed."""
        if grid is None and self.response.is_ragged:
            return self.response.observe(frame).points
        grid = self.response.grid if grid is None else grid
        return None if grid is None else Points.on_grid(len(frame), grid)

    def design(self, frame: Frame, points: Points | None, skip: frozenset[str] = frozenset()) -> Design:
        """The design, with zeros for the terms whose labels are in `skip`."""
        shared = design_of(self.shared, frame, points, skip)
        if not self.grouped:
            return shared
        used = [block for block in self.grouped if block.label not in skip]
        codes = np.maximum(used[0].codes(frame), 0) if used else np.zeros(len(frame), dtype=int)
        return GroupedDesign(shared, design_of(self.grouped, frame, points, skip), codes, self.grouped[0].levels)

    def offset(self, frame: Frame, points: Points | None) -> Array | float:
        """The sum of the offsets, flat over the observations."""
        total: Array | float = 0.0
        for variable in self.offsets:
            with about(f"offset({variable.name})"):
                total = total + _offset(frame[variable], points)
        return total

    def predictor(self, frame: Frame, points: Points | None, design: Design, coef: Array, family: Family) -> Array:
        """The linear predictor with the offset; a row for each, if the family has several."""
        offset = self.offset(frame, points)
        if isinstance(family, JointFamily):
            return predictors_of(design, self.owners, coef, offset)
        return design.dot(coef) + offset

    def chunk(self, frame: Frame, weights: Variable | None = None) -> Chunk:
        """A block of training rows, ready for the engine."""
        y, prior, points = self.response.observe(frame, weights)
        times = self.response.spans(frame) if points is None or points.is_grid else points.t
        whole = self.design(frame, Points.on_grid(len(frame), self.positions)) if self.response.is_ragged else None
        return Chunk(self.design(frame, points), y, prior, self.offset(frame, points), times, whole=whole)


def _as_labelled(label: str) -> str:
    """One spelling for a label without spaces, whichever way it writes a random effect."""
    label = re.sub(r"\(1\|(.+)\)$", r"re(\1)", label).replace("(1+", "(")
    return re.sub(r"\(0\+([^|]+)\|(.+)\)$", r"re(\2):\1", label)


def _offset(values: Any, points: Points | None) -> Array:
    if isinstance(values, pd.Categorical) or (isinstance(values, Curves) and points is None):
        raise FunregTypeError("An offset must hold numbers, or curves if the response does.")
    if points is None:
        return values
    if not isinstance(values, Curves):
        return np.broadcast_to(values[points.rows], np.broadcast_shapes(points.rows.shape, points.t.shape)).ravel()
    if points.is_grid:
        flat = values.storage.interpolate(points.t[0]).ravel()
    else:
        times = np.split(points.t, np.searchsorted(points.rows, np.arange(1, len(values))))
        flat = np.concatenate([values[i : i + 1].storage.interpolate(t)[0] for i, t in enumerate(times)])
    if np.isnan(flat).any():
        raise FunregError("The offset has gaps, or a shorter range than the response. Fill them first.")
    return flat


def _count_points(frame: Frame, variable: Variable) -> int:
    return int(frame[variable].storage.counts().sum())
