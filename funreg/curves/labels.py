"""Reading positions from the column labels of a wide table. A label that could mean two things is refused."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.curves.coerce import as_positions, same_grid
from funreg.curves.ruler import Ruler
from funreg.curves.spelling import spelling_key
from funreg.errors import FunregError, suggest, warn

# A point starts a number only where it cannot be a separator: "x@.5", but not "x.5".
_NUMBER = re.compile(r"((?:\d+(?:\.\d+)?|(?<![^\W_])\.\d+)(?:[eE][-+]?\d+)?)")
_CLOCK = re.compile(r"(\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?)", re.IGNORECASE)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_TIME = rf"(?:[T _]{_CLOCK.pattern[1:-1]}(?:Z|[+-]\d\d:\d\d)?)?"
_YEAR_FIRST = re.compile(rf"(?<!\d)(\d{{4}}(?:[-/._]\d\d?[-/._]\d\d?{_TIME}|[-/]\d\d))(?!\d)", re.IGNORECASE)
_YEAR_LAST = re.compile(rf"(?<!\d)(\d\d?[-/.]\d\d?[-/.](?:\d{{4}}|\d\d){_TIME})(?!\d)", re.IGNORECASE)
_NAMED_MONTH = re.compile(rf"((?:\d\d?[- ])?{_MONTH}[- ](?:\d\d?,? )?\d{{4}}{_TIME})", re.IGNORECASE)
_COMPACT_DATE = re.compile(r"(?<![\d.])((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)(?![\d.])")
_LEADING_NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?\.?\d")
_NAMED_POSITIONS = {"baseline", "base", "bl", "screening", "pre", "post", "start", "end", "final"}  # not covariates
_LATEST_START = 10  # of labels that count columns: a file without a header numbers its id and its responses first


def select(labels: Sequence[Any], prefix: str | None) -> list[int]:
    """The numbers of the columns that start with `prefix`, but not as part of a longer word.

    Without a prefix they are those whose labels start with a number, if the others are plain names, and else all.
    """
    if not labels:
        raise FunregError("The table has no columns to make curves from.")
    refuse_unsplit(labels)
    if prefix is None:
        return _numbered(labels)
    if not isinstance(prefix, str):
        raise FunregError(f"prefix must be text, not {prefix!r}. To choose columns, pass df[columns].")
    texts = [str(label).strip() for label in labels]
    rests = {j: text[len(prefix) :] for j, text in enumerate(texts) if text.startswith(prefix)}
    if not rests:
        raise FunregError(f"No column starts with {prefix!r}. {_suggest_prefix(prefix, texts)}")
    whole_word = [j for j, rest in rests.items() if rest and not (prefix[-1:].isalnum() and rest[0].isalpha())]
    chosen = whole_word or list(rests)
    # "X2_1" belongs to another curve than "X_1".
    separated = [j for j in chosen if rests[j][:1] in ("_", "@")]
    chosen = [j for j in chosen if not (separated and re.match(r"\d+[_@]", rests[j]))]
    _check_left_out([text for j, text in enumerate(texts) if j not in rests], [texts[j] for j in chosen], prefix)
    return chosen


def _numbered(labels: Sequence[Any]) -> list[int]:
    """The numbers of the columns of a spectrum that stands beside others, such as an id and a response."""
    texts = [str(label).strip() for label in labels]
    chosen = [j for j, text in enumerate(texts) if _LEADING_NUMBER.match(text)]
    others = {j: text for j, text in enumerate(texts) if not _LEADING_NUMBER.match(text)}
    if len(chosen) < 2:
        return list(range(len(labels)))
    is_among = len(chosen) <= chosen[-1] - chosen[0]
    is_named = any(text.casefold() in _NAMED_POSITIONS for text in others.values())
    ends = [(chosen[0] - 1, chosen[0], chosen[1]), (chosen[-1] + 1, chosen[-1], chosen[-2])]
    is_next = any(_continues(*(texts[j] for j in end)) for end in ends if end[0] in others)
    return list(range(len(labels))) if is_among or is_named or is_next else chosen


def _continues(label: str, last: str, before: str) -> bool:
    """Whether a label holds the number that would come one step beyond the last, as "x904" does after 900 and 902."""
    found = [_NUMBER.search(text) for text in (label, last, before)]
    numbers = [float(number[0]) for number in found if number]
    is_step = len(numbers) == 3 and np.isclose(numbers[0] - numbers[1], numbers[1] - numbers[2])
    return bool(is_step) and not label.startswith("Unnamed:")


def plain_labels(columns: pd.Index) -> pd.Index:
    """Column labels without the levels that are the same throughout, as a pivot leaves the name of its values."""
    if columns.nlevels == 1:
        return columns
    varying = [j for j in range(columns.nlevels) if columns.get_level_values(j).nunique() > 1]
    if len(varying) == 1:
        return columns.get_level_values(varying[0])
    return pd.Index(["_".join(str(part) for part in label if part != "") for label in columns], name=columns.names[-1])


def implied_grid(columns: pd.Index) -> tuple[Array, Ruler] | None:
    """The positions of a table that is given without a grid, if its labels name some that the default grid distorts.

    Evenly spaced labels differ from the default grid only in origin and unit. Programs rely on that grid, so it stays,
    with a warning unless the labels merely count the columns.
    """
    columns = plain_labels(columns)
    names = list(columns)
    if len(names) < 2 or not all(re.search(r"\d", str(name)) for name in names):
        return None
    try:
        grid, ruler = positions(names, None)
    except FunregError as error:
        if all(_LEADING_NUMBER.match(str(name)) for name in names):
            warn(f"The curves are on the default grid from 0 to 1, since their column labels cannot be used. {error}")
        return None
    if not (grid[-1] > grid[0] and same_grid(np.linspace(grid[0], grid[-1], len(grid)), grid)):
        return grid, ruler.named(columns.name) if isinstance(columns.name, str) else ruler
    is_count = columns.name is None and 0 <= grid[0] <= _LATEST_START and (np.diff(grid) == 1).all()
    if not is_count and (grid[0], grid[-1]) != (0, 1):
        warn(
            f"The labels {names[0]} to {names[-1]} look like positions, but evenly spaced values are put on the "
            "default grid from 0 to 1. To use the labels, write Curves.from_wide(table), or give them as grid=."
        )
    return None


def refuse_unsplit(labels: Sequence[Any]) -> None:
    """Refuse a table whose only label is a whole line of a file."""
    if len(labels) == 1 and (separator := re.search(r"[;\t|]|,(?=.*,)", str(labels[0]))):
        raise FunregError(
            f"The table has only one column, {labels[0]!r}. Read its file with sep={separator[0]!r}, "
            "and with decimal=',' if it has decimal commas."
        )


def _suggest_prefix(prefix: str, texts: list[str]) -> str:
    """A sentence that offers what several labels have before their numbers, or else lists the columns."""
    stems = Counter(_NUMBER.split(text)[0] for text in texts if _NUMBER.search(text))
    shared = [stem for stem, count in stems.items() if count > 1 and stem and not stem.startswith("Unnamed:")]
    if shared:
        return f"{suggest(prefix, shared)} Several labels start that way."
    if all(_NUMBER.match(text) for text in texts):
        return "Every label starts with its number, so leave out prefix=."
    return f"The columns are {', '.join(map(repr, texts[:12]))}{', ...' * (len(texts) > 12)}."


def _check_left_out(others: list[str], chosen: list[str], prefix: str) -> None:
    """Warn of a label that missed the prefix only by its spelling, unless it belongs to a second set of columns."""
    keys = {spelling_key(text) for text in chosen}
    patterns = {_NUMBER.sub("0", key) for key in keys}
    strays = [text for text in others if _NUMBER.sub("0", spelling_key(text)) in patterns]
    same_prefix = [text for text in strays if spelling_key(text).startswith(spelling_key(prefix))]
    if 0 < len(same_prefix) < len(chosen) and keys.isdisjoint(map(spelling_key, same_prefix)):
        warn(f"Left out column {same_prefix[0]!a}, which does not start with {prefix!a}. Rename it if it belongs.")


def positions(labels: Sequence[Any], prefix: str | None) -> tuple[Array, Ruler]:
    """The position that each label names, and whether those are times."""
    grid, ruler = _read(labels, prefix)
    if (repeated := pd.Index(grid).duplicated(keep=False)).any():
        twins = [labels[j] for j in np.flatnonzero(grid == grid[repeated][0]).tolist()]
        _refuse(f"Columns {twins[0]!r} and {twins[1]!r} name a repeated position")
    if ruler.kind == "clock" and np.count_nonzero(np.diff(grid) < 0) == 1 and grid[-1] < grid[0]:
        warn("Times of day that run past midnight were sorted from 00:00. Pass grid= to keep their order.")
    return grid, ruler


def order_for_grid(labels: Sequence[Any], prefix: str | None, grid: Array) -> Array:
    """The order in which columns take the positions of a grid: the table's, unless it is alphabetical."""
    order = np.arange(len(labels))
    try:
        named, ruler = _read(labels, prefix)
    except FunregError:
        return order
    steps = np.diff(named)
    is_in_order = ruler.kind == "clock" or (steps > 0).all() or (steps < 0).all()
    if is_in_order or grid.shape != named.shape or (np.diff(grid) < 0).any():
        return order
    if (texts := [str(label) for label in labels]) == sorted(texts):  # x_1, x_10, x_2
        return np.argsort(named, kind="stable")
    warn("The columns are not in the order of their labels. grid= was matched to them in the table's order.")
    return order


def _refuse(problem: str) -> NoReturn:
    raise FunregError(f"{problem}. Choose the columns with prefix=, rename them, or give positions in grid=.")


def _refuse_renamed(labels: Sequence[Any]) -> None:
    """Refuse labels that pandas made up for repeated columns: it reads a second "5" as "5.1", and a third as "5.2".

    True decimals differ in that others than those occur, or that they run in order through all the tenths.
    """
    texts = [str(label).removesuffix(".0") if isinstance(label, float) else str(label) for label in labels]
    places = {text: j for j, text in reversed(list(enumerate(texts)))}
    endings = {j: found for j, text in enumerate(texts) if (found := re.fullmatch(r"(.+)\.([1-9]\d*)", text))}
    copies: dict[int, tuple[str, int, int]] = {}  # the original's label, the copy's number, and the copy before it
    for j, found in endings.items():
        stem, number = found[1], int(found[2])
        if (before := places.get(stem if number == 1 else f"{stem}.{number - 1}", j)) < j and stem in places:
            copies[j] = stem, number, before
    stems = {stem for stem, _, _ in copies.values()}
    if not copies or any(re.search(r"\d\.\d+$", text) for j, text in enumerate(texts) if j not in copies):
        return
    is_apart = any(before < j - 1 for j, (_, _, before) in copies.items())
    most = max(number for _, number, _ in copies.values())
    is_lone_repeat = most == 1 and len(texts) > 3 and not re.search(r"(?<!\d)0$", min(stems))
    if is_apart or (len(stems) > 1 and most < 9) or is_lone_repeat:
        first = min(copies)
        _refuse(f"Column {texts[first]!r} looks like pandas' name for a repeated column {copies[first][0]!r}")


def _read(labels: Sequence[Any], prefix: str | None) -> tuple[Array, Ruler]:
    _refuse_renamed(labels)
    if not any(isinstance(label, str | tuple) for label in labels):
        cells = pd.Series(list(labels), dtype=object)
        return as_positions(cells, "The column labels"), Ruler.of(cells)
    texts = [" ".join(str(label).replace("\N{MINUS SIGN}", "-").split()) for label in labels]
    for pattern in (_YEAR_FIRST, _YEAR_LAST, _NAMED_MONTH, _COMPACT_DATE, _CLOCK):
        pieces = [pattern.split(text, maxsplit=1) for text in texts]
        found = [piece[1] for piece in pieces if len(piece) == 3]
        if 2 * len(found) > len(texts) and (len(set(found)) > 1 or len(texts) == 1):
            _check_alike(labels, [tuple(piece[::2]) for piece in pieces])
            return _read_times(found, pattern), Ruler(kind="clock" if pattern is _CLOCK else "date")
    return _read_numbers(labels, texts, prefix or ""), Ruler()


def _check_alike(labels: Sequence[Any], templates: Sequence[tuple[str, ...]]) -> None:
    """Check that the labels are the same but for their positions."""
    usual = Counter(templates).most_common(1)[0][0]
    for label, template in zip(labels, templates, strict=True):
        if len(template) == 1:
            _refuse(f"The label of column {label!r} names no position")
        if template != usual and len(usual) > 1:
            _refuse(f"Column {label!r} is not labelled like {labels[templates.index(usual)]!r}")


def _read_times(texts: list[str], pattern: re.Pattern[str]) -> Array:
    if pattern is _CLOCK:
        return np.array([_time_of_day(text) for text in texts])
    if pattern is not _YEAR_LAST:
        texts = [re.sub(r"^(\d{4})[._](\d+)[._](\d+)", r"\1-\2-\3", text).replace("_", " ") for text in texts]
        readings = [pd.to_datetime(texts, format="mixed", errors="coerce", utc=True)]
    else:
        fields = np.array([re.split(r"[-/.]", text)[:2] for text in texts], dtype=int)
        readings = [
            pd.to_datetime(texts, format="mixed", dayfirst=bool(month), errors="coerce", utc=True)
            for month in (0, 1)
            if fields[:, month].max() <= 12
        ]
    if len(readings) != 1 or readings[0].hasnans:
        raise FunregError(
            f"Column labels such as {texts[0]!r} cannot be read as dates in just one way. "
            "Give the positions as grid=pd.to_datetime(labels, format=...)."
        )
    return as_positions(readings[0])


def _time_of_day(text: str) -> float:
    """In days, like every time span."""
    hours, minutes, seconds = [*map(float, re.findall(r"[\d.]+", text)), 0.0][:3]
    if text.lower().endswith("m"):
        hours = hours % 12 + 12 * text.lower().endswith("pm")
    return (3600 * hours + 60 * minutes + seconds) / 86400


def _read_numbers(labels: Sequence[Any], texts: list[str], prefix: str) -> Array:
    for label, text in zip(labels, texts, strict=True):
        if re.search(r"\d[,p]\d", text[len(prefix) :]):
            _refuse(f"The number in the label {label!r} is not written with a decimal point")
    pieces = [_NUMBER.split(text) for text in texts]
    _check_alike(labels, [tuple(word.rstrip("+-") for word in piece[::2]) for piece in pieces])
    numbers = np.array([piece[1::2] for piece in pieces], dtype=float)
    varying = np.flatnonzero(np.ptp(numbers, axis=0) > 0)
    if len(varying) > 1:
        _refuse(f"More than one number varies in labels such as {labels[0]!r} and {labels[-1]!r}")
    place = varying[0] if len(varying) else numbers.shape[1] - 1
    heads = ["".join(piece[: 2 * place + 1]) for piece in pieces]
    return numbers[:, place] * _signs(labels, heads, numbers[:, place], prefix)


def _signs(labels: Sequence[Any], heads: list[str], sizes: Array, prefix: str) -> Array:
    """Tell the minus in "t-1, t0, t1" and "t_-1" from the hyphen in "day-1, day-2"."""
    if all(head.endswith("-") for head in heads):
        if any(head.endswith("--") for head in heads):
            return np.array([-1 if head.endswith("--") else 1 for head in heads])
        if heads[0] == prefix:
            return np.ones(len(heads))
        if re.search(r"[^\W_]-$| - ?$", heads[0]):
            if len(sizes) > 1 and (np.diff(sizes) < 0).all():
                raise FunregError(
                    f"The '-' in labels such as {labels[0]!r} may be a minus sign or a hyphen. "
                    f"Pass prefix={heads[0]!r} for a hyphen, or give the positions in grid=."
                )
            return np.ones(len(heads))
    return np.array([-1 if head.endswith("-") else 1 for head in heads])
