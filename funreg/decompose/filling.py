"""Predictor curves on the training grid, with what was not observed filled in."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from funreg._typing import Array
from funreg.curves import Coverage, Curves, is_complete, same_grid
from funreg.curves.storage import Ragged
from funreg.decompose.conditional import Conditional, Doubt, calibrate
from funreg.decompose.gaps import fill_gaps, learn_from_complete, learn_gaps
from funreg.decompose.mixed import Subjects
from funreg.decompose.sample import place, stand_in_grid
from funreg.decompose.unseen import extremes, overshoot, unseen_covariance, widest
from funreg.designs import Partitions
from funreg.errors import FunregError, warn


@dataclass(eq=False)
class Filler:
    """Puts curves on `grid`. Sparse curves are replaced by their expectations, and others keep what was observed.

    If the training curves were complete, the model of gaps is of a sample, and is learned when first needed.
    """

    name: str
    grid: Array
    is_sparse: bool
    incomplete: int
    training: Partitions[Curves] | None = None
    noisy: Conditional | None = None  # the model of curves that are sparse, or that a term takes for noisy
    doubt: Doubt | None = None  # about that model
    caution: str = ""

    @classmethod
    def on_grid(cls, name: str, coverage: Coverage, curves: Partitions[Curves]) -> Self:
        """A filler that has yet to `learn`."""
        if len(coverage.positions) < 2:
            raise FunregError(f"The curves {name} are observed at a single position. Enter that value as a number.")
        filler = cls(name, stand_in_grid(curves, coverage, 101), coverage.is_sparse, coverage.n_incomplete)
        if filler.incomplete and (caution := unseen_covariance(curves, coverage, f"the curves {name}")):
            filler.caution = caution
            warn(caution)
        return filler

    def learn_noise(self, parts: Partitions[Subjects], n_covariates: int) -> None:
        self.noisy, self.doubt = calibrate(parts, self.grid, n_covariates)
        if self.is_sparse and not self.caution:
            observed = parts.merge(widest, _observed_extremes)
            rebuilt = parts.merge(widest, _rebuilt_extremes, self.noisy, self.grid)
            if caution := overshoot(observed, rebuilt, f"the curves {self.name}"):
                self.caution = caution
                warn(caution)

    def learn_gaps(self, parts: Partitions[Subjects], sample: Partitions[Subjects], n_curves: int) -> None:
        self.gappy = learn_gaps(parts, sample, self.grid, n_curves)

    def keep_for_gaps(self, sample: Partitions[Curves]) -> None:
        if not sample.is_remote:
            self.training = sample.kept()
            return
        with suppress(FunregError):  # the cluster may be gone by the time that the model is needed
            self.gappy = learn_from_complete(sample, self.grid)

    @cached_property
    def gappy(self) -> Conditional:
        with suppress(FunregError):
            if self.training is not None:
                return learn_from_complete(self.training, self.grid)
        raise FunregError(f"The training curves {self.name} do not vary, so they cannot fill gaps in new ones.")

    @property
    def has_covariates(self) -> bool:
        """Whether the training curves were filled given any."""
        model = self.noisy if self.is_sparse else self.gappy if self.incomplete else None
        return model is not None and len(model.slopes) > 0

    def __call__(self, subjects: Subjects, denoise: bool = False, is_training: bool = False) -> Array:
        """Rows with NaN for their covariates are filled without them."""
        curves = subjects.curves
        if not len(curves):
            return np.empty((0, len(self.grid)))
        is_noisy = denoise or self.is_sparse
        is_whole = (is_training and not self.incomplete and not curves.storage.is_ragged) or is_complete(curves)
        if is_whole and not is_noisy and same_grid(self.grid, curves.grid):
            return curves.to_matrix()
        values = np.full((len(curves), len(self.grid)), np.nan) if is_noisy else self._at_grid(curves)
        is_wanting = np.isnan(values).any(axis=1)
        if not is_wanting.any():
            return values
        model = self.noisy if is_noisy else self.gappy
        assert model is not None
        is_known = ~np.isnan(subjects.covariates[:, : len(model.slopes)]).any(axis=1)
        for chosen, one in [(is_wanting & is_known, model), (is_wanting & ~is_known, model.marginal)]:
            if len(rows := np.flatnonzero(chosen)):
                some = curves if len(rows) == len(curves) else curves[rows]
                values[rows] = self._filled(
                    one, Subjects(some, subjects.covariates[rows, : len(one.slopes)]), values[rows]
                )
        return values

    def _filled(self, model: Conditional, subjects: Subjects, values: Array) -> Array:
        """The Markov part of a model needs points on its grid. Any other curve is filled from the components."""
        is_on_grid = (~np.isnan(values)).sum(axis=1) >= np.maximum(subjects.curves.storage.counts() / 2, 1)
        is_local = is_on_grid & (model.local > 0)
        if is_local.any():
            values[is_local] = fill_gaps(model, values[is_local], subjects.covariates[is_local])
        if not is_local.all():
            others = subjects.take(np.flatnonzero(~is_local)) if is_local.any() else subjects
            seen = values[~is_local]
            values[~is_local] = np.where(np.isnan(seen), model.expected(others, self.grid), seen)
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

    def notes(self, covariates: list[str]) -> list[str]:
        given = f", given {', '.join(covariates)}" if covariates else ""
        notes = []
        if self.is_sparse:
            notes.append(
                f"The curves {self.name} are sparse or irregular; each was reconstructed from their FPCA{given}."
            )
        elif self.noisy:
            notes.append(
                f"The curves {self.name} have measurement error of variance {self.noisy.process.noise:.3g}; with "
                f"noise=True each was reconstructed from their FPCA{given}."
            )
        elif self.incomplete:
            notes.append(f"Gaps in {self.incomplete:,} of the curves {self.name} were filled from their FPCA{given}.")
        return notes + [self.caution] * bool(self.caution)


def _observed_extremes(subjects: Subjects) -> tuple[float, float]:
    return extremes(subjects.curves.storage.values)


def _rebuilt_extremes(subjects: Subjects, model: Conditional, grid: Array) -> tuple[float, float]:
    return extremes(model.expected(subjects, grid))


def filled(name: str, curves: Curves) -> Curves:
    """Curves on one grid, filled from each other."""
    parts: Partitions[Curves] = Partitions([curves])
    subjects = parts.map(Subjects.plain)
    filler = Filler.on_grid(name, Coverage.of(curves), parts)
    if filler.is_sparse:
        filler.learn_noise(subjects, 0)
    elif filler.incomplete:
        filler.learn_gaps(subjects, subjects, len(curves))
    return Curves(filler(Subjects.plain(curves)), filler.grid)
