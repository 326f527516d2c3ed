"""The covariance of the coefficients, held so that many random effects cost no dense matrix."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from funreg._typing import Array
from funreg.designs import Arrow, InverseRoot
from funreg.engine import Estimate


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

    @cached_property
    def arrow(self) -> Arrow:
        """The entries that predictions need: all but those between two levels of a random effect."""
        return self.root.unwhiten(self.middle)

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
            return self.arrow.head[np.ix_(index, index)]
        rows = self.root_rows(index)
        return rows.T @ (self.middle @ rows)

    def variance(self, index: Array, rows: Any) -> Array:
        """The variance of rows @ coef[index]. Sparse rows may each touch one level of a random effect."""
        if isinstance(rows, np.ndarray):
            variance = np.einsum("ij,ij->i", rows @ self.block(index), rows)
        else:
            from scipy import sparse

            whole = sparse.csr_array(sparse.block_diag([sparse.coo_array(self.arrow.head), *self.arrow.blocks]))
            variance = np.ravel((rows @ whole[index][:, index]).multiply(rows).sum(axis=1))
        return np.maximum(variance, 0)

    def sampler(self, index: Array, rows: Any) -> tuple[Callable[[Array], Array], int]:
        """A map from columns of standard normals to rough draws of rows @ coef[index], and the columns' length."""
        if self.is_shared(index):
            block = self.block(index)
            sizes = np.sqrt(np.maximum(block.diagonal(), 1e-300))
            values, vectors = np.linalg.eigh(block / sizes / sizes[:, None])
            factor = rows @ (sizes[:, None] * vectors * np.sqrt(np.maximum(values, 0)))
            return factor.astype(np.float32).__matmul__, len(index)
        # Clusters that span levels leave entries outside the arrow, without which it may need more on its diagonal.
        diagonal = self.middle.diagonal()
        extra = 1e-9
        while True:
            middle = self.middle.plus_diagonal(extra * (diagonal + 1e-3 * diagonal.max()) + 1e-300)
            try:
                root = InverseRoot.of(middle)
                return lambda normals: rows @ self.root.dot(middle @ root.dot(normals))[index], len(diagonal)  # noqa: B023
            except np.linalg.LinAlgError:
                if (extra := 4 * extra) > 1e3:
                    raise


def white_steps(root: InverseRoot, index: Array, changes: Array) -> Array:
    """The shortest steps z, as columns, for which K z makes these changes in some shared coefficients."""
    rows = root.head[index]
    lengths = np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
    return np.linalg.lstsq(rows / lengths, changes / lengths, rcond=None)[0]
