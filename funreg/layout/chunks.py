"""How the design is cut into chunks, few enough to make passes over them cheap."""

from itertools import pairwise

import numpy as np

from funreg.designs import Design, Partitions, whole
from funreg.engine.chunk import Chunk, joined_chunks
from funreg.layout.layout import Layout
from funreg.terms import Frame, Points, Variable

CHUNK_VALUES = 2**19, 2**23  # the least and the most that chunks are joined up to


def chunks_of(frames: Partitions[Frame], layout: Layout, weights: Variable | None) -> Partitions[Chunk]:
    """The design of the training rows, kept. It is far narrower than the curves, so several blocks share a chunk."""
    is_on_grid = layout.response.grid is not None and not layout.response.is_ragged
    if is_on_grid and len(frames) > 1 and not frames.is_remote and not layout.grouped:
        # Response curves are at hand, so each pass reads them where they are, and no copy of them is kept.
        return frames.zip(frames.map(_design, layout).kept()).map(_with_response, layout, weights)
    chunks = frames.map(layout.chunk, weights)
    if not layout.response.is_by_row:
        return Partitions([joined_chunks(chunks.collect(whole))])
    if len(frames) > 2:
        points = 1 if layout.response.grid is None else len(layout.response.grid)
        values = np.array(frames.collect(len)) * (sum(block.term.size for block in layout.blocks) + 2 * points)
        # Each chunk's cross-products cost as much as they are large, which with many random levels is much.
        products = layout.size * sum(block.size for block in layout.shared)
        count = values.sum() / max(np.clip(values.sum() / 32, *CHUNK_VALUES), 4 * products)
        homes = (np.cumsum(values) - values / 2) * 2 * np.ceil(count / 2) // values.sum()
        starts = np.flatnonzero(np.diff(homes, prepend=-1, append=np.inf))
        chunks = chunks.regroup([[(j, None) for j in range(*run)] for run in pairwise(starts)], whole, joined_chunks)
    return chunks.kept()


def _design(frame: Frame, layout: Layout) -> Design:
    assert layout.response.grid is not None
    return layout.design(frame, Points.on_grid(len(frame), layout.response.grid))


def _with_response(pair: tuple[Frame, Design], layout: Layout, weights: Variable | None) -> Chunk:
    frame, design = pair
    y, prior, points = layout.response.observe(frame, weights)
    return Chunk(design, y, prior, layout.offset(frame, points))
