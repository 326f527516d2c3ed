import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.nonparametric.kernel_regression import KernelReg

import funreg as fr
from funreg.models.fam import components
from funreg.models.fam.components import Component

T = np.linspace(0, 1, 25)


def dense(n=80, seed=0):
    """Exact curves, with a scalar response `y` and a functional one `Y`."""
    rng = np.random.default_rng(seed)
    xi = rng.uniform(-1, 1, (n, 2)) * [2, 1]
    y = xi[:, 0] ** 2 + xi[:, 1] + rng.normal(0, 0.1, n)
    X = fr.Curves(xi @ [np.sin(2 * np.pi * T), np.cos(2 * np.pi * T)])
    return pd.DataFrame({"y": y, "X": X, "Y": fr.Curves(3 + np.outer(y, T) + np.outer(xi[:, 1], T**3))})


@pytest.mark.filterwarnings("ignore::FutureWarning")  # statsmodels' own
def test_a_component_is_statsmodels_local_linear_smooth():
    rng = np.random.default_rng(0)
    x, y, at = rng.normal(size=50), rng.normal(size=50), np.linspace(-1, 1, 5)
    expected = KernelReg(y, x, "c", reg_type="ll", bw=[0.4]).fit(at)[0]
    assert_allclose(Component.fit(x, y[:, None], 0.4)(at)[:, 0], expected, atol=1e-7)


@given(st.integers(0, 1000), st.sampled_from([0.3, 1.0, np.inf]))
def test_leaving_one_out_matches_refitting_with_ties(seed, bandwidth):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 2, 25).round(1), rng.normal(size=25)
    errors = []
    for i in range(25):
        weights = np.exp(-(((x - x[i]) / bandwidth) ** 2) / 4) * (np.arange(25) != i)
        errors.append(y[i] - np.polyfit(x - x[i], y, 1, w=weights)[1])
    groups = pd.Series(y).groupby(x)
    arguments = groups.size().to_numpy(), groups.mean().to_numpy()[:, None], groups.var(ddof=0).to_numpy()[:, None]
    assert_allclose(components._left_out(np.unique(x), *arguments, bandwidth), np.sum(np.square(errors)), rtol=1e-5)


def test_many_rows_are_merged_without_loss_and_the_fit_goes_on_linearly():
    rng = np.random.default_rng(0)
    x, at = rng.uniform(-2, 2, 20_000), np.linspace(-2, 2, 9)
    smooth = Component.fit(x, np.column_stack([np.sin(2 * x), x]) + rng.normal(0, 0.2, (20_000, 2)))
    assert_allclose(smooth(at), np.column_stack([np.sin(2 * at), at]), atol=0.05)
    assert smooth.bandwidths[0] < smooth.bandwidths[1]
    assert_allclose(np.diff(smooth(np.array([3.0, 4, 5])), 2, axis=0), 0, atol=1e-9)


def test_the_linear_counterpart_is_least_squares_on_the_scores():
    data = dense()
    fit, reference = fr.fam("y ~ fpc(X)", data).fit(linear=True), fr.gam("y ~ fpc(X)", data).fit()
    assert_allclose(fit.predict(dense(seed=1)), reference.predict(dense(seed=1)), atol=1e-8)
    assert fit.rsquared == pytest.approx(1 - reference.deviance / reference.null_deviance)
    assert_allclose(fr.fam("y ~ fpc(X, effect='linear')", data).fit().fittedvalues, fit.fittedvalues)

    curves = fr.fam("Y ~ fpc(X)", data).fit(linear=True, response={"pve": 1})
    design, Y = np.column_stack([np.ones(80), curves.fpca.scores]), data["Y"].curves.to_matrix()
    assert_allclose(curves.fittedvalues.curves.to_matrix(), design @ np.linalg.lstsq(design, Y, rcond=None)[0])


@pytest.mark.parametrize("design", ["dense", "sparse"])
@pytest.mark.parametrize("response", ["scalar", "functional"])
def test_fam_beats_the_linear_fit_on_a_nonlinear_truth(design, response):
    data = fr.datasets.simulate_fam(400, design=design, response=response, seed=2)
    model, test = fr.fam("y ~ fpc(X)", data[:200]), data[200:]
    fit, linear = model.fit(), model.fit(linear=True)
    assert fit.relative_errors(test).median() < 0.6 * linear.relative_errors(test).median()
    assert fit.rsquared > 0.5 > 0.15 > linear.rsquared
    assert_allclose(fit.relative_errors(data[:200]), fit.relative_errors())
    restored = fit.fittedvalues + fit.resid_response
    if response == "functional":
        assert_allclose(restored.curves.to_long(), data["y"][:200].curves.to_long())
    else:
        assert_allclose(restored, data["y"][:200])


def test_errors_and_r_squared_are_integrals_for_curves():
    data = dense()
    fit = fr.fam("Y ~ fpc(X)", data).fit()
    squares = ((data["Y"] - fit.fittedvalues) ** 2).curves.integrate()
    assert_allclose(fit.relative_errors(), squares / (data["Y"] ** 2).curves.integrate())
    total = ((data["Y"] - data["Y"].curves.mean()) ** 2).curves.integrate().sum()
    assert fit.rsquared == pytest.approx(1 - squares.sum() / total)


@pytest.mark.parametrize("response", ["y", "Y"])
def test_effects_add_up_to_the_prediction(response):
    data = dense()
    fit = pickle.loads(pickle.dumps(fr.fam(f"{response} ~ fpc(X)", data).fit()))
    scores, where = fit.fpca.scores[0] / np.sqrt(fit.fpca.eigenvalues), {"t": [0.5]} if response == "Y" else {}
    total = sum(fit.effect("fpc(X)", component=k + 1, score=z, **where)["estimate"][0] for k, z in enumerate(scores))
    predicted = fit.predict(data[:1], **where)
    if response == "y":
        assert total + data["y"].mean() == pytest.approx(predicted[0])
    else:
        assert total + data["Y"].curves.mean().values[12] == pytest.approx(predicted[0].values[0])
    assert set(fit.effect("fpc(X)")["component"]) == {1, 2}
    assert f"{fit.rsquared:.3f}" in str(fit.summary()) and "X score 2" in str(fit.summary())
    assert len(fit.plot().axes) == fit.bandwidths.size and len(fit.plot("response").axes) == 4


@pytest.mark.parametrize("response", ["y", "Y"])
def test_missing_rows_and_new_data(response):
    data = dense().set_axis(list("ab") * 40)
    data.iloc[3, data.columns.get_loc("X")] = np.nan
    fit = fr.fam(f"{response} ~ fpc(X)", data).fit()
    assert fit.nobs == 79 and "Dropped 1 row" in str(fit.summary())
    for result in fit.predict(data[:5]), fit.relative_errors(data[:5]):
        assert result.isna().tolist() == [False] * 3 + [True, False] and result.index.equals(data.index[:5])
    assert fit.predict(data[3:4]).isna().all() and fit.predict(data[:0]).empty
    assert fit.relative_errors(data[3:4]).isna().all()
    with pytest.raises(fr.FunregError, match="missing"):
        fr.fam(f"{response} ~ fpc(X)", data, missing="raise")
    with pytest.warns(fr.FunregWarning, match="far beyond"):
        fit.predict({"X": data["X"].array * 20})


def test_cross_validation_refits_everything():
    data = dense(30)
    folds = fr.cross_validate(fr.fam("y ~ fpc(X)", data), "loo", bandwidth=[0.3, 0.5])
    alone = fr.fam("y ~ fpc(X)", data[1:]).fit(bandwidth=[0.3, 0.5])
    assert alone.bandwidths["y"].tolist() == [0.3, 0.5]
    assert folds.predictions[0] == pytest.approx(alone.predict(data[:1])[0])
    model = fr.fam("y ~ fpc(X)", fr.datasets.simulate_fam(90, response="functional", design="sparse", seed=0))
    assert fr.cross_validate(model, 3, seed=0).rmse < fr.cross_validate(model, 3, seed=0, linear=True).rmse


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ lf(X)", {}, "one term"),
        ("y ~ fpc(X) + label", {}, "one term"),
        ("y ~ 0 + fpc(X)", {}, "always fits the mean"),
        ("curve(Y, k=5) ~ fpc(X)", {}, "no spline basis"),
        ("y ~ fpc(X, n_components=5)", {}, r"fpc\(X\).*only 2"),
        ("label ~ fpc(X)", {}, "holds labels"),
        ("y ~ fpc(X)", {"bandwidth": [1, 2, 3]}, "each of the 2"),
        ("y ~ fpc(X)", {"bandwidth": 0}, "above 0"),
        ("y ~ fpc(X)", {"bandwidth": 1, "linear": True}, "no bandwidth"),
        ("y ~ fpc(X)", {"response": {"pve": 0.9}}, "single values"),
        ("Y ~ fpc(X)", {"response": {"n_component": 1}}, "Did you mean 'n_components'"),
    ],
)
def test_errors(formula, options, message):
    with pytest.raises(fr.FunregError, match=message):
        fr.fam(formula, dense().assign(label=list("ab") * 40)).fit(**options)
