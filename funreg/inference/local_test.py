"""The half of a term's test that looks for an effect at a few positions of a response curve.

At each position t the term has scores U(t) = Σ u_c(t), one for each of its columns, from the model without it. The
statistic is the largest Q(t) = |U(t)|² / Σ|u_c(t)|². Each Q(t) is referred to the beta distribution that it has if the
scores are normal. That is the t or F test, and it errs on the safe side if they have heavy tails. The least p-value is
then multiplied by the expected number of separate excursions along t (Hunter 1976, J. Appl. Prob. 13; Worsley 1982,
Biometrika 69), which is Bonferroni's factor for white noise and close to one for very smooth curves.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Self

import numpy as np

from funreg._typing import Array
from funreg.bases.splines import thin
from funreg.layout import Block
from funreg.layout.resolution import leading_columns

_POSITIONS_PER_FUNCTION = 4  # more would show nothing new of a basis along t


@dataclass(frozen=True, eq=False)
class LocalScores:
    """The map from scores in orthonormal directions to those at each position."""

    members: list[Array]  # the directions of each column
    functions: list[Array]  # and their values, as positions x directions

    @classmethod
    def of(cls, block: Block, order: Array, directions: Array, ranks: Array, positions: Array) -> Self:
        """Direction j is column j of the triangular `directions`, and belongs to the block's coefficient `order[j]`.

        Each column counts in inverse proportion to its rank in roughness.
        """
        assert block.along
        size = block.along.size
        basis = block.along(thin(positions, _POSITIONS_PER_FUNCTION * size))
        members = [own for j in leading_columns(block) if len(own := np.flatnonzero(order // size == j))]
        functions = [basis[:, order[own] % size] @ directions[np.ix_(own, own)] for own in members]
        lengths = [
            np.linalg.norm(one) * np.sqrt(ranks[order[own[0]]]) for own, one in zip(members, functions, strict=True)
        ]
        return cls(members, [one / length for one, length in zip(functions, lengths, strict=True)])

    def pvalue(self, total: Array, meat: Array, df_resid: float, is_pooled: bool) -> float:
        """From the total score and its covariance, which is the clusters' own unless it is pooled."""
        from scipy.special import betainc, chdtri, erf, fdtrc

        if not self.members:
            return 1.0
        variance, squared, lagged = self._moments(meat)
        variance = variance + 1e-9 * variance.max() + 1e-300
        ratio = (
            sum((values @ total[own]) ** 2 for own, values in zip(self.members, self.functions, strict=True)) / variance
        )
        df = np.maximum(1 / (squared / variance**2 + 1e-300), 1).clip(max=len(self.members))
        if is_pooled:
            pvalues = fdtrc(df, df_resid, ratio)
        else:
            pvalues = betainc(df * df_resid / 2, df / 2, np.clip(1 - ratio / (df_resid + 1), 1e-12, 1))
        least = max(float(pvalues.min()), 1e-300)
        angles = np.arccos(np.clip(lagged / np.sqrt(variance[1:]) / np.sqrt(variance[:-1]), -1, 1))
        excursions = 1 + erf(angles * np.sqrt(chdtri(np.median(df), least) / 8)).sum()
        return float(-np.expm1(excursions * np.log1p(-min(least, 1 - 1e-12))))

    def _moments(self, meat: Array) -> tuple[Array, Array, Array]:
        """The traces of the covariance M(t) of U(t), of M(t)², and of the covariance with the next position."""
        variance, squared = np.zeros((2, len(self.functions[0])))
        lagged = np.zeros(len(variance) - 1)
        for j, k in combinations_with_replacement(range(len(self.members)), 2):
            left = self.functions[j] @ meat[np.ix_(self.members[j], self.members[k])]
            entry = np.einsum("gl,gl->g", left, self.functions[k])
            squared += entry**2 * (1 if j == k else 2)
            if j == k:
                variance += entry
                lagged += np.einsum("gl,gl->g", left[1:], self.functions[k][:-1])
        return variance, squared, lagged
