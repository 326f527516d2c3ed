"""The training state of `kernel`, and its fit as a value."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from funreg._blas import single_thread
from funreg._typing import Array
from funreg.bases import BasisSpec
from funreg.curves import Curves, as_curves, quadrature_weights
from funreg.errors import FunregError, check_choice, plural, warn
from funreg.inference import Fit
from funreg.layout import Reader, Training, spread
from funreg.layout.binding import users_of
from funreg.layout.ordinary import OrdinaryTerms
from funreg.models.kernel.smoother import Metric, Smoother, mapped
from funreg.terms import Frame, Response, Variable


@dataclass(frozen=True, eq=False)
class KernelTraining(Training):
    """The formula's plain terms are curves to compare, and the response may have many labels."""

    deriv: int
    n_components: int | None

    @property
    def predictors(self) -> list[Variable]:
        return [Variable(term[0][1], "curves") for term in self.binding.formula.parametric]

    def new_reader(self) -> Reader:
        binding = self.binding
        users = users_of(binding.formula, binding.weights) | {variable: variable.name for variable in self.predictors}
        return Reader(binding.scope, users, OrdinaryTerms(), binding.is_rowwise)

    def learn_response(self) -> Response:
        call = self.binding.formula.response
        if call.name == "response" and len(levels := self.table.levels(call.args[0]) or []) > 2:
            return Response(call.args[0].name, call.args, levels)
        return super().learn_response()

    def learn_metric(self) -> Metric:
        table = self.table
        metric = Metric(self.predictors, [], [])
        for X in self.predictors:
            grid = table.grid(X)
            centre = table.mean(X)
            matrix = np.sqrt(quadrature_weights(grid))
            if self.deriv:
                basis = BasisSpec("ps", default_k=24).build(grid, f"the positions of {X.name}")
                matrix = np.linalg.pinv(basis(grid)).T @ basis(grid, self.deriv).T * matrix
            points = mapped(np.vstack(table.frames.collect(Frame.__getitem__, X)) - centre, matrix)
            if not np.ptp(points, axis=0).any():
                raise FunregError(f"The curves {X.name} do not vary, so no curve is nearer than another.")
            if self.n_components:
                if self.n_components > min(points.shape):
                    raise FunregError(f"{X.name} has at most {min(points.shape)} components. Lower n_components.")
                axes = np.linalg.svd(points, full_matrices=False)[2][: self.n_components].T
                matrix = mapped(axes.T, matrix.T).T
                points = points @ axes
            metric.centres.append(centre)
            metric.maps.append(matrix / np.sqrt(2 * points.var(axis=0).sum()) if len(self.predictors) > 1 else matrix)
        return metric

    def targets(self) -> tuple[Array, Array]:
        response = self.response
        observed = self.observed
        weights = self.row_weights[:, None]
        if response.grid is not None:
            y = as_curves(observed).storage.interpolate(response.grid)
        elif response.levels is not None and len(response.levels) != 2:
            y = (observed.to_numpy()[:, None] == np.arange(len(response.levels))).astype(float)
        else:
            y = observed.to_numpy(float)[:, None]
        return np.nan_to_num(y), weights * ~np.isnan(y)


@dataclass(frozen=True, eq=False, kw_only=True)
class KernelFit(Fit):
    reader: Reader
    response: Response
    metric: Metric
    smoother: Smoother
    cv_error: pd.Series  # by bandwidth or n_neighbors
    index: pd.Index
    notes: list[str]
    settings: dict[str, Any]  # for the summary

    @classmethod
    def of(cls, training: KernelTraining, metric: Metric, smoother: Smoother, cv_error: pd.Series) -> Self:
        learned = {name: getattr(training, name) for name in ("reader", "response", "notes")}
        learned |= {"formula": training.binding.formula.text, "index": training.binding.index}
        settings = {"Derivative": training.deriv, "Components": training.n_components or "all"}
        return cls(**learned, training=training, metric=metric, smoother=smoother, cv_error=cv_error, settings=settings)

    @property
    def is_local(self) -> bool:
        return self.cv_error.index.name == "n_neighbors"

    @cached_property
    def fittedvalues(self) -> pd.Series:
        return self.predicted(None, None)

    def predicted(self, new: Any, which: str | None) -> Any:
        response = self.response
        y = self.smoother.y
        levels = response.levels or ([0, 1] if response.grid is None and np.isin(y, (0, 1)).all() else [])
        valid = {0: ["mean"], 2: ["mean", "class", "probability"]}.get(len(levels), ["class", "probability"])
        which = check_choice(f"which for the response {response.name}", which or valid[0], valid)
        if new is None:
            means = self.means(self.points)
            index = self.index.copy()
        else:
            frame, index = self.reader.read(new, self.metric.variables)
            means = self.means(self.metric(frame)) if len(frame) else np.empty((0, y.shape[1]))
            means = spread(means, frame.rows, len(index))
        if which == "mean":
            values = means[:, 0] if response.grid is None else Curves(means, response.grid)
            return pd.Series(values, index, name=response.name)
        shares = np.hstack([1 - means, means]) if len(levels) == 2 else means
        if which == "probability":
            return pd.DataFrame(shares, index, levels)
        codes = np.where(np.isnan(shares[:, 0]), -1, shares.argmax(axis=1))
        return pd.Series(pd.Categorical.from_codes(codes, levels), index, name=response.name)

    @cached_property
    def points(self) -> Array:
        """Those of all the training rows; the smoother lacks any that have no weight."""
        points = self.smoother.points
        return points if len(points) == len(self.index) else np.vstack(self.training.frames.collect(self.metric))

    def means(self, points: Array) -> Array:
        smoother = self.smoother
        size = self.cv_error.idxmin()
        with single_thread():
            parts = [smoother.average(part, size, self.is_local) for _, part in smoother.distances(points)]
        if lonely := sum(count for _, count in parts):
            warn(f"No training curve lies within the bandwidth of {plural(lonely, 'curve')}; the nearest is used.")
        return np.vstack([means for means, _ in parts])
