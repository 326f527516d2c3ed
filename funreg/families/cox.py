"""Proportional hazards."""

from typing import Any

from funreg._typing import Array
from funreg.families.base import Family


class Cox(Family):
    """The mean is the hazard ratio, and `variant` the rule for ties. Its derivatives are the partial likelihood's."""

    name = "cox"
    links = ("log",)
    canonical_slope = 1.0
    response_kind = "survival"
    is_exponential = False
    is_saturable = False

    def reading(self, name: str, levels: list[Any] | None) -> list[str]:
        return ["Effects are log hazard ratios, and the log-likelihood is the partial one."]

    def residuals(self, y: Array, eta: Array, weights: Array, kind: str) -> Array:
        raise NotImplementedError("a row's residual depends on the whole of its risk sets")
