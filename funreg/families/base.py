"""The protocol that carries every family."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from funreg._typing import Array
from funreg.families.jets import Jet, product, quotient
from funreg.families.links import LINKS

FAMILIES: dict[str, type["Family"]] = {}


class Parameter(NamedTuple):
    """A family's own parameter. It is searched for on a working scale, from zero and within these bounds."""

    lower: float
    upper: float
    natural: Callable[[float], float] = np.exp  # from the working scale


@dataclass(frozen=True)
class Family:
    """A response's distribution with its link. Its variance is φ V(μ) / weight, for a polynomial V.

    A subclass gives `name`, `links`, `variance_coefficients` and `deviance`, and the derivatives follow from those.
    A family that is not of this form overrides `derivatives` too.
    """

    link: str
    values: dict[str, float] = field(default_factory=dict)  # of its own parameters
    estimated: tuple[str, ...] = ()  # the names of those that a fit chooses

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]  # the default comes first
    canonical_slope: ClassVar[float | None] = None  # μ'/V, if the default link makes that constant
    parameters: ClassVar[dict[str, Parameter]] = {}
    has_scale: ClassVar[bool] = False  # whether φ is estimated from the residuals, rather than fixed at one
    is_discrete: ClassVar[bool] = False  # whether a mean can reach the end of its range, and separate the data
    quasi: ClassVar[str] = ""  # the family for a response that is not whole counts, if this one needs them
    support: ClassVar[str] = "a number"  # what `is_possible` asks of a response

    def __init_subclass__(cls) -> None:
        if cls.has_scale and cls.parameters:
            raise TypeError("A family with parameters of its own must have its scale among them.")
        if "name" in vars(cls):
            FAMILIES[cls.name] = cls

    @classmethod
    def of(cls, link: str | None = None, **fixed: float) -> Self:
        """The family with some of its parameters fixed, and the others to be estimated."""
        starts = {name: float(parameter.natural(0.0)) for name, parameter in cls.parameters.items()}
        return cls(link or cls.links[0], starts | fixed, tuple(name for name in starts if name not in fixed))

    def at(self, working: Array) -> Self:
        """The family at these working values of its estimated parameters."""
        pairs = zip(self.estimated, working, strict=True)
        return replace(self, values=self.values | {name: float(self.parameters[name].natural(x)) for name, x in pairs})

    def fixed(self) -> Self:
        """The family with nothing left to estimate."""
        return replace(self, estimated=())

    @property
    def is_canonical(self) -> bool:
        return self.canonical_slope is not None and self.link == self.links[0]

    @property
    def is_linear(self) -> bool:
        """Whether the deviance is a sum of squares, so that fitting is least squares."""
        return False

    @property
    def is_binary(self) -> bool:
        """Whether the mean is a probability, so that the response may be two labels, or counts out of a total."""
        return LINKS[self.link].is_probability

    # The link

    def mean(self, eta: Array) -> Array:
        return LINKS[self.link].inverse(eta)[0]

    def predictor(self, mu: Array) -> Array:
        return LINKS[self.link].forward(mu)

    def slope(self, eta: Array) -> Array:
        """dμ/dη."""
        return LINKS[self.link].inverse(eta, 1)[1]

    # The distribution

    @property
    def variance_coefficients(self) -> tuple[float, ...]:
        """Those of 1, μ, μ², ... in V."""
        raise NotImplementedError

    def deviance(self, y: Array, mu: Array) -> Array:
        """The deviance of each observation at weight one; NaN where μ is impossible."""
        raise NotImplementedError

    def is_possible(self, y: Array) -> Array:
        return np.isfinite(y)

    def starting_mean(self, y: Array, weights: Array, average: float) -> Array:
        """A mean close to the data and inside the link's range."""
        return np.maximum(y, 0) * 0.9 + 0.1 * (abs(average) or 1.0)

    def saturated_loglike(self, y: Array, weights: Array, scale: float) -> Array:
        """The log-likelihood of each observation at μ = y, for positive weights; NaN if there is none."""
        return np.full(len(y), np.nan)

    def scale_derivatives(self, weights: Array, scale: float) -> Array:
        """The first two derivatives of their sum in log φ. These are the Gaussian's."""
        return np.array([-np.count_nonzero(weights) / 2, 0.0])

    def counts(self, y: Array, weights: Array) -> Array:
        """What a discrete family counts."""
        return y

    def distribution(self, mu: Array, weights: Array) -> Any:
        """SciPy's distribution of the `counts`, if there is one at these weights."""
        return None

    def draw(self, rng: np.random.Generator, mu: Array, weights: Array, shape: tuple[int, int]) -> Any:
        """Pearson residuals of new responses, if the family can simulate them."""
        return None

    # Derivatives

    def variance(self, mu: Array) -> Array:
        return self.variance_series([mu])[0]

    def variance_series(self, mu: Jet) -> Jet:
        """V(μ) and its derivatives, from those of μ."""
        result = [np.zeros_like(mu[0])] * len(mu)
        for coefficient in reversed(self.variance_coefficients):
            result = product(result, mu)
            result[0] = result[0] + coefficient
        return result

    def derivatives(self, y: Array, eta: Array, order: int, by: tuple[str, ...] = ()) -> Jet:
        """The first `order` derivatives in η of half the deviance: −(y − μ) μ'/V and so on.

        A family with parameters also differentiates each by those named in `by`, on their working scale.
        """
        mu = LINKS[self.link].inverse(eta, order)
        error = [mu[0] - y, *mu[1:order]]
        if self.is_canonical and self.canonical_slope:
            return [self.canonical_slope * part for part in error]
        return product(error, quotient(mu[1:], self.variance_series(mu[:order])))

    def loglike_derivative(self, y: Array, mu: Array, by: tuple[str, ...]) -> Array:
        """The derivative of each observation's log-likelihood by one or two of the family's parameters."""
        raise NotImplementedError

    def weights(self, y: Array, eta: Array, order: int = 0, expected: bool = False) -> Jet:
        """The IRLS weight and its derivatives in η: half the deviance's curvature, or its expectation μ'²/V."""
        if self.is_canonical or not expected:
            return self.derivatives(y, eta, order + 2)[1:]
        mu = LINKS[self.link].inverse(eta, order + 1)
        return quotient(product(mu[1:], mu[1:]), self.variance_series(mu[:-1]))


def within(mu: Array, upper: float = np.inf) -> Array:
    """A mean, with NaN where it is not between zero and `upper`."""
    return np.where((mu > 0) & (mu < upper), mu, np.nan)
