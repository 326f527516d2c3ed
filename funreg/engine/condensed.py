"""A few weighted curves in the place of many, with the same cross-products in every cluster.

Curves of one cluster that touch the same columns form a cell, as a session's trials do. Let m be their weighted mean
and d₁, ..., d_r their deviations along the principal axes of the covariates, both as covariates and response together.
The 2r curves m ± √r dⱼ then have the cell's X'WX and X'Wy. Clusters' scores and leverages depend on nothing else, so
sandwiches and score tests of least squares give the same answers from far fewer points. Sums of squares do not.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.designs import ArrayDesign, Design, GroupedDesign
from funreg.designs.by_level import members_of
from funreg.engine.chunk import Chunk

FEWEST_IN_CELL = 3000  # points in an average cell, which take as long in a few passes as its decomposition does
_LEAST_GAIN = 4  # the factor by which the curves must become fewer


def condensed(chunk: Chunk, units: Array, clusters: Array) -> tuple[Chunk, Array] | None:
    """Some curves of a least-squares problem, condensed, and the cluster of each new curve.

    None unless the curves are complete, their covariates do not change along them, and there is much to gain.
    """
    from scipy.sparse import csr_array

    design = chunk.design
    arrays: list[Any] = [design.shared, design.within] if isinstance(design, GroupedDesign) else [design]
    if not all(isinstance(one, ArrayDesign) and all(x.ndim == 2 for x in one.covariates) for one in arrays):
        return None
    size = len(arrays[0].bases[0])
    if len(units) * size < FEWEST_IN_CELL * len(np.unique(clusters)):
        return None
    columns = np.hstack([x[units] for one in arrays for x in one.covariates])
    levels = design.codes[units] if isinstance(design, GroupedDesign) else 0 * clusters
    patterns = (columns != 0) @ np.sqrt(np.arange(2, columns.shape[1] + 2) + np.pi)  # any partition would be right
    cells = np.unique(np.column_stack([clusters, levels, patterns]), axis=0, return_inverse=True)[1].ravel()
    weights = chunk.weights.reshape(-1, size)
    if len(units) * size < FEWEST_IN_CELL * (cells.max() + 1) or not (weights == weights[:, :1]).all():
        return None

    found = [(rows, *_combinations(columns[rows], weights[units[rows], 0])) for _, rows in members_of(cells)]
    counts = [len(mixtures) for _, mixtures, _ in found]
    if _LEAST_GAIN * sum(counts) > len(units):
        return None
    lengths = np.repeat([len(rows) for rows, _, _ in found], counts)
    entries = np.concatenate([mixtures.ravel() for _, mixtures, _ in found])
    places = np.concatenate([np.tile(units[rows], len(mixtures)) for rows, mixtures, _ in found])
    mixing = csr_array((entries, places, np.append(0, lengths.cumsum())), shape=(len(lengths), len(weights)))
    first = np.repeat([rows[0] for rows, _, _ in found], counts)

    mixed: list[Design] = [replace(one, covariates=[mixing @ x for x in one.covariates]) for one in arrays]
    if isinstance(design, GroupedDesign):
        mixed[0] = GroupedDesign(mixed[0], mixed[1], levels[first], design.levels)
    y = (chunk.y - chunk.offset if np.any(chunk.offset) else chunk.y).reshape(-1, size)
    shares = np.repeat([weight for _, _, weight in found], counts)
    return Chunk(mixed[0], (mixing @ y).ravel(), shares.repeat(size)), clusters[first]


def _combinations(columns: Array, weights: Array) -> tuple[Array, float]:
    """The rows that take a cell's curves to the new ones, and the weight of each new curve."""
    total = weights.sum()
    if not total > 0:
        return np.eye(1, len(weights)), 0.0
    shares = weights / total
    varying = columns[:, np.ptp(columns[weights > 0], axis=0) > 0]
    if not varying.size:
        return shares[None], total
    spread = (varying - shares @ varying) * np.sqrt(shares)[:, None]
    axes, lengths, _ = np.linalg.svd(spread / np.linalg.norm(spread, axis=0), full_matrices=False)
    axes = axes[:, lengths > 1e-10 * lengths[0]]
    steps = axes.T * np.sqrt(shares * axes.shape[1])
    steps -= steps.sum(axis=1, keepdims=True) * shares  # zero but for rounding, which a large mean would magnify
    return np.vstack([shares + steps, shares - steps]), total / (2 * len(steps))
