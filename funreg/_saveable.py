"""The `save` method that every kind of result has."""

import os
from collections.abc import Callable
from typing import Any

from funreg._unchanging import Unchanging

_WRITERS: list[Callable[[Any, Any], None]] = []


def save_with(writer: Callable[[Any, Any], None]) -> None:
    """Saving knows every kind of result, so it lies above them all. The package supplies it when it is imported."""
    _WRITERS.append(writer)


class Saveable(Unchanging):
    """A result that `funreg.load` can read back."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to one file of JSON and arrays, which `funreg.load` opens in this or any later version.

        Parameters
        ----------
        path : str or Path
            By convention ending in `.funreg`. An existing file is replaced, and is left as it was if saving fails.

        Examples
        --------
        >>> import os, tempfile
        >>> import funreg as fr
        >>> fit = fr.gam("y ~ lf(X)", fr.datasets.simulate_fgam(50, seed=1)).fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/fit.funreg")
        ...     os.listdir(folder)
        ['fit.funreg']
        """
        _WRITERS[-1](self, path)
