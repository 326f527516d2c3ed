"""Operators and NumPy's functions on columns, as a statistician means them.

Left to Python, whole numbers overflow, True + True is True, and a comparison with a missing value is False.
Here a column's type changes no result, and a missing value stays missing, as in R.
"""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from funreg.curves import CurvesDtype
from funreg.errors import FunregError, warn
from funreg.formula.data import without_mask
from funreg.formula.limits import MOST_ITEMS

# Python's own meaning of each operator.
PYTHON: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: operator.pow, ast.MatMult: operator.matmul,
    ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.BitXor: operator.xor,
    ast.LShift: operator.lshift, ast.RShift: operator.rshift,
    ast.UAdd: operator.pos, ast.USub: operator.neg, ast.Invert: operator.invert, ast.Not: operator.not_,
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Gt: operator.gt, ast.GtE: operator.ge, ast.Is: operator.is_, ast.IsNot: operator.is_not,
    ast.In: lambda a, b: a in b, ast.NotIn: lambda a, b: a not in b,
}  # fmt: skip
_GROWING: set[Any] = {operator.add, operator.sub, operator.mul, operator.pow, operator.neg}
_GROWING |= {np.add, np.subtract, np.multiply, np.power, np.negative, np.square, np.reciprocal}
_CONDITIONS: set[Any] = {np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal}
_CONDITIONS |= {np.logical_and, np.logical_or, np.logical_xor, np.logical_not}
_BITWISE = {np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.invert}


def is_column(value: Any) -> bool:
    return isinstance(value, pd.Series) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _kind(value: Any) -> str:
    """NumPy's letter for the type of a number or a column: b, i, u, f and so on."""
    if isinstance(value, bool | int | float):
        return "b" if isinstance(value, bool) else "i" if isinstance(value, int) else "f"
    return getattr(getattr(value, "dtype", None), "kind", "O")


def _as_type(value: Any, kind: type) -> Any:
    """A number or a column as integers or floats, with its missing values."""
    if not hasattr(value, "astype"):
        return kind(value)
    is_nullable = not isinstance(value.dtype, np.dtype)
    return value.astype("Int64" if kind is int and is_nullable else np.int64 if kind is int else float)


def operate(kind: ast.AST, *operands: Any) -> Any:
    """The value of a unary or binary operator, or of one comparison."""
    function = PYTHON[type(kind)]
    if isinstance(kind, ast.Not | ast.Invert):
        return _negation(operands[0]) if is_column(operands[0]) else function(*operands)
    if isinstance(kind, ast.cmpop):
        return _comparison(kind, *operands)
    if isinstance(kind, ast.BitAnd | ast.BitOr | ast.BitXor):
        return _logic(function, *operands)
    if isinstance(kind, ast.Pow) and all(_kind(operand) == "b" for operand in operands):
        raise FunregError("^ and ** are powers. For one condition or the other but not both, write a != b.")
    if isinstance(kind, ast.LShift) and not is_column(operands[1]) and operands[1] > 62:
        raise FunregError("The shift is too large. Multiply by a power of 2.")
    return calculate(function, *operands)


def operate_as_python(kind: ast.AST, *operands: Any) -> Any:
    """An operator in a fit from a format 1 file, whose coefficients belong to Python's meanings."""
    if isinstance(kind, ast.BitXor) and any(_kind(operand) in "iu" for operand in operands):
        warn("This saved fit took ^ for a bitwise exclusive or, not for a power, and still does. Fit it again.")
    is_on_numbers = any(is_column(operand) and _kind(operand) in "biu" for operand in operands)
    if isinstance(kind, ast.cmpop) or (is_on_numbers and all(_kind(operand) in "biuf" for operand in operands)):
        return PYTHON[type(kind)](*operands)
    return operate(kind, *operands)


def calculate(function: Callable[..., Any], *operands: Any) -> Any:
    """An arithmetic operator or a ufunc, with True as 1, and in floats where whole numbers would overflow."""
    if function in (operator.mul, operator.mod):
        _check_repetition(function, operands)
    if function in _CONDITIONS:
        return keeping_missing(function(*operands), *operands)
    if function in _BITWISE:
        return function(*operands)
    numbers = [_as_type(operand, int) if _is_narrow(operand) else operand for operand in operands]
    if function not in _GROWING or not all(_kind(number) in "iu" for number in numbers):
        return function(*numbers)
    floats = function(*(_as_type(number, float) for number in numbers))
    lowest = 0 if any(_kind(number) == "u" for number in numbers) else -(2.0**63)
    is_exact = np.isnan(floats) | ((floats >= lowest) & (floats < lowest + 2.0**64) & (floats % 1 == 0))
    has_negative_power = function in (operator.pow, np.power) and np.any(_as_type(numbers[1], float) < 0)
    return function(*numbers) if np.all(is_exact) and not has_negative_power else floats


def _is_narrow(value: Any) -> bool:
    return _kind(value) == "b" or (_kind(value) in "iu" and getattr(getattr(value, "dtype", None), "itemsize", 8) < 8)


def _check_repetition(function: Callable[..., Any], operands: tuple[Any, ...]) -> None:
    """`*` and `%` mean something else for text and lists."""
    for operand, other in (operands, operands[::-1]):
        if isinstance(operand, str | bytes) or (is_column(operand) and pd.api.types.is_string_dtype(operand)):
            raise FunregError("Text cannot be multiplied. An interaction a:b or a * b stands outside any call.")
        is_repeated = (
            function is operator.mul and isinstance(operand, list | tuple) and isinstance(other, int | np.integer)
        )
        if is_repeated and (len(operand) * int(other) > MOST_ITEMS or not all(map(np.isscalar, operand))):
            raise FunregError("The repeated list is too long, or holds other lists.")


def missing_in(value: Any) -> Any:
    """Where a column or a number is missing; False for anything else."""
    return np.asarray(pd.isna(value)) if is_column(value) or isinstance(value, float) else False


def keeping_missing(result: Any, *operands: Any) -> Any:
    """A column, made missing wherever one of its operands is. Booleans and integers become nullable for that."""
    if not is_column(result) or result.ndim != 1 or isinstance(result.dtype, CurvesDtype):
        return result
    is_missing = np.zeros(len(result), dtype=bool)
    for operand in operands:
        if is_column(operand) and operand.shape == result.shape:
            is_missing |= missing_in(operand)
    if not is_missing.any():
        return result
    return pd.Series(result, dtype={"b": "boolean", "i": "Int64"}.get(_kind(result))).mask(is_missing)


def passing_missing(function: Callable[..., Any], column: Any, *args: Any, **options: Any) -> Any:
    """A function of each row of a column that would refuse a missing value, or turn it into a real one."""
    is_missing = missing_in(column)
    if np.ndim(is_missing) != 1 or not is_missing.any() or isinstance(column.dtype, CurvesDtype):
        return function(column, *args, **options)
    if is_missing.all():
        return pd.Series(np.nan, index=range(len(column)))
    filled = pd.Series(column).fillna(pd.Series(column).dropna().iloc[0])
    return keeping_missing(function(without_mask(filled), *args, **options), column)


def _comparison(kind: ast.cmpop, left: Any, right: Any) -> Any:
    function = PYTHON[type(kind)]
    if not is_column(left) and not is_column(right):
        return function(left, right)
    if isinstance(kind, ast.Is | ast.IsNot) or right is None or (isinstance(right, float) and np.isnan(right)):
        raise FunregError("To compare a column's values, write ==; to find the missing ones, write x.isna().")
    if isinstance(kind, ast.In | ast.NotIn):
        if not is_column(left):
            raise FunregError("`in` takes a column on its left, as in g in ['a', 'b'].")
        is_member = pd.Series(left).isin(right)
        return keeping_missing(is_member if isinstance(kind, ast.In) else ~is_member, left)
    for column, constant in ((left, right), (right, left)):
        if is_column(column) and isinstance(constant, str) and _kind(column) in "biuf":
            raise FunregError(f"Numbers are compared with the text {constant!r}. Leave out its quotes.")
        if is_column(column) and isinstance(constant, int | float) and pd.api.types.is_string_dtype(column):
            raise FunregError(f"Text is compared with the number {constant!r}. Write {str(constant)!r}, with quotes.")
    return keeping_missing(function(left, right), left, right)


def as_condition(value: Any) -> Any:
    """Booleans, or zeros and ones, as booleans."""
    if _kind(value) == "b" or not is_column(value) or isinstance(value.dtype, CurvesDtype):
        return value
    if _kind(value) not in "iuf" or not np.all(missing_in(value) | np.isin(_as_type(value, float), (0, 1))):
        raise FunregError("&, | and ~ take conditions, or zeros and ones. To work on bits, write np.bitwise_and(a, b).")
    return keeping_missing(value == 1, value)


def _negation(value: Any) -> Any:
    return ~as_condition(value)


def _logic(function: Callable[..., Any], left: Any, right: Any) -> Any:
    """And, or, and exclusive or. With a whole number on one side, as in `flags & 4`, they work bit by bit."""
    if any(_kind(operand) in "iu" and not is_column(operand) for operand in (left, right)):
        return function(left, right)
    return function(as_condition(left), as_condition(right))


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    """`np.where`, with a missing result where the condition is missing."""
    choices = _as_array(if_true), _as_array(if_false)
    return passing_missing(lambda known: np.where(np.asarray(known, dtype=bool), *choices), condition)


def select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    """`np.select`, likewise."""
    for condition, choice in zip(conditions[::-1], choices[::-1], strict=True):
        default = where(condition, choice, default)
    return default


def _as_array(value: Any) -> Any:
    """Nullable numbers as floats, since NumPy has no NA."""
    is_nullable = isinstance(value, pd.Series) and not isinstance(value.dtype, np.dtype) and _kind(value) in "biuf"
    return value.to_numpy(dtype=float, na_value=np.nan) if is_nullable and value.hasnans else value
