"""Data in pieces: all that learning and fitting ask of them is to map a function and merge the answers."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from typing import Any, Generic, TypeVar

from funreg._blas import single_thread
from funreg._progress import advance
from funreg._resources import one_core, thread_count
from funreg.errors import gather_warnings, warn

T = TypeVar("T")
U = TypeVar("U")

Plan = list[list[tuple[int, Any]]]  # for each new part, the old parts that it draws on and what it takes from each

BLOCK_VALUES = 2**22  # the most values in a block of rows; a table with under half as many is not split


def add(left: Any, right: Any) -> Any:
    """Add two summaries: numbers, arrays or arrows, or tuples or lists of them."""
    if isinstance(left, tuple | list):
        return type(left)(add(a, b) for a, b in zip(left, right, strict=True))
    return left + right


def split_rows(rows: int, values: float) -> list[slice]:
    """One slice for a small table, or else an even number. They depend on the table alone, not on the machine."""
    count = 1 if 2 * values < BLOCK_VALUES else max(1, min(rows, 2 * -int(-values // (2 * BLOCK_VALUES))))
    return [slice(*ends) for ends in pairwise(rows * j // count for j in range(count + 1))]


@dataclass(frozen=True, eq=False)
class Steps:
    """Functions to apply to a part in turn, each with its further arguments."""

    calls: tuple[tuple[Callable[..., Any], tuple[Any, ...]], ...] = ()

    def then(self, function: Callable[..., Any], *args: Any) -> "Steps":
        return Steps((*self.calls, (function, args)))

    def __call__(self, part: Any) -> Any:
        for function, args in self.calls:
            part = function(part, *args)
        return part


class Partitions(Generic[T]):
    """Blocks of rows held in this process, and worked on by threads if there are several.

    They are *kept* or *lazy*. Lazy parts are made anew in each pass and dropped after it, which is how curves are
    masked, transformed and filled without a copy of them all. `map` preserves the kind.
    """

    is_remote = False
    resident_share = 1.0  # of the rows, held in one process at a time
    _steps: Steps | None = None  # what lazy parts have yet to go through

    def __init__(self, parts: Sequence[Any], steps: Steps | None = None) -> None:
        self._parts = list(parts)
        self._steps = steps

    def __len__(self) -> int:
        return len(self._parts)

    def collect(self, function: Callable[..., U], *args: Any) -> list[U]:
        """`function(part, *args)` for each part, in order. The answers should be small."""
        if self._steps is None and len(self._parts) == 1:
            return [function(self._parts[0], *args)]
        return list(self._run(function, *args))

    def merge(self, merge: Callable[[U, U], U], function: Callable[..., U], *args: Any) -> U:
        """`function(part, *args)` merged over the parts, in order, as the answers come."""
        if self._steps is None and len(self._parts) == 1:
            return function(self._parts[0], *args)
        return reduce(merge, self._run(function, *args))

    def sum(self, function: Callable[..., U], *args: Any) -> U:
        """The sum of `function(part, *args)` over the parts."""
        return self.merge(add, function, *args)

    def together(self, function: Callable[..., U], *args: Any) -> U:
        """`function(list of all the parts, *args)`, run where the parts are."""
        return function(self.collect(whole), *args)

    def map(self, function: Callable[..., U], *args: Any) -> "Partitions[U]":
        """New partitions of `function(part, *args)`, which stay where the parts are."""
        if self._steps is None:
            return Partitions(self.collect(function, *args))
        return Partitions(self._parts, self._steps.then(function, *args))

    def lazy(self) -> "Partitions[T]":
        """The same parts, of which `map` keeps nothing. A single part, being small or indivisible, stays kept."""
        return self if len(self) == 1 else Partitions(self._parts, self._steps or Steps())

    def kept(self) -> "Partitions[T]":
        """The same parts, made once and held."""
        return self if self._steps is None else Partitions(self.collect(whole))

    def zip(self, other: "Partitions[U]") -> "Partitions[tuple[T, U]]":
        """Each part paired with the other's, lazily."""
        return Partitions(range(len(self)), Steps().then(_pair, self, other))

    def regroup(self, plan: Plan, take: Callable[[T, Any], U], join: Callable[[list[U]], U]) -> "Partitions[U]":
        """A lazy part for each entry of the plan: `join([take(parts[i], what) for i, what in entry])`."""
        return Partitions(plan, Steps().then(_regrouped, self, take, join))

    def _part(self, index: int) -> T:
        return self._parts[index] if self._steps is None else self._steps(self._parts[index])

    def _run(self, function: Callable[..., U], *args: Any) -> Iterator[U]:
        task = partial(run_task, (self._steps or Steps()).then(function, *args))
        messages = {}
        with single_thread():
            for answer, raised in _shared_map(task, self._parts, min(thread_count(), len(self))):
                messages.update(dict.fromkeys(raised))
                advance()
                yield answer
        for message in messages:
            warn(message)


def _shared_map(task: Callable[[Any], U], parts: list[Any], threads: int) -> Iterator[U]:
    """The answers in order. The calling thread takes its share, since waking it would cost much of a short pass."""
    pool = ThreadPoolExecutor(max(1, threads - 1))
    try:
        futures = {j: pool.submit(task, part) for j, part in enumerate(parts) if j % threads}
        for j, part in enumerate(parts):
            yield futures.pop(j).result() if j in futures else task(part)
    finally:
        pool.shutdown(cancel_futures=True)


def run_task(function: Callable[..., U], *args: Any) -> tuple[U, list[str]]:
    """The answer of one task among many, with the warnings that it would have issued."""
    with one_core(), gather_warnings() as messages:
        return function(*args), messages


def whole(part: T, what: Any = None) -> T:
    return part


def _pair(index: int, left: Partitions[T], right: Partitions[U]) -> tuple[T, U]:
    return left._part(index), right._part(index)


def _regrouped(entry: list[tuple[int, Any]], old: Partitions[T], take: Any, join: Any) -> Any:
    return join([take(old._part(index), what) for index, what in entry])


class NotLoaded(Exception):
    """A function asked a light part for something that only the full part has."""


class Tiered(Partitions[T]):
    """Lazy parts that are dear to make, with kept light versions of them that lack the curves.

    A pass tries the light parts first, so the many passes that need only single values read no curves.
    """

    def __init__(self, light: Partitions[T], full: Partitions[T]) -> None:
        self._light = light.lazy()
        self._full = full
        self.is_remote = full.is_remote
        self.resident_share = full.resident_share

    def __len__(self) -> int:
        return len(self._full)

    def _try(self, method: str, *args: Any) -> Any:
        try:
            return getattr(self._light, method)(*args)
        except NotLoaded:
            pass
        return getattr(self._full, method)(*args)

    def collect(self, function: Callable[..., U], *args: Any) -> list[U]:
        return self._try("collect", function, *args)

    def merge(self, merge: Callable[[U, U], U], function: Callable[..., U], *args: Any) -> U:
        return self._try("merge", merge, function, *args)

    def together(self, function: Callable[..., U], *args: Any) -> U:
        return self._try("together", function, *args)

    def map(self, function: Callable[..., U], *args: Any) -> Partitions[U]:
        return Tiered(self._light.map(function, *args), self._full.map(function, *args))

    def lazy(self) -> Partitions[T]:
        return self

    def kept(self) -> Partitions[T]:
        return self._full.kept()

    def zip(self, other: Partitions[U]) -> Partitions[tuple[T, U]]:
        return self._full.zip(other)

    def regroup(self, plan: Plan, take: Callable[[T, Any], U], join: Callable[[list[U]], U]) -> Partitions[U]:
        return self._full.regroup(plan, take, join)
