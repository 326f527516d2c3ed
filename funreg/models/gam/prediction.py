"""Predictions with standard errors and intervals."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from funreg._resources import single_thread
from funreg._typing import Array
from funreg._unchanging import Unchanging
from funreg.designs import Arrow
from funreg.engine import Family
from funreg.formula import Layout
from funreg.inference import critical_value
from funreg.models.additive import mean_of, points_of
from funreg.models.rowwise import RowWork, joined
from funreg.terms import Frame

if TYPE_CHECKING:
    from funreg.models.gam.results import LikelihoodResults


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
        self._eta, self._se, self._family, self._df, self._index, self.t = eta, se, family, df, index, t
        known = ~np.isnan(eta)
        predicted = np.full(eta.shape, np.nan)
        predicted[known] = mean_of(eta[known], family)
        self.predicted = predicted
        self.se = se * np.abs(family.slope(eta)) * (1 if df else np.nan)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The lower and upper limits along a last axis. They are set on the link scale, so they stay in range."""
        margin = critical_value(alpha, self._df) * self._se
        below = self._eta - margin
        if self._family.link in ("sqrt", "inverse", "inverse_squared"):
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


def predict_with_errors(
    fit: "LikelihoodResults", new: Any, which: str, skip: frozenset[str], t: Array | None
) -> Prediction:
    arguments = fit._layout, fit._coef, fit._covariance.arrow, skip, t
    if new is None:
        answers, index = joined(fit.model._table.frames.collect(_predictor_and_error, *arguments)), fit.model._index
    else:
        answers, index = RowWork(fit._layout, skip, _predictor_and_error, arguments).gathered(new)
    eta, se = answers["eta"], answers["se"]
    return Prediction(eta, se, fit._family if which == "mean" else Family(), fit._covariance.df, index, t)


def _predictor_and_error(
    frame: Frame, layout: Layout, coef: Array, covariance: Arrow, skip: frozenset[str], t: Array | None
) -> dict[str, Array]:
    points, shape = points_of(frame, layout, t), (len(frame), *(() if t is None else t.shape))
    with single_thread():
        design = layout.design(frame, points, skip)
        eta, variance = design.dot(coef) + layout.offset(frame, points), design.variance(covariance)
    return {"eta": eta.reshape(shape), "se": np.sqrt(np.maximum(variance, 0)).reshape(shape)}
