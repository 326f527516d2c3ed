"""`s`, `te` and `ti`: smooth functions of scalars."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.bases import Basis, BasisSpec, row_kron, sum_to_zero
from funreg.errors import FunregError
from funreg.terms.base import Axis, Term, margin_specs, product_penalties, register
from funreg.terms.by import split_by
from funreg.terms.frame import Frame, Points, Table, Variable
from funreg.terms.isotropic import learn_isotropic


@dataclass(eq=False, kw_only=True)
class Smooth(Term):
    """The tensor product of one basis for each variable, times `constraint` if there is one."""

    bases: list[Basis]
    names: list[str]
    constraint: Array | None = None

    def _constrained(self, margins: list[Array]) -> Array:
        return row_kron(margins) if self.constraint is None else row_kron(margins) @ self.constraint

    def columns(self, frame: Frame, points: Points | None) -> Array:
        return self._constrained([basis(frame[x]) for basis, x in zip(self.bases, self.variables, strict=True)])

    def axes(self) -> list[Axis]:
        margins = zip(self.names, self.bases, self.variables, strict=True)
        return [Axis.over(name, basis, variable=x) for name, basis, x in margins]

    def at(self, where: Mapping[str, Array], deriv: tuple[int, ...]) -> Array:
        margins = zip(self.bases, self.names, deriv, strict=True)
        return self._constrained([basis(where[name], order) for basis, name, order in margins])

    def ranges(self) -> list[tuple[Variable, float, float]]:
        pairs = zip(self.variables, self.bases, strict=True)
        return [(x, *basis.domain) for x, basis in pairs if not basis.cyclic]

    @property
    def is_centred(self) -> bool:
        return True

    def margin_sizes(self) -> list[int]:
        return [basis.size + (self.constraint is None) for basis in self.bases]  # centring takes one function

    def neighbourhood(self, frame: Frame) -> Array:
        return np.column_stack([frame[x] for x in self.variables])

    def curved_bases(self) -> list[Basis]:
        return self.bases if len(self.bases) == 1 else []


def axis_name(table: Table, variable: Variable, taken: tuple[str, ...] = ()) -> str:
    """The variable's name, with a trailing underscore if a position or a column of `effect` has it already."""
    taken = (*taken, "estimate", "se", "lower", "upper", "alpha", "band", "deriv", "label")
    clashes = variable.name in taken or (variable.name == "t" and table.response_grid is not None)
    return variable.name + "_" * clashes


def centred(basis: Basis, means: Array) -> Basis:
    """The functions in the basis's span whose mean is zero, given the mean of each basis function."""
    constraint, penalties = sum_to_zero(basis.penalty[None], means)
    return basis.combined(constraint, penalties[0])


def _column_sums(frame: Frame, variables: list[Variable], bases: list[Basis]) -> Array:
    return row_kron([basis(frame[x]) for basis, x in zip(bases, variables, strict=True)]).sum(axis=0)


def _is_free(table: Table, x: tuple[Variable, ...], by: Variable | None) -> bool:
    """A smooth times a number is identified without centring."""
    if len(set(x)) < len(x):
        raise FunregError("Each variable may appear only once.")
    return by is not None and table.levels(by) is None and len(table.distinct(Frame.__getitem__, by)) > 1


def _learn(
    table: Table, label: str, x: tuple[Variable, ...], specs: list[BasisSpec], by: Variable | None, each: bool
) -> list[Term]:
    """Centre `each` margin, or else their product."""
    is_margin = len(x) > 1 or table.is_along_response
    bases = [table.basis(variable, spec, is_margin) for variable, spec in zip(x, specs, strict=True)]
    is_free = _is_free(table, x, by)
    if each or (len(x) == 1 and not is_free):
        bases = [centred(b, table.average(_column_sums, [v], [b])) for v, b in zip(x, bases, strict=True)]
    penalties = product_penalties(table, label, bases)
    names = [axis_name(table, variable) for variable in x]
    term = Smooth(label=label, penalties=penalties, variables=list(x), bases=bases, names=names)
    if not each and len(x) > 1 and not is_free:
        constraint, penalties = sum_to_zero(penalties, np.asarray(table.average(_column_sums, x, bases)))
        term = replace(term, constraint=constraint, penalties=penalties)
    return split_by(table, term, by)


@register("s", x="number", by="either")
def s(
    table: Table,
    label: str,
    *x: Variable,
    k: int | None = None,
    bs: str = "tp",
    m: int | None = None,
    by: Variable | None = None,
    period: float | None = None,
    penalty: str | None = None,
) -> list[Term]:
    """f(z), centred; or of several variables, a thin plate spline."""
    if len(x) > 1:
        if bs != "tp" or period is not None or penalty is not None or isinstance(k, tuple | list):
            raise FunregError("s() of several variables is a thin plate spline with one k. Use te() for other bases.")
        names = [axis_name(table, variable) for variable in x]
        return split_by(table, learn_isotropic(table, label, list(x), names, k, m, not _is_free(table, x, by)), by)
    specs = margin_specs(1, 10, k=k, bs=bs, m=2 if m is None else m, period=period, penalty=penalty)
    return _learn(table, label, x, specs, by, each=False)


def _register_tensor(name: str, each: bool) -> None:
    @register(name, x="number", by="either")
    def tensor(
        table: Table,
        label: str,
        *x: Variable,
        k: Any = None,
        bs: Any = "cr",
        m: Any = 2,
        by: Variable | None = None,
        period: Any = None,
    ) -> list[Term]:
        return _learn(table, label, x, margin_specs(len(x), 5, k=k, bs=bs, m=m, period=period), by, each)


_register_tensor("te", each=False)  # f(a, b), centred
_register_tensor("ti", each=True)  # the same without the main effects
