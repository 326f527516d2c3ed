"""The ordinary terms of a formula: the intercept, numbers, factors and their interactions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from funreg._typing import Array
from funreg.terms.base import Axis, Term
from funreg.terms.frame import Frame, Points, Variable


@dataclass(eq=False, kw_only=True)
class Parametric(Term):
    """Some columns of the frame's parametric matrix, or the intercept if `start` is None.

    Each row of `coding` takes the coefficients to one value of `axis`: a factor's level, or else a coefficient.
    """

    names: list[str]
    start: int | None
    axis: Axis | None
    coding: Array
    identified: Array  # False for columns that are replaced by zeros because others span them

    is_parametric = True

    @classmethod
    def of(cls, label: str, names: list[str], start: int | None, variables: list[Variable]) -> Self:
        """The term whose effect is its coefficients."""
        return cls(
            label=label,
            penalties=np.empty((0, len(names))),
            variables=variables,
            names=names,
            start=start,
            axis=Axis("coefficient", names) if len(names) > 1 else None,
            coding=np.eye(len(names)),
            identified=np.ones(len(names), dtype=bool),
        )

    def prefixed(self, prefix: str) -> Self:
        term = super().prefixed(prefix)
        term.names = [prefix + name for name in self.names]
        return term

    def columns(self, frame: Frame, points: Points | None) -> Array:
        if self.start is None:
            return np.ones((len(frame), 1))
        assert frame.parametric is not None
        return frame.parametric[:, self.start : self.start + self.size] * self.identified

    def axes(self) -> list[Axis]:
        return [self.axis] if self.axis else []

    def at(self, where: Mapping[str, Array], deriv: tuple[int, ...]) -> Array:
        return self.coding[where[self.axis.name]] if self.axis else self.coding

    def multipliers(self) -> list[str]:
        """A lone column, unless it picks out a level."""
        return [] if self.axis or "[" in self.names[0] else self.names

    @property
    def column_names(self) -> list[str]:
        return self.names

    def column_sets(self) -> Array:
        return np.eye(self.size)
