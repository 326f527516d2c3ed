"""Estimators for scikit-learn's pipelines and searches. Their `X` is a DataFrame, which may have curve columns."""

from typing import Any, Self

import numpy as np
import pandas as pd

from funreg.models.base import fit_of

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError("funreg.sklearn needs scikit-learn. Install funreg's extra 'sklearn'.") from error

from funreg._typing import Array
from funreg.curves import Curves, CurvesDtype, as_curves
from funreg.decompose import fpca
from funreg.errors import FunregError, suggest
from funreg.formula import as_table
from funreg.models.gam import GAMResults, gam

__all__ = ["FPCATransformer", "GAMClassifier", "GAMRegressor"]


def _table(X: Any) -> pd.DataFrame:
    """A DataFrame as it is; the columns of an array are named x0, x1, ..."""
    if isinstance(X, np.ndarray) and X.ndim == 2:
        return pd.DataFrame(X).add_prefix("x")
    return X.to_frame() if isinstance(X, pd.Series) else as_table(X)


class _GAM(BaseEstimator):
    formula: str
    link: Any
    method: str
    gamma: float
    select: bool
    results_: GAMResults

    def _fit(self, X: Any, y: Any, family: Any, sample_weight: Any) -> Self:
        if "~" in self.formula.split("(")[0]:
            raise FunregError(f"formula must be the right-hand side alone, as y is given to fit(): {self.formula!r}.")
        table = _table(X)
        name = "y"
        self.feature_names_in_ = table.columns.to_numpy(object)
        self.n_features_in_ = table.shape[1]
        if len(y) != len(table):
            raise FunregError(f"X has {len(table):,} rows, but y has {len(y):,}.")
        while name in table:
            name += "_"
        weights = None if sample_weight is None else np.asarray(sample_weight)
        model = gam(f"{name} ~ {self.formula}", table.assign(**{name: y}), family, self.link, weights)
        self.results_ = model.fit(self.method, self.gamma, self.select)
        return self

    def _predict(self, X: Any, which: str = "mean") -> Array:
        check_is_fitted(self, "results_")
        predicted = self.results_.predict(_table(X), which)
        is_curves = isinstance(getattr(predicted, "dtype", None), CurvesDtype)
        return predicted.array.to_matrix() if is_curves else predicted.to_numpy()


class GAMRegressor(RegressorMixin, _GAM):
    """`funreg.gam` as a regressor.

    Parameters
    ----------
    formula : str
        The right-hand side, in the columns of `X`.
    family, link
        As for `funreg.gam`.
    method, gamma, select
        As for its `fit`.

    Attributes
    ----------
    results_ : GAMResults

    Examples
    --------
    >>> import funreg as fr
    >>> data = fr.datasets.simulate_fgam(200, seed=1)
    >>> bool(GAMRegressor("af(X)").fit(data[["X"]], data["y"]).score(data[["X"]], data["y"]) > 0.7)
    True
    """

    def __init__(
        self,
        formula: str,
        *,
        family: Any = "gaussian",
        link: Any = None,
        method: str = "REML",
        gamma: float = 1,
        select: bool = False,
    ) -> None:
        self.formula = formula
        self.family = family
        self.link = link
        self.method = method
        self.gamma = gamma
        self.select = select

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to numbers `y`, or to curves: `Curves`, or an n x G array."""
        is_curves = isinstance(getattr(y, "dtype", None), CurvesDtype)
        values: Any = as_curves(y) if is_curves else np.asarray(y)
        if not is_curves and values.ndim == 2:
            values = values[:, 0] if values.shape[1] == 1 else Curves(values)
        if self.family in ("multinomial", "ordinal", "cox"):
            raise FunregError(f"family={self.family!r} predicts no mean. Use GAMClassifier, or funreg.gam.")
        return self._fit(X, values, self.family, sample_weight)

    def predict(self, X: Any) -> Array:
        """The mean; n x G for a functional response."""
        return self._predict(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R². For `Curves`, the share of the variance about their mean curve, over the observed points."""
        if not isinstance(getattr(y, "dtype", None), CurvesDtype):
            return super().score(X, y, sample_weight)
        check_is_fitted(self, "results_")
        rows, t, values = as_curves(y).storage.points()
        grid = np.unique(t)
        if as_curves(y).storage.is_ragged and len(grid) > 1000:
            grid = np.linspace(grid[0], grid[-1], 1000)
        at = np.rint(np.interp(t, grid, np.arange(len(grid)))).astype(int)
        predicted = self.results_.predict(_table(X), t=grid).array.to_matrix()
        weights = np.ones(len(rows)) if sample_weight is None else np.asarray(sample_weight)[rows]
        counts = np.bincount(at, weights)
        if as_curves(y).storage.is_ragged:  # too few points at each time to average, so the mean prediction stands in
            mean = predicted.mean(axis=0)
        else:
            mean = np.bincount(at, weights * values) / np.where(counts > 0, counts, 1)
        return float(1 - weights @ (values - predicted[rows, at]) ** 2 / (weights @ (values - mean[at]) ** 2))


class GAMClassifier(ClassifierMixin, _GAM):
    """`funreg.gam` as a classifier: binomial for two classes, and multinomial for more.

    Parameters
    ----------
    formula : str
        The right-hand side, in the columns of `X`.
    link, method, gamma, select
        As for `funreg.gam` and its `fit`.

    Attributes
    ----------
    classes_ : array
    results_ : GAMResults
        Its classes are the positions in `classes_`.

    Examples
    --------
    >>> import funreg as fr
    >>> data = fr.datasets.simulate_fgam(200, seed=1)
    >>> high = data["y"] > data["y"].median()
    >>> GAMClassifier("lf(X)").fit(data[["X"]], high).predict_proba(data.head(3)).shape
    (3, 2)
    """

    def __init__(
        self, formula: str, *, link: Any = None, method: str = "REML", gamma: float = 1, select: bool = False
    ) -> None:
        self.formula = formula
        self.link = link
        self.method = method
        self.gamma = gamma
        self.select = select

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to the labels `y`."""
        if pd.isna(labels := np.ravel(y)).any():
            raise FunregError("y has missing labels. Drop those rows.")
        self.classes_, codes = np.unique(labels, return_inverse=True)
        if len(self.classes_) < 2:
            raise FunregError("y holds only one class. It must hold two or more.")
        return self._fit(X, codes, "binomial" if len(self.classes_) == 2 else "multinomial", sample_weight)

    def decision_function(self, X: Any) -> Array:
        """The linear predictor, less its value at even odds; for more classes, their log odds against the first."""
        eta = self._predict(X, "linear")
        if eta.ndim == 2:
            return np.column_stack([0 * eta[:, 0], eta])
        return eta - fit_of(self.results_).family.predictor(np.array(0.5))

    def predict_proba(self, X: Any) -> Array:
        """The probability of each of `classes_`, as columns."""
        probability = self._predict(X)
        return probability if probability.ndim == 2 else np.column_stack([1 - probability, probability])

    def predict(self, X: Any) -> Array:
        """The most probable class."""
        probabilities = self.predict_proba(X)
        if np.isnan(probabilities).any():
            raise FunregError("Some rows of X have missing values, so they have no class. Drop or fill them.")
        return self.classes_[probabilities.argmax(axis=1)]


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

    @staticmethod
    def _table(X: Any) -> pd.DataFrame:
        if isinstance(X, pd.Series):
            return pd.DataFrame({"X" if X.name is None else X.name: as_curves(X)}, index=X.index)
        table = as_table({"X": as_curves(X)} if isinstance(X, np.ndarray | Curves | list) else X)
        for name in table.select_dtypes(object, exclude="string"):
            if table[name].map(lambda cell: hasattr(cell, "grid") or isinstance(cell, np.ndarray | list)).any():
                table[name] = as_curves(table[name])
        return table

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the components."""
        table = self._table(X)
        self.feature_names_in_ = table.columns.to_numpy(object)
        self.fpca_ = {
            name: fpca(column, method=self.method, n_components=self.n_components, pve=self.pve)
            for name, column in table.items()
            if isinstance(column.dtype, CurvesDtype)
        }
        if not self.fpca_:
            raise FunregError("X has no column of curves. Build one with Curves or Curves.from_wide.")
        return self

    def transform(self, X: Any) -> pd.DataFrame:
        """The scores, with the index of `X`."""
        check_is_fitted(self, "fpca_")
        table = self._table(X)
        columns = []
        for name in self.feature_names_in_:
            if name not in table:
                raise FunregError(f"X lacks the column {name!r}. {suggest(name, table.columns)}")
            columns += list(self.fpca_[name].transform(table[name]).T) if name in self.fpca_ else [table[name].array]
        return pd.DataFrame(dict(zip(self.get_feature_names_out(), columns, strict=True)), index=table.index)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the columns that `transform` returns."""
        check_is_fitted(self, "fpca_")
        names = []
        for name in self.feature_names_in_:
            count = len(self.fpca_[name].eigenvalues) if name in self.fpca_ else None
            names += [name] if count is None else [f"{name}_{k + 1}" for k in range(count)]
        return np.array(names, dtype=object)
