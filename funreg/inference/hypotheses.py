"""Linear hypotheses about a fit's coefficients, which statsmodels parses and tests."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.errors import FunregError
from funreg.inference.analysis import Analysis


def linear_hypothesis(fit: Analysis, test: str, r_matrix: Any, **options: Any) -> Any:
    """Run statsmodels' `test` with the fewest degrees of freedom of any coefficient involved."""
    from statsmodels.base.model import LikelihoodModelResults

    def results(params: Array, covariance: Array, df: float) -> Any:
        names = list(fit.names)
        model = SimpleNamespace(data=SimpleNamespace(param_names=names, cov_names=names))
        made = LikelihoodModelResults(model, params, covariance, use_t=bool(np.isfinite(df)))
        made.df_resid = df
        return made

    # A first run on marker variances reveals which coefficients the hypotheses involve.
    def involves(mask: Array) -> bool:
        marker = results(np.zeros(len(mask)), np.diag(mask + 1e-100), np.inf)
        return bool(np.max(marker.t_test(r_matrix).sd) > 1e-30)

    try:
        is_unknown = involves(fit.lacks_variance)
    except Exception as error:  # patsy's and formulaic's own classes
        remedy = "Write it in the names of params" if fit.layout.response.grid is None else "For curves use probe()"
        raise FunregError(f"The hypothesis cannot be read: {str(error).splitlines()[0]}. {remedy}.") from error
    if is_unknown:
        raise FunregError("The hypothesis involves a coefficient that is aliased or has no standard error.")
    df = next((df for df in np.unique(fit.df) if involves(fit.df == df)), fit.covariance.df)
    return getattr(results(fit.coef, fit.cov_params().fillna(0).to_numpy(), df), test)(r_matrix, **options)
