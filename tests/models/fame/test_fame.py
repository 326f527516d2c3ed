import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import funreg as fr
from funreg.curves import quadrature_weights
from funreg.datasets import simulate_fame
from funreg.inference import Covariance

T = np.linspace(0, 1, 50)
W = quadrature_weights(T)


def standard(values):
    return (values - values.mean()) / values.std()


@pytest.fixture(scope="module")
def data():
    return simulate_fame(150, degree=6, seed=1)


@pytest.fixture(scope="module")
def fit(data):
    return fr.fame("y ~ index(X)", data).fit()


@pytest.mark.parametrize(("beta", "scale"), [("positive", "integral"), ("contrast", "variance")])
def test_recovers_a_quadratic_index(beta, scale):
    data = simulate_fame(650, beta=beta, seed=2)
    train, test = data[:150], data[150:]
    fit = fr.fame("y ~ index(X)", train).fit()
    assert fit.converged and fit.index_table.loc["index(X)", "scale"] == scale
    assert np.mean((test["y"] - fit.predict(test)) ** 2) < 0.15 * test["y"].var()
    assert abs(fit.transform(test)["index(X)"].corr(test["z"])) > 0.995


def test_a_linear_truth_is_predicted_as_well_as_by_lf():
    data = simulate_fame(1150, effect="linear", degree=8, seed=0)
    train, test = data[:150], data[150:]
    fits = fr.fame("y ~ index(X)", train).fit(), fr.gam("y ~ lf(X)", train).fit()
    ours, linear = (np.mean((test["y"] - fit.predict(test)) ** 2) for fit in fits)
    assert ours < 1.1 * linear


def test_an_index_of_scalars_with_a_straight_f_is_least_squares():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(200, 2)), rng.normal(size=200)
    powers = np.column_stack([x[:, 0] ** i * x[:, 1] ** j for i in range(5) for j in range(5 - i)])
    noise -= powers @ np.linalg.lstsq(powers, noise, rcond=None)[0]  # so that REML finds no curvature
    data = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": x @ [2, -1] + noise})
    fit, ols = fr.fame("y ~ index(a, b)", data).fit(), sm.OLS(data["y"], sm.add_constant(x)).fit()
    assert_allclose(fit.fittedvalues, ols.fittedvalues, atol=1e-3)
    assert (fit.get_prediction().se > ols.get_prediction().se_mean).all()  # as f might have been curved
    vars(fit._fit)["covariance"] = Covariance.bayesian(fit._fit.estimate)
    assert_allclose(fit.get_prediction().se, ols.get_prediction().se_mean, rtol=5e-3)
    assert_allclose([fit.edf.sum(), fit.llf], [3, ols.llf], atol=0.01)
    weights = fit.effect("index(a, b)").set_index("variable")["estimate"]
    assert weights["a"] / weights["b"] == pytest.approx(-2, rel=1e-3)


def test_beta_scores_and_f_compose_to_the_fit(data, fit):
    beta = fit.effect("index(X)", t=T)["estimate"].to_numpy()
    assert W @ beta == pytest.approx(1)
    assert_allclose(fit.scores["index(X)"], data["X"].curves.to_matrix() @ (W * beta), atol=1e-9)
    f = fit.effect("index(X)", z=fit.scores["index(X)"])["estimate"]
    assert_allclose(fit.params["Intercept"] + f, fit.fittedvalues, atol=1e-9)
    assert_allclose(fit.predict(data, which="terms").sum(axis=1), fit.fittedvalues)
    assert fit.deviance == pytest.approx(np.sum(fit.resid_response**2))
    assert fit.index_table[["edf_f", "edf_beta"]].sum(axis=1).iloc[0] == pytest.approx(fit.edf["index(X)"])
    for name in "tz":
        values = fit.effect("index(X)", **{name: [0.3 - 1e-5, 0.3 + 1e-5]})["estimate"]
        slope = fit.effect("index(X)", deriv=1, **{name: 0.3})["estimate"][0]
        assert slope == pytest.approx((values[1] - values[0]) / 2e-5, rel=1e-5)


def test_standard_errors_are_the_delta_methods(data, fit):
    """Draw the coefficients from a thousandth of their covariance, and push them through the nonlinear model."""
    ridge, rng = fit._fit.layout.block("index(X)").term, np.random.default_rng(0)
    draws = rng.multivariate_normal(fit.params, fit.cov_params() * 1e-6, 4000, method="eigh")
    link, directions = np.split(draws[:, 1:], [ridge.basis.size], axis=1)
    z = directions @ ridge.projection.read(fit._fit.layout.read(data)[0]).values.T
    predicted = draws[:, :1] + np.einsum("dik,dk->di", ridge.basis((z / z.std(axis=1, keepdims=True))[:, :5]), link)
    assert_allclose(predicted.std(axis=0) * 1e3, fit.get_prediction(data.head()).se, rtol=0.05)
    beta = directions @ (ridge.projection.curves[0].basis(T) @ ridge.projection.loading).T
    assert_allclose((beta.T / (beta @ W)).std(axis=1) * 1e3, fit.effect("index(X)")["se"], rtol=0.05)


def test_component_weights_are_integrals_against_the_eigenfunctions(data, fit):
    pc, weights = fr.fpca(data["X"], n_components=4), fit.component_weights()
    beta = fit.effect("index(X)")["estimate"].to_numpy()
    assert_allclose(weights["estimate"].abs(), np.abs(pc.eigenfunctions.to_matrix() @ (W * beta)), atol=1e-3)
    assert_allclose(weights["variance_explained"], pc.variance_explained, atol=1e-3)


def test_two_indices_are_uncorrelated_and_found_stepwise():
    rng = np.random.default_rng(0)
    xi = rng.normal(size=(200, 3))
    data = {"X": xi @ [T**0, np.cos(np.pi * T), np.cos(2 * np.pi * T) / 2]}
    data["y"] = xi[:, 0] ** 2 + 2 * np.sin(xi[:, 1]) + rng.normal(0, 0.3, 200)
    fit = fr.fame("y ~ index(X, r='auto')", data).fit()
    assert list(fit.scores) == ["index(X)", "index(X)#2"] and "r = 2 was chosen" in fit.summary().as_text()
    assert abs(fit.scores.corr().iloc[0, 1]) < 1e-8
    assert (np.abs(np.corrcoef(fit.scores.T, xi.T)[:2, 2:4]).max(axis=0) > 0.98).all()
    assert (fit.smooth_table["pvalue"] < 0.01).all()


def test_joint_components_of_two_curves_with_a_scalar():
    rng = np.random.default_rng(0)
    xi, age = rng.normal(size=(120, 3)) * [2, 1, 0.5], rng.normal(50, 10, 120)
    waves = np.sqrt(2) * np.array([np.sin(2 * np.pi * T), np.cos(2 * np.pi * T)])
    data = {"x": xi @ [0.6 * waves[0], waves[1], 0 * T], "y": xi @ [0.8 * waves[1], 0 * T, waves[0]], "age": age}
    data["v"] = np.tanh(standard(xi[:, 0] + 0.1 * age)) + rng.normal(0, 0.1, 120)
    fit = fr.fame("v ~ index(x, y, age, penalty='variance', bs='cp')", data).fit()
    weights = fit.component_weights()
    assert_allclose(weights["sd"] ** 2, np.linalg.eigvalsh(np.cov(xi.T, ddof=0))[::-1], rtol=1e-3)
    slope = fit.effect("index(x, y, age)", variable="age")["estimate"][0]
    assert slope / abs(weights["estimate"][1]) == pytest.approx(0.1, rel=0.1)
    assert fit.effect("index(x, y, age)", t=[0.1, 0.2])["variable"].tolist() == ["x", "x", "y", "y"]
    assert "index(x, y, age): age" in fit.summary().as_text()
    assert len(fit.plot().axes) == 4
    mean = fit.plot_components(outline=True).axes[0].lines[0].get_xydata()
    assert_allclose(mean[:-1], np.column_stack([data["x"].mean(axis=0), data["y"].mean(axis=0)]), atol=1e-3)


def test_ordinary_terms_stand_beside_two_indices(data):
    rng, other = np.random.default_rng(0), simulate_fame(150, effect="linear", seed=5)
    data = data.assign(V=other["X"], x=rng.uniform(-2, 2, 150), d=np.arange(150) % 2, g=np.arange(150) // 10)
    data["o"], levels = rng.normal(size=150), rng.normal(size=15)
    data["y"] += other["signal"] + np.sin(2 * data["x"]) + 3 * data["d"] + levels[data["g"]] + data["o"]
    fit = fr.fame("y ~ index(X) + index(V) + s(x) + d + re(g) + offset(o)", data).fit()
    assert fit.converged and fit.scale == pytest.approx(0.15, rel=0.3)
    assert fit.conf_int().loc["d", 0] < 3 < fit.conf_int().loc["d", 1]
    assert np.corrcoef(fit.effect("re(g)")["estimate"], levels)[0, 1] > 0.98
    assert (fit.smooth_table["pvalue"] < 0.01).all()
    assert fit.deviance == pytest.approx(np.sum((data["y"] - fit.predict(data)) ** 2))


def test_binomial_weights_are_trials(data):
    hits = np.random.default_rng(0).binomial(5, 1 / (1 + np.exp(-np.sin(data["z"]))))
    counts = fr.fame("cbind(hits, 5 - hits) ~ index(X)", data.assign(hits=hits), "binomial").fit()
    shares = fr.fame("p ~ index(X)", data.assign(p=hits / 5, n=5), "binomial", weights="n").fit()
    assert_allclose(counts.fittedvalues, shares.fittedvalues, rtol=1e-6)


def test_a_row_of_weight_zero_has_no_say(data):
    weights = np.arange(150) > 4
    fits = [fr.fame("y ~ index(X)", data.assign(y=data["y"].where(weights, y)), weights=weights * 1.0) for y in (0, 99)]
    assert_allclose(*(model.fit().fittedvalues for model in fits), atol=1e-3)


@pytest.mark.parametrize(
    ("family", "link", "draw"),
    [
        ("binomial", "probit", lambda rng, eta: rng.normal(eta) > 0),
        ("poisson", None, lambda rng, eta: rng.poisson(np.exp(eta))),
        ("quasipoisson", None, lambda rng, eta: rng.poisson(np.exp(eta))),
        ("negative_binomial", None, lambda rng, eta: rng.negative_binomial(4, 4 / (4 + np.exp(eta)))),
        ("gamma", None, lambda rng, eta: rng.gamma(10, 0.1 / (2 + eta))),
        ("inverse_gaussian", "log", lambda rng, eta: rng.wald(np.exp(eta), 20)),
    ],
)
def test_families(family, link, draw):
    data = simulate_fame(250, seed=3)
    eta = 1.5 * np.cos(1.5 * standard(data["z"]))
    fit = fr.fame("y ~ index(X)", data.assign(y=draw(np.random.default_rng(0), eta)), family, link).fit()
    assert fit.converged and fit.smooth_table["pvalue"].iloc[0] < 0.01
    assert fit.predict(which="linear").corr(eta, method="spearman") > 0.85


def test_measurement_error_is_not_taken_for_the_responses_noise():
    data = simulate_fame(700, design="random", n_points=5, curve_noise=0.5, seed=0)
    train, test = data[:200], data[200:]
    plain, noisy = (fr.fame(f"y ~ index(X, noise={noise})", train).fit() for noise in (False, True))
    errors = [np.mean((test["y"] - fit.predict(test)) ** 2) for fit in (plain, noisy)]
    assert errors[1] < errors[0] and noisy.scale < plain.scale / 2
    assert noisy.model._training.projections["index(X)"].curves[0].noisy.process.noise == pytest.approx(0.25, rel=0.3)
    assert_allclose(noisy.predict(train.drop(columns="y")), noisy.fittedvalues)  # no curve bends to its response
    assert noisy.deviance == pytest.approx(np.sum(noisy.resid_deviance**2))


def test_pbc_converges_without_separating():
    pbc = fr.datasets.load_pbc(max_day=800, min_visits=4)
    fit = fr.fame("died ~ index(bili, noise=True)", pbc, "binomial").fit()
    assert fit.converged and 0.2 < 1 - fit.deviance / fit.null_deviance < 0.6
    assert fit.smooth_table.loc["index(bili)", "pvalue"] < 0.01
    new = pd.DataFrame({"bili": fr.Curves([[1, np.nan], [12, 15], [np.nan, np.nan]], [0, 700])})
    low, high, unknown = fit.predict(new)
    assert low < 0.2 and high > 0.6 and np.isnan(unknown) and fit.transform(new).iloc[2].isna().all()


def test_seeds_pickling_and_refitting(data, fit):
    again, copy = fit.model.fit(), pickle.loads(pickle.dumps(fit))
    assert again.params.equals(fit.params) and copy.smooth_table.equals(again.smooth_table)
    pd.testing.assert_frame_equal(copy.get_prediction(data).summary_frame(), fit.get_prediction().summary_frame())
    assert_allclose(fit.model.fit(seed=np.random.default_rng(5)).fittedvalues, fit.fittedvalues, atol=0.01)
    assert fit.model.fit(test="chi2").smooth_table["pvalue"].iloc[0] < 1e-10
    assert fr.cross_validate(fit.model, cv=2, seed=0).rmse ** 2 < 0.2 * data["y"].var()


@settings(max_examples=4)
@given(units=st.tuples(*[st.sampled_from([1e-5, 0.3, 1e4])] * 3), shift=st.floats(-100, 100))
def test_units_do_not_matter(data, fit, units, shift):
    X = fr.Curves((data["X"].curves.to_matrix() + shift) * units[0], T * units[1] + shift * units[1])
    other = fr.fame("y ~ index(X)", {"y": data["y"] * units[2], "X": X}).fit()
    assert_allclose(other.fittedvalues / units[2], fit.fittedvalues, atol=0.01)


def test_plots(fit):
    assert_allclose(fit.plot(z=None).axes[0].lines[0].get_ydata(), fit.effect("index(X)", z=None)["estimate"])
    assert fit.plot_surface(components=(1, 3)).axes[0].get_ylabel().startswith("score of component 3")
    pointwise, whole = (fit.effect("index(X)", band=band) for band in ("pointwise", "simultaneous"))
    assert (whole["upper"] > pointwise["upper"]).all()


def test_separation_and_aliasing_are_reported(data):
    with pytest.warns(fr.FunregWarning, match="separat"):
        fr.fame("I(z > 0) ~ index(X)", data, "binomial").fit()
    values = data["X"].curves.to_matrix()
    with pytest.warns(fr.FunregWarning, match=r"index\(X\) has 1 unpenalized direction"):
        fr.fame("z ~ index(X)", {"z": values[:, 0] + data["y"], "X": values - values @ W[:, None]}).fit()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ lf(X)", "no index"),
        ("X ~ index(X)", "scalar response"),
        ("y ~ index(z)", r"Use s\(z\)"),
        ("y ~ index(X, r=0)", "r must be"),
        ("y ~ index(X, r=8)", "only 7 directions"),
        ("y ~ index(X, penalty='varience')", "Did you mean 'variance'"),
        ("y ~ index(X, noize=True)", "Did you mean 'noise'"),
        ("y ~ index(X, noise=0.3)", "True or False"),
        ("y ~ index(X) + index(X, k=8)", "r=2"),
        ("y ~ index(X, beta)", "beta is the same in every row"),
        ("y ~ index(X, z, scale='integral')", "one curve"),
        ("y ~ 0 + index(X)", "intercept"),
        ("I(0 * y) ~ index(X)", "same in every row"),
    ],
)
def test_refusals(data, formula, message):
    with pytest.raises(fr.FunregError, match=message):
        fr.fame(formula, data).fit()


def test_misuse_of_results_and_of_index_elsewhere(data, fit):
    for call, message in [
        (lambda: fr.gam("y ~ index(X, r=2)", data).fit(), "belongs to fr.fame"),
        (lambda: fit.effect("index(X)", t=0.5, z=0), "one at a time"),
        (lambda: fit.effect("index(X)", variable="x"), "Did you mean 'X'"),
        (lambda: fit.component_weights("Intercept"), "not an index"),
        (lambda: fit.plot_components(outline=True), "two curves"),
        (lambda: fit.plot_surface(components=(1, 9)), "7 principal components"),
    ]:
        with pytest.raises(fr.FunregError, match=message):
            call()


@pytest.mark.parametrize("curves", ["bili", "log(bili)"])
def test_the_band_of_a_direction_that_the_curves_hardly_show_stays_of_its_own_size(curves):
    pbc = fr.datasets.load_pbc(max_day=800, min_visits=4)
    table = fr.fame(f"died ~ index({curves}, noise=True)", pbc, "binomial").fit().effect(f"index({curves})", t=None)
    assert table["se"].max() < 10 * table["estimate"].abs().max()
