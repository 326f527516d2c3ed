"""Find the columns that neither data nor penalty identify, and take the near-collinearity out of the rest.

Penalties are diagonal, so this is a question about the unpenalized columns. Subtracting unpenalized columns from
any other changes no penalty and no fit, and restores the digits that cross-products lose on columns such
as a timestamp beside an intercept.
"""

import numpy as np

from funreg._typing import Array
from funreg.designs import Arrow, InverseRoot
from funreg.engine.likelihood import Likelihood

_FAR_FROM_COLLINEAR = 0.1  # the share of a squared length that the free columns leave; it costs at most one digit


def unexplained(gram: Array, free: Array) -> Array:
    """The squared length of each column after projecting out the `free` ones (those before it, if it is free)."""
    root = InverseRoot.of(Arrow.dense(gram[np.ix_(free, free)])).head
    remaining = gram.diagonal() - ((gram[:, free] @ root) ** 2).sum(axis=1)
    remaining[free] = root.diagonal() ** -2
    return remaining


def identify(
    likelihood: Likelihood, free: Array, terms: Array, searched: Array | tuple[()] = ()
) -> tuple[Array | None, Array]:
    """T such that X T is well conditioned (None if X is), and the mask of the columns that it drops.

    `free` lists the unpenalized columns; of two collinear ones the earlier is kept. A column is judged against
    the longest that shares its entry in `terms`, so that one which is zero but for rounding is dropped too.
    `searched` marks the columns of each penalty whose λ is to be estimated. If the free columns span them all,
    as they do for curves of very low rank, nothing determines that λ, and they are dropped as if it were infinite.
    """
    gram = likelihood.information().head
    longest = np.zeros(terms.max(initial=0) + 1)
    np.maximum.at(longest, terms, gram.diagonal())
    reference = longest[terms]
    aliased = np.zeros(len(gram), dtype=bool)
    has_unseen = any(columns.any() and not gram.diagonal()[columns].any() for columns in searched)
    try:
        remaining = unexplained(gram, free)
        is_distinct = (remaining >= 1e-5 * gram.diagonal()).all() and (remaining[free] > 1e-9 * reference[free]).all()
        if is_distinct and not has_unseen:
            return None, aliased
    except np.linalg.LinAlgError:
        pass
    # As in Gram-Schmidt, twice is enough: the first sweep lets the second see small differences accurately.
    first, _ = _sweep(gram, free, 1e-9 * reference)
    first = _sparing(first, _lengths(first, gram), gram, free)
    swept = likelihood.transformed(first)
    gram = swept.information().head
    reference = np.maximum(swept.resolution * reference, 1e-11 * gram.diagonal())
    second, dropped = _sweep(gram, free, reference)
    aliased[dropped] = True
    remaining = _lengths(second, gram)
    is_spanned = remaining <= reference
    for columns in searched:
        aliased[columns] |= is_spanned[columns].all()
    return (first @ _sparing(second, remaining, gram, free))[:, ~aliased], aliased


def _lengths(change: Array, gram: Array) -> Array:
    """The squared length of each column of XT."""
    return np.einsum("ij,ij->j", change, gram @ change)


def _sparing(change: Array, remaining: Array, gram: Array, free: Array) -> Array:
    """T, but for the penalized columns that are far from collinear. They stay as they are, and so may stay sparse."""
    is_spared = remaining >= _FAR_FROM_COLLINEAR * gram.diagonal()
    is_spared[free] = False
    return np.where(is_spared, np.eye(len(gram)), change)


def _sweep(gram: Array, free: Array, floor: Array) -> tuple[Array, list[int]]:
    """Project each free column out of all later ones, unless what is left of it is below its floor."""
    skipped = []
    matrix = np.eye(len(gram))
    gram = gram.copy()
    later = np.ones(len(gram), dtype=bool)
    for column in free:
        later[column] = False
        if gram[column, column] <= floor[column]:
            skipped.append(column)
            continue
        share = gram[column] / gram[column, column] * later
        gram[free] -= np.outer(gram[free, column], share)
        matrix[free] -= np.outer(matrix[free, column], share)
    return matrix, skipped
