"""Design matrices, seen only through the products that the engine needs."""

from funreg.designs.array import ArrayDesign
from funreg.designs.arrow import Arrow, InverseRoot
from funreg.designs.base import Design, sum_by
from funreg.designs.coded import CodedDesign
from funreg.designs.dense import DenseDesign
from funreg.designs.elimination import Elimination
from funreg.designs.grouped import GroupedDesign
from funreg.designs.partitions import Partitions, Steps, whole
from funreg.designs.penalty_parts import PenaltyParts
from funreg.designs.several import Predictors
