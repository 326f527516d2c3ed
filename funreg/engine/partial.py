"""Cox's (1972, JRSS B 34) partial likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from funreg._typing import Array
from funreg.designs import Arrow, CodedDesign, DenseDesign, Partitions, sum_by, whole
from funreg.engine.chunk import Chunk, joined_chunks
from funreg.engine.likelihood import Expansion, Likelihood
from funreg.engine.risk_sets import Hazards, RiskSets, scaled_rows
from funreg.errors import FunregError
from funreg.families import Family

_SPARSE_RATIO = 20  # of all the columns to the dense ones, beyond which sparse products were measured to be faster


@dataclass(eq=False, kw_only=True)
class PartialLikelihood(Likelihood):
    """Half the deviance is Σₑ log Σᵢ Aₑᵢ wᵢ exp(ηᵢ) − Σᵢ wᵢ δᵢ ηᵢ, over events e and subjects i.

    So its derivatives are the cumulants of x within each risk set, added up: the mean, the covariance, and so on.

    A frailty ties all its levels together through the risk sets, so the Hessian is dense. But with sparse columns, each
    product with the risk sets' means is a running total, whose cost is the rows times the columns and not their square.
    """

    chunk: Chunk  # whose dense columns are centred in each stratum
    sets: RiskSets
    centres: Array  # what was taken from each stratum's columns

    @classmethod
    def of(cls, sample: Partitions[Chunk], family: Family) -> Self:
        chunk = joined_chunks(sample.collect(whole))
        design = chunk.design
        assert isinstance(design, DenseDesign | CodedDesign) and chunk.times is not None
        sets = RiskSets.of(chunk.times, chunk.y, chunk.weights, family.variant)
        if not len(sets.events):
            raise FunregError("No events are left to fit: all are missing or have weight zero.")

        # Taking away one member first makes a column that is constant in each stratum exactly zero.
        strata = chunk.times[:, 2].astype(int)
        count = strata.max() + 1
        members = np.zeros(count, dtype=int)
        members[strata] = np.arange(len(strata))
        dense = design.dense if isinstance(design, CodedDesign) else design
        origins = dense.matrix[members]
        matrix = np.subtract(dense.matrix, origins[strata], order="C")
        means = sum_by(strata, count, matrix) / np.maximum(np.bincount(strata), 1)[:, None]
        matrix -= means[strata]
        centres = np.zeros((count, design.size))
        if isinstance(design, CodedDesign):
            centres[:, ~design.is_coded] = origins + means
            chunk = replace(chunk, design=replace(design, dense=DenseDesign(matrix)))
        else:
            centres[:] = origins + means
            chunk = replace(chunk, design=DenseDesign(matrix))
        return cls(family=family, nobs=int(np.count_nonzero(chunk.weights)), chunk=chunk, sets=sets, centres=centres)

    @cached_property
    def _is_sparse(self) -> bool:
        design = self.chunk.design
        return isinstance(design, CodedDesign) and design.size > _SPARSE_RATIO * (design.dense.size + 1)

    @cached_property
    def _columns(self) -> Any:
        """x, as a sparse matrix if that is faster."""
        return self.chunk.design.sparse if self._is_sparse else self.x  # type: ignore[attr-defined]

    @cached_property
    def x(self) -> Array:
        return self.chunk.design.matrix  # type: ignore[attr-defined]

    def hazards(self, coef: Array) -> Hazards:
        assert self.chunk.times is not None
        return Hazards(self.sets, self.chunk.times, self.chunk.predictor(coef), self.chunk.weights)

    def covariance(self, hazards: Hazards, means: Array, factors: Array) -> Array:
        """The sum of the covariances of x in the risk sets, each times its event's factor."""
        squares = self.chunk.design.gram(hazards.accumulated(factors)).head
        if self._is_sparse:
            return squares - self._with_means(hazards, means, means * factors[:, None])
        return squares - DenseDesign(means).gram(self.sets.masses * factors).head

    def _with_means(self, hazards: Hazards, means: Array, values: Array) -> Array:
        """The weighted sum over the events of the outer products of their values and their means."""
        if self._is_sparse:
            return hazards.products_with_means(values, self._columns)
        return values.T @ (means * self.sets.masses[:, None])

    def expand(self, coef: Array, expected: bool = False) -> Expansion:
        with np.errstate(all="ignore"):  # a trial step may empty a risk set; the deviance says so
            hazards = self.hazards(coef)
            hessian = self.covariance(hazards, hazards.mean(self._columns), np.ones(len(hazards.totals)))
            deviance = hazards.deviance if (hazards.totals > 0).all() else np.nan
            return Expansion(deviance, (hazards.expected - hazards.counts) @ self._columns, Arrow.dense(hessian))

    def hessian_changes(self, coef: Array, moves: Array, expected: bool) -> list[Arrow]:
        hazards = self.hazards(coef)
        means = hazards.mean(self._columns)
        changes = []
        for move in (self._columns @ moves).T:
            weights = hazards.expected * move - hazards.accumulated(hazards.mean(move))
            cross = self._with_means(hazards, means, _mean_change(hazards, self._columns, means, move))
            changes.append(Arrow.dense(self.chunk.design.gram(weights).head - cross - cross.T))
        return changes

    def curvature(self, coef: Array, moves: Array, matrix: Arrow, expected: bool) -> tuple[Array, Array]:
        """With Q = (x − x̄)'V(x − x̄) in each risk set, these are its cumulants with x, and with two moves."""
        hazards = self.hazards(coef)
        masses = self.sets.masses
        means = hazards.mean(self._columns)
        leverage = self.chunk.design.variance(matrix)
        eta_moves = self._columns @ moves
        changes = np.array([_mean_change(hazards, self._columns, means, move) for move in eta_moves.T])
        if self._is_sparse:
            pulled = hazards.mean(pulled_rows := self._columns @ matrix.head)
            pulled_changes = np.array([_mean_change(hazards, pulled_rows, pulled, move) for move in eta_moves.T])
        else:
            pulled, pulled_changes = means @ matrix.head, changes @ matrix.head
        mean_leverage = hazards.mean(leverage)
        constant = 2 * np.einsum("ej,ej->e", pulled, means) - mean_leverage
        in_eta = hazards.expected * leverage + hazards.accumulated(constant)
        in_eta -= 2 * np.einsum("ij,ij->i", hazards.accumulated(pulled), self.x)

        mean_moves = hazards.mean(eta_moves)
        with_q = hazards.mean(eta_moves * leverage[:, None]) - mean_moves * mean_leverage[:, None]
        with_q -= 2 * np.einsum("ej,kej->ek", pulled, changes)
        cross = mean_moves.T * masses @ with_q
        through_means = np.tensordot(pulled_changes * masses[:, None], changes, ((1, 2), (1, 2)))
        return in_eta @ self._columns, eta_moves.T * in_eta @ eta_moves - cross - cross.T - 2 * through_means

    @cached_property
    def _information(self) -> Arrow:
        """A column that is constant in every risk set, as a function of time is, has only rounding error."""
        hessian = self.expand(np.zeros(self.x.shape[1])).hessian.head
        varies = hessian.diagonal() > 1e-11 * (self.hazards(np.zeros(len(hessian))).expected @ self.x**2)
        return Arrow.dense(hessian * np.outer(varies, varies))

    def information(self) -> Arrow:
        return self._information

    def transformed(self, change: Array) -> Self:
        design = self.chunk.design.transformed(change) if self._is_sparse else DenseDesign(self.x @ change)
        return replace(self, chunk=replace(self.chunk, design=design), centres=self.centres @ change)

    def dispersion(self, coef: Array, step: Array, deviance: float, edf: float) -> tuple[float, bool]:
        """If the likelihood rises without end, Newton's steps stay long."""
        return 1.0, bool(np.ptp((self.x @ step)[self.chunk.weights > 0]) > 0.1 or (deviance < 1e-3 and edf > 0))

    def score_residuals(self, hazards: Hazards, factors: Array) -> Array:
        """Each subject's share of the score, with each event counted by its factor (Lin and Wei 1989, JASA 84)."""
        own = -hazards.accumulated(factors)
        own[self.sets.events] += hazards.counts[self.sets.events] * factors
        return self.x * own[:, None] - hazards.residuals(hazards.mean(self._columns) * factors[:, None])


def _mean_change(hazards: Hazards, columns: Any, means: Array, move: Array) -> Array:
    """The covariance of some columns with a move of η in each risk set, which is the change in their means."""
    return hazards.mean(scaled_rows(columns, move)) - means * hazards.mean(move)[:, None]
