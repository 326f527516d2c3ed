"""Curve smoothing, functional principal components and canonical correlation."""

from funreg.decompose.canonical import CCA, cca
from funreg.decompose.components import FPCA
from funreg.decompose.estimate import fit_fpca, fpca
from funreg.decompose.smoothing import smooth_curves

__all__ = ["CCA", "FPCA", "cca", "fit_fpca", "fpca", "smooth_curves"]
