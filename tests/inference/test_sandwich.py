"""The clustered and pooled covariances against their textbook formulas, computed with dense matrices."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import funreg as fr
from funreg.terms import Points
from tests.cases import T, make_data, random_curves

DATA = make_data(48, seed=3).assign(id=np.arange(48), pair=np.arange(48) // 2, visit=np.arange(48) % 2)
few_clusters = pytest.mark.filterwarnings("ignore:Too few clusters")


def dense(fit):
    """√W X, the Pearson residuals, S and each observation's row, from the fit's design applied to unit vectors."""
    (chunk,) = fit.model._training.sample.collect(lambda chunk: chunk)
    X = np.column_stack([chunk.design.dot(unit) for unit in np.eye(len(fit._fit.coef))])
    eta = X @ fit._fit.coef + chunk.offset
    mean, slope = fit._fit.family.mean(eta), fit._fit.family.slope(eta)
    root = np.sqrt(chunk.weights / fit._fit.family.variance(mean))
    return X * (root * slope)[:, None], root * (chunk.y - mean), np.diag(fit._fit.estimate.penalty), chunk.design.units


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def adjustments(X, S, clusters):
    bread = np.linalg.inv(X.T @ X + S)
    for rows in (np.flatnonzero(clusters == c) for c in np.unique(clusters)):
        yield rows, power(np.eye(len(rows)) - X[rows] @ bread @ X[rows].T, -0.5)


def cl2(X, residuals, S, clusters, scale):
    bread = np.linalg.inv(X.T @ X + S)
    scores = np.array([X[rows].T @ A @ residuals[rows] for rows, A in adjustments(X, S, clusters)])
    return bread @ (scores.T @ scores + scale * S) @ bread


def assert_same_covariance(found, expected, tolerance=3e-3):
    sizes = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert_allclose(found / sizes, expected / sizes, atol=tolerance)


@few_clusters
@pytest.mark.parametrize(
    ("formula", "options", "groups"),
    [
        ("curve(Y, k=6) ~ x + g", {}, None),
        ("curve(Ygaps, k=6) ~ x + s(z, k=4)", {"weights": "v"}, None),
        ("curve(Y, k=5) ~ concurrent(V) + lf(X, k=4, window=(0, 0.5))", {}, "pair"),
        ("curve(Ysparse, k=5) ~ x", {"weights": "v"}, None),
        ("curve(Ysparse, k=5) ~ x", {}, "site"),
        ("curve(N, k=5) ~ x", {"family": "poisson"}, None),
        ("curve(N, k=5) ~ x", {"family": "negative_binomial"}, "site"),
        ("y ~ x + s(z, k=5)", {}, "site"),
        ("cost ~ x + s(z, k=5)", {"family": "gamma", "link": "log"}, "pair"),
        ("hit ~ x", {"family": "binomial", "link": "probit"}, "pair"),
        ("curve(Y, k=4) ~ x + re(site)", {}, None),
        ("y ~ x + re(site) + re(g)", {}, "id"),
    ],
)
def test_clustered_covariance_is_cl2(formula, options, groups):
    fit = fr.gam(formula, DATA, **options).fit(groups=groups or "id", correlation="independent")
    X, residuals, S, units = dense(fit)
    expected = cl2(X, residuals, S, DATA[groups or "id"].to_numpy()[units], fit.scale)
    assert_same_covariance(fit.cov_params().to_numpy(), expected)


@few_clusters
@pytest.mark.parametrize(
    ("formula", "groups"),
    [("curve(Ygaps, k=4) ~ x + re(id)", None), ("curve(Y, k=4) ~ x + re(pair)", "pair"), ("y ~ x + re(site)", "site")],
)
def test_nested_random_effects_give_the_cl2_of_generalized_least_squares(formula, groups):
    fit = fr.gam(formula, DATA).fit(groups=groups, correlation="independent")
    whole, residuals, S, units = dense(fit)
    p = len(fit._fit.estimate.root.head)
    X, Z = whole[:, :p], whole[:, p:]
    white = power(np.eye(len(X)) + Z / S.diagonal()[p:] @ Z.T, -0.5)
    marginal = white @ (residuals + Z @ fit._fit.coef[p:])
    expected = cl2(white @ X, marginal, S[:p, :p], DATA[groups or "id"].to_numpy()[units], fit.scale)
    assert_same_covariance(fit.cov_params().to_numpy()[:p, :p], expected)


def test_clusters_that_cross_a_random_effect():
    fit = fr.gam("curve(Y, k=4) ~ x + re(site)", DATA).fit(groups="pair", correlation="independent")
    X, residuals, S, units = dense(fit)
    expected = cl2(X, residuals, S, DATA["pair"].to_numpy()[units], fit.scale)
    assert_same_covariance(fit.cov_params().to_numpy()[:8, :8], expected[:8, :8])
    rows = fit._fit.layout.design(fit._fit.layout.read(DATA.head(1))[0], Points.on_grid(1, T))
    rows = np.column_stack([rows.dot(unit) for unit in np.eye(len(S))])
    assert_allclose(fit.get_prediction(DATA.head(1)).se[0] ** 2, np.diag(rows @ expected @ rows.T), rtol=5e-3)
    narrow, wide = (fit.effect("re(site)", band=band)["upper"] for band in ("pointwise", "simultaneous"))
    assert (wide > narrow).all()


def test_rows_as_clusters_give_hc2():
    fit = fr.gam("y ~ x + z", DATA).fit(cov_type="cluster")
    expected = sm.OLS(DATA["y"], sm.add_constant(DATA[["x", "z"]])).fit(cov_type="HC2")
    assert_allclose(fit.bse, expected.bse, rtol=2e-3)


@few_clusters
@pytest.mark.parametrize("groups", ["id", "site"])
def test_degrees_of_freedom_are_bell_and_mccaffreys(groups):
    fit = fr.gam("y ~ x + g", DATA).fit(groups=groups)
    X, _, S, _ = dense(fit)
    bread = np.linalg.inv(X.T @ X)
    maker = np.eye(len(X)) - X @ bread @ X.T
    pieces = np.array([maker[:, rows] @ A @ X[rows] @ bread for rows, A in adjustments(X, S, DATA[groups].to_numpy())])
    gammas = [piece @ piece.T for piece in pieces.transpose(2, 0, 1)]
    expected = [np.trace(gamma) ** 2 / np.sum(gamma**2) for gamma in gammas]
    assert_allclose(fit._fit.df, expected, rtol=1e-6 if groups == "id" else 0.08)


def rare_level():
    return DATA.assign(g=np.repeat(["a", "b", "c"], [25, 20, 3]))


def test_a_level_of_three_curves_gets_students_interval_and_a_warning():
    data = rare_level()
    fit = fr.gam("curve(Y, k=18) ~ 0 + g", data).fit(sp=0)
    with pytest.warns(fr.FunregWarning, match=r"Too few clusters bear on g \(2.0 .*pooled"):
        effect = fit.effect("g")
    for level, table in effect.groupby("g"):
        values = data["Y"][data["g"] == level].curves.to_matrix()
        margin = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
        assert_allclose(table["upper"] - table["estimate"], margin, rtol=3e-3)
    assert "Too few clusters" in fit.summary().as_text()


@pytest.mark.parametrize("terms", ["re(pair)", "re(id) + re(pair)", "re(pair) + re(pair, by=x)"])
def test_a_random_effect_across_curves_implies_the_clusters(terms):
    model = fr.gam(f"curve(Y, k=4) ~ x + {terms}", DATA)
    fit = model.fit()
    assert "clustered by pair" in fit.summary().as_text()
    assert_allclose(fit.effect("x"), model.fit(groups="pair").effect("x"))


def test_too_few_implied_clusters_warn_with_a_remedy_that_works():
    model = fr.gam("curve(Y, k=4) ~ x + re(g)", DATA)
    with pytest.warns(fr.FunregWarning, match="Too few clusters.*an ordinary term"):
        model.fit().effect("x")
    with warnings.catch_warnings(action="error"):
        fr.gam("curve(Y, k=4) ~ x + g", DATA).fit().effect("x")


def test_curves_of_weight_zero_are_no_clusters():
    kept = np.arange(48) < 30
    weighted = fr.gam("curve(Y, k=5) ~ x", DATA, weights=1.0 * kept).fit(sp=1).effect("x")
    pd.testing.assert_frame_equal(weighted, fr.gam("curve(Y, k=5) ~ x", DATA[kept]).fit(sp=1).effect("x"), rtol=1e-4)


def test_one_cluster_is_refused():
    with pytest.raises(fr.FunregError, match="at least two clusters"):
        fr.gam("Y ~ x", DATA).fit(groups=np.zeros(48)).summary()


@given(st.integers(0, 1000), st.floats(1e-3, 1e3))
def test_inference_ignores_order_and_units(seed, unit):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(size=30), "Y": fr.Curves(random_curves(rng, 30))})
    changed = data.sample(frac=1, random_state=seed).assign(Y=lambda d: d["Y"] * unit)
    first, second = (fr.gam("curve(Y, k=5) ~ x", table).fit(sp=1) for table in (data, changed))
    assert_allclose(second.effect("x")["upper"], unit * first.effect("x")["upper"], rtol=1e-6, atol=1e-9)
    assert_allclose(second.smooth_table["pvalue"], first.smooth_table["pvalue"], rtol=1e-6)


def test_pooled_covariance_without_smoothing_is_least_squares_at_each_t():
    data = rare_level()
    fit = fr.gam("curve(Y, k=18) ~ x + g", data, weights="v").fit(sp=0, cov_type="pooled")
    X = np.column_stack([np.ones(48), data["x"], data["g"] == "b", data["g"] == "c"])
    expected = [sm.WLS(y, X, data["v"].to_numpy()).fit().conf_int()[3] for y in data["Y"].curves.to_matrix().T]
    assert_allclose(fit.effect("g", g="c")[["lower", "upper"]], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "family"), [("Ygaps ~ x", "gaussian"), ("N ~ x", "poisson"), ("Y ~ x + re(site)", "gaussian")]
)
def test_pooled_covariance_is_the_kronecker_formula(formula, family):
    fit = fr.gam(f"curve({formula.replace(' ~', ', k=4) ~')}", DATA, family).fit(
        cov_type="pooled", correlation="independent"
    )
    X, residuals, S, _ = dense(fit)
    seen = 1.0 * X.any(axis=1).reshape(48, -1)
    values, vectors = np.linalg.eigh(residuals.reshape(48, -1).T @ residuals.reshape(48, -1) / (seen.T @ seen))
    sigma = vectors * np.maximum(values, 0) @ vectors.T
    bread, meat = np.linalg.inv(X.T @ X + S), X.T @ np.kron(np.eye(48), sigma) @ X
    span = np.linalg.qr(np.vander(T, 4))[0]  # four P-splines are the cubics
    df = 48 - np.trace(bread @ meat) / np.trace(span.T @ sigma @ span)
    assert_same_covariance(fit.cov_params().to_numpy(), bread @ (meat * 48 / df + fit.scale * S) @ bread, 1e-6)


@pytest.mark.parametrize(
    ("formula", "message"),
    [("y ~ x", "curves on the left"), ("Ysparse ~ x", "common grid"), ("curve(Y, k=4) ~ re(id)", "nothing to pool")],
)
def test_pooled_covariance_is_refused_where_it_cannot_apply(formula, message):
    with pytest.raises(fr.FunregError, match=message):
        fr.gam(formula, DATA).fit(cov_type="pooled")


def test_pooled_covariance_needs_more_curves_than_columns():
    with pytest.raises(fr.FunregError, match="no curves left"):
        fr.gam("curve(Y, k=5) ~ x", DATA.head(2)).fit(cov_type="pooled")


@pytest.mark.parametrize("options", [{}, {"groups": "pair"}, {"cov_type": "pooled"}])
def test_blocks_of_rows_change_nothing(options, monkeypatch):
    def figures():
        fit = fr.gam("curve(Ygaps, k=4) ~ x + re(site)", DATA).fit(sp=1, **options)
        values = [fit.smooth_table["pvalue"], fit.effect("x")["upper"], fit.pointwise()["f"]]
        return len(fit.model._training.sample), np.concatenate(values)

    one, expected = figures()
    monkeypatch.setattr("funreg.designs.partitions.BLOCK_VALUES", 200)
    several, found = figures()
    assert one < several
    assert_allclose(found, expected, rtol=1e-6)
