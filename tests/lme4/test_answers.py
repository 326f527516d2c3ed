"""funreg against the stored answers of lme4 1.1-31 and lmerTest 3.1-3, and on lme4's own data where R has them."""

import json
import shutil
import subprocess
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import funreg as fr
from tests.lme4.compare import (
    ANSWERS,
    CASES,
    CBPP,
    EXAMPLES,
    beyond_tolerance,
    cbpp_answers,
    differences,
    example,
    lme4_answers,
    make_data,
    run_r,
)

DATA = make_data()


@cache
def has_lme4():
    try:
        return bool(shutil.which("Rscript") and run_r("cat(nchar(system.file(package='lmerTest')))") != "0")
    except subprocess.CalledProcessError:
        return False


def skip_without_lme4():
    if not has_lme4():
        pytest.skip("lme4's example data cannot be stored here, and need R with lme4 and lmerTest")


@pytest.mark.parametrize(
    ("formula", "want"), list(zip(CASES, json.loads(ANSWERS.read_text(encoding="utf-8")), strict=True))
)
def test_stored_answer(formula, want):
    assert beyond_tolerance(differences(formula, DATA, want)) == {}


@pytest.mark.parametrize("name", EXAMPLES)
def test_example_data(name):
    skip_without_lme4()
    data = example(name)
    for formula, want in zip(EXAMPLES[name], lme4_answers(data, EXAMPLES[name]), strict=True):
        assert beyond_tolerance(differences(formula, data, want)) == {}


def test_binomial_example():
    """With method="ML" the approximation is that of glmer(nAGQ=0), which takes the coefficients at the joint mode."""
    skip_without_lme4()
    fit = fr.gam(CBPP, example("cbpp"), "binomial").fit("ML")
    got = np.hstack([fit.params[:4], fit.bse[:4], fit.variance_components()["estimate"][0]])
    assert_allclose(got, cbpp_answers(0), rtol=0.01)
