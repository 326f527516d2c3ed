"""The groupings of the rows: which lie inside others, and how crossed ones combine."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any, TypeVar

import numpy as np

from funreg._typing import Array
from funreg.layout import Block, Training
from funreg.terms import Frame, Variable, level_codes

Name = TypeVar("Name")


def levels_of_rows(training: Training, block: Block) -> Array:
    """The level of each row in a random effect."""
    return np.concatenate(training.frames.collect(_codes, block.term.random_factor))


def _codes(frame: Frame, factor: tuple[Variable, list[Any]]) -> Array:
    variable, levels = factor
    return level_codes(frame[variable], levels, variable.name)


def intersection(*groupings: Array) -> Array:
    """A code for each combination of levels that occurs."""
    codes = groupings[0]
    for other in groupings[1:]:
        codes = np.unique(codes * (other.max() + 1) + other, return_inverse=True)[1]
    return codes


def lies_within(inner: Array, outer: Array) -> bool:
    """Whether all the rows of each inner level have one outer level."""
    return bool(intersection(inner, outer).max() + 1 == np.count_nonzero(np.bincount(inner)))


def outermost(groupings: Mapping[Name, Array]) -> dict[Name, Array]:
    """The groupings that lie within no other, those with most levels first. Of equal ones the first is kept."""
    kept: dict[Name, Array] = {}
    for name, codes in sorted(groupings.items(), key=lambda item: item[1].max()):
        if not any(lies_within(codes, outer) for outer in kept.values()):
            kept[name] = codes
    return dict(sorted(kept.items(), key=lambda item: -item[1].max()))


def inclusion_exclusion(groupings: list[Array]) -> Iterator[tuple[int, Array]]:
    """Signs and clusterings whose signed sum counts once every pair of rows that shares a level of any grouping.

    The groupings themselves come first.
    """
    for count in range(1, len(groupings) + 1):
        for chosen in combinations(groupings, count):
            yield (-1) ** (count + 1), intersection(*chosen)
