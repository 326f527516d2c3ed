"""One-dimensional bases with their penalties, tensor products and constraints."""

from funreg.bases.basis import Basis
from funreg.bases.catalogue import BASES, BasisSpec
from funreg.bases.tensor import row_kron, sum_to_zero, tensor_penalties
