"""Degrees of freedom for the estimates of a mixed model, by Satterthwaite's rule.

The variance v of an estimate c'β is φ c'H⁻¹c, a function of the estimated variances θ of the random effects and of the
scale. It is taken for a multiple of a χ² variable with the same variance, which has

    df = 2 / (g' Cov(θ) g),  where g = d log v / dθ,

and Cov(θ) is the inverse curvature of the criterion (Giesbrecht and Burns 1985, Biometrics 41). That is exact in a
balanced design. The smoothing parameters of other terms, and the weights of a generalized model, are taken as known.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from funreg._typing import Array
from funreg.designs import Arrow, PenaltyParts
from funreg.engine.variances import entries
from funreg.inference.covariance import Covariance
from funreg.inference.fits import LikelihoodFit
from funreg.inference.new_levels import new_level_df

# Near a variance of zero the rule leaves a level's own effect almost no degrees of freedom, as if its error could be
# any size. With at least this many, simulated intervals were at most about as long as those of the levels' plain means.
_FEWEST_FOR_LEVELS = 4.0


@dataclass(frozen=True, eq=False)
class MixedDf:
    """The rule for one fit."""

    covariances: list[Covariance]  # that of the coefficients, and then its derivative in each variance of `errors`
    errors: Array  # Cov(θ), with log φ last
    fewest_for_levels: float

    @classmethod
    def of(cls, fit: LikelihoodFit, covariance: Covariance) -> Self | None:
        """None unless the covariance states the errors of some variances."""
        if (errors := covariance.of_variances) is None:
            return None
        penalty = np.zeros(len(fit.coef))
        for block in fit.layout.random:
            penalty[block.by_level] = fit.sp_of(block)
        pairs = [block.by_level[:, entry] for block in fit.layout.random for entry in entries(len(block.term.variates))]

        # A relative change in a variance takes Sⱼ from the penalty, and so adds V Sⱼ V / φ to V = KMK'.
        root, middle = covariance.factors
        changes = []
        for part in PenaltyParts.of_pairs(penalty / fit.estimate.scale, pairs).whitened(root):
            head, blocks = middle.head @ part.head @ middle.head, middle.blocks @ part.blocks @ middle.blocks
            change = Arrow(head, middle.blocks @ np.tensordot(part.border, middle.head, 1), blocks)
            changes.append(Covariance(covariance.kind, root, change, covariance.df))
        if not fit.family.has_scale:  # the spread of such a family is no part of φ, but scales V as φ would
            errors = errors + np.diag(np.append(np.zeros(len(pairs)), 2 / covariance.df))
        return cls([covariance, *changes], errors, float(np.clip(new_level_df(fit.layout) - 1, 1, _FEWEST_FOR_LEVELS)))

    def __call__(self, variance: Callable[[Covariance], Array], has_levels: Array | bool) -> Array:
        """The degrees of freedom of the estimates whose variances are this linear function of a covariance.

        `has_levels` marks those that hold the effect of a level.
        """
        return self.of_variances(np.array([variance(each) for each in self.covariances]), has_levels)

    def of_variances(self, variances: Array, has_levels: Array | bool) -> Array:
        """The same, from the estimates' variances under each of `covariances`. They are at least one."""
        slopes = variances[1:] / np.where(variances[0] > 0, variances[0], np.inf)
        slopes = np.concatenate([slopes, np.ones(variances[:1].shape)])
        spread = np.sum(slopes * np.tensordot(self.errors, slopes, 1), axis=0)
        df = np.divide(2, spread, out=np.full(spread.shape, np.inf), where=spread > 1e-12)
        return np.maximum(df, np.where(has_levels, self.fewest_for_levels, 1.0))


def joint_df(df: Array) -> float:
    """The denominator's, for the mean square of independent t statistics (Fai and Cornelius 1996, JSCS 54).

    The F distribution then has the same mean as that statistic. If that mean is infinite, it is the least of them.
    """
    if df.min() <= 2 or np.isinf(df.min()):
        return float(df.min())
    return float(2 + 1 / np.mean(1 / (df - 2)))
