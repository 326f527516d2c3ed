"""The families for a response with several classes, which is held as their numbers from zero."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from funreg._typing import Array
from funreg.errors import FunregError
from funreg.families.base import Family, Linked, Parameter, normal_scores
from funreg.families.jets import Jet
from funreg.families.joint import JointFamily
from funreg.families.links import LINKS


class Classes(Family):
    """What they share: each prediction is a probability for every class."""

    links = ("logit",)
    canonical_slope = 1.0
    response_kind = "classes"
    is_exponential = False
    is_binary = False

    def mean(self, eta: Array) -> Array:
        return eta

    def probabilities(self, eta: Array) -> Array:
        """Classes x observations."""
        raise NotImplementedError

    def columns(self, levels: list[Any] | None, which: str) -> list[Any] | None:
        return levels if which == "mean" else None

    def saturated_loglike(self, y: Array, weights: Array, scale: float) -> Array:
        return np.zeros(len(y))

    def normal_residuals(self, y: Array, eta: Array, weights: Array, uniform: Array) -> Array:
        probabilities = self.probabilities(eta)
        return normal_scores(_of_class(probabilities.cumsum(axis=0), y) - uniform * _of_class(probabilities, y))


def _of_class(values: Array, y: Array) -> Array:
    return values[y.astype(int), np.arange(len(y))]


def _logits(probabilities: Array, slopes: Array) -> Linked:
    """From the probabilities and their derivatives, each classes x observations."""
    inside = probabilities.clip(1e-300, None)
    others = ((1 - np.eye(len(inside))) @ inside).clip(1e-300, None)
    return Linked((np.log(inside) - np.log(others)).T, [(slope / (inside * others)).T for slope in slopes])


class Multinomial(Classes, JointFamily):
    """Each class but the first has a predictor, its log odds against the first."""

    name = "multinomial"

    def reading(self, name: str, levels: list[Any] | None) -> list[str]:
        return [f"Effects are on the log odds of each class of {name} against {(levels or [])[0]!r}."]

    def prefixes(self, levels: list[Any] | None) -> list[str]:
        return [f"{level}:" for level in (levels or [])[1:]]

    def columns(self, levels: list[Any] | None, which: str) -> list[Any] | None:
        return levels if which == "mean" else (levels or [])[1:]

    def _log_probabilities(self, eta: Array) -> Array:
        logs = np.vstack([np.zeros(eta.shape[1]), eta])
        logs -= logs.max(axis=0)
        return logs - np.log(np.exp(logs).sum(axis=0))

    def probabilities(self, eta: Array) -> Array:
        return np.exp(self._log_probabilities(eta))

    def linked(self, eta: Array, which: str) -> Linked:
        if which == "linear":
            return Linked(eta.T, list(np.eye(len(eta))))
        p = self.probabilities(eta)
        return _logits(p, p * (np.eye(len(p))[1:, :, None] - p[1:, None]))

    def starting_predictors(self, count: int, y: Array, variance: float) -> Array:
        return np.zeros((count, len(y)))

    def deviance(self, y: Array, mu: Array) -> Array:
        return -2 * _of_class(self._log_probabilities(mu), y)

    def residuals(self, y: Array, eta: Array, weights: Array, kind: str) -> Array:
        """Classes without an order give the deviance no sign."""
        if kind != "deviance":
            raise FunregError("Classes without an order have no such residuals. Use resid_deviance, or predict().")
        return np.sqrt(weights * self.deviance(y, eta))

    def is_at_limit(self, y: Array, mu: Array) -> Array:
        return self.probabilities(mu).min(axis=0) < 1e-7

    def gradient(self, y: Array, eta: Array) -> Array:
        return self.probabilities(eta)[1:] - (y == np.arange(1, len(eta) + 1)[:, None])

    def hessian(self, y: Array, eta: Array, expected: bool = False) -> Array:
        p = self.probabilities(eta)[1:]
        return (np.eye(len(p))[:, :, None] - p) * p[:, None]

    def hessian_change(self, y: Array, eta: Array, move: Array) -> Array:
        p = self.probabilities(eta)[1:]
        change = p * (move - np.sum(p * move, axis=0))
        return (np.eye(len(p))[:, :, None] - p) * change[:, None] - change * p[:, None]

    def trace_derivatives(self, y: Array, eta: Array, matrix: Array) -> tuple[Array, Array]:
        p = self.probabilities(eta)[1:]
        hessian = self.hessian(y, eta)
        in_p = np.einsum("aan->an", matrix) - 2 * np.sum(matrix * p, axis=1)
        around = np.einsum("abn,bcn->acn", np.einsum("abn,bcn->acn", hessian, matrix), hessian)
        return np.sum(hessian * in_p, axis=1), self.hessian_change(y, eta, in_p) - 2 * around


class Ordinal(Classes):
    """The cumulative logit: P(y ≤ j) = F(θⱼ − η). θ₀ is zero, and the parameters are the gaps between thresholds.

    The chance of a class between thresholds a and b is F(η − a) F(b − η) (1 − eᵃ⁻ᵇ), so its logarithm has one term
    for each side.
    """

    name = "ordinal"
    variance_coefficients = (1.0,)
    shifts_coefficients = True

    @property
    def parameters(self) -> dict[str, Parameter]:  # type: ignore[override]
        return dict.fromkeys(self.values, Parameter(lower=-15.0, upper=6.0))

    @classmethod
    def of(cls, link: str | None = None, **fixed: float) -> Self:
        return cls(link or cls.links[0])

    def reading(self, name: str, levels: list[Any] | None) -> list[str]:
        order = " < ".join(map(str, levels or []))
        return [f"Effects are on the log odds of a higher class of {name}, in the order {order}."]

    def for_levels(self, levels: list[Any]) -> Self:
        names = tuple(f"gap {j}" for j in range(1, len(levels) - 1))
        return replace(self, values=dict.fromkeys(names, 1.0), estimated=names)

    def adapted(self, y: Array) -> Self:
        """From the logits of the classes' cumulative shares."""
        counts = np.bincount(y.astype(int), minlength=len(self.values) + 2) + 0.5
        gaps = np.diff(LINKS["logit"].forward(counts.cumsum()[:-1] / counts.sum()))
        return self.starting_from(**dict(zip(self.values, np.log(gaps), strict=True)))

    @property
    def thresholds(self) -> Array:
        return np.cumsum([0.0, *self.values.values()])

    @property
    def _ends(self) -> Array:
        return np.array([-np.inf, *self.thresholds, np.inf])

    def threshold_slopes(self, name: str) -> Array:
        """The derivative of the thresholds in the logarithm of a gap."""
        return self.values[name] * (np.arange(len(self.values) + 1) > list(self.values).index(name))

    def _sides(self, y: Array, ends: Array) -> tuple[Array, Array]:
        codes = y.astype(int)
        return ends[codes], ends[codes + 1]

    def probabilities(self, eta: Array) -> Array:
        classes = np.arange(len(self.values) + 2)[:, None]
        return np.exp(-self.deviance(classes, eta) / 2)

    def linked(self, eta: Array, which: str) -> Linked:
        if which == "linear":
            return Linked(eta, [1.0])
        densities = LINKS["logit"].inverse(self.thresholds[:, None] - eta, 1)[1]
        moves = [-np.ones(len(densities)), *map(self.threshold_slopes, self.estimated)]
        slopes = [np.diff(move[:, None] * densities, axis=0, prepend=0, append=0) for move in moves]
        return _logits(self.probabilities(eta), np.array(slopes))

    def starting_mean(self, y: Array, weights: Array, average: float) -> Array:
        """The middle of each response's class."""
        thresholds = self.thresholds
        return np.mean(self._sides(y, np.array([-2, *thresholds, thresholds[-1] + 2])), axis=0)

    def predictor(self, mu: Array) -> Array:
        return mu

    def deviance(self, y: Array, mu: Array) -> Array:
        lower, upper = self._sides(y, self._ends)
        return 2 * (np.logaddexp(0, lower - mu) + np.logaddexp(0, mu - upper) - np.log(-np.expm1(lower - upper)))

    def residuals(self, y: Array, eta: Array, weights: Array, kind: str) -> Array:
        """The response residual is P(Y < y) − P(Y > y) (Li and Shepherd 2012, Biometrika 99)."""
        score = -self.derivatives(y, eta, 1)[0]
        if kind == "response":
            return score
        if kind == "pearson":
            variance = (1 - np.sum(self.probabilities(eta) ** 3, axis=0)) / 3
            return score * np.sqrt(weights / np.maximum(variance, 1e-300))
        return np.sign(score) * np.sqrt(weights * self.deviance(y, eta))

    def is_at_limit(self, y: Array, mu: Array) -> Array:
        return self.deviance(y, mu) < 2e-7

    def _end_slopes(self, y: Array, name: str) -> tuple[Array, Array]:
        return self._sides(y, np.pad(self.threshold_slopes(name), 1))

    def _by_gaps(self, y: Array, eta: Array, order: int, by: tuple[str, ...]) -> Jet:
        """The derivatives by some gaps of half the deviance's two sides, and of their first `order` in η."""
        total = [np.zeros(len(eta))] * (order + 1)
        for side, end in enumerate(self._sides(y, self._ends)):
            series = LINKS["logit"].inverse((eta - end) * (2 * side - 1), order + len(by) - 1)
            series = [np.zeros(len(eta)), *(part * (2 * side - 1) ** (k + 1) for k, part in enumerate(series))]
            factor = np.isfinite(end) * np.prod([-self._end_slopes(y, name)[side] for name in by], axis=0)
            total = [part + factor * series[k + len(by)] for k, part in enumerate(total)]
            if len(by) == 2 and by[0] == by[1]:
                slope = self._end_slopes(y, by[0])[side]
                total = [part - slope * series[k + 1] for k, part in enumerate(total)]
        return total

    def derivatives(self, y: Array, eta: Array, order: int, by: tuple[str, ...] = ()) -> Jet:
        return self._by_gaps(y, eta, order, by)[1:]

    def loglike_derivative(self, y: Array, mu: Array, by: tuple[str, ...]) -> Array:
        result = -self._by_gaps(y, mu, 0, by)[0]
        if len(set(by)) > 1:
            return result
        gap = self.values[by[0]]
        first = gap / np.expm1(gap)
        of_gap = first if len(by) == 1 else first * (1 - first - gap)
        return result + of_gap * (y == list(self.values).index(by[0]) + 1)
