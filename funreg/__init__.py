"""Regression with curves as predictors or responses."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from funreg.errors import FunregError, FunregWarning

__version__ = "0.1.0"
