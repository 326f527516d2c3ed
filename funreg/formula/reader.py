"""From a table to a `Frame`: one path, learned in training and replayed on new data."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.curves import Curves, CurvesDtype, as_curves, as_positions
from funreg.curves.coerce import check_finite
from funreg.designs import Partitions
from funreg.errors import FunregError, FunregTypeError, plural, suggest, warn
from funreg.formula.data import as_table, plain_columns, refuse_numeric_text
from funreg.formula.filling import Filler, check_positions, is_complete
from funreg.formula.ordinary import OrdinaryTerms
from funreg.formula.scope import Scope
from funreg.terms import Frame, Table, Variable


@dataclass(eq=False)
class Reader:
    """Evaluates variables, checks them, fills curves, and builds the parametric columns."""

    scope: Scope
    users: dict[Variable, str]  # each variable, with the label of a term that uses it
    ordinary: OrdinaryTerms
    fillers: dict[str, Filler] = field(default_factory=dict)
    domains: dict[str, tuple[float, float]] = field(default_factory=dict)  # of the predictor curves

    @classmethod
    def learn(
        cls,
        source: Partitions[pd.DataFrame],
        scope: Scope,
        users: dict[Variable, str],
        ordinary: OrdinaryTerms,
    ) -> tuple[Self, Table]:
        """The frozen reader and the training table, from blocks of complete rows indexed by position."""
        reader = cls(replace(scope, state={}), {**users, **{v: v.name for v in ordinary.variables}}, ordinary)
        reader._learn_transforms(source)
        frames = source.map(_evaluate, reader, list(reader.users))
        table = Table(frames, frames.sum(len), {})
        for variable in reader.users:
            if variable.kind in ("curves", "observed"):
                observed = frames.map(Frame.__getitem__, replace(variable, kind="observed"))
                ends = np.array(observed.collect(_ends))
                reader.domains[variable.expression] = float(ends.min()), float(ends.max())
                if variable.kind == "curves":
                    reader.fillers[variable.expression] = Filler.learn(variable.name, observed)
        reader.ordinary = ordinary.learn(table)
        return reader, reader._table(frames)

    def replay(self, source: Partitions[pd.DataFrame]) -> Table:
        """The training table again, with nothing learned anew."""
        return self._table(source.map(_evaluate, self, list(self.users)))

    def _table(self, frames: Partitions[Frame]) -> Table:
        grids = {expression: filler.grid for expression, filler in self.fillers.items()}
        return Table(frames.map(_complete, self), frames.sum(len), grids)

    def read(self, new: Any, variables: list[Variable]) -> tuple[Frame, pd.Index]:
        """The given variables for the rows of `new` that have them all, and the index of `new`."""
        table = as_table(new)
        names = self.scope.columns_of(variable.expression for variable in variables)
        for name in names:
            if name not in table:
                raise FunregError(f"The new data lack the column {name!r}. {suggest(name, table.columns)}")
        frame = _evaluate(complete_rows(plain_columns(table, names)), self, variables)
        for variable, curves in frame.values.items():
            if variable.kind == "observed":
                check_positions(variable.name, curves, *self.domains[variable.expression])
        return _complete(frame, self), table.index

    def notes(self) -> list[str]:
        return [note for filler in self.fillers.values() for note in filler.note()]

    def _learn_transforms(self, source: Partitions[pd.DataFrame]) -> None:
        """Let transforms such as center() see whole columns, and spot expressions that they should replace."""
        for expression in dict.fromkeys(v.expression for v in self.users if v.name not in self.scope.columns):
            names = self.scope.columns_of([expression])
            table = pd.concat(source.collect(_scalars_or_head, names))
            whole, part = self.scope.evaluate(expression, table), table.iloc[: (len(table) + 1) // 2]
            try:
                is_rowwise = _agree(whole, self.scope.evaluate(expression, part))
            except FunregError:
                continue
            if not is_rowwise:
                warn(
                    f"The value of {expression} in one row depends on the other rows, so new data will be "
                    "transformed differently. Use center() or scale(), or compute the column beforehand."
                )


def complete_rows(table: pd.DataFrame) -> pd.DataFrame:
    """The rows in which no value is missing and no curve is wholly empty."""
    is_missing = np.zeros(len(table), dtype=bool)
    for name in table:
        is_missing |= np.asarray(table[name].array.isna())
    return table[~is_missing] if is_missing.any() else table


def _scalars_or_head(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    has_curves = any(isinstance(table[name].dtype, CurvesDtype) for name in names)
    return table.iloc[: 4 if has_curves else None][names]


def _agree(whole: Any, part: Any) -> bool:
    whole, part = _unwrapped(whole), _unwrapped(part)
    if isinstance(getattr(part, "dtype", None), CurvesDtype):
        whole, part = as_curves(whole)[: len(part)]._points()[2], as_curves(part)._points()[2]
    whole, part = np.asarray(whole), np.asarray(part)
    if whole.ndim == 0 or whole.dtype.kind != "f" or whole[: len(part)].shape != part.shape:
        return True
    return bool(np.allclose(whole[: len(part)], part, rtol=1e-7, atol=1e-12, equal_nan=True))


def _unwrapped(value: Any) -> Any:
    return getattr(value, "__wrapped__", value)


def _ends(curves: Curves) -> Array:
    return curves.grid[[0, -1]]


def _evaluate(table: pd.DataFrame, reader: Reader, variables: list[Variable]) -> Frame:
    frame, results = Frame(table.index.to_numpy(), {}), {}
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
            frame.values[variable] = _convert(results[expression], variable, len(table))
        except FunregError as error:
            raise type(error)(f"{user}: {error}" if user != variable.name else str(error)) from None
        if variable.kind == "ordinary":
            frame.cache[expression] = getattr(results[expression], "__formulaic_metadata__", None)
    return frame


def _complete(frame: Frame, reader: Reader) -> Frame:
    values = dict(frame.values)
    for variable in values:
        if variable.kind == "curves":
            values[variable] = reader.fillers[variable.expression](frame[replace(variable, kind="observed")])
    has_ordinary = any(variable.kind == "ordinary" for variable in values)
    return Frame(frame.rows, values, reader.ordinary.matrix(frame) if has_ordinary else None)


def _convert(result: Any, variable: Variable, rows: int) -> Any:
    """An expression's result in the form that the variable's kind asks for."""
    name, kind, value = variable.name, variable.kind, _unwrapped(result)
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
        raise FunregTypeError(f"{name} holds single values, not curves. Use s({name}), or build Curves from a table.")
    series = value if isinstance(value, pd.Series) else pd.Series(value)
    declared = getattr(getattr(result, "__formulaic_metadata__", None), "kind", None)
    is_factor = kind == "factor" or getattr(declared, "value", "") == "categorical"
    if not is_factor and (series.dtype.kind in "biufmM" or _holds_dates(series)):
        return _check_numbers(
            as_positions(series, name) if series.dtype.kind in "mMO" else series.to_numpy(float), name
        )
    factor = pd.Categorical(series)
    if (
        not is_factor
        and not isinstance(series.dtype, pd.CategoricalDtype)
        and (kind != "any" or len(factor.categories) > 2)
    ):
        refuse_numeric_text(factor.categories, name)
    if (factor.codes < 0).any():
        raise FunregError(f"{name} is missing in {plural((factor.codes < 0).sum(), 'row')} where its inputs are not.")
    if kind != "number":
        return factor
    if factor.categories.dtype.kind not in "biuf":
        raise FunregTypeError(f"{name} holds labels such as {factor[0]!r}, not numbers. Enter it as a factor.")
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
