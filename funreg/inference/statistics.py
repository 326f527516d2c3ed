"""Statistics of a likelihood fit that need a pass over the data."""

from dataclasses import replace
from typing import Any

import numpy as np

from funreg.designs import Arrow, DenseDesign, Partitions
from funreg.engine import Chunk, Estimate, fit_likelihood, likelihood_of
from funreg.errors import FunregError
from funreg.inference.sandwich import score_residuals
from funreg.layout import Layout
from funreg.terms import Frame, Variable


def information(chunk: Chunk, fit: Estimate) -> Arrow:
    """X'WX with Fisher's weights."""
    return chunk.design.gram(chunk.weights if fit.family.is_linear else score_residuals(chunk, fit)[1])


def null_deviance(sample: Partitions[Chunk], fit: Estimate, n_predictors: int = 1) -> float:
    """That of a constant for each linear predictor, with the offset."""
    total, weight, offsets = sample.sum(_totals)
    if not offsets and fit.family.is_exponential:
        return sample.sum(_deviance_about, fit, total / weight)
    family = fit.family if fit.family.shifts_coefficients else fit.family.fixed()
    likelihood = likelihood_of(sample.map(_constant, n_predictors), family, np.arange(n_predictors))
    try:
        return fit_likelihood(likelihood, np.empty((0, n_predictors)), method="ML").deviance
    except FunregError:
        return np.nan


def _totals(chunk: Chunk) -> tuple[float, float, int]:
    return float(chunk.weights @ chunk.y), chunk.weights.sum(), int(np.any(chunk.offset))


def _deviance_about(chunk: Chunk, fit: Estimate, mean: float) -> float:
    return float(np.nansum(chunk.weights * fit.family.deviance(chunk.y, np.array([mean]))))


def _constant(chunk: Chunk, count: int) -> Chunk:
    return replace(chunk, design=DenseDesign(np.ones((len(chunk.y), count))))


def frame_residuals(frame: Frame, layout: Layout, fit: Estimate, weights: Variable | None, kind: str) -> Any:
    """One block of rows' residuals, as an array or as curves with the response's gaps."""
    y, prior, points = layout.response.observe(frame, weights)
    eta = layout.predictor(frame, points, layout.design(frame, points), fit.coef, fit.family)
    values = fit.family.residuals(y, eta, prior, kind)
    if points is not None:
        values[layout.response.observe(frame).weights == 0] = np.nan
    return layout.response.wrap(values, points, len(frame))


def named_residuals(frame: Frame, *arguments: Any) -> dict[str, Any]:
    return {"residuals": frame_residuals(frame, *arguments)}
