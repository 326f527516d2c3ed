"""Kernel regression and classification, against the formula written out."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid

import funreg as fr
from tests.cases import GRID, make_data

DATA = make_data(60)
X, Y = DATA["X"].curves.to_matrix(), DATA["y"].to_numpy()
DISTANCES = np.sqrt(trapezoid((X[:, None] - X) ** 2, GRID))


def nadaraya_watson(distances, bandwidth, y, weights=1):
    kernel = np.maximum(1 - (distances / bandwidth) ** 2, 0) * weights
    return (kernel @ y).T / kernel.sum(axis=1)


def test_predictions_follow_the_formula():
    fit = fr.kernel("y ~ X", DATA.iloc[:50], weights="v").fit(bandwidth=2.5)
    expected = nadaraya_watson(DISTANCES[:, :50], 2.5, Y[:50], DATA["v"].to_numpy()[:50])
    assert_allclose(fit.fittedvalues, expected[:50])
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(DATA.iloc[50:]), expected[50:])
    curves = fr.kernel("Y ~ X", DATA).fit(bandwidth=2).fittedvalues.curves.to_matrix()
    assert_allclose(curves.T, nadaraya_watson(DISTANCES, 2, DATA["Y"].curves.to_matrix()))


@pytest.mark.parametrize("groups", [None, "site"])
def test_the_bandwidth_minimises_the_left_out_error(groups):
    fit = fr.kernel("y ~ X", DATA).fit(groups=groups)
    codes = np.arange(60) if groups is None else DATA[groups].to_numpy()
    apart = np.where(codes[:, None] == codes, np.inf, DISTANCES)
    for bandwidth, error in fit.cv_error[fit.cv_error.index > apart.min(axis=1).max()].items():
        assert error == pytest.approx(np.sqrt(np.mean((nadaraya_watson(apart, bandwidth, Y) - Y) ** 2)))
    assert fit.bandwidth == fit.cv_error.idxmin()
    assert "Bandwidth" in str(fit.summary()) and fit.plot().axes[0].get_xlabel() == "bandwidth"


def test_neighbours_set_each_curves_bandwidth():
    fit = fr.kernel("y ~ X", DATA.iloc[:50]).fit(n_neighbors=6)
    reach = np.sort(DISTANCES[50:, :50])[:, 5:7].mean(axis=1, keepdims=True)
    assert_allclose(fit.predict(DATA.iloc[50:]), nadaraya_watson(DISTANCES[50:, :50], reach, Y[:50]))
    assert 1 <= fit.model.fit(n_neighbors="cv").n_neighbors < 50


def test_a_lonely_curve_takes_its_nearest_and_a_missing_one_nan():
    fit, new = fr.kernel("y ~ X", DATA.iloc[:50]).fit(bandwidth=1e-3), DATA.iloc[50:].reindex([50, 51, 99])
    with pytest.warns(fr.FunregWarning, match="2 curves"):
        assert_allclose(fit.predict(new), [*Y[DISTANCES[50:52, :50].argmin(axis=1)], np.nan])


@given(st.floats(1e-3, 1e3), st.floats(-1e3, 1e3))
def test_units_of_the_curves_do_not_matter(scale, shift):
    moved = DATA.assign(X=fr.Curves(X * scale + shift, GRID))
    fits = [fr.kernel("y ~ X + W", data).fit(n_neighbors=8) for data in (DATA, moved)]
    assert_allclose(fits[0].fittedvalues, fits[1].fittedvalues, atol=1e-5)


def test_derivatives_ignore_lines_and_components_keep_scores():
    tilted = DATA.assign(X=fr.Curves(X + np.outer(DATA["v"], GRID) + DATA[["x"]].to_numpy(), GRID))
    fits = [fr.kernel("y ~ X", data, deriv=2).fit() for data in (DATA, tilted)]
    assert_allclose(fits[0].fittedvalues, fits[1].fittedvalues, atol=1e-7)
    weights = np.sqrt(trapezoid(np.eye(len(GRID)), GRID))
    left, singular, _ = np.linalg.svd((X - X.mean(axis=0)) * weights)
    score = left[:, 0] * singular[0]
    fit = fr.kernel("y ~ X", DATA, n_components=1).fit(bandwidth=0.8)
    assert_allclose(fit.fittedvalues, nadaraya_watson(score[:, None] - score, 0.8, Y))


def test_classification():
    level = X.mean(axis=1)
    data = DATA.assign(
        two=np.where(level > 0, "up", "down"), three=np.array(["a", "b", "c"])[np.digitize(level, [-0.4, 0.4])]
    )
    fit = fr.kernel("three ~ X", data).fit(bandwidth=1.5)
    shares = fit.predict(data, "probability")
    assert_allclose(
        shares.T,
        nadaraya_watson(DISTANCES, 1.5, data["three"].to_numpy(object)[:, None] == shares.columns.to_numpy(object)),
    )
    assert fit.fittedvalues.tolist() == shares.idxmax(axis=1).tolist()
    scores = fr.cross_validate(fit.model, 5, seed=0, n_neighbors=5)
    assert 0.7 < scores.accuracy == (scores.predictions == scores.observed).mean()
    assert scores.plot().axes[0].get_ylabel() == "observed"
    binary = fr.kernel("two ~ X", data).fit()
    assert_allclose(binary.predict(data), binary.predict(data, "probability")["up"])
    assert fr.cross_validate(binary.model, 5, seed=0, n_neighbors=5).auc > 0.9


def test_mistakes_are_named():
    for formula, reason in [("y ~ lf(X)", "plain columns"), ("y ~ 1", "plain columns"), ("y ~ x", "not curves")]:
        with pytest.raises(fr.FunregError, match=reason):
            fr.kernel(formula, DATA).fit()
    model = fr.kernel("y ~ X", DATA)
    for options in [{"bandwidth": 0}, {"n_neighbors": 60}, {"n_neighbors": "auto"}, {"bandwidth": 1, "n_neighbors": 3}]:
        with pytest.raises(fr.FunregError, match=next(iter(options))):
            model.fit(**options)
    with pytest.raises(fr.FunregError, match="which"):
        model.fit().predict(which="class")
