"""Each term against a closed form or a known truth."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import simpson, trapezoid

import funreg as fr
from funreg.curves import Ruler
from funreg.designs import Partitions
from funreg.terms import Frame, Table, Variable
from funreg.terms.ecdf import learn_ecdf
from tests.cases import GRID, T, make_data, random_curves

DATA = make_data()
X = DATA["X"].curves.to_matrix()


def terms_of(fit, label, data=DATA):
    column = fit.predict(data, which="terms")[label]
    return column.curves.to_matrix() if column.dtype == "curves" else column.to_numpy()


@pytest.mark.parametrize(("rule", "integrate"), [("trapezoid", trapezoid), ("simpson", simpson)])
def test_lf_is_the_integral_of_its_effect(rule, integrate):
    grid = 300 + 50 * GRID**1.3
    data = DATA.assign(X=fr.Curves(X, grid))
    fit = fr.gam(f"y ~ lf(X, integration='{rule}')", data).fit()
    beta = fit.effect("lf(X)")["estimate"].to_numpy()
    assert_allclose(terms_of(fit, "lf(X)", data), integrate(X * beta, x=grid), atol=1e-10)


def test_lf_with_smooth_by_recovers_the_surface():
    rng = np.random.default_rng(0)
    curves, z = random_curves(rng, 600), rng.uniform(size=600)
    y = trapezoid(curves * np.outer(z, np.sin(np.pi * GRID)), GRID) + 0.005 * rng.normal(size=600)
    table = fr.gam("y ~ lf(X, smooth_by=z)", {"y": y, "X": curves, "z": z}).fit().effect("lf(X, z)")
    assert np.sqrt(np.mean((table["estimate"] - table["z"] * np.sin(np.pi * table["t"])) ** 2)) < 0.02


@pytest.mark.parametrize("options", ["", ", transform='ecdf'", ", transform='smooth_ecdf'"])
@pytest.mark.parametrize("center", [True, False])
def test_af_is_the_integral_of_its_effect(options, center):
    fit = fr.gam(f"y ~ af(X{options})", DATA).fit()
    surface = fit.effect("af(X)", x=X[3], t=GRID, center=center, scale="raw")["estimate"].to_numpy()
    assert trapezoid(surface.reshape(len(GRID), -1).diagonal(), GRID) == pytest.approx(terms_of(fit, "af(X)")[3])
    assert terms_of(fit, "af(X)").mean() == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize("transform", ["ecdf", "smooth_ecdf"])
def test_the_raw_scale_spans_the_data_by_default(transform):
    x = fr.gam(f"y ~ af(X, transform='{transform}')", DATA).fit().effect("af(X)", scale="raw")["x"]
    assert_allclose([x.min(), x.max()], [X.min(), X.max()], atol=1e-6)


def test_many_levels_are_tested_as_few_are(monkeypatch):
    data = DATA.assign(pair=np.arange(120) // 2)
    exact = fr.gam("y ~ x + s(z) + re(pair)", data).fit().smooth_table.loc["re(pair)"]
    monkeypatch.setattr("funreg.inference.term_tests.LARGEST_EXACT", 10)
    approximate = fr.gam("y ~ x + s(z) + re(pair)", data).fit().smooth_table.loc["re(pair)"]
    assert approximate["pvalue"] == pytest.approx(exact["pvalue"], rel=0.1)


def test_af_is_centred_at_each_t_and_has_its_derivatives():
    fit = fr.gam("y ~ af(X)", DATA.assign(y=DATA["y"] + np.sin(X).mean(axis=1))).fit(sp=1e-3)
    assert fit.effect("af(X)", x=X[:, 7], t=GRID[7])["estimate"].mean() == pytest.approx(0, abs=1e-10)
    steps = np.array([-1e-3, 0, 1e-3])
    values = fit.effect("af(X)", x=0.4 + steps, t=0.31 + steps, center=False)["estimate"].to_numpy().reshape(3, 3)
    for deriv, expected in [((2, 0), np.diff(values[:, 1], 2) / 1e-6), ((0, 1), (values[1, 2] - values[1, 0]) / 2e-3)]:
        assert_allclose(fit.effect("af(X)", x=0.4, t=0.31, deriv=deriv, center=False)["estimate"], expected, rtol=1e-3)


@pytest.mark.parametrize("smooth", [False, True])
def test_ecdf(smooth):
    variable, new = Variable("X", "curves"), 1.5 * X[:20]
    frames = Partitions([Frame(np.arange(len(X)), {variable: X})])
    table = Table(frames, frames, len(X), {"X": GRID})
    expected = (X[:, None] <= new).mean(axis=0)
    if smooth:
        spread = np.minimum(X.std(axis=0, ddof=1), stats.iqr(X, axis=0, interpolation="linear") / 1.34)
        expected = stats.norm.cdf((new - X[:, None]) / (0.9 * spread * len(X) ** -0.2)).mean(axis=0)
    assert_allclose(learn_ecdf(table, variable, smooth)(new), expected, atol=2e-3 * smooth + 1e-12)


def test_fpc_is_least_squares_on_the_scores():
    fit = fr.gam("y ~ fpc(X, n_components=4)", DATA).fit()
    components = fr.fpca(DATA["X"], n_components=4)
    coef = np.linalg.lstsq(np.column_stack([np.ones(len(X)), components.scores]), DATA["y"], rcond=None)[0]
    assert_allclose(fit.params, coef)
    assert_allclose(fit.effect("fpc(X)")["estimate"], coef[1:] @ components.eigenfunctions.to_matrix())


def test_fpc_smooth_is_an_additive_model_in_the_scores():
    scores = fr.fpca(DATA["X"], n_components=2).scores
    data = DATA.assign(a=scores[:, 0], b=scores[:, 1], y=DATA["y"] + scores[:, 0] ** 2)
    fit = fr.gam("y ~ fpc(X, n_components=2, effect='smooth')", data).fit()
    assert_allclose(fit.fittedvalues, fr.gam("y ~ s(a) + s(b)", data).fit().fittedvalues, atol=1e-4)


def test_a_historical_model_ignores_the_future_and_finds_the_truth():
    rng = np.random.default_rng(0)
    curves = random_curves(rng, 200)
    past = np.array([trapezoid(curves[:, max(0, j - 6) : j + 1], dx=GRID[1]) for j in range(len(GRID))]).T
    data = pd.DataFrame({"X": fr.Curves(curves), "Y": fr.Curves(2 * past + 0.01 * rng.normal(size=past.shape))})
    fit = fr.gam("Y ~ lf(X, k=5, k_response=5, window=(0, 0.25))", data).fit()
    table = fit.effect("lf(X)", s=[0.4, 0.6], t=[0.5, 0.7])
    assert_allclose(table["estimate"], [2, 0, 0, 2], atol=0.02)
    changed = data.assign(X=fr.Curves(curves + 5 * (GRID > 0.5)))
    early = GRID <= 0.5
    assert_allclose(terms_of(fit, "lf(X)", changed)[:, early], terms_of(fit, "lf(X)", data)[:, early], atol=1e-12)


def test_effects_on_a_functional_response_are_centred_at_every_t():
    fit = fr.gam("curve(Y, k=6) ~ s(z, k=5) + te(x, v, k=3) + lf(X, k=5) + af(W, k=4) + C(g, Sum)", DATA).fit()
    for label in ("s(z)", "te(x, v)", "lf(X)", "af(W)"):
        assert_allclose(terms_of(fit, label).mean(axis=0), 0, atol=1e-10)
    levels = fit.effect("C(g, Sum)", t=T)
    assert levels["g"].unique().tolist() == ["a", "b", "c"]
    assert_allclose(levels.groupby("t")["estimate"].sum(), 0, atol=1e-10)
    assert_allclose(fit.effect("C(g, Sum)[S.b]")["estimate"], levels.query("g == 'b'")["estimate"])


def test_concurrent_uses_the_values_measured_at_irregular_times():
    long = DATA["Xsparse"].curves.to_long()
    noise = 0.01 * np.random.default_rng(0).normal(size=len(long))
    data = DATA.assign(Y=fr.Curves.from_long(long.assign(value=long["value"] * (1 + long["t"]) + noise)))
    table = fr.gam("Y ~ concurrent(Xsparse)", data).fit().effect("concurrent(Xsparse)")
    assert_allclose(table["estimate"], 1 + table["t"], atol=0.01)


def test_responses_at_their_own_times_fit_like_a_gappy_grid(monkeypatch):
    formula = "curve(Ygaps, k=6) ~ x + concurrent(V) + lf(X, k=5, window=(0, 1)) + re(site) + offset(v)"
    sp = fr.gam(formula, DATA, weights="v").fit().sp.to_numpy()
    on_grid = fr.gam(formula, DATA, weights="v").fit(sp=sp)
    sparse = SimpleNamespace(is_sparse=True, grid=lambda: T, ruler=Ruler())
    monkeypatch.setattr("funreg.terms.response.Coverage", SimpleNamespace(of=lambda curves: sparse, merged=None))
    ragged = fr.gam(formula, DATA, weights="v").fit(sp=sp)
    assert ragged._fit.layout.response.is_ragged
    assert_allclose(ragged.get_prediction(DATA).predicted, on_grid.get_prediction(DATA).predicted, atol=1e-7)
    assert_allclose(ragged.get_prediction(DATA).se, on_grid.get_prediction(DATA).se, atol=1e-7)


def test_thousands_of_random_effects_need_no_dense_block():
    rng = np.random.default_rng(0)
    subject, x = np.repeat(np.arange(2000), 4), rng.uniform(size=8000)
    y = np.sin(5 * x) + 2 * rng.normal(size=2000)[subject] + x * rng.normal(size=2000)[subject] + rng.normal(size=8000)
    fit = fr.gam("y ~ s(x) + re(subject) + re(subject, by=x)", {"y": y, "x": x, "subject": subject}).fit()
    assert fit._fit.estimate.root.head.shape == (10, 10)
    assert_allclose(np.sqrt(fit.scale / fit.sp[["re(subject)", "re(subject):x"]]), [2, 1], rtol=0.15)
    assert (fit.smooth_table["pvalue"] < 1e-3).all()


def test_fixed_smoothing_parameters():
    model = fr.gam("y ~ af(X) + s(z) + re(site)", DATA)
    fit = model.fit()
    for sp in (fit.sp, fit.sp.to_numpy(), {"af(X)": fit.sp["af(X)"].tolist()}):
        assert_allclose(model.fit(sp=sp).fittedvalues, fit.fittedvalues, atol=1e-4)
    assert model.fit(sp={"s(z)": np.inf}).edf["s(z)"] == pytest.approx(1)
    assert model.fit(sp={"s(z)": 0}).edf["s(z)"] == pytest.approx(9)


def test_the_frequentist_covariance_is_that_of_the_linear_smoother():
    data = DATA.head(25)
    hat = np.array([fr.gam("y ~ s(z)", data.assign(y=y)).fit(sp=0.5).fittedvalues for y in np.eye(25)])
    fit = fr.gam("y ~ s(z)", data).fit(sp=0.5, cov_type="frequentist")
    assert_allclose(fit.get_prediction().se ** 2, fit.scale * np.diag(hat @ hat))
    assert fit.edf.sum() == pytest.approx(np.trace(hat))


def test_a_simultaneous_band_for_a_line_approaches_scheffe():
    fit = fr.gam("hit ~ lf(X)", DATA, "binomial").fit(sp=1e12)
    table = fit.effect("lf(X)", band="simultaneous")
    multiple = ((table["upper"] - table["estimate"]) / table["se"]).mean()
    assert 2.35 < multiple < np.sqrt(stats.chi2.ppf(0.95, 2)) + 0.03


def test_overlapping_terms_fit_with_a_warning():
    with pytest.warns(fr.FunregWarning, match="af.X. has 2 directions"):
        fit = fr.gam("y ~ af(X) + lf(X) + s(z) + fpc(X)", DATA).fit()
    assert fit.converged
    assert np.corrcoef(fit.predict(DATA), DATA["y"])[0, 1] > 0.6
    assert all(label in fit.summary().as_text() for label in ("af(X)", "lf(X)", "s(z)", "fpc(X)"))
    assert len([ax for ax in fit.plot().axes if ax.get_title()]) == 4
