"""The `save` method that every kind of result has."""

import os

from funreg._unchanging import Unchanging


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
        from funreg.saving import save

        save(self, path)
