"""The caller's variables in an estimator's formula.

`gam` finds them in the frame that calls it. An estimator is fitted by scikit-learn, perhaps in another process, so it
keeps them from the place where its formula was written.
"""

import inspect
import pickle
import re
import sys
from collections import ChainMap
from collections.abc import Callable, Collection, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from itertools import takewhile
from types import FrameType, FunctionType, ModuleType
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from funreg.curves import Curves, is_dask
from funreg.curves.foreign import is_foreign
from funreg.errors import FunregError, warn
from funreg.formula.scope import portable
from funreg.formula.tokens import tokenize
from funreg.sklearn.grids import formulas_in
from funreg.terms import RECIPES

T = TypeVar("T")

_LIBRARIES = {"funreg", "sklearn", "joblib", "loky", "dask", "distributed", *sys.stdlib_module_names}
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_SMALL = 100_000  # bytes
_on_trial: ContextVar[tuple[str, ...]] = ContextVar("on_trial", default=())  # the variables in `_is_picklable`


@dataclass(frozen=True, eq=False)
class Names:
    """Where to look up the names of a formula: in the function that wrote it, in its module, and then elsewhere."""

    wanted: frozenset[str] = frozenset()  # by the formula, or by those that a search will try
    function: tuple[int, int] | None = None  # identifies the frame, while it runs
    local: Mapping[str, Any] = field(default_factory=dict)  # its variables, for when it has returned
    module: Mapping[str, Any] = field(default_factory=dict)
    elsewhere: Mapping[str, Any] = field(default_factory=dict)  # from those who fitted or cloned the estimator
    meanings: frozenset[tuple[str, str]] = frozenset()  # each name, with a description of each value that it has had
    grids: frozenset[str] = frozenset()  # the formulas that a search might try, as seen where this one was written

    @classmethod
    def of(cls, formula: Any) -> Self:
        """Those of a formula that the caller has just written."""
        wanted = names_in(formula)
        if (frame := _caller()) is None:
            return cls(wanted)
        variables = {} if frame.f_locals is frame.f_globals else dict(frame.f_locals)
        # A grid of formulas may yet name the small ones.
        local = {name: v for name, v in variables.items() if _is_small(v) or (name in wanted and not _is_data(v))}
        return cls(wanted, _identity(frame), local, frame.f_globals, grids=formulas_in(frame)).seen_by_caller(formula)

    def for_formula(self, formula: Any) -> Self:
        """Those of a formula that replaces the estimator's. One from a search's grid was written with the estimator."""
        if _caller() is None or _is_in_search():
            return self.seen_by_caller(formula)
        return replace(self.of(formula), elsewhere=self.values())

    def seen_by_caller(self, formula: Any) -> Self:
        """With the caller's variables for the formula, and for the formulas of any search that is under way."""
        caller = _caller()
        searched = self.grids | formulas_in(caller) if caller and _is_in_search() else ()
        variables = _callers_variables()
        guessed = {name for text in searched for name in names_in(text) if not _is_bulky(variables.get(name))}
        wanted = self.wanted | names_in(formula) | guessed
        found = _without_data(variables, wanted)
        meanings = {(name, _described(value)) for name, value in found.items()}
        local = {**self.local, **_without_data(self._running_variables(), wanted)}
        elsewhere = {**self.elsewhere, **found}
        return replace(self, wanted=wanted, local=local, elsewhere=elsewhere, meanings=self.meanings | meanings)

    def without(self, columns: Collection[Any]) -> Self:
        """Less the variables that only share a name with a column, and are often the data themselves."""
        wanted = self.wanted.difference(columns)
        local = {name: value for name, value in self.local.items() if name not in columns}
        elsewhere = {name: value for name, value in self.elsewhere.items() if name in wanted}
        meanings = frozenset(meaning for meaning in self.meanings if meaning[0] in wanted)
        return replace(self, wanted=wanted, local=local, elsewhere=elsewhere, meanings=meanings)

    def values(self) -> dict[str, Any]:
        """The present value of each wanted name that has one."""
        places: list[Any] = [self._running_variables(), self.local, self.module, self.elsewhere]
        return _without_data(ChainMap(*places), self.wanted)

    def _running_variables(self) -> Mapping[str, Any]:
        """Those of the function, if it is among the callers."""
        return next((frame.f_locals for frame in _stack() if _identity(frame) == self.function), {})

    def call(self, build: Callable[[], T], formula: str, columns: Collection[Any]) -> T:
        """Build a model as if from a place that has the formula's variables and no others."""
        used = names_in(formula).difference(columns)
        values = {name: value for name, value in self.values().items() if name in used}
        for name, value in values.items():
            if others := {text for other, text in self.meanings if other == name} - {_described(value)}:
                warn(
                    f"{name} in the formula {formula!r} is taken as {_described(value):.60}, but has also been "
                    f"{min(others):.60} where the estimator was made or used. Make the estimator after setting {name}, "
                    "give the other variable another name, or write the value into the formula."
                )
        variables = _callers_variables()
        tables = {name: variables[name] for name in used if _is_data(variables.get(name))}
        return FunctionType(_call.__code__, tables | values)(build)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the wanted values alone. One that cannot be pickled may just share a column's name."""
        if not self.wanted.isdisjoint(_on_trial.get()):
            raise pickle.PicklingError("The variable holds the estimator that is to carry it.")
        values = {name: value for name, value in self.values().items() if _is_picklable(name, value)}
        return vars(Names(self.wanted, meanings=self.meanings)) | {"local": portable(values)}

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def _call(_build_: Callable[[], T]) -> T:
    return _build_()


def names_in(formula: Any) -> frozenset[str]:
    """The words of a formula that may be variables: not terms, options, attributes or text."""
    try:
        tokens = tokenize(formula) if isinstance(formula, str) else []
    except FunregError:  # which fit() reports
        return frozenset()
    names: set[str] = set()
    for token, following in zip(tokens, [*(token.symbol for token in tokens[1:]), ""], strict=False):
        is_code = token.kind in ("word", "quoted") or (token.kind == "string" and token.text[0] in "fF")
        if is_code and following != "=" and not (following == "(" and token.text in RECIPES):
            names.update(_NAME.findall(token.text))
    return frozenset(names)


def _stack() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame:
        yield frame
        frame = frame.f_back


def _identity(frame: FrameType) -> tuple[int, int]:
    return id(frame), id(frame.f_code)


def _package(frame: FrameType) -> str:
    if frame.f_code.co_filename.startswith("<doctest"):
        return ""
    return str(frame.f_globals.get("__package__") or frame.f_globals.get("__name__")).partition(".")[0]


def _caller() -> FrameType | None:
    """The nearest frame that is not a library's. A worker has none."""
    return next((frame for frame in _stack() if _package(frame) not in _LIBRARIES), None)


def _callers_variables() -> Mapping[str, Any]:
    frame = _caller()
    return {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)


def _is_in_search() -> bool:
    """Whether a tool of scikit-learn's model selection stands between the caller and this call."""
    between = takewhile(lambda frame: _package(frame) in _LIBRARIES, _stack())
    return any(str(frame.f_globals.get("__name__")).startswith("sklearn.model_selection") for frame in between)


def _without_data(variables: Mapping[str, Any], wanted: Collection[str]) -> dict[str, Any]:
    """The wanted variables, but for tables and curves: `X` in lf(X) is a column, and the caller's `X` all the data."""
    return {name: variables[name] for name in wanted if name in variables and not _is_data(variables[name])}


def _is_data(value: Any) -> bool:
    if isinstance(value, pd.Series):
        return isinstance(value.array, Curves)
    return isinstance(value, pd.DataFrame | Curves) or is_dask(value) or is_foreign(value)


def _is_small(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.nbytes < _SMALL
    is_plain = np.isscalar(value) or isinstance(value, tuple | list | dict | FunctionType | np.ufunc | ModuleType)
    return is_plain and sys.getsizeof(value) < _SMALL


def _is_bulky(value: Any) -> bool:
    """Whether a variable holds data, which a text that is no formula may happen to name."""
    return isinstance(value, np.ndarray | pd.Series) and value.nbytes >= _SMALL


def _described(value: Any) -> str:
    """A text that is the same for a value and for its copy in another process."""
    if np.isscalar(value) or isinstance(value, np.ndarray):
        return str(value)
    if isinstance(value, tuple | list):
        return f"({', '.join(map(_described, value[:100]))})"
    return str(getattr(value, "__name__", f"a {type(value).__name__}"))


def _is_picklable(name: str, value: Any) -> bool:
    token = _on_trial.set((*_on_trial.get(), name))
    try:
        return bool(pickle.dumps(portable({name: value})))
    except Exception:
        return False
    finally:
        _on_trial.reset(token)
