"""The machine's memory and threads."""

import contextlib
import functools
import os
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

from funreg._blas import single_thread as single_thread
from funreg.errors import FunregError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")  # cgroups 2 and 1
_is_task: ContextVar[bool] = ContextVar("is_task", default=False)


@functools.cache
def memory_limit() -> float:
    """Bytes of memory that this process may use: the machine's, or its container's if that is less."""
    import psutil

    limit = 16e9  # where the system does not say
    with contextlib.suppress(OSError):
        limit = psutil.virtual_memory().total
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limit = min(limit, int(Path(path).read_text(encoding="ascii")))
    return limit


def check_memory(label: str, columns: int, floats: float) -> None:
    """Refuse a term whose fit would hold more than the memory allows."""
    if 8 * floats > memory_limit():
        raise FunregError(
            f"{label} has {columns:,} coefficients, and the fit would need about {8e-9 * floats:,.0f} GB of "
            f"memory where there are {1e-9 * memory_limit():,.0f} GB. Lower k, or use re() for a factor "
            "with many levels."
        )


def in_task() -> bool:
    """Whether this code runs under `one_core`."""
    return _is_task.get()


def thread_count() -> int:
    """The threads that share a pass over blocks of rows: FUNREG_NUM_THREADS, or one for each core, up to eight."""
    if in_task():
        return 1
    if asked := os.environ.get("FUNREG_NUM_THREADS"):
        if not asked.isdecimal() or not int(asked):
            raise FunregError(f"FUNREG_NUM_THREADS must be a whole number of at least 1, not {asked!r}.")
        return int(asked)
    return _usable_cores()


@functools.cache
def _usable_cores() -> int:
    from joblib import cpu_count

    return min(8, cpu_count())


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Run one of many tasks that share the cores, so that it starts no threads of its own."""
    token = _is_task.set(True)
    try:
        with single_thread():
            yield
    finally:
        _is_task.reset(token)
