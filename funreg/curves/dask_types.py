"""What Dask must know about curves, told to it without importing it."""

import sys
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from typing import Any

import numpy as np

from funreg.curves.array import Curves, CurvesDtype
from funreg.curves.curve import Curve
from funreg.curves.dask_summaries import guard_summaries
from funreg.errors import FunregTypeError


def is_dask(data: Any) -> bool:
    """Whether `data` is a Dask DataFrame or Series."""
    return type(data).__module__.startswith("dask.dataframe")


def refuse_dask(data: Any) -> None:
    if type(data).__module__.startswith("dask."):
        raise FunregTypeError(
            "This needs data in memory. Only fr.gam, fr.fpca and their predictions take Dask data, as a DataFrame "
            "or Series with curve columns. Call .compute() on it first, or on a sample: .sample(frac=0.01).compute()."
        )


def _register() -> None:
    try:
        from dask.dataframe.extensions import make_array_nonempty, make_scalar
        from dask.tokenize import normalize_token

        guard_summaries()
    except ImportError:  # a Dask too old for curves must still import
        return
    make_array_nonempty.register(CurvesDtype, lambda dtype: Curves(np.array([[1.0, 2.0], [2.0, 3.0]])))
    make_scalar.register(Curve, lambda curve: curve)
    normalize_token.register(Curves, _token)


def _token(curves: Curves) -> Any:
    from dask.tokenize import normalize_token

    storage: Any = curves.storage
    positions = (storage.offsets, storage.times) if curves.storage.is_ragged else (storage.grid,)
    return "curves", repr(storage.ruler), [normalize_token(np.asarray(array)) for array in (storage.values, *positions)]


class _Watcher:
    """An import hook that registers curves once `dask.dataframe` has been imported, and changes nothing else."""

    is_searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != "dask.dataframe" or self.is_searching:
            return None
        self.is_searching = True
        try:
            spec = find_spec(name)
        finally:
            self.is_searching = False
        if spec and spec.loader:
            execute = spec.loader.exec_module

            def execute_and_register(module: Any) -> None:
                execute(module)
                if module.__name__ == name:
                    _register()

            spec.loader.exec_module = execute_and_register  # type: ignore[method-assign]
        return spec


if "dask.dataframe" in sys.modules:
    _register()
else:
    sys.meta_path.insert(0, _Watcher())
