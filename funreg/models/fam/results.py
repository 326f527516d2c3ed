"""A fitted functional additive model."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.curves import Curves, as_positions
from funreg.decompose import FPCA
from funreg.decompose.sample import cell_widths, interpolate
from funreg.errors import FunregError, FunregTypeError, check_choice, suggest, warn
from funreg.models.base import Model, Results, response_positions, spread
from funreg.models.fam import plots
from funreg.models.fam.components import Component
from funreg.models.summary import make_summary, number
from funreg.terms import Frame

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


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

    def __init__(
        self,
        model: Model,
        fpca: FPCA,
        response_fpca: FPCA | None,
        centre: Array,
        components: list[Component],
        is_linear: bool,
    ) -> None:
        super().__init__(model)
        self.fpca, self.response_fpca, self.nobs = fpca, response_fpca, len(fpca.scores)
        self._centre, self._components, self._is_linear = centre, components, is_linear
        (call,) = model._formula.calls
        self._label, self._predictor = call.label, call.args[0]
        self._reader, self._response, self._notes = model._reader, model._response, model._notes()

    @cached_property
    def fittedvalues(self) -> pd.Series:  # type: ignore[override]
        """The fitted mean of each row that was used. Irregular response curves get it at their own times."""
        if not self._response.is_ragged:
            return self._series(self._values(self.fpca.scores), self.model._index)
        rows, times, _ = self.model._observed.array._points()
        values = self._at_points(self.fpca.scores, rows, times)
        return self._series(Curves._from_points(self.nobs, rows, times, values), self.model._index)

    @cached_property
    def resid_response(self) -> pd.Series:
        """The response minus its fitted mean."""
        observed = self.model._observed
        if self.response_fpca is None:
            return observed - self.fittedvalues
        rows, times, values = observed.array._points()
        errors = values - self._at_points(self.fpca.scores, rows, times)
        return self._series(Curves._from_points(self.nobs, rows, times, errors), observed.index)

    @cached_property
    def rsquared(self) -> float:
        """1 − Σ(Y − Ŷ)² / Σ(Y − μ)², each square integrated over t for curves. It is not cross-validated."""
        errors, deviations, _ = self._squares(self.fpca.scores, self.model._observed.array).sum(axis=1)
        return float(1 - errors / deviations) if deviations else np.nan

    @property
    def bandwidths(self) -> pd.DataFrame:
        """The bandwidth of each smooth, by predictor score and response score; infinite for a straight line."""
        index = pd.RangeIndex(1, len(self._components) + 1, name="component")
        return pd.DataFrame([component.bandwidths for component in self._components], index, self._targets)

    @cached_property
    def _fitted_to(self) -> Array:
        """The response as one column, or its scores."""
        pc = self.response_fpca
        return self.model._observed.to_numpy(float)[:, None] if pc is None else pc.scores

    @property
    def _targets(self) -> list[str]:
        name, count = self._response.name, len(self._centre)
        return [name] if self.response_fpca is None else [f"{name} score {m + 1}" for m in range(count)]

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
            return self._series(self._values(self.fpca.scores, t), self.fittedvalues.index)
        frame, index = self._reader.read(new, [self._predictor])
        return self._series(spread(self._values(self._scores(frame), t), frame.rows, len(index)), index)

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
            scores, observed, rows, index = self.fpca.scores, self.model._observed.array, None, self.model._index
        else:
            frame, index = self._reader.read(new, [self._predictor, *self._response.variables])
            scores, observed, rows = self._scores(frame), frame[self._response.variables[0]], frame.rows
            if not len(rows):
                return pd.Series(np.nan, index, name="relative_error")
            if isinstance(observed, Curves) != (self.response_fpca is not None):
                kind = "single values" if self.response_fpca is None else "curves"
                raise FunregTypeError(f"The new {self._response.name} must hold {kind}, as it did in training.")
        errors, _, sizes = self._squares(scores, observed)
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
        if "".join(str(label).split()) != "".join(self._label.split()):
            raise FunregError(f"The model has no term {label!r}. {suggest(label, [self._label])}")
        numbers, grid, tables = range(1, len(self._components) + 1), response_positions(t, self._response.grid), []
        for k in numbers if component is None else np.ravel(component).tolist():
            function = self._components[check_choice("component", k, numbers) - 1]
            sd = np.sqrt(self.fpca.eigenvalues[k - 1])
            at = np.linspace(function.scores[0], function.scores[-1], 100) / sd if score is None else score
            axes = {"component": [k], "score": np.ravel(as_positions(at, "The values of score"))}
            estimate = function(axes["score"] * sd)
            if grid is not None:
                axes["t"], estimate = grid, estimate @ self._response_functions(grid)[1].T
            table = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
            tables.append(table.assign(estimate=estimate.ravel(), se=np.nan, lower=np.nan, upper=np.nan))
        return pd.concat(tables, ignore_index=True)

    def plot(self, kind: str = "scores", *, n_components: int = 4, ax: Any = None) -> "Figure":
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
        return draw[check_choice("kind of plot", kind, draw)](self, n_components, ax)

    def summary(self) -> "Summary":
        """The model, the components of the predictor and of the response, and the bandwidths."""
        facts = {
            "Dep. Variable": self._response.name,
            "Components": "linear" if self._is_linear else "local linear",
            "No. Observations": self.nobs,
            "R-squared": f"{self.rsquared:.3f}",
        }
        tables, notes = [], list(self._notes)
        for name, pc in (self._predictor.name, self.fpca), (self._response.name, self.response_fpca):
            if pc is not None:
                columns = {"eigenvalue": pc.eigenvalues, "explained": [f"{v:.1%}" for v in pc.variance_explained]}
                tables.append(pd.DataFrame(columns, [f"{name} score {k + 1}" for k in range(pc.n_components)]))
                notes.append(f"FPCA of {name}: method {pc.method!r}, noise variance {number(pc.noise_variance)}.")
        if not self._is_linear:
            widths = self.bandwidths.map(lambda value: "line" if np.isinf(value) else number(value, 3))
            names = ["bandwidth"] if self.response_fpca is None else [f"bw {m + 1}" for m in range(widths.shape[1])]
            tables[0][names] = widths.to_numpy()
            notes += ["bw m is the bandwidth for the response's score m."] * (self.response_fpca is not None)
        return make_summary("Functional Additive Model", self.formula, facts, tables, notes)

    def _scores(self, frame: Frame) -> Array:
        if not len(frame):
            return np.empty((0, len(self._components)))
        scores, known = self.fpca.transform(frame[self._predictor]), self.fpca.scores
        # Of many new curves, some always fall a little outside.
        if (np.abs(scores - (known.min(axis=0) + known.max(axis=0)) / 2) > np.ptp(known, axis=0)).any():
            warn(f"Some new curves of {self._label} lie far beyond the training scores; the fit goes on linearly.")
        return scores

    def _sum(self, scores: Array) -> Array:
        """The predicted response, or its scores."""
        return self._centre + sum(f(column) for f, column in zip(self._components, scores.T, strict=True))

    def _values(self, scores: Array, t: Any = None) -> Any:
        if (grid := response_positions(t, self._response.grid)) is None:
            return self._sum(scores)[:, 0]
        mean, functions = self._response_functions(grid)
        return Curves(mean + self._sum(scores) @ functions.T, grid)

    def _at_points(self, scores: Array, rows: Array, times: Array) -> Array:
        mean, functions = self._response_functions(times)
        return mean + np.einsum("ij,ij->i", self._sum(scores)[rows], functions)

    def _response_functions(self, times: Array) -> tuple[Array, Array]:
        pc = self.response_fpca
        assert pc is not None
        if not pc._process.covers(times).all():
            warn(
                f"Some positions of {self._response.name} lie beyond the training range, {pc.grid[0]:g} to "
                f"{pc.grid[-1]:g}; the fit is held at its last value there."
            )
        return np.interp(times, pc.grid, pc._process.mean), interpolate(pc.grid, pc.eigenfunctions.to_matrix().T, times)

    def _squares(self, scores: Array, observed: Any) -> Array:
        """For each row: (Y − Ŷ)², (Y − μ)² and Y², integrated for curves."""
        if self.response_fpca is None:
            y = np.asarray(observed, dtype=float)
            return np.array([y - self._values(scores), y - self._centre, y]) ** 2
        (rows, times, y), pc = observed._points(), self.response_fpca
        widths = cell_widths(rows, times, *pc.grid[[0, -1]])
        parts = y - self._at_points(scores, rows, times), y - np.interp(times, pc.grid, pc._process.mean), y
        return np.array([np.bincount(rows, widths * part**2, len(scores)) for part in parts])

    def _series(self, values: Any, index: pd.Index) -> pd.Series:
        return pd.Series(values, index=index, name=self._response.name)
