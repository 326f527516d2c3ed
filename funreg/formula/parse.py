"""A formula's text as a response, ordinary terms, offsets, and calls of funreg's own terms."""

import ast
import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import pandas as pd

from funreg.errors import FunregError, FunregTypeError, suggest
from funreg.formula.response import LEFT_HAND
from funreg.formula.scope import Scope, built_in, names_in
from funreg.terms import RECIPES, Recipe, Variable


@dataclass(eq=False)
class Call:
    """A term such as `lf(X, k=20)`, with its variables found and its options evaluated."""

    name: str
    label: str
    args: list[Variable]
    options: dict[str, Any]
    k_response: Any = None

    @property
    def variables(self) -> list[Variable]:
        return [*self.args, *(value for value in self.options.values() if isinstance(value, Variable))]


@dataclass(eq=False)
class Formula:
    """A parsed formula. `parametric` lists the factors of each ordinary term, as (name, expression)."""

    text: str
    response: Call
    scope: Scope
    has_intercept: bool = False
    parametric: list[list[tuple[str, str]]] = field(default_factory=list)
    calls: list[Call] = field(default_factory=list)
    offsets: list[Variable] = field(default_factory=list)


def parse_formula(text: str, table: pd.DataFrame, namespace: Mapping[str, Any]) -> Formula:
    """Parse `text` against the columns of `table`, to which arrays that it names in `namespace` are added."""
    if not isinstance(text, str):
        raise FunregTypeError(f"The formula must be a string such as 'y ~ lf(X)', not {type(text).__name__}.")
    left, right = _split(text)
    scope = Scope()

    def call(name: str, node: ast.Call, recipe: Recipe) -> Call:
        made = _bind(name, node, recipe, namespace)
        for variable in made.variables:
            scope.resolve(variable.expression, table, namespace, made.label)
        return made

    node = _as_left_hand_call(left, text)
    formula = Formula(text, call(_called(node), node, LEFT_HAND[_called(node)]), scope)
    for factors in right:
        nodes = [ast.parse(expression, mode="eval").body for _, expression in factors]
        special = [node for node in nodes if isinstance(node, ast.Call) and _called(node) in (*RECIPES, "offset")]
        if special and len(factors) > 1:
            raise FunregError(
                f"{':'.join(name for name, _ in factors)}: {_called(special[0])}() cannot be part of an interaction. "
                "Use its option by=, or te()."
            )
        if special and _called(special[0]) == "offset":
            formula.offsets += call("offset", special[0], Recipe(lambda table, label, o: [], {"o": "any"})).args
        elif special:
            formula.calls.append(call(_called(special[0]), special[0], RECIPES[_called(special[0])]))
        elif factors == [("1", "1")]:
            formula.has_intercept = True
        else:
            for name, expression in factors:
                scope.resolve(expression, table, namespace, name)
            formula.parametric.append(factors)
    seen: list[str] = []
    for made in formula.calls:  # the same variables with other options
        seen.append(key := ":".join([made.label, *(variable.name for variable in made.variables)]))
        made.label += f"#{seen.count(key)}" * (seen.count(key) > 1)
    return formula


Side = list[list[tuple[str, str]]]


@lru_cache(maxsize=256)
def _split(text: str) -> tuple[Side, Side]:
    import formulaic

    try:
        parsed = formulaic.Formula(text)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        hint = "Write a random effect as re(g)." if "|" in text else "A name with spaces goes in `backticks`."
        raise FunregError(f"The formula {text!r} cannot be read: {str(error).splitlines()[0]} {hint}") from error
    sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
    if not all(isinstance(side, formulaic.formula.SimpleFormula) for side in sides):
        raise FunregError(f"The formula {text!r} must have the form 'response ~ terms', without '|'.")
    left, right = ([[(f.expr, _as_python(f)) for f in term.factors] for term in side] for side in sides)  # type: ignore[union-attr]
    return left, right


def _as_python(factor: Any) -> str:
    """A factor as a Python expression, in which `odd names` become Q('odd names')."""
    import keyword

    from formulaic.utils.code import sanitize_variable_names

    if factor.eval_method.value == "lookup":
        return (
            factor.expr if factor.expr.isidentifier() and not keyword.iskeyword(factor.expr) else f"Q({factor.expr!r})"
        )
    aliases: dict[str, str] = {}
    code = sanitize_variable_names(factor.expr, {}, aliases, template="_quoted_{}")
    tree = ast.parse(code, mode="eval")
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and aliases.get(node.id, node.id) != node.id:
            node.id = f"Q({aliases[node.id]!r})"
    return ast.unparse(tree)


def _called(node: ast.Call) -> str:
    return node.func.id if isinstance(node.func, ast.Name) else ""


def _as_left_hand_call(terms: Side, text: str) -> ast.Call:
    """`y` stands for `response(y)`, and statsmodels' `successes + failures` for `cbind(successes, failures)`."""
    if not 1 <= len(terms) <= 2 or any(len(factors) > 1 for factors in terms):
        raise FunregError(f"The left side of {text!r} must be one response. Put arithmetic inside I().")
    expressions = ", ".join(factors[0][1] for factors in terms)
    node: Any = ast.parse(expressions, mode="eval").body
    if not (isinstance(node, ast.Call) and _called(node) in LEFT_HAND):
        node = ast.parse(f"{'response' if len(terms) == 1 else 'cbind'}({expressions})", mode="eval").body
    return node


def _bind(name: str, node: ast.Call, recipe: Recipe, namespace: Mapping[str, Any]) -> Call:
    """Match a call's arguments with the recipe's signature."""
    parameters = list(inspect.signature(recipe.learn).parameters.values())[2:]
    positional = [p for p in parameters if p.kind != p.KEYWORD_ONLY]
    is_open = positional[-1].kind == positional[-1].VAR_POSITIONAL
    kinds = [recipe.kinds[positional[min(j, len(positional) - 1)].name] for j in range(len(node.args))]
    args = [Variable(ast.unparse(arg), kind) for arg, kind in zip(node.args, kinds, strict=True)]
    label = f"{name}({', '.join(arg.name for arg in args)})"
    is_constant = any(isinstance(arg, ast.Constant | ast.Tuple | ast.Starred) for arg in node.args)
    if is_constant or len(args) < len(positional) or (len(args) > len(positional) and not is_open):
        wanted = "variables" if is_open else " and ".join(p.name for p in positional)
        raise FunregError(f"{label}: {name}() takes {wanted}, unquoted, and then its options by name.")
    valid = [p.name for p in parameters if p.kind == p.KEYWORD_ONLY] + ["k_response"] * (name in RECIPES)
    options: dict[str, Any] = {}
    for keyword in node.keywords:
        if keyword.arg not in valid:
            raise FunregError(f"{label}: {keyword.arg!r} is not an option of {name}(). {suggest(keyword.arg, valid)}")
        expression = ast.unparse(keyword.value)
        if keyword.arg in recipe.kinds and expression != "None":
            quoted = isinstance(keyword.value, ast.Constant)
            options[keyword.arg] = Variable(f"Q({expression})" if quoted else expression, recipe.kinds[keyword.arg])
            continue
        try:
            used = {name: namespace[name] for name in sum(names_in(expression), ()) if name in namespace}
            options[keyword.arg] = eval(expression, built_in() | used)
        except Exception as error:
            raise FunregError(
                f"{label}: {keyword.arg}={expression} could not be evaluated: {error}. Options are Python, "
                "such as k=(6, 7) or bs='ps'."
            ) from error
    return Call(name, label, args, options, options.pop("k_response", None))
