"""The curves that users pass, as partitions: one, blocks of rows for threads, or those of a Dask Series."""

from typing import Any

from funreg.curves import Curves, CurvesDtype, as_curves, is_dask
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
