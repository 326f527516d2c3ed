"""Exponential families: variance, deviance, likelihood, and the IRLS weights with their derivatives."""

from dataclasses import dataclass
from math import comb
from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.engine.links import LINKS
from funreg.errors import FunregError, FunregTypeError, check_choice

_POSITIVE = ("log", "identity", "sqrt", "inverse")
_LINKS = {  # the default comes first
    "gaussian": ("identity", "log", "inverse", "sqrt"),
    "binomial": ("logit", "probit", "cloglog", "cauchit", "log", "identity"),
    "poisson": _POSITIVE,
    "gamma": ("inverse", "log", "identity", "sqrt"),
    "inverse_gaussian": ("inverse_squared", *_POSITIVE),
    "negative_binomial": _POSITIVE,
}
_VARIANCES = {  # coefficients of 1, μ, μ², μ³
    "gaussian": (1.0,),
    "binomial": (0.0, 1.0, -1.0),
    "poisson": (0.0, 1.0),
    "gamma": (0.0, 0.0, 1.0),
    "inverse_gaussian": (0.0, 0.0, 0.0, 1.0),
}
_CANONICAL_RATIO = {"gaussian": 1.0, "binomial": 1.0, "poisson": 1.0, "gamma": -1.0, "inverse_gaussian": -0.5}
FAMILIES = (*_LINKS, "quasibinomial", "quasipoisson")

Jet = list[Array]  # a function of η and its successive derivatives


def _product(f: Jet, g: Jet) -> Jet:
    return [sum(comb(n, j) * f[j] * g[n - j] for j in range(n + 1)) for n in range(min(len(f), len(g)))]  # type: ignore[misc]


def _quotient(f: Jet, g: Jet) -> Jet:
    result: Jet = []
    for n in range(min(len(f), len(g))):
        result.append((f[n] - sum(comb(n, j) * result[j] * g[n - j] for j in range(n))) / g[0])
    return result


def _y_log_ratio(y: Array, mu: Array) -> Array:
    return y * np.log(np.where(y > 0, y, mu) / mu)


@dataclass(frozen=True)
class Family:
    """A response distribution and its link. The negative binomial has variance μ + μ²/θ."""

    name: str = "gaussian"
    link: str = "identity"
    theta: float = 1.0
    estimates_theta: bool = False

    @property
    def kind(self) -> str:
        """The name without "quasi"."""
        return self.name.removeprefix("quasi")

    @property
    def has_scale(self) -> bool:
        """Whether the scale is estimated rather than fixed at one."""
        return self.name not in ("binomial", "poisson", "negative_binomial")

    @property
    def is_canonical(self) -> bool:
        return self.kind in _CANONICAL_RATIO and self.link == _LINKS[self.kind][0]

    @property
    def is_linear(self) -> bool:
        return self.name == "gaussian" and self.link == "identity"

    def mean(self, eta: Array) -> Array:
        return LINKS[self.link].inverse(eta)[0]

    def predictor(self, mu: Array) -> Array:
        return LINKS[self.link].forward(mu)

    def slope(self, eta: Array) -> Array:
        """dμ/dη."""
        return LINKS[self.link].inverse(eta, 1)[1]

    def variance(self, mu: Array) -> Array:
        return self.variance_series([mu])[0]

    def variance_series(self, mu: Jet) -> Jet:
        """V(μ) and its derivatives, from those of μ."""
        coefficients = _VARIANCES.get(self.kind, (0.0, 1.0, 1 / self.theta))
        result = [np.zeros_like(mu[0])] * len(mu)
        for coefficient in reversed(coefficients):
            result = _product(result, mu)
            result[0] = result[0] + coefficient
        return result

    def check_response(self, y: Array, name: str) -> None:
        """Refuse values that the distribution cannot produce."""
        if self.kind == "binomial":
            bad, wanted = (
                (y < 0) | (y > 1),
                "0 or 1, or a proportion (write counts as cbind(successes, failures))",
            )
        elif self.kind in ("poisson", "negative_binomial"):
            bad, wanted = y < 0, "a count, zero or more"
        elif self.kind != "gaussian":
            bad, wanted = y <= 0, "positive"
        else:
            return
        if bad.any():
            raise FunregError(
                f"The response {name} holds {y[bad][0]:g}, but with family={self.name!r} it must be {wanted}."
            )

    def start(self, y: Array, weights: Array, average: float) -> Array:
        """A linear predictor close to the data and inside the link's range."""
        if self.kind == "binomial":
            mu = (weights * y + 0.5) / (weights + 1)
        elif self.kind == "gaussian" and self.link == "identity":
            mu = y
        else:
            mu = np.maximum(y, 0) * 0.9 + 0.1 * (abs(average) or 1.0)
        return self.predictor(mu)

    def deviance(self, y: Array, mu: Array) -> Array:
        """The deviance of each observation at weight one; NaN where μ is impossible."""
        if self.kind == "gaussian":
            return (y - mu) ** 2
        mu = np.where((mu > 0) & (mu < (1 if self.kind == "binomial" else np.inf)), mu, np.nan)
        match self.kind:
            case "binomial":
                return 2 * (_y_log_ratio(y, mu) + _y_log_ratio(1 - y, 1 - mu))
            case "poisson":
                return 2 * (_y_log_ratio(y, mu) - (y - mu))
            case "gamma":
                return 2 * ((y - mu) / mu - np.log(y / mu))
            case "inverse_gaussian":
                return (y - mu) ** 2 / (y * mu**2)
        return 2 * (_y_log_ratio(y, mu) - (y + self.theta) * np.log1p((y - mu) / (mu + self.theta)))

    def saturated_loglike(self, y: Array, weights: Array, scale: float) -> Array:
        """The log-likelihood of each observation at μ = y, for positive weights; NaN for a quasi family."""
        from scipy.special import gammaln, xlogy

        match self.name:
            case "gaussian" | "inverse_gaussian":
                return -np.log(2 * np.pi * scale * self.variance(y) / weights) / 2
            case "gamma":
                shape = weights / scale
                return shape * np.log(shape) - shape - gammaln(shape) - np.log(y)
            case "binomial":
                hits, misses = weights * y, weights * (1 - y)
                ways = gammaln(weights + 1) - gammaln(hits + 1) - gammaln(misses + 1)
                return ways + xlogy(hits, y) + xlogy(misses, 1 - y)
            case "poisson":
                return weights * (xlogy(y, y) - y - gammaln(y + 1))
            case "negative_binomial":
                ways = gammaln(y + self.theta) - gammaln(self.theta) - gammaln(y + 1)
                return weights * (ways + xlogy(y, y / (y + self.theta)) - self.theta * np.log1p(y / self.theta))
        return np.full(len(y), np.nan)

    def derivatives(self, y: Array, eta: Array, order: int, in_theta: int = 0) -> Jet:
        """The first `order` derivatives in η of half the deviance, −(y − μ) μ'/V and so on.

        With `in_theta` each is also differentiated that many times in log θ.
        """
        mu = LINKS[self.link].inverse(eta, order)
        error = [mu[0] - y, *mu[1:order]]
        if self.is_canonical:
            return [_CANONICAL_RATIO[self.kind] * part for part in error]
        ratio = _quotient(mu[1:], self.variance_series(mu[:order]))
        if in_theta:
            share = _quotient(mu, [mu[0] + self.theta, *mu[1:]])
            ratio = _product(ratio, share)
            if in_theta == 2:
                ratio = _product(ratio, [2 * share[0] - 1, *(2 * part for part in share[1:])])
        return _product(error, ratio)

    def weights(self, y: Array, eta: Array, order: int = 0, expected: bool = False) -> Jet:
        """The IRLS weight and its derivatives in η: half the deviance's curvature, or its expectation μ'²/V."""
        if self.is_canonical or not expected:
            return self.derivatives(y, eta, order + 2)[1:]
        mu = LINKS[self.link].inverse(eta, order + 1)
        return _quotient(_product(mu[1:], mu[1:]), self.variance_series(mu[:-1]))

    def theta_derivatives(self, y: Array, mu: Array) -> tuple[Array, Array]:
        """The first two derivatives in log θ of the negative binomial's log-likelihood."""
        from scipy.special import digamma, zeta

        theta, total = self.theta, mu + self.theta
        values, index = np.unique(y, return_inverse=True)  # counts repeat, and these functions are slow
        first = (digamma(values + theta) - digamma(theta))[index] - np.log1p(mu / theta) + (mu - y) / total
        second = (zeta(2, values + theta) - zeta(2, theta))[index] + mu / (theta * total) - (mu - y) / total**2
        return theta * first, theta * first + theta**2 * second


def as_family(family: Any = "gaussian", link: Any = None) -> Family:
    """A family from its name or from a statsmodels family, whose negative binomial has a fixed θ = 1/alpha."""
    theta = None
    if isinstance(family, Family):
        return family
    if not isinstance(family, str):
        from statsmodels.genmod import families

        family = family() if isinstance(family, type) and issubclass(family, families.Family) else family
        if not isinstance(family, families.Family):
            raise FunregTypeError(f"family must be a name or a statsmodels family, not {family!r}.")
        link = family.link if link is None else link
        theta = 1 / family.alpha if isinstance(family, families.NegativeBinomial) else None
        name = type(family).__name__.lower()
        family = next((known for known in FAMILIES if known.replace("_", "") == name), name)
    links = _LINKS[check_choice("family", family, FAMILIES).removeprefix("quasi")]
    link = links[0] if link is None else check_choice(f"link for family={family!r}", _link_name(link), links)
    return Family(family, link, theta or 1.0, family == "negative_binomial" and theta is None)


def _link_name(link: Any) -> str:
    if isinstance(link, str):
        return link
    link = link() if isinstance(link, type) else link
    powers = {1: "identity", 0.5: "sqrt", -1: "inverse", -2: "inverse_squared"}
    name = type(link).__name__.lower()
    return powers.get(getattr(link, "power", np.nan), "cauchit" if name == "cauchy" else name)
