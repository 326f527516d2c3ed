import numpy as np
import pytest
from numpy.testing import assert_allclose

import funreg as fr
from funreg.datasets import simulate_fame
from funreg.designs import DenseDesign
from funreg.engine import Chunk, fit_penalized
from funreg.engine.profile import Profile
from funreg.families import Gaussian
from funreg.models.fame.pursuit import Pursuit
from funreg.models.fame.search import Search
from funreg.models.fame.stages import Stages


@pytest.mark.parametrize("noise", [False, True])
def test_the_gradient_is_that_of_the_objective_and_vanishes_at_the_fit(noise):
    data = simulate_fame(80, n_points=20, curve_noise=0.5, seed=0)
    fit = Stages(0).fit(fr.fame(f"y ~ index(X, r=2, noise={noise}, k=8)", data)._training.pursuit_sample())
    at, rng = fit.linearised, np.random.default_rng(0)
    assert fit.converged and at.gradient @ fit.root.solve(at.gradient) < 1e-4 * fit.scale

    def objective(step):
        coef, _, deviance = fit._evaluate(fit.coef + at.tangent @ step)
        return (deviance + fit.penalty @ coef**2) / 2

    fit._move(*fit._evaluate(fit.coef + at.tangent @ fit.root.dot(rng.normal(0, 0.3, len(at.gradient)))))
    at, step = fit._linearise(), fit.root.dot(rng.normal(size=len(at.gradient)))
    assert at.gradient @ step == pytest.approx((objective(1e-5 * step) - objective(-1e-5 * step)) / 2e-5, rel=1e-3)


def test_the_profile_finds_the_engines_smoothing_parameter():
    rng = np.random.default_rng(0)
    X, penalty = rng.normal(size=(100, 8)), np.arange(8.0) ** 2
    chunk = Chunk(DenseDesign(X), X @ (1 / np.arange(1, 9)) + rng.normal(size=100), np.ones(100))
    best = fit_penalized(chunk, penalty[None], Gaussian.of())
    other = fit_penalized(chunk, penalty[None], Gaussian.of(), sp=best.sp * 20)
    profile = Profile.of(other.root.head[1:], other.coef[1:], other.penalty[1:], best.scale)
    assert profile.best(6.0) == pytest.approx(1 / 20, rel=0.05)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_score_test_keeps_its_size_beside_a_related_covariate(family):
    pvalues = []
    for rng in map(np.random.default_rng, range(40)):
        data = simulate_fame(60, effect="none", errors="exponential", n_points=15, seed=rng)
        data["x"] = data["z"] + rng.normal(size=60)
        data["y"] = data["y"] + data["x"] if family == "gaussian" else rng.logistic(data["x"] / 2) > 0
        null = Pursuit(fr.fame("y ~ index(X) + x", data, family)._training.pursuit_sample(), {}).run()
        pvalues.append(Search(null, "index(X)", rng).test().pvalue)
    assert np.mean(np.array(pvalues) <= 0.1) <= 0.2 and 0.38 < np.mean(pvalues) < 0.62


def test_the_simulator_has_the_stated_index_and_noise():
    data = simulate_fame(20_000, n_points=101, beta="contrast", noise_share=0.2, errors="exponential", seed=0)
    head = data.head()
    assert_allclose((head["X"] * head["beta"]).curves.integrate(), head["z"], atol=0.01)
    assert head["beta"].curves.integrate().iloc[0] == pytest.approx(0, abs=1e-3)
    assert (data["y"] - data["signal"]).var() / data["y"].var() == pytest.approx(0.2, abs=0.015)
    assert len(simulate_fame(3, design="random", n_points=4, seed=0)["X"].curves.to_long()["t"].unique()) == 12
