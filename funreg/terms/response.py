"""The left side of a formula: numbers, labels, counts out of a total, or curves."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.bases import Basis, BasisSpec
from funreg.curves import Coverage, Curves, Ruler, as_positions, curves_from_points, with_ruler
from funreg.errors import FunregError, FunregTypeError, plural, warn
from funreg.families import Family
from funreg.terms.base import Recipe, margin_specs
from funreg.terms.frame import Frame, Points, Table, Variable
from funreg.terms.levels import level_codes


class Observations(NamedTuple):
    """A frame's response as flat arrays, unit after unit. A gap has weight zero and an observed value for `y`."""

    y: Array
    weights: Array
    points: Points | None


USUAL_SIZE = 20  # functions along t, as in refund's pffr


@dataclass(eq=False)
class Response:
    """The frozen left side."""

    name: str
    variables: list[Variable]  # one, or successes and failures
    levels: list[Any] | None = None  # of a response with classes, which count as 0, 1 and so on
    grid: Array | None = None  # of a functional response
    is_ragged: bool = False  # the grid only stands in for each curve's own times
    positions: Array | None = None  # the distinct times observed
    spec: BasisSpec | None = None
    ruler: Ruler = field(default=Ruler(), kw_only=True)  # of those times

    is_by_row = True  # whether each row's part of the likelihood stands alone

    @property
    def inputs(self) -> list[Variable]:
        """What new data need for a prediction, besides the terms' variables."""
        return []

    def spans(self, frame: Frame) -> Array | None:
        """The entry, exit and stratum of each row, if it has them."""
        return None

    def basis(self, k: Any = None) -> Basis:
        """The basis along t, or one of another size. Two positions show only the functions that it leaves free."""
        assert self.spec is not None and self.positions is not None
        spec = self.spec if k is None else replace(self.spec, k=k)
        basis = spec.build(self.positions, f"the positions of {self.name}", margin=True)
        return basis.combined(np.eye(basis.size, 2), basis.penalty[:2]) if len(self.positions) == 2 else basis

    def observe(self, frame: Frame, weights: Variable | None = None) -> Observations:
        prior = np.ones(len(frame)) if weights is None else frame[weights]
        if (prior < 0).any():
            raise FunregError(
                f"The weights are negative in {plural((prior < 0).sum(), 'row')}. They must be zero or more."
            )
        values = frame[self.variables[0]]
        if self.grid is not None:
            return self._observe_curves(values, prior)
        if self.levels is not None:
            return Observations(level_codes(values, self.levels, self.name).astype(float), prior, None)
        if len(self.variables) == 1:
            return Observations(values, prior, None)
        failures = frame[self.variables[1]]
        if (values < 0).any() or (failures < 0).any():
            raise FunregError(f"The response {self.name} holds negative counts. Give successes and failures.")
        trials = values + failures
        return Observations(values / np.where(trials > 0, trials, 1), prior * trials, None)

    def check(self, family: Family, table: Table, weights: Variable | None, option: str = "family") -> None:
        """Refuse a response that the family cannot model. `option` is the argument that chose the family."""
        if family.response_kind == "classes":
            return
        if not family.is_binary and self.levels is not None:
            raise FunregTypeError(
                f"The response {self.name} holds the labels {self.levels}. Use {option}='binomial', or give numbers."
            )
        if not family.is_binary and len(self.variables) > 1:
            raise FunregError(f"{self.name} needs {option}='binomial'. Put arithmetic on the left inside I().")
        if family.is_linear:
            return
        impossible, has_fractions = zip(*table.frames.collect(self._misfits, family, weights), strict=True)
        for value in np.concatenate(impossible):
            raise FunregError(
                f"The response {self.name} holds {value:g}, but with {option}={family.name!r} it must be "
                f"{family.support}."
            )
        if any(has_fractions) and option == "family":  # a loss needs no likelihood
            remedy = "Give the numbers of trials as weights, or use" if family.is_binary else "Use"
            warn(f"The response {self.name} does not hold whole counts. {remedy} family={family.quasi!r}.")

    def _misfits(self, frame: Frame, family: Family, weights: Variable | None) -> tuple[Array, bool]:
        """The first impossible value, if there is one, and whether any count that should be whole is not."""
        y, prior, _ = self.observe(frame, weights)
        impossible = y[~family.is_possible(y)][:1]
        if not family.quasi or family.is_surveyed:
            return impossible, False
        counts = family.counts(y, prior)[y % 1 != 0]
        if len(self.variables) > 1:  # the counts are given, and the weights are not numbers of trials
            counts = np.concatenate([frame[variable] for variable in self.variables])
        return impossible, bool((np.abs(counts - counts.round()) > 1e-3).any())

    def row_weights(self, frame: Frame, weights: Variable | None) -> Array:
        """The prior weight of each row, times any number of trials."""
        each = self.observe(frame, weights).weights
        return each if self.grid is None else np.ones(len(frame)) if weights is None else frame[weights]

    def values(self, frame: Frame) -> Any:
        """The response as numbers, with 0 and 1 for labels, or as curves."""
        return self.observe(frame).y if self.grid is None else frame[self.variables[0]]

    def positions_for(self, t: Any) -> Array | None:
        """The positions at which to predict: `t`, or by default the grid."""
        if t is None:
            return self.grid
        if self.grid is None:
            raise FunregError("t= needs a functional response.")
        return increasing_positions(t)

    def grid_for(self, what: str, common: bool = False) -> Array:
        """The grid, for a method that needs curves, or curves on a `common` grid."""
        if self.grid is None:
            raise FunregError(f"{what} needs a functional response, and {self.name} holds single values.")
        if common and self.is_ragged:
            raise FunregError(
                f"{what} needs a common grid, but the curves of {self.name} have their own times. Use effect() "
                "and summary(), or put the curves on one grid with series.curves.smooth()."
            )
        return self.grid

    def _observe_curves(self, curves: Curves, prior: Array) -> Observations:
        assert self.grid is not None
        if self.is_ragged:
            rows, t, y = curves.storage.points()
            return Observations(y, prior[rows], Points(rows, t))
        y = curves.storage.interpolate(self.grid, max_gap=0.0)
        if (gaps := np.isnan(y)).any():
            y[gaps] = y[~gaps][0]
        return Observations(y.ravel(), (prior[:, None] * ~gaps).ravel(), Points.on_grid(len(curves), self.grid))

    def wrap(self, values: Array, points: Points | None, n: int) -> Any:
        """Flat values over the observations of `n` units, as an array or as curves."""
        if points is None:
            return values
        if points.is_grid:
            return with_ruler(Curves(values.reshape(n, points.t.size), points.t[0]), self.ruler)
        return with_ruler(curves_from_points(n, points.rows, points.t, values), self.ruler)


def increasing_positions(t: Any) -> Array:
    wanted = np.ravel(as_positions(t, "The values of t"))
    if not len(wanted) or not (np.diff(wanted) > 0).all() or np.isnan(wanted).any():
        raise FunregError("t must hold increasing positions.")
    return wanted


def _response(table: Table, label: str, y: Variable) -> Response:
    if any(table.frames.collect(Frame.holds_curves, y)):
        return _curve(table, label, y)
    levels = table.levels(y)
    if levels is not None and len(levels) != 2:
        raise FunregTypeError(
            f"The response {y.name} holds {plural(len(levels), 'label')}, such as {levels[0]!r}. It must hold numbers, "
            "or two labels with family='binomial'. For more, use fr.gam with family='multinomial' or 'ordinal'."
        )
    return Response(y.name, [y], levels)


def _cbind(table: Table, label: str, successes: Variable, failures: Variable) -> Response:
    return Response(label, [successes, failures])


def _curve(
    table: Table,
    label: str,
    Y: Variable,
    *,
    k: int | None = None,
    bs: str = "auto",
    m: int = 2,
    period: float | None = None,
    penalty: str | None = None,
) -> Response:
    if not all(table.frames.collect(Frame.holds_curves, Y)):
        raise FunregTypeError(f"{Y.name} holds single values, not curves. Write it without curve().")
    (spec,) = margin_specs(1, USUAL_SIZE, k=k, bs=bs, m=m, period=period, penalty=penalty)
    coverage = table.frames.map(Frame.__getitem__, Y).merge(Coverage.merged, Coverage.of)
    is_ragged = coverage.is_sparse
    grid = coverage.grid()
    positions = table.distinct(_observed_positions, Y) if is_ragged else grid
    if len(positions) <= 4 * len(grid):
        grid = positions
    spec = spec.over_positions(positions, f"the positions of {Y.name}")
    return Response(Y.name, [Y], None, grid, is_ragged, positions, spec, ruler=coverage.ruler)


def _observed_positions(frame: Frame, Y: Variable) -> Array:
    return pd.unique(frame[Y].storage.points()[1])


LEFT_HAND: dict[str, Recipe] = {
    "response": Recipe(_response, {"y": "any"}),
    "cbind": Recipe(_cbind, {"successes": "number", "failures": "number"}),
    "curve": Recipe(_curve, {"Y": "any"}),
}
