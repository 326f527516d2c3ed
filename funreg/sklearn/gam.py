"""`gam` as a regressor and as a classifier."""

from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from funreg._quiet import quiet_methods
from funreg._typing import Array
from funreg.curves import Curves, CurvesDtype, as_curves
from funreg.errors import FunregError, FunregTypeError, plural, warn
from funreg.families import any_family
from funreg.models.base import fit_of, training_of
from funreg.models.gam import GAM, GAMResults, gam
from funreg.sklearn.inputs import check_curve_widths, curve_widths, new_table, training_table
from funreg.sklearn.names import Names, names_in

_FILL = "Drop those rows before splitting the data, or fill them in with an imputer."


class _GAM(BaseEstimator):
    formula: str
    link: Any
    method: str
    gamma: float
    select: bool
    results_: GAMResults

    _names = Names()

    def set_params(self, **params: Any) -> Self:
        """Set parameters, as for any estimator. A new formula sees the variables of the place that sets it."""
        if params.get("formula", self.formula) is not self.formula:
            self._names = self._names.for_formula(params["formula"])
        return super().set_params(**params)

    def __sklearn_clone__(self) -> Self:
        self._names = self._names.seen_by_caller(self.formula)  # for the clones that joblib's threads go on to make
        twin = super().__sklearn_clone__()
        twin._names = self._names
        return twin

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "results_")

    def _start_fit(self, X: Any, y: Any) -> pd.DataFrame:
        """Forget any earlier fit, so that one that fails leaves none, and read `X`."""
        self.__dict__.pop("results_", None)
        if not isinstance(self.formula, str):
            raise FunregTypeError(f"formula must be a string such as 'lf(X) + s(z)', not {self.formula!r}.")
        if "~" in self.formula.split("(")[0]:
            raise FunregError(f"formula must be the right-hand side alone, as y is given to fit(): {self.formula!r}.")
        if y is None:
            raise FunregError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        table = training_table(self, X)
        if len(table) == 1:
            raise FunregError("X has 1 sample, which is too few to fit.")
        self._labels = table.columns
        return table

    def _model(self, table: pd.DataFrame, y: Any, family: Any, sample_weight: Any) -> GAM:
        if not y.ndim:
            raise FunregError(f"y must hold a response for each row of X, not {y!r}.")
        if len(y) != len(table):
            raise FunregError(f"X has {len(table):,} rows, but y has {len(y):,}.")
        name = "y"
        while name in table or name in names_in(self.formula):
            name += "_"
        weights = _weights(sample_weight, len(table))
        build = partial(gam, f"{name} ~ {self.formula}", table.assign(**{name: y}), family, self.link, weights)
        self._names = self._names.seen_by_caller(self.formula)
        model = self._names.call(build, self.formula, table.columns)
        self._names = self._names.without(table.columns)
        self._widths = curve_widths(table.loc[:, table.columns.isin(training_of(model).binding.scope.columns)])
        return model

    def _predict(self, X: Any, which: str = "mean", t: Array | None = None) -> Array:
        """Predictions, with NaN for the rows that lack a value."""
        check_is_fitted(self)
        table = new_table(self, X, self._labels)
        check_curve_widths(X, table, self._widths)
        predicted = self.results_.predict(table, which, t=t)
        values = predicted.array.to_matrix() if _is_curves(predicted) else predicted.to_numpy()
        return np.array(values)


def _is_curves(values: Any) -> bool:
    return isinstance(getattr(values, "dtype", None), CurvesDtype)


def _weights(sample_weight: Any, n_rows: int) -> Array | None:
    if sample_weight is None:
        return None
    weights = np.asarray(sample_weight)
    if weights.shape not in ((), (n_rows,)):
        raise FunregError(f"sample_weight must hold one number for each of the {n_rows:,} rows, not {weights.shape}.")
    if not weights.any():
        raise FunregError("Every sample_weight is zero. At least one must be above zero.")
    return np.broadcast_to(weights, n_rows).copy()


def _incomplete(predicted: Array) -> str:
    """A clause on the rows that have no prediction; empty if all have one."""
    count = int(np.isnan(predicted).reshape(len(predicted), -1).any(axis=1).sum()) if len(predicted) else 0
    return f"X has missing values (NaN) in {plural(count, 'row')}" if count else ""


def _with_warning(predicted: Array, outcome: str = "the prediction is NaN") -> Array:
    """scikit-learn's wrappers and scorers do not expect NaN, so it must not pass unseen."""
    if incomplete := _incomplete(predicted):
        warn(f"{incomplete}, for which {outcome}. {_FILL}")
    return predicted


def _complete(predicted: Array, what: str) -> Array:
    if incomplete := _incomplete(predicted):
        raise FunregError(f"{incomplete}, for which there is no {what}. {_FILL}")
    return predicted


@quiet_methods
class GAMRegressor(RegressorMixin, _GAM):
    """`funreg.gam` as a regressor.

    Parameters
    ----------
    formula : str
        The right-hand side, in the columns of `X`. Other names are the variables of the place that makes the estimator.
    family, link
        As for `funreg.gam`.
    method, gamma, select
        As for its `fit`.

    Attributes
    ----------
    results_ : GAMResults
    n_features_in_ : int
    feature_names_in_ : array
        If `X` had names.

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
        self._names = Names.of(formula)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.multi_output = True  # the columns are the points of a curve
        tags.target_tags.positive_only = self._needs_positive_y()
        return tags

    def _needs_positive_y(self) -> bool:
        try:
            return not any_family(self.family).is_signed
        except FunregError:  # which fit() reports
            return False

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to numbers `y`, or to curves: `Curves`, or an n x G array. Rows with missing values are dropped."""
        table = self._start_fit(X, y)
        if self.family in ("multinomial", "ordinal", "cox"):
            raise FunregError(f"family={self.family!r} predicts no mean. Use GAMClassifier, or funreg.gam.")
        values: Any = as_curves(y) if _is_curves(y) else np.asarray(y)
        if not _is_curves(y) and values.ndim == 2:
            values = values[:, 0] if values.shape[1] == 1 else Curves(values)
        self.results_ = self._model(table, values, self.family, sample_weight).fit(self.method, self.gamma, self.select)
        return self

    def predict(self, X: Any) -> Array:
        """The mean; n x G for a functional response. A row with a missing value gets NaN, with a warning."""
        return _with_warning(self._predict(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R². For `Curves`, the share of the variance about their mean curve, over the observed points.

        Rows of `X` with missing values are refused, since formulas would otherwise be compared on different rows.
        """
        if _is_curves(y):
            return self._score_curves(X, as_curves(y), sample_weight)
        predicted = _complete(self._predict(X), "score")
        if pd.isna(np.asarray(y)).any():
            raise FunregError("y has missing values (NaN). Drop those rows, or give curves with gaps as Curves(y).")
        return float(r2_score(y, predicted, sample_weight=sample_weight))

    def _score_curves(self, X: Any, y: Curves, sample_weight: Any) -> float:
        rows, t, values = y.storage.points()
        if not len(rows):
            raise FunregError("The curves of y hold no values, so there is no score.")
        grid = np.unique(t)
        if y.storage.is_ragged and len(grid) > 1000:
            grid = np.linspace(grid[0], grid[-1], 1000)
        at = np.rint(np.interp(t, grid, np.arange(len(grid)))).astype(int)
        predicted = _complete(self._predict(X, t=grid), "score")
        if len(y) != len(predicted):
            raise FunregError(f"X has {len(predicted):,} rows, but y has {len(y):,}.")
        by_row = _weights(sample_weight, len(y))
        weights = np.ones(len(rows)) if by_row is None else by_row[rows]
        counts = np.bincount(at, weights)
        if y.storage.is_ragged:  # too few points at each time to average, so the mean prediction stands in
            mean = predicted.mean(axis=0)
        else:
            mean = np.bincount(at, weights * values) / np.where(counts > 0, counts, 1)
        total = weights @ (values - mean[at]) ** 2
        if not total > 0:
            raise FunregError("R² needs curves that differ, and weights that are known. Score more curves at a time.")
        return float(1 - weights @ (values - predicted[rows, at]) ** 2 / total)


@quiet_methods
class GAMClassifier(ClassifierMixin, _GAM):
    """`funreg.gam` as a classifier: binomial for two classes, and multinomial for more.

    Parameters
    ----------
    formula : str
        The right-hand side, in the columns of `X`. Other names are the variables of the place that makes the estimator.
    link, method, gamma, select
        As for `funreg.gam` and its `fit`.

    Attributes
    ----------
    classes_ : array
    results_ : GAMResults
        Its classes are the positions in `classes_`.
    n_features_in_ : int
    feature_names_in_ : array
        If `X` had names.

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
        self._names = Names.of(formula)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to the labels `y`. Rows of `X` with missing values are dropped."""
        table = self._start_fit(X, y)
        labels = column_or_1d(np.asarray(y), warn=True)
        if pd.isna(labels).any():
            raise FunregError("y has missing labels (NaN). Drop those rows.")
        self.classes_, codes = np.unique(labels, return_inverse=True)
        if len(self.classes_) < 2:
            raise FunregError("y holds only one class. It must hold two or more.")
        if len(self.classes_) > 2:  # refuse measurements; two numbers may stand for classes, whatever they are
            check_classification_targets(np.array(labels.tolist()))
        model = self._model(table, codes, "binomial" if len(self.classes_) == 2 else "multinomial", sample_weight)
        training = training_of(model)
        fitted = codes[training.binding.kept][training.row_weights > 0]
        for label in np.delete(self.classes_, fitted).tolist():
            raise FunregError(
                f"Every row of the class {label!r} has a missing value or a weight of zero. Fill in those rows, or "
                "drop them."
            )
        self.results_ = model.fit(self.method, self.gamma, self.select)
        return self

    def decision_function(self, X: Any) -> Array:
        """The linear predictor, less its value at even odds; for more classes, their log odds against the first.

        A row with a missing value gets NaN, with a warning.
        """
        outcome = "the decision function is NaN, and any class that a wrapper picks by it is arbitrary"
        eta = _with_warning(self._predict(X, "linear"), outcome)
        if eta.ndim == 2:
            return np.column_stack([0 * eta[:, 0], eta])
        return eta - fit_of(self.results_).family.predictor(np.array(0.5))

    def predict_proba(self, X: Any) -> Array:
        """The probability of each of `classes_`, as columns. A row with a missing value gets NaN, with a warning."""
        return _with_warning(self._probabilities(X))

    def predict(self, X: Any) -> Array:
        """The most probable class. Rows with missing values are refused."""
        probabilities = _complete(self._probabilities(X), "class")
        return self.classes_[probabilities.argmax(axis=1)]

    def _probabilities(self, X: Any) -> Array:
        probability = self._predict(X)
        return probability if probability.ndim == 2 else np.column_stack([1 - probability, probability])
