"""A formula's text as a response, ordinary terms, offsets, and calls of funreg's own terms."""

import ast
import inspect
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from funreg.errors import FunregError, FunregTypeError, suggest
from funreg.formula.algebra import CONSTANT, Product, Sides, Slopes, read_sides
from funreg.formula.data import UserData, holds_curves
from funreg.formula.hints import basis_hint, option_hint
from funreg.formula.names import Resolver
from funreg.formula.scope import Scope
from funreg.formula.syntax import Factor, called, column_in, names_in, tree_of
from funreg.terms import LEFT_HAND, RECIPES, Recipe, Variable

_OFFSET = Recipe(lambda table, label, o: [], {"o": "any"})
_STRATA = Recipe(lambda table, label, *factors: [], {"factors": "factor"})
SIGMA = "sigma:"  # goes before the labels of the terms for log σ


@dataclass(eq=False)
class RandomTerms:
    """The ordinary terms before a bar, each as its factors' (name, expression)."""

    terms: list[list[tuple[str, str]]]
    has_intercept: bool


@dataclass(eq=False)
class Call:
    """A term such as `lf(X, k=20)`, with its variables found and its options evaluated."""

    name: str
    label: str
    args: list[Variable]
    options: dict[str, Any]
    k_response: Any = None
    prefix: str = ""
    is_constant: bool = False  # along a functional response
    slopes: RandomTerms | None = None  # of a random effect in lme4's notation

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
    sigma: str | None = None  # the text of the terms for log σ, which come last among `parametric` and `calls`
    n_for_sigma: int = 0  # of `parametric`
    constant: list[str] = field(default_factory=list)  # the labels of the ordinary terms that stand inside c()

    @property
    def slopes(self) -> list[RandomTerms]:
        return [call.slopes for call in self.calls if call.slopes]

    @property
    def ordinary(self) -> list[list[tuple[str, str]]]:
        """The terms of `parametric`, and then those before each bar."""
        return [*self.parametric, *(term for slopes in self.slopes for term in slopes.terms)]

    @property
    def predictors(self) -> list[Variable]:
        """Those of the smooth terms, offsets and strata; not the levels of random effects, which may be unknown."""
        of_calls = [variable for call in self.calls for variable in call.variables if variable.kind != "factor"]
        strata = [variable for variable in self.response.args if variable.kind == "factor"]
        return [*of_calls, *self.offsets, *strata]


def parse_formula(
    text: str,
    data: UserData,
    namespace: Mapping[str, Any],
    weights: str | None = None,
    curves_term: str = "lf",
    sigma: str | None = None,
) -> tuple[Formula, pd.DataFrame]:
    """The formula, and a table with its columns, the `weights`, and the arrays that it names in `namespace`.

    Curves that `.` stands for enter through the term `curves_term`, or by themselves if that is empty.
    """
    if not isinstance(text, str):
        raise FunregTypeError(f"The formula must be a string such as 'y ~ lf(X)', not {type(text).__name__}.")
    sides = read_sides(text, data.names, [weights] if weights else [])
    of_sigma = [] if sigma is None else [_read_sigma(sigma, sides, data, weights)]
    factors = [*sides.responses, *(factor for side in (sides, *of_sigma) for term in side.terms for factor in term)]
    table = data.table([weights, *(name for factor in factors for name in _possible_columns(factor))])
    resolver = Resolver(Scope(), table, data.names, namespace)
    formula = _formula(text, sides, resolver, curves_term)
    for side in of_sigma:
        spread = _formula(text, side, resolver, curves_term)
        if spread.offsets or not spread.has_intercept:
            raise FunregError("sigma= always has an intercept, and no offset. Enter a variable as a term instead.")
        formula.calls += [replace(call, prefix=SIGMA) for call in spread.calls]
        formula.parametric += spread.parametric
        formula.constant += [SIGMA + label for label in spread.constant]
        formula.n_for_sigma = len(spread.parametric)
        formula.sigma = sigma
    if weights:
        resolver.resolve(f"Q({weights!r})", "weights")
    return formula, table


def _read_sigma(text: str, sides: Sides, data: UserData, weights: str | None) -> Sides:
    if not isinstance(text, str) or not text.lstrip().startswith("~"):
        raise FunregError(f"sigma must be a formula with no left side, such as '~ s(z) + g', not {text!r}.")
    return read_sides(f"{sides.responses[0].expression} {text}", data.names, [weights] if weights else [])


def _formula(text: str, sides: Sides, resolver: Resolver, curves_term: str) -> Formula:
    response = _response(sides.responses, resolver)
    is_survival = response.name == "Surv"  # whose baseline hazard stands for an intercept
    formula = Formula(text, response, resolver.scope, sides.has_intercept or is_survival)
    terms = _without_repeats(sides, resolver.table, curves_term)
    for term, is_constant in terms:
        name = _special(term[0])
        if is_constant and name in ("offset", "strata"):
            raise FunregError(f"{term[0].name} has no effect to estimate. Write it without c().")
        if not any(map(_special, term)):
            formula.parametric.append([(f.name, resolver.resolve(f.expression, f.name)) for f in term])
        elif len(term) > 1:
            raise _not_in_interaction(term)
        elif name == "offset":
            formula.offsets += _bind(term[0].expression, _OFFSET, resolver).args
        elif name == "strata" and is_survival:
            response.args += _bind(term[0].expression, _STRATA, resolver).args
        elif name == "strata":
            raise FunregError(f"{term[0].name} needs Surv(time, event) on the left. Here, use the factor as a term.")
        else:
            slopes = sides.slopes.get(term[0])
            call = _bind_slopes(slopes, resolver) if slopes else _bind(term[0].expression, RECIPES[name], resolver)
            formula.calls.append(replace(call, label=f"c({call.label})", is_constant=True) if is_constant else call)
    _number_repeated_labels(formula.calls)
    formula.parametric = _with_distinct_names(formula.parametric)
    flags = [is_constant for term, is_constant in terms if not any(map(_special, term))]
    formula.constant = [":".join(name for name, _ in term) for term in compress(formula.parametric, flags)]
    return formula


def _possible_columns(factor: Factor) -> list[str]:
    """The names that a factor reads, and those in quotes, as in by="g"."""
    node = tree_of(factor.expression)
    options = node.keywords if isinstance(node, ast.Call) else []
    quoted = [option.value.value for option in options if isinstance(option.value, ast.Constant)]
    return [*names_in(factor.expression).values, *(name for name in quoted if isinstance(name, str))]


def _special(factor: Factor) -> str:
    """The name of funreg's own term, if the factor is one."""
    name = called(tree_of(factor.expression))
    return name if name in RECIPES or name in ("offset", "strata") else ""


def _without_repeats(sides: Sides, table: pd.DataFrame, curves_term: str) -> list[tuple[Product, bool]]:
    """The terms, each with whether it stands inside c().

    `.` leaves a column to any term of funreg's own that has it, and gives curves their own.
    """
    given = [(tuple(factor for factor in term if factor != CONSTANT), CONSTANT in term) for term in sides.terms]
    specials = [term[0] for term, _ in given if _special(term[0])]
    specials = [sides.slopes[factor].group if factor in sides.slopes else factor for factor in specials]
    taken = {name for factor in specials for name in _possible_columns(factor)}
    taken -= {name for factor in specials for name in _factors_in_by(factor, table)}
    constant = [set(term) for term, is_constant in given if is_constant]
    terms = []
    for term, is_constant in given:
        implied = [factor for factor in term if factor in sides.implied]
        if any(factor.name in taken for factor in implied):
            continue
        if not is_constant and set(term) in constant:
            label = ":".join(factor.name for factor in term)
            raise FunregError(f"{label} already holds the constant effect c({label}). Leave one of them out.")
        if curves_term and implied and len(term) == 1 and holds_curves(table[term[0].name]):
            expression = f"{curves_term}({term[0].expression})"
            term = (Factor(expression, expression),)
        terms.append((term, is_constant))
    return terms


def _factors_in_by(factor: Factor, table: pd.DataFrame) -> list[str]:
    """The factors in a call's `by=`. Their smooths are centred, so they still need their main effects."""
    options = [option.value for option in getattr(tree_of(factor.expression), "keywords", []) if option.arg == "by"]
    names = [option.value if isinstance(option, ast.Constant) else column_in(option) for option in options]
    return [str(name) for name in names if name in table and not pd.api.types.is_numeric_dtype(table[name])]


def _not_in_interaction(term: Product) -> FunregError:
    name = next(filter(None, map(_special, term)))
    if name in ("s", "te", "ti") and all(map(_special, term)):
        remedy = "For a smooth of several variables, write te(a, b)."
    elif name == "re":
        remedy = "For a random slope write (x | g) or re(g, by=x), and for nested levels (1 | g/h)."
    elif name in RECIPES and "by" in RECIPES[name].kinds:
        remedy = "Use its option by=."
    elif name == "strata":
        remedy = "For an effect in each stratum, write strata(g) + x:g."
    else:
        remedy = "Give it a place of its own in the sum."
    return FunregError(f"{':'.join(f.name for f in term)}: {name}() cannot be part of an interaction. {remedy}")


def _response(factors: list[Factor], resolver: Resolver) -> Call:
    """`y` stands for `response(y)`, and statsmodels' `successes + failures` for `cbind(successes, failures)`."""
    expression = ", ".join(factor.expression for factor in factors)
    if len(factors) > 1:
        expression = f"cbind({expression})"
    elif called(tree_of(expression)) not in LEFT_HAND:
        expression = f"response({expression})"
    return _bind(expression, LEFT_HAND[called(tree_of(expression))], resolver)


def _bind(expression: str, recipe: Recipe, resolver: Resolver) -> Call:
    """Match a call's arguments with the recipe's signature."""
    node = tree_of(expression)
    assert isinstance(node, ast.Call)
    name = called(node)
    parameters = list(inspect.signature(recipe.learn).parameters.values())[2:]
    positional = [p.name for p in parameters if p.kind != p.KEYWORD_ONLY]
    is_open = any(p.kind == p.VAR_POSITIONAL for p in parameters)
    label = f"{name}({', '.join(Variable(ast.unparse(arg), '').name for arg in node.args)})"
    where = label[len(name) + 1 : -1] if name == "response" else label
    is_constant = any(isinstance(arg, ast.Constant | ast.Tuple | ast.Starred) for arg in node.args)
    if name == "response" and is_constant:
        raise FunregError(f"The left side, {where}, must be one response. An odd column name goes in `backticks`.")
    if is_constant or len(node.args) < len(positional) or (len(node.args) > len(positional) and not is_open):
        wanted = "variables" if is_open else " and ".join(positional)
        raise FunregError(f"{label}: {name}() takes {wanted}, unquoted, and then its options by name.")

    valid = [p.name for p in parameters if p.kind == p.KEYWORD_ONLY] + ["k_response"] * (name in RECIPES)
    for option in node.keywords:
        if option.arg == "bs" and (hint := basis_hint(getattr(option.value, "value", None))):
            raise FunregError(f"{label}: there is no bs={ast.unparse(option.value)}. {hint}")
        if option.arg not in valid:
            advice = option_hint(option.arg) or suggest(option.arg, valid)
            raise FunregError(f"{label}: {option.arg!r} is not an option of {name}(). {advice}")

    kinds = [recipe.kinds[positional[min(j, len(positional) - 1)]] for j in range(len(node.args))]
    args = [_variable(arg, kind, resolver, where) for arg, kind in zip(node.args, kinds, strict=True)]
    options = {str(option.arg): _option(option, recipe, resolver, label) for option in node.keywords}
    if not isinstance(noise := options.get("noise", False), bool | np.bool_):
        raise FunregError(f"{label}: noise must be True or False, not {noise!r}. Its variance is estimated.")
    args = [replace(arg, kind=_kind_of_curves(options)) if arg.kind == "curves" else arg for arg in args]
    return Call(name, label, args, options, options.pop("k_response", None))


def _bind_slopes(slopes: Slopes, resolver: Resolver) -> Call:
    """A random effect whose columns are those of ordinary terms, and of `concurrent` curves.

    The call's arguments are its factor, and then those curves.
    """
    label = slopes.factor.name
    of_curves = [term for term in slopes.terms if len(term) == 1 and _special(term[0]) == "concurrent"]
    ordinary = [term for term in slopes.terms if term not in of_curves]
    for factor in (slopes.group, *(factor for term in ordinary for factor in term)):
        if name := _special(factor):
            raise FunregError(
                f"{label}: {name}() cannot stand inside a random effect, which takes ordinary terms and concurrent(X)."
            )
    curves = [_bind(factor.expression, RECIPES["concurrent"], resolver) for (factor,) in of_curves]
    if any(call.options or call.k_response for call in curves):
        raise FunregError(f"{label}: inside a random effect, concurrent() takes no options.")
    terms = [[(factor.name, resolver.resolve(factor.expression, label)) for factor in term] for term in ordinary]
    group = _variable(tree_of(slopes.group.expression), "factor", resolver, label)
    args = [group, *(call.args[0] for call in curves)]
    return Call("re", label, args, {}, slopes=RandomTerms(terms, slopes.has_intercept))


def _kind_of_curves(options: dict[str, Any]) -> str:
    """How a term with these options wants its curves: as they are, rid of noise, or filled."""
    if str(options.get("domain")) == "variable":
        return "any"
    if options.get("groups") is not None:
        return "observed"
    return "denoised" if options.get("noise") else "curves"


def _variable(node: ast.expr, kind: str, resolver: Resolver, where: str) -> Variable:
    match node:
        case ast.BinOp(left=left, op=ast.Add() | ast.Mult() | ast.Div() | ast.BitOr(), right=right) if kind == "factor":
            columns = [resolver.table.get(column_in(part)) for part in (left, right)]
            if all(column is not None for column in columns):
                joins_text = isinstance(node.op, ast.Add) and all(map(pd.api.types.is_string_dtype, columns))
                if not joins_text:
                    a, b = ast.unparse(left), ast.unparse(right)
                    raise FunregError(
                        f"{where}: inside a call, {ast.unparse(node)} is arithmetic. For a level for each pair, write "
                        f"re({a}:{b}); for nested levels, re({a}) + re({a}:{b}); for a random slope, re(g, by=x)."
                    )
    return Variable(resolver.resolve(ast.unparse(node), where), kind)


def _option(option: ast.keyword, recipe: Recipe, resolver: Resolver, label: str) -> Any:
    """A variable, which may be in quotes, or the value of any other option."""
    text = ast.unparse(option.value)
    if option.arg in recipe.kinds and text != "None":
        node = tree_of(f"Q({text})") if isinstance(getattr(option.value, "value", 0), str) else option.value
        return _variable(node, recipe.kinds[option.arg], resolver, label)
    try:
        return resolver.constant(option.value, text)
    except Exception as error:
        reason = str(error).removeprefix(f"{text}: ").partition(" is not a column of data.")
        advice = " is not defined." + reason[2] * reason[2].startswith(" Write") if reason[1] else ""
        raise FunregError(
            f"{label}: {option.arg}={text} could not be evaluated: {reason[0]}{advice} Options are Python, such as "
            "k=(6, 7) or bs='ps'."
        ) from error


def _number_repeated_labels(calls: list[Call]) -> None:
    """Tell apart terms of the same variables with other options."""
    seen: Counter[tuple[str, ...]] = Counter()
    for call in calls:
        options = sorted(f"{key}={value.name}" for key, value in call.options.items() if isinstance(value, Variable))
        key = (call.label, *options)
        seen[key] += 1
        if seen[key] > 1:
            call.label += f"#{seen[key]}"


def _with_distinct_names(terms: list[list[tuple[str, str]]]) -> list[list[tuple[str, str]]]:
    """Put backticks round a column whose name is another term's, as `log(x)`, `a:b` or `Intercept` may be."""
    names = Counter(["Intercept", *(name for name, _ in {pair for term in terms for pair in term})])
    names.update(":".join(name for name, _ in term) for term in terms if len(term) > 1)
    return [
        [(f"`{name}`" if names[name] > 1 and column_in(tree_of(text)) == name else name, text) for name, text in term]
        for term in terms
    ]
