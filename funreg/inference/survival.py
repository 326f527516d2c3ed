"""A Cox fit, with what follows from its risk sets."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from funreg._blas import single_thread
from funreg._typing import Array
from funreg.designs import Arrow, sum_by
from funreg.engine.partial import PartialLikelihood
from funreg.engine.risk_sets import Hazards
from funreg.errors import warn
from funreg.families import FAMILIES
from funreg.inference.analysis import Analysis
from funreg.inference.baseline import Baseline, Influence
from funreg.inference.covariance import Covariance
from funreg.inference.fits import LikelihoodFit
from funreg.inference.new_levels import new_level_variances
from funreg.layout import RowWork
from funreg.terms import Frame
from funreg.terms.response import increasing_positions

_MOST_TIMES = 500  # of survival curves, by default
_REMOTE = 100  # in log hazard


class CoxFit(Analysis):
    """Its data are one chunk, in memory, and no levels are kept apart."""

    likelihood: PartialLikelihood

    @property
    def hazards(self) -> Hazards:
        return self.likelihood.hazards(self.coef)

    @cached_property
    def null_deviance(self) -> float:
        return self.likelihood.hazards(0 * self.coef).deviance

    @cached_property
    def n_events(self) -> int:
        return len(self.likelihood.sets.events)

    @cached_property
    def concordance(self) -> float:
        likelihood = self.likelihood
        eta = likelihood.chunk.predictor(self.coef)
        return likelihood.sets.concordance(np.round(eta, 10), likelihood.chunk.weights)  # so that equal rows tie

    @property
    def _influence(self) -> Influence:
        clusters = np.arange(self.n_rows) if self.clusters is None else self.clusters
        return Influence(clusters, Covariance.bayesian(self.estimate).arrow.head)

    @cached_property
    def baseline(self) -> Baseline:
        with single_thread():
            influence = self._influence if self.is_robust else None
            return Baseline.of(self.likelihood, self.coef, self.covariance.arrow.head, influence)

    def residuals(self, kind: str) -> pd.Series:
        """Those of a Poisson count of events, whose mean is the subject's cumulative hazard."""
        chunk = self.likelihood.chunk
        expected = self.hazards.cumulative.clip(1e-300)
        residuals = FAMILIES["poisson"].of().residuals(chunk.y, np.log(expected), chunk.weights, kind)
        return pd.Series(residuals, self.training.binding.index)

    def times(self, t: Any) -> Array:
        """The times at which to give survival: `t`, or by default those of the events, with the start and the end."""
        baseline = self.baseline
        if t is None:
            times = np.unique(baseline.times)
            times = times[np.linspace(0, len(times) - 1, min(len(times), _MOST_TIMES)).round().astype(int)]
            return np.unique([min(0, times[0]), *times, baseline.ends.max()])
        return increasing_positions(t)

    def log_hazards(self, new: Any, skip: frozenset[str], t: Any) -> tuple[dict[str, Array], pd.Index, Array]:
        """`log_hazard`, its `se` and the variance `of_new_levels`, by row and time; the rows' index; and the times."""
        times = self.times(t)
        arguments = self.layout, self.coef, self.covariance.arrow, self.level_covariances, self.baseline, skip, times
        answers, index = self.gathered(RowWork(self.layout, skip, _log_hazards, arguments), new)
        is_unknown = np.isnan(answers["se"])
        if t is not None and (times[-1] > self.baseline.ends.max() or np.any(is_unknown[:, -1] & ~is_unknown[:, 0])):
            ends = self.baseline.ends
            when = f"{ends[0]:g}" if len(ends) == 1 else f"{ends.min():g} to {ends.max():g}, by stratum"
            warn(f"Follow-up ends at {when}. Survival after that is unknown, and is given as NaN.")
        return answers, index, times

    def directions(self) -> dict[str, Array]:
        """For each term but a frailty, the columns of coefficients that could change with time.

        An ordinary term's may each change by itself; a smooth keeps its fitted shape, and may grow or shrink.
        """
        found = {}
        for block in self.layout.blocks:
            columns = np.eye(len(self.coef))[:, block.index[~self.aliased[block.index]]]
            if not block.term.grouping and self.estimate.edf[block.index].sum() > 0.1:
                found[block.label] = columns @ columns.T @ self.coef[:, None] if block.is_smooth else columns
        return found

    def proportional_hazards(self) -> pd.DataFrame:
        """Grambsch and Therneau's (1994, Biometrika 81) score test that effects drift with the rank of time."""
        from scipy.special import chdtrc

        likelihood = self.likelihood
        hazards = self.hazards
        means = hazards.mean(likelihood.x)
        ranks = pd.Series(likelihood.sets.times[likelihood.sets.slots]).rank(pct=True).to_numpy()
        drift = ranks - ranks.mean()
        scores = likelihood.score_residuals(hazards, drift)
        influence = self._influence
        cross = likelihood.covariance(hazards, means, drift)
        variance = likelihood.covariance(hazards, means, drift**2) - cross @ influence.inverse @ cross
        if self.is_robust:
            efficient = scores - likelihood.score_residuals(hazards, np.ones(len(drift))) @ influence.inverse @ cross
            by_cluster = sum_by(influence.clusters, influence.clusters.max() + 1, efficient)
            variance = by_cluster.T @ by_cluster

        directions = self.directions()
        if len(directions) > 1:
            directions["all terms"] = np.hstack(list(directions.values()))
        rows = []
        for columns in directions.values():
            sizes = np.sqrt(np.maximum(np.sum(columns * (variance @ columns), axis=0), 1e-300))
            values, axes = np.linalg.eigh(columns.T @ variance @ columns / np.outer(sizes, sizes))
            is_kept = values > 1e-8
            statistic = np.sum((scores.sum(axis=0) @ columns / sizes @ axes[:, is_kept]) ** 2 / values[is_kept])
            rows.append((is_kept.sum(), statistic, chdtrc(is_kept.sum(), statistic) if is_kept.any() else np.nan))
        return pd.DataFrame(rows, list(directions), ["df", "statistic", "pvalue"])


def remote_baseline(fit: LikelihoodFit) -> list[str]:
    """A warning if a linear predictor of zero is so far from every subject that ratios against it overflow."""
    if not isinstance(fit, CoxFit) or not fit.estimate.converged:
        return []
    if np.abs(fit.likelihood.centres @ fit.coef).max() < _REMOTE:
        return []
    return [
        "The hazard ratios of predict() and the baseline hazard refer to a subject whose covariates are all zero, "
        "which is too far from the data to compute. Centre a covariate such as the year, as in center(year)."
    ]


def _log_hazards(
    frame: Frame,
    layout: Any,
    coef: Array,
    covariance: Arrow,
    level_covariances: dict[str, Array],
    baseline: Baseline,
    skip: frozenset[str],
    t: Array,
) -> dict[str, Array]:
    with single_thread():
        design = layout.design(frame, None, skip)
        eta = design.dot(coef) + layout.offset(frame, None)
        strata = layout.response.stratum_codes(frame)
        log_hazard, se = baseline.at(t, strata, design.matrix, eta, design.variance(covariance))
    (added,) = new_level_variances(frame, layout, level_covariances, skip, None)
    return {"log_hazard": log_hazard, "se": se, "of_new_levels": added}
