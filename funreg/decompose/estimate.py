"""One set of components: choose a way to estimate the covariance, and how many of its components to keep."""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from funreg._blas import single_thread
from funreg._typing import Array
from funreg.curves import Curves, row_blocks, with_ruler
from funreg.decompose import dense, sparse
from funreg.decompose.components import FPCA, process_of, score
from funreg.decompose.mixed import Subjects
from funreg.decompose.process import Process, residual_squares, sample_overlaps
from funreg.decompose.sample import Survey, place, stand_in_grid, survey
from funreg.decompose.unseen import extremes, overshoot, unseen_covariance, widest
from funreg.decompose.weights import Part, Parts, Weighted, curves_of, rescaled, weighted
from funreg.errors import FunregError, check_between, check_choice, check_integer, plural, warn

METHODS = ("auto", "svd", "spline", "pace")
CLEAN = 0.002  # the share of white noise in the variance below which complete curves are taken as exact
MOST = 60  # components that help to fill a curve


def fit_fpca(
    parts: Parts,
    method: str = "auto",
    n_components: int | str | None = None,
    pve: float = 0.99,
    *,
    scores: str = "auto",
    bandwidth: Any = None,
    k: int | None = None,
    grid_size: int | None = None,
    with_scores: bool = True,
) -> FPCA:
    """`fpca` of curves in pieces, which only ever hand over small summaries and, `with_scores`, their scores."""
    check_choice("FPCA method", method, METHODS)
    check_choice("way to find scores", scores, ("auto", "conditional", "integration"))
    if isinstance(n_components, str):
        check_choice("n_components", n_components, ["aic"])
    elif n_components is not None:
        n_components = check_integer("n_components", n_components)
    if bandwidth is not None and method != "pace":
        raise FunregError("bandwidth= belongs to the local linear smoother. Add method='pace'.")
    method, k, grid_size = check_options(method, pve, k, grid_size)
    if method == "auto" and n_components == "aic":
        method = "spline"

    with single_thread():
        sample = survey(parts)
        if sample.weight != sample.size:
            parts = parts.map(rescaled, sample.size / sample.weight)
        is_incomplete = sample.coverage.n_incomplete > 0
        if is_incomplete and with_scores and (caution := unseen_covariance(parts, sample.coverage, "the curves")):
            warn(caution)
        least = n_components if isinstance(n_components, int) else 1
        is_automatic = method == "auto"
        method, process, bandwidth = _estimate(parts, sample, method, _bandwidths(bandwidth), k, grid_size, least)
        if process.variance <= sample.rounding:
            raise no_variation()
        if is_automatic and least > process.size and method != "svd" and not sample.coverage.is_sparse:
            method = "svd"
            process = _unsmoothed(parts, sample, process)
        values = process.eigenvalues
        if method == "spline" and sample.coverage.is_sparse:
            values = values[: max(established(parts.sum(sample_overlaps, process)), least)]
        count = _count(parts, process, values, method, n_components, pve)
        functions = Curves((process.loadings[:, :count] / np.sqrt(values[:count])).T, process.grid)
        pc = FPCA(
            method=method,
            eigenvalues=values[:count],
            variance_explained=values[:count] / values.sum(),
            eigenfunctions=with_ruler(functions, sample.coverage.ruler),
            scores=np.empty((0, count)),
            noise_variance=float(process.noise),
            bandwidth=bandwidth,
            _process=_trimmed(process, sample.coverage.n_curves, count, method),
            _scoring="exact" if (scores, method) == ("auto", "svd") else scores,
        )
        if not with_scores:
            return pc
        pc = replace(
            pc, scores=np.vstack(parts.collect(_score, pc)), _overlaps=parts.sum(sample_overlaps, process_of(pc))
        )
        if sample.coverage.is_sparse and (caution := overshoot(sample.extremes, _reach(pc), "the curves")):
            warn(caution)
        return pc


def check_options(method: str, pve: float, k: Any, grid_size: Any) -> tuple[str, int | None, int | None]:
    """The method, `k` and `grid_size`, as they are to be used."""
    check_choice("FPCA method", method, METHODS)
    if isinstance(pve, bool) or pve != 1:
        check_between("pve", pve, 0, 1)
    if k is not None and method in ("svd", "pace"):
        raise FunregError(f"k= is the number of splines, which method={method!r} does not use. Leave it out.")
    k = None if k is None else check_integer("k", k, 4)
    grid_size = None if grid_size is None else check_integer("grid_size", grid_size, 10)
    return "spline" if k else method, k, grid_size


def grid_for(parts: Parts, sample: Survey, size: int | None) -> Array:
    """The positions of the result."""
    coverage = sample.coverage
    return stand_in_grid(parts, coverage, size or (51 if coverage.n_points / coverage.n_curves <= 20 else 101))


def _score(part: Part, pc: FPCA) -> Array:
    return score(curves_of(part), pc)


def _reach(pc: FPCA) -> tuple[float, float]:
    """The extremes of the training curves' reconstructions."""
    mean = pc.mean.to_matrix()
    functions = pc.eigenfunctions.to_matrix()
    blocks = row_blocks(len(pc.scores), len(pc.grid))
    return reduce(widest, (extremes(mean + pc.scores[rows] @ functions) for rows in blocks))


def no_variation() -> FunregError:
    return FunregError(
        "The curves do not vary about their mean, beyond any noise, so they have no principal components. "
        "Check that the column holds different curves."
    )


def _bandwidths(bandwidth: Any) -> tuple[float | None, float | None]:
    pair = [bandwidth] * 2 if np.ndim(bandwidth) == 0 else list(bandwidth)
    if len(pair) != 2:
        raise FunregError("bandwidth must be one number, or two: for the mean and for the covariance.")
    first, second = (None if value is None else check_between("bandwidth", value) for value in pair)
    return first, second


def _estimate(
    parts: Parts, sample: Survey, method: str, bandwidth: Any, k: int | None, size: int | None, least: int
) -> tuple[str, Process, tuple[float, float] | None]:
    coverage = sample.coverage
    n = coverage.n_curves
    is_complete = not coverage.n_incomplete
    if np.ptp(sample.extremes) ** 2 <= sample.rounding:
        raise no_variation()
    if method == "svd" and not is_complete:
        raise FunregError("method='svd' needs complete curves on one grid. Use method='spline' or 'pace'.")
    grid = grid_for(parts, sample, size)
    mean = None if coverage.is_sparse else dense.pointwise_mean(parts, grid)
    if method == "pace":
        if mean is not None and parts.sum(dense.pointwise_squares, grid, mean) <= coverage.n_points * sample.rounding:
            raise no_variation()
        return method, *sparse.by_kernels(parts, sample, grid, bandwidth)
    if mean is not None:
        if method == "svd":
            return method, dense.exact(parts, n, grid, mean, sample.size), None
        noise, total = dense.white_noise(parts, sample.size, grid, mean) if is_complete and len(grid) >= 10 else (0, 0)
        if method == "auto" and is_complete:
            is_clean = noise <= CLEAN * total
            if is_clean or len(grid) <= 200:  # on a coarse grid, curves of low rank can look like noise
                process = dense.exact(parts, n, grid, mean, sample.size)
                if is_clean or process.size < 0.8 * min(n - 1, len(grid)):
                    return "svd", process, None
        if k is not None and k >= len(grid):
            raise FunregError(f"k={k} must be below the {len(grid)} positions of the curves. Lower k.")
        if len(grid) >= sparse.FEWEST_DENSE:
            process = dense.sufficient_sandwich(parts, sample.size, grid, mean, k, (noise, total), is_complete)
            return "spline", process, None
    if k is None and least > 10:
        k = min(least, sparse.MOST_SPLINES)
    found = sparse.by_splines(parts.map(Subjects.plain), sample, grid, k).process
    return "spline", Process.of(grid, found.mean, found.loadings, found.noise), None


def _unsmoothed(parts: Parts, sample: Survey, process: Process) -> Process:
    """The sample covariance, which has the components that smoothing drops. Gaps are filled from the smooth one."""
    completed = parts.map(_completed, process)
    mean = dense.pointwise_mean(completed, process.grid)
    return dense.exact(completed, sample.coverage.n_curves, process.grid, mean, sample.size)


def _completed(part: Part, process: Process) -> Weighted:
    curves, weights = weighted(part)
    values = place(curves, process.grid)
    expected = process.mean + process.expected(curves) @ process.loadings.T
    return Weighted(Curves(np.where(np.isnan(values), expected, values), process.grid), weights)


def established(overlaps: Array, least: float = 2) -> int:
    """The number of components up to the last whose variance is more than its prior would make it anyway."""
    information = overlaps.diagonal()[1:] / 2
    return int(np.flatnonzero(information > least).max(initial=-1)) + 1


def explaining(values: Array, pve: float) -> int:
    """The fewest eigenvalues that make up this share of them all."""
    return int(np.searchsorted(values.cumsum() / values.sum(), pve - 1e-13)) + 1


def _count(parts: Parts, process: Process, values: Array, method: str, asked: Any, pve: float) -> int:
    if asked is None:
        return explaining(values, pve)
    if asked == "aic":
        if method == "svd":
            raise FunregError("n_components='aic' needs a noise variance. Use method='spline' or 'pace'.")
        criterion = parts.sum(residual_squares, process) / (2 * process.nugget) + np.arange(process.size)
        return int(criterion[: len(values)].argmin()) + 1
    if asked > process.size:
        other = "" if method == "svd" else ". Complete curves have more under method='svd'"
        raise FunregError(
            f"n_components={asked}, but the curves have only {plural(process.size, 'component')} with positive "
            f"variance under method={method!r}. Lower n_components, or leave it out{other}."
        )
    return asked


def _trimmed(process: Process, n: int, count: int, method: str) -> Process:
    """The process that predicts new curves: components too many to be of help count as noise."""
    rest = process.eigenvalues[MOST:].sum() / np.ptp(process.grid)
    noise = process.noise + rest
    if method == "svd":
        noise = max(noise, dense.gap_ridge(replace(process, loadings=process.loadings[:, : 3 * MOST]), n))
    return replace(process, loadings=process.loadings[:, : max(MOST, count)].copy(), noise=float(noise))
