"""A separate least-squares regression at each position of the response."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from funreg._resources import check_memory
from funreg._typing import Array
from funreg.errors import FunregError
from funreg.inference.fits import LikelihoodFit
from funreg.layout import Block, Layout
from funreg.terms import Frame, Variable


@dataclass(eq=False)
class Columns:
    """Covariates as T x n x a, where T is one if they are the same at every position, with their ridge penalty."""

    values: Array
    penalty: Array

    def __add__(self, other: Self) -> "Columns":
        shape = max(len(self.values), len(other.values)), self.values.shape[1]
        parts = [np.broadcast_to(x, (*shape, x.shape[2])) for x in (self.values, other.values)]
        return Columns(np.concatenate(parts, axis=2), np.append(self.penalty, other.penalty))

    def regress(self, y: Array, weights: Array) -> tuple[Array, Array]:
        """The residuals of `y`, which is T x n x m, and the degrees of freedom spent at each position."""
        x = self.values
        weighted = (x * weights[..., None]).transpose(0, 2, 1)
        gram = weighted @ x
        sizes = np.sqrt(gram.diagonal(axis1=1, axis2=2) + self.penalty + 1e-300)[..., None]
        scales = sizes * sizes.transpose(0, 2, 1)
        values, vectors = np.linalg.eigh((gram + np.diag(self.penalty)) / scales)
        root = vectors / np.sqrt(np.where(values > 1e-11, values, np.inf))[:, None] / sizes
        inverse = root @ root.transpose(0, 2, 1)
        if len(inverse) == 1:  # one product serves all positions
            fitted = np.tensordot(np.tensordot(y, (inverse @ weighted)[0], (1, 1)), x[0], (2, 1)).transpose(0, 2, 1)
        else:
            fitted = x @ (inverse @ (weighted @ y))
        return y - fitted, np.sum(inverse * gram, axis=(1, 2)).round(6)


@dataclass(eq=False)
class Regressions:
    """A fit's data, position by position."""

    t: Array
    y: Array  # G x n
    weights: Array  # G x n, or 1 x n without gaps
    terms: dict[str, Columns]  # all but the random effects

    @classmethod
    def of(cls, fit: LikelihoodFit, what: str) -> Self:
        layout = fit.layout
        t = fit.layout.response.grid_for(what, common=True)
        if not fit.family.is_linear:
            raise FunregError(f"{what} is least squares, so it needs family='gaussian' with the identity link.")
        blocks = [block for block in layout.blocks if not block.term.grouping]
        columns = sum(block.term.size for block in blocks)
        parts = fit.training.frames.collect(_by_position, layout, blocks, fit.training.binding.weights)
        y, weights, *covariates = (np.concatenate(values, axis=1) for values in zip(*parts, strict=True))
        if (weights == weights[0]).all():
            weights = weights[:1]
        check_memory(what, columns, 4.0 * max(map(len, [weights, *covariates])) * columns * (columns + y.shape[1]))
        penalties = fit.estimate.penalty
        terms = {}
        for block, x in zip(blocks, covariates, strict=True):
            assert block.along
            if "Intercept" in terms:  # centring changes no fit, and keeps the digits of a column far from zero
                x = x - x.mean(axis=1, keepdims=True)
            # The penalty on the function that is constant in t, shared out among the positions.
            penalty = penalties[block.index[:: block.along.size]] / np.sum(block.along(t)[:, 0] ** 2)
            terms[block.label] = Columns(x, penalty)
        return cls(t, y, weights, terms)

    def columns(self, labels: list[str]) -> Columns:
        return sum((self.terms[label] for label in labels), Columns(np.empty((1, self.y.shape[1], 0)), np.empty(0)))

    def squares(self, columns: Columns) -> tuple[Array, Array]:
        """The residual sum of squares and degrees of freedom at each position."""
        residuals, spent = columns.regress(self.y[..., None], self.weights)
        df_resid = np.count_nonzero(self.weights, axis=1) - spent
        return np.sum(self.weights * residuals[..., 0] ** 2, axis=1), np.broadcast_to(df_resid, len(self.t))

    def table(self, null: tuple[Array, Array], columns: Columns) -> dict[str, Array]:
        ssy, df_null = null
        sse, df_resid = self.squares(columns)
        # Where all curves meet, as at a baseline that was subtracted, both sums are rounding errors.
        varies = ssy > 1e-24 * np.sum(self.weights * self.y**2, axis=1)
        variance = sse / np.where(df_resid > 0, df_resid, np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            r2 = 1 - sse / ssy
            f = np.maximum(ssy - sse, 0) / (df_null - df_resid) / variance
        r2, f = np.where(varies, r2, np.nan), np.where(varies & (df_null > df_resid), f, np.nan)
        sigma = np.sqrt(variance)
        df_model = df_null - df_resid
        return {"t": self.t, "sse": sse, "r2": r2, "f": f, "sigma": sigma, "df_model": df_model, "df_resid": df_resid}


def _by_position(frame: Frame, layout: Layout, blocks: list[Block], weights: Variable | None) -> list[Array]:
    y, prior, points = layout.response.observe(frame, weights)
    curves = [values.reshape(len(frame), -1).T for values in (y - layout.offset(frame, points), prior)]
    covariates = [np.asarray(block.covariates(frame, points), dtype=float) for block in blocks]
    return curves + [x[None] if x.ndim == 2 else x.transpose(1, 0, 2) for x in covariates]
