"""The permutation test of response curves that come in clusters, which may be crossed.

A term that is constant within the clusters is tested on their mean curves, which trade places. Otherwise each cluster
may have an effect of its own, which shuffling its rows would take for the common one. Then the levels' own means are
taken out, each cluster gets a score u_c(t) from the model without the term, and whole clusters change sign (Hemerik,
Goeman and Finos 2020, JRSS B 82). The statistic is the square of the t statistic of those scores, so for pairs it is
the paired t test. With crossed groupings its variance is summed over them all, and the signs are those of the grouping
with fewest levels (MacKinnon, Nielsen and Webb 2021, J. Bus. Econ. Stat. 39).
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from funreg._typing import Array
from funreg.designs import sum_by
from funreg.errors import check_integer, warn
from funreg.inference.groupings import inclusion_exclusion, intersection
from funreg.inference.regressions import Columns, Regressions

_FEWEST_CLUSTERS = 6  # with which 2 / 2ᶜ is below 0.05
_SWEEPS = 20  # of taking out the means of crossed levels in turn, which one sweep does in a balanced design


def is_constant_within(columns: Columns, clusters: Array) -> bool:
    first = np.unique(clusters, return_index=True)[1][clusters]
    return bool(np.allclose(columns.values, columns.values[:, first], 1e-9, 0))


def _means(values: Array, weights: Array, clusters: Array) -> Array:
    """The weighted means of positions x curves x columns in each cluster, and zero where it has no curves."""
    values, weights = np.broadcast_arrays(values, weights[..., None])
    sums, totals = (_sums(each, clusters) for each in (values * weights, weights))
    return sums / np.where(totals > 0, totals, np.inf)


def _sums(values: Array, clusters: Array) -> Array:
    """The sums of positions x curves x columns in each cluster."""
    sums = sum_by(clusters, clusters.max() + 1, values.transpose(1, 0, 2).reshape(len(clusters), -1))
    return sums.reshape(len(sums), len(values), -1).transpose(1, 0, 2)


def cluster_means(data: Regressions, clusters: Array) -> Regressions:
    """The regressions of the clusters' mean curves, each with the same weight."""
    terms = {
        label: replace(columns, values=_means(columns.values, data.weights, clusters))
        for label, columns in data.terms.items()
    }
    is_seen = _sums(data.weights[..., None], clusters)[..., 0] > 0
    return Regressions(data.t, _means(data.y[..., None], data.weights, clusters)[..., 0], 1.0 * is_seen, terms)


@dataclass(eq=False)
class SignFlips:
    """The scores of a term as positions x cells x columns, where a cell holds the curves that share every level."""

    scores: Array
    groupings: list[Array]  # the level of each cell; the first grouping changes sign

    @classmethod
    def of(cls, data: Regressions, others: Columns, tested: Columns, groupings: list[Array]) -> Self:
        varying = [codes for codes in groupings if not is_constant_within(tested, codes)]
        groupings = sorted(groupings, key=lambda codes: (any(codes is one for one in varying), codes.max()))

        def within(values: Array) -> Array:
            for codes in varying * (_SWEEPS if len(varying) > 1 else 1):
                values = values - _means(values, data.weights, codes)[:, codes]
            return values

        centred = within(others.values)
        is_left = np.abs(centred).max(axis=(0, 1)) > 1e-9 * np.abs(others.values).max(axis=(0, 1))
        others = Columns(centred[..., is_left], others.penalty[is_left])
        x, y = (others.regress(within(values), data.weights)[0] for values in (tested.values, data.y[..., None]))
        # Orthonormal columns make the statistic independent of their units and coding.
        squares, axes = np.linalg.eigh(np.einsum("gia,gib->ab", x * data.weights[..., None], x))
        is_used = squares > 1e-11 * max(squares[-1], np.sum(tested.values**2 * data.weights[..., None]))
        x = x @ (axes[:, is_used] / np.sqrt(squares[is_used]))
        cells = intersection(*groupings)
        first = np.unique(cells, return_index=True)[1]
        products = x * data.weights[..., None] * y
        is_signal = np.sum(data.weights * y[..., 0] ** 2, axis=1) > 1e-24 * np.sum(data.weights * data.y**2, axis=1)
        scores = _sums(products, cells) if is_used.any() else np.zeros((len(y), len(first), 1))
        return cls(scores * is_signal[:, None, None], [codes[first] for codes in groupings])

    def statistic(self, signs: Array | None = None) -> Array:
        """|Σu|² over its estimated mean, at each position, with these signs for the first grouping's levels."""
        scores = self.scores if signs is None else self.scores * signs[self.groupings[0], None]
        squared = np.sum(scores.sum(axis=1) ** 2, axis=1)
        parts = []
        for sign, clusters in inclusion_exclusion(self.groupings):
            count = clusters.max() + 1
            spread = np.sum(_sums(scores, clusters) ** 2, axis=(1, 2)) - squared / count
            parts.append(sign * np.maximum(spread, 1e-14 * squared) * count / max(count - 1, 1))
        variance = np.maximum(sum(parts), np.max(parts[: len(self.groupings)], axis=0))
        return squared / np.where(variance > 0, variance, np.nan)

    def signs(self, count: int, seed: Any) -> Array:
        """A row for each of the random changes of sign."""
        size = self.groupings[0].max() + 1
        if size < _FEWEST_CLUSTERS:
            warn(f"With {size} groups no p-value can be below about {2.0 ** (1 - size):.2g}. It takes six for 0.05.")
        return np.random.default_rng(seed).choice([-1.0, 1.0], (check_integer("n_permutations", count), size))

    def statistics(self, signs: Array) -> Array:
        return np.array([self.statistic(row) for row in signs])
