"""Functional adaptive model estimation: projection pursuit regression on curves."""

from funreg.models.fame.model import FAME, fame
from funreg.models.fame.results import FAMEResults

__all__ = ["FAME", "FAMEResults", "fame"]
