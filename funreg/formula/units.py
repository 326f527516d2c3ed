"""The units in which pandas counts times, from seconds to nanoseconds.

An expression such as `pd.to_numeric(t)` gives that count. So a fit keeps the unit of each training column of times,
and one instant gives one value in whichever unit it comes.
"""

from collections.abc import Callable
from typing import Any

import pandas as pd

from funreg.formula.result import Result

_KEY = "(units)"  # in what a formula has learned, whose other keys are the texts of calls


def learned_units(table: pd.DataFrame) -> dict[str, Any]:
    """The unit of each column of times or time spans, as an entry of what a formula has learned."""
    units = {name: column.dt.unit for name, column in table.items() if column.dtype.kind in "mM"}
    return {_KEY: units} if units else {}


def in_training_units(
    evaluate: Callable[[dict[str, pd.Series]], Result], columns: dict[str, pd.Series], state: dict[str, Any]
) -> Result:
    """The value of an expression whose columns of times are held in their training units.

    New times may be finer than those units. They keep their precision if the expression does not depend on the unit.
    """
    converted = {
        name: columns[name].dt.as_unit(unit)
        for name, unit in state.get(_KEY, {}).items()
        if name in columns and columns[name].dtype.kind in "mM" and columns[name].dt.unit != unit
    }
    result = evaluate(columns | converted)
    rounded = {name: times.dt.as_unit(columns[name].dt.unit) for name, times in converted.items()}
    if all(times.equals(columns[name]) for name, times in rounded.items()):
        return result
    return evaluate(columns) if evaluate(columns | rounded).agrees_with(result) else result
