"""Signs that the points at which curves were observed say too little of the rest."""

import numpy as np

from funreg._typing import Array
from funreg.curves import Coverage
from funreg.decompose.sample import point_blocks
from funreg.decompose.weights import Part, Parts, curves_of

_PARTS = 5  # of the domain
_FEW = 10  # curves, if they are also under a tenth of those in the best-seen part


def unseen_covariance(parts: Parts, coverage: Coverage, name: str) -> str:
    """A warning if few curves reach an end of the domain, or few have points near both ends. Otherwise nothing."""
    edges = np.linspace(*coverage.domain, _PARTS + 1)
    together = parts.sum(_curves_in_both, edges)
    few = min(_FEW, together.max() / 10)
    for part, end in [(_PARTS - 1, "last"), (0, "first")]:
        if together[part, part] < few:
            return (
                f"Only {together[part, part]:.0f} of {name} reach the {end} fifth of their range, {edges[part]:g} to "
                f"{edges[part + 1]:g}, so their values, bands and effects there are guesses. Cut the curves to the "
                "range that many of them cover."
            )
    if together[0, -1] < few / 2:
        return (
            f"Only {together[0, -1]:.0f} of {name} have points in both the first and the last fifth of their range, so "
            "their covariance between distant positions is unseen, and their values and bands far from their own "
            "points are guesses. Cut the curves to a range that many span, or measure time from each curve's own start."
        )
    return ""


def overshoot(observed: tuple[float, float], rebuilt: tuple[float, float], name: str) -> str:
    """A warning if curves were rebuilt with values beyond those observed by over half their range."""
    low, high = observed
    if max(low - rebuilt[0], rebuilt[1] - high) <= (high - low) / 2:
        return ""
    return (
        f"The points of {name} run from {low:g} to {high:g}, but their reconstructions from {rebuilt[0]:.3g} to "
        f"{rebuilt[1]:.3g}. A few extreme curves can do that. If the values are skewed, take their logarithm."
    )


def extremes(values: Array) -> tuple[float, float]:
    return np.fmin.reduce(values, None, initial=np.inf), np.fmax.reduce(values, None, initial=-np.inf)


def widest(left: tuple[float, float], right: tuple[float, float]) -> tuple[float, float]:
    return min(left[0], right[0]), max(left[1], right[1])


def _curves_in_both(part: Part, edges: Array) -> Array:
    total = np.zeros((_PARTS, _PARTS))
    for block, rows, times, _ in point_blocks(curves_of(part)):
        has_point = np.zeros((block.stop - block.start, _PARTS))
        has_point[rows, np.searchsorted(edges[1:-1], times)] = 1
        total += has_point.T @ has_point
    return total
