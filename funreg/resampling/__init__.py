"""Folds, bootstraps and permutations of rows or groups, and refits in parallel. Knows no model."""

from funreg.resampling.parallel import run_parallel
from funreg.resampling.samples import bootstraps, folds, half_samples, out_of_bag, permutations, subsamples
