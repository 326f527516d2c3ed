"""The option `by=`: a term times a numeric variable, or one copy of it for each level of a factor."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.bases import Basis
from funreg.errors import FunregTypeError
from funreg.terms.base import Axis, Integrand, Term
from funreg.terms.frame import Frame, Points, Table, Variable
from funreg.terms.levels import level_codes


@dataclass(eq=False, kw_only=True)
class By(Term):
    """`term` times the variable `by`, or times the indicator that `by` is `levels[level]`."""

    term: Term
    by: Variable
    levels: list[Any] | None = None
    level: int = 0

    def _multiplier(self, frame: Frame) -> Array:
        values = frame[self.by]
        if self.levels is not None:
            return level_codes(values, self.levels, self.by.name) == self.level
        if isinstance(values, pd.Categorical):
            raise FunregTypeError(f"{self.by.name} was numeric in the training data. Give numbers here too.")
        return values

    def columns(self, frame: Frame, points: Points | None) -> Array:
        factor = self._multiplier(frame)
        columns = self.term.columns(frame, points)
        if points is not None and self.term.varies:
            factor = factor[points.rows]
        return columns * factor[..., None]

    @property
    def varies(self) -> bool:
        return self.term.varies

    def axes(self) -> list[Axis]:
        return self.term.axes()

    def axes_under(self, **options: Any) -> list[Axis]:
        return self.term.axes_under(**options)

    def at(self, where: Mapping[str, Array], deriv: tuple[int, ...], **options: Any) -> Array:
        return self.term.at(where, deriv, **options)

    def option_names(self) -> list[str]:
        return self.term.option_names()

    def supports(self, where: Mapping[str, Array], **options: Any) -> Array | bool:
        return self.term.supports(where, **options)

    def multipliers(self) -> list[str]:
        return self.term.multipliers() + [self.by.name] * (self.levels is None)

    @property
    def grouping(self) -> tuple[Variable, list[Any]] | None:
        return self.term.grouping

    @property
    def variates(self) -> list[str]:
        return [self.by.name + ("" if self.levels is None else f"[{self.levels[self.level]}]")] * bool(self.grouping)

    @property
    def by_level(self) -> tuple[Variable, Any] | None:
        return None if self.levels is None else (self.by, self.levels[self.level])

    @property
    def is_centred(self) -> bool:
        return self.term.is_centred

    def plane(self) -> list[str]:
        return self.term.plane()

    def integrand(self, frame: Frame, **options: Any) -> Integrand | None:
        found = self.term.integrand(frame, **options)
        return found and Integrand(found.along, found.where, found.factor * self._multiplier(frame)[:, None])

    def ranges(self) -> list[tuple[Variable, float, float]]:
        return self.term.ranges()

    def notes(self) -> list[str]:
        return self.term.notes()

    def grids(self) -> list[tuple[Variable, Array]]:
        return self.term.grids()

    def margin_sizes(self) -> list[int]:
        return self.term.margin_sizes()

    def neighbourhood(self, frame: Frame) -> Array | None:
        x = self.term.neighbourhood(frame)
        return None if x is None else np.where(self._multiplier(frame)[:, None] != 0, x, np.nan)

    def unknown_covariance(self, coef: Array) -> Array | None:
        return self.term.unknown_covariance(coef)

    def curved_bases(self) -> list[Basis]:
        return self.term.curved_bases()


def split_by(table: Table, term: Term, by: Variable | None) -> list[Term]:
    """The terms that `by=` makes of `term`: labelled `s(z):v` for a number, and `s(z):g[a]` for each level."""
    if by is None:
        return [term]
    levels = table.levels(by)
    suffixes = [""] if levels is None else [f"[{level}]" for level in levels]
    return [
        By(
            label=f"{term.label}:{by.name}{suffix}",
            penalties=term.penalties,
            variables=[*term.variables, by],
            term=term,
            by=by,
            levels=levels,
            level=level,
        )
        for level, suffix in enumerate(suffixes)
    ]
