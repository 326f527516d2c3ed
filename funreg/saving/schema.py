"""Records, and the check of their fields against a format's types.

A type is written like a Python annotation. It is parsed and never evaluated.

    None, 'text', A | B         that value; either type
    bool, text, integer         a plain value
    number, finite, positive    an integer or a float; `number` may be NaN or infinite
    count, count[n]             an integer that is not negative; one that equals the size n
    label                       a level or a row label: any value that can be hashed, and holds no record
    ruler                       the name of some positions, and whether they are times
    data, anything              any value that holds no record; any value
    list[T], list[T, n]         a list; one of n items
    tuple[A, B], tuple[T, ...]  a tuple of these types; one whose last type repeats
    dict[K, V], {'a': A}        a dict; one with exactly these keys
    float[n, k]                 an array of this shape, of float32 or float64; also double, int, bool and real
    grid[j]                     two or more finite floats that increase
    curves[n, j], index[n]      n curves on one grid of j positions (curves[n] may be irregular); n row labels
    categorical[n], cells[n]    a Categorical; whatever a Series can hold
    series[T], series[T, L]     a Series whose values are a T; one whose labels are each an L
    frame, frame[T]             a DataFrame; one whose columns are each a T
    frame[{'a': A}]             one with exactly these columns
    Basis, Basis(k=size)        a record, or a named type; one whose own size k is this record's `size`
    T | absent                  a field that may be left out

A size is a number, a name, or a sum or product of names that earlier fields have set. A name has one value throughout
a record, which is at least 1 unless the name ends in an underscore. A lone underscore is any size.
"""

import ast
import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from funreg.curves import Curves, Ruler

Sizes = dict[str, int]
_ABSENT = object()


@dataclass(eq=False, repr=False)
class Record:
    """One of funreg's objects as plain data. Its fields may hold other records."""

    name: str
    fields: dict[str, Any]


@dataclass(frozen=True)
class Schema:
    """One format: the type of each field of each record, and the types that have names."""

    records: Mapping[str, Mapping[str, str]]
    types: Mapping[str, str]

    def may_omit(self, record: str, field: str) -> bool:
        return self.records[record][field].endswith("| absent")


class Checker:
    """Checks values against a schema, each record once however often it is referred to."""

    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self._checked: dict[Record, Sizes] = {}

    def check(self, value: Any, notation: str, what: str) -> None:
        """Raise ValueError unless the value, and every record in it, has its type."""
        if not self._matches(value, _parsed(notation), {}):
            raise ValueError(f"{what} is not {notation}")

    def check_record(self, record: Record) -> Sizes:
        """The sizes that a record's fields set. Raises ValueError unless each has its type."""
        if record in self._checked:
            return self._checked[record]
        if record.name not in self._schema.records:
            raise ValueError(f"{record.name!r:.60} is not a kind of record")
        types = self._schema.records[record.name]
        if unknown := record.fields.keys() - types.keys():
            raise ValueError(f"{record.name} has no field {min(unknown)!r:.60}")
        sizes: Sizes = {}
        for field, notation in types.items():
            if not self._matches(record.fields.get(field, _ABSENT), _parsed(notation), sizes):
                known = "".join(f", {name} = {size}" for name, size in sizes.items())
                raise ValueError(f"{record.name}.{field} is not {notation}{known}")
        self._checked[record] = sizes
        return sizes

    def _matches(self, value: Any, kind: ast.expr, sizes: Sizes) -> bool:
        """Whether the value is of this kind. Sizes that it is the first to have are added to `sizes`."""
        match kind:
            case ast.Name(id=name):
                return self._is_a(value, name, sizes)
            case ast.Constant(value=constant):
                return type(value) is type(constant) and value == constant
            case ast.BinOp(left=first, op=ast.BitOr(), right=second):
                trial = dict(sizes)
                if self._matches(value, first, trial):
                    sizes.update(trial)
                    return True
                return self._matches(value, second, sizes)
            case ast.Call(func=record, keywords=shared):
                if not self._matches(value, record, sizes):
                    return False
                its_sizes = self.check_record(value)
                return all(_has_size(its_sizes[str(pair.arg)], pair.value, sizes) for pair in shared)
            case ast.Dict(keys=keys, values=kinds):
                names = [ast.literal_eval(key) for key in keys if key]
                if not isinstance(value, dict) or value.keys() != set(names):
                    return False
                return self._each_matches([value[name] for name in names], kinds, sizes)
            case ast.Subscript(value=ast.Name(id=name), slice=inside):
                arguments = inside.elts if isinstance(inside, ast.Tuple) else [inside]
                if name in _SHAPED:
                    return _SHAPED[name](value) and _has_shape(_shape(value, len(arguments)), arguments, sizes)
                return self._holds(value, name, arguments, sizes)
        raise NotImplementedError(f"{ast.unparse(kind)} is not a type")

    def _is_a(self, value: Any, name: str, sizes: Sizes) -> bool:
        if name in _PLAIN:
            return _PLAIN[name](value)
        if name in self._schema.types:
            return self._matches(value, _parsed(self._schema.types[name]), sizes)
        if name not in self._schema.records:
            raise NotImplementedError(f"{name} is not a type")
        if not isinstance(value, Record) or value.name != name:
            return False
        self.check_record(value)
        return True

    def _holds(self, value: Any, container: str, arguments: list[ast.expr], sizes: Sizes) -> bool:
        """Whether the value is this container, with the contents that the arguments describe."""
        match container, value, arguments:
            case "list", list(), [item]:
                return self._all_match(value, item, sizes)
            case "list", list(), [item, length]:
                return _has_size(len(value), length, sizes) and self._all_match(value, item, sizes)
            case "tuple", tuple(), [*first, item, ast.Constant(value=dots)] if dots is Ellipsis:
                rest = value[len(first) :]
                return self._each_matches(value[: len(first)], first, sizes) and self._all_match(rest, item, sizes)
            case "tuple", tuple(), _:
                return self._each_matches(value, arguments, sizes)
            case "dict", dict(), [key, item]:
                return self._all_match(value, key, sizes) and self._all_match(value.values(), item, sizes)
            case "series", pd.Series(), [cells]:
                return self._matches(value.values, cells, sizes)
            case "series", pd.Series(), [cells, label]:
                return self._matches(value.values, cells, sizes) and self._all_match(value.index, label, sizes)
            case "frame", pd.DataFrame(), [ast.Dict() as named]:
                columns = {name: column.values for name, column in value.items()}
                return value.columns.is_unique and self._matches(columns, named, sizes)
            case "frame", pd.DataFrame(), [cells]:
                return not value.empty and self._all_match((column.values for _, column in value.items()), cells, sizes)
        return False

    def _all_match(self, values: Iterable[Any], kind: ast.expr, sizes: Sizes) -> bool:
        return all(self._matches(value, kind, sizes) for value in values)

    def _each_matches(self, values: Any, kinds: list[ast.expr], sizes: Sizes) -> bool:
        pairs = zip(values, kinds, strict=True)
        return len(values) == len(kinds) and all(self._matches(value, kind, sizes) for value, kind in pairs)


@cache
def _parsed(notation: str) -> ast.expr:
    return ast.parse(notation, mode="eval").body


# Sizes


def _shape(value: Any, n_axes: int) -> tuple[int, ...]:
    if isinstance(value, int):
        return (value,)
    if isinstance(value, Curves) and n_axes == 2 and not value.storage.is_ragged:
        return len(value), len(value.grid)
    return value.shape if isinstance(value, np.ndarray) else (len(value),)


def _has_shape(shape: tuple[int, ...], wanted: list[ast.expr], sizes: Sizes) -> bool:
    pairs = zip(shape, wanted, strict=True)
    return len(shape) == len(wanted) and all(_has_size(size, one, sizes) for size, one in pairs)


def _has_size(size: int, wanted: ast.expr, sizes: Sizes) -> bool:
    if not isinstance(wanted, ast.Name):
        return size == _computed(wanted, sizes)
    if wanted.id == "_":
        return True
    if size == 0 and not wanted.id.endswith("_"):
        return False
    return size == sizes.setdefault(wanted.id, size)


def _computed(size: ast.expr, sizes: Sizes) -> int:
    match size:
        case ast.Constant(value=int(number)):
            return number
        case ast.Name(id=name):
            return sizes[name]
        case ast.BinOp(left=left, op=ast.Add(), right=right):
            return _computed(left, sizes) + _computed(right, sizes)
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            return _computed(left, sizes) * _computed(right, sizes)
    raise NotImplementedError(f"{ast.unparse(size)} is not a size")


# The types that hold no others


def _is_number(value: Any) -> bool:
    return isinstance(value, float) or (type(value) is int and abs(value) < 2**63)


def _is_count(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**63


def _is_label(value: Any) -> bool:
    if isinstance(value, tuple | frozenset):
        return all(map(_is_label, value))
    return isinstance(value, Hashable) and _is_data(value)


def _is_data(value: Any) -> bool:
    if isinstance(value, dict):
        return all(map(_is_data, value.items()))
    if isinstance(value, list | tuple | frozenset):
        return all(map(_is_data, value))
    return value is not _ABSENT and not isinstance(value, Record)


def _is_float_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype in (np.float32, np.float64)


def _is_int_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "i"


def _is_grid(value: Any) -> bool:
    if not _is_float_array(value) or value.ndim != 1 or len(value) < 2:
        return False
    return bool(np.isfinite(value).all() and (value[1:] > value[:-1]).all())


_PLAIN: dict[str, Callable[[Any], bool]] = {
    "absent": lambda value: value is _ABSENT,
    "bool": lambda value: isinstance(value, bool),
    "text": lambda value: isinstance(value, str),
    "integer": lambda value: type(value) is int,
    "count": _is_count,
    "number": _is_number,
    "finite": lambda value: _is_number(value) and math.isfinite(value),
    "positive": lambda value: _is_number(value) and 0 < value < math.inf,
    "label": _is_label,
    "data": _is_data,
    "anything": lambda value: value is not _ABSENT,
    "ruler": lambda value: isinstance(value, Ruler),
    "frame": lambda value: isinstance(value, pd.DataFrame),
}
_CELLS = np.ndarray, list, Curves, pd.Categorical, pd.arrays.StringArray, pd.arrays.ArrowStringArray
_SHAPED: dict[str, Callable[[Any], bool]] = {
    "count": _is_count,
    "float": _is_float_array,
    "double": lambda value: isinstance(value, np.ndarray) and value.dtype == np.float64,
    "int": _is_int_array,
    "real": lambda value: _is_float_array(value) or _is_int_array(value),
    "bool": lambda value: isinstance(value, np.ndarray) and value.dtype == bool,
    "grid": _is_grid,
    "curves": lambda value: isinstance(value, Curves),
    "index": lambda value: isinstance(value, pd.Index),
    "categorical": lambda value: isinstance(value, pd.Categorical),
    "cells": lambda value: isinstance(value, _CELLS) and _is_data(value),
}
