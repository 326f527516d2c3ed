"""A fit is a frozen value: what was estimated, with the training state that it came from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Any, Self

import numpy as np
import pandas as pd

from funreg._blas import single_thread
from funreg._typing import Array
from funreg.curves import is_dask
from funreg.designs import Arrow, Partitions
from funreg.engine import Chunk, Completion, Estimate, Likelihood, WorkingCovariance, likelihood_of
from funreg.engine.working import working_problem
from funreg.errors import FunregError, check_between, check_choice, warn
from funreg.families import Family, Gaussian
from funreg.inference.clusters import clustered
from funreg.inference.covariance import Covariance
from funreg.inference.effects import EffectGrid
from funreg.inference.groupings import levels_of_rows, lies_within
from funreg.inference.pooled import pooled_covariance
from funreg.inference.sandwich import Clustered, has_nested_levels
from funreg.inference.statistics import information, named_residuals, null_deviance
from funreg.layout import Block, Layout, RowWork, Training, joined
from funreg.terms import Frame


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """What every model's fit has. Cached properties are functions of the fields, computed when first needed."""

    formula: str
    training: Training

    @cached_property
    def fittedvalues(self) -> pd.Series:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not is_dask(value)}


@dataclass(frozen=True, eq=False, kw_only=True)
class AdditiveFit(Fit):
    """A linear predictor that is a sum of terms. Subclasses supply the uncertainty through `bands`."""

    layout: Layout
    coef: Array
    family: Family

    @cached_property
    def fittedvalues(self) -> pd.Series:
        return self.predicted(None, "mean", frozenset(), None)

    def predicted(self, new: Any, which: str, skip: frozenset[str], grid: Array | None) -> Any:
        """The mean, the linear predictor or its terms, without those in `skip`."""
        layout = self.layout
        labels = [block.label for block in layout.blocks if block.label not in skip]
        names = labels if which == "terms" else self.family.columns(layout.response.levels, which)
        work = RowWork(layout, skip, predict_frame, (layout, self.coef, self.family, which, skip, grid))
        table = self.by_row(work, new, [layout.response.name] if names is None else names)
        return table[layout.response.name] if names is None else table

    def by_row(self, work: RowWork, new: Any, names: list[str]) -> Any:
        """The named answers for new rows or the fitted ones, as a table; lazily for Dask data."""
        data = self.training.binding.data if new is None else new
        if is_dask(data):
            return work.lazily(data, names, is_training=new is None)
        return pd.DataFrame(*self.gathered(work, new), copy=False)

    def gathered(self, work: RowWork, new: Any) -> tuple[dict[str, Any], pd.Index]:
        """The answers for new rows or the fitted ones, in memory, and their index."""
        if new is not None:
            return work.gathered(new)
        return joined(self.training.frames.collect(work.function, *work.args)), self.training.binding.index

    def positions(self, t: Any) -> Array | None:
        """The positions at which to predict a functional response."""
        grid = self.layout.response.grid
        wanted = self.layout.response.positions_for(t)
        if (
            grid is not None
            and wanted is not None
            and max(grid[0] - wanted[0], wanted[-1] - grid[-1]) > 0.02 * np.ptp(grid)
        ):
            warn(f"t reaches beyond the training range, {grid[0]:g} to {grid[-1]:g}; the fit is extrapolated.")
        return wanted

    def effect(self, grid: EffectGrid, alpha: float, band: str) -> pd.DataFrame:
        check_between("alpha", alpha, 0, 1)
        check_choice("band", band, ("pointwise", "simultaneous"))
        with single_thread():
            rows = grid.rows()
            return grid.table(*self.bands(grid, rows, rows @ self.coef[grid.block.index], alpha, band))

    def bands(self, grid: EffectGrid, rows: Any, estimate: Array, alpha: float, band: str) -> tuple[Array, ...]:
        """The estimate, its standard error, and the lower and upper limits."""
        return estimate, *[np.full(len(estimate), np.nan)] * 3

    def pseudo_t(self, grid: EffectGrid) -> pd.DataFrame:
        raise FunregError("pseudo_t=True needs standard errors, which only a fit by gam has.")


@dataclass(frozen=True, eq=False, kw_only=True)
class LikelihoodFit(AdditiveFit):
    """The engine's estimate, with the options that inference needs."""

    estimate: Estimate
    sp_labels: list[str]
    options: dict[str, Any]  # of `fit`
    cov_type: str = "bayesian"
    clusters: Array | None = None  # a code for each row, if there are any
    crossed: Sequence[Array] = ()  # the codes of further groupings, which are crossed with the clusters
    has_implied_clusters: bool = False  # whether they come from a random effect, rather than from the user
    correlation: WorkingCovariance | None = None  # within the clusters of a scalar response
    independent: Estimate | None = None  # the estimate without it
    completion: Completion | None = None  # of response curves with gaps
    band_penalty: Array | None = None  # the lighter one with which the bands of response curves allow for smoothing
    optimum: Estimate | None = None  # the estimate at the best smoothing parameters, if this one is an average
    spread: Array | None = None  # what averaging adds to the middle of the covariance
    allows_for_variances: bool = False  # whether degrees of freedom allow for estimating those of the random effects
    n_rows: int
    notes: list[str]

    @classmethod
    def of(cls, training: Training, layout: Layout, estimate: Estimate, **fields: Any) -> Self:
        fields |= {"coef": estimate.coef, "family": estimate.family, "n_rows": training.binding.size}
        return cls(training=training, layout=layout, estimate=estimate, formula=training.binding.formula.text, **fields)

    @property
    def sample(self) -> Partitions[Chunk]:
        return self.training.sample

    @property
    def likelihood(self) -> Likelihood:
        return likelihood_of(self.sample, self.family, self.layout.owners)

    @property
    def groupings(self) -> list[Array]:
        """The codes of the clusters, and of whatever is crossed with them."""
        return [] if self.clusters is None else [self.clusters, *self.crossed]

    @cached_property
    def random_levels(self) -> dict[Block, Array]:
        """The level of each row in each random effect."""
        return {block: levels_of_rows(self.training, block) for block in self.layout.blocks if block.term.grouping}

    @property
    def holds_random_effects(self) -> bool:
        """Whether the levels of every random effect lie within one of the groupings."""
        return all(any(lies_within(codes, one) for one in self.groupings) for codes in self.random_levels.values())

    # Inference is on the working problem, whose observations the estimate took to be independent.

    @property
    def working(self) -> WorkingCovariance | None:
        """What makes that problem; None if it is the sample itself."""
        return self.correlation or working_problem(self.family, self.layout.owners)

    @property
    def working_sample(self) -> Partitions[Chunk]:
        if self.working is None:
            return self.sample
        return self.working_parts(self.clusters).map(attrgetter("chunk"))

    @property
    def working_estimate(self) -> Estimate:
        if self.working is None:
            return self.estimate
        return replace(self.estimate, family=Gaussian.of(), scale=self.working.scale)

    def working_parts(self, clusters: Array | None, keeps_rows: bool = False) -> Partitions[Clustered]:
        """The working problem by cluster. Unless it `keeps_rows`, only each cluster's cross-products are its own."""
        is_plain = self.working is None and self.completion is None
        parts = clustered(self.sample, clusters, is_plain and self.family.is_linear and not keeps_rows)
        if is_plain:
            return parts
        return parts.map(_working_part, self.working, self.completion, self.family, self.coef)

    def at_optimum(self) -> Self:
        """The fit without any averaging."""
        if self.optimum is None:
            return self
        return replace(self, estimate=self.optimum, coef=self.optimum.coef, optimum=None, spread=None)

    def pooled_covariance(self, estimate: Estimate) -> Covariance:
        along = self.layout.along(self.layout.response.grid_for("cov_type='pooled'"))
        return pooled_covariance(self.working_parts(None), estimate, along)

    @property
    def is_smoothed_by_curves(self) -> bool:
        """Whether the smoothing was chosen by whole response curves, and not as if their points were independent."""
        return self.estimate.method == "risk"

    @property
    def is_robust(self) -> bool:
        return self.cov_type not in ("bayesian", "frequentist")

    @property
    def df_resid(self) -> float:
        return float(self.estimate.nobs - self.estimate.edf.sum())

    @cached_property
    def names(self) -> pd.Index:
        return pd.Index(self.layout.names())

    @cached_property
    def aliased(self) -> Array:
        """The engine's mask, widened to the whole of an ordinary column's curve."""
        aliased = self.estimate.aliased.copy()
        for block in self.layout.blocks:
            if block.term.is_parametric:
                columns = block.index.reshape(block.term.size, -1)
                aliased[columns] = aliased[columns].any(axis=1, keepdims=True)
        return aliased

    @property
    def edf(self) -> pd.Series:
        return pd.Series({block.label: self.estimate.edf[block.index].sum() for block in self.layout.blocks})

    def sp_of(self, block: Block) -> Array:
        return self.estimate.sp[[label == block.label for label in self.sp_labels]]

    @cached_property
    def information(self) -> Arrow:
        return self.working_sample.sum(information, self.working_estimate)

    @cached_property
    def null_deviance(self) -> float:
        return null_deviance(self.sample, self.estimate, self.layout.owners.max() + 1) * self.family.deviance_unit

    @property
    def explained(self) -> float:
        """The share of the null deviance; NaN where the deviance is not measured from a perfect fit."""
        if not (self.family.is_saturable and self.null_deviance > 0):
            return np.nan
        return float(1 - self.estimate.deviance * self.family.deviance_unit / self.null_deviance)

    @cached_property
    def llf(self) -> float:
        """A survey's weighted sum is no likelihood."""
        return np.nan if self.family.is_surveyed else self.likelihood.loglike(self.estimate.deviance)

    def information_criterion(self, cost: float) -> float:
        """−2 `llf` plus `cost` for each parameter, allowing for the estimation of the smoothing parameters."""
        estimate = self.estimate
        corrected = min(estimate.edf.sum() + estimate.sp_uncertainty, estimate.ref_df.sum())
        return -2 * self.llf + cost * float(corrected + self.family.has_scale + len(self.family.estimated))

    def residuals(self, kind: str) -> pd.Series:
        arguments = self.layout, self.estimate, self.training.binding.weights, kind
        work = RowWork(self.layout, frozenset(), named_residuals, arguments)
        return self.by_row(work, None, ["residuals"])["residuals"].rename(None)

    def resampling_groupings(self, what: str) -> list[Array]:
        """The fit's groupings, which a random effect that spans rows makes necessary."""
        for block in self.layout.blocks if self.clusters is None else []:
            if block.term.grouping and not (block.is_grouped and has_nested_levels(clustered(self.sample, None))):
                name = block.term.grouping[0].name
                raise FunregError(
                    f"{what} needs independent rows, which {block.label} denies. Fit with groups={name!r}."
                )
        return self.groupings


def _working_part(
    part: Clustered, working: WorkingCovariance | None, completion: Completion | None, family: Family, coef: Array
) -> Clustered:
    chunk = working.whitened(part.as_chunk(), family, coef) if working else part.chunk
    return Clustered(chunk, part.clusters, completion.instruments(part.chunk, family, coef) if completion else None)


def predict_frame(
    frame: Frame,
    layout: Layout,
    coef: Array,
    family: Family,
    which: str,
    skip: frozenset[str],
    grid: Array | None,
) -> dict[str, Any]:
    """Predictions for one block of rows, by the name of their column."""
    points = layout.points(frame, grid)
    with single_thread():
        design = layout.design(frame, points, skip)
        columns: dict[Any, Array] = {}
        if which != "terms":
            linked = family.linked(layout.predictor(frame, points, design, coef, family), which).values
            values = mean_of(linked, Family(family.link_of(which)))
            classes = family.columns(layout.response.levels, which)
            columns = {layout.response.name: values} if classes is None else dict(zip(classes, values.T, strict=True))
        for block in layout.blocks if which == "terms" else []:
            if block.label not in skip:
                columns[block.label] = design.dot(coef * np.isin(np.arange(len(coef)), block.index))
    return {name: layout.response.wrap(values, points, len(frame)) for name, values in columns.items()}


def mean_of(eta: Array, family: Family) -> Array:
    """The inverse link, with a warning where the linear predictor has left its range."""
    mean = family.mean(eta)
    if np.isnan(mean).any():
        warn(f"Some predictions are NaN because they leave the range of link={family.link!r}. link='log' avoids that.")
    return mean
