"""funreg's errors and warnings, and the checks of options that raise them."""

import difflib
import functools
import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any, TypeVar

import pandas as pd

T = TypeVar("T")

# The files between a user's line and a warning: funreg's own, and those through which pandas and functools call them.
_BETWEEN = (os.path.dirname(__file__) + os.sep, os.path.dirname(pd.__file__) + os.sep, functools.__file__)
_gathered: ContextVar[list[str] | None] = ContextVar("gathered", default=None)


class FunregError(ValueError):
    """Data, a formula or an option that funreg cannot use. The message names the remedy.

    Examples
    --------
    >>> import funreg as fr
    >>> try:
    ...     fr.gam("y ~ agee", {"y": [1.0, 2.0, 4.0], "age": [30, 40, 50]})
    ... except fr.FunregError as error:
    ...     print("Did you mean 'age'?" in str(error))
    True
    """


class FunregTypeError(FunregError, TypeError):
    """A value of the wrong kind, such as a number where curves are needed."""


class FunregWarning(UserWarning):
    """Something that funreg did, or found, that bears on how to read a result.

    Examples
    --------
    >>> import warnings
    >>> import funreg as fr
    >>> warnings.simplefilter("error", fr.FunregWarning)  # stop instead of going on
    """


def warn(message: str) -> None:
    """Issue a `FunregWarning` that points at the user's line, however deep the call."""
    if (messages := _gathered.get()) is not None:
        messages.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_code.co_filename.startswith(_BETWEEN):
        frame = frame.f_back
        level += 1
    warnings.warn(message, FunregWarning, stacklevel=level)


@contextmanager
def gather_warnings() -> Iterator[list[str]]:
    """Collect the messages of `warn` in place of issuing them. Unlike `catch_warnings`, it is safe in threads."""
    messages: list[str] = []
    token = _gathered.set(messages)
    try:
        yield messages
    finally:
        _gathered.reset(token)


def suggest(name: object, valid: Iterable[object]) -> str:
    """A sentence that offers the nearest valid name, or else lists the valid ones."""
    names = {str(option): option for option in valid}

    def likeness(other: str) -> tuple[float, ...]:
        pairs = (str(name).lower(), other.lower()), (str(name), other)
        return tuple(difflib.SequenceMatcher(None, *pair).ratio() for pair in pairs)

    if names and likeness(nearest := max(names, key=likeness))[0] >= 0.6:
        return f"Did you mean {names[nearest]!r}?"
    if not names:
        return "There are none to choose from."
    return f"Choose from {', '.join(map(repr, list(names.values())[:12]))}{', ...' * (len(names) > 12)}."


def check_choice(option: str, value: T, valid: Iterable[Any]) -> T:
    """Return `value` if it is one of `valid`."""
    valid = list(valid)
    if not any(isinstance(value, type(choice)) and value == choice for choice in valid):
        raise FunregError(f"{value!r} is not a valid {option}. {suggest(value, valid)}")
    return value


def check_integer(option: str, value: Any, minimum: int = 1) -> int:
    """Return `value` if it is a whole number no less than `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0 or value < minimum:
        raise FunregError(f"{option} must be a whole number of at least {minimum}, not {value!r}.")
    return int(float(value))


def check_between(option: str, value: Any, low: float = 0.0, high: float = float("inf")) -> float:
    """Return `value` if it is a number strictly between `low` and `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low < float(value) < high:
        limits = f"above {low:g}" if high == float("inf") else f"between {low:g} and {high:g}"
        raise FunregError(f"{option} must be a number {limits}, not {value!r}.")
    return float(value)


def plural(count: int, noun: str) -> str:
    """'1 row', '2 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
