"""Predictions with standard errors and intervals."""

from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from funreg._blas import single_thread
from funreg._typing import Array
from funreg._unchanging import Unchanging
from funreg.curves import is_dask
from funreg.curves.foreign import is_foreign
from funreg.designs import Arrow, Design, Predictors
from funreg.errors import FunregError, check_choice, suggest
from funreg.families import LINKS, Family
from funreg.formula import UserData, as_table, by_position
from funreg.inference import Analysis, mean_of
from funreg.inference.effects import critical_values
from funreg.inference.mixed_df import MixedDf
from funreg.inference.new_levels import new_level_variances
from funreg.inference.observations import NewObservations
from funreg.layout import Layout, RowWork
from funreg.terms import Frame


class Prediction(Unchanging):
    """What `get_prediction` returns. Its intervals are for the mean, or with `obs=True` for a new observation.

    Attributes
    ----------
    predicted, se : array
        Of length n; n x G for a functional response; or with a column for each of `classes`. The mean's standard
        error is the delta method's.
    t : array or None
        The G positions.
    classes : list or None

    Examples
    --------
    >>> import funreg as fr
    >>> data = fr.datasets.simulate_fgam(100, seed=1)
    >>> fr.gam("y ~ lf(X)", data).fit().get_prediction(data.head(3)).se.shape
    (3,)
    """

    def __init__(
        self,
        eta: Array,
        se: Array,
        family: Family,
        df: float | Array,
        index: pd.Index,
        t: Array | None,
        classes: Any = None,
        observations: NewObservations | None = None,
    ) -> None:
        self._observations = observations
        self._eta = eta
        self._se = se
        self._family = family
        self._df = df
        self._index = index
        self.t = t
        self.classes = classes
        known = ~np.isnan(eta)
        predicted = np.full(eta.shape, np.nan)
        predicted[known] = mean_of(eta[known], family)
        self.predicted = predicted
        self.se = se * np.abs(family.slope(eta)) * np.where(df, 1, np.nan)

    @property
    def predicted_mean(self) -> Array:
        """statsmodels' name for `predicted`."""
        return self.predicted

    @property
    def se_mean(self) -> Array:
        """statsmodels' name for `se`."""
        return self.se

    def conf_int(self, alpha: float = 0.05, *, obs: bool = False, band: str = "pointwise") -> Array:
        """The lower and upper limits, along a last axis. They stay in the response's range.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        obs : bool
            Give limits for a new observation instead of its mean. They allow for the family's scatter, the error of
            the mean, and the effect of any level of a random effect that is new or excluded. For classes the upper
            limit is one for each that is plausible. For a prediction of survival they are two times for each row.
        band : {"pointwise", "simultaneous"}
            With `obs=True`, a simultaneous band holds the whole of a new response curve.

        Returns
        -------
        array

        Examples
        --------
        >>> import funreg as fr
        >>> data = fr.datasets.simulate_flam(40, seed=0)
        >>> prediction = fr.gam("Y ~ lf(X1)", data).fit().get_prediction(data.head(2))
        >>> prediction.conf_int(obs=True, band="simultaneous").shape
        (2, 30, 2)
        """
        if check_choice("value of obs", obs, (False, True)):
            if self._observations is None:
                raise FunregError(
                    "obs=True needs a prediction of the response: which='mean', or which='survival' for a Cox model. "
                    "It can exclude only random effects."
                )
            return self._observations.limits(alpha, band)
        if check_choice("band", band, ("pointwise", "simultaneous")) != "pointwise":
            raise FunregError("A simultaneous band is for a new curve, with obs=True. For a term's, use effect().")
        margin = critical_values(alpha, self._df) * self._se
        below = self._eta - margin
        if LINKS[self._family.link].is_positive:
            below = np.maximum(below, 1e-100)
        return np.sort(self._family.mean(np.stack([below, self._eta + margin], axis=-1)), axis=-1)

    def summary_frame(self, alpha: float = 0.05, *, obs: bool = False, band: str = "pointwise") -> pd.DataFrame:
        """`predicted`, `se`, `lower` and `upper` by row; for a functional response, by row and `t`.

        Classes have a row each too, and the column `class`. With `obs=True`, `obs_lower` and `obs_upper` follow, as
        `conf_int` gives them.
        """
        lower, upper = self.conf_int(alpha, band="pointwise" if obs else band).reshape(-1, 2).T
        columns = {"predicted": self.predicted.ravel(), "se": self.se.ravel(), "lower": lower, "upper": upper}
        if obs:
            limits = self.conf_int(alpha, obs=True, band=band).reshape(-1, 2)
            columns["obs_lower"], columns["obs_upper"] = limits.repeat(len(lower) // max(len(limits), 1), axis=0).T
        if self.t is None and self.classes is None:
            return pd.DataFrame(columns, index=self._index.copy())
        along = pd.Index(self.t, name="t") if self.classes is None else pd.Index(self.classes, name="class")
        return pd.DataFrame({along.name: np.tile(along, len(self._index)), **columns}, self._index.repeat(len(along)))

    def __repr__(self) -> str:
        return repr(self.summary_frame())


def predict_with_errors(
    fit: Analysis, new: Any, which: str, skip: frozenset[str], t: Array | None, weights: Any
) -> Prediction:
    family = fit.family
    covariance = fit.covariance
    known = _Known(
        fit.layout, fit.coef, family, covariance.arrow, covariance.with_parameters, fit.level_covariances, fit.mixed_df
    )
    if isinstance(weights, str) and is_foreign(new):  # a lazy table gives the weights in the same reading as the rest
        needed = fit.layout.reader.scope.columns
        outside = [column for column in fit.layout.reader.scope.outside.values() if isinstance(column, str)]
        new = UserData(new).table([*needed, *outside, weights])
    answers, index = fit.gathered(RowWork(fit.layout, skip, _linked_with_errors, (known, which, skip, t)), new)
    is_response = which == "mean" or (which == "linear" and family.link == "identity")
    observations = None
    if is_response and family.response_kind != "survival" and skip <= fit.level_covariances.keys():
        observations = NewObservations(
            fit=fit,
            eta=answers["eta"],
            se=answers["se"],
            of_new_levels=answers["of_new_levels"],
            t=t,
            sizes=_sizes(fit, new, index, weights),
            log_sigma=(answers["log_sigma"], answers["log_sigma_se"]) if "log_sigma" in answers else None,
            df_of_mean=answers.get("df"),
        )
    classes = family.columns(fit.layout.response.levels, which)
    link = Family(family.link_of(which))
    return Prediction(
        answers["eta"], answers["se"], link, answers.get("df", covariance.df), index, t, classes, observations
    )


def _sizes(fit: Analysis, new: Any, index: pd.Index, weights: Any) -> Any:
    """The weight of each predicted row; for the fitted rows by default a function that gives their own."""
    if weights is None:
        return partial(getattr, fit.training, "row_weights") if new is None else None
    if isinstance(weights, str):
        weights = fit.training.binding.column("weights", weights) if new is None else _column(new, weights)
    values = np.full(len(index), weights) if np.ndim(weights) == 0 else by_position(weights, index, "weights")
    values = pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(float, na_value=np.nan)
    if not np.all(values >= 0):
        raise FunregError("weights must hold numbers that are zero or more, and none that is missing.")
    return values


def _column(new: Any, name: str) -> Array:
    table = new if is_dask(new) else as_table(new)
    if name not in table.columns:
        raise FunregError(f"weights: {name!r} is not a column of the new data. {suggest(name, table.columns)}")
    return np.asarray(table[name])


class _Known(NamedTuple):
    """What a block of rows needs of the fit."""

    layout: Layout
    coef: Array
    family: Family
    covariance: Arrow
    with_parameters: Array | None
    level_covariances: dict[str, Array]
    mixed_df: MixedDf | None


def _linked_with_errors(
    frame: Frame, known: _Known, which: str, skip: frozenset[str], t: Array | None
) -> dict[str, Array]:
    layout = known.layout
    points = layout.points(frame, t)
    with single_thread():
        design = layout.design(frame, points, skip)
        eta = layout.predictor(frame, points, design, known.coef, known.family)
        entries = _covariances(design, layout.owners, known.covariance, known.with_parameters)
        derivatives = known.mixed_df.covariances[1:] if known.mixed_df else []
        changes = [_covariances(design, layout.owners, derivative.arrow, None) for derivative in derivatives]
    values, slopes = known.family.linked(eta, which)
    each = (-1,) if values.ndim == 1 else (-1, 1)
    variances = np.zeros((1 + len(changes), *values.shape))
    for variance, matrix in zip(variances, [entries, *changes], strict=True):
        for j, k in product(range(min(len(slopes), len(matrix))), repeat=2):
            variance += slopes[j] * slopes[k] * np.reshape(matrix[j][k], each)
    added = new_level_variances(frame, layout, known.level_covariances, skip, t)
    answers = {"eta": values, "se": np.sqrt(np.maximum(variances[0], 0))}
    if known.mixed_df:
        has_levels = design.dot(layout.is_random.astype(float)) != 0
        answers["df"] = known.mixed_df.of_variances(variances, has_levels.reshape(each))
    parts = [slope**2 * part.reshape(each) for slope, part in zip(slopes, added, strict=False)]
    answers["of_new_levels"] = np.sum(parts, axis=0)
    if "sigma" in known.family.predictions:
        answers["log_sigma"] = eta[1]
        answers["log_sigma_se"] = np.sqrt(np.maximum(entries[1][1] + added[1].ravel(), 0))
    shape = values.shape if t is None else (len(frame), len(t))
    return {name: np.broadcast_to(part, values.shape).reshape(shape) for name, part in answers.items()}


def _covariances(design: Design, owners: Array, covariance: Arrow, with_parameters: Array | None) -> Any:
    """Between each pair of the linear predictors and the family's parameters, for every observation."""
    if owners.any():
        return Predictors(design, owners).variance(covariance)
    if with_parameters is None:
        return [[design.variance(covariance)]]
    with_coef, among = np.split(with_parameters, [design.size])
    with_eta = [design.dot(column) for column in with_coef.T]
    return [
        [design.variance(covariance), *with_eta],
        *([cross, *row] for cross, row in zip(with_eta, among, strict=True)),
    ]
