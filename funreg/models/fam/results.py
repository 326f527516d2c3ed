"""A fitted functional additive model."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Figure, Summary
from funreg.curves import Curves, as_positions, curves_from_points
from funreg.errors import FunregError, FunregTypeError, check_choice, suggest
from funreg.layout import spread
from funreg.models.base import Results
from funreg.models.fam import plots
from funreg.models.fam.fit import ScoreFit
from funreg.models.summary import make_summary, number


class FAMResults(Results):
    """A fitted `fam`.

    Attributes
    ----------
    fpca : FPCA
        The predictor's components.
    response_fpca : FPCA or None
        The response's, if it holds curves.
    nobs : int
        The number of rows fitted.

    Examples
    --------
    >>> import funreg as fr
    >>> data = fr.datasets.simulate_fam(100, response="functional", seed=1)
    >>> fit = fr.fam("y ~ fpc(X, n_components=2)", data).fit(response={"n_components": 1})
    >>> fit.bandwidths.shape, fit.predict(data.head(3)).dtype
    ((2, 1), curves)
    """

    _fit: ScoreFit

    def __init__(self, model: Any, fit: ScoreFit) -> None:
        super().__init__(model, fit)
        self.fpca = fit.fpca
        self.response_fpca = fit.response_fpca
        self.nobs = len(fit.fpca.scores)

    @cached_property
    def resid_response(self) -> pd.Series:
        """The response minus its fitted mean."""
        observed = self._fit.training.observed
        if self.response_fpca is None:
            return observed - self.fittedvalues
        rows, times, values = observed.array.storage.points()
        errors = values - self._fit.at_points(self.fpca.scores, rows, times)
        return self._fit.series(curves_from_points(self.nobs, rows, times, errors), observed.index)

    @property
    def rsquared(self) -> float:
        """1 − Σ(Y − Ŷ)² / Σ(Y − μ)², each square integrated over t for curves. It is not cross-validated."""
        return self._fit.rsquared

    @property
    def bandwidths(self) -> pd.DataFrame:
        """The bandwidth of each smooth, by predictor score and response score; infinite for a straight line."""
        index = pd.RangeIndex(1, len(self._fit.components) + 1, name="component")
        return pd.DataFrame([component.bandwidths for component in self._fit.components], index, self._fit.targets)

    def predict(self, new: Any = None, *, t: Any = None) -> pd.Series:
        """The mean response for new data, whose curves may be observed anywhere in the training range.

        Parameters
        ----------
        new : DataFrame or dict, optional
            By default the rows that were fitted.
        t : array, optional
            For a functional response, the positions; by default the training grid.

        Returns
        -------
        Series
            With the index of `new`, and NaN where a row lacks its curve.

        Examples
        --------
        >>> import funreg as fr
        >>> data = fr.datasets.simulate_fam(50, seed=0)
        >>> fit = fr.fam("y ~ fpc(X, n_components=2)", data).fit()
        >>> fit.predict(data.head(3)).shape
        (3,)
        """
        if new is None:
            if t is None:
                return self.fittedvalues
            return self._fit.series(self._fit.values(self.fpca.scores, t), self.fittedvalues.index)
        frame, index = self._fit.reader.read(new, [self._fit.predictor])
        return self._fit.series(spread(self._fit.values(self._fit.scores(frame), t), frame.rows, len(index)), index)

    def relative_errors(self, new: Any = None) -> pd.Series:
        """Each row's (Y − Ŷ)² / Y², with both parts integrated over t for curves.

        `new` must hold the response too. Without it the errors are those of the training rows, and optimistic.

        Examples
        --------
        >>> import funreg as fr
        >>> data = fr.datasets.simulate_fam(50, seed=0)
        >>> fit = fr.fam("y ~ fpc(X, n_components=2)", data).fit()
        >>> bool(fit.relative_errors().median() < 1)
        True
        """
        if new is None:
            scores = self.fpca.scores
            observed = self._fit.training.observed.array
            rows = None
            index = self._fit.training.binding.index
        else:
            frame, index = self._fit.reader.read(new, [self._fit.predictor, *self._fit.response.variables])
            scores = self._fit.scores(frame)
            observed = frame[self._fit.response.variables[0]]
            rows = frame.rows
            if not len(rows):
                return pd.Series(np.nan, index, name="relative_error")
            if isinstance(observed, Curves) != (self.response_fpca is not None):
                kind = "single values" if self.response_fpca is None else "curves"
                raise FunregTypeError(f"The new {self._fit.response.name} must hold {kind}, as it did in training.")
        errors, _, sizes = self._fit.squares(scores, observed)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = errors / sizes
        return pd.Series(ratios if rows is None else spread(ratios, rows, len(index)), index, name="relative_error")

    def effect(self, label: str, /, *, component: Any = None, score: Any = None, t: Any = None) -> pd.DataFrame:
        """The functions fₖ(ξ), or Σₘ fₖₘ(ξ) ψₘ(t) for a functional response.

        Parameters
        ----------
        label : str
            The term, such as "fpc(X)".
        component : int or list of int, optional
            Counted from one; by default all.
        score : float or array, optional
            In standard deviations; by default a grid over each component's training scores.
        t : float or array, optional

        Returns
        -------
        DataFrame
            The coordinates and `estimate`. The estimator has no standard errors, so `se`, `lower` and `upper`
            are NaN; `fr.gam` with `fpc(X, effect="smooth")` has them.

        Examples
        --------
        >>> import funreg as fr
        >>> data = fr.datasets.simulate_fam(50, seed=0)
        >>> fit = fr.fam("y ~ fpc(X, n_components=2)", data).fit()
        >>> len(fit.effect("fpc(X)", component=1, score=[-1, 0, 1]))
        3
        """
        if "".join(str(label).split()) != "".join(self._fit.label.split()):
            raise FunregError(f"The model has no term {label!r}. {suggest(label, [self._fit.label])}")
        numbers = range(1, len(self._fit.components) + 1)
        grid = self._fit.response.positions_for(t)
        tables = []
        for k in numbers if component is None else np.ravel(component).tolist():
            function = self._fit.components[check_choice("component", k, numbers) - 1]
            sd = np.sqrt(self.fpca.eigenvalues[k - 1])
            at = np.linspace(function.scores[0], function.scores[-1], 100) / sd if score is None else score
            axes = {"component": [k], "score": np.ravel(as_positions(at, "The values of score"))}
            estimate = function(axes["score"] * sd)
            if grid is not None:
                axes["t"] = grid
                estimate = estimate @ self._fit.response_functions(grid)[1].T
            table = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
            tables.append(table.assign(estimate=estimate.ravel(), se=np.nan, lower=np.nan, upper=np.nan))
        return pd.concat(tables, ignore_index=True)

    def plot(self, kind: str = "scores", *, n_components: int = 4, ax: Any = None) -> Figure:
        """Draw the fit and return the Figure.

        Parameters
        ----------
        kind : {"scores", "response"}
            "scores" draws the response, or each of its scores, against each predictor score, with the smooth
            and the straight line. "response" is the principal response plot: the curves μ + α φₖ, for α up to
            two standard deviations each way, above the responses that they predict.
        n_components : int
            The most components to draw, of the predictor and of the response.
        ax : list of Axes, optional

        Examples
        --------
        >>> import funreg as fr
        >>> data = fr.datasets.simulate_fam(50, seed=0)
        >>> fit = fr.fam("y ~ fpc(X, n_components=2)", data).fit()
        >>> len(fit.plot().axes)
        2
        """
        draw = {"scores": plots.score_panels, "response": plots.principal_response}
        return draw[check_choice("kind of plot", kind, draw)](self._fit, n_components, ax)

    def summary(self) -> Summary:
        """The model, the components of the predictor and of the response, and the bandwidths."""
        facts = {
            "Dep. Variable": self._fit.response.name,
            "Components": "linear" if self._fit.is_linear else "local linear",
            "No. Observations": self.nobs,
            "R-squared": f"{self.rsquared:.3f}",
        }
        tables = []
        notes = list(self._fit.notes)
        for name, pc in (self._fit.predictor.name, self.fpca), (self._fit.response.name, self.response_fpca):
            if pc is not None:
                columns = {"eigenvalue": pc.eigenvalues, "explained": [f"{v:.1%}" for v in pc.variance_explained]}
                tables.append(pd.DataFrame(columns, [f"{name} score {k + 1}" for k in range(pc.n_components)]))
                notes.append(f"FPCA of {name}: method {pc.method!r}, noise variance {number(pc.noise_variance)}.")
        if not self._fit.is_linear:
            widths = self.bandwidths.map(lambda value: "line" if np.isinf(value) else number(value, 3))
            names = ["bandwidth"] if self.response_fpca is None else [f"bw {m + 1}" for m in range(widths.shape[1])]
            tables[0][names] = widths.to_numpy()
            notes += ["bw m is the bandwidth for the response's score m."] * (self.response_fpca is not None)
        return make_summary("Functional Additive Model", self.formula, facts, tables, notes)
