"""Penalized estimating equations under a working covariance (Liang and Zeger 1986, Biometrika 73)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from funreg._typing import Array
from funreg.designs import Partitions
from funreg.engine.chunk import Chunk
from funreg.engine.estimate import Estimate
from funreg.engine.fit import fit_penalized
from funreg.engine.likelihood import Likelihood
from funreg.families import Family, Gaussian

_MOST_ROUNDS = 20
_MOST_KEPT = 2**22  # whitened observations; more are made anew in each pass


class _KnownScale(Gaussian):
    """Whitened errors have variance one by construction."""

    has_scale = False


@dataclass(frozen=True, eq=False)
class WorkingCovariance(ABC):
    """A covariance of the Pearson residuals within each cluster. A sandwich allows for its being wrong."""

    scale: float

    note: ClassVar[str]  # for the summary

    @abstractmethod
    def whitened(self, chunk: Chunk, family: Family, coef: Array) -> Chunk:
        """The least-squares problem at these coefficients, whose errors are independent with variance `scale`."""

    def fit(self, whitened: Partitions[Chunk], penalties: Array, **options: Any) -> Estimate:
        """`fit_penalized` for whitened chunks."""
        sd = np.sqrt(self.scale)
        estimate = fit_penalized(whitened.map(_divided, sd), penalties, _KnownScale.of(), **options)
        return replace(estimate, coef=estimate.coef * sd, scale=self.scale, family=Gaussian.of())


def fit_correlated(
    sample: Partitions[Chunk],
    likelihood: Likelihood,
    penalties: Array,
    start: Estimate,
    learn: Callable[..., WorkingCovariance],
    **options: Any,
) -> tuple[Estimate, WorkingCovariance] | None:
    """Alternate between `learn(sample, estimate)` and the fit. None if they do not settle.

    The covariance is learned three times at most. Least squares needs only two.
    """
    family = start.family
    last = start
    for step in range(_MOST_ROUNDS):
        if step < 3:
            covariance = learn(sample, last)
        if step >= 6:  # or the smoothing parameters might swing between two local optima
            options["sp"] = last.sp
        whitened = sample.map(covariance.whitened, family, last.coef)
        if likelihood.nobs <= _MOST_KEPT:
            whitened = whitened.kept()
        estimate = covariance.fit(
            whitened, penalties, sp_start=np.maximum(last.sp, 1e-300) if step else None, **options
        )
        shift = whitened.sum(_squared_length, estimate.coef - last.coef) / covariance.scale
        last = replace(estimate, family=family)
        is_settled = shift < 1e-3 * estimate.edf.sum() or (family.is_linear and step == 1)
        if is_settled or not np.isfinite(shift):
            break
    if not (is_settled and last.converged):
        return None
    likelihood = replace(likelihood, family=family)
    deviance = likelihood.expand(last.coef).deviance
    scale = likelihood.dispersion(last.coef, np.zeros(len(last.coef)), deviance, last.edf.sum())[0]
    return (replace(last, deviance=deviance, scale=scale), covariance) if np.isfinite(deviance) else None


def linearised(chunk: Chunk, family: Family, coef: Array) -> Chunk:
    """The working response, without the offset, and Fisher's weights."""
    if family.is_linear:
        return replace(chunk, y=chunk.y - chunk.offset, offset=0.0)
    eta = chunk.predictor(coef)
    weights, errors = family.working(chunk.y, eta)
    weights = chunk.weighted(weights)
    errors = np.where(weights > 0, errors, 0.0)
    return replace(chunk, y=eta - chunk.offset + errors, weights=weights, offset=0.0)


def _divided(chunk: Chunk, sd: float) -> Chunk:
    return replace(chunk, y=chunk.y / sd)


def _squared_length(chunk: Chunk, coef: Array) -> float:
    return float(chunk.weights @ chunk.design.dot(coef) ** 2)
