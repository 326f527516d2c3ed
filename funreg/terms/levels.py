"""Matching a factor's values with its training levels, and noticing near misses."""

import datetime as dt
import numbers
import re
from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.curves.spelling import near_duplicates, spelling_key
from funreg.errors import FunregError, FunregTypeError, suggest, warn

EXACT_FLOATS = 2**53  # beyond this, floats skip whole numbers


def check_levels(levels: list[Any], name: str) -> None:
    """Warn of training levels that were probably meant to be one, or that rounding has made one."""
    if any(isinstance(level, str) for level in levels) and (twins := near_duplicates(levels)):
        first, second = sorted(twins, key=lambda level: -len(str(level)))
        shown = ascii if str(first).isprintable() and not str(first).isascii() else repr
        warn(
            f"{name} has both the levels {shown(first)} and {shown(second)}. If they are the same, clean the column "
            "first, as with .str.strip().str.lower().str.normalize('NFKC') or .replace()."
        )
    if any(map(_is_rounded, levels)) or _were_singles(levels):
        warn(
            f"{name} holds long numbers as floats, which keep only 7 or 15 digits, so different ids may have become "
            "one. Read the column with dtype='Int64' or as text."
        )


def _is_rounded(level: Any) -> bool:
    return isinstance(level, float) and abs(level) > EXACT_FLOATS


def _were_singles(levels: list[Any]) -> bool:
    """Whether long ids have all been rounded to float32."""
    long = np.array([level for level in levels if isinstance(level, float) and 2**24 < abs(level) < 1e30])
    return len(long) >= 8 and bool((long.astype(np.float32) == long).all())


def level_codes(values: Any, levels: list[Any], name: str, allow_new: bool = False) -> Array:
    """The position of each value among the training levels; −1 for a new level, if that is allowed."""
    values = pd.Categorical(values)
    categories = values.categories.tolist()
    if values.categories.dtype.kind != "f" and categories == levels and not values.isna().any():
        return values.codes.astype(int)
    known = {_as_stamp(level): code for code, level in enumerate(levels)}
    codes = np.array([known.get(_as_stamp(level), -1) for level in categories] + [-1])[values.codes]
    if (codes < 0).any():
        new = [categories[code] for code in np.unique(values.codes[codes < 0])]
        _check_new(new, levels, name)
        if not allow_new:
            raise FunregError(
                f"{name} has the level {new[0]!r}, which the training data lack. {suggest(new[0], levels)}"
            )
    if any(map(_is_rounded, categories)) and _kind(levels[0]) == "number" and not any(map(_is_rounded, levels)):
        raise FunregTypeError(f"{name} holds long ids as floats, which lose digits. Read it with dtype='Int64'.")
    return codes


def _as_stamp(level: Any) -> Any:
    """A date is the same level whether it comes as a date or as a timestamp."""
    return pd.Timestamp(level) if type(level) is dt.date else level


def _kind(level: Any) -> str:
    if isinstance(level, numbers.Number):
        return "number"
    return "text" if isinstance(level, str) else "date" if isinstance(level, dt.date) else type(level).__name__


def _check_new(new: list[Any], levels: list[Any], name: str) -> None:
    """Refuse a known level that comes as another type, and warn of one that is spelled a little differently."""
    known = {_loose_key(level): level for level in levels}
    twins = [(level, known[key]) for level in new if (key := _loose_key(level)) in known]
    for level, twin in twins:
        if _kind(level) != _kind(twin):
            raise FunregTypeError(
                f"{name} has the level {level!r} where the training data have {twin!r}. Give the column the same "
                "type, as with astype()."
            )
    if twins:
        level, twin = twins[0]
        warn(f"{name} has the level {level!r}, which counts as new, although the training data have {twin!r}.")


def _loose_key(level: Any) -> str:
    """The spelling of a level, without leading zeros or a time of midnight."""
    text = level.decode(errors="replace") if isinstance(level, bytes) else str(level)
    return spelling_key(re.sub(r"^\s*0+(?=\d+(\.0)?\s*$)|[ T]00:00:00$", "", text))
