"""Link functions, with the derivatives of their inverses up to the fourth."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count, islice, repeat

import numpy as np

from funreg._typing import Array


@dataclass(frozen=True)
class Link:
    """η = forward(μ). `series` yields μ(η), μ'(η), μ''(η), ...; η is clipped where μ would round to a limit."""

    forward: Callable[[Array], Array]
    series: Callable[[Array], Iterator[Array]]
    limits: tuple[float, float] | None = None
    is_probability: bool = False  # whether every η gives a mean between zero and one
    is_positive: bool = False  # whether only a positive η gives a mean

    def inverse(self, eta: Array, order: int = 0) -> list[Array]:
        """μ and its first `order` derivatives."""
        return list(islice(self.series(eta if self.limits is None else np.clip(eta, *self.limits)), order + 1))


def _identity(eta: Array) -> Iterator[Array]:
    yield eta
    yield np.ones_like(eta)
    yield from repeat(np.zeros_like(eta))


def _power(exponent: float, eta: Array) -> Iterator[Array]:
    """μ = η^exponent for positive η, and NaN elsewhere."""
    eta = np.where(eta > 0, eta, np.nan)
    value = eta**exponent
    for order in count():
        yield value
        value = value * (exponent - order) / eta


def _logit(eta: Array) -> Iterator[Array]:
    odds_against = np.exp(-eta)
    yield (mu := 1 / (1 + odds_against))
    yield (slope := mu * mu * odds_against)
    yield (bend := slope * (1 - 2 * mu))
    yield slope * (1 - 6 * slope)
    yield bend * (1 - 12 * slope)


def _probit(eta: Array) -> Iterator[Array]:
    from scipy.special import ndtr

    yield ndtr(eta)
    yield (density := np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi))
    yield -eta * density
    yield (eta**2 - 1) * density
    yield eta * (3 - eta**2) * density


def _normal_quantile(mu: Array) -> Array:
    from scipy.special import ndtri

    return ndtri(mu)


def _cloglog(eta: Array) -> Iterator[Array]:
    rate = np.exp(eta)
    yield -np.expm1(-rate)
    yield (density := rate * np.exp(-rate))
    yield density * (1 - rate)
    yield density * (1 - 3 * rate + rate**2)
    yield density * (1 - 7 * rate + 6 * rate**2 - rate**3)


def _loglog(eta: Array) -> Iterator[Array]:
    """A chance of survival, from the log of the cumulative hazard."""
    yield np.exp(-np.exp(eta))
    for derivative in islice(_cloglog(eta), 1, None):
        yield -derivative


def _cauchit(eta: Array) -> Iterator[Array]:
    yield np.arctan2(1, -eta) / np.pi
    yield (u := 1 / (1 + eta**2)) / np.pi
    yield -2 * eta * u**2 / np.pi
    yield (6 * eta**2 - 2) * u**3 / np.pi
    yield 24 * eta * (1 - eta**2) * u**4 / np.pi


LINKS = {
    "identity": Link(lambda mu: mu, _identity),
    "log": Link(np.log, lambda eta: repeat(np.exp(eta)), (-150, 150)),
    "logit": Link(lambda mu: np.log(mu / (1 - mu)), _logit, (-33, 33), is_probability=True),
    "probit": Link(_normal_quantile, _probit, (-7.5, 7.5), is_probability=True),
    "cloglog": Link(lambda mu: np.log(-np.log1p(-mu)), _cloglog, (-33, 3.45), is_probability=True),
    "loglog": Link(lambda mu: np.log(-np.log(mu)), _loglog, (-150, 150), is_probability=True),
    "cauchit": Link(lambda mu: np.tan(np.pi * (mu - 0.5)), _cauchit, (-1e13, 1e13), is_probability=True),
    "sqrt": Link(np.sqrt, partial(_power, 2.0), is_positive=True),
    "inverse": Link(lambda mu: 1 / mu, partial(_power, -1.0), is_positive=True),
    "inverse_squared": Link(lambda mu: mu**-2.0, partial(_power, -0.5), is_positive=True),
}
