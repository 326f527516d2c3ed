"""The value of an expression, in one form whatever computed it."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.curves import Curves
from funreg.errors import FunregError, FunregTypeError


@dataclass(frozen=True, eq=False)
class Coding:
    """What an expression says about its columns in a design, beyond its values."""

    is_factor: bool = False  # as C() declares
    contrasts: Any = None
    levels: list[Any] | None = None  # in the order of the contrasts, if they were given
    column_names: list[Any] | None = None  # of a matrix
    spans_intercept: bool = False  # so that one column is left out where the model has the constant already


@dataclass(frozen=True, eq=False)
class Result:
    """A Series of single values or curves, or a matrix with a row for each row of the table."""

    values: Any
    coding: Coding = field(default_factory=Coding)

    @classmethod
    def of(cls, value: Any, n_rows: int, name: str) -> "Result":
        """Whatever an expression gave, checked to have one entry for each row."""
        index = pd.RangeIndex(n_rows)
        result = value if isinstance(value, Result) else _from_formulaic(value)
        values = result.values
        if isinstance(values, dict):
            values = pd.DataFrame({key: np.asarray(part) for key, part in values.items() if str(key)[:2] != "__"})
        if not pd.api.types.is_list_like(values) or not hasattr(values, "__getitem__") or len(values) != n_rows:
            raise FunregError(f"{name} must have one value for each row of data. Add it to data as a column.")
        if isinstance(values, pd.Series | pd.DataFrame) and _is_reordered(values.index, index):
            values = values.reindex(index)
        if isinstance(values, pd.DataFrame):
            result = replace(result, coding=replace(result.coding, column_names=values.columns.tolist()))
        if isinstance(values, pd.Series | Curves) or np.ndim(values) == 1:
            return replace(result, values=pd.Series(getattr(values, "array", values), index=index, copy=False))
        matrix = np.asarray(values)
        if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
            raise FunregTypeError(f"{name} must give a column, or a matrix of numbers.")
        return replace(result, values=matrix)

    @property
    def is_matrix(self) -> bool:
        return isinstance(self.values, np.ndarray)

    def missing(self) -> Array:
        """The rows that lack a value. A matrix may stand for curves, so a row with some values is not missing."""
        return np.isnan(self.values).all(axis=1) if self.is_matrix else np.asarray(self.values.array.isna())

    def rows(self, is_kept: Array) -> Self:
        return self if is_kept.all() else replace(self, values=self.values[is_kept])

    def agrees_with(self, other: "Result", rows: slice = slice(None)) -> bool:
        """Whether the given rows have the other's values, but for rounding."""
        expected = _cells(self.values[rows] if self.is_matrix else self.values.iloc[rows])
        found = _cells(other.values)
        if expected.shape != found.shape:
            return False
        if expected.dtype.kind == found.dtype.kind == "f":
            size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
            return bool(np.allclose(expected, found, rtol=1e-6, atol=1e-9 * size, equal_nan=True))
        is_known = ~pd.isna(expected)
        return bool((is_known == ~pd.isna(found)).all() and (expected[is_known] == found[is_known]).all())


def _cells(values: Any) -> Any:
    return values.array.to_long()["value"].to_numpy() if values.dtype == "curves" else np.asarray(values)


def _is_reordered(labels: pd.Index, index: pd.Index) -> bool:
    return not labels.equals(index) and labels.is_unique and bool(index.isin(labels).all())


def _from_formulaic(value: Any) -> Result:
    """A value with the notes that formulaic's transforms, such as bs() and poly(), put on theirs."""
    notes = getattr(value, "__formulaic_metadata__", None)
    if notes is None:
        return Result(value)
    names = None if notes.column_names is None else list(notes.column_names)
    is_factor = notes.kind.value == "categorical"
    return Result(value.__wrapped__, Coding(is_factor, column_names=names, spans_intercept=notes.spans_intercept))
