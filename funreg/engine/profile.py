"""The REML criterion of a linearised model as a function of one smoothing parameter, in closed form."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from funreg._typing import Array
from funreg.engine.ladder import best_rung


@dataclass(eq=False)
class Profile:
    """A fit seen along the axes on which one penalty, at its present λ, and the covariance are both diagonal.

    Multiplying λ by c divides the estimate and the variance on an axis by 1 + (c − 1) `shrunk`. The methods take an
    array of log c.
    """

    shrunk: Array  # the share of each axis's precision that comes from the penalty
    squares: Array  # each axis's part of the penalty, in units of the scale
    axes: Array  # in the coordinates that the root of H⁻¹ whitens, each of length √shrunk

    @classmethod
    def of(cls, root: Array, coef: Array, penalty: Array, scale: float) -> Self:
        """From the penalized coefficients, and their rows of a root of H⁻¹."""
        rows = root * np.sqrt(penalty)[:, None]
        shrunk, axes = np.linalg.eigh(rows @ rows.T)
        return cls(np.clip(shrunk, 0, 1), (coef * np.sqrt(penalty) @ axes) ** 2 / scale, rows.T @ axes)

    def _growth(self, logs: Array) -> Array:
        return 1 - self.shrunk + np.exp(logs)[:, None] * self.shrunk

    def criterion(self, logs: Array, others: Array | float = 0.0) -> Array:
        """Twice the criterion. `others` is each coefficient's other penalties over this one."""
        growth = self._growth(logs)
        ratios = np.exp(logs)[:, None]
        return ((ratios - 1) * self.squares / growth + np.log(growth) - np.log(ratios + others)).sum(axis=1)

    def edf(self, logs: Array, information: Array) -> Array:
        """The model's degrees of freedom up to a constant, from its whitened X'WX."""
        informed = np.sum(self.axes * (information @ self.axes), axis=0)
        return (informed / np.maximum(self.shrunk, 1e-14) / self._growth(logs)).sum(axis=1)

    def best(self, reach: float) -> float:
        """The best c within a factor exp(reach), short of where the fit no longer changes."""
        logs = reach * np.arange(-120, 121) / 120
        criterion = self.criterion(logs) + 1e-6 * logs**2
        edf = (1 - self.shrunk) / self._growth(logs)
        is_rigid = edf.sum(axis=1) < 1e-3
        is_free = (1 - edf)[:, self.shrunk < 0.999].sum(axis=1) < 1e-4
        criterion[(is_rigid & (logs > 0)) | (is_free & (logs < 0) & (self.shrunk < 0.999).any())] = np.inf
        return float(np.exp(logs[best_rung(criterion)]))
