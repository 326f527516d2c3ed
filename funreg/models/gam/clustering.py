"""Which rows of a `gam` belong together, and the working correlation of single values that do."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from funreg._blas import single_thread
from funreg._typing import Array
from funreg.engine import Estimate, Exchangeable, WorkingCovariance, fit_correlated
from funreg.errors import FunregError
from funreg.families import Family
from funreg.inference.clusters import clustered
from funreg.inference.sandwich import Clustered
from funreg.inference.statistics import null_deviance
from funreg.layout import Layout, Training

_UNSETTLED = (
    "The fit did not settle with a working covariance, so it takes the observations for independent. Its intervals "
    "allow for the correlation, but its effects may be too rough. Lower k, or add re() for the clusters."
)


def implied_clusters(training: Training) -> tuple[str, Array] | None:
    """The factor of a random effect with several response curves to a level, and each row's level.

    Of several, it is the one that holds the others, as a subject holds its visits; or else the one with most levels.
    """
    layout = training.layout
    codes = {
        block.term.grouping[0].name: np.concatenate(training.frames.collect(block.codes))
        for block in sorted(layout.blocks, key=lambda block: (-block.levels, block.label))
        if block.along and block.term.grouping and block.levels < training.binding.size
    }
    for name, outer in codes.items():
        if all(np.unique([inner, outer], axis=1).shape[1] == inner.max() + 1 for inner in codes.values()):
            return name, outer
    return next(iter(codes.items()), None)


def with_working_covariance(
    training: Training, clusters: Array, penalties: Array, independent: Estimate, options: dict[str, Any]
) -> tuple[Estimate, WorkingCovariance | None, list[str]]:
    """The estimate under a working correlation, if there is one to learn, with that correlation and any trouble."""
    family = independent.family
    if not (
        _has_plain_residuals(family) and _has_smooths_of_clustered_values(training.layout, clusters, options["sp"])
    ):
        return independent, None, []
    sample = clustered(training.sample, clusters).map(Clustered.as_chunk)
    is_exact = family.is_exponential and independent.deviance <= 1e-12 * null_deviance(sample, independent)
    if not independent.converged or is_exact:
        return independent, None, []
    terms = training.layout.precedence()
    learn = partial(Exchangeable.learn, penalties=penalties, sp=options["sp"], terms=terms)
    with single_thread(), np.errstate(all="ignore"), suppress(FunregError, np.linalg.LinAlgError):
        if found := fit_correlated(
            sample, training.likelihood(family), penalties, independent, learn, terms=terms, **options
        ):
            return *found, []
    return independent, None, [_UNSETTLED]


def _has_plain_residuals(family: Family) -> bool:
    """Whether each row has one residual, with a variance that its weight describes."""
    return family.response_kind == "values" and "sigma" not in family.predictions and not family.is_surveyed


def _has_smooths_of_clustered_values(layout: Layout, clusters: Array, sp: Array) -> bool:
    """With no smoothing to choose, the estimate stays the usual one."""
    has_pairs = 1 <= clusters.max() < len(clusters) - 1
    return not layout.grouped and has_pairs and bool(np.isnan(sp).any())
