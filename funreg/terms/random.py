"""`re`: random intercepts and slopes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.errors import FunregError
from funreg.terms.base import Axis, Term, register
from funreg.terms.by import split_by
from funreg.terms.frame import Frame, Points, Table, Variable
from funreg.terms.smooth import axis_name


@dataclass(eq=False, kw_only=True)
class RandomEffect(Term):
    """A column of ones with a ridge-penalized coefficient for each level. In format 1 it may be a slope's variable."""

    levels: list[Any]
    name: str

    @property
    def grouping(self) -> tuple[Variable, list[Any]]:
        return self.variables[0], self.levels

    @property
    def variates(self) -> list[str]:
        return self.multipliers() or ["Intercept"]

    def columns(self, frame: Frame, points: Points | None) -> Array:
        return frame[self.variables[1]][:, None] if len(self.variables) > 1 else np.ones((len(frame), 1))

    def axes(self) -> list[Axis]:
        return [Axis(self.name, self.levels)]

    def multipliers(self) -> list[str]:
        return [slope.name for slope in self.variables[1:]]

    def at(self, where: Mapping[str, Array], deriv: tuple[int, ...]) -> Array:
        return np.ones((len(where[self.name]), 1))


def random_levels(table: Table, g: Variable) -> list[Any]:
    """The levels of a random effect's factor."""
    levels = table.levels(g) or []
    if len(levels) < 2:
        raise FunregError(f"{g.name} has a single level. A random effect needs several.")
    return levels


@register("re", g="factor", by="either")
def re(table: Table, label: str, g: Variable, *, by: Variable | None = None) -> list[Term]:
    """b_g, or x b_g with `by=x`; the b are independent with one variance. Each level of a factor `by` has its own."""
    levels = random_levels(table, g)
    term = RandomEffect(label=label, penalties=np.ones((1, 1)), variables=[g], levels=levels, name=axis_name(table, g))
    return split_by(table, term, by)
