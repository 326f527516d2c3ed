"""The results of a model for several classes."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Figure, Summary
from funreg.errors import FunregError, suggest
from funreg.formula import as_table
from funreg.inference import Analysis
from funreg.models.gam.results import GAMResults
from funreg.models.gam.summary import summarise
from funreg.models.wording import level_of
from funreg.plotting import draw_effect, open_panels


class ClassResults(GAMResults):
    """A fitted `gam` with `family="multinomial"` or `"ordinal"`. `predict` gives a probability for each class.

    A multinomial fit has each term once for every class but the first, with a label such as `b:s(z)`. In `effect`,
    `plot` and `exclude`, `s(z)` stands for them all.

    Examples
    --------
    >>> import pandas as pd
    >>> import funreg as fr
    >>> data = fr.datasets.simulate_fgam(200, surface="linear", seed=1)
    >>> data["third"] = pd.qcut(data["y"], 3, ["low", "middle", "high"])
    >>> fit = fr.gam("third ~ lf(X)", data, "ordinal").fit()
    >>> fit.predict(data).columns.tolist(), fit.thresholds.index.tolist()
    (['low', 'middle', 'high'], ['low|middle', 'middle|high'])
    """

    _fit: Analysis

    @property
    def classes(self) -> list[Any]:
        """In their order; the first is the multinomial's reference."""
        return list(self._fit.layout.response.levels or [])

    @property
    def thresholds(self) -> pd.DataFrame:
        """The `estimate` and `se` of each θⱼ in an ordinal fit's P(y ≤ j) = F(θⱼ − η). The first is fixed at zero."""
        family: Any = self._fit.family
        if not family.shifts_coefficients:
            raise FunregError("Only a fit with family='ordinal' has thresholds.")
        variances = np.zeros(len(family.thresholds))
        if (with_parameters := self._fit.covariance.with_parameters) is not None:
            slopes = np.array([family.threshold_slopes(name) for name in family.estimated])
            variances = np.sum(with_parameters[-len(slopes) :] @ slopes * slopes, axis=0)
        names = [f"{below}|{above}" for below, above in pairwise(self.classes)]
        return pd.DataFrame({"estimate": family.thresholds, "se": np.sqrt(variances)}, names)

    def plot_probabilities(self, new: Any, x: str, *, alpha: float = 0.05, ax: Any = None) -> Figure:
        """Draw each class's probability with its band, for the rows of `new`, against their numeric column `x`."""
        new = as_table(new)
        if x not in new or not pd.api.types.is_numeric_dtype(new[x]):
            raise FunregError(
                f"x must name a numeric column of the new data. {suggest(x, new.select_dtypes('number'))}"
            )
        table = self.get_prediction(new).summary_frame(alpha).rename(columns={"predicted": "estimate"})
        table["x"] = new[x].to_numpy().repeat(len(self.classes))
        name = self._fit.layout.response.name
        with open_panels(1, ax) as (figure, (axes,)):
            labels = {"estimate": f"probability\n({level_of(alpha)} pointwise bands)", "x": x, "class": name}
            draw_effect(axes, table, ["x", "class"], title=f"Classes of {name}", labels=labels, discrete={"class"})
        return figure

    def summary(self, alpha: float = 0.05) -> Summary:
        """The model, its ordinary coefficients, its smooth terms, any thresholds, and notes."""
        if not self._fit.family.shifts_coefficients:
            return summarise(self._fit, alpha)
        table = self.thresholds.set_axis(["threshold", "std err"], axis=1)
        table.iloc[0, 1] = np.nan
        return summarise(self._fit, alpha, more=[table])
