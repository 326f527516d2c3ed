"""Fit a penalized likelihood from start to finish."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from funreg._resources import single_thread
from funreg._typing import Array
from funreg.designs import Arrow, InverseRoot, Partitions
from funreg.engine.criteria import MarginalLikelihood, Point, Problem
from funreg.engine.families import Family
from funreg.engine.identify import identify, transformed
from funreg.engine.likelihood import Chunk, Expansion, Likelihood, Quadratic
from funreg.engine.newton import minimise
from funreg.engine.start import Working, feasible_start, search_range, working_chunk
from funreg.errors import FunregError, check_between, check_choice, plural

METHODS = ("REML", "ML", "GCV")


@dataclass(eq=False)
class Estimate:
    """What the engine found. H = X'WX + S has Fisher's weights; the Bayesian covariance is `scale` H⁻¹."""

    coef: Array
    aliased: Array  # coefficients that nothing identifies, held at zero
    sp: Array
    penalty: Array  # the diagonal of S
    root: InverseRoot  # K, with KK' = H⁻¹
    family: Family  # with its estimated θ
    method: str
    criterion: float  # the minimum: a negative log-likelihood up to a constant, or the GCV or UBRE score
    deviance: float
    scale: float
    nobs: int
    sp_uncertainty: float  # the degrees of freedom that estimating the smoothing parameters adds
    converged: bool
    separated: bool  # some coefficients are on their way to infinity

    @cached_property
    def shrinkage(self) -> Arrow:
        """K'SK."""
        return self.root.whiten_diagonal(self.penalty)

    @cached_property
    def edf(self) -> Array:
        """Each coefficient's effective degrees of freedom: the diagonal of F = H⁻¹X'WX."""
        return self._unshrunk(self.shrinkage.identity())

    @cached_property
    def ref_df(self) -> Array:
        """The diagonal of 2F − F², which allows for smoothing bias."""
        return self._unshrunk(self.shrinkage)

    def _unshrunk(self, white: Arrow) -> Array:
        return np.clip(1 - self.root.unwhiten(white).diagonal() * self.penalty, 0, 1) * ~self.aliased


def fit_penalized(
    sample: Partitions[Chunk] | Chunk,
    penalties: Array,
    family: Family = Family(),  # noqa: B008  (frozen)
    *,
    method: str = "REML",
    gamma: float = 1.0,
    sp: Array | None = None,
    sp_start: Array | None = None,
    terms: Array | None = None,
) -> Estimate:
    """Minimise deviance + Σ λⱼ β' diag(penalties[j]) β, choosing λ by `method`.

    `sp` fixes the λⱼ that are not NaN, and `sp_start` starts the search for the others. `terms` gives each
    column the number of its term: where unpenalized columns are collinear, the lower number keeps them.
    """
    check_choice("method", method, METHODS)
    check_between("gamma", gamma)
    if method == "GCV" and family.estimates_theta:
        raise FunregError(
            "GCV cannot estimate the negative binomial's theta. Use method='REML', or fix it with "
            "family=statsmodels.api.families.NegativeBinomial(alpha=1 / theta)."
        )
    sample = Partitions([sample]) if isinstance(sample, Chunk) else sample
    sp = np.full(len(penalties), np.nan) if sp is None else np.minimum(sp, 1e100)
    with single_thread():
        return _Fit(sample, penalties, family, method, gamma, sp).run(terms, sp_start)


@dataclass
class _Fit:
    """The steps of one fit. `sample` and `penalties` move to well-conditioned coordinates along the way."""

    sample: Partitions[Chunk]
    penalties: Array
    family: Family
    method: str
    gamma: float
    sp: Array

    def run(self, terms: Array | None, sp_start: Array | None) -> Estimate:
        self.nobs, total, weight, squares = self.sample.sum(_totals)
        if not self.nobs:
            raise FunregError("No observations are left to fit: all are missing or have weight zero.")
        self.average = total / weight
        self.floor = 1e-26 * squares + 1e-200 if self.family.is_linear else 1e-20
        working = self._identify(terms)
        point, converged = self._search(working, sp_start)
        return self._estimate(point, converged)

    def _identify(self, terms: Array | None) -> Working:
        """Drop what is unidentified, and return the least-squares problem that starts the fit."""
        sample = self.sample.map(working_chunk, self.family, self.average)
        working = Working.of(sample)
        shared = len(working.gram.head)
        is_free = ~self.penalties[self.sp != 0].any(axis=0)
        if is_free[shared:].any():
            raise FunregError("A random effect needs a positive smoothing parameter. Use a factor for sp=0.")
        terms = np.arange(shared) if terms is None else terms[:shared]
        free = np.flatnonzero(is_free)
        in_order, searched = (
            free[np.argsort(terms[free], kind="stable")],
            self.penalties[np.isnan(self.sp), :shared] > 0,
        )
        self.change, aliased = identify(sample, working.gram.head, in_order, terms, searched)
        self.aliased = np.pad(aliased, (0, len(is_free) - shared))
        self.unpenalized = (np.eye(shared) if self.change is None else self.change)[is_free[:shared] & ~aliased]
        self.free = np.flatnonzero(is_free[~self.aliased])
        lost = len(self.free) * (max(self.gamma, 1) if len(self.penalties) else 1)
        if self.family.has_scale and self.nobs <= lost:
            raise FunregError(
                f"With {plural(self.nobs, 'observation')} and {plural(len(free), 'unpenalized coefficient')}, "
                "nothing is left to estimate the noise from. Use fewer terms or more data."
            )
        if self.change is None:
            return working
        self.sample = self.sample.map(transformed, self.change)
        return Working.of(self.sample.map(working_chunk, self.family, self.average))

    def _search(self, working: Working, sp_start: Array | None) -> tuple[Point, bool]:
        kept = self.penalties[:, ~self.aliased]
        self.estimated = np.isnan(self.sp) & kept.any(axis=1)
        penalties, fixed = kept[self.estimated], np.nan_to_num(self.sp) @ kept
        rho, lower, upper = search_range(working.gram, penalties, self.free)
        if sp_start is not None:
            rho = np.clip(np.log(sp_start[self.estimated]), lower + 3, upper - 10)
        likelihood = Likelihood(self.sample, self.nobs)
        for _ in range(12):  # smooth more until there is a fit to start from
            try:
                coef = working.solve(fixed + np.exp(rho) @ penalties)
                starts = [coef]
                if self.family.is_linear:
                    expansion = Expansion(*self.sample.sum(_residual_sums, coef), working.gram)
                    likelihood = Quadratic(self.sample, self.nobs, coef, expansion)
                elif self.family.link not in ("logit", "probit", "cloglog", "cauchit"):
                    starts.append(feasible_start(self.sample, self.family, self.average, working, self.free))
                problem = Problem(
                    likelihood,
                    self.family,
                    penalties,
                    fixed,
                    self.unpenalized,
                    self.method,
                    self.gamma,
                    self.floor,
                )
                extra = int(self.family.estimates_theta)
                point = problem.at(np.append(rho, [1.0] * extra), starts)
                if np.isfinite(point.value) or not len(rho):
                    return minimise(point, np.append(lower, [-12.0] * extra), np.append(upper, [14.0] * extra))
            except np.linalg.LinAlgError:
                pass
            rho = np.minimum(rho + 3, upper)
        raise FunregError(
            f"No valid fit was found with family={self.family.name!r} and link={self.family.link!r}. Try a link "
            "that keeps the mean in range, such as 'log' or 'logit', fewer terms, or larger smoothing parameters."
        )

    def _estimate(self, point: Point, converged: bool) -> Estimate:
        family, root, expansion = point.family, point.fisher_root, point.mode.expansion
        shrinkage = root.whiten_diagonal(point.penalty)
        edf = len(point.coef) - shrinkage.diagonal().sum()
        pearson, skew, runaway = expansion.deviance, 0.0, 0
        if not family.is_linear:
            step = root.solve(expansion.gradient + point.penalty * point.coef)
            pearson, skew, runaway = self.sample.sum(_final_sums, family, point.coef, step)
        # Fletcher (2012, Biometrika 99) corrects Pearson's estimate for skewness.
        scale = pearson / max(self.nobs - edf, 1e-8) / (1 + max(-0.9, skew / self.nobs)) if family.has_scale else 1.0
        separated = runaway > 0 or (family.kind == "binomial" and expansion.deviance < 1e-3 and edf > 1)

        sp = np.nan_to_num(self.sp)
        sp[self.estimated] = np.exp(point.rho[: point.count])
        coef = point.coef
        if self.change is not None:
            head, rest = np.split(coef, [self.change.shape[1]])
            coef, root = np.append(self.change @ head, rest), replace(root, head=self.change @ root.head)
        criterion = point.value
        if self.method == "GCV":
            criterion = np.exp(2 * criterion / self.nobs) if family.has_scale else 2 * criterion / self.nobs - 1
        return Estimate(
            coef=coef,
            aliased=self.aliased,
            sp=sp,
            penalty=sp @ self.penalties,
            root=root,
            family=family,
            method=self.method,
            criterion=float(criterion),
            deviance=float(expansion.deviance),
            scale=float(scale),
            nobs=self.nobs,
            sp_uncertainty=_sp_uncertainty(point),
            converged=bool(converged and point.mode.converged and not separated),
            separated=bool(separated),
        )


def _sp_uncertainty(point: Point) -> float:
    """tr((V′ + V″) X'WX) / φ of Wood, Pya and Säfken (2016, section 4), with a symmetric root in V″."""
    if not isinstance(point, MarginalLikelihood) or not point.count:
        return 0.0
    values, vectors = np.linalg.eigh(point.derivatives[1])
    own, values = vectors[: point.count], np.maximum(values, 0)
    moves = point.sensitivity[:, : point.count]
    spread = own / np.where(values > 0, values, np.inf) @ own.T
    of_mean = np.sum(spread * (moves.T @ (point.mode.expansion.hessian @ moves))) / point.scale
    information = (point.root.whiten_diagonal(point.penalty) * -1).plus_diagonal(1.0)
    parts = point.white_parts[: point.count]
    traces = np.array([part.flat() for part in parts]) @ np.array([p.product(information).flat() for p in parts]).T
    # A weak prior on log λ keeps this term finite where the criterion is flat.
    return float(of_mean + np.sum((own / (values + 0.1) @ own.T) * traces) / 4)


def _totals(chunk: Chunk) -> tuple[int, float, float, float]:
    weighted = chunk.weights * chunk.y
    return int(np.count_nonzero(chunk.weights)), weighted.sum(), chunk.weights.sum(), weighted @ chunk.y


def _residual_sums(chunk: Chunk, coef: Array) -> tuple[float, Array]:
    error = chunk.predictor(coef) - chunk.y
    weighted = chunk.weights * error
    return weighted @ error, chunk.design.tdot(weighted)


def _final_sums(chunk: Chunk, family: Family, coef: Array, step: Array) -> tuple[float, float, int]:
    """Pearson's statistic, Fletcher's sum, and the observations that one more Newton step would still move."""
    seen = chunk.weights > 0
    mu = family.mean(chunk.predictor(coef)[seen])
    variance, slope = family.variance_series([mu, np.ones_like(mu)])
    error = chunk.y[seen] - mu
    at_limit = (variance < 1e-7) & (family.kind in ("binomial", "poisson", "negative_binomial"))
    runaway = at_limit & (np.abs(chunk.design.dot(step)[seen]) > 0.01)
    return chunk.weights[seen] @ (error**2 / variance), (slope * error / variance).sum(), int(runaway.sum())
