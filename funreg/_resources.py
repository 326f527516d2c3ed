"""The machine's memory and threads."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from funreg.errors import FunregError

_lock = threading.Lock()
_limits: list[Any] = []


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
