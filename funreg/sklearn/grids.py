"""The formulas that a search may try, found in the user's own code.

A search sets each formula in a worker, where the user's variables are out of sight, and tells its estimator nothing
beforehand. So the variables of all its formulas must be sent along with the estimator.
"""

from collections.abc import Iterable, Iterator
from itertools import islice
from types import CodeType, FrameType, ModuleType
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

_DEPTH = 9  # of containers: enough for a list of grids in a search that is a step of a pipeline
_MOST_ITEMS = 5000  # looked at within one variable, which is more formulas than a search can afford to try


def formulas_in(frame: FrameType) -> frozenset[str]:
    """The texts under a key such as "gam__formula" in the variables of a user's function or script.

    If its code itself spells such a key, the grid is put together there, and any text in its code or its variables
    may be a formula.
    """
    values = [frame.f_globals[name] for name in frame.f_code.co_names if name in frame.f_globals]
    if frame.f_locals is not frame.f_globals:
        values += frame.f_locals.values()
    holders = [value for value in values if not isinstance(value, type | ModuleType)]
    values += [getattr(value, "__dict__", None) for value in holders]  # as in self.search.fit(X, y)
    literals = _texts(frame.f_code.co_consts, is_formula=True)
    if any(text.endswith("formula") for text in literals):
        return literals | _texts(values, is_formula=True)
    return _texts(values, is_formula=False)


def _texts(values: Iterable[Any], is_formula: bool) -> frozenset[str]:
    found = (islice(_contents(value, is_formula, _DEPTH), _MOST_ITEMS) for value in values)
    return frozenset(item for items in found for item, counts in items if counts and isinstance(item, str))


def _contents(value: Any, is_formula: bool, depth: int) -> Iterator[tuple[Any, bool]]:
    """A value and all that it holds, each with whether it stands under a key that names a formula."""
    yield value, is_formula
    if not depth:
        return
    if isinstance(value, BaseEstimator | dict):
        for key, item in list(islice((value if isinstance(value, dict) else vars(value)).items(), _MOST_ITEMS)):
            yield from _contents(item, is_formula or (isinstance(key, str) and key.endswith("formula")), depth - 1)
    elif isinstance(value, CodeType):
        yield from _contents(value.co_consts, is_formula, depth - 1)
    elif isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype.kind in "OU"):
        for item in value.flat if isinstance(value, np.ndarray) else value:
            yield from _contents(item, is_formula, depth - 1)
