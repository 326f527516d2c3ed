"""funreg against mgcv 1.8-41's stored answers, and against the reference cases where they are present."""

import json
import subprocess
import sys

import pytest

from tests.cases import make_data
from tests.mgcv.compare import ANSWERS, CASES, differences
from tests.published import needs, published

DATA = make_data(200)
CASES_FILE, CHECK = "../../reference/cases.json", "../../reference/check.py"


@pytest.mark.parametrize(
    ("case", "want"), list(zip(CASES, json.loads(ANSWERS.read_text(encoding="utf-8")), strict=True))
)
@pytest.mark.filterwarnings("ignore:.*overdispersed")
def test_stored_answer(case, want):
    assert {name: ratio for name, ratio in differences(case, DATA, want).items() if not ratio <= 1} == {}


@needs(CASES_FILE, CHECK)
@pytest.mark.parametrize("group", ["core", "scalar-response", "functional-response", "survival", "families", "terms"])
def test_reference_cases(group):
    done = subprocess.run(
        [sys.executable, published(CHECK), group], capture_output=True, encoding="utf-8", errors="replace", check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr
