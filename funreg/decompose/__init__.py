"""Curve smoothing, functional principal components and canonical correlation."""

from funreg.decompose.canonical import CCA, cca
from funreg.decompose.choice import fpca
from funreg.decompose.components import FPCA, process_of
from funreg.decompose.estimate import fit_fpca
from funreg.decompose.filling import Filler, filled
from funreg.decompose.mixed import Subjects
from funreg.decompose.smoothing import smooth_curves
