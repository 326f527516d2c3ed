"""Taking units out of a design, and putting designs of the same columns one below another."""

from dataclasses import replace
from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.designs.array import ArrayDesign
from funreg.designs.base import Design
from funreg.designs.coded import CodedDesign
from funreg.designs.dense import DenseDesign
from funreg.designs.grouped import GroupedDesign


def unit_lengths(design: Design) -> Array:
    """The number of observations of each unit."""
    match design:
        case GroupedDesign(shared) | CodedDesign(shared):
            return unit_lengths(shared)
        case ArrayDesign(covariates, bases):
            return np.full(len(covariates[0]), len(bases[0]))
        case DenseDesign(matrix, counts):
            return np.ones(len(matrix), dtype=int) if counts is None else counts
    raise NotImplementedError(type(design))


def observations_of(design: Design, units: Array) -> Array | slice:
    """The positions of some units' observations; a slice if they follow one another."""
    lengths = unit_lengths(design)
    if len(units) and (np.diff(units) == 1).all():
        return slice(int(lengths[: units[0]].sum()), int(lengths[: units[-1] + 1].sum()))
    chosen = lengths[units]
    return np.repeat(lengths.cumsum()[units] - chosen.cumsum(), chosen) + np.arange(chosen.sum())


def level_columns(design: Design, index: Array) -> Array:
    """Some shared columns whose function along the response is constant.

    On a grid they are positions x curves x columns, with one position for all if none of them changes along the
    curves. Otherwise they are observations x columns.
    """
    match design:
        case GroupedDesign(shared):
            return level_columns(shared, index)
        case ArrayDesign(covariates, bases):
            starts = np.cumsum([0, *(x.shape[-1] * basis.shape[1] for x, basis in zip(covariates, bases, strict=True))])
            found = []
            for column, j in zip(index, starts.searchsorted(index, "right") - 1, strict=True):
                x = covariates[j][..., (column - starts[j]) // bases[j].shape[1]]
                found.append(np.atleast_2d(x.T) * bases[j][0, 0])
            return np.stack(np.broadcast_arrays(*found), axis=-1)
        case DenseDesign(matrix) | CodedDesign(matrix=matrix):
            return matrix[:, index]
    raise NotImplementedError(type(design))


def take_units(design: Design, units: Array) -> Design:
    """The design of some units."""
    match design:
        case GroupedDesign(shared, within, codes, levels):
            return GroupedDesign(take_units(shared, units), take_units(within, units), codes[units], levels)
        case CodedDesign(dense, coded, is_coded):
            return CodedDesign(DenseDesign(dense.matrix[units]), coded[units], is_coded)
        case ArrayDesign(covariates, bases):
            return ArrayDesign([x[units] for x in covariates], bases)
        case DenseDesign(matrix, counts):
            return DenseDesign(matrix[observations_of(design, units)], None if counts is None else counts[units])
    raise NotImplementedError(type(design))


def stack(designs: list[Any]) -> Design:
    """The designs' units, one design after another."""

    def each(name: str) -> list[Any]:
        return [getattr(design, name) for design in designs]

    match first := designs[0]:
        case GroupedDesign():
            codes = np.concatenate(each("codes"))
            return replace(first, shared=stack(each("shared")), within=stack(each("within")), codes=codes)
        case CodedDesign():
            from scipy import sparse

            coded = sparse.csr_array(sparse.vstack(each("coded"), format="csr"))
            dense = DenseDesign(np.concatenate([part.matrix for part in each("dense")]))
            return replace(first, dense=dense, coded=coded)
        case ArrayDesign():
            return ArrayDesign([np.concatenate(x) for x in zip(*each("covariates"), strict=True)], first.bases)
        case DenseDesign():
            counts = None if first.counts is None else np.concatenate(each("counts"))
            return DenseDesign(np.concatenate(each("matrix")), counts)
    raise NotImplementedError(type(first))
