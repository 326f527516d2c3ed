"""What a saved formula may contain: arithmetic on columns, and functions that only compute.

A loaded fit evaluates its expressions whenever it predicts, so this is what keeps a file from running code.
"""

import ast
from collections.abc import Collection, Mapping
from importlib import import_module
from typing import Any

import numpy as np

from funreg.formula.functions import BUILT_IN

_SYNTAX = (
    ast.Constant, ast.Call, ast.keyword, ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.List,
    ast.Tuple, ast.Dict, ast.Subscript, ast.Slice, ast.Load, ast.operator, ast.unaryop, ast.boolop, ast.cmpop,
)  # fmt: skip
_PYTHON = {"abs", "bool", "float", "int", "len", "list", "max", "min", "pow", "range", "round", "str"}
_MEMBERS = (
    "curves derivative grid integrate smooth to_matrix to_numpy values abs astype between clip eq fillna ge gt isin "
    "isna le lt map mask max mean median min ne notna quantile replace round std sum var where T cat codes str lower "
    "upper strip dt year quarter month day dayofweek dayofyear weekday hour minute days total_seconds treatment "
    "helmert diff poly SAS"
)
_TAKING_TYPES = ("astype", "to_numpy")  # which must be called in plain sight, so that their dtypes can be checked
_NUMPY = (
    "array asarray clip column_stack digitize e inf interp isin linspace max mean median min nan percentile pi "
    "quantile round select sinc std var where"
)
MODULES = {"numpy": _NUMPY, "scipy.special": "", "math": "e inf pi tau", "pandas": "cut qcut"}  # and their ufuncs


def forbidden_part(
    tree: ast.expr, columns: Collection[str], captured: Mapping[str, Any], modules: Mapping[str, str]
) -> str | None:
    """The first part of a tree that a saved file may not hold, if any. A name means what it does to `Scope`."""
    nodes = list(ast.walk(tree))
    owners = {node.value for node in nodes if isinstance(node, ast.Attribute)}
    callees = {node.func for node in nodes if isinstance(node, ast.Call)}
    modules = {**({} if "np" in captured else {"np": "numpy"}), **modules}
    for node in nodes:
        match node:
            case ast.Attribute(value=ast.Name(id=name), attr=member) if name in modules and name not in columns:
                is_allowed = _only_computes(modules[name], member)
            case ast.Attribute(attr=member):
                is_allowed = member in _MEMBERS.split() and (node in callees or member not in _TAKING_TYPES)
            case ast.Name(id=name) if name in columns and node not in callees:
                is_allowed = True
            case ast.Name(id=name) if name in modules:
                is_allowed = node in owners
            case ast.Name(id=name) if name in captured:
                is_allowed = isinstance(captured[name], np.ufunc) or not callable(captured[name])
            case ast.Name(id=name):
                is_allowed = name in BUILT_IN or name in _PYTHON
            case _:
                is_allowed = isinstance(node, _SYNTAX)
        if not is_allowed:
            return ast.unparse(node)
    return None


def _only_computes(module: str, member: str) -> bool:
    if module not in MODULES:
        return False
    return member in MODULES[module].split() or isinstance(vars(import_module(module)).get(member), np.ufunc)
