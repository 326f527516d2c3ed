"""What filling curves adds to the variance of the coefficients, and when measurement error should be allowed for.

The model that fills the curves was estimated too. Each independent error in it moves every row's linear predictor,
and so the coefficients, by the delta method (Carroll et al. 2006, appendix B.3).
"""

from dataclasses import replace
from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.decompose.dense import measurement_noise
from funreg.decompose.sample import interpolate
from funreg.designs import Predictors
from funreg.engine import Estimate
from funreg.engine.tangent import tangent
from funreg.inference.fits import LikelihoodFit
from funreg.layout import Block, Layout
from funreg.terms import Frame, Variable

_STEP = 1e-4  # of the finite differences, in standard deviations of the curves


def coefficient_errors(fit: LikelihoodFit) -> dict[str, Array]:
    """For each filler, a column for each of its independent errors, holding the change in the coefficients."""
    estimate = fit.independent if fit.correlation and fit.independent else fit.estimate
    layout = fit.layout
    errors = {}
    for expression, filler in layout.reader.fillers.items():
        kinds = ["denoised", *["curves"] * filler.is_sparse]
        variables = [v for v in dict.fromkeys(layout.variables()) if v.expression == expression and v.kind in kinds]
        if filler.doubt and variables:
            arguments = layout, replace(estimate, coef=fit.coef), fit.training.binding.weights, variables
            count, changes = fit.training.table.sample.sum(_score_changes, *arguments)
            errors[expression] = estimate.root.solve(changes * fit.n_rows / count)
    return errors


def _score_changes(
    frame: Frame, layout: Layout, fit: Estimate, weights: Variable | None, variables: list[Variable]
) -> tuple[int, Any]:
    """The number of rows in a sample, and the changes in their score."""
    filler = layout.reader.fillers[variables[0].expression]
    assert filler.noisy and filler.doubt
    if not len(frame):
        return 0, 0.0
    process = filler.noisy.process
    chunk = layout.chunk(frame, weights)
    design = Predictors(chunk.design, layout.owners)
    eta = design.dot(fit.coef)
    gradients = []
    for function in interpolate(process.grid, filler.noisy.kept(process.loadings), filler.grid).T:
        moved = replace(frame, values=frame.values | {X: frame[X] + _STEP * function for X in variables})
        gradients.append((Predictors(layout.chunk(moved, weights).design, layout.owners).dot(fit.coef) - eta) / _STEP)
    in_z = np.stack(gradients, axis=-1)
    information = tangent(chunk, fit.family, layout.owners, fit.coef).information
    changes = filler.doubt.changes(layout.reader.subjects(frame, variables[0]), process)
    moves = (np.einsum("kij,ij->ki", in_z, change[chunk.design.units]) for change in changes.transpose(2, 0, 1))
    return len(frame), np.column_stack([design.tdot(information(move)) for move in moves])


def noisy_terms(fit: LikelihoodFit, chi_squares: dict[str, float]) -> list[str]:
    """The terms that white noise in their curves biases by over half a standard error, given each term's Wald test."""
    labels = []
    for block in fit.layout.blocks:
        curves = [variable for variable in block.term.variables if variable.kind == "curves"]
        if not curves or block.term.varies or fit.layout.reader.fillers[curves[0].expression].is_sparse:
            continue
        noise, total = fit.training.table.sample.sum(
            _noise_and_total, block, curves[0], fit.coef[block.index], fit.n_rows
        )
        share = noise / total if total > 0 else 0.0
        if 0.005 < share < 0.8 and share * np.sqrt(chi_squares[block.label]) > 0.5:
            labels.append(block.label)
    return labels


def _noise_and_total(frame: Frame, block: Block, X: Variable, coef: Array, size: int) -> tuple[float, float]:
    """The term's sum of squares that is due to the noise, and its whole sum of squares, in a small sample."""
    frame = frame.take(np.flatnonzero(frame.sampled(4 * size)))
    if len(frame) < 3:
        return 0.0, 0.0
    curves = frame[X]
    noise = np.sqrt(measurement_noise(curves)) * np.random.default_rng(0).standard_normal(curves.shape)
    coef = coef.reshape(block.term.size, -1)
    values = block.term.columns(frame, None) @ coef
    moved = block.term.columns(replace(frame, values=frame.values | {X: curves + noise}), None) @ coef
    return float(np.sum((moved - values) ** 2)), float(np.sum((values - values.mean(axis=0)) ** 2))
