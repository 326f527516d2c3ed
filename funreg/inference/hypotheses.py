"""Linear hypotheses about a fit's coefficients, which statsmodels parses and tests."""

import re
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.errors import FunregError
from funreg.inference.analysis import LARGEST_DF, Analysis


def linear_hypothesis(fit: Analysis, test: str, r_matrix: Any, **options: Any) -> Any:
    """Run statsmodels' `test` with the fit's degrees of freedom for these hypotheses."""
    from statsmodels.base.model import LikelihoodModelResults

    # Names such as x:z are operations to one of statsmodels' two parsers, so both are given plain ones.
    aliases = {name: f"coefficient_{j}_" for j, name in enumerate(fit.names)}
    r_matrix = _with_aliases(r_matrix, aliases)

    names = list(aliases.values())
    model = SimpleNamespace(data=SimpleNamespace(param_names=names, cov_names=names))

    class Parser(LikelihoodModelResults):
        """Keeps the matrix that statsmodels makes of the hypotheses, when it asks for their covariance."""

        df_resid = np.inf

        def cov_params(self, r_matrix: Array, **_: Any) -> Array:
            self.rows = np.asarray(r_matrix, dtype=float)
            return np.eye(len(r_matrix))

    try:
        (parser := Parser(model, np.zeros(len(names)), np.ones((1, 1)))).t_test(r_matrix)
    except Exception as error:  # patsy's and formulaic's own classes
        remedy = "Write it in the names of params" if fit.layout.response.grid is None else "For curves use probe()"
        raise FunregError(f"The hypothesis cannot be read: {str(error).splitlines()[0]}. {remedy}.") from error
    reported = fit.layout.reported
    rows = np.zeros((len(parser.rows), len(fit.coef)))
    rows[:, reported] = parser.rows
    if rows[:, fit.lacks_variance].any():
        raise FunregError("The hypothesis involves a coefficient that is aliased or has no standard error.")
    df: Any = fit.joint_degrees_of_freedom(rows)
    if test == "t_test" and fit.mixed_df and len(rows) > 1:
        df = np.minimum(fit.degrees_of_freedom(rows), LARGEST_DF)
    covariance = fit.cov_params().fillna(0).to_numpy()
    results = LikelihoodModelResults(model, fit.coef[reported], covariance, use_t=bool(np.isfinite(df).all()))
    is_finite_needed = test == "f_test" or options.get("use_f")
    results.df_resid = fit.df_resid if is_finite_needed and np.isinf(df) else df
    if (cov_p := options.get("cov_p")) is not None:
        options["cov_p"] = np.asarray(cov_p, dtype=float)
    return getattr(results, test)(r_matrix, **options)


def _with_aliases(hypothesis: Any, aliases: dict[str, str]) -> Any:
    """Text, a list of texts or a dict with an alias for each name, which may stand in backticks; a matrix as it is."""
    if isinstance(hypothesis, Mapping):
        return {_with_aliases(name, aliases): value for name, value in hypothesis.items()}
    if isinstance(hypothesis, list | tuple) and hypothesis and all(isinstance(one, str) for one in hypothesis):
        hypothesis = ", ".join(hypothesis)
    if not isinstance(hypothesis, str):
        return hypothesis
    longest_first = sorted((name for name in aliases if name in hypothesis), key=len, reverse=True)
    pattern = rf"(?<![\w.])(`?)({'|'.join(map(re.escape, longest_first))})\1(?![\w.])"
    return re.sub(pattern, lambda found: aliases[found[2]], hypothesis) if longest_first else hypothesis
