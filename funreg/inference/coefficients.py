"""The table of ordinary coefficients, on their own scale or as ratios."""

import numpy as np
import pandas as pd

from funreg.errors import warn
from funreg.inference.analysis import Analysis

_LOGARITHMIC = ("log", "logit", "cloglog")


def coefficient_table(fit: Analysis, exp: bool, alpha: float) -> pd.DataFrame:
    table = fit.ordinary_coefficients(alpha)[["estimate", "se", "lower", "upper", "pvalue"]]
    response = fit.layout.response
    if table.empty and response.grid is not None:
        warn(f"Every effect on {response.name} is a function of t, so the table is empty. Use effect() or probe().")
    if not exp:
        return table
    is_logged = fit.family.link == "identity" and response.name.startswith("log(")
    if fit.family.link not in _LOGARITHMIC and not is_logged:
        warn(
            f"With link={fit.family.link!r} the exponentials of the coefficients are not odds, rate or hazard ratios, "
            f"unless {response.name} is itself a natural logarithm. Leave exp out, or fit with link='log' or 'logit'."
        )
    with np.errstate(over="ignore"):
        ratios = np.exp(table[["estimate", "lower", "upper"]])
    return table.assign(**ratios, se=ratios["estimate"] * table["se"])
