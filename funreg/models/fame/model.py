"""`fame`: building and fitting."""

from dataclasses import replace
from typing import Any

import numpy as np

from funreg._blas import single_thread
from funreg._progress import progress
from funreg.curves import CurvesDtype
from funreg.designs import whole
from funreg.errors import FunregError, check_choice, check_integer, plural, warn
from funreg.families import Family, as_family
from funreg.layout import Binding
from funreg.models.base import Model
from funreg.models.fame.fit import IndexFit, IndexTraining
from funreg.models.fame.pursuit import Pursuit
from funreg.models.fame.results import FAMEResults
from funreg.models.fame.stages import Stages
from funreg.models.gam.fitting import describe_troubles
from funreg.terms import Variable


def fame(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    link: Any = None,
    weights: Any = None,
    missing: str = "drop",
) -> "FAME":
    """Functional adaptive model estimation (James and Silverman 2005, JASA 100, 565-576).

    g(μ) = ordinary terms + Σₖ fₖ(Zₖ), where Zₖ = ∫ X(t) βₖ(t) dt, and both βₖ and fₖ are estimated.

    Parameters
    ----------
    formula : str
        Such as `"y ~ index(X) + z"`, with any term of `gam` beside the indices. `index` takes one or more curves
        and scalars, which enter Z linearly, and these options:

        - `r=1`: the number of uncorrelated indices, or "auto" to add them while the score test has p ≤ 0.05;
        - `k=15`, `bs="ps"`, `period`: the splines of each β, with `bs` one of "ps", "cr", "cp" and "cc";
        - `penalty="roughness"`: ∫β''², or "variance", which favours the leading principal components;
        - `noise=False`: whether the curves were measured with error;
        - `k_link=10`: the number of splines of each f;
        - `scale="auto"`: report β with ∫β = 1 ("integral") or with var Z = 1 ("variance"). "auto" takes the
          integral for a lone curve, unless it is near zero.
    data, family, link, weights, missing
        As for `gam`. The response is a scalar.

    Returns
    -------
    FAME
        Call its `fit()`.

    Examples
    --------
    >>> import funreg as fr
    >>> fit = fr.fame("y ~ index(X)", fr.datasets.simulate_fame(100, seed=1)).fit()
    >>> bool(fit.smooth_table.loc["index(X)", "pvalue"] < 0.001)
    True
    """
    return FAME(formula, data, as_family(family, link), weights, missing)


class FAME(Model):
    """The model that `fame` returns. Every step of the search needs all rows, so they are one block in memory."""

    _training: IndexTraining

    def __init__(self, formula: str, data: Any, family: Family, weights: Any, missing: str) -> None:
        binding = Binding.of(formula, data, weights, missing)
        indices = [call for call in binding.formula.calls if call.name == "index"]
        if not indices:
            raise FunregError(f"The formula {formula!r} has no index() term. Add one, or use fr.gam.")
        if not binding.formula.has_intercept and not binding.formula.parametric:
            raise FunregError(
                "Each f of an index() is centred, so the formula needs its intercept. Remove the 0 or -1."
            )
        for call in indices:
            if sum(set(call.args) == set(other.args) for other in indices) > 1:
                raise FunregError(f"{call.label} appears twice. Write it once, with r=2.")
            if call.k_response is not None:
                raise FunregError(f"{call.label}: k_response= needs a functional response, which fame does not take.")
        for call in indices:
            call.args = [_as_wanted(binding, variable, call.options.get("noise")) for variable in call.args]
        super().__init__(IndexTraining(binding, family))

    def fit(self, seed: Any = None, test: str = "score") -> FAMEResults:
        """Estimate the directions, their functions and the other terms, with smoothing parameters by REML.

        Parameters
        ----------
        seed : int or Generator, optional
            For the starting directions and the tests' simulations. Without it a fixed one is used, so a script
            always prints the same numbers. Other seeds may find other local optima.
        test : {"score", "chi2"}
            The test of each f in `smooth_table`. "score" simulates the search over directions under the null
            hypothesis. "chi2" is James and Silverman's Wald test, which rejects true nulls too often.

        Returns
        -------
        FAMEResults

        Examples
        --------
        >>> import funreg as fr
        >>> model = fr.fame("y ~ index(X)", fr.datasets.simulate_fame(100, seed=1))
        >>> model.fit(seed=2).params.equals(model.fit(seed=2).params)
        True
        """
        check_choice("test", test, ("score", "chi2"))
        if isinstance(seed, np.random.Generator):
            seed = seed.integers(2**32)
        stages = Stages(0 if seed is None else check_integer("seed", seed, 0))
        with single_thread(), progress("Fitting"):
            pursuit = stages.fit(self._training.pursuit_sample())
            if self._training.family.has_scale and pursuit.nobs - pursuit.edf < 1:
                raise FunregError(
                    f"With {plural(pursuit.nobs, 'observation')} nothing is left to estimate the noise from. "
                    "Use fewer terms or more data."
                )
            troubles = _troubles(pursuit)
            for trouble in troubles:
                warn(trouble)
            return FAMEResults(self, IndexFit.reached(self._training, pursuit, stages, test, troubles))


def _as_wanted(binding: Binding, variable: Variable, noise: Any) -> Variable:
    """A number, or curves: without their noise if they have any, and otherwise with their gaps filled."""
    (rows,) = binding.held.source.collect(whole)
    value = binding.scope.evaluate(variable.expression, rows).values
    if isinstance(value.dtype, CurvesDtype) or np.ndim(value) == 2:
        return replace(variable, kind="denoised" if noise else "curves")
    return replace(variable, kind="number")


def _troubles(pursuit: Pursuit) -> list[str]:
    aliased = [
        f"{label} has {plural(projection.aliased, 'unpenalized direction')} that the data cannot tell from zero or "
        "from the others (aliased), and gave them up. Predictions hold; read its weights with care."
        for label, projection in pursuit.sample.projections.items()
        if projection.aliased
    ]
    estimate = pursuit.estimate
    if estimate.converged:
        caution = (
            "The fit separates the two outcomes perfectly, so only the penalties limit the steepness of f. "
            "Read its bands with care, and judge it out of sample."
        )
        return [*aliased, *describe_troubles(estimate, pursuit.layout), *[caution] * pursuit.orders_outcomes()]
    cause = (
        "of separation: an index or another term predicts some responses perfectly, so f grows without limit and "
        "its bands are meaningless. The score test of a first index still holds. Lower r or k, or drop terms"
        if estimate.separated
        else "the data say too little about a direction, or the response is fitted exactly. Lower r, k or "
        "k_link, or try another seed"
    )
    others = describe_troubles(replace(estimate, converged=True, separated=False), pursuit.layout)
    return [*aliased, *others, f"The fit did not converge, most likely because {cause}."]
