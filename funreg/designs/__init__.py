"""Design matrices, seen only through the products that the engine needs."""

from funreg.designs.array import ArrayDesign
from funreg.designs.arrow import Arrow, InverseRoot
from funreg.designs.base import Design
from funreg.designs.dense import DenseDesign
from funreg.designs.grouped import GroupedDesign, sum_by
from funreg.designs.partitions import Partitions, Steps, whole
from funreg.designs.several import Predictors
