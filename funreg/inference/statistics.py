"""Statistics of a likelihood fit that need a pass over the data."""

from dataclasses import replace
from typing import Any

import numpy as np

from funreg.designs import Arrow, DenseDesign, Partitions
from funreg.engine import Chunk, Estimate, fit_penalized
from funreg.engine.rows import saturated_loglike
from funreg.errors import FunregError
from funreg.inference.sandwich import score_residuals
from funreg.layout import Layout
from funreg.terms import Frame, Variable


def information(chunk: Chunk, fit: Estimate) -> Arrow:
    """X'WX with Fisher's weights."""
    return chunk.design.gram(chunk.weights if fit.family.is_linear else score_residuals(chunk, fit)[1])


def loglike(sample: Partitions[Chunk], fit: Estimate) -> float:
    scale = max(fit.deviance / fit.nobs, 1e-300) if fit.family.has_scale else 1.0
    return sample.sum(saturated_loglike, fit.family, scale) - fit.deviance / (2 * scale)


def null_deviance(sample: Partitions[Chunk], fit: Estimate) -> float:
    total, weight, offsets = sample.sum(_totals)
    if not offsets:
        return sample.sum(_deviance_about, fit, total / weight)
    try:
        return fit_penalized(sample.map(_constant), np.empty((0, 1)), fit.family.fixed()).deviance
    except FunregError:
        return np.nan


def _totals(chunk: Chunk) -> tuple[float, float, int]:
    return float(chunk.weights @ chunk.y), chunk.weights.sum(), int(np.any(chunk.offset))


def _deviance_about(chunk: Chunk, fit: Estimate, mean: float) -> float:
    return float(np.nansum(chunk.weights * fit.family.deviance(chunk.y, np.array([mean]))))


def _constant(chunk: Chunk) -> Chunk:
    return replace(chunk, design=DenseDesign(np.ones((len(chunk.y), 1))))


def frame_residuals(frame: Frame, layout: Layout, fit: Estimate, weights: Variable | None, kind: str) -> Any:
    """One block of rows' residuals, as an array or as curves with the response's gaps."""
    y, prior, points = layout.response.observe(frame, weights)
    mean = fit.family.mean(layout.design(frame, points).dot(fit.coef) + layout.offset(frame, points))
    values = y - mean
    if kind == "pearson":
        values *= np.sqrt(prior / fit.family.variance(mean))
    elif kind == "deviance":
        values = np.sign(values) * np.sqrt(np.maximum(prior * fit.family.deviance(y, mean), 0))
    if points is not None:
        values[layout.response.observe(frame).weights == 0] = np.nan
    return layout.response.wrap(values, points, len(frame))


def named_residuals(frame: Frame, *arguments: Any) -> dict[str, Any]:
    return {"residuals": frame_residuals(frame, *arguments)}
