"""Format 2, as its differences from format 1. It is released, so it never changes.

An older file is checked against format 1 before these changes, and against format 2 after them.
"""

import numpy as np

from funreg.curves import Ruler
from funreg.saving import format1
from funreg.saving.changes import Changes
from funreg.saving.schema import Record, Schema

CHANGES = Changes(Schema(format1.RECORDS, format1.TYPES))

# Expressions replay all that they learn, and their operators mean what they do in R.
CHANGES.add_record("CurveSmoother", {"basis": "Basis", "m": "count", "sp": "positive", "grid": "grid[j] | None"})
CHANGES.set_type("Scope", "state", "dict[text, dict[label, data] | {'smoother': CurveSmoother}]")
CHANGES.add_field("Scope", "outside", "dict[text, text | series[cells[n]]]", default={})
CHANGES.add_field("Scope", "has_python_operators", "bool", default=True)
CHANGES.add_field("OrdinaryTerms", "booleans", "list[text]", default=[])

# New data are compared with the training data's types and values.
CHANGES.add_record("Envelope", {"grid": "float[j]", "lows": "float[j]", "highs": "float[j]"})
CHANGES.add_field("Reader", "envelopes", "dict[text, Envelope]", default={})
CHANGES.add_field("Reader", "examples", "dict[text, data]", default={})
CHANGES.rename_field("Reader", "texts", "factors")

# A family may have any parameters of its own, and `by=` may multiply any term that declares its record.
CHANGES.set_type("Family", "name", "text")
CHANGES.add_field("Family", "values", "dict[text, number]", default={})
CHANGES.add_field("Family", "estimated", "tuple[text, ...]", default=())


@CHANGES.upgrade("Family")
def _name_theta(family: Record) -> None:
    if family.fields["name"] == "negative_binomial":
        family.fields["values"] = {"theta": family.fields["theta"]}
        family.fields["estimated"] = ("theta",) if family.fields["estimates_theta"] else ()


CHANGES.drop_field("Family", "theta")
CHANGES.drop_field("Family", "estimates_theta")
CHANGES.name_type("Multiplied", "Smooth | LinearFunctional | AdditiveFunctional | Concurrent | RandomEffect")
CHANGES.set_type("By", "term", "Multiplied")
CHANGES.set_type("By", "variables", "list[Variable]")

# A result's record holds the fields of its fit, without what follows from them.
for _name in ("GAMResults", "FAMEResults"):
    for _field in ("converged", "nobs", "deviance", "scale", "theta"):
        CHANGES.drop_field(_name, _field)
    CHANGES.rename_field(_name, "_rows", "n_rows")
for _field in ("nobs", "bandwidth", "n_neighbors"):
    CHANGES.drop_field("KernelResults", _field)
CHANGES.drop_field("FAMResults", "nobs")
CHANGES.drop_field("Bootstrap", "n_resamples")
for _name in ("GAMResults", "FAMEResults", "Bootstrap", "BoostResults", "FAMResults", "KernelResults"):
    for _field in CHANGES.schema.records[_name]:
        if _field.startswith("_"):
            CHANGES.rename_field(_name, _field, _field[1:])

for _name in ("GAMResults", "FAMEResults"):
    CHANGES.add_field(_name, "advice", "list[text]", default=[])

# Curves are filled given the other covariates, from a model that is more than their principal components.
CHANGES.add_record(
    "Conditional",
    {"process": "Process(j=j)", "slopes": "float[_, j]", "local": "finite", "axes": "float[j, _] | None"},
)
CHANGES.add_record(
    "Covariates",
    {
        "ordinary": "list[Variable]",
        "columns": "int[_]",
        "numbers": "dict[Variable, Basis | None]",
        "factors": "dict[Variable, list[label]]",
        "curves": "dict[Variable, FPCA]",
        "centre": "float[width]",
        "whitener": "float[width, _]",
    },
)
CHANGES.add_field("Reader", "covariates", "dict[text, Covariates]", default={})
CHANGES.set_type("Variable", "kind", format1.RECORDS["Variable"]["kind"] + " | 'denoised'")
CHANGES.add_field("Filler", "caution", "text", default="")
CHANGES.add_field("Filler", "noisy", "Conditional | None", default=None)
CHANGES.set_type("Filler", "gappy", "Conditional | absent")
CHANGES.add_field("CurveInput", "noisy", "Conditional(j=j) | None", default=None)


def _conditional(fpca: Record) -> Record:
    process = fpca.fields["_process"]
    slopes = np.empty((0, len(process.fields["grid"])))
    return Record("Conditional", {"process": process, "slopes": slopes, "local": 0.0, "axes": None})


@CHANGES.upgrade("Filler")
def _fill_by_process(filler: Record) -> None:
    if "fpca" in filler.fields:
        filler.fields["noisy" if filler.fields["is_sparse"] else "gappy"] = _conditional(filler.fields["fpca"])


@CHANGES.upgrade("CurveInput")
def _denoise_by_process(curve: Record) -> None:
    if curve.fields["fpca"] is not None:
        curve.fields["noisy"] = _conditional(curve.fields["fpca"])


CHANGES.drop_field("Filler", "fpca")
CHANGES.drop_field("CurveInput", "fpca")
CHANGES.add_field("FPCA", "_overlaps", "float[overlaps, overlaps] | None", default=None)
CHANGES.add_field("LinearFunctional", "is_unknown", "bool[_] | None", default=None)
for _name in ("LinearScores", "SmoothScores"):
    CHANGES.add_field(_name, "grid", "grid[j_filled] | None", default=None)
    CHANGES.add_field(_name, "is_automatic", "bool", default=False)

# Principal components of two levels, and of several columns
CHANGES.add_field("FPCA", "_n_own", "count | None", default=None)
CHANGES.add_record(
    "TwoLevelFPCA",
    {"between": "FPCA(j=j, n_=n)", "within": "FPCA(j=j)", "_subjects": "list[label, n]", "_share": "finite"},
)
CHANGES.add_record(
    "JointFPCA",
    {
        "eigenvalues": "float[k]",
        "variance_explained": "float[k]",
        "scores": "float[n_, k]",
        "_names": "list[label, columns]",
        "_processes": "list[Process(rank=rank), columns]",
        "_scales": "float[columns]",
        "_methods": "list['svd' | 'spline' | 'pace', columns]",
        "_noise": "float[columns]",
        "_rulers": "list[ruler, columns]",
    },
)

# The bands of an older boosted fit stay the percentiles that it printed.
CHANGES.add_field("BoostResults", "quantile_rule", "'linear' | 'weibull'", default="linear")

# Survival, several classes, and several linear predictors
CHANGES.add_field("Family", "variant", "'' | 'efron' | 'breslow'", default="")
CHANGES.add_field("Block", "prefix", "text", default="")
CHANGES.add_field("OrdinaryTerms", "n_for_sigma", "count", default=0)
CHANGES.add_field("Covariance", "with_parameters", "float[_, _] | None", default=None)
CHANGES.name_type("fitted", f"{format1.TYPES['fitted']} | frame[float[n]]")
CHANGES.add_record(
    "Survival",
    {
        "name": "text",
        "variables": "list[Variable, 2] | list[Variable, 3]",
        **dict.fromkeys(["levels", "grid", "positions", "spec"], "None"),
        "is_ragged": "bool",
        "ruler": "ruler",
        "factors": "list[Variable, factors_]",
        "factor_levels": "list[list[label], factors_]",
        "strata": "int[strata, factors_]",
    },
)
CHANGES.set_type("Layout", "response", "Response | Survival")
CHANGES.add_record(
    "Baseline",
    {
        "times": "float[times]",
        "strata": "int[times]",
        "log_hazard": "float[times]",
        "variance": "float[times]",
        "slopes": "float[times, size]",
        "ends": "float[strata]",
    },
)
_GAM = CHANGES.schema.records["GAMResults"]
CHANGES.add_record("ClassResults", _GAM)
CHANGES.add_record(
    "CoxResults", {**_GAM, "baseline": "Baseline(size=size)", "concordance": "number", "n_events": "count"}
)
CHANGES.name_type("Result", f"{format1.TYPES['Result']} | ClassResults | CoxResults | TwoLevelFPCA | JointFPCA")
CHANGES.add_field("CrossValidation", "concordance", "number", default=float("nan"))
CHANGES.add_field("CrossValidation", "_class_loss", "number", default=float("nan"))
_CURVES = "frame[{'t': float[events], 'level': cells[events], 'survival': float[events]}] | None"
CHANGES.add_field("CrossValidation", "_survival", _CURVES, default=None)

# Limits for new observations. An older fit has none, since they need its training data.
CHANGES.add_record("CurveShape", {"loadings": "float[_, _]", "noise": "finite", "extremes": "float[_]"})
CHANGES.add_record(
    "Scatter",
    {
        "positions": "float[bins]",
        "dispersion": "float[bins]",
        "df": "float[bins]",
        "has_sizes": "bool",
        "is_whole": "bool",
        "shapes": "list[CurveShape]",
    },
)
for _name in ("GAMResults", "FAMEResults"):
    CHANGES.set_type(_name, "scatter", "Scatter | absent")

CHANGES.add_field("CrossValidation", "_n_groups", "count", default=0)

CHANGES.name_type("cov_type", f"{format1.TYPES['cov_type']} | 'HC0' | 'HC1' | 'HC2' | 'HC3'")

# Plots name their axes, show dates as dates, and have rugs.
CHANGES.add_field("Reader", "rulers", "dict[text, ruler]", default={})
CHANGES.add_field("Response", "ruler", "ruler", default=Ruler())
CHANGES.add_field("PermutationTest", "_ruler", "ruler", default=Ruler())
CHANGES.add_field("Axis", "variable", "None", default=None)
CHANGES.add_field("Block", "rugs", "dict[text, float[_]]", default={})
