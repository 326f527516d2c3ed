"""The columns of the ordinary terms: numbers, booleans, factors and their interactions."""

from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, Self

import numpy as np
import pandas as pd

from funreg._resources import check_memory
from funreg._typing import Array
from funreg.designs import sum_by
from funreg.errors import FunregError, FunregTypeError, warn
from funreg.formula import Formula
from funreg.formula.result import Coding
from funreg.formula.syntax import names_in
from funreg.layout.coding import Columns, boolean_columns, factor_columns, interaction, number_columns, parts_of_terms
from funreg.terms import Axis, Frame, Parametric, Table, Term, Variable, level_codes
from funreg.terms.smooth import axis_name


@dataclass(eq=False)
class OrdinaryTerms:
    """Each term's factors as (name, expression), with the levels and column names found in training."""

    has_intercept: bool = False
    factors: list[list[tuple[str, str]]] = field(default_factory=list)
    levels: dict[str, list[Any] | None] = field(default_factory=dict)  # by expression; None for numbers and booleans
    names: list[list[str]] = field(default_factory=list)  # of each term's columns
    booleans: list[str] = field(default_factory=list)  # expressions
    n_for_sigma: int = 0  # the next terms, which are coded as a model of their own with an intercept
    slopes: list[tuple[int, bool]] = field(default_factory=list)  # the last: see `sections`

    @classmethod
    def of(cls, formula: Formula) -> Self:
        """Those of a formula, with nothing learned."""
        slopes = [(len(slopes.terms), slopes.has_intercept) for slopes in formula.slopes]
        return cls(formula.has_intercept, formula.ordinary, n_for_sigma=formula.n_for_sigma, slopes=slopes)

    @property
    def sections(self) -> list[tuple[slice, bool]]:
        """The runs of terms that are each coded as a model, with whether it has an intercept.

        They are those of the mean, those of log σ, and those before each bar, whose counts are in `slopes`.
        """
        later = [(self.n_for_sigma, True), *self.slopes]
        start = len(self.factors) - sum(count for count, _ in later)
        first = slice(start), self.has_intercept
        return [first, *((slice(start, start := start + count), has_intercept) for count, has_intercept in later)]

    @property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys(Variable(expression, "ordinary") for term in self.factors for _, expression in term))

    def learn(self, table: Table) -> Self:
        if not self.factors:
            return self
        levels = {variable.expression: table.levels(variable) for variable in self.variables}
        samples = table.frames.collect(_first_values, self.variables)
        booleans = [text for text in levels if not levels[text] and all(row[text].dtype == bool for row in samples)]
        learned = replace(self, levels=levels, booleans=booleans)
        widths = {expression: len(levels[expression] or []) or samples[0][expression].size for expression in levels}
        rows = table.frames.resident_share * table.size
        for term in self.factors:
            size = prod(widths[expression] for _, expression in term)
            check_memory(_label(term), size, (8.0 * size + 4 * rows) * size)
        learned.names = table.frames.collect(_column_names, learned)[0]
        for term, names in zip(self.factors, learned.names, strict=True):
            if not names:
                warn(f"{_label(term)} is constant or aliased with earlier terms, so it has no coefficient.")
        return learned

    def matrix(self, frame: Frame) -> Array:
        """The columns, without the intercept."""
        width = sum(map(len, self.names))
        if not len(frame) or not width:
            return np.empty((len(frame), width))
        matrix = np.hstack([part.matrix for term in self.columns(frame) for part in term])
        if matrix.shape[1] != width:
            raise FunregError(f"The ordinary terms give {matrix.shape[1]} columns here, but gave {width} in training.")
        return matrix

    def columns(self, frame: Frame, rows: slice = slice(None)) -> list[list[Columns]]:
        """The columns of each term, in its parts."""
        expressions = [[expression for _, expression in term] for term in self.factors]
        spanning = {text for text in self.levels if self._spans_intercept(text, frame.cache[text])}
        coded = [
            parts for run, has_one in self.sections for parts in parts_of_terms(expressions[run], spanning, has_one)
        ]
        found = []
        for term, parts in zip(self.factors, coded, strict=True):
            names = {expression: name for name, expression in term}
            found.append(
                [
                    interaction([self._coded(frame, rows, names[text], text, is_reduced) for text, is_reduced in part])
                    for part in parts
                ]
            )
        return found

    def _spans_intercept(self, expression: str, coding: Coding) -> bool:
        is_plain_factor = self.levels[expression] is not None and not coding.is_factor
        return is_plain_factor or expression in self.booleans or coding.spans_intercept

    def _coded(self, frame: Frame, rows: slice, name: str, expression: str, is_reduced: bool) -> Columns:
        values = frame[Variable(expression, "ordinary")][rows]
        coding: Coding = frame.cache[expression]
        levels = self.levels[expression]
        if levels is not None:
            codes = level_codes(values, levels, name)
            if coding.levels is not None:  # C(levels=) sets the order, and may list some that never occur
                codes = level_codes(values, coding.levels, name)
            return factor_columns(name, codes, coding.levels or levels, coding.contrasts, is_reduced)
        if isinstance(values, pd.Categorical):
            raise FunregTypeError(f"{name} was numeric in the training data. Give numbers here too.")
        if expression not in self.booleans:
            return number_columns(name, values, coding, is_reduced)
        if not np.isin(values, (0, 1)).all():
            raise FunregTypeError(f"{name} was True or False in the training data. Give those here too, or 1 and 0.")
        return boolean_columns(name, values, is_reduced)

    def terms(self, table: Table, for_sigma: bool = False) -> list[Parametric]:
        """A frozen term for the intercept and for each term that has columns."""
        terms = [Parametric.of("Intercept", ["Intercept"], None, [])] if self.has_intercept or for_sigma else []
        variables = self.variables
        starts = np.cumsum([0, *map(len, self.names)]).tolist()
        chosen, _ = self.sections[for_sigma]
        for factors, names, start in list(zip(self.factors, self.names, starts, strict=False))[chosen]:
            term = Parametric.of(_label(factors), names, start, variables)
            expression = factors[0][1]
            levels = self.levels[expression]
            if len(factors) == 1 and levels is not None:
                sums, counts = table.frames.sum(_sums_by_level, term, Variable(expression, "ordinary"), levels)
                column = Variable(f"Q({names_in(expression).values[0]!r})", "factor")
                term.axis = Axis(axis_name(table, column), levels)
                term.coding = (sums / counts[:, None]).round(12)
            if names:
                terms.append(term)
        return terms

    def before_bar(self, number: int) -> list[Parametric]:
        """The terms of one of the formula's random effects with slopes, as its intercept and its other columns."""
        run, has_intercept = self.sections[2 + number]
        names = [name for term in self.names[run] for name in term]
        others = Parametric.of("slopes", names, sum(map(len, self.names[: run.start])), self.variables)
        return [Parametric.of("Intercept", ["Intercept"], None, [])] * has_intercept + [others] * bool(names)


def _label(factors: list[tuple[str, str]]) -> str:
    return ":".join(name for name, _ in factors)


def _first_values(frame: Frame, variables: list[Variable]) -> dict[str, Array]:
    return {variable.expression: np.array(frame[variable][:1]) for variable in variables}


def _column_names(frame: Frame, ordinary: OrdinaryTerms) -> list[list[str]]:
    return [[name for part in term for name in part.names] for term in ordinary.columns(frame, slice(1))]


def _sums_by_level(frame: Frame, term: Term, variable: Variable, levels: list[Any]) -> tuple[Array, Array]:
    codes = level_codes(frame[variable], levels, variable.name)
    return sum_by(codes, len(levels), term.columns(frame, None)), np.bincount(codes, minlength=len(levels))
