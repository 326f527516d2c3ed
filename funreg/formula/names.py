"""Finding what each name in a typed formula means: a column of the table, the caller's variable, or a built-in."""

import ast
import builtins
import copy
import sys
from collections import ChainMap
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from types import FrameType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from funreg.curves import Curves
from funreg.errors import FunregError, suggest
from funreg.formula.data import as_column, by_position
from funreg.formula.evaluator import Evaluator
from funreg.formula.functions import BUILT_IN, CONTRASTS
from funreg.formula.hints import function_hint, syntax_hint, value_hint
from funreg.formula.result import Result
from funreg.formula.scope import Scope
from funreg.formula.syntax import called, column_factor, last_name, names_of, tree_of
from funreg.terms import RECIPES

# Calls whose first argument, or whose owner, holds the rows. The others are tables to look them up in, of any length.
_LOOK_UPS = {"map", "replace", "isin", "cut", "qcut", "digitize", "interp", "C", "bs", "cr", "cs", "cc", "dot"}
_LOOKED_UP = {"reindex", "take", "get", "searchsorted"}  # methods whose owner is such a table
_BY_POSITION = {"values", "array", "to_numpy"}  # these drop a Series' index on purpose


def callers_namespace() -> Mapping[str, Any]:
    """The variables of the nearest caller outside funreg."""
    frame: FrameType = sys._getframe(1)
    while frame.f_back and _is_ours(frame):
        frame = frame.f_back
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def _is_ours(frame: FrameType) -> bool:
    is_example = frame.f_code.co_filename.startswith("<")
    return str(frame.f_globals.get("__name__")).partition(".")[0] == "funreg" and not is_example


@dataclass(eq=False)
class Resolver:
    """Fills a scope. Values from the caller that have one entry for each row become columns of `table`."""

    scope: Scope
    table: pd.DataFrame
    available: Collection[str]  # all the columns of the user's data, whether read or not
    namespace: Mapping[str, Any]
    aligns_longer: bool = True  # a longer Series, which as any function's argument could be a reference sample

    def resolve(self, expression: str, where: str) -> str:
        """The expression, with anything like `df.z` replaced by the column that now holds it."""
        tree = tree_of(expression)
        if not set(names_of(tree).values) <= set(self.table.columns) or not names_of(tree).values:
            tree = self._with_columns(tree)
        if isinstance(tree, ast.Name) and tree.id not in self.table and tree.id not in self.namespace:
            raise self._unknown(tree.id, where, is_called=False)
        self._find_names(tree, self.scope, self.table.columns, where)
        return ast.unparse(tree)

    def constant(self, node: ast.expr, where: str) -> Any:
        """The value of an option such as `k=(6, 7)`, in which no name is a column."""
        scope = Scope()
        self._find_names(node, scope, (), where)
        with np.errstate(all="ignore"):
            return Evaluator({}, 0, scope.look_up, is_learning=True).value(node)

    def _find_names(self, tree: ast.expr, scope: Scope, columns: Collection[str], where: str) -> None:
        names = names_of(tree)
        quoted = {node.args[0].value for node in ast.walk(tree) if called(node) == "Q"}  # type: ignore[attr-defined]
        for name in names.values:
            if name in columns:
                scope.columns += [name] * (name not in scope.columns)
            elif name in quoted or not self._capture(name, scope, is_called=False):
                raise self._unknown(name, where, is_called=False, text=ast.unparse(tree))
        for name in names.functions:
            if not self._capture(name, scope, is_called=True):
                raise self._unknown(name, where, is_called=True)

    def _capture(self, name: str, scope: Scope, is_called: bool) -> bool:
        """Keep the caller's variable, unless a built-in serves. False if neither has the name."""
        if name not in self.namespace or _yields_to_built_in(self.namespace[name], name, is_called):
            return name in BUILT_IN or hasattr(builtins, name)
        found = self.namespace[name]
        if isinstance(found, ModuleType):
            scope.modules[name] = found.__name__
        else:
            is_data = isinstance(found, np.ndarray | list | dict | set | pd.Series | pd.DataFrame | Curves)
            scope.captured[name] = found.copy() if is_data else found
        return True

    def _unknown(self, name: str, where: str, is_called: bool, text: str = "") -> FunregError:
        if not is_called:
            advice = value_hint(name) or suggest(name, self.available)
            if name.endswith("_") and f"{name}." in text:
                advice = syntax_hint(text)
            return FunregError(f"{where}: {name!r} is not a column of data. {advice}")
        if name in RECIPES or name == "offset":
            return FunregError(f"{where}: {name}() is a term, so it cannot stand inside another expression.")
        functions = [*RECIPES, "offset", *sorted(BUILT_IN - {"Q", "np", "pi", "inf", *CONTRASTS})]
        advice = function_hint(name) or (f"Write np.{name}." if name in vars(np) else suggest(name, functions))
        return FunregError(f"{where}: {name!r} is not a known function. {advice}")

    def _with_columns(self, node: ast.expr) -> ast.expr:
        """A copy of the tree in which each innermost part with the caller's values for the rows is a column."""
        if isinstance(node, ast.Constant) or called(node) == "Q":
            name = node.args[0].value if isinstance(node, ast.Call) else None  # type: ignore[attr-defined]
            if name and name not in self.table and self._is_for_each_row(self.namespace.get(name)):
                self._add(name, self.namespace[name])
            return node
        if any(name in self.table for name in names_of(node).values) or isinstance(node, ast.List | ast.Tuple):
            return self._with_columns_inside(node)
        try:
            value = self.constant(node, "")
        except Exception:  # it is reported when the whole is evaluated; or its parts are the columns
            return self._with_columns_inside(node)
        if not self._is_for_each_row(value):
            return node
        if getattr(node, "attr", last_name(node)) not in _BY_POSITION and not isinstance(node, ast.Subscript):
            inside = self._with_columns_inside(node)
            if any(name in self.table for name in names_of(inside).values):
                return inside
        name = ast.unparse(node)
        if name not in self.table:
            self._add(name, value)
            if not isinstance(node, ast.Name):
                self.scope.outside[name] = self._stand_in(name, getattr(value, "name", None))
        return tree_of(column_factor(name).expression)

    def _with_columns_inside(self, node: ast.expr) -> ast.expr:
        node = copy.copy(node)
        match node:
            case ast.Call():
                self._with_columns_in_call(node)
            case ast.Subscript() if any(name in self.table for name in names_of(node.slice).values):
                node.slice = self._with_columns(node.slice)
            case ast.BinOp(op=ast.MatMult()) | ast.Compare(ops=[ast.In() | ast.NotIn()]):
                node.left = self._with_columns(node.left)
            case ast.ListComp() | ast.GeneratorExp():
                node.generators = [copy.copy(loop) for loop in node.generators]
                for loop in node.generators:
                    loop.iter = self._with_columns(loop.iter)
            case ast.Lambda():
                pass
            case _:
                for name, child in ast.iter_fields(node):
                    if isinstance(child, ast.expr):
                        setattr(node, name, self._with_columns(child))
                    elif isinstance(child, list):
                        setattr(node, name, [self._with_columns(c) if isinstance(c, ast.expr) else c for c in child])
        return node

    def _with_columns_in_call(self, node: ast.Call) -> None:
        is_method = False
        if isinstance(node.func, ast.Attribute):
            owner = node.func.value
            is_method = not (isinstance(owner, ast.Name) and owner.id not in self.table and self._is_module(owner.id))
            if last_name(node) not in _LOOKED_UP:
                node.func = self._with_columns_inside(node.func)
        if last_name(node) in _LOOK_UPS:
            if node.args and not is_method:
                node.args = [self._with_columns(node.args[0]), *node.args[1:]]
            return
        name = last_name(node)
        is_by_row = is_method or name in (*BUILT_IN, "where") or isinstance(vars(np).get(name), np.ufunc)
        resolver = self if is_by_row else replace(self, aligns_longer=False)
        node.args = [resolver._with_columns(arg) for arg in node.args]
        node.keywords = [ast.keyword(option.arg, resolver._with_columns(option.value)) for option in node.keywords]

    def _is_module(self, name: str) -> bool:
        return name == "np" or isinstance(self.namespace.get(name), ModuleType)

    def _is_for_each_row(self, value: Any) -> bool:
        """Whether a value has the table's length, or is a Series with all its labels."""
        value = value.values if isinstance(value, Result) else getattr(value, "__wrapped__", value)
        if isinstance(value, dict):  # the columns of a spline
            value = next(iter(value.values()), None) if hasattr(value, "__formulaic_metadata__") else None
        if not isinstance(value, np.ndarray | pd.Series | pd.Categorical | Curves) or value.ndim not in (1, 2):
            return False
        has_labels = isinstance(value, pd.Series) and value.index.is_unique and self.table.index.isin(value.index).all()
        return len(self.table) > 0 and (len(value) == len(self.table) or (self.aligns_longer and bool(has_labels)))

    def _add(self, name: str, values: Any) -> None:
        self.table[name] = by_position(as_column(values), self.table.index, name)

    def _stand_in(self, name: str, own_name: Any) -> Any:
        """What new data may have in place of an outside column: the table's equal column, or the training rows."""
        is_own = isinstance(own_name, str) and own_name in self.table and self.table[own_name].equals(self.table[name])
        return own_name if is_own else self.table[name].copy()


def _yields_to_built_in(found: Any, name: str, is_called: bool) -> bool:
    """Whether the caller's variable only happens to share a name, or is another library's version of ours."""
    if is_called and not callable(found):
        return True
    source = str(getattr(found, "__module__", None)).partition(".")[0]
    return name in BUILT_IN and (found is getattr(np, name, np) or source in ("patsy", "formulaic", "math"))
