"""Cox's (1972, JRSS B 34) partial likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from funreg._typing import Array
from funreg.designs import Arrow, DenseDesign, Partitions, sum_by, whole
from funreg.engine.chunk import Chunk, joined_chunks
from funreg.engine.likelihood import Expansion, Likelihood
from funreg.engine.risk_sets import Hazards, RiskSets
from funreg.errors import FunregError
from funreg.families import Family


@dataclass(eq=False, kw_only=True)
class PartialLikelihood(Likelihood):
    """Half the deviance is Σₑ log Σᵢ Aₑᵢ wᵢ exp(ηᵢ) − Σᵢ wᵢ δᵢ ηᵢ, over events e and subjects i.

    So its derivatives are the cumulants of x within each risk set, added up: the mean, the covariance, and so on.
    """

    chunk: Chunk  # whose columns are centred in each stratum
    sets: RiskSets
    centres: Array  # what was taken from each stratum's columns

    @classmethod
    def of(cls, sample: Partitions[Chunk], family: Family) -> Self:
        chunk = joined_chunks(sample.collect(whole))
        assert isinstance(chunk.design, DenseDesign) and chunk.times is not None
        sets = RiskSets.of(chunk.times, chunk.y, chunk.weights, family.variant)
        if not len(sets.events):
            raise FunregError("No events are left to fit: all are missing or have weight zero.")

        # Taking away one member first makes a column that is constant in each stratum exactly zero.
        strata = chunk.times[:, 2].astype(int)
        count = strata.max() + 1
        members = np.zeros(count, dtype=int)
        members[strata] = np.arange(len(strata))
        origins = chunk.design.matrix[members]
        matrix = np.subtract(chunk.design.matrix, origins[strata], order="C")
        means = sum_by(strata, count, matrix) / np.maximum(np.bincount(strata), 1)[:, None]
        matrix -= means[strata]
        centred = replace(chunk, design=DenseDesign(matrix))
        return cls(
            family=family, nobs=int(np.count_nonzero(chunk.weights)), chunk=centred, sets=sets, centres=origins + means
        )

    @property
    def x(self) -> Array:
        return self.chunk.design.matrix  # type: ignore[attr-defined]

    def hazards(self, coef: Array) -> Hazards:
        assert self.chunk.times is not None
        return Hazards(self.sets, self.chunk.times, self.chunk.predictor(coef), self.chunk.weights)

    def covariance(self, hazards: Hazards, means: Array, factors: Array) -> Array:
        """The sum of the covariances of x in the risk sets, each times its event's factor."""
        squares = self.chunk.design.gram(hazards.accumulated(factors)).head
        return squares - DenseDesign(means).gram(self.sets.masses * factors).head

    def expand(self, coef: Array, expected: bool = False) -> Expansion:
        with np.errstate(all="ignore"):  # a trial step may empty a risk set; the deviance says so
            hazards = self.hazards(coef)
            hessian = self.covariance(hazards, hazards.mean(self.x), np.ones(len(hazards.totals)))
            deviance = hazards.deviance if (hazards.totals > 0).all() else np.nan
            return Expansion(deviance, (hazards.expected - hazards.counts) @ self.x, Arrow.dense(hessian))

    def _mean_change(self, hazards: Hazards, means: Array, move: Array) -> Array:
        """The covariance of x with a move of η in each risk set, which is the change in its mean."""
        return hazards.mean(self.x * move[:, None]) - means * hazards.mean(move)[:, None]

    def hessian_changes(self, coef: Array, moves: Array, expected: bool) -> list[Arrow]:
        hazards = self.hazards(coef)
        means = hazards.mean(self.x)
        weighted_means = means.T * self.sets.masses
        changes = []
        for move in moves.T @ self.x.T:
            weights = hazards.expected * move - hazards.accumulated(hazards.mean(move))
            cross = weighted_means @ self._mean_change(hazards, means, move)
            changes.append(Arrow.dense(self.chunk.design.gram(weights).head - cross - cross.T))
        return changes

    def curvature(self, coef: Array, moves: Array, matrix: Arrow, expected: bool) -> tuple[Array, Array]:
        """With Q = (x − x̄)'V(x − x̄) in each risk set, these are its cumulants with x, and with two moves."""
        hazards = self.hazards(coef)
        masses = self.sets.masses
        means = hazards.mean(self.x)
        leverage = self.chunk.design.variance(matrix)
        pulled = means @ matrix.head
        mean_leverage = hazards.mean(leverage)
        constant = 2 * np.einsum("ej,ej->e", pulled, means) - mean_leverage
        in_eta = hazards.expected * leverage + hazards.accumulated(constant)
        in_eta -= 2 * np.einsum("ij,ij->i", hazards.accumulated(pulled), self.x)

        eta_moves = self.x @ moves
        mean_moves = hazards.mean(eta_moves)
        changes = np.array([self._mean_change(hazards, means, move) for move in eta_moves.T])
        with_q = hazards.mean(eta_moves * leverage[:, None]) - mean_moves * mean_leverage[:, None]
        with_q -= 2 * np.einsum("ej,kej->ek", pulled, changes)
        cross = mean_moves.T * masses @ with_q
        through_means = np.tensordot(changes @ matrix.head * masses[:, None], changes, ((1, 2), (1, 2)))
        return in_eta @ self.x, eta_moves.T * in_eta @ eta_moves - cross - cross.T - 2 * through_means

    @cached_property
    def _information(self) -> Arrow:
        """A column that is constant in every risk set, as a function of time is, has only rounding error."""
        hessian = self.expand(np.zeros(self.x.shape[1])).hessian.head
        varies = hessian.diagonal() > 1e-11 * (self.hazards(np.zeros(len(hessian))).expected @ self.x**2)
        return Arrow.dense(hessian * np.outer(varies, varies))

    def information(self) -> Arrow:
        return self._information

    def transformed(self, change: Array) -> Self:
        chunk = replace(self.chunk, design=DenseDesign(self.x @ change))
        return replace(self, chunk=chunk, centres=self.centres @ change)

    def dispersion(self, coef: Array, step: Array, deviance: float, edf: float) -> tuple[float, bool]:
        """If the likelihood rises without end, Newton's steps stay long."""
        return 1.0, bool(np.ptp((self.x @ step)[self.chunk.weights > 0]) > 0.1 or (deviance < 1e-3 and edf > 0))

    def score_residuals(self, hazards: Hazards, factors: Array) -> Array:
        """Each subject's share of the score, with each event counted by its factor (Lin and Wei 1989, JASA 84)."""
        own = -hazards.accumulated(factors)
        own[self.sets.events] += hazards.counts[self.sets.events] * factors
        return self.x * own[:, None] - hazards.residuals(hazards.mean(self.x) * factors[:, None])
