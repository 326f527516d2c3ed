"""A file states a fit's covariance without the engine's factors, and gives the answers that the factors gave."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import funreg as fr
from funreg.designs import Arrow, InverseRoot
from funreg.inference import Covariance
from tests.cases import with_responses
from tests.saving.editing import Parts
from tests.saving.samples import DATA, numbers, samples_of

pytestmark = pytest.mark.filterwarnings("ignore::funreg.FunregWarning")
MIXED = {
    "aliased": lambda data: fr.gam("y ~ re(site) + x + I(2 * x) + s(z, k=4)", data).fit(),
    "frequentist": lambda data: fr.gam("y ~ re(site) + x + re(site, by=x) + re(g)", data).fit(cov_type="frequentist"),
    "alone": lambda data: fr.gam("y ~ 0 + re(site)", data).fit(),
    "curves": lambda data: fr.gam("curve(Y, k=4) ~ re(site) + x", data).fit(),
    "crossed": lambda data: fr.gam("y ~ re(site) + x", data).fit(groups=np.arange(len(data)) // 3),
    "ordinal": lambda data: fr.gam("grade ~ re(site) + x", data, "ordinal").fit(),
    "fame": lambda data: fr.fame("y ~ re(site) + index(X, k=5, k_link=5)", data).fit(seed=0),
}


def inferences(fit, new):
    """What depends on the covariance of the levels of `site`, or on the order of the coefficients."""
    found = {"params": fit.params, "band": fit.effect("re(site)", band="simultaneous")}
    if hasattr(fit, "cov_params"):
        found |= {"covariance": fit.cov_params(), "limits": fit.get_prediction(new).summary_frame()}
        found |= {"edf": fit.edf, "sp": fit.sp, "aic": fit.aic}
    if hasattr(fit, "pseudo_t"):
        found |= {f"pseudo_t {label}": fit.pseudo_t(label) for label in fit.edf.index}
    return {name: numbers(value) for name, value in found.items()}


def saved_again(fit, folder):
    fit.save(folder / "fit.funreg")
    return fr.load(folder / "fit.funreg")


@pytest.mark.parametrize("kind", MIXED)
def test_a_loaded_fit_infers_as_the_live_one(kind, tmp_path):
    data = with_responses(DATA)
    fit = MIXED[kind](data)
    got = inferences(saved_again(fit, tmp_path), data.head(4))
    for name, values in inferences(fit, data.head(4)).items():
        assert_allclose(got[name], values, rtol=1e-9, atol=1e-12, err_msg=name)


@pytest.mark.parametrize(
    ("version", "kind"),
    [
        *((version, kind) for version in (1, 2) for kind in ("mixed_scalar", "mixed_curves", "mixed_boost")),
        (2, "mixed_classes"),
    ],
)
def test_an_older_file_infers_as_its_release_did(version, kind, tmp_path):
    """Each release wrote its files, and up to 40 of the numbers in each of their `inferences`."""
    folder = samples_of(version)
    expected = json.loads((folder / "inferences.json").read_text(encoding="utf-8"))[kind]
    fit = fr.load(folder / f"{kind}.funreg")
    for again in (fit, saved_again(fit, tmp_path)):
        got = inferences(again, fr.load(folder / "new.data"))
        for name, (step, values) in expected.items():
            assert_allclose(got[name][::step], values, rtol=1e-6, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("kind", MIXED)
def test_the_draws_of_a_band_have_the_covariance_of_the_levels(kind):
    fit = MIXED[kind](with_responses(DATA))._fit
    index = fit.layout.block("re(site)").index
    draw, size = fit.covariance.sampler(index, np.eye(len(index)))
    loadings = draw(np.eye(size))
    assert_allclose(loadings @ loadings.T, fit.covariance.block(index), atol=1e-10)


def test_the_terms_are_in_the_order_of_the_formula(tmp_path):
    fit = fr.gam("y ~ re(site) + s(z, k=4)", DATA).fit()
    fit.save(tmp_path / "fit.funreg")
    parts = Parts(tmp_path / "fit.funreg")
    terms = [parts.manifest["objects"][term["object"]]["fields"] for term in parts.fields("GAMResults")["terms"]]
    for label, term in zip(["Intercept", "re(site)", "s(z)"], terms, strict=True):
        assert_allclose(parts.array(term["coef"]), fit.params[fit.params.index.str.startswith(label)])
        assert_allclose(parts.array(term["edf"]).sum(), fit.edf[label])
        assert_allclose(parts.array(term["sp"]), fit.sp[fit.sp.index == label])
    assert_allclose(parts.array(parts.fields("Covariance")["shared"]), fit.cov_params().iloc[:4, :4])
    assert parts.fields("LevelErrors")["given_simulation"] is None


def test_a_file_grows_only_in_proportion_to_the_levels(tmp_path):
    rng = np.random.default_rng(0)
    level = np.arange(6000) // 2
    data = pd.DataFrame({"id": level, "x": rng.normal(size=6000), "y": np.sin(level) + rng.normal(size=6000)})
    fr.gam("y ~ x + re(id)", data).fit().save(tmp_path / "fit.funreg")
    assert sum(map(len, Parts(tmp_path / "fit.funreg").members.values())) < 150 * 3000


def test_a_singular_covariance_and_a_fit_by_risk(tmp_path):
    result = fr.gam("y ~ re(site) + x + s(z, k=5)", DATA).fit()
    fit = result._fit
    middle = replace(fit.covariance.middle, head=np.ones_like(fit.covariance.middle.head))
    vars(fit).update(covariance=replace(fit.covariance, middle=middle), estimate=replace(fit.estimate, method="risk"))
    loaded = saved_again(result, tmp_path)
    assert loaded.summary().as_text() == result.summary().as_text()
    assert_allclose(loaded.cov_params(), result.cov_params(), atol=1e-12)


def test_levels_that_are_no_regression_on_the_shared_coefficients_are_refused():
    root = InverseRoot(np.array([[1.0, 0.0]]), np.ones((3, 1, 2)), np.ones((3, 1, 1)), 0.0)
    covariance = Covariance("bayesian", root, Arrow(np.eye(2), np.zeros((3, 1, 2)), np.ones((3, 1, 1))), np.inf)
    with pytest.raises(fr.FunregError, match="cannot be stated"):
        covariance.sampler(np.arange(1, 4), np.eye(3))
