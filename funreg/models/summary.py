"""The layout that every model's summary shares."""

import textwrap
from collections.abc import Iterable, Mapping
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

WIDTH = 78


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
) -> "Summary":
    """A heading with `facts` in two columns, each non-empty table with its index as stubs, and the notes."""
    from statsmodels.iolib.summary import Summary
    from statsmodels.iolib.table import SimpleTable
    from statsmodels.iolib.tableformatting import fmt_2cols, fmt_params

    pairs = [[f"{name}:", number(value, 6)] for name, value in facts.items()]
    half = (len(pairs) + 1) // 2
    rows = [[*a, "  " + b[0], b[1]] for a, b in zip_longest(pairs[:half], pairs[half:], fillvalue=["", ""])]
    summary = Summary()
    layout = {
        **fmt_2cols,
        "data_fmts": ["%s"],
        "data_aligns": "lrlr",
        "colwidths": [19, 18, 21, 17],
        "colsep": " ",
    }
    summary.tables.append(SimpleTable(rows, title=title, txt_fmt=layout))
    for table in tables:
        if len(table):
            cells = [[number(value) for value in row] for row in table.itertuples(index=False)]
            headers, stubs = [str(name) for name in table.columns], [str(label) for label in table.index]
            summary.tables.append(SimpleTable(cells, headers, stubs, txt_fmt=fmt_params))
    lines = [f"Formula: {formula}", *notes]
    summary.add_extra_txt([part for line in lines for part in textwrap.wrap(line, WIDTH, subsequent_indent="  ")])
    return summary
