"""Predictions with standard errors and intervals."""

from typing import Any

import numpy as np
import pandas as pd

from funreg._blas import single_thread
from funreg._typing import Array
from funreg._unchanging import Unchanging
from funreg.designs import Arrow
from funreg.families import LINKS, Family, Gaussian
from funreg.inference import Analysis, critical_value, mean_of
from funreg.layout import Layout, RowWork
from funreg.terms import Frame


class Prediction(Unchanging):
    """What `get_prediction` returns. The intervals are for the mean, not for a new observation.

    Attributes
    ----------
    predicted, se : array
        Of length n, or n x G for a functional response. The mean's standard error is the delta method's.
    t : array or None
        The G positions.

    Examples
    --------
    >>> import funreg as fr
    >>> data = fr.datasets.simulate_fgam(100, seed=1)
    >>> fr.gam("y ~ lf(X)", data).fit().get_prediction(data.head(3)).se.shape
    (3,)
    """

    def __init__(self, eta: Array, se: Array, family: Family, df: float, index: pd.Index, t: Array | None) -> None:
        self._eta = eta
        self._se = se
        self._family = family
        self._df = df
        self._index = index
        self.t = t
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
        """`predicted`, `se`, `lower` and `upper` by row; for a functional response, by row and `t`."""
        lower, upper = self.conf_int(alpha).reshape(-1, 2).T
        columns = {"predicted": self.predicted.ravel(), "se": self.se.ravel(), "lower": lower, "upper": upper}
        if self.t is None:
            return pd.DataFrame(columns, index=self._index.copy())
        return pd.DataFrame({"t": np.tile(self.t, len(self._index)), **columns}, self._index.repeat(len(self.t)))

    def __repr__(self) -> str:
        return repr(self.summary_frame())


def predict_with_errors(fit: Analysis, new: Any, which: str, skip: frozenset[str], t: Array | None) -> Prediction:
    work = RowWork(fit.layout, skip, _predictor_and_error, (fit.layout, fit.coef, fit.covariance.arrow, skip, t))
    answers, index = fit.gathered(work, new)
    family = fit.family if which == "mean" else Gaussian.of()
    return Prediction(answers["eta"], answers["se"], family, fit.covariance.df, index, t)


def _predictor_and_error(
    frame: Frame, layout: Layout, coef: Array, covariance: Arrow, skip: frozenset[str], t: Array | None
) -> dict[str, Array]:
    points = layout.points(frame, t)
    shape = (len(frame), *(() if t is None else t.shape))
    with single_thread():
        design = layout.design(frame, points, skip)
        eta = design.dot(coef) + layout.offset(frame, points)
        variance = design.variance(covariance)
    return {"eta": eta.reshape(shape), "se": np.sqrt(np.maximum(variance, 0)).reshape(shape)}
