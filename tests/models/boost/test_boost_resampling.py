"""Stopping, stability selection and bootstrap bands."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import funreg as fr
from funreg.models.boost.bounds import _largest_tails, find_cutoff
from funreg.models.boost.descent import descend, refit
from funreg.resampling import folds
from tests.cases import GRID, make_data, random_curves
from tests.published import needs

DATA = make_data()


def test_the_cutoffs_of_the_paper():
    assert [round(find_cutoff(16, 5, 2, 50, one)[0], 2) for one in ("r-concave", "unimodal", "none")] == [
        0.63,
        0.71,
        0.89,
    ]
    with pytest.raises(fr.FunregError, match="no cutoff keeps to pfer"):
        find_cutoff(16, 5, 0.5, 50, "none")


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.floats(-3, 3), min_size=1, max_size=20), st.floats(0.01, 3), st.sampled_from([-1 / 2, -1 / 4]))
def test_no_r_concave_distribution_exceeds_the_tail_bound(slopes, lowest, r):
    convex = np.cumsum([0, *sorted(slopes)])
    mass = (convex - convex.min() + lowest) ** (1 / r)
    mass = np.pad(mass / mass.sum(), (0, 21 - len(mass)))
    assert (np.cumsum(mass[::-1])[::-1] <= _largest_tails(mass @ np.arange(21) / 20, 20, r) * (1 + 1e-4) + 1e-12).all()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(100, 1000), st.integers(2, 9), st.floats(1, 3))
def test_assuming_more_lowers_the_cutoff(p, q, pfer):
    (a, bound), (b, _), (c, _) = (find_cutoff(p, q, pfer, 50, one) for one in ("r-concave", "unimodal", "none"))
    assert a <= b <= c + 0.02 and bound <= pfer


def test_kfold_risk_is_the_error_of_separate_fits():
    formula, errors = "y ~ x + z + g", []
    for train, test in folds(len(DATA), 4, groups=DATA["site"].to_numpy(), seed=3):
        fit = fr.boost(formula, DATA.iloc[train]).fit(1500)
        errors.append([((fit.at(m).predict(DATA.iloc[test]) - DATA["y"].iloc[test]) ** 2).mean() for m in (0, 1500)])
    cv = fr.boost(formula, DATA).cv(1500, "kfold", 4, groups="site", seed=3)
    np.testing.assert_allclose(cv.risk.loc[[0, 1500]].T, errors, rtol=1e-5)


@pytest.mark.parametrize(
    "formula", ["y ~ lf(X) + re(site)", "Ygaps ~ x + concurrent(V)", "Ysparse ~ x + concurrent(V)"]
)
def test_dropping_rows_is_giving_them_no_weight(formula):
    problem, rows = fr.boost(formula, DATA, "huber")._training.problem, np.arange(100) % 70 + 20
    weights = problem.weights(rows)
    whole = descend(problem, weights, None, problem.start_for(weights))
    np.testing.assert_allclose(refit(problem, rows).run(50).path().coef, whole.run(50).path().coef, atol=1e-8)


@pytest.mark.parametrize("method", ["bootstrap", "kfold", "subsample"])
def test_cv_stops_at_once_on_noise_and_later_on_signal(method):
    formula = " ~ lf(X) + af(W) + s(z) + x"
    data = DATA.assign(noise=np.random.default_rng(1).normal(size=len(DATA)))
    noise, signal = (fr.boost(y + formula, data).cv(600, method, 8, seed=0) for y in ("noise", "y"))
    assert noise.best_iteration < 15 and 30 < signal.best_iteration < 600
    assert len(signal.plot().axes[0].lines) == 10


def test_groups_keep_copies_of_a_row_from_leaking():
    data = pd.concat([DATA.head(30).assign(id=range(30), e=np.random.default_rng(0).normal(size=30))] * 5)
    model = fr.boost("e ~ lf(X) + lf(W) + s(z)", data)
    with pytest.warns(fr.FunregWarning, match="still falling"):
        model.cv(200, n_resamples=8, seed=0)
    assert model.cv(200, n_resamples=8, groups="id", seed=0).best_iteration < 30


def test_answers_do_not_depend_on_n_jobs():
    model = fr.boost("curve(Y, k=5) ~ x + g + v + s(z, k=4) + lf(W, k=4)", DATA, "absolute", step=1)

    def answers(n_jobs):
        yield model.cv(150, n_resamples=3, seed=1, n_jobs=n_jobs).risk
        yield model.stability_selection(2, n_pairs=3, seed=1, n_jobs=n_jobs).frequencies
        yield model.fit(20).bootstrap(4, seed=1, n_jobs=n_jobs).effect("x")

    assert all(a.equals(b) for a, b in zip(answers(1), answers(2), strict=True))


def test_two_of_a_hundred_curves_are_found_on_eighty_rows():
    rng = np.random.default_rng(0)
    data = {f"X{j}": random_curves(rng, 80) for j in range(100)}
    signal = data["X7"] @ np.sin(2 * np.pi * GRID) / 5 + data["X42"] @ GRID / 14
    model = fr.boost("y ~ " + " + ".join(f"lf({x})" for x in data), data | {"y": signal + 0.7 * rng.normal(size=80)})
    found = model.stability_selection(q=5, pfer=0.1, n_pairs=20, seed=0)
    assert set(found.selected) == {"lf(X7)", "lf(X42)"} and found.pfer <= 0.1
    assert found.frequencies.sum() <= 5 + 1e-9 and len(found.plot().axes[0].patches) == 20


def test_noise_keeps_to_the_error_bound():
    rng, names = np.random.default_rng(0), [f"x{j}" for j in range(30)]
    false = []
    for _ in range(6):
        model = fr.boost("y ~ " + " + ".join(names), dict(zip([*names, "y"], rng.normal(size=(31, 60)), strict=True)))
        false.append(len(model.stability_selection(4, 1, n_pairs=20, seed=rng).selected))
    assert np.mean(false) <= 1


def test_stability_selection_says_what_is_wrong():
    model = fr.boost("y ~ x + z + v + lf(X) + g", DATA)
    with pytest.raises(fr.FunregError, match="q must be less"):
        model.stability_selection(6)
    with pytest.raises(fr.FunregError, match="Did you mean 'r-concave'"):
        model.stability_selection(2, assumption="rconcave")
    with pytest.warns(fr.FunregWarning, match="under q=2"):
        model.stability_selection(2, n_iter=1, n_pairs=5, seed=0)


def test_bands_match_the_sandwich_once_boosting_has_converged():
    import statsmodels.formula.api as smf

    ols = smf.ols("y ~ x + v", DATA).fit(cov_type="HC0")
    fit = fr.boost("y ~ x + v", DATA, step=1).fit(40).bootstrap(300, seed=0)
    for label in ols.params.index:
        band = fit.effect(label).iloc[0]
        assert band["se"] == pytest.approx(ols.bse[label], rel=0.12)
        np.testing.assert_allclose(band[["lower", "upper"]], ols.conf_int().loc[label], atol=0.4 * band["se"])


def test_a_term_that_is_never_chosen_counts_as_zero():
    fit = fr.boost("I(10 * x + y) ~ x + lf(W)", DATA).fit(5)
    assert not fit.effect("lf(W)")[["estimate", "se", "lower", "upper"]].to_numpy().any()
    assert fit.bootstrap(0).effect("x")["se"].isna().all()


def test_a_simultaneous_band_holds_whole_refits():
    fit = fr.boost("y ~ s(z) + x", DATA).fit(40)
    point, whole = (fit.effect("s(z)", 0.1, band) for band in ("pointwise", "simultaneous"))
    block = fit._fit.layout.block("s(z)")
    draws = fit._fit.draws[:, block.index] @ block.at({"z": whole["z"].to_numpy()}, (0,)).T
    inside = [((draws >= b["lower"].to_numpy()) & (draws <= b["upper"].to_numpy())).all(axis=1) for b in (point, whole)]
    assert inside[0].mean() < 0.8 and 0.89 <= inside[1].mean() <= 0.95


def test_cross_validate_refits_the_model():
    model = fr.boost("Ygaps ~ x", DATA, t_weights=lambda t: 1 + t)
    assert (
        fr.cross_validate(model, 3, seed=0, n_iter=80).rmse < 0.9 * fr.cross_validate(model, 3, seed=0, n_iter=0).rmse
    )
    boosted = fr.cross_validate(fr.boost("hit ~ x + z", DATA, "binomial", step=1), 3, seed=0)
    likeliest = fr.cross_validate(fr.gam("hit ~ x + z", DATA, "binomial"), 3, seed=0)
    np.testing.assert_allclose(boosted.predictions, likeliest.predictions, atol=1e-5)


@needs("viscosity.RData")
def test_viscosity_keeps_the_two_temperatures():
    model = fr.boost("logvis ~ (T_C + T_A + T_B + rspeed + mflow) ** 2", fr.datasets.load_viscosity(), "absolute")
    found = model.stability_selection(q=5, pfer=2, seed=0)
    assert found.frequencies.index[:3].tolist() == ["T_C", "T_A", "T_C:T_A"]
    assert found.selected[:2] == ["T_C", "T_A"] and found.cutoff == 0.63


@needs("fuelSubset.RData")
def test_fuel_is_predicted_as_well_as_by_fdboost():
    fuel = fr.datasets.load_fuel()
    cv = fr.boost("heat ~ lf(nir, k=44, m=1) + lf(uvvis, k=44, m=1)", fuel).cv(600, n_resamples=50, seed=0)
    assert cv.best_risk / fuel["heat"].var() <= 0.14
