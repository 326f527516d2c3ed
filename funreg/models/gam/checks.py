"""Checks of a fit, and inference on the shape of its terms."""

from typing import Any

import numpy as np
import pandas as pd

from funreg._resources import single_thread
from funreg.inference import Covariance, EffectGrid
from funreg.inference.term_tests import TermTest
from funreg.models.gam import contrasts
from funreg.models.gam.diagnostics import Diagnostics
from funreg.models.gam.linearity import linearity_test
from funreg.models.gam.results import LikelihoodResults


class CheckedResults(LikelihoodResults):
    """The methods that question a fit."""

    def diagnose(self, seed: Any = 0) -> Diagnostics:
        """Residual plots, a check that each k is large enough, and concurvity.

        Parameters
        ----------
        seed : int or Generator
            For the permutations in the check of k, and for randomized residuals.

        Returns
        -------
        Diagnostics
            Print it, read its tables `k_check` and `concurvity`, or call its `plot()`.

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.gam("y ~ af(X)", fr.datasets.simulate_fgam(500, seed=1)).fit()
        >>> fit.diagnose().k_check[["size", "larger_size", "too_small"]]
               size  larger_size  too_small
        af(X)    35           80       True
        """
        return Diagnostics(self, seed)

    def test_linearity(self, label: str) -> TermTest:
        """Test that F(x, t) of an `af` term is x β(t), as in `lf`.

        It is a score test of the coefficients that hold F's curvature in x, smoothest first. The linear model is
        fitted by REML whatever the options of this fit, and a clustered covariance carries over. Under a transform, x
        is the quantile. The test also applies to `s(z)` and to `fpc(X, effect="smooth")`.

        Parameters
        ----------
        label : str

        Returns
        -------
        TermTest
            A named tuple of `ref_df`, `statistic` and `pvalue`. The statistic is scaled to be roughly an F ratio
            where the scale is estimated, and otherwise a chi-squared; the p-value uses no such approximation.

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.gam("y ~ af(X)", fr.datasets.simulate_fgam(100, surface="hill", seed=1)).fit()
        >>> fit.test_linearity("af(X)").pvalue < 0.001
        True
        """
        with single_thread():
            return linearity_test(self, self._layout.block(label))

    def pseudo_t(self, label: str, /, *, deriv: Any = 0, **coordinates: Any) -> pd.DataFrame:
        """A term's effect divided by its frequentist standard error, or its clustered one if the fit has that.

        It shows where an effect differs from zero, with no allowance for smoothing bias or for looking at many
        points. `plot(label, pseudo_t=True)` draws it.

        Parameters
        ----------
        label, deriv, **coordinates
            As for `effect`.

        Returns
        -------
        DataFrame
            The coordinates, then `estimate`, `se` and `pseudo_t`.

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.gam("y ~ af(X)", fr.datasets.simulate_fgam(200, seed=1)).fit()
        >>> bool(fit.pseudo_t("af(X)", x=0, t=0.5)["pseudo_t"].item() > 2)
        True
        """
        return self._pseudo_t(EffectGrid.of(self._block(label), deriv, **coordinates))

    def _pseudo_t(self, grid: EffectGrid) -> pd.DataFrame:
        table = self._effect(grid, 0.05, "pointwise").drop(columns=["lower", "upper"])
        if not self._is_robust:
            with single_thread():
                variance = Covariance.frequentist(self._estimate).variance(grid.block.index, grid.rows())
            table["se"] = np.where(table["se"].isna(), np.nan, np.sqrt(variance))
        return table.assign(pseudo_t=table["estimate"] / table["se"].where(table["se"] > 0))

    def contrast(
        self,
        label: str,
        weights: Any,
        /,
        alpha: float = 0.05,
        band: str = "pointwise",
        *,
        deriv: Any = 0,
        **coordinates: Any,
    ) -> pd.DataFrame:
        """Weighted sums of a term's effect, with their intervals.

        Parameters
        ----------
        label : str
        weights : array, DataFrame or dict
            A weight for each row of `effect(label, **coordinates)`, in which the term's first coordinate varies
            slowest. A matrix has a row for each contrast, and a dict names them.
        alpha, band, deriv, **coordinates
            As for `effect`. Simultaneous intervals cover all the contrasts at once.

        Returns
        -------
        DataFrame
            `estimate`, `se`, `lower` and `upper` for each contrast.

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.gam("y ~ af(X)", fr.datasets.simulate_fgam(200, seed=1)).fit()
        >>> peak = fit.contrast("af(X)", {"peak": [-0.5, 1, -0.5]}, x=[-4, 0, 4], t=0.5)
        >>> bool(peak.loc["peak", "lower"] > 0)
        True
        """
        grid = EffectGrid.of(self._block(label), deriv, **coordinates)
        return self._effect(contrasts.weighted(grid, weights), alpha, band)

    def difference(
        self,
        label: str,
        first: Any,
        second: Any,
        alpha: float = 0.05,
        band: str = "pointwise",
        *,
        integrate: bool = True,
    ) -> pd.DataFrame:
        """A term's effect for one curve less its effect for another, on the scale of the linear predictor.

        Parameters
        ----------
        label : str
        first, second : Curve, array on the training grid, or one row of data
            For a smooth or random effect of one scalar, its value.
        alpha, band
            As for `effect`.
        integrate : bool
            False gives the difference at each position of the curves, such as F(X₁(t), t) − F(X₂(t), t), for `af`
            and `lf`. Its integral is the overall difference.

        Returns
        -------
        DataFrame
            Any positions, then `estimate`, `se`, `lower` and `upper`.

        Examples
        --------
        >>> import funreg as fr
        >>> data = fr.datasets.simulate_fgam(100, seed=1)
        >>> fit = fr.gam("y ~ af(X)", data).fit()
        >>> fit.difference("af(X)", data["X"][0], data["X"][1]).shape
        (1, 4)
        >>> fit.difference("af(X)", data["X"][0], data["X"][1], integrate=False).shape
        (200, 5)
        """
        rows = contrasts.between(self._layout, self._layout.block(label), first, second, integrate)
        return self._effect(rows, alpha, band)
