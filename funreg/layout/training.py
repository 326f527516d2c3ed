"""The training state: all that a model learns from its rows before it is fitted."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from funreg._blas import single_thread
from funreg._typing import Array
from funreg.curves import refuse_dask
from funreg.designs import Partitions
from funreg.engine import Chunk
from funreg.families import Family
from funreg.layout.binding import Binding, users_of
from funreg.layout.chunks import chunks_of
from funreg.layout.layout import Layout, about
from funreg.layout.ordinary import OrdinaryTerms
from funreg.layout.reader import Reader
from funreg.layout.rowwise import concatenated
from funreg.terms import LEFT_HAND, Frame, Response, Table


@dataclass(frozen=True, eq=False)
class Training:
    """The fields are what was given. Everything else follows from them, and is computed once, when first needed.

    So `replace(training, binding=...)` is the same model on other rows, with nothing carried over.
    """

    binding: Binding
    family: Family

    left_out: ClassVar[tuple[str, ...]] = ("table", "sample")  # of a pickle, being large and easy to compute again

    def new_reader(self) -> Reader:
        """A reader that has not yet seen the data."""
        binding = self.binding
        ordinary = OrdinaryTerms(binding.formula.has_intercept, binding.formula.parametric)
        users = users_of(binding.formula, binding.weights) | {v: v.name for v in ordinary.variables}
        return Reader(binding.scope, users, ordinary, binding.is_rowwise)

    @cached_property
    def _first_reading(self) -> tuple[Reader, Table | None]:
        with single_thread():
            return self.new_reader().learn(self.binding.held.source, self.binding.size)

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
    def response(self) -> Response:
        call = self.binding.formula.response
        table = self.table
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
        with single_thread():
            layout = Layout.learn(self.binding.formula, self.reader, self.response, self.table)
        layout.check_memory(self.table)
        return layout

    @cached_property
    def sample(self) -> Partitions[Chunk]:
        """The design with the response, as the engine takes them."""
        self.response.check(self.family, self.table, self.binding.weights)
        with single_thread():
            return chunks_of(self.frames, self.layout, self.binding.weights)

    @property
    def notes(self) -> list[str]:
        return [*self.binding.notes, *self.reader.notes()]

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name not in self.left_out}
        return state | ({"_first_reading": (self.reader, None)} if "_first_reading" in state else {})
