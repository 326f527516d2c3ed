"""The covariance of the coefficients, held so that many random effects cost no dense matrix."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from funreg._typing import Array
from funreg.designs import Arrow, InverseRoot
from funreg.designs.arrow import block_diagonal
from funreg.engine import Estimate
from funreg.errors import FunregError
from funreg.inference.level_errors import LevelErrors


@dataclass(eq=False)
class Covariance:
    """K M K', where KK' = H⁻¹. Every kind of covariance differs only in the `middle` M."""

    kind: str
    root: InverseRoot
    middle: Arrow
    df: float  # of the t distribution behind intervals; infinite for the normal
    term_df: dict[str, float] = field(default_factory=dict)  # where a term or a column has its own
    level_df: dict[str, Array] = field(default_factory=dict)  # for each level of an ordinary term's effect
    notes: list[str] = field(default_factory=list)  # reasons for caution
    with_parameters: Array | None = None  # of the coefficients, and then of the family's parameters, with the latter
    of_variances: Array | None = None  # of the random effects' variances and log φ, if degrees of freedom allow for it

    @classmethod
    def bayesian(cls, fit: Estimate) -> Self:
        """φ H⁻¹."""
        df = max(fit.nobs - fit.edf.sum(), 1e-3) if fit.family.estimates_spread else np.inf
        return cls("bayesian", fit.root, fit.shrinkage.identity() * fit.scale, float(df))

    @classmethod
    def frequentist(cls, fit: Estimate) -> Self:
        """φ H⁻¹ X'WX H⁻¹."""
        middle = (fit.shrinkage * -1).plus_diagonal(1.0) * fit.scale
        return cls("frequentist", fit.root, middle, cls.bayesian(fit).df)

    @property
    def is_model_based(self) -> bool:
        """Whether the observations are taken to be independent, with the family's variance."""
        return self.kind in ("bayesian", "frequentist")

    def df_of(self, label: str) -> float:
        return self.term_df.get(label, self.df)

    @property
    def factors(self) -> tuple[InverseRoot, Arrow]:
        """Some K and M."""
        return self.root, self.middle

    def of_rows(self, rows: Array) -> Array:
        """The covariance of rows @ coef, for a few rows over all the coefficients."""
        root, middle = self.factors
        white = root.tdot(rows.T)
        return white.T @ (middle @ white)

    def variance_of_rows(self, rows: Array) -> Array:
        """The variance of rows @ coef, for any number of rows over all the coefficients."""
        root, middle = self.factors
        white = root.tdot(rows.T)
        return np.einsum("ji,ji->i", white, middle @ white)

    @cached_property
    def arrow(self) -> Arrow:
        """The entries that predictions need: all but those between two levels of a random effect."""
        return self.root.unwhiten(self.middle)

    @cached_property
    def shared(self) -> Array:
        """The covariance of all the coefficients but those of the largest random effects."""
        return self.arrow.head

    @cached_property
    def levels(self) -> LevelErrors | None:
        """What the largest random effects add to that, if there are any."""
        root, middle = self.root, self.middle
        if not root.blocks.size:
            return None
        remainder = root.blocks @ middle.blocks @ root.blocks.transpose(0, 2, 1)
        with_shared = root.blocks @ middle.border @ root.head.T if middle.border.any() else None
        return LevelErrors(_slopes(root), remainder, with_shared)

    def is_shared(self, index: Array) -> bool:
        return bool(index.max(initial=-1) < len(self.root.head))

    def root_rows(self, index: Array) -> Array:
        """The given rows of K, as columns."""
        picks = np.zeros((len(self.root.head) + np.prod(self.root.blocks.shape[:2]), len(index)))
        picks[index, np.arange(len(index))] = 1
        return self.root.tdot(picks)

    def block(self, index: Array) -> Array:
        """The dense covariance of the given coefficients."""
        if self.is_shared(index):
            return self.shared[np.ix_(index, index)]
        return self._with_levels(index)

    def _with_levels(self, index: Array) -> Array:
        """The dense covariance of coefficients among which are some of the largest random effects'."""
        rows = self.root_rows(index)
        return rows.T @ (self.middle @ rows)

    def variance(self, index: Array, rows: Any) -> Array:
        """The variance of rows @ coef[index]. Sparse rows may each touch one level of a random effect."""
        return np.maximum(self.quadratic_forms(index, rows), 0)

    def quadratic_forms(self, index: Array, rows: Any) -> Array:
        """The same without a floor at zero, for a matrix that need not be positive definite."""
        if isinstance(rows, np.ndarray):
            return np.einsum("ij,ij->i", rows @ self.block(index), rows)
        if self.is_shared(index):
            return np.ravel(rows.multiply(rows @ self.block(index)).sum(axis=1))
        own = index - len(self.shared)
        return np.ravel((rows @ block_diagonal(self.arrow.blocks)[own][:, own]).multiply(rows).sum(axis=1))

    def sampler(self, index: Array, rows: Any) -> tuple[Callable[[Array], Array], int]:
        """A map from columns of standard normals to rough draws of rows @ coef[index], and the columns' length."""
        if self.is_shared(index):
            block = self.block(index)
            sizes = np.sqrt(np.maximum(block.diagonal(), 1e-300))
            values, vectors = np.linalg.eigh(block / sizes / sizes[:, None])
            factor = rows @ (sizes[:, None] * vectors * np.sqrt(np.maximum(values, 0)))
            return factor.astype(np.float32).__matmul__, len(index)
        levels = self.levels
        assert levels
        simulation = levels.simulation(self.shared)
        own = index - len(self.shared)
        size = simulation.shared.shape[1] + levels.remainder.shape[0] * levels.remainder.shape[1]
        return lambda normals: rows @ levels.draws(simulation, normals)[own], size


class StatedCovariance(Covariance):
    """A covariance that is given by `shared` and `levels`, as a saved file states it. It has no root of H⁻¹."""

    @cached_property
    def factors(self) -> tuple[InverseRoot, Arrow]:
        identity = np.eye(len(self.shared))
        if not (levels := self.levels):
            return InverseRoot.of(Arrow.dense(identity)), Arrow.dense(self.shared)
        ones = np.broadcast_to(np.eye(levels.remainder.shape[1]), levels.remainder.shape)
        with_shared = np.zeros(levels.slopes.shape) if levels.with_shared is None else levels.with_shared
        return InverseRoot(identity, levels.slopes, ones, 0.0), Arrow(self.shared, with_shared, levels.remainder)

    @cached_property
    def arrow(self) -> Arrow:
        return Arrow(self.shared, *self.levels.moments(self.shared)) if self.levels else Arrow.dense(self.shared)

    def is_shared(self, index: Array) -> bool:
        return bool(index.max(initial=-1) < len(self.shared))

    def _with_levels(self, index: Array) -> Array:
        assert self.levels
        return self.levels.covariance(self.shared, index)


def _slopes(root: InverseRoot) -> Array:
    """The regression of each level's errors on the shared ones under H⁻¹: R, with R times K's head as K's border."""
    from scipy.linalg import lstsq

    levels, width, rank = root.border.shape
    border = root.border.reshape(levels * width, rank)
    lengths = np.linalg.norm(root.head, axis=1)
    lengths[lengths == 0] = np.inf
    slopes = lstsq(root.head.T / lengths, border.T, cond=1e-13, lapack_driver="gelsy")[0].T / lengths
    if (np.sum((slopes @ root.head - border) ** 2, axis=1) > 1e-10 * root.variances()[len(root.head) :]).any():
        raise FunregError(
            "The errors of the random effect's levels cannot be stated in terms of the other coefficients. "
            "Centre the covariates, or leave out a term that nearly repeats another."
        )
    return slopes.reshape(levels, width, len(root.head))


def white_steps(root: InverseRoot, index: Array, changes: Array) -> Array:
    """The shortest steps z, as columns, for which K z makes these changes in some shared coefficients."""
    rows = root.head[index]
    lengths = np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
    return np.linalg.lstsq(rows / lengths, changes / lengths, rcond=None)[0]
