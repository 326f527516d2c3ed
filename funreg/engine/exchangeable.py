"""The working covariance of single values in clusters: one correlation for every pair within a cluster."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from funreg._typing import Array
from funreg.designs import DenseDesign, Partitions, sum_by
from funreg.engine.correlation import WorkingCovariance, linearised
from funreg.engine.estimate import Estimate
from funreg.engine.fit import fit_penalized
from funreg.engine.ladder import best_rung
from funreg.engine.rows import Chunk
from funreg.families import Family, Gaussian

_RATIOS = np.append(0, np.geomspace(0.003, 300, 11))


@dataclass(frozen=True, eq=False)
class Exchangeable(WorkingCovariance):
    """`scale` (I + `ratio` 11'), as a random intercept for each cluster would give."""

    ratio: float

    note = "The estimate and its smoothing allow for a working correlation within the clusters."

    @classmethod
    def learn(cls, sample: Partitions[Chunk], fit: Estimate, penalties: Array, **options: Any) -> Self:
        """By REML, with the smoothing. Residuals would not do, as a rough fit takes up the clusters' levels."""
        sizes = np.concatenate(sample.collect(_cluster_sizes))

        def profile(ratio: float) -> tuple[float, float]:
            whitened = sample.map(cls(1.0, ratio).whitened, fit.family, fit.coef)
            estimate = fit_penalized(whitened, penalties, Gaussian.of(), **options)
            return estimate.criterion + np.log1p(ratio * sizes).sum() / 2, estimate.scale

        criteria = np.array([profile(ratio)[0] for ratio in _RATIOS])
        best = best_rung(criteria - criteria.min() + 1)
        ratio = _RATIOS[best]
        if 1 < best < len(_RATIOS) - 1:  # the vertex of a parabola through the best rung and its neighbours
            below, at, above = criteria[best - 1 : best + 2]
            ratio *= (_RATIOS[best + 1] / ratio) ** ((below - above) / (2 * (below - 2 * at + above)))
        return cls(profile(ratio)[1], ratio)

    def whitened(self, chunk: Chunk, family: Family, coef: Array) -> Chunk:
        """Each row less a share of its cluster's mean."""
        assert isinstance(chunk.design, DenseDesign) and chunk.clusters is not None
        working = linearised(chunk, family, coef)
        is_seen = working.weights > 0
        columns = np.column_stack([chunk.design.matrix, working.y]) * np.sqrt(working.weights)[:, None]
        sizes = np.maximum(_cluster_sizes(chunk), 1)
        shares = 1 - 1 / np.sqrt(1 + self.ratio * sizes)
        means = sum_by(chunk.clusters, len(sizes), columns) / sizes[:, None]
        columns -= (shares[:, None] * means)[chunk.clusters] * is_seen[:, None]
        return Chunk(DenseDesign(columns[:, :-1]), columns[:, -1], is_seen.astype(float))


def _cluster_sizes(chunk: Chunk) -> Array:
    assert chunk.clusters is not None
    return np.bincount(chunk.clusters, chunk.weights > 0)
