"""One fitted index as a term, and its two functions β and f in the scale that is reported."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from funreg._typing import Array
from funreg.bases import Basis
from funreg.errors import FunregError
from funreg.terms import Axis, Frame, Points, Term, Variable
from funreg.terms.index import Coordinates, Projection
from funreg.terms.smooth import centred

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_WEIGHTS /= _WEIGHTS.sum()


class Scores(NamedTuple):
    """Each row's standardised index as a quadrature rule over its measurement error; one node if it has none."""

    nodes: Array  # rows x nodes
    weights: Array
    pull: Array | None  # the derivative of the error's standard deviation in the direction

    @classmethod
    def of(cls, data: Coordinates, direction: Array) -> Self:
        mean = (data.values @ direction)[:, None]
        if data.errors is None:
            return cls(mean, np.ones(1), None)
        pull = data.errors @ direction
        sd = np.sqrt(np.maximum(pull @ direction, 1e-16))[:, None]
        return cls(mean + sd * _NODES, _WEIGHTS, pull / sd)

    def expected(self, basis: Basis, deriv: int = 0) -> Array:
        return self.weights @ basis(self.nodes, deriv)

    def jacobian(self, data: Coordinates, slopes: Array) -> Array:
        """The derivative of E f(Z) in the direction, from f' at the nodes."""
        jacobian = (slopes @ self.weights)[:, None] * data.values
        if self.pull is not None:
            jacobian += (slopes @ (self.weights * _NODES))[:, None] * self.pull
        return jacobian


def _by_slope(basis: Basis, z: Array) -> Basis:
    """The rotation in which the squared coefficients sum to the mean of f'², mostly over z. The line stays first."""
    slopes = basis(np.append(z, np.linspace(z[0], z[-1], 30)), 1)
    weights = np.append(np.full(len(z), 0.9 / len(z)), np.full(30, 0.1 / 30))
    change = np.linalg.inv(np.linalg.cholesky((slopes.T * weights) @ slopes)).T
    _, singular, right = np.linalg.svd(np.sqrt(basis.penalty[1:, None]) * change[1:, 1:])
    change[:, 1:] = change[:, 1:] @ right[::-1].T
    change *= np.where(np.exp(np.linspace(0, 3, 30)) @ slopes[-30:] @ change < 0, -1, 1)
    return basis.combined(change, np.append(0, (singular[::-1] / singular[-1]) ** 2))


@dataclass(eq=False, kw_only=True)
class Ridge(Term):
    """f(Z) with Z of variance one, linearised about its direction. The coefficients are f's, then the direction.

    The direction's columns are the derivatives of f(Z / sd Z). They vanish against the direction itself, so the
    design times the coefficients is f(Z), while the design and the covariance give the delta method's variance.
    The three penalties are on f's roughness, f's slope and the direction.
    """

    projection: Projection
    level: int  # the number of earlier indices of the same projection
    direction: Array
    basis: Basis
    link: Array  # the coefficients of f

    @classmethod
    def along(cls, projection: Projection, level: int, direction: Array, data: Coordinates) -> Self:
        """The term with knots over this direction's scores, and f = 0."""
        scores = Scores.of(data, direction)
        middle = scores.nodes.shape[1] // 2
        z = np.unique(scores.nodes[:, max(middle - 1, 0) : middle + 2])
        basis = projection.link_spec.build(z, "the index")
        basis = _by_slope(centred(basis, scores.expected(basis).mean(axis=0)), z)
        penalties = block_diag([basis.penalty, np.ones(basis.size)], projection.penalty)
        return cls(
            label=projection.label + f"#{level + 1}" * (level > 0),
            penalties=penalties,
            variables=projection.variables,
            projection=projection,
            level=level,
            direction=direction,
            basis=basis,
            link=np.zeros(basis.size),
        )

    def moved(self, coef: Array) -> Self:
        return replace(self, link=coef[: self.basis.size], direction=coef[self.basis.size :])

    @property
    def normal(self) -> Array:
        """The gradient of sd Z. The direction can only move at right angles to it."""
        return self.projection.covariance @ self.direction

    def columns(self, frame: Frame, points: Points | None) -> Array:
        data = self.projection.read(frame)
        scores = Scores.of(data, self.direction)
        jacobian = scores.jacobian(data, self.basis(scores.nodes, 1) @ self.link)
        return np.hstack([scores.expected(self.basis), jacobian - np.outer(jacobian @ self.direction, self.normal)])

    @property
    def column_names(self) -> list[str]:
        sizes = {"f": self.basis.size, "beta": len(self.direction)}
        return [f"{self.label}:{name}[{j}]" for name, size in sizes.items() for j in range(size)]

    def grids(self) -> list[tuple[Variable, Array]]:
        return [(curve.variable, curve.grid) for curve in self.projection.curves if curve.variable.is_filled]

    def axes(self) -> list[Axis]:
        return [Axis.over("z", self.basis)]

    def at(self, where: Mapping[str, Array], deriv: tuple[int, ...]) -> Array:
        return np.pad(self.basis(where["z"], deriv[0]), ((0, 0), (0, len(self.direction))))


@dataclass(eq=False)
class Scaling:
    """From the standardised index to the one that is reported, Z = ∫ X β = shift + factor x standardised."""

    ridge: Ridge
    kind: str  # "integral" for ∫β = 1, or "variance" for var Z = 1
    factor: float
    gradient: Array  # of the quantity that is held at one

    @classmethod
    def of(cls, ridge: Ridge, covariance: Array, trend: float) -> Self:
        """`covariance` is the direction's, and `trend` that of f with the standardised index."""
        projection = ridge.projection
        if projection.scale != "variance":
            kernel = projection.curves[0].kernel @ projection.loading
            gradient = kernel.sum(axis=0)
            integral = gradient @ ridge.direction
            size = np.abs(kernel @ ridge.direction).sum()
            se = np.sqrt(max(gradient @ covariance @ gradient, 0))
            if projection.scale == "integral" and abs(integral) < 1e-8 * size:
                raise FunregError(f"{ridge.label}: the integral of beta is zero. Use scale='variance'.")
            if projection.scale == "integral" or abs(integral) > max(0.2 * size, 5 * se):
                return cls(ridge, "integral", float(1 / integral), gradient / integral)
        return cls(ridge, "variance", -1.0 if trend < 0 else 1.0, ridge.normal)

    @property
    def shift(self) -> float:
        projection = self.ridge.projection
        return float(self.factor * projection.centre @ projection.loading @ self.ridge.direction)

    def rows(self, raw: Array) -> Array:
        """Rows that take the direction to linear functionals of β, with the rescaling's share of the variance."""
        rows = self.factor * raw @ self.ridge.projection.loading
        return rows + np.outer(rows @ self.ridge.direction, self.ridge.normal - self.gradient)


@dataclass(eq=False, kw_only=True)
class View(Term):
    """A part of an index, for reading its effect. It has no columns of its own."""

    scaling: Scaling

    def columns(self, frame: Frame, points: Points | None) -> Array:
        raise TypeError("a view is not part of a design")


@dataclass(eq=False, kw_only=True)
class LinkView(View):
    """f against the reported index."""

    def axes(self) -> list[Axis]:
        ends = self.scaling.shift + self.scaling.factor * np.array(self.scaling.ridge.basis.domain)
        return [Axis("z", np.linspace(ends.min(), ends.max(), 100), "index Z")]

    def at(self, where: Mapping[str, Array], deriv: tuple[int, ...]) -> Array:
        ridge = self.scaling.ridge
        factor = self.scaling.factor
        return ridge.basis((where["z"] - self.scaling.shift) / factor, deriv[0]) / factor ** deriv[0]


@dataclass(eq=False, kw_only=True)
class WeightView(View):
    """β(t) of the curve `name`, or the weight of the scalar `name`."""

    name: str

    def axes(self) -> list[Axis]:
        curves = self.scaling.ridge.projection.curves
        return [Axis("t", c.grid, variable=c.variable) for c in curves if c.variable.name == self.name]

    def multipliers(self) -> list[str]:
        return [self.name]

    def at(self, where: Mapping[str, Array], deriv: tuple[int, ...]) -> Array:
        projection = self.scaling.ridge.projection
        values = [c.basis(where["t"], deriv[0]) for c in projection.curves if c.variable.name == self.name]
        picks = np.eye(len(projection.centre))[projection.spans[self.name]]
        return self.scaling.rows(values[0] @ picks if values else picks)


@dataclass(eq=False, kw_only=True)
class ComponentView(View):
    """The weights ∫ β ρₘ on the principal components."""

    def axes(self) -> list[Axis]:
        return [Axis("component", list(range(1, len(self.scaling.ridge.projection.variances) + 1)))]

    def at(self, where: Mapping[str, Array], deriv: tuple[int, ...]) -> Array:
        return self.scaling.rows(self.scaling.ridge.projection.components.T[where["component"]])
