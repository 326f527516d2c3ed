"""Which rows of a `gam` belong together, and which working covariance suits them."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from funreg._blas import single_thread
from funreg._typing import Array
from funreg.engine import Estimate, Exchangeable, WorkingCovariance, fit_correlated, fit_likelihood
from funreg.engine.working import learner_along_curves
from funreg.errors import FunregError
from funreg.families import Family
from funreg.inference.clusters import clustered
from funreg.inference.fits import LikelihoodFit
from funreg.inference.sandwich import Clustered
from funreg.inference.statistics import null_deviance
from funreg.layout import Block, Layout, Training
from funreg.terms import Frame

FEWEST_CURVES = 5  # for a working covariance
_MOST_REPEATS = 1.8  # the number of times, in effect, that a cluster may show a smooth the same covariate
_MOST_SPENT = 0.3  # degrees of freedom for each curve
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


def unmodelled_clusters(fit: LikelihoodFit) -> list[str]:
    """A warning of the smooths that would fit what the response curves of a cluster share.

    The working covariance does not span curves, so it takes each repeat of a cluster's covariate for new evidence.
    """
    layout = fit.layout
    if fit.clusters is None or not fit.has_correlated_curves or any(block.term.grouping for block in layout.blocks):
        return []
    labels = []
    for block in layout.blocks:
        is_of_rows = len(block.term.penalties) and not block.term.varies
        if is_of_rows and np.isnan(fit.options["sp"][np.array(fit.sp_labels) == block.label]).any():
            effects = np.concatenate(fit.training.frames.collect(_mean_effect, block, fit.coef[block.index]))
            if _repeats_within(effects - effects.mean(), fit.clusters):
                labels.append(block.label)
    remedy = "Add re() of the column that you gave as groups=."
    cause = "varies little within the clusters, so it fits their own deviations and is too rough."
    return [f"{label} {cause} {remedy}" for label in labels]


def _repeats_within(values: Array, clusters: Array) -> bool:
    """Whether centred values are much alike within clusters, and more so than by chance."""
    from scipy.special import betainc

    sizes = np.bincount(clusters)
    totals = np.bincount(clusters, values)
    if not totals @ totals > _MOST_REPEATS * values @ values:
        return False
    between = min(totals**2 @ (1 / sizes) / (values @ values), 1)
    return bool(betainc((len(values) - len(sizes)) / 2, (len(sizes) - 1) / 2, 1 - between) < 1e-3)


def _mean_effect(frame: Frame, block: Block, coef: Array) -> Array:
    """Each row's part of the function that is constant along t."""
    return block.term.columns(frame, None) @ coef.reshape(block.term.size, -1)[:, 0]


def with_working_covariance(
    training: Training, clusters: Array | None, penalties: Array, independent: Estimate, options: dict[str, Any]
) -> tuple[Estimate, WorkingCovariance | None, list[str]]:
    """The estimate under a working covariance, if there is one to learn, with that covariance and any trouble."""
    layout = training.layout
    sample = training.sample
    family = independent.family
    options = options | {"terms": layout.precedence()}
    select = options.pop("select")
    learn: Callable[..., WorkingCovariance]
    if _has_residual_curves(training):
        learn = learner_along_curves(family, layout.owners)
        learn = partial(learn, positions=layout.positions, basis=layout.along, level=layout.level_index)
    elif (
        clusters is not None
        and _has_plain_residuals(family)
        and _has_smooths_of_clustered_values(layout, clusters, options["sp"])
    ):
        sample = clustered(sample, clusters).map(Clustered.as_chunk)
        learn = partial(Exchangeable.learn, penalties=penalties, sp=options["sp"], terms=options["terms"])
    else:
        return independent, None, []
    is_exact = family.is_exponential and independent.deviance <= 1e-12 * null_deviance(sample, independent)
    if not independent.converged or is_exact:
        return independent, None, []
    with single_thread(), np.errstate(all="ignore"), suppress(FunregError, np.linalg.LinAlgError):
        likelihood = training.likelihood(family)
        start = independent
        if is_far := _spends_curves(training, independent):
            stiff = _stiff_across_curves(layout, penalties, independent.sp, options["sp"])
            start = fit_likelihood(likelihood, penalties, sp=stiff, terms=options["terms"])
        found = fit_correlated(sample, likelihood, penalties, start, learn, is_far, **options)
        if found and layout.response.grid is not None and not select:
            estimate, covariance = found
            ceilings = np.where(np.isnan(options["sp"]), sp_ceilings(layout, estimate), np.inf)
            if (ceilings < estimate.sp).any():
                options["sp"] = np.minimum(estimate.sp, ceilings)
                found = fit_correlated(sample, likelihood, penalties, estimate, lambda *_: covariance, **options)
        if found:
            return *found, []
    return independent, None, [_UNSETTLED]


def _spends_curves(training: Training, estimate: Estimate) -> bool:
    """Whether the smooths take so many degrees of freedom across the curves that the residuals hide their covariance.

    A covariance learned from those residuals would be too small, and would let the smooths go on fitting the noise.
    """
    layout = training.layout
    if layout.response.grid is None:
        return False
    spent = estimate.edf[_smooth_levels(layout)].sum()
    return bool(spent > _MOST_SPENT * training.binding.size * (layout.owners.max() + 1))


def _smooth_levels(layout: Layout) -> Array:
    """The coefficients of the functions that are constant along t, in terms that are smooth across the curves."""
    smooths = [block.index for block in layout.blocks if len(block.term.penalties) and not block.term.grouping]
    return np.intersect1d(layout.level_index, np.concatenate([np.empty(0, dtype=int), *smooths]))


def _stiff_across_curves(layout: Layout, penalties: Array, sp: Array, given: Array) -> Array:
    """The smoothing parameters, with those that act across the curves all but infinite unless they were given."""
    is_across = penalties[:, _smooth_levels(layout)].any(axis=1)
    return np.where(is_across & np.isnan(given), sp * 1e12, sp)


def sp_ceilings(layout: Layout, estimate: Estimate) -> Array:
    """The largest smoothing parameters that leave every margin of every effect on a response curve some curvature.

    Under correlation REML often flattens a weak curve to a straight line, and its band then misses the curve. So the
    first few penalized functions of each margin are shrunk by half at most.
    """
    penalties = layout.penalties()[0]
    counts = [count for block in layout.blocks for count in _kept_functions(block)]
    is_alone = (np.count_nonzero(penalties, axis=0) == 1) & ~estimate.aliased
    ceilings = np.full(len(penalties), np.inf)
    for j, (penalty, count) in enumerate(zip(penalties, counts, strict=True)):
        roughness = np.unique(penalty[is_alone & (penalty > 0)])[:count]
        if len(roughness):
            share = np.clip(estimate.edf[is_alone & (penalty == roughness[-1])].max(), 1e-14, 1 - 1e-9)
            ceilings[j] = estimate.sp[j] * share / (1 - share)
    return ceilings


def _kept_functions(block: Block) -> list[int]:
    """For each penalty: two for a variable (a wave needs them); one for a surface's side; three for a curve."""
    n_curved = len(block.term.curved_bases())
    usual = 0 if block.term.grouping else 1 if len(block.term.penalties) else 3
    return [2] * n_curved + [usual] * (len(block.penalties()) - n_curved)


def _has_residual_curves(training: Training) -> bool:
    """A model with `re` for each curve has its own covariance."""
    grid = training.layout.response.grid
    n_curves = training.binding.size
    factors = [block.term.random_factor for block in training.layout.blocks if block.grid is not None]
    is_unmodelled = all(len(factor[1]) < n_curves for factor in factors if factor)
    return grid is not None and len(grid) >= 3 and n_curves >= FEWEST_CURVES and is_unmodelled


def _has_plain_residuals(family: Family) -> bool:
    """Whether each row has one residual, with a variance that its weight describes."""
    return family.response_kind == "values" and "sigma" not in family.predictions and not family.is_surveyed


def _has_smooths_of_clustered_values(layout: Layout, clusters: Array, sp: Array) -> bool:
    """With no smoothing to choose, the estimate stays the usual one."""
    has_pairs = 1 <= clusters.max() < len(clusters) - 1
    return layout.response.grid is None and not layout.grouped and has_pairs and bool(np.isnan(sp).any())
