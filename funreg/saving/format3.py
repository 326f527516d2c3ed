"""Format 3, which this version writes, as its differences from format 2. It may change until it is released.

A fit is stated term by term, in the order of the formula. Within a term the coefficients run over the levels of a
random effect (slowest), the term's columns, and the basis along t (fastest).
"""

from funreg.saving import format1, format2, from_factors
from funreg.saving.changes import Changes

CHANGES = Changes(format2.CHANGES.schema)
LIKELIHOOD = "GAMResults", "ClassResults", "CoxResults", "FAMEResults"

# A likelihood fit is the estimates of its terms, their covariance, and its statistics.
CHANGES.name_type("method", f"{format1.TYPES['method']} | 'risk'")
CHANGES.add_record(
    "TermEstimate",
    {
        "coef": "float[size]",
        "aliased": "bool[size]",
        "edf": "float[size]",
        "ref_df": "float[size]",
        "sp": "float[_]",
        "frequentist": "float[levels, width, width] | None",
    },
)
CHANGES.add_record("Statistics", {field: format1.RECORDS["Estimate"][field] for field in from_factors.STATISTICS})
CHANGES.add_record(
    "Simulation",
    {"shared": "float[p_, _]", "cross": "float[levels, width, p_] | None", "own": "float[levels, width, width]"},
)
CHANGES.add_record(
    "LevelErrors",
    {
        "slopes": "float[levels, width, p_]",
        "remainder": "float[levels, width, width]",
        "with_shared": "float[levels, width, p_] | None",
        "given_simulation": "Simulation(p_=p_, levels=levels, width=width) | None",
    },
)
CHANGES.set_type("Covariance", "shared", "float[p_, p_]")
CHANGES.set_type("Covariance", "random", "list[count]")
CHANGES.set_type("Covariance", "levels", "LevelErrors(p_=p_) | None")
for _name in LIKELIHOOD:
    CHANGES.upgrade(_name)(from_factors.state_likelihood)
    CHANGES.set_type(_name, "terms", "list[TermEstimate, n_terms]")
    CHANGES.set_type(_name, "statistics", "Statistics")
    CHANGES.set_type(_name, "covariance", "Covariance")
    for _field in ("coef", "estimate", "sp_labels"):
        CHANGES.drop_field(_name, _field)
CHANGES.set_type("CoxResults", "baseline", "Baseline")

# A bootstrap is the refits of its terms. A random effect's have no columns.
CHANGES.add_record("TermRefits", {"coef": "float[size]", "aliased": "bool[size]", "refits": "float[refits, _]"})
CHANGES.upgrade("Bootstrap")(from_factors.state_bootstrap)
CHANGES.set_type("Bootstrap", "terms", "list[TermRefits(refits=refits), n_terms]")
for _field in ("coef", "aliased", "refits"):
    CHANGES.drop_field("Bootstrap", _field)

# A boosted fit is the steps of its terms, each of which may also shift the first term, the intercept.
CHANGES.add_record(
    "TermPath",
    {
        "coef": "float[size]",
        "start": "float[size]",
        "steps": "float[steps_, size]",
        "shifts": "float[steps_, _] | None",
        "df": "number",
        "draws": "float[draws_, size]",
    },
)
CHANGES.upgrade("BoostResults")(from_factors.state_boosting)
CHANGES.set_type("BoostResults", "terms", "list[TermPath(draws_=draws_), n_terms]")
CHANGES.set_type("BoostResults", "path", "Path")
for _field in ("coef", "draws"):
    CHANGES.drop_field("BoostResults", _field)
for _field in ("start", "steps", "index", "df"):
    CHANGES.drop_field("Path", _field)

# Nothing remains of how the design ordered and factorised the coefficients.
for _field in ("index", "is_grouped"):
    CHANGES.drop_field("Block", _field)
for _field in ("root", "middle"):
    CHANGES.drop_field("Covariance", _field)
for _name in ("Estimate", "IndexEstimate", "InverseRoot", "Arrow"):
    CHANGES.drop_record(_name)

# Mixed models: the terms before each bar, the variance components, and what Satterthwaite's rule needs of them.
CHANGES.add_field("OrdinaryTerms", "slopes", "list[tuple[count, bool]]", default=[])
CHANGES.add_field("Covariance", "of_variances", "float[variances, variances] | None", default=None)
CHANGES.add_record(
    "VarianceComponents",
    {
        "groups": "list[text, rows]",
        "terms": "list[text, rows]",
        "pairs": "int[rows, 2]",
        "moments": "float[rows]",
        "errors": "float[rows, rows]",
        "df": "float[rows]",
        "shares": "float[rows]",
        "notes": "list[text]",
    },
)
CHANGES.add_record(
    "CurveComponents",
    {"positions": "float[places]", "each": "list[VarianceComponents | None, places]", "largest": "count"},
)
CHANGES.add_field("GAMResults", "curve_components", "CurveComponents | None", default=None)
for _name in LIKELIHOOD:
    CHANGES.add_field(_name, "crossed", "list[int[n]]", default=[])
for _name in ("GAMResults", "ClassResults", "CoxResults"):
    CHANGES.add_field(_name, "components", "VarianceComponents | None", default=None)
