"""Training data that a family cannot use, or would misread."""

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.errors import FunregError, plural, warn
from funreg.families import Family
from funreg.layout.binding import Binding
from funreg.terms import Frame, Response, Table, Variable


def check_training(family: Family, binding: Binding, response: Response, table: Table) -> None:
    if family.response_kind == "classes":
        _check_classes(family, binding, response, table)
    if family.response_kind == "survival":
        check_follow_up(binding, response, table)
    if (
        binding.weights
        and not family.is_surveyed
        and ((family.quasi and family.is_binary) or family.response_kind != "values")
    ):
        _check_whole_weights(binding.weights, response, table)


def _check_whole_weights(weights: Variable, response: Response, table: Table) -> None:
    has_fractions, has_shares = np.any(table.frames.collect(_fractions, weights, response), axis=0)
    if has_fractions and not has_shares and (len(response.variables) == 1 or not response.is_by_row):
        warn(
            f"The weights are not whole numbers, but for {response.name} a weight counts repeated rows, so standard "
            "errors and p-values depend on their scale. Give survey or inverse probability weights as "
            "fr.gam(..., sampling_weights=)."
        )


def _fractions(frame: Frame, weights: Variable, response: Response) -> list[bool]:
    """Whether any weight is not whole, and whether any response is not."""
    y, prior, _ = response.observe(frame, weights)
    return [bool(np.any(np.abs(prior - prior.round()) > 1e-3)), bool(np.any(y % 1))]


def _check_classes(family: Family, binding: Binding, response: Response, table: Table) -> None:
    levels = response.levels or []
    counts = table.frames.sum(_class_counts, response, binding.weights, not family.is_surveyed)
    if counts.min() < 2:
        raise FunregError(
            f"The class {levels[counts.argmin()]!r} of {response.name} has {plural(int(counts.min()), 'member')}, too "
            "few to estimate anything from. Merge it with another class, or drop its rows."
        )
    if len(family.prefixes(levels)) > 1 and binding.formula.offsets:
        raise FunregError(f"family={family.name!r} has a predictor for each class, and takes no offset. Use a term.")
    if family.shifts_coefficients and not binding.formula.has_intercept:
        raise FunregError(f"family={family.name!r} needs an intercept, for its first threshold. Leave out 0 or −1.")
    is_words = all(isinstance(level, str) and level[:2].isalpha() for level in levels)
    is_alphabetical = is_words and len(levels) > 2 and levels == sorted(levels) and min(map(len, levels)) > 2
    if family.shifts_coefficients and is_alphabetical and not any(table.frames.collect(_is_ordered, response)):
        warn(
            f"The classes of {response.name} are taken in alphabetical order: {' < '.join(levels)}. State their order "
            "with pd.Categorical(values, categories, ordered=True)."
        )


def _class_counts(frame: Frame, response: Response, weights: Variable | None, repeats: bool) -> Array:
    y, prior, _ = response.observe(frame, weights)
    members = np.maximum(prior * repeats, prior > 0)
    return np.bincount(y.astype(int), members, len(response.levels or []))


def _is_ordered(frame: Frame, response: Response) -> bool:
    return bool(frame[response.variables[0]].ordered)


def check_follow_up(binding: Binding, response: Response, table: Table) -> None:
    """Warn of predictor curves that end when their subject leaves."""
    entries, exits, _ = np.concatenate(table.frames.collect(response.spans)).T
    used = [variable for call in binding.formula.calls for variable in call.variables]
    for expression in dict.fromkeys(v.expression for v in used if v.kind in ("curves", "observed")):
        curves = Variable(expression, "observed")
        ends = np.concatenate(table.frames.collect(_last_positions, curves))
        if np.any(ends > entries) and _follow_exits(ends, exits):
            warn(
                f"The curves {curves.name} run to each subject's own {response.variables[-2].name}, so their length "
                "gives the outcome away, and their effect is biased. Choose a landmark time: keep those still at "
                "risk then, and cut their curves off there."
            )


def _last_positions(frame: Frame, curves: Variable) -> Array:
    storage = frame[curves].storage
    if storage.is_ragged:
        return storage.points()[1][storage.counts().cumsum() - 1]
    return frame[curves].grid[-1 - np.isnan(storage.values)[:, ::-1].argmin(axis=1)]


def _follow_exits(ends: Array, exits: Array) -> bool:
    """Whether hardly a curve outlasts its subject, although many could; or they end in step, in any units."""
    if len(ends) < 10 or not np.ptp(ends) or not np.ptp(exits):
        return False
    could_outlast = 1 - np.sort(ends).searchsorted(exits, "right") / len(ends)
    is_cut_short = could_outlast.sum() >= 8 and np.sum(ends > exits) < 0.05 * could_outlast.sum()
    agreement = pd.Series(ends).corr(pd.Series(exits), method="spearman")
    return bool(is_cut_short or agreement > max(0.5, 3.5 / np.sqrt(len(ends))))
