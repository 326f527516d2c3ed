"""Checks of a fit, and inference on the shape of its terms."""

from funreg.models.gam.results import LikelihoodResults


class CheckedResults(LikelihoodResults):
    """The methods that question a fit."""
