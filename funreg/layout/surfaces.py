"""A coarser basis along t for the surfaces of a model that has many coefficients for its data.

The cost of a fit grows as the cube of its coefficients, and the penalty would shrink the finest functions to nothing.
The coarse basis is used only if the detail that it loses of the response has nothing to do with any surface's rows.
"""

from dataclasses import replace

import numpy as np

from funreg._typing import Array
from funreg.bases import Basis
from funreg.layout.block import Block
from funreg.terms import Frame, Response, Table

_MANY_COEFFICIENTS = 500
_POINTS_EACH = 4  # observations for each coefficient, from which a model counts as well supplied
_COARSE_SIZE = 10
_LEVEL = 0.05  # of the test for lost detail


def with_coarser_surfaces(blocks: list[Block], response: Response, default: Basis, table: Table) -> list[Block]:
    """With the coarse basis for the smooths that have the `default` one, if the model is large and can do with it."""
    assert response.grid is not None
    surfaces = [block for block in blocks if block.along is default and _is_surface(block)]
    size = sum(block.size for block in blocks if not block.term.grouping)
    is_large = size > max(_MANY_COEFFICIENTS, table.size * len(response.grid) / _POINTS_EACH)
    if not (is_large and surfaces) or response.is_ragged or default.size < _COARSE_SIZE + 2:
        return blocks
    coarse = response.basis(_COARSE_SIZE)
    curves = np.vstack(table.frames.collect(_filled_curves, response))
    details = curves @ _lost_functions(default(response.grid), coarse(response.grid))
    for block in surfaces:
        columns = np.vstack(table.frames.collect(block.covariates, None))
        if not _detail_pvalue(columns, details) > _LEVEL / len(surfaces):
            return blocks
    return [replace(block, along=coarse) if block in surfaces else block for block in blocks]


def _is_surface(block: Block) -> bool:
    return len(block.term.penalties) > 0 and not block.term.grouping and not block.term.varies


def _filled_curves(frame: Frame, response: Response) -> Array:
    """NaN before a curve's first point and after its last."""
    return response.values(frame).storage.interpolate(response.grid)


def _lost_functions(fine: Array, coarse: Array) -> Array:
    """Orthonormal columns for what the fine basis spans and the coarse one does not."""
    lost = fine - coarse @ np.linalg.lstsq(coarse, fine, rcond=None)[0]
    return np.linalg.svd(lost, full_matrices=False)[0][:, : fine.shape[1] - coarse.shape[1]]


def _detail_pvalue(columns: Array, details: Array) -> float:
    """That the details depend on none of the columns' leading principal components; NaN if that cannot be told.

    It is the least of the F tests of the first, the first two, and so on, for all details and for each alone, with
    Bonferroni's correction.
    """
    from scipy.special import betainc

    n_rows, n_details = details.shape
    count = min(columns.shape[1], n_rows // 4)
    if count < 2 or np.isnan(details).any():
        return np.nan
    components = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)[0][:, :count]
    details = details - details.mean(axis=0)
    explained = np.cumsum((components.T @ details) ** 2, axis=0)
    totals = np.sum(details**2, axis=0) + 1e-300
    used = np.arange(1, count + 1)
    left = n_rows - 1 - used
    alone = betainc(left[:, None] / 2, used[:, None] / 2, np.maximum(1 - explained / totals, 0))
    shares = np.maximum(1 - explained.sum(axis=1) / totals.sum(), 0)
    together = betainc(n_details * left / 2, n_details * used / 2, shares)
    return float(2 * count * min(together.min(), n_details * alone.min()))
