"""`s(a, b)`: a smooth of several variables that share one unit, such as the coordinates of a map."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from funreg._resources import check_memory
from funreg._typing import Array
from funreg.bases import sum_to_zero
from funreg.bases.radial import exponents, polynomials, radial_functions, thin_plate_weights
from funreg.curves import row_blocks
from funreg.errors import FunregError, check_integer, warn
from funreg.terms.base import Axis, Term
from funreg.terms.frame import Frame, Points, Table, Variable

_MOST_KNOTS = 2000
_MOST_VARIABLES = 5
_UNLIKE = 10  # the ratio of standard deviations beyond which variables cannot be in one unit
_STEP = 1e-3  # of the differences that give derivatives, in units of `scale`


@dataclass(eq=False, kw_only=True)
class Isotropic(Term):
    """A thin plate regression spline of (x − centre) / scale, with one smoothing parameter for all directions."""

    names: list[str]
    centre: Array
    scale: float
    extremes: Array  # the least and the greatest training value of each variable
    knots: Array
    m: int
    weights: Array

    saved: ClassVar[dict[str, str]] = {
        "variables": "list[Variable, d]",
        "names": "list[text, d]",
        "centre": "float[d]",
        "scale": "positive",
        "extremes": "float[2, d]",
        "knots": "float[_, d]",
        "m": "count",
        "weights": "float[_, size]",
    }

    def _values(self, x: Array) -> Array:
        x = (x - self.centre) / self.scale
        result = np.empty((len(x), self.size))
        for rows in row_blocks(len(x), len(self.knots)):
            functions = polynomials(x[rows], self.m), radial_functions(x[rows], self.knots, self.m)
            result[rows] = np.hstack(functions) @ self.weights
        return result

    def columns(self, frame: Frame, points: Points | None) -> Array:
        return self._values(self.neighbourhood(frame))

    def axes(self) -> list[Axis]:
        values = np.linspace(self.extremes[0], self.extremes[1], 100).T
        return [Axis(name, x, variable=z) for name, x, z in zip(self.names, values, self.variables, strict=True)]

    def at(self, where: Mapping[str, Array], deriv: tuple[int, ...]) -> Array:
        if sum(deriv) > 1:
            raise FunregError(f"{self.label} has only first derivatives at its knots. Use te() for more.")
        x = np.column_stack([where[name] for name in self.names])
        if not any(deriv):
            return self._values(x)
        step = _STEP * self.scale * np.array(deriv)
        return (self._values(x + step) - self._values(x - step)) / (2 * step.sum())

    def supports(self, where: Mapping[str, Array], **options: object) -> Array:
        """Those within a tenth of the range of some knot."""
        from scipy.spatial import KDTree

        sides = np.ptp(self.extremes, axis=0)
        x = np.column_stack([where[name] for name in self.names]) - self.centre
        return KDTree(self.knots * self.scale / sides).query(x / sides)[0] <= 0.1 * (len(sides) - 1)

    def ranges(self) -> list[tuple[Variable, float, float]]:
        return list(zip(self.variables, self.extremes[0], self.extremes[1], strict=True))

    @property
    def is_centred(self) -> bool:
        return True

    def margin_sizes(self) -> list[int]:
        return [self.size + 1]

    def neighbourhood(self, frame: Frame) -> Array:
        return _matrix(frame, self.variables)


def _matrix(frame: Frame, variables: list[Variable]) -> Array:
    return np.column_stack([frame[x] for x in variables])


def _knots(rows: Array) -> Array:
    """The distinct rows, or those with the smallest hashes: a sample that is the same in any order and any blocks."""
    distinct = np.unique(rows + 0.0, axis=0)
    hashes = pd.util.hash_pandas_object(pd.DataFrame(distinct), index=False).to_numpy()
    return distinct[np.sort(hashes.argsort()[:_MOST_KNOTS])]


def _survey(frame: Frame, variables: list[Variable]) -> tuple[Array, Array]:
    x = _matrix(frame, variables)
    return _knots(x), np.array([x.min(axis=0), x.max(axis=0)])


def _merged(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
    ends = np.sort(np.vstack([left[1], right[1]]), axis=0)
    return _knots(np.vstack([left[0], right[0]])), ends[[0, -1]]


def _sums(frame: Frame, term: Isotropic) -> Array:
    return term.columns(frame, None).sum(axis=0)


def learn_isotropic(
    table: Table, label: str, x: list[Variable], names: list[str], k: int | None, m: int | None, centres: bool
) -> Term:
    """The default orders and sizes are mgcv's."""
    dimension = len(x)
    if dimension > _MOST_VARIABLES:
        raise FunregError(f"s() takes at most {_MOST_VARIABLES} variables. Use a sum of smaller smooths.")
    m = (dimension + 1) // 2 + 1 if m is None else check_integer("m", m, dimension // 2 + 1)
    if m > 4:
        raise FunregError("m can be at most 4 for a smooth of several variables.")
    n_free = len(exponents(dimension, m))
    knots, extremes = table.frames.merge(_merged, _survey, x)
    spreads = knots.std(axis=0)
    centre = knots.mean(axis=0)
    is_flat = not np.ptp(knots, axis=0).all()
    if is_flat or len(knots) <= n_free or np.linalg.matrix_rank(polynomials((knots - centre) / spreads, m)) < n_free:
        raise FunregError("Its variables have too few distinct points, or lie on one line. Use separate terms.")
    k = min(n_free + (27 if dimension == 2 else 100), len(knots)) if k is None else check_integer("k", k, n_free + 1)
    if k > len(knots):
        raise FunregError(f"k={k} is more than the {len(knots):,} distinct points that are used. Lower k.")
    check_memory(label, k, (8.0 * k + 2 * table.frames.resident_share * table.size) * k)
    if spreads.max() > _UNLIKE * spreads.min():
        warn(
            f"{label} is equally smooth in every direction, but {x[spreads.argmax()].name} varies "
            f"{spreads.max() / spreads.min():,.0f} times as much as {x[spreads.argmin()].name}, whose effect it can "
            "hardly bend. Use te() for variables in different units."
        )
    scale = float(spreads.max())
    knots = (knots - centre) / scale
    weights, penalty = thin_plate_weights(knots, k, m, scale)
    term = Isotropic(
        label=label,
        penalties=penalty[None],
        variables=x,
        names=names,
        centre=centre,
        scale=scale,
        extremes=extremes,
        knots=knots,
        m=m,
        weights=weights,
    )
    if not centres:
        return term
    constraint, penalties = sum_to_zero(term.penalties, table.average(_sums, term))
    return replace(term, weights=weights @ constraint, penalties=penalties)
