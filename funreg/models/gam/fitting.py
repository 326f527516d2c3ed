"""From a `gam`'s training state to its fit, with a sentence for whatever went wrong."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from funreg._blas import single_thread
from funreg._typing import Array
from funreg.engine import METHODS, Estimate, fit_likelihood
from funreg.errors import FunregError, check_choice, plural, suggest, warn
from funreg.inference import Analysis
from funreg.inference.analysis import COVARIANCES
from funreg.inference.autocorrelation import autocorrelated_rows
from funreg.inference.averaging import averaged
from funreg.inference.clusters import clustered
from funreg.inference.detail import Details
from funreg.inference.dispersion import heavy_tails, overdispersion
from funreg.inference.groupings import lies_within
from funreg.inference.left_out import left_out_components
from funreg.inference.level_scores import confounded_levels
from funreg.inference.resolution import coarse_bases
from funreg.inference.robust import check_pooled
from funreg.inference.sandwich import BY_ROW
from funreg.inference.survival import CoxFit, remote_baseline
from funreg.layout import Block, Layout, Training
from funreg.models.gam.clustering import implied_clusters, with_working_covariance
from funreg.models.gam.components import summary_components
from funreg.models.gam.curves import CurveFit
from funreg.models.gam.principal_axes import on_principal_axes

_CHECKS = left_out_components, confounded_levels, overdispersion, heavy_tails, remote_baseline, autocorrelated_rows
_SPELLINGS = {"nonrobust": "bayesian", **{kind.lower(): kind for kind in BY_ROW}}


def fit_gam(
    training: Training,
    method: str,
    gamma: float,
    select: bool,
    sp: Any,
    cov_type: str | None = None,
    groupings: Sequence[Array] = (),
    correlation: str = "auto",
    average: bool = False,
) -> Analysis:
    """The arguments are those of `GAM.fit`. In place of `groups`, each grouping has a code for each fitted row."""
    check_choice("method", method, METHODS)
    check_choice("value of select", select, (False, True, np.False_, np.True_))
    check_choice("value of average", average, (False, True, np.False_, np.True_))
    check_choice("correlation", correlation, ("auto", "independent"))
    layout = training.layout
    training.is_checked  # noqa: B018  (raises for a response that the family cannot have)
    is_default = cov_type is None
    cov_type = _covariance_kind(training, cov_type, len(groupings) > 0)
    notes = list(training.notes)
    implied = implied_clusters(training) if not groupings and cov_type == "cluster" else {}
    if implied:
        groupings = list(implied.values())
        names = " and by ".join(implied)
        notes.append(f"The curves are clustered by {names}, as their random effects imply. groups= gives others.")
    clusters = groupings[0] if groupings else None
    penalties, labels = layout.penalties(select)
    options: dict[str, Any] = {"method": method, "gamma": gamma, "sp": _fixed(sp, labels)}
    is_correlated = correlation == "auto" and cov_type in ("cluster", "pooled")
    has_curves = layout.response.grid is not None
    if has_curves:
        training = on_principal_axes(training, select, options)
        layout = training.layout
    curves: CurveFit | None = None
    working = independent = None
    troubles: list[str] = []
    if is_correlated and has_curves and (training.binding.size if clusters is None else clusters.max() + 1) > 1:
        curves = CurveFit(training, clusters, select, **options)
        training, estimate, troubles = curves.training, curves.estimate, curves.troubles
        layout = training.layout
    else:
        random = [] if has_curves else [block.by_level for block in layout.random]
        likelihood = training.likelihood()
        estimate = independent = fit_likelihood(
            likelihood, penalties, terms=layout.precedence(), random=random, **options
        )
        if estimate.random_variances:
            training = training.with_layout(layout := layout.turned(estimate.random_variances.axes))
        if has_curves:
            troubles = _coarse_bases(training, clusters, estimate)
        elif is_correlated and clusters is not None and len(groupings) == 1:
            estimate, working, troubles = with_working_covariance(training, clusters, penalties, estimate, options)
    options["select"] = bool(select)
    troubles += describe_troubles(estimate, layout)
    for trouble in troubles:
        warn(trouble)
    notes = [*_about_model(training), *notes, *_flattened(estimate, layout.blocks), *troubles]
    if curves:
        notes += curves.notes
    elif working:
        notes.append(working.note)
    elif has_curves:
        notes.append("The estimate and its smoothing take the residuals along t for independent.")
    fit = (Analysis if layout.response.is_by_row else CoxFit).of(
        training,
        layout,
        estimate,
        sp_labels=labels,
        options=options,
        notes=notes,
        cov_type=cov_type,
        clusters=clusters,
        correlation=working,
        independent=independent,
        completion=curves.completion if curves else None,
        band_penalty=curves.band_penalty if curves else None,
        crossed=list(groupings[1:]),
        has_implied_clusters=bool(implied),
        allows_for_variances=is_default and cov_type == "bayesian",
    )
    if fit.is_robust and layout.random and (spanning := _spanning(fit)):
        notes.append(
            f"Terms that vary between the levels of {', '.join(spanning)} are tested as if all levels vary alike."
        )
    if cov_type == "pooled":
        check_pooled(fit)
    with single_thread():
        misfits = [misfit for check in _CHECKS for misfit in check(fit)]
    for misfit in misfits:
        warn(misfit)
    notes += misfits
    if average:
        fit = _averaged(fit, curves)
    if (
        training.binding.is_remote
    ):  # gather all that a summary and a file need from the data, while the cluster is there
        for statistic in ("null_deviance", "llf", "information", "covariance", "tests", "advice", "components"):
            getattr(fit, statistic)
        summary_components(fit, 0.05)
        with suppress(FunregError):
            fit.scatter  # noqa: B018
    return fit


def _spanning(fit: Analysis) -> list[str]:
    """The random effects with a level that spans several clusters, whose variance a sandwich takes from the model."""
    groupings = fit.groupings or [np.arange(fit.n_rows)]
    return [b.label for b, codes in fit.random_levels.items() if not any(lies_within(codes, one) for one in groupings)]


def _coarse_bases(training: Training, clusters: Array | None, estimate: Estimate) -> list[str]:
    """A warning of the bases along t that are too small, for a fit that did not choose them."""
    if clusters is None:
        clusters = next(iter(implied_clusters(training).values()), None)
    with single_thread():
        parts = clustered(training.sample, clusters)
        found = Details.of(parts, training.layout, estimate.family, estimate.coef, estimate.scale)
        return coarse_bases(training.layout, found)


def _covariance_kind(training: Training, given: str | None, has_clusters: bool) -> str:
    """The default, or the given one if it suits the model. statsmodels' spellings are understood."""
    has_curves = training.layout.response.grid is not None
    if given is None:
        return "cluster" if has_curves or has_clusters or training.family.is_surveyed else "bayesian"
    kind = check_choice("cov_type", _SPELLINGS.get(str(given), given), COVARIANCES)
    if training.family.is_surveyed and kind not in ("cluster", *BY_ROW):
        raise FunregError(f"sampling_weights= needs a sandwich, which cov_type={given!r} is not. Leave it out.")
    if has_clusters and kind != "cluster":
        raise FunregError(f"groups= defines clusters, which cov_type={given!r} does not use. Leave one out.")
    if has_curves and kind in BY_ROW:
        raise FunregError(
            f"cov_type={given!r} takes the points of a response curve for independent. Leave it out: the default "
            "sandwich allows for unequal variances, and for correlation too."
        )
    return kind


def _about_model(training: Training) -> list[str]:
    """What the formula alone does not show."""
    sigma = training.binding.formula.sigma
    notes = [] if sigma is None else [f"The terms marked sigma: are those of log sigma {sigma.strip()}"]
    by_size: dict[int, list[str]] = {}
    for block in training.layout.blocks:
        if block.along and block.grid is not None:
            by_size.setdefault(block.along.size, []).append(block.label)
    if len(by_size) > 1:
        sizes = "; ".join(f"{size} in {', '.join(labels)}" for size, labels in by_size.items())
        notes.append(f"The number of basis functions along t is {sizes}.")
    if training.family.is_surveyed:
        notes.append("The rows have sampling weights, and the standard errors are sandwiches over the sampling units.")
    return notes


def _averaged(fit: Analysis, curves: CurveFit | None) -> Analysis:
    estimate, spread = averaged(fit, curves.limits.ceilings, curves.inflation) if curves else averaged(fit)
    with single_thread():
        deviance = fit.likelihood.expand(estimate.coef).deviance
    note = (
        "The estimates and bands are averaged over the smoothing parameters. The smooths' tests are at the best ones."
    )
    estimate = replace(estimate, deviance=deviance, white_information=None)
    return replace(
        fit, estimate=estimate, coef=estimate.coef, optimum=fit.estimate, spread=spread, notes=[*fit.notes, note]
    )


def _fixed(sp: Any, labels: list[str]) -> Array:
    """One value for each penalty, NaN where it is to be estimated."""
    values = np.full(len(labels), np.nan)
    if isinstance(sp, pd.Series) and not isinstance(sp.index, pd.RangeIndex):
        sp = {label: sp.loc[[label]].to_numpy() for label in sp.index}
    for label, given in sp.items() if isinstance(sp, Mapping) else [(None, sp)]:
        chosen = np.array([label in (None, each) for each in labels], dtype=bool)
        if label is not None and not chosen.any():
            raise FunregError(f"sp: {label!r} is not a penalized term. {suggest(label, labels)}")
        try:
            values[chosen] = np.asarray(given, dtype=float)
        except (ValueError, TypeError):
            wanted = plural(int(chosen.sum()), "number")
            raise FunregError(f"sp needs {wanted} for {label or ', '.join(labels)}, not {given!r}.") from None
    return np.where(values < 0, np.nan, values)


def _flattened(estimate: Estimate, blocks: list[Block]) -> list[str]:
    """A note on each smooth that has just what its penalty leaves free, because the data show no more of it."""
    return [
        f"The data vary in too few ways to show curvature in {block.label}, so its fit has none."
        for block in blocks
        if (aliased := estimate.aliased[block.index]).any() and not aliased.all() and block.grid is None
        if np.array_equal(aliased, block.penalties().any(axis=0)) and not _is_explained(block, estimate)
    ]


def _is_explained(block: Block, estimate: Estimate) -> bool:
    """Whether all that is aliased is what the term itself left out, and has a note on."""
    unknown = block.term.unknown_covariance(np.ones(block.size))
    return unknown is not None and bool((unknown.diagonal() > 0)[estimate.aliased[block.index]].all())


def describe_troubles(estimate: Estimate, layout: Layout) -> list[str]:
    """A sentence for each thing that is wrong with a fit."""
    troubles = []
    for block in layout.blocks:
        aliased = estimate.aliased[block.index]
        if block.term.is_parametric and aliased.any():
            names = [
                name
                for name in block.term.column_names
                if (part := block.column(name)) and estimate.aliased[part.index].any()
            ]
            troubles.append(f"Aliased, being constant or collinear with earlier columns: {', '.join(names)}.")
        elif aliased.any() and not _flattened(estimate, [block]) and not _is_explained(block, estimate):
            troubles.append(
                f"{block.label} has {plural(int(aliased.sum()), 'direction')} that the data cannot tell from "
                "zero or from other terms (aliased), and gave them up. Predictions hold; read its effect with care."
            )
    if estimate.separated:
        troubles.append(
            "The fit did not converge because of separation: some responses are predicted perfectly, so coefficients "
            "grow without limit and their p-values are meaningless. Merge rare levels or drop the terms with huge "
            "standard errors; if those are smooths, select=True may do."
        )
    elif not estimate.converged and "sigma" in estimate.family.predictions:
        troubles.append(
            "The fit did not converge. The likely cause is that the mean passes through some responses exactly, so "
            "that sigma falls to zero there. Merge rare levels, lower k, or use fewer terms in sigma=."
        )
    elif not estimate.converged:
        troubles.append(
            f"The fit did not converge. Likely causes are too many coefficients for the data, a response that is "
            f"fitted exactly, or means at the edge of link={estimate.family.link!r}. Lower k, or try another link."
        )
    return troubles
