"""The training state of `boost`, and its resamples."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from funreg._blas import single_thread
from funreg._resources import check_memory
from funreg._typing import Array
from funreg.curves import as_curves
from funreg.errors import FunregError, warn
from funreg.layout import Block, Layout, Training
from funreg.layout.checks import check_follow_up
from funreg.models.boost.descent import fit_path
from funreg.models.boost.losses import Loss
from funreg.models.boost.problem import Problem
from funreg.models.boost.resolution import Resolution, resolved
from funreg.resampling import folds

DEFAULT_DF = 4.0


@dataclass(frozen=True, eq=False)
class BoostTraining(Training):
    loss: Loss
    given_df: float | None
    step: float
    t_weights: tuple[Array, Array] | None  # positions and values
    is_selecting: bool = False  # among the terms, for which their usual bases and df are enough

    left_out = ("table", "problem")

    @property
    def df(self) -> float:
        return self.given_df or max(DEFAULT_DF, float(round(self._resolution.df)))

    @cached_property
    def _n_points(self) -> int:
        """The number of observations, with the gaps of a grid."""
        if self.response.is_ragged:
            return int(as_curves(self.observed).storage.counts().sum())
        return self.binding.size * (1 if self.response.grid is None else len(self.response.grid))

    @cached_property
    def _resolution(self) -> Resolution:
        """A given `df` keeps the usual bases, since its steps could not mend a finer start."""
        with single_thread():
            layout = Layout.learn(self.binding.formula, self.reader, self.response, self.table, is_joint=False)
            if self.is_selecting:
                return Resolution(layout, 0.0, [])
            options = self.family.link == "identity", self.given_df is None
            return resolved(self._checked(layout), self.frames, self.binding.weights, self._n_points, *options)

    @cached_property
    def layout(self) -> Layout:
        return self._checked(self._resolution.layout)

    def _checked(self, layout: Layout) -> Layout:
        """Refuse a layout that would not fit in memory. Terms are fitted one at a time, so need no cross-products."""
        rows = self.binding.size
        points = self._n_points
        response = layout.response

        def floats(block: Block) -> float:
            values = (
                points * block.width
                if response.is_ragged
                else (points if block.term.varies else rows) * block.term.size
            )
            return 3.0 * values + 8.0 * block.size * block.width

        largest = max(layout.blocks, key=floats)
        check_memory(largest.label, largest.size, sum(map(floats, layout.blocks)))
        return layout

    @cached_property
    def problem(self) -> Problem:
        self.response.check(self.family, self.table, self.binding.weights, option="loss")
        if not self.response.is_by_row:
            check_follow_up(self.binding, self.response, self.table)
        layout = self.layout
        with single_thread():
            return Problem.of(self.frames, layout, self.binding.weights, self.t_weights, self.loss, self.df, self.step)

    def check_bases(self) -> list[str]:
        """A note on any basis along t that is too small, which is also a warning."""
        for trouble in self._resolution.troubles:
            warn(trouble)
        return self._resolution.troubles

    def check_df(self, reached: Array | None = None) -> list[str]:
        """A note on the terms that cannot reach `df`, with a warning if it was asked for and they are smooths."""
        if reached is None:
            if self.given_df is None:
                return []
            with single_thread():
                reached = fit_path(self.problem, 0).df
        pairs = zip(self.layout.blocks, reached, strict=True)
        short = [(b, df) for b, df in pairs if df < self.df * (1 - 1e-6) and (b.is_smooth or not b.is_intercept)]
        usable = [df for _, df in short if df > 0]
        notes = []
        if len(usable) < len(short):
            constant = ", ".join(block.label for block, df in short if not df)
            notes.append(f"Constant in these data, and so never chosen: {constant}.")
            warn(notes[-1])
        if usable:
            named = [f"{block.label} ({df:.3g})" for block, df in short if df]
            more = f" and {len(named) - 8} more" if len(named) > 8 else ""
            notes.append(
                f"Too few independent columns to reach df={self.df:g}, so unpenalized and less often chosen by "
                f"chance: {', '.join(named[:8])}{more}. df={min(usable):.3g} makes all terms equal."
            )
            if self.given_df is not None and any(df and block.penalties().any() for block, df in short):
                warn(notes[-1])
        return notes

    @property
    def usable(self) -> Array:
        """The rows with any weight, as positions among those that are fitted."""
        return np.flatnonzero(self.problem.rows.unit_weights > 0)

    def resample(self, draw: Callable[..., Any], count: int, groups: Any, seed: Any) -> list[Array]:
        usable = self.usable
        labels = None if groups is None else self.binding.column("groups", groups).to_numpy()[usable]
        return [usable[rows] for rows in draw(len(usable), count, groups=labels, seed=seed)]

    def split(self, splitter: Any, groups: Any) -> list[tuple[Array, Array]]:
        """The folds of a scikit-learn splitter, as positions among the rows that are fitted."""
        binding = self.binding
        labels = None if groups is None else binding.column("groups", groups).to_numpy()
        if hasattr(splitter, "test_fold"):  # a predefined split counts the dropped rows too
            if len(splitter.test_fold) != len(binding.data):
                raise FunregError(f"test_fold must have one entry for each of the {len(binding.data):,} rows of data.")
            rows = binding.kept
            pairs = folds(len(binding.data), splitter)
        else:
            rows = np.arange(binding.size)
            pairs = folds(binding.size, splitter, y=self.observed, groups=labels)
        pairs = [(np.flatnonzero(np.isin(rows, train)), np.flatnonzero(np.isin(rows, test))) for train, test in pairs]
        if labels is not None and any(np.isin(labels[test], labels[train]).any() for train, test in pairs):
            raise FunregError("The splitter puts a group in both the training and the test set. Use GroupKFold.")
        if not all(np.isin(train, self.usable).any() for train, _ in pairs):
            raise FunregError("The splitter leaves a fold with no row to train on. Use method='kfold'.")
        return pairs
