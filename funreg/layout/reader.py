"""From a table to a `Frame`: one path, learned in training and replayed on new data."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.curves import Coverage, Curves, Ruler, as_curves, check_ids
from funreg.decompose import Filler, Subjects
from funreg.designs import Partitions
from funreg.designs.partitions import Tiered
from funreg.errors import FunregError, suggest, warn
from funreg.formula import Scope, UserData, plain_columns
from funreg.formula.data import refuse_numeric_text
from funreg.formula.new_curves import Envelope, check_positions
from funreg.layout.column_types import conformed, examples_of
from funreg.layout.covariates import Covariates, covariates_for
from funreg.layout.ordinary import OrdinaryTerms
from funreg.layout.values import convert, is_text
from funreg.terms import Frame, Table, Variable
from funreg.terms.frame import SAMPLE

Range = tuple[Variable, float, float]

MOSTLY_SEEN = 0.98  # the share of points above which gaps are too few to confound anything

# Keys of a frame's cache
TEXTS = "(texts)"  # the variables that became factors only by holding text
DATED = "(dated)"  # the rulers of the variables that became numbers from times
FINDINGS = "(findings)"
SAMPLED = "(sampled)"  # some rows of the curves that the frame does not keep


class Findings(NamedTuple):
    """What the reader learns from one block."""

    examples: dict[str, Any]
    factors: list[Variable]
    texts: list[Variable]
    dated: dict[str, Ruler]
    curves: dict[str, tuple[Coverage, Array, Envelope]]  # with the ends of their positions


@dataclass(eq=False)
class Reader:
    """Evaluates variables, checks them, fills curves, and builds the parametric columns."""

    scope: Scope
    users: dict[Variable, str]  # each variable, with the label of a term that uses it
    ordinary: OrdinaryTerms
    is_rowwise: bool = True  # whether each row's values depend on that row alone
    fillers: dict[str, Filler] = field(default_factory=dict)
    covariates: dict[str, Covariates] = field(default_factory=dict)  # of the fillers that condition on any
    domains: dict[str, tuple[float, float]] = field(default_factory=dict)  # of the predictor curves
    envelopes: dict[str, Envelope] = field(default_factory=dict)  # likewise
    factors: list[Variable] = field(default_factory=list)  # the variables that were factors in training
    examples: dict[str, Any] = field(default_factory=dict)  # of the training columns' types
    rulers: dict[str, Ruler] = field(default_factory=dict)  # of the predictor curves' positions, and of times

    def learn(self, source: Partitions[pd.DataFrame], size: int, predictors: list[Variable]) -> tuple[Self, Table]:
        """The frozen reader and the training table, from blocks that have `size` complete rows, indexed by position.

        The filling of curves conditions on `predictors`, and on the ordinary terms.
        """
        reader = type(self)(self.scope, self.users, self.ordinary, self.is_rowwise)
        first = source.map(_first_look, reader, size, _is_whole(source)).kept()
        table = reader._unfilled_table(first, source, size)
        findings = first.collect(_cached, FINDINGS)
        reader.examples = findings[0].examples
        reader.rulers = {expression: ruler for part in findings for expression, ruler in part.dated.items()}
        reader.factors = list(dict.fromkeys(variable for part in findings for variable in part.factors))
        for variable in dict.fromkeys(variable for part in findings for variable in part.texts):
            _check_text(pd.Index(table.levels(variable)), variable, reader)
        reader.ordinary = self.ordinary.learn(table)
        table = reader._unfilled_table(first.map(_with_ordinary, reader), source, size)
        for variable in reader.users:
            expression = variable.expression
            if variable.is_filled or variable.kind == "observed":
                coverage = reader._learn_extent(expression, [part.curves[expression] for part in findings])
                if variable.is_filled and expression not in reader.fillers:
                    reader.fillers[expression] = reader._learn_filler(variable, coverage, table, predictors)
        return reader, reader._table(first, source, size)

    def _learn_extent(self, expression: str, parts: list[tuple[Coverage, Array, Envelope]]) -> Coverage:
        coverages, ends, envelopes = zip(*parts, strict=True)
        coverage = reduce(Coverage.merged, coverages)
        self.domains[expression] = float(np.min(ends)), float(np.max(ends))
        self.envelopes[expression] = Envelope.merged(list(envelopes), coverage.is_sparse)
        self.rulers[expression] = coverage.ruler
        return coverage

    def _learn_filler(self, X: Variable, coverage: Coverage, table: Table, predictors: list[Variable]) -> Filler:
        observed = replace(X, kind="observed")
        filler = Filler.on_grid(X.name, coverage, table.frames.map(Frame.__getitem__, observed))
        is_noisy = filler.is_sparse or replace(X, kind="denoised") in self.users
        keeps_points = not filler.is_sparse and replace(X, kind="curves") in self.users
        n_covariates = 0
        if is_noisy or coverage.n_points < MOSTLY_SEEN * coverage.n_curves * len(filler.grid):
            covariates = covariates_for(X, predictors, self.ordinary, self.scope, table)
            if n_covariates := covariates.size:
                self.covariates[X.expression] = covariates
        subjects = table.frames.map(self.subjects, X)
        with _on_behalf(X, self):
            if is_noisy:
                filler.learn_noise(subjects, n_covariates)
            if keeps_points and filler.incomplete:
                filler.learn_gaps(subjects, table.sample.map(self.subjects, X), table.size)
            elif keeps_points:
                filler.keep_for_gaps(table.sample.map(Frame.__getitem__, observed))
        return filler

    def subjects(self, frame: Frame, variable: Variable) -> Subjects:
        """Curves as they were observed, with what their filling conditions on."""
        curves = frame[replace(variable, kind="observed")]
        covariates = self.covariates.get(variable.expression)
        if covariates is None or not len(frame):
            return Subjects.plain(curves)
        if (known := frame.cache.get(f"covariates of {variable.expression}")) is not None:
            return Subjects(curves, known)
        return Subjects(curves, covariates(frame))

    def replay(self, source: Partitions[pd.DataFrame], size: int) -> Table:
        """The training table again, with nothing learned anew."""
        return self._table(source.map(_first_look, self, size, _is_whole(source)).kept(), source, size)

    def _with_curves(self, frames: Partitions[Frame], source: Partitions[pd.DataFrame]) -> Partitions[Frame]:
        """Frames that get their curves from the source in the passes that use them."""
        if _is_whole(source):
            return frames
        return Tiered(frames, frames.zip(source).map(_attach, self, not source.is_remote))

    def _unfilled_table(self, frames: Partitions[Frame], source: Partitions[pd.DataFrame], size: int) -> Table:
        return Table(self._with_curves(frames, source), frames.lazy().map(_sample, size), size, {})

    def _table(self, first: Partitions[Frame], source: Partitions[pd.DataFrame], size: int) -> Table:
        unfilled = first.map(_with_ordinary, self)
        frames = unfilled.map(_with_filled, self, True)
        if _is_whole(source):
            return Table(frames, frames.map(_sample, size), size, self.fillers)
        sample = unfilled.lazy().map(_sample, size).map(_with_filled, self, True)
        return Table(self._with_curves(frames, source), sample, size, self.fillers)

    def frame(self, rows: pd.DataFrame) -> Frame:
        """Every variable for those of some training rows that were fitted."""
        return _complete(_evaluate(plain_columns(rows, self.scope.columns), self, list(self.users)), self)

    def table_of(self, new: Any, variables: Iterable[Variable]) -> pd.DataFrame:
        """The columns of new data that the variables need, and those that would help to fill their curves."""
        data = UserData(new)
        variables = list(variables)
        names = self.scope.columns_of(variable.expression for variable in variables)
        helpful = self.scope.columns_of(
            v.expression for one in self._lacking(variables).values() for v in one.variables
        )
        names += [name for name in helpful if name in data.names and name not in names]
        stand_ins = {name: self.scope.outside.get(name) for name in names if name not in data.names}
        table = data.table([*names, *(column for column in stand_ins.values() if isinstance(column, str))])
        for name, stand_in in stand_ins.items():
            if isinstance(stand_in, str) and stand_in in table:
                table[name] = table[stand_in]
            elif isinstance(stand_in, pd.Series) and stand_in.index.equals(table.index):
                warn(f"The new data lack the column {name!r}, so its training values are used. Add it if they differ.")
                table[name] = stand_in
            else:
                raise FunregError(f"The new data lack the column {name!r}. {suggest(name, data.names)}")
        return table

    def read(self, new: Any, variables: list[Variable], ranges: Iterable[Range] = ()) -> tuple[Frame, pd.Index]:
        """The variables for the rows of `new` that have them all, and the index of `new`.

        It warns once of values beyond `ranges`, and of curves that are far from the training curves.
        """
        table = self.table_of(new, variables)
        columns = plain_columns(table, self.scope.columns_of(variable.expression for variable in variables))
        check_ids(table, columns)
        are_codes_read = any(".codes" in variable.expression for variable in variables)
        frame = _evaluate(conformed(columns, self.examples, are_codes_read), self, variables)
        for variable in frame.cache[TEXTS]:
            if variable not in self.factors:
                _check_text(frame[variable].categories, variable, self)
        for variable, curves in frame.values.items():
            if variable.kind == "observed":
                check_positions(variable.name, curves, *self.domains[variable.expression])
        for expression, covariates in self._lacking(variables).items():
            frame.cache[f"covariates of {expression}"] = self._wherever_known(covariates, table)[frame.rows]
        frame = _complete(frame, self)
        if len(frame):
            self._check_values(frame, ranges)
        return frame, table.index

    def _lacking(self, variables: list[Variable]) -> dict[str, Covariates]:
        """The covariates of the curves among some variables, if they need others, as when a term is excluded."""
        at_hand = {*variables, *(replace(variable, kind="observed") for variable in variables if variable.is_filled)}
        return {
            expression: covariates
            for expression, covariates in self.covariates.items()
            if any(variable.is_filled and variable.expression == expression for variable in variables)
            if not at_hand.issuperset(covariates.variables)
        }

    def _wherever_known(self, covariates: Covariates, table: pd.DataFrame) -> Array:
        """Their values in a table, with NaN for the rows that lack any."""
        values = np.full((len(table), covariates.size), np.nan)
        names = self.scope.columns_of(variable.expression for variable in covariates.variables)
        if set(names) <= set(table):
            with suppress(FunregError):
                columns = conformed(plain_columns(table, names), self.examples, True)
                frame = _with_ordinary(_evaluate(columns, self, covariates.variables), self)
                values[frame.rows] = covariates(frame)
        return values

    def _check_values(self, frame: Frame, ranges: Iterable[Range]) -> None:
        beyond = {
            variable.name: f"{variable.name} ({low:g} to {high:g})"
            for variable, low, high in ranges
            if max(low - frame[variable].min(), frame[variable].max() - high) > 1e-9 * (high - low)
        }
        if beyond:
            names = ", ".join(beyond.values())
            warn(f"New values lie beyond the training range of {names}; the fit goes on linearly there.")
        for variable, curves in frame.values.items():
            envelope = self.envelopes.get(variable.expression) if variable.kind == "observed" else None
            if envelope and variable.name not in beyond and envelope.is_far_from(curves):
                warn(
                    f"Some new curves {variable.name} lie far beyond the training curves, whose values run from "
                    f"{envelope.lows.min():g} to {envelope.highs.max():g}. Check their units."
                )

    def notes(self) -> list[str]:
        notes = []
        for expression, filler in self.fillers.items():
            given = self.covariates[expression].variables if expression in self.covariates else []
            notes += filler.notes(self.scope.columns_of(variable.expression for variable in given))
        if not self.is_rowwise:
            notes.append("An expression depends on other rows, so a prediction depends on the rows predicted with it.")
        return notes


def _is_whole(source: Partitions[pd.DataFrame]) -> bool:
    return len(source) == 1 and not source.is_remote


def _first_look(table: pd.DataFrame, reader: Reader, size: int, keeps_curves: bool) -> Frame:
    """A block's variables, checked, with all that the reader learns from its columns and curves."""
    frame = _evaluate(table, reader, list(reader.users))
    scope = reader.scope
    in_expressions = scope.columns_of(v.expression for v in reader.users if not scope.is_column(v.expression))
    factors = [variable for variable, values in frame.values.items() if isinstance(values, pd.Categorical)]
    findings = Findings(examples_of(table, in_expressions), factors, frame.cache[TEXTS], frame.cache[DATED], {})
    frame.cache[FINDINGS] = findings
    for variable, curves in frame.values.items():
        if variable.kind == "observed":
            findings.curves[variable.expression] = Coverage.of(curves), curves.grid[[0, -1]], Envelope.of(curves)
        if isinstance(curves, Curves) and not keeps_curves:
            frame.cache.setdefault(SAMPLED, {})[variable] = curves[frame.sampled(size)]
            frame.values[variable] = None
    return frame


def _sample(frame: Frame, size: int) -> Frame:
    if size <= SAMPLE and SAMPLED not in frame.cache:
        return frame
    sample = frame.take(np.flatnonzero(frame.sampled(size)))
    sample.values |= frame.cache.get(SAMPLED, {})
    return sample


def _cached(frame: Frame, key: str) -> Any:
    return frame.cache[key]


def _attach(pair: tuple[Frame, pd.DataFrame], reader: Reader, shares_cache: bool) -> Frame:
    """A frame that can load its curves. Dask may hold a kept frame twice, so there nothing is left in its cache."""
    light, table = pair
    cache = light.cache if shares_cache else dict(light.cache)
    return Frame(light.rows, dict(light.values), light.parametric, cache, partial(_load, table, reader))


def _load(table: pd.DataFrame, reader: Reader, frame: Frame, variable: Variable) -> Any:
    if variable.is_filled:
        return _filled(frame, reader, variable, is_training=True)
    return as_curves(reader.scope.evaluate(variable.expression, table).values)


def _evaluate(table: pd.DataFrame, reader: Reader, variables: list[Variable]) -> Frame:
    """The variables on the rows that have them all. Curves are left to be filled."""
    expressions = list(dict.fromkeys(variable.expression for variable in variables))
    rows, results, _ = reader.scope.evaluate_all(expressions, table)
    frame = Frame(rows, {}, cache={TEXTS: [], DATED: {}})
    for variable in dict.fromkeys(variables):
        wanted = replace(variable, kind="observed") if variable.is_filled else variable
        frame.values.setdefault(variable, None)
        if not len(rows):
            frame.values[wanted] = Curves(np.empty((0, 2))) if wanted.kind == "observed" else np.empty(0)
            continue
        result = results[variable.expression]
        with _on_behalf(variable, reader):
            frame.values[wanted] = convert(result, wanted, variable in reader.factors)
        if isinstance(frame.values[wanted], pd.Categorical) and is_text(result, variable):
            frame.cache[TEXTS].append(variable)
        if isinstance(frame.values[wanted], np.ndarray) and result.values.dtype.kind in "mMO":
            frame.cache[DATED][variable.expression] = Ruler.of(result.values)
        if variable.kind == "ordinary":
            frame.cache[variable.expression] = result.coding
    return frame


@contextmanager
def _on_behalf(variable: Variable, reader: Reader) -> Iterator[None]:
    """Put the label of the term that uses a variable before any error."""
    try:
        yield
    except FunregError as error:
        user = reader.users.get(variable, variable.name)
        raise type(error)(f"{user}: {error}" if user != variable.name else str(error)) from None


def _check_text(levels: pd.Index, variable: Variable, reader: Reader) -> None:
    """Refuse a factor that is numbers held as text. It is judged by all its levels, not by those of a block."""
    if variable.kind != "any" or len(levels) > 2:
        with _on_behalf(variable, reader):
            refuse_numeric_text(levels, variable.name)


def _with_ordinary(frame: Frame, reader: Reader) -> Frame:
    has_ordinary = any(variable.kind == "ordinary" for variable in frame.values)
    return replace(frame, parametric=reader.ordinary.matrix(frame) if has_ordinary else None)


def _complete(frame: Frame, reader: Reader) -> Frame:
    return _with_filled(_with_ordinary(frame, reader), reader, is_training=False)


def _with_filled(frame: Frame, reader: Reader, is_training: bool) -> Frame:
    """With the curves filled, if they are at hand."""
    values = dict(frame.values)
    for variable in values:
        if variable.is_filled and values[replace(variable, kind="observed")] is not None:
            values[variable] = _filled(frame, reader, variable, is_training)
    return Frame(frame.rows, values, frame.parametric)


def _filled(frame: Frame, reader: Reader, variable: Variable, is_training: bool) -> Array:
    filler = reader.fillers[variable.expression]
    return filler(reader.subjects(frame, variable), variable.kind == "denoised", is_training)
