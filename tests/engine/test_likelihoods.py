"""The engine takes likelihoods that no model uses yet, with no special case. Each is checked against statsmodels."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import funreg as fr
from funreg.designs import Arrow
from funreg.engine import Expansion, Likelihood, fit_likelihood
from funreg.families import FAMILIES, Family, Parameter
from funreg.families.jets import product, quotient

N = 150
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, 4))
ETA = X @ [0.8, -0.5, 0.3, 0.0]
TIMES = RNG.exponential(np.exp(-ETA))
EVENTS = RNG.random(N) < 0.8
LABELS = (np.column_stack([0 * ETA, ETA, X[:, 1]]) + RNG.gumbel(size=(N, 3))).argmax(axis=1)
CORRELATION = 0.7 ** np.abs(np.subtract.outer(np.arange(N), np.arange(N)))
CORRELATED = ETA + np.linalg.cholesky(CORRELATION) @ RNG.normal(size=N)
HEAVY = ETA + 0.5 * RNG.standard_t(3, N)


def risk_sets(coef):
    """Cox's partial likelihood."""
    shares = (TIMES[EVENTS, None] <= TIMES) * np.exp(X @ coef)
    totals = shares.sum(axis=1)
    shares /= totals[:, None]
    means = shares @ X
    hessian = (X.T * shares.sum(axis=0)) @ X - means.T @ means
    return -2 * np.sum(X[EVENTS] @ coef - np.log(totals)), (means - X[EVENTS]).sum(axis=0), hessian


def two_predictors(coef):
    """The multinomial logit."""
    p = special.softmax(np.column_stack([np.zeros(N), X @ coef.reshape(2, -1).T]), axis=1)
    errors = p - np.eye(3)[LABELS]
    hessian = np.block([[(X.T * (p[:, j] * ((j == k) - p[:, k]))) @ X for k in (1, 2)] for j in (1, 2)])
    return -2 * np.log(p[np.arange(N), LABELS]).sum(), (errors[:, 1:].T @ X).ravel(), hessian


def working_covariance(coef):
    errors = X @ coef - CORRELATED
    weighted = np.linalg.solve(CORRELATION, errors)
    return errors @ weighted, X.T @ weighted, X.T @ np.linalg.solve(CORRELATION, X)


@dataclass(eq=False, kw_only=True)
class Numerical(Likelihood):
    """A deviance with its first two derivatives. The next two are finite differences."""

    function: object
    change: np.ndarray

    def expand(self, coef, expected=False):
        deviance, gradient, hessian = self.function(self.change @ coef)
        return Expansion(deviance, gradient @ self.change, Arrow.dense(self.change.T @ hessian @ self.change))

    def hessian_changes(self, coef, moves, expected):
        return [
            Arrow.dense((self.expand(coef + move).hessian.head - self.expand(coef - move).hessian.head) / 2e-4)
            for move in 1e-4 * moves.T
        ]

    def curvature(self, coef, moves, matrix, expected):
        def slopes(at, along):
            return np.array([np.sum(matrix.head * part.head) for part in self.hessian_changes(at, along, expected)])

        second = [(slopes(coef + move, moves) - slopes(coef - move, moves)) / 2e-3 for move in 1e-3 * moves.T]
        return slopes(coef, np.eye(len(coef))), np.array(second)

    def information(self):
        return self.expand(np.zeros(self.change.shape[1])).hessian

    def transformed(self, change):
        return replace(self, change=self.change @ change)


CASES = {
    risk_sets: lambda: sm.PHReg(TIMES, X, EVENTS).fit(),
    two_predictors: lambda: sm.MNLogit(LABELS, X).fit(disp=False),
    working_covariance: lambda: sm.GLS(CORRELATED, X, CORRELATION).fit(cov_type="fixed scale"),
}


def likelihood_of(function):
    size = 8 if function is two_predictors else 4
    return Numerical(family=Family("identity"), nobs=N, function=function, change=np.eye(size)), size


@pytest.mark.parametrize("function", CASES)
def test_without_a_penalty_it_is_maximum_likelihood(function):
    likelihood, size = likelihood_of(function)
    estimate = fit_likelihood(likelihood, np.empty((0, size)))
    expected = CASES[function]()
    assert_allclose(estimate.coef, np.ravel(expected.params, order="F"), atol=1e-6)
    assert_allclose(np.linalg.norm(estimate.root.head, axis=1), np.ravel(expected.bse, order="F"), rtol=1e-4)


@pytest.mark.parametrize("function", CASES)
def test_reml_minimises_the_laplace_approximation(function):
    likelihood, size = likelihood_of(function)

    def criterion(log_sp):
        sp = np.exp(log_sp)
        coef = np.zeros(size)
        for _ in range(12):
            deviance, gradient, hessian = function(coef)
            coef -= np.linalg.solve(hessian + sp * np.eye(size), gradient + sp * coef)
        return deviance + sp * coef @ coef + np.linalg.slogdet(hessian / sp + np.eye(size))[1]

    best = optimize.minimize_scalar(criterion, bounds=(-5, 8), method="bounded").x
    assert_allclose(np.log(fit_likelihood(likelihood, np.ones((1, size))).sp), best, atol=1e-2)


@pytest.fixture
def student():
    class Student(Family):
        """Two parameters of its own, in which the derivatives are finite differences."""

        name = "student"
        links = ("identity",)
        variance_coefficients = (1.0,)
        parameters = {"sigma": Parameter(-8, 8), "nu": Parameter(-8, 8, lambda x: 2 + np.exp(x))}  # noqa: RUF012

        def starting_mean(self, y, weights, average):
            return y

        def _logpdf(self, errors):
            return stats.t.logpdf(errors, self.values["nu"], scale=self.values["sigma"])

        def _differences(self, function, name):
            floor = 2 * (name == "nu")
            moved = [floor + (self.values[name] - floor) * np.exp(step) for step in (1e-3, -1e-3)]
            up, down = (np.array(function(replace(self, values=self.values | {name: x}))) for x in moved)
            return (up - down) / 2e-3

        def deviance(self, y, mu):
            return 2 * (self._logpdf(0) - self._logpdf(y - mu))

        def saturated_loglike(self, y, weights, scale):
            return weights * self._logpdf(0)

        def derivatives(self, y, eta, order, by=()):
            if by:
                return list(self._differences(lambda family: family.derivatives(y, eta, order, by[1:]), by[0]))
            error = [eta - y, np.ones(len(y)), *np.zeros((2, len(y)))][:order]
            square = product(error, error)
            square[0] = square[0] + self.values["nu"] * self.values["sigma"] ** 2
            return [(self.values["nu"] + 1) * part for part in quotient(error, square)]

        def loglike_derivative(self, y, mu, by):
            if not by:
                return self._logpdf(y - mu)
            return self._differences(lambda family: family.loglike_derivative(y, mu, by[1:]), by[0])

        def weights(self, y, eta, order=0, expected=False):
            if not expected:
                return super().weights(y, eta, order)
            fisher = (self.values["nu"] + 1) / (self.values["nu"] + 3) / self.values["sigma"] ** 2
            return [np.full(len(y), fisher), *np.zeros((order, len(y)))]

    yield Student.name
    del FAMILIES[Student.name]


def test_a_family_with_two_parameters_is_one_class(student, tmp_path):
    def misfit(point):
        return -stats.t.logpdf(HEAVY - X[:, :3] @ point[:3], point[3], scale=point[4]).sum()

    best = optimize.minimize(misfit, [0, 0, 0, 4, 1], bounds=[(-5, 5)] * 3 + [(2, 50), (0.1, 5)], tol=1e-14)
    data = {"y": HEAVY, "a": X[:, 0], "b": X[:, 1], "c": X[:, 2]}
    fr.gam("y ~ 0 + a + b + c", data, student).fit("ML").save(tmp_path / "fit.funreg")
    fit = fr.load(tmp_path / "fit.funreg")
    values = fit._fit.family.values
    assert_allclose([*fit.params, values["nu"], values["sigma"]], best.x, rtol=2e-3)
    assert fit.aic == pytest.approx(2 * best.fun + 10, abs=1e-3)
    smooth = fr.gam("y ~ s(a) + b + c", data, student).fit()
    assert smooth.converged
    assert smooth.edf["s(a)"] < 2.5
