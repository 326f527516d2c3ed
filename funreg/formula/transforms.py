"""Expressions that look beyond their own row: center() and its kin, which learn once, and x - x.mean(), which can't."""

from copy import deepcopy
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.curves import CurvesDtype, as_curves
from funreg.designs import Partitions
from funreg.errors import FunregError, warn
from funreg.formula.scope import Scope

HEAD = 16  # rows on which an expression of curves is tried


def learn_transforms(scope: Scope, expressions: list[str], source: Partitions[pd.DataFrame]) -> bool:
    """Let transforms see whole columns, and tell whether every expression can then be evaluated block by block."""
    if not expressions:
        return True
    pieces = source.map(_scalars_and_head, scope.columns_of(expressions))
    scope.state, dependent, indivisible = pieces.together(_try_out, scope, expressions)
    if source.is_remote and (refused := dependent + indivisible):
        raise FunregError(
            f"The value of {refused[0]} in one row depends on the other rows, so it cannot be worked out for each Dask "
            "partition by itself. Add it to data as a column, or use center() or scale() on single values."
        )
    for expression in dependent:
        warn(
            f"The value of {expression} in one row depends on the other rows, so new data will be "
            "transformed differently. Use center() or scale(), or compute the column beforehand."
        )
    return not dependent and not indivisible


def _scalars_and_head(table: pd.DataFrame, names: list[str]) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    scalars = [name for name in names if not isinstance(table[name].dtype, CurvesDtype)]
    return table[scalars], table.take(np.arange(min(HEAD, len(table))))[names] if scalars != names else None


def _try_out(pieces: list[Any], scope: Scope, expressions: list[str]) -> tuple[dict[str, Any], list[str], list[str]]:
    """The transforms' state, the expressions that depend on other rows, and the others that need all rows at once."""
    scalars = pieces[0][0] if len(pieces) == 1 else pd.concat([table for table, _ in pieces])
    scope, dependent, indivisible = replace(scope, state={}), [], []
    has_curves = {text: any(name not in scalars for name in scope.columns_of([text])) for text in expressions}
    for expression in sorted(expressions, key=has_curves.__getitem__):
        table, own, ends = scalars, scope, np.cumsum([0, *(len(table) for table, _ in pieces)])
        if has_curves[expression]:  # a few rows must teach a transform nothing
            table = pd.concat([head for _, head in pieces[:HEAD]]) if len(pieces[0][1]) < HEAD else pieces[0][1]
            own = replace(scope, state=deepcopy(scope.state))
        if has_curves[expression] or len(pieces) == 1:
            ends = np.unique([0, (len(table) + 1) // 2, len(table)])
        whole = own.evaluate(expression, table)
        try:
            if any(learned and key not in scope.state for key, learned in own.state.items()):
                indivisible.append(expression)
            elif not _agree(whole, [own.evaluate(expression, table.iloc[a:b]) for a, b in pairwise(ends)]):
                dependent.append(expression)
        except FunregError:
            indivisible.append(expression)
    return scope.state, dependent, indivisible


def unwrapped(value: Any) -> Any:
    """A value without formulaic's notes on it."""
    return getattr(value, "__wrapped__", value)


def _as_array(value: Any) -> Array:
    value = unwrapped(value)
    if isinstance(value, dict):
        return np.column_stack([column for key, column in value.items() if not str(key).startswith("__")])
    if isinstance(getattr(value, "dtype", None), CurvesDtype):
        return as_curves(value)._points()[2]
    return np.asarray(value)


def _agree(whole: Any, parts: list[Any]) -> bool:
    whole, parts = _as_array(whole), [_as_array(part) for part in parts]
    if whole.ndim == 0:
        return True
    if any(part.shape[1:] != whole.shape[1:] for part in parts) or sum(map(len, parts)) != len(whole):
        raise FunregError("The pieces do not make up the whole.")
    joined = np.concatenate(parts)
    if whole.dtype.kind == joined.dtype.kind == "f":
        return bool(np.allclose(whole, joined, rtol=1e-6, atol=1e-12, equal_nan=True))
    known = ~pd.isna(whole)
    return bool((known == ~pd.isna(joined)).all() and (whole[known] == joined[known]).all())
