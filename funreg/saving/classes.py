"""The classes that a file may hold, and what is kept of each.

The names here, and the fields of the dataclasses among them, are the file format. To rename or add one, raise
`archive.FORMAT` and translate the older fields in `rebuild`.
"""

import dataclasses
from contextlib import suppress
from importlib import import_module
from typing import Any, NoReturn

import numpy as np

from funreg.curves.dask_types import is_dask
from funreg.errors import FunregError
from funreg.formula import Reader, Scope
from funreg.formula.filling import Filler
from funreg.models.base import Results
from funreg.saving.expressions import SavedScope, check

_MODULES = {
    "bases.catalogue": ["BasisSpec"],
    "bases.fourier": ["Fourier"],
    "bases.piecewise": ["Piecewise"],
    "decompose.canonical": ["CCA"],
    "decompose.components": ["FPCA"],
    "decompose.process": ["Process"],
    "designs.arrow": ["Arrow", "InverseRoot"],
    "engine.families": ["Family"],
    "engine.fit": ["Estimate"],
    "formula.block": ["Block"],
    "formula.filling": ["Filler"],
    "formula.layout": ["Layout"],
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

# Results keep these attributes, lazy ones included, and `fittedvalues`. Everything else is a dataclass.
_ADDITIVE = "formula _layout _coef _family"
_LIKELIHOOD = (
    f"{_ADDITIVE} _estimate _sp_labels _clusters _notes _options _rows cov_type converged nobs deviance scale theta "
    "_covariance _tests null_deviance llf"
)
_ATTRIBUTES = {
    "GAMResults": _LIKELIHOOD,
    "FAMEResults": f"{_LIKELIHOOD} _scalings scores",
    "Bootstrap": f"{_ADDITIVE} _refits _resampled _aliased n_resamples",
    "BoostResults": f"{_ADDITIVE} _path _notes _settings _draws",
    "FAMResults": (
        "formula fpca response_fpca nobs rsquared _centre _components _is_linear _label _predictor _reader _response "
        "_notes _fitted_to"
    ),
    "KernelResults": (
        "formula _metric _smoother _points _index nobs cv_error bandwidth n_neighbors _reader _response _notes "
        "_settings"
    ),
}


class NoTrainingData:
    """Stands for the model of a loaded result."""

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        raise FunregError(
            "This needs the training data, which a saved file does not hold. Pass them as new data, as in "
            "predict(data), or fit the model again."
        )


def name_of(value: Any) -> str | None:
    kind = Scope if type(value) is SavedScope else type(value)
    return kind.__name__ if _CLASSES.get(kind.__name__) is kind else None


def _required(kind: type) -> list[str]:
    if kind.__name__ in _ATTRIBUTES:
        return _ATTRIBUTES[kind.__name__].split()
    return [field.name for field in dataclasses.fields(kind)]


def fields_of(value: Any) -> dict[str, Any]:
    """What the file keeps of an object. Refuses a formula that could not be evaluated after loading."""
    fields = {name: getattr(value, name) for name in _required(type(value))}
    if isinstance(value, Results):
        with suppress(FunregError):  # the rows of Dask data stay where they are
            fields |= {} if is_dask(value.fittedvalues) else {"fittedvalues": value.fittedvalues}
    elif isinstance(value, Filler):
        fields["training"] = None
        with suppress(FunregError):  # curves that do not vary have no components
            fields["fpca"] = value.fpca
    elif isinstance(value, Reader):
        for variable in value.users:
            check(variable.expression, value.scope)
    elif isinstance(value, Scope):
        fields["captured"] = {name: _constant(name, item) for name, item in value.captured.items()}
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


def rebuild(name: str, fields: dict[str, Any]) -> Any:
    """An object from its fields. No constructor runs."""
    kind = SavedScope if name == "Scope" else _CLASSES[name]
    required = set(_required(kind))
    if odd := (required - set(fields)) | (set(fields) - required - {"fittedvalues", "fpca"}):
        raise ValueError(f"{name} has the wrong fields: {sorted(odd)}")
    value = object.__new__(kind)
    vars(value).update(fields, **({"model": NoTrainingData()} if isinstance(value, Results) else {}))
    if isinstance(value, Reader):
        for variable in value.users:
            check(variable.expression, value.scope)
    return value
