"""What every model and every result has: a formula bound to data, and the methods that users expect."""

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from funreg._resources import single_thread
from funreg._typing import Array
from funreg.curves import Curves
from funreg.designs import Partitions
from funreg.errors import FunregError, check_choice, plural, suggest
from funreg.formula import Layout, Reader, Response, as_table, parse_formula
from funreg.formula.data import plain_columns
from funreg.formula.layout import about
from funreg.formula.ordinary import OrdinaryTerms
from funreg.formula.reader import complete_rows
from funreg.formula.response import LEFT_HAND
from funreg.formula.scope import by_position, callers_namespace
from funreg.terms import Table, Variable

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

WEIGHTS = "(weights)"  # the column that holds weights given as an array


class Model(ABC):
    """A formula bound to data. Knots, centring and components are learned when it is first fitted."""

    def __init__(self, formula: str, data: Any, weights: Any = None, missing: str = "drop") -> None:
        self.formula, self.data = formula, as_table(data)
        self._missing = check_choice("missing", missing, ("drop", "raise"))
        self._formula = parse_formula(formula, self.data, callers_namespace())
        self._weights = None
        if weights is not None:
            if not isinstance(weights, str):
                self.data[WEIGHTS], weights = by_position(weights, self.data.index, "weights"), WEIGHTS
            self._weights = Variable(f"Q({weights!r})", "number")
            self._formula.scope.resolve(self._weights.expression, self.data, {}, "weights")
        self._select_rows()

    def _select_rows(self) -> None:
        """Apply the one row mask."""
        columns = plain_columns(self.data, self._formula.scope.columns)
        rows = complete_rows(columns)
        self._kept: Array = rows.index.to_numpy()  # positions in `data`
        self._source: Partitions[pd.DataFrame] = Partitions([rows])
        self._dropped: list[str] = []
        if len(rows) < len(columns):
            counts = {name: int(columns[name].isna().sum()) for name in columns}
            causes = ", ".join(f"{name}: {count:,}" for name, count in counts.items() if count)
            dropped = f"{plural(len(columns) - len(rows), 'row')} with missing values ({causes})"
            if self._missing == "raise":
                raise FunregError(f"data has {dropped}. Drop or fill them, or use missing='drop'.")
            if not len(rows):
                raise FunregError(f"Nothing is left to fit after dropping {dropped}. Leave out an empty column.")
            self._dropped = [f"Dropped {dropped}."]
        if not len(rows):
            raise FunregError("data has no rows.")

    def _subset(self, rows: Array) -> Self:
        """The same model on the given positions of `data`, with everything to be learned again."""
        model = copy.copy(self)
        for name in list(vars(model)):
            if isinstance(getattr(type(model), name, None), cached_property):
                delattr(model, name)
        model.data = self.data.iloc[rows]
        model._select_rows()
        return model

    def _column(self, option: str, values: Any) -> pd.Series:
        """An option that names a column or is one, at the rows that are fitted."""
        if isinstance(values, str):
            if values not in self.data:
                raise FunregError(f"{option}: {values!r} is not a column of data. {suggest(values, self.data.columns)}")
            values = self.data[values]
        column = pd.Series(by_position(values, self.data.index, option)).iloc[self._kept]
        if column.isna().any():
            raise FunregError(f"{option} is missing in {plural(int(column.isna().sum()), 'row')}. Drop or fill them.")
        return column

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
        with single_thread():
            reader, self._table = Reader.learn(
                self._source, self._formula.scope, self._variables(), self._ordinary_terms()
            )
        return reader

    @cached_property
    def _table(self) -> Table:
        reader = self._reader  # which leaves its table behind, the first time
        return vars(self).get("_table") or reader.replay(self._source)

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
        return self.data.index[self._kept]

    @cached_property
    def _observed(self) -> pd.Series:
        """The response at the rows that are fitted: numbers (0 and 1 for labels), or curves."""
        parts = self._table.frames.collect(_observed, self._response)
        return series_of(parts, self._index, self._response.name)

    def _notes(self) -> list[str]:
        return [*self._dropped, *self._reader.notes()]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_table", "_sample")}

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.formula!r} on {plural(len(self._kept), 'row')}; call fit()>"

    @abstractmethod
    def fit(self) -> "Results":
        """Fit the model."""


def _observed(frame: Any, response: Response) -> Any:
    return frame[response.variables[0]] if response.grid is not None else response.observe(frame).y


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


class Results(ABC):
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

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.formula!r}; see summary()>"
