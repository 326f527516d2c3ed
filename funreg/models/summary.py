"""The layout that every model's summary shares."""

from collections.abc import Iterable, Mapping
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Summary


def number(value: Any, digits: int = 4) -> str:
    """A cell's text: `digits` significant ones, and a dash for NaN."""
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return f"{value:,}"
    if not isinstance(value, float | np.floating):
        return str(value)
    if np.isnan(value):
        return "-"
    return f"{value:.1f}" if 10 ** (digits - 1) <= abs(float(value)) < 1e9 else f"{value:#.{digits}g}"


def p_value(value: float) -> str:
    return "-" if np.isnan(value) else "<0.0001" if value < 1e-4 else f"{value:.4f}"


def make_summary(
    title: str, formula: str, facts: Mapping[str, Any], tables: Iterable[pd.DataFrame], notes: Iterable[str]
) -> Summary:
    """A heading with `facts` in two columns, each non-empty table with its index as stubs, and the notes."""
    from funreg.models.summary_formats import Grid, LiteralSummary

    pairs = [[f"{name}:", number(value, 6)] for name, value in facts.items()]
    half = (len(pairs) + 1) // 2
    grids = [Grid([[*a, *b] for a, b in zip_longest(pairs[:half], pairs[half:], fillvalue=["", ""])], title=title)]
    for table in tables:
        if len(table):
            rows = [[str(label), *map(number, row)] for label, *row in table.itertuples()]
            grids.append(Grid(rows, headers=["", *map(str, table.columns)]))
    return LiteralSummary(grids, [f"Formula: {formula}", *notes])
