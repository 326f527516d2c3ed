"""`lf` and `af` of curves that each have their own length (Gellar et al. 2014, JASA 109).

With T a curve's length and u a position as a share of it, the effect is ∫₀¹ X(u) β(u, T) du or ∫₀¹ F(X(u), u, T) du.
A curve runs from its first point to its last, and straight from each point to the next.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from funreg._typing import Array
from funreg.bases import Basis, BasisSpec, row_kron
from funreg.curves import Curves, row_blocks
from funreg.designs import sum_by
from funreg.errors import FunregError, FunregTypeError, check_choice, warn
from funreg.terms.base import Axis, Term, product_penalties
from funreg.terms.frame import Frame, Points, Table, Variable

_STEPS = 50  # the fewest over which a curve is integrated
_SHARES = np.linspace(0, 1, _STEPS + 1)


class Nodes(NamedTuple):
    """The trapezoid rule on [0, 1] for each of some curves, as flat arrays."""

    rows: Array
    u: Array
    x: Array
    weights: Array


@dataclass(eq=False, kw_only=True)
class VariableDomain(Term):
    """The tensor product of bases in x, u and T. For `lf` there is no basis in x, and X itself stands for it.

    What `af`'s surface has in u and T alone reaches the model only as its integral over u, so that takes its place.
    """

    of_x: Basis | None
    of_u: Basis
    of_length: Basis
    along: str
    kept: Array  # the products that are identified
    means: Array  # of their integrals, over the training curves
    reach: Array  # the least and the greatest training value

    saved: ClassVar[dict[str, str]] = {
        "variables": "list[Variable, 1]",
        "of_x": "Basis | None",
        "of_u": "Basis",
        "of_length": "Basis",
        "along": "'s' | 't'",
        "kept": "int[size]",
        "means": "float[size]",
        "reach": "float[2]",
    }

    def _of_value_and_share(self, x: Array, u: Array, deriv: tuple[int, ...] = (0, 0)) -> Array:
        if self.of_x is None:
            return x[:, None] * self.of_u(u, deriv[1])
        products = row_kron([self.of_x(x, deriv[0]), self.of_u(u, deriv[1])])
        integrals = (self.of_u(_SHARES[1:]) + self.of_u(_SHARES[:-1])).mean(axis=0) / 2
        products[:, : self.of_u.size] = self.of_x(x[:1])[:, :1] * integrals * (not any(deriv))
        return products

    def integrals(self, curves: Curves) -> Array:
        """Of the products that are kept."""
        result = np.empty((len(curves), self.size))
        width = self.of_u.size * (self.of_x.size if self.of_x else 1)
        for block in row_blocks(len(curves), width * (curves.storage.counts().max(initial=0) + _STEPS)):
            some = curves[block]
            rows, u, x, weights = nodes_of(some)
            sums = sum_by(rows, len(some), self._of_value_and_share(x, u) * weights[:, None])
            result[block] = row_kron([sums, self.of_length(lengths_of(some))])[:, self.kept]
        return result

    def columns(self, frame: Frame, points: Points | None) -> Array:
        if not len(frame):
            return np.empty((0, self.size))
        curves = _curves(frame, self.variables[0])
        self._check_range(curves)
        return self.integrals(curves) - self.means

    def _check_range(self, curves: Curves) -> None:
        name = self.variables[0].name
        slack = np.ptp(self.reach) * (1 if self.of_x is None else 1e-9)  # a linear effect needs only the same units
        checks: list[tuple[str, Array, Any, float]] = [
            (f"the lengths of {name}", lengths_of(curves), self.of_length.domain, 1e-9 * self.of_length.domain[1]),
            (name, curves.storage.points()[2], self.reach, slack),
        ]
        for what, values, (low, high), margin in checks:
            if max(low - values.min(), values.max() - high) > margin:
                warn(
                    f"New values lie beyond the training range of {what} ({low:g} to {high:g}); the fit goes on "
                    "linearly there."
                )

    def axes(self) -> list[Axis]:
        shared = [Axis(self.along, _SHARES, "share of the length"), Axis.over("length", self.of_length)]
        return shared if self.of_x is None else [Axis.over("x", self.of_x, self.variables[0].name), *shared]

    def at(self, where: Mapping[str, Array], deriv: tuple[int, ...]) -> Array:
        """β, or F less its mean."""
        u = where[self.along]
        first = self._of_value_and_share(where.get("x", np.ones(len(u))), u, (0, *deriv)[-3:-1])
        rows = row_kron([first, self.of_length(where["length"], deriv[-1])])[:, self.kept]
        return rows if self.of_x is None or any(deriv) else rows - self.means

    def multipliers(self) -> list[str]:
        return [] if self.of_x else [self.variables[0].name]

    def margin_sizes(self) -> list[int]:
        return [basis.size for basis in (self.of_x, self.of_u, self.of_length) if basis]

    def curved_bases(self) -> list[Basis]:
        return [self.of_x] if self.of_x else []

    def plane(self) -> list[str]:
        return [self.along, "length" if self.of_x is None else "x"]


def _curves(frame: Frame, X: Variable) -> Curves:
    if not isinstance(curves := frame[X], Curves):
        raise FunregTypeError(f"{X.name} holds single values, not curves. Build curves with fr.Curves.")
    return curves


def _ends(curves: Curves) -> tuple[Array, Array]:
    """The first and the last position of each curve, none of which is empty."""
    times = curves.storage.points()[1]
    counts = curves.storage.counts()
    return times[counts.cumsum() - counts], times[counts.cumsum() - 1]


def lengths_of(curves: Curves) -> Array:
    first, last = _ends(curves)
    return last - first


def nodes_of(curves: Curves) -> Nodes:
    """Each curve's own points, with more between those that are far apart. A single point is a constant curve."""
    rows, times, x = curves.storage.points()
    first, last = _ends(curves)
    is_single = (first == last)[rows]
    u = (times - first[rows]) / np.where(is_single, 1, (last - first)[rows])

    # A stretch starts at each point. That of a curve's last point has no width, and holds just that node.
    is_last = np.append(rows[1:] != rows[:-1], True)
    widths = np.where(is_last, is_single, np.roll(u, -1) - u)
    rises = np.where(is_last, 0, np.roll(x, -1) - x)
    pieces = np.maximum(np.ceil(widths * _STEPS - 1e-6), 1).astype(int)
    counts = pieces + is_single
    stretch = np.repeat(np.arange(len(rows)), counts)
    along = (np.arange(len(stretch)) - (counts.cumsum() - counts)[stretch]) / pieces[stretch]
    shares = u[stretch] + along * widths[stretch]

    steps = np.diff(shares, prepend=0, append=1).clip(0)  # none from the end of one curve to the start of the next
    return Nodes(rows[stretch], shares, x[stretch] + along * rises[stretch], (steps[1:] + steps[:-1]) / 2)


def _lengths(frame: Frame, X: Variable) -> Array:
    return lengths_of(_curves(frame, X))


def _values(frame: Frame, X: Variable) -> Array:
    return _curves(frame, X).storage.points()[2]


def _sums(frame: Frame, term: VariableDomain) -> Array:
    return term.integrals(frame[term.variables[0]]).sum(axis=0)


def learn_variable_domain(table: Table, label: str, X: Variable, specs: list[BasisSpec], **refused: bool) -> Term:
    """`specs` are for any x, for u and for T. `refused` says which other options were given."""
    for option in (name for name, is_given in refused.items() if is_given):
        raise FunregError(f"domain='variable' does not go with {option}=. Leave one of them out.")
    *x_spec, u_spec, length_spec = specs
    lengths = table.distinct(_lengths, X)
    if np.ptp(lengths) <= 1e-9 * lengths[-1]:
        raise FunregError(f"The curves {X.name} all have the same length. Leave domain= out.")
    values = table.distinct(_values, X, only_range=all(spec.bs == "ps" for spec in x_spec))
    of_x = x_spec[0].build(values, X.name, margin=True) if x_spec else None
    of_u = u_spec.build(_SHARES, "the shares of the length", margin=True)
    of_length = length_spec.build(lengths, f"the lengths of {X.name}", margin=True)
    penalties = product_penalties(table, label, [basis for basis in (of_x, of_u, of_length) if basis])

    is_kept = np.ones((of_x.size if of_x else 1, of_u.size, of_length.size), dtype=bool)
    if of_x:  # the constant is the intercept's, and the integral of a free function of u is that constant again
        is_kept[0, 0, 0] = False
        is_kept[0, 1:] = (of_u.penalty[1:] > 0)[:, None]
    kept = np.flatnonzero(is_kept)
    term = VariableDomain(
        label=label,
        penalties=penalties[:, kept],
        variables=[X],
        of_x=of_x,
        of_u=of_u,
        of_length=of_length,
        along=table.along,
        kept=kept,
        means=np.zeros(len(kept)),
        reach=values[[0, -1]],
    )
    return replace(term, means=table.average(_sums, term)) if of_x or table.is_along_response else term


def has_variable_domain(table: Table, label: str, X: Variable, domain: Any) -> bool:
    """Whether `domain` asks for that. If it is not given, this warns of curves that end at very different positions."""
    if domain is not None:
        return check_choice("domain", domain, ("common", "variable")) == "variable"
    if table.fillers[X.expression].incomplete:
        grid = table.grid(X)
        limit = grid[0] + 0.75 * np.ptp(grid)
        count, early, by_chance = table.sample.sum(_early_ends, replace(X, kind="observed"), limit)
        if early - by_chance > 0.25 * count + np.sqrt(by_chance):
            warn(
                f"{label}: {early / count:.0%} of the curves end before {limit:g}, and were extended to {grid[-1]:g}. "
                "If each truly ends there, as a stay in hospital does, give domain='variable'. If the rest was only "
                "not observed, give domain='common'."
            )
    return False


def _early_ends(frame: Frame, X: Variable, limit: float) -> Array:
    """The number of curves, of those that end before the limit, and of those that would if times were random."""
    curves = frame[X]
    return np.array([len(curves), np.sum(_ends(curves)[1] < limit), np.sum(0.75 ** curves.storage.counts())])
