"""A formula bound to the rows of a table that it can use."""

from dataclasses import dataclass
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from funreg._blas import single_thread
from funreg._typing import Array
from funreg.curves import CurvesDtype, check_ids, is_dask, refuse_dask
from funreg.designs import Partitions
from funreg.errors import FunregError, FunregTypeError, check_choice, plural, suggest
from funreg.formula import Formula, Scope, UserData, by_position, parse_formula, plain_columns
from funreg.formula.data import with_text_names
from funreg.formula.names import callers_namespace
from funreg.layout.source import DaskRows, Selection, blocks_of, row_hashes, select_in_memory, with_expressions
from funreg.terms import Variable, check_levels

WEIGHTS = "(weights)"  # the column that holds weights given as an array
OPTION = "(option)"


class Held(NamedTuple):
    """The data themselves, which a pickle leaves behind if they are in Dask."""

    data: Any
    source: Partitions[pd.DataFrame]  # the rows that are fitted
    dask_rows: DaskRows | None


@dataclass(frozen=True, eq=False)
class Binding:
    """The one row mask, with what the formula's expressions learned from the rows that it keeps."""

    formula: Formula
    weights: Variable | None
    missing: str
    scales: bool  # whether the model can work on blocks of rows and on Dask partitions; if not, there is one part
    foreign: UserData | None  # another library's table, of which `data` holds only the columns in use
    scope: Scope
    is_rowwise: bool  # whether each row's values depend on that row alone
    size: int  # the number of rows that are fitted
    dropped: Array  # the positions of the others
    notes: list[str]
    in_hand: Held | None

    @classmethod
    def of(
        cls,
        text: str,
        data: Any,
        weights: Any,
        missing: str,
        scales: bool = False,
        dot: str = "lf",
        sigma: str | None = None,
        is_surveyed: bool = False,
    ) -> Self:
        """Bind the user's arguments. `dot` is the term through which the curves among `.` enter.

        The weights of a survey are scaled so that those above zero have a mean of one.
        """
        check_choice("missing", missing, ("drop", "raise"))
        is_remote = scales and is_dask(data) and data.ndim == 2
        data = with_text_names(data).copy() if is_remote else data
        given = UserData(data._meta if is_remote else data, keeps_labels=True)
        named_weights = weights if isinstance(weights, str) else None
        formula, table = parse_formula(text, given, callers_namespace(), named_weights, dot, sigma)
        check_ids(table, formula.scope.columns)
        data = data if is_remote else _snapshot(table, formula, scales)
        if weights is not None and not named_weights:
            data[WEIGHTS] = _aligned(weights, data, "weights")
            formula.scope.columns.append(WEIGHTS)
        column = f"Q({named_weights or WEIGHTS!r})"
        scaled = f"{column} * ({column} != 0).mean() / abs({column}).mean()"
        variable = None if weights is None else Variable(scaled if is_surveyed else column, "number")
        return cls._select(formula, variable, missing, scales, None if given.foreign is None else given, data)

    @classmethod
    def _select(
        cls, formula: Formula, weights: Variable | None, missing: str, scales: bool, foreign: Any, data: Any
    ) -> Self:
        scope = formula.scope
        expressions = [variable.expression for variable in users_of(formula, weights)]
        expressions = list(dict.fromkeys([*expressions, *(text for term in formula.ordinary for _, text in term)]))
        required = scope.required(expressions)
        dask_rows = DaskRows(data, scope.columns, required) if is_dask(data) else None
        columns: Any = None if dask_rows else plain_columns(data, scope.columns)
        if dask_rows:
            selection = dask_rows.select()
        else:
            selection = select_in_memory(columns, required, _blocks(columns, formula, scales))
        is_rowwise = True
        if selection.size:
            with single_thread():
                selection, scope, is_rowwise = with_expressions(selection, scope, expressions, columns)
        # Without blocks in which to watch for edits, the curves must be copied.
        held = Held(data if is_rowwise else data.copy(), selection.source, dask_rows)
        rows = selection.size, selection.dropped, _notes_on(selection, missing)
        return cls(formula, weights, missing, scales, foreign, scope, is_rowwise, *rows, held)

    def subset(self, rows: Array) -> Self:
        """The same formula on the given positions of `data`, with its expressions learned again."""
        refuse_dask(self.data)
        self.held.source.collect(len)  # which refuses curves that have been edited
        return self._select(self.formula, self.weights, self.missing, self.scales, self.foreign, self.data.iloc[rows])

    @property
    def held(self) -> Held:
        if self.in_hand is None:
            raise FunregError(
                "This needs the training data, which stayed in Dask when the fit was pickled. Pass them as new data, "
                "as in predict(data), or fit the model again."
            )
        return self.in_hand

    @property
    def data(self) -> Any:
        return self.held.data

    @property
    def is_remote(self) -> bool:
        return self.in_hand is None or self.in_hand.dask_rows is not None

    @property
    def kept(self) -> Array:
        """The positions in `data` of the rows that are fitted."""
        return np.delete(np.arange(self.size + len(self.dropped)), self.dropped)

    @property
    def index(self) -> pd.Index:
        """The labels of the rows that are fitted."""
        if dask_rows := self.held.dask_rows:
            first, *others = dask_rows.gather(self.data, attrgetter("index"), [])
            return first.append(others)[self.kept]
        return self.data.index[self.kept]

    def column(self, option: str, values: Any) -> pd.Series:
        """An option that names a column or is one, at the rows that are fitted."""
        values = _aligned(self._named(option, values) if isinstance(values, str) else values, self.data, option)
        if dask_rows := self.held.dask_rows:
            parts = dask_rows.gather(self.data.assign(**{OPTION: values}), itemgetter(OPTION), [OPTION])
            values = pd.concat([part for part in parts if len(part)], ignore_index=True)
        column = plain_columns(pd.Series(values).to_frame(option), [option])[option].iloc[self.kept]
        if column.isna().any():
            raise FunregError(f"{option} is missing in {plural(int(column.isna().sum()), 'row')}. Drop or fill them.")
        check_levels(column.unique().tolist(), option)
        return column

    def _named(self, option: str, name: str) -> Any:
        """A column of `data`, or one more of the foreign table, whose row numbers are the index of `data`."""
        data = self.data
        if name in data:
            return data[name]
        given = self.foreign
        if given is None or name not in given.names:
            nearest = suggest(name, given.names if given else data.columns)
            raise FunregError(f"{option}: {name!r} is not a column of data. {nearest}")
        known = [other for other in data if other in given.names]
        table = given.table([name, *known]).reindex(data.index)
        if not np.array_equal(row_hashes(plain_columns(table, known)), row_hashes(plain_columns(data, known))):
            raise FunregError(
                f"{option}: the table gave other rows when {name!r} was read. Call .collect() on it first."
            )
        return table[name]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"in_hand": None if self.is_remote else self.in_hand}


def users_of(formula: Formula, weights: Variable | None) -> dict[Variable, str]:
    """The variables to read besides the ordinary terms', each with the label of a term that uses it."""
    calls = [formula.response, *formula.calls]
    users = {v: v.name if call.name == "response" else call.label for call in calls for v in call.variables}
    users |= {variable: f"offset({variable.name})" for variable in formula.offsets}
    return users | ({weights: "weights"} if weights else {})


def _blocks(columns: pd.DataFrame, formula: Formula, scales: bool) -> list[slice]:
    responses = formula.scope.columns_of(variable.expression for variable in formula.response.variables)
    return blocks_of(columns, list(columns), responses) if scales else []


def _snapshot(table: pd.DataFrame, formula: Formula, scales: bool) -> pd.DataFrame:
    """The table with its own copy of the formula's columns, but for curves so large that they are read in blocks."""
    columns = plain_columns(table, formula.scope.columns)
    is_large = len(_blocks(columns, formula, scales)) > 1
    for name, column in columns.items():
        if is_large and isinstance(table[name].dtype, CurvesDtype):
            continue  # pandas 2 would copy them if they were assigned
        is_shared = isinstance(column.dtype, CurvesDtype) and not is_large
        values = column.array.copy() if is_shared else column.array
        table[name] = pd.Series(values, index=table.index, dtype=column.dtype, copy=False)
    return table


def _aligned(values: Any, data: Any, option: str) -> Any:
    """An option with a value for each row, in a form that `data` takes as a column."""
    if is_dask(data) != is_dask(values):
        raise FunregTypeError(f"{option} and data must both be in Dask, or neither. Give a column's name.")
    return values if is_dask(data) else by_position(values, data.index, option)


def _notes_on(selection: Selection, missing: str) -> list[str]:
    """What a summary says of the dropped rows. Raises if none may be dropped, or none is left."""
    if not selection.total:
        raise FunregError("data has no rows.")
    if not len(selection.dropped):
        return []
    causes = ", ".join(f"{name}: {count:,}" for name, count in selection.causes.items() if count)
    dropped = f"{plural(len(selection.dropped), 'row')} with missing values ({causes})"
    if missing == "raise":
        raise FunregError(f"data has {dropped}. Drop or fill them, or use missing='drop'.")
    if not selection.size:
        raise FunregError(
            f"Nothing is left to fit after dropping {dropped}. "
            "Leave out an empty column, or attach curves from from_long with data.join(curves, on=id)."
        )
    return [f"Dropped {dropped}."]
