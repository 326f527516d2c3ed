"""statsmodels' families and links as funreg's. Any of them can be customised, so each is known by what it computes."""

import copy
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from funreg._typing import Array
from funreg.errors import FunregError, FunregTypeError
from funreg.families.links import LINKS

# The means at which functions are compared
_SHARES = np.concatenate([np.geomspace(1e-6, 0.01, 9), np.linspace(0.03, 0.97, 20), 1 - np.geomspace(0.01, 1e-6, 9)])
_AMOUNTS = np.geomspace(1e-6, 1e9, 61)
_NUMBERS = np.concatenate([-_AMOUNTS, _AMOUNTS])

_BY_POWER = {0: "gaussian", 1: "quasipoisson", 2: "gamma", 3: "inverse_gaussian"}  # of the mean, in the variance
_OWN_FAMILY = "For a variance or a likelihood of your own, use statsmodels' GLM."


class Twin(NamedTuple):
    """One of funreg's families, with the unaltered statsmodels family that is the same model."""

    name: str
    fixed: dict[str, float]
    standard: Any
    means: Array = _AMOUNTS


def from_statsmodels(family: Any) -> tuple[str, Any, dict[str, float]]:
    """The name, the link and the fixed parameters of funreg's family that computes what this one does."""
    from statsmodels.genmod import families

    family = family() if isinstance(family, type) and issubclass(family, families.Family) else family
    if not isinstance(family, families.Family):
        raise FunregTypeError(f"family must be a name or a statsmodels family, not {family!r}.")
    if isinstance(family, families.Binomial):
        family = copy.copy(family)
        family.n = 1  # a GLM leaves its numbers of trials here
    title = f"The statsmodels family {type(family).__name__}"
    twins = [twin for twin in _twins(family) if _agrees(family.variance, twin.standard.variance, twin.means)]
    if not twins:
        raise FunregError(
            f"{title} has a variance function or a parameter that funreg cannot fit. Name the family with the variance "
            "that you want: 'gaussian' (constant), 'quasipoisson' (μ), 'tweedie' (a power of μ between 1 and 2), "
            f"'gamma' (μ²), 'inverse_gaussian' (μ³), 'negative_binomial' or 'quasibinomial'. {_OWN_FAMILY}"
        )
    for twin in twins:
        if not _differences(family, twin):
            return twin.name, family.link, twin.fixed
    nearest = min(twins, key=lambda twin: len(_differences(family, twin)))
    options = "".join(f", {name}={value:g}" for name, value in nearest.fixed.items())
    raise FunregError(
        f"{title} has the variance function of family={nearest.name!r}, but differs from it in its "
        f"{' and '.join(_differences(family, nearest))}. For the standard model, write "
        f"family={nearest.name!r}{options} and name the link. {_OWN_FAMILY}"
    )


def _twins(family: Any) -> Iterator[Twin]:
    """The families that this one might be, with its link and its own parameter."""
    from statsmodels.genmod import families

    link = {"link": family.link, "check_link": False}
    yield Twin("gaussian", {}, families.Gaussian(**link), _NUMBERS)
    yield Twin("binomial", {}, families.Binomial(**link), _SHARES)
    yield Twin("poisson", {}, families.Poisson(**link))
    yield Twin("gamma", {}, families.Gamma(**link))
    yield Twin("inverse_gaussian", {}, families.InverseGaussian(**link))
    for power, name in _BY_POWER.items():
        yield Twin(name, {}, families.Tweedie(var_power=power, **link))
    if (alpha := getattr(family, "alpha", 0)) > 0:
        yield Twin("negative_binomial", {"theta": 1 / alpha}, families.NegativeBinomial(alpha=alpha, **link))
    if 1 < (var_power := getattr(family, "var_power", 0)) < 2:
        yield Twin("tweedie", {"power": var_power}, families.Tweedie(var_power=var_power, **link))


def _differences(family: Any, twin: Twin) -> list[str]:
    """Those parts of a GLM in which a family departs from its twin."""
    parts = {"working weights": _weights, "use of the link": _linked, "deviance": _deviances, "likelihood": _loglikes}
    differences = ["scale"] * (_has_unit_scale(family) != _has_unit_scale(twin.standard))
    for name, part in parts.items():
        if not _agrees(partial(part, family), partial(part, twin.standard), twin.means):
            differences.append(name)
    return differences


def _has_unit_scale(family: Any) -> bool:
    """Whether a GLM takes the scale as one, which statsmodels decides by the class."""
    from statsmodels.genmod import families

    return isinstance(family, families.Binomial | families.Poisson | families.NegativeBinomial)


def _weights(family: Any, means: Array) -> Any:
    return family.weights(means)


def _linked(family: Any, means: Array) -> Any:
    return [family.predict(means), family.fitted(family.link(means))]


def _deviances(family: Any, means: Array) -> Any:
    return [family.deviance(y, mu, var_weights=2.0, scale=1.5) for y, mu in _pairs(means)]


def _loglikes(family: Any, means: Array) -> Any:
    return [family.loglike(y, mu, var_weights=2.0, scale=1.5) for y, mu in _pairs(means)]


def _pairs(means: Array) -> Iterator[tuple[Array, Array]]:
    """Single responses with their means: close to them, far from them, and zero."""
    for mu in means[::3, None]:
        yield from ((y, mu.copy()) for y in (0.9 * mu, 0.1 * mu, 0 * mu, np.ones(1)))


def link_name(link: Any, valid: Collection[str]) -> str:
    """The name of funreg's link that computes what a statsmodels link does. `valid` are those to offer instead."""
    link = link() if isinstance(link, type) else link
    if not (callable(link) and hasattr(link, "inverse")):
        raise FunregTypeError(f"link must be a name or a statsmodels link, not {link!r}.")
    for name in LINKS:
        if _is_link(link, name):
            return name
    raise FunregError(
        f"The statsmodels link {type(link).__name__} computes none of funreg's links. With this family, choose link= "
        f"from {', '.join(map(repr, valid))}. For a link of your own, use statsmodels' GLM."
    )


def _is_link(link: Any, name: str) -> bool:
    """Whether the function, its inverse and its derivative are all those of the named link."""
    ours = LINKS[name]
    means = _SHARES if ours.is_probability else _NUMBERS if name == "identity" else _AMOUNTS
    return (
        _agrees(link, ours.forward, means)
        and _agrees(link.inverse, lambda eta: ours.inverse(eta)[0], ours.forward(means))
        and _agrees(lambda mu: link.deriv(mu), lambda mu: 1 / ours.inverse(ours.forward(mu), 1)[1], means)
    )


def _agrees(given: Callable[[Array], Any], standard: Callable[[Array], Any], points: Array) -> bool:
    """Whether two functions have the same values. Where the standard one has none, the other may have any."""
    with np.errstate(all="ignore"):
        try:
            expected = np.asarray(standard(points.copy()), dtype=float)
            found = np.asarray(given(points.copy()), dtype=float)
            return bool((np.isclose(found, expected, rtol=1e-7, atol=0) | ~np.isfinite(expected)).all())
        except (ArithmeticError, AttributeError, NotImplementedError, TypeError, ValueError):
            return False
