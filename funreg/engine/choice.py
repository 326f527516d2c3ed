"""The kind of likelihood that a family needs."""

from funreg._typing import Array
from funreg.designs import Partitions
from funreg.engine.chunk import Chunk
from funreg.engine.joint import JointLikelihood
from funreg.engine.likelihood import Likelihood
from funreg.engine.partial import PartialLikelihood
from funreg.engine.rows import RowLikelihood
from funreg.families import Cox, Family, JointFamily


def likelihood_of(sample: Partitions[Chunk], family: Family, owners: Array) -> Likelihood:
    """`owners` has the linear predictor of each column."""
    if isinstance(family, JointFamily):
        return JointLikelihood.of(sample, family, owners)
    return (PartialLikelihood if isinstance(family, Cox) else RowLikelihood).of(sample, family)
