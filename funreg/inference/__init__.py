"""Covariances, tests and bands."""

from funreg.inference.covariance import Covariance
from funreg.inference.effects import EffectGrid, critical_value

__all__ = ["Covariance", "EffectGrid", "critical_value"]
