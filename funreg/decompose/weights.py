"""Curves that count unequally.

Weights are scaled to add up to Kish's effective sample size, n = (Σw)² / Σw². Then their scale changes nothing, the
divisor n − 1 leaves a covariance unbiased, and the smoothers see as much information as the sample has.
"""

from typing import Any, NamedTuple

import numpy as np

from funreg._typing import Array
from funreg.curves import Curves
from funreg.designs import Partitions


class Weighted(NamedTuple):
    """Curves, each with a positive weight."""

    curves: Curves
    weights: Array


Part = Curves | Weighted
Parts = Partitions[Any]  # of either kind of part


def weighted(part: Part) -> Weighted:
    """The curves with their weights, which are ones if they have none."""
    return part if isinstance(part, Weighted) else Weighted(part, np.ones(len(part)))


def curves_of(part: Part) -> Curves:
    return part.curves if isinstance(part, Weighted) else part


def rescaled(part: Weighted, factor: float) -> Weighted:
    return Weighted(part.curves, factor * part.weights)


def effective(weights: Array) -> Array:
    """The weights, scaled to add up to the effective sample size."""
    return weights * weights.sum() / (weights @ weights)


def times_root(rows: Array, weights: Array) -> Array:
    """Each row times the root of its weight, so that cross-products are weighted."""
    return rows if (weights == 1).all() else (rows.T * np.sqrt(weights)).T


def of_matrices(weights: Array, matrices: Array) -> Array:
    """The weight of each row's matrix, or of the one that all the rows share."""
    return weights if len(matrices) == len(weights) else weights.sum(keepdims=True)
