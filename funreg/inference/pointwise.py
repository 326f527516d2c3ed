"""The analysis of variance at each position of the response, and the permutation test of its largest F."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.errors import FunregError
from funreg.inference.analysis import Analysis
from funreg.inference.cluster_permutation import SignFlips, cluster_means, is_constant_within
from funreg.inference.curve_components import fit_at
from funreg.inference.fits import LikelihoodFit
from funreg.inference.regressions import Columns, Regressions
from funreg.resampling import permutations, run_parallel

SMOOTHEST = 6  # the columns that stand for a penalized term in a permutation test
_BATCH = 50  # permutations for each task


def pointwise_table(fit: Analysis) -> pd.DataFrame:
    """The table of `pointwise`."""
    data = Regressions.of(fit, "pointwise()")
    null = data.squares(data.columns([label for label in data.terms if label == "Intercept"]))
    if "Intercept" not in data.terms:  # the columns may span a constant all the same, as a factor's levels do
        ones = np.ones((1, data.y.shape[1], 1))
        if np.abs(data.columns(list(data.terms)).regress(ones, data.weights)[0] * data.weights[..., None]).max() < 1e-8:
            null = data.squares(Columns(ones, np.zeros(1)))
    table = pd.DataFrame(data.table(null, data.columns(list(data.terms))))
    if any(codes.max() + 1 < len(codes) for codes in fit.random_levels.values()):
        tests = [_mixed_test(fit_at(fit, data.t, j, fit.level_covariances)) for j in range(len(data.t))]
        table[["f", "df_model", "df_resid"]] = tests
    return table


def _mixed_test(fit: Analysis | None) -> tuple[float, float, float]:
    """Wald's F that a scalar mixed model's fixed terms add nothing to a constant, with its degrees of freedom.

    A penalized term is tested in as many of its best known directions as it has effective degrees of freedom.
    """
    if fit is None:
        return np.nan, np.nan, np.nan
    rows = [np.empty((0, len(fit.coef)))]
    for block in fit.layout.blocks:
        index = block.index[~fit.aliased[block.index]]
        if block.term.grouping or block.is_intercept or not len(index):
            continue
        own = np.diff(np.eye(len(index)), axis=0) if block.spans_constant else np.eye(len(index))
        if block.is_surface:
            root = np.linalg.cholesky(
                fit.information.head[np.ix_(index, index)] + np.diag(fit.estimate.penalty[index]) * 1e-12
            ).T
            axes = np.linalg.eigh(root @ fit.covariance.block(index) @ root.T)[1]
            own = axes[:, -max(round(fit.edf[block.label]), 1) :].T @ root
        rows.append(np.zeros((len(own), len(fit.coef))))
        rows[-1][:, index] = own
    contrasts = np.vstack(rows)
    if not len(contrasts):
        return np.nan, 0.0, fit.df_resid
    estimates = contrasts @ fit.coef
    statistic = estimates @ np.linalg.lstsq(fit.covariance.of_rows(contrasts), estimates, rcond=None)[0]
    return float(statistic) / len(contrasts), len(contrasts), fit.joint_degrees_of_freedom(contrasts)


def permutation_test(
    fit: LikelihoodFit, terms: Any, count: int, seed: Any, n_jobs: int | None
) -> tuple[str, pd.DataFrame, Array]:
    """The label of the terms, the table of F and its p-values, and the largest F of each permutation."""
    data = Regressions.of(fit, "permutation_test()")
    groupings = fit.resampling_groupings("permutation_test()")
    testable = [label for label in data.terms if label != "Intercept"]
    chosen = testable if terms is None else [terms] if isinstance(terms, str) else terms
    labels = list(dict.fromkeys(fit.layout.block(label).label for label in chosen))
    if not labels or not set(labels) <= set(testable):
        raise FunregError("permutation_test() needs a term to test, other than the intercept or a random effect.")
    n = data.y.shape[1]
    if "Intercept" not in data.terms:
        raise FunregError("permutation_test() needs a model with an intercept, which shuffling cannot test. Add one.")
    for label in labels:  # a penalty chosen for the observed order would favour that order
        if len(penalties := fit.layout.block(label).term.penalties):
            kept = np.argsort(penalties.sum(axis=0), kind="stable")[: min(SMOOTHEST, max(n // 4, 1))]
            data.terms[label] = Columns(data.terms[label].values[..., kept], np.zeros(len(kept)))
    if len(groupings) == 1 and is_constant_within(data.columns(labels), groupings[0]):
        data = cluster_means(data, groupings.pop())
    tested = data.columns(labels)
    others = data.columns([label for label in data.terms if label not in labels])
    if groupings:
        flips = SignFlips.of(data, others, tested, groupings)
        observed = flips.statistic()
        draws, task = flips.signs(count, seed), flips.statistics
    else:
        null = data.squares(others)
        observed = data.table(null, others + tested)["f"]
        unexplained = others.regress(tested.values, data.weights.mean(axis=0, keepdims=True))[0]
        draws = np.array(permutations(data.y.shape[1], count, seed=seed))
        task = partial(_permuted, data, null, others, replace(tested, values=unexplained))  # type: ignore[assignment]
    if np.isnan(observed).all():
        raise FunregError(f"{' + '.join(labels)} has no F at any t: it is aliased, or there are too few curves.")
    batches = [draws[start : start + _BATCH] for start in range(0, len(draws), _BATCH)]
    f = np.vstack(run_parallel(task, batches, n_jobs, "Permuting"))
    maxima = np.nan_to_num(f).max(axis=1)
    reach = observed * (1 - 1e-9)
    table = pd.DataFrame({"t": data.t, "f": observed})
    for name, reference in (("pvalue", f), ("adjusted", maxima[:, None])):
        table[name] = np.where(np.isnan(observed), np.nan, (1 + (reference >= reach).sum(axis=0)) / (1 + len(f)))
    return " + ".join(labels), table, maxima


def _permuted(data: Regressions, null: tuple[Array, Array], others: Columns, tested: Columns, orders: Array) -> Array:
    """F at each position, for each order of the tested columns' rows."""
    return np.array([data.table(null, others + replace(tested, values=tested.values[:, rows]))["f"] for rows in orders])
