"""Which rows of a `gam` belong together, and the working correlation of single values that do."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from funreg._blas import single_thread
from funreg._typing import Array
from funreg.engine import Estimate, Exchangeable, WorkingCovariance, fit_correlated
from funreg.errors import FunregError
from funreg.families import Family
from funreg.inference.clusters import clustered
from funreg.inference.groupings import levels_of_rows, outermost
from funreg.inference.sandwich import Clustered
from funreg.inference.statistics import null_deviance
from funreg.layout import Layout, Training

_UNSETTLED = (
    "The fit did not settle with a working covariance, so it takes the observations for independent. Its intervals "
    "allow for the correlation, but its effects may be too rough. Lower k, or add re() for the clusters."
)


def random_groupings(training: Training) -> dict[str, Array]:
    """The factors of the random effects that have several rows to a level, with each row's level."""
    blocks = [block for block in training.layout.blocks if block.term.random_factor]
    named = {factor[0].name: block for block in blocks if (factor := block.term.random_factor)}
    codes = {name: levels_of_rows(training, named[name]) for name in sorted(named)}
    return {name: own for name, own in codes.items() if own.max() + 1 < len(own)}


def implied_clusters(training: Training) -> dict[str, Array]:
    """The groupings that the random effects of a response curve imply: those that lie within no other."""
    return outermost(random_groupings(training)) if training.layout.response.grid is not None else {}


def given_groupings(training: Training, groups: Any) -> list[Array]:
    """The codes of the outermost groupings among the columns in `groups`, which may be one, several or None.

    Several columns stand for all that ties rows together, so the factors of any random effects count among them.
    """
    if groups is None:
        return []
    if isinstance(groups, pd.DataFrame):
        columns = [column for _, column in groups.items()]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        columns = list(groups.T)
    else:
        is_list = isinstance(groups, list | tuple) and 0 < len(groups) < training.binding.size
        is_several = is_list and all(isinstance(one, str | pd.Series | np.ndarray) for one in groups)
        columns = list(groups) if is_several else [groups]
    codes: dict[Any, Array] = {
        j: pd.factorize(training.binding.column("groups", column), sort=True)[0] for j, column in enumerate(columns)
    }
    groupings = list(outermost(codes | (random_groupings(training) if len(columns) > 1 else {})).values())
    family = training.family
    if len(groupings) > 1 and (family.response_kind == "survival" or family.shifts_coefficients):
        raise FunregError(
            f"family={family.name!r} cannot be clustered by crossed groupings. Give groups= one column, or leave it "
            "out and write (1 | g) for each grouping."
        )
    return groupings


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
