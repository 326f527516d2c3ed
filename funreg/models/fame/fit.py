"""The training state of `fame`, and its fit as a value."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.designs import Partitions, whole
from funreg.engine import Chunk
from funreg.errors import FunregError, plural, suggest, warn
from funreg.inference import Analysis, Covariance, TermTest
from funreg.inference.averaging import with_spread
from funreg.layout import Block, Layout, Training, about
from funreg.models.fame.bands import averaged_covariance
from funreg.models.fame.pursuit import Pursuit, Sample
from funreg.models.fame.ridge import LinkView, Ridge, Scaling, WeightView
from funreg.models.fame.search import DRAWS
from funreg.models.fame.stages import Stages
from funreg.models.summary import p_value
from funreg.terms import Frame
from funreg.terms.index import Projection, learn_projection


class IndexTraining(Training):
    """Its layout has only the terms other than the indices, whose directions are still to be found."""

    warns_of_constant = False

    @cached_property
    def layout(self) -> Layout:
        if self.response.grid is not None:
            raise FunregError(f"fame needs a scalar response, but {self.response.name} holds curves. Use fr.gam.")
        self.response.check(self.family, self.table, self.binding.weights)
        calls = [call for call in self.binding.formula.calls if call.name != "index"]
        layout = Layout.learn(replace(self.binding.formula, calls=calls), self.reader, self.response, self.table)
        layout.check_memory(self.table)
        return layout

    @cached_property
    def projections(self) -> dict[str, Projection]:
        projections = {}
        for call in self.binding.formula.calls:
            if call.name == "index":
                with about(call.label):
                    projections[call.label] = learn_projection(self.table, call.label, *call.args, **call.options)
        return projections

    def pursuit_sample(self) -> Sample:
        (frame,) = self.frames.collect(whole)
        chunk = self.layout.chunk(frame, self.binding.weights)
        data = {label: projection.read(frame) for label, projection in self.projections.items()}
        if len(np.unique(chunk.y[chunk.weights > 0])) == 1 and not self.layout.offsets:
            raise FunregError(f"The response {self.response.name} is the same in every row, so it has no direction.")
        return Sample(self.layout, chunk, self.family, self.projections, data)


@dataclass(frozen=True, eq=False, kw_only=True)
class IndexFit(Analysis):
    """A likelihood fit whose layout is linearised about the directions that were found."""

    training: IndexTraining
    ridges: list[Ridge]
    stages: Stages
    reliance: Array  # the share of its prior weight that measurement error leaves to each row
    averaged_covariance: Covariance

    @classmethod
    def reached(cls, training: IndexTraining, pursuit: Pursuit, stages: Stages, test: str, troubles: list[str]) -> Self:
        return cls.of(
            training,
            pursuit.layout,
            pursuit.estimate,
            sp_labels=pursuit.labels,
            options={"seed": stages.seed, "test": test},
            notes=[*training.notes, *troubles, *_index_notes(training.projections, stages, test)],
            ridges=pursuit.ridges,
            stages=stages,
            reliance=pursuit.reliance,
            averaged_covariance=averaged_covariance(pursuit),
        )

    @property
    def sample(self) -> Partitions[Chunk]:
        (chunk,) = self.observed_sample.collect(whole)
        return Partitions([replace(chunk, weights=chunk.weights * self.reliance)])

    @property
    def observed_sample(self) -> Partitions[Chunk]:
        return self.training.frames.map(self.layout.chunk, self.training.binding.weights)

    @cached_property
    def covariance(self) -> Covariance:
        return with_spread(self.averaged_covariance, self.filling_spread())

    @cached_property
    def advice(self) -> list[str]:
        return []

    def residuals(self, kind: str) -> pd.Series:
        return super().residuals(kind) * (1.0 if kind == "response" else np.sqrt(self.reliance))

    def test(self, block: Block) -> TermTest:
        if block.label not in self.scalings:
            return super().test(block)
        ridge = self.scalings[block.label].ridge
        if self.options["test"] == "chi2":
            return self.wald_test_of_smooth(block.index[: ridge.basis.size], self.covariance)
        directions = {
            label: np.array([one.direction for one in self.ridges if one.projection.label == label])
            for label in self.stages.earlier
        }
        return self.stages.test(self.training.pursuit_sample(), directions, ridge.projection.label, ridge.level)

    @cached_property
    def scalings(self) -> dict[str, Scaling]:
        """Each index by its label, with the scale in which it is reported."""
        (frame,) = self.training.frames.collect(whole)
        scalings = {}
        for ridge in self.ridges:
            z = ridge.projection.read(frame).values @ ridge.direction
            covariance = self.covariance.block(self.layout.block(ridge.label).index[ridge.basis.size :])
            scalings[ridge.label] = Scaling.of(ridge, covariance, float(z @ ridge.basis(z) @ ridge.link))
        return scalings

    @cached_property
    def scores(self) -> pd.DataFrame:
        (scores,) = self.training.frames.collect(self.scores_of)
        return pd.DataFrame(scores, self.training.binding.index, list(self.scalings))

    def scaling(self, label: str | None) -> Scaling:
        """The index with this label, or the first."""
        label = next(iter(self.scalings)) if label is None else self.layout.block(label).label
        if label not in self.scalings:
            raise FunregError(f"{label} is not an index. {suggest('', self.scalings)}")
        return self.scalings[label]

    def has_regions(self, label: str, alpha: float) -> bool:
        """An index's bands take it to exist, and the search finds some direction in noise. So its test comes first."""
        pvalue = self.tests[label][2]
        if not (is_shown := pvalue <= alpha):
            warn(f"The data do not show that {label} has any effect (p = {p_value(pvalue)}), so it has no regions.")
        return is_shown

    def view(self, scaling: Scaling, kind: Any, title: str = "", **fields: Any) -> Block:
        """A block for f, a β or the components' weights."""
        link, direction = np.split(self.layout.block(scaling.ridge.label).index, [scaling.ridge.basis.size])
        index = link if kind is LinkView else direction
        view = kind(label=scaling.ridge.label + title, penalties=np.empty((0, len(index))), scaling=scaling, **fields)
        return Block(view, index=index)

    def scores_of(self, frame: Frame) -> Any:
        parts = [(s, s.ridge.projection.read(frame).values @ s.ridge.direction) for s in self.scalings.values()]
        return np.column_stack([scaling.shift + scaling.factor * z for scaling, z in parts])

    def parts(self, scaling: Scaling, coordinates: dict[str, Any]) -> list[tuple[Block, dict[str, Any]]]:
        """The functions of an index that some coordinates ask for, each with its coordinates."""
        label = scaling.ridge.label
        projection = scaling.ridge.projection
        for name in coordinates:
            if name not in ("t", "z", "variable"):
                valid = suggest(name, ["t", "z", "variable", "alpha", "band", "deriv"])
                raise FunregError(f"{label} has no coordinate or option {name!r}. {valid}")
        given = {name: value for name, value in coordinates.items() if value is not None and name != "variable"}
        if "z" in coordinates:
            if len(coordinates) > 1:
                raise FunregError(f"{label}: z= gives f, while t= and variable= give beta. Ask for one at a time.")
            return [(self.view(scaling, LinkView), given)]
        names = [curve.variable.name for curve in projection.curves] if given else []
        names = names or list(projection.spans)
        if "variable" in coordinates:
            if (name := coordinates["variable"]) not in projection.spans:
                raise FunregError(f"{label} has no variable {name!r}. {suggest(name, projection.spans)}")
            names = [name]
        several = len(projection.variables) > 1
        return [(self.view(scaling, WeightView, f", {name}" if several else "", name=name), given) for name in names]


def _index_notes(projections: dict[str, Projection], stages: Stages, test: str) -> list[str]:
    notes = []
    for label, projection in projections.items():
        if projection.r is None:
            count = len(stages.earlier[label])
            refused = stages.refused.get(label)
            reason = "the most that are tried" if refused is None else f"one more had p = {p_value(refused)}"
            notes.append(f"{label}: r = {count} was chosen stepwise ({reason}).")
    if test == "chi2":
        return [*notes, "The indices have Wald tests, whose p-values are too small: they ignore the search."]
    return [*notes, f"The indices have score tests from {plural(DRAWS, 'simulation')}, so p is at least 0.0005."]
