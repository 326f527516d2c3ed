"""What the permutation test of a functional response returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from funreg._saveable import Saveable
from funreg._typing import Array, Figure
from funreg.curves import Ruler
from funreg.errors import check_between
from funreg.plotting import open_panels
from funreg.plotting.axes import label_axis, wrapped


@dataclass(frozen=True, eq=False, repr=False)
class PermutationTest(Saveable):
    """What `permutation_test` returns.

    Attributes
    ----------
    label : str
        The terms tested.
    statistic, pvalue : float
        The largest F(t), and the share of permutations, the observed order among them, that reach it.
    table : DataFrame
        `t`, `f`, and two p-values at each position: `pvalue` by itself, and `adjusted` for the search over t.
    maxima : array
        The largest F of each permutation.

    Examples
    --------
    >>> import funreg as fr
    >>> fit = fr.gam("Y ~ lf(X1)", fr.datasets.simulate_flam(40, seed=0)).fit()
    >>> test = fit.permutation_test(n_permutations=99, seed=0)
    >>> bool(test.statistic > test.critical_value())
    True
    """

    label: str
    statistic: float
    pvalue: float
    table: pd.DataFrame
    maxima: Array
    _ruler: Ruler = field(default=Ruler())

    def critical_value(self, alpha: float = 0.05) -> float:
        """The value that F(t) must exceed for an adjusted p-value of `alpha`; infinite after too few permutations."""
        allowed = int(check_between("alpha", alpha, 0, 1) * (len(self.maxima) + 1) + 1e-9)
        return float(np.sort(self.maxima)[-allowed]) if allowed else np.inf

    def plot(self, alpha: float = 0.05, *, ax: Any = None) -> Figure:
        """Draw F(t) with the critical value of its maximum, and return the Figure."""
        with open_panels(1, ax) as (figure, (axes,)):
            axes.plot(self.table["t"], self.table["f"], label="F(t)")
            axes.axhline(
                self.critical_value(alpha), color="C3", linestyle="--", label=f"{alpha:g} critical value of max F"
            )
            axes.set(
                ylabel="F statistic",
                ylim=(0, 1.25 * axes.get_ylim()[1]),
                title=wrapped(f"{self.label}: p = {self.pvalue:.3g}"),
            )
            label_axis(axes.xaxis, self._ruler)
            axes.legend(fontsize="small", loc="upper right")
        return figure

    def __repr__(self) -> str:
        count = len(self.maxima)
        return f"<{self.label}: largest F = {self.statistic:.4g}, p = {self.pvalue:.3g} from {count:,} permutations>"
