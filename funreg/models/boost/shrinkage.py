"""Penalized least squares with a given number of degrees of freedom.

With a penalty S = (R R')⁻¹ and R'X'WX R = V diag(e) V', the smoother shrinks direction i by sᵢ = eᵢ / (eᵢ + λ). Its
degrees of freedom are Σ (2sᵢ − sᵢ²), which is the drop in the residual sum of squares that pure noise gives, so terms
with equal degrees of freedom are equally likely to be chosen by chance (Hofner, Hothorn, Kneib and Schmid 2011, JCGS
20). Functions here work on stacks of such problems.
"""

import numpy as np

from funreg._typing import Array
from funreg.layout import Block

_RIDGE = 1.0  # in the units in which the smoothest function that a penalty covers costs one


def penalty_root(block: Block, columns: Array, weights: Array) -> Array:
    """R for one level of a block, given the term's columns and the weight of each row.

    The block's penalties count equally, and a ridge covers their null space too. So any degrees of freedom up to
    the rank can be reached, and a surface is not stuck with the four that its penalties leave free.
    """
    rows = block.penalties()[:, : block.width]
    total = sum((row / row[row > 0].min() for row in rows if row.any()), np.full(block.width, _RIDGE))
    if not block.term.is_parametric:
        return np.diag(total**-0.5)
    # Ordinary columns are whitened, so that neither their units nor a factor's coding matter.
    gram = columns.T * weights @ columns
    lengths = np.sqrt(np.diag(gram))
    values, directions = spectrum(gram, np.diag(reciprocal(lengths)))
    whitener = directions * np.sqrt(reciprocal(values))
    return np.kron(whitener, np.diag(total[: block.width // block.term.size] ** -0.5))


def reciprocal(values: Array) -> Array:
    """1 / values, and zero for zero."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > 0)


def spectrum(gram: Array, root: Array) -> tuple[Array, Array]:
    """e in increasing order, with zeros for rounding errors, and R V."""
    values, vectors = np.linalg.eigh(root.swapaxes(-1, -2) @ gram @ root)
    return np.where(values > 1e-12 * values[..., -1:], values, 0.0), root @ vectors


def shrinkage(values: Array, df: float) -> Array:
    """s for each row of eigenvalues e. A row whose rank is no more than `df` is not shrunk."""
    shrink = (values > 0).astype(float)
    is_large = shrink.sum(axis=1) > df
    ratios = values[is_large] / values[is_large].max(axis=1, keepdims=True)
    slack = np.zeros((len(ratios), 1))  # 1 / λ, in which the df are concave: Newton's method climbs to the answer
    for _ in range(200):
        rest = 1 / (1 + slack * ratios)
        squares = rest * rest
        missing = df - (1 - squares).sum(axis=1)
        if not (missing > 1e-10 * df).any():
            break
        slack[:, 0] += missing / (2 * (ratios * squares * rest).sum(axis=1))
    shrink[is_large] = slack * ratios * rest
    return shrink
