"""Tests that a term is zero which hold whatever the correlation inside clusters.

A Wald test would inherit the term's smoothing parameter, which was chosen to suit the same noise. These are score
tests, and never see it. The model is fitted without the term, and the term's columns are made orthonormal to the rest
and to each other, smoothest first. Cluster c has the score u_c in those directions.

The statistic is |Σu_c|² / Σ|u_c|². Direction (k, l), the k-th smoothest across curves and the l-th along t, has weight
1 / kl², and each l is divided by its own variance. Were the term zero, each u_c could as well have had the other sign
(Hemerik, Goeman and Finos 2020, JRSS B 82). The first three cumulants under such flips are known exactly, and the
p-value is from the shifted chi-squared that has them.

That has power against broad effects. For a response curve `local_test.py` looks for narrow ones in the same scores,
and the p-value is the harmonic mean of the two (Wilson 2019, PNAS 116): twice the smaller if only one is small.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from funreg._typing import Array
from funreg.designs import Arrow, GroupedDesign, InverseRoot, Partitions
from funreg.engine import Estimate
from funreg.inference.local_test import LocalScores
from funreg.inference.quadratic_form import exceedance
from funreg.inference.sandwich import Clustered, ClusterScores, score_residuals
from funreg.inference.term_tests import UNTESTABLE, TermTest
from funreg.layout import Block, Layout

_TOLERANCE = 1e-2  # of the CL2 series; a p-value needs fewer digits than a standard error
_STIFFNESS = 1e4  # the penalty that holds a random effect at zero, over its information
_LOOSENESS = 1e-3  # and that which leaves one all but free


@dataclass(eq=False)
class NullFit:
    """The model without a term: the root of its H⁻¹, and the step from its coefficients to the fit's."""

    root: InverseRoot
    step: Array


class GivenCovariance(NamedTuple):
    """A covariance of the scores that comes from the whole fit's residuals, so that the test is an F test."""

    of_scores: Callable[[InverseRoot], Array]  # in the directions that are the columns of a root
    df: float


class ScoreTests:
    """The tests of one fit's terms."""

    def __init__(
        self,
        parts: Partitions[Clustered],
        fit: Estimate,
        layout: Layout,
        information: Arrow,
        aliased: Array,
        is_nested: bool,
    ) -> None:
        self.parts = parts
        self.fit = fit
        self.information = information
        self.aliased = aliased
        self.is_nested = is_nested
        self.positions = np.empty(0) if layout.response.grid is None else layout.positions
        self.shared = len(information.head)
        self.ridge, self.prior = np.zeros((2, len(fit.coef)))
        self.penalty = fit.penalty.copy()
        diagonal = information.diagonal()
        for block in layout.blocks:
            sizes = diagonal[block.index]
            self.ridge[block.index] = 1e-12 * (sizes + 1e-4 * sizes.max()) + 1e-200
            if block.term.grouping:
                self.prior[block.index] = fit.penalty[block.index] * (not (block.is_grouped and is_nested))
            elif block.along and 4 * self.shared < fit.nobs:
                # Smoothing the other terms along t would leave their bias in every residual curve alike.
                self.penalty[block.index] = np.repeat(fit.penalty[block.index][:: block.along.size], block.along.size)

    def _root(self, order: Array, penalty: Array) -> InverseRoot:
        """K for the shared coefficients in `order`. It is triangular, so its columns are Gram-Schmidt's."""
        for ridge in (1, 1e2, 1e4, 1e6):
            whole = self.information.plus_diagonal(penalty + ridge * self.ridge)
            try:
                root = InverseRoot.of(Arrow(whole.head[np.ix_(order, order)], whole.border[..., order], whole.blocks))
                break
            except np.linalg.LinAlgError:
                if ridge == 1e6:
                    raise
        head = np.zeros((self.shared, len(order)))
        head[order] = root.head
        return replace(root, head=head)

    def _null(self, root: InverseRoot, index: Array, penalty: Array) -> NullFit:
        """One Newton step from the fit, which is exact for a Gaussian model. The other terms get this penalty."""
        dropped = np.zeros(len(penalty))
        dropped[index] = self.fit.coef[index]
        gradient = self.information @ dropped + (self.fit.penalty - penalty) * self.fit.coef
        return NullFit(root, dropped - root.solve(gradient))

    def of_fixed(self, block: Block, errors: Array, given: GivenCovariance | None = None) -> TermTest:
        """The test of a term that is no random effect, by the clusters' own scores or with a `given` covariance.

        The columns of `errors` are independent errors of the coefficients that the residuals do not show.
        """
        across, along = _ranks(block)
        order = np.lexsort((across, np.arange(block.size) % (block.size // block.term.size)))
        order = order[~self.aliased[block.index[order]]]
        index = block.index[order]
        position = order % (block.size // block.term.size)
        others = np.setdiff1d(np.flatnonzero(~self.fit.aliased[: self.shared]), block.index)
        penalty = self.penalty.copy()
        penalty[block.index] = 0
        both = self._root(np.append(others, index), penalty)
        rest, tested = (_columns(both, part) for part in (slice(len(others)), slice(len(others), None)))
        null = self._null(rest, block.index, self.penalty)
        scores = self.parts.map(_fixed_scores, self.fit, null, tested, self.is_nested, given is None)

        # A random effect that spans clusters is a normal term in the total, with the model's variance.
        directions = np.vstack([tested.head, tested.border.reshape(-1, len(index))])
        total = scores.sum(_total) - (self.prior * (self.fit.coef - null.step)) @ directions
        is_random = self.prior > 0
        extra = self.fit.scale * (directions[is_random].T * self.prior[is_random]) @ directions[is_random]
        unseen = (self.information @ errors if errors.size else errors).T @ directions
        extra += unseen.T @ unseen
        meat = (given.of_scores(tested) if given else scores.sum(_gram)) + extra
        weights = _studentised(1 / across[order], 1 / along[order] ** 2, position, meat.diagonal())
        weighted = meat * np.sqrt(np.outer(weights, weights))
        if not np.trace(weighted) > 0 or not self._is_identified(tested, index):
            return UNTESTABLE
        if given is None:
            broad = _flip_test(weights @ total**2, weighted, *scores.sum(_diagonal_sums, np.sqrt(weights), weighted))
        else:
            shares = np.bincount(order // (block.size // block.term.size), weighted.diagonal())
            broad = _pooled_test(weights @ total**2, weighted, given.df, shares.sum() ** 2 / (shares @ shares))
        if block.grid is None or np.isnan(broad.pvalue):
            return broad
        local = LocalScores.of(block, order, tested.head[index], across, self.positions)
        df = given.df if given else scores.sum(_count_clusters) - 1
        pvalues = broad.pvalue, local.pvalue(total, meat, df, given is not None)
        return broad._replace(pvalue=2 / sum(1 / max(pvalue, 1e-300) for pvalue in pvalues))

    def _is_identified(self, tested: InverseRoot, index: Array) -> bool:
        """Whether some direction has more than the ridge to stand on."""
        return bool((self.ridge[index] @ tested.head[index] ** 2 < 1e-2).any())

    def of_random(self, block: Block, inside: list[Block], around: list[Block]) -> TermTest:
        """Do the clusters of one level deviate alike? The scores are raw, so they stay as sparse as the design.

        The random effects `inside` its levels are left in the residuals. Those `around` it are taken out as if they
        were fixed, since what shrinkage left of them would look like this one.
        """
        if block.is_grouped and self.is_nested:
            return UNTESTABLE
        index = block.index
        sizes = self.information.diagonal()
        loose = self.penalty.copy()
        for other in around:
            if not (other.is_grouped and self.is_nested):
                loose[other.index] = np.minimum(loose[other.index], _LOOSENESS * _positive(sizes[other.index]))
        penalty = loose.copy()
        for held in (block, *inside):
            penalty[held.index] = _STIFFNESS * _positive(sizes[held.index])
        diagonal = sizes[index]
        stiff = penalty[index]
        root = self._root(np.flatnonzero(~self.fit.aliased[: self.shared]), penalty)
        null = self._null(root, np.concatenate([held.index for held in (block, *inside)]), loose)
        variances = root.variances()
        spent = np.sum((1 - penalty * variances) * ~self.fit.aliased) * block.term.size / block.width
        has_leverage = spent > _TOLERANCE * self.parts.sum(_count_all_clusters)
        scores = self.parts.map(_random_scores, self.fit, null, block, self.is_nested, has_leverage)
        meat = scores.sum(_gram)
        position = np.arange(block.size) % (block.width // block.term.size)
        weights = _studentised(
            np.ones(block.size), 1 / np.tile(_ranks(block)[1], block.levels), position, meat.diagonal()
        )
        meat = (meat * np.sqrt(weights) * np.sqrt(weights)[:, None]).tocsr()
        # The other terms take a share of the levels' variation, which flipping signs would put back.
        if self.is_nested:
            diagonal = diagonal - np.sum(
                (root.blocks.transpose(0, 2, 1) @ self.information.border[..., index]) ** 2, (0, 1)
            )
        free_share = np.bincount(position, 1 / variances[index] - stiff) / np.maximum(
            np.bincount(position, diagonal), 1e-300
        )
        share = float(np.clip(free_share[position] @ meat.diagonal() / max(meat.trace(), 1e-300), 0, 1))
        if share < 1e-3:
            return UNTESTABLE
        sums = scores.sum(_diagonal_sums, np.sqrt(weights), meat)
        return _flip_test(weights @ scores.sum(_total) ** 2, meat, *sums, share=share)


def _positive(information: Array) -> Array:
    return information + 1e-3 * information.mean() + 1e-100


def _columns(root: InverseRoot, chosen: slice) -> InverseRoot:
    return replace(root, head=root.head[:, chosen], border=root.border[..., chosen])


def _ranks(block: Block) -> tuple[Array, Array]:
    """The rank in roughness of each of one level's coefficients, across curves and along t. Ties share theirs."""

    def ranks(roughness: Array) -> Array:
        ordered = np.sort(roughness)
        return (
            ordered.searchsorted(roughness * (1 - 1e-9)) + ordered.searchsorted(roughness * (1 + 1e-9), "right") + 1
        ) / 2

    across = ranks(block.term.roughness())
    along = ranks(block.along.penalty) if block.along else np.ones(1)
    return np.repeat(across, len(along)), np.tile(along, len(across))


def _studentised(across: Array, along: Array, position: Array, variances: Array) -> Array:
    """Weights over each position's variance, with a floor so that directions without noise do not dominate."""
    totals = np.bincount(position, across * variances)
    return across * along / (totals + 0.02 * totals.mean() + 1e-300)[position]


Scores = tuple[Array, Any]  # the total of the plain scores, and each cluster's corrected ones


def _null_residuals(part: Clustered, fit: Estimate, null: NullFit) -> tuple[Array, Array]:
    residuals, weights = score_residuals(part.chunk, fit)
    return residuals + weights * part.chunk.design.dot(null.step), weights


def _fixed_scores(
    part: Clustered, fit: Estimate, null: NullFit, tested: InverseRoot, is_nested: bool, each: bool
) -> Scores:
    residuals, weights = _null_residuals(part, fit, null)
    scores = ClusterScores(part.scored, tested, is_nested)
    design = part.scored.chunk.design
    total = scores.shared.tdot(residuals) @ tested.head if is_nested else tested.tdot(design.tdot(residuals))
    if each:
        residuals = ClusterScores(part, null.root, is_nested).corrected(residuals, weights, _TOLERANCE)
    return total[: tested.head.shape[1]], scores.of(residuals)[0] if each else None


def _random_scores(
    part: Clustered, fit: Estimate, null: NullFit, block: Block, is_nested: bool, has_leverage: bool
) -> Scores:
    """Unless the clusters have leverage, the CL2 correction would change less than its tolerance, and is left out."""
    from scipy.sparse import csr_array

    design = part.chunk.design
    residuals, weights = _null_residuals(part, fit, null)
    corrected = residuals
    if has_leverage:
        corrected = ClusterScores(part, null.root, is_nested).corrected(residuals, weights, _TOLERANCE)
    if block.is_grouped:
        assert isinstance(design, GroupedDesign)
        values = design.within.scores(corrected)[:, block.index[: block.width] - design.shared.size]
        columns = design.codes[:, None] * block.width + np.arange(block.width)
    else:
        values = ClusterScores(part, null.root, is_nested).shared.scores(corrected)[:, block.index]
        columns = np.broadcast_to(np.arange(block.size), values.shape)
    rows = np.broadcast_to(part.clusters[:, None], values.shape)
    used = values != 0
    each = csr_array((values[used], (rows[used], columns[used])), shape=(part.clusters.max() + 1, block.size))
    return design.tdot(residuals)[block.index], each


def _total(scores: Scores) -> Array:
    return scores[0]


def _count_clusters(scores: Scores) -> int:
    return int(scores[1].any(axis=1).sum())


def _count_all_clusters(part: Clustered) -> int:
    return int(part.clusters.max()) + 1


def _gram(scores: Scores) -> Any:
    return scores[1].T @ scores[1]


def _diagonal_sums(scores: Scores, scale: Array, meat: Any) -> tuple[float, float]:
    """What the clusters' products with themselves, which no flip changes, add to tr M² and tr M³."""
    u = scores[1] * scale
    u = u if isinstance(u, np.ndarray) else u.tocsr()
    squares, through = (u * u).sum(axis=1), ((u @ meat) * u).sum(axis=1)
    return squares @ squares, 3 * squares @ through - 2 * np.sum(squares**3)


def _flip_test(statistic: float, meat: Any, second: float, third: float, share: float = 1.0) -> TermTest:
    """Refer |Σu|² to its distribution under flips, of whose degrees of freedom only a `share` are left."""
    from scipy.special import chdtrc

    mean = meat.trace() * share
    variance = 2 * ((meat * meat).sum() - second) * share
    if not variance > 1e-10 * mean**2:
        return UNTESTABLE
    skewness = max(8 * (((meat @ meat) * meat).sum() - third) * share / variance**1.5, 1e-3)
    df = 8 / skewness**2
    pvalue = chdtrc(df, max(df + (statistic - mean) * np.sqrt(2 * df / variance), 0))
    return TermTest(float(meat.trace() ** 2 / (meat * meat).sum() * share), float(statistic / mean), float(pvalue))


def _pooled_test(statistic: float, meat: Array, df: float, across: float) -> TermTest:
    """A sum of F ratios, one for each position. Each has `across` and `df` degrees of freedom."""
    values = np.linalg.eigvalsh(meat)
    ref_df = float(values.sum() ** 2 / (values @ values))
    pooled = df * max(ref_df / across, 1) if df > 3 else df
    excess = (1 - 2 / pooled) / (1 - 2 / df) if df > 3 else 1  # of the ratios' mean over that with one denominator
    return TermTest(ref_df, float(statistic / values.sum()), exceedance(statistic / excess, values, 1.0, pooled))
