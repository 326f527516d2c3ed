"""`kernel`: building and fitting."""

from typing import Any

import numpy as np
import pandas as pd

from funreg._blas import single_thread
from funreg.errors import FunregError, check_between, check_choice, check_integer, plural
from funreg.families import Gaussian
from funreg.layout import Binding
from funreg.models.base import Model
from funreg.models.kernel.fit import KernelFit, KernelTraining
from funreg.models.kernel.results import KernelResults
from funreg.models.kernel.smoother import CANDIDATES, Smoother, bandwidths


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

    _training: KernelTraining

    def __init__(self, formula: str, data: Any, deriv: int, n_components: Any, weights: Any, missing: str) -> None:
        binding = Binding.of(formula, data, weights, missing, dot="")
        parsed = binding.formula
        if parsed.calls or parsed.offsets or {len(term) for term in parsed.parametric} != {1}:
            raise FunregError(f"kernel takes plain columns of curves, as in 'y ~ X' or 'y ~ X + W', not {formula!r}.")
        deriv = check_choice("deriv", check_integer("deriv", deriv, 0), (0, 1, 2))
        n_components = None if n_components is None else check_integer("n_components", n_components)
        super().__init__(KernelTraining(binding, Gaussian.of(), deriv, n_components))

    def fit(self, bandwidth: float | None = None, n_neighbors: Any = None, groups: Any = None) -> KernelResults:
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
        training = self._training
        y, weights = training.targets()
        used = weights.any(axis=1)
        is_local = n_neighbors is not None
        codes = np.arange(len(y)) if groups is None else pd.factorize(training.binding.column("groups", groups))[0]
        if (most := int(used.sum() - np.bincount(codes[used]).max(initial=0))) < 1:
            raise FunregError("kernel needs at least two rows with positive weight, in different groups.")
        with single_thread():
            metric = training.learn_metric()
            smoother = Smoother(np.vstack(training.frames.collect(metric))[used], y[used], weights[used])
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
        errors = errors.rename_axis("n_neighbors" if is_local else "bandwidth")
        return KernelResults(self, KernelFit.of(training, metric, smoother, errors))
