"""The machine's memory and threads."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from funreg.errors import FunregError

_lock = threading.Lock()
_limits: list[Any] = []
_is_task: ContextVar[bool] = ContextVar("is_task", default=False)


@functools.cache
def memory_limit() -> float:
    """Bytes of memory that this process may use: the machine's, or its container's if that is less."""
    limit = 16e9  # where the system does not say
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(ValueError, OSError):
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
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
    return min(8, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Run one of many tasks that share the cores, so that it starts no threads of its own."""
    token = _is_task.set(True)
    try:
        with single_thread():
            yield
    finally:
        _is_task.reset(token)


@functools.cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def single_thread() -> Iterator[None]:
    """Keep BLAS to one thread. On small matrices NumPy's and SciPy's pools only fight for the cores."""
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if outermost := _limits.pop():
                outermost.restore_original_limits()
