"""Running funreg's arithmetic under its own settings for floating-point errors, whatever the user's `np.seterr`.

Underflow is harmless here, and a trial step may overflow or leave a function's domain on purpose. funreg checks its
results instead, and says in its own words what is wrong with them.
"""

import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar, cast

import numpy as np

F = TypeVar("F", bound=Callable[..., Any])
C = TypeVar("C", bound=type)


def quiet(function: F) -> F:
    """The function, with NumPy's floating-point errors neither raised nor warned of while it runs."""

    @functools.wraps(function)
    def wrapper(*args: Any, **options: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*args, **options)

    return cast(F, wrapper)


def quiet_methods(kind: C) -> C:
    """Make `quiet` the constructor, the repr and the public methods that a class itself defines."""
    for name, member in list(vars(kind).items()):
        if isinstance(member, FunctionType) and (not name.startswith("_") or name in ("__init__", "__repr__")):
            setattr(kind, name, quiet(member))
    return kind
