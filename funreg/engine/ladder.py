"""The search for one smoothing parameter or bandwidth whose criterion has no derivatives at hand."""

from typing import Any

import numpy as np

from funreg._typing import Array


def best_rung(losses: Array) -> Any:
    """The position of the least loss, on a ladder that runs from rough to smooth down the first axis.

    Of rungs that tie but for rounding it is the smoothest, so that the order and the units of the data decide nothing.
    """
    least = losses.min(axis=0)
    is_best = losses <= least + 1e-9 * np.abs(least)
    return len(losses) - 1 - is_best[::-1].argmax(axis=0)
