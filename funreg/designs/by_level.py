"""Products of rows with the small matrices of their levels, without a copy of a matrix for each row."""

from collections.abc import Iterator

import numpy as np

from funreg._typing import Array
from funreg.designs.base import sum_by

_FEWEST_FOR_LOOP = 4000  # multiplications for each level, which take as long as one turn of a Python loop


def members_of(codes: Array) -> Iterator[tuple[int, Array]]:
    """Each level that occurs, with its rows."""
    order = np.argsort(codes, kind="stable")
    levels, starts = np.unique(codes[order], return_index=True)
    return zip(levels.tolist(), np.split(order, starts[1:]), strict=True)


def times_by_level(rows: Array, codes: Array, matrices: Array) -> Array:
    """Each row times the matrix of its level."""
    product = np.zeros((len(rows), matrices.shape[2]))
    if rows.size * matrices.shape[2] < _FEWEST_FOR_LOOP * len(matrices):
        for j, column in enumerate(rows.T):
            product += column[:, None] * matrices[codes, j]
    else:
        for level, members in members_of(codes):
            product[members] = rows[members] @ matrices[level]
    return product


def products_by_level(left: Array, right: Array, codes: Array, levels: int) -> Array:
    """The sum of the outer products of the rows of `left` and `right`, for each level."""
    products = np.zeros((levels, left.shape[1], right.shape[1]))
    if left.size * right.shape[1] < _FEWEST_FOR_LOOP * levels:
        for j, column in enumerate(left.T):
            products[:, j] = sum_by(codes, levels, column[:, None] * right)
    else:
        for level, members in members_of(codes):
            products[level] = left[members].T @ right[members]
    return products
