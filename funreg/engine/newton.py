"""The Newton search over log smoothing parameters."""

from typing import Any, Protocol, TypeVar

import numpy as np

from funreg._typing import Array

LONGEST_STEP = 5.0


class Point(Protocol):
    """A criterion at the parameters `rho`, with its gradient and Hessian."""

    rho: Array

    @property
    def value(self) -> float: ...

    @property
    def derivatives(self) -> tuple[Array, Array]: ...

    def moved(self, step: Array) -> Any: ...


P = TypeVar("P", bound=Point)


def minimise(point: P, lower: Array, upper: Array, tolerance: float = 1e-5) -> tuple[P, bool]:
    """Search within bounds until the gradient is below `tolerance`. Returns the point and whether it got there."""
    previous = np.zeros(len(point.rho))
    for _ in range(200 if len(point.rho) else 0):
        gradient, hessian = point.derivatives
        gradient = np.where(np.where(gradient > 0, point.rho <= lower + 1e-9, point.rho >= upper - 1e-9), 0, gradient)
        steepest = np.abs(gradient).max()
        if steepest < tolerance:
            return point, True
        newton = _newton_step(gradient, hessian, tolerance)
        # As λ → ∞ the criterion flattens like exp(−ρ), where Newton's method creeps by steps of one.
        is_creeping = (np.abs(newton - 1) < 0.15) & (np.abs(previous - 1) < 0.3)
        previous = newton
        steps = [newton / 2**halving for halving in range(8)] + [-gradient / steepest / 4**j for j in range(8)]
        if is_creeping.any():
            steps.insert(0, np.where(is_creeping, 4 * newton, newton))
        # Close to the optimum the fall is lost in rounding, and the gradient is the better guide.
        slack = 1e-7 + 1e-13 * abs(point.value) if steepest < 1e-2 else 0.0
        for step in steps:
            try:
                trial = point.moved(np.clip(point.rho + step, lower, upper) - point.rho)
            except np.linalg.LinAlgError:
                continue
            if trial.value < point.value - slack or (trial.value < point.value + slack and _is_flatter(trial, point)):
                break
        else:
            return point, bool(steepest < 0.05)
        point = trial
    return point, not len(point.rho)


def _is_flatter(trial: Point, point: Point) -> bool:
    moved = trial.rho != point.rho
    return bool(np.linalg.norm(trial.derivatives[0][moved]) < 0.9 * np.linalg.norm(point.derivatives[0][moved]))


def _newton_step(gradient: Array, hessian: Array, tolerance: float) -> Array:
    """A descent step in the parameters that are still moving, with negative curvature made positive."""
    flat = (np.abs(gradient) < tolerance / 2) & (np.abs(hessian.diagonal()) < 10 * tolerance)
    moving = ~flat & (gradient != 0)
    values, vectors = np.linalg.eigh(hessian[np.ix_(moving, moving)])
    along = vectors.T @ gradient[moving]
    step = np.zeros(len(gradient))
    step[moving] = -vectors @ (along / np.maximum(np.abs(values), np.abs(along) / LONGEST_STEP + 1e-300))
    return step * min(1.0, LONGEST_STEP / np.abs(step).max())
