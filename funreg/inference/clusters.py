"""Moving rows between chunks, so that each cluster is whole in one of them."""

import numpy as np

from funreg._typing import Array
from funreg.designs import Partitions
from funreg.designs.partitions import Plan
from funreg.designs.rows import observations_of, take_units, unit_lengths
from funreg.engine import Chunk
from funreg.engine.chunk import joined_chunks
from funreg.engine.condensed import condensed
from funreg.inference.sandwich import Clustered


def clustered(sample: Partitions[Chunk], clusters: Array | None, may_condense: bool = False) -> Partitions[Clustered]:
    """The sample with each cluster in one part. `clusters` has a code for each unit; without it each is its own.

    A least-squares problem that is wanted only for its clusters' scores `may_condense` their curves into fewer.
    """
    if len(sample) == 1 and not sample.is_remote:
        return sample.map(_with_clusters, clusters, may_condense)
    if clusters is None:
        return sample.lazy().map(_with_clusters, None, False)
    sample = sample.kept()
    counts = sample.collect(_count_units)
    # A cluster moves to the chunk of a random one of its units: that balances the load, and sorted data stay put.
    order = np.random.default_rng(0).permutation(len(clusters))
    homes = np.zeros(clusters.max() + 1, dtype=int)
    homes[clusters[order]] = np.repeat(np.arange(len(counts)), counts)[order]
    plan: Plan = [[] for _ in counts]
    for j, codes in enumerate(np.split(clusters, np.cumsum(counts)[:-1])):
        order = np.argsort(homes[codes], kind="stable")
        targets, starts = np.unique(homes[codes][order], return_index=True)
        for home, units in zip(targets, np.split(order, starts[1:]), strict=True):
            plan[home].append((j, (units, codes[units], may_condense)))
    return sample.regroup([entry for entry in plan if entry], _taken, _reunited).kept()


def _count_units(chunk: Chunk) -> int:
    return len(unit_lengths(chunk.design))


def _with_clusters(chunk: Chunk, clusters: Array | None, may_condense: bool) -> Clustered:
    units = np.arange(_count_units(chunk))
    if clusters is None:
        return Clustered(chunk, units)
    return Clustered(*((may_condense and condensed(chunk, units, clusters)) or (chunk, clusters)))


def _taken(chunk: Chunk, what: tuple[Array, Array, bool]) -> Clustered:
    units, clusters, may_condense = what
    if may_condense and (fewer := condensed(chunk, units, clusters)):
        return Clustered(*fewer)
    rows = observations_of(chunk.design, units)
    offset = chunk.offset[rows] if isinstance(chunk.offset, np.ndarray) else chunk.offset
    times = None if chunk.times is None else chunk.times[rows]
    whole = None if chunk.whole is None else take_units(chunk.whole, units)
    taken = Chunk(take_units(chunk.design, units), chunk.y[rows], chunk.weights[rows], offset, times, whole=whole)
    return Clustered(taken, clusters)


def _reunited(parts: list[Clustered]) -> Clustered:
    clusters = np.unique(np.concatenate([part.clusters for part in parts]), return_inverse=True)[1]
    return Clustered(joined_chunks([part.chunk for part in parts]), clusters)
