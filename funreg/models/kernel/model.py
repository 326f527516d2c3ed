"""`kernel`: building and fitting."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from funreg._resources import single_thread
from funreg._typing import Array
from funreg.bases import BasisSpec
from funreg.curves import as_curves, quadrature_weights
from funreg.errors import FunregError, check_between, check_choice, check_integer, plural
from funreg.formula import Response
from funreg.formula.ordinary import OrdinaryTerms
from funreg.models.base import Model
from funreg.models.kernel.results import KernelResults
from funreg.models.kernel.smoother import CANDIDATES, Metric, Smoother, bandwidths, mapped
from funreg.terms import Frame, Variable

if TYPE_CHECKING:
    pass


def kernel(
    formula: str,
    data: Any,
    *,
    deriv: int = 0,
    n_components: int | None = None,
    weights: Any = None,
    missing: str = "drop",
) -> "Kernel":
    """Predict by the weighted mean of the responses of nearby curves.

    A curve at distance d has the weight 1 − (d/h)² within the bandwidth h. Distances are L2 norms.

    Parameters
    ----------
    formula : str
        Such as `"y ~ X"`. The response holds numbers, labels or curves. With several predictors, `"y ~ X + W"`,
        their squared distances are added, each divided by its mean.
    data : DataFrame or dict
    deriv : {0, 1, 2}
        Compare this derivative of the curves, taken from a least-squares fit of up to 24 cubic B-splines.
    n_components : int, optional
        Compare only the scores on this many principal components.
    weights : str or array, optional
        They multiply the kernel's weights.
    missing : {"drop", "raise"}

    Returns
    -------
    Kernel
        Call its `fit()`.

    Examples
    --------
    >>> import funreg as fr
    >>> data = fr.datasets.simulate_fgam(200, surface="linear", seed=1)
    >>> fit = fr.kernel("y ~ X", data).fit()
    >>> bool(fit.cv_error.min() < data["y"].std())
    True
    """
    return Kernel(formula, data, deriv, n_components, weights, missing)


class Kernel(Model):
    """The model that `kernel` returns."""

    _curves_term = ""

    def __init__(self, formula: str, data: Any, deriv: int, n_components: Any, weights: Any, missing: str) -> None:
        super().__init__(formula, data, weights, missing)
        parsed = self._formula
        if parsed.calls or parsed.offsets or {len(term) for term in parsed.parametric} != {1}:
            raise FunregError(f"kernel takes plain columns of curves, as in 'y ~ X' or 'y ~ X + W', not {formula!r}.")
        self._predictors = [Variable(term[0][1], "curves") for term in parsed.parametric]
        self._deriv = check_choice("deriv", check_integer("deriv", deriv, 0), (0, 1, 2))
        self._n_components = None if n_components is None else check_integer("n_components", n_components)

    def _variables(self) -> dict[Variable, str]:
        return super()._variables() | {variable: variable.name for variable in self._predictors}

    def _ordinary_terms(self) -> OrdinaryTerms:
        return OrdinaryTerms()

    @cached_property
    def _response(self) -> Response:  # type: ignore[override]
        call = self._formula.response
        if call.name == "response" and len(levels := self._table.levels(call.args[0]) or []) > 2:
            return Response(call.args[0].name, call.args, levels)
        return super()._response

    def _learn_metric(self) -> Metric:
        table, metric = self._table, Metric(self._predictors, [], [])
        for X in self._predictors:
            grid, centre = table.grid(X), table.mean(X)
            matrix = np.sqrt(quadrature_weights(grid))
            if self._deriv:
                basis = BasisSpec("ps", default_k=24).build(grid, f"the positions of {X.name}")
                matrix = np.linalg.pinv(basis(grid)).T @ basis(grid, self._deriv).T * matrix
            points = mapped(np.vstack(table.frames.collect(Frame.__getitem__, X)) - centre, matrix)
            if not np.ptp(points, axis=0).any():
                raise FunregError(f"The curves {X.name} do not vary, so no curve is nearer than another.")
            if self._n_components:
                if self._n_components > min(points.shape):
                    raise FunregError(f"{X.name} has at most {min(points.shape)} components. Lower n_components.")
                axes = np.linalg.svd(points, full_matrices=False)[2][: self._n_components].T
                matrix, points = mapped(axes.T, matrix.T).T, points @ axes
            metric.centres.append(centre)
            metric.maps.append(matrix / np.sqrt(2 * points.var(axis=0).sum()) if len(self._predictors) > 1 else matrix)
        return metric

    def _targets(self) -> tuple[Array, Array]:
        response, observed = self._response, self._observed
        weights = np.concatenate(self._table.frames.collect(response.row_weights, self._weights))[:, None]
        if response.grid is not None:
            y = as_curves(observed)._interpolate(response.grid)
        elif response.levels is not None and len(response.levels) != 2:
            y = (observed.to_numpy()[:, None] == np.arange(len(response.levels))).astype(float)
        else:
            y = observed.to_numpy(float)[:, None]
        return np.nan_to_num(y), weights * ~np.isnan(y)

    def fit(self, bandwidth: float | None = None, n_neighbors: Any = None, groups: Any = None) -> "KernelResults":
        """Choose the bandwidth by leave-one-out cross-validation, unless it is given.

        Parameters
        ----------
        bandwidth : float, optional
            In units of the distance. A curve with no other within it takes the response of the nearest.
        n_neighbors : int or "cv", optional
            Give each curve its own bandwidth, which reaches this many neighbours.
        groups : str or array, optional
            Rows with one label, such as a subject's visits, are left out together.

        Returns
        -------
        KernelResults

        Examples
        --------
        >>> import funreg as fr
        >>> fr.kernel("y ~ X", fr.datasets.simulate_fgam(100, seed=1)).fit(n_neighbors=5).n_neighbors
        5
        """
        if bandwidth is not None and n_neighbors is not None:
            raise FunregError("Give bandwidth= or n_neighbors=, not both.")
        y, weights = self._targets()
        used, is_local = weights.any(axis=1), n_neighbors is not None
        codes = np.arange(len(y)) if groups is None else pd.factorize(self._column("groups", groups))[0]
        if (most := int(used.sum() - np.bincount(codes[used]).max(initial=0))) < 1:
            raise FunregError("kernel needs at least two rows with positive weight, in different groups.")
        with single_thread():
            metric = self._learn_metric()
            smoother = Smoother(np.vstack(self._table.frames.collect(metric))[used], y[used], weights[used])
            if bandwidth is not None:
                sizes = np.array([check_between("bandwidth", bandwidth)])
            elif isinstance(n_neighbors, str) and check_choice("n_neighbors", n_neighbors, ["cv"]):
                sizes = np.unique(np.geomspace(1, max(most - 1, 1), CANDIDATES).round())
            elif is_local:
                sizes = np.array([check_integer("n_neighbors", n_neighbors)])
                if sizes[0] > most:
                    raise FunregError(f"n_neighbors={n_neighbors} is more than the {plural(most, 'other curve')}.")
            else:
                sizes = bandwidths(smoother)
            errors = pd.Series(smoother.errors(sizes, is_local, codes[used]), sizes.astype(int) if is_local else sizes)
        return KernelResults(self, metric, smoother, errors.rename_axis("n_neighbors" if is_local else "bandwidth"))
