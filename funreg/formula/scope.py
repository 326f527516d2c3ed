"""What a formula's expressions need besides a table, and their values for its rows."""

import ast
import pickle
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from importlib import import_module
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.errors import FunregError
from funreg.formula.allowed import forbidden_part
from funreg.formula.data import missing_rows, without_mask
from funreg.formula.evaluator import Evaluator
from funreg.formula.functions import built_in
from funreg.formula.limits import read_only
from funreg.formula.result import Result
from funreg.formula.syntax import column_in, last_name, names_in, names_of, tree_of
from funreg.formula.units import in_training_units

# An expression with one of these looks at its neighbours, so it must see the rows that will be dropped too.
_SEQUENTIAL = {"lag", "shift", "diff", "pct_change", "rolling", "expanding", "ewm", "ffill", "bfill", "interpolate"}
# With one of these it says itself what a missing value means.
_ON_MISSING = {"fillna", "isna", "notna", "isnull", "notnull", "isnan", "nan_to_num", "combine_first"}


class Evaluated(NamedTuple):
    """Some expressions on the rows of a table that have a value for all of them."""

    rows: Array  # the labels of those rows
    results: dict[str, Result]
    made_missing: dict[str, int]  # how often an expression gave no value, although its columns had theirs


@dataclass(eq=False)
class Scope:
    """The meaning of each name in a formula, and what its expressions have learned."""

    columns: list[str] = field(default_factory=list)
    captured: dict[str, Any] = field(default_factory=dict)  # the caller's constants and functions
    modules: dict[str, str] = field(default_factory=dict)  # the caller's imports, by name
    state: dict[str, Any] = field(default_factory=dict)  # what calls such as center(x) have learned, by their text
    # For a column such as "df.z" that came from outside the table: the table's own equal column, or else its values.
    outside: dict[str, Any] = field(default_factory=dict)
    has_python_operators: bool = False  # in a fit from a format 1 file

    is_loaded: ClassVar[bool] = False

    def columns_of(self, expressions: Iterable[str]) -> list[str]:
        used = {name for expression in expressions for name in names_in(expression).values}
        return [name for name in self.columns if name in used]

    def required(self, expressions: Iterable[str]) -> list[str]:
        """The columns without whose value a row is dropped."""
        if self.has_python_operators:
            return self.columns_of(expressions)
        needed = {name for expression in expressions for name in _needed_by(expression)}
        return [name for name in self.columns if name in needed]

    def is_column(self, expression: str) -> bool:
        return column_in(tree_of(expression)) in self.columns

    def check_saveable(self, expression: str) -> None:
        """Refuse an expression that a saved file may not hold."""
        if part := forbidden_part(tree_of(expression), self.columns, self.captured, self.modules):
            raise FunregError(
                f"{expression:.200} needs {part:.200}, which is your own code, and a saved file holds no code. "
                "Compute it as a column of the data before fitting, or use pickle."
            )

    def evaluate(self, expression: str, table: pd.DataFrame, is_learning: bool = False) -> Result:
        """The value of an expression for each row. While `is_learning`, calls such as center() add to `state`."""
        if self.is_loaded:
            self.check_saveable(expression)
        columns = {name: without_mask(table[name]).reset_index(drop=True) for name in self.columns_of([expression])}
        if self.is_loaded:
            columns = {name: read_only(column) for name, column in columns.items()}
        evaluate = partial(self._evaluate, expression, n_rows=len(table), is_learning=is_learning)
        if self.is_column(expression):
            return evaluate(columns)
        return in_training_units(evaluate, columns, self.state)

    def _evaluate(self, expression: str, columns: dict[str, pd.Series], n_rows: int, is_learning: bool) -> Result:
        evaluator = Evaluator(
            columns, n_rows, self.look_up, self.state, is_learning, self.is_loaded, self.has_python_operators
        )
        result = _walk(evaluator, expression)
        if evaluator.met_undefined and result.missing().any():  # which of those rows would have had a value?
            defined = _walk(replace(evaluator, defines_all=True), expression)
            _refuse_undefined(expression, result.missing() & ~defined.missing())
        return result

    def look_up(self, name: str) -> Any:
        """The meaning of a name that is not a column."""
        if name in self.modules:
            return import_module(self.modules[name])
        return self.captured[name] if name in self.captured else built_in(name)

    def evaluate_all(self, expressions: list[str], table: pd.DataFrame) -> Evaluated:
        """The expressions on the rows that lack no column's value, and for which none of them gives a missing one."""
        is_complete = ~missing_rows(table, self.required(expressions))
        complete = table if is_complete.all() else table[is_complete]
        if not len(complete):
            return Evaluated(complete.index.to_numpy(), {}, {})
        results = {}
        missing = {}
        for expression in expressions:
            if is_sequential(expression):
                results[expression] = self.evaluate(expression, table).rows(is_complete)
            else:
                results[expression] = self.evaluate(expression, complete)
            if not self.is_column(expression):
                missing[expression] = results[expression].missing()
        is_kept = ~np.any([np.zeros(len(complete), dtype=bool), *missing.values()], axis=0)
        return Evaluated(
            complete.index.to_numpy()[is_kept],
            {expression: result.rows(is_kept) for expression, result in results.items()},
            {expression: int(rows.sum()) for expression, rows in missing.items()},
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"captured": portable(self.captured)}


class LoadedScope(Scope):
    """The scope of a fit from a file, which trusts no expression."""

    is_loaded = True


def portable(variables: dict[str, Any]) -> Any:
    """What to pickle for a caller's variables, so that a lambda, a local function or a module comes back as itself."""
    try:
        pickle.dumps(variables)
    except (pickle.PicklingError, AttributeError, TypeError):
        from joblib import wrap_non_picklable_objects

        return wrap_non_picklable_objects(variables, keep_wrapper=False)
    return variables


def _walk(evaluator: Evaluator, expression: str) -> Result:
    try:
        with np.errstate(all="ignore"):  # the result is checked instead
            value = evaluator.value(tree_of(expression))
    except Exception as error:
        raise FunregError(f"{expression} could not be evaluated: {error}") from error
    return Result.of(value, evaluator.n_rows, expression)


def _refuse_undefined(expression: str, is_undefined: Array) -> None:
    if count := int(is_undefined.sum()):
        raise FunregError(
            f"{expression} is undefined in {count:,} of the rows. Correct those values, or drop their rows by making "
            "them missing, as in log(x.where(x > 0))."
        )


@lru_cache(maxsize=4096)
def is_sequential(expression: str) -> bool:
    """Whether an expression depends on the order of the rows, as lag(x) does."""
    calls = [node for node in ast.walk(tree_of(expression)) if last_name(node) in _SEQUENTIAL]
    return any(not ast.unparse(call).startswith(("contr.", "np.")) for call in calls)


@lru_cache(maxsize=4096)
def _needed_by(expression: str) -> frozenset[str]:
    """The names that an expression reads, less those whose missing values it deals with, as x.fillna(0) does."""
    handlers = _ON_MISSING | (_SEQUENTIAL if is_sequential(expression) else set())
    calls = [node for node in ast.walk(tree_of(expression)) if last_name(node) in handlers]
    return frozenset(names_in(expression).values) - {name for call in calls for name in names_of(call).values}
