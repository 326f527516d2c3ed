"""The results of `gam`."""

from typing import Any

import pandas as pd

from funreg._blas import single_thread
from funreg._typing import Figure
from funreg.errors import FunregError
from funreg.inference import Analysis, EffectGrid, TermTest
from funreg.inference.bootstrap import bootstrap
from funreg.inference.contrasts import between, weighted
from funreg.inference.level_differences import blocks_by_level, level_difference
from funreg.inference.linearity import linearity_test
from funreg.inference.pointwise import permutation_test, pointwise_table
from funreg.inference.probes import probe_rows
from funreg.models.gam.bootstrap import Bootstrap
from funreg.models.gam.components import component_table, plot_components
from funreg.models.gam.curve_plots import plot_fitted, plot_residual_covariance, residual_covariance
from funreg.models.gam.diagnostics import Diagnostics
from funreg.models.gam.likelihood import LikelihoodResults
from funreg.models.gam.pointwise import PermutationTest


class GAMResults(LikelihoodResults):
    """A fitted `gam`.

    Attributes
    ----------
    deviance, scale : float
        The scale is Pearson's estimate with Fletcher's correction, or one where the family fixes it.
    nobs : int
        The observations with positive weight; for a functional response, the observed points.
    converged : bool
    cov_type : str
    theta : float or None
        The negative binomial's θ, in the variance μ + μ²/θ.

    Examples
    --------
    >>> import funreg as fr
    >>> fit = fr.gam("y ~ lf(X)", fr.datasets.simulate_fgam(100, seed=1)).fit()
    >>> fit.edf.index.tolist(), fit.nobs, fit.converged
    (['Intercept', 'lf(X)'], 100, True)
    """

    _fit: Analysis

    # Random effects

    def variance_components(self, t: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The standard deviations and correlations of the random effects, with confidence intervals.

        They are on the scale of the linear predictor. A variance whose best value is zero is given as exactly zero,
        with an upper limit, and one that the data cannot tell from another is NaN. For a response curve they are
        functions of t, from a mixed model at each position.

        Parameters
        ----------
        t : float or array, optional
            Positions of a response curve; by default its grid, or 200 of its points.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            `group`, `term`, `other`, `estimate`, `lower`, `upper` and `share`. The estimate is the standard deviation
            of `term`, or its correlation with `other`, which is otherwise missing. The last group is "Residual".
            `share` is the row's part of the total variance at an average row of the data, so for a lone random
            intercept it is the intraclass correlation. That of a correlation may be negative. For a response curve
            there is also `t`.

        Examples
        --------
        >>> import numpy as np
        >>> import funreg as fr
        >>> rng = np.random.default_rng(0)
        >>> g, x = np.arange(300) // 10, rng.normal(size=300)
        >>> y = 2 * rng.normal(size=30)[g] + x * rng.normal(size=30)[g] + rng.normal(size=300)
        >>> fit = fr.gam("y ~ x + (x | g)", {"y": y, "x": x, "g": g}).fit()
        >>> fit.variance_components()["estimate"].round(1).tolist()
        [1.9, 1.0, 0.0, 1.0]
        """
        table = component_table(self._fit, alpha, t)
        return table.assign(t=self._fit.layout.response.ruler.restored(table["t"])) if "t" in table else table

    def plot_variance_components(self, *, alpha: float = 0.05, ax: Any = None) -> Figure:
        """Draw `variance_components`: the standard deviations in one panel, and any correlations in a second.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        ax : Axes or list of Axes, optional

        Returns
        -------
        Figure

        Examples
        --------
        >>> import funreg as fr
        >>> data = fr.datasets.simulate_fgam(60, seed=1).assign(g=list("abcdef") * 10)
        >>> fr.gam("y ~ lf(X) + (1 | g)", data).fit().plot_variance_components().axes[0].get_title()
        'Variance components'
        """
        return plot_components(self._fit, alpha, ax)

    # Checks of the fit, and inference on the shape of its terms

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
        return Diagnostics(self._fit, seed)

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
            return linearity_test(self._fit.at_optimum(), self._fit.layout.block(label))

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
        return self._fit.pseudo_t(EffectGrid.of(self._fit.layout.part(label), deriv, **coordinates))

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
        grid = EffectGrid.of(self._fit.layout.part(label), deriv, **coordinates)
        return self._fit.effect(weighted(grid, weights), alpha, band)

    def difference(
        self,
        label: str,
        first: Any,
        second: Any,
        alpha: float = 0.05,
        band: str = "pointwise",
        *,
        integrate: bool = True,
        main_effect: bool = True,
        **coordinates: Any,
    ) -> pd.DataFrame:
        """A term's effect for one curve or level less its effect for another, on the scale of the linear predictor.

        Parameters
        ----------
        label : str
        first, second : Curve, array on the training grid, or one row of data
            For a smooth or random effect of one scalar, its value. For a term with `by=` a factor, whose label is then
            such as `s(z):g`, two levels.
        alpha, band
            As for `effect`.
        integrate : bool
            False gives the difference at each position of the curves, such as F(X₁(t), t) − F(X₂(t), t), for `af`
            and `lf`. Its integral is the overall difference.
        main_effect : bool
            Between levels of `s`, `te`, `ti` or a smooth `concurrent`, whether the factor's own term counts too, so
            that the result is the whole difference between the two levels' curves.
        **coordinates
            Between levels, as for `effect`.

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
        layout = self._fit.layout
        if blocks := blocks_by_level(layout, label):
            rows = level_difference(layout, blocks, first, second, main_effect, **coordinates)
        elif coordinates:
            raise FunregError(f"{', '.join(coordinates)}= is not an option, since {label} has no levels to compare.")
        else:
            rows = between(layout, layout.block(label), first, second, integrate)
        return self._fit.effect(rows, alpha, band)

    # Functional analysis of variance (Ramsay and Silverman 2005, chapter 13)

    def pointwise(self) -> pd.DataFrame:
        """The analysis of variance at each position of the response.

        It is of the *unsmoothed* fit: a separate least-squares regression at each t, of the curves observed there
        on the model's terms. The basis and penalty along t play no part, so the residuals are not quite
        `resid_response`. A penalized term such as `s(z)` keeps its penalty across curves and counts its effective
        degrees of freedom. With random effects, `f` and its degrees of freedom are those of a mixed model at each t,
        while `sse`, `r2` and `sigma` leave the random effects in the residual.

        Returns
        -------
        DataFrame
            `t`; `sse`; `r2` and `f`, which compare the model with the mean curve (with zero, if it cannot fit a
            constant); the residual standard deviation `sigma`; and F's `df_model` and `df_resid`.

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.gam("Y ~ lf(X1)", fr.datasets.simulate_flam(40, seed=0)).fit()
        >>> fit.pointwise().columns.tolist()
        ['t', 'sse', 'r2', 'f', 'sigma', 'df_model', 'df_resid']
        """
        with single_thread():
            return pointwise_table(self._fit)

    def permutation_test(
        self, terms: Any = None, /, n_permutations: int = 999, *, seed: Any = None, n_jobs: int | None = None
    ) -> PermutationTest:
        """Test that terms have no effect at any t, by the largest F of the regressions of `pointwise`.

        What the other terms leave unexplained of the tested columns is shuffled among the curves, which must
        therefore vary alike under the null. If the fit has clusters and the columns are constant within each, the
        clusters' mean curves are shuffled. Otherwise whole clusters change sign, so each may have an effect of its
        own, and F is the squared t statistic of the clusters' scores. A penalized term is tested by its six smoothest
        columns, unpenalized, because its smoothing parameter was chosen for the observed order.

        Parameters
        ----------
        terms : str or list of str, optional
            By default all but the intercept.
        n_permutations : int
        seed : int or Generator, optional
        n_jobs : int, optional

        Returns
        -------
        PermutationTest

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.gam("Y ~ lf(X1) + lf(X2)", fr.datasets.simulate_flam(40, seed=0)).fit()
        >>> float(fit.permutation_test("lf(X2)", 99, seed=0).pvalue)
        0.01
        """
        with single_thread():
            label, table, maxima = permutation_test(self._fit, terms, n_permutations, seed, n_jobs)
        ruler = self._fit.layout.response.ruler
        return PermutationTest(label, float(table["f"].max()), table["adjusted"].min(), table, maxima, ruler)

    def probe(
        self,
        label: str,
        weight: Any = None,
        /,
        alpha: float = 0.05,
        band: str = "pointwise",
        *,
        contrast: Any = None,
        **coordinates: Any,
    ) -> pd.DataFrame:
        """A term's effect at a point, integrated against a weight function, or contrasted between levels.

        Parameters
        ----------
        label : str
        weight : number, function, Curve, array or dict
            A number is a position t. A function of t, a curve or an array on the response's grid is ξ in
            ∫ ξ(t) β(t) dt, and is not rescaled. A function is integrated finely, and the others by the trapezoid
            rule on the grid; a cyclic basis is integrated over its whole period. A dict is taken for `contrast`.
        contrast : dict, optional
            A weight for each of some levels of a factor, such as `{"b": 1, "a": -1}`.
        alpha, band, **coordinates
            As for `effect`. A simultaneous band covers all the rows returned.

        Returns
        -------
        DataFrame
            The coordinates that were not summed over, then `estimate`, `se`, `lower` and `upper`.

        Examples
        --------
        >>> import funreg as fr
        >>> data = fr.datasets.simulate_flam(40, seed=0).assign(g=["a", "b"] * 20)
        >>> fit = fr.gam("Y ~ g", data).fit()
        >>> fit.probe("g", 0.5).columns.tolist()
        ['g', 't', 'estimate', 'se', 'lower', 'upper']
        >>> fit.probe("g", lambda t: 2 * t, contrast={"b": 1, "a": -1}).shape
        (1, 4)
        """
        return self._fit.effect(probe_rows(self._fit.layout.part(label), weight, contrast, coordinates), alpha, band)

    def bootstrap(
        self,
        n_resamples: int = 500,
        *,
        resample: str = "curves",
        strata: Any = None,
        seed: Any = None,
        n_jobs: int | None = None,
    ) -> Bootstrap:
        """Refit to resampled curves, with the fit's bases and smoothing parameters.

        The intervals have neither a small-sample correction nor an allowance for smoothing bias, so they tend to
        be narrower than the fit's own, and much narrower for a level of few curves.

        Parameters
        ----------
        n_resamples : int
        resample : {"curves", "residuals"}
            Draw whole rows, or the fit's `groups` if it has them; or add drawn residual curves to the fitted
            ones, which assumes what `cov_type="pooled"` does.
        strata : str or array, optional
            Draw within each level of this factor, so that no sample lacks one.
        seed : int or Generator, optional
        n_jobs : int, optional

        Returns
        -------
        Bootstrap
            It has `effect`, `probe` and `plot`.

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.gam("Y ~ lf(X1, k=5)", fr.datasets.simulate_flam(40, seed=0)).fit()
        >>> fit.bootstrap(20, seed=0).probe("Intercept", lambda t: 1).shape
        (1, 4)
        """
        with single_thread():
            return Bootstrap(self.model, bootstrap(self._fit, n_resamples, resample, strata, seed, n_jobs))

    def residual_covariance(self, correlation: bool = False) -> pd.DataFrame:
        """The mean product of Pearson residuals at s (rows) and t (columns), over the curves that have both.

        Curves with their own times are put in twenty bins.

        Examples
        --------
        >>> import funreg as fr
        >>> fr.gam("Y ~ 1", fr.datasets.simulate_flam(40, seed=0)).fit().residual_covariance().shape
        (30, 30)
        """
        return residual_covariance(self._fit, correlation)

    def plot_residual_covariance(self, correlation: bool = False, *, ax: Any = None) -> Figure:
        """Draw `residual_covariance` as a surface, and return the Figure.

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.gam("Y ~ 1", fr.datasets.simulate_flam(40, seed=0)).fit()
        >>> fit.plot_residual_covariance().axes[0].get_title()
        'residual covariance'
        """
        return plot_residual_covariance(self._fit, correlation, ax)

    def plot_fitted(self, rows: Any = None, *, ax: Any = None) -> Figure:
        """Draw observed and fitted curves, a panel for each of the index labels `rows`; by default nine.

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.gam("Y ~ lf(X1)", fr.datasets.simulate_flam(40, seed=0)).fit()
        >>> len(fit.plot_fitted([0, 5]).axes)
        2
        """
        return plot_fitted(self._fit, rows, ax)
