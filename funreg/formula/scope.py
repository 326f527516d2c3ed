"""Resolving the names in a formula, and evaluating its expressions."""

import ast
import builtins
import importlib
import sys
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from types import FrameType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from funreg.curves import Curves
from funreg.errors import FunregError, suggest
from funreg.formula.data import as_column

_NUMPY = ("sqrt", "sin", "cos", "tan", "tanh", "log1p", "expm1", "sign", "floor", "ceil", "pi", "inf")


def built_in() -> dict[str, Any]:
    """The names that every formula knows."""
    from formulaic.transforms import TRANSFORMS

    return {**TRANSFORMS, **{name: getattr(np, name) for name in _NUMPY}}


def callers_namespace() -> Mapping[str, Any]:
    """The variables of the nearest caller outside funreg."""
    frame: FrameType = sys._getframe(1)
    while frame.f_back and _is_ours(frame):
        frame = frame.f_back
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def _is_ours(frame: FrameType) -> bool:
    is_example = frame.f_code.co_filename.startswith("<")
    return frame.f_globals.get("__name__", "").partition(".")[0] == "funreg" and not is_example


@lru_cache(maxsize=1024)
def names_in(expression: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names that an expression reads as values, and those that it calls."""
    nodes = list(ast.walk(ast.parse(expression, mode="eval")))
    callees = [node.func for node in nodes if isinstance(node, ast.Call)]
    bound = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    values: list[str] = []
    calls: list[str] = []
    for node in nodes:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                values.append(name)
            case ast.Name(id=name) if name not in bound and name != "Q":
                (calls if node in callees else values).append(name)
    return tuple(values), tuple(calls)


@dataclass(eq=False)
class Scope:
    """What a formula's expressions need besides the columns of a table."""

    columns: list[str] = field(default_factory=list)
    captured: dict[str, Any] = field(default_factory=dict)  # the caller's constants and functions
    modules: dict[str, str] = field(default_factory=dict)  # the caller's imports, by name
    state: dict[str, Any] = field(default_factory=dict)  # what transforms such as center() have learned

    def resolve(self, expression: str, table: pd.DataFrame, namespace: Mapping[str, Any], where: str) -> None:
        """Find each name in the table, then in the namespace; an array there with one entry a row joins the table."""
        values, calls = names_in(expression)
        known = built_in()
        for name in (*values, *calls):
            found = namespace.get(name, known)
            if name in values and name not in table and _is_column(found, len(table)):
                table[name] = by_position(as_column(found), table.index, name)
            if name in values and name in table:
                self.columns += [name] * (name not in self.columns)
            elif found is not known and not _yields_to_built_in(found, name, name in calls, known):
                if isinstance(found, ModuleType):
                    self.modules[name] = found.__name__
                else:
                    self.captured[name] = found.copy() if isinstance(found, np.ndarray | list | dict) else found
            elif name == expression or not (name in known or hasattr(builtins, name)):
                from funreg.terms import RECIPES

                options = [*RECIPES, "offset", *known] if name in calls else table.columns
                what = "a known function" if name in calls else "a column of data"
                raise FunregError(f"{where}: {name!r} is not {what}. {suggest(name, options)}")

    def columns_of(self, expressions: Iterable[str]) -> list[str]:
        used = {name for expression in expressions for name in names_in(expression)[0]}
        return [name for name in self.columns if name in used]

    def evaluate(self, expression: str, table: pd.DataFrame) -> Any:
        """The value of an expression. A stateful transform learns on first use and replays afterwards."""
        if expression in self.columns:
            return table[expression]
        from formulaic.utils.stateful_transforms import stateful_eval

        names = {**built_in(), "Q": table.__getitem__, **self.captured}
        names |= {name: importlib.import_module(module) for name, module in self.modules.items()}
        names |= {name: table[name] for name in self.columns_of([expression]) if name not in names_in(expression)[1]}
        try:
            with np.errstate(all="ignore"):  # the result is checked instead
                return stateful_eval(expression, names, None, self.state, None)
        except Exception as error:
            raise FunregError(f"{expression} could not be evaluated: {error}") from error


def by_position(values: Any, index: pd.Index, name: str) -> Any:
    """An array with one entry for each row. A Series that has the table's labels in another order is aligned."""
    if isinstance(values, pd.Series):
        if not values.index.equals(index) and values.index.is_unique and index.isin(values.index).all():
            values = values.reindex(index)
        values = values.array
    if np.ndim(values) != 1 or len(values) != len(index):
        raise FunregError(f"{name} must name a column or hold one value for each of the {len(index):,} rows.")
    return values.copy() if isinstance(values, np.ndarray) else values


def _is_column(value: Any, rows: int) -> bool:
    kinds = np.ndarray | pd.Series | pd.Categorical | Curves
    return isinstance(value, kinds) and value.ndim in (1, 2) and len(value) == rows


def _yields_to_built_in(found: Any, name: str, is_called: bool, known: Mapping[str, Any]) -> bool:
    """Whether the caller's variable only happens to share a name, or is patsy's version of ours."""
    if name not in known:
        return is_called and not callable(found)
    source = getattr(found, "__module__", None) or ""
    return found is known[name] or (is_called and not callable(found)) or source.split(".")[0] in ("patsy", "math")
