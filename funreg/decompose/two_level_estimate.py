"""Splitting the covariance of curves into its parts between and within subjects (Di et al. 2009).

Complete curves have unbiased moment estimates, as in a one-way analysis of variance. Others get a mixed model.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from funreg._blas import single_thread
from funreg._typing import Array
from funreg.curves import Curves, quadrature_weights, with_ruler
from funreg.decompose import dense, sparse
from funreg.decompose.components import FPCA, process_of
from funreg.decompose.estimate import MOST, check_options, established, explaining, fit_fpca, grid_for, no_variation
from funreg.decompose.mixed import MixedModel, Subjects
from funreg.decompose.parts import weighted_parts
from funreg.decompose.process import LEAST_SHARED_NOISE, Process
from funreg.decompose.sample import Survey, place, survey
from funreg.decompose.two_level import TwoLevelFPCA
from funreg.decompose.two_level_mixed import TwoLevelModel
from funreg.decompose.unseen import unseen_covariance
from funreg.decompose.visits import Visits, expected_scores, level_overlaps
from funreg.decompose.weights import Parts, effective
from funreg.errors import FunregError, check_integer, plural, warn

_MOST_FUNCTIONS = 24  # of the mixed model of curves on a grid
_EVIDENT = 6  # the information on a variance beyond which it is hardly the largest of many chance ones


class _Levels(NamedTuple):
    method: str
    between: Process
    within: Process
    variances: Array | None = None  # unbiased estimates of each level's total, if the method has them


def fit_two_level(
    curves: Curves,
    codes: Array,
    subjects: list[Any],
    weights: Array | None = None,
    method: str = "auto",
    n_components: Any = None,
    pve: float = 0.99,
    k: int | None = None,
    grid_size: int | None = None,
) -> TwoLevelFPCA:
    """`codes` has the position of each curve's subject among `subjects`."""
    if method == "pace":
        raise FunregError("method='pace' has one level. With groups=, use method='spline', or leave it out.")
    asked = _counts_asked(n_components)
    method, k, grid_size = check_options(method, pve, k, grid_size)
    visits = _usable(curves, codes, np.ones(len(curves)) if weights is None else weights)
    with single_thread():
        levels = _estimate(visits, method, k, grid_size)
        between, within = _predictors(levels, len(visits.curves), asked)
        process = _joined(within, between)
        overlaps = level_overlaps(visits, process, within.size)
        scores = expected_scores(Visits(curves, codes, np.ones(len(subjects))), process, within.size)
    # Noise alone gives a sample covariance about this leading eigenvalue, by the law of Marchenko and Pastur.
    chance = 2 * levels.within.noise * np.ptp(process.grid) / np.sqrt(visits.curves.storage.counts().sum())
    swapped = np.r_[0, 1 + within.size : 1 + process.size, 1 : 1 + within.size]
    of_between, between_total = _level(
        "between",
        levels,
        _joined(between, within),
        between.size,
        overlaps[np.ix_(swapped, swapped)],
        asked[0],
        pve,
        chance,
    )
    of_within, within_total = _level("within", levels, process, within.size, overlaps, asked[1], pve, chance)
    of_between, of_within = (
        replace(
            pc,
            scores=z[:, : pc.n_components] * np.sqrt(pc.eigenvalues),
            eigenfunctions=with_ruler(pc.eigenfunctions, curves.storage.ruler),
        )
        for pc, z in zip((of_between, of_within), scores, strict=True)
    )
    return TwoLevelFPCA(of_between, of_within, subjects, between_total / (between_total + within_total or 1))


def _counts_asked(n_components: Any) -> list[int | None]:
    pair = list(n_components) if isinstance(n_components, tuple | list | np.ndarray) else [n_components] * 2
    if len(pair) != 2 or any(isinstance(count, str) for count in pair):
        raise FunregError("With groups=, n_components must be one number, or two: between and within subjects.")
    return [None if count is None else check_integer("n_components", count) for count in pair]


def _usable(curves: Curves, codes: Array, weights: Array) -> Visits:
    """The curves that have points and weight, with their subjects numbered anew."""
    is_used = ~curves.isna() & (weights > 0)
    _, first, codes = np.unique(codes[is_used], return_index=True, return_inverse=True)
    weights = weights[is_used]
    if not np.allclose(weights, weights[first][codes], rtol=1e-9, atol=0):
        raise FunregError(
            "With groups=, a weight belongs to a subject, but some subjects' curves have different weights. Give all "
            "the curves of a subject the same weight."
        )
    if len(first) < 2:
        raise FunregError(f"Two levels need two or more subjects with curves, not {len(first)}. Leave groups= out.")
    df = len(codes) - len(first)
    if not df:
        raise FunregError(
            "No subject has two curves, so variation within subjects cannot be told from that between them. Check "
            "groups=, or leave it out."
        )
    if df < min(10, len(first) / 2):
        warn(
            f"The {len(first):,} subjects have only {plural(df, 'curve')} beyond their first, so the split between the "
            "levels is a guess. Check groups=, or leave it out."
        )
    return Visits(curves if is_used.all() else curves[is_used], codes, effective(weights[first]))


def _estimate(visits: Visits, method: str, k: int | None, grid_size: int | None) -> _Levels:
    parts = weighted_parts(visits.curves, visits.weights[visits.codes])
    sample = survey(parts)
    coverage = sample.coverage
    if coverage.n_incomplete and (caution := unseen_covariance(parts, coverage, "the curves")):
        warn(caution)
    is_on_grid = not coverage.is_sparse and len(coverage.positions) >= sparse.FEWEST_DENSE
    if is_on_grid or not coverage.n_incomplete or method == "svd":
        pooled = fit_fpca(parts, method, pve=0.999, k=k, with_scores=False)
        if not coverage.n_incomplete and (is_on_grid or pooled.method == "svd"):
            return _by_moments(visits, sample, pooled.grid, pooled.method, k)
    if is_on_grid:
        start = MixedModel.on_components(process_of(pooled), min(pooled.n_components, _MOST_FUNCTIONS), 0)
    else:
        start = _pooled_splines(parts, sample, k, grid_size)
    between, within, variances = TwoLevelModel.start(start).fitted(visits).unshrunk(visits, not is_on_grid)
    return _Levels("spline", between, within, variances if is_on_grid else None)


def _pooled_splines(parts: Parts, sample: Survey, k: int | None, grid_size: int | None) -> MixedModel:
    if np.ptp(sample.extremes) ** 2 <= sample.rounding:
        raise no_variation()
    return sparse.by_splines(parts.map(Subjects.plain), sample, grid_for(parts, sample, grid_size), k)


def _by_moments(visits: Visits, sample: Survey, grid: Array, method: str, k: int | None) -> _Levels:
    """Within: the covariance of the curves about their subjects' means. Between: that of the means, less its share.

    The means are weighted by their precision, so a subject counts for more with more visits, up to a limit.
    """
    counts = visits.counts
    deviations = place(visits.curves, grid)
    means = np.zeros((len(counts), len(grid)))
    np.add.at(means, visits.codes, deviations)
    means /= counts[:, None]
    deviations -= means[visits.codes]
    if np.mean(deviations**2) <= sample.rounding:
        raise FunregError(
            "Each subject's curves are all the same, so nothing varies within subjects. Keep one curve of each, and "
            "leave groups= out."
        )
    widths = quadrature_weights(grid)
    weights = visits.weights[visits.codes]
    df = visits.weights @ (counts - 1)
    within_total = weights @ deviations**2 @ widths / df
    centred = means - np.average(means, axis=0, weights=visits.weights)
    means_total = visits.weights @ centred**2 @ widths / max(visits.weights.sum() - 1, 0.5)
    between_total = max(means_total - within_total * np.average(1 / counts, weights=visits.weights), 0)
    precisions = effective(visits.weights / (between_total / within_total + 1 / counts))

    is_repeated = counts[visits.codes] > 1
    within = _covariance(deviations[is_repeated], weights[is_repeated], df + 1, grid, method, k)
    of_means = _covariance(means, precisions, precisions.sum(), grid, method, k)
    inherited = np.average(1 / counts, weights=precisions * (precisions.sum() - precisions))
    root = _difference(of_means.loadings, np.sqrt(inherited) * within.loadings, widths)
    between = Process.of(grid, of_means.mean, root, within.noise)
    variances = np.array([of_means.eigenvalues.sum() - inherited * within.eigenvalues.sum(), within.eigenvalues.sum()])
    return _Levels(method, between, replace(within, mean=of_means.mean), np.maximum(variances, 0))


def _covariance(rows: Array, weights: Array, size: float, grid: Array, method: str, k: int | None) -> Process:
    """Of some rows, with the divisor `size` − 1."""
    parts = weighted_parts(Curves(rows, grid), weights, as_given=True)
    mean = np.average(rows, axis=0, weights=weights)
    if method == "svd":
        return dense.exact(parts, len(rows), grid, mean, size)
    return dense.sufficient_sandwich(parts, size, grid, mean, k, dense.white_noise(parts, size, grid, mean), True)


def _difference(first: Array, second: Array, widths: Array) -> Array:
    """A root of the positive part of first first' − second second'."""
    if not first.size:
        return first
    scale = np.sqrt(widths)[:, None]
    axes, triangle = np.linalg.qr(np.hstack([first, second]) * scale)
    added, taken = np.hsplit(triangle, [first.shape[1]])
    return axes @ dense.positive_root(added @ added.T - taken @ taken.T) / scale


def _predictors(levels: _Levels, n_curves: int, asked: list[int | None]) -> tuple[Process, Process]:
    """The components that help to predict scores. The rest count as noise; a level with none gets a negligible one."""
    both = _joined(levels.between, levels.within)
    if not both.size:
        raise no_variation()
    noise = both.noise + sum(level.eigenvalues[MOST:].sum() for level in levels[1:3]) / np.ptp(both.grid)
    noise = max(noise, LEAST_SHARED_NOISE * both.variance)
    if levels.method == "svd":
        whole = Process.of(both.grid, both.mean, both.loadings, 0.0)
        noise = max(noise, dense.gap_ridge(replace(whole, loadings=whole.loadings[:, : 3 * MOST]), n_curves))
    between, within = (
        replace(level, loadings=level.loadings[:, : max(MOST, count or 0)], noise=float(noise))
        if level.size
        else replace(level, loadings=1e-6 * both.loadings[:, :1], noise=float(noise))
        for level, count in zip(levels[1:3], asked, strict=True)
    )
    return between, within


def _joined(first: Process, second: Process) -> Process:
    return replace(first, loadings=np.hstack([first.loadings, second.loadings]))


def _level(
    name: str,
    levels: _Levels,
    process: Process,
    size: int,
    overlaps: Array,
    asked: int | None,
    pve: float,
    chance: float,
) -> tuple[FPCA, float]:
    """The first `size` components of the process as a result without scores, and the level's total variance."""
    if asked and asked > size:
        raise FunregError(
            f"n_components asks for {asked} {name} subjects, but that level has only {plural(size, 'component')} with "
            "positive variance. Lower it, or give a number for each level, as in n_components=(2, 3)."
        )
    own = overlaps[: size + 1, : size + 1]
    most = own[0, 0] / 8  # a quarter of the information that so many subjects or curves could give on a variance
    n_clear = established(own, min(2, most))
    values = process.eigenvalues[:size]
    whole = getattr(levels, name).eigenvalues
    is_sample_covariance = name == "within" and levels.variances is not None and len(whole) > 0
    counted = whole if is_sample_covariance else values[: max(n_clear, 1)]
    total = counted.sum() if levels.variances is None else levels.variances[int(name == "within")]
    if not established(own, min(_EVIDENT, most)) or total < counted.sum() / 2 or values[0] < chance:
        warn(
            f"The curves show no clear variation {name} subjects, beyond what chance and noise would give, so the "
            "components of that level mean little. Check groups=, or leave it out."
        )
    count = asked or min(explaining(counted, pve), size)
    pc = FPCA(
        method=levels.method,
        eigenvalues=values[:count],
        variance_explained=values[:count] / max(counted.sum(), values[:count].sum()),
        eigenfunctions=Curves((process.loadings[:, :count] / np.sqrt(values[:count])).T, process.grid),
        scores=np.empty((0, count)),
        noise_variance=float(levels.within.noise),
        bandwidth=None,
        _process=process,
        _scoring="conditional",
        _overlaps=overlaps,
        _n_own=size,
    )
    return pc, float(total)
