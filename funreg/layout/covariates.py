"""A model's other predictors, as the columns on which the filling of a curve conditions."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from funreg._typing import Array
from funreg.bases import Basis, BasisSpec
from funreg.decompose import FPCA, fit_fpca
from funreg.decompose.components import leading
from funreg.errors import FunregError, gather_warnings
from funreg.formula import Scope
from funreg.layout.ordinary import OrdinaryTerms
from funreg.terms import Frame, Table, Variable, level_codes

_MOST_COLUMNS = 60
_MOST_SCORES = 4  # of another curve


@dataclass(eq=False)
class Covariates:
    """The ordinary columns; a small spline of each number; the levels of each other factor; other curves' scores."""

    ordinary: list[Variable]
    columns: Array  # the positions of the ordinary columns that are used
    numbers: dict[Variable, Basis | None]
    factors: dict[Variable, list[object]]
    curves: dict[Variable, FPCA]
    centre: Array
    whitener: Array  # which makes the centred columns orthonormal over the training rows

    @classmethod
    def learn(cls, table: Table, predictors: list[Variable], columns: Array) -> Self:
        """`columns` marks the ordinary columns that may be used."""
        ordinary = [variable for variable in predictors if variable.kind == "ordinary" and len(columns)]
        found = cls(ordinary, columns[:_MOST_COLUMNS], {}, {}, {}, np.zeros(1), np.empty((0, 0)))
        for variable in predictors:
            found._add(table, variable)
        count, sums, _ = table.frames.sum(_moments, found)
        found.centre = sums / count
        covariance = table.frames.sum(_moments, found)[2] / count
        sd = np.sqrt(covariance.diagonal())
        sd = np.where(sd > 1e-12 * np.abs(found.centre), sd, np.inf)
        values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
        found.whitener = vectors[:, values > 1e-8] / np.sqrt(values[values > 1e-8]) / sd[:, None]
        return found

    def _add(self, table: Table, variable: Variable) -> None:
        if variable.kind == "observed":
            curves = table.frames.map(Frame.__getitem__, variable)
            with suppress(FunregError), gather_warnings():  # its own term says what there is to say
                pc = fit_fpca(curves, with_scores=False)
                self.curves[variable] = leading(pc, _MOST_SCORES)
        elif variable.kind == "ordinary" or any(table.frames.collect(Frame.holds_curves, variable)):
            return
        elif (levels := table.levels(variable)) is not None:
            self.factors[variable] = levels[:_MOST_COLUMNS]
        else:
            distinct = table.distinct(Frame.__getitem__, variable)
            self.numbers[variable] = BasisSpec("cr", 5).build(distinct) if len(distinct) > 20 else None

    @property
    def variables(self) -> list[Variable]:
        return [*self.ordinary, *self.numbers, *self.factors, *self.curves]

    @property
    def size(self) -> int:
        return self.whitener.shape[1]

    def __call__(self, frame: Frame) -> Array:
        return self.centred(frame) @ self.whitener

    def centred(self, frame: Frame) -> Array:
        columns = [np.empty((len(frame), 0)) if frame.parametric is None else frame.parametric[:, self.columns]]
        columns += [frame[x] if basis is None else basis(frame[x]) for x, basis in self.numbers.items()]
        for factor, levels in self.factors.items():
            columns.append(
                level_codes(frame[factor], levels, factor.name, allow_new=True)[:, None] == np.arange(len(levels))
            )
        with gather_warnings():
            columns += [np.nan_to_num(pc.transform(frame[X])) for X, pc in self.curves.items()]
        return np.column_stack(columns) - self.centre


def covariates_for(
    X: Variable, predictors: list[Variable], ordinary: OrdinaryTerms, scope: Scope, table: Table
) -> Covariates:
    """A model's predictors, but for any that are computed from the curves X and so share their noise."""
    own = set(scope.columns_of([X.expression]))

    def is_other(expression: str) -> bool:
        return own.isdisjoint(scope.columns_of([expression]))

    others = [replace(v, kind="observed") if v.is_filled else v for v in predictors if is_other(v.expression)]
    is_usable = [all(is_other(expression) for _, expression in term) for term in ordinary.factors]
    columns = np.flatnonzero(np.repeat(is_usable, [len(names) for names in ordinary.names]))
    return Covariates.learn(table, list(dict.fromkeys([*others, *ordinary.variables])), columns)


def _moments(frame: Frame, covariates: Covariates) -> tuple[int, Array, Array]:
    columns = covariates.centred(frame)
    return len(columns), columns.sum(axis=0), columns.T @ columns
