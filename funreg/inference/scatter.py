"""How the training responses scatter about their fitted means, which is what limits for a new one must allow for.

The variance of a response is φ V(μ) / size. Where the family does not fix φ, it is the mean of (r² + se²) size / V over
the residuals r and the standard errors of their fitted means. For least squares that is the usual RSS / (n − p).
Response curves have a φ at each position, whatever the family, since curves differ by more than counts would.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from funreg._typing import Array
from funreg.designs import Arrow, Partitions, Predictors
from funreg.designs.rows import unit_lengths
from funreg.engine import Chunk
from funreg.engine.along_curves import AlongCurves
from funreg.engine.joint import predictors_of
from funreg.errors import FunregError
from funreg.families import Family, Gaussian
from funreg.inference.fits import LikelihoodFit

_LEAST_POINTS = 30  # for one φ; neighbouring positions with fewer share theirs
_MOST_EXTREMES = 1001
_DF_OF_A_CLUSTER = 2.0  # as if its rows had a correlation of 0.7


@dataclass(frozen=True, eq=False)
class CurveShape:
    """How far whole curves stray, in normal scores."""

    loadings: Array  # at the response's grid; the scores are about these times standard normals, plus white noise
    noise: float
    extremes: Array  # the largest score of each training curve, sorted and thinned


@dataclass(frozen=True, eq=False)
class Scatter:
    """φ and its degrees of freedom at some positions; a scalar response has one."""

    positions: Array
    dispersion: Array
    df: Array
    has_sizes: bool  # whether the weights are precisions, exposures or trials, rather than counts of rows
    is_whole: bool  # whether a discrete family's counts are whole numbers
    shapes: list[CurveShape]  # of curves about their fit; then about the fit without its random effects, if it has any

    @classmethod
    def of(cls, fit: LikelihoodFit, sample: Partitions[Chunk], covariance: Arrow) -> Self:
        family = fit.family
        has_curves = fit.layout.response.grid is not None
        has_sizes = _has_sizes(fit, sample)
        is_whole = not sample.sum(_count_fractions, family, has_sizes)
        positions = fit.layout.positions if has_curves else np.zeros(1)
        source = _Source(family, fit.coef, fit.layout.owners, has_sizes, is_whole, positions)
        is_free = family.has_scale or "sigma" in family.predictions or (family.is_discrete and fit.is_robust)
        if not (has_curves or is_free):
            df = np.full(1, max(fit.df_resid, 1) if family.estimates_spread else np.inf)
            return cls(positions, np.ones(1), df, has_sizes, is_whole, [])

        bins = _Bins.of(fit, sample, source, covariance)
        shapes = [_shape(fit, sample, source, bins)] if has_curves else []
        if has_curves and (random := [block.index for block in fit.layout.blocks if block.term.grouping]):
            coef = fit.coef.copy()
            coef[np.concatenate(random)] = 0
            source = replace(source, coef=coef)
            shapes.append(_shape(fit, sample, source, _Bins.of(fit, sample, source, None)))
        dispersion = (bins.squares + bins.errors) * (1 + bins.shortfall)
        df = np.maximum(bins.df / (1 + dispersion * bins.kurtosis / 2), 1)
        if fit.clusters is not None and not any(block.term.grouping for block in fit.layout.blocks):
            df = np.minimum(df, _DF_OF_A_CLUSTER * min(codes.max() for codes in fit.groupings))
        return cls(bins.positions, dispersion, df, has_sizes, is_whole, shapes)

    def at(self, t: Array | None) -> tuple[Array, Array]:
        """φ and its degrees of freedom."""
        t = self.positions if t is None else t
        return np.interp(t, self.positions, self.dispersion), np.interp(t, self.positions, self.df)


def _has_sizes(fit: LikelihoodFit, sample: Partitions[Chunk]) -> bool:
    family = fit.family
    has_weights = fit.training.binding.weights is not None
    if len(fit.layout.response.variables) > 1:
        if has_weights:
            raise FunregError("Limits for new observations need the trials of cbind() without weights. Leave them out.")
        return True
    if family.is_surveyed or not has_weights:
        return False
    is_rate = family.is_discrete and sample.sum(_count_fractions, family, False) > 0
    return is_rate or not family.weights_are_counts


def _count_fractions(chunk: Chunk, family: Family, has_sizes: bool) -> int:
    counts = (chunk.y * chunk.weights if has_sizes else chunk.y)[chunk.weights > 0]
    return int(np.count_nonzero(np.abs(counts - counts.round()) > 1e-3)) if family.is_discrete else 0


class _Points(NamedTuple):
    """A chunk's observations."""

    t: Array
    mean: Array
    slope: Array  # of the mean in the first linear predictor
    variance: Array  # at φ = 1
    sizes: Array
    repeats: Array


@dataclass(frozen=True, eq=False)
class _Source:
    """What gives a chunk its `_Points`."""

    family: Family
    coef: Array
    owners: Array
    has_sizes: bool
    is_whole: bool
    positions: Array

    def points(self, chunk: Chunk) -> _Points:
        t = np.resize(self.positions, len(chunk.y)) if chunk.times is None else chunk.times
        is_seen = chunk.weights > 0
        sizes = np.where(is_seen & self.has_sizes, chunk.weights, 1.0)
        if self.owners.any():
            mean, log_sigma = predictors_of(chunk.design, self.owners, self.coef, chunk.offset)
            return _Points(t, mean, np.ones(len(mean)), np.exp(2 * log_sigma), sizes, chunk.weights)
        eta = chunk.predictor(self.coef)
        mean = self.family.mean(eta)
        variance = self.family.variance(mean) / sizes
        return _Points(t, mean, self.family.slope(eta), variance, sizes, chunk.weights / sizes)


class _Bins(NamedTuple):
    """Means over runs of positions."""

    positions: Array
    squares: Array  # of the Pearson residuals
    errors: Array  # the variance of the fitted means, in the same units
    shortfall: Array  # the share by which a fitted mean's V is too large, on average, where V is convex
    kurtosis: Array  # the excess of a response at φ = 1, which makes φ less certain
    counts: Array  # of independent observations

    @classmethod
    def of(cls, fit: LikelihoodFit, sample: Partitions[Chunk], source: _Source, covariance: Arrow | None) -> "_Bins":
        sums = sample.sum(_sums_by_position, source, covariance)
        sums = sums[:, sums[0] > 0]
        n_points = sums[0]
        least = min(_LEAST_POINTS, 0.8 * fit.n_rows)
        runs = np.minimum((n_points.cumsum() - n_points / 2) // least, max(n_points.sum() // least - 1, 0))
        starts = np.flatnonzero(np.diff(runs, prepend=-1))
        _, repeats, squared_repeats, t, squares, errors, shortfall, kurtosis = np.add.reduceat(sums, starts, axis=1)
        counts = np.minimum(repeats**2 / squared_repeats, fit.n_rows)
        return cls(
            t / repeats, squares / repeats + 1e-300, errors / repeats, shortfall / repeats, kurtosis / repeats, counts
        )

    @property
    def df(self) -> Array:
        return np.maximum(self.counts * self.squares / (self.squares + self.errors), 1)


def _sums_by_position(chunk: Chunk, source: _Source, covariance: Arrow | None) -> Array:
    points = source.points(chunk)
    errors: Any = 0.0
    if covariance is not None and source.owners.any():
        errors = Predictors(chunk.design, source.owners).variance(covariance)[0][0]
    elif covariance is not None:
        errors = np.maximum(chunk.design.variance(covariance), 0) * points.slope**2
    is_seen = points.repeats > 0
    precisions = np.divide(points.repeats, points.variance, out=np.zeros(len(chunk.y)), where=is_seen)
    squares = np.where(is_seen, chunk.y - points.mean, 0) ** 2
    repeats = points.repeats
    shortfall, kurtosis = _skewed_parts(source.family, points, errors)
    rows = [is_seen, repeats, repeats**2, repeats * points.t, precisions * squares, precisions * errors]
    rows += [repeats * shortfall, repeats * kurtosis]
    places = source.positions.searchsorted(points.t).clip(max=len(source.positions) - 1)
    return np.array([np.bincount(places, np.nan_to_num(row), len(source.positions)) for row in rows])


def _skewed_parts(family: Family, points: _Points, errors: Array) -> tuple[Any, Any]:
    """se² V″ / 2V and (V′² + V V″) / (V size). Counts need neither, as whole limits have room to spare."""
    if family.is_discrete or not family.is_exponential:
        return 0.0, 0.0
    ones = np.ones(len(points.mean))
    variance, slope, bend = family.variance_series([points.mean, ones, 0 * ones])
    return np.minimum(errors * bend / (2 * variance), 1), (slope**2 / variance + bend) / points.sizes


def _shape(fit: LikelihoodFit, sample: Partitions[Chunk], source: _Source, bins: _Bins) -> CurveShape:
    layout = fit.layout
    assert layout.response.grid is not None
    residuals = sample.map(_standardised, source, bins)
    zero = replace(fit.estimate, family=Gaussian.of(), coef=np.zeros(len(fit.coef)))
    covariance = AlongCurves.learn(residuals, zero, layout.positions, layout.response.basis(), layout.level_index)
    extremes = np.sort(np.concatenate(sample.collect(_extremes, source, bins)))
    kept = np.linspace(0, len(extremes) - 1, min(len(extremes), _MOST_EXTREMES)).round().astype(int)
    return CurveShape(covariance.functions(layout.response.grid), float(covariance.noise), extremes[kept])


def _standardised(chunk: Chunk, source: _Source, bins: _Bins) -> Chunk:
    points = source.points(chunk)
    sd = np.sqrt(points.variance * np.interp(points.t, bins.positions, bins.squares))
    is_seen = (points.repeats > 0) & (sd > 0)
    residuals = np.divide(chunk.y - points.mean, sd, out=np.zeros(len(sd)), where=is_seen)
    return replace(chunk, y=residuals, weights=is_seen.astype(float), offset=0.0)


def _extremes(chunk: Chunk, source: _Source, bins: _Bins) -> Array:
    """Each curve's largest normal score, studentised as if the curve had had no part in φ."""
    from scipy.special import ndtri, stdtr

    points = source.points(chunk)
    squares, counts, df = (np.interp(points.t, bins.positions, each) for each in (bins.squares, bins.counts, bins.df))
    with np.errstate(all="ignore"):
        law = source.family.law(points.mean, squares * points.variance, points.sizes, source.is_whole)
        below = law.cdf(chunk.y - 1e-9 * np.sqrt(squares * points.variance) - 1e-9 * np.abs(chunk.y))
        scores = np.maximum(np.maximum(ndtri(below), -ndtri(law.cdf(chunk.y))), 0)
    scores = np.where(points.repeats > 0, np.nan_to_num(scores), 0).clip(max=8) ** 2
    df = np.maximum(df - 1, 1)
    studentised = np.sqrt(scores * df / np.maximum(counts - scores, 0.01 * counts))
    lengths = unit_lengths(chunk.design)
    starts = (lengths.cumsum() - lengths)[lengths > 0]
    is_seen = np.add.reduceat(points.repeats, starts) > 0
    return np.maximum.reduceat(-ndtri(stdtr(df, -studentised)), starts)[is_seen].clip(max=8)
