"""How the design is cut into chunks: few enough to make passes cheap, and with each cluster whole when that matters."""

from itertools import pairwise

import numpy as np

from funreg._typing import Array
from funreg.designs import Design, Partitions
from funreg.designs.partitions import Plan, whole
from funreg.designs.rows import observations_of, stack, take_units, unit_lengths
from funreg.engine import Chunk
from funreg.formula import Layout
from funreg.inference.sandwich import Clustered
from funreg.terms import Frame, Points, Variable

CHUNK_VALUES = 2**19, 2**23  # the least and the most that chunks are joined up to


def chunks_of(frames: Partitions[Frame], layout: Layout, weights: Variable | None) -> Partitions[Chunk]:
    """The design of the training rows, kept. It is far narrower than the curves, so several blocks share a chunk."""
    is_on_grid = layout.response.grid is not None and not layout.response.is_ragged
    if is_on_grid and len(frames) > 1 and not frames.is_remote and not layout.grouped:
        # Response curves are at hand, so each pass reads them where they are, and no copy of them is kept.
        return frames.zip(frames.map(_design, layout).kept()).map(_with_response, layout, weights)
    chunks = frames.map(layout.chunk, weights)
    if len(frames) > 2:
        points = 1 if layout.response.grid is None else len(layout.response.grid)
        values = np.array(frames.collect(len)) * (sum(block.term.size for block in layout.blocks) + 2 * points)
        # Each chunk's cross-products cost as much as they are large, which with many random levels is much.
        products = layout.size * sum(block.size for block in layout.shared)
        count = values.sum() / max(np.clip(values.sum() / 32, *CHUNK_VALUES), 4 * products)
        homes = (np.cumsum(values) - values / 2) * 2 * np.ceil(count / 2) // values.sum()
        starts = np.flatnonzero(np.diff(homes, prepend=-1, append=np.inf))
        chunks = chunks.regroup([[(j, None) for j in range(*run)] for run in pairwise(starts)], whole, _joined)
    return chunks.kept()


def _design(frame: Frame, layout: Layout) -> Design:
    assert layout.response.grid is not None
    return layout.design(frame, Points.on_grid(len(frame), layout.response.grid))


def _with_response(pair: tuple[Frame, Design], layout: Layout, weights: Variable | None) -> Chunk:
    frame, design = pair
    y, prior, points = layout.response.observe(frame, weights)
    return Chunk(design, y, prior, layout.offset(frame, points))


def _joined(chunks: list[Chunk]) -> Chunk:
    if len(chunks) == 1:
        return chunks[0]
    y, weights = np.concatenate([c.y for c in chunks]), np.concatenate([c.weights for c in chunks])
    offset = np.concatenate([c.offset for c in chunks]) if np.ndim(chunks[0].offset) else chunks[0].offset
    return Chunk(stack([chunk.design for chunk in chunks]), y, weights, offset)


def clustered(sample: Partitions[Chunk], clusters: Array | None) -> Partitions[Clustered]:
    """The sample with each cluster in one part. `clusters` has a code for each unit; without it each is its own."""
    if len(sample) == 1 and not sample.is_remote:
        return sample.map(_with_clusters, clusters)
    if clusters is None:
        return sample.lazy().map(_with_clusters, None)
    sample = sample.kept()
    counts = sample.collect(_count_units)
    # A cluster moves to the chunk of a random one of its units: that balances the load, and sorted data stay put.
    order, homes = np.random.default_rng(0).permutation(len(clusters)), np.zeros(clusters.max() + 1, dtype=int)
    homes[clusters[order]] = np.repeat(np.arange(len(counts)), counts)[order]
    plan: Plan = [[] for _ in counts]
    for j, own in enumerate(np.split(clusters, np.cumsum(counts)[:-1])):
        order = np.argsort(homes[own], kind="stable")
        targets, starts = np.unique(homes[own][order], return_index=True)
        for home, units in zip(targets, np.split(order, starts[1:]), strict=True):
            plan[home].append((j, (units, own[units])))
    return sample.regroup([entry for entry in plan if entry], _taken, _reunited).kept()


def _count_units(chunk: Chunk) -> int:
    return len(unit_lengths(chunk.design))


def _with_clusters(chunk: Chunk, clusters: Array | None) -> Clustered:
    return Clustered(chunk, np.arange(_count_units(chunk)) if clusters is None else clusters)


def _taken(chunk: Chunk, what: tuple[Array, Array]) -> Clustered:
    units, clusters = what
    rows = observations_of(chunk.design, units)
    offset = chunk.offset[rows] if isinstance(chunk.offset, np.ndarray) else chunk.offset
    return Clustered(Chunk(take_units(chunk.design, units), chunk.y[rows], chunk.weights[rows], offset), clusters)


def _reunited(parts: list[Clustered]) -> Clustered:
    clusters = np.unique(np.concatenate([part.clusters for part in parts]), return_inverse=True)[1]
    return Clustered(_joined([part.chunk for part in parts]), clusters)
