"""Bases along t, and degrees of freedom, with which boosting can follow sharp effects on response curves.

Each term is regressed on the response by itself, at each position, since there may be more terms than rows. The detail
in that regression gives the term's rank, as it does in `gam`.
"""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from funreg.designs import Partitions
from funreg.families import Gaussian
from funreg.inference.clusters import clustered
from funreg.inference.detail import Details
from funreg.inference.resolution import FUNCTIONS_PER_RANK, coarse_bases, needed_rank
from funreg.layout import Block, Layout
from funreg.layout.chunks import chunks_of
from funreg.layout.resolution import MOST_COEFFICIENTS, with_sizes
from funreg.terms import Frame, Variable

# With this many degrees of freedom for each rank, a hundred steps of 0.1 fit nearly all of a term's significant detail.
_DF_PER_RANK = 0.5


class Resolution(NamedTuple):
    layout: Layout
    df: float  # that the terms need in one iteration; zero if the default basis holds them all
    troubles: list[str]  # of bases that are too small


def resolved(
    layout: Layout, frames: Partitions[Frame], weights: Variable | None, n_points: int, is_linear: bool, may_grow: bool
) -> Resolution:
    """The layout with larger bases where the user left them open and the curves need them, if any `may_grow`.

    The terms that are no surfaces share one size, so that all of them can reach the same degrees of freedom.
    """
    fixed = [block for block in layout.blocks if block.grid is not None and not block.term.grouping]
    found = {b: _own_details(layout, b, frames, weights, is_linear) for b in fixed if b.is_open or not b.is_surface}
    ranks = {block: _rank(details, len(found)) for block, details in found.items() if block.is_open and may_grow}
    df = 0.0
    if ranks and FUNCTIONS_PER_RANK * (shared := max(ranks.values())) > (default := layout.response.basis().size):
        sizes = {
            b.label: max(FUNCTIONS_PER_RANK * (rank if b.is_surface else shared), default) for b, rank in ranks.items()
        }
        # Each term has a square matrix of its own. Together they may take a quarter of what `gam`'s one matrix does.
        layout = with_sizes(layout, sizes, n_points, int(MOST_COEFFICIENTS * max(np.sqrt(len(sizes)) / 2, 1)))
        finest = max((rank for block, rank in ranks.items() if not block.is_intercept), default=0.0)
        if FUNCTIONS_PER_RANK * finest > default:
            df = min(_DF_PER_RANK * finest, *(block.size for block in layout.blocks if block.label in sizes))
    return Resolution(layout, df, coarse_bases(layout, list(found.values())))


def _own_details(
    layout: Layout, block: Block, frames: Partitions[Frame], weights: Variable | None, is_linear: bool
) -> Details:
    """The regression of the response on one term and the intercept, at each position.

    It is on the response's own scale, so an offset counts only if the link `is_linear`.
    """
    blocks = [copy.copy(other) for other in layout.blocks if other is block or other.is_intercept]
    alone = replace(layout, blocks=blocks, offsets=layout.offsets if is_linear else [])
    parts = clustered(chunks_of(frames, alone, weights), None)
    (details,) = Details.of(parts, alone, Gaussian.of(), np.zeros(alone.size), 0.0)
    return replace(details, owners=[[one for one in row if one[0].label == block.label] for row in details.owners])


def _rank(details: Details, count: int) -> float:
    """The largest rank among a term's columns. The level of the search holds over `count` terms."""
    return max((needed_rank(details, row, count) for row, owners in enumerate(details.owners) if owners), default=0.0)
