import subprocess
import sys
from importlib.metadata import version

import pytest

import funreg as fr


def test_every_public_name_has_a_docstring():
    assert all(getattr(fr, name).__doc__ for name in fr.__all__)
    assert fr.__version__ == version("funreg")


def test_importing_loads_nothing_heavy():
    code = "import sys, funreg; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, encoding="utf-8", errors="replace", check=True
    ).stdout.split()
    assert not {"dask", "formulaic", "joblib", "matplotlib", "pooch", "sklearn", "statsmodels"} & set(loaded)


@pytest.mark.parametrize("name", ["anova", "boost", "cca", "fam", "fame", "kernel", "load"])
def test_any_name_may_be_the_first_used(name):
    assert not subprocess.run([sys.executable, "-c", f"from funreg import {name}"], check=False).returncode
