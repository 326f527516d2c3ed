"""Whether the components that a term left out would predict the response."""

from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.curves import Curves
from funreg.engine import Estimate
from funreg.engine.tangent import tangent
from funreg.inference.fits import LikelihoodFit
from funreg.inference.statistics import frame_residuals
from funreg.layout import Layout
from funreg.terms import Frame, Term, Variable

_LEVEL = 1e-3
_LEAST_GAIN = 0.05  # as a share of the residuals' variance


def left_out_components(fit: LikelihoodFit) -> list[str]:
    """A warning for each term that should have more components."""
    warnings = []
    for block in fit.layout.blocks:
        if kept := block.term.chosen_components():
            arguments = block.term, fit.layout, fit.estimate, fit.training.binding.weights
            products, n_scores = fit.training.frames.merge(_added, _products, *arguments)
            warnings += about_left_out(block.label.removeprefix(block.prefix), products, kept, n_scores)
    return list(dict.fromkeys(warnings))


def about_left_out(label: str, products: Array, kept: int, n_scores: int) -> list[str]:
    """From the cross-products of a constant, the scores and some residuals. It regresses the last on the others."""
    from scipy.special import fdtrc

    n = products[0, 0]
    sizes = np.sqrt(products.diagonal()) + 1e-150
    lower = np.linalg.cholesky(products / np.outer(sizes, sizes) + 1e-10 * np.eye(len(sizes)))
    squares = lower[1 + n_scores :, 1 + kept :] ** 2
    extra = np.arange(1, int(min(n_scores - kept, (n - kept) / 3)) + 1)
    if not len(extra):
        return []
    gains = squares[:, : len(extra)].cumsum(axis=1) / squares.sum(axis=1, keepdims=True)
    df = n - 1 - kept - extra
    pvalues = fdtrc(extra, df, gains / extra / (np.maximum(1 - gains, 1e-12) / df))
    which, best = np.unravel_index((n * np.log1p(1e-12 - gains) + np.log(n) * extra).argmin(), gains.shape)
    if pvalues[which, best] * gains.size > _LEVEL or gains[which, best] < _LEAST_GAIN:
        return []
    return [
        f"{label} kept {kept} of its components by their variance, but some that it left out explain "
        f"{gains[which, best]:.0%} of what the fit leaves. Give n_components={kept + extra[best]}, or use lf()."
    ]


def _products(frame: Frame, term: Term, layout: Layout, fit: Estimate, weights: Variable | None) -> tuple[Array, int]:
    scores = term.leading_scores(frame)
    if fit.family.response_kind == "values":
        residuals = _summaries(frame_residuals(frame, layout, fit, weights, "pearson"), layout)
    else:
        residuals = tangent(layout.chunk(frame, weights), fit.family, layout.owners, fit.coef).scores.T
    columns = np.nan_to_num(np.column_stack([np.ones(len(frame)), scores, residuals]))
    return columns.T @ columns, scores.shape[1]


def _added(left: tuple[Array, int], right: tuple[Array, int]) -> tuple[Array, int]:
    return left[0] + right[0], left[1]


def _summaries(residuals: Any, layout: Layout) -> Array:
    """The residuals, or each residual curve's mean product with three cosines."""
    if not isinstance(residuals, Curves):
        return residuals
    assert layout.response.grid is not None
    rows, times, values = residuals.storage.points()
    along = (times - layout.response.grid[0]) / np.ptp(layout.response.grid)
    sums = [np.bincount(rows, values * np.cos(j * np.pi * along), len(residuals)) for j in range(3)]
    return np.column_stack(sums) / np.maximum(residuals.storage.counts(), 1)[:, None]
