"""Training data that a family cannot use, or would misread."""

from dataclasses import replace

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.errors import FunregError, plural, warn
from funreg.families import Family
from funreg.layout.binding import Binding
from funreg.terms import Frame, Response, Table, Variable

_ROUNDING = 16 * np.finfo(float).eps  # the relative error that a few arithmetic steps leave, as in 0.1 + 0.2


def check_training(family: Family, binding: Binding, response: Response, table: Table) -> None:
    if family.response_kind == "classes":
        _check_classes(family, binding, response, table)
    if family.response_kind == "survival":
        check_follow_up(binding, response, table)
    if binding.weights and family.weights_are_counts and not family.is_surveyed:
        _check_whole_weights(family, binding.weights, response, table)
    if family.name == "student_t":
        _check_ties(response, table)


def check_variation(family: Family, binding: Binding, response: Response, table: Table) -> list[str]:
    """Warn of a response that is the same in every row that has weight, and return that note for the summary.

    An offset tells such rows apart. A constant at the edge of a family's range is reported as separation instead.
    """
    if response.levels is not None or binding.formula.offsets:
        return []
    for frames in (table.sample, table.frames):  # the sample nearly always settles it, with no pass over the curves
        lows, highs = zip(*frames.collect(_extremes, response, binding.weights), strict=True)
        low, high = np.min(lows, axis=0), np.max(highs, axis=0)
        low, high = low[low <= high], high[low <= high]
        if (high - low > _ROUNDING * np.maximum(np.abs(low), np.abs(high))).any():
            return []
    is_one_number = len(np.unique(low)) == 1
    if not len(low) or (is_one_number and family.quasi and (low[0] == 0 or (low[0] == 1 and family.is_binary))):
        return []
    note = (
        f"The response {response.name} is constant: it is {f'{low[0]:g}' if is_one_number else 'the same'} in every "
        "row. There is nothing to explain, so R², standard errors and p-values mean nothing. Check the column, and "
        "the rows that were chosen."
    )
    warn(note)
    return [note]


def _extremes(frame: Frame, response: Response, weights: Variable | None) -> tuple[Array, Array]:
    """The least and the greatest value with weight: of each variable of the response, or at each position of a grid."""
    if response.grid is None:
        columns = [frame[variable] for variable in response.variables]
        y = np.column_stack([getattr(column, "codes", column) for column in columns]).astype(float)
        prior = np.ones((len(y), 1)) if weights is None else frame[weights][:, None]
    else:
        width = 1 if response.is_ragged else len(response.grid)
        flat = response.observe(frame, weights)[:2] if len(frame) else np.empty((2, 0))
        y, prior = (part.reshape(-1, width) for part in flat)
    return y.min(axis=0, where=prior > 0, initial=np.inf), y.max(axis=0, where=prior > 0, initial=-np.inf)


def _check_whole_weights(family: Family, weights: Variable, response: Response, table: Table) -> None:
    """Shares and rates may have any weights, which are then their numbers of trials or their exposures."""
    fractions, shares, total = table.frames.sum(_weight_sums, weights, response)
    if (shares and family.quasi) or (len(response.variables) > 1 and response.is_by_row):
        return
    is_census = table.size > 200 and total > 100 * table.size
    if fractions or is_census:
        warn(
            f"The weights {'are not whole numbers' if fractions else 'are very large'}, but for {response.name} a "
            "weight counts repeated rows, so standard errors and p-values depend on their scale. Give survey or "
            "inverse probability weights as fr.gam(..., sampling_weights=)."
        )


def _weight_sums(frame: Frame, weights: Variable, response: Response) -> Array:
    """The numbers of weights and of responses that are not whole, and the sum of the weights."""
    prior = frame[weights]
    y = response.observe(frame).y
    return np.array([np.sum(np.abs(prior - prior.round()) > 1e-3), np.count_nonzero(y % 1), prior.sum()])


def _check_ties(response: Response, table: Table) -> None:
    y = np.concatenate(table.sample.collect(_observed, response))
    values, counts = np.unique(y, return_counts=True)
    if counts.max() > len(y) / 2:
        warn(
            f"Most values of {response.name} are {values[counts.argmax()]:g}, so family='student_t' takes the rest "
            "for outliers and ignores them. Use family='tweedie' for amounts with zeros, or 'ordinal' for scores."
        )


def _observed(frame: Frame, response: Response) -> Array:
    y, prior, _ = response.observe(frame)
    return y[prior > 0]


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
    for curves in dict.fromkeys(replace(v, kind="observed") if v.is_filled else v for v in used):
        if not all(table.frames.collect(Frame.holds_curves, curves)):
            continue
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
