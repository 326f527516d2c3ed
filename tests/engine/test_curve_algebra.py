"""The pieces of the fit of response curves, against dense matrices and finite differences. The data are simulated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import funreg as fr
from funreg.engine import risk
from tests.inference.test_sandwich import DATA, adjustments, assert_same_covariance, dense


def a_point(rho):
    rng = np.random.default_rng(0)
    X, scores = rng.normal(size=(40, 8)), rng.normal(size=(12, 8))
    y = X @ rng.normal(size=8) + rng.normal(size=40)
    penalties = np.kron(np.eye(2), [0, 1, 4, 9])
    current = np.array([3.0, 0.5]) @ penalties
    coef = np.linalg.solve(X.T @ X + np.diag(current), X.T @ y)
    criterion = risk.Risk(X.T @ X, scores, coef, current, penalties)
    return risk._Point(risk._Search(criterion, penalties, np.zeros(8), 1.5), rho), X, y, scores, penalties


def test_the_risk_is_half_the_squares_plus_the_sandwich_trace():
    values, expected = [], []
    for rho in np.array([[0.0, 1.0], [4.0, -2.0]]):
        point, X, y, scores, penalties = a_point(rho)
        inverse = np.linalg.inv(X.T @ X + np.diag(np.exp(rho) @ penalties))
        expected.append(np.sum((y - X @ inverse @ X.T @ y) ** 2) / 2 + 1.5 * np.trace(inverse @ scores.T @ scores))
        values.append(point.value)
    assert_allclose(np.diff(values), np.diff(expected))


def test_its_derivatives_are_those_of_finite_differences():
    point = a_point(np.array([1.0, 2.0]))[0]
    pairs = [(point.moved(step), point.moved(-step)) for step in 1e-5 * np.eye(2)]
    assert_allclose(point.derivatives[0], [(up.value - down.value) / 2e-5 for up, down in pairs], rtol=1e-6)
    slopes = [(up.derivatives[0] - down.derivatives[0]) / 2e-5 for up, down in pairs]
    assert_allclose(point.derivatives[1], slopes, rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "family", "groups"),
    [
        ("curve(Y, k=7) ~ x + g", "gaussian", "id"),
        ("curve(Y, k=7) ~ x + s(v, k=5)", "gaussian", "pair"),
        ("curve(N, k=6) ~ x + lf(W, k=5)", "poisson", "id"),
    ],
)
def test_the_covariance_is_the_mean_squared_error_about_the_twice_smoothed_fit(formula, family, groups):
    fit = fr.gam(formula, DATA, family).fit(groups=groups)
    X, residuals, S, units = dense(fit)
    clusters = DATA[groups].to_numpy()[units]
    scores = np.array([X[rows].T @ A @ residuals[rows] for rows, A in adjustments(X, S, clusters)])
    lighter = np.diag(fit._fit.band_penalty)
    assert (lighter < 0.999 * S).any() == ("g" not in formula.split())
    first, second = np.linalg.inv(X.T @ X + S), np.linalg.inv(X.T @ X + lighter)
    sandwich = first @ scores.T @ scores @ first
    twice, distance = np.eye(len(S)) + second @ S, second @ S @ fit._fit.coef
    scale = np.trace(S @ sandwich) / np.trace(first @ S @ first @ X.T @ X)
    unseen = scale * np.linalg.matrix_power(second @ lighter, 3) @ second
    expected = twice @ sandwich @ twice.T + 3 * np.outer(distance, distance) + unseen
    assert_same_covariance(fit.cov_params().to_numpy(), expected)


@pytest.mark.parametrize("formula", ["curve(Ygaps, k=7) ~ x + g", "curve(Ygaps, k=7) ~ x + re(site)"])
def test_a_fit_with_gaps_solves_the_completed_equations(formula):
    fit = fr.gam(formula, DATA).fit()._fit
    gaps = fit.completion.gaps
    (chunk,) = fit.sample.collect(lambda chunk: chunk)
    X = np.column_stack([chunk.design.dot(unit) for unit in np.eye(len(fit.coef))]).reshape(len(DATA), 18, -1)
    F = gaps.covariance.functions(gaps.covariance.positions)
    residuals = (chunk.y - chunk.design.dot(fit.coef)).reshape(len(DATA), 18)
    score = np.zeros(len(fit.coef))
    for x, r, seen in zip(X, residuals, chunk.weights.reshape(len(DATA), 18) > 0, strict=True):
        within = F[seen] @ F[seen].T + gaps.covariance.noise * np.eye(seen.sum())
        expected = F @ F[seen].T @ np.linalg.solve(within, r[seen])
        score += x[seen].T @ (r - expected)[seen] + gaps.share * x.T @ expected
    assert_allclose(score, fit.estimate.penalty * fit.coef, atol=1e-4)
    completed, weights = gaps.completed(chunk, fit.family, fit.coef, residuals.ravel())
    assert_allclose(chunk.design.tdot(weights * completed), score, atol=1e-8)
