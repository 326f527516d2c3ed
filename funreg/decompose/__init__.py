"""Curve smoothing, functional principal components and canonical correlation."""

from funreg.decompose.canonical import CCA, cca
from funreg.decompose.components import FPCA, fill, process_of
from funreg.decompose.estimate import fit_fpca, fpca
from funreg.decompose.smoothing import smooth_curves
