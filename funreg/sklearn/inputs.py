"""An estimator's `X`. Named columns are matched with those of `fit` by name, and an array's by position."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.utils.validation import check_array, validate_data

from funreg._typing import Array
from funreg.curves import as_curves, is_dask
from funreg.curves.foreign import is_foreign
from funreg.errors import FunregError, FunregTypeError
from funreg.formula import as_table
from funreg.formula.data import holds_curves


def is_table(X: Any) -> bool:
    """Whether `X` has columns with labels and types of their own. A sparse matrix may be a mapping too."""
    return not issparse(X) and (isinstance(X, pd.DataFrame | Mapping) or is_dask(X) or is_foreign(X))


def as_matrix(estimator: Any, X: Any, **options: Any) -> Array:
    """`X` as a dense 2-D array. Whether a value may be missing or infinite is left to the model."""
    if isinstance(X, np.ma.MaskedArray):
        X = np.where(X.mask, np.nan, X.data)
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind == "U":  # NumPy would make text of the numbers too
        X = np.array(X, dtype=object)
    return check_array(X, ensure_all_finite=False, estimator=estimator, input_name="X", **options)


def note_features(estimator: Any, X: Array | pd.DataFrame) -> None:
    """Set `n_features_in_`, and `feature_names_in_` if the columns have names."""
    if isinstance(X, pd.DataFrame) and not _has_names(X):
        X = np.empty((0, X.shape[1]))
    elif isinstance(X, pd.DataFrame):
        if X.columns.has_duplicates:
            raise FunregError(f"X has several columns named {X.columns[X.columns.duplicated()][0]!r}. Rename them.")
        X = pd.DataFrame(columns=[str(label) for label in X.columns])
    validate_data(estimator, X, y="no_validation", skip_check_array=True)


def check_width(estimator: Any, width: int, expected: int) -> None:
    """Refuse another number of columns than in `fit`, in scikit-learn's words."""
    if width != expected:
        raise FunregError(
            f"X has {width} features, but {type(estimator).__name__} is expecting {expected} features as input. "
            "Give the columns that fit() had, in the same order."
        )


def curve_widths(table: pd.DataFrame) -> dict[Any, int]:
    """The number of positions in each column of curves."""
    return {name: len(as_curves(column).grid) for name, column in table.items() if _holds_curves(column)}


def _holds_curves(column: pd.Series) -> bool:
    return column.dtype.kind == "O" and holds_curves(column)


def check_curve_widths(X: Any, table: pd.DataFrame, widths: dict[Any, int]) -> None:
    """Refuse curves that came as bare arrays of another width than in `fit`. They would be stretched to its range."""
    for name, expected in widths.items():
        if name not in table or not _holds_curves(table[name]):
            continue
        given = X[name] if isinstance(X, pd.DataFrame | Mapping) else X
        if getattr(given, "dtype", None) == "curves" or any(hasattr(cell, "grid") for cell in _cells(given)):
            continue
        grid = as_curves(table[name]).grid
        if len(grid) != expected and np.allclose(grid, np.linspace(0, 1, len(grid))):
            raise FunregError(
                f"The curves {name} have {len(grid)} points, but had {expected} in fit(). Give the same points, or "
                "give their positions, as in Curves(values, grid)."
            )


def _cells(column: Any) -> Any:
    """The Python objects that it holds, if any."""
    if isinstance(column, np.ndarray | pd.Series):
        return np.ravel(column) if column.dtype == object else ()
    return column if isinstance(column, list | tuple) else ()


def training_table(estimator: Any, X: Any) -> pd.DataFrame:
    """`X` in `fit`, as a DataFrame. The columns of an array are named x0, x1, ..."""
    X = _table_or_matrix(estimator, X)
    note_features(estimator, X)
    return X if isinstance(X, pd.DataFrame) else pd.DataFrame(X).add_prefix("x")


def new_table(estimator: Any, X: Any, labels: pd.Index) -> pd.DataFrame:
    """`X` after `fit`, as a DataFrame. Columns without names take the training `labels`."""
    X = _table_or_matrix(estimator, X)
    if isinstance(X, pd.DataFrame) and _has_names(X):
        return X
    check_width(estimator, X.shape[1], len(labels))
    if isinstance(X, pd.DataFrame) and set(X.columns) == set(labels):
        return X
    validate_data(estimator, np.empty((0, X.shape[1])), reset=False, skip_check_array=True)  # warns if fit had names
    return pd.DataFrame(X).set_axis(labels, axis=1)


def _table_or_matrix(estimator: Any, X: Any) -> Array | pd.DataFrame:
    if isinstance(X, pd.Series):
        return X.to_frame()
    if is_table(X):
        return as_table(X)
    if getattr(X, "dtype", None) == "curves":
        raise FunregTypeError("X must be a table, so that the formula can name the curves. Pass {'X': curves}.")
    matrix = as_matrix(estimator, X, dtype=None)
    if matrix.dtype == object and any(isinstance(cell, dict | set) for cell in matrix.flat):
        raise FunregTypeError("Each cell of the X argument must be a string, a number or a curve, not a dict or a set.")
    return matrix


def _has_names(table: pd.DataFrame) -> bool:
    return any(isinstance(label, str) for label in table.columns)
