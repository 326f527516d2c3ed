"""The scores of out-of-sample predictions."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from funreg._saveable import Saveable
from funreg._typing import Array, Figure
from funreg.curves import as_curves, is_dask
from funreg.engine.risk_sets import RiskSets
from funreg.errors import FunregError, check_between, check_choice, plural, warn
from funreg.layout import Training
from funreg.models.base import Results, fit_of
from funreg.models.conformal import conformal_limits
from funreg.plotting import open_panels, text
from funreg.plotting.classification import draw_confusion, draw_roc
from funreg.plotting.colours import ink
from funreg.plotting.survival import draw_survival


@dataclass(eq=False, repr=False)
class CrossValidation(Saveable):
    """What `cross_validate` returns. Scores are pooled over the folds and use the model's prior weights.

    Attributes
    ----------
    predictions, observed : Series
        For the rows that the model uses, in their order; of curves, for a functional response. A row that was held
        out several times has its mean prediction, and one that was never predicted has NaN.
    n_folds : int
    concordance : float
        For a Cox model, Harrell's C over the pairs that were held out together; otherwise NaN.

    Examples
    --------
    >>> import funreg as fr
    >>> data = fr.datasets.simulate_fgam(200, surface="linear", seed=1).eval("high = y > 0")
    >>> scores = fr.cross_validate(fr.gam("high ~ lf(X)", data, "binomial"), cv=5, seed=0)
    >>> bool(scores.auc > 0.5), scores.roc().columns.tolist()
    (True, ['threshold', 'fpr', 'tpr'])
    """

    formula: str
    n_folds: int
    predictions: pd.Series
    observed: pd.Series
    _points: pd.DataFrame = field(repr=False)  # observed, predicted and weight, for each held-out observation
    concordance: float = np.nan
    _class_loss: float = np.nan
    _survival: pd.DataFrame | None = None  # Kaplan and Meier's curve for each third of the predicted risks
    _n_groups: int = 0  # that were held out whole, if any were
    _refit: Callable[[], Results] | None = None  # to all rows; a saved file does not hold it

    @cached_property
    def _whole_fit(self) -> Results:
        if self._refit is None:
            raise FunregError("A saved cross-validation holds no model. Pass the fit to all the data as fit=.")
        return self._refit()

    def conf_int(self, new: Any, alpha: float = 0.05, *, band: str = "pointwise", fit: Any = None) -> Array:
        """Conformal limits for new observations: a prediction, plus the range of the errors that were held out.

        They assume only that the new rows are like the old. They hold on average over such rows, and not for each.

        Parameters
        ----------
        new : DataFrame or dict
        alpha : float
            One minus the confidence level.
        band : {"pointwise", "simultaneous"}
            A simultaneous band holds the whole of a new response curve.
        fit : results, optional
            The model's fit to all its rows. By default it is made when first needed, with the options of the folds.

        Returns
        -------
        array
            The lower and upper limits along a last axis; for response curves, on the grid of `predictions`.

        Examples
        --------
        >>> import funreg as fr
        >>> data = fr.datasets.simulate_fgam(100, surface="linear", seed=1)
        >>> fr.cross_validate(fr.gam("y ~ lf(X)", data), cv=5, seed=0).conf_int(data.head(3)).shape
        (3, 2)
        """
        check_between("alpha", alpha, 0, 1)
        check_choice("band", band, ("pointwise", "simultaneous"))
        if self._has_classes or self._survival is not None or self._points["observed"].isin((0, 1)).all():
            raise FunregError(
                f"Conformal limits need amounts, and {self.observed.name} holds classes or events. Report the "
                "predicted probabilities, or use get_prediction(new).conf_int(obs=True) of a fit by gam."
            )
        fit = self._whole_fit if fit is None else fit
        if not isinstance(fit, Results) or fit.formula != self.formula:
            raise FunregError(f"fit must be the results of {self.formula!r}, whose errors these are.")
        if 0 < self._n_groups < 1 / alpha - 1:
            warn(
                f"With only {plural(self._n_groups, 'group')}, the limits may be too narrow for a new one. Raise alpha."
            )
        predicted = fit.predict(new)
        predicted = predicted.compute() if is_dask(predicted) else predicted
        if self.observed.dtype == "curves":
            predicted = as_curves(predicted).storage.interpolate(as_curves(self.predictions).grid)
        family = getattr(fit_of(fit), "family", None)
        return conformal_limits(self.observed, self.predictions, np.asarray(predicted, float), family, alpha, band)

    @property
    def rmse(self) -> float:
        """The root mean squared error; over all observed points, for a functional response."""
        if self._has_classes or self._survival is not None:
            return np.nan
        errors = self._points["observed"] - self._points["predicted"]
        return float(np.sqrt(np.average(errors**2, weights=self._points["weight"])))

    @property
    def _has_classes(self) -> bool:
        return isinstance(self.observed.dtype, pd.CategoricalDtype)

    @property
    def accuracy(self) -> float:
        """The share of outcomes whose likeliest label was right; NaN unless the response is binary or has labels."""
        y, predicted, weight = (self._points[name] for name in ("observed", "predicted", "weight"))
        if not (self._has_classes or self._points["is_binary"].all()):
            return np.nan
        right = y == predicted if self._has_classes else y.where(predicted > 0.5, 1 - y)
        return float(np.average(right, weights=weight))

    @property
    def log_loss(self) -> float:
        """The mean of −log of the probability given to what happened; NaN unless the predictions are probabilities."""
        y, predicted, weight = (self._points[name].to_numpy() for name in ("observed", "predicted", "weight"))
        if self._has_classes or not self._points["is_binary"].all() or np.any((predicted < 0) | (predicted > 1)):
            return self._class_loss
        return log_loss(np.append(predicted, 1 - predicted), np.append(weight * y, weight * (1 - y)))

    def confusion(self) -> pd.DataFrame:
        """The weighted count of each observed class, in rows, by its likeliest class out of sample."""
        y, predicted, weight = (self._points[name].to_numpy() for name in ("observed", "predicted", "weight"))
        if self._has_classes:
            levels = self.observed.cat.categories
        elif self._points["is_binary"].all():
            levels = pd.Index([0, 1])
            weight = np.append(weight * (1 - y), weight * y)
            y = np.repeat([0, 1], len(y))
            predicted = np.tile(predicted > 0.5, 2)
        else:
            raise FunregError(f"A confusion table needs a response with classes, unlike {self.observed.name}.")
        counts = np.zeros((len(levels), len(levels)))
        np.add.at(counts, (y.astype(int), predicted.astype(int)), weight)
        counts = counts if np.any(counts % 1) else counts.astype(int)
        return pd.DataFrame(counts, levels.rename("observed"), levels.rename("predicted"))

    @property
    def _is_binary(self) -> bool:
        y = self._points["observed"]
        return bool(self._points["is_binary"].all() and y.max() > 0 and y.min() < 1)

    @property
    def auc(self) -> float:
        """The area under the ROC curve; NaN unless the response is binary or binomial, with both outcomes."""
        if not self._is_binary:
            return np.nan
        fpr, tpr = self.roc()[["fpr", "tpr"]].to_numpy().T
        return float(np.diff(fpr) @ (tpr[1:] + tpr[:-1]) / 2)

    def roc(self) -> pd.DataFrame:
        """The false and true positive rates, `fpr` and `tpr`, of calling a prediction of at least `threshold` a 1."""
        if not self._is_binary:
            raise FunregError(f"An ROC curve needs a binary response with both outcomes, unlike {self.observed.name}.")
        y, predicted, weight = (self._points[name] for name in ("observed", "predicted", "weight"))
        counts = pd.DataFrame({"fpr": weight * (1 - y), "tpr": weight * y}).groupby(predicted).sum()
        counts = counts.reindex([np.inf, *counts.index[::-1]], fill_value=0.0).cumsum()
        return (counts / counts.iloc[-1]).rename_axis("threshold").reset_index()

    def plot(self, *, ax: Any = None, label: str | None = None) -> Figure:
        """The ROC curve for two outcomes, the confusion matrix for more, or else observed against predicted values.

        For a Cox model it is the observed survival in each third of the predicted risks.
        Several ROC curves can share one `ax`; `label` replaces the formula in the legend.
        """
        with open_panels(1, ax) as (figure, (ax,)):
            label = self.formula if label is None else label
            if self._is_binary:
                draw_roc(ax, self.roc(), f"{label} (AUC {self.auc:.3f})")
                return figure
            if self._has_classes:
                draw_confusion(ax, pd.crosstab(self.observed.array, self.predictions.array, dropna=False), label)
                return figure
            if self._survival is not None:
                draw_survival(ax, self._survival, "predicted risk", f"Concordance {self.concordance:.3f} out of sample")
                return figure
            shown = self._points.iloc[:: len(self._points) // 5000 + 1]
            ax.plot(shown["predicted"], shown["observed"], "o", markersize=3, alpha=0.5, markeredgewidth=0)
            ax.axline((shown["predicted"].mean(),) * 2, slope=1, color=ink(ax, 0.6), linewidth=0.8)
            title = text(f"{label} (RMSE {self.rmse:.4g})")
            ax.set(xlabel="predicted out of sample", ylabel=text(self.observed.name), title=title)
        return figure

    def __repr__(self) -> str:
        auc = f", auc {self.auc:.3f}" if self._is_binary else ""
        score = f"rmse {self.rmse:.4g}{auc}" if self._survival is None else f"concordance {self.concordance:.3f}"
        if self._has_classes:
            score = f"accuracy {self.accuracy:.3f}, log loss {self.log_loss:.3f}"
        return f"<CrossValidation {self.formula!r} in {plural(self.n_folds, 'fold')}: {score}>"


def log_loss(chances: Array, weights: Array) -> float:
    """From the probability that was given to what happened."""
    with np.errstate(divide="ignore"):
        return float(-np.average(np.log(chances[weights > 0]), weights=weights[weights > 0]))


def survival_scores(training: Training, tested: Array, risk: Array, fold: Array) -> dict[str, Any]:
    """Fits differ in their baseline, so subjects are compared and ranked only within a fold."""
    spans = np.concatenate(training.frames.collect(training.response.spans))[tested]
    events = training.observed.to_numpy()[tested]
    weights = training.row_weights[tested]
    within = spans + np.outer(fold * (spans[:, 2].max() + 1), [0, 0, 1])
    concordance = RiskSets.of(within, events, weights).concordance(risk, weights)
    if np.isnan(concordance):
        raise FunregError("No fold holds two subjects whose survival can be compared. Use fewer folds, such as cv=10.")

    spans[:, 2] = np.ceil(3 * pd.Series(risk).groupby(fold).rank(pct=True)) - 1
    sets = RiskSets.of(spans, events, weights, "breslow")
    steps = 1 - sets.at_each_time(sets.masses / sets.dot(weights))
    table = pd.DataFrame({"t": sets.times, "level": np.array(["low", "middle", "high"], dtype=object)[sets.strata]})
    table["survival"] = pd.Series(steps.clip(0)).groupby(sets.strata).cumprod()
    return {"concordance": concordance, "_survival": table}
