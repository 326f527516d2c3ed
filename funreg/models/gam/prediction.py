"""Predictions with standard errors and intervals."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from funreg._blas import single_thread
from funreg._typing import Array
from funreg._unchanging import Unchanging
from funreg.designs import Arrow, Design, Predictors
from funreg.families import LINKS, Family
from funreg.inference import Analysis, critical_value, mean_of
from funreg.layout import Layout, RowWork
from funreg.terms import Frame


class Prediction(Unchanging):
    """What `get_prediction` returns. The intervals are for the mean, not for a new observation.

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
        self, eta: Array, se: Array, family: Family, df: float, index: pd.Index, t: Array | None, classes: Any = None
    ) -> None:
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
        self.se = se * np.abs(family.slope(eta)) * (1 if df else np.nan)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The lower and upper limits along a last axis. They are set on the link scale, so they stay in range."""
        margin = critical_value(alpha, self._df) * self._se
        below = self._eta - margin
        if LINKS[self._family.link].is_positive:
            below = np.maximum(below, 1e-100)
        return np.sort(self._family.mean(np.stack([below, self._eta + margin], axis=-1)), axis=-1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`predicted`, `se`, `lower` and `upper` by row; for a functional response, by row and `t`.

        Classes have a row each too, and the column `class`."""
        lower, upper = self.conf_int(alpha).reshape(-1, 2).T
        columns = {"predicted": self.predicted.ravel(), "se": self.se.ravel(), "lower": lower, "upper": upper}
        if self.t is None and self.classes is None:
            return pd.DataFrame(columns, index=self._index.copy())
        along = pd.Index(self.t, name="t") if self.classes is None else pd.Index(self.classes, name="class")
        return pd.DataFrame({along.name: np.tile(along, len(self._index)), **columns}, self._index.repeat(len(along)))

    def __repr__(self) -> str:
        return repr(self.summary_frame())


def predict_with_errors(fit: Analysis, new: Any, which: str, skip: frozenset[str], t: Array | None) -> Prediction:
    arguments = fit.layout, fit.coef, fit.family, fit.covariance.arrow, fit.covariance.with_parameters, which, skip, t
    answers, index = fit.gathered(RowWork(fit.layout, skip, _linked_with_errors, arguments), new)
    classes = fit.family.columns(fit.layout.response.levels, which)
    return Prediction(
        answers["eta"], answers["se"], Family(fit.family.link_of(which)), fit.covariance.df, index, t, classes
    )


def _linked_with_errors(
    frame: Frame,
    layout: Layout,
    coef: Array,
    family: Family,
    covariance: Arrow,
    with_parameters: Array | None,
    which: str,
    skip: frozenset[str],
    t: Array | None,
) -> dict[str, Array]:
    points = layout.points(frame, t)
    with single_thread():
        design = layout.design(frame, points, skip)
        values, slopes = family.linked(layout.predictor(frame, points, design, coef, family), which)
        entries = _covariances(design, layout.owners, covariance, with_parameters)
    variance = np.zeros(values.shape)
    for (j, first), (k, second) in product(enumerate(slopes), repeat=2):
        variance += first * second * (entries[j][k] if values.ndim == 1 else np.reshape(entries[j][k], (-1, 1)))
    shape = values.shape if t is None else (len(frame), len(t))
    return {"eta": values.reshape(shape), "se": np.sqrt(np.maximum(variance, 0)).reshape(shape)}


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
