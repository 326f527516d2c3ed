import numpy as np
import pytest
from numpy.testing import assert_allclose

import funreg as fr
from funreg.decompose import local_linear
from funreg.decompose.binned import Binning, Bins, bin_products, bin_values
from tests.published import needs

NODES = np.arange(12.0)


def intercept(y, kernel, *columns):
    design = np.column_stack([np.ones(len(y)), *columns]) * np.sqrt(kernel)[:, None]
    return np.linalg.lstsq(design, y * np.sqrt(kernel), rcond=None)[0][0]


def pairs(curves):
    rows, times, values = curves.storage.points()
    i, j = np.nonzero((rows[:, None] == rows) & ~np.eye(len(rows), dtype=bool))
    return times[i], times[j], values[i] * values[j]


def test_local_smoothers_are_weighted_least_squares():
    rng = np.random.default_rng(0)
    curves = fr.Curves(np.where(rng.random((60, 12)) < 0.4, rng.normal(size=(60, 12)).cumsum(axis=1), np.nan), NODES)
    binning, (_, times, values), (s, t, raw) = Binning(NODES, (-9, 9)), curves.storage.points(), pairs(curves)
    points = Bins(*bin_values(curves, binning, np.zeros(12))).pooled()
    products = Bins(*bin_products(curves, binning, np.zeros(12))).pooled()
    line, plane = local_linear.local_line(NODES, points, 1.5)[0], local_linear.local_plane(NODES, products, 2)[0]
    for a, b in (0, 0), (3, 8), (11, 5):
        assert line[a] == pytest.approx(intercept(values, np.exp(-((times - a) ** 2) / 4.5), times - a), rel=1e-4)
        kernel = np.exp(-((s - a) ** 2 + (t - b) ** 2) / 8)
        assert plane[a, b] == pytest.approx(intercept(raw, kernel, s - a, t - b), rel=1e-4)
    expected = intercept(raw, np.exp(-((s - 5) ** 2 + (t - 5) ** 2) / 8), s + t - 10, (s - t) ** 2)
    assert local_linear.local_ridge(NODES, products, 2, np.array([5]))[0] == pytest.approx(expected, rel=1e-4)


def test_binning_leaves_out_each_points_own_square():
    curves = fr.datasets.simulate_fam(30, design="sparse", seed=0)["X"].array
    s, t, raw = pairs(curves)
    left, right = (np.maximum(1 - np.abs(x[:, None] - NODES), 0) for x in (s, t))
    weights, sums = bin_products(curves, Binning(NODES, (0, 12)), np.zeros(12)).sum(axis=1)
    assert_allclose(weights, left.T @ right, atol=1e-10)
    assert_allclose(sums, left.T * raw @ right, atol=1e-9)


def test_bandwidths_are_given_or_chosen():
    curves = fr.datasets.simulate_fam(200, design="sparse", seed=0)["X"]
    chosen = fr.fpca(curves, "pace")
    assert 0.15 < chosen.bandwidth[0] < 0.8 and chosen.bandwidth[0] < chosen.bandwidth[1]
    assert_allclose(fr.fpca(curves, "pace", bandwidth=chosen.bandwidth).scores, chosen.scores)
    assert fr.fpca(curves, "pace", bandwidth=(None, 2)).bandwidth == (chosen.bandwidth[0], 2)
    assert np.isfinite(fr.fpca(curves, "pace", bandwidth=1e-3).scores).all()


@needs("cd4.RData")
def test_cd4_agrees_with_fdapace():
    pc = fr.fpca(np.log(fr.datasets.load_cd4()["cd4"]), "pace", 3, bandwidth=(3, 6), grid_size=61)
    assert_allclose(pc.eigenvalues, [7.99, 0.761, 0.529], rtol=0.03)
    assert pc.noise_variance == pytest.approx(0.098, rel=0.02)
    assert_allclose(pc.mean.to_matrix()[0, [0, 18, 30, 60]], [6.808, 6.709, 6.397, 6.167], atol=1e-3)
