"""The derivatives of the families that are not exponential, and of their likelihoods, against finite differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import funreg as fr
from funreg.engine.criteria import Problem
from funreg.engine.risk_sets import RiskSets
from funreg.families import any_family
from funreg.layout import Binding, Training
from tests.cases import make_data, with_responses

DATA = with_responses(make_data(70)).assign(w=lambda data: 1 + data["site"] % 3)
DATA["Uneven"] = fr.Curves(DATA["Uneven"].curves.to_matrix()[:, ::3])
RIGHT = "x + s(z, k=5) + re(g)"
MODELS = {
    "efron": (f"Surv(entry, month, event) ~ {RIGHT} + strata(site % 2)", {"family": "cox"}),
    "breslow": (f"Surv(month, event) ~ {RIGHT} + offset(v)", {"family": "cox", "ties": "breslow"}),
    "multinomial": ("kind ~ x + s(z, k=5)", {"family": "multinomial"}),
    "multinomial with re": (f"kind ~ {RIGHT}", {"family": "multinomial"}),
    "ordinal": (f"grade ~ {RIGHT}", {"family": "ordinal"}),
    "beta": (f"share ~ {RIGHT}", {"family": "beta"}),
    "beta cloglog": (f"share ~ {RIGHT}", {"family": "beta", "link": "cloglog"}),
    "tweedie": (f"claim ~ {RIGHT}", {"family": "tweedie"}),
    "tweedie of known power": (f"claim ~ {RIGHT}", {"family": "tweedie", "power": 1.3}),
    "student_t": (f"heavy ~ {RIGHT}", {"family": "student_t"}),
    "sigma": (f"uneven ~ {RIGHT} + offset(v)", {"family": "gaussian", "has_sigma": True}),
    "sigma of curves": ("curve(Uneven, k=4) ~ x", {"family": "gaussian", "has_sigma": True}),
}


def differences(function, at, step=1e-4):
    return np.array([(function(at + move) - function(at - move)) / (2 * step) for move in step * np.eye(len(at))])


@pytest.mark.parametrize("name", MODELS)
def test_reml_has_exact_derivatives(name):
    """They rest on every derivative of the likelihood up to the fourth."""
    formula, options = MODELS[name]
    sigma = "~ s(x, k=4)" if "has_sigma" in options else None
    training = Training(Binding.of(formula, DATA, "w", "drop", sigma=sigma), any_family(**options))
    likelihood = training.likelihood()
    penalties = training.layout.penalties()[0]
    free = np.flatnonzero(~penalties.any(axis=0))
    starts = likelihood.start(penalties.sum(axis=0), free)[1]
    unpenalized = np.eye(len(likelihood.information().head))[free]
    problem = Problem(likelihood, penalties, 0 * penalties[0], unpenalized, "REML", 1.0)
    rho = np.random.default_rng(0).uniform(0, 0.5, len(penalties) + len(likelihood.family.estimated))
    point = problem.at(rho, starts)
    gradient, hessian = point.derivatives

    def value_and_gradient(at):
        moved = problem.at(at, [point.coef])
        return np.append(moved.value, moved.derivatives[0])

    numerical = differences(value_and_gradient, rho, 1e-3)
    assert_allclose(gradient, numerical[:, 0], rtol=1e-4, atol=1e-4)
    assert_allclose(hessian, numerical[:, 1:], rtol=1e-4, atol=1e-4)
    slopes = differences(lambda coef: likelihood.expand(coef).deviance / 2, starts[0], 1e-6)
    assert_allclose(likelihood.expand(starts[0]).gradient, slopes, rtol=1e-5, atol=1e-4)


def loglike(family, y, mu, weights=1.0):
    weights = weights * np.ones(len(y))
    return family.saturated_loglike(y, weights, 1.0) - weights * family.deviance(y, mu) / 2


@given(st.floats(0.02, 0.98), st.floats(-2, 8))
def test_the_beta_density_is_scipys_and_its_deviance_starts_at_zero(mu, log_phi):
    phi = np.exp(log_phi)
    family = any_family("beta", phi=phi)
    y = np.array([1e-30, 1e-4, 0.3, 0.9, 1 - 1e-12])
    assert_allclose(loglike(family, y, mu + 0 * y), stats.beta.logpdf(y, mu * phi, (1 - mu) * phi), 1e-9, 1e-8)
    means = 1 / (1 + np.exp(np.linspace(-16, 16, 30_001)))
    assert_allclose(family.deviance(y, means[:, None]).min(axis=0), 0, atol=1e-3)


@given(st.floats(0.5, 100), st.floats(0.01, 100))
def test_the_t_density_is_scipys(df, scale):
    y = np.array([-30.0, 0.1, 2.0])
    assert_allclose(loglike(any_family("student_t", df=df, scale=scale), y, 1.0), stats.t.logpdf(y, df, 1, scale))


@given(st.floats(1.02, 1.98), st.floats(-5, 2), st.floats(0.5, 4))
def test_the_tweedie_density_is_that_of_a_poisson_sum_of_gammas(power, log_phi, weight):
    family = any_family("tweedie", power=power, phi=np.exp(log_phi))
    mu = 2.0
    y = np.array([0.0, 1.9, 2.0, 2.3])
    rate = weight * mu ** (2 - power) / (family.phi * (2 - power))
    shape = (2 - power) / (power - 1)
    counts = np.arange(1, 2 * rate + 300)[:, None]
    terms = stats.poisson.logpmf(counts, rate) + stats.gamma.logpdf(y[1:], counts * shape, scale=mu / rate / shape)
    assert_allclose(loglike(family, y, mu, weight), [-rate, *np.logaddexp.reduce(terms)], atol=1e-6)


@given(st.integers(0, 10_000))
def test_risk_sets_and_concordance_match_their_definitions(seed):
    rng = np.random.default_rng(seed)
    n = 40
    entry, stratum, event, weights, risk = rng.integers(0, [[4], [2], [2], [4], [7]], (5, n))
    last = entry + rng.integers(1, 5, n)
    sets = RiskSets.of(np.column_stack([entry, last, stratum]).astype(float), event, weights * 1.0, "breslow")
    failed = sets.events[:, None]
    at_risk = (entry < last[failed]) & (last[failed] <= last) & (stratum == stratum[failed])
    assert_allclose(sets.dot(np.eye(n)), at_risk)
    assert_allclose(sets.tdot(np.eye(len(failed))), at_risk.T)
    pairs = (at_risk & ~((last == last[failed]) & (event == 1))) * weights * weights[failed]
    agreeing = (np.sign(risk[failed] - risk) + 1) / 2
    assert sets.concordance(risk, weights * 1.0) == pytest.approx(np.sum(pairs * agreeing) / pairs.sum())
