"""The results of `kernel`."""

from typing import Any

from funreg._typing import Figure, Summary
from funreg.models.base import Results
from funreg.models.kernel.fit import KernelFit
from funreg.models.summary import make_summary
from funreg.plotting import open_panels
from funreg.plotting.axes import wrapped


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

    _fit: KernelFit

    def __init__(self, model: Any, fit: KernelFit) -> None:
        super().__init__(model, fit)
        self.nobs = len(fit.smoother.y)
        self.cv_error = fit.cv_error
        self.bandwidth = None if fit.is_local else float(fit.cv_error.idxmin())
        self.n_neighbors = int(fit.cv_error.idxmin()) if fit.is_local else None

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
        return self._fit.predicted(new, which)

    def summary(self) -> Summary:
        """The distance, the bandwidth and its leave-one-out error."""
        errors = self.cv_error
        facts = {
            "Dep. Variable": self._fit.response.name,
            "No. Observations": self.nobs,
            **self._fit.settings,
            **({"Bandwidth": self.bandwidth} if self.n_neighbors is None else {"Neighbours": self.n_neighbors}),
            "Leave-one-out RMSE": errors.min(),
        }
        notes = list(self._fit.notes)
        if len(errors) > 1 and errors.idxmin() == errors.index[-1]:
            notes.append("The widest bandwidth was best, so the predictions are close to the overall mean.")
        title = "Functional Kernel " + ("Classification" if self._fit.response.levels else "Regression")
        return make_summary(title, self.formula, facts, [], notes)

    def plot(self, *, ax: Any = None) -> Figure:
        """Draw the leave-one-out error against the bandwidth or the number of neighbours."""
        with open_panels(1, ax) as (figure, (ax,)):
            ax.semilogx(self.cv_error.index, self.cv_error.to_numpy())
            ax.plot(self.cv_error.idxmin(), self.cv_error.min(), "o", color="C1")
            xlabel = "bandwidth" if self.n_neighbors is None else "neighbours"
            ax.set(xlabel=xlabel, ylabel="leave-one-out RMSE", title=wrapped(self.formula, 44))
        return figure
