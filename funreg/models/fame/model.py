"""`fame`: building and fitting."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from funreg._resources import single_thread
from funreg._typing import Array
from funreg.curves import CurvesDtype
from funreg.designs import Partitions
from funreg.designs.partitions import whole
from funreg.engine import Chunk, Family, as_family
from funreg.errors import FunregError, check_choice, check_integer, plural, warn
from funreg.formula import Call, Layout
from funreg.formula.layout import about
from funreg.models.base import Model
from funreg.models.fame.pursuit import Pursuit, Sample
from funreg.models.fame.results import FAMEResults
from funreg.models.fame.stages import Stages
from funreg.models.gam.model import check_response, describe_troubles
from funreg.terms import Variable
from funreg.terms.index import Projection, learn_projection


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

    def __init__(self, formula: str, data: Any, family: Family, weights: Any, missing: str) -> None:
        super().__init__(formula, data, weights, missing)
        self._family = family
        self._reliance: Array | float = 1.0
        if not self._indices:
            raise FunregError(f"The formula {formula!r} has no index() term. Add one, or use fr.gam.")
        if not self._formula.has_intercept and not self._formula.parametric:
            raise FunregError(
                "Each f of an index() is centred, so the formula needs its intercept. Remove the 0 or -1."
            )
        for call in self._indices:
            if sum(set(call.args) == set(other.args) for other in self._indices) > 1:
                raise FunregError(f"{call.label} appears twice. Write it once, with r=2.")
            if call.k_response is not None:
                raise FunregError(f"{call.label}: k_response= needs a functional response, which fame does not take.")
        for call in self._indices:
            call.args = [self._as_wanted(variable, call.options.get("noise")) for variable in call.args]

    @property
    def _indices(self) -> list[Call]:
        return [call for call in self._formula.calls if call.name == "index"]

    def _as_wanted(self, variable: Variable, noise: Any) -> Variable:
        """A number, or curves: as they were measured if that was with noise, and otherwise with their gaps filled."""
        (rows,) = self._source.collect(whole)
        value = self._scope.evaluate(variable.expression, rows).values
        if isinstance(value.dtype, CurvesDtype) or np.ndim(value) == 2:
            return replace(variable, kind="observed" if noise else "curves")
        return replace(variable, kind="number")

    @cached_property
    def _ordinary(self) -> Layout:
        """The terms other than the indices."""
        if self._response.grid is not None:
            raise FunregError(f"fame needs a scalar response, but {self._response.name} holds curves. Use fr.gam.")
        check_response(self._response, self._family, self._table.frames, self._weights)
        formula = replace(self._formula, calls=[call for call in self._formula.calls if call.name != "index"])
        layout = Layout.learn(formula, self._reader, self._response, self._table)
        layout.check_memory(self._table)
        return layout

    @cached_property
    def _projections(self) -> dict[str, Projection]:
        projections = {}
        for call in self._indices:
            with about(call.label):
                projections[call.label] = learn_projection(self._table, call.label, *call.args, **call.options)
        return projections

    def _training(self) -> Sample:
        (frame,), layout = self._table.frames.collect(whole), self._ordinary
        data = {label: projection.read(frame) for label, projection in self._projections.items()}
        chunk = layout.chunk(frame, self._weights)
        if len(np.unique(chunk.y[chunk.weights > 0])) == 1 and not layout.offsets:
            raise FunregError(f"The response {self._response.name} is the same in every row, so it has no direction.")
        return Sample(layout, chunk, self._family, self._projections, data)

    @cached_property
    def _sample(self) -> Partitions[Chunk]:
        """The design linearised about the fit. Only the copy of the model that a result holds has one."""
        (chunk,) = self._table.frames.collect(self._layout.chunk, self._weights)
        return Partitions([replace(chunk, weights=chunk.weights * self._reliance)])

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
        with single_thread():
            pursuit = stages.fit(self._training())
            if self._family.has_scale and pursuit.nobs - pursuit.edf < 1:
                raise FunregError(
                    f"With {plural(pursuit.nobs, 'observation')} nothing is left to estimate the noise from. "
                    "Use fewer terms or more data."
                )
            bound = copy.copy(self)
            vars(bound).pop("_sample", None)
            vars(bound).update(_layout=pursuit.layout, _reliance=pursuit.reliance)
            troubles = self._troubles(pursuit)
            for trouble in troubles:
                warn(trouble)
            return FAMEResults(bound, pursuit, [*self._notes(), *troubles], stages, test)

    def _troubles(self, pursuit: Pursuit) -> list[str]:
        aliased = [
            f"{label} has {plural(own.aliased, 'unpenalized direction')} that the data cannot tell from zero or from "
            "the others (aliased), and gave them up. Predictions hold; read its weights with care."
            for label, own in self._projections.items()
            if own.aliased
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
