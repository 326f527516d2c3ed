"""A formula's text as tokens. Nothing is passed over: a character that belongs to no token is an error."""

import re
from typing import NamedTuple

from funreg.errors import FunregError

DEEPEST = 40  # brackets within brackets
LONGEST = 1_000_000  # characters

_TOKEN = re.compile(
    r"""
      (?P<space> \s+ )
    | (?P<quoted> `(?:[^`]|``)*` )
    | (?P<string> [rRfFbBuU]{0,2} (?: '(?:[^'\\\n]|\\.)*' | "(?:[^"\\\n]|\\.)*" ) )
    | (?P<number> (?:[0-9]+\.?[0-9]*|\.[0-9]+) (?:[eE][-+]?[0-9]+)? (?![\w.]) )
    | (?P<word> (?: [\w.] | [^\x00-\x7f\s] )+ )
    | (?P<symbol> %in% | %% | %/% | %\*% | \*\* | // | [<>=!]= | && | \|\| | << | >> | [-+*/:^~|&!<>=%@,$()\[\]{}] )
    """,
    re.VERBOSE,
)
CLOSERS = {"(": ")", "[": "]", "{": "}"}


class Token(NamedTuple):
    """A `word`, a `quoted` name without its backticks, a `string`, a `number` or a `symbol`."""

    kind: str
    text: str

    @property
    def symbol(self) -> str:
        """The operator or bracket; empty for any other token."""
        return self.text if self.kind == "symbol" else ""


class Unreadable(FunregError):
    """A fault of syntax. The reader of the whole formula adds the formula's text."""


def tokenize(text: str) -> list[Token]:
    """The tokens of a formula whose brackets match."""
    if len(text) > LONGEST:
        raise Unreadable(f"it is longer than {LONGEST:,} characters. Write . for all the other columns.")
    tokens = []
    position = 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            raise Unreadable(_stray(text[position]))
        position = match.end()
        if match.lastgroup == "quoted":
            tokens.append(Token("quoted", match[0][1:-1].replace("``", "`")))
        elif match.lastgroup != "space":
            tokens.append(Token(str(match.lastgroup), match[0]))
    depths(tokens)
    return tokens


def _stray(character: str) -> str:
    if character in "`'\"":
        return f"a {character} is never closed."
    return f"{character!r} has no meaning in a formula. A name that holds it goes in `backticks`."


def depths(tokens: list[Token]) -> list[int]:
    """The number of brackets around each token. A bracket itself counts as outside its pair."""
    expected: list[str] = []
    found = []
    for token in tokens:
        if token.symbol in CLOSERS.values() and (not expected or expected.pop() != token.symbol):
            raise Unreadable(f"a {token.symbol} closes no bracket.")
        found.append(len(expected))
        if token.symbol in CLOSERS:
            expected.append(CLOSERS[token.symbol])
        if len(expected) > DEEPEST:
            raise Unreadable(f"its brackets are more than {DEEPEST} deep.")
    if expected:
        raise Unreadable(f"a {expected[-1]} is missing.")
    return found


def written(tokens: list[Token]) -> str:
    """The tokens much as they were typed, for messages."""
    text = " ".join(f"`{token.text}`" if token.kind == "quoted" else token.text for token in tokens)
    return re.sub(r"(?<=[(\[{]) | (?=[)\]},])|(?<=\w) (?=[(\[])| (?=\.[^\W\d])", "", text)
