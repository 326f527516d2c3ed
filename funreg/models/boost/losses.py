"""The losses that boosting minimises.

Each built-in gradient is in the units of the linear predictor, so that a step goes about as far as it does under
squared loss, whatever the units of the response.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any, Self

import numpy as np

from funreg._typing import Array
from funreg.engine.risk_sets import Hazards, RiskSets
from funreg.errors import FunregError, FunregTypeError, check_between, check_choice
from funreg.families import LINKS, Family, Gaussian, any_family, as_family

LOSSES = ("squared", "absolute", "huber", "quantile", "expectile", "binomial", "poisson", "gamma", "cox")
_FAMILY_LINKS = {"binomial": "logit", "poisson": "log", "gamma": "log"}


def weighted_median(values: Array, weights: Array) -> float:
    """The value with half of the weight on each side. If there is an interval of them, its middle."""
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    ends = np.searchsorted(totals / totals[-1], [0.5 - 1e-10, 0.5 + 1e-10])
    return float(values[order[ends]].mean())


def robust_sd(values: Array, weights: Array, resolution: float) -> float:
    """The median absolute deviation, as a normal standard deviation. Values tied with the median are passed over."""
    values = values[weights > 0]
    weights = weights[weights > 0]
    distances = np.abs(values - weighted_median(values, weights))
    apart = distances > resolution
    return weighted_median(distances[apart], weights[apart]) / 0.6745 if apart.any() else 0.0


@dataclass(frozen=True)
class Loss:
    """Squared error, and what the other losses share.

    `scale` is the spread of the residuals. Two that differ by no more than `resolution` count as equal, so that
    rounding errors decide nothing.
    """

    name: str = "squared"
    family: Family = field(default_factory=Gaussian.of)
    tau: float = 0.5
    scale: float = 1.0
    resolution: float = 0.0

    follows_scale = False  # whether `scale` is to be estimated again as the fit improves

    def loss(self, y: Array, eta: Array) -> Array:
        return (y - eta) ** 2

    def negative_gradient(self, y: Array, eta: Array) -> Array:
        return y - eta

    def under(self, y: Array, weights: Array) -> Self:
        """The loss, ready for many calls with these data."""
        return self

    def risk(self, y: Array, eta: Array, weights: Array) -> float:
        """The mean loss, under weights that add up to one."""
        return float(weights @ self.loss(y, eta))

    def weighted_gradient(self, y: Array, eta: Array, weights: Array) -> Array:
        """The negative gradient of the risk."""
        return weights * self.negative_gradient(y, eta)

    def curvature(self, y: Array, eta: Array) -> Array | None:
        """The slope of the gradient, for a loss whose steps must be divided by it."""
        return None

    def calibrated(self, y: Array, offset: Array, weights: Array) -> Self:
        """The loss with a first scale, and with a resolution far above rounding errors and far below that scale."""
        if self.family.link != "identity":
            return self
        rounding = 1e-14 * weighted_median(np.abs(y) + np.abs(offset), weights)
        spread = robust_sd(y - offset, weights, rounding)
        return replace(self, scale=spread or self.scale, resolution=max(rounding, 1e-8 * spread))

    def rescaled(self, y: Array, eta: Array, weights: Array, floor: float = 0.0) -> Self:
        """The loss with the scale of these residuals. Under a link, the linear predictor has no units."""
        if self.family.link != "identity":
            return self
        return replace(self, scale=max(robust_sd(y - eta, weights, self.resolution), floor) or self.scale)

    @property
    def title(self) -> str:
        return f"{self.name} ({self.tau:g})" if self.name in ("quantile", "expectile") else self.name


class Expectile(Loss):
    """Squared error, times 2τ above the fit and 2(1 − τ) below it."""

    def loss(self, y: Array, eta: Array) -> Array:
        return (y - eta) * self.negative_gradient(y, eta)

    def negative_gradient(self, y: Array, eta: Array) -> Array:
        return (y - eta) * np.where(y > eta, 2 * self.tau, 2 - 2 * self.tau)


class Huber(Loss):
    """Squared error up to 1.345 robust standard deviations, and linear beyond."""

    follows_scale = True

    def loss(self, y: Array, eta: Array) -> Array:
        clipped = self.negative_gradient(y, eta)
        return clipped * (2 * (y - eta) - clipped)

    def negative_gradient(self, y: Array, eta: Array) -> Array:
        return (y - eta).clip(-1.345 * self.scale, 1.345 * self.scale)


class Quantile(Loss):
    """The check function, or the absolute error. The gradient is divided by a normal density at the quantile.

    The gradient is constant at the corner and on each side of it. A steep ramp in place of the jumps would magnify
    the rounding error of every residual that fell on it.
    """

    def loss(self, y: Array, eta: Array) -> Array:
        residuals = y - eta
        return np.abs(residuals) if self.name == "absolute" else residuals * (self.tau - (residuals < 0))

    def negative_gradient(self, y: Array, eta: Array) -> Array:
        residuals = y - eta
        return np.where(np.abs(residuals) <= self.resolution, 0.0, self._slopes(residuals))

    def weighted_gradient(self, y: Array, eta: Array, weights: Array) -> Array:
        """At the corner any slope between those of its sides is valid. Take the one that best balances the rest."""
        residuals = y - eta
        gradient = self._slopes(residuals)
        gradient *= weights
        at_corner = np.abs(residuals, out=residuals) <= self.resolution
        if np.count_nonzero(at_corner) and (corner_weight := weights[at_corner].sum()):
            balance = -gradient[~at_corner].sum() / corner_weight
            gradient[at_corner] = weights[at_corner] * np.clip(balance, *self._sides)
        return gradient

    def _slopes(self, residuals: Array) -> Array:
        below, above = self._sides
        slopes = np.copysign((above - below) / 2, residuals)
        slopes += (above + below) / 2
        return slopes

    @cached_property
    def _sides(self) -> tuple[float, float]:
        """The negative gradient for an observation below the fit, and for one above it."""
        height = self.scale / NormalDist().pdf(NormalDist().inv_cdf(self.tau))
        return (self.tau - 1) * height, self.tau * height


class Deviance(Loss):
    """The deviance of the binomial family with a logit link, or of the Poisson or gamma with a log link."""

    def loss(self, y: Array, eta: Array) -> Array:
        return self.family.deviance(y, self.family.mean(eta))

    def negative_gradient(self, y: Array, eta: Array) -> Array:
        mean = self.family.mean(eta)
        return y / mean - 1 if self.name == "gamma" else y - mean

    def curvature(self, y: Array, eta: Array) -> Array:
        """Fisher's weight, raised where a Newton step would overshoot."""
        information = 1.0 if self.name == "gamma" else self.family.slope(eta)
        return np.maximum(information, np.abs(self.negative_gradient(y, eta)) / 2)


@dataclass(frozen=True)
class PartialDeviance(Loss):
    """−2 times Cox's log partial likelihood, for each unit of weight. `y` holds the event, entry, exit and stratum."""

    sets: RiskSets | None = None

    def under(self, y: Array, weights: Array) -> Self:
        return replace(self, sets=RiskSets.of(y[:, 1:], y[:, 0], weights, self.family.variant))

    def _hazards(self, y: Array, eta: Array, weights: Array) -> Hazards:
        assert self.sets is not None
        return Hazards(self.sets, y[:, 1:], eta, weights)

    def risk(self, y: Array, eta: Array, weights: Array) -> float:
        """As if the weights had a mean of one."""
        hazards = self._hazards(y, eta, weights)
        return hazards.deviance + 2 * hazards.counts.sum() * np.log(np.count_nonzero(weights))

    def negative_gradient(self, y: Array, eta: Array) -> Array:
        ones = np.ones(len(y))
        return self.under(y, ones).weighted_gradient(y, eta, ones)

    def weighted_gradient(self, y: Array, eta: Array, weights: Array) -> Array:
        """The martingale residuals."""
        hazards = self._hazards(y, eta, weights)
        return hazards.counts - hazards.expected

    def curvature(self, y: Array, eta: Array) -> Array:
        """The share of events, which is a subject's information on average."""
        return np.full(len(y), y[:, 0].mean())


@dataclass(frozen=True)
class Custom(Loss):
    """A user's object, whose answers are checked."""

    given: Any = None

    def loss(self, y: Array, eta: Array) -> Array:
        return self._ask("loss", y, eta)

    def negative_gradient(self, y: Array, eta: Array) -> Array:
        is_tied = np.abs(y - eta) <= self.resolution  # the loss may have a corner there
        return self._ask("negative_gradient", y, np.where(is_tied, y, eta))

    def _ask(self, method: str, y: Array, eta: Array) -> Array:
        values = np.array(getattr(self.given, method)(y.copy(), eta.copy()), dtype=float)
        if values.shape != y.shape:
            raise FunregError(f"{self.name}.{method}(y, eta) must return one value for each of y, not {values.shape}.")
        if not np.isfinite(values).all():
            raise FunregError(
                f"{self.name}.{method}(y, eta) is not finite for eta between {eta.min():g} and {eta.max():g}. "
                "Define it for every eta, or lower step."
            )
        return values


def as_loss(loss: Any, tau: float | None) -> Loss:
    """A loss from its name, or from an object with `loss` and `negative_gradient` methods."""
    name = check_choice("loss", loss, LOSSES) if isinstance(loss, str) else None
    if name in ("quantile", "expectile"):
        level = 0.5 if tau is None else check_between("tau", tau, 0, 1)
        return (Quantile if name == "quantile" else Expectile)(name, tau=level)
    if tau is not None:
        raise FunregError("tau= needs loss='quantile' or loss='expectile'.")
    if name in _FAMILY_LINKS:
        return Deviance(name, as_family(name, _FAMILY_LINKS[name]))
    if name == "cox":
        return PartialDeviance(name, any_family(name))
    if name is not None:
        return {"squared": Loss, "absolute": Quantile, "huber": Huber}[name](name)
    loss = loss() if isinstance(loss, type) else loss
    if not all(callable(getattr(loss, method, None)) for method in ("loss", "negative_gradient")):
        raise FunregTypeError(
            f"loss must be one of {', '.join(map(repr, LOSSES))}, or an object with the methods loss(y, eta) and "
            f"negative_gradient(y, eta), not {loss!r}."
        )
    link = check_choice("link of a loss", getattr(loss, "link", "identity"), LINKS)
    return Custom(type(loss).__name__, Gaussian.of(link), given=loss)
