"""The training state of `fam`, and its fit as a value."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.curves import Curves, curves_from_points, with_ruler
from funreg.decompose import FPCA, fit_fpca, process_of
from funreg.decompose.sample import cell_widths, interpolate
from funreg.errors import FunregError, FunregTypeError, check_choice, warn
from funreg.inference import Fit
from funreg.inference.left_out import about_left_out
from funreg.layout import Reader, Training, about
from funreg.models.fam.components import Component
from funreg.terms import Frame, Response, Variable
from funreg.terms.scores import leading_scores


class ScoreTraining(Training):
    """The principal components of the predictor, and of a functional response."""

    @cached_property
    def fpca(self) -> FPCA:
        (call,) = self.binding.formula.calls
        options = {name: value for name, value in call.options.items() if name not in ("effect", "noise")}
        if call.options.get("noise") and options.get("method", "auto") == "auto":
            options["method"] = "spline"
        return self._decompose(call.args[0], call.label, options)

    def response_fpca(self, options: Mapping[str, Any] | None) -> FPCA | None:
        response = self.response
        if response.levels is not None:
            raise FunregTypeError(
                f"The response {response.name} holds labels, and fam needs numbers or curves. Use fr.gam with "
                "fpc(X, effect='smooth') and family='binomial'."
            )
        if response.grid is None:
            if options is not None:
                raise FunregError(f"response= is for curves, and {response.name} holds single values.")
            return None
        if not isinstance(options, Mapping | None):
            raise FunregTypeError("response= takes a dict of fpca's options, such as {'n_components': 4}.")
        for name in options or ():
            check_choice("option of fpca", name, list(inspect.signature(fit_fpca).parameters)[1:])
        return self._decompose(response.variables[0], response.name, options) if options else self._default_fpca

    @cached_property
    def _default_fpca(self) -> FPCA:
        return self._decompose(self.response.variables[0], self.response.name, {})

    def _decompose(self, curves: Variable, label: str, options: Mapping[str, Any]) -> FPCA:
        parts = self.frames.map(Frame.__getitem__, curves)
        with about(label):
            return fit_fpca(parts, **options)


@dataclass(frozen=True, eq=False, kw_only=True)
class ScoreFit(Fit):
    """The response, or each of its scores, as `centre` plus a function of each of the predictor's scores."""

    reader: Reader
    response: Response
    label: str
    predictor: Variable
    fpca: FPCA
    response_fpca: FPCA | None
    centre: Array
    components: list[Component]
    is_linear: bool
    notes: list[str]

    @classmethod
    def of(
        cls,
        training: ScoreTraining,
        response_fpca: FPCA | None,
        centre: Array,
        components: list[Component],
        is_linear: bool,
    ) -> Self:
        (call,) = training.binding.formula.calls
        learned = {name: getattr(training, name) for name in ("reader", "response", "fpca", "notes")}
        learned |= {"formula": training.binding.formula.text, "label": call.label, "predictor": call.args[0]}
        return cls(
            **learned,
            training=training,
            response_fpca=response_fpca,
            centre=centre,
            components=components,
            is_linear=is_linear,
        )

    @cached_property
    def rsquared(self) -> float:
        errors, deviations, _ = self.squares(self.fpca.scores, self.training.observed.array).sum(axis=1)
        return float(1 - errors / deviations) if deviations else np.nan

    @cached_property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean of each row that was used. Irregular response curves get it at their own times."""
        if not self.response.is_ragged:
            return self.series(self.values(self.fpca.scores), self.training.binding.index)
        rows, times, _ = self.training.observed.array.storage.points()
        values = self.at_points(self.fpca.scores, rows, times)
        return self.series(curves_from_points(len(self.fpca.scores), rows, times, values), self.training.binding.index)

    @cached_property
    def fitted_to(self) -> Array:
        """The response as one column, or its scores."""
        pc = self.response_fpca
        return self.training.observed.to_numpy(float)[:, None] if pc is None else pc.scores

    @property
    def targets(self) -> list[str]:
        name = self.response.name
        count = len(self.centre)
        return [name] if self.response_fpca is None else [f"{name} score {m + 1}" for m in range(count)]

    def left_out_components(self) -> list[str]:
        """A warning, if the share of variance chose too few components."""
        (call,) = self.training.binding.formula.calls
        if call.options.get("n_components") is not None:
            return []
        (curves,) = self.training.frames.collect(Frame.__getitem__, self.predictor)
        scores = leading_scores(self.fpca, curves)
        residuals = (self.fitted_to - self.sum(self.fpca.scores))[:, :3]
        columns = np.column_stack([np.ones(len(scores)), scores, residuals])
        return about_left_out(self.label, columns.T @ columns, self.fpca.n_components, scores.shape[1])

    def scores(self, frame: Frame) -> Array:
        if not len(frame):
            return np.empty((0, len(self.components)))
        scores = self.fpca.transform(frame[self.predictor])
        known = self.fpca.scores
        # Of many new curves, some always fall a little outside.
        if (np.abs(scores - (known.min(axis=0) + known.max(axis=0)) / 2) > np.ptp(known, axis=0)).any():
            warn(f"Some new curves of {self.label} lie far beyond the training scores; the fit goes on linearly.")
        return scores

    def sum(self, scores: Array) -> Array:
        """The predicted response, or its scores."""
        return self.centre + sum(f(column) for f, column in zip(self.components, scores.T, strict=True))

    def values(self, scores: Array, t: Any = None) -> Any:
        if (grid := self.response.positions_for(t)) is None:
            return self.sum(scores)[:, 0]
        mean, functions = self.response_functions(grid)
        return with_ruler(Curves(mean + self.sum(scores) @ functions.T, grid), self.response.ruler)

    def at_points(self, scores: Array, rows: Array, times: Array) -> Array:
        mean, functions = self.response_functions(times)
        return mean + np.einsum("ij,ij->i", self.sum(scores)[rows], functions)

    def response_functions(self, times: Array) -> tuple[Array, Array]:
        pc = self.response_fpca
        assert pc is not None
        if not process_of(pc).covers(times).all():
            warn(
                f"Some positions of {self.response.name} lie beyond the training range, {pc.grid[0]:g} to "
                f"{pc.grid[-1]:g}; the fit is held at its last value there."
            )
        return np.interp(times, pc.grid, process_of(pc).mean), interpolate(
            pc.grid, pc.eigenfunctions.to_matrix().T, times
        )

    def squares(self, scores: Array, observed: Any) -> Array:
        """For each row: (Y − Ŷ)², (Y − μ)² and Y², integrated for curves."""
        if self.response_fpca is None:
            y = np.asarray(observed, dtype=float)
            return np.array([y - self.values(scores), y - self.centre, y]) ** 2
        rows, times, y = observed.storage.points()
        pc = self.response_fpca
        widths = cell_widths(rows, times, *pc.grid[[0, -1]])
        parts = y - self.at_points(scores, rows, times), y - np.interp(times, pc.grid, process_of(pc).mean), y
        return np.array([np.bincount(rows, widths * part**2, len(scores)) for part in parts])

    def series(self, values: Any, index: pd.Index) -> pd.Series:
        return pd.Series(values, index=index, name=self.response.name)
