"""The bootstrap over whole curves, and the bands that any refits give."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.designs import Partitions, whole
from funreg.engine import Chunk, Completion, Estimate, fit_likelihood, likelihood_of
from funreg.engine.chunk import joined_chunks
from funreg.errors import FunregError, check_choice, check_integer, warn
from funreg.inference.effects import EffectGrid
from funreg.inference.fits import AdditiveFit, LikelihoodFit
from funreg.inference.groupings import lies_within
from funreg.resampling import bootstraps, run_parallel


def bootstrap_bands(
    grid: EffectGrid, rows: Any, coef: Array, refits: Array, alpha: float, band: str, quantile_rule: Any = "weibull"
) -> tuple[Array, Array, Array]:
    """The standard error and the limits of an effect, from a row of coefficients for each refit.

    Pointwise limits are percentiles. By Weibull's rule they hold one more refit with probability 1 − alpha, however
    few there are. A simultaneous band widens them to the largest standardised deviation from the estimate.
    """
    index = grid.block.index
    values = rows @ refits[:, index].T
    se = values.std(axis=1, ddof=1)
    lower, upper = np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=1, method=quantile_rule)
    if band == "pointwise":
        return se, lower, upper
    deviations = grid.widened().rows() @ (refits[:, index] - coef[index]).T
    sd = deviations.std(axis=1, ddof=1, keepdims=True)
    largest = np.abs(deviations / np.where(sd > 1e-10 * sd.max(), sd, np.inf)).max(axis=0)
    margin = np.quantile(largest, 1 - alpha, method=quantile_rule) * se
    estimate = rows @ coef[index]
    return se, np.minimum(lower, estimate - margin), np.maximum(upper, estimate + margin)


@dataclass(frozen=True, eq=False, kw_only=True)
class Resampled(AdditiveFit):
    """A fit whose bands come from refits. Random effects have none."""

    refits: Array  # of the shared coefficients
    resampled: str
    aliased: Array

    def bands(self, grid: EffectGrid, rows: Any, estimate: Array, alpha: float, band: str) -> tuple[Array, ...]:
        term = grid.block.term
        if term.grouping:
            return super().bands(grid, rows, estimate, alpha, band)
        unknown = np.where(np.abs(rows) @ self.aliased[grid.block.index] * term.is_parametric > 0, np.nan, 0.0)
        limits = bootstrap_bands(grid, rows, self.coef, self.refits, alpha, band)
        return tuple(column + unknown for column in (estimate, *limits))


def bootstrap(fit: LikelihoodFit, count: int, resample: str, strata: Any, seed: Any, n_jobs: int | None) -> Resampled:
    check_choice("value of resample", resample, ("curves", "residuals"))
    count = check_integer("n_resamples", count, 2)
    groupings = fit.resampling_groupings("bootstrap()")
    groups = groupings[0] if groupings else None
    strata = None if strata is None else fit.training.binding.column("strata", strata)
    chunks = fit.sample.collect(whole)
    if fit.correlation:
        chunks = [fit.correlation.whitened(replace(joined_chunks(chunks), clusters=groups), fit.family, fit.coef)]
    residuals = _residual_curves(fit, chunks, groups) if resample == "residuals" else None
    if len(groupings) > 1:
        samples = _crossed_samples(groupings, count, strata, seed)
    else:
        samples = bootstraps(fit.n_rows, count, groups=groups, strata=strata, seed=seed)
    penalties = fit.layout.penalties(fit.options["select"])[0]
    estimate = fit.working_estimate if fit.correlation else fit.estimate
    task = partial(
        _refit, chunks, residuals, estimate, penalties, fit.layout.precedence(), fit.layout.owners, fit.completion
    )
    refits = [coef for coef in run_parallel(task, samples, n_jobs, "Bootstrapping") if coef is not None]
    if len(refits) < count:
        failed = f"{count - len(refits):,} of {count:,} bootstrap samples lacked a level or could not be fitted"
        remedy = "Pass the factor as strata=, or use resample='residuals'."
        if len(refits) < max(2, count // 2):
            raise FunregError(f"{failed}. {remedy}")
        warn(f"{failed}, and were left out. {remedy}")
    shared = {name: getattr(fit, name) for name in AdditiveFit.__dataclass_fields__}
    resampled = resample if groups is None else "groups"
    return Resampled(**shared, refits=np.array(refits), resampled=resampled, aliased=fit.aliased)


def _crossed_samples(groupings: list[Array], count: int, strata: Any, seed: Any) -> list[Array]:
    """Rows that occur as often as the product of their levels' counts, when each grouping is resampled by itself.

    That is Owen's (2007, Ann. Appl. Stat. 1) pigeonhole bootstrap. It errs on the wide side, since it counts the rows'
    own noise more than once. `strata` apply to the groupings within whose levels they are constant.
    """
    rng = np.random.default_rng(seed)
    n = len(groupings[0])
    is_stratified = [strata is not None and lies_within(codes, pd.factorize(strata)[0]) for codes in groupings]
    if strata is not None and not any(is_stratified):
        raise FunregError("strata must be the same for all rows of a level of some grouping. Drop strata=.")
    times = np.ones((count, n), dtype=int)
    for codes, has_strata in zip(groupings, is_stratified, strict=True):
        samples = bootstraps(n, count, groups=codes, strata=strata if has_strata else None, seed=rng)
        times *= [np.bincount(rows, minlength=n) for rows in samples]
    return [np.repeat(np.arange(n), each) for each in times]


def _residual_curves(fit: LikelihoodFit, chunks: list[Chunk], groups: Array | None) -> Array:
    """The weighted residual curves, centred, and enlarged by what fitting took from them."""
    size = len(fit.layout.response.grid_for("resample='residuals'", common=True))
    weights = np.concatenate([chunk.weights for chunk in chunks]).reshape(-1, size)
    if not fit.family.is_linear or groups is not None or fit.layout.grouped or not weights.all():
        raise FunregError(
            "resample='residuals' needs a Gaussian model of independent curves without gaps or random effects. "
            "Use resample='curves'."
        )
    residuals = np.concatenate([chunk.y - chunk.predictor(fit.coef) for chunk in chunks]).reshape(-1, size)
    df_resid = fit.pooled_covariance(fit.working_estimate).df
    residuals = residuals * np.sqrt(weights * len(weights) / df_resid)
    return residuals - residuals.mean(axis=0)


def _refit(
    chunks: list[Chunk],
    residuals: Array | None,
    fit: Estimate,
    penalties: Array,
    terms: Array,
    owners: Array,
    completion: Completion | None,
    rows: Array,
) -> Array | None:
    """The shared coefficients for one sample, or None if it does not determine them."""
    resampled = []
    start = 0
    counts = np.bincount(rows, minlength=sum(chunk.design.units[-1] + 1 for chunk in chunks))
    for chunk in chunks:
        units = start + chunk.design.units
        if residuals is None:
            resampled.append(replace(chunk, weights=chunk.weights * counts[units]))
        else:
            noise = residuals[rows[start : units[-1] + 1]].ravel() / np.sqrt(chunk.weights)
            resampled.append(replace(chunk, y=chunk.predictor(fit.coef) + noise))
        start = units[-1] + 1
    family = fit.family if fit.family.shifts_coefficients else fit.family.fixed()
    try:
        refit = fit_likelihood(likelihood_of(Partitions(resampled), family, owners), penalties, sp=fit.sp, terms=terms)
    except FunregError:
        return None
    if not refit.converged or (refit.aliased != fit.aliased).any():
        return None
    solved = completion.solve(Partitions(resampled), refit) if completion else refit
    return solved.coef[: len(fit.root.head)] if solved else None
