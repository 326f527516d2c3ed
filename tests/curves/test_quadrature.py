import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate

from funreg.curves import quadrature_weights
from funreg.errors import FunregError

grids = st.lists(st.floats(0.05, 3), min_size=2, max_size=15).map(np.cumsum)


@given(grids, st.sampled_from(["trapezoid", "simpson", "riemann"]))
def test_weights_sum_to_the_length(grid, rule):
    assert_allclose(quadrature_weights(grid, rule).sum(), np.ptp(grid))


@given(grids, st.sampled_from(["trapezoid", "simpson"]))
def test_rules_match_scipy(grid, rule):
    expected = getattr(integrate, rule)(np.eye(len(grid)), x=grid)
    assert_allclose(quadrature_weights(grid, rule), expected, atol=1e-10)


def test_riemann_weights_are_equal_on_an_even_grid():
    assert_allclose(quadrature_weights(np.linspace(0, 2, 8), "riemann"), 0.25)


def test_bad_input():
    with pytest.raises(FunregError, match="Did you mean 'simpson'"):
        quadrature_weights([0, 1], "simson")
    for grid in ([1], [2, 1], [0, np.nan]):
        with pytest.raises(FunregError, match="increasing"):
            quadrature_weights(grid)
