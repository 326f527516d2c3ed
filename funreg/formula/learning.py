"""Letting a formula's expressions learn from the training rows, and finding those that still depend on other rows."""

from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from funreg.curves import CurvesDtype
from funreg.designs import Partitions
from funreg.errors import FunregError, gather_warnings, warn
from funreg.formula.result import Result
from funreg.formula.scope import Scope, is_sequential
from funreg.formula.units import learned_units

HEAD = 16  # rows on which an expression of curves is tried


class _Piece(NamedTuple):
    """What one block of rows gives to the trial."""

    scalars: pd.DataFrame
    head: pd.DataFrame | None  # its first rows, with their curves


class _Trial(NamedTuple):
    state: dict[str, Any]
    need_all_curves: list[str]  # the expressions that learn from curves, and have yet to
    dependent: list[str]  # those whose value in one row depends on the others


def learn_expressions(scope: Scope, expressions: list[str], source: Partitions[pd.DataFrame]) -> tuple[Scope, bool]:
    """The scope with what the expressions learn, and whether each can then be evaluated row by row."""
    scope = replace(scope, state={})
    if not expressions:
        return scope, True
    trial = source.map(_piece, scope.columns_of(expressions)).together(_try_out, scope, expressions)
    if source.is_remote and (refused := trial.dependent + trial.need_all_curves):
        raise FunregError(
            f"The value of {refused[0]} in one row depends on the other rows, so it cannot be worked out for each Dask "
            "partition by itself. Add it to data as a column, or use center() or scale() on single values."
        )
    scope.state = trial.state
    dependent = trial.dependent
    if trial.need_all_curves:
        table = source.together(_joined, scope.columns_of(trial.need_all_curves))
        for expression in trial.need_all_curves:
            scope.evaluate(expression, table, is_learning=True)
        dependent += [e for e in trial.need_all_curves if _depends_on_others(scope, e, table.iloc[:HEAD])]
    for expression in dependent:
        warn(
            f"The value of {expression} in one row depends on the other rows, so new data will be "
            "transformed differently. Use center() or scale(), or compute the column beforehand."
        )
    return scope, not dependent


def _piece(table: pd.DataFrame, names: list[str]) -> _Piece:
    scalars = [name for name in names if not isinstance(table[name].dtype, CurvesDtype)]
    return _Piece(table[scalars], table.take(np.arange(min(HEAD, len(table))))[names] if scalars != names else None)


def _joined(tables: list[pd.DataFrame], names: list[str]) -> pd.DataFrame:
    return tables[0] if len(tables) == 1 else pd.concat([table[names] for table in tables])


def _try_out(pieces: list[_Piece], scope: Scope, expressions: list[str]) -> _Trial:
    """Learn from all the single values, and try the expressions of curves on a few rows."""
    scalars = _joined([piece.scalars for piece in pieces], list(pieces[0].scalars))
    scope = replace(scope, state=learned_units(scalars))
    of_curves = [text for text in expressions if any(name not in scalars for name in scope.columns_of([text]))]
    trial = _Trial(scope.state, [], [])
    for expression in expressions:
        if expression not in of_curves:
            scope.evaluate(expression, scalars, is_learning=True)
            if _depends_on_others(scope, expression, scalars, np.cumsum([len(piece.scalars) for piece in pieces])):
                trial.dependent.append(expression)
    for expression in of_curves:
        head = pd.concat([piece.head for piece in pieces[: HEAD if len(pieces[0].scalars) < HEAD else 1]])
        if _learns_more(scope, expression, head):
            trial.need_all_curves.append(expression)
        elif _depends_on_others(scope, expression, head):
            trial.dependent.append(expression)
    return trial


def _learns_more(scope: Scope, expression: str, head: pd.DataFrame) -> bool:
    """Whether an expression adds to the state. What a few rows teach it is thrown away."""
    learner = replace(scope, state=dict(scope.state))
    try:
        with gather_warnings():
            learner.evaluate(expression, head, is_learning=True)
    except FunregError:
        if len(learner.state) == len(scope.state):
            raise
        return True
    return any(learned for key, learned in learner.state.items() if key not in scope.state)


def _depends_on_others(scope: Scope, expression: str, table: pd.DataFrame, block_ends: Any = ()) -> bool:
    """Whether the halves or the blocks of a table, or a few rows by themselves, get other values than the whole."""
    if is_sequential(expression):
        return True
    n_rows = len(table)
    ends = np.unique([0, (n_rows + 1) // 2, n_rows, *block_ends])
    with gather_warnings():
        whole = scope.evaluate(expression, table)
        for start, stop in [*pairwise(ends), *((row, row + 1) for row in _unlike_rows(whole))]:
            try:
                part = scope.evaluate(expression, table.iloc[start:stop])
            except FunregError:
                if stop - start > 1:  # many functions squeeze one row into a number, which predict will report
                    return True
                continue
            if not whole.agrees_with(part, slice(start, stop)):
                return True
    return False


def _unlike_rows(result: Result) -> list[int]:
    """The last row, and the first to have each of a few values."""
    is_scalar = not result.is_matrix and not isinstance(result.values.dtype, CurvesDtype)
    firsts = np.flatnonzero(~result.values.iloc[:1000].duplicated())[:3].tolist() if is_scalar else [0]
    return [*firsts, len(result.values) - 1]
