"""A boosted fit as a value."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from funreg._typing import Array
from funreg.inference import AdditiveFit, EffectGrid
from funreg.inference.bootstrap import bootstrap_bands
from funreg.models.boost.descent import Path, refit
from funreg.models.boost.problem import Problem
from funreg.models.boost.training import BoostTraining
from funreg.resampling import bootstraps, run_parallel

BOOTSTRAPS = 100


@dataclass(frozen=True, eq=False, kw_only=True)
class BoostFit(AdditiveFit):
    training: BoostTraining
    path: Path
    notes: list[str]
    settings: dict[str, Any]  # for the summary
    given_draws: Array | None = None  # a row of coefficients for each bootstrap sample
    quantile_rule: str = "weibull"

    @classmethod
    def of(cls, training: BoostTraining, path: Path, notes: list[str], draws: Array | None = None) -> Self:
        binding = training.binding
        settings = {"loss": training.loss.title, "rows": binding.size, "step": training.step, "df": training.df}
        fields: dict[str, Any] = {"formula": binding.formula.text, "layout": training.layout, "family": training.family}
        return cls(
            **fields, training=training, coef=path.coef, path=path, notes=notes, settings=settings, given_draws=draws
        )

    @cached_property
    def draws(self) -> Array:
        return self.refits(BOOTSTRAPS, None, 0, None) if self.given_draws is None else self.given_draws

    def refits(self, count: int, groups: Any, seed: Any, n_jobs: int | None) -> Array:
        samples = self.training.resample(bootstraps, count, groups, seed)
        task = partial(_coef, self.training.problem, len(self.path.chosen))
        return np.array(run_parallel(task, samples, n_jobs, "Bootstrapping"))

    def bands(self, grid: EffectGrid, rows: Any, estimate: Array, alpha: float, band: str) -> tuple[Array, ...]:
        if not len(self.draws):
            return super().bands(grid, rows, estimate, alpha, band)
        # The first release interpolated linearly, and centred a simultaneous band on the mean of the draws.
        centre = self.draws.mean(axis=0) if self.quantile_rule == "linear" else self.coef
        return estimate, *bootstrap_bands(grid, rows, centre, self.draws, alpha, band, self.quantile_rule)


def _coef(problem: Problem, n_iter: int, rows: Array) -> Array:
    return refit(problem, rows).run(n_iter).path().coef
