"""The one evaluator of expressions, which walks their trees."""

import ast
import builtins
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from funreg.curves import Curve, Curves, CurvesDtype
from funreg.errors import FunregError, warn
from funreg.formula import functions, learners, operators
from funreg.formula.learners import State
from funreg.formula.limits import check_operands, check_size, check_types
from funreg.formula.operators import as_condition, calculate, is_column, keeping_missing, missing_in, passing_missing
from funreg.formula.result import Result
from funreg.formula.syntax import called, last_name, names_of

# Functions and methods that sum up many rows, whose training value is kept: x - x.mean() is center(x).
_SUMMARY_NAMES = "mean median std var min max sum quantile percentile"
_SUMMARIES = {*_SUMMARY_NAMES.split(), *(f"nan{name}" for name in _SUMMARY_NAMES.split())}
_SUMMARIES |= {"amin", "amax", "average", "ptp", "len", "count", "nunique", "mode"}
_COMPARING_METHODS = {"eq", "ne", "lt", "le", "gt", "ge", "between", "isin"}
_OVERFLOWING_METHODS = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "pow": operator.pow}
_ARITHMETIC = {"log", "exp10", "pow", "rpow", "div", "rdiv", "truediv", "floordiv", "mod", "boxcox"}
# What stands for the state that an earlier release did not save. The bins of cut() are nearly always given, and
# hashed() took each value's text in the column's own dtype.
_EARLIER_STATES: dict[str, State] = {"cut": {}, "hashed": {"is_by_value": False}}


@dataclass(eq=False)
class Evaluator:
    """Evaluates trees on one table."""

    columns: dict[str, pd.Series]  # those that the trees read, indexed by row number
    n_rows: int
    look_up: Callable[[str], Any]  # any other name
    state: dict[str, State] = field(default_factory=dict)  # what each call has learned, by its text
    is_learning: bool = False
    is_loaded: bool = False  # from a file, so that it must write to no array
    has_python_operators: bool = False  # see `operate_as_python`
    defines_all: bool = False  # whether to put 1 where arithmetic on known values gives NaN, as log(-1) does
    met_undefined: bool = False
    n_numbers: int = 0  # in all the arrays made so far

    def value(self, node: ast.expr) -> Any:
        """The value of a node."""
        value = self._value(node)
        if isinstance(value, Curves) and not isinstance(node, ast.Attribute):
            return pd.Series(value, copy=False)
        if self.is_loaded and type(value) in (np.ndarray, np.memmap):
            self.n_numbers += value.size
            check_size(self.n_numbers / 10, self.n_rows)
            value = value.view()
            value.flags.writeable = False
        return functions.stand_in(value) if self.is_loaded else value

    def _reads_columns(self, node: ast.AST) -> bool:
        return any(name in self.columns for name in names_of(node).values)

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Name(id=name):
                return self.columns[name] if name in self.columns else self.look_up(name)
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return self.columns[name]
            case ast.Constant(value=constant):
                return constant
            case ast.List(elts=items):
                return self._items(items)
            case ast.Tuple(elts=items):
                return tuple(self._items(items))
            case ast.Dict(keys=keys, values=values) if None not in keys:
                return {self.value(key): self.value(value) for key, value in zip(keys, values, strict=True) if key}
            case ast.Slice(lower=start, upper=stop, step=step):
                return slice(*(part and self.value(part) for part in (start, stop, step)))
            case ast.Subscript(value=owner, slice=key):
                return self._subscript(self._operand(owner), key)
            case ast.Attribute(value=owner, attr=member):
                return getattr(self._operand(owner), member)
            case ast.UnaryOp(op=kind, operand=operand):
                return self._operate(kind, self._operand(operand))
            case ast.BinOp(left=left, op=kind, right=right):
                return self._operate(kind, self._operand(left), self._operand(right))
            case ast.BoolOp(op=kind, values=values):
                return reduce(partial(self._connect, kind), map(self._operand, values))
            case ast.Compare(left=first, ops=kinds, comparators=others):
                operands = [self._operand(operand) for operand in (first, *others)]
                return reduce(partial(self._connect, ast.And()), map(self._operate, kinds, operands, operands[1:]))
            case ast.IfExp(test=test, body=if_true, orelse=if_false):
                if is_column(condition := self._operand(test)):
                    operands = [as_condition(condition), self._operand(if_true), self._operand(if_false)]
                    check_operands(operands, self.n_rows)
                    return operators.where(*operands)
                return self.value(if_true if condition else if_false)
            case ast.Call():
                return self._call(node)
        return self._own_code(node)

    def _operand(self, node: ast.expr) -> Any:
        value = self.value(node)
        return value.values if isinstance(value, Result) else value

    def _subscript(self, owner: Any, key: ast.expr) -> Any:
        """`lookup[g]` is in the order of the rows, although its index is the levels."""
        value = owner[self.value(key)]
        is_looked_up = isinstance(value, pd.Series) and len(value) == self.n_rows and self._reads_columns(key)
        return value.reset_index(drop=True) if is_looked_up else value

    def _items(self, nodes: list[ast.expr]) -> list[Any]:
        items = []
        for node in nodes:
            items += list(self.value(node.value)) if isinstance(node, ast.Starred) else [self.value(node)]
        return items

    def _operate(self, kind: ast.AST, *operands: Any) -> Any:
        operate = operators.operate_as_python if self.has_python_operators else operators.operate
        check_operands(operands, self.n_rows)
        return self._noting_undefined(operate(kind, *operands), operands)

    def _connect(self, kind: ast.boolop, left: Any, right: Any) -> Any:
        if is_column(left) or is_column(right):
            return self._operate(ast.BitAnd() if isinstance(kind, ast.And) else ast.BitOr(), left, right)
        return (left and right) if isinstance(kind, ast.And) else (left or right)

    def _noting_undefined(self, value: Any, operands: tuple[Any, ...] | list[Any]) -> Any:
        if not is_column(value) or value.dtype.kind != "f" or value.shape != (self.n_rows,):
            return value
        is_undefined = missing_in(value)
        for operand in operands:
            if not is_column(operand) or operand.shape == value.shape:
                is_undefined = is_undefined & ~np.asarray(missing_in(operand))
        if not is_undefined.any():
            return value
        self.met_undefined = True
        return pd.Series(value).mask(is_undefined, 1.0) if self.defines_all else value

    def _call(self, node: ast.Call) -> Any:
        if last_name(node) in _SUMMARIES and self._reads_columns(node):
            return self._summary(node)
        return self._apply(node)

    def _summary(self, node: ast.Call) -> Any:
        """The training value of a call such as `x.mean()`, unless it gives a value for each row."""
        key = ast.unparse(node)
        if key not in self.state:
            value = self._apply(node)
            is_down_rows = any(ast.unparse(option) == "axis=0" for option in node.keywords)
            is_for_each_row = np.ndim(value) > 0 and len(value) == self.n_rows and not is_down_rows
            if is_for_each_row or not self.is_learning:
                return value
            is_curve = isinstance(value, Curve)
            self.state[key] = {"curve": Curves([value.values], value.grid)} if is_curve else {"value": value}
        learned = self.state[key]
        return learned["curve"][0] if "curve" in learned else learned["value"]

    def _apply(self, node: ast.Call) -> Any:
        function = self._function(node)
        args = self._items(node.args)
        options: dict[str, Any] = {}
        for option in node.keywords:
            options |= {option.arg: self.value(option.value)} if option.arg else self.value(option.value)
        if forbidden := {"out", "inplace", "_state"} & set(options):
            raise FunregError(f"{forbidden.pop()}= would change the data. Leave it out.")
        check_operands([getattr(function, "__self__", None), *args, *options.values()], self.n_rows)
        if last_name(node) in ("array", "asarray", "astype", "to_numpy"):
            check_types([*args, *options.values()], self.is_loaded)
        if learners.learns(getattr(function, "func", function)):
            return function(*args, **options, _state=self._state_of(node))
        if isinstance(function, np.ufunc):
            if len(args) != function.nin:
                raise FunregError(f"{function.__name__}() takes {function.nin} argument{'s' * (function.nin > 1)}.")
            if not options and not self.has_python_operators:
                function = partial(calculate, function)
            return self._noting_undefined(function(*args, **options), args)
        faults: list[Any] = []
        with np.errstate(invalid="call", call=lambda *fault: faults.append(fault)):
            value = function(*args, **options)
        is_arithmetic = faults or last_name(node) in _ARITHMETIC or any(isinstance(arg, np.ufunc) for arg in args)
        if not is_arithmetic:  # any NaN is then a missing value, made on purpose
            return value
        read = [self.columns[name] for name in names_of(node).values if name in self.columns]
        return self._noting_undefined(value, args if not isinstance(node.func, ast.Attribute) else args + read)

    def _function(self, node: ast.Call) -> Any:
        """What a node calls, or its stand-in."""
        if isinstance(node.func, ast.Attribute):
            function = self._method(node.func)
        else:
            function = self.look_up(called(node)) if called(node) else self.value(node.func)
        if function is functions.exp10 and self.has_python_operators:
            warn("This saved fit took exp10(x) for x**10, not for 10**x, and still does. Fit it again.")
            return lambda x: np.power(x, 10)
        return functions.stand_in(function)

    def _method(self, node: ast.Attribute) -> Any:
        match node:
            case ast.Attribute(value=ast.Attribute(value=column, attr="curves"), attr="smooth" | "derivative"):
                curves = self._operand(column)
                if not isinstance(getattr(curves, "dtype", None), CurvesDtype):
                    raise FunregError(".curves needs a column of curves.")
                return partial(getattr(learners, node.attr), curves)
        owner = self._operand(node.value)
        method = getattr(owner, node.attr)
        if isinstance(owner, pd.Series) and not self.has_python_operators:
            if node.attr in _COMPARING_METHODS:
                return lambda *args, **options: keeping_missing(method(*args, **options), owner)
            if node.attr == "astype" and owner.dtype.kind in "mM":
                return partial(learners.time_as_type, owner)
            if node.attr == "astype":
                return partial(passing_missing, pd.Series.astype, owner)
            if node.attr in _OVERFLOWING_METHODS:
                plain = partial(calculate, _OVERFLOWING_METHODS[node.attr], owner)
                return lambda other, **options: method(other, **options) if options else plain(other)
        return method

    def _state_of(self, node: ast.Call) -> State:
        """The call's own record while learning; afterwards a copy, so that new data change nothing."""
        key = ast.unparse(node)
        if self.is_learning:
            return self.state.setdefault(key, {})
        if key not in self.state and last_name(node) in _EARLIER_STATES:
            return dict(_EARLIER_STATES[last_name(node)])
        if key not in self.state:
            warn(f"This saved fit did not keep what {key} learned, so it depends on the new rows. Fit it again.")
        return dict(self.state.get(key, {}))

    def _own_code(self, node: ast.expr) -> Any:
        """A lambda, a comprehension or an f-string, which Python itself runs. A saved file may hold none."""
        if self.is_loaded:
            raise FunregError("A saved file holds no code.")
        free = names_of(node)
        names = {name: self.look_up(name) for name in free.functions}
        names |= {name: self.columns[name] if name in self.columns else self.look_up(name) for name in free.values}
        if any(map(learners.learns, names.values())):
            raise FunregError("A function that learns from the data, such as center(), cannot stand in your own code.")
        code = compile(ast.Expression(node), "<formula>", "eval")
        return eval(code, {"__builtins__": builtins, "Q": self.columns.__getitem__, **names})
