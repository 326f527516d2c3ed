"""Adding the indices one at a time, and testing each against the fit without it."""

from dataclasses import dataclass, field

import numpy as np

from funreg._typing import Array
from funreg.inference import TermTest
from funreg.models.fame.pursuit import Directions, Pursuit, Sample
from funreg.models.fame.search import Search

LEVEL = 0.05  # at which r="auto" adds an index
MOST = 5  # indices for r="auto"


@dataclass(eq=False)
class Stages:
    """The course of one fit."""

    seed: int
    earlier: dict[str, list[Array]] = field(default_factory=dict)  # a projection's directions before each was added
    refused: dict[str, float] = field(default_factory=dict)  # the p-value at which r="auto" stopped

    def fit(self, sample: Sample) -> Pursuit:
        """Every projection gets its first index, then its second, and so on. Each addition refits them all."""
        fit = Pursuit(sample, {}).run()
        limits = {label: each.r or min(each.rank, MOST) for label, each in sample.projections.items()}
        for level in range(max(limits.values())):
            for label, projection in sample.projections.items():
                if level >= limits[label] or label in self.refused:
                    continue
                search = self._search(fit, label)
                if level and projection.r is None and not (pvalue := search.test().pvalue) <= LEVEL:
                    self.refused[label] = pvalue
                    continue
                earlier = fit.directions.get(label, np.empty((0, len(projection.penalty))))
                self.earlier.setdefault(label, []).append(earlier)
                tries = [Pursuit(sample, fit.directions | {label: np.vstack([earlier, a])}) for a in search.starts()]
                fit = min(tries, key=lambda one: one.run(2, weigh=False).criterion).run()
        return fit.finish()

    def test(self, sample: Sample, directions: Directions, label: str, level: int) -> TermTest:
        """Whether an index adds to the earlier ones of its own projection, and to all the other terms."""
        null = Pursuit(sample, directions | {label: self.earlier[label][level]}).run()
        return self._search(null, label).test()

    def _search(self, null: Pursuit, label: str) -> Search:
        return Search(null, label, np.random.default_rng([self.seed, len(null.directions.get(label, []))]))
