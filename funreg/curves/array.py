"""`Curves`, the pandas extension array whose cells are curves."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionDtype, no_default, register_extension_dtype
from pandas.api.indexers import check_array_indexer
from pandas.api.types import is_integer, is_list_like, pandas_dtype

from funreg._typing import Array
from funreg.curves import arrow, tables
from funreg.curves.by_id import HOLDS_ROW_LABELS, CurvesById, Ids
from funreg.curves.coerce import as_numbers, sorted_grid
from funreg.curves.curve import Curve
from funreg.curves.operations import Operations
from funreg.curves.ruler import Ruler
from funreg.curves.storage import Dense, Ragged, Storage, concatenate, from_points
from funreg.errors import FunregError, FunregTypeError


@register_extension_dtype
class CurvesDtype(ExtensionDtype):
    """The dtype of a column of curves, named "curves". A missing curve is NaN.

    Examples
    --------
    >>> pd.Series(Curves([[1.0, 2.0]])).dtype == "curves"
    True
    """

    name = "curves"
    type = Curve
    na_value = np.nan

    @classmethod
    def construct_array_type(cls) -> Any:
        return Curves

    def __from_arrow__(self, array: Any) -> "Curves":
        return Curves(arrow.from_arrow(array))

    def __repr__(self) -> str:
        return self.name


class Curves(Operations):
    """A column of curves: dense, with gaps, or each at its own positions.

    Arithmetic, NumPy ufuncs, `<` and `>` work pointwise. A curve with no observed point is missing.

    Parameters
    ----------
    values : array of shape (n, J)
        One row for each curve; NaN marks a position that was not observed. Arrays of float32 or float64,
        memory-mapped ones too, are not copied, and are never written to. A later edit of the array shows in the curves.
    grid : array of shape (J,), optional
        The positions, in any order; by default `linspace(0, 1, J)`. Dates become days since 1970-01-01,
        and time spans days. Plots show dates as dates, and take the name of a Series or an Index for the axis.
        If `values` is a table whose column labels are uneven positions, those are the default.

    Examples
    --------
    >>> import funreg as fr
    >>> df = pd.DataFrame({"age": [31, 58]})
    >>> df["X"] = fr.Curves([[1, 2, 4], [3, np.nan, 5]], grid=[0, 5, 10])
    >>> df.query("age > 40")["X"].curves.to_matrix()
    array([[ 3., nan,  5.]])
    """

    _readonly = False

    def __init__(self, values: Any, grid: Any = None) -> None:
        ids = None
        if isinstance(values, Dense | Ragged):
            storage = values
        elif isinstance(getattr(values, "dtype", None), CurvesDtype):
            curves = values if isinstance(values, Curves) else values.array
            storage = curves.storage if grid is None else _on_grid(curves.to_matrix(), grid)
            ids = curves.ids
        else:
            matrix = as_numbers(values)
            if matrix.ndim != 2:
                raise FunregError(
                    f"Curves takes a 2-D array with one row for each curve, not shape {matrix.shape}. "
                    "Write [values] for a single curve, or use Curves.from_long for one row per measurement."
                )
            labelled = tables.labelled_grid(values) if grid is None else None
            storage = Dense(*sorted_grid(matrix, labelled[0]), labelled[1]) if labelled else _on_grid(matrix, grid)
        # Assignment swaps in a new storage and ids; views see them because they share this list.
        self._shared: list[Any] = [storage, ids]

    @classmethod
    def from_wide(cls, df: Any, prefix: str | None = None, grid: Any = None) -> pd.Series:
        """Curves from a table with one column for each position.

        Parameters
        ----------
        df : DataFrame
            Of pandas, Polars or Arrow.
        prefix : str, optional
            Use the columns whose labels start with this; by default all of them, or those that start with a
            number if they stand beside named ones, such as an id and a response.
        grid : array, optional
            One position for each column. By default they are read from the labels, such as `cca_10`,
            `900 nm`, `x@0.5`, `2024-03-01` or `08:30`.

        Returns
        -------
        Series
            The curves, with the index of `df`.

        Examples
        --------
        >>> wide = pd.DataFrame({"id": ["a"], "x_10": [3.0], "x_9": [2.0]})
        >>> Curves.from_wide(wide, "x").curves.grid
        array([ 9., 10.])
        """
        storage, index, name = tables.read_wide(df, prefix, grid)
        return pd.Series(cls(storage), index=index, name=name, copy=False)

    @classmethod
    def from_long(cls, df: Any, id: Any = "id", t: Any = "t", value: Any = "value") -> pd.Series:
        """Curves from a table with one row for each measurement, in any order.

        Repeated measurements are averaged, and those without an id or a position left out, with a warning.

        Parameters
        ----------
        df : DataFrame
            Of pandas, Polars or Arrow.
        id : str or list of str
            The column or columns that identify a curve.
        t, value : str
            The columns of positions (numbers, dates or time spans) and of values.

        Returns
        -------
        Series
            The curves, indexed by the sorted ids. Attach them with `subjects.join(curves, on=id)`.
            Each curve remembers its id, and a model warns if it finds curves in the rows of other ids.

        Examples
        --------
        >>> visits = pd.DataFrame({"who": ["b", "a", "a"], "day": [3, 7, 0], "bili": [1.1, 2.5, 1.9]})
        >>> Curves.from_long(visits, id="who", t="day", value="bili")["a"]
        Curve([1.9, 2.5] on 0 to 7)
        """
        storage, index = tables.read_long(df, id, t, value)
        are_row_labels = index.name == "id" and isinstance(df, pd.DataFrame) and df.attrs.get(HOLDS_ROW_LABELS)
        ids = None if are_row_labels else Ids(index, np.arange(len(index)))
        return CurvesById(with_ids(storage, ids), index=index, name=value, copy=False)

    @property
    def grid(self) -> Array:
        """The positions in increasing order; for irregular curves, all that any curve has."""
        return self.storage.grid.copy()

    def to_matrix(self) -> Array:
        """The n x J values on `grid`, NaN where not observed.

        Curves on one grid give the array that holds them, which may be the one they were built from. An edit of it
        changes them, and the slices, columns and tables that share it, so edit a copy.
        """
        return self.storage.matrix()

    def to_long(self) -> pd.DataFrame:
        """One row for each observed point, with columns `id` (the curve's row number), `t` and `value`."""
        return pd.DataFrame(dict(zip(("id", "t", "value"), self.storage.points(), strict=True)))

    @property
    def storage(self) -> Storage:
        """For funreg's own code: the values on a grid or at each curve's own times, and what can be asked of them."""
        return self._shared[0]

    @property
    def ids(self) -> Ids | None:
        """For funreg's own code: the id under which `from_long` built each curve, if it did."""
        return self._shared[1] if len(self._shared) > 1 else None  # an earlier release's pickle has the storage alone

    def _with_values(self, storage: Storage) -> "Curves":
        return with_ids(storage, self.ids)

    # For pandas

    @classmethod
    def _from_sequence(cls, scalars: Any, *, dtype: Any = None, copy: bool = False) -> "Curves":
        if isinstance(getattr(scalars, "dtype", None), CurvesDtype) or getattr(scalars, "ndim", 1) == 2:
            return cls(scalars).copy() if copy else cls(scalars)
        return cls(tables.read_cells(scalars))

    @classmethod
    def _from_scalars(cls, scalars: Any, *, dtype: Any) -> "Curves":
        if not all(isinstance(x, Curve) or tables.is_missing(x) for x in scalars):
            raise FunregTypeError(
                "A column of curves holds only curves and NaN. Use Curve(values, grid), or 0 * X + c for a constant."
            )
        return cls._from_sequence(scalars)

    @classmethod
    def _from_factorized(cls, values: Array, original: "Curves") -> "Curves":
        return cls._from_sequence(values)

    @classmethod
    def _concat_same_type(cls, to_concat: Sequence["Curves"]) -> "Curves":
        return concatenate_curves(to_concat)

    @property
    def dtype(self) -> CurvesDtype:
        return CurvesDtype()

    @property
    def nbytes(self) -> int:
        return self.storage.nbytes

    def __len__(self) -> int:
        return len(self.storage)

    def __iter__(self) -> Iterator[Any]:
        storage = self.storage
        return (np.nan if empty else Curve._view(*storage.row(i)) for i, empty in enumerate(storage.isna()))

    def __getitem__(self, key: Any) -> Any:
        key = self._indexer(key)
        if is_integer(key):
            if not -len(self) <= key < len(self):
                raise IndexError(f"index {key} is out of bounds for axis 0 with size {len(self)}")
            values, grid = self.storage.row(key % len(self))
            return np.nan if np.isnan(values).all() else Curve._view(values, grid)
        if isinstance(key, slice) and key.indices(len(self)) == (0, len(self), 1):
            return self.view()
        curves = with_ids(self.storage.select(key), self.ids and self.ids.select(key))
        curves._readonly = self._readonly and isinstance(key, slice)
        return curves

    def __setitem__(self, key: Any, value: Any) -> None:
        if self._readonly:
            raise ValueError("Cannot modify read-only array")
        source = np.arange(len(self))
        rows = np.atleast_1d(source[self._indexer(key)])
        if isinstance(value, np.ndarray) and value.dtype != object and value.ndim == 2:
            new = Curves(value, self.grid)
        elif isinstance(getattr(value, "dtype", None), CurvesDtype):
            new = Curves(value)
        else:
            new = self._from_scalars(value if is_list_like(value) else [value], dtype=self.dtype)
        if len(new) != len(rows) and len(new) != 1:
            raise FunregError(f"Cannot assign {len(new):,} curves to {len(rows):,} rows: the lengths differ.")
        if len(rows):
            source[rows] = len(self) + np.arange(len(new))
            self._shared[:] = concatenate_curves([self, new]).take(source)._shared

    def _indexer(self, key: Any) -> Any:
        if isinstance(key, tuple):
            parts = [part for part in key if part is not Ellipsis]
            if len(parts) != 1 or len(key) > 2:
                raise IndexError("too many indices for Curves. Use to_matrix() to select positions.")
            key = parts[0]
        if isinstance(key, np.ndarray) and key.ndim == 0:
            key = key.item()
        if key is Ellipsis:
            return slice(None)
        if is_integer(key) or isinstance(key, slice):
            return key
        if not is_list_like(key) or np.ndim(key) > 1:
            raise IndexError(
                "only integers, slices (`:`), ellipsis (`...`), numpy.newaxis (`None`) and integer or "
                "boolean arrays are valid indices"
            )
        return check_array_indexer(self, key)

    def isna(self) -> Array:
        """Which curves have no observed point."""
        return self.storage.isna()

    def take(self, indices: Any, *, allow_fill: bool = False, fill_value: Any = None) -> "Curves":
        """The curves at the given row numbers; with `allow_fill`, -1 stands for `fill_value`."""
        rows = pd.api.extensions.take(np.arange(len(self)), indices, allow_fill=allow_fill, fill_value=-1)
        taken = with_ids(self.storage.take(rows), self.ids and self.ids.take(rows))
        if allow_fill and not tables.is_missing(fill_value):
            taken[rows < 0] = fill_value
        return taken

    def copy(self) -> "Curves":
        """A copy. Memory-mapped and read-only values are shared, as assignment never writes to them."""
        return with_ids(self.storage.copy(), self.ids)

    def view(self, dtype: Any = None) -> "Curves":
        """The same curves under another name: assigning to one changes both."""
        if dtype is not None:
            raise NotImplementedError(dtype)
        curves = Curves(self.storage)
        curves._shared = self._shared
        curves._readonly = self._readonly
        return curves

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        """Convert to objects or text. `to_matrix` gives numbers."""
        if pandas_dtype(dtype).kind in "US" and isinstance(pandas_dtype(dtype), np.dtype):
            return np.array([str(cell) for cell in self], dtype=dtype)
        return super().astype(dtype, copy=copy)

    def to_numpy(self, dtype: Any = None, copy: bool = False, na_value: Any = no_default) -> Array:
        """A new 1-D array of Curve objects. `to_matrix` gives numbers."""
        return super().to_numpy(dtype, copy=True, na_value=na_value)

    def value_counts(self, dropna: bool = True) -> pd.Series:
        """How often each distinct curve occurs."""
        counts = pd.Series(np.asarray(self)).value_counts(sort=False, dropna=dropna)
        return counts.set_axis(pd.Index(self._from_sequence(counts.index)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("Unable to avoid copy while creating an array of Curve objects.")
        if dtype is not None and np.dtype(dtype).kind in "biufc":
            raise FunregTypeError("Curves are not a column of numbers. Use to_matrix() for their values.")
        return np.fromiter(self, dtype=object, count=len(self)).astype(dtype or object, copy=False)

    def __arrow_array__(self, type: Any = None) -> Any:
        return arrow.to_arrow(self.storage, type)

    def _hash_pandas_object(self, **options: Any) -> Array:
        # pandas would hash each cell's text, which shows only a few of its values.
        keys = [b"".join(cell._key()) if isinstance(cell, Curve) else b"" for cell in self]
        return pd.util.hash_array(np.array(keys, dtype=object), **{**options, "categorize": False})

    def _formatter(self, boxed: bool = False) -> Callable[[Any], str]:
        return lambda cell: cell._brief() if isinstance(cell, Curve) else "NaN"

    def __repr__(self) -> str:
        rows = range(len(self)) if len(self) <= 10 else [0, 1, 2, None, -3, -2, -1]
        lines = ["..." if i is None else self._formatter()(self[i]) for i in rows]
        where = "irregular" if self.storage.is_ragged else f"{len(self.grid):,} positions"
        where += f" from {self.grid[0]:g} to {self.grid[-1]:g}" if len(self.grid) else ""
        return "\n".join(["<Curves>", *lines, f"Length: {len(self)}, dtype: curves, {where}"])


def _on_grid(matrix: Array, grid: Any) -> Dense:
    return Dense(*sorted_grid(matrix, grid), Ruler.of(grid))


def with_ids(storage: Storage, ids: Ids | None) -> Curves:
    """Curves that remember the ids under which `from_long` built them."""
    curves = Curves(storage)
    curves._shared[1] = ids
    return curves


def with_ruler(curves: Curves, ruler: Ruler) -> Curves:
    """The same curves, with their positions named and shown by `ruler`."""
    return Curves(replace(curves.storage, ruler=ruler))


def curves_from_points(n: int, rows: Array, t: Array, values: Array) -> Curves:
    """`n` curves from points sorted by row, then position."""
    return Curves(from_points(n, rows, t, values))


def concatenate_curves(parts: Sequence[Curves]) -> Curves:
    ids = Ids.joined([curves.ids for curves in parts], [len(curves) for curves in parts])
    return with_ids(concatenate([curves.storage for curves in parts]), ids)
