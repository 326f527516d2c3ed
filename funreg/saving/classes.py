"""The adapters between the records of the current format and today's classes.

A record's fields are the attributes of the same names, unless an adapter here says otherwise. When a class moves,
only `_MODULES` changes. When its fields change, `format3.py` says how. What a fit holds
for each coefficient is saved term by term, by `by_term.py`.
"""

from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from types import SimpleNamespace
from typing import Any

import numpy as np

from funreg.curves import is_dask
from funreg.errors import FunregError
from funreg.families import FAMILIES, Family
from funreg.formula.scope import LoadedScope
from funreg.inference import Analysis
from funreg.inference.bootstrap import Resampled
from funreg.inference.survival import CoxFit
from funreg.layout import Block, Reader
from funreg.models.base import fit_of
from funreg.models.boost.fit import BoostFit
from funreg.models.fam.fit import ScoreFit
from funreg.models.fame.fit import IndexFit
from funreg.models.kernel.fit import KernelFit
from funreg.saving import by_term, format3
from funreg.saving.changes import with_declared_terms
from funreg.saving.consistency import check_consistent
from funreg.saving.limits import NAME_CHARACTERS, Budget
from funreg.saving.no_data import NoTrainingData
from funreg.saving.schema import Record
from funreg.terms import TERMS

_MODULES = {
    "bases.catalogue": ["BasisSpec"],
    "bases.fourier": ["Fourier"],
    "bases.piecewise": ["Piecewise"],
    "decompose.canonical": ["CCA"],
    "decompose.components": ["FPCA"],
    "decompose.conditional": ["Conditional"],
    "decompose.filling": ["Filler"],
    "decompose.joint": ["JointFPCA"],
    "decompose.two_level": ["TwoLevelFPCA"],
    "decompose.process": ["Process"],
    "decompose.smoothing": ["CurveSmoother"],
    "layout.block": ["Block"],
    "layout.covariates": ["Covariates"],
    "layout.layout": ["Layout"],
    "formula.new_curves": ["Envelope"],
    "layout.ordinary": ["OrdinaryTerms"],
    "layout.reader": ["Reader"],
    "terms.response": ["Response"],
    "formula.scope": ["Scope"],
    "terms.survival": ["Survival"],
    "inference.baseline": ["Baseline"],
    "inference.curve_components": ["CurveComponents"],
    "inference.components": ["VarianceComponents"],
    "inference.level_errors": ["LevelErrors", "Simulation"],
    "inference.scatter": ["CurveShape", "Scatter"],
    "models.boost.results": ["BoostResults"],
    "models.boost.selection": ["BoostCV", "StabilitySelection"],
    "models.fam.components": ["Component"],
    "models.fam.results": ["FAMResults"],
    "models.fame.results": ["FAMEResults"],
    "models.fame.ridge": ["Ridge", "Scaling"],
    "models.gam.bootstrap": ["Bootstrap"],
    "models.gam.classes": ["ClassResults"],
    "models.gam.cox": ["CoxResults"],
    "models.gam.results": ["GAMResults"],
    "models.gam.pointwise": ["PermutationTest"],
    "models.kernel.results": ["KernelResults"],
    "models.kernel.smoother": ["Metric", "Smoother"],
    "models.scores": ["CrossValidation"],
    "terms.af": ["AdditiveFunctional"],
    "terms.base": ["Axis"],
    "terms.by": ["By"],
    "terms.concurrent": ["Concurrent"],
    "terms.ecdf": ["Ecdf"],
    "terms.scores": ["LinearScores", "SmoothScores"],
    "terms.frame": ["Variable"],
    "terms.index": ["CurveInput", "Projection"],
    "terms.lf": ["LinearFunctional"],
    "terms.parametric": ["Parametric"],
    "terms.random": ["RandomEffect"],
    "terms.smooth": ["Smooth"],
}
_CLASSES = {name: getattr(import_module(f"funreg.{path}"), name) for path, names in _MODULES.items() for name in names}
_NAMES = {kind: name for name, kind in _CLASSES.items()} | {LoadedScope: "Scope"}
_FITS = {  # the record of one of these results holds the fields of its fit
    "GAMResults": Analysis,
    "ClassResults": Analysis,
    "CoxResults": CoxFit,
    "FAMEResults": IndexFit,
    "Bootstrap": Resampled,
    "BoostResults": BoostFit,
    "FAMResults": ScoreFit,
    "KernelResults": KernelFit,
}


# From an object to its fields


def name_of(value: Any) -> str | None:
    """The name of the record that holds this value, if it is one of funreg's objects."""
    if isinstance(value, Family):
        return "Family"
    if isinstance(value, Record):
        return value.name
    return type(value).__name__ if type(value) in TERMS.values() else _NAMES.get(type(value))


def fields_of(name: str, value: Any) -> dict[str, Any]:
    """What the file keeps of an object. Refuses a formula that could not be evaluated after loading."""
    if isinstance(value, Record):
        return value.fields
    schema = with_declared_terms(format3.CHANGES.schema)
    value = fit_of(value) if name in _FITS else value
    _check_expressions(value)
    stated = by_term.stated(name, value)
    fields = {}
    for field in schema.records[name]:
        if field in stated:
            fields[field] = stated[field]
        elif getter := _GETTERS.get((name, field)):
            fields[field] = getter(value)
        elif not schema.may_omit(name, field):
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
    ("CurveComponents", "each"): lambda components: list(components.each),
    **{(name, "crossed"): lambda fit: list(fit.crossed) for name in format3.LIKELIHOOD},
    ("Filler", "training"): lambda filler: None,
    ("Scope", "captured"): lambda scope: {name: _constant(name, item) for name, item in scope.captured.items()},
}


def _check_expressions(value: Any) -> None:
    if isinstance(value, Reader):
        for variable in value.users:
            value.scope.check_saveable(variable.expression)


# From checked records to objects


def rebuild(value: Any, file_bytes: int) -> Any:
    """A checked value with today's objects in place of its records."""
    return _rebuilt(value, {}, Budget("characters in the coefficients' names", NAME_CHARACTERS.for_size(file_bytes)))


def _rebuilt(value: Any, objects: dict[Record, Any], names: Budget) -> Any:
    if isinstance(value, Record):
        if value not in objects:
            objects[value] = _object(value.name, _rebuilt(value.fields, objects, names))
            if value.name == "Layout":
                blocks = objects[value].blocks
                names.spend(sum(block.size for block in blocks) * max(map(_longest_name, blocks), default=0))
        return objects[value]
    if isinstance(value, dict):
        return {_rebuilt(key, objects, names): _rebuilt(item, objects, names) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_rebuilt(item, objects, names) for item in value)
    return value


def _longest_name(block: Block) -> int:
    """About the length of the longest name among a block's coefficients, found without making the names."""
    term = block.term
    parts = [*(term.column_names or []), *(term.grouping[1] if term.grouping else [])]
    return len(block.label) + max((len(str(part)) for part in parts), default=0)


def _object(name: str, fields: dict[str, Any]) -> Any:
    if name == "Family":
        return _family(**fields)
    if name in by_term.PARTS:
        return SimpleNamespace(**fields)
    if "terms" in fields and name in _FITS:
        check_consistent(f"{name}.terms", SimpleNamespace(**fields))
        fields = by_term.assembled(name, fields)
    value = object.__new__({**TERMS, **_CLASSES, **_FITS, "Scope": LoadedScope}[name])
    vars(value).update(fields | ({"training": NoTrainingData()} if name in _FITS else {}))
    _check_expressions(value)
    check_consistent(name, value)
    return _CLASSES[name](NoTrainingData(value), value) if name in _FITS else value


def _family(name: str, link: str, values: dict[str, float], estimated: tuple[str, ...], variant: str) -> Family:
    family = FAMILIES[name](link, values, estimated, variant) if name in FAMILIES else None
    if family is None or not set(estimated) <= values.keys() == family.parameters.keys():
        raise ValueError(f"there is no family {name!r:.60} with these parameters")
    return family
