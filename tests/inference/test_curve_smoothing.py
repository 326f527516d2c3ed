"""The default fit of response curves beside the regression at each position. The data are simulated unless loaded."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal, stats

import funreg as fr
from funreg.curves import quadrature_weights
from tests.inference.test_sandwich import DATA
from tests.published import needs

GRID = np.linspace(0, 1, 30)
FINE = np.linspace(0, 1, 80)


def markov(rng, n, t=GRID):
    return rng.normal(size=(n, len(t))) @ np.linalg.cholesky(np.exp(-np.abs(t - t[:, None]) / 0.3)).T


def step_data(seed=0, n=120, missing=0.0):
    """An effect of height two that starts between two positions."""
    rng = np.random.default_rng(seed)
    x = np.arange(n) % 2
    Y = markov(rng, n, FINE) + 2 * np.outer(x, FINE > 0.5)
    return {"Y": np.where(rng.random(Y.shape) < missing, np.nan, Y), "x": x}


def holds(band, truth):
    return (band["lower"] <= truth) & (truth <= band["upper"])


# What is estimated


@given(st.integers(0, 1000), st.integers(2, 12))
def test_without_a_penalty_the_fit_is_least_squares_at_each_position(seed, size):
    rng = np.random.default_rng(seed)
    t = rng.uniform(0.5, 1, size).cumsum()
    x, Y = rng.normal(size=25), rng.normal(size=(25, size)).cumsum(axis=1)
    left = f"curve(Y, k={size}, bs='cr')" if size > 2 else "Y"
    effect = fr.gam(f"{left} ~ x", {"Y": fr.Curves(Y, t), "x": x}).fit(sp=0).effect("x", t=t)
    plain = [sm.OLS(y, sm.add_constant(x)).fit(cov_type="HC2") for y in Y.T]
    assert_allclose(effect["estimate"], [one.params[1] for one in plain], atol=1e-8)
    assert_allclose(effect["se"], [one.bse[1] for one in plain], rtol=2e-3)


@pytest.mark.parametrize("family", [sm.families.Poisson(), sm.families.Binomial()], ids=["counts", "binary"])
def test_sharp_effects_in_other_families_are_those_of_a_glm_at_each_position(family):
    rng = np.random.default_rng(0)
    x = np.arange(600) % 2
    mean = family.link.inverse(np.outer(x, 2.0 * (np.arange(30) % 5 == 0)) - 0.5)
    uniform = stats.norm.cdf(markov(rng, 600))
    Y = stats.poisson.ppf(uniform, mean) if isinstance(family, sm.families.Poisson) else 1.0 * (uniform < mean)
    effect = fr.gam("Y ~ x", {"Y": Y, "x": x}, family).fit().effect("x", t=GRID)
    plain = [sm.GLM(y, sm.add_constant(x), family).fit().params[1] for y in Y.T]
    assert (np.abs(effect["estimate"] - plain) < 0.5 * effect["se"]).all()


def test_two_positions_give_the_two_regressions():
    rng = np.random.default_rng(0)
    x = rng.normal(size=60)
    Y = np.outer(x, [0, 1]) + rng.normal(size=(60, 2))
    fit = fr.gam("Y ~ x", {"Y": fr.Curves(Y, [0, 12]), "x": x}).fit()
    assert_allclose(fit.effect("x", t=[0, 12])["estimate"], np.polyfit(x, Y, 1)[0])
    assert fit.smooth_table.loc["x", "pvalue"] < 1e-3


def test_curves_that_differ_in_size_keep_their_peak():
    rng = np.random.default_rng(0)
    shape = 80 + 320 * np.exp(-0.5 * ((FINE - 0.78) / 0.09) ** 2)
    Y = shape * rng.gamma(4, 1 / 4, size=(15, 1)) + 3 * rng.normal(size=(15, 80)).cumsum(axis=1)
    mean = fr.gam("Y ~ 1", {"Y": Y}).fit().effect("Intercept")["estimate"]
    assert mean.max() == pytest.approx(Y.mean(axis=0).max(), rel=0.01)
    assert mean.mean() == pytest.approx(Y.mean())


def test_a_concurrent_slope_is_that_at_each_position():
    rng = np.random.default_rng(0)
    X = markov(rng, 200)
    Y, seen = X + markov(rng, 200), X + 0.3 * rng.normal(size=X.shape)
    plain = [np.polyfit(x, y, 1)[0] for x, y in zip(seen.T, Y.T, strict=True)]
    effect = fr.gam("Y ~ concurrent(X)", {"Y": Y, "X": seen}).fit().effect("concurrent(X)")
    assert effect["estimate"].mean() == pytest.approx(np.mean(plain), abs=0.01)


# Resolution


@pytest.mark.parametrize("missing", [0, 1e-4, 0.3])
def test_a_region_seldom_starts_before_its_effect(missing):
    fits = [fr.gam("Y ~ x", step_data(seed, missing=missing)).fit() for seed in range(10)]
    starts = np.array([fit.regions("x")["start"].min() for fit in fits])
    assert np.sum(starts <= FINE[39]) <= 1 and (starts < FINE[41]).all()


def test_each_effect_has_its_own_resolution():
    rng = np.random.default_rng(0)
    x, null = rng.normal(size=(2, 80))
    Y = np.outer(x, 3.0 * (FINE > 0.5)) + rng.normal(size=(80, 80))
    fit = fr.gam("Y ~ x + null", {"Y": Y, "x": x, "null": null}).fit()
    assert fit.edf["null"] < 8 and fit.edf["x"] > 60
    assert np.std(fit.effect("null")["estimate"]) < 0.5 * np.std(
        np.polyfit(null, Y - np.outer(x, 3.0 * (FINE > 0.5)), 1)[0]
    )


def test_a_model_names_the_coefficients_of_its_fit():
    model = fr.gam("Y ~ x", step_data())
    with pytest.warns(fr.FunregWarning, match="too small"):
        fits = model.fit(), model.fit(correlation="independent")
    assert [len(fit.params) > 40 for fit in fits] == [True, False]
    assert all(fit.model.exog_names == fit.params.index.tolist() for fit in fits)
    assert model.exog_names == fits[0].params.index.tolist()


def test_a_chosen_basis_is_not_called_too_small():
    data = step_data() | {"z": np.random.default_rng(1).uniform(size=120)}
    assert not fr.gam("Y ~ x + s(z, k=4)", data).fit().diagnose().k_check["too_small"].any()


@pytest.mark.parametrize("options", [{}, {"correlation": "independent"}, {"cov_type": "bayesian"}, None], ids=str)
def test_a_given_basis_that_is_too_small_warns_with_a_remedy_that_works(options):
    def fit(k):
        formula = f"curve(Y, k={k}) ~ x"
        return fr.boost(formula, step_data()).fit() if options is None else fr.gam(formula, step_data()).fit(**options)

    with pytest.warns(fr.FunregWarning, match=r"too small for (Intercept, )?x.*curve\(Y, k=80\)"):
        assert "too small" in fit(12).summary().as_text()
    assert "too small" not in fit(80).summary().as_text()


def test_a_basis_is_cut_to_what_can_be_afforded_with_a_warning(monkeypatch):
    monkeypatch.setattr("funreg.layout.resolution._MOST_VALUES", 45)
    with pytest.warns(fr.FunregWarning, match="too small for x"):
        assert len(fr.gam("Y ~ x", step_data()).fit().params) <= 45


def test_a_stretch_without_events_is_not_chased_to_minus_infinity():
    rng = np.random.default_rng(0)
    Y = 1.0 * (markov(rng, 40, FINE) < -3 + 3.5 * np.exp(-(((FINE - 0.3) / 0.1) ** 2)))
    Y[0, -1] = Y[1, 0] = 1
    fit = fr.gam("Y ~ 1", {"Y": Y}, "binomial").fit()
    assert fit.edf.sum() < 25
    assert fit.fittedvalues.curves.to_matrix().mean() == pytest.approx(Y.mean())


@needs("binary.csv")
def test_photometry_has_no_effect_before_the_cue_and_keeps_its_trough():
    data = fr.datasets.load_photometry()
    means = pd.DataFrame(data["signal"].curves.to_matrix()).groupby(data["cs"]).mean()
    effect = fr.gam("signal ~ cs + re(id)", data).fit().effect("cs")
    assert effect["estimate"].min() == pytest.approx(means.diff().loc[1].min(), rel=0.01)
    assert holds(effect, means.diff().loc[1]).all()
    assert holds(effect.query("-0.25 < t < 0"), 0).all()


# Bands


def test_the_band_of_a_flattened_smooth_holds_a_weak_wave():
    shares = []
    for rng in map(np.random.default_rng, range(10)):
        z = rng.uniform(size=100)
        Y = 0.35 * np.outer(np.sin(2 * np.pi * z), GRID) + markov(rng, 100)
        band = fr.gam("Y ~ s(z)", {"Y": Y, "z": z}).fit().effect("s(z)", z=np.linspace(0.1, 0.9, 9), t=GRID)
        shares.append(holds(band, 0.35 * (np.sin(2 * np.pi * band["z"]) - np.sin(2 * np.pi * z).mean()) * band["t"]))
    assert np.mean(shares) > 0.92


def test_averaging_leaves_a_null_smooth_few_degrees_of_freedom():
    data = step_data() | {"z": np.random.default_rng(1).uniform(size=120)}
    assert fr.gam("Y ~ x + s(z)", data).fit(average=True).edf["s(z)"] < 15


def test_a_smooth_of_what_a_cluster_shares_does_not_fit_its_deviations():
    rng = np.random.default_rng(0)
    subject = np.repeat(range(24), 4)
    Y = markov(rng, 24)[subject] + 0.5 * markov(rng, 96)
    model = fr.gam("Y ~ s(shared)", {"Y": Y, "subject": subject, "shared": rng.uniform(size=24)[subject]})
    by_subject, by_point = (model.fit(groups="subject", correlation=kind) for kind in ("auto", "independent"))
    assert by_subject.effect("s(shared)")["estimate"].std() < by_point.effect("s(shared)")["estimate"].std() / 2


# Tests


def test_one_gap_hardly_moves_a_p_value():
    for rng in map(np.random.default_rng, range(5)):
        x = np.arange(60) % 2
        Y = 0.35 * x[:, None] + rng.normal(size=(60, 30)).cumsum(axis=1) / np.sqrt(30) + 0.1 * rng.normal(size=(60, 30))
        gappy = Y.copy()
        gappy[0, 7] = np.nan
        whole, holed = (fr.gam("Y ~ x", {"Y": y, "x": x}).fit().smooth_table["pvalue"] for y in (Y, gappy))
        assert_allclose(np.log(holed), np.log(whole), rtol=0.03, atol=0.03)


def test_a_narrow_peak_is_found_as_often_as_by_bonferroni():
    t, x = np.linspace(0, 1, 300), np.arange(60) % 2
    found = []
    for rng in map(np.random.default_rng, range(12)):
        Y = signal.lfilter([0.2], [1, -0.98], rng.normal(size=(60, 500)))[:, 200:]
        Y += np.outer(x, 1.4 * np.maximum(1 - ((t - 0.6) / 0.02) ** 2, 0))
        ours = fr.gam("Y ~ x", {"Y": Y, "x": x}).fit().smooth_table.loc["x", "pvalue"]
        found.append([ours < 0.05, stats.ttest_ind(Y[::2], Y[1::2]).pvalue.min() < 0.05 / 300])
    ours, plain = np.sum(found, axis=0)
    assert ours >= plain - 1 and plain > 6


@given(st.integers(0, 1000), st.sampled_from([0.05, 0.3]))
def test_a_term_with_a_region_is_significant(seed, alpha):
    rng = np.random.default_rng(seed)
    x = np.linspace(-1.5, 1.5, 20)
    fit = fr.gam("Y ~ x", {"Y": markov(rng, 20) + 0.5 * np.outer(x, GRID), "x": x}).fit()
    assert fit.regions("x", alpha=alpha).empty or fit.smooth_table.loc["x", "pvalue"] < alpha


def test_the_test_of_overdispersed_count_curves_holds_its_size():
    pvalues = []
    for rng in map(np.random.default_rng, range(60)):
        Y = rng.poisson(np.exp(1 + 1.2 * rng.normal(size=(40, 1)) + rng.normal(size=(40, 10))))
        fit = fr.gam("curve(Y, k=6) ~ x", {"Y": Y, "x": rng.normal(size=40)}, "poisson").fit()
        pvalues.append(fit.smooth_table.loc["x", "pvalue"])
    assert np.mean(np.array(pvalues) < 0.05) <= 0.1


def surface_errors(family, seed):
    rng = np.random.default_rng(seed)
    weights = quadrature_weights(GRID)
    beta = np.outer(np.cos(np.pi * GRID), np.sin(2 * np.pi * GRID))
    X = rng.normal(size=(60, 20)) / np.arange(1, 21) @ np.cos(np.pi * np.outer(np.arange(20), GRID)) * 2**0.5
    eta, noise = X * weights @ beta, markov(rng, 60)
    Y = {
        "gaussian": eta + noise,
        "poisson": stats.poisson.ppf(stats.norm.cdf(noise), np.exp(1 + eta)),
        "binomial": 1.0 * (stats.norm.cdf(noise) < stats.logistic.cdf(eta)),
    }[family]
    model = fr.gam("Y ~ lf(X)", {"Y": Y, "X": X}, family)
    fits = model.fit(), model.fit(correlation="independent")
    errors = [fit.effect("lf(X)", s=GRID, t=GRID)["estimate"].to_numpy().reshape(30, 30) - beta for fit in fits]
    return [weights @ error**2 @ weights for error in errors]


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_a_surface_does_not_fit_correlated_noise(family):
    working, independent = np.mean([surface_errors(family, seed) for seed in range(5)], axis=0)
    assert working < min(1, independent / 5)


def test_dropout_after_high_values_leaves_no_bias():
    rng = np.random.default_rng(0)
    Y = markov(rng, 1500)
    Y[:, 1:][np.cumsum((Y > 1) & (rng.random(Y.shape) < 0.15), axis=1)[:, :-1] > 0] = np.nan
    model = fr.gam("Y ~ 1", {"Y": Y})
    assert model.fit(correlation="independent").effect("Intercept", t=0.8)["upper"].item() < -0.1
    assert abs(model.fit().effect("Intercept", t=0.8)["estimate"].item()) < 0.07


@pytest.mark.parametrize("cov_type", ["bayesian", "frequentist"])
def test_a_model_based_covariance_keeps_the_independent_fit(cov_type):
    model = fr.gam("curve(Y, k=5) ~ x", DATA)
    fit = model.fit(cov_type=cov_type)
    assert_allclose(fit.params, model.fit(correlation="independent").params)
    assert "for independent" in fit.summary().as_text()


def test_the_smoothing_parameters_of_a_fit_reproduce_it():
    model = fr.gam("curve(Ygaps, k=6) ~ x + s(z, k=5)", DATA)
    fit = model.fit()
    assert_allclose(model.fit(sp=fit.sp).predict().curves.to_matrix(), fit.predict().curves.to_matrix(), atol=0.02)


def test_a_null_effect_on_curves_with_gaps_has_uniform_p_values():
    pvalues = []
    for rng in map(np.random.default_rng, range(60)):
        Y = np.where(rng.random((30, 30)) < 0.2, np.nan, markov(rng, 30))
        fit = fr.gam("curve(Y, k=6) ~ x", {"Y": Y, "x": rng.normal(size=30)}).fit()
        pvalues.append(fit.smooth_table.loc["x", "pvalue"])
    assert stats.kstest(pvalues, "uniform").pvalue > 0.05


# Boosting


@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_boosting_follows_a_sharp_onset(loss):
    data = step_data()
    fit = fr.boost("Y ~ x", data, loss=loss).fit().bootstrap(0)
    plain = np.polyfit(data["x"], data["Y"], 1)[0]
    assert_allclose(fit.effect("x")["estimate"], plain, atol=0.02 if loss == "squared" else 0.5)
    assert np.ptp(fit.df) < 1e-6


def test_boosting_keeps_its_usual_basis_and_df_for_smooth_effects():
    rng = np.random.default_rng(0)
    x = rng.normal(size=60)
    smooth = fr.boost("Y ~ x", {"Y": np.outer(x, np.sin(3 * FINE)) + rng.normal(size=(60, 80)), "x": x}).fit(1)
    assert len(smooth.params) == 40
    assert_allclose(smooth.df, 4)
