"""The clustered and pooled covariances of a fit: the degrees of freedom of its terms, and when to distrust them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.engine import Estimate
from funreg.engine.pirls import find_mode
from funreg.errors import FunregError, warn
from funreg.inference.cluster_tests import GivenCovariance, ScoreTests
from funreg.inference.clusters import clustered
from funreg.inference.covariance import Covariance, white_steps
from funreg.inference.fits import LikelihoodFit
from funreg.inference.freedom import Satterthwaite
from funreg.inference.groupings import lies_within
from funreg.inference.level_curves import with_own_scatter
from funreg.inference.marginal import MarginalModel
from funreg.inference.pooled import NO_CURVES_LEFT, pooled_meat, residual_roots
from funreg.inference.sandwich import cluster_covariance, has_nested_levels
from funreg.inference.smoothing_bias import smoothed_twice
from funreg.inference.term_tests import UNTESTABLE, TermTest
from funreg.layout import Block

DfRule = Callable[[Array, Array], Array]  # from coefficients' positions and contrasts of them, to degrees of freedom

FEW = 4  # degrees of freedom below which a clustered variance says little
ROWS_FOR_SIGMA = 8  # for each degree of freedom that the terms spend across the rows
_STIFFNESS = 1e8  # the penalty that holds a coefficient at zero, over its information
_TOO_FEW_FOR_SIGMA = (
    "There are too few rows for this many terms beside sigma=, so sigma is too small and its bands are too narrow. "
    "Use fewer terms, or leave sigma= out: the clustered standard errors allow for unequal variances."
)


def check_pooled(fit: LikelihoodFit) -> None:
    """Refuse a model whose curves cannot share a residual covariance."""
    response = fit.layout.response
    if response.grid is None:
        raise FunregError(f"cov_type='pooled' needs curves on the left, and {response.name} has none. Leave it out.")
    if fit.layout.owners.any():
        raise FunregError("cov_type='pooled' takes all curves to vary alike, which sigma= denies. Leave it out.")
    if response.is_ragged:
        raise FunregError(
            f"cov_type='pooled' needs a common grid, but the curves of {response.name} have their own times. "
            "Use cov_type='cluster'."
        )
    if fit.layout.grouped and has_nested_levels(clustered(fit.sample, None)):
        raise FunregError(
            f"{fit.layout.grouped[0].label} already models each residual curve, which leaves cov_type='pooled' "
            "nothing to pool. Leave out one of the two."
        )
    # What the terms spend across curves is what they spend on the function that is constant in t.
    spent = fit.estimate.edf[fit.layout.level_index].sum()
    if fit.n_rows - spent < 0.99:
        raise FunregError(NO_CURVES_LEFT)


def robust_covariance(fit: LikelihoodFit) -> Covariance:
    """The clustered or pooled covariance. Warns of what its notes say."""
    estimate = fit.working_estimate
    smoothing = np.where(fit.layout.is_random | (not fit.is_smoothed_by_curves), 0.0, estimate.penalty)
    unsmoothed = replace(estimate, penalty=estimate.penalty - smoothing) if smoothing.any() else estimate
    second = smoothing if fit.band_penalty is None else np.minimum(smoothing, fit.band_penalty)
    if fit.cov_type == "pooled":
        return smoothed_twice(fit.pooled_covariance(unsmoothed), estimate, fit.information, smoothing, second)
    sandwich, df_of = clustered_sandwich(fit, unsmoothed)
    covariance = _with_term_df(fit, smoothed_twice(sandwich, estimate, fit.information, smoothing, second), df_of)
    covariance = with_own_scatter(covariance, fit)
    if "sigma" in fit.family.predictions:
        covariance = _for_log_sigma(fit, covariance)
    for note in covariance.notes:
        warn(note)
    return covariance


def clustered_sandwich(fit: LikelihoodFit, estimate: Estimate) -> tuple[Covariance, DfRule]:
    """The sandwich over the fit's groupings, and the rule for the degrees of freedom of its contrasts.

    `estimate` is the working estimate, with the part of its penalty whose bias the sandwich is to allow for.
    """
    if marginal := MarginalModel.of(fit):
        return marginal.covariance(estimate.penalty), marginal.degrees_of_freedom
    parts = fit.working_parts(fit.clusters)
    is_nested = has_nested_levels(parts)
    rule = Satterthwaite(parts, fit.working_estimate, is_nested)
    return cluster_covariance(parts, estimate, is_nested, fit.cov_type), rule


def _for_log_sigma(fit: LikelihoodFit, covariance: Covariance) -> Covariance:
    """The sandwich, raised to the working model's covariance wherever it gives the terms of log σ less.

    A large residual raises its own σ and so hides itself, which leaves their sandwich too small.
    """
    estimate = fit.working_estimate
    middle = covariance.middle
    of_sigma = fit.layout.owners == 1
    is_used = estimate.root.head[of_sigma[: len(estimate.root.head)]].any(axis=0)
    shortfall = (Covariance.bayesian(estimate).middle.head - middle.head) * np.outer(is_used, is_used)
    values, vectors = np.linalg.eigh(shortfall)
    middle = replace(middle, head=middle.head + vectors * np.maximum(values, 0) @ vectors.T)

    has_curves = fit.layout.response.grid is not None
    spent = estimate.edf[fit.layout.level_index if has_curves else slice(None)].sum()
    notes = [_TOO_FEW_FOR_SIGMA] if fit.n_rows < ROWS_FOR_SIGMA * spent else []
    return replace(covariance, middle=middle, notes=covariance.notes + notes)


def contrast_df(fit: LikelihoodFit, covariance: Covariance, block: Block, rows: Array) -> Array:
    """The degrees of freedom of each contrast of a block's coefficients; of many, the least among a sample."""
    if not fit.is_robust or fit.cov_type == "pooled" or block.term.grouping:
        return np.full(len(rows), covariance.df_of(block.label))
    sample = rows if len(rows) <= 50 else rows[np.linspace(0, len(rows) - 1, 12).astype(int)]
    if marginal := MarginalModel.of(fit):
        df = marginal.degrees_of_freedom(block.index, sample)
    else:
        parts = fit.working_parts(fit.clusters)
        df = Satterthwaite(parts, fit.working_estimate, has_nested_levels(parts))(block.index, sample)
    return df if len(df) == len(rows) else np.full(len(rows), df.min())


def score_tests(fit: LikelihoodFit, errors: Callable[[Block], Array]) -> Callable[[Block], TermTest]:
    """The test of each term. A random effect that implied the clusters is itself tested by single curves,
    or by the levels of another that lies inside it.

    `errors` gives independent errors of the coefficients without a term, as columns, that the residuals do not show.
    """

    random: dict[Any, Array] = fit.random_levels
    marginal_model = lru_cache(1)(MarginalModel.of)

    @lru_cache(1)
    def tests(fit: LikelihoodFit, by_cluster: bool, by_levels_of: Block | None = None) -> ScoreTests:
        parts = fit.working_parts(fit.clusters if by_cluster else random.get(by_levels_of))
        is_nested = has_nested_levels(parts)
        return ScoreTests(parts, fit.working_estimate, fit.layout, fit.information, fit.aliased, is_nested)

    def test(block: Block) -> TermTest:
        if block not in random:
            null = fit if fit.crossed else under_null(fit, block)
            if marginal := marginal_model(null):
                return _marginal_test(marginal, block, errors(block))
            own = tests(null, True)
            return own.of_fixed(block, errors(block), _pooled(null, own) if fit.cov_type == "pooled" else None)
        # An effect with a level for each row stays in the fit, where it takes noise out of the residuals.
        repeated = {other: codes for other, codes in random.items() if codes.max() + 1 < len(codes)}
        inside = [other for other, codes in repeated.items() if _is_finer(codes, random[block])]
        around = [other for other, codes in random.items() if _is_finer(random[block], codes)]
        coarsest = min(inside, key=lambda other: random[other].max(), default=None)
        by_cluster = fit.clusters is not None and not fit.has_implied_clusters
        return tests(fit, by_cluster, coarsest).of_random(block, inside, around)

    return test


def _pooled(fit: LikelihoodFit, tests: ScoreTests) -> GivenCovariance:
    """The covariance of the scores if all curves share one residual covariance."""
    df = fit.pooled_covariance(tests.fit).df
    roots, n_curves = residual_roots(tests.parts, tests.fit)
    return GivenCovariance(lambda root: tests.parts.sum(pooled_meat, tests.fit, root, roots).head * n_curves / df, df)


def _marginal_test(model: MarginalModel, block: Block, errors: Array) -> TermTest:
    """The test of a fixed term with the random effects integrated out.

    Crossed groupings have no independent clusters whose signs could change, so they get an F test.
    """
    fit = model.fit
    parts = model.parts(fit.groupings[0], is_whole=True)
    tests = ScoreTests(parts, model.estimate, model.layout, model.information, fit.aliased[model.fixed], False)
    given = None
    if fit.crossed:
        df = _df_of_term(block, model.degrees_of_freedom, np.inf)[0]
        if not df > 0:
            return UNTESTABLE
        given = GivenCovariance(model.score_covariance, min(df, fit.n_rows))
    return tests.of_fixed(model.layout.block(block.label), errors[model.fixed], given)


def under_null(fit: LikelihoodFit, block: Block) -> LikelihoodFit:
    """The fit whose residuals and weights are those of the model without a term, at the same smoothing.

    The tests reach that model by one linear step, which is exact for least squares. Where the weights depend on the
    mean it would understate the largest residuals, so the model is refitted.
    """
    family = fit.family
    if fit.correlation or family.is_linear or (family.is_canonical and fit.layout.response.grid is None):
        return fit
    estimate = fit.estimate
    is_held = estimate.aliased.copy()
    is_held[block.index] = True
    sizes = fit.information.diagonal()
    penalty = estimate.penalty + _STIFFNESS * is_held * np.where(sizes > 0, sizes, 1)
    index = block.index[~estimate.aliased[block.index]]
    step = white_steps(estimate.root, index, estimate.coef[index, None])[:, 0]
    start = estimate.coef - estimate.root.dot(np.pad(step, (0, len(estimate.coef) - len(estimate.root.head))))
    with np.errstate(all="ignore"), suppress(FunregError, np.linalg.LinAlgError):
        if (mode := find_mode(fit.likelihood, penalty, [start * ~is_held])).converged:
            return replace(fit, coef=mode.coef * ~is_held, estimate=replace(estimate, coef=mode.coef * ~is_held))
    return fit


def _is_finer(inner: Array, outer: Array) -> bool:
    return inner.max() > outer.max() and lies_within(inner, outer)


def _df_of_term(block: Block, df_of: DfRule, most: float) -> tuple[float, Array]:
    """The degrees of freedom of a term; and for an ordinary one those of each column, and then of each level."""
    names = block.term.column_names
    if not names:
        df = np.minimum(df_of(block.index, _typical_rows(block)), most)
        return float(np.median(df)) if len(df) else most, np.empty(0)
    axes = block.term.axes()
    levels = block.term.at({axis.name: np.arange(len(axis.values)) for axis in axes}, (0,) * len(axes))
    rows = np.vstack([np.eye(len(names)), levels])
    middle = block.along(np.array([np.mean(block.along.domain)])) if block.along else np.ones((1, 1))
    df = np.minimum(df_of(block.index, np.kron(rows, middle)), most)
    if block.along and df.min() < FEW:  # smoothing can hide that the curve's level rests on one cluster
        df *= df_of(block.index, np.kron(rows, np.eye(1, block.along.size))) > 0
    return float(df.min()), df


def _with_term_df(fit: LikelihoodFit, covariance: Covariance, df_of: DfRule) -> Covariance:
    """An ordinary term gets degrees of freedom for each column and level, and a smooth those of a typical point."""
    term_df: dict[str, float] = {}
    level_df = {}
    few = {}
    for block in fit.layout.blocks:
        if block.term.grouping:
            continue
        of_term, each = _df_of_term(block, df_of, covariance.df)
        if names := block.term.column_names:
            term_df |= dict(zip(names, each.tolist(), strict=False))
            level_df[block.label] = each[len(names) :]
        term_df[block.label] = of_term
        if term_df[block.label] < FEW:
            few[block.label] = term_df[block.label]
    on_one_cluster = [label for label, df in few.items() if not df]
    few = {label: df for label, df in few.items() if df}
    usual = [df for df in term_df.values() if df >= FEW] or list(term_df.values()) or [covariance.df]
    notes = ([_one_cluster(on_one_cluster)] if on_one_cluster else []) + ([_too_few(fit, few)] if few else [])
    average = 1 / float(np.mean(np.reciprocal(usual))) if all(usual) else 0.0
    return replace(covariance, df=average, term_df=term_df, level_df=level_df, notes=notes)


def _typical_rows(block: Block) -> Array:
    """The effect at up to three points scattered over its coordinates."""
    axes = block.axes()
    shares = np.outer(np.arange(1, 13), np.sqrt(np.resize([2, 3, 7, 11, 13], len(axes)))) % 1
    where = {}
    for axis, share in zip(axes, shares.T, strict=True):
        codes = (share * len(axis.values)).astype(int)
        where[axis.name] = codes if axis.is_discrete else axis.values[codes]
    rows = block.at(where, (0,) * len(axes))
    return rows[rows.any(axis=1)][:3]


def _one_cluster(labels: list[str]) -> str:
    return (
        f"Part of {', '.join(labels)} rests on a single cluster, so its variance cannot be estimated and is left out. "
        "Merge rare levels. If you gave groups=, it should name the subjects, not the groups that are compared."
    )


def _too_few(fit: LikelihoodFit, few: dict[str, float]) -> str:
    response = fit.layout.response
    can_pool = response.grid is not None and not response.is_ragged and fit.clusters is None
    can_pool = can_pool and not fit.layout.owners.any() and not fit.family.is_surveyed
    remedy = "Use cov_type='pooled' if all curves vary alike" if can_pool else "Merge rare levels or simplify the term"
    if fit.has_implied_clusters:
        remedy = "If a factor's few levels are all that you ask about, make it an ordinary term"
    terms = ", ".join(f"{label} ({df:.1f} degrees of freedom)" for label, df in few.items())
    return (
        f"Too few clusters bear on {terms}. Such a term's intervals are wide and erratic, its test is weak, and "
        f"the intervals of predictions that rest on it are too narrow. {remedy}."
    )
