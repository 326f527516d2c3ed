"""Joining the principal components of several columns of curves (Happ and Greven 2018).

Each column keeps its own mean, covariance and noise. What remains to be found is the correlation between the scores of
different columns. For exact curves it is that of the sample. Expected scores vary less than true ones, so otherwise it
comes from the EM algorithm, which adds what the expectations leave unknown.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from funreg._blas import single_thread
from funreg._typing import Array
from funreg.decompose.columns import Columns, joint_evidence
from funreg.decompose.components import FPCA, process_of, ruler_of, score
from funreg.decompose.estimate import MOST, explaining, fit_fpca
from funreg.decompose.joint import JointFPCA, joint_scores
from funreg.decompose.process import LEAST_SHARED_NOISE, Process, tilted_weights
from funreg.decompose.weights import of_matrices
from funreg.designs import Partitions
from funreg.errors import FunregError, check_between, check_choice, check_integer, gather_warnings, plural, warn

_MOST_LINKED = 20  # components of each column whose correlations the EM algorithm finds
_MOST_STEPS = 100
_LOPSIDED = 20  # the ratio of two columns' variances at which the smaller has no say


def fit_joint(
    parts: Partitions[Columns],
    names: list[Any],
    n_components: Any = None,
    pve: float = 0.99,
    scale: bool | None = None,
    with_scores: bool = True,
    **options: Any,
) -> JointFPCA:
    """`options` are those of each column's own FPCA."""
    if scale is not None:
        check_choice("value of scale", scale, (False, True))
    asked = None if n_components is None else check_integer("n_components", n_components)
    if isinstance(pve, bool) or pve != 1:
        check_between("pve", pve, 0, 1)
    with single_thread():
        own = [_column(parts, j, name, with_scores, options) for j, name in enumerate(names)]
        variances = np.array([pc.eigenvalues.sum() for pc in own])
        if scale is None and variances.max() > _LOPSIDED * variances.min():
            warn(
                f"The variance of {names[variances.argmax()]} is {variances.max() / variances.min():,.0f} times that "
                f"of {names[variances.argmin()]}, which therefore has almost no say in the joint components. Give "
                "scale=True to weigh the columns equally, or scale=False to keep their units."
            )
        scales = np.sqrt(variances) if scale else np.ones(len(own))
        processes, values = _principal_axes(
            [process_of(pc) for pc in own], _correlation_root(parts, own, names), scales
        )
        # Sparse columns have further components that help to predict, and that their own results do not count either.
        n_counted = int(np.searchsorted(values.cumsum(), (1 - 1e-12) * np.sum(variances / scales**2))) + 1
        if asked and asked > len(values):
            raise FunregError(
                f"n_components={asked}, but the columns have only {plural(len(values), 'joint component')} with "
                "positive variance. Lower n_components, or leave it out."
            )
        counted = values[: max(n_counted, asked or 0)]
        count = asked or explaining(counted, pve)
        result = JointFPCA(
            eigenvalues=values[:count],
            variance_explained=values[:count] / counted.sum(),
            scores=np.empty((0, count)),
            _names=names,
            _processes=[_leading(process, max(2 * MOST, count)) for process in processes],
            _scales=scales,
            _methods=[pc.method for pc in own],
            _noise=np.array([pc.noise_variance for pc in own]),
            _rulers=[ruler_of(pc) for pc in own],
        )
        return replace(result, scores=np.vstack(parts.collect(joint_scores, result))) if with_scores else result


def _column(parts: Partitions[Columns], j: int, name: Any, warns: bool, options: dict[str, Any]) -> FPCA:
    """With all its components. Errors and warnings name the column."""
    try:
        with gather_warnings() as messages:
            pc = fit_fpca(parts.map(Columns.column, j), pve=1, with_scores=warns, **options)
    except FunregError as error:
        raise type(error)(f"Column {name}: {error}") from None
    for message in messages:
        warn(f"Column {name}: {message}")
    return pc


def _leading(process: Process, count: int) -> Process:
    """The first components, with the variance of the others as noise."""
    rest = process.eigenvalues[count:].sum() / np.ptp(process.grid)
    noise = max(process.noise + rest, LEAST_SHARED_NOISE * process.variance)
    return replace(process, loadings=process.loadings[:, :count].copy(), noise=float(noise))


def _correlation_root(parts: Partitions[Columns], own: list[FPCA], names: list[Any]) -> Array:
    """A root of the correlations of all the columns' standardised scores."""
    together, n_rows = parts.sum(Columns.rows_in_both)
    if together.min() < 3:
        first, second = (names[j] for j in np.unravel_index(together.argmin(), together.shape))
        raise FunregError(
            f"The columns {first} and {second} both have a curve in only {plural(int(together.min()), 'row')}, so "
            "their covariance cannot be estimated. Check that the rows match, or analyse them apart."
        )
    if together.min() == n_rows and all(pc.method == "svd" for pc in own):
        triangle = parts.merge(_stacked, _score_triangle, own)
        return (triangle / np.linalg.norm(triangle, axis=0)).T
    # Each correlation is estimated from the rows, so a small sample links only the leading components.
    most = int(np.clip(together.min() / (2 * len(own)), 2, _MOST_LINKED))
    linked = [_leading(process_of(pc), most) for pc in own]
    sizes = [process_of(pc).size for pc in own]
    starts = np.cumsum(sizes) - sizes
    places = np.concatenate([start + np.arange(one.size) for start, one in zip(starts, linked, strict=True)])
    root = np.eye(sum(sizes))
    root[np.ix_(places, places)] = _by_em(parts, linked)
    return root


def _score_triangle(columns: Columns, own: list[FPCA]) -> Array:
    """R of the QR decomposition of the weighted scores of exact curves."""
    scores = np.hstack([score(curves, pc) for curves, pc in zip(columns.curves, own, strict=True)])
    weighted = scores * np.sqrt(columns.row_weights)[:, None]
    return np.linalg.qr(np.nan_to_num(weighted))[1]


def _stacked(upper: Array, lower: Array) -> Array:
    return np.linalg.qr(np.vstack([upper, lower]))[1]


def _by_em(parts: Partitions[Columns], processes: list[Process]) -> Array:
    """After each step, each column's own covariance is put back. One more row, uncorrelated, keeps all definite."""
    ends = np.cumsum([process.size for process in processes])[:-1]
    importance = np.concatenate([np.sqrt(process.eigenvalues / process.eigenvalues.sum()) for process in processes])
    correlations = root = np.eye(len(importance))
    for _ in range(_MOST_STEPS):
        moments = root @ parts.sum(_second_moments, _sharing(processes, root)) @ root.T + np.eye(len(root))
        blocks = [moments[np.ix_(places, places)] for places in np.split(np.arange(len(root)), ends)]
        whitener = block_diag(*map(_inverse_square_root, blocks))
        last = correlations
        correlations = whitener @ moments @ whitener
        root = np.linalg.cholesky(correlations)
        if np.linalg.norm((correlations - last) * np.outer(importance, importance)) < 2e-4:
            break
    return root


def _inverse_square_root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.sqrt(values) @ vectors.T


def _second_moments(columns: Columns, processes: list[Process]) -> Array:
    """Σ w E(zz')."""
    total = np.zeros((processes[0].size,) * 2)
    for rows, precision, z in joint_evidence(columns.curves, processes):
        weights = columns.row_weights[rows] * np.isfinite(z[:, 0])
        z = np.nan_to_num(z)
        total += z.T * weights @ z + np.tensordot(of_matrices(weights, precision), np.linalg.inv(precision), 1)
    return total


def _sharing(processes: list[Process], root: Array) -> list[Process]:
    """The processes in terms of one z, where their own, end to end, are root @ z."""
    ends = np.cumsum([process.size for process in processes])[:-1]
    pairs = zip(processes, np.split(root, ends), strict=True)
    return [replace(process, loadings=process.loadings @ rows) for process, rows in pairs]


def _principal_axes(processes: list[Process], root: Array, scales: Array) -> tuple[list[Process], Array]:
    """The processes on their joint axes, each positive on the whole, and the variance along those."""
    deviations = np.concatenate(
        [np.sqrt(one.eigenvalues) / scale for one, scale in zip(processes, scales, strict=True)]
    )
    _, singular, right = np.linalg.svd(deviations[:, None] * root, full_matrices=False)
    least = 1e-7 * min(np.sqrt(one.eigenvalues[0]) / scale for one, scale in zip(processes, scales, strict=True))
    is_kept = singular > max(least, 1e-14 * singular[0])
    turned = root @ right[is_kept].T
    pieces = zip(_sharing(processes, turned), scales, strict=True)
    heights = sum(_height(process) / scale for process, scale in pieces)
    return _sharing(processes, turned * np.where(heights < 0, -1, 1)), singular[is_kept] ** 2


def _height(process: Process) -> Array:
    """The integral of each loading, in units that the domain's length does not affect."""
    return tilted_weights(process.grid) @ process.loadings / np.sqrt(np.ptp(process.grid))
