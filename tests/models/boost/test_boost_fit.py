"""Boosting against a plain implementation, against the estimators that it converges to, and under changes of units."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq, minimize

import funreg as fr
from funreg.designs import Partitions
from funreg.errors import gather_warnings
from funreg.models.boost.descent import OnData, OnProducts
from funreg.models.boost.shrinkage import shrinkage
from tests.cases import FORMULAS, GRID, T, make_data, values_of

DATA = make_data()


def fitted(formula, data=DATA, n_iter=60, **options):
    return values_of(fr.boost(formula, data, **options).fit(n_iter).fittedvalues)


@pytest.mark.parametrize("formula", FORMULAS)
def test_every_term_boosts(formula):
    model = fr.boost(formula, DATA, df=4 if formula.startswith("Y ") else None)
    fit = model.fit(30).bootstrap(3, seed=0)
    assert fit.risk[30] < fit.risk[0] and (fit.df <= 4 + 1e-8).all()
    # The risk comes from the centred learners, and the predictions from the layout.
    chunk = model._training.layout.chunk(model._training.table.frames.collect(lambda frame: frame)[0])
    errors = chunk.y - chunk.offset - chunk.design.dot(fit.params.to_numpy())
    assert np.average(errors**2, weights=model._training.problem.rows.weights) == pytest.approx(fit.risk[30])
    whole = values_of(fit.predict(DATA))
    np.testing.assert_allclose(values_of(fit.predict(DATA.iloc[[5]])), whole[[5]], atol=1e-9)
    copy = pickle.loads(pickle.dumps(fit))
    np.testing.assert_allclose(values_of(copy.predict(DATA)), whole)
    np.testing.assert_allclose(copy.at(50).at(45).at(70).params, model.fit(70).params, atol=1e-8)
    for label in fit.df.index:
        assert np.isfinite(fit.effect(label)[["estimate", "se", "lower", "upper"]]).all(axis=None)
    assert fit.selected[0] in fit.summary().as_text()
    assert fit.plot().axes


def test_linear_terms_take_the_textbook_steps():
    x = DATA[["x", "z", "v"]].to_numpy()
    centred, residuals, slopes, path = x - x.mean(axis=0), DATA["y"] - DATA["y"].mean(), np.zeros(3), []
    for _ in range(80):
        fits = residuals @ centred / (centred**2).sum(axis=0)
        j = np.argmin([((residuals - centred[:, j] * fits[j]) ** 2).sum() for j in range(3)])
        slopes[j] += 0.1 * fits[j]
        residuals = residuals - 0.1 * fits[j] * centred[:, j]
        path.append("xzv"[j])
    fit = fr.boost("y ~ x + z + v", DATA).fit(80)
    assert fit.path.tolist() == path
    np.testing.assert_allclose(fit.params, [DATA["y"].mean() - x.mean(axis=0) @ slopes, *slopes])
    assert fit.risk[80] == pytest.approx((residuals**2).mean())


def test_surfaces_take_the_steps_of_explicit_hat_matrices():
    data = DATA.head(30)
    model = fr.boost("curve(Ygaps, k=5) ~ lf(X, k=5) + s(z, k=4) + g", data, df=3)
    fit, problem = model.fit(40), model._training.problem
    w, hats = problem.rows.weights, []
    for learner in problem.learners:
        X, S = np.kron(learner.columns, learner.along(T)), np.linalg.inv(learner.root @ learner.root.T)

        def hat(log_penalty, X=X, S=S):
            return X @ np.linalg.solve(X.T * w @ X + np.exp(log_penalty) * S, X.T * w)

        hats.append(hat(brentq(lambda s: 2 * np.trace(H := hat(s)) - (H * H.T).sum() - 3, -20, 20)))
    eta = values_of(fit.at(0).fittedvalues).ravel()
    for _ in range(40):
        u = problem.y - eta
        eta = eta + 0.1 * min((H @ u for H in hats), key=lambda f: w @ (u - f) ** 2)
    assert len(fit.selected) > 1
    np.testing.assert_allclose(values_of(fit.fittedvalues).ravel(), eta, atol=1e-7)


def test_the_hat_matrix_of_one_step_has_the_df_asked_for():
    data, n = DATA.head(20), 20
    for formula, df in [("e ~ 0 + lf(X)", 1), ("e ~ 0 + te(z, v, k=4)", 2.5), ("e ~ 0 + re(site)", 4)]:
        H = np.array([fitted(formula, data.assign(e=e), 1, df=df, step=1) for e in np.eye(n)])
        assert np.trace(2 * H - H.T @ H) == pytest.approx(df)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.floats(-11, 0), min_size=1, max_size=30), st.floats(0.1, 20), st.floats(-30, 30))
def test_shrinkage_reaches_df_or_the_rank(logs, df, scale):
    shrink = shrinkage(10.0 ** (np.array([logs]) + scale), df)
    assert (shrink * (2 - shrink)).sum() == pytest.approx(min(df, len(logs)))


@pytest.mark.parametrize("formula", ["y ~ x + lf(X) + s(z)", "Ygaps ~ g + concurrent(V) + lf(X, k=5, window=(0, 1))"])
def test_cross_products_and_data_take_the_same_steps(formula):
    problem = fr.boost(formula, DATA)._training.problem
    weights, judged = problem.weights(np.arange(90) % 70), problem.weights(np.arange(70, 120))
    eta = problem.intercept.dot(problem.start)
    a, b = (kind(problem, weights, judged, problem.start, eta).run(100).path() for kind in (OnData, OnProducts))
    np.testing.assert_allclose(a.coef, b.coef, atol=1e-8)
    np.testing.assert_allclose(a.risk, b.risk)


@pytest.mark.parametrize(
    ("loss", "response", "family"),
    [
        ("squared", "y", sm.families.Gaussian()),
        ("binomial", "hit", sm.families.Binomial()),
        ("poisson", "count", sm.families.Poisson()),
        ("poisson", "I(count * 10_000)", sm.families.Poisson()),
        ("gamma", "cost", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_converges_to_the_glm(loss, response, family):
    formula = f"{response} ~ g + x + z"
    fit = fr.boost(formula + " + offset(v / 4)", DATA, loss, weights="v").fit(1200)
    glm = smf.glm(formula, DATA, family=family, var_weights=DATA["v"], offset=DATA["v"] / 4).fit()
    np.testing.assert_allclose(fit.params[glm.params.index], glm.params, atol=1e-4)
    assert fit.risk[1200] == pytest.approx(glm.deviance / DATA["v"].sum())


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
def test_converges_to_quantile_regression(tau):
    data = make_data(500)
    residuals = smf.quantreg("y ~ x + z", data).fit(tau).resid
    fit = fr.boost("y ~ x + z", data, "quantile", tau=tau).fit(600)
    assert fit.risk[600] == pytest.approx((residuals * (tau - (residuals < 0))).mean(), rel=1e-3)


def test_converges_to_expectile_regression():
    def risk(b):
        residuals = DATA["y"] - b[0] - b[1] * DATA["x"]
        return (np.abs(0.8 - (residuals < 0)) * residuals**2).sum()

    fit = fr.boost("y ~ x", DATA, "expectile", tau=0.8).fit(400)
    np.testing.assert_allclose(fit.params, minimize(risk, [0, 0]).x, atol=1e-4)


@pytest.mark.parametrize("loss", ["absolute", "huber"])
def test_robust_losses_ignore_outliers_and_resolve_small_noise(loss):
    rng = np.random.default_rng(1)
    x = rng.normal(size=300)
    data = {"x": x, "y": 5 + 100 * x + rng.normal(size=300) + 1e6 * (np.arange(300) < 15)}
    np.testing.assert_allclose(fr.boost("y ~ x", data, loss).fit(400).params, [5, 100], atol=0.6)


def test_a_quantile_covers_across_a_heteroscedastic_covariate():
    rng = np.random.default_rng(0)
    z = rng.uniform(size=23_000)
    data = pd.DataFrame({"z": z, "y": np.sin(5 * z) + (0.1 + z) * rng.normal(size=len(z))})
    model, new = fr.boost("y ~ s(z)", data[:3000], "quantile", tau=0.9), data[3000:]
    fit = model.fit(model.cv(600, "kfold", 5, seed=0).best_iteration)
    below = new["y"] < fit.predict(new.assign(z=new["z"].clip(z[:3000].min(), z[:3000].max())))
    assert below.groupby((5 * new["z"]).astype(int)).mean().between(0.87, 0.93).all()


class Poisson:
    link = "log"

    def loss(self, y, eta):
        return np.exp(eta) - y * eta

    def negative_gradient(self, y, eta):
        return y - np.exp(eta)


class Squared:
    def loss(self, y, eta):
        return (y - eta) ** 2

    def negative_gradient(self, y, eta):
        return y - eta


def test_a_users_loss():
    np.testing.assert_allclose(fitted("Y ~ x + s(z)", loss=Squared()), fitted("Y ~ x + s(z)"), atol=1e-8)
    glm = smf.glm("I(30 * count) ~ x", DATA, family=sm.families.Poisson()).fit()
    # Full steps would diverge. They are halved, down to a 500th of `step`.
    np.testing.assert_allclose(
        fitted("I(30 * count) ~ x", n_iter=300, loss=Poisson()), glm.fittedvalues, rtol=0.1 / 500
    )


@pytest.mark.parametrize("loss", ["squared", "huber", "absolute"])
@pytest.mark.parametrize("response", ["y", "Ygaps"])
def test_units_and_origins_do_not_matter(response, loss):
    formula = f"{response} ~ x + s(z, k=6) + lf(X, k=6) + af(W, k=4) + poly(v, 2, raw=True) + g"
    other = DATA.assign(
        x=DATA["x"] * 1e-2 + 1e5,
        z=DATA["z"] * 1e4 - 50,
        v=DATA["v"] * 1e3,
        g=pd.Categorical(DATA["g"], ["c", "a", "b"]),
        X=fr.Curves(values_of(DATA["X"]) * 1e-3 + 40 * np.exp(GRID), 900 + 700 * GRID),
        W=fr.Curves(values_of(DATA["W"]) * 50 + 273, GRID * 1e-6),
        y=DATA["y"] * 1e4 + 1e6,
        Ygaps=fr.Curves(values_of(DATA["Ygaps"]) * 1e4 + 1e6, 365 * T),
    )
    expected = fitted(formula, loss=loss, df=2)
    np.testing.assert_allclose((fitted(formula, other, loss=loss, df=2) - 1e6) / 1e4, expected, atol=1e-4)


class Absolute:
    def loss(self, y, eta):
        return np.abs(y - eta)

    def negative_gradient(self, y, eta):
        return np.sign(y - eta)


def in_other_units(response):
    return DATA.assign(**{response: DATA[response] * 1e3 / 7 + 1e5}, x=DATA["x"] / 30 + 100)


@pytest.mark.parametrize(("loss", "tau"), [("absolute", None), ("quantile", 0.25), ("quantile", 0.9), ("huber", None)])
@pytest.mark.parametrize("response", ["y", "count", "hit", "N"])
def test_rounding_decides_no_step(response, loss, tau):
    formula = f"{response} ~ x + s(z, k=5) + g + re(site)"
    fit = fr.boost(formula, DATA, loss, df=2, tau=tau).fit(200)
    moved = fr.boost(formula, in_other_units(response), loss, df=2, tau=tau).fit(200)
    shuffled = fr.boost(formula, DATA.sample(frac=1, random_state=0), loss, df=2, tau=tau).fit(200)
    assert fit.path.tolist() == moved.path.tolist() == shuffled.path.tolist()
    expected = values_of(fit.fittedvalues)
    np.testing.assert_allclose((values_of(moved.fittedvalues) - 1e5) * 7e-3, expected, atol=1e-8)
    np.testing.assert_allclose(values_of(shuffled.fittedvalues.sort_index()), expected, atol=1e-8)


@pytest.mark.parametrize("response", ["y", "count", "N"])
def test_rounding_decides_no_resample(response):
    formula = f"{response} ~ x + s(z, k=5) + g + v"
    model, moved = (fr.boost(formula, data, "absolute") for data in (DATA, in_other_units(response)))
    with gather_warnings():  # the risk may still be falling
        cv, moved_cv = (one.cv(150, n_resamples=4, seed=0) for one in (model, moved))
    np.testing.assert_allclose(moved_cv.risk * 7e-3, cv.risk, atol=1e-8)
    assert moved_cv.best_iteration == cv.best_iteration
    band, moved_band = (one.fit(150).bootstrap(4, seed=0).effect("s(z)") for one in (model, moved))
    np.testing.assert_allclose(moved_band["se"] * 7e-3, band["se"], atol=1e-8)


@pytest.mark.parametrize("loss", ["absolute", Absolute()])
@pytest.mark.parametrize("y", [[1.0, 2, 4, 8], [1.0, 2, 4, 8, 16], [0.1, 0.3, 0.3, 0.3, 0.7, 0.9], [0.0, 0, 1, 1]])
def test_absolute_loss_starts_at_the_median(y, loss):
    fit = fr.boost("y ~ 1", {"y": y}, loss, weights=np.full(len(y), 0.1)).fit(0)
    assert fit.params["Intercept"] == pytest.approx(np.median(y), abs=1e-9)


@pytest.mark.parametrize("loss", ["absolute", "huber", Absolute()])
def test_the_sign_of_the_response_does_not_matter(loss):
    expected = fitted("y ~ x + s(z)", loss=loss)
    np.testing.assert_allclose(-fitted("I(-y) ~ x + s(z)", loss=loss), expected, atol=1e-8)


@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_of_terms_that_fit_equally_the_first_is_chosen(loss):
    data = DATA.assign(celsius=DATA["x"], fahrenheit=32 + 1.8 * DATA["x"])
    assert "fahrenheit" not in fr.boost("y ~ celsius + fahrenheit", data, loss).fit(500).selected
    assert "celsius" not in fr.boost("y ~ fahrenheit + celsius", data, loss).fit(500).selected


def test_a_concurrent_curve_with_a_large_mean_curve_is_still_found():
    data = DATA.assign(V=fr.Curves(values_of(DATA["V"]) + 273 + 30 * np.sin(3 * T), T))
    a, b = (fr.boost("Y ~ x + concurrent(V)", d).fit(200).bootstrap(0) for d in (DATA, data))
    np.testing.assert_allclose(b.effect("concurrent(V)")["estimate"], a.effect("concurrent(V)")["estimate"], atol=0.01)


def test_noise_terms_of_different_sizes_are_chosen_about_equally():
    rng, formula = np.random.default_rng(0), "e ~ lf(X, k=20) + s(z, k=6) + C(site) + af(W)"
    problem = fr.boost(formula, DATA.assign(e=DATA["y"]))._training.problem
    chosen = []
    for _ in range(400):
        problem.y = rng.normal(size=len(DATA))
        eta = np.full(len(DATA), problem.y.mean())
        chosen.append(OnData(problem, problem.rows.weights, None, problem.start, eta).run(1).selected)
    assert np.abs(np.mean(chosen, axis=0)[1:] - 0.25).max() < 0.1


def test_weights_act_as_repeats():
    counts = np.arange(len(DATA)) % 3
    weighted = fr.boost("y ~ x + g + lf(X)", DATA, "huber", weights=counts).fit(50)
    repeated = fr.boost("y ~ x + g + lf(X)", DATA.loc[DATA.index.repeat(counts)], "huber").fit(50)
    np.testing.assert_allclose(weighted.params, repeated.params, atol=1e-7)


def test_neighbours_make_up_for_gaps_and_t_weights_multiply():
    Y = np.arange(15.0).reshape(3, 5) ** 2
    Y[1, 2] = Y[2, 3:] = np.nan
    data = {"Y": fr.Curves(Y, [0, 1, 2, 4, 8]), "x": [0.0, 1, 3]}
    expected = np.array([[0.5, 1, 1.5, 3, 2], [0.5, 2, 0, 3.5, 2], [0.5, 1, 1.5, 0, 0]]) / 8
    for t_weights in (lambda t: 1 + t, [1, 2, 3, 5, 9]):
        model = pickle.loads(pickle.dumps(fr.boost("Y ~ x", data, t_weights=t_weights)))
        np.testing.assert_allclose(model._training.problem.rows.weights.reshape(3, 5), expected * [1, 2, 3, 5, 9])


def test_points_without_weight_have_no_influence():
    spoilt = DATA.assign(Y=fr.Curves(values_of(DATA["Y"]) + 1e3 * (T > 0.8), T))
    a, b = (fitted("Y ~ x", data, t_weights=lambda t: t <= 0.8) for data in (DATA, spoilt))
    np.testing.assert_allclose(a, b, atol=1e-8)


@pytest.mark.parametrize(("loss", "tau"), [("squared", None), ("absolute", None), ("quantile", 0.9), ("poisson", None)])
def test_the_start_is_a_smooth_of_the_pointwise_optimum(loss, tau):
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 60)
    shape = 2 + 2 * np.cos(3 * np.pi * t**2)
    Y = rng.poisson(np.exp(shape), (400, 60)) if loss == "poisson" else shape + rng.exponential(0.5, (400, 60))
    truth = shape + {"squared": 0.5, "absolute": np.log(2) / 2, "quantile": np.log(10) / 2, "poisson": 0}[loss]
    start = fr.boost("Y ~ 1", {"Y": Y}, loss, tau=tau).fit(0).predict(which="linear")
    assert np.sqrt(((values_of(start)[0] - truth) ** 2).mean()) < 0.07


def test_recovers_surfaces_about_as_well_as_gam():
    data, formula = fr.datasets.simulate_flam(100, seed=0), "curve(Y, k=12) ~ lf(X1, k=8) + lf(X2, k=8)"
    model = fr.boost(formula, data)
    fits = model.fit(model.cv(2000, n_resamples=5, seed=0).best_iteration), fr.gam(formula, data).fit()
    boosted, penalized = (((values_of(fit.fittedvalues) - values_of(data["signal"])) ** 2).mean() for fit in fits)
    assert boosted < 1.5 * penalized


@pytest.mark.parametrize("formula", ["y ~ lf(X) + re(site)", "Y ~ x + concurrent(V)", "Ysparse ~ x + concurrent(V)"])
def test_rows_may_come_in_partitions(formula):
    model = fr.boost(formula, DATA)
    binding = model._training.binding
    (rows,) = binding.held.source.collect(lambda rows: rows)
    held = binding.held._replace(source=Partitions([rows[:50], rows[50:]]))
    model._training = replace(model._training, binding=replace(binding, in_hand=held))
    np.testing.assert_allclose(model.fit(40).params, fr.boost(formula, DATA).fit(40).params, atol=1e-7)


@pytest.mark.parametrize("loss", ["absolute", "huber", "binomial"])
def test_earlier_and_later_iterations_match_a_fresh_fit(loss):
    model = fr.boost(f"{'hit' if loss == 'binomial' else 'y'} ~ x + lf(X) + s(z) + re(site)", DATA, loss, step=0.5)
    fit = model.fit(90)
    for n_iter in (0, 17, 130):
        fresh = model.fit(n_iter)
        np.testing.assert_allclose(fit.at(n_iter).params, fresh.params, atol=1e-6)
        np.testing.assert_allclose(fit.at(n_iter).risk, fresh.risk)
    assert fit.n_iter == 90 and fit.importance.sum() == pytest.approx(1)


def test_importance_is_the_share_of_explained_variance_for_orthogonal_terms():
    a, b = np.tile([1.0, -1], 20), np.repeat([1.0, -1], 20)
    fit = fr.boost("y ~ a + b", {"a": a, "b": b, "y": 2 * a + b}).fit(300)
    np.testing.assert_allclose(fit.importance, [0, 0.8, 0.2], atol=1e-9)
    assert [line.get_label() for line in fit.plot_path().axes[1].lines] == ["a", "b"]


def test_terms_that_cannot_reach_df_are_named():
    quiet = fr.boost("y ~ x + g + lf(X)", DATA).fit()
    np.testing.assert_allclose(quiet.df[["x", "g", "lf(X)"]], [1, 2, 4])
    assert "x (1), g (2)" in " ".join(quiet.summary().as_text().split())
    np.testing.assert_allclose(fr.boost("y ~ x + g + lf(X)", DATA, df=1).fit().df, 1)
    np.testing.assert_allclose(fr.boost("Y ~ af(X) + x + C(site)", DATA).fit().df, 4)
    with pytest.warns(fr.FunregWarning, match=r"reach df=8.*s\(z\) \(4\)\. df=4 makes"):
        fr.boost("y ~ s(z, k=5) + lf(X)", DATA, df=8).fit()
    with pytest.warns(fr.FunregWarning, match="never chosen: c"):
        assert fr.boost("y ~ x + c", DATA.assign(c=0.1)).fit().params["c"] == 0


def test_more_terms_than_rows_with_a_functional_response():
    rng, names = np.random.default_rng(0), [f"x{j}" for j in range(60)]
    data = dict(zip(names, rng.normal(size=(60, 25)), strict=True))
    data["Y"] = np.outer(data["x59"], np.sin(3 * T)) + 0.3 * rng.normal(size=(25, len(T)))
    assert fr.boost("Y ~ " + " + ".join(names), data).fit(50).importance["x59"] > 0.95


def test_a_term_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr("funreg._resources.memory_limit", lambda: 2e7)
    fr.boost("Y ~ lf(X, k=12) + lf(W, k=12) + lf(V, k=12)", DATA).fit(1)
    with pytest.raises(fr.FunregError, match=r"af\(X\) has .* memory"):
        fr.boost("Y ~ af(X) + x", DATA).fit()


def test_labels_counts_and_missing_rows():
    data = DATA.assign(said=np.where(DATA["hit"], "yes", "no"), miss=1 - DATA["hit"])
    for response in ("said", "cbind(hit, miss)"):
        np.testing.assert_allclose(fitted(f"{response} ~ x", data, loss="binomial"), fitted("hit ~ x", loss="binomial"))
    fit = fr.boost("y ~ x", DATA.assign(x=DATA["x"].where(DATA.index > 2))).fit()
    assert len(fit.fittedvalues) == len(DATA) - 3 and "Dropped 3 rows" in fit.summary().as_text()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"loss": "hubert"}, "Did you mean 'huber'"),
        ("y ~ x", {"loss": np.abs}, "negative_gradient"),
        ("y ~ x", {"tau": 0.9}, "tau= needs"),
        ("y ~ x", {"loss": "quantile", "tau": 90}, "tau must"),
        ("y ~ x", {"step": 2}, "step must"),
        ("y ~ x", {"df": 0}, "df must"),
        ("y ~ x", {"loss": "poisson"}, "loss='poisson' it must be a count"),
        ("I(0 * hit) ~ x", {"loss": "binomial"}, "varies"),
        ("cbind(hit, count) ~ x", {}, "needs loss='binomial'"),
        ("y ~ x", {"t_weights": [1]}, "needs a functional response"),
        ("Y ~ x", {"t_weights": [1, 2]}, "18 positions"),
        ("Y ~ x", {"t_weights": lambda t: t - 0.5}, "zero or more"),
        ("y ~ x", {"weights": np.zeros(120)}, "weights are zero"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(fr.FunregError, match=message):
        fr.boost(formula, DATA, **options).fit()
