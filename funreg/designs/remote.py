"""Partitions that Dask holds. Every part is the result of a task, so one that is lost with its worker is made again."""

import sys
import threading
import uuid
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, is_dataclass
from functools import reduce
from typing import Any, TypeVar

from funreg._progress import advance
from funreg.designs.partitions import NotLoaded, Partitions, Plan, Steps, run_task, whole
from funreg.errors import FunregError, warn

T = TypeVar("T")
U = TypeVar("U")

FAN_IN = 8  # answers merged by one task
_config_lock = threading.Lock()  # Dask's settings are global, and changes that overlap would not be undone


@dataclass(eq=False)
class Outcome:
    """What a task gives. An error in the user's data travels as a value, so that it is raised once and unwrapped."""

    value: Any = None
    warnings: list[str] = field(default_factory=list)
    error: Exception | None = None

    def __sizeof__(self) -> int:  # Dask spills and places results by their size
        return _bytes(self.value)


def _bytes(value: Any) -> int:
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict | list | tuple):
        return 64 + sum(map(_bytes, value.values() if isinstance(value, dict) else value))
    if hasattr(value, "memory_usage") and hasattr(value, "columns"):
        return int(value.memory_usage().sum())
    return getattr(value, "nbytes", None) or sys.getsizeof(value)


@dataclass(frozen=True, eq=False)
class _Sealed:
    """An argument that Dask must not search for keys."""

    value: Any


def _work(function: _Sealed, *inputs: Any) -> Outcome:
    earlier = [given for given in inputs if isinstance(given, Outcome)]
    if failed := [outcome for outcome in earlier if outcome.error]:
        return failed[0]
    if any(hasattr(given, "iloc") for given in inputs) and (pyarrow := sys.modules.get("pyarrow")):
        # Arrow keeps the buffers with which it decoded the partition, and Dask pauses a worker that looks full.
        pyarrow.default_memory_pool().release_unused()
    values = [given.value if isinstance(given, Outcome | _Sealed) else given for given in inputs]
    try:
        value, messages = run_task(function.value, *values)
    except (FunregError, NotLoaded) as error:
        return Outcome(error=type(error)(*error.args))
    return Outcome(value, list(dict.fromkeys([*(text for outcome in earlier for text in outcome.warnings), *messages])))


def _scheduler() -> tuple[Any, Any]:
    """The function that runs a graph, and the client behind it if there is one."""
    from dask import threaded
    from dask.base import get_scheduler

    get = get_scheduler() or threaded.get
    return get, getattr(get, "__self__", None)


def _name(label: str) -> str:
    return f"funreg_{label}-{uuid.uuid4().hex}"


@dataclass(eq=False)
class _Stage:
    """Tasks, and the stages whose results they use. A kept stage stands for its results while it has them."""

    tasks: dict[Any, Any]
    keys: list[Any]
    inputs: tuple["_Stage", ...] = ()
    is_kept: bool = False
    held: dict[Any, Any] = field(default_factory=dict)

    def after(self, label: str, function: Any, arguments: Iterable[Iterable[Any]], *others: "_Stage") -> "_Stage":
        """A stage with a task `function(*each)` for each list of arguments, which are keys or sealed values."""
        name, shared = _name(label), _name("call")
        tasks = {(name, j): (_work, shared, *each) for j, each in enumerate(arguments)}
        return _Stage({shared: _Sealed(function), **tasks}, list(tasks), (self, *others))

    def graph(self) -> dict[Any, Any]:
        if self.is_kept and self._is_held():
            return self.held
        graph = {key: task for stage in self.inputs for key, task in stage.graph().items()} | self.tasks
        if not self.is_kept:
            return graph
        get, client = _scheduler()
        self.held = dict(zip(self.keys, get(graph, self.keys, **({"sync": False} if client else {})), strict=True))
        return self.held

    def _is_held(self) -> bool:
        """False before the first use, and once the cluster that held the results is no longer the one in use."""
        first = next(iter(self.held.values()), None)
        if first is None or isinstance(first, Outcome):
            return first is not None
        return first.client is _scheduler()[1] and not first.cancelled()

    def compute(self) -> list[Any]:
        outcomes = _scheduler()[0](self.graph(), self.keys)
        advance()
        for outcome in outcomes:
            if outcome.error:
                raise outcome.error
        for message in dict.fromkeys(text for outcome in outcomes for text in outcome.warnings):
            warn(message)
        return [outcome.value for outcome in outcomes]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "held": {}}


@dataclass(frozen=True, eq=False)
class _OnList:
    """`function(list of a task's inputs, *args)`."""

    function: Callable[..., Any]
    args: tuple[Any, ...] = ()

    def __call__(self, *values: Any) -> Any:
        return self.function(list(values), *self.args)


class Remote(Partitions[T]):
    """The partitions of a Dask collection, run by whichever scheduler is current."""

    is_remote = True

    def __init__(self, stage: _Stage, steps: Steps | None) -> None:
        self._stage = stage
        self._steps = steps

    @classmethod
    def of(cls, collection: Any) -> "Remote[Any]":
        """The pandas objects that make up a Dask DataFrame or Series, lazily."""
        import dask

        # Dask's tuning joins files when few of their columns are read, as if a column of curves were a narrow one.
        with _config_lock, dask.config.set({"optimization.tune.active": False}):
            optimized = collection.optimize()
        return cls(_Stage(dict(optimized.__dask_graph__()), list(optimized.__dask_keys__())), Steps())

    @property
    def resident_share(self) -> float:  # type: ignore[override]
        return 1 / len(self) if _scheduler()[1] else 1.0

    def __len__(self) -> int:
        return len(self._stage.keys)

    def _apply(self, function: Callable[..., Any], *args: Any) -> _Stage:
        steps = (self._steps or Steps()).then(function, *args)
        return self._stage.after("pass", steps, ([key] for key in self._stage.keys))

    def _made(self) -> _Stage:
        """The stage whose results are the parts themselves."""
        return self._apply(whole) if self._steps and self._steps.calls else self._stage

    def collect(self, function: Callable[..., U], *args: Any) -> list[U]:
        return self._apply(function, *args).compute()

    def merge(self, merge: Callable[[U, U], U], function: Callable[..., U], *args: Any) -> U:
        stage = self._apply(function, *args)
        while len(keys := stage.keys) > FAN_IN:
            runs = (keys[start : start + FAN_IN] for start in range(0, len(keys), FAN_IN))
            stage = stage.after("merge", _OnList(_merged, (merge,)), runs)
        return _merged(stage.compute(), merge)

    def together(self, function: Callable[..., U], *args: Any) -> U:
        made = self._made()
        return made.after("together", _OnList(function, args), [made.keys]).compute()[0]

    def map(self, function: Callable[..., U], *args: Any) -> Partitions[U]:
        mapped: Remote[U] = Remote(self._stage, (self._steps or Steps()).then(function, *args))
        return mapped.kept() if self._steps is None else mapped

    def lazy(self) -> Partitions[T]:
        return Remote(self._stage, self._steps or Steps())

    def kept(self) -> Partitions[T]:
        if self._steps is None:
            return self
        stage = self._apply(whole)
        stage.is_kept = True
        return Remote(stage, None)

    def zip(self, other: Partitions[U]) -> Partitions[tuple[T, U]]:
        assert isinstance(other, Remote)
        left, right = self._made(), other._made()
        return Remote(left.after("pair", _OnList(tuple), zip(left.keys, right.keys, strict=True), right), Steps())

    def regroup(self, plan: Plan, take: Callable[[T, Any], U], join: Callable[[list[U]], U]) -> Partitions[U]:
        made = self._made()
        pieces = made.after("take", take, ((made.keys[i], _Sealed(what)) for entry in plan for i, what in entry))
        keys = iter(pieces.keys)
        return Remote(pieces.after("join", _OnList(join), [[next(keys) for _ in entry] for entry in plan]), Steps())


def _merged(answers: list[U], merge: Callable[[U, U], U]) -> U:
    return reduce(merge, answers)
