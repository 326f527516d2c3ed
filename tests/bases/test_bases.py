import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline, make_smoothing_spline

from funreg.bases import BASES, BasisSpec, row_kron, sum_to_zero, tensor_penalties

X = np.sort(np.random.default_rng(0).uniform(2, 7, 60))


def smoother(design, penalty):
    return design @ np.linalg.solve(design.T @ design + penalty, design.T)


@pytest.mark.parametrize("m", [1, 2, 3])
def test_p_spline_is_the_textbook_one(m):
    basis, margin = BasisSpec("ps", 11, m).build(X), 0.001 * np.ptp(X)
    step = (np.ptp(X) + 2 * margin) / 8
    design = BSpline.design_matrix(X, X[0] - margin + step * np.arange(-3, 12), 3).toarray()
    differences = np.diff(np.eye(11), m, axis=0)
    ours = smoother(basis(X), np.diag(basis.penalty * basis.unit))
    assert_allclose(ours, smoother(design, differences.T @ differences), atol=1e-10)


@pytest.mark.parametrize("bs", ["tp", "cr"])
def test_full_rank_spline_is_the_smoothing_spline(bs):
    x = X[::4]
    basis, y = BasisSpec(bs, len(x)).build(x), np.sin(x)
    ours = smoother(basis(x), 0.3 * np.diag(basis.penalty * basis.unit)) @ y
    assert_allclose(ours, make_smoothing_spline(x, y, lam=0.3)(x), atol=1e-8)


@pytest.mark.parametrize("harmonic", [False, True])
def test_fourier_penalty_is_the_integral(harmonic):
    days = np.arange(365) + 0.5
    basis = BasisSpec("fourier", 9, penalty="harmonic" if harmonic else None).build(days)
    assert basis.period == pytest.approx(365)
    values = (2 * np.pi / 365) ** 2 * basis(days, 1) + basis(days, 3) if harmonic else basis(days, 2)
    assert_allclose(values.T @ values / basis.unit, np.diag(basis.penalty), atol=1e-10)


@pytest.mark.parametrize("bs", BASES)
def test_derivatives_and_behaviour_outside_the_range(bs):
    basis, x = BasisSpec(bs, 9).build(X), np.array([0.5, 3.1, 4.77, 9.0])
    for order in (0, 1):
        slope = (basis(x + 1e-6, order) - basis(x - 1e-6, order)) / 2e-6
        assert_allclose(basis(x, order + 1), slope, atol=1e-5)
    assert np.ptp(basis(X)[:, 0]) < 1e-12
    if basis.cyclic:
        assert_allclose(basis(x + np.ptp(X)), basis(x), atol=1e-10)
    else:
        assert_allclose(np.diff(basis(np.array([7.1, 8.1, 9.1])), 2, axis=0), 0, atol=1e-10)


@given(st.sampled_from(["ps", "cr"]), st.integers(4, 25), st.floats(0.1, 3), st.integers(0, 99))
def test_many_points_at_once_give_the_same_values(bs, k, skew, seed):
    rng = np.random.default_rng(seed)
    x, weights = 1e3 + rng.lognormal(0, skew, (150, 30)), rng.normal(size=(30, 3))
    basis = BasisSpec(bs, k).build(np.unique(x))
    one_by_one = np.array([basis(row) for row in x])
    tolerance = 1e-9 * np.abs(one_by_one).max()
    assert_allclose(basis(x), one_by_one, atol=tolerance)
    integrals, totals = basis.contract(x, weights)
    assert_allclose(integrals, np.einsum("itk,tl->ikl", one_by_one, weights), atol=30 * tolerance)
    assert_allclose(totals, one_by_one.sum(axis=0), atol=150 * tolerance)


@pytest.mark.parametrize("margins", [1, 2])
def test_centring_keeps_the_penalties_diagonal(margins):
    basis = BasisSpec("cr", 5).build(X)
    design = row_kron([basis(X), basis(np.roll(X, 17))][:margins])
    penalties = tensor_penalties([basis.penalty] * margins)
    constraint, centred = sum_to_zero(penalties, design.mean(axis=0))
    assert_allclose((design @ constraint).mean(axis=0), 0, atol=1e-12)
    for before, after in zip(penalties, centred, strict=True):
        assert_allclose(constraint.T * before @ constraint, np.diag(after), atol=1e-12)
