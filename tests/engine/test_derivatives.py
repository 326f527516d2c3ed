"""The exact derivatives against finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import funreg as fr
from funreg.engine.criteria import Problem
from funreg.engine.rows import RowLikelihood
from funreg.families import LINKS
from tests.cases import make_data

DATA = make_data(80)
MODELS = [
    ("y", "gaussian", None),
    ("cost", "gaussian", "log"),
    ("hit", "binomial", None),
    ("hit", "binomial", "probit"),
    ("hit", "quasibinomial", "cloglog"),
    ("count", "poisson", None),
    ("cost", "gamma", None),
    ("cost", "gamma", "log"),
    ("cost", "inverse_gaussian", "log"),
    ("over", "negative_binomial", None),
    ("curve(N, k=4)", "poisson", None),
]


@pytest.mark.parametrize("terms", ["te(z, x, k=3)", "s(z, k=5) + re(site)"])
@pytest.mark.parametrize("method", ["REML", "ML", "GCV"])
@pytest.mark.parametrize(("response", "family", "link"), MODELS)
@pytest.mark.filterwarnings("ignore:.*overdispersed", "ignore:The weights are not whole")
def test_criterion(response, family, link, method, terms):
    model = fr.gam(f"{response} ~ {terms}", DATA, family, link, weights="v")
    if family == "negative_binomial" and method == "GCV":
        with pytest.raises(fr.FunregError, match="GCV cannot estimate"):
            model.fit(method)
        return
    start = model.fit(sp=1.0, cov_type="bayesian")._fit.estimate
    penalties = model._training.layout.penalties()[0]
    unpenalized = np.eye(len(start.root.head))[~penalties.any(axis=0)[: len(start.root.head)]]
    family = model._training.family
    likelihood = RowLikelihood.of(model._training.sample, family)
    problem = Problem(likelihood, penalties, 0 * start.coef, unpenalized, method, 1.2)
    rho = np.linspace(-0.5, 0.7, len(penalties) + len(family.estimated))
    gradient, hessian = problem.at(rho, [start.coef]).derivatives
    for j, step in enumerate(1e-2 * np.eye(len(rho))):
        up, down = (problem.at(rho + sign * step, [start.coef]) for sign in (1, -1))
        assert_allclose(gradient[j], (up.value - down.value) / 2e-2, rtol=2e-4, atol=2e-4)
        assert_allclose(hessian[j], (up.derivatives[0] - down.derivatives[0]) / 2e-2, rtol=2e-4, atol=2e-4)


@pytest.mark.parametrize("name", LINKS)
def test_link(name):
    link, eta = LINKS[name], np.array([0.3, 0.9, 1.7])
    series, up, down = (np.array(link.inverse(eta + step, 4)) for step in (0, 1e-6, -1e-6))
    assert_allclose(link.forward(series[0]), eta)
    assert_allclose(series[1:], (up - down)[:4] / 2e-6, rtol=1e-6, atol=1e-8)
