"""Averaging a fit over its smoothing parameters.

The best λ is often infinite when the signal is weak, and bands that take it as known then miss the truth. Here each λ
has a prior that is flat in the degrees of freedom that it leaves, and the restricted likelihood weighs the fits. The
deviance is taken as quadratic about the fit, which for a Gaussian model it is, so the data are not needed again.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from funreg._typing import Array
from funreg.designs import Arrow, InverseRoot
from funreg.engine.estimate import Estimate
from funreg.engine.profile import Profile

DRAWS = 128
_REACH = 25  # of log λ about its estimate


class Average(NamedTuple):
    """The averaged estimate. Its `sp` leave the average degrees of freedom, and `spread` completes its covariance."""

    estimate: Estimate
    spread: Array  # to add to the middle of K M K'


class Moments(NamedTuple):
    """Of the posterior of the shared coefficients, in the coordinates in which the fit's H is the identity."""

    step: Array  # from the fit to the mean
    covariance: Array
    sp: Array  # that leave the average degrees of freedom
    log_evidence: float  # which compares penalties that leave the same functions free


class _Solution(NamedTuple):
    """The fit at some λ, in those coordinates."""

    step: Array
    root: Array  # of its H⁻¹
    criterion: float  # twice the REML criterion, up to a constant


class _Posterior(NamedTuple):
    """Of one log λ, with the others at their estimates."""

    log_sp: Array
    criterion: Array
    edf: Array

    @property
    def cumulative(self) -> Array:
        density = np.exp((self.criterion.min() - self.criterion) / 2)
        return np.append(0, np.cumsum((density[1:] + density[:-1]) * np.maximum(-np.diff(self.edf), 1e-300)))

    def quantiles(self, shares: Array) -> Array:
        return np.interp(shares * self.cumulative[-1], self.cumulative, self.log_sp)


@dataclass(frozen=True, eq=False)
class _Quadratic:
    """The shared coefficients of a fit, with the levels of any grouped random effect integrated out."""

    fit: Estimate
    information: Array
    penalties: Array
    coef: Array
    scale: float

    @classmethod
    def about(cls, fit: Estimate, penalties: Array, gamma: float) -> Self:
        assert fit.white_information is not None
        shared = slice(len(fit.root.head))
        penalties = penalties[:, shared] * ~fit.aliased[shared]
        return cls(fit, fit.white_information, penalties, fit.coef[shared], fit.scale * gamma or 1.0)

    def solve(self, sp: Array) -> _Solution:
        whitener = self.fit.root.head
        penalty = sp @ self.penalties
        root = _inverse_root(self.information, whitener * np.sqrt(penalty)[:, None])
        change = (penalty - self.fit.penalty[: len(penalty)]) * self.coef
        pull = change @ whitener
        step = -root.solve(pull)
        deviance = change @ self.coef + pull @ step
        criterion = deviance / self.scale + root.log_determinant - np.log(penalty[penalty > 0]).sum()
        return _Solution(step, root.head, criterion)

    def posterior(self, j: int, ceiling: float) -> _Posterior:
        used = np.flatnonzero(self.penalties[j])
        sp = self.fit.sp.copy()
        sp[j] *= np.clip(self.fit.edf[used].sum(), 1e-14, 1)  # seen from λ = ∞, the data would be lost in rounding
        step, root, _ = self.solve(sp)
        rows = self.fit.root.head[used]
        penalty = sp[j] * self.penalties[j, used]
        profile = Profile.of(rows @ root, self.coef[used] + rows @ step, penalty, self.scale)
        others = np.delete(sp, j) @ np.delete(self.penalties, j, axis=0)[:, used]
        logs = np.linspace(-_REACH, min(np.log(ceiling / sp[j]), _REACH), 501)
        edf = profile.edf(logs, root.T @ self.information @ root)
        return _Posterior(np.log(sp[j]) + logs, profile.criterion(logs, others / penalty), edf)


def _inverse_root(information: Array, rows: Array) -> InverseRoot:
    """Of information + rows'rows. Where the rounding of a huge penalty swamps the rest, it is found from the roots."""
    with suppress(np.linalg.LinAlgError):
        return InverseRoot.of(Arrow.dense(information + rows.T @ rows))
    values, vectors = np.linalg.eigh(information)
    upper: Any = np.linalg.qr(np.vstack([rows, (vectors * np.sqrt(np.maximum(values, 1e-14))).T]), mode="r")
    empty = Arrow.dense(upper)
    log_determinant = 2 * np.log(np.abs(upper.diagonal())).sum()
    return InverseRoot(np.triu(np.linalg.inv(upper)), empty.border, empty.blocks, log_determinant)


def posterior_moments(
    fit: Estimate, penalties: Array, ceilings: Array, gamma: float = 1.0, draws: int = DRAWS
) -> Moments:
    """Over each λ up to its ceiling, by importance sampling from its own posterior. A ceiling of zero fixes a λ."""
    quadratic = _Quadratic.about(fit, penalties, gamma)
    is_chosen = (ceilings > 0) & (fit.sp > 0) & quadratic.penalties.any(axis=1)
    if not is_chosen.any() or not fit.scale > 0:
        size = len(quadratic.information)
        return Moments(np.zeros(size), np.eye(size) * fit.scale, fit.sp, 0.0)
    posteriors = {j: quadratic.posterior(j, ceilings[j]) for j in np.flatnonzero(is_chosen).tolist()}
    sp = np.tile(fit.sp, (draws, 1))
    log_weights = np.zeros(draws)
    for (j, posterior), shares in zip(posteriors.items(), _strata(len(posteriors), draws), strict=True):
        log_sp = posterior.quantiles(shares)
        sp[:, j] = np.exp(log_sp)
        excess = np.interp(log_sp, posterior.log_sp, posterior.criterion) - posterior.criterion.min()
        log_weights += excess / 2 + np.log(posterior.cumulative[-1])
    log_weights -= [quadratic.solve(one).criterion / 2 for one in sp]

    # The weights are truncated, so that no single draw decides the answer (Ionides 2008, JCGS 17).
    weights = np.exp(log_weights - log_weights.max())
    log_evidence = log_weights.max() + np.log(weights.mean())
    weights = np.minimum(weights, weights.mean() * np.sqrt(draws))
    weights /= weights.sum()

    mean = np.zeros(len(quadratic.information))
    squares = np.zeros_like(quadratic.information)
    for weight, (step, root, _) in zip(weights, map(quadratic.solve, sp), strict=True):
        mean += weight * step
        squares += weight * (np.outer(step, step) + fit.scale * root @ root.T)
    typical = fit.sp.copy()
    for j, posterior in posteriors.items():
        edf = weights @ np.interp(np.log(sp[:, j]), posterior.log_sp, posterior.edf)
        typical[j] = np.exp(np.interp(-edf, -posterior.edf, posterior.log_sp))
    return Moments(mean, squares - np.outer(mean, mean), typical, float(log_evidence))


def average(fit: Estimate, penalties: Array, ceilings: Array, gamma: float = 1.0, draws: int = DRAWS) -> Average:
    """`posterior_moments` as an estimate."""
    step, covariance, sp, _ = posterior_moments(fit, penalties, ceilings, gamma, draws)
    root = _Quadratic.about(fit, penalties, gamma).solve(sp).root
    return Average(_moved(fit, step, root, sp, penalties), _excess(covariance, root, fit.scale))


def _strata(count: int, draws: int) -> Array:
    """A Latin hypercube that is always the same, with a row for each parameter."""
    turns = np.outer(
        np.sqrt([p for p in range(2, 20 * count) if all(p % q for q in range(2, p))][:count]), range(draws)
    )
    turns[0] = np.arange(draws) / draws
    return ((turns % 1).argsort(axis=1).argsort(axis=1) + 0.5) / draws


def _moved(fit: Estimate, step: Array, root: Array, sp: Array, penalties: Array) -> Estimate:
    whitener = fit.root
    coef = fit.coef + whitener.dot(np.pad(step, (0, len(fit.coef) - len(whitener.head))))
    moved = replace(whitener, head=whitener.head @ root, border=whitener.border @ root)
    return replace(fit, coef=coef, sp=sp, penalty=sp @ penalties, root=moved, white_information=None)


def _excess(covariance: Array, root: Array, scale: float) -> Array:
    """The positive part of what a covariance has over scale RR', in the coordinates that R whitens."""
    from scipy.linalg import solve_triangular

    white = solve_triangular(root, solve_triangular(root, covariance).T)
    values, vectors = np.linalg.eigh(white)
    return vectors * np.maximum(values - scale, 0) @ vectors.T
