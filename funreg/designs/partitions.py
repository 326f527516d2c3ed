"""Data in pieces: all that learning and fitting ask of them is to map a function and merge the answers."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, Generic, TypeVar

T = TypeVar("T")
U = TypeVar("U")


def add(left: Any, right: Any) -> Any:
    """Add two summaries: numbers, arrays or arrows, or tuples or lists of them."""
    if isinstance(left, tuple | list):
        return type(left)(add(a, b) for a, b in zip(left, right, strict=True))
    return left + right


class Partitions(Generic[T]):
    """Blocks of rows held in this process."""

    resident_share = 1.0  # of the rows, held in one process at a time

    def __init__(self, parts: Sequence[T]) -> None:
        self._parts = list(parts)

    def collect(self, function: Callable[..., U], *args: Any) -> list[U]:
        """`function(part, *args)` for each part, in order. The answers should be small."""
        return [function(part, *args) for part in self._parts]

    def sum(self, function: Callable[..., U], *args: Any) -> U:
        """The sum of `function(part, *args)` over the parts."""
        return reduce(add, self.collect(function, *args))

    def map(self, function: Callable[..., U], *args: Any) -> "Partitions[U]":
        """New partitions of `function(part, *args)`, kept where the parts are."""
        return Partitions(self.collect(function, *args))
