"""Taking units out of a design, and putting designs of the same columns one below another."""

from dataclasses import replace
from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.designs.array import ArrayDesign
from funreg.designs.base import Design
from funreg.designs.dense import DenseDesign
from funreg.designs.grouped import GroupedDesign


def take_units(design: Design, is_taken: Array) -> Design:
    """The design of the units that a mask selects."""
    match design:
        case GroupedDesign(shared, within, codes, levels):
            return GroupedDesign(take_units(shared, is_taken), take_units(within, is_taken), codes[is_taken], levels)
        case ArrayDesign(covariates, bases):
            return ArrayDesign([x[is_taken] for x in covariates], bases)
        case DenseDesign(matrix, counts):
            return DenseDesign(matrix[is_taken[design.units]], None if counts is None else counts[is_taken])
    raise NotImplementedError(type(design))


def stack(designs: list[Any]) -> Design:
    """The designs' units, one design after another."""

    def each(name: str) -> list[Any]:
        return [getattr(design, name) for design in designs]

    match first := designs[0]:
        case GroupedDesign():
            codes = np.concatenate(each("codes"))
            return replace(first, shared=stack(each("shared")), within=stack(each("within")), codes=codes)
        case ArrayDesign():
            return ArrayDesign([np.concatenate(x) for x in zip(*each("covariates"), strict=True)], first.bases)
        case DenseDesign():
            counts = None if first.counts is None else np.concatenate(each("counts"))
            return DenseDesign(np.concatenate(each("matrix")), counts)
    raise NotImplementedError(type(first))
