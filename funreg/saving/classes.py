"""The adapters between the records of the current format and today's classes.

A record's fields are the attributes of the same names, unless an adapter here says otherwise. When a class moves,
only `_MODULES` changes. When its fields change, `format2.py` says how.
"""

from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any, NoReturn

import numpy as np

from funreg.curves.dask_types import is_dask
from funreg.errors import FunregError
from funreg.formula import Reader
from funreg.formula.scope import LoadedScope
from funreg.models.base import Results
from funreg.saving import format2
from funreg.saving.consistency import check_consistent
from funreg.saving.schema import Record

SCHEMA = format2.CHANGES.schema

_MODULES = {
    "bases.catalogue": ["BasisSpec"],
    "bases.fourier": ["Fourier"],
    "bases.piecewise": ["Piecewise"],
    "decompose.canonical": ["CCA"],
    "decompose.components": ["FPCA"],
    "decompose.process": ["Process"],
    "decompose.smoothing": ["CurveSmoother"],
    "designs.arrow": ["Arrow", "InverseRoot"],
    "engine.families": ["Family"],
    "engine.fit": ["Estimate"],
    "formula.block": ["Block"],
    "formula.filling": ["Filler"],
    "formula.layout": ["Layout"],
    "formula.new_curves": ["Envelope"],
    "formula.ordinary": ["OrdinaryTerms"],
    "formula.reader": ["Reader"],
    "formula.response": ["Response"],
    "formula.scope": ["Scope"],
    "inference.covariance": ["Covariance"],
    "models.boost.descent": ["Path"],
    "models.boost.results": ["BoostResults"],
    "models.boost.selection": ["BoostCV", "StabilitySelection"],
    "models.fam.components": ["Component"],
    "models.fam.results": ["FAMResults"],
    "models.fame.pursuit": ["IndexEstimate"],
    "models.fame.results": ["FAMEResults"],
    "models.fame.ridge": ["Ridge", "Scaling"],
    "models.gam.bootstrap": ["Bootstrap"],
    "models.gam.model": ["GAMResults"],
    "models.gam.pointwise": ["PermutationTest"],
    "models.kernel.results": ["KernelResults"],
    "models.kernel.smoother": ["Metric", "Smoother"],
    "models.validation": ["CrossValidation"],
    "terms.af": ["AdditiveFunctional"],
    "terms.base": ["Axis"],
    "terms.by": ["By"],
    "terms.concurrent": ["Concurrent"],
    "terms.ecdf": ["Ecdf"],
    "terms.fpc": ["LinearScores", "SmoothScores"],
    "terms.frame": ["Variable"],
    "terms.index": ["CurveInput", "Projection"],
    "terms.lf": ["LinearFunctional"],
    "terms.parametric": ["Parametric"],
    "terms.random": ["RandomEffect"],
    "terms.smooth": ["Smooth"],
}
_CLASSES = {name: getattr(import_module(f"funreg.{path}"), name) for path, names in _MODULES.items() for name in names}

_LOADED_AS = {**_CLASSES, "Scope": LoadedScope}
_NAMES = {kind: name for name, kind in [*_CLASSES.items(), *_LOADED_AS.items()]}


class NoTrainingData:
    """Stands for the model of a loaded result."""

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        raise FunregError(
            "This needs the training data, which a saved file does not hold. Pass them as new data, as in "
            "predict(data), or fit the model again."
        )


# From an object to its fields


def name_of(value: Any) -> str | None:
    """The name of the record that holds this value, if it is one of funreg's objects."""
    return _NAMES.get(type(value))


def fields_of(value: Any) -> dict[str, Any]:
    """What the file keeps of an object. Refuses a formula that could not be evaluated after loading."""
    name = _NAMES[type(value)]
    _check_expressions(value)
    fields = {}
    for field in SCHEMA.records[name]:
        if getter := _GETTERS.get((name, field)):
            fields[field] = getter(value)
        elif not SCHEMA.may_omit(name, field):
            fields[field] = getattr(value, field)
        else:
            # The fitted values of Dask data stay where they are, and curves that do not vary have no components.
            with suppress(FunregError):
                if not is_dask(item := getattr(value, field)):
                    fields[field] = item
    return fields


def _constant(name: str, value: Any) -> Any:
    if isinstance(value, np.ufunc) and value is getattr(np, value.__name__, None):
        return value
    if callable(value):
        raise FunregError(
            f"The formula needs your own function {name}, and a saved file holds no code. Compute its result as a "
            "column of the data before fitting, or use pickle."
        )
    return value


# The fields that are not simply an attribute
_GETTERS: dict[tuple[str, str], Callable[[Any], Any]] = {
    ("Filler", "training"): lambda filler: None,
    ("Scope", "captured"): lambda scope: {name: _constant(name, item) for name, item in scope.captured.items()},
}


def _check_expressions(value: Any) -> None:
    if isinstance(value, Reader):
        for variable in value.users:
            value.scope.check_saveable(variable.expression)


# From checked records to objects


def rebuild(value: Any) -> Any:
    """A checked value with today's objects in place of its records. No constructor runs."""
    return _rebuilt(value, {})


def _rebuilt(value: Any, objects: dict[Record, Any]) -> Any:
    if isinstance(value, Record):
        if value not in objects:
            objects[value] = _object(value.name, _rebuilt(value.fields, objects))
        return objects[value]
    if isinstance(value, dict):
        return {_rebuilt(key, objects): _rebuilt(item, objects) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_rebuilt(item, objects) for item in value)
    return value


def _object(name: str, fields: dict[str, Any]) -> Any:
    value = object.__new__(_LOADED_AS[name])
    vars(value).update(fields)
    if isinstance(value, Results):
        vars(value)["model"] = NoTrainingData()
    _check_expressions(value)
    check_consistent(name, value)
    return value
