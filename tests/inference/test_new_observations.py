"""Limits for new observations, against closed forms and simulated data."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import funreg as fr

T = np.linspace(0, 1, 15)


def is_inside(y, limits):
    return (limits[..., 0] <= y) & (y <= limits[..., 1])


def test_least_squares_gives_statsmodels_limits():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=25), "y": rng.normal(size=25), "w": rng.uniform(1, 4, 25)})
    new = data.head(4).assign(x=[-3, 0, 1, np.nan])
    fit = fr.gam("y ~ x", data, weights="w").fit()
    theirs = smf.wls("y ~ x", data, weights=data["w"]).fit()
    expected = theirs.get_prediction(new[:3], weights=new["w"][:3])
    ours = fit.get_prediction(new, weights="w")
    np.testing.assert_allclose(ours.conf_int(0.1, obs=True)[:3], expected.conf_int(obs=True, alpha=0.1), rtol=1e-7)
    np.testing.assert_allclose(ours.predicted_mean[:3], expected.predicted_mean)
    assert ours.summary_frame(obs=True).iloc[3].isna().all()
    np.testing.assert_allclose(fit.get_prediction().conf_int(obs=True), theirs.get_prediction().conf_int(obs=True))
    with pytest.raises(fr.FunregError, match=r"get_prediction\(weights=\)"):
        fit.get_prediction(new).conf_int(obs=True)


LAWS = {
    "gamma": (stats.gamma(3, scale=2), {}),
    "inverse_gaussian": (stats.invgauss(0.3, scale=10), {}),
    "student_t": (stats.t(4, 1, 2), {}),
    "beta": (stats.beta(2, 5), {}),
    "poisson": (stats.poisson(7.3), {}),
    "negative_binomial": (stats.nbinom(3, 0.3), {}),
    "quasipoisson": (stats.nbinom(3, 0.3), {}),
    "quasibinomial": (stats.beta(2, 5), {}),
    "gaussian": (stats.norm(1, 2), {"sigma": "~ 1"}),
}


@pytest.mark.parametrize("family", LAWS)
def test_large_samples_give_the_true_quantiles(family):
    law, options = LAWS[family]
    data = pd.DataFrame({"y": law.ppf((np.arange(3000) + 0.5) / 3000)})
    limits = fr.gam("y ~ 1", data, family, **options).fit().get_prediction(data[:1]).conf_int(obs=True)
    np.testing.assert_allclose(limits[0], law.ppf([0.025, 0.975]), rtol=0.02)


@pytest.mark.parametrize(
    ("family", "law"), [("binomial", stats.binom(40, 0.3)), ("quasibinomial", stats.betabinom(40, 3, 7))]
)
def test_shares_of_trials(family, law):
    data = pd.DataFrame({"hits": law.ppf((np.arange(400) + 0.5) / 400)})
    fit = fr.gam("cbind(hits, 40 - hits) ~ 1", data, family).fit()
    limits = fit.get_prediction(data[:1], weights=40).conf_int(obs=True)
    np.testing.assert_allclose(40 * limits[0], law.ppf([0.025, 0.975]), atol=1)


def test_amounts_with_zeros():
    rng = np.random.default_rng(0)
    y = rng.gamma(2 * rng.poisson(2.0, 2000), 1.5)
    limits = fr.gam("y ~ 1", {"y": y}, "tweedie").fit().get_prediction({"y": [0]}).conf_int(obs=True)
    np.testing.assert_allclose(limits[0], np.quantile(y, [0.025, 0.975]), rtol=0.05)


@pytest.mark.parametrize("right", ["re(g)", "re(g) + re(g:visit)"])
def test_a_new_level_adds_its_variance(right):
    rng = np.random.default_rng(0)
    g = np.arange(2400) // 8
    data = pd.DataFrame({"g": g, "visit": np.arange(2400) // 4 % 2})
    data["y"] = 2 * rng.normal(size=300)[g] + rng.normal(size=600)[np.arange(2400) // 4] + rng.normal(size=2400)
    fit = fr.gam(f"y ~ {right}", data).fit()
    known, new = np.ptp(fit.get_prediction({"g": [0, -1], "visit": [0, 0]}).conf_int(obs=True), axis=1)
    assert new == pytest.approx(2 * 1.96 * data["y"].std(), rel=0.02)
    assert known < 0.65 * new
    excluded = fit.get_prediction(data[:1], exclude=fit.edf.index[1:]).conf_int(obs=True)
    assert np.ptp(excluded) == pytest.approx(new)


@pytest.mark.parametrize("design", ["grid", "own times", "subjects", "counts"])
def test_new_curves(design, tmp_path):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=4300), "id": np.arange(4300)})
    own = rng.normal(size=(4300, 2)) @ [0.2 + T, 0.5 * np.cos(np.pi * T)]
    Y = np.outer(data["x"], T) + own + 0.2 * rng.normal(size=own.shape)
    if design == "counts":
        Y = rng.poisson(np.exp(2 + 0.3 * Y))
    data["Y"] = fr.Curves(Y, T)
    if design == "own times":
        long = data["Y"][:300].curves.to_long().set_axis(["id", "t", "y"], axis=1).sample(frac=0.4, random_state=0)
        long["t"] = (long["t"] + rng.uniform(-0.01, 0.01, len(long))).clip(0, 1)
        data["Y"] = fr.Curves.from_long(long, "id", "t", "y")
    formula = "curve(Y, k=6) ~ x" + " + re(id)" * (design == "subjects")
    fit = fr.gam(formula, data[:300], "poisson" if design == "counts" else "gaussian").fit()
    prediction = fit.get_prediction(data[300:], t=T)
    most = 1 if design == "counts" else 0.98
    by_position = is_inside(Y[300:], prediction.conf_int(obs=True)).mean(axis=0)
    assert by_position.min() > 0.9
    assert 0.93 < by_position.mean() < most
    band = prediction.conf_int(obs=True, band="simultaneous")
    assert 0.92 < is_inside(Y[300:], band).all(axis=1).mean() < most
    fit.save(tmp_path / "fit.funreg")
    loaded = fr.load(tmp_path / "fit.funreg").get_prediction(data[300:303], t=T)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(loaded)).conf_int(obs=True, band="simultaneous"), band[:3])


@pytest.mark.parametrize("family", ["multinomial", "ordinal"])
def test_plausible_classes(family):
    data = pd.DataFrame({"y": np.repeat(list("abc"), [800, 170, 30])})
    prediction = fr.gam("y ~ 1", data, family).fit().get_prediction(data[:1])
    assert prediction.conf_int(obs=True)[0].tolist() == [[0, 1], [0, 1], [0, 0]]
    assert prediction.conf_int(0.25, obs=True)[0].tolist() == [[1, 1], [0, 0], [0, 0]]


def test_survival_times():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    lifetime = rng.exponential(np.exp(-x))
    data = pd.DataFrame({"x": x, "time": lifetime.clip(max=5), "event": lifetime < 5})
    fit = fr.gam("Surv(time, event) ~ x", data, "cox").fit()
    limits = fit.get_prediction({"x": [0.0, -2.0]}, "survival").conf_int(0.2, obs=True)
    np.testing.assert_allclose(limits, [-np.log([0.9, 0.1]), [-np.log(0.9) * np.exp(2), np.inf]], rtol=0.12)
    with pytest.raises(fr.FunregError, match="which='survival'"):
        fit.get_prediction(data[:1]).conf_int(obs=True)


def test_limits_that_would_mislead_are_refused():
    data = fr.datasets.simulate_fgam(60, n_points=15, seed=0).assign(g=np.arange(60) % 10, v=np.arange(60.0))
    fit = fr.gam("y ~ lf(X) + re(g, by=v)", data).fit()
    with pytest.raises(fr.FunregError, match="only random effects"):
        fit.get_prediction(data, exclude="lf(X)").conf_int(obs=True)
    with pytest.raises(fr.FunregError, match="random slope"):
        fit.get_prediction(data, exclude="re(g)").conf_int(obs=True)
    with pytest.raises(fr.FunregError, match="obs=True"):
        fit.get_prediction(data).conf_int(band="simultaneous")


# Conformal limits


@pytest.mark.filterwarnings("ignore:.*within the bandwidth")
@pytest.mark.parametrize(
    ("model", "formula"),
    [(fr.boost, "y ~ lf(X)"), (fr.fam, "y ~ fpc(X)"), (fr.fame, "y ~ index(X)"), (fr.kernel, "y ~ X")],
)
def test_conformal_limits_are_a_rank_of_the_held_out_errors(model, formula, tmp_path):
    data = fr.datasets.simulate_fgam(59, n_points=15, surface="linear", seed=0)
    scores = fr.cross_validate(model(formula, data), cv=3, n_jobs=1, seed=0)
    limits = scores.conf_int(data[:3], 0.1)
    errors = np.sort(np.abs(scores.observed - scores.predictions))
    np.testing.assert_allclose(np.ptp(limits, axis=1), 2 * errors[54 - 1])  # 0.9 (59 + 1)
    scores.save(tmp_path / "scores.funreg")
    loaded = fr.load(tmp_path / "scores.funreg")
    fit = model(formula, data).fit()
    np.testing.assert_allclose(loaded.conf_int(data[:3], 0.1, fit=fit).mean(axis=1), fit.predict(data[:3]))
    with pytest.raises(fr.FunregError, match="fit="):
        loaded.conf_int(data[:3])
    with pytest.raises(fr.FunregError, match="need 99 held-out rows"):
        scores.conf_int(data[:3], 0.01)


def test_conformal_limits_follow_skew_and_the_familys_variance():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(-1, 1, 6000)})
    data["y"] = rng.gamma(2, np.exp(data["x"]))
    scores = fr.cross_validate(fr.gam("y ~ x", data, "gamma", "log"), cv=3, n_jobs=1, seed=0)
    expected = np.outer(np.exp([-0.8, 0.8]), stats.gamma(2).ppf([0.025, 0.975]))
    np.testing.assert_allclose(scores.conf_int({"x": [-0.8, 0.8]}), expected, rtol=0.1)


def test_conformal_limits_for_curves():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2300)
    Y = np.outer(x, T) + rng.exponential(size=(2300, 1)) * (0.1 + T) + 0.1 * rng.normal(size=(2300, 15))
    data = pd.DataFrame({"x": x, "Y": fr.Curves(Y, T)})
    scores = fr.cross_validate(fr.boost("Y ~ x", data[:300]), cv=3, n_jobs=1, seed=0)
    assert 0.93 < is_inside(Y[300:], scores.conf_int(data[300:])).mean() < 0.97
    assert 0.92 < is_inside(Y[300:], scores.conf_int(data[300:], band="simultaneous")).all(axis=1).mean() < 0.98


def test_conformal_limits_refuse_classes_and_warn_of_few_groups():
    data = fr.datasets.simulate_fgam(60, n_points=15, seed=0).eval("high = y > 0").assign(g=np.arange(60) % 6)
    with pytest.raises(fr.FunregError, match="classes or events"):
        fr.cross_validate(fr.gam("high ~ 1", data, "binomial"), cv=3, n_jobs=1).conf_int(data)
    with pytest.warns(fr.FunregWarning, match="only 6 groups"):
        fr.cross_validate(fr.gam("y ~ 1", data), cv=3, n_jobs=1, groups="g").conf_int(data)
