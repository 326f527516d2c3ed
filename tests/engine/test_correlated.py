"""The search for a covariance matrix, against finite differences and against REML written out with dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import funreg as fr
from funreg.engine.correlated import Correlated, CorrelatedProblem
from tests.cases import make_data, with_responses

DATA = with_responses(make_data(90))
RIGHT = "x + s(v, k=4) + (x + z | site) + (x | g)"


@pytest.mark.filterwarnings("ignore::funreg.FunregWarning")
@pytest.mark.parametrize("is_fixed", [False, True])
@pytest.mark.parametrize(
    ("response", "family", "method"),
    [
        *(("y", "gaussian", method) for method in ("REML", "ML", "GCV")),
        *(("cost", "gamma", method) for method in ("ML", "GCV")),
        ("over", "negative_binomial", "REML"),
        ("grade", "ordinal", "REML"),
        ("Surv(month, event)", "cox", "REML"),
    ],
)
def test_a_step_has_exact_derivatives(response, family, method, is_fixed):
    training = fr.gam(f"{response} ~ {RIGHT}", DATA, family)._training
    penalties = training.layout.penalties()[0]
    free = np.flatnonzero(~penalties.any(axis=0))
    unpenalized = np.eye(len(training.likelihood().information().head))[free]
    likelihood, starts = training.likelihood().start(30 * penalties.sum(axis=0), free)
    first, second = (block.by_level for block in training.layout.random)
    effects = [
        Correlated(first, np.arange(1, 4), np.arange(6, 9), is_fixed),
        Correlated(second, np.arange(4, 6), np.arange(9, 10), False),
    ]
    problem = CorrelatedProblem(likelihood, penalties, 0 * penalties[0], unpenalized, method, 1.0, effects=effects)
    rng = np.random.default_rng(0)
    rho = np.concatenate([[1, 2, 3, 4.5, 2.5, 3.5], rng.normal(size=4), np.zeros(len(likelihood.family.estimated))])
    point = problem.at(rho, starts)
    gradient, hessian = point.derivatives
    for _ in range(3):
        step = rng.normal(size=len(rho))
        step[1:4] *= not is_fixed
        up, down = (point.moved(size * step).value for size in (2e-3, -2e-3))
        assert_allclose(gradient @ step, (up - down) / 4e-3, rtol=1e-3, atol=1e-3)
        assert_allclose(step @ hessian @ step, (up + down - 2 * point.value) / 4e-6, rtol=2e-3, atol=2e-2)


def restricted_deviance(y, X, Z, codes, relative):
    """−2 times REML's log-likelihood at the best σ², up to a constant, for effects of covariance σ² `relative`."""
    V = np.eye(len(y)) + Z @ relative @ Z.T * (codes[:, None] == codes)
    solved = np.linalg.solve(V, np.column_stack([X, y]))
    information = X.T @ solved[:, :-1]
    squares = y @ solved[:, -1] - X.T @ solved[:, -1] @ np.linalg.solve(information, X.T @ solved[:, -1])
    return (len(y) - X.shape[1]) * np.log(squares) + np.linalg.slogdet(V)[1] + np.linalg.slogdet(information)[1]


@pytest.mark.parametrize("seed", range(9))
def test_no_other_covariance_is_likelier(seed):
    """The true covariance has rank 0, 1 or 2 of 3, so that most of these fits are on the boundary."""
    rng = np.random.default_rng(seed)
    codes = rng.integers(0, 9, 60)
    Z = np.column_stack([np.ones(60), rng.normal(size=(60, 2))])
    effects = rng.normal(size=(9, seed % 3)) @ rng.normal(size=(seed % 3, 3))
    y = np.sum(Z * effects[codes], axis=1) + rng.normal(size=60)
    fit = fr.gam("y ~ x + (x + z | g)", {"y": y, "x": Z[:, 1], "z": Z[:, 2], "g": codes}).fit()
    estimates = fit.variance_components()["estimate"].fillna(0).to_numpy()
    correlations = np.eye(3)
    correlations[np.triu_indices(3, 1)] = correlations.T[np.triu_indices(3, 1)] = estimates[3:6]
    found = correlations * np.outer(estimates[:3], estimates[:3]) / estimates[-1] ** 2

    def of_root(entries):
        return restricted_deviance(y, Z[:, :2], Z, codes, entries.reshape(3, 3) @ entries.reshape(3, 3).T)

    assert fit.converged
    assert restricted_deviance(y, Z[:, :2], Z, codes, found) < minimize(of_root, np.eye(3).ravel(), tol=1e-3).fun + 1e-3
