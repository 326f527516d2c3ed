"""`af`: the additive effect of a curve, ∫ F(X(t), t) dt (McLean et al. 2014, JCGS 23)."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import comb
from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.bases import Basis, row_kron
from funreg.curves import quadrature_weights
from funreg.errors import FunregError, check_choice
from funreg.terms.base import Axis, Integrand, Term, margin_specs, product_penalties, register
from funreg.terms.by import split_by
from funreg.terms.ecdf import Ecdf, learn_ecdf
from funreg.terms.frame import Frame, Points, Table, Variable
from funreg.terms.variable_domain import has_variable_domain, learn_variable_domain


@dataclass(eq=False, kw_only=True)
class AdditiveFunctional(Term):
    """∫ F(X(t), t) dt, less its training mean.

    A function of t alone adds the same to every curve, so `of_x` lacks the constant and F has no such part.
    """

    of_x: Basis
    of_t: Basis
    along: str
    grid: Array
    weights: Array
    transform: Ecdf | None
    means: Array  # of the x basis over the training curves, at each t
    extremes: Array  # the least and greatest training value at each t, after the transform

    @property
    def _kernel(self) -> Array:
        return self.weights[:, None] * self.of_t(self.grid)

    @property
    def _column_means(self) -> Array:
        return (self.means.T @ self._kernel).ravel()

    def columns(self, frame: Frame, points: Points | None) -> Array:
        basis, integrals = frame.cache.pop(self.label, (None, None))
        if basis is not self.of_x:  # another term may share the label, under by= or sigma=
            integrals = self.of_x.contract(_transformed(frame, self.variables[0], self.transform), self._kernel)[0]
        varies = np.ptp(self.extremes, axis=0).any()  # identical curves must give zeros, not rounding errors
        return (integrals.reshape(len(frame), self.size) - self._column_means) * varies

    def axes(self) -> list[Axis]:
        name = self.variables[0].name
        return [
            Axis.over("x", self.of_x, f"quantile of {name}" if self.transform else name),
            Axis(self.along, self.grid, variable=self.variables[0]),
        ]

    def axes_under(self, **options: Any) -> list[Axis]:
        if options.get("scale") != "raw":
            return self.axes()
        reach = self._reach("raw")
        return [Axis("x", np.linspace(reach.min(), reach.max(), 100), self.variables[0].name), self.axes()[1]]

    def _reach(self, scale: str | None) -> Array:
        """The least and greatest training value at each t."""
        return self.transform.values_at(self.extremes) if scale == "raw" and self.transform else self.extremes

    def at(
        self,
        where: Mapping[str, Array],
        deriv: tuple[int, ...],
        center: bool = True,
        scale: str | None = None,
    ) -> Array:
        """F centred over the training curves at each t, or with `center=False` only overall.

        Under a transform x is a quantile, unless `scale="raw"`.
        """
        x = self._on_own_scale(where, scale)
        t = where[self.along]
        if x is not where["x"] and any(deriv):
            raise FunregError("Under a transform, derivatives exist on the quantile scale only. Leave scale= out.")
        rows = row_kron([self.of_x(x, deriv[0]), self.of_t(t, deriv[1])])
        if deriv[0]:
            return rows
        if not center:
            return rows - (deriv[1] == 0) * self._column_means / self.weights.sum()
        means = self.means
        for order in range(deriv[1] + 1):  # Leibniz's rule
            at_t = np.column_stack([np.interp(t, self.grid, column) for column in means.T])
            rows -= comb(deriv[1], order) * row_kron([at_t, self.of_t(t, deriv[1] - order)])
            means = np.gradient(means, self.grid, axis=0)
        return rows

    def _on_own_scale(self, where: Mapping[str, Array], scale: str | None) -> Array:
        if scale is not None and check_choice("scale", scale, ("raw", "quantile")) == "quantile" and not self.transform:
            raise FunregError("scale='quantile' needs a term with transform='ecdf' or 'smooth_ecdf'.")
        if scale == "raw" and self.transform:
            return self.transform.at(where["x"], where[self.along], self.grid)
        return where["x"]

    def supports(self, where: Mapping[str, Array], **options: Any) -> Array | bool:
        reach = self._reach(options.get("scale"))
        low, high = (np.interp(where[self.along], self.grid, extreme) for extreme in reach)
        return (where["x"] >= low - np.ptp(reach) / 50) & (where["x"] <= high + np.ptp(reach) / 50)

    def ranges(self) -> list[tuple[Variable, float, float]]:
        return [] if self.transform or self.of_x.cyclic else [(self.variables[0], *self.of_x.domain)]

    def grids(self) -> list[tuple[Variable, Array]]:
        return [(self.variables[0], self.grid)]

    def margin_sizes(self) -> list[int]:
        return [self.of_x.size + 1, self.of_t.size]

    def curved_bases(self) -> list[Basis]:
        return [self.of_x]

    def integrand(self, frame: Frame, **options: Any) -> Integrand:
        heights = _transformed(frame, self.variables[0], None if options.get("scale") == "raw" else self.transform)
        return Integrand(self.along, {self.along: self.grid, "x": heights}, np.ones(len(self.grid)))

    def plane(self) -> list[str]:
        return [self.along, "x"]


def _transformed(frame: Frame, X: Variable, transform: Ecdf | None) -> Array:
    return frame[X] if transform is None else transform(frame[X])


def _scan(frame: Frame, X: Variable, transform: Ecdf | None, basis: Basis, kernel: Array, label: str) -> Any:
    """The basis's sums and the extremes at each t. The integrals come free, so they are left for `columns`."""
    x = _transformed(frame, X, transform)
    integrals, totals = basis.contract(x, kernel)
    frame.cache[label] = basis, integrals
    return totals, x.min(axis=0), x.max(axis=0)


@register("af", X="curves", by="either")
def af(
    table: Table,
    label: str,
    X: Variable,
    *,
    k: Any = None,
    bs: Any = "ps",
    m: Any = 2,
    by: Variable | None = None,
    transform: str | None = None,
    integration: str = "trapezoid",
    period: Any = None,
    noise: bool = False,
    domain: str | None = None,
) -> list[Term]:
    """∫ F(X(t), t) dt. Pairs of options refer to (x, t). `noise` has set the kind of X."""
    if has_variable_domain(table, label, X, domain):
        specs = margin_specs(3, (5, 5, 4), k=k, bs=bs, m=m, period=period)
        given = {"transform": transform is not None, "integration": integration != "trapezoid"}
        return split_by(table, learn_variable_domain(table, label, X, specs, noise=noise, **given), by)
    x_spec, t_spec = margin_specs(2, (6, 7), k=k, bs=bs, m=m, period=period)
    grid = table.grid(X)
    ecdf = None
    weights = quadrature_weights(grid, integration)
    if transform is not None:
        ecdf = learn_ecdf(table, X, check_choice("transform", transform, ("ecdf", "smooth_ecdf")) != "ecdf")
    values = table.distinct(_transformed, X, ecdf, only_range=x_spec.bs in ("ps", "cp"))
    full = x_spec.build(values, X.name, margin=True)
    of_x = full.combined(np.eye(full.size)[:, 1:], full.penalty[1:])
    of_t = t_spec.build(grid, f"the positions of {X.name}", margin=True)
    penalties = product_penalties(table, label, [of_x, of_t])
    totals, lows, highs = zip(
        *table.frames.collect(_scan, X, ecdf, of_x, weights[:, None] * of_t(grid), label), strict=True
    )
    term = AdditiveFunctional(
        label=label,
        penalties=penalties,
        variables=[X],
        of_x=of_x,
        of_t=of_t,
        along=table.along,
        grid=grid,
        weights=weights,
        transform=ecdf,
        means=np.sum(totals, axis=0) / table.size,
        extremes=np.array([np.min(lows, axis=0), np.max(highs, axis=0)], dtype=float),
    )
    return split_by(table, term, by)
