"""What pandas and NumPy compute on a column of curves: ufuncs, comparisons, summaries and edits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray
from pandas.api.types import infer_dtype, is_list_like

from funreg._typing import Array
from funreg.curves import edits, numpy_functions, pointwise, summaries
from funreg.curves.coerce import as_numbers
from funreg.curves.curve import Curve
from funreg.curves.storage import Dense, Storage
from funreg.curves.tables import read_cells
from funreg.errors import FunregError, FunregTypeError


class Operations(pointwise.Arithmetic, pointwise.Conditions, ExtensionArray):
    """The computing half of `Curves`, which can be built from a storage."""

    @property
    def storage(self) -> Storage:
        raise NotImplementedError

    def _like(self, storage: Storage) -> Self:
        return type(self)(storage)

    def _with_values(self, storage: Storage) -> Any:
        """Other values for the same rows."""
        raise NotImplementedError

    def _operand(self, other: Any) -> Any:
        """Curves as their storage, a single curve as read at the positions of these, and numbers as they are."""
        if isinstance(other, Curve):
            return pointwise.read_off(Dense(other.values[None], other.grid), self.storage)
        return other.storage if isinstance(other, Operations) else other

    # Value by value

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc in (np.isnan, np.isfinite, np.isinf):
            raise FunregTypeError(
                f"np.{ufunc.__name__} does not take curves. X.isna() finds missing curves, and "
                f"np.{ufunc.__name__}(X.curves.to_matrix()) tests each value."
            )
        if not pointwise.is_pointwise(ufunc, method, inputs, options):
            return NotImplemented
        if ufunc in (np.equal, np.not_equal):
            return (self == inputs[inputs[0] is self]) ^ (ufunc is np.not_equal)
        longest = max((x for x in inputs if isinstance(x, Operations)), key=len)
        operands = [longest._operand(x) for x in inputs]
        return longest._with_values(pointwise.apply(ufunc, operands, longest.storage))

    def __array_function__(self, function: Any, types: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
        name = function.__name__.removeprefix("nan")
        is_first = bool(args) and args[0] is self
        if is_first and numpy_functions.edits_each_value(function):
            return numpy_functions.edit(function, self.clip, self.round_values, args[1:], options)
        is_across_curves = len(args) == 1 and options.keys() <= {"axis", "ddof"} and not options.get("axis")
        if is_first and is_across_curves and name in summaries.SUMMARIES:
            return self._reduce(name, ddof=options.get("ddof", 0))
        return numpy_functions.on_cells(function, args, options)

    def __eq__(self, other: object) -> Any:
        if isinstance(other, pd.Series | pd.DataFrame | pd.Index):
            return NotImplemented
        cells: Any = other if is_list_like(other) else [other] * len(self)
        if len(cells) != len(self):
            raise FunregError("Lengths must match to compare curves.")
        # A number that occurs nowhere equals no curve and no value, so `table.replace(-999, np.nan)` can go on.
        if _are_numbers(other) and (self.storage.values == pointwise.aligned(other, self.storage)).any():
            raise FunregTypeError(
                "== and a table's replace compare whole curves, not their values. For curves that are 1 at the "
                "value c, write (X >= c) & (X <= c). To change that value, write X.replace(c, new) on the column."
            )
        return np.array([isinstance(b, Curve) and a == b for a, b in zip(self, cells, strict=True)], dtype=bool)

    def clip(self, lower: Any = None, upper: Any = None) -> Self:
        """The curves with each value bounded by a number, a Curve, or a number or curve for each row."""
        return self._with_values(edits.clip(self.storage, self._operand(lower), self._operand(upper)))

    def round_values(self, decimals: int = 0) -> Self:
        """The curves with each value rounded. This is `Series.round`."""
        return self._with_values(pointwise.with_values(self.storage, self.storage.values.round(decimals)))

    def keep_values(self, condition: Self, other: Any) -> Self:
        """The curves with `other` wherever the curves in `condition` are 0. This is `Series.where`."""
        return self._with_values(edits.keep(self.storage, condition.storage, self._operand(other)))

    def replace_values(self, pairs: Sequence[tuple[Any, Any]]) -> Self:
        """The curves with the first number of each pair replaced by the second. This is `Series.replace`."""
        return self._with_values(edits.replace(self.storage, pairs))

    # Gaps

    @property
    def _hasna(self) -> bool:
        # pandas calls `fillna` only if this is true, so gaps count too.
        return bool((self.storage.counts() < max(len(self.storage.grid), 1)).any())

    def __contains__(self, item: object) -> bool:
        if isinstance(item, float) and np.isnan(item):
            return bool(self.isna().any())
        return isinstance(item, Curve) and bool((self == item).any())

    def fillna(self, value: Any = None, limit: int | None = None, copy: bool = True, **options: Any) -> Self:
        """Fill gaps and missing curves with a number, or missing curves alone with a curve."""
        if not _are_numbers(value):
            return super().fillna(value, limit=limit, copy=copy, **options)
        if limit is not None:
            raise FunregError("fillna with a number fills every gap of the curves. Leave out limit=.")
        filled = self._with_values(edits.fill(self.storage, value))
        if copy:
            return filled
        self[:] = filled
        return self

    def _pad_or_backfill(self, *, limit_area: str | None = None, **options: Any) -> Self:
        # Without this, pandas 2.2 takes an array with its own `fillna` for an outdated one.
        return super()._pad_or_backfill(limit_area=limit_area, **options)

    def interpolate(self, **options: Any) -> NoReturn:
        """Refused, because pandas interpolates from row to row."""
        raise FunregTypeError(
            "interpolate would mix the curves of different rows. To fill the gaps along each curve, use "
            "X.curves.smooth(). The models take curves with gaps as they are."
        )

    # Across curves

    def _reduce(self, name: str, *, skipna: bool = True, keepdims: bool = False, **options: Any) -> Any:
        values, grid = summaries.summarise(name, self.storage, skipna, **options)
        result = self._like(Dense(values[None], grid, self.storage.ruler))
        return result if keepdims else result[0]

    def _quantile(self, qs: Array, interpolation: str) -> Self:
        quantiles = [self._reduce("quantile", q=q, interpolation=interpolation) for q in qs]
        return self._like(replace(read_cells(quantiles), ruler=self.storage.ruler))

    def _accumulate(self, name: str, **options: Any) -> NoReturn:
        # Not a TypeError, after which np.cumsum would go on to add up the rows by itself.
        raise FunregError(
            f"{name} is not defined for curves. To run along each curve, write "
            f"Curves(pd.DataFrame(X.curves.to_matrix()).{name}(axis=1), X.curves.grid)."
        )

    def _groupby_op(self, *, how: str, ngroups: int, ids: Array, has_dropped_na: bool, **options: Any) -> Any:
        if how in ("first", "last"):
            return super()._groupby_op(how=how, ngroups=ngroups, ids=ids, has_dropped_na=has_dropped_na, **options)
        if how not in summaries.SUMMARIES:
            summaries.refuse(how)
        return self._like(summaries.summarise_groups(how, self.storage, ids, ngroups, **options))


def _are_numbers(values: Any) -> bool:
    """Whether `values` is a number or a sequence of numbers, and not all missing."""
    cells = values if is_list_like(values) else [values]
    if isinstance(cells, Operations | Mapping):
        return False
    is_numeric = infer_dtype(cells) in ("integer", "floating", "mixed-integer-float")
    return is_numeric and not np.isnan(as_numbers(cells)).all()
