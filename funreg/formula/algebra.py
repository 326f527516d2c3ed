"""The operators of a formula (Wilkinson and Rogers 1973), which turn its two sides into a response and terms.

From the loosest to the tightest they are `+` and `-`; `*` and `/`; `%in%`; `:`; and `**` or `^`. Wherever R or patsy
would pass over a part of the formula, as they do with `x^2` and `2 * x`, it is refused. Parentheses
that hold `|` or `||` are random effects, with the meanings of lme4 (Bates, Mächler, Bolker and Walker 2015, JSS 67).
"""

import ast
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from funreg.errors import FunregError, suggest
from funreg.formula.syntax import Factor, column_factor, column_in, names_in, read_factor, tree_of
from funreg.formula.tokens import Token, Unreadable, depths, tokenize, written

MOST_TERMS = 20_000
MOST_FACTORS = 10  # in one interaction

CONSTANT = Factor("c", "c()")  # marks a term that stands inside c(), and any interaction with it

Product = tuple[Factor, ...]  # a term: one factor, or an interaction


class Slopes(NamedTuple):
    """`(terms | group)`, where the terms are more than an intercept."""

    group: Factor
    terms: list[Product]
    has_intercept: bool

    @property
    def factor(self) -> Factor:
        """What stands for it among the terms: a call of `re` with all the expressions that it reads."""
        terms = [":".join(factor.name for factor in term) for term in self.terms]
        name = f"({' + '.join(['0'] * (not self.has_intercept) + terms)} | {self.group.name})"
        lists = ", ".join(f"[{', '.join(factor.expression for factor in term)}]" for term in self.terms)
        return Factor(name, f"re({self.group.expression}, {self.has_intercept}, {lists})")


class Sides(NamedTuple):
    """A formula with its operators worked out."""

    responses: list[Factor]  # one, or successes and failures
    terms: list[Product]  # main effects first, then interactions by their order
    has_intercept: bool
    implied: set[Factor]  # the columns that only `.` names
    slopes: dict[Factor, Slopes]  # by the factor that stands for each


@dataclass
class _Sum:
    """Distinct terms in order, each under the set of its expressions."""

    terms: dict[frozenset[str], Product] = field(default_factory=dict)
    intercept: bool | None = None  # what a 0 or 1 among them said
    constant: str | None = None  # any other number, which is an error once its context is known
    is_dot: bool = False

    def include(self, term: Product) -> None:
        distinct = {factor.expression: factor for factor in term}
        self.terms.setdefault(frozenset(distinct), tuple(distinct.values()))
        if len(self.terms) > MOST_TERMS or len(distinct) > MOST_FACTORS:
            raise Unreadable(f"it has over {MOST_TERMS:,} terms, or an interaction of over {MOST_FACTORS} variables.")

    def in_order(self) -> list[Product]:
        return sorted(self.terms.values(), key=_order)


def read_sides(text: str, columns: Collection[str], not_predictors: Collection[str] = ()) -> Sides:
    """Read a formula. `.` stands for the `columns` other than the response's and `not_predictors`."""
    try:
        tokens = tokenize(text)
        tildes = _outermost(tokens, "~")
        if len(tildes) != 1 or tildes[0] in (0, len(tokens) - 1):
            raise FunregError(f"The formula {text!r} must have the form 'response ~ terms'.")
        responses = _read_left(tokens[: tildes[0]], columns)
        left_out = {name for factor in responses for name in names_in(factor.expression).values}
        right = _RightSide(tokens[tildes[0] + 1 :], columns, left_out | set(not_predictors))
        total = right.read()
    except Unreadable as error:
        raise FunregError(f"The formula {text!r:.300} cannot be read: {error}") from None
    return Sides(responses, total.in_order(), total.intercept is not False, right.implied, right.slopes)


def _order(term: Product) -> int:
    return len(term) - (CONSTANT in term)


def _outermost(tokens: list[Token], symbol: str) -> list[int]:
    """Where a symbol stands outside all brackets."""
    return [j for j, depth in enumerate(depths(tokens)) if not depth and tokens[j].symbol == symbol]


def _read_left(tokens: list[Token], columns: Collection[str]) -> list[Factor]:
    """The left side is arithmetic, as in R, but for statsmodels' `successes + failures`."""
    opened = _outermost(tokens, "{")
    closed = _outermost(tokens, "}")
    is_braced = opened == [0] and closed == [len(tokens) - 1]
    parentheses = dict.fromkeys(opened, Token("symbol", "(")) | dict.fromkeys(closed, Token("symbol", ")"))
    response = read_factor([parentheses.get(j, token) for j, token in enumerate(tokens)], columns)
    match tree_of(response.expression):
        case ast.BinOp(left=left, op=ast.Add(), right=right) if not is_braced:
            parts = [ast.unparse(left), ast.unparse(right)]
            if all(names_in(part).values for part in parts):
                if isinstance(left, ast.BinOp) and isinstance(left.op, ast.Add):
                    raise Unreadable(f"its left side must be one response. For the sum, write I({response.name}).")
                return [Factor(part, part) for part in parts]
    return [response]


class _RightSide:
    """A recursive descent through the tokens, with a method for each level of precedence."""

    def __init__(self, tokens: list[Token], columns: Collection[str], not_predictors: set[str]) -> None:
        self.tokens = tokens
        self.depths = depths(tokens)
        self.position = 0
        self.columns = columns
        self.others = [column_factor(name) for name in columns if name not in not_predictors]
        self.has_dot = False
        self.named: set[str] = set()
        self.slopes: dict[Factor, Slopes] = {}

    @property
    def implied(self) -> set[Factor]:
        return {factor for factor in self.others if self.has_dot and factor.expression not in self.named}

    def read(self) -> _Sum:
        total = self._sum()
        if self.position < len(self.tokens):
            raise self._unexpected()
        return total

    def _accept(self, *operators: str) -> str:
        """The next token, if it is one of the operators; otherwise nothing."""
        if self.position < len(self.tokens):
            token = self.tokens[self.position]
            if token.symbol in operators:
                self.position += 1
                return token.text
        return ""

    def _since(self, start: int) -> str:
        return written(self.tokens[start : self.position])

    def _sum(self) -> _Sum:
        start = self.position
        total = _Sum()
        while True:
            is_removed = False
            while sign := self._accept("+", "-"):
                is_removed ^= sign == "-"
            operand_start = self.position
            operand = self._product()
            if operand.constant:
                raise Unreadable(
                    f"the number {operand.constant} is not a term. Arithmetic goes inside I(), as in "
                    f"I(x + {operand.constant}), and a column of that name in `backticks`."
                )
            if is_removed:
                self._remove(total, operand, self._since(operand_start), self._since(start))
            else:
                for term in operand.terms.values():
                    total.include(term)
            if operand.intercept is not None:
                total.intercept = operand.intercept != is_removed
            if self.position == len(self.tokens) or self.tokens[self.position].symbol not in ("+", "-"):
                return total

    def _remove(self, total: _Sum, operand: _Sum, shown: str, so_far: str) -> None:
        present = {expression for key in total.terms for expression in key}
        removed = [total.terms.pop(key) for key in operand.terms if key in total.terms]
        for term in operand.terms.values():
            name = column_in(tree_of(term[0].expression)) if self.has_dot and len(term) == 1 else None
            if name is not None and name not in self.columns and term[0].expression not in present:
                raise FunregError(f"{name!r} is not a column of data. {suggest(name, self.columns)}")
            was_left_out = name in self.columns and column_factor(str(name)) not in self.others  # by `.`, as y is
            if not was_left_out and not (removed and all(factor.expression in present for factor in term)):
                difference = so_far if len(total.terms) < 2 else f"x - {shown}"
                remedy = f"write it inside I(), as in I({difference})"
                if "(" in shown:
                    remedy = "write the arithmetic inside a call, as in I(x - log(z)) or offset(-z)"
                raise Unreadable(f"'- {shown}' takes out a term that is not there. For a difference, {remedy}.")

    def _product(self) -> _Sum:
        return self._chain(self._nesting, "*", "/")

    def _nesting(self) -> _Sum:
        return self._chain(self._interaction, "%in%")

    def _interaction(self) -> _Sum:
        return self._chain(self._power, ":")

    def _chain(self, read_operand: Callable[[], _Sum], *operators: str) -> _Sum:
        start = self.position
        left = read_operand()
        while operator := self._accept(*operators):
            right = read_operand()
            shown = self._since(start)
            _refuse_numbers(shown, left, right)
            shared = next(iter(left.terms)) & next(iter(right.terms))
            if len(left.terms) == len(right.terms) == 1 and shared - {CONSTANT.expression}:
                raise Unreadable(f"{shown} repeats a variable, which adds nothing. For a square, write I(x**2).")
            left = _combined(operator, left, right)
        return left

    def _power(self) -> _Sum:
        start = self.position
        base = self._operand()
        if not self._accept("**", "^"):
            return base
        if self.position == len(self.tokens):
            raise self._unexpected()
        exponent = self.tokens[self.position]
        self.position += 1
        _refuse_numbers(self._since(start), base)
        order = int(exponent.text[:9]) if exponent.kind == "number" and exponent.text.isdecimal() else 0
        if not order or (len(base.terms) == 1 and not base.is_dot):
            raise Unreadable(
                f"outside a call, {self.tokens[self.position - 2].text} gives a sum's interactions up to a whole "
                f"order, as in (a + b + c)**2. For a power, write it inside I(), as in I({self._as_power(start)})."
            )
        total = base
        for _ in range(min(order, len(base.terms)) - 1):
            total = _crossed(total, base)
        return total

    def _as_power(self, start: int) -> str:
        shown = self._since(start)
        return shown if self.tokens[self.position - 1].kind != "symbol" else "x ** -0.5"

    def _operand(self) -> _Sum:
        if self._accept("("):
            start, named = self.position, set(self.named)
            group = self._sum()
            if bar := self._accept("|", "||"):
                group = self._random(group, bar, start)
                self.named = named  # like the arguments of re(), these are not terms of their own
            if not self._accept(")"):
                raise self._unexpected()
            return group
        if self.position == len(self.tokens) or self.tokens[self.position].symbol not in ("", "{"):
            raise self._unexpected()
        if self.tokens[self.position : self.position + 2] == [Token("word", "c"), Token("symbol", "(")]:
            return self._constant()
        tokens = self._expression()
        operand = _Sum()
        if tokens[0].kind == "number" and len(tokens) == 1:
            number = tokens[0].text
            return _Sum(intercept=number == "1") if number in ("0", "1") else _Sum(constant=number)
        if tokens[0].kind == "string":
            raise Unreadable(f"{tokens[0].text} is text, not a term. An odd column name goes in `backticks`.")
        if tokens == [Token("word", ".")]:
            self.has_dot = operand.is_dot = True
            for factor in self.others:
                operand.include((factor,))
            return operand
        is_braced = tokens[0].symbol == "{" and tokens[-1].symbol == "}"
        factor = read_factor(tokens[1:-1] if is_braced else tokens, self.columns)
        self.named.add(factor.expression)
        operand.include((factor,))
        return operand

    def _random(self, left: _Sum, bar: str, start: int) -> _Sum:
        """The random effects of `left | groups`. With `||` the intercept and each term are independent of the rest."""
        after_bar = self.position
        groups = self._product()
        shown = f"({self._since(start)})"
        depth = self.depths[after_bar]
        operators = {self.tokens[j].symbol for j in range(after_bar, self.position) if self.depths[j] == depth}
        if not groups.terms or "*" in operators or self._accept("+", "-"):
            raise Unreadable(
                "after '|' comes one factor, g:h for a level for each pair, or g/h for nested levels. Write crossed "
                "factors as (1 | g) + (1 | h)."
            )
        inside = {factor for part in (left, groups) for term in part.terms.values() for factor in term}
        if Token("word", ".") in self.tokens[start : self.position] or CONSTANT in inside:
            raise Unreadable(f"{shown} cannot hold . or c(). Name its variables, and put any c() around it.")
        has_intercept = left.intercept is not False
        if not has_intercept and not left.terms:
            raise Unreadable(f"{shown} has no terms. A random intercept is (1 | g).")
        parts = [(left.in_order(), has_intercept)]
        if bar == "||":
            parts = [([], True)] * has_intercept + [([term], False) for term in left.in_order()]
        total = _Sum()
        for factors in groups.in_order():
            group = _one_factor(factors)
            for terms, is_with_intercept in parts:
                factor = Factor(f"re({group.name})", f"re({group.expression})")
                if terms:
                    slopes = Slopes(group, terms, is_with_intercept)
                    self.slopes[factor := slopes.factor] = slopes
                total.include((factor,))
        return total

    def _constant(self) -> _Sum:
        """`c(...)`, which holds a sum of terms."""
        self.position += 1
        inner = self._operand()
        if inner.intercept is not None or not inner.terms:
            raise Unreadable(
                "c() takes terms, and the intercept is always a curve. For a list of numbers, write [1, 2]."
            )
        marked = _Sum()
        for term in inner.terms.values():
            marked.include((*term, CONSTANT))
        return marked

    def _expression(self) -> list[Token]:
        """The tokens of a name with any calls, subscripts and attributes that follow it, or of a pair of braces."""
        start = self.position
        self._pass_one()
        while self.position < len(self.tokens):
            token = self.tokens[self.position]
            is_attribute = token.kind == "word" and token.text.startswith(".") and token.text != "."
            if not is_attribute and token.symbol not in ("(", "["):
                break
            self._pass_one()
        return self.tokens[start : self.position]

    def _pass_one(self) -> None:
        """Move past a token, or past a pair of brackets with all that they hold."""
        if self.tokens[self.position].symbol:
            self.position = self.depths.index(self.depths[self.position], self.position + 1)
        self.position += 1

    def _unexpected(self) -> FunregError:
        if self.position == len(self.tokens):
            return Unreadable("it ends where a term should come.")
        token = self.tokens[self.position]
        if token.symbol in ("|", "||"):
            return Unreadable(
                f"it must have the form 'response ~ terms', with {token.text} only inside the parentheses of a random "
                "effect, as in y ~ x + (x | g)."
            )
        if token.symbol == "$":
            return Unreadable("R's data$x is just x here.")
        if token.kind != "symbol":
            return Unreadable(f"an operator is missing before {token.text}. A name with spaces goes in `backticks`.")
        return Unreadable(f"{token.text} cannot stand there. Arithmetic and comparisons go inside I(), as in I(x > 0).")


def _one_factor(factors: Product) -> Factor:
    """The factor with a level for each combination of these factors' levels."""
    if len(factors) == 1:
        return factors[0]
    names, expressions = zip(*factors, strict=True)
    return Factor(":".join(names), f"interaction({', '.join(expressions)})")


def _refuse_numbers(shown: str, *operands: _Sum) -> None:
    if any(operand.constant or operand.intercept is not None for operand in operands):
        raise Unreadable(f"outside a call, {shown} is not arithmetic. Write I({shown.replace(':', '*')}).")
    if not all(operand.terms for operand in operands):
        raise Unreadable(f"one side of {shown} has no terms.")


def _crossed(left: _Sum, right: _Sum) -> _Sum:
    """`left:right`."""
    if len(left.terms) * len(right.terms) > 10 * MOST_TERMS:
        raise Unreadable(f"it has over {MOST_TERMS:,} terms.")
    crossed = _Sum()
    for first in left.terms.values():
        for second in right.terms.values():
            crossed.include(first + second)
    return crossed


def _combined(operator: str, left: _Sum, right: _Sum) -> _Sum:
    if operator == ":":
        return _crossed(left, right)
    if operator == "*":
        parts = [left, right, _crossed(left, right)]
    else:  # a / b is a + a:b, and so is b %in% a
        outer, inner = (left, right) if operator == "/" else (right, left)
        whole = _Sum()
        whole.include(tuple(factor for term in outer.terms.values() for factor in term))
        parts = [outer, _crossed(whole, inner)]
    total = _Sum()
    for part in parts:
        for term in part.terms.values():
            total.include(term)
    return total
