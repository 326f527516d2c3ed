"""Files that are not part of funreg. Tests find them through the environment variable FUNREG_DATA alone."""

import os
from pathlib import Path

import pytest


def published(name):
    """The path of a file, given relative to the folder that FUNREG_DATA names."""
    return Path(os.environ["FUNREG_DATA"]).expanduser() / name


def needs(*names):
    """A mark that skips a test unless FUNREG_DATA leads to all these files."""
    absent = [name for name in names if not (os.environ.get("FUNREG_DATA") and published(name).is_file())]
    return pytest.mark.skipif(bool(absent), reason=f"FUNREG_DATA does not lead to {', '.join(absent)}")
