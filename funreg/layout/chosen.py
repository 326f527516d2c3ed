"""Rows or bare curves that a user picks to look at under one term."""

from typing import Any

import numpy as np
import pandas as pd

from funreg.curves import Curve, Curves, CurvesDtype, as_curves
from funreg.errors import FunregError
from funreg.layout.block import Block
from funreg.layout.layout import Layout
from funreg.terms import Frame


def read_chosen(layout: Layout, block: Block, chosen: Any, option: str) -> tuple[Frame, pd.Index]:
    """A term's variables from rows of data; or, if it uses one column, from that column's values or curves."""
    variables = block.term.variables
    if isinstance(chosen, pd.Series) and not isinstance(chosen.dtype, CurvesDtype) and chosen.dtype == object:
        is_row = set(layout.reader.scope.columns_of(v.expression for v in variables)) <= set(chosen.index)
        chosen = {name: [value] for name, value in chosen.items()} if is_row else chosen
    if not isinstance(chosen, pd.DataFrame | dict):
        names = layout.reader.scope.columns_of(variable.expression for variable in variables)
        if len(names) != 1:
            raise FunregError(f"{option} must be rows of a DataFrame with the columns that {block.label} uses.")
        values = chosen if isinstance(chosen, pd.Series) else _column(chosen, layout, block)
        chosen = pd.DataFrame({names[0]: values})
    frame, index = layout.reader.read(chosen, variables)
    if len(frame) < len(index) or not len(frame):
        raise FunregError(f"{option} is empty or lacks a value that {block.label} needs.")
    return frame, index


def _column(values: Any, layout: Layout, block: Block) -> Any:
    variable = block.term.variables[0]
    if isinstance(values, Curve):
        return as_curves([values])
    if variable.kind not in ("curves", "denoised", "observed", "any"):
        return list(values) if pd.api.types.is_list_like(values) else [values]
    filler = layout.reader.fillers.get(variable.expression)
    if filler and isinstance(values, np.ndarray) and values.dtype != object:
        return Curves(np.atleast_2d(values), filler.grid)
    return as_curves(values)
