"""`fpca` as a transformer."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from funreg._typing import Array
from funreg.curves import Curves, CurvesDtype, as_curves
from funreg.curves.foreign import is_foreign_column
from funreg.decompose import fpca
from funreg.errors import FunregError, suggest
from funreg.formula import as_table
from funreg.formula.data import holds_curves
from funreg.sklearn.inputs import as_matrix, check_curve_widths, check_width, curve_widths, is_table, note_features


class FPCATransformer(TransformerMixin, BaseEstimator):
    """Replace each column of curves by its principal component scores, named `X_1`, `X_2`, ...

    The other columns of a DataFrame pass through. A 2-D array is taken as one column of curves, named `X`.

    Parameters
    ----------
    n_components, pve, method
        As for `funreg.fpca`.

    Attributes
    ----------
    fpca_ : dict
        The `FPCA` of each column of curves, by name.
    n_features_in_ : int
    feature_names_in_ : array
        If `X` had names.

    Examples
    --------
    >>> import funreg as fr
    >>> data = fr.datasets.simulate_fgam(50, seed=1)
    >>> FPCATransformer(2).fit_transform(data[["X", "y"]]).columns.tolist()
    ['X_1', 'X_2', 'y']
    """

    def __init__(self, n_components: Any = None, *, pve: float = 0.99, method: str = "auto") -> None:
        self.n_components = n_components
        self.pve = pve
        self.method = method

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True  # a gap in a curve
        tags.transformer_tags.preserves_dtype = []  # the result is a DataFrame
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fpca_")

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the components."""
        self.__dict__.pop("fpca_", None)
        if _is_matrix(X):
            X = as_matrix(self, X, ensure_min_samples=2, ensure_min_features=2)
        table = _table(X)
        note_features(self, X if _is_matrix(X) else table)
        columns = {name: column for name, column in table.items() if isinstance(column.dtype, CurvesDtype)}
        if not columns:
            raise FunregError("X has no column of curves. Build one with Curves or Curves.from_wide.")
        self._labels = table.columns
        self._widths = curve_widths(table)
        fits = {name: fpca(column, self.method, self.n_components, self.pve) for name, column in columns.items()}
        names = _names_out(fits, table.columns)
        for name in names[pd.Index(names).duplicated()]:
            raise FunregError(f"X has a column {name!r}, which is also the name of a score. Rename it.")
        self.fpca_ = fits
        return self

    def transform(self, X: Any) -> pd.DataFrame:
        """The scores, with the index of `X`. An empty curve has NaN scores."""
        check_is_fitted(self)
        if _is_matrix(X):
            X = as_matrix(self, X)
            check_width(self, X.shape[1], next(iter(self._widths.values())))
        table = _table(X)
        check_curve_widths(X, table, self._widths)
        columns = []
        for name in self._labels:
            if name not in table:
                raise FunregError(f"X lacks the column {name!r}. {suggest(name, table.columns)}")
            columns += list(self.fpca_[name].transform(table[name]).T) if name in self.fpca_ else [table[name].array]
        return pd.DataFrame(dict(zip(self.get_feature_names_out(), columns, strict=True)), index=table.index)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the columns that `transform` returns. Those of an array's points play no part in them."""
        check_is_fitted(self)
        if input_features is not None:
            known = getattr(self, "feature_names_in_", input_features)
            if not np.array_equal(known, input_features):
                raise FunregError(f"input_features is not equal to feature_names_in_, which is {list(known)}.")
            if len(input_features) != self.n_features_in_:
                raise FunregError(f"input_features should have length equal to {self.n_features_in_}, as in fit().")
        return _names_out(self.fpca_, self._labels)


def _names_out(fits: dict[Any, Any], labels: pd.Index) -> Array:
    names = []
    for name in labels:
        count = len(fits[name].eigenvalues) if name in fits else None
        names += [name] if count is None else [f"{name}_{k + 1}" for k in range(count)]
    return np.array(names, dtype=object)


def _is_matrix(X: Any) -> bool:
    """Whether `X` is to be read as numbers, with a row for each curve."""
    if is_table(X) or is_foreign_column(X) or isinstance(X, pd.Series | Curves):
        return False
    if isinstance(X, list | tuple):
        return not any(cell is None or hasattr(cell, "grid") for cell in X)
    return not (isinstance(X, np.ndarray) and X.dtype == object and X.ndim == 1)


def _table(X: Any) -> pd.DataFrame:
    """`X` with its curves as columns of `Curves`."""
    if isinstance(X, pd.Series):
        return pd.DataFrame({"X" if X.name is None else X.name: as_curves(X)}, index=X.index)
    table = as_table(X if is_table(X) else {"X": as_curves(X)})
    for name, column in table.items():
        if holds_curves(column):
            table[name] = as_curves(column)
    return table
