"""What the engine returns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from funreg._typing import Array
from funreg.designs import Arrow, InverseRoot
from funreg.engine.variances import Variances
from funreg.families import Family


@dataclass(frozen=True, eq=False)
class Estimate:
    """What the engine found. H = X'WX + S has Fisher's weights; the Bayesian covariance is `scale` H⁻¹."""

    coef: Array
    aliased: Array  # coefficients that nothing identifies, held at zero
    sp: Array
    penalty: Array  # the diagonal of S
    root: InverseRoot  # K, with KK' = H⁻¹
    family: Family  # with its estimated parameters
    method: str
    criterion: float  # the minimum: a negative log-likelihood up to a constant, or the GCV or UBRE score
    deviance: float
    scale: float
    nobs: int
    sp_uncertainty: float  # the degrees of freedom that estimating the smoothing parameters adds
    converged: bool
    separated: bool  # some coefficients are on their way to infinity
    white_information: Array | None = None  # I − K'SK for the shared coefficients, but exact where S is huge
    random_variances: Variances | None = None  # of the effects that the engine was told of

    @cached_property
    def shrinkage(self) -> Arrow:
        """K'SK."""
        return self.root.whiten_diagonal(self.penalty)

    @cached_property
    def edf(self) -> Array:
        """Each coefficient's effective degrees of freedom: the diagonal of F = H⁻¹X'WX."""
        return self.unshrunk(self.root.variances())

    @cached_property
    def ref_df(self) -> Array:
        """The diagonal of 2F − F², which allows for smoothing bias."""
        return self.unshrunk(self.root.unwhiten(self.shrinkage).diagonal())

    def unshrunk(self, diagonal: Array) -> Array:
        """The diagonal of I − AS, given that of A."""
        return np.clip(1 - diagonal * self.penalty, 0, 1) * ~self.aliased
