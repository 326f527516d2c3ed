"""Ferraty and Vieu's (2006) nonparametric regression and classification."""

from funreg.models.kernel.model import Kernel, kernel
from funreg.models.kernel.results import KernelResults

__all__ = ["Kernel", "KernelResults", "kernel"]
