"""Expressions as checked trees.

An expression is kept, and saved, as the canonical text of its tree, in which an odd column name is `Q('odd name')`.
`tree_of` alone turns that text into a tree, so whatever is checked is what is evaluated.
"""

import ast
import keyword
import unicodedata
from collections.abc import Collection, Iterator
from functools import lru_cache
from typing import NamedTuple

from funreg.formula.hints import syntax_hint
from funreg.formula.tokens import LONGEST, Token, Unreadable, depths, with_r_precedence, written

TALLEST = 250  # levels of a tree

# R's operators, by Python's that bind as tightly. `a > 0 & b > 0` must compare first.
_R_OPERATORS = {
    "^": "**", "%%": "%", "%/%": "//", "%*%": "@", "%in%": "in",
    "!": "not", "&": "and", "&&": "and", "|": "or", "||": "or",
}  # fmt: skip
_PYTHON_WORDS = {"and", "or", "not", "in", "is", "if", "else", "for", "None", "True", "False"}
_QUOTED = "__quoted__"  # stands for backticks while Python reads the tokens


class Factor(NamedTuple):
    """One expression of a formula."""

    name: str  # for labels
    expression: str


@lru_cache(maxsize=4096)
def tree_of(expression: str) -> ast.expr:
    """The tree of an expression's text. It is shared, so it must not be changed."""
    return _parsed(expression, expression)


def _parsed(source: str, shown: str) -> ast.expr:
    if len(source) > LONGEST:
        raise Unreadable(f"{shown:.60}... is too long.")
    try:
        tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise Unreadable(f"{shown:.200} is not an expression. {syntax_hint(shown)}") from None
    level: list[ast.AST] = [tree]
    for _ in range(TALLEST):
        for node in level:
            _check_node(node, shown)
        level = [child for node in level for child in ast.iter_child_nodes(node)]
        if not level:
            return tree
    raise Unreadable(f"{shown:.60}... has too many parts. Compute it as a column of data.")


def _check_node(node: ast.AST, shown: str) -> None:
    if isinstance(node, ast.NamedExpr | ast.Await | ast.Yield | ast.YieldFrom):
        raise Unreadable(f"{shown} does more than compute a value.")
    if isinstance(node, ast.Call):
        names = [option.arg for option in node.keywords if option.arg]
        if len(set(names)) < len(names):
            raise Unreadable(f"{shown} gives an option twice.")
        if called(node) == "Q" and column_in(node) is None:
            raise Unreadable(f"{shown}: Q() takes one column's name in quotes, as in Q('a b').")


def read_factor(tokens: list[Token], columns: Collection[str]) -> Factor:
    """Some tokens of a typed formula as one expression."""
    if len(tokens) == 1 and (tokens[0].kind == "quoted" or (tokens[0].kind == "word" and tokens[0].text in columns)):
        return column_factor(tokens[0].text)
    source = " ".join(_as_python(with_r_precedence(_with_crossed_factors(tokens)), columns))
    shown = written(tokens)
    operators = {token.text for token in tokens if token.kind in ("symbol", "word")}
    name, expression = (
        ast.unparse(_Canonical(operators, has_backticks).visit(_parsed(source, shown)))
        for has_backticks in (True, False)
    )
    return Factor(name, expression)


def _with_crossed_factors(tokens: list[Token]) -> list[Token]:
    """`re(g:h)` as `re(interaction(g, h))`."""
    if tokens[:2] != [Token("word", "re"), Token("symbol", "(")]:
        return tokens
    levels = depths(tokens)
    end = next(j for j in range(2, len(tokens)) if not levels[j] or (levels[j] == 1 and tokens[j].symbol == ","))
    factors = [Token("symbol", ",") if levels[j] == 1 and tokens[j].symbol == ":" else tokens[j] for j in range(2, end)]
    if factors == tokens[2:end]:
        return tokens
    return [*tokens[:2], Token("word", "interaction"), tokens[1], *factors, Token("symbol", ")"), *tokens[end:]]


def column_factor(name: str) -> Factor:
    """The factor that is one column."""
    return Factor(name, name if _is_plain(name) else f"Q({name!r})")


def _is_plain(name: str) -> bool:
    """Whether Python reads the name as it is written."""
    return name.isidentifier() and not keyword.iskeyword(name) and unicodedata.is_normalized("NFKC", name)


def _as_python(tokens: list[Token], columns: Collection[str]) -> Iterator[str]:
    for position, token in enumerate(tokens):
        following = tokens[position + 1].symbol if position + 1 < len(tokens) else ""
        if token.kind == "quoted":
            yield f"{_QUOTED}({token.text!r})"
        elif token.kind == "word" and following != "=":
            yield _with_column_quoted(token.text, columns, is_called=following == "(")
        elif token.symbol in ("&", "|") and _tests_bits(tokens[position + 1 : position + 4]):
            yield token.text
        else:
            yield _R_OPERATORS.get(token.symbol, token.text)


def _tests_bits(following: list[Token]) -> bool:
    """Whether the tokens after an `&` compare two numbers, as in `flags & 4 > 0`, which has only Python's meaning."""
    kinds = [token.kind for token in following]
    return kinds == ["number", "symbol", "number"] and following[1].text in ("<", "<=", ">", ">=", "==", "!=")


def _with_column_quoted(word: str, columns: Collection[str], is_called: bool) -> str:
    """A word that starts with the name of a column, such as `Sepal.Length` or `class`, in a form that Python reads."""
    parts = word.split(".")
    for count in range(len(parts) - is_called, 0, -1):
        name = ".".join(parts[:count])
        if name in columns and name not in _PYTHON_WORDS:
            return word if _is_plain(name) else f"{_QUOTED}({name!r}){word[len(name) :]}"
    return word


class _Canonical(ast.NodeTransformer):
    """Spells quoted names, and gives back the operators that stood in for `&`, `|` and `^`."""

    def __init__(self, operators: set[str], has_backticks: bool) -> None:
        self.has_caret = "^" in operators
        self.has_words = bool(operators & {"and", "or"})
        self.has_backticks = has_backticks

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(func=ast.Name(id=function), args=[ast.Constant(value=str(name))]) if function == _QUOTED:
                return ast.Name(f"`{name}`" if self.has_backticks else column_factor(name).expression)
        return self.generic_visit(node)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        self.generic_visit(node)
        if self.has_words:
            return node
        joined = node.values[0]
        for value in node.values[1:]:
            joined = ast.BinOp(joined, ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr(), value)
        return joined

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        node.left = self.visit(node.left)
        node.right = self.visit(node.right)
        joins_conditions = isinstance(node.left, ast.Compare) and isinstance(node.right, ast.Compare)
        if self.has_caret and isinstance(node.op, ast.Pow) and joins_conditions:
            node.op = ast.BitXor()
        return node


def called(node: ast.AST) -> str:
    """The name of the function that a node calls by a plain name; otherwise empty."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else ""


def last_name(node: ast.AST) -> str:
    """The name of the function or method that a node calls, without what it belongs to; otherwise empty."""
    return node.func.attr if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) else called(node)


def column_in(node: ast.AST) -> str | None:
    """The name that a node reads, if it is only a name or `Q('name')`."""
    match node:
        case ast.Name(id=name) | ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
            return name
    return None


class Names(NamedTuple):
    """The free names of a tree, in order."""

    values: tuple[str, ...]
    functions: tuple[str, ...]


def names_of(tree: ast.AST) -> Names:
    """The names that a tree reads as values, and those that it calls."""
    nodes = list(ast.walk(tree))
    callees = {node.func for node in nodes if isinstance(node, ast.Call)}
    bound = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    values = []
    functions = []
    for node in nodes:
        name = column_in(node)
        if name is None or (isinstance(node, ast.Name) and name in bound):
            continue
        if node not in callees or not isinstance(node, ast.Name):
            values.append(name)
        elif name != "Q":
            functions.append(name)
    return Names(tuple(values), tuple(functions))


@lru_cache(maxsize=4096)
def names_in(expression: str) -> Names:
    """`names_of` the expression's tree."""
    return names_of(tree_of(expression))
