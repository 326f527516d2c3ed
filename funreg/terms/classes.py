"""A left side with any number of classes."""

import numpy as np

from funreg.errors import FunregError, FunregTypeError, plural
from funreg.terms.frame import Frame, Table, Variable
from funreg.terms.response import Response

MOST_CLASSES = 50


def classes_of(table: Table, y: Variable) -> Response:
    """The response whose levels are a column's labels, or its distinct numbers."""
    if any(table.frames.collect(Frame.holds_curves, y)):
        raise FunregTypeError(
            f"{y.name} holds curves, but classes must be single values. Use family='binomial' for each."
        )
    levels = table.levels(y)
    if levels is None:
        numbers = table.distinct(Frame.__getitem__, y)
        levels = (numbers.astype(int) if np.all(numbers % 1 == 0) else numbers).tolist()
    if not 2 <= len(levels) <= MOST_CLASSES:
        raise FunregError(
            f"The response {y.name} holds {plural(len(levels), 'distinct value')}, but it must have from 2 to "
            f"{MOST_CLASSES} classes. Merge classes, or use a family for numbers."
        )
    return Response(y.name, [y], levels)
