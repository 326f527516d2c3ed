"""Inference from sparse, noisy and gappy predictor curves, on simulations with a known truth."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import funreg as fr
from funreg.curves import quadrature_weights
from tests.decompose.processes import GRID, VARIANCES, at_few_times, cosines

WEIGHTS = np.array([0.8, 0.5, -0.5, 0])


def confounded(seed, n=600):
    """z has no effect, but is correlated with the curve's level, which has one."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(n, 4)) * VARIANCES**0.5
    eta = scores @ WEIGHTS
    whole = scores @ cosines(GRID)
    return pd.DataFrame(
        {
            "z": 0.4 * scores[:, 0] + 0.6 * rng.normal(size=n),
            "y": eta + 0.5 * rng.normal(size=n),
            "yes": eta > rng.logistic(size=n),
            "time": rng.exponential(np.exp(-eta / 2)),
            "event": 1,
            "kind": (np.outer(eta, [0, 1, 0]) + rng.gumbel(size=(n, 3))).argmax(axis=1),
            "sparse": at_few_times(rng, scores, noise=1.5),
            "noisy": fr.Curves(whole + 4 * rng.normal(size=whole.shape), GRID),
            "whole": fr.Curves(whole, GRID),
        }
    )


DATA = confounded(0)


def notes(fit):
    return " ".join(fit.summary().as_text().split())


@pytest.mark.parametrize("term", ["lf(sparse)", "af(sparse)", "fpc(sparse)", "lf(noisy, noise=True)"])
def test_a_covariate_is_not_lent_the_curves_effect(term):
    fit = fr.gam(f"y ~ {term} + z", DATA).fit()
    assert abs(fit.tvalues["z"]) < 2.5 and "given z" in notes(fit)


def test_curves_filled_from_their_own_points_alone_would_lend_it():
    alone = DATA.assign(X=fr.fpca(DATA["sparse"]).reconstruct(DATA["sparse"]))
    assert fr.gam("y ~ fpc(X, pve=0.9999) + z", alone).fit().tvalues["z"] > 5


@pytest.mark.parametrize(
    ("response", "family", "name"),
    [("yes", "binomial", "z"), ("Surv(time, event)", "cox", "z"), ("kind", "multinomial", "1:z")],
)
def test_other_families_and_the_errors_of_filling(response, family, name):
    fit = fr.gam(f"{response} ~ lf(sparse) + z", DATA, family).fit()
    assert abs(fit.tvalues[name]) < 2.5
    inner = fit._fit
    index = fit.params.index.get_loc(name)
    known = inner.estimate.root.head[index] @ inner.estimate.root.head[index]
    assert fit.bse[name] ** 2 == pytest.approx(known + np.sum(inner.filling_errors()[index] ** 2), rel=1e-6)
    assert 1.01 < fit.bse[name] / known**0.5 < 1.5


def test_two_sparse_curves_that_both_matter_do_not_hide_each_other():
    """Each patient's mean of either has p below 0.001 beside the other's."""
    pbc = fr.datasets.load_pbc(max_day=800, min_visits=4)
    model = fr.gam("died ~ lf(log(bili)) + lf(albumin) + drug", pbc, "binomial")
    for cov_type in "bayesian", "cluster":
        assert (model.fit(cov_type=cov_type).smooth_table["pvalue"] < 0.02).all()


def test_standard_errors_match_the_spread_when_filling_is_most_of_it():
    estimates = []
    for seed in range(30):
        data = confounded(seed, n=150)
        fit = fr.gam("y ~ lf(sparse) + z", data).fit()
        estimates.append((fit.params["z"], fit.bse["z"]))
    z, se = np.transpose(estimates)
    assert abs(z.mean()) < 2.5 * z.std() / 30**0.5
    assert z.std() == pytest.approx(se.mean(), rel=0.3)


def test_a_prediction_depends_on_its_own_row_and_needs_no_excluded_column():
    fit = fr.gam("y ~ lf(sparse) + z", DATA).fit()
    assert_allclose(fit.predict(DATA.iloc[[7]]), fit.fittedvalues.iloc[7])
    given, alone = (fit.predict(new, exclude="z") for new in (DATA, DATA[["sparse"]]))
    assert_allclose(given, fit.fittedvalues - fit.params["z"] * DATA["z"])
    assert np.mean((DATA["y"] - given) ** 2) < np.mean((DATA["y"] - alone) ** 2) < DATA["y"].var() / 2


def test_the_summary_suggests_noise_only_where_it_matters():
    assert "give the term noise=True" in notes(fr.gam("y ~ lf(noisy) + z", DATA).fit())
    for term in "lf(whole)", "lf(noisy, noise=True)":
        assert "give the term noise=True" not in notes(fr.gam(f"y ~ {term} + z", DATA).fit())


def with_gaps(rng, curves, width=8):
    starts = rng.integers(1, len(GRID) - width, (len(curves), 1))
    lags = np.arange(len(GRID)) - starts
    return np.where((lags >= 0) & (lags < width) & (np.arange(len(curves)) % 2 == 0)[:, None], np.nan, curves)


def filled(curves):
    training = fr.gam("y ~ lf(X)", {"y": np.arange(len(curves)) % 3, "X": curves})._training
    return np.vstack(training.frames.collect(lambda frame: frame[training.layout.blocks[1].term.variables[0]]))


def test_gaps_in_curves_of_low_rank_are_recovered():
    whole = DATA["whole"].curves.to_matrix()[:60]
    assert_allclose(filled(with_gaps(np.random.default_rng(0), whole)), whole, atol=1e-3)


def test_gaps_in_brownian_curves_are_filled_as_well_as_by_straight_lines():
    """Those are the best possible, as the curves' bridges have them for a mean."""
    rng = np.random.default_rng(0)
    whole = rng.normal(size=(200, len(GRID))).cumsum(axis=1)
    holed = with_gaps(rng, whole)
    lines = [np.interp(GRID, GRID[~np.isnan(row)], row[~np.isnan(row)]) for row in holed]
    ours = filled(holed)
    assert np.array_equal(ours[~np.isnan(holed)], whole[~np.isnan(holed)])
    assert np.sum((ours - whole) ** 2) < 1.15 * np.sum((lines - whole) ** 2)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_direction_that_the_curves_lack_is_left_out_and_said_to_be_unknown(is_sparse):
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(300, 4)) * [0, 2, 1, 0]
    X = at_few_times(rng, scores, 0.3) if is_sparse else scores @ cosines(GRID) + 1e-3 * rng.normal(size=(300, 41))
    fit = fr.gam("y ~ lf(X)", {"y": scores @ [0, 1, 0.5, 0] + 0.3 * rng.normal(size=300), "X": X}).fit()
    table = fit.effect("lf(X)", t=GRID[1:-1])
    assert table["estimate"].abs().max() < 4 and table["se"].min() > 0.3
    assert "The rest is unknown" in notes(fit)


@pytest.mark.parametrize("family", ["gaussian", "cox", "multinomial"])
def test_components_that_were_left_out_and_predict_the_response_warn(family):
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(200, 4))
    X = fr.Curves(scores * [10, 3, 0.3, 0.1] @ cosines(GRID), GRID)
    left = "Surv(y, y > 0)" if family == "cox" else "y"
    for column, count in [(0, 0), (2, 1)]:
        y = np.exp(scores[:, column] + 0.5 * rng.normal(size=200))
        data = {"y": np.digitize(y, [0.7, 1.5]) if family == "multinomial" else np.log(y) + 9, "X": X}
        with warnings.catch_warnings(record=True, action="always") as caught:
            fr.gam(f"{left} ~ fpc(X)", data, family).fit()
        assert sum("Give n_components=3" in str(one.message) for one in caught) == count


def test_more_components_than_the_smoother_kept():
    pc = fr.fpca(DATA["noisy"], n_components=30)
    functions = pc.eigenfunctions.to_matrix()
    assert_allclose(functions * quadrature_weights(GRID) @ functions.T, np.eye(30), atol=1e-8)
