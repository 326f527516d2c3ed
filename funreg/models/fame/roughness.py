"""The REML criterion of a linearised model as a function of one smoothing parameter, in closed form."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from funreg._typing import Array
from funreg.engine import best_rung


@dataclass(eq=False)
class Profile:
    """A fit seen along the axes on which one penalty, at its present λ, and the covariance are both diagonal.

    Multiplying λ by c divides the estimate and the variance on an axis by 1 + (c − 1) `shrunk`.
    """

    shrunk: Array  # the share of each axis's precision that comes from the penalty
    squares: Array  # each axis's part of the penalty, in units of the scale

    @classmethod
    def of(cls, root: Array, coef: Array, penalty: Array, scale: float) -> Self:
        """From the penalized coefficients, and their rows of a root of H⁻¹."""
        rows = root * np.sqrt(penalty)[:, None]
        shrunk, axes = np.linalg.eigh(rows @ rows.T)
        return cls(np.clip(shrunk, 0, 1), (coef * np.sqrt(penalty) @ axes) ** 2 / scale)

    def _at(self, logs: Array) -> tuple[Array, Array]:
        """For each log c, twice the criterion and the degrees of freedom of each axis."""
        ratios = np.exp(logs)[:, None]
        growth = 1 + (ratios - 1) * self.shrunk
        criterion = ((ratios - 1) * self.squares / growth + np.log(growth / ratios)).sum(axis=1)
        return criterion + 1e-6 * logs**2, (1 - self.shrunk) / growth

    def best(self, reach: float) -> float:
        """The best c within a factor exp(reach), short of where the fit no longer changes."""
        logs = reach * np.arange(-120, 121) / 120
        criterion, edf = self._at(logs)
        is_rigid = edf.sum(axis=1) < 1e-3
        is_free = (1 - edf)[:, self.shrunk < 0.999].sum(axis=1) < 1e-4
        criterion[(is_rigid & (logs > 0)) | (is_free & (logs < 0) & (self.shrunk < 0.999).any())] = np.inf
        return float(np.exp(logs[best_rung(criterion)]))

    def cautious(self) -> float:
        """The c for intervals, from a prior on λ that is proportional to the degrees of freedom it leaves.

        When the signal is weak REML often puts λ at infinity, and bands would then treat β as a known straight
        line. Like that of Chung et al. (2013, Psychometrika 78), this prior keeps λ finite and otherwise does little.
        """
        logs = np.linspace(-12, 0, 241)
        criterion, edf = self._at(logs)
        penalized_edf = edf[:, self.shrunk < 1 - 1e-7].sum(axis=1)
        return float(np.exp(logs[best_rung(criterion - 2 * np.log(penalized_edf))])) if penalized_edf.any() else 1.0
