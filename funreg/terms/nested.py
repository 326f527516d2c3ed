"""A random effect whose levels lie inside another's, as visits lie inside subjects, laid out by that other factor."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.terms.base import Axis, Term
from funreg.terms.frame import Frame, Points, Variable
from funreg.terms.levels import level_codes


@dataclass(eq=False, kw_only=True)
class Nested(Term):
    """Each outer level has a column for its first inner level, its second, and so on. The model is the same.

    Both effects then share the blocks of an arrow matrix, so the work stays linear in the number of outer levels.
    """

    term: Term
    levels: list[Any]  # of the outer factor, which is the last variable
    parents: Array  # the outer level of each inner one
    slots: Array  # and its column there

    saved: ClassVar[dict[str, str]] = {
        "term": "RandomEffect | By",
        "levels": "list[label, n]",
        "parents": "int[inner]",
        "slots": "int[inner]",
    }

    @classmethod
    def of(cls, term: Term, outer: Variable, levels: list[Any], parents: Array) -> Self:
        slots = pd.Series(parents).groupby(parents).cumcount().to_numpy()
        penalties = np.ones((1, slots.max() + 1))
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

    def columns(self, frame: Frame, points: Points | None) -> Array:
        assert self.term.grouping
        inner, outer = (
            level_codes(frame[factor], levels, factor.name, allow_new=True)
            for factor, levels in (self.term.grouping, self.grouping)
        )
        slots = np.where((inner >= 0) & (self.parents[inner] == outer), self.slots[inner], -1)
        return (slots[:, None] == np.arange(self.size)) * self.term.columns(frame, points)

    def new_level_columns(self, frame: Frame) -> Array:
        return self.term.columns(frame, None) * ~self.columns(frame, None).any(axis=1, keepdims=True)

    def axes(self) -> list[Axis]:
        return self.term.axes()

    def at(self, where: Mapping[str, Array], deriv: tuple[int, ...]) -> Array:
        return np.eye(self.size)[self.slots[self.term.groups_at(where)]]

    def multipliers(self) -> list[str]:
        return self.term.multipliers()

    def groups_at(self, where: Mapping[str, Array]) -> Array:
        return self.parents[self.term.groups_at(where)]
