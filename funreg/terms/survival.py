"""`Surv`: the left side of a survival model, with its strata."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.errors import FunregError, plural
from funreg.families import Family
from funreg.terms.base import Recipe
from funreg.terms.frame import Frame, Table, Variable
from funreg.terms.levels import level_codes
from funreg.terms.response import LEFT_HAND, Observations, Response


@dataclass(eq=False)
class Survival(Response):
    """Its variables are any entry, the exit, and the event, which is what `observe` gives."""

    factors: list[Variable] = field(default_factory=list)  # that define the strata
    factor_levels: list[list[Any]] = field(default_factory=list)
    strata: Array = field(default_factory=lambda: np.zeros((1, 0), dtype=int))  # each one's codes of those levels

    is_by_row = False

    @property
    def inputs(self) -> list[Variable]:
        return self.factors

    def observe(self, frame: Frame, weights: Variable | None = None) -> Observations:
        return Response(self.name, self.variables[-1:]).observe(frame, weights)

    def spans(self, frame: Frame) -> Array:
        exits = frame[self.variables[-2]]
        entries = frame[self.variables[0]] if len(self.variables) == 3 else np.full(len(frame), -np.inf)
        return np.column_stack([entries, exits, self.stratum_codes(frame)])

    def stratum_codes(self, frame: Frame) -> Array:
        if not self.factors or not len(frame):
            return np.zeros(len(frame), dtype=int)
        combinations = pd.MultiIndex.from_arrays(_codes(frame, self.factors, self.factor_levels).T)
        codes = pd.MultiIndex.from_arrays(self.strata.T).get_indexer(combinations)
        if (codes < 0).any():
            names = " and ".join(factor.name for factor in self.factors)
            raise FunregError(f"Some rows have a combination of {names} that is no stratum of the training data.")
        return codes

    @property
    def stratum_labels(self) -> pd.DataFrame:
        """The levels of each stratum, by factor."""
        parts = zip(self.factors, self.factor_levels, self.strata.T, strict=True)
        return pd.DataFrame(
            {factor.name: pd.Index(levels)[codes] for factor, levels, codes in parts}, range(len(self.strata))
        )

    def check(self, family: Family, table: Table, weights: Variable | None, option: str = "family") -> None:
        spans = np.concatenate(table.frames.collect(self.spans))
        events, prior, _ = map(np.hstack, zip(*table.frames.collect(self.observe, weights), strict=True))
        *entry, last, event = (variable.name for variable in self.variables)
        for value in events[~np.isin(events, (0, 1))]:
            raise FunregError(
                f"{event} holds {value:g}, but it must be 1 for an event and 0 for a censored time. If another code "
                f"marks the event, write it as in {event} == {events.max():g}."
            )
        if not events @ prior:
            raise FunregError(f"{event} has no events, so there is nothing to fit. Check that 1 or True marks them.")
        if count := int(np.sum(spans[:, 1] <= spans[:, 0])):
            raise FunregError(
                f"{last} is not after {entry[0]} in {plural(count, 'row')}. Write Surv(entry, exit, event) in that "
                "order, and drop or correct rows that are never at risk."
            )
        if not entry and (count := int(np.sum(spans[:, 1] < 0))):
            raise FunregError(
                f"{last} is negative in {plural(count, 'row')}. Drop those who left before time zero, or give each "
                "row's entry, as in Surv(entry, exit, event)."
            )


def _codes(frame: Frame, factors: list[Variable], levels: list[list[Any]]) -> Array:
    pairs = zip(factors, levels, strict=True)
    return np.column_stack([level_codes(frame[factor], known, factor.name) for factor, known in pairs])


def _surv(table: Table, label: str, *columns: Variable) -> Survival:
    """The factors of the formula's `strata` come after the call's own variables."""
    factors = [variable for variable in dict.fromkeys(columns) if variable.kind == "factor"]
    variables = [variable for variable in columns if variable.kind != "factor"]
    if len(variables) not in (2, 3):
        raise FunregError(f"{label}: write Surv(time, event), or Surv(entry, exit, event) for delayed entry.")
    if not factors:
        return Survival(label, variables)
    levels = [table.levels(factor) or [] for factor in factors]
    strata = np.unique(np.concatenate(table.frames.collect(_codes, factors, levels)), axis=0)
    return Survival(label, variables, factors=factors, factor_levels=levels, strata=strata)


LEFT_HAND["Surv"] = Recipe(_surv, {"columns": "number"})
