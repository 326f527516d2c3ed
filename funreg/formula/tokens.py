"""A formula's text as tokens. Nothing is passed over: a character that belongs to no token is an error."""

import re
from typing import NamedTuple

from funreg.errors import FunregError

DEEPEST = 40  # brackets within brackets
LONGEST = 1_000_000  # characters
MOST_R_OPERATORS = 100  # such as %%, in one expression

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


def with_r_precedence(tokens: list[Token]) -> list[Token]:
    """Put brackets round R's %% and its kin, which bind tighter than `*`, as none of Python's operators do."""
    if sum(token.symbol.endswith("%") for token in tokens) > MOST_R_OPERATORS:
        raise Unreadable("an expression has too many parts. Compute it as a column of data.")
    tokens = list(tokens)
    position = 0
    while position < len(tokens):
        if len(tokens[position].symbol) > 1 and tokens[position].symbol[0] == "%":
            levels = depths(tokens)
            ends = [j for j in range(len(tokens)) if _ends_operand(tokens, j, levels[j] - levels[position])]
            tokens.insert(min((j for j in ends if j > position), default=len(tokens)), Token("symbol", ")"))
            tokens.insert(max((j + 1 for j in ends if j < position), default=0), Token("symbol", "("))
            position += 1
        position += 1
    return tokens


def _ends_operand(tokens: list[Token], position: int, relative_depth: int) -> bool:
    token = tokens[position]
    if relative_depth or token.kind != "symbol":
        is_keyword = token.kind == "word" and token.text in ("and", "or", "not", "if", "else")
        return relative_depth < 0 or (is_keyword and not relative_depth)
    follows_operator = not position or tokens[position - 1].symbol not in ("", *CLOSERS.values())
    is_sign = token.text in ("+", "-") and follows_operator
    return not is_sign and token.text not in ("^", "**", *CLOSERS, *CLOSERS.values())


def written(tokens: list[Token]) -> str:
    """The tokens much as they were typed, for messages."""
    text = " ".join(f"`{token.text}`" if token.kind == "quoted" else token.text for token in tokens)
    return re.sub(r"(?<=[(\[{]) | (?=[)\]},])|(?<=\w) (?=[(\[])| (?=\.[^\W\d])", "", text)
