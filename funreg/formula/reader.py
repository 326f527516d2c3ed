"""From a table to a `Frame`: one path, learned in training and replayed on new data."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.curves import Curves, CurvesDtype, as_curves, as_positions
from funreg.curves.coerce import check_finite
from funreg.designs import Partitions
from funreg.designs.partitions import Tiered
from funreg.errors import FunregError, FunregTypeError, plural, suggest
from funreg.formula.data import as_table, plain_columns, refuse_numeric_text
from funreg.formula.filling import Coverage, Extent, Filler, check_positions, is_complete
from funreg.formula.ordinary import OrdinaryTerms
from funreg.formula.scope import Scope
from funreg.formula.transforms import learn_transforms, unwrapped
from funreg.terms import Frame, Table, Variable
from funreg.terms.frame import SAMPLE

TEXTS = "(texts)"  # in a frame's cache, the variables that became factors only by holding text


@dataclass(eq=False)
class Reader:
    """Evaluates variables, checks them, fills curves, and builds the parametric columns."""

    scope: Scope
    users: dict[Variable, str]  # each variable, with the label of a term that uses it
    ordinary: OrdinaryTerms
    fillers: dict[str, Filler] = field(default_factory=dict)
    domains: dict[str, tuple[float, float]] = field(default_factory=dict)  # of the predictor curves
    texts: list[Variable] = field(default_factory=list)  # that were accepted as factors in training
    is_rowwise: bool = True  # whether the expressions can be evaluated block by block

    @classmethod
    def learn(
        cls,
        source: Partitions[pd.DataFrame],
        scope: Scope,
        users: dict[Variable, str],
        ordinary: OrdinaryTerms,
        size: int,
    ) -> tuple[Self, Table]:
        """The frozen reader and the training table, from `size` complete rows in blocks, indexed by position."""
        reader = cls(replace(scope, state={}), {**users, **{v: v.name for v in ordinary.variables}}, ordinary)
        expressions = dict.fromkeys(v.expression for v in reader.users if v.name not in scope.columns)
        reader.is_rowwise = learn_transforms(reader.scope, list(expressions), source)
        source = reader._divisible(source)
        first = source.map(_first_look, reader, size, _is_whole(source)).kept()
        frames = reader._with_curves(first, source)
        table = Table(frames, size, {})
        reader.texts = list(dict.fromkeys(v for texts in first.collect(_cached, TEXTS) for v in texts))
        for variable in reader.texts:
            _check_text(pd.Index(table.levels(variable)), variable, reader)
        for variable in reader.users:
            if variable.kind in ("curves", "observed"):
                extents = first.collect(_cached, f"extent of {variable.expression}")
                lows, highs = zip(*(extent.domain for extent in extents), strict=True)
                reader.domains[variable.expression] = min(lows), max(highs)
                if variable.kind == "curves":
                    observed = frames.map(Frame.__getitem__, replace(variable, kind="observed"))
                    sample = first.lazy().map(_cached, f"sample of {variable.expression}")
                    filler = Filler.learn(variable.name, Coverage.merged(extents), observed, sample)
                    reader.fillers[variable.expression] = filler
        reader.ordinary = ordinary.learn(table)
        return reader, reader._table(first, source, size)

    def replay(self, source: Partitions[pd.DataFrame], size: int) -> Table:
        """The training table again, with nothing learned anew."""
        source = self._divisible(source)
        return self._table(source.map(_first_look, self, size, _is_whole(source)).kept(), source, size)

    def _divisible(self, source: Partitions[pd.DataFrame]) -> Partitions[pd.DataFrame]:
        return source if self.is_rowwise or _is_whole(source) else Partitions([source.together(pd.concat)])

    def _with_curves(self, frames: Partitions[Frame], source: Partitions[pd.DataFrame]) -> Partitions[Frame]:
        """Frames that get their curves from the source in the passes that use them."""
        if _is_whole(source):
            return frames
        return Tiered(frames, frames.zip(source).map(_attach, self, not source.is_remote))

    def _table(self, first: Partitions[Frame], source: Partitions[pd.DataFrame], size: int) -> Table:
        grids = {expression: filler.grid for expression, filler in self.fillers.items()}
        return Table(self._with_curves(first.map(_complete, self, True), source), size, grids)

    def frame(self, rows: pd.DataFrame) -> Frame:
        """Every variable for some complete training rows."""
        return _complete(_evaluate(rows, self, list(self.users)), self)

    def read(self, new: Any, variables: list[Variable]) -> tuple[Frame, pd.Index]:
        """The given variables for the rows of `new` that have them all, and the index of `new`."""
        table = as_table(new)
        names = self.scope.columns_of(variable.expression for variable in variables)
        for name in names:
            if name not in table:
                raise FunregError(f"The new data lack the column {name!r}. {suggest(name, table.columns)}")
        frame = _evaluate(complete_rows(plain_columns(table, names)), self, variables)
        for variable in frame.cache[TEXTS]:
            if variable not in self.texts:
                _check_text(frame[variable].categories, variable, self)
        for variable, curves in frame.values.items():
            if variable.kind == "observed":
                check_positions(variable.name, curves, *self.domains[variable.expression])
        return _complete(frame, self), table.index

    def notes(self) -> list[str]:
        return [note for filler in self.fillers.values() for note in filler.note()]


def missing_rows(table: pd.DataFrame) -> Array:
    """Which rows lack a value or a whole curve."""
    is_missing = np.zeros(len(table), dtype=bool)
    for name in table:
        is_missing |= np.asarray(table[name].array.isna())
    return is_missing


def complete_rows(table: pd.DataFrame) -> pd.DataFrame:
    """The rows in which no value is missing and no curve is wholly empty."""
    is_missing = missing_rows(table)
    return table[~is_missing] if is_missing.any() else table


def _is_whole(source: Partitions[pd.DataFrame]) -> bool:
    return len(source) == 1 and not source.is_remote


def _first_look(table: pd.DataFrame, reader: Reader, size: int, keeps_curves: bool) -> Frame:
    """A block's variables, checked, with all that the reader learns from its curves."""
    frame = _evaluate(table, reader, list(reader.users))
    for variable, curves in frame.values.items():
        if variable.kind == "observed":
            frame.cache[f"extent of {variable.expression}"] = Extent.of(curves)
            if replace(variable, kind="curves") in frame.values:
                sample = curves if keeps_curves and size <= SAMPLE else curves[frame.sampled(size)]
                frame.cache[f"sample of {variable.expression}"] = sample
        if isinstance(curves, Curves) and not keeps_curves:
            frame.values[variable] = None
    return frame


def _cached(frame: Frame, key: str) -> Any:
    return frame.cache[key]


def _attach(pair: tuple[Frame, pd.DataFrame], reader: Reader, shares_cache: bool) -> Frame:
    """A frame that can load its curves. Dask may hold a kept frame twice, so there nothing is left in its cache."""
    light, table = pair
    cache = light.cache if shares_cache else dict(light.cache)
    return Frame(light.rows, dict(light.values), light.parametric, cache, partial(_load, table, reader))


def _load(table: pd.DataFrame, reader: Reader, frame: Frame, variable: Variable) -> Any:
    if variable.kind == "curves":
        return reader.fillers[variable.expression](frame[replace(variable, kind="observed")], is_training=True)
    return as_curves(unwrapped(reader.scope.evaluate(variable.expression, table)))


def _evaluate(table: pd.DataFrame, reader: Reader, variables: list[Variable]) -> Frame:
    frame, results = Frame(table.index.to_numpy(), {}, cache={TEXTS: []}), {}
    for variable in variables:
        expression, user = variable.expression, reader.users[variable]
        if variable.kind == "curves":
            frame.values[variable] = None  # until it is filled
            variable = replace(variable, kind="observed")
        if variable in frame.values:
            continue
        if not len(table):
            is_curves = variable.kind == "observed"
            frame.values[variable] = Curves(np.empty((0, 2))) if is_curves else np.empty(0)
            continue
        if expression not in results:
            results[expression] = reader.scope.evaluate(expression, table)
        try:
            frame.values[variable] = _convert(results[expression], variable, len(table), frame.cache[TEXTS])
        except FunregError as error:
            raise type(error)(f"{user}: {error}" if user != variable.name else str(error)) from None
        if variable.kind == "ordinary":
            frame.cache[expression] = getattr(results[expression], "__formulaic_metadata__", None)
    return frame


def _check_text(levels: pd.Index, variable: Variable, reader: Reader) -> None:
    """Refuse a factor that is numbers held as text. It is judged by all its levels, not by those of a block."""
    try:
        if variable.kind != "any" or len(levels) > 2:
            refuse_numeric_text(levels, variable.name)
    except FunregError as error:
        user = reader.users[variable]
        raise type(error)(f"{user}: {error}" if user != variable.name else str(error)) from None


def _complete(frame: Frame, reader: Reader, is_training: bool = False) -> Frame:
    values = dict(frame.values)
    for variable in values:
        if variable.kind == "curves" and (curves := values[replace(variable, kind="observed")]) is not None:
            values[variable] = reader.fillers[variable.expression](curves, is_training)
    has_ordinary = any(variable.kind == "ordinary" for variable in values)
    return Frame(frame.rows, values, reader.ordinary.matrix(frame) if has_ordinary else None)


def _convert(result: Any, variable: Variable, rows: int, texts: list[Variable]) -> Any:
    """An expression's result in the form that the variable's kind asks for."""
    name, kind, value = variable.name, variable.kind, unwrapped(result)
    if kind == "ordinary" and (isinstance(value, dict) or np.ndim(value) == 2):  # as from poly() or bs()
        columns = [v for key, v in value.items() if not str(key).startswith("__")] if isinstance(value, dict) else value
        _check_numbers(np.asarray(columns, dtype=float), name)
        return value
    if not pd.api.types.is_list_like(value) or len(value) != rows:
        raise FunregError(f"{name} must have one value for each row of data. Add it to data as a column.")
    if isinstance(getattr(value, "dtype", None), CurvesDtype) or np.ndim(value) == 2:
        if kind not in ("observed", "any"):
            raise FunregTypeError(f"{name} holds curves, not numbers. Use a term such as lf({name}) or af({name}).")
        return _check_curves(as_curves(value), name)
    if kind == "observed":
        raise FunregTypeError(f"{name} holds single values, not curves. Build curves with fr.Curves.")
    series = value if isinstance(value, pd.Series) else pd.Series(value)
    declared = getattr(getattr(result, "__formulaic_metadata__", None), "kind", None)
    is_factor = kind == "factor" or getattr(declared, "value", "") == "categorical"
    if not is_factor and (series.dtype.kind in "biufmM" or _holds_dates(series)):
        return _check_numbers(
            as_positions(series, name) if series.dtype.kind in "mMO" else series.to_numpy(float), name
        )
    factor = pd.Categorical(series)
    if not is_factor and not isinstance(series.dtype, pd.CategoricalDtype):
        if kind == "number":
            refuse_numeric_text(factor.categories, name)
        texts.append(variable)
    if (factor.codes < 0).any():
        raise FunregError(f"{name} is missing in {plural((factor.codes < 0).sum(), 'row')} where its inputs are not.")
    if kind != "number":
        return factor
    if factor.categories.dtype.kind not in "biuf":
        raise FunregTypeError(
            f"{name} holds labels such as {factor[0]!r}, not numbers. Enter it by itself, or in re()."
        )
    return _check_numbers(np.asarray(factor, dtype=float), name)


def _holds_dates(series: pd.Series) -> bool:
    return series.dtype == object and pd.api.types.infer_dtype(series) in (
        "date",
        "datetime",
        "timedelta",
        "time",
    )


def _check_numbers(values: Array, name: str) -> Array:
    if not np.isfinite(values).all():
        what = "infinite" if np.isinf(values).any() else "undefined"
        raise FunregError(
            f"{name} is {what} in {plural(int((~np.isfinite(values)).sum()), 'place')}. Correct those values, or set "
            "them to NaN in data to drop their rows."
        )
    return values


def _check_curves(curves: Curves, name: str) -> Curves:
    if not is_complete(curves):
        check_finite(curves._storage.values, f"The curves {name}")
    return curves
