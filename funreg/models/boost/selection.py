"""What resampling a boosting model finds: the stopping iteration, and the terms that are chosen reliably."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from funreg._saveable import Saveable
from funreg._typing import Figure
from funreg.errors import check_integer, plural
from funreg.plotting import open_panels, text
from funreg.plotting.colours import ink


@dataclass(frozen=True, eq=False, repr=False)
class BoostCV(Saveable):
    """The out-of-sample risk of each iteration, as `cv()` returns it.

    Attributes
    ----------
    risk : DataFrame
        The mean loss of the rows left out, with a row for each iteration from 0 and a column for each resample.

    Examples
    --------
    >>> import funreg as fr
    >>> model = fr.boost("y ~ af(X)", fr.datasets.simulate_fgam(60, snr=1, seed=1))
    >>> cv = model.cv(500, n_resamples=5, seed=0)
    >>> cv.risk.shape, model.fit(cv.best_iteration).n_iter == cv.best_iteration
    ((501, 5), True)
    """

    risk: pd.DataFrame

    @property
    def best_iteration(self) -> int:
        """The iteration with the least mean risk. Of several that tie, the first."""
        mean = self.risk.mean(axis=1).to_numpy()
        least = np.nanmin(mean)
        return int(np.argmax(mean <= least + 1e-10 * abs(least)))

    @property
    def best_risk(self) -> float:
        """The mean risk at `best_iteration`."""
        return float(self.risk.mean(axis=1).iloc[self.best_iteration])

    def plot(self, *, ax: Any = None) -> Figure:
        """Draw each resample's risk and their mean against the iteration."""
        with open_panels(1, ax) as (figure, (one,)):
            one.plot(self.risk.index, self.risk.to_numpy(), color=ink(one, 0.25), linewidth=0.6)
            one.plot(self.risk.index, self.risk.mean(axis=1), color="C0", linewidth=2, label="mean")
            one.axvline(self.best_iteration, color="C3", linestyle="--", label=f"best: {self.best_iteration:,}")
            one.set(xlabel="iteration", ylabel="out-of-sample risk", xmargin=0)
            one.legend(fontsize="small")
        return figure

    def __repr__(self) -> str:
        return (
            f"<BoostCV: risk {self.best_risk:.4g} at iteration {self.best_iteration:,} of {len(self.risk) - 1:,}, "
            f"over {plural(self.risk.shape[1], 'resample')}>"
        )


@dataclass(frozen=True, eq=False, repr=False)
class StabilitySelection(Saveable):
    """The terms that boosting chooses in most half-samples, as `stability_selection()` returns them.

    Attributes
    ----------
    frequencies : Series
        The share of half-samples in which each term was among the first `q`, highest first.
    cutoff : float
    pfer : float
        The bound at that cutoff on the expected number of noise terms selected; no more than was asked for.
    q : int
    assumption : str

    Examples
    --------
    >>> import numpy as np
    >>> import funreg as fr
    >>> data = dict(zip("abcdefgh", np.random.default_rng(0).normal(size=(8, 100))))
    >>> model = fr.boost("I(a + 2 * b) ~ b + c + d + e + f + g + h", data)
    >>> model.stability_selection(q=2, pfer=0.2, seed=0).selected
    ['b']
    """

    frequencies: pd.Series
    cutoff: float
    pfer: float
    q: int
    assumption: str

    @property
    def selected(self) -> list[str]:
        """The labels of the terms whose frequency reaches the cutoff, highest first."""
        return self.frequencies.index[self.frequencies >= self.cutoff - 1e-12].tolist()

    def plot(self, *, ax: Any = None, top: int = 20) -> Figure:
        """Draw the `top` highest frequencies against the cutoff."""
        shown = self.frequencies.iloc[: check_integer("top", top)]
        with open_panels(1, ax) as (figure, (one,)):
            colours = ["C0" if label in self.selected else ink(one, 0.3) for label in shown.index]
            one.barh(range(len(shown)), shown, color=colours, tick_label=[text(label) for label in shown.index])
            one.axvline(self.cutoff, color="C3", linestyle="--", label=f"cutoff {self.cutoff:.2f}")
            part = f" (top {len(shown)} of {len(self.frequencies)} terms)" * (len(shown) < len(self.frequencies))
            one.set(xlabel="selection frequency" + part, xlim=(0, 1), ylim=(len(shown) - 0.4, -0.6))
            one.legend(fontsize="small", loc="lower right")
        return figure

    def __repr__(self) -> str:
        return (
            f"<StabilitySelection: {self.selected} at cutoff {self.cutoff:.3g}; q={self.q}, pfer <= {self.pfer:.3g}, "
            f"assumption={self.assumption!r}>"
        )
