"""What keeps a result from being changed by whoever reads it."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from funreg._quiet import quiet_methods
from funreg.curves import Curves, is_dask


class Unchanging:
    """A result whose public attributes are read as copies, and cannot be replaced.

    So editing an array, a table or curves that came from a result changes nothing that it says later. This holds
    alike for plain attributes, dataclass fields and properties, cached or not. Private attributes are not copied.
    Nor does the user's `np.seterr` change what a method or a property gives.
    """

    def __init_subclass__(cls) -> None:
        quiet_methods(cls)

    if not TYPE_CHECKING:  # a type checker would take these methods to allow any name

        def __getattribute__(self, name: str) -> Any:
            if name.startswith("_"):
                return super().__getattribute__(name)
            with np.errstate(all="ignore"):
                return _copied(super().__getattribute__(name))

        def __setattr__(self, name: str, value: Any) -> None:
            is_taken = name in vars(self) or isinstance(getattr(type(self), name, None), property | cached_property)
            if is_taken and not name.startswith("_"):
                raise AttributeError(f"A result never changes, so {name} cannot be replaced. Use a variable instead.")
            super().__setattr__(name, value)


def _copied(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(_copied(item) for item in value)
    if isinstance(value, np.ndarray):
        return value.copy(order="K")
    if isinstance(value, pd.Series | pd.DataFrame | Curves) or is_dask(value):
        return value.copy()
    return value
