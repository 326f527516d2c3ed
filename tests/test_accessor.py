import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import same_color
from numpy.testing import assert_allclose, assert_array_equal

import funreg as fr

nan = np.nan


@pytest.fixture
def lines():
    """Ragged curves 2t on [0, 4], 2t + 2 on [1, 3], and a single point."""
    t = np.array([0, 0.5, 4, 1, 2.5, 3, 3.5])
    return fr.Curves.from_long({"id": list("aaabbbc"), "t": t, "value": 2 * t + [0, 0, 0, 2, 2, 2, 0]})


def test_only_curves_have_the_accessor():
    with pytest.raises(AttributeError, match="from_wide"):
        pd.Series([1.0]).curves  # noqa: B018


def test_to_long_takes_ids_from_the_index():
    long = pd.Series(fr.Curves([[1, nan], [3, 4]]), index=["u", "v"]).curves.to_long()
    assert long.to_dict("list") == {"id": ["u", "v", "v"], "t": [0, 0, 1], "value": [1, 3, 4]}


def test_mean_skips_gaps():
    mean = pd.Series(fr.Curves([[1, nan, nan], [3, 4, nan]])).curves.mean()
    assert_array_equal(mean.values, [2, 4, nan])


def test_mean_of_ragged_curves_counts_each_over_its_range(lines):
    assert lines.array.storage.is_ragged
    mean = lines.curves.mean()
    assert_allclose(mean.values, 2 * mean.grid + ((mean.grid >= 1) & (mean.grid <= 3)))


def test_integrals(lines):
    t = np.linspace(0, 3, 7)
    series = pd.Series(fr.Curves([t**2, np.where(t == 1, nan, t**2), nan * t], t))
    assert_allclose(series.curves.integrate("simpson"), [9, 9, nan])
    assert_allclose(series.curves.integrate(), [9.125, 9.25, nan])
    assert_allclose(lines.curves.integrate(), [16, 12, nan])
    assert lines.curves.integrate().index.equals(lines.index)


def test_plot_matches_colours_by_index(lines):
    figure = lines.curves.plot(by=pd.Series({"c": "v", "b": "u", "a": "u"}))
    assert same_color([line.get_color() for line in figure.axes[0].lines], ["C0", "C0", "C1"])
    assert figure.axes[0].get_ylabel() == "value"


def test_smooth_and_derivative_recover_a_known_curve():
    t = np.linspace(0, 6, 200)
    noisy = np.sin(t) + np.random.default_rng(0).normal(0, 0.05, (3, 200))
    noisy[1], noisy[2, 50:55] = nan, nan
    series = pd.Series(fr.Curves(noisy, t), index=[7, 7, 2], name="X")
    smooth, slope = series.curves.smooth(), series.curves.derivative(grid=t[20:-20])
    assert (smooth.name, slope.index.tolist(), slope.isna().tolist()) == (
        "X",
        [7, 7, 2],
        [False, True, False],
    )
    # About 10 degrees of freedom on 200 points leave an RMS error near 0.05 * sqrt(10 / 200) = 0.011.
    assert np.sqrt(np.mean((smooth.dropna().curves.to_matrix() - np.sin(t)) ** 2)) < 0.02
    assert_allclose(slope.dropna().curves.to_matrix() - np.cos(t[20:-20]), 0, atol=0.1)


def test_derivatives_of_ragged_curves_stay_at_their_own_times():
    t = np.random.default_rng(0).uniform(0, 3, 90)
    series = fr.Curves.from_long({"id": np.arange(90) % 3, "t": t, "value": t**2})
    long = series.curves.derivative(2).curves.to_long()
    assert_array_equal(long["t"], series.curves.to_long()["t"])
    assert_allclose(long["value"], 2, atol=1e-3)
