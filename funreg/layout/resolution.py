"""Bases along t of the size that each effect needs, for the blocks whose basis the user left open."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np

from funreg.bases import Basis, BasisSpec
from funreg.layout.block import Block
from funreg.layout.layout import Layout
from funreg.terms import Response

SURFACE_SIZE = 8  # the fewest functions along t for a term with many columns; the others have the usual twenty
MOST_COEFFICIENTS = 2400  # whose dense algebra takes a few seconds and a few hundred megabytes
_MOST_VALUES = 2**26  # in any one array that grows with the coefficients: half a gigabyte


def with_sizes(layout: Layout, wanted: Mapping[str, float], n_points: int, most: int = MOST_COEFFICIENTS) -> Layout:
    """The layout in which each block that `wanted` names has about that many functions along t.

    No block gets more than there are positions. If the model would have over `most` shared coefficients, or be too
    large for its `n_points` observations, the largest bases are cut to a common size.
    """
    response = layout.response
    assert response.positions is not None
    default = response.basis()
    blocks = [block for block in layout.blocks if block.label in wanted]
    least = np.array([SURFACE_SIZE if block.is_surface else default.size for block in blocks], dtype=int)
    sizes = np.maximum(np.ceil([wanted[block.label] for block in blocks]).astype(int), least)
    sizes = np.minimum(sizes, len(response.positions))
    widths = np.array([block.term.size for block in blocks])
    rows = sum(block.size for block in layout.grouped) + n_points * response.is_ragged
    room = min(most, _MOST_VALUES // max(rows, 1))
    room -= sum(block.size for block in layout.shared if block not in blocks)
    while widths @ sizes > room and (sizes > least).any():
        sizes -= (sizes > least) & (sizes == sizes[sizes > least].max())

    along = {}
    basis = cache(partial(_basis, response, default))
    for block, size in zip(blocks, sizes.tolist(), strict=True):
        assert block.along
        if size != block.along.size or (
            size == default.size and not np.array_equal(basis(size).penalty, block.along.penalty)
        ):
            along[block] = basis(size)
    if not along:
        return layout
    return replace(layout, blocks=[replace(block, along=along.get(block, block.along)) for block in layout.blocks])


def _basis(response: Response, default: Basis, size: int) -> Basis:
    """Natural cubic splines with knots among the positions, which pass through all of them at the largest size.

    They are scaled so that a smoothing parameter means what it does with the default basis.
    """
    assert response.positions is not None
    if size == default.size < len(response.positions) or size < 3:
        return default
    basis = BasisSpec("cr", size).build(response.positions)
    start = response.positions[:1]
    height = default(start)[0, 0] / basis(start)[0, 0]
    penalty = basis.penalty * default.penalty[2] / basis.penalty[2]
    return replace(basis, coefficients=basis.coefficients * height, penalty=penalty)


def leading_columns(block: Block, most: int = 4) -> list[int]:
    """All the columns of a term without a penalty across the curves, or else its few smoothest."""
    roughness = block.term.roughness()
    return np.argsort(roughness, kind="stable")[: most if roughness.any() else None].tolist()
