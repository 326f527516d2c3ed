"""How much of each term the other terms of its linear predictor could reproduce."""

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.engine import Chunk
from funreg.inference import Analysis
from funreg.layout import Block


def concurvity(fit: Analysis) -> pd.DataFrame:
    layout = fit.layout
    gram, totals, count = fit.sample.sum(_plain_sums)
    if not layout.response.is_by_row:  # the baseline hazard stands for an intercept
        gram = gram - np.outer(totals, totals) / count
    rows: dict[str, list[float]] = {}
    for prefix in dict.fromkeys(block.prefix for block in layout.blocks):
        blocks = [block for block in layout.blocks if block.prefix == prefix and not block.term.grouping]
        rows |= _shares(blocks, gram, fit.coef)
    return pd.DataFrame(list(rows.values()), list(rows), ["worst", "observed", "estimate"], dtype=float).clip(0, 1)


def _plain_sums(chunk: Chunk) -> tuple[Array, Array, float]:
    seen = (chunk.weights > 0).astype(float)
    return chunk.design.gram(seen).head, chunk.design.tdot(seen), seen.sum()


def _shares(blocks: list[Block], gram: Array, coef: Array) -> dict[str, list[float]]:
    floor = 1e-12 * gram.diagonal()
    for constant in [block for block in blocks if block.is_intercept]:
        explained = gram[:, constant.index] @ _whitener(gram, constant.index, floor)
        gram = gram - explained @ explained.T
        blocks.remove(constant)
    rows = {}
    for block in blocks if len(blocks) > 1 else []:
        index = block.index
        others = np.concatenate([other.index for other in blocks if other is not block])
        explained = _whitener(gram, others, floor).T @ gram[np.ix_(others, index)]
        total = gram[np.ix_(index, index)]
        white = _whitener(gram, index, floor)
        if not white.size:
            rows[block.label] = [np.nan] * 3
            continue
        size = coef[index] @ total @ coef[index]
        rows[block.label] = [
            np.linalg.svd(explained @ white, compute_uv=False).max(initial=0) ** 2,
            np.sum((explained @ coef[index]) ** 2) / size if size > 0 else np.nan,
            np.sum(explained**2) / np.trace(total),
        ]
    return rows


def _whitener(gram: Array, index: Array, floor: Array) -> Array:
    """T such that the given columns times T are an orthonormal basis of their span."""
    squares = gram.diagonal()[index]
    lengths = np.sqrt(np.where(squares > floor[index], squares, np.inf))
    values, vectors = np.linalg.eigh(gram[np.ix_(index, index)] / np.outer(lengths, lengths))
    kept = values > 1e-10
    return vectors[:, kept] / np.sqrt(values[kept]) / lengths[:, None]
