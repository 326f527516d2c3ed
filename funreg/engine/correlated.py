"""The search for the covariance matrices of correlated random effects.

Each level has d coefficients with the covariance φ U diag(1/λ) U'. On the principal axes U the penalty is diagonal, as
every other is, so the search turns the axes as it goes. A variance of zero and a correlation of ±1 are then both one λ
that grows without bound, just as for a smooth that becomes straight.

Angles make a poor step, because they change nothing where two λ are equal. A step therefore changes the precision
to M' diag(λ) M, where M adds a multiple of each coefficient to each that has less variance. That is a pivoted Cholesky
parametrisation (Pinheiro and Bates 1996, Stat. Comput. 6), made anew at each point.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.designs.rotation import Rotation
from funreg.engine.criteria import Problem
from funreg.engine.rotated import Rotated


@dataclass(frozen=True, eq=False)
class Correlated:
    """One covariance matrix, and the places of its parameters in ρ."""

    index: Array  # of the coefficients, as levels x d
    log_sp: Array  # of each axis
    angles: Array  # of each pair of axes
    is_fixed: bool  # whether the λ are given, so that only the axes may turn

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(combinations(range(self.index.shape[1]), 2))

    def axes(self, rho: Array) -> Array:
        """U, as the product of a plane rotation for each pair. The largest entry of each axis is positive."""
        axes = np.eye(len(self.log_sp))
        for pair, angle in zip(self.pairs, rho[self.angles], strict=True):
            axes[:, pair] = axes[:, pair] @ _plane_rotation(angle)
        return axes * np.sign(axes[np.abs(axes).argmax(axis=0), range(len(axes))])

    def angles_of(self, axes: Array) -> list[float]:
        """The angles that give these axes but for their signs: those of Givens's QR decomposition."""
        axes = axes.copy()
        angles = []
        for a, b in self.pairs:
            angles.append(float(np.arctan2(axes[b, a], axes[a, a])))
            axes[[a, b]] = _plane_rotation(angles[-1]).T @ axes[[a, b]]
        return angles

    def generators(self, rho: Array) -> Array:
        """A matrix Gₖ for each pair, such that a step m has M = exp(Σ mₖGₖ)."""
        log_sp = rho[self.log_sp]
        generators = np.zeros((len(self.angles), len(log_sp), len(log_sp)))
        for generator, (a, b) in zip(generators, self.pairs, strict=True):
            wider, narrower = (a, b) if log_sp[a] <= log_sp[b] else (b, a)
            generator[narrower, wider] = 1
            generator[wider, narrower] = -1 if self.is_fixed else 0
        return generators

    def moved(self, rho: Array, step: Array) -> tuple[Array, list[float]]:
        """The log λ and the angles after a step."""
        from scipy.linalg import expm

        mixing = expm(np.tensordot(step[self.angles], self.generators(rho), 1))
        if self.is_fixed:
            return rho[self.log_sp], self.angles_of(self.axes(rho) @ mixing.T)
        _, roots, turn = np.linalg.svd(np.exp((rho + step)[self.log_sp, None] / 2) * mixing)
        return 2 * np.log(roots[::-1]), self.angles_of(self.axes(rho) @ turn[::-1].T)

    def step_derivatives(self, rho: Array) -> tuple[Array, Array, Array]:
        """The derivatives of M' diag(λ) M in each mₖ, in each mₖ and mₗ, and in each mₖ and log λ.

        The last axis holds a derivative as the change in the engine's parameters: each log λ, and each pair's t.
        """
        sp = np.exp(rho[self.log_sp])
        generators = self.generators(rho)
        rows, columns = np.transpose([*((a, a) for a in range(len(sp))), *self.pairs])

        def coordinates(halves: Array) -> Array:
            return (halves[..., rows, columns] + halves[..., columns, rows]) / np.sqrt(sp[rows] * sp[columns])

        scaled = sp[:, None] * generators
        products = scaled[:, None] @ generators
        second = generators.transpose(0, 2, 1)[:, None] @ scaled + (products + products.transpose(1, 0, 2, 3)) / 2
        return coordinates(scaled), coordinates(second), coordinates(scaled[:, None] * np.eye(len(sp))[:, :, None])


def _plane_rotation(angle: float) -> Array:
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


@dataclass(eq=False)
class CorrelatedProblem(Problem):
    """A problem whose ρ has the angles of some covariance matrices' axes in the places of the parameters t."""

    effects: list[Correlated] = field(default_factory=list)

    def at(self, rho: Array, starts: list[Array]) -> Any:
        return Turned(self, rho, starts)


class Turned:
    """The fit at one ρ. `point` is that fit on the principal axes, and `derivatives` are those in a step from here."""

    def __init__(self, problem: CorrelatedProblem, rho: Array, starts: list[Array]) -> None:
        self.problem = problem
        self.rho = rho
        effects = problem.effects
        self.rotation = Rotation([effect.index for effect in effects], [effect.axes(rho) for effect in effects])
        back = self.rotation.inverse
        on_axes = replace(
            problem,
            likelihood=Rotated.of(problem.likelihood, self.rotation),
            unpenalized=back.along(problem.unpenalized, 1),
            pairs=[effect.index[:, pair] for effect in effects for pair in effect.pairs],
        )
        self.point = Problem.at(on_axes, rho, [back.along(start) for start in starts])
        self.value = self.point.value
        self.coef = self.rotation.along(self.point.coef)

    def moved(self, step: Array) -> "Turned":
        rho = self.rho + step
        for effect in self.problem.effects:
            rho[effect.log_sp], rho[effect.angles] = effect.moved(self.rho, step)
        starts = self.point.starts(self.jacobian @ step, np.abs(step).max())
        return Turned(self.problem, rho, [self.rotation.along(start) for start in starts])

    @cached_property
    def jacobian(self) -> Array:
        """The derivatives of the point's parameters in a step."""
        jacobian = np.eye(len(self.rho))
        for effect in self.problem.effects:
            own = np.append(effect.log_sp, effect.angles)
            jacobian[np.ix_(own, effect.angles)] = effect.step_derivatives(self.rho)[0].T
        return jacobian

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        gradient, hessian = self.point.derivatives
        hessian = self.jacobian.T @ hessian @ self.jacobian
        for effect in self.problem.effects:
            _, second, mixed = effect.step_derivatives(self.rho)
            slopes = gradient[np.append(effect.log_sp, effect.angles)]
            hessian[np.ix_(effect.angles, effect.angles)] += second @ slopes
            hessian[np.ix_(effect.angles, effect.log_sp)] += mixed @ slopes
            hessian[np.ix_(effect.log_sp, effect.angles)] += (mixed @ slopes).T
        return gradient @ self.jacobian, hessian
