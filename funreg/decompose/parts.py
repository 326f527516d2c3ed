"""The curves that users pass, as partitions: one, blocks of rows for threads, or those of a Dask Series."""

from typing import Any

from funreg._typing import Array
from funreg.curves import Curves, CurvesDtype, as_curves, is_dask
from funreg.decompose.weights import Weighted, effective
from funreg.designs import Partitions, Steps
from funreg.designs.partitions import split_rows
from funreg.designs.remote import Remote
from funreg.errors import FunregTypeError


def in_parts(curves: Any) -> Partitions[Curves]:
    if is_dask(curves):
        if not isinstance(getattr(curves, "dtype", None), CurvesDtype):
            raise FunregTypeError("Expected a Dask Series of curves. Pass one column of them, as in data['X'].")
        return Remote.of(curves).map(as_curves)
    curves = as_curves(curves)
    blocks = split_rows(len(curves), curves.storage.values.size)
    return Partitions([curves]) if len(blocks) == 1 else Partitions(blocks, Steps().then(curves.__getitem__))


def weighted_parts(curves: Curves, weights: Array, as_given: bool = False) -> Partitions[Weighted]:
    """The curves that have points and weight. Unless `as_given`, the weights add up to the effective sample size."""
    is_used = ~curves.isna() & (weights > 0)
    if not is_used.all():
        curves = curves[is_used]
        weights = weights[is_used]
    if len(weights) and not as_given:
        weights = effective(weights)
    blocks = split_rows(len(curves), curves.storage.values.size)
    return Partitions([Weighted(curves[rows], weights[rows]) for rows in blocks])
