"""The detail that a fit has left in the residuals of response curves, for each effect and at each scale.

The residuals are regressed on the terms' columns at each position. That gives a curve δ(t) for each column, and each
cluster's share of its sampling error. A *detail* is the second difference of δ's means over three adjacent runs of
1, 2, 4, ... positions, and its variance is a sandwich. Details vanish if the fit is right, however the residuals are
correlated. They show a sharp feature even where it is smaller than the pointwise standard error, since smooth errors
cancel from them (Davies and Kovac 2001, Ann. Statist. 29).
"""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from funreg._typing import Array
from funreg.bases.splines import thin
from funreg.designs import Partitions, sum_by
from funreg.designs.rows import level_columns, unit_lengths
from funreg.engine.gaps import GapModel
from funreg.engine.working import predictor_layers
from funreg.families import LINKS, Family
from funreg.inference.sandwich import Clustered
from funreg.layout import Block, Layout
from funreg.layout.resolution import leading_columns

_POINTS_PER_BIN = 30  # for curves at their own times: enough for a normal approximation
_FEWEST_BINS = 50  # if there are the points for them; curves with many points get two bins for each
_KEPT = 0.9  # of the variance. Doubling a run keeps half for white noise, and 0.9 if neighbours have correlation 0.8.
_WIDESPREAD = 2.0  # a scale's sum of squares over its noise, at which it holds as much signal as noise
_NEGLIGIBLE = 0.01  # of the pointwise variance. A detail below a tenth of a standard error harms no band.


@dataclass(frozen=True, eq=False)
class Details:
    """δ for some columns of one linear predictor. The last row is the mean residual curve."""

    owners: list[
        list[tuple[Block, int]]
    ]  # the blocks that each row speaks for, each with the number of a set of columns
    positions: Array
    effects: Array  # rows x positions
    df: Array  # of their variances
    of_means: list[Array]  # for each scale, the variances of the runs' means
    of_details: list[Array]

    @classmethod
    def of(
        cls,
        parts: Partitions[Clustered],
        layout: Layout,
        family: Family,
        coef: Array,
        scale: float,
        gaps: GapModel | None = None,
    ) -> list[Self]:
        """For each linear predictor that has effects along t. Random effects count as part of the residuals.

        With `gaps`, the mean's residual curves are completed, so that smooth errors cancel from their details too.
        """
        found = []
        positions = _positions(parts, layout)
        fixed = np.where(layout.is_random, 0.0, coef)
        for number, prefix in enumerate(dict.fromkeys(block.prefix for block in layout.blocks)):
            blocks = [b for b in layout.blocks if b.prefix == prefix and b.grid is not None and not b.term.grouping]
            columns = [(block, j) for block in blocks for j in leading_columns(block)]
            if not columns:
                continue
            index = np.array([block.index.reshape(block.term.size, -1)[j, 0] for block, j in columns])
            model = family, layout.owners, number, coef, fixed
            tables = parts.lazy().map(_Table.of, *model, index, positions, None if number else gaps)
            owners = [[(block, int(block.term.column_sets()[:, j].argmax()))] for block, j in columns]
            of_mean = [owner for (owner,) in owners if owner[0].spans_constant]
            is_saturating = family.link == "log" or LINKS[family.link].is_probability  # a mean of zero lies at infinity
            event = scale if is_saturating and not number else 0.0
            regressions = _regress(tables.kept() if len(tables) <= 2 else tables, event)
            found.append(cls([*owners, of_mean], positions, *regressions))
        return found

    def rank(self, row: int, level: float, effect: Array | None = None, is_widespread: bool = True) -> float:
        """The least rank of a smoother that leaves no significant detail of a row, or of an `effect` in its place.

        That is zero if there is none to start with. The level holds over all scales and positions, by Bonferroni's
        inequality. With `is_widespread`, a scale's details also count together, if they hold more signal than noise.
        """
        from scipy.special import fdtri, stdtrit

        effect = self.effects[row] if effect is None else effect
        if not self.of_details:
            return 0.0
        variances = np.concatenate([each[row] for each in self.of_details])
        starts = np.cumsum([0, *(each.shape[1] for each in self.of_details[:-1])])  # of each scale's details
        df = np.concatenate([np.minimum(np.minimum(df[:-2], df[1:-1]), df[2:]) for df in _pyramid(self.df[row])])
        distinct, where = np.unique(_rounded(df), return_inverse=True)
        quantiles = np.where(distinct > 0, stdtrit(np.maximum(distinct, 1), level / len(df) / 2), np.inf)
        each_limit = quantiles[where] ** 2 * variances

        # A scale's sum of squares over its mean is about F distributed. Neighbours overlap, so two count as one.
        totals = np.add.reduceat(variances, starts)
        shares = variances / np.repeat(totals, np.diff(starts, append=len(df)))
        counts = np.maximum(0.5 / np.add.reduceat(shares**2, starts), 1)
        ratios = fdtri(counts, np.maximum(counts * np.median(df), 1), 1 - level / len(starts))
        total_limit = np.maximum(ratios, _WIDESPREAD) * totals if is_widespread else np.inf

        def is_plain(curve: Array) -> bool:
            squares = np.concatenate([m[2:] - 2 * m[1:-1] + m[:-2] for m in _pyramid(curve)]) ** 2
            return not ((squares > each_limit).any() or (np.add.reduceat(squares, starts) > total_limit).any())

        if is_plain(effect):
            return 0.0
        ranks = 2 ** np.arange(1, np.log2(4 * len(effect)), 0.25)
        return float(ranks[bisect_left(ranks[:-1], True, key=lambda rank: is_plain(_rough_part(effect, rank)))])

    def smooth_errors(self, row: int) -> int:
        """The fewest runs that keep nearly all the variance of runs half as long; zero if the errors are too rough.

        Smoothing on a finer scale would gain nothing, and could hide an effect that is shaped like the errors.
        """
        variances = [each[row] for each in self.of_means]
        kept = [len(long) for short, long in pairwise(variances) if long.mean() > _KEPT * short.mean()]
        return min(kept, default=0)

    def largest_bias(self, row: int, effect: Array) -> float:
        """The largest mean of `effect` over any run, in the standard errors of the regressions at each position."""
        pairs = zip(_pyramid(effect), self.of_means, strict=True)
        return max((float(np.max(np.abs(means) / np.sqrt(variances[row]))) for means, variances in pairs), default=0.0)


def _positions(parts: Partitions[Clustered], layout: Layout) -> Array:
    """The grid; or for curves at their own times the middles of bins."""
    positions = layout.response.positions
    assert positions is not None
    if not layout.response.is_ragged:
        return positions
    points, n_rows = parts.sum(_count_points)
    return thin(positions, max(min(points // _POINTS_PER_BIN, max(_FEWEST_BINS, 2 * points // n_rows)), 1))


def _count_points(part: Clustered) -> tuple[int, int]:
    return len(part.chunk.y), len(part.clusters)


def _rounded(df: Array) -> Array:
    """Down to one of a few values, for each of which a t quantile is worth finding."""
    return np.where(df < 1, 0, 2 ** (np.floor(8 * np.log2(df)) / 8))


def _rough_part(curve: Array, rank: float) -> Array:
    """What a penalty on second differences takes from a curve, if it halves the cosine with `rank` half waves."""
    from scipy.linalg import cho_solve_banded, cholesky_banded

    bands = np.array([[1.0], [-4.0], [6 + (np.pi * rank / len(curve)) ** 4]]).repeat(len(curve) - 2, axis=1)
    return np.convolve(cho_solve_banded((cholesky_banded(bands), False), np.diff(curve, 2)), [1, -2, 1])


def _pyramid(values: Array) -> Iterator[Array]:
    """The means over runs of 1, 2, 4, ... along the last axis, while there are three. The last run may be short."""
    while (size := values.shape[-1]) >= 3:
        yield values
        halved = values[..., ::2].copy(order="K")
        halved[..., : size // 2] += values[..., 1::2]
        halved[..., : size // 2] *= 0.5
        values = halved


@dataclass(frozen=True, eq=False)
class _Table:
    """Working residuals and weights as curves x positions, and the columns as (1 or positions) x curves x columns."""

    residuals: Array
    weights: Array
    columns: Array
    clusters: Array

    @classmethod
    def of(
        cls,
        part: Clustered,
        family: Family,
        owners: Array,
        predictor: int,
        coef: Array,
        fixed: Array,
        index: Array,
        positions: Array,
        gaps: GapModel | None,
    ) -> Self:
        layer = predictor_layers(part.chunk, family, owners, coef)[predictor]
        residuals = layer.y - layer.design.dot(fixed * (owners == predictor))
        columns = level_columns(layer.design, index)
        shape = len(unit_lengths(layer.design)), len(positions)
        if layer.times is None:
            weights = layer.weights
            if gaps:
                residuals, weights = gaps.completed(part.chunk, family, coef, residuals)
            return cls(residuals.reshape(shape), weights.reshape(shape), columns, part.clusters)
        cells = layer.design.units * shape[1] + np.searchsorted((positions[1:] + positions[:-1]) / 2, layer.times)
        values = np.column_stack([np.ones(len(cells)), residuals, columns]) * layer.weights[:, None]
        sums = sum_by(cells, shape[0] * shape[1], values).reshape(*shape, -1)
        means = sums[..., 1:] / np.where(sums[..., :1] > 0, sums[..., :1], 1)
        return cls(means[..., 0], sums[..., 0], means[..., 1:].transpose(1, 0, 2), part.clusters)

    def combined(self, coefs: Array) -> Array:
        """The columns times a row of coefficients for each position."""
        if len(self.columns) == 1:
            return self.columns[0] @ coefs.T
        return np.einsum("gia,ga->ig", self.columns, coefs)

    def normal_equations(self) -> tuple[Array, Array, Array]:
        """X'WX and X'Wr at each position; then the sums of the weights and of the weighted residuals."""
        x = self.columns
        weighted = self.weights * self.residuals
        totals = np.array([self.weights.sum(axis=0), weighted.sum(axis=0)])
        if len(x) > 1:
            gram = (x * self.weights.T[:, :, None]).transpose(0, 2, 1) @ x
            return gram, np.einsum("gia,ig->ga", x, weighted), totals
        gram = np.stack([self.weights.T @ (x[0] * column[:, None]) for column in x[0].T], axis=1)
        return gram, weighted.T @ x[0], totals

    def errors(self, inverses: Array, effects: Array, totals: Array) -> tuple[Array, Array, list[Array], list[Array]]:
        """Sums over the clusters: of their shares in δ's variance under independence and of the squares of those, at
        each position; then of their squared errors in the runs' means and in the details, at each scale."""
        weighted = self.weights * (self.residuals - self.combined(effects))
        count = int(self.clusters.max()) + 1
        is_by_curve = count == len(self.clusters)
        rows = []
        for j in range(effects.shape[1] + 1):
            influence = self.combined(inverses[:, j]) if j < effects.shape[1] else 1 / totals
            shares, errors = influence**2 * self.weights, influence * weighted
            if not is_by_curve:
                shares, errors = sum_by(self.clusters, count, shares), sum_by(self.clusters, count, errors)
            scales = [_run_squares(means) for means in _pyramid(np.asfortranarray(errors))]
            rows.append((shares.sum(axis=0), _squares(shares), *zip(*scales, strict=True)))
        shares, squares, of_means, of_details = zip(*rows, strict=True)
        return np.array(shares), np.array(squares), _by_scale(of_means), _by_scale(of_details)


def _squares(rows: Array) -> Array:
    return np.einsum("ig,ig->g", rows, rows)


def _run_squares(means: Array) -> tuple[Array, Array]:
    """The sums over the rows of the squared means, and of their squared second differences."""
    own = _squares(means)
    near, far = (np.einsum("ig,ig->g", means[:, lag:], means[:, :-lag]) for lag in (1, 2))
    return own, np.maximum(own[:-2] + 4 * own[1:-1] + own[2:] - 4 * (near[:-1] + near[1:]) + 2 * far, 0)


def _by_scale(rows: tuple[tuple[Array, ...], ...]) -> list[Array]:
    return [np.array(scale) for scale in zip(*rows, strict=True)]


def _regress(tables: Partitions[_Table], event: float) -> tuple[Array, Array, list[Array], list[Array]]:
    """δ, the degrees of freedom of its variances, and the variances of its means and of its details at each scale.

    Where no curve has an event, all residuals are alike and the sandwich is zero. So each variance gains what one more
    event would give it (Agresti and Coull 1998, Am. Stat. 52). `event` is the size of an event's score.
    """
    gram, target, (totals, sums) = tables.sum(_Table.normal_equations)
    if len(gram) < 3:
        return np.zeros((gram.shape[1] + 1, len(gram))), np.ones((gram.shape[1] + 1, len(gram))), [], []
    sizes = np.sqrt(gram.diagonal(axis1=1, axis2=2))
    units = np.divide(1, sizes, out=np.zeros(sizes.shape), where=sizes > 0)
    units = units[:, :, None] * units[:, None, :]
    inverses = np.linalg.pinv(gram * units, 1e-12, hermitian=True) * units
    effects = np.einsum("gab,gb->ga", inverses, target)
    totals = np.where(totals > 0, totals, np.inf)
    shares, squares, of_means, of_details = tables.sum(_Table.errors, inverses, effects, totals)

    # Satterthwaite's rule, less what the columns take. A level with a single curve has nothing left.
    counts = shares**2 / (squares + 1e-300)
    spent = np.einsum("gab,gab->g", inverses, gram).round()
    df = np.maximum(counts * (1 - spent / np.maximum(counts.max(axis=0), 1e-3)), 1e-3)
    df[counts < 1.5] = 1e-3
    inflation = (counts / np.maximum(df, 1)).clip(min=1)
    dispersion = of_means[0][-1].sum() / max(shares[-1].sum(), 1e-300)
    negligible = _NEGLIGIBLE * np.maximum(of_means[0], _NEGLIGIBLE * dispersion * shares)
    floors = _pyramid(negligible + event**2 * shares / totals + 1e-300)
    for scale, (floor, factor) in enumerate(zip(floors, _pyramid(inflation), strict=True)):
        of_means[scale] = of_means[scale] * factor + floor / 2**scale
        of_details[scale] = of_details[scale] * factor[:, 1:-1] + floor[:, 1:-1] / 2**scale
    return np.vstack([effects.T, sums / totals]), df, of_means, of_details
