"""What every model and every result has: a formula bound to data, and the methods that users expect."""

from abc import ABC, abstractmethod
from functools import cached_property
from operator import attrgetter, itemgetter
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from funreg._resources import single_thread
from funreg._saveable import Saveable
from funreg._typing import Array
from funreg.curves import Curves, CurvesDtype, as_positions
from funreg.curves.dask_types import is_dask, refuse_dask
from funreg.designs import Partitions
from funreg.errors import FunregError, FunregTypeError, check_choice, plural, suggest
from funreg.formula import Layout, Reader, Response, parse_formula
from funreg.formula.data import UserData, by_position, plain_columns, with_text_names
from funreg.formula.layout import about
from funreg.formula.names import callers_namespace
from funreg.formula.ordinary import OrdinaryTerms
from funreg.formula.response import LEFT_HAND
from funreg.models.source import DaskRows, blocks_of, select_in_memory, with_expressions
from funreg.terms import Table, Variable
from funreg.terms.levels import check_levels

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

WEIGHTS = "(weights)"  # the column that holds weights given as an array
OPTION = "(option)"


class Model(ABC):
    """A formula bound to data. Knots, centring and components are learned when it is first fitted."""

    _scales = False  # whether it can work on blocks of rows and on Dask partitions; if not, there is one part
    _curves_term = "lf"  # through which the curves among `.` enter

    def __init__(self, formula: str, data: Any, weights: Any = None, missing: str = "drop") -> None:
        self._is_remote = self._scales and is_dask(data) and data.ndim == 2
        self.formula = formula
        self._missing = check_choice("missing", missing, ("drop", "raise"))
        if self._is_remote:
            self.data = with_text_names(data).copy()
        given = UserData(self.data._meta if self._is_remote else data)
        self._foreign = given.foreign  # of which `data` holds only the columns in use
        named_weights = weights if isinstance(weights, str) else None
        self._formula, table = parse_formula(formula, given, callers_namespace(), named_weights, self._curves_term)
        if not self._is_remote:
            self.data = self._snapshot(table)
        if weights is not None and not named_weights:
            self.data[WEIGHTS] = self._aligned(weights, "weights")
            self._formula.scope.columns.append(WEIGHTS)
        self._weights = None if weights is None else Variable(f"Q({named_weights or WEIGHTS!r})", "number")
        self._select_rows()

    def _snapshot(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with its own copy of the columns in use, but for curves so large that they are read in blocks."""
        columns = plain_columns(table, self._formula.scope.columns)
        is_large = self._scales and len(blocks_of(columns, list(columns))) > 1
        for name, column in columns.items():
            is_shared = isinstance(column.dtype, CurvesDtype) and not is_large
            values = column.array.copy() if is_shared else column.array
            table[name] = pd.Series(values, index=table.index, dtype=column.dtype, copy=False)
        return table

    def _aligned(self, values: Any, option: str) -> Any:
        """An option with a value for each row, in a form that `data` takes as a column."""
        if self._is_remote != is_dask(values):
            raise FunregTypeError(f"{option} and data must both be in Dask, or neither. Give a column's name.")
        return values if self._is_remote else by_position(values, self.data.index, option)

    # These are set when the model is built. They are missing only from a pickled model of Dask data.

    @cached_property
    def data(self) -> Any:
        raise _left_behind()

    @cached_property
    def _source(self) -> Partitions[pd.DataFrame]:
        raise _left_behind()

    def _select_rows(self) -> None:
        """Apply the one row mask."""
        scope = self._formula.scope
        expressions = self._expressions()
        columns = None if self._is_remote else plain_columns(self.data, scope.columns)
        if columns is None:
            self._dask_rows = DaskRows(self.data, scope.columns, scope.required(expressions))
            selection = self._dask_rows.select()
        else:
            selection = select_in_memory(columns, scope.required(expressions), self._scales)
        if selection.size:
            with single_thread():
                selection, self._scope, self._is_rowwise = with_expressions(selection, scope, expressions, columns)
            if not self._is_rowwise:  # there are no blocks now in which to watch for edits
                self.data = self.data.copy()
        self._source = selection.source
        self._lost = selection.dropped
        self._size = selection.size  # the number of rows that are fitted
        self._dropped: list[str] = []
        if len(self._lost):
            causes = ", ".join(f"{name}: {count:,}" for name, count in selection.causes.items() if count)
            dropped = f"{plural(len(self._lost), 'row')} with missing values ({causes})"
            if self._missing == "raise":
                raise FunregError(f"data has {dropped}. Drop or fill them, or use missing='drop'.")
            if not self._size:
                raise FunregError(
                    f"Nothing is left to fit after dropping {dropped}. "
                    "Leave out an empty column, or attach curves from from_long with data.join(curves, on=id)."
                )
            self._dropped = [f"Dropped {dropped}."]
        if not self._size:
            raise FunregError("data has no rows.")

    @cached_property
    def _kept(self) -> Array:
        """The positions in `data` of the rows that are fitted."""
        return np.delete(np.arange(self._size + len(self._lost)), self._lost)

    def _unlearned(self) -> Self:
        """The same model on the same rows, without what it has learned from them."""
        model = object.__new__(type(self))
        for name, value in vars(self).items():
            if name in ("data", "_source") or not isinstance(getattr(type(self), name, None), cached_property):
                setattr(model, name, value)
        return model

    def _subset(self, rows: Array) -> Self:
        """The same model on the given positions of `data`, with everything to be learned again."""
        refuse_dask(self.data)
        self._source.collect(len)  # which refuses curves that have been edited
        model = self._unlearned()
        model.data = self.data.iloc[rows]
        model._select_rows()
        return model

    def _column(self, option: str, values: Any) -> pd.Series:
        """An option that names a column or is one, at the rows that are fitted."""
        if isinstance(values, str):
            if values not in self.data and self._foreign is not None:
                self._read_foreign(option, values)
            if values not in self.data:
                raise FunregError(f"{option}: {values!r} is not a column of data. {suggest(values, self.data.columns)}")
            values = self.data[values]
        values = self._aligned(values, option)
        if self._is_remote:
            parts = self._dask_rows.gather(self.data.assign(**{OPTION: values}), itemgetter(OPTION), [OPTION])
            values = pd.concat([part for part in parts if len(part)], ignore_index=True)
        column = pd.Series(values).iloc[self._kept]
        if column.isna().any():
            raise FunregError(f"{option} is missing in {plural(int(column.isna().sum()), 'row')}. Drop or fill them.")
        check_levels(column.unique().tolist(), option)
        return column

    def _read_foreign(self, option: str, name: str) -> None:
        """Add one more column of another library's table to `data`, whose index is that table's row numbers."""
        given = UserData(self._foreign)
        if name not in given.names:
            raise FunregError(f"{option}: {name!r} is not a column of data. {suggest(name, given.names)}")
        known = [n for n in self.data if n in given.names and not isinstance(self.data[n].dtype, CurvesDtype)]
        table = given.table([name, *known]).reindex(self.data.index)
        if not plain_columns(table, known).equals(plain_columns(self.data, known)):
            raise FunregError(
                f"{option}: the table gave other rows when {name!r} was read. Call .collect() on it first."
            )
        self.data = self.data.assign(**{name: table[name]})

    def _expressions(self) -> list[str]:
        """All that the formula and the weights evaluate."""
        expressions = [variable.expression for variable in Model._variables(self)]
        return list(dict.fromkeys([*expressions, *(text for term in self._formula.parametric for _, text in term)]))

    def _variables(self) -> dict[Variable, str]:
        """The variables to read besides the ordinary terms', each with the label of a term that uses it."""
        calls = [self._formula.response, *self._formula.calls]
        users = {v: v.name if call.name == "response" else call.label for call in calls for v in call.variables}
        users |= {variable: f"offset({variable.name})" for variable in self._formula.offsets}
        return users | ({self._weights: "weights"} if self._weights else {})

    def _ordinary_terms(self) -> OrdinaryTerms:
        return OrdinaryTerms(self._formula.has_intercept, self._formula.parametric)

    @cached_property
    def _reader(self) -> Reader:
        ordinary = self._ordinary_terms()
        users = self._variables() | {variable: variable.name for variable in ordinary.variables}
        with single_thread():
            reader, self._table = Reader(self._scope, users, ordinary, self._is_rowwise).learn(self._source, self._size)
        return reader

    @cached_property
    def _table(self) -> Table:
        reader = self._reader  # which leaves its table behind, the first time
        return vars(self).get("_table") or reader.replay(self._source, self._size)

    @cached_property
    def _response(self) -> Response:
        call, table = self._formula.response, self._table
        with about(call.label if call.name == "curve" else ""):
            return LEFT_HAND[call.name].learn(table, call.label, *call.args, **call.options)

    @cached_property
    def _layout(self) -> Layout:
        with single_thread():
            layout = Layout.learn(self._formula, self._reader, self._response, self._table)
        layout.check_memory(self._table)
        return layout

    @property
    def _index(self) -> pd.Index:
        """The labels of the rows that are fitted."""
        if is_dask(data := self.data):
            first, *others = self._dask_rows.gather(data, attrgetter("index"), [])
            return first.append(others)[self._kept]
        return data.index[self._kept]

    @cached_property
    def _observed(self) -> pd.Series:
        """The response at the rows that are fitted: numbers (0 and 1 for labels), or curves."""
        refuse_dask(self.data)
        parts = self._table.frames.collect(_observed, self._response)
        return series_of(parts, self._index, self._response.name)

    def _notes(self) -> list[str]:
        return [*self._dropped, *self._reader.notes()]

    def __getstate__(self) -> dict[str, Any]:
        left = ("_table", "_sample", *(("data", "_source", "_dask_rows", "_kept") if self._is_remote else ()))
        return {name: value for name, value in vars(self).items() if name not in left}

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.formula!r} on {plural(self._size, 'row')}; call fit()>"

    @abstractmethod
    def fit(self) -> "Results":
        """Fit the model."""


def _left_behind() -> FunregError:
    return FunregError(
        "This needs the training data, which stayed in Dask when the fit was pickled. Pass them as new data, as in "
        "predict(data), or fit the model again."
    )


def _observed(frame: Any, response: Response) -> Any:
    return frame[response.variables[0]] if response.grid is not None else response.observe(frame).y


def response_positions(t: Any, grid: Array | None) -> Array | None:
    """The positions at which to predict a functional response: `t`, or by default its `grid`."""
    if t is None:
        return grid
    if grid is None:
        raise FunregError("t= needs a functional response.")
    wanted = np.ravel(as_positions(t, "The values of t"))
    if not len(wanted) or not (np.diff(wanted) > 0).all() or np.isnan(wanted).any():
        raise FunregError("t must hold increasing positions.")
    return wanted


def series_of(parts: list[Any], index: pd.Index, name: str | None = None) -> pd.Series:
    """One Series from consecutive arrays or Curves."""
    joined = Curves._concat_same_type(parts) if isinstance(parts[0], Curves) else np.concatenate(parts)
    return pd.Series(joined, index=index, name=name)


def spread(values: Any, rows: Array, count: int) -> Any:
    """Values for some of `count` rows, with NaN or a missing curve at the others."""
    if len(rows) == count:
        return values
    source = np.full(count, -1)
    source[rows] = np.arange(len(rows))
    if isinstance(values, Curves):
        return values.take(source, allow_fill=True)
    return np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])[source]


class Results(Saveable, ABC):
    """A fitted model. Results compute lazily and never change."""

    def __init__(self, model: Model) -> None:
        self.model, self.formula = model, model.formula

    @property
    @abstractmethod
    def fittedvalues(self) -> pd.Series:
        """The fitted mean of each row that was used."""

    @abstractmethod
    def predict(self, new: Any = None) -> Any:
        """The mean for new data, with their index; NaN where a row lacks a value."""

    @abstractmethod
    def summary(self) -> "Summary":
        """A statsmodels `Summary`."""

    @abstractmethod
    def plot(self, *, ax: Any = None) -> "Figure":
        """Draw the fit."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not is_dask(value)}

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.formula!r}; see summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()
