"""Fit a penalized likelihood from start to finish."""

from dataclasses import replace
from typing import Any

import numpy as np

from funreg._blas import single_thread
from funreg._typing import Array
from funreg.designs import Arrow, Partitions
from funreg.designs.arrow import flattened
from funreg.engine.approach import approach
from funreg.engine.criteria import MarginalLikelihood, Point, Problem
from funreg.engine.estimate import Estimate
from funreg.engine.identify import identify, unexplained
from funreg.engine.likelihood import Likelihood
from funreg.engine.newton import minimise
from funreg.engine.rows import Chunk, RowLikelihood
from funreg.errors import FunregError, check_between, check_choice, plural
from funreg.families import Family

METHODS = ("REML", "ML", "GCV")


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
) -> Estimate:
    """Minimise deviance + Σ λⱼ β' diag(penalties[j]) β, choosing λ and the family's parameters by `method`.

    `sp` fixes the λⱼ that are not NaN, and `sp_start` starts the search for the others. `terms` gives each
    column the number of its term: where unpenalized columns are collinear, the lower number keeps them.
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
        fit = _Fit(likelihood, penalties, method, gamma, sp, terms)
        return fit.estimate(*fit.search(sp_start))


class _Fit:
    """One fit, in well-conditioned coordinates that lack whatever is unidentified."""

    def __init__(
        self, likelihood: Likelihood, penalties: Array, method: str, gamma: float, sp: Array, terms: Array | None
    ) -> None:
        self.penalties = penalties
        self.method = method
        self.gamma = gamma
        self.sp = sp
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
        least_df = len(self.free) * (max(gamma, 1) if len(penalties) else 1)
        if likelihood.family.has_scale and likelihood.nobs <= least_df:
            raise FunregError(
                f"With {plural(likelihood.nobs, 'observation')} and {plural(len(free), 'unpenalized coefficient')}, "
                "nothing is left to estimate the noise from. Use fewer terms or more data."
            )
        self.likelihood = likelihood if self.change is None else likelihood.transformed(self.change)

    def search(self, sp_start: Array | None) -> tuple[Point, bool]:
        """The optimum of the criterion, and whether the search reached it."""
        family = self.likelihood.family
        penalties = self.penalties[self.is_estimated][:, ~self.aliased]
        fixed = np.nan_to_num(self.sp) @ self.penalties[:, ~self.aliased]
        log_sp, lower, upper = _search_range(self.likelihood.information(), penalties, self.free)
        if sp_start is not None:
            log_sp = np.clip(np.log(sp_start[self.is_estimated]), lower + 3, upper - 10)
        parameters = [family.parameters[name] for name in family.estimated]
        bounds = np.append(lower, [p.lower for p in parameters]), np.append(upper, [p.upper for p in parameters])
        for _ in range(12):  # smooth more until there is a fit to start from
            try:
                likelihood, starts = self.likelihood.start(fixed + np.exp(log_sp) @ penalties, self.free)
                problem = Problem(likelihood, penalties, fixed, self.unpenalized, self.method, self.gamma)
                rho = np.append(log_sp, np.zeros(len(parameters)))
                point = problem.at(*approach(problem, rho, starts, bounds))
                if np.isfinite(point.value) or not len(log_sp):
                    return minimise(point, *bounds)
            except np.linalg.LinAlgError:
                pass
            log_sp = np.minimum(log_sp + 3, upper)
        raise FunregError(f"No valid fit was found with family={family.name!r}{_why_no_fit(family)}")

    def estimate(self, point: Point, converged: bool) -> Estimate:
        """The fit at a point, back in the caller's coordinates."""
        likelihood = point.likelihood
        root = point.fisher_root
        deviance, gradient, _ = point.mode.expansion
        edf = len(point.coef) - point.penalty @ root.variances()
        step = root.solve(gradient + point.penalty * point.coef)
        scale, separated = likelihood.dispersion(point.coef, step, deviance, edf)
        is_grouped = np.arange(len(point.coef)) >= len(root.head)
        white_information = root.whiten(point.information.plus_diagonal(point.penalty * is_grouped)).head

        sp = np.nan_to_num(self.sp)
        sp[self.is_estimated] = np.exp(point.rho[: point.n_penalties])
        coef = point.coef
        if self.change is not None:
            shared, grouped = np.split(coef, [self.change.shape[1]])
            coef = np.append(self.change @ shared, grouped)
            root = replace(root, head=self.change @ root.head)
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
            sp_uncertainty=_sp_uncertainty(point),
            converged=bool(converged and point.mode.converged and not separated),
            separated=bool(separated),
            white_information=white_information,
        )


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


def _sp_uncertainty(point: Point) -> float:
    """tr((V′ + V″) X'WX) / φ of Wood, Pya and Säfken (2016, section 4), with a symmetric root in V″."""
    if not isinstance(point, MarginalLikelihood) or not point.n_penalties:
        return 0.0
    curvatures, axes = np.linalg.eigh(point.derivatives[1])
    curvatures = np.maximum(curvatures, 0)
    axes = axes[: point.n_penalties]

    # Var(log λ) is the pseudo-inverse of the criterion's Hessian.
    log_sp_covariance = axes / np.where(curvatures > 0, curvatures, np.inf) @ axes.T
    moves = point.sensitivity[:, : point.n_penalties]
    through_mean = np.sum(log_sp_covariance * (moves.T @ (point.mode.expansion.hessian @ moves))) / point.scale

    # A weak prior on log λ keeps the second term finite where the criterion is flat.
    damped_covariance = axes / (curvatures + 0.1) @ axes.T
    return float(through_mean + np.sum(damped_covariance * _triple_traces(point)) / 4)


def _triple_traces(point: Point) -> Array:
    """tr(V Sⱼ V Sₖ V X'WX) for each pair of penalties, where V = H⁻¹."""
    if (covariance := point.covariance) is not None:
        diagonals = point.parts[: point.n_penalties]
        shrunk = covariance * np.sqrt(point.penalty)
        return diagonals @ (covariance * (covariance - shrunk @ shrunk.T)) @ diagonals.T
    information = (point.root.whiten_diagonal(point.penalty) * -1).plus_diagonal(1.0)
    parts = point.white_parts[: point.n_penalties]
    return flattened(parts) @ flattened([part.product(information) for part in parts]).T


def _why_no_fit(family: Family) -> str:
    if "sigma" in family.predictions:
        return ". Some level or term fits its rows exactly, so sigma is zero there. Merge rare levels, or drop terms."
    if family.response_kind != "values":
        return ". The likely cause is separation: a term predicts the outcomes perfectly. Drop it, or merge levels."
    return (
        f" and link={family.link!r}. Try a link that keeps the mean in range, such as 'log' or 'logit', fewer terms, "
        "or larger smoothing parameters."
    )
