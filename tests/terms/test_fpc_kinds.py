"""`fpc` on joint and two-level components is least squares on the scores that `fpca` gives. The data are simulated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import funreg as fr
from funreg.curves import quadrature_weights
from tests.cases import GRID, make_data

DATA = make_data(80)
DATA["Z"] = DATA["X"] + DATA["site"] / 4
DATA["Days"] = fr.Curves(100 * DATA["W"].curves.to_matrix(), 10 + 50 * GRID)


def least_squares(scores):
    design = np.column_stack([np.ones(len(scores)), scores])
    return design @ np.linalg.lstsq(design, DATA["y"], rcond=None)[0]


@pytest.mark.parametrize(("other", "coordinate"), [("W", "t"), ("Days", "share")])
def test_a_joint_effect_is_each_variable_s_coefficient_function(other, coordinate):
    fit = fr.gam(f"y ~ fpc(X, {other}, n_components=4, scale=True)", DATA).fit()
    assert_allclose(fit.fittedvalues, least_squares(fr.fpca(DATA[["X", other]], n_components=4, scale=True).scores))
    total = DATA["y"].mean()
    for name in ("X", other):
        beta = fit.effect(f"fpc(X, {other})", variable=name, **{coordinate: GRID})["estimate"].to_numpy()
        X = DATA[name].curves.to_matrix()
        total = total + (X - X.mean(axis=0)) @ (beta * quadrature_weights(DATA[name].curves.grid))
    assert_allclose(total, fit.fittedvalues)


@pytest.mark.parametrize("level", ["between", "within"])
def test_a_level_s_scores_come_from_the_row_s_own_curve(level):
    fit = fr.gam(f"y ~ fpc(Z, groups=site, level={level!r}, n_components=1)", DATA).fit()
    pc = getattr(fr.fpca(DATA["Z"], n_components=1, groups=DATA["site"]), level)
    assert_allclose(fit.predict(DATA[["Z"]]), least_squares(pc.transform(DATA["Z"])))
    assert f"fpc(Z):{level}" in fit.edf.index


@pytest.mark.parametrize(
    ("model", "term", "message"),
    [
        (fr.gam, "fpc(X, X)", "come twice"),
        (fr.gam, "fpc(Z, groups=site)", "go together"),
        (fr.gam, "fpc(Z, groups=site, level='inside')", "not a valid level"),
        (fr.gam, "fpc(X, W, groups=site, level='within')", "one column"),
        (fr.gam, "fpc(X, scale=True)", "several curves"),
        (fr.fam, "fpc(X, W)", "use fr.gam"),
        (fr.fam, "fpc(Z, groups=site, level='within')", "use fr.gam"),
    ],
)
def test_what_cannot_work_is_refused(model, term, message):
    with pytest.raises(fr.FunregError, match=message):
        model(f"y ~ {term}", DATA).fit()


def test_dask_serves_joint_terms_and_refuses_the_rest():
    dask = pytest.importorskip("dask")
    lazy = pytest.importorskip("dask.dataframe").from_pandas(DATA[["y", "X", "W", "site"]], npartitions=2)
    formula = "y ~ fpc(X, W, n_components=2)"
    with dask.config.set(scheduler="synchronous"):
        assert_allclose(fr.gam(formula, lazy).fit().params, fr.gam(formula, DATA).fit().params)
        with pytest.raises(fr.FunregError, match="in memory"):
            fr.gam("y ~ fpc(X, groups=site, level='within')", lazy).fit()
        for curves, options in [(lazy[["X", "W"]], {}), (lazy["X"], {"weights": DATA["v"]})]:
            with pytest.raises(fr.FunregError, match="in memory"):
                fr.fpca(curves, **options)


def test_covariates_that_know_more_of_a_level_than_one_curve_does_warn():
    rng = np.random.default_rng(0)
    subject = np.arange(400) // 2
    level = rng.normal(size=200)[subject]
    X = np.outer(level + rng.normal(size=400), 1 + GRID)
    X[rng.random(X.shape) < 0.1] = np.nan
    table = {"X": fr.Curves(X + rng.normal(0, 0.1, X.shape), GRID), "g": subject, "y": level + rng.normal(size=400)}
    table |= {"z": level + rng.normal(size=400), "v": rng.normal(size=400)}
    term = "fpc(X, groups=g, level='between', n_components=1)"
    with pytest.warns(fr.FunregWarning, match="take up part of its effect"):
        assert fr.gam(f"y ~ z + {term}", table).fit().pvalues["z"] < 0.001  # though z has no effect
    assert "filled" not in str(fr.gam(f"y ~ v + {term}", table).fit().summary())
