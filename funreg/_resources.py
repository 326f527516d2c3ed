"""The machine's memory and threads."""

import contextlib
import functools
import os
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path, PurePosixPath

import numpy as np

from funreg._blas import single_thread as single_thread
from funreg.errors import FunregError

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
_ASSUMED_MEMORY = 16e9  # bytes, as in an ordinary laptop, where the system does not say
_is_task: ContextVar[bool] = ContextVar("is_task", default=False)


def memory_limit() -> float:
    """Bytes of memory that this process may use: the least that the machine, its cgroups and `ulimit` allow."""
    return min([_installed_memory(), *_left_by_ulimit()])


@functools.cache
def _installed_memory() -> float:
    """The machine's memory, or that of the container or batch job if it has less."""
    import psutil

    limit = _ASSUMED_MEMORY
    with contextlib.suppress(OSError):
        limit = psutil.virtual_memory().total
    for path in _group_limit_files():
        with contextlib.suppress(ValueError, OSError):  # "max", or no such file
            limit = min(limit, int(path.read_text(encoding="ascii")))
    return limit


def _group_limit_files() -> Iterator[Path]:
    """The files that may hold the memory limit of this process's cgroup, or of any above it, in versions 2 and 1."""
    lines = ["0::/", "0:memory:/"]  # a container sees its own group as the root
    with contextlib.suppress(OSError, ValueError):
        lines += _OWN_GROUPS.read_text(encoding="utf-8").splitlines()
    for line in lines:
        controllers, _, group = line.partition(":")[2].partition(":")
        own = PurePosixPath(group.lstrip("/"))
        for level in (own, *own.parents):
            if not controllers:
                yield _GROUPS / level / "memory.max"
            elif "memory" in controllers.split(","):
                yield _GROUPS / controllers / level / "memory.limit_in_bytes"


def _left_by_ulimit() -> Iterator[float]:
    """What `ulimit -v` and `ulimit -d` leave. They count address space, of which the libraries already hold much."""
    if sys.platform == "linux":  # other systems lack these limits, or do not enforce them
        import resource

        import psutil

        for kind, held in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield max(limit - getattr(psutil.Process().memory_info(), held), 0)


def check_memory(label: str, columns: int, floats: float) -> None:
    """Refuse a term whose fit would hold more than the memory allows."""
    if 8 * floats > (limit := memory_limit()):
        raise FunregError(
            f"{label} has {columns:,} coefficients, and the fit would need about {_gigabytes(8 * floats)} of "
            f"memory where there are {_gigabytes(limit)}. Lower k, or use re() for a factor with many levels."
        )


def _gigabytes(size: float) -> str:
    return f"{1e-9 * size:,.{0 if size >= 1e10 else 1}f} GB"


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
    """Run one of many tasks that share the cores, so that it starts no threads of its own.

    NumPy's error settings belong to a thread, so a task ignores floating-point errors itself, as `quiet` does.
    """
    token = _is_task.set(True)
    try:
        with single_thread(), np.errstate(all="ignore"):
            yield
    finally:
        _is_task.reset(token)
