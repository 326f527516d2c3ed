"""Sums over the risk sets of survival data, as running totals after one sort."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np

from funreg._typing import Array
from funreg.designs.arrow import as_array

_WIDE = 200  # columns, beyond which a loop over the rows beats NumPy's cumsum, which strides down each column


@dataclass(frozen=True, eq=False)
class RiskSets:
    """A matrix A, never formed, with a row for each event and a column for each subject.

    Row e holds 1 for the subjects at risk at that event, whose entry is before it and whose exit is not. Under
    Efron's (1977, JASA 72) rule, the k-th of d tied events has 1 − k/d for the subjects of those events.
    """

    times: Array  # the distinct times of events, stratum after stratum
    strata: Array  # of each time
    first: Array  # for each subject, the first of the times at which it is at risk
    stop: Array  # and one past the last
    events: Array  # the subject of each event, in the order of the times
    fractions: Array  # k/d of each event
    masses: Array  # the weight of each event; tied ones share theirs equally

    @classmethod
    def of(cls, spans: Array, is_event: Array, weights: Array, ties: str = "efron") -> Self:
        """`spans` has each subject's entry, exit and stratum."""
        distinct, ranks = np.unique(spans[:, :2], return_inverse=True)
        entries, exits = ranks.reshape(-1, 2).T + spans[:, 2].astype(int) * len(distinct)
        events = np.flatnonzero((is_event > 0) & (weights > 0))
        events = events[np.argsort(exits[events], kind="stable")]
        keys, starts, counts = np.unique(exits[events], return_index=True, return_counts=True)
        slots = np.repeat(np.arange(len(keys)), counts)
        return cls(
            times=distinct[keys % len(distinct)],
            strata=keys // len(distinct),
            first=keys.searchsorted(entries, "right"),
            stop=keys.searchsorted(exits, "right"),
            events=events,
            fractions=(np.arange(len(events)) - starts[slots]) / counts[slots] * (ties == "efron"),
            masses=(np.bincount(slots, weights[events]) / counts)[slots],
        )

    @cached_property
    def slots(self) -> Array:
        """The position in `times` of each event."""
        return self.stop[self.events] - 1

    def _incidence(self, rows: Array, columns: Array, values: Any, width: int) -> Any:
        from scipy.sparse import csr_array

        return csr_array((values * np.ones(len(rows)), (rows, columns)), shape=(len(self.times), width))

    @cached_property
    def _changes(self) -> Any:
        """Times x subjects: 1 where a subject joins the risk set as time runs backwards, and −1 where it leaves."""
        joins = np.flatnonzero(self.stop > self.first)
        leaves = joins[self.first[joins] > 0]
        rows = np.append(self.stop[joins], self.first[leaves]) - 1
        signs = np.repeat([1, -1], [len(joins), len(leaves)])
        return self._incidence(rows, np.append(joins, leaves), signs, len(self.first))

    @cached_property
    def _subjects_at(self) -> Any:
        return self._incidence(self.slots, self.events, 1, len(self.first))

    @cached_property
    def _events_at(self) -> Any:
        return self._incidence(self.slots, np.arange(len(self.events)), 1, len(self.events))

    def at_each_time(self, values: Array) -> Array:
        """Sums over the events of each time."""
        return self._events_at @ values

    def dot(self, values: Any) -> Array:
        """A v, for a vector or the columns of a matrix, which may be sparse."""
        totals = _running_totals(as_array(self._changes @ values)[::-1])[::-1][self.slots]
        if self.fractions.any():
            totals -= (as_array(self._subjects_at @ values)[self.slots].T * self.fractions).T
        return totals

    def tdot(self, values: Array, columns: Any = None) -> Array:
        """A'v; or X'A'v for some sparse columns X."""
        changes, subjects = (each if columns is None else each @ columns for each in (self._changes, self._subjects_at))
        totals = changes.T @ _running_totals(self.at_each_time(values))
        if self.fractions.any():
            totals -= subjects.T @ self.at_each_time((values.T * self.fractions).T)
        return totals

    def concordance(self, risk: Array, weights: Array) -> float:
        """Harrell's C: of the pairs in which one is known to have failed first, the share where it had more risk."""
        ranks = np.unique(risk, return_inverse=True)[1]
        outlives = self.stop.copy()
        outlives[self.events] -= 1

        # From late to early, subjects join and leave, and each event asks how many of those present rank below it.
        order = np.argsort(-np.concatenate([outlives, self.first, self.slots + 0.5]), kind="stable")
        ranks = np.concatenate([ranks, ranks, ranks[self.events]])[order]
        present = np.concatenate([weights, -weights, np.zeros(len(self.events))])[order]
        asking = np.append(np.zeros(2 * len(weights)), weights[self.events])[order]
        agreeing = _earlier_in_group(ranks, present) @ asking / 2
        for bit in range(int(ranks.max()).bit_length()):
            is_high = ranks >> bit & 1
            agreeing += _earlier_in_group(ranks >> bit + 1, present * (1 - is_high)) @ (asking * is_high)
        pairs = present.cumsum() @ asking
        return float(agreeing / pairs) if pairs > 1e-9 * weights.max() ** 2 else np.nan


def _running_totals(rows: Array) -> Array:
    """The cumulative sums down the first axis, which may overwrite the rows."""
    if rows[:1].size < _WIDE:
        return rows.cumsum(axis=0)
    for above, row in pairwise(rows):
        row += above
    return rows


def scaled_rows(values: Any, factors: Array) -> Any:
    """A vector, a matrix or a sparse one, with each row times its factor."""
    return (values.T * factors).T if isinstance(values, np.ndarray) else values.multiply(factors[:, None]).tocsr()


def _earlier_in_group(groups: Array, values: Array) -> Array:
    """Running totals within each group, whose values add up to zero."""
    order = np.argsort(groups, kind="stable")
    totals = np.empty(len(values))
    totals[order] = values[order].cumsum()
    return totals


class Hazards:
    """The risk sets at one linear predictor. Each event draws a subject from its set, in proportion to risk."""

    def __init__(self, sets: RiskSets, spans: Array, eta: Array, weights: Array) -> None:
        strata = spans[:, 2].astype(int)
        largest = np.full(strata.max() + 1, -np.inf)
        np.maximum.at(largest, strata[weights > 0], eta[weights > 0])
        self.sets = sets
        self.levels = np.nan_to_num(largest, neginf=0.0)  # taken from each stratum's η, so that nothing overflows
        self.log_risk = np.minimum(eta - self.levels[strata], 100)  # only a subject without weight is above zero
        self.risk = weights * np.exp(self.log_risk)
        self.totals = sets.dot(self.risk)
        self.counts = np.zeros(len(eta))  # the weighted events of each subject
        self.counts[sets.events] = weights[sets.events]
        self.expected = self.accumulated(np.ones(len(self.totals)))

    @property
    def deviance(self) -> float:
        """−2 times the log partial likelihood."""
        return float(2 * (self.sets.masses @ np.log(self.totals) - self.counts @ self.log_risk))

    def mean(self, values: Any) -> Array:
        """For each event, the mean of the subjects' values."""
        return (self.sets.dot(scaled_rows(values, self.risk)).T / self.totals).T

    def accumulated(self, values: Array) -> Array:
        """For each subject, the sum of the events' values times its weighted chance of being drawn."""
        return (self.sets.tdot((values.T * (self.sets.masses / self.totals)).T).T * self.risk).T

    def products_with_means(self, values: Array, columns: Any) -> Array:
        """The weighted sum over the events of their values times their means of some sparse columns."""
        weighted = scaled_rows(values, self.sets.masses / self.totals)
        return self.sets.tdot(weighted, scaled_rows(columns, self.risk)).T

    @property
    def cumulative(self) -> Array:
        """Each subject's cumulative hazard while at risk."""
        return self.sets.tdot(self.sets.masses / self.totals) * np.exp(self.log_risk)

    def observed(self, values: Array) -> Array:
        """For each subject with an event, its weight times the mean of the values of the events at that time."""
        sets = self.sets
        means = (sets.at_each_time(values).T / np.bincount(sets.slots)).T
        result = np.zeros((len(self.risk), *values.shape[1:]))
        result[sets.events] = means[sets.slots]
        return (result.T * self.counts).T

    def residuals(self, values: Array) -> Array:
        """The integral of the events' values over each subject's martingale."""
        return self.observed(values) - self.accumulated(values)
