"""A limit on BLAS's threads that is always undone, however the Python threads that ask for it overlap."""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def single_thread() -> Iterator[None]:
    """Keep BLAS to one thread. On small matrices NumPy's and SciPy's pools only fight for the cores."""
    with _SHARED_POOLS, _limit_other_pools():
        yield


@functools.cache
def _pools(is_shared: bool) -> Any:
    """The BLAS libraries whose limit is known to hold for the whole process, as in NumPy's wheels; or the others."""
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    blas = ThreadpoolController().select(user_api="blas")
    paths = [pool["filepath"] for pool in blas.info() if (pool.get("threading_layer") == "pthreads") == is_shared]
    return blas.select(filepath=paths)


class _SharedLimit:
    """The first thread to enter sets the limit, and the last to leave lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entered = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._entered:
                self._limit = _pools(is_shared=True).limit(limits=1)
                _release_control()
            self._entered += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._entered -= 1
            if not self._entered:
                self._limit.restore_original_limits()
                _release_control()


def _release_control() -> None:
    """Once a thread has set a limit, threadpoolctl 3.8 ignores all others until that thread leaves a `with` block."""
    with _pools(is_shared=True).limit(limits=None):
        pass


@contextmanager
def _limit_other_pools() -> Iterator[None]:
    """MKL's or OpenMP's limit may belong to the thread that sets it, so one thread at a time sets and lifts it."""
    if not _OTHER_POOLS.acquire(blocking=False):
        yield
        return
    try:
        with _pools(is_shared=False).limit(limits=1):
            yield
    finally:
        _OTHER_POOLS.release()


_SHARED_POOLS = _SharedLimit()
_OTHER_POOLS = threading.Lock()
