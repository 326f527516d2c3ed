"""A random effect whose levels lie inside another's, as visits lie inside subjects, laid out by that other factor."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.bases import row_kron
from funreg.errors import warn
from funreg.terms.base import Axis, Term
from funreg.terms.frame import Frame, Points, Variable
from funreg.terms.levels import level_codes


@dataclass(eq=False, kw_only=True)
class Nested(Term):
    """Each outer level has columns for its first inner level, its second, and so on. The model is the same.

    Both effects then share the blocks of an arrow matrix, so the work stays linear in the number of outer levels.
    """

    term: Term
    levels: list[Any]  # of the outer factor, which is the last variable
    parents: Array  # the outer level of each inner one
    slots: Array  # and its place there

    saved: ClassVar[dict[str, str]] = {
        "term": "RandomEffect | RandomSlopes | By",
        "levels": "list[label, n]",
        "parents": "int[inner]",
        "slots": "int[inner]",
    }

    @classmethod
    def of(cls, term: Term, outer: Variable, levels: list[Any], parents: Array) -> Self:
        slots = pd.Series(parents).groupby(parents).cumcount().to_numpy()
        penalties = np.tile(term.penalties, slots.max() + 1)
        variables = [*term.variables, outer]
        return cls(
            label=term.label,
            penalties=penalties,
            variables=variables,
            term=term,
            levels=levels,
            parents=parents,
            slots=slots,
        )

    @property
    def grouping(self) -> tuple[Variable, list[Any]]:
        return self.variables[-1], self.levels

    @property
    def random_factor(self) -> tuple[Variable, list[Any]] | None:
        return self.term.grouping

    @property
    def variates(self) -> list[str]:
        return self.term.variates

    @property
    def loadings(self) -> Array:
        return self.term.loadings

    def turned(self, axes: Array) -> Self:
        return replace(self, term=self.term.turned(axes))

    @property
    def _n_slots(self) -> int:
        return self.size // self.term.size

    @property
    def level_rows(self) -> Array:
        return self.parents * self._n_slots + self.slots

    def _slots(self, frame: Frame) -> Array:
        """That of each row; −1 for a new level."""
        assert self.term.grouping
        inner, outer = (
            level_codes(frame[factor], levels, factor.name, allow_new=True)
            for factor, levels in (self.term.grouping, self.grouping)
        )
        if ((inner >= 0) & (self.parents[inner] != outer)).any():
            factor, around = self.term.grouping[0].name, self.grouping[0].name
            warn(
                f"Some levels of {factor} lay in another level of {around} in the training data, so here they count "
                f"as new. To get their own effects without those of {around}, exclude its random effects instead."
            )
        return np.where((inner >= 0) & (self.parents[inner] == outer), self.slots[inner], -1)

    @property
    def needed(self) -> list[Variable]:
        return self.term.variables

    def implied(self, frame: Frame) -> dict[Variable, Any]:
        """An inner level implies the outer one that held it in the training data. For a new one, any will do."""
        assert self.term.grouping
        (inner, levels), outer = self.term.grouping, self.grouping[0]
        if outer in frame.values:
            return {}
        codes = self.parents[level_codes(frame[inner], levels, inner.name, allow_new=True)]
        return {outer: pd.Categorical.from_codes(codes, pd.Index(self.levels, tupleize_cols=False))}

    def _placed(self, slots: Array, columns: Array) -> Array:
        return row_kron([slots[:, None] == np.arange(self._n_slots), columns])

    def columns(self, frame: Frame, points: Points | None) -> Array:
        return self._placed(self._slots(frame), self.term.columns(frame, points))

    def level_columns(self, frame: Frame) -> Array:
        return self.term.columns(frame, None)

    def new_level_columns(self, frame: Frame) -> Array:
        return self.term.columns(frame, None) * (self._slots(frame) < 0)[:, None]

    def column_sets(self) -> Array:
        return np.tile(self.term.column_sets(), self._n_slots)

    def axes(self) -> list[Axis]:
        return self.term.axes()

    def at(self, where: Mapping[str, Array], deriv: tuple[int, ...]) -> Array:
        return self._placed(self.slots[self.term.groups_at(where)], self.term.at(where, deriv))

    def multipliers(self) -> list[str]:
        return self.term.multipliers()

    def groups_at(self, where: Mapping[str, Array]) -> Array:
        return self.parents[self.term.groups_at(where)]
