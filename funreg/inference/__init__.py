"""Fits as values, and the covariances, tests, bands and bootstraps that are functions of them."""

from funreg.inference.analysis import Analysis
from funreg.inference.covariance import Covariance
from funreg.inference.effects import EffectGrid, critical_value, critical_values
from funreg.inference.fits import AdditiveFit, Fit, LikelihoodFit, mean_of
from funreg.inference.term_tests import UNTESTABLE, TermTest
