"""`fam`: building and fitting."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from funreg._blas import single_thread
from funreg.errors import FunregError, check_between, check_choice, warn
from funreg.families import Gaussian
from funreg.layout import Binding, about
from funreg.models.base import Model
from funreg.models.fam.components import Component
from funreg.models.fam.fit import ScoreFit, ScoreTraining
from funreg.models.fam.results import FAMResults

FEWEST = 5  # rows


def fam(formula: str, data: Any, missing: str = "drop") -> "FAM":
    """The functional additive model of Müller and Yao (2008), JASA 103, 1534-1544.

    E(Y | X) = μ + Σₖ fₖ(ξₖ), where ξₖ are the principal component scores of X. They are uncorrelated, so each
    fₖ is one local linear smooth of Y on ξₖ, with no backfitting. A functional response is decomposed too:
    E(Y(t) | X) = μ(t) + Σₖ Σₘ fₖₘ(ξₖ) ψₘ(t).

    Parameters
    ----------
    formula : str
        `"y ~ fpc(X)"`, where `fpc` takes `n_components`, `pve` and `method` as `fpca` does. `y` holds numbers
        or curves; all curves may be dense or sparse.
    data : DataFrame or dict
    missing : {"drop", "raise"}
        What to do with rows that lack a value or a whole curve.

    Returns
    -------
    FAM
        Call its `fit()`.

    Examples
    --------
    >>> import funreg as fr
    >>> model = fr.fam("y ~ fpc(X)", fr.datasets.simulate_fam(100, seed=1))
    >>> model.fit().rsquared > 0.8 > 0.2 > model.fit(linear=True).rsquared
    True
    """
    return FAM(formula, data, missing)


class FAM(Model):
    """The model that `fam` returns."""

    _training: ScoreTraining

    def __init__(self, formula: str, data: Any, missing: str = "drop") -> None:
        super().__init__(ScoreTraining(Binding.of(formula, data, None, missing, dot="fpc"), Gaussian.of()))
        parsed = self._training.binding.formula
        if [call.name for call in parsed.calls] != ["fpc"] or parsed.parametric or parsed.offsets:
            raise FunregError(
                "fam takes one term, as in 'y ~ fpc(X)', because it relies on uncorrelated scores. For more "
                "terms, use fr.gam with fpc(X, effect='smooth')."
            )
        if not parsed.has_intercept:
            raise FunregError("fam always fits the mean. Take the 0 or -1 out of the formula.")
        if parsed.response.name == "cbind":
            raise FunregError("fam needs one response of numbers or curves. For counts, use fr.gam.")
        (call,) = parsed.calls
        if len(call.args) > 1 or {"groups", "level", "scale"} & set(call.options):
            raise FunregError(
                "fam takes the ordinary components of one column of curves. For joint or two-level components, use "
                "fr.gam with effect='smooth' in fpc()."
            )
        call.args = [replace(variable, kind="observed") for variable in call.args]  # its own components fill them
        unused = [*parsed.response.options, *(name for name in ("k", "bs") if name in call.options)]
        if unused := unused + ["k_response"] * (call.k_response is not None):
            raise FunregError(
                f"fam uses no spline basis, so {unused[0]}= has no meaning. Use n_components= in fpc(), and "
                "bandwidth= or response= in fit()."
            )
        with about(call.label):
            check_choice("effect", call.options.get("effect", "smooth"), ("linear", "smooth"))

    def fit(self, linear: bool = False, bandwidth: Any = None, response: Mapping[str, Any] | None = None) -> FAMResults:
        """Fit the model.

        Parameters
        ----------
        linear : bool
            Fit the linear counterpart, with a straight line for each score, as `fpc(X, effect="linear")` does.
        bandwidth : float or sequence of float, optional
            The Gaussian kernel's standard deviation, for all scores or for each, in the scores' units. By
            default each smooth gets the one that best predicts a row left out, which may be a straight line.
        response : dict, optional
            Options of `fpca` for a functional response, such as `{"n_components": 4}`.

        Returns
        -------
        FAMResults

        Examples
        --------
        >>> import funreg as fr
        >>> data = fr.datasets.simulate_fam(50, seed=0)
        >>> fr.fam("y ~ fpc(X, n_components=2)", data).fit(linear=True).nobs
        50
        """
        check_choice("value of linear", linear, (False, True))
        training = self._training
        linear = linear or training.binding.formula.calls[0].options.get("effect") == "linear"
        if linear and bandwidth is not None:
            raise FunregError("The linear counterpart has no bandwidth. Leave out one of the two options.")
        if training.binding.size < FEWEST:
            raise FunregError(f"fam needs at least {FEWEST} complete rows, not {training.binding.size}.")
        with single_thread():
            of_response = training.response_fpca(response)
            targets = training.observed.to_numpy(float)[:, None] if of_response is None else of_response.scores
            centre = targets.mean(axis=0)
            scores = training.fpca.scores.T
            widths = [np.inf] * len(scores) if linear else _bandwidths(bandwidth, len(scores))
            components = [Component.fit(x, targets - centre, h) for x, h in zip(scores, widths, strict=True)]
            fit = ScoreFit.of(training, of_response, centre, components, linear)
            troubles = fit.left_out_components()
        for trouble in troubles:
            warn(trouble)
        return FAMResults(self, replace(fit, notes=[*fit.notes, *troubles]))


def _bandwidths(bandwidth: Any, count: int) -> list[Any]:
    if bandwidth is None:
        return [None] * count
    if np.shape(bandwidth) not in ((), (count,)):
        raise FunregError(f"bandwidth must be one number, or one for each of the {count} scores.")
    values = np.broadcast_to(bandwidth, count).tolist()
    return [value if value == np.inf else check_between("bandwidth", value) for value in values]
