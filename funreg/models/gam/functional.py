"""Functional analysis of variance."""

from funreg.models.gam.results import LikelihoodResults


class FunctionalResults(LikelihoodResults):
    """The methods for a functional response."""
