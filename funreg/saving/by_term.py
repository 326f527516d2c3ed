"""Between a fit's vectors of all the coefficients, in the design's order, and its records of one term each.

This is the only part of saving that knows that order. A field of these records that is not named here is the attribute
of the same name: of the estimate for `Statistics`, and for `TermEstimate`, where it has a value for each coefficient.
"""

import copy
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from funreg._blas import single_thread
from funreg._typing import Array
from funreg.engine import Estimate
from funreg.inference import Analysis
from funreg.inference.bootstrap import Resampled
from funreg.inference.covariance import StatedCovariance
from funreg.layout import Layout
from funreg.models.boost.descent import Path
from funreg.models.boost.fit import BoostFit
from funreg.saving.format3 import CHANGES, LIKELIHOOD
from funreg.saving.from_factors import split_by_label
from funreg.saving.no_data import NoTrainingData
from funreg.saving.schema import Record

PARTS = "TermEstimate", "Statistics", "Covariance", "TermRefits", "TermPath", "Path"  # records that are no one object
_RECORDS = CHANGES.schema.records


def _formula_order(layout: Layout, size: int) -> Array:
    """The positions of the coefficients term by term, and then those of any parameters that follow them."""
    return np.concatenate([*(block.index for block in layout.blocks), np.arange(layout.size, size)])


# From a fit to its records


def stated(name: str, fit: Any) -> dict[str, Any]:
    """The fields of a record that are no attribute of its object."""
    if name in LIKELIHOOD:
        with single_thread():
            return _state_likelihood(fit, has_pseudo_t=name != "FAMEResults" and not fit.is_robust)
    if name == "Bootstrap":
        return _state_bootstrap(fit)
    return _state_boosting(fit) if name == "BoostResults" else {}


def _record(name: str, source: Any, index: Array | None = None, /, **given: Any) -> Record:
    """A record whose fields, unless given, are the source's attributes, or their entries at `index`."""
    fields = {field: getattr(source, field) for field in _RECORDS[name] if field not in given}
    return Record(name, {field: item if index is None else item[index] for field, item in fields.items()} | given)


def _state_likelihood(fit: Analysis, has_pseudo_t: bool) -> dict[str, Any]:
    blocks = fit.layout.blocks
    sp = split_by_label(fit.estimate.sp, fit.sp_labels, [block.label for block in blocks])
    terms = []
    for number, block in enumerate(blocks):
        frequentist = fit.frequentist[number] if has_pseudo_t else None
        given = {"coef": fit.coef[block.index], "sp": sp[number], "frequentist": frequentist}
        terms.append(_record("TermEstimate", fit.estimate, block.index, **given))
    if (with_parameters := fit.covariance.with_parameters) is not None:
        with_parameters = with_parameters[_formula_order(fit.layout, len(with_parameters))]
    random = [number for number, block in enumerate(blocks) if block.is_grouped]
    covariance = _record("Covariance", fit.covariance, random=random, with_parameters=with_parameters)
    return {"terms": terms, "covariance": covariance, "statistics": _record("Statistics", fit.estimate)}


def _state_bootstrap(fit: Resampled) -> dict[str, Any]:
    terms = []
    for block in fit.layout.blocks:
        refits = fit.refits[:, block.index[:0] if block.term.grouping else block.index]
        terms.append(_record("TermRefits", fit, block.index, refits=refits))
    return {"terms": terms}


def _state_boosting(fit: BoostFit) -> dict[str, Any]:
    path = fit.path
    draws = fit.draws.reshape(-1, len(fit.coef))
    terms = []
    for block, moves, df in zip(fit.layout.blocks, path.steps, path.df, strict=True):
        shifts, steps = np.hsplit(moves, [moves.shape[1] - block.size])
        given = {"start": path.start[block.index], "steps": steps, "shifts": shifts if shifts.shape[1] else None}
        terms.append(_record("TermPath", fit, block.index, **given, df=df, draws=draws[:, block.index]))
    return {"terms": terms, "path": _record("Path", path)}


# From checked records to a fit


def assembled(name: str, fields: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a fit, from the fields of its record."""
    fields = dict(fields)
    terms = fields.pop("terms")
    # A new layout numbers its blocks' coefficients.
    layout = fields["layout"] = replace(fields["layout"], blocks=list(map(copy.copy, fields["layout"].blocks)))
    if name in LIKELIHOOD:
        statistics = fields.pop("statistics")
        return fields | _likelihood(layout, terms, statistics, fields["covariance"], fields["family"])
    return fields | (_bootstrap(layout, terms) if name == "Bootstrap" else _boosting(layout, terms, fields["path"]))


def _joined(layout: Layout, terms: list[SimpleNamespace], *, without: tuple[str, ...]) -> dict[str, Array]:
    """The fields whose last axis runs over the coefficients, each for all the terms and in the design's order."""
    places = np.argsort(_formula_order(layout, layout.size))
    fields = [field for field in vars(terms[0]) if field not in without]
    return {field: np.concatenate([vars(term)[field] for term in terms], axis=-1)[..., places] for field in fields}


def _instance(kind: type, /, **attributes: Any) -> Any:
    """An object with these attributes, which may include some that it would otherwise compute."""
    value: Any = object.__new__(kind)
    vars(value).update(attributes)
    return value


def _likelihood(
    layout: Layout, terms: list[SimpleNamespace], statistics: SimpleNamespace, covariance: SimpleNamespace, family: Any
) -> dict[str, Any]:
    absent = NoTrainingData()
    vectors = _joined(layout, terms, without=("sp", "frequentist"))
    sp = np.concatenate([term.sp for term in terms])
    estimate = _instance(Estimate, **vars(statistics), **vectors, sp=sp, family=family, root=absent, penalty=absent)
    attributes = vars(covariance) | {"root": absent, "middle": absent}
    if (rows := covariance.with_parameters) is not None:
        attributes["with_parameters"] = rows[np.argsort(_formula_order(layout, len(rows)))]
    return {
        "coef": estimate.coef,
        "estimate": estimate,
        "covariance": _instance(StatedCovariance, **attributes),
        "sp_labels": [block.label for block, term in zip(layout.blocks, terms, strict=True) for _ in term.sp],
        "frequentist": [term.frequentist for term in terms],
    }


def _bootstrap(layout: Layout, terms: list[SimpleNamespace]) -> dict[str, Any]:
    refits = np.full((len(terms[0].refits), sum(block.size for block in layout.shared)), np.nan)
    for block, term in zip(layout.blocks, terms, strict=True):
        if not block.term.grouping:
            refits[:, block.index] = term.refits
    return _joined(layout, terms, without=("refits",)) | {"refits": refits}


def _boosting(layout: Layout, terms: list[SimpleNamespace], path: SimpleNamespace) -> dict[str, Any]:
    vectors = _joined(layout, terms, without=("steps", "shifts", "df"))
    steps, index = [], []
    for block, term in zip(layout.blocks, terms, strict=True):
        steps.append(term.steps if term.shifts is None else np.hstack([term.shifts, term.steps]))
        index.append(block.index if term.shifts is None else np.append(layout.blocks[0].index, block.index))
    df = np.array([term.df for term in terms])
    start = vectors.pop("start")
    return vectors | {"path": Path(**vars(path), start=start, steps=steps, index=index, df=df)}
