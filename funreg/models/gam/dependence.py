"""Which rows of a `gam` belong together, and which working covariance suits them."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from funreg._blas import single_thread
from funreg._typing import Array
from funreg.bases.splines import thin
from funreg.engine import AlongCurves, Estimate, Exchangeable, WorkingCovariance, fit_correlated
from funreg.errors import FunregError
from funreg.inference.clusters import clustered
from funreg.inference.sandwich import Clustered
from funreg.inference.statistics import null_deviance
from funreg.layout import Layout, Training

FEWEST_CURVES = 5  # for a working covariance
_UNSETTLED = (
    "The fit did not settle with a working covariance, so it takes the observations for independent. Its intervals "
    "allow for the correlation, but its effects may be too rough. Lower k, or add re() for each curve or cluster."
)


def implied_clusters(training: Training) -> tuple[str, Array] | None:
    """The factor of a random effect with several response curves to a level, and each row's level.

    Of several, it is the one that holds the others, as a subject holds its visits; or else the one with most levels.
    """
    layout = training.layout
    codes = {
        block.term.grouping[0].name: np.concatenate(training.frames.collect(block.codes))
        for block in sorted(layout.blocks, key=lambda block: (-block.levels, block.label))
        if block.along and block.term.grouping and block.levels < training.binding.size
    }
    for name, outer in codes.items():
        if all(np.unique([inner, outer], axis=1).shape[1] == inner.max() + 1 for inner in codes.values()):
            return name, outer
    return next(iter(codes.items()), None)


def with_working_covariance(
    training: Training, clusters: Array | None, penalties: Array, independent: Estimate, options: dict[str, Any]
) -> tuple[Estimate, WorkingCovariance | None, list[str]]:
    """The estimate under a working covariance, if there is one to learn, with that covariance and any trouble."""
    layout = training.layout
    sample = training.sample
    options = options | {"terms": layout.precedence()}
    select = options.pop("select")
    learn: Callable[..., WorkingCovariance]
    if _has_residual_curves(training):
        positions: Any = layout.response.positions
        positions = thin(positions, 200) if layout.response.is_ragged else positions
        learn = partial(AlongCurves.learn, positions=positions, basis=layout.along, level=layout.level_index)
    elif clusters is not None and _has_smooths_of_clustered_values(layout, clusters, options["sp"]):
        sample = clustered(sample, clusters).map(Clustered.as_chunk)
        learn = partial(Exchangeable.learn, penalties=penalties, sp=options["sp"], terms=options["terms"])
    else:
        return independent, None, []
    if not independent.converged or independent.deviance <= 1e-12 * null_deviance(sample, independent):
        return independent, None, []
    with single_thread(), np.errstate(all="ignore"), suppress(FunregError, np.linalg.LinAlgError):
        found = fit_correlated(sample, penalties, independent, learn, **options)
        if found and not select and (sp := _loosened(layout, penalties, found[0], options["sp"])) is not None:
            covariance = found[1]
            found = fit_correlated(sample, penalties, found[0], lambda *_: covariance, **options | {"sp": sp})
        if found:
            return *found, []
    return independent, None, [_UNSETTLED]


def _loosened(layout: Layout, penalties: Array, estimate: Estimate, given: Array) -> Array | None:
    """Smoothing parameters that leave each ordinary effect along t about five degrees of freedom, if any has fewer.

    Under correlation REML often flattens a gentle curve to a straight line, and its band then misses the curve.
    """
    is_ordinary = np.zeros(layout.size, dtype=bool)
    for block in layout.blocks:
        is_ordinary[block.index] = block.is_smooth and not len(block.term.penalties)
    sp = estimate.sp.copy()
    for j, penalty in enumerate(penalties):
        smoothest = np.flatnonzero(penalty * is_ordinary * ~estimate.aliased)[:3]
        if len(smoothest) == 3 and np.isnan(given[j]) and (share := estimate.edf[smoothest[-1]]) < 0.5:
            sp[j] *= max(share, 1e-14) / (1 - share)
    return None if np.array_equal(sp, estimate.sp) else sp


def _has_residual_curves(training: Training) -> bool:
    """A model with `re` for each curve has its own covariance."""
    grid = training.layout.response.grid
    n_curves = training.binding.size
    is_unmodelled = all(block.levels < n_curves for block in training.layout.blocks)
    return grid is not None and len(grid) >= 3 and n_curves >= FEWEST_CURVES and is_unmodelled


def _has_smooths_of_clustered_values(layout: Layout, clusters: Array, sp: Array) -> bool:
    """With no smoothing to choose, the estimate stays the usual one."""
    has_pairs = 1 <= clusters.max() < len(clusters) - 1
    return layout.response.grid is None and not layout.grouped and has_pairs and bool(np.isnan(sp).any())
