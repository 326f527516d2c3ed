"""The beta, Tweedie and t families, and sigma=, against statsmodels and direct maximum likelihood."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.othermod.betareg import BetaModel

import funreg as fr
from tests.cases import T, make_data, values_of, with_responses

DATA = with_responses(make_data(200))
X = sm.add_constant(DATA[["x", "z"]]).to_numpy()


def test_beta_is_betamodel():
    fit = fr.gam("share ~ x + z", DATA, "beta").fit("ML")
    want = BetaModel(DATA["share"].to_numpy(), X).fit(disp=False, method="newton")
    assert_allclose([*fit.params, np.log(fit.family_params["phi"])], want.params, atol=1e-4)
    want.model.hess_type = "eim"  # older versions of statsmodels heed this, and not the argument
    information = -want.model.hessian(want.params, observed=False)[:3, :3]
    assert_allclose(fit.cov_params(), np.linalg.inv(information), rtol=1e-3)
    assert fit.aic == pytest.approx(want.aic)


def test_tweedie_of_known_power_is_the_glm():
    family = sm.families.Tweedie(var_power=1.3)
    fit = fr.gam("claim ~ x + z", DATA, "tweedie", weights="v", power=1.3).fit()
    want = sm.GLM(DATA["claim"], X, family, var_weights=DATA["v"]).fit(scale=fit.scale, tol=1e-12)
    assert_allclose([fit.params, fit.bse], [want.params, want.bse], rtol=1e-5)
    assert_allclose([fit.deviance, fit.null_deviance], [want.deviance, want.null_deviance])
    assert_allclose([fit.resid_pearson, fit.resid_deviance], [want.resid_pearson, want.resid_deviance], atol=1e-5)
    assert_allclose(fr.gam("claim ~ x + z", DATA, family, weights="v").fit().bse, fit.bse)


def test_student_t_is_maximum_likelihood():
    def misfit(point):
        return -stats.t.logpdf(DATA["heavy"] - X @ point[:3], point[3], scale=point[4]).sum()

    best = optimize.minimize(
        misfit,
        [0.5, 0.5, -0.5, 4, 1],
        bounds=[(-5, 5)] * 3 + [(3, 500), (0.1, 5)],
        tol=1e-14,
        method="Nelder-Mead",
        options={"maxfev": 3000},
    )
    fit = fr.gam("heavy ~ x + z", DATA, "student_t").fit("ML")
    assert_allclose([*fit.params, *fit.family_params.values()], best.x, rtol=5e-3)
    assert fit.llf == pytest.approx(-best.fun)


def test_an_absurd_outlier_barely_moves_student_t():
    spoiled = DATA.assign(heavy=DATA["heavy"].mask(DATA.index == 0, 1e9))
    fit = fr.gam("heavy ~ x + s(z)", spoiled, "student_t").fit()
    without = fr.gam("heavy ~ x + s(z)", spoiled.iloc[1:], "student_t", **fit.family_params).fit(sp=fit.sp)
    assert fit.converged
    assert_allclose(fit.predict()[1:], without.predict(), atol=0.01)


def test_sigma_by_group_has_a_closed_form():
    fit = fr.gam("uneven ~ g", DATA, sigma="~ g").fit()
    groups = DATA.groupby("g")["uneven"]
    sd = groups.transform("std", ddof=0)
    count = groups.transform("size")
    assert_allclose([fit.predict(DATA), fit.predict(DATA, "sigma")], [groups.transform("mean"), sd], rtol=1e-6)
    assert_allclose(fit.get_prediction(DATA).se, sd / np.sqrt(count), rtol=1e-6)
    assert_allclose(fit.get_prediction(DATA, "sigma").se, sd / np.sqrt(2 * count), rtol=1e-6)
    assert fit.llf == pytest.approx(stats.norm.logpdf(DATA["uneven"], fit.predict(), sd).sum())
    assert fit.params.index[3:].tolist() == ["sigma:Intercept", "sigma:g[T.b]", "sigma:g[T.c]"]


def test_a_term_of_the_mean_is_not_nested_in_one_of_sigma():
    small = fr.gam("uneven ~ z + x", DATA, sigma="~ 1").fit()
    assert fr.anova(small, fr.gam("uneven ~ z + x", DATA, sigma="~ x").fit())["pvalue"].iloc[1] < 1e-4
    with pytest.warns(fr.FunregWarning, match="not nested"):
        fr.anova(small, fr.gam("uneven ~ z", DATA, sigma="~ x + v").fit())


@settings(max_examples=3)
@given(log_unit=st.floats(-9, 9))
@pytest.mark.parametrize(
    ("response", "options"),
    [("claim", {"family": "tweedie"}), ("heavy", {"family": "student_t"}), ("uneven", {"sigma": "~ s(x, k=5)"})],
)
def test_units_change_nothing(response, options, log_unit):
    scaled = DATA.assign(**{response: DATA[response] * 10**log_unit})
    first, second = (fr.gam(f"{response} ~ x + s(z, k=6)", data, **options).fit() for data in (DATA, scaled))
    assert_allclose(first.get_prediction().conf_int(), second.get_prediction().conf_int() / 10**log_unit, atol=2e-3)


@pytest.mark.parametrize(
    ("response", "family", "parameters"),
    [("Share", "beta", [12]), ("Claim", "tweedie", [1.5, 1]), ("Heavy", "student_t", [4, 0.5])],
)
def test_response_curves_give_back_their_truth(response, family, parameters):
    fit = fr.gam(f"curve({response}, k=7) ~ x", DATA, family).fit()
    assert_allclose(list(fit.family_params.values()), parameters, rtol=0.15)
    effect = fit.effect("x", t=T)
    assert (np.abs(effect["estimate"] - T / 2) < 3.5 * effect["se"]).all()
    assert "chosen by whole curves" in str(fit.summary())


@pytest.mark.parametrize("options", [{}, {"cov_type": "bayesian"}, {"groups": "site"}])
def test_sigma_along_response_curves(options):
    gappy = values_of(DATA["Uneven"]).copy()
    gappy[::3, 4:7] = np.nan
    fit = fr.gam("curve(Uneven, k=7) ~ x", DATA.assign(Uneven=fr.Curves(gappy, T)), sigma="~ x").fit(**options)
    for label in ("x", "sigma:x"):
        effect = fit.effect(label, t=T)
        assert (np.abs(effect["estimate"] - T / 2) < 3.5 * effect["se"]).all()
        assert effect["se"].max() < 0.08
    truth = np.exp(np.sin(2 * np.pi * T) / 2 + np.outer(DATA["x"], T) / 2 - 1)
    assert np.median(np.abs(values_of(fit.predict(DATA, "sigma")) / truth - 1)) < 0.05


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("hit ~ x", {"family": "beta"}, "hit holds.*strictly between.*quasibinomial"),
        ("y ~ x", {"family": "tweedie"}, "y holds.*zero or more"),
        ("claim ~ x", {"family": "tweedie", "power": 2.5}, "power must be a number between 1 and 2"),
        ("claim ~ x", {"family": "tweedie", "powr": 1.5}, "Did you mean 'power'"),
        ("y ~ x", {"ties": "efron"}, "needs family='cox'"),
        ("count ~ x", {"family": "poisson", "sigma": "~ x"}, "needs family='gaussian'"),
        ("y ~ x", {"sigma": "y ~ x"}, "no left side"),
        ("y ~ x", {"sigma": "~ offset(x)"}, "no offset"),
        ("y ~ x", {"sigma": "~ x", "weights": "v"}, "log\\(weights\\)"),
        ("y ~ x + strata(g)", {}, "needs Surv"),
    ],
)
def test_bad_input_is_refused(formula, options, message):
    with pytest.raises(fr.FunregError, match=message):
        fr.gam(formula, DATA, **options).fit()


def test_what_cannot_serve_them_refuses():
    with pytest.raises(fr.FunregError, match="only in fr\\.gam"):
        fr.fame("share ~ index(X)", DATA, "beta")
    with pytest.raises(fr.FunregError, match="fix phi="):
        fr.gam("share ~ s(z)", DATA, "beta").fit("GCV")
    model = fr.gam("curve(Uneven, k=4) ~ 1", DATA.head(30), sigma="~ 1")
    for options in ({"method": "GCV"}, {"cov_type": "pooled"}):
        with pytest.raises(fr.FunregError, match="sigma= denies"):
            model.fit(**options)
    with pytest.raises(fr.FunregError, match="least squares"):
        model.fit().pointwise()
