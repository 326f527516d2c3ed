"""The protocol that carries every family."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from funreg._typing import Array
from funreg.errors import FunregError
from funreg.families.jets import Jet, product, quotient
from funreg.families.links import LINKS

FAMILIES: dict[str, type["Family"]] = {}


class Parameter(NamedTuple):
    """A family's own parameter. It is searched for on a working scale, within these distances of its start."""

    lower: float
    upper: float
    natural: Callable[[float], float] = np.exp  # from the working scale
    valid: tuple[float, float] = (0.0, np.inf)  # the values at which a user may fix it


class Linked(NamedTuple):
    """Predictions on the scale on which their intervals are set. Each may be a row of values, one for each class."""

    values: Array
    slopes: list[Any]  # in each linear predictor, and then in each estimated parameter that they depend on


@dataclass(frozen=True)
class Family:
    """A response's distribution with its link. Its variance is φ V(μ) / weight, for a polynomial V.

    A subclass gives `name`, `links`, `variance_coefficients` and `deviance`, and the derivatives follow from those.
    A family that is not of this form overrides `derivatives` too.
    """

    link: str
    values: dict[str, float] = field(default_factory=dict)  # of its own parameters
    estimated: tuple[str, ...] = ()  # the names of those that a fit chooses
    variant: str = ""  # of its likelihood, such as a rule for ties
    starts: dict[str, float] = field(default_factory=dict, compare=False)  # on the working scale, where not zero
    is_surveyed: bool = False  # whether the weights count members of a population, and say nothing of precision

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]  # the default comes first
    canonical_slope: ClassVar[float | None] = None  # μ'/V, if the default link makes that constant
    parameters: ClassVar[dict[str, Parameter]] = {}
    has_scale: ClassVar[bool] = False  # whether φ is estimated from the residuals, rather than fixed at one
    is_discrete: ClassVar[bool] = False  # whether a mean can reach the end of its range, and separate the data
    quasi: ClassVar[str] = ""  # the family for a response that is not whole counts, if this one needs them
    support: ClassVar[str] = "a number"  # what `is_possible` asks of a response
    response_kind: ClassVar[str] = "values"  # or "classes", or "survival"
    predictions: ClassVar[tuple[str, ...]] = ("mean", "linear")  # what `linked` can give
    is_exponential: ClassVar[bool] = True  # whether its score is (y − μ) μ'/V, for a polynomial V
    is_saturable: ClassVar[bool] = True  # whether its deviance is measured from a perfect fit
    shifts_coefficients: ClassVar[bool] = False  # whether errors in its parameters carry over to the coefficients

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
        """The family with its estimated parameters this far from their starts, on the working scale."""
        moved = {
            name: float(self.parameters[name].natural(self.starts.get(name, 0.0) + distance))
            for name, distance in zip(self.estimated, working, strict=True)
        }
        return replace(self, values=self.values | moved)

    def fixed(self) -> Self:
        """The family with nothing left to estimate."""
        return replace(self, estimated=())

    def starting_from(self, **working: float) -> Self:
        """The family whose search starts at these working values."""
        return replace(self, starts=working).at(np.zeros(len(self.estimated)))

    def adapted(self, y: Array) -> Self:
        """The family with starts that suit some typical responses."""
        return self

    def for_levels(self, levels: list[Any]) -> Self:
        """The family for a response with these classes."""
        return self

    @property
    def title(self) -> str:
        """The name, with whatever else must agree for two fits to compare."""
        return f"{self.name} ({self.variant})" if self.variant else self.name

    @property
    def deviance_unit(self) -> float:
        """The φ, if it is among the parameters, by which `deviance` has been divided."""
        return 1.0

    @property
    def estimates_spread(self) -> bool:
        """Whether the size of the noise comes from the data, so that intervals take Student's t."""
        return self.has_scale or bool({"phi", "scale"} & set(self.estimated))

    @property
    def weights_are_counts(self) -> bool:
        """Whether a row's weight stands for that many rows, as no estimated φ takes up the weights' scale."""
        return not self.has_scale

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

    @property
    def is_signed(self) -> bool:
        """Whether a response may be negative."""
        return bool(self.is_possible(np.array([-1.0]))[0])

    # The link

    def mean(self, eta: Array) -> Array:
        return LINKS[self.link].inverse(eta)[0]

    def predictor(self, mu: Array) -> Array:
        return LINKS[self.link].forward(mu)

    def slope(self, eta: Array) -> Array:
        """dμ/dη."""
        return LINKS[self.link].inverse(eta, 1)[1]

    def reading(self, name: str, levels: list[Any] | None) -> list[str]:
        """What a summary should say of the meaning of effects on the response `name`."""
        return [] if levels is None else [f"The model is for the probability that {name} is {levels[1]!r}."]

    # Predictions

    def prefixes(self, levels: list[Any] | None) -> list[str]:
        """What goes before the labels of the terms of each linear predictor that has the formula's right side."""
        return [""]

    def linked(self, eta: Array, which: str) -> Linked:
        """One of the `predictions`, from the linear predictor; if there are several, they are the rows of `eta`."""
        return Linked(eta, [1.0])

    def link_of(self, which: str) -> str:
        """The link whose inverse takes `linked` to the prediction."""
        return {"linear": "identity", "sigma": "log"}.get(which, self.link)

    def columns(self, levels: list[Any] | None, which: str) -> list[Any] | None:
        """The classes that a prediction has a value for, unless it is a single one."""
        return None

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

    def residuals(self, y: Array, eta: Array, weights: Array, kind: str) -> Array:
        """Those of the kind "response", "pearson" or "deviance"."""
        mean = self.mean(eta)
        if kind == "response":
            return y - mean
        if kind == "pearson":
            return (y - mean) * np.sqrt(weights * self.deviance_unit / self.variance(mean))
        return np.sign(y - mean) * np.sqrt(np.maximum(weights * self.deviance_unit * self.deviance(y, mean), 0))

    def normal_residuals(self, y: Array, eta: Array, weights: Array, uniform: Array) -> Array | None:
        """Dunn and Smyth's (1996) quantile residuals, if the family gives the responses a distribution."""
        law = self.distribution(self.mean(eta), weights)
        counts = self.counts(y, weights)
        if law is None or not np.allclose(counts, counts.round(), rtol=0, atol=1e-3):
            return None
        return normal_scores(law.cdf(counts.round() - 1) + uniform * law.pmf(counts.round()))

    def is_at_limit(self, y: Array, mu: Array) -> Array:
        """Which means have all but reached the end of their range."""
        return self.variance(mu) < 1e-7 if self.is_discrete else np.zeros(len(y), dtype=bool)

    def counts(self, y: Array, weights: Array) -> Array:
        """What a discrete family counts."""
        return y

    def distribution(self, mu: Array, weights: Array) -> Any:
        """SciPy's distribution of the `counts`, if there is one at these weights."""
        return None

    def law(self, mean: Array, variance: Array, sizes: Array, is_whole: bool) -> Any:
        """The distribution of a new response, as in `laws`. If `is_whole`, a discrete one is a count over its size."""
        raise FunregError(f"family={self.name!r} has no distribution for new observations. Use fr.cross_validate.")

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
            return error if self.canonical_slope == 1 else [self.canonical_slope * part for part in error]
        return product(error, quotient(mu[1:], self.variance_series(mu[:order])))

    def loglike_derivative(self, y: Array, mu: Array, by: tuple[str, ...]) -> Array:
        """The derivative of each observation's log-likelihood by one or two of the family's parameters."""
        raise NotImplementedError

    def loglike_terms(self, y: Array, mu: Array, weights: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian of the whole log-likelihood in the estimated parameters."""
        first = [weights @ self.loglike_derivative(y, mu, (a,)) for a in self.estimated]
        second = [[weights @ self.loglike_derivative(y, mu, (a, b)) for b in self.estimated] for a in self.estimated]
        return np.array(first), np.array(second)

    def working(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """Fisher's weights, and the working residuals, which are the score in η over those."""
        if not self.is_exponential:
            weights = self.weights(y, eta, expected=True)[0]
            return weights, -self.derivatives(y, eta, 1)[0] / weights
        mu, slope = LINKS[self.link].inverse(eta, 1)
        if self.is_canonical and self.canonical_slope:
            return self.canonical_slope * slope, (y - mu) / slope
        return self.weights(y, eta, expected=True)[0], (y - mu) / slope

    def weights(self, y: Array, eta: Array, order: int = 0, expected: bool = False) -> Jet:
        """The IRLS weight and its derivatives in η: half the deviance's curvature, or its expectation μ'²/V."""
        if self.is_canonical or not expected:
            return self.derivatives(y, eta, order + 2)[1:]
        mu = LINKS[self.link].inverse(eta, order + 1)
        return quotient(product(mu[1:], mu[1:]), self.variance_series(mu[:-1]))


def within(mu: Array, upper: float = np.inf) -> Array:
    """A mean, with NaN where it is not between zero and `upper`."""
    return np.where((mu > 0) & (mu < upper), mu, np.nan)


def normal_scores(shares: Array) -> Array:
    from scipy.special import ndtri

    return ndtri(np.clip(shares, 1e-15, 1 - 1e-15))
