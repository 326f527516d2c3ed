"""The variance components of a scalar mixed model: standard deviations and correlations, with their intervals."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.engine import Chunk
from funreg.engine.joint import predictors_of
from funreg.engine.variances import Variances, entries, indicators
from funreg.errors import check_between, plural
from funreg.inference.fits import LikelihoodFit
from funreg.layout import Block, Layout
from funreg.terms import Frame

FEW_LEVELS = 5  # with fewer, the 95% interval of a standard deviation spans a factor of over six at best
_NO_EDF = 1e-3  # the search for a variance whose best value is zero stops with about 1e-5 degrees of freedom left
_LATENT_VARIANCES = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}


@dataclass(frozen=True, eq=False)
class VarianceComponents:
    """A row for each variance and covariance of the random effects, and last the residual variance."""

    groups: list[str]
    terms: list[str]
    pairs: Array  # the rows of the two variances that each row links, which for a variance are both its own
    moments: Array  # the variance or covariance; NaN if the data do not determine it
    errors: Array  # the covariance matrix of the moments; zero for those without an interval
    df: Array  # of the mean square that a variance is a part of
    shares: Array
    notes: list[str]

    @classmethod
    def of(cls, fit: LikelihoodFit, variances: Variances) -> Self:
        from scipy.linalg import block_diag

        groups, terms, notes = [], [], []
        effects = []
        start = 0
        for block, squares in zip(fit.layout.random, fit.training.frames.sum(_squares, fit.layout), strict=True):
            places = entries(len(block.term.variates))
            groups += [_factor_name(block)] * len(places)
            terms += [block.prefix + block.term.variates[a] for a, _ in places]
            effects.append(effect := _Effect.of(fit, block, variances, start, squares / fit.n_rows))
            notes += effect.notes
            start += len(places)

        residual = _residual_variance(fit, variances.scale)
        of_scale = variances.covariance[-1, -1]
        moments = np.concatenate([*(effect.moments for effect in effects), [residual + 0 * of_scale]])
        change = block_diag(*(effect.change for effect in effects), residual)
        errors = change @ np.nan_to_num(variances.covariance) @ change.T * (not fit.family.is_surveyed)
        df = np.concatenate([*(effect.df for effect in effects), [2 / of_scale if of_scale > 0 else np.nan]])
        parts = np.concatenate([*(effect.weights for effect in effects), [1.0]]) * moments
        is_of_mean = np.concatenate([*(np.full(len(effect.df), effect.is_of_mean) for effect in effects), [True]])
        total = parts[is_of_mean].sum() if fit.layout.blocks[0].prefix == "" else np.nan
        shares = np.where(is_of_mean, parts / (total or np.nan), np.nan)
        pairs = np.vstack([*(effect.pairs for effect in effects), [start, start]])
        return cls([*groups, "Residual"], [*terms, ""], pairs, moments, errors, df, shares, list(dict.fromkeys(notes)))

    def table(self, alpha: float) -> pd.DataFrame:
        """The rows of `variance_components`."""
        check_between("alpha", alpha, 0, 1)
        is_variance = self.pairs[:, 0] == self.pairs[:, 1]
        numbers = [(self._deviation if own else self._correlation)(j, alpha) for j, own in enumerate(is_variance)]
        others = [np.nan if own else self.terms[b] for own, b in zip(is_variance, self.pairs[:, 1], strict=True)]
        terms = [term or np.nan for term in self.terms]
        labels = pd.DataFrame({"group": self.groups, "term": terms, "other": others}, dtype=object)
        return labels.join(pd.DataFrame(numbers, columns=["estimate", "lower", "upper"])).assign(share=self.shares)

    def _deviation(self, row: int, alpha: float) -> Array:
        """A standard deviation and its limits.

        An estimated variance is a mean square τ less the noise in it. τ is taken for a multiple of a χ² variable, with
        the variance of that estimate, so the limits of the variance are τ (df/χ² − 1) from it, and at least zero.
        """
        from scipy.special import chdtri

        variance, df = self.moments[row], self.df[row]
        if not (self.errors[row, row] > 0 and df > 0):
            return np.array([np.sqrt(variance), np.nan, np.nan])
        mean_square = np.sqrt(df * self.errors[row, row] / 2)
        limits = variance + mean_square * (df / chdtri(df, np.array([alpha / 2, 1 - alpha / 2])) - 1)
        return np.sqrt(np.maximum([variance, *limits], 0))

    def _correlation(self, row: int, alpha: float) -> Array:
        """A correlation and its limits.

        The estimate is taken for m times the correlation r of the levels' own noisy estimates, and r gets Fisher's
        interval. Since Var(r) is (1 − r²)²/df, the estimate's variance determines m. That also serves at ±1.
        """
        from scipy.special import ndtri

        rows = [row, *self.pairs[row]]
        covariance, first, second = self.moments[rows]
        if not (size := np.sqrt(first * second)) > 0:
            return np.full(3, np.nan)
        estimate = np.clip(covariance / size, -1, 1)
        slopes = np.array([1 / size, -estimate / (2 * first), -estimate / (2 * second)])
        df = self.df[self.pairs[row]].min()
        if not (spread := df * slopes @ self.errors[np.ix_(rows, rows)] @ slopes) > 0:
            return np.array([estimate, np.nan, np.nan])
        multiple = np.sqrt(spread) / 2 + np.sqrt(spread / 4 + estimate**2)
        if df <= 2:
            return np.array([estimate, -1, 1])
        margin = -ndtri(alpha / 2) / np.sqrt(df - 2)
        limits = multiple * np.tanh(np.arctanh(estimate / multiple) + np.array([-margin, margin]))
        return np.clip([estimate, *limits], -1, 1)


@dataclass(frozen=True, eq=False)
class _Effect:
    """The rows of one random effect."""

    pairs: Array
    moments: Array
    change: Array  # the derivatives of the moments in the entries of the covariance on its principal axes
    df: Array
    weights: Array  # of each moment in the variance that the effect adds to an average row
    is_of_mean: bool
    notes: list[str]

    @classmethod
    def of(cls, fit: LikelihoodFit, block: Block, variances: Variances, start: int, squares: Array) -> Self:
        """`squares` is the mean of zz' for the columns z of a level's coefficients."""
        loadings = block.term.loadings
        inverse = np.linalg.inv(loadings)
        size = len(loadings)
        rows, columns = entries(size).T
        matrices = indicators(size)
        own = slice(start, start + len(rows))
        sp = fit.sp_of(block)

        is_unknown = np.isnan(variances.covariance.diagonal()[own]).any() or not sp.all()
        is_unknown = is_unknown or fit.estimate.aliased[block.index].any()
        information = variances.information[own, own]
        is_zero = (fit.estimate.edf[block.by_level].sum(axis=0) < _NO_EDF) & information.any()
        on_axes = np.full(size, np.nan) if is_unknown else np.where(is_zero, 0, variances.scale / sp)
        change = (loadings @ matrices @ loadings.T)[:, rows, columns].T

        # A variance's mean square has tr(PV)² / tr(PVPV) degrees of freedom: k − 1 for k levels of the same size.
        # V is the change in the responses' covariance that goes with an error in that variance.
        directions = change @ variances.covariance[own, own]
        spreads = 2 * np.sum(directions @ information * directions, axis=1)
        df = (directions @ variances.loads[own]) ** 2 / np.where(spreads > 0, spreads, np.nan)
        weights = np.tensordot(matrices, inverse.T @ squares @ inverse, 2)
        notes = _notes(block, bool(is_unknown), is_zero)
        return cls(start + entries(size), change[:, :size] @ on_axes, change, df, weights, not block.prefix, notes)


def _factor_name(block: Block) -> str:
    assert block.term.random_factor
    return block.term.random_factor[0].name


def _notes(block: Block, is_unknown: bool, is_zero: Array) -> list[str]:
    """What is wrong with the estimate of a random effect's variances, or unusual about it."""
    assert block.term.random_factor
    name, count = _factor_name(block), len(block.term.random_factor[1])
    notes = []
    if is_unknown:
        notes.append(
            f"The data do not determine the variance of {block.label}, since they cannot tell it from another term or "
            "from the residuals. Leave one of them out."
        )
    elif is_zero.all():
        notes.append(
            f"The variance of {block.label} is estimated as zero: the levels of {name} differ no more than chance "
            "would make them. Its upper limit shows how large it could still be."
        )
    elif is_zero.any():
        what = "a correlation of ±1" if len(is_zero) == 2 else "a singular covariance matrix"
        notes.append(
            f"The effects in {block.label} have {what}, so the data show fewer kinds of variation than it has columns. "
            "The estimates hold. Fewer columns, or || for independent ones, may fit as well."
        )
    if count < FEW_LEVELS:
        notes.append(
            f"{name} has only {plural(count, 'level')}, which are too few to estimate a variance well. If these "
            f"levels are all that matter, enter C({name}) as an ordinary term."
        )
    return notes


def _squares(frame: Frame, layout: Layout) -> list[Array]:
    return [(columns := block.level_columns(frame)).T @ columns for block in layout.random]


def _residual_variance(fit: LikelihoodFit, scale: float) -> float:
    """That of an observation of weight one, on the scale of the linear predictor.

    For classes and survival times it is that of the latent variable behind them. Otherwise it is the delta method's at
    the mean response (Nakagawa, Johnson and Schielzeth 2017, J. R. Soc. Interface 14).
    """
    family = fit.family
    if family.response_kind == "survival":
        return _LATENT_VARIANCES["cloglog"]
    is_latent = family.response_kind == "classes" or (family.is_binary and not family.has_scale)
    if is_latent and family.link in _LATENT_VARIANCES:
        return _LATENT_VARIANCES[family.link]
    if "sigma" in family.predictions:
        return fit.sample.sum(_total_variance, fit.layout.owners, fit.coef) / fit.n_rows
    total, weight = fit.sample.sum(_total_response)
    mean = np.array([total / weight])
    with np.errstate(all="ignore"):
        slope = 1.0 if family.link == "identity" else family.slope(family.predictor(mean))
        return float(np.ravel(scale * family.variance(mean) / slope**2)[0])


def _total_variance(chunk: Chunk, owners: Array, coef: Array) -> float:
    return float(np.exp(2 * predictors_of(chunk.design, owners, coef, chunk.offset)[1]).sum())


def _total_response(chunk: Chunk) -> tuple[float, float]:
    return float(chunk.weights @ chunk.y), float(chunk.weights.sum())
