"""REML, ML and GCV as functions of the log smoothing parameters, with exact first and second derivatives.

The derivatives follow Wood (2011, JRSS B 73) and Wood, Pya and Säfken (2016, JASA 111). Every criterion is
on the scale of a negative log-likelihood, so one tolerance serves them all.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from funreg._typing import Array
from funreg.designs import Arrow, Elimination, InverseRoot, PenaltyParts
from funreg.designs.arrow import flattened
from funreg.designs.strands import eliminated
from funreg.engine.likelihood import Likelihood, ParameterTerms
from funreg.engine.pirls import find_mode


@dataclass(eq=False)
class Problem:
    """A penalized likelihood whose parameters ρ are log λ for each row of `penalties`, then the family's own.

    Between the two comes a parameter t for each of `pairs`, which puts t√(λₐλ_b) off the diagonal of the penalty. It
    is always zero, so that the penalty stays diagonal, but the criteria have derivatives in it.
    """

    likelihood: Likelihood
    penalties: Array  # the diagonals whose λ is estimated
    fixed: Array  # the sum of the others, times their λ
    unpenalized: Array  # rows that pick out the coefficients which ML treats as fixed effects
    method: str
    gamma: float
    pairs: list[Array] = field(default_factory=list)  # two coefficients (a, b) of each level of a random effect

    def at(self, rho: Array, starts: list[Array]) -> "Point":
        return (GCV if self.method == "GCV" else MarginalLikelihood)(self, rho, starts)


class Point:
    """The fit at one ρ, and how it moves with ρ. Matrices marked "white" are K'AK, where KK' = H⁻¹."""

    is_expected = False  # whether the criterion's H has Fisher's weights rather than the observed ones
    value: float
    derivatives: tuple[Array, Array]  # gradient and Hessian

    def __init__(self, problem: Problem, rho: Array, starts: list[Array]) -> None:
        self.problem = problem
        self.rho = rho
        self.n_diagonals = len(problem.penalties)
        self.n_penalties = self.n_diagonals + len(problem.pairs)
        self.likelihood = problem.likelihood
        if self.likelihood.family.estimated:
            self.likelihood = replace(self.likelihood, family=self.likelihood.family.at(rho[self.n_penalties :]))
        values = np.zeros((len(rho), len(problem.fixed)))
        values[: self.n_diagonals] = np.exp(rho[: self.n_diagonals, None]) * problem.penalties
        self.penalty = problem.fixed + values.sum(axis=0)
        self.parts = PenaltyParts(values, {})  # dS/dρⱼ; zeros for the family's parameters
        for j, pair in enumerate(problem.pairs, self.n_diagonals):
            part = PenaltyParts.of_pairs(self.penalty, [pair])
            values[j], self.parts.partners[j] = part.values[0], part.partners[0]
        self.mode = find_mode(self.likelihood, self.penalty, starts)
        self.coef = self.mode.coef
        self.factor = self.fisher_factor if self.is_expected else self.mode.factor

    @property
    def root(self) -> InverseRoot:
        return self.factor.root

    def moved(self, step: Array) -> "Point":
        """The fit at ρ + step."""
        return self.problem.at(self.rho + step, self.starts(step, np.abs(step).max()))

    def starts(self, step: Array, length: float) -> list[Array]:
        """Coefficients from which to find the mode a step away: the tangent's first, if the step is short."""
        if self.likelihood.is_quadratic or length > 1.5:
            return [self.coef]
        return [self.coef + self.sensitivity @ step, self.coef]

    def of_second_parts(self, of_parts: Array) -> Array:
        """A linear function of d²S/dρⱼdρₖ, from its values at dS/dρⱼ. S is exponential in log λ and linear in t."""
        second = np.diag(of_parts)
        second[self.n_diagonals :] = 0
        return second

    @cached_property
    def parameter_terms(self) -> ParameterTerms | None:
        return self.likelihood.parameter_terms(self.coef) if self.likelihood.family.estimated else None

    @cached_property
    def pull(self) -> Array:
        """The partial derivative in each ρⱼ of the gradient of half the penalized deviance, as rows."""
        pull = self.parts.dot(self.coef)
        if terms := self.parameter_terms:
            pull[self.n_penalties :] = terms.gradient_first
        return pull

    @cached_property
    def sensitivity(self) -> Array:
        """dβ/dρ, as columns."""
        return -self.mode.factor.solve(self.pull.T)

    @cached_property
    def information(self) -> Arrow:
        """X'WX with Fisher's weights."""
        if self.likelihood.family.is_canonical:
            return self.mode.expansion.hessian
        return self.likelihood.expand(self.coef, expected=True).hessian

    @cached_property
    def fisher_factor(self) -> Elimination:
        """That of the expected Hessian."""
        if self.likelihood.family.is_canonical:
            return self.mode.factor
        return eliminated(self.information, self.penalty)

    @cached_property
    def weight_changes(self) -> list[Arrow]:
        """d(X'WX)/dρⱼ for the observed weights; empty if they are constant."""
        if self.likelihood.is_quadratic:
            return []
        changes = self.likelihood.hessian_changes(self.coef, self.sensitivity, expected=False)
        for j, direct in enumerate(self.parameter_terms.hessian_first if self.parameter_terms else []):
            changes[self.n_penalties + j] += direct
        return changes

    @cached_property
    def white_parts(self) -> list[Arrow]:
        return self.parts.whitened(self.root)

    @cached_property
    def traces(self) -> tuple[Array, Array]:
        """tr(H⁻¹ dS/dρⱼ) and tr(H⁻¹ dS/dρⱼ H⁻¹ dS/dρₖ)."""
        return self.factor.traces(self.parts)

    @cached_property
    def white_changes(self) -> list[Arrow]:
        """dH/dρⱼ."""
        if not (changes := self.weight_changes):
            return self.white_parts
        if self.factor is not self.mode.factor:
            changes = self.likelihood.hessian_changes(self.coef, self.sensitivity, expected=True)
        return [part + self.root.whiten(change) for part, change in zip(self.white_parts, changes, strict=True)]

    def second_sensitivity(self, vector: Array) -> Array:
        """v' d²β/dρⱼdρₖ."""
        solved = self.mode.factor.solve(vector)
        partial = self.parts.dot(solved)  # ∂H/∂ρⱼ H⁻¹v
        total = partial + [change @ solved for change in self.weight_changes] if self.weight_changes else partial
        direct = self.of_second_parts(self.pull @ solved)  # v'H⁻¹ times the gradient's second partial derivatives
        if terms := self.parameter_terms:
            partial[self.n_penalties :] = [hessian @ solved for hessian in terms.hessian_first]
            direct[self.n_penalties :, self.n_penalties :] = terms.gradient_second @ solved
        return -((total @ self.sensitivity).T + partial @ self.sensitivity + direct)

    def second_trace(self, white: Arrow, flat_parts: Array) -> Array:
        """tr(white · K' d²H/dρⱼdρₖ K)."""
        result = self.of_second_parts(flat_parts @ white.flat())
        if self.weight_changes:
            matrix = self.root.unwhiten(white)
            gradient, second = self.likelihood.curvature(self.coef, self.sensitivity, matrix, self.is_expected)
            result += second + self.second_sensitivity(gradient)
        return result


class MarginalLikelihood(Point):
    """Laplace's approximation, with the scale φ at its best value:

    (Dₚ/2φ − lₛ(φ))/γ + log|H|/2 − log|S|₊/2 − (M/2) log 2πφ,

    where Dₚ is the penalized deviance, lₛ the saturated log-likelihood and M the number of unpenalized
    coefficients. ML does not integrate over those: it restricts H to the others and has no last term.
    """

    def __init__(self, problem: Problem, rho: Array, starts: list[Array]) -> None:
        super().__init__(problem, rho, starts)
        self.is_penalized = self.penalty > 0
        determinants = self.factor.log_determinant - np.log(self.penalty[self.is_penalized]).sum()
        flat_priors = len(problem.unpenalized)
        self.projection = None
        if problem.method == "ML":
            space, triangle = np.linalg.qr((problem.unpenalized @ self.factor.head).T)
            determinants += 2 * np.log(np.abs(triangle.diagonal())).sum()
            self.projection = np.eye(len(space)) - space @ space.T
            flat_priors = 0
        deviance = self.mode.objective + self.likelihood.floor
        self.scale, saturated, self.scale_curvature = self.likelihood.best_scale(deviance, problem.gamma * flat_priors)
        misfit = (deviance / (2 * self.scale) - saturated) / problem.gamma
        self.value = misfit + (determinants - flat_priors * np.log(2 * np.pi * self.scale)) / 2

    def _restricted(self, white: Arrow) -> Arrow:
        if (keep := self.projection) is None:
            return white
        return Arrow(keep @ white.head @ keep, white.border @ keep, white.blocks)

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:  # type: ignore[override]
        first = self.pull @ self.coef / (2 * self.scale)
        second = self.of_second_parts(first)
        if terms := self.parameter_terms:
            first[self.n_penalties :] = -terms.loglike_first
            second[self.n_penalties :, self.n_penalties :] = -terms.loglike_second
        second += self.pull @ self.sensitivity / self.scale
        self.scale_slopes = first / self.scale_curvature  # d log φ/dρⱼ
        second -= np.outer(first, self.scale_slopes)

        determinant_first, determinant_second = self._log_determinant_derivatives()
        shares = self.parts.values[:, self.is_penalized] / self.penalty[self.is_penalized]
        for j, pair in enumerate(self.problem.pairs, self.n_diagonals):  # each level adds log(1 − t²) to log|S|
            shares[j] = 0
            determinant_second[j, j] += 2 * len(pair)
        determinant_first -= shares.sum(axis=1)
        determinant_second -= np.diag(shares.sum(axis=1)) - shares @ shares.T
        gamma = self.problem.gamma
        return first / gamma + determinant_first / 2, second / gamma + determinant_second / 2

    def _log_determinant_derivatives(self) -> tuple[Array, Array]:
        """Those of log|H|."""
        has_only_penalties = self.projection is None and not self.weight_changes
        if has_only_penalties:
            first, products = self.traces
            return first.copy(), self.of_second_parts(first) - products
        kept = self._restricted(self.white_parts[0].identity())
        changes = flattened([self._restricted(change) for change in self.white_changes])
        parts = changes if has_only_penalties else flattened(self.white_parts)
        return changes @ kept.flat(), self.second_trace(kept, parts) - changes @ changes.T


class GCV(Point):
    """(n/2) log(n D / (n − γτ)²), with τ = tr(H⁻¹X'WX). Where the scale is known it is UBRE: D/2 + γτ."""

    is_expected = True

    def __init__(self, problem: Problem, rho: Array, starts: list[Array]) -> None:
        super().__init__(problem, rho, starts)
        self.white_penalty = self.root.whiten_diagonal(self.penalty)
        self.deviance = self.mode.expansion.deviance + self.likelihood.floor
        nobs = self.likelihood.nobs
        edf = problem.gamma * (len(self.coef) - self.white_penalty.diagonal().sum())
        self.df_resid = nobs - edf
        if not self.likelihood.family.has_scale:
            self.value = self.deviance / 2 + edf
        else:
            self.value = nobs / 2 * np.log(nobs * self.deviance / self.df_resid**2) if self.df_resid > 0 else np.inf

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:  # type: ignore[override]
        slope = -2 * self.penalty * self.coef
        moves = self.sensitivity
        deviance_first = slope @ moves
        deviance_second = 2 * moves.T @ (self.mode.expansion.hessian @ moves) + self.second_sensitivity(slope)

        parts, changes = flattened(self.white_parts), flattened(self.white_changes)
        traces = np.array([part.diagonal().sum() for part in self.white_parts])
        triple = changes @ flattened([change.product(self.white_penalty) for change in self.white_changes]).T
        mixed = changes @ parts.T
        gamma = self.problem.gamma
        edf_first = gamma * (changes @ self.white_penalty.flat() - traces)
        edf_second = self.second_trace(self.white_penalty, parts) + mixed + mixed.T - 2 * triple
        edf_second = gamma * (edf_second - self.of_second_parts(traces))

        if not self.likelihood.family.has_scale:
            return deviance_first / 2 + edf_first, deviance_second / 2 + edf_second
        log_deviance_first = deviance_first / self.deviance
        log_df_first = -edf_first / self.df_resid
        log_deviance_second = deviance_second / self.deviance - np.outer(log_deviance_first, log_deviance_first)
        log_df_second = -edf_second / self.df_resid - np.outer(log_df_first, log_df_first)
        nobs = self.likelihood.nobs
        return nobs * (log_deviance_first / 2 - log_df_first), nobs * (log_deviance_second / 2 - log_df_second)
