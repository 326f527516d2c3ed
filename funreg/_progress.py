"""Progress bars, which show only once some work has taken a few seconds."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from funreg._resources import in_task

SECONDS_BEFORE_BAR = 3.0


class _Progress:
    """It makes its bar when that is due, so quick work never loads tqdm."""

    def __init__(self, description: str, total: int | None) -> None:
        self.description = description
        self.total = total
        self.due = float("inf") if in_task() else time.monotonic() + SECONDS_BEFORE_BAR
        self.steps = 0
        self.bar: Any = None

    def advance(self) -> None:
        self.steps += 1
        if self.bar is not None:
            self.bar.update()
        elif time.monotonic() >= self.due:
            from tqdm import tqdm

            class Bar(tqdm):
                monitor_interval = 0  # or it would leave a thread running for the rest of the process

            self.bar = Bar(desc=self.description, total=self.total, initial=self.steps, miniters=1, leave=False)


_CURRENT: ContextVar[_Progress | None] = ContextVar("progress", default=None)


@contextmanager
def progress(description: str, total: int | None = None) -> Iterator[None]:
    """Count the calls of `advance` within the block, apart from those in blocks within it."""
    current = _Progress(description, total)
    token = _CURRENT.set(current)
    try:
        yield
    finally:
        _CURRENT.reset(token)
        if current.bar is not None:
            current.bar.close()


def advance(is_task: bool = False) -> None:
    """One more step is done. A bar with a total counts only its own tasks."""
    current = _CURRENT.get()
    if current is not None and (current.total is not None) == is_task:
        current.advance()
