"""`lf`: the linear effect of a curve, ∫ X(s) β(s) ds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.bases import Basis, row_kron
from funreg.curves import grid_tolerance, quadrature_weights, row_blocks
from funreg.errors import FunregError, warn
from funreg.terms.base import Axis, Integrand, Term, margin_specs, product_penalties, register
from funreg.terms.by import split_by
from funreg.terms.frame import Frame, Points, Table, Variable
from funreg.terms.smooth import axis_name
from funreg.terms.unknown import identify_directions, unknown_covariance
from funreg.terms.variable_domain import has_variable_domain, learn_variable_domain


@dataclass(eq=False, kw_only=True)
class LinearFunctional(Term):
    """∫ (X(s) − centre(s)) β(s) ds. With a second variable z and basis it is β(s, z).

    With a `window` the integral at the response's time t runs over window[0] ≤ t − s ≤ window[1].
    """

    bases: list[Basis]
    names: list[str]
    grid: Array
    weights: Array
    centre: Array
    window: tuple[float, float] | None = None
    caution: str = ""  # if the curves' rank leaves part of β to the penalty
    is_unknown: Array | None = None  # the functions of the first basis that are left out of the estimate

    @property
    def varies(self) -> bool:
        return self.window is not None

    def columns(self, frame: Frame, points: Points | None) -> Array:
        curves = frame[self.variables[0]]
        values = self.bases[0](self.grid)
        if self.is_unknown is not None:
            values = values * ~self.is_unknown
        others = [basis(frame[z]) for basis, z in zip(self.bases[1:], self.variables[1:], strict=True)]
        if points is None or self.window is None:
            return row_kron([self._integrals(curves, self.weights[:, None] * values), *others])
        if points.is_grid:
            kernel = row_kron([self._window_weights(points.t[0]).T, values])
            integrals = self._integrals(curves, kernel).reshape(len(frame), points.t.size, values.shape[1])
        else:
            integrals = np.empty((len(points.t), values.shape[1]))
            for part in row_blocks(len(points.t), len(self.grid)):
                weighted = (curves[points.rows[part]] - self.centre) * self._window_weights(points.t[part])
                integrals[part] = weighted @ values
        return row_kron([integrals, *(other[points.rows] for other in others)])

    def _integrals(self, curves: Array, kernel: Array) -> Array:
        result = np.empty((len(curves), kernel.shape[1]))
        is_centred = self.centre.any()
        for rows in row_blocks(*curves.shape):
            result[rows] = (curves[rows] - self.centre if is_centred else curves[rows]) @ kernel
        return result

    def _in_window(self, s: Array, t: Array) -> Array:
        assert self.window is not None
        slack = grid_tolerance(self.grid)
        return (t - s >= self.window[0] - slack) & (t - s <= self.window[1] + slack)

    def _window_weights(self, t: Array) -> Array:
        """The trapezoid rule on the points in each window; the outermost stand for the rest of it."""
        assert self.window is not None
        inside = self._in_window(self.grid, t[:, None])
        start, end = (np.clip(t[:, None] - lag, self.grid[0], self.grid[-1]) for lag in self.window[::-1])
        edges = np.concatenate([[-np.inf], (self.grid[1:] + self.grid[:-1]) / 2, [np.inf]])
        padded = np.pad(inside, ((0, 0), (1, 1)))
        return inside * (np.where(padded[:, 2:], edges[1:], end) - np.where(padded[:, :-2], edges[:-1], start))

    def axes(self) -> list[Axis]:
        margins = zip(self.names[1:], self.bases[1:], self.variables[1:], strict=True)
        others = [Axis.over(name, basis, variable=z) for name, basis, z in margins]
        return [Axis(self.names[0], self.grid, variable=self.variables[0]), *others]

    def at(self, where: Mapping[str, Array], deriv: tuple[int, ...]) -> Array:
        margins = zip(self.bases, self.names, deriv, strict=True)
        rows = row_kron([basis(where[name], order) for basis, name, order in margins])
        return rows * np.reshape(self.supports(where), (-1, 1))

    def supports(self, where: Mapping[str, Array], **options: Any) -> Array | bool:
        return self.window is None or self._in_window(where["s"], where["t"])

    def multipliers(self) -> list[str]:
        return [self.variables[0].name]

    def ranges(self) -> list[tuple[Variable, float, float]]:
        pairs = zip(self.variables[1:], self.bases[1:], strict=True)
        return [(z, *basis.domain) for z, basis in pairs if not basis.cyclic]

    def notes(self) -> list[str]:
        return [self.caution] if self.caution else []

    def unknown_covariance(self, coef: Array) -> Array | None:
        if self.is_unknown is None:
            return None
        return unknown_covariance(self.bases[0], self.is_unknown, coef.reshape(len(self.is_unknown), -1))

    def grids(self) -> list[tuple[Variable, Array]]:
        return [(self.variables[0], self.grid)]

    def margin_sizes(self) -> list[int]:
        return [basis.size for basis in self.bases]

    def integrand(self, frame: Frame, **options: Any) -> Integrand | None:
        along = self.names[0]
        return Integrand(along, {along: self.grid}, frame[self.variables[0]]) if len(self.bases) == 1 else None


@register("lf", X="curves", by="either", smooth_by="number")
def lf(
    table: Table,
    label: str,
    X: Variable,
    *,
    k: Any = None,
    bs: Any = "ps",
    m: Any = 2,
    by: Variable | None = None,
    smooth_by: Variable | None = None,
    window: tuple[float, float] | None = None,
    integration: str = "trapezoid",
    period: Any = None,
    penalty: Any = None,
    noise: bool = False,
    domain: str | None = None,
) -> list[Term]:
    """∫ X(s) β(s) ds. With `smooth_by=z`, pairs of options refer to (s, z). `noise` has set the kind of X."""
    if has_variable_domain(table, label, X, domain):
        specs = margin_specs(2, (10, 5), k=k, bs=bs, m=m, period=period, penalty=penalty)
        given = {"smooth_by": bool(smooth_by), "window": window is not None, "integration": integration != "trapezoid"}
        return split_by(table, learn_variable_domain(table, label, X, specs, noise=noise, **given), by)
    is_surface = table.is_along_response
    grid = table.grid(X)
    others = [] if smooth_by is None else [smooth_by]
    default_k = int(np.clip(table.size // 4, 8, 20)) if is_surface else 20
    specs = margin_specs(
        1 + len(others), (10, 5) if others else default_k, k=k, bs=bs, m=m, period=period, penalty=penalty
    )
    bases = [specs[0].build(grid, f"the positions of {X.name}", bool(others) or is_surface)]
    bases += [table.basis(z, specs[1], margin=True) for z in others]
    weights = quadrature_weights(grid, integration)
    found = identify_directions(table, X, bases[0], weights)
    is_whole = window is not None or not found.is_unknown.any()
    bases[0] = bases[0] if is_whole else found.basis
    term = LinearFunctional(
        label=label if smooth_by is None else label.replace(f"({X.name})", f"({X.name}, {smooth_by.name})", 1),
        penalties=product_penalties(table, label, bases),
        variables=[X, *others],
        bases=bases,
        names=[table.along, *(axis_name(table, z, (table.along,)) for z in others)],
        grid=grid,
        weights=weights,
        centre=table.mean(X) if is_surface else np.zeros(len(grid)),
        window=None if window is None else _check_window(table, grid, window, integration),
        is_unknown=None if is_whole else found.is_unknown,
    )
    term.caution = _caution(term, found.rank, is_surface)
    return split_by(table, term, by)


def _caution(term: LinearFunctional, rank: int, is_surface: bool) -> str:
    """A note on how much of β the curves determine. For a surface it is a warning, if the penalty cannot help."""
    name = term.variables[0].name
    basis = term.bases[0]
    beta = "beta(s, t)" if is_surface else "beta(t)"
    left_out = "The rest is unknown: the estimate leaves it out, and the band is widened by the estimate's own size."
    if term.is_unknown is not None and not basis.penalty[term.is_unknown].any():
        note = (
            f"{term.label} cannot identify {beta}: the curves of {name} do not vary along a function that the penalty "
            f"leaves free, as when each is centred or detrended, so any multiple of it can be added. {left_out} "
            "Predictions hold. To read the effect, use the raw curves or fpc()."
        )
    elif term.is_unknown is not None:
        note = (
            f"{term.label}: the curves of {name} have rank {rank}, too few ways of varying to identify the shape of "
            f"{beta}, so only its part along them is estimated. {left_out} "
            "Predictions hold, and fpc() has bands for that part."
        )
    elif is_surface and rank < basis.size:
        note = (
            f"{term.label}: the curves of {name} have rank {rank}, fewer than the {basis.size} basis functions in s, "
            f"so {beta} is only the smoothest of many surfaces that fit equally well."
        )
        if rank > np.sum(basis.penalty == 0) + 1:
            return note
        note += " That is too few to identify its shape. Predictions hold; to read the effect, use fpc()."
    else:
        return ""
    if is_surface:
        warn(note)
    return note


def _check_window(table: Table, grid: Array, window: Any, integration: str) -> tuple[float, float]:
    if (t := table.response_grid) is None or table.is_constant:
        raise FunregError("window= needs a functional response, and an effect that may change along it.")
    if integration != "trapezoid":
        raise FunregError("window= integrates by the trapezoid rule. Leave integration= out.")
    if np.shape(window) != (2,):
        raise FunregError(f"window must be a pair (lo, hi) of lags t - s, not {window!r}.")
    low = -np.inf if window[0] is None else float(window[0])
    high = np.inf if window[1] is None else float(window[1])
    if not max(low, t[0] - grid[-1]) < min(high, t[-1] - grid[0]):
        raise FunregError(
            f"window={window!r} is empty: the lags t - s run from {t[0] - grid[-1]:g} to {t[-1] - grid[0]:g}."
        )
    return low, high
