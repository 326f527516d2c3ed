"""Tests that a smooth term is zero, from the model-based covariance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from funreg._typing import Array
from funreg.designs import Arrow
from funreg.engine import Estimate
from funreg.inference.covariance import Covariance
from funreg.inference.quadratic_form import exceedance

LARGEST_EXACT = 800  # random effects with more coefficients get approximate null weights


class TermTest(NamedTuple):
    """The statistic is a chi-squared if the scale is known, and otherwise an F ratio."""

    ref_df: float
    statistic: float
    pvalue: float


UNTESTABLE = TermTest(0.0, np.nan, np.nan)


def scaled_test(ref_df: float, statistic: float, pvalue: float, df: float) -> TermTest:
    return TermTest(float(ref_df), float(statistic / ref_df if np.isfinite(df) else statistic), float(pvalue))


def principal_rows(covariance: Array, gram: Array) -> Array:
    """Rows for a term's fitted values in the eigenbasis of their covariance, standardised, most variable first."""
    values, vectors = np.linalg.eigh(gram / np.outer(*[sizes := np.sqrt(gram.diagonal()) + 1e-150] * 2))
    root = (vectors * np.sqrt(np.maximum(values, 0))).T * sizes
    tilted = root * np.linspace(1 + 1e-7, 1, len(gram))  # unpenalized directions tie, and rounding would order them
    variances, axes = np.linalg.eigh(tilted @ covariance @ tilted.T)
    kept = np.flatnonzero(variances > max(variances[-1] * 1e-14, 0))[::-1]
    return (axes[:, kept] / np.sqrt(variances[kept])).T @ tilted


def smooth_test(
    coef: Array, covariance: Array, gram: Array, rank: float, df: float, df_of: Callable[[Array], float] | None = None
) -> TermTest:
    """Wood's (2013, Biometrika 100, 221) Wald statistic, with a pseudo-inverse of fractional `rank`.

    `df_of` gives the denominator's degrees of freedom for the rows that are tested, if they are not simply `df`.
    """
    rows = principal_rows(covariance, gram)
    z = rows @ coef
    if not len(z):
        return UNTESTABLE
    rank = float(np.clip(rank, 1, len(z)))
    whole = int(rank)
    part = rank % 1
    below = df_of(rows[: round(rank)]) if df_of else df
    if part < 1e-8:
        statistic = float(z[:whole] @ z[:whole])
        return scaled_test(rank, statistic, exceedance(statistic, np.ones(1), whole, below), df)
    statistic = z[:whole] @ z[:whole] + part * z[whole] ** 2
    # The cross term's sign depends on arbitrary signs of eigenvectors, so both are tried and averaged.
    cross = 2 * np.sqrt(part * (1 - part) / 2) * z[whole - 1] * z[whole]
    larger = (1 + part + np.sqrt(1 - part**2)) / 2
    weights, counts = np.array([1, larger, 1 + part - larger]), np.array([whole - 1, 1, 1])
    pvalue = np.mean([exceedance(statistic + sign * cross, weights, counts, below) for sign in (-1, 1)])
    return scaled_test(rank, statistic, float(pvalue), df)


def random_effect_test(fit: Estimate, index: Array, is_random: Array, rank: int) -> TermTest:
    """Wood's (2013, Biometrika 100, 1005) test for a term that its penalties shrink to zero.

    With the coefficients scaled so that their penalty is I, and V their block of H⁻¹, the statistic is
    b'V⁻¹b / φ. Its null distribution treats the coefficients marked `is_random` as random. `rank` is the
    number of coefficients that have columns, which stands for the test's rank if they are too many to work it out.
    """
    bayesian = Covariance.bayesian(fit)
    scale = np.sqrt(fit.penalty[index])
    b = fit.coef[index] * scale
    counts: Array | float = 1.0
    if len(index) > LARGEST_EXACT and not bayesian.is_shared(index):
        statistic, weights = _many_levels(fit, index, b, scale)
        weights, counts = _pooled(weights)
    else:
        rows = bayesian.root_rows(index) * scale
        variances, axes = np.linalg.eigh(rows.T @ rows)
        root = axes / np.sqrt(np.maximum(variances, 1e-15))
        statistic = np.sum((b @ root) ** 2)
        bias = fit.penalty * ~is_random
        bias[index] = fit.penalty[index]
        sampling: Arrow = (fit.root.whiten_diagonal(bias) * -1).plus_diagonal(1.0)
        weights = np.linalg.eigvalsh((rows @ root).T @ (sampling @ (rows @ root)))
        rank = int((weights > max(1e-12 * weights.max(), 1e-14)).sum())
    if not rank:
        return UNTESTABLE
    statistic /= fit.scale
    return scaled_test(rank, statistic, exceedance(statistic, weights, counts, bayesian.df), bayesian.df)


def _pooled(weights: Array) -> tuple[Array, Array]:
    """The means of the weights in each of `LARGEST_EXACT` equal intervals, and their numbers."""
    weights = weights[weights > 0]
    _, runs, counts = np.unique(
        np.round(LARGEST_EXACT * weights / weights.max(initial=1e-300)), return_inverse=True, return_counts=True
    )
    return np.bincount(runs, weights) / counts, counts


def _many_levels(fit: Estimate, index: Array, b: Array, scale: Array) -> tuple[float, Array]:
    """V = diag(blocks) + UU'. The weights are the blocks' alone, rescaled to the exact sum tr(I − V)."""
    levels = len(fit.root.blocks)
    of_level = index[: len(index) // levels] - len(fit.root.head)
    scale = scale.reshape(levels, -1, 1)
    within = fit.root.blocks[:, of_level] * scale
    low_rank = fit.root.border[:, of_level] * scale
    blocks = within @ within.transpose(0, 2, 1)
    flat = low_rank.reshape(len(index), -1)
    solved = np.linalg.solve(blocks, np.concatenate([b.reshape(levels, -1, 1), low_rank], axis=2)).reshape(
        len(index), -1
    )
    projected = flat.T @ solved[:, 0]
    correction = projected @ np.linalg.solve(np.eye(flat.shape[1]) + flat.T @ solved[:, 1:], projected)
    weights = 1 - np.linalg.eigvalsh(blocks).ravel()
    return b @ solved[:, 0] - correction, weights * (1 - np.sum(flat**2) / weights.sum())
