"""The training state: all that a model learns from its rows before it is fitted."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from funreg._blas import single_thread
from funreg._typing import Array
from funreg.curves import refuse_dask
from funreg.designs import Partitions
from funreg.engine import Chunk, Likelihood
from funreg.engine.choice import likelihood_of
from funreg.errors import FunregError
from funreg.families import Family
from funreg.formula import Call
from funreg.layout.binding import Binding, users_of
from funreg.layout.checks import check_training, check_variation
from funreg.layout.chunks import chunks_of
from funreg.layout.layout import Layout
from funreg.layout.learning import about
from funreg.layout.ordinary import OrdinaryTerms
from funreg.layout.reader import Reader
from funreg.layout.rowwise import concatenated
from funreg.terms import LEFT_HAND, Frame, Response, Table
from funreg.terms.classes import classes_of


@dataclass(frozen=True, eq=False)
class Training:
    """The fields are what was given. Everything else follows from them, and is computed once, when first needed.

    So `replace(training, binding=...)` is the same model on other rows, with nothing carried over.
    """

    binding: Binding
    family: Family

    left_out: ClassVar[tuple[str, ...]] = ("table", "sample")  # of a pickle, being large and easy to compute again
    warns_of_constant: ClassVar[bool] = True  # of a constant response, which some models refuse instead

    def new_reader(self) -> Reader:
        """A reader that has not yet seen the data."""
        binding = self.binding
        ordinary = OrdinaryTerms.of(binding.formula)
        users = users_of(binding.formula, binding.weights) | {v: v.name for v in ordinary.variables}
        return Reader(binding.scope, users, ordinary, binding.is_rowwise)

    @cached_property
    def _first_reading(self) -> tuple[Reader, Table | None]:
        binding = self.binding
        with single_thread():
            return self.new_reader().learn(binding.held.source, binding.size, binding.formula.predictors)

    @property
    def reader(self) -> Reader:
        return self._first_reading[0]

    @cached_property
    def table(self) -> Table:
        """The variables of the rows that are fitted."""
        return self._first_reading[1] or self.reader.replay(self.binding.held.source, self.binding.size)

    @property
    def frames(self) -> Partitions[Frame]:
        return self.table.frames

    @cached_property
    def _checked_response(self) -> tuple[Response, list[str]]:
        response = self.learn_response()
        is_checked = self.warns_of_constant
        return response, check_variation(self.family, self.binding, response, self.table) if is_checked else []

    @property
    def response(self) -> Response:
        return self._checked_response[0]

    def learn_response(self) -> Response:
        call = self.binding.formula.response
        _check_kind(call, self.family)
        table = self.table
        if self.family.response_kind == "classes":
            return classes_of(table, call.args[0])
        with about(call.label if call.name == "curve" else ""):
            return LEFT_HAND[call.name].learn(table, call.label, *call.args, **call.options)

    @cached_property
    def observed(self) -> pd.Series:
        """The response at the rows that are fitted: numbers (0 and 1 for labels), or curves."""
        refuse_dask(self.binding.data)
        values = concatenated(self.frames.collect(self.response.values))
        return pd.Series(values, self.binding.index, name=self.response.name, copy=False)

    @property
    def row_weights(self) -> Array:
        return np.concatenate(self.frames.collect(self.response.row_weights, self.binding.weights))

    @cached_property
    def layout(self) -> Layout:
        prefixes = self.family.prefixes(self.response.levels)
        with single_thread():
            arguments = self.binding.formula, self.reader, self.response, self.table
            layout = Layout.learn(*arguments, prefixes=prefixes, is_mixed=True)
        layout.check_memory(self.table)
        return layout

    @cached_property
    def is_checked(self) -> bool:
        """Refuses a response that the family cannot have. Other layouts of the same table need not check it again."""
        self.response.check(self.family, self.table, self.binding.weights)
        check_training(self.family, self.binding, self.response, self.table)
        return True

    @cached_property
    def sample(self) -> Partitions[Chunk]:
        """The design with the response, as the engine takes them."""
        self.is_checked  # noqa: B018
        with single_thread():
            return chunks_of(self.frames, self.layout, self.binding.weights)

    def with_layout(self, layout: Layout) -> "Training":
        """The same state with other bases along t, or other axes of random effects. Only the design is made again."""
        if layout is self.layout:
            return self
        other = copy.copy(self)
        vars(other).update(vars(self), layout=layout)
        vars(other).pop("sample", None)
        return other

    def likelihood(self, family: Family | None = None) -> Likelihood:
        """Of the sample, by default under the family as it was given."""
        sample = self.sample
        return likelihood_of(sample, family or self.family.for_levels(self.response.levels or []), self.layout.owners)

    @property
    def notes(self) -> list[str]:
        return [*self.binding.notes, *self.reader.notes(), *self._checked_response[1]]

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name not in self.left_out}
        return state | ({"_first_reading": (self.reader, None)} if "_first_reading" in state else {})


def _check_kind(call: Call, family: Family) -> None:
    """Refuse a left side of another kind than the family's."""
    name = call.label if call.name != "response" else call.args[0].name
    if call.name == "Surv" and family.response_kind != "survival":
        raise FunregError(f"{name} needs fr.gam with family='cox', or fr.boost with loss='cox'.")
    if call.name != "Surv" and family.response_kind == "survival":
        raise FunregError(f"A Cox model needs Surv(time, event) or Surv(entry, exit, event) on the left, not {name}.")
    if call.name != "response" and family.response_kind == "classes":
        raise FunregError(
            f"family={family.name!r} needs one column of classes on the left, not {name}. Give counts as weights."
        )
