"""The family that a user names, in funreg's way or in statsmodels'."""

from dataclasses import replace
from typing import Any

from funreg.errors import FunregError, FunregTypeError, check_between, check_choice, suggest
from funreg.families.base import FAMILIES, Family
from funreg.families.cox import Cox
from funreg.families.foreign import from_statsmodels, link_name
from funreg.families.location_scale import LocationScale


def as_family(family: Any = "gaussian", link: Any = None) -> Family:
    """The family for a model that knows a response by its mean and its variance."""
    chosen = any_family(family, link)
    if not chosen.is_exponential:
        raise FunregError(f"family={chosen.name!r} works only in fr.gam. Use that, with lf() or af() for the curves.")
    return chosen


def any_family(family: Any, link: Any = None, ties: str | None = None, has_sigma: bool = False, **fixed: Any) -> Family:
    """A family from its name or from a statsmodels family, whose own parameter is then fixed."""
    if isinstance(family, Family):
        return family
    if not isinstance(family, str):
        family, own_link, own_values = from_statsmodels(family)
        link = own_link if link is None else link
        fixed = own_values | fixed
    kind = FAMILIES[check_choice("family", family, [name for name in FAMILIES if name != LocationScale.name])]
    if link is not None:
        link = link if isinstance(link, str) else link_name(link, kind.links)
        check_choice(f"link for family={family!r}", link, kind.links)
    chosen = kind.of(link, **{name: _checked(kind, name, value) for name, value in fixed.items()})
    if has_sigma and not chosen.is_linear:
        raise FunregError("sigma= needs family='gaussian' with the identity link. Leave out one or the other.")
    if kind is Cox:
        return replace(chosen, variant=check_choice("value of ties", ties or "efron", ("efron", "breslow")))
    if ties is not None:
        raise FunregError("ties= needs family='cox'.")
    return LocationScale.of() if has_sigma else chosen


def _checked(kind: type[Family], name: str, value: Any) -> float:
    names = list(kind.of().values)
    if name not in names:
        options = [*names, "family", "link", "weights", "missing", "sigma", "ties", "sampling_weights"]
        raise FunregTypeError(f"{name!r} is not an option of gam with family={kind.name!r}. {suggest(name, options)}")
    return check_between(name, value, *kind.parameters[name].valid)
