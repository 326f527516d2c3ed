"""Bounds on the expected number of noise terms that stability selection keeps (Shah and Samworth 2013, JRSS B 75).

Each of 2B half-samples, in complementary pairs, selects q of p terms.
"""

import numpy as np

from funreg._typing import Array
from funreg.errors import FunregError, check_choice

ASSUMPTIONS = ("r-concave", "unimodal", "none")


def find_cutoff(p: int, q: int, pfer: float, pairs: int, assumption: str) -> tuple[float, float]:
    """The lowest selection frequency whose bound is within `pfer`, and that bound.

    Examples
    --------
    >>> [round(find_cutoff(16, 5, 2, 50, assumption)[0], 2) for assumption in ASSUMPTIONS]
    [0.63, 0.71, 0.89]
    """
    if check_choice("assumption", assumption, ASSUMPTIONS) == "none":
        cutoff = (q * q / (p * pfer) + 1) / 2
        least = q * q / p
        if cutoff <= 1:
            return cutoff, pfer
    else:
        bounds = p * (_r_concave if assumption == "r-concave" else _unimodal)(q / p, pairs)
        within = np.flatnonzero(bounds[1:] <= pfer) + 1
        least = bounds[-1]
        if len(within):
            return int(within[0]) / (2 * pairs), float(bounds[within[0]])
    raise FunregError(
        f"With q={q} of {p} terms and assumption={assumption!r}, no cutoff keeps to pfer={pfer:g}; the least bound is "
        f"{least:.3g}. Lower q, or raise pfer."
    )


def _unimodal(share: float, pairs: int) -> Array:
    """The chance that a noise term is in at least 0, 1, ..., 2B half-samples, at most."""
    cutoffs = np.arange(2 * pairs + 1) / (2 * pairs)
    half = 1 / (2 * pairs)
    holds = cutoffs > max(0.5 + 1.5 * half, 0.5 + min(share**2, half + 0.75 * share**2))
    low = 1 / (2 * np.where(holds, 2 * cutoffs - 1 - half, 1))
    factor = np.where(cutoffs <= 0.75, low, 4 * (1 - cutoffs + half) / (1 + 2 * half))
    if share > 3**-0.5:  # beyond the theorem, so only the bound without assumptions holds
        factor = 1 / np.where(holds, 2 * cutoffs - 1, 1)
    return np.where(holds, factor * share**2, np.inf)


def _r_concave(share: float, pairs: int) -> Array:
    """The same, if the counts of pairs are −1/2-concave and those of half-samples −1/4-concave."""
    in_both = _largest_tails(share**2, pairs, -1 / 2)[np.maximum(np.arange(2 * pairs + 1) - pairs, 0)]
    bounds = np.minimum(in_both, _largest_tails(share, 2 * pairs, -1 / 4))
    return np.where(bounds < 1, bounds, np.inf)


def _largest_tails(share: float, n: int, r: float) -> Array:
    """max P(X ≥ j) for j = 0, ..., n, over r-concave distributions on 0, ..., n with mean n × share.

    The extreme ones have mass ∝ (a + i)^(1/r) up to some k, and the remainder at k + 1. As a falls, that remainder
    grows from nothing until it continues the sequence.
    """
    mean = n * share
    i = np.arange(n + 1)
    ends = i[i > 2 * mean]  # a falling sequence that ends sooner cannot have this mean
    tails = np.ones(n + 1)
    if len(ends) < 2:
        return tails
    low, high = np.full(len(ends), -30.0), np.full(len(ends), 30.0)
    for _ in range(45):  # bisect for the log a at which nothing remains
        middle = (low + high) / 2
        mass = (1 + i / np.exp(middle)[:, None]) ** (1 / r) * (i <= ends[:, None])
        is_above = mass @ (i - mean) > 0
        low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
    tails[ends[1] :] = 0
    for k, first, last in zip(ends, low, low[1:], strict=False):
        mass = (1 + i[: k + 1] / np.exp(np.linspace(first, last, 50))[:, None]) ** (1 / r)
        mass *= (k + 1 - mean) / (mass @ (k + 1 - i[: k + 1]))[:, None]
        tails[1 : k + 2] = np.maximum(tails[1 : k + 2], 1 - mass.cumsum(axis=1).min(axis=0))
    return tails
