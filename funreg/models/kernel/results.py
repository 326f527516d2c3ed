"""The results of `kernel`."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from funreg._resources import single_thread
from funreg._typing import Array
from funreg.curves import Curves
from funreg.errors import check_choice, plural, warn
from funreg.models.base import Results, spread
from funreg.models.kernel.smoother import Metric, Smoother
from funreg.models.summary import make_summary
from funreg.plotting import open_panels, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

    from funreg.models.kernel.model import Kernel


class KernelResults(Results):
    """A fitted `kernel`.

    Attributes
    ----------
    nobs : int
        The rows with positive weight.
    bandwidth : float or None
    n_neighbors : int or None
    cv_error : Series
        The leave-one-out root mean squared error of each value tried; for labels, of their probabilities. Its
        minimum is optimistic, so use `cross_validate` to compare models.

    Examples
    --------
    >>> import funreg as fr
    >>> fit = fr.kernel("y ~ X", fr.datasets.simulate_fgam(100, seed=1)).fit()
    >>> bool(fit.bandwidth == fit.cv_error.idxmin())
    True
    """

    model: "Kernel"

    def __init__(self, model: "Kernel", metric: Metric, smoother: Smoother, errors: pd.Series) -> None:
        super().__init__(model)
        self._metric, self._smoother, self.cv_error = metric, smoother, errors
        self._reader, self._response, self._notes = model._reader, model._response, model._notes()
        self._index, self._settings = (
            model._index,
            {"Derivative": model._deriv, "Components": model._n_components or "all"},
        )
        self.nobs = len(smoother.y)
        is_local = errors.index.name == "n_neighbors"
        self.bandwidth = None if is_local else float(errors.idxmin())
        self.n_neighbors = int(errors.idxmin()) if is_local else None

    @cached_property
    def fittedvalues(self) -> pd.Series:  # type: ignore[override]
        """The prediction for each row that was used, to which its own response contributes."""
        return self.predict()

    def predict(self, new: Any = None, which: str | None = None) -> Any:
        """Predict for new curves.

        Parameters
        ----------
        new : DataFrame or dict, optional
            By default the rows that were fitted.
        which : {"mean", "class", "probability"}, optional
            By default the mean, which for two labels is the probability of the second; with more, the class.

        Returns
        -------
        Series, or for "probability" a DataFrame with a column for each label

        Examples
        --------
        >>> import numpy as np
        >>> import funreg as fr
        >>> data = fr.datasets.simulate_fgam(100, surface="linear", seed=1)
        >>> fit = fr.kernel("sign ~ X", data.assign(sign=np.where(data["y"] > 0, "up", "down"))).fit()
        >>> fit.predict(data.head(), "probability").columns.tolist()
        ['down', 'up']
        """
        response, y = self._response, self._smoother.y
        levels = response.levels or ([0, 1] if response.grid is None and np.isin(y, (0, 1)).all() else [])
        valid = ["mean"] * (len(levels) in (0, 2)) + ["class", "probability"] * bool(levels)
        which = check_choice(f"which for the response {response.name}", which or valid[0], valid)
        if new is None:
            means, index = self._means(self._points), self._index.copy()
        else:
            frame, index = self._reader.read(new, self._metric.variables)
            means = self._means(self._metric(frame)) if len(frame) else np.empty((0, y.shape[1]))
            means = spread(means, frame.rows, len(index))
        if which == "mean":
            values = means[:, 0] if response.grid is None else Curves(means, response.grid)
            return pd.Series(values, index, name=response.name)
        shares = np.hstack([1 - means, means]) if len(levels) == 2 else means
        if which == "probability":
            return pd.DataFrame(shares, index, levels)
        codes = np.where(np.isnan(shares[:, 0]), -1, shares.argmax(axis=1))
        return pd.Series(pd.Categorical.from_codes(codes, levels), index, name=response.name)

    @cached_property
    def _points(self) -> Array:
        """Those of all the training rows; the smoother lacks any that have no weight."""
        points = self._smoother.points
        return points if len(points) == len(self._index) else np.vstack(self.model._table.frames.collect(self._metric))

    def _means(self, points: Array) -> Array:
        smoother, size = self._smoother, self.cv_error.idxmin()
        with single_thread():
            parts = [smoother.average(part, size, self.bandwidth is None) for _, part in smoother.distances(points)]
        if lonely := sum(count for _, count in parts):
            warn(f"No training curve lies within the bandwidth of {plural(lonely, 'curve')}; the nearest is used.")
        return np.vstack([means for means, _ in parts])

    def summary(self) -> "Summary":
        """The distance, the bandwidth and its leave-one-out error."""
        errors = self.cv_error
        facts = {
            "Dep. Variable": self._response.name,
            "No. Observations": self.nobs,
            **self._settings,
            **({"Bandwidth": self.bandwidth} if self.n_neighbors is None else {"Neighbours": self.n_neighbors}),
            "Leave-one-out RMSE": errors.min(),
        }
        notes = list(self._notes)
        if len(errors) > 1 and errors.idxmin() == errors.index[-1]:
            notes.append("The widest bandwidth was best, so the predictions are close to the overall mean.")
        title = "Functional Kernel " + ("Classification" if self._response.levels else "Regression")
        return make_summary(title, self.formula, facts, [], notes)

    def plot(self, *, ax: Any = None) -> "Figure":
        """Draw the leave-one-out error against the bandwidth or the number of neighbours."""
        with open_panels(1, ax) as (figure, (ax,)):
            ax.semilogx(self.cv_error.index, self.cv_error.to_numpy())
            ax.plot(self.cv_error.idxmin(), self.cv_error.min(), "o", color="C1")
            xlabel = "bandwidth" if self.n_neighbors is None else "neighbours"
            ax.set(xlabel=xlabel, ylabel="leave-one-out RMSE", title=text(self.formula))
        return figure
