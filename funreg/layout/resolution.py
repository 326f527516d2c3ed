"""Bases along t of the size that each effect needs, for the blocks whose basis the user left open."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np

from funreg._typing import Array
from funreg.bases import Basis, BasisSpec
from funreg.bases.splines import thin
from funreg.layout.block import Block
from funreg.layout.layout import Layout
from funreg.terms import Response

SURFACE_SIZE = 8  # the fewest functions along t for a term with many columns; the others have the usual twenty
MOST_COEFFICIENTS = 2400  # whose dense algebra takes a few seconds and a few hundred megabytes
_LEVEL_WORK = 4e8  # multiplications in one factorisation of finer random curves, of which a fit takes a second or so
_MOST_CONDITION = 1e3  # of a basis at the positions; beyond it, some function lives mostly between them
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


def with_level_bases(layout: Layout, n_curves: int, n_points: int) -> Layout:
    """The layout in which the random curves whose basis is open are as fine as the finest ordinary effect.

    They have the default number of functions at least, and more only as far as that adds little to the time. The
    functions are orthogonal, so that a level's ridge penalty is on the mean square of its curve, whatever their number.
    An effect with a level for each curve keeps the default basis, since a finer one could not be told from the noise.
    """
    response = layout.response
    blocks = [b for b in layout.random if b.is_open and len((b.term.random_factor or (0, ()))[1]) < n_curves]
    if not blocks:
        return layout
    default = response.basis()
    shared = sum(block.size for block in layout.shared if block not in blocks)
    dense = sum(block.levels * block.term.size for block in blocks if not block.is_grouped)
    width = sum(block.term.size for block in layout.grouped)
    levels = layout.grouped[0].levels

    def cost(size: int) -> float:
        columns = shared + (dense + width) * size
        return float(shared + dense * size) ** 3 + (levels * width * size + n_points) * float(columns) ** 2

    size = max([default.size, *(b.along.size for b in layout.blocks if b.along and b.is_open and not b.is_surface)])
    while size > default.size and cost(size) > _LEVEL_WORK:
        size -= 1
    basis = _orthogonal(_basis(response, default, size), response.positions)
    if all(block.along and np.array_equal(block.along.penalty, basis.penalty) for block in blocks):
        return layout
    return replace(layout, blocks=[replace(b, along=basis if b in blocks else b.along) for b in layout.blocks])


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


def _orthogonal(basis: Basis, positions: Array | None) -> Basis:
    """The same functions, combined so that they are orthogonal at the positions and the penalty is still diagonal.

    That is Demmler and Reinsch's (1975, Numer. Math. 24) basis. Each function has the constant's mean square.
    """
    assert positions is not None
    values = basis(thin(positions))
    if len(values) < basis.size or np.linalg.cond(values) > _MOST_CONDITION:
        return basis
    triangle = np.asarray(np.linalg.qr(values, mode="r"))
    change = np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None]) * np.linalg.norm(values[:, 0])
    free = np.count_nonzero(basis.penalty == 0)
    _, roots, turn = np.linalg.svd(np.sqrt(basis.penalty[free:, None]) * change[free:, free:])
    change[:, free:] = change[:, free:] @ turn[::-1].T
    change *= np.where(values[0] @ change < 0, -1, 1)  # so that the signs do not depend on LAPACK
    return basis.combined(change, np.append(np.zeros(free), roots[::-1] ** 2))


def leading_columns(block: Block, most: int = 4) -> list[int]:
    """All the columns of a term without a penalty across the curves, or else its few smoothest."""
    roughness = block.term.roughness()
    return np.argsort(roughness, kind="stable")[: most if roughness.any() else None].tolist()
