"""Fit a penalized likelihood from start to finish."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from funreg._blas import single_thread
from funreg._typing import Array
from funreg.designs import Arrow, Partitions
from funreg.designs.rotation import Rotation
from funreg.engine.approach import approach
from funreg.engine.correlated import Correlated, CorrelatedProblem, Turned
from funreg.engine.criteria import MarginalLikelihood, Point, Problem
from funreg.engine.estimate import Estimate
from funreg.engine.identify import identify, unexplained
from funreg.engine.likelihood import Likelihood
from funreg.engine.newton import minimise
from funreg.engine.rows import Chunk, RowLikelihood
from funreg.engine.variances import Variances, entries
from funreg.errors import FunregError, check_between, check_choice, plural
from funreg.families import Family

METHODS = ("REML", "ML", "GCV")
_FOR_VARIANCES = 1e-7  # the gradient at which to stop; at 1e-5 a variance near zero can still be a tenth off
_FLAT = 1e-10  # a curvature of the criterion that is rounding error


def fit_penalized(sample: Partitions[Chunk] | Chunk, penalties: Array, family: Family, **options: Any) -> Estimate:
    """`fit_likelihood` for independent observations."""
    sample = Partitions([sample]) if isinstance(sample, Chunk) else sample
    return fit_likelihood(RowLikelihood.of(sample, family), penalties, **options)


def fit_likelihood(
    likelihood: Likelihood,
    penalties: Array,
    *,
    method: str = "REML",
    gamma: float = 1.0,
    sp: Array | None = None,
    sp_start: Array | None = None,
    terms: Array | None = None,
    random: Sequence[Array] = (),
) -> Estimate:
    """Minimise deviance + Σ λⱼ β' diag(penalties[j]) β, choosing λ and the family's parameters by `method`.

    `sp` fixes the λⱼ that are not NaN, and `sp_start` starts the search for the others. `terms` gives each
    column the number of its term: where unpenalized columns are collinear, the lower number keeps them.

    `random` has the coefficients of some random effects, each as levels x d with a penalty for each of the d. These may
    be correlated. The estimate is of their coefficients on the principal axes that `random_variances` gives.
    """
    check_choice("method", method, METHODS)
    check_between("gamma", gamma)
    family = likelihood.family
    if method == "GCV" and family.estimated:
        names = " and ".join(f"{name}=" for name in family.estimated)
        raise FunregError(
            f"GCV cannot estimate the {family.name.replace('_', ' ')}'s {family.estimated[0]}. Use method='REML'"
            + ("." if family.shifts_coefficients else f", or fix {names} in gam().")
        )
    if method == "GCV" and "sigma" in family.predictions:
        raise FunregError("GCV takes one variance for all observations, which sigma= denies. Use method='REML'.")
    sp = np.full(len(penalties), np.nan) if sp is None else np.minimum(sp, 1e100)
    with single_thread():
        fit = _Fit(likelihood, penalties, method, gamma, sp, terms, random)
        return fit.estimate(*fit.search(sp_start))


class _Fit:
    """One fit, in well-conditioned coordinates that lack whatever is unidentified."""

    def __init__(
        self,
        likelihood: Likelihood,
        penalties: Array,
        method: str,
        gamma: float,
        sp: Array,
        terms: Array | None,
        random: Sequence[Array],
    ) -> None:
        self.penalties = penalties
        self.method = method
        self.gamma = gamma
        self.sp = sp
        self.random = random
        n_shared = len(likelihood.information().head)
        is_free = ~penalties[sp != 0].any(axis=0)
        if is_free[n_shared:].any():
            raise FunregError("A random effect needs a positive smoothing parameter. Use a factor for sp=0.")
        terms = np.arange(n_shared) if terms is None else terms[:n_shared]
        free = np.flatnonzero(is_free)
        in_order = free[np.argsort(terms[free], kind="stable")]
        self.change, aliased = identify(likelihood, in_order, terms, penalties[np.isnan(sp), :n_shared] > 0)
        self.aliased = np.pad(aliased, (0, len(is_free) - n_shared))
        self.unpenalized = (np.eye(n_shared) if self.change is None else self.change)[is_free[:n_shared] & ~aliased]
        self.free = np.flatnonzero(is_free[~self.aliased])
        self.is_estimated = np.isnan(sp) & penalties[:, ~self.aliased].any(axis=1)
        self.is_searched = self.is_estimated.copy()  # with the given λ of correlated effects, whose axes still turn
        self.rows = [penalties[:, index[0]].argmax(axis=0) for index in random]  # the penalty of each axis
        self.turning = {k: kept for k in range(len(random)) if len(kept := self._turning_axes(k)) > 1}
        for k, kept in self.turning.items():
            self.is_searched[self.rows[k][kept]] = True
        least_df = len(self.free) * (max(gamma, 1) if len(penalties) else 1)
        if likelihood.family.has_scale and likelihood.nobs <= least_df:
            raise FunregError(
                f"With {plural(likelihood.nobs, 'observation')} and {plural(len(free), 'unpenalized coefficient')}, "
                "nothing is left to estimate the noise from. Use fewer terms or more data."
            )
        self.likelihood = likelihood if self.change is None else likelihood.transformed(self.change)

    def _turning_axes(self, k: int) -> Array:
        """Those axes of a random effect that are not aliased, unless there is nothing to choose between them."""
        kept = np.flatnonzero(~self.aliased[self.random[k]].any(axis=0))
        sp = self.sp[self.rows[k]]
        if len(sp) > 1 and not (np.isnan(sp).all() or (sp > 0).all()):
            raise FunregError("Correlated random effects need a positive sp for each of their coefficients, or none.")
        return kept[:0] if (sp == sp[0]).all() else kept

    def _correlated(self) -> list[Correlated]:
        """Each covariance matrix whose axes are searched for. Their angles follow all the log λ in ρ."""
        effects = []
        start = self.is_searched.sum()
        for k, kept in self.turning.items():
            rows = self.rows[k][kept]
            angles = np.arange(start, start := start + len(kept) * (len(kept) - 1) // 2)
            index = _places(~self.aliased)[self.random[k][:, kept]]
            effects.append(Correlated(index, _places(self.is_searched)[rows], angles, not self.is_estimated[rows[0]]))
        return effects

    def search(self, sp_start: Array | None) -> tuple[Point | Turned, bool]:
        """The optimum of the criterion, and whether the search reached it."""
        family = self.likelihood.family
        penalties = self.penalties[self.is_searched][:, ~self.aliased]
        fixed = np.nan_to_num(self.sp * ~self.is_searched) @ self.penalties[:, ~self.aliased]
        log_sp, lower, upper = _search_range(self.likelihood.information(), penalties, self.free)
        if sp_start is not None:
            log_sp = np.clip(np.log(sp_start[self.is_searched]), lower + 3, upper - 10)
        is_given = ~self.is_estimated[self.is_searched]
        log_sp[is_given] = lower[is_given] = upper[is_given] = np.log(self.sp[self.is_searched][is_given])
        effects = self._correlated()
        others = [(-np.inf, np.inf) for effect in effects for _ in effect.angles]
        others += [(family.parameters[name].lower, family.parameters[name].upper) for name in family.estimated]
        bounds = np.append(lower, [low for low, _ in others]), np.append(upper, [high for _, high in others])
        for _ in range(12):  # smooth more until there is a fit to start from
            try:
                likelihood, starts = self.likelihood.start(fixed + np.exp(log_sp) @ penalties, self.free)
                arguments = likelihood, penalties, fixed, self.unpenalized, self.method, self.gamma
                problem = CorrelatedProblem(*arguments, effects=effects) if effects else Problem(*arguments)
                rho = np.append(log_sp, np.zeros(len(others)))
                point = problem.at(*approach(problem, rho, starts, bounds))
                if np.isfinite(point.value) or not len(log_sp):
                    is_exact = self.random and likelihood.is_quadratic  # an iterated mode blurs the gradient
                    return minimise(point, *bounds, _FOR_VARIANCES) if is_exact else minimise(point, *bounds)
            except np.linalg.LinAlgError:
                pass
            log_sp = np.minimum(log_sp + 3, upper)
        raise FunregError(f"No valid fit was found with family={family.name!r}{_why_no_fit(family)}")

    def estimate(self, found: Point | Turned, converged: bool) -> Estimate:
        """The fit at a point, back in the caller's coordinates but for the axes of correlated effects."""
        point = found.point if isinstance(found, Turned) else found
        likelihood = point.likelihood
        root = point.fisher_factor.root
        deviance, gradient, _ = point.mode.expansion
        edf = len(point.coef) - point.penalty @ root.variances()
        step = root.solve(gradient + point.penalty * point.coef)
        scale, separated = likelihood.dispersion(point.coef, step, deviance, edf)
        white_information = root.head.T @ point.fisher_factor.information @ root.head

        sp_uncertainty = 0.0
        observed = None
        if isinstance(point, MarginalLikelihood) and point.n_penalties:
            curvatures = self._curvatures(found)
            sp_uncertainty = _sp_uncertainty(point, *curvatures)
            observed = _parameter_covariance(point, *curvatures) if self.random else None
        variances = self._variances(found, point, observed, scale) if self.random else None

        sp = np.nan_to_num(self.sp)
        sp[self.is_estimated] = np.exp(point.rho[: point.n_diagonals])[self.is_estimated[self.is_searched]]
        coef = point.coef
        if (change := self.change) is not None:
            if variances and isinstance(found, Turned):
                back = Rotation(list(self.random), variances.axes).inverse
                change = back.along(found.rotation.inverse.along(change, 1))
            shared, grouped = np.split(coef, [change.shape[1]])
            coef = np.append(change @ shared, grouped)
            root = replace(root, head=change @ root.head)
        criterion = point.value
        if self.method == "GCV":
            per_observation = 2 * criterion / likelihood.nobs
            criterion = np.exp(per_observation) if likelihood.family.has_scale else per_observation - 1
        return Estimate(
            coef=coef,
            aliased=self.aliased,
            sp=sp,
            penalty=sp @ self.penalties,
            root=root,
            family=likelihood.family,
            method=self.method,
            criterion=float(criterion),
            deviance=float(deviance),
            scale=float(scale),
            nobs=likelihood.nobs,
            sp_uncertainty=sp_uncertainty,
            converged=bool(converged and point.mode.converged and not separated),
            separated=bool(separated),
            white_information=white_information,
            random_variances=variances,
        )

    def _curvatures(self, found: Point | Turned) -> tuple[Array, Array]:
        """The eigenvalues of the criterion's Hessian in what was estimated, and their vectors as changes in ρ."""
        is_free = np.ones(len(found.rho), dtype=bool)
        is_free[: self.is_searched.sum()] = self.is_estimated[self.is_searched]
        curvatures, axes = np.linalg.eigh(found.derivatives[1][is_free][:, is_free])
        return np.maximum(curvatures, 0), found.jacobian[:, is_free] @ axes if isinstance(found, Turned) else axes

    def _variances(self, found: Point | Turned, point: Point, observed: Array | None, scale: float) -> Variances:
        correlated = dict(zip(self.turning, self._correlated(), strict=True))
        axes = [np.eye(index.shape[1]) for index in self.random]
        places = []
        for k, rows in enumerate(self.rows):
            own = np.full((len(rows), len(rows)), -1)
            np.fill_diagonal(own, _places(self.is_searched)[rows])
            if effect := correlated.get(k):
                kept = self.turning[k]
                axes[k][np.ix_(kept, kept)] = effect.axes(found.rho)
                own[tuple(kept[effect.pairs].T)] = effect.angles
            places.append(np.where(self.is_estimated[rows].any(), own[tuple(entries(len(rows)).T)], -1))
        effects = [_places(~self.aliased)[index] for index in self.random]
        scale = point.scale if isinstance(point, MarginalLikelihood) else scale
        return Variances.of(point, effects, axes, np.concatenate(places), observed, float(scale))


def _places(is_kept: Array) -> Array:
    """The position of each item among those that are kept; −1 for the others."""
    return np.where(is_kept, is_kept.cumsum() - 1, -1)


def _search_range(gram: Arrow, penalties: Array, free: Array) -> tuple[Array, Array, Array]:
    """A start for each log λ, where penalty and data weigh about the same, and bounds beyond which nothing changes."""
    information = gram.diagonal()
    floor = 1e-10 * information
    information[: len(gram.head)] = unexplained(gram.head, free)
    information = np.maximum(information, floor)
    start, upper = np.zeros((2, len(penalties)))
    for j, penalty in enumerate(penalties):
        if total := information[penalty > 0].sum():
            start[j] = np.log(total / penalty.sum())
            upper[j] = np.log(total / penalty[penalty > 0].min())
    return start, start - 22, upper + 18


def _sp_uncertainty(point: MarginalLikelihood, curvatures: Array, axes: Array) -> float:
    """tr((V′ + V″) X'WX) / φ of Wood, Pya and Säfken (2016, section 4), with a symmetric root in V″.

    The criterion has the given curvatures along `axes`, which are changes in ρ.
    """
    axes = axes[: point.n_penalties]

    # Var(log λ) is the pseudo-inverse of the criterion's Hessian.
    log_sp_covariance = axes / np.where(curvatures > 0, curvatures, np.inf) @ axes.T
    moves = point.sensitivity[:, : point.n_penalties]
    through_mean = np.sum(log_sp_covariance * (moves.T @ (point.mode.expansion.hessian @ moves))) / point.scale

    # A weak prior on log λ keeps the second term finite where the criterion is flat.
    axes = axes[: point.n_diagonals]
    damped_covariance = axes / (curvatures + 0.1) @ axes.T
    traces = point.factor.triple_traces(point.parts.values[: point.n_diagonals], point.penalty)
    return float(through_mean + np.sum(damped_covariance * traces) / 4)


def _parameter_covariance(point: MarginalLikelihood, curvatures: Array, axes: Array) -> Array:
    """That of ρ and log φ. The criterion is at its best φ, so log φ moves with ρ and has an error of its own too."""
    axes = np.vstack([axes, point.scale_slopes @ axes])
    covariance = axes / np.where(curvatures > _FLAT, curvatures, np.inf) @ axes.T
    covariance[-1, -1] += point.problem.gamma / point.scale_curvature
    return covariance


def _why_no_fit(family: Family) -> str:
    if "sigma" in family.predictions:
        return ". Some level or term fits its rows exactly, so sigma is zero there. Merge rare levels, or drop terms."
    if family.response_kind != "values":
        return ". The likely cause is separation: a term predicts the outcomes perfectly. Drop it, or merge levels."
    return (
        f" and link={family.link!r}. Try a link that keeps the mean in range, such as 'log' or 'logit', fewer terms, "
        "or larger smoothing parameters."
    )
