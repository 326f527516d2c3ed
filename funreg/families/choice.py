"""The family that a user names, in funreg's way or in statsmodels'."""

from typing import Any

import numpy as np

from funreg.errors import FunregTypeError, check_choice
from funreg.families.base import FAMILIES, Family

_POWERS = {1: "identity", 0.5: "sqrt", -1: "inverse", -2: "inverse_squared"}


def as_family(family: Any = "gaussian", link: Any = None) -> Family:
    """A family from its name or from a statsmodels family, whose negative binomial has a fixed θ = 1/alpha."""
    if isinstance(family, Family):
        return family
    fixed = {}
    if not isinstance(family, str):
        from statsmodels.genmod import families

        family = family() if isinstance(family, type) and issubclass(family, families.Family) else family
        if not isinstance(family, families.Family):
            raise FunregTypeError(f"family must be a name or a statsmodels family, not {family!r}.")
        link = family.link if link is None else link
        if isinstance(family, families.NegativeBinomial):
            fixed["theta"] = 1 / family.alpha
        name = type(family).__name__.lower()
        family = next((known for known in FAMILIES if known.replace("_", "") == name), name)
    kind = FAMILIES[check_choice("family", family, FAMILIES)]
    if link is not None:
        link = check_choice(f"link for family={family!r}", _link_name(link), kind.links)
    return kind.of(link, **fixed)


def _link_name(link: Any) -> str:
    if isinstance(link, str):
        return link
    link = link() if isinstance(link, type) else link
    name = type(link).__name__.lower()
    return _POWERS.get(getattr(link, "power", np.nan), "cauchit" if name == "cauchy" else name)
