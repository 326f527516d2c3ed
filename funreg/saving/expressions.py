"""What a saved formula may contain: arithmetic on columns, and functions that only compute.

A loaded fit evaluates its formula's expressions whenever it predicts, so this is what keeps a file from running code.
"""

import ast
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from funreg.errors import FunregError
from funreg.formula import Scope
from funreg.formula.scope import built_in

_SYNTAX = (
    ast.Expression, ast.Constant, ast.Name, ast.Attribute, ast.Call, ast.keyword, ast.BinOp, ast.UnaryOp, ast.BoolOp,
    ast.Compare, ast.IfExp, ast.List, ast.Tuple, ast.Dict, ast.Subscript, ast.Slice, ast.Load, ast.operator,
    ast.unaryop, ast.boolop, ast.cmpop,
)  # fmt: skip
_BUILTINS = {"Q", "abs", "bool", "float", "int", "len", "list", "max", "min", "pow", "range", "round", "str"}
_NUMPY = "array asarray clip column_stack digitize e inf interp isin linspace nan pi round select sinc where"
_MEMBERS = (
    "curves derivative grid integrate smooth to_matrix to_numpy values abs astype between clip eq fillna ge gt isin "
    "isna le lt map max mean median min ne notna replace round std sum where T cat codes str lower upper strip dt year "
    "quarter month day dayofweek dayofyear weekday hour minute days total_seconds treatment helmert diff poly SAS"
)
_MODULE_MEMBERS = {"numpy": _NUMPY.split(), "scipy.special": [], "math": ["e", "inf", "pi", "tau"], "pandas": ["cut"]}


def offence(expression: str, scope: Scope) -> str | None:
    """The first part of an expression that a saved file may not hold, if any."""
    nodes = list(ast.walk(ast.parse(expression, mode="eval")))
    modules = {name: module for name, module in {"np": "numpy", **scope.modules}.items() if name not in scope.columns}
    owners = [node.value for node in nodes if isinstance(node, ast.Attribute)]
    known = {*scope.columns, *scope.captured, *built_in(), *_BUILTINS}
    has_state = any(
        isinstance(node, ast.Name) and hasattr(built_in().get(node.id), "__is_stateful_transform__") and node.id != "Q"
        for node in nodes
    )
    for node in nodes:
        match node:
            case ast.Attribute(value=ast.Name(id=name), attr=member) if name in modules:
                is_allowed = _is_pure(modules[name], member)
            case ast.Attribute(attr=member):
                is_allowed = member in _MEMBERS.split()
            case ast.Name(id=name) if name in modules or name in scope.modules:
                is_allowed = node in owners and name in modules
            case ast.Name(id=name):
                is_allowed = name in known and not name.startswith("__") and not callable(scope.captured.get(name))
                is_allowed = is_allowed or isinstance(scope.captured.get(name), np.ufunc)
            case ast.Constant(value=str(text) | bytes(text)) if has_state:
                # formulaic pastes the text of a stateful call into code, so it must not be able to end a string.
                is_allowed = not set(repr(text)[1:-1]) & set("\"'\\`")
            case _:
                is_allowed = isinstance(node, _SYNTAX)
        if not is_allowed:
            return ast.unparse(node)
    return None


def _is_pure(module: str, member: str) -> bool:
    from importlib import import_module

    if module not in _MODULE_MEMBERS:
        return False
    return member in _MODULE_MEMBERS[module] or isinstance(vars(import_module(module)).get(member), np.ufunc)


def check(expression: str, scope: Scope) -> None:
    if expression not in scope.columns and (part := offence(expression, scope)):
        raise FunregError(
            f"{expression} needs {part}, which is your own code, and a saved file holds no code. Compute it as a "
            "column of the data before fitting, or use pickle."
        )


@dataclass(eq=False)
class SavedScope(Scope):
    """The scope of a loaded fit, which trusts no expression."""

    def evaluate(self, expression: str, table: pd.DataFrame) -> Any:
        check(expression, self)
        return super().evaluate(expression, table)
