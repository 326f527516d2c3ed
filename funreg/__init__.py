"""Regression with curves as predictors or responses."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from funreg import _saveable
from funreg import accessor as accessor  # registers series.curves
from funreg._version import __version__ as __version__
from funreg.curves import Curve, Curves
from funreg.errors import FunregError, FunregWarning

if TYPE_CHECKING:
    from funreg import datasets
    from funreg.decompose import cca, fpca
    from funreg.models.boost import boost
    from funreg.models.comparison import anova
    from funreg.models.fam import fam
    from funreg.models.fame import fame
    from funreg.models.gam import gam
    from funreg.models.kernel import kernel
    from funreg.models.validation import cross_validate
    from funreg.saving import load

__all__ = [
    "Curve",
    "Curves",
    "FunregError",
    "FunregWarning",
    "anova",
    "boost",
    "cca",
    "cross_validate",
    "datasets",
    "fam",
    "fame",
    "fpca",
    "gam",
    "kernel",
    "load",
]
_HOMES = {  # of the names that are imported on first use, which keeps `import funreg` quick
    "anova": "models.comparison",
    "boost": "models.boost",
    "cca": "decompose",
    "cross_validate": "models.validation",
    "fam": "models.fam",
    "fame": "models.fame",
    "fpca": "decompose",
    "gam": "models.gam",
    "kernel": "models.kernel",
    "load": "saving",
}


_saveable.save_with(lambda result, path: import_module("funreg.saving").save(result, path))


def __getattr__(name: str) -> Any:
    if name in ("datasets", "sklearn"):
        return import_module(f"funreg.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'funreg' has no attribute {name!r}")
    return globals().setdefault(name, getattr(import_module(f"funreg.{_HOMES[name]}"), name))


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
