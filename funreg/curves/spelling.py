"""Finding labels that look like one label typed in two ways."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

_LOOKALIKES = str.maketrans({"\N{MINUS SIGN}": "-", "‘": "'", "’": "'", "`": "'", "“": '"', "”": '"', "。": "."})
_LETTER = r"[^\W\d_]"
_ALPHANUMERIC = r"[^\W_]"

# What a typist may add or leave out. Signs, symbols and whatever parts two digits carry meaning, and stay.
_INCIDENTAL = re.compile(
    rf"""
      (?<={_LETTER}) (?:-|\ -\ |') (?={_ALPHANUMERIC})    # "non-smoker", "site - 1", "St Mary's"
    | (?<=\d) (?:-|\ -\ ) (?={_LETTER})                   # "5-year"
    | (?<={_LETTER}) \. | \. (?!\d)                       # "No.5" and "St. Paul", but not "1.5" or ".5"
    | (?<!\d) [ _,;:/!"()]+ | [ _,;:/!"()]+ (?![ _,;:/!"()]*\d)
    """,
    re.VERBOSE,
)


def spelling_key(label: Any) -> str:
    """A label without its case, spaces, incidental punctuation, invisible characters, Unicode form or type.

    Examples
    --------
    >>> [spelling_key(label) for label in ["St. Mary's ", "A-", 1.0, "1.5"]]
    ['stmarys', 'a-', '1', '1.5']
    """
    text = str(label)
    if not text.isascii() or not text.isprintable():
        text = "".join(map(_plain_character, text))
        text = unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)
    text = " ".join(text.casefold().split())
    text = re.sub(r"^'(.+)'$", r"\1", text)
    text = re.sub(r"^(-?\d+)\.0$", r"\1", text)
    text = re.sub(r"(?<=\d) ?([,;:/]) ?(?=\d)", r"\1", text)
    return _INCIDENTAL.sub("", text) or text


def near_duplicates(labels: Iterable[Any]) -> tuple[Any, Any] | None:
    """The first two different labels with the same `spelling_key`, or None.

    Examples
    --------
    >>> near_duplicates(["North", "South", "north "])
    ('North', 'north ')
    >>> near_duplicates(["A+", "A-", "A"]) is None
    True
    """
    seen: dict[str, Any] = {}
    for label in dict.fromkeys(labels):
        key = spelling_key(label)
        if key in seen:
            return seen[key], label
        seen[key] = label
    return None


def _plain_character(character: str) -> str:
    """A space for any space, a hyphen for any dash, and nothing for what cannot be seen."""
    if character.isspace():
        return " "
    category = unicodedata.category(character)
    if category in ("Cc", "Cf") or unicodedata.name(character, "").startswith("VARIATION SELECTOR"):
        return ""
    return "-" if category == "Pd" else character
