"""Functional analysis of variance (Ramsay and Silverman 2005, chapter 13)."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from funreg._resources import single_thread
from funreg._typing import Array
from funreg.errors import FunregError
from funreg.inference.pooled import pooled_covariance
from funreg.inference.sandwich import has_nested_levels
from funreg.models.gam import curve_plots
from funreg.models.gam.bootstrap import Bootstrap, bootstrap
from funreg.models.gam.pointwise import PermutationTest, permutation_test, pointwise_table
from funreg.models.gam.probes import probe_rows
from funreg.models.gam.results import LikelihoodResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FunctionalResults(LikelihoodResults):
    """The methods for a functional response."""

    def _response_grid(self, what: str, common: bool = False) -> Array:
        response = self._layout.response
        if response.grid is None:
            raise FunregError(f"{what} needs a functional response, and {response.name} holds single values.")
        if common and response.is_ragged:
            raise FunregError(
                f"{what} needs a common grid, but the curves of {response.name} have their own times. Use effect() "
                "and summary(), or put the curves on one grid with series.curves.smooth()."
            )
        return response.grid

    def _resampling_groups(self, what: str) -> Array | None:
        """The fit's `groups`, which a random effect that spans rows makes necessary."""
        for block in self._layout.blocks if self._clusters is None else []:
            if block.term.grouping and not (block.is_grouped and has_nested_levels(self.model._clustered(None))):
                name = block.term.grouping[0].name
                raise FunregError(
                    f"{what} needs independent rows, which {block.label} denies. Fit with groups={name!r}."
                )
        return self._clusters

    @cached_property
    def _pooled_df(self) -> float:
        return pooled_covariance(self.model._clustered(None), self._estimate).df

    def pointwise(self) -> pd.DataFrame:
        """The analysis of variance at each position of the response.

        It is of the *unsmoothed* fit: a separate least-squares regression at each t, of the curves observed there
        on the model's terms. The basis and penalty along t play no part, so the residuals are not quite
        `resid_response`. A penalized term such as `s(z)` keeps its penalty across curves and counts its effective
        degrees of freedom. Random effects are left in the residual.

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
            return pointwise_table(self)

    def permutation_test(
        self, terms: Any = None, /, n_permutations: int = 999, *, seed: Any = None, n_jobs: int | None = None
    ) -> PermutationTest:
        """Test that terms have no effect at any t, by the largest F of the regressions of `pointwise`.

        What the other terms leave unexplained of the tested columns is shuffled among the curves, which must
        therefore vary alike under the null. A fit's `groups` trade places whole if the columns are constant within
        each; otherwise curves are shuffled within groups. A penalized term is tested by its six smoothest columns,
        unpenalized, because its smoothing parameter was chosen for the observed order.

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
            return permutation_test(self, terms, n_permutations, seed, n_jobs)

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
        return self._effect(probe_rows(self._block(label), weight, contrast, coordinates), alpha, band)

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
            return bootstrap(self, n_resamples, resample, strata, seed, n_jobs)

    def residual_covariance(self, correlation: bool = False) -> pd.DataFrame:
        """The mean product of Pearson residuals at s (rows) and t (columns), over the curves that have both.

        Curves with their own times are put in twenty bins.

        Examples
        --------
        >>> import funreg as fr
        >>> fr.gam("Y ~ 1", fr.datasets.simulate_flam(40, seed=0)).fit().residual_covariance().shape
        (30, 30)
        """
        return curve_plots.residual_covariance(self, correlation)

    def plot_residual_covariance(self, correlation: bool = False, *, ax: Any = None) -> "Figure":
        """Draw `residual_covariance` as a surface, and return the Figure.

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.gam("Y ~ 1", fr.datasets.simulate_flam(40, seed=0)).fit()
        >>> fit.plot_residual_covariance().axes[0].get_title()
        'residual covariance'
        """
        return curve_plots.plot_residual_covariance(self, correlation, ax)

    def plot_fitted(self, rows: Any = None, *, ax: Any = None) -> "Figure":
        """Draw observed and fitted curves, a panel for each of the index labels `rows`; by default nine.

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.gam("Y ~ lf(X1)", fr.datasets.simulate_flam(40, seed=0)).fit()
        >>> len(fit.plot_fitted([0, 5]).axes)
        2
        """
        return curve_plots.plot_fitted(self, rows, ax)
