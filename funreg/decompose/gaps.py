"""Filling the gaps of curves on a grid by their best linear predictor.

A curve is its mean, plus the components of the other curves, plus a Markov process, plus white noise. The components
recover a curve of low rank exactly. The Markov process joins a rough curve's ends, much as a straight line does. Their
weights are those that best restore points hidden on purpose, from components that never saw the curve.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from funreg._typing import Array
from funreg.curves import Curves, concatenate_curves, row_blocks
from funreg.decompose import dense
from funreg.decompose.conditional import Conditional
from funreg.decompose.mixed import Subjects
from funreg.decompose.sample import place
from funreg.designs import Partitions
from funreg.engine import best_rung
from funreg.errors import FunregError

_MOST_COMPONENTS = 40
_MOST_CURVES = 250  # that choose the weights
_TRIALS = 100
_FOLDS = 5
_WINDOWS = (0.1, 1.5, 6.0, 30.0)  # about the number of neighbouring points over which white noise is averaged
_STRENGTHS = np.geomspace(1e-8, 1e3, 34)  # of the local variance and the noise together, against the curves' variance


def fill_gaps(model: Conditional, values: Array, covariates: Array) -> Array:
    """The rows of `values`, on the model's grid, with their expectations in place of NaN."""
    process = model.process
    centre = process.mean + covariates @ model.slopes
    filled = np.empty(values.shape)
    for rows, gram, cross, smooth in _normal_equations(model, values - centre):
        z = np.linalg.solve(gram + process.noise * np.eye(process.size), cross[..., None])
        filled[rows] = smooth[..., 0] + ((process.loadings - smooth[..., 1:]) @ z)[..., 0]
    return np.where(np.isnan(values), centre + filled, values)


def _normal_equations(model: Conditional, residuals: Array) -> Iterator[tuple[slice, Array, Array, Array]]:
    """Those of each row's z, times the noise; and the Markov process's smooth of the row and of each loading."""
    from scipy.linalg import solveh_banded

    loadings = model.process.loadings
    precision = _markov_precision(model.process.grid) * model.process.noise / model.local
    for rows in row_blocks(len(residuals), loadings.size + len(loadings)):
        is_seen = ~np.isnan(residuals[rows, :, None])
        columns = np.concatenate([np.nan_to_num(residuals[rows, :, None]), loadings * is_seen], axis=2)
        bands = np.tile(precision, len(columns))  # the rows' systems, one after another
        bands[0] += is_seen.ravel()
        flat = columns.reshape(bands.shape[1], -1)
        smooth = solveh_banded(bands, flat, lower=True, check_finite=False).reshape(columns.shape)
        products = loadings.T @ ((columns - smooth) * is_seen)
        yield rows, products[..., 1:], products[..., 0], smooth


def _markov_precision(grid: Array) -> Array:
    """The two bands of the inverse of exp(−distance / half the domain)."""
    rates = 2 * np.diff(grid) / np.ptp(grid)
    odds = 1 / np.expm1(2 * rates)
    return np.array([1 + np.append(0, odds) + np.append(odds, 0), np.append(-odds * np.exp(rates), 0)])


def learn_gaps(parts: Partitions[Subjects], sample: Partitions[Subjects], grid: Array, n_curves: int) -> Conditional:
    """The weights come from a sample of the curves, and the components from all."""
    model, count = sample.together(_tuned, grid)
    for _ in range(0 if count == n_curves else 2):
        completed = parts.map(_completed, model)
        mean, slopes = _regression(*completed.sum(_cross_products))
        residuals = completed.map(_residual_curves, grid, slopes)
        loadings = dense.exact(residuals, n_curves, grid, mean).loadings[:, :_MOST_COMPONENTS]
        model = replace(model, process=replace(model.process, mean=mean, loadings=loadings), slopes=slopes)
    return model


def learn_from_complete(sample: Partitions[Curves], grid: Array) -> Conditional:
    """For the gaps of new curves, when the training curves had none."""
    return sample.map(Subjects.plain).together(_tuned, grid)[0]


def _completed(subjects: Subjects, model: Conditional) -> tuple[Array, Array]:
    values = place(subjects.curves, model.process.grid)
    rows = np.isnan(values).any(axis=1)
    values[rows] = fill_gaps(model, values[rows], subjects.covariates[rows])
    return values, subjects.covariates


def _cross_products(completed: tuple[Array, Array]) -> tuple[Array, Array]:
    values, covariates = completed
    design = np.column_stack([np.ones(len(values)), covariates])
    return design.T @ design, design.T @ values


def _regression(gram: Array, cross: Array) -> tuple[Array, Array]:
    """The mean and the slopes, under the mixed model's prior for those."""
    count = len(gram) - 1
    coef = np.linalg.solve(gram + np.diag(np.append(0, np.full(count, count))), cross)
    return coef[0], coef[1:]


def _residual_curves(completed: tuple[Array, Array], grid: Array, slopes: Array) -> Curves:
    values, covariates = completed
    return Curves(values - covariates @ slopes, grid)


def _tuned(parts: list[Subjects], grid: Array) -> tuple[Conditional, int]:
    """The model of some curves, and their number. Each round fills each fold from the others' last filling."""
    values = place(concatenate_curves([part.curves for part in parts]), grid)
    covariates = np.vstack([part.covariates for part in parts])
    completed = _bridged(values, grid)
    squares = np.mean((completed - completed.mean(axis=0)) ** 2, axis=1)
    if not squares.mean() > (1e-13 * np.abs(completed).max()) ** 2:
        raise FunregError("They do not vary, so they cannot fill gaps.")
    # Sorted, the curves fall into the same folds in any order and any units.
    count = min(len(values), _MOST_CURVES)
    chosen = np.argsort(squares, kind="stable")[np.linspace(0, len(values) - 1, count).round().astype(int)]
    values, covariates, completed = (rows[chosen] for rows in (values, covariates, completed))
    folds = np.arange(count) % _FOLDS
    tried, hidden = _trials(np.isnan(values))

    candidates = [_weights(grid, window, squares.mean()) for window in _WINDOWS]
    error = np.inf
    for step in range(40):
        models = {fold: _moments(completed[folds != fold], covariates[folds != fold], grid) for fold in set(folds)}
        errors = np.zeros((len(candidates), len(_STRENGTHS)))
        for fold, model in models.items():
            rows = tried[folds[tried] == fold]
            residuals = values[rows] - model.process.mean - covariates[rows] @ model.slopes
            errors += [_errors(_weighted(model, one), residuals, hidden[folds[tried] == fold]) for one in candidates]
        best = best_rung(errors.min(axis=1))
        weights = candidates[best] * _STRENGTHS[best_rung(errors[best])]
        candidates = candidates if step == 0 else [candidates[best]]
        for fold, model in models.items():
            rows = np.flatnonzero((folds == fold) & np.isnan(values).any(axis=1))
            completed[rows] = fill_gaps(_weighted(model, weights), values[rows], covariates[rows])
        if not np.isnan(values).any() or errors.min() > 0.9 * error:
            break
        error = errors.min()
    return _weighted(_moments(completed, covariates, grid), weights), count


def _bridged(values: Array, grid: Array) -> Array:
    """With straight lines across the gaps of each curve's deviation from the mean."""
    is_seen = ~np.isnan(values)
    known = is_seen.any(axis=0)
    mean = np.interp(grid, grid[known], np.nanmean(values[:, known], axis=0))
    residuals = values - mean
    dense.bridge(residuals, grid)
    return mean + residuals


def _trials(gaps: Array) -> tuple[Array, Array]:
    """Rows, and the points to hide in each: the gaps of other curves, or stretches where those are too few."""
    n_curves, size = gaps.shape
    rows = np.arange(_TRIALS) * n_curves // _TRIALS
    scatter = np.arange(1, _TRIALS + 1) * 0.6180339887498949 % 1
    patterns = gaps[gaps.any(axis=1)]
    hidden = np.zeros((_TRIALS, size), dtype=bool)
    if len(patterns):
        hidden = patterns[(scatter * len(patterns)).astype(int)] & ~gaps[rows]
    if len(patterns) < 5 or hidden.sum() < _TRIALS / 2:
        width = -(-size // 8)
        lags = np.arange(size) - (scatter * (size - width + 1)).astype(int)[:, None]
        hidden |= (lags >= 0) & (lags < width) & ~gaps[rows]
    return rows, hidden


def _weights(grid: Array, window: float, variance: float) -> Array:
    """The Markov process's variance and the noise's, which add up to `variance`."""
    ratio = window**2 * 4 / len(grid)
    return variance * np.array([1, ratio]) / (1 + ratio)


def _weighted(model: Conditional, weights: Array) -> Conditional:
    return replace(model, process=replace(model.process, noise=float(weights[1])), local=float(weights[0]))


def _moments(completed: Array, covariates: Array, grid: Array) -> Conditional:
    mean, slopes = _regression(*_cross_products((completed, covariates)))
    residuals: Partitions[Curves] = Partitions([_residual_curves((completed, covariates), grid, slopes)])
    process = dense.exact(residuals, max(len(completed), 2), grid, mean)
    return Conditional(replace(process, loadings=process.loadings[:, :_MOST_COMPONENTS]), slopes)


def _errors(model: Conditional, residuals: Array, hidden: Array) -> Array:
    """The sum of squared errors at the hidden points, for each strength."""
    total = np.zeros(len(_STRENGTHS))
    for rows, gram, cross, smooth in _normal_equations(model, np.where(hidden, np.nan, residuals)):
        values, vectors = np.linalg.eigh(gram)
        gains = 1 / (np.maximum(values, 0)[..., None] + model.process.noise * _STRENGTHS)
        z = vectors @ (vectors.swapaxes(1, 2) @ cross[..., None] * gains)
        errors = (smooth[..., 0] - residuals[rows])[..., None] + (model.process.loadings - smooth[..., 1:]) @ z
        total += np.sum(errors[hidden[rows]] ** 2, axis=0)
    return total
