"""Linear hypotheses about a fit's coefficients, which statsmodels parses and tests."""

from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from funreg._typing import Array
from funreg.errors import FunregError

if TYPE_CHECKING:
    from funreg.models.gam.results import LikelihoodResults


def linear_hypothesis(fit: "LikelihoodResults", test: str, r_matrix: Any, **options: Any) -> Any:
    """Run statsmodels' `test` with the fewest degrees of freedom of any coefficient involved."""
    from statsmodels.base.model import LikelihoodModelResults

    def results(params: Array, covariance: Array, df: float) -> Any:
        names = list(fit._names)
        model = SimpleNamespace(data=SimpleNamespace(param_names=names, cov_names=names))
        made = LikelihoodModelResults(model, params, covariance, use_t=bool(np.isfinite(df)))
        made.df_resid = df
        return made

    # A first run on marker variances reveals which coefficients the hypotheses involve.
    def involves(mask: Array) -> bool:
        marker = results(np.zeros(len(mask)), np.diag(mask + 1e-100), np.inf)
        return bool(np.max(marker.t_test(r_matrix).sd) > 1e-30)

    if involves(fit._aliased):
        raise FunregError("The hypothesis involves an aliased coefficient, which the data do not determine.")
    df = next((df for df in np.unique(fit._df) if involves(fit._df == df)), fit._covariance.df)
    return getattr(results(fit._coef, fit.cov_params().fillna(0).to_numpy(), df), test)(r_matrix, **options)
