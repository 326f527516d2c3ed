"""Predictor curves on the training grid, with their gaps filled."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from funreg._typing import Array
from funreg.curves import Coverage, Curves, concatenate_curves, is_complete, same_grid
from funreg.curves.storage import Ragged
from funreg.decompose import FPCA, fill, fit_fpca
from funreg.decompose.sample import place
from funreg.designs import Partitions
from funreg.errors import FunregError


@dataclass(eq=False)
class Filler:
    """Puts curves on `grid`. What was not observed comes from the FPCA of the training curves.

    For complete training curves that FPCA is of a sample, and is computed when first needed, which may be never.
    """

    name: str
    grid: Array
    is_sparse: bool
    incomplete: int
    training: Partitions[Curves] | None

    @classmethod
    def learn(cls, name: str, coverage: Coverage, training: Partitions[Curves], sample: Partitions[Curves]) -> Self:
        filler = cls(name, coverage.grid(), coverage.is_sparse, coverage.n_incomplete, None)
        if len(filler.grid) < 2:
            raise FunregError(f"The curves {name} are observed at a single position. Enter that value as a number.")
        if filler.incomplete:
            filler.fpca = _components(training)
        elif not sample.is_remote:
            filler.training = sample.kept()
        else:  # the cluster may be gone by the time that it is needed
            with suppress(FunregError):
                filler.fpca = sample.together(_components_of_list)
        return filler

    @cached_property
    def fpca(self) -> FPCA:
        if self.training is None:
            raise FunregError(f"The training curves {self.name} do not vary, so they cannot fill gaps in new ones.")
        return self.training.together(_components_of_list)

    def __call__(self, curves: Curves, is_training: bool = False) -> Array:
        if not len(curves):
            return np.empty((0, len(self.grid)))
        is_whole = (is_training and not self.incomplete and not curves.storage.is_ragged) or is_complete(curves)
        if is_whole and not self.is_sparse and same_grid(self.grid, curves.grid):
            return curves.to_matrix()
        if self.is_sparse:
            return fill(self.fpca, curves, self.grid)
        values = self._at_grid(curves)
        gaps = np.isnan(values)
        if len(rows := np.flatnonzero(gaps.any(axis=1))):
            values[rows] = np.where(gaps[rows], fill(self.fpca, curves[rows], self.grid), values[rows])
        return values

    def _at_grid(self, curves: Curves) -> Array:
        """What each curve's own points say at `grid`, however it is stored and whatever is stored with it.

        A curve whose points are all on the grid keeps its gaps. Any other is interpolated between near points.
        """
        if not curves.storage.is_ragged and same_grid(self.grid, curves.grid):
            return np.array(curves.to_matrix(), dtype=float)
        values = place(curves, self.grid)
        is_off_grid = (~np.isnan(values)).sum(axis=1) < curves.storage.counts()
        widest = max(2.5 * np.diff(self.grid).max(), 0.1 * np.ptp(self.grid))
        others = curves[is_off_grid]
        _, times, measured = others.storage.points()
        offsets = np.concatenate([[0], np.cumsum(others.storage.counts())])
        values[is_off_grid] = Ragged(offsets, times, measured).interpolate(self.grid, widest)
        return values

    def note(self) -> list[str]:
        if self.is_sparse:
            return [f"The curves {self.name} are sparse or irregular; each was reconstructed from their FPCA."]
        if self.incomplete:
            return [f"Gaps in {self.incomplete:,} of the curves {self.name} were filled from their FPCA."]
        return []


def _components(curves: Partitions[Curves]) -> FPCA:
    return fit_fpca(curves, with_scores=False)


def _components_of_list(parts: list[Curves]) -> FPCA:
    return _components(Partitions([concatenate_curves(parts)]))
