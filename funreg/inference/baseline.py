"""The baseline hazard of a Cox model, with what the errors of survival curves need (Tsiatis 1981, Ann. Statist. 9)."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.designs import sum_by
from funreg.engine.partial import PartialLikelihood
from funreg.engine.risk_sets import Hazards

_STAGES = 30  # of each stratum's events, at which a clustered variance is worked out


@dataclass(frozen=True, eq=False)
class Baseline:
    """Where the design row is x, log Λ(t) is `log_hazard` + x'β, and its variance `variance` + x'`slopes` + x'Vx."""

    times: Array  # of events, stratum after stratum
    strata: Array
    log_hazard: Array
    variance: Array
    slopes: Array
    ends: Array  # of each stratum's follow-up

    @classmethod
    def of(cls, likelihood: PartialLikelihood, coef: Array, covariance: Array, influence: "Influence | None") -> Self:
        """Breslow's estimate, with Efron's rule for ties if the fit had it."""
        sets = likelihood.sets
        hazards = likelihood.hazards(coef)
        steps = sets.masses / hazards.totals

        def running(values: Array) -> Array:
            return pd.DataFrame(sets.at_each_time(values)).groupby(sets.strata).cumsum().to_numpy()

        hazard, variance = running(np.column_stack([steps, steps / hazards.totals])).T
        centres = likelihood.centres[sets.strata]
        means = centres + running(hazards.mean(likelihood.x) * steps[:, None]) / hazard[:, None]
        variance = variance / hazard**2
        with_coef = np.zeros(means.shape)
        if influence:
            ratios, with_coef = influence.on_hazard(likelihood, hazards, hazard, variance)
            variance = variance * ratios
        pulled = means @ covariance

        assert likelihood.chunk.times is not None
        _, exits, strata = likelihood.chunk.times.T
        ends = np.full(len(likelihood.centres), -np.inf)
        np.maximum.at(ends, strata.astype(int), exits)
        return cls(
            times=sets.times,
            strata=sets.strata,
            log_hazard=np.log(hazard) - centres @ coef - hazards.levels[sets.strata],
            variance=variance + np.sum(means * (pulled - 2 * with_coef), axis=1),
            slopes=2 * (with_coef - pulled),
            ends=ends,
        )

    def at(self, t: Array, strata: Array, x: Array, eta: Array, variance: Array) -> tuple[Array, Array]:
        """log Λ and its standard error, as rows x times; NaN after follow-up ends. `variance` is that of `eta`."""
        log_hazard, se = np.full((2, len(x), len(t)), np.nan)
        for stratum in np.unique(strata):
            rows = strata == stratum
            start, stop = self.strata.searchsorted([stratum, stratum + 1])
            places = start + self.times[start:stop].searchsorted(t, "right") - 1
            has_begun = places >= start
            unknown = np.where(t > self.ends[stratum], np.nan, 0.0)
            total = variance[rows, None] + self.variance[places] + x[rows] @ self.slopes[places].T
            log_hazard[rows] = np.where(has_begun, eta[rows, None] + self.log_hazard[places], -np.inf) + unknown
            se[rows] = np.sqrt(np.maximum(total, 0)) * has_begun + unknown
        return log_hazard, se


@dataclass(frozen=True, eq=False)
class Influence:
    """Each row's cluster, and H⁻¹, which takes a cluster's score to its part of the coefficients' error."""

    clusters: Array
    inverse: Array

    def on_hazard(
        self, likelihood: PartialLikelihood, hazards: Hazards, hazard: Array, variance: Array
    ) -> tuple[Array, Array]:
        """At each time, the clustered variance of log Λ over the model's, and its covariance with the coefficients."""
        sets = likelihood.sets
        assert likelihood.chunk.times is not None
        n_strata = len(likelihood.centres)
        scores = likelihood.score_residuals(hazards, np.ones(len(sets.events)))
        errors = sum_by(self.clusters, self.clusters.max() + 1, scores) @ self.inverse
        pairs, codes = np.unique(
            self.clusters * n_strata + likelihood.chunk.times[:, 2].astype(int), return_inverse=True
        )
        clusters, strata = np.divmod(pairs, n_strata)

        stages = np.ceil(_STAGES * pd.Series(sets.times).groupby(sets.strata).rank(pct=True).to_numpy())
        ratios = np.ones(len(stages))
        with_coef = np.zeros((len(stages), len(self.inverse)))
        for stage in np.unique(stages):
            factors = (stages <= stage)[sets.slots] / hazards.totals
            parts = np.bincount(codes, hazards.residuals(factors))
            chosen = np.flatnonzero(stages == stage)
            last = pd.Series(chosen).groupby(sets.strata[chosen]).transform("max").to_numpy()
            squares = np.bincount(strata, parts**2, n_strata)[sets.strata[chosen]]
            products = sum_by(strata, n_strata, parts[:, None] * errors[clusters])[sets.strata[chosen]]
            ratios[chosen] = squares / (hazard**2 * variance)[last]
            with_coef[chosen] = products / hazard[last, None]
        return ratios, with_coef
