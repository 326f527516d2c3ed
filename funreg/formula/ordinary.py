"""The columns of the ordinary terms, which formulaic builds from values that are already checked."""

import threading
import warnings
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, Self

import numpy as np
import pandas as pd

from funreg._resources import check_memory
from funreg._typing import Array
from funreg.designs import sum_by
from funreg.errors import FunregError, FunregTypeError, warn
from funreg.formula.scope import names_in
from funreg.terms import Axis, Frame, Table, Term, Variable
from funreg.terms.base import level_codes
from funreg.terms.parametric import Parametric
from funreg.terms.smooth import axis_name

_filters = threading.Lock()  # warning filters are global, and blocks of rows are coded by threads


@dataclass(eq=False)
class OrdinaryTerms:
    """Each term's factors as (name, expression), with the levels and column names found in training."""

    has_intercept: bool = False
    factors: list[list[tuple[str, str]]] = field(default_factory=list)
    levels: dict[str, list[Any] | None] = field(default_factory=dict)  # by expression; None for numbers
    names: list[list[str]] = field(default_factory=list)  # of each term's columns

    @property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys(Variable(expression, "ordinary") for term in self.factors for _, expression in term))

    def learn(self, table: Table) -> Self:
        if not self.factors:
            return self
        learned = replace(self, levels={variable.expression: table.levels(variable) for variable in self.variables})
        for term in self.factors:
            size = prod(len(learned.levels[expression] or [0]) for _, expression in term)
            check_memory(_label(term), size, (8.0 * size + 4 * table.frames.resident_share * table.size) * size)
        learned.names = table.frames.collect(_column_names, learned)[0]
        for term, names in zip(self.factors, learned.names, strict=True):
            if not names:
                warn(f"{_label(term)} is constant or aliased with earlier terms, so it has no coefficient.")
        return learned

    def matrix(self, frame: Frame) -> Array:
        """The columns, without the intercept."""
        if not len(frame):
            return np.empty((0, sum(map(len, self.names))))
        matrix = frame.cache.pop("~", None)
        return np.asarray(self._materialise(frame) if matrix is None else matrix, dtype=float)[
            :, int(self.has_intercept) :
        ]

    def _materialise(self, frame: Frame) -> Any:
        from formulaic import FactorValues, Formula
        from formulaic.errors import DataMismatchWarning
        from formulaic.parser.types import Factor
        from formulaic.parser.types import Term as Product

        values = {}
        for name, expression in {pair for term in self.factors for pair in term}:
            value, levels = frame[Variable(expression, "ordinary")], self.levels[expression]
            if levels is not None:
                value = pd.Series(pd.Categorical.from_codes(level_codes(value, levels, name), levels))
            elif isinstance(value, pd.Categorical):
                raise FunregTypeError(f"{name} was numeric in the training data. Give numbers here too.")
            metadata = frame.cache[expression]
            values[name] = value if metadata is None else FactorValues(value, metadata=metadata)
        terms = [Product([Factor("1", eval_method="literal")])] * self.has_intercept
        terms += [Product([Factor(name, eval_method="lookup") for name, _ in term]) for term in self.factors]
        rows = pd.DataFrame(index=pd.RangeIndex(len(frame)))
        try:
            with _filters, warnings.catch_warnings(action="error", category=DataMismatchWarning):
                return Formula(terms).get_model_matrix(rows, context=values, output="numpy", na_action="ignore")
        except (ValueError, TypeError, DataMismatchWarning) as error:
            reason = str(error).partition(" They are being")[0]
            raise FunregError(f"{' + '.join(map(_label, self.factors))} could not be coded: {reason}") from error

    def terms(self, table: Table) -> list[Term]:
        """A frozen term for the intercept and for each term that has columns."""
        terms, start = [Parametric.of("Intercept", ["Intercept"], None, [])] * self.has_intercept, 0
        for factors, names in zip(self.factors, self.names, strict=True):
            term, levels = (
                Parametric.of(_label(factors), names, start, self.variables),
                self.levels[factors[0][1]],
            )
            if len(factors) == 1 and levels is not None:
                variable = Variable(factors[0][1], "ordinary")
                sums, counts = table.frames.sum(_sums_by_level, term, variable, levels)
                column = Variable(f"Q({names_in(variable.expression)[0][0]!r})", "factor")
                term.axis = Axis(axis_name(table, column), levels)
                term.coding = (sums / counts[:, None]).round(12)
            terms += [term] * bool(names)
            start += len(names)
        return list(terms)


def _label(factors: list[tuple[str, str]]) -> str:
    return ":".join(name for name, _ in factors)


def _column_names(frame: Frame, ordinary: OrdinaryTerms) -> list[list[str]]:
    frame.cache["~"] = matrix = ordinary._materialise(frame)
    return [list(part.columns) for part in matrix.model_spec.structure][ordinary.has_intercept :]


def _sums_by_level(frame: Frame, term: Term, variable: Variable, levels: list[Any]) -> tuple[Array, Array]:
    codes = level_codes(frame[variable], levels, variable.name)
    return sum_by(codes, len(levels), term.columns(frame, None)), np.bincount(codes, minlength=len(levels))
