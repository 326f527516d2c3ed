"""Running refits through joblib."""

import numbers
import os
import threading
import warnings
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from funreg._progress import advance, progress
from funreg._resources import one_core
from funreg.errors import FunregError, FunregWarning, gather_warnings, warn

Task = TypeVar("Task")
Result = TypeVar("Result")


def run_parallel(
    func: Callable[[Task], Result],
    tasks: Iterable[Task],
    n_jobs: int | None = None,
    description: str = "Refitting",
) -> list[Result]:
    """`[func(task) for task in tasks]`, spread over workers, with a progress bar if it takes long.

    Each call has one BLAS thread, so that workers do not compete and results are the same for any `n_jobs`.
    Warnings from the workers are issued here, each once.

    Parameters
    ----------
    func : callable
        It must draw no random numbers but from a seed in its task.
    tasks : iterable
    n_jobs : int, optional
        As in joblib: -1 uses all cores, and None one, unless `joblib.parallel_config` says otherwise, as it
        does with `backend="dask"`.
    description : str
        The label of the progress bar.

    Examples
    --------
    >>> run_parallel(abs, [-1, 2, -3])
    [1, 2, 3]
    """
    from joblib import Parallel, delayed

    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise FunregError(f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}.")
    tasks = list(tasks)
    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:  # this backend returns all results at once
        parallel = Parallel(n_jobs)
    results = []
    notes = {}
    with progress(description, len(tasks)), one_core():
        for result, caught in parallel(delayed(_run)(func, task, os.getpid()) for task in tasks):
            results.append(result)
            notes.update(dict.fromkeys(caught))
            advance(is_task=True)
    for category, message in notes:
        if category is FunregWarning:
            warn(message)
        else:
            warnings.warn(message, category, stacklevel=2)
    return results


def _run(func: Callable[[Task], Result], task: Task, parent: int) -> tuple[Result, list[tuple[Any, str]]]:
    with one_core():
        # Recording all warnings changes global state, so it is left to processes that run one task at a time.
        if threading.current_thread() is not threading.main_thread():
            with gather_warnings() as messages:
                return func(task), [(FunregWarning, message) for message in messages]
        if os.getpid() == parent:
            return func(task), []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return func(task), [(warning.category, str(warning.message)) for warning in caught]
