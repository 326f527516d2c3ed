"""How fine each effect on a response curve must be: from the detail in the residuals to a ceiling on its smoothing.

An effect's resolution is a *rank*: smoothing may take no more than half of the basis function that has this rank in
roughness. That function has about as many half waves, and the effect about as many degrees of freedom at least.
"""

from typing import NamedTuple

import numpy as np

from funreg._typing import Array
from funreg.designs import Arrow, InverseRoot
from funreg.inference.detail import Details
from funreg.layout import Block, Layout

Ranks = dict[tuple[str, int], float]  # by the term's label and the number of the set of its columns

COARSEST = 4  # the rank of every effect, so that its band can hold one whole wave
FUNCTIONS_PER_RANK = 2  # in a basis. The penalty leaves only a seventeenth of the function at twice the rank.
_MARGIN = 2  # over the rank that leaves a detail just short of significant. It leaves a sixteenth of that.
_FINEST = 8  # ranks for each position, at which smoothing takes one part in 4,000 of the finest function
_LEVEL = 0.05  # of the search for detail in each effect
_WARNING_LEVEL = 1e-3
_WARNING_BIAS = 2.0  # standard errors, at which a pointwise interval holds the truth half of the time


def needed_rank(details: Details, row: int, n_searches: int = 1) -> float:
    """The rank at which smoothing leaves little of a row's significant detail; zero if it has none."""
    return _MARGIN * details.rank(row, _LEVEL / n_searches)


def raised(ranks: Ranks, details: Details) -> Ranks:
    """The ranks that the detail in a fit's residuals asks for, which are never below those that it had.

    An effect with detail left gets at least a margin over its last rank. A surface does not, since its columns may owe
    their residuals to the penalty across the curves.
    """
    found = dict(ranks)
    for row, owners in enumerate(details.owners):
        needed = needed_rank(details, row) if owners else 0
        for block, number in owners:
            key = block.label, number
            wanted = needed
            if not block.is_surface:
                wanted = max(needed, _MARGIN * ranks.get(key, 0) * (needed > 0), details.smooth_errors(row))
            if rank := max(found.get(key, 0), wanted):
                found[key] = min(rank, _FINEST * len(details.positions))
    return found


def basis_size(ranks: Ranks, label: str) -> float:
    """The number of functions along t that a term's ranks ask for."""
    return FUNCTIONS_PER_RANK * max([COARSEST, *(rank for (own, _), rank in ranks.items() if own == label)])


class Limits(NamedTuple):
    """Three values of each smoothing parameter. Those of a random effect mean nothing."""

    ceilings: Array  # for the estimate
    starts: Array  # stiff ones, for the first fit
    of_bands: Array  # the largest with which a band smooths the residuals again

    @classmethod
    def of(cls, layout: Layout, information: Arrow, prior: Array, ranks: Ranks, select: bool) -> "Limits":
        """`prior` is the penalty on the random effects, or zeros if it is not yet known and they are to be ignored.

        A penalty halves a coefficient when it equals the information that the other terms leave to it. With `select`,
        only significant detail sets a ceiling.
        """
        gram = InverseRoot.eliminating(information.plus_diagonal(prior))[1] if prior.any() else information.head
        shares = _unexplained_shares(layout, gram, bool(prior.any()))
        limits = []
        for block in layout.blocks:
            penalties = block.penalties(select)
            if block.term.grouping:
                limits += [(np.nan, np.nan, np.nan)] * len(penalties)
                continue
            index = block.index.reshape(block.term.size, -1)
            own = gram.diagonal()[index] * shares[index[:, :1]]
            n_across = len(block.term.penalties)
            n_along = 0 if block.grid is None else len(block.term.column_sets())
            for j, penalty in enumerate(penalties.reshape(-1, *index.shape)):
                halving = np.divide(own, penalty, out=np.full(own.shape, np.nan), where=penalty * own > 0)
                if j < n_across:
                    is_curved = j < len(block.term.curved_bases())
                    limits.append((np.inf, *_halving_across(halving[:, 0], penalty[:, 0], is_curved)))
                elif j < n_across + n_along:
                    rank = ranks.get((block.label, j - n_across))
                    start = _halving_at(halving, max(rank or 0, COARSEST))
                    limits.append((np.inf if select and not rank else start, start, start))
                else:
                    limits.append((np.inf, np.fmin.reduce(halving, axis=None), np.inf))
        # A penalty on nothing that the data show may have any value.
        return cls(*np.nan_to_num(np.reshape(limits, (-1, 3)).T, nan=1.0, posinf=np.inf))


def _halving_at(halving: Array, rank: float) -> float:
    """The λ that halves no function up to this rank in the best known column, from that which halves each one."""
    last = min(int(rank), halving.shape[1] - 1)
    best = np.fmax.reduce(np.fmin.reduce(halving[:, : last + 1], axis=1))
    return float((np.fmax.reduce(halving, axis=None) if np.isnan(best) else best) * (last / rank) ** 4)


def _halving_across(halving: Array, penalty: Array, is_curved: bool) -> tuple[float, float]:
    """The λ of a penalty across the curves that halve its first penalized function, and the margin's third function.

    Those are the same, unless the margin is a smooth of a variable's values, which lacks the constant.
    """
    roughness = np.unique(penalty[halving > 0])[: 1 + is_curved]
    values = [float(np.fmax.reduce(halving[penalty == each])) for each in roughness] or [np.nan]
    return values[0], values[-1]


def _unexplained_shares(layout: Layout, gram: Array, has_random: bool) -> Array:
    """For the constant function of each column, the share of its information that the others leave.

    The others are the unpenalized columns and any random effects, whose penalty is part of `gram`.
    """
    level = layout.level_index[layout.level_index < len(gram)]
    level = level if has_random else level[~layout.is_random[level]]
    is_free = ~layout.penalties()[0][:, level].any(axis=0) | layout.is_random[level]
    sizes = np.sqrt(np.maximum(gram.diagonal()[level], 1e-300))
    correlations = gram[np.ix_(level, level)] / sizes / sizes[:, None]
    inverse = np.linalg.pinv(correlations[np.ix_(is_free, is_free)], 1e-12, hermitian=True)
    left = 1 - np.einsum("ij,ij->i", correlations[:, is_free] @ inverse, correlations[:, is_free])
    left[is_free] = 1 / np.maximum(inverse.diagonal(), 1)
    shares = np.zeros(len(gram))
    shares[level] = left.clip(min=1e-12)
    return shares


def coarse_bases(layout: Layout, found: list[Details]) -> list[str]:
    """A warning of the effects with significant detail that their basis cannot hold, and that biases them plainly."""
    sizes: dict[Block, float] = {}
    for details in found:
        for row, owners in enumerate(details.owners):
            if not owners or not details.rank(row, _WARNING_LEVEL, is_widespread=False):
                continue
            for block in (layout.block(owner.label) for owner, _ in owners):
                assert block.along
                basis = block.along(details.positions)
                lost = details.effects[row] - basis @ np.linalg.lstsq(basis, details.effects[row], rcond=None)[0]
                rank = details.rank(row, _WARNING_LEVEL, lost, is_widespread=False)
                if rank and details.largest_bias(row, lost) > _WARNING_BIAS:
                    size = FUNCTIONS_PER_RANK * max(_MARGIN * rank, block.along.size)
                    sizes[block] = max(sizes.get(block, 0), min(size, len(details.positions)))
    if not sizes:
        return []
    name = layout.response.name
    return [
        f"The basis along t is too small for {', '.join(block.label for block in sizes)}: the curves show detail that "
        f"it cannot hold, so the estimate is biased and its bands and regions mislead. Write curve({name}, "
        f"k={int(max(sizes.values()))}), with no smaller k_response= in those terms."
    ]
