"""Without smooths a fit is a GLM or a mixed model, for which statsmodels has the answer."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import funreg as fr
from tests.cases import make_data

DATA = make_data().select_dtypes(exclude="curves")
families, links = sm.families, sm.families.links


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("y", families.Gaussian()),
        ("hit", families.Binomial()),
        ("hit", families.Binomial(links.Probit())),
        ("hit", families.Binomial(links.CLogLog())),
        ("hit", families.Binomial(links.Cauchy())),
        ("count", families.Poisson()),
        ("count", families.Poisson(links.Sqrt())),
        ("over", families.NegativeBinomial(alpha=0.4)),
        ("cost", families.Gamma(links.Log())),
        ("cost", families.InverseGaussian(links.Log())),
    ],
)
@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
@pytest.mark.filterwarnings("ignore:.*overdispersed", "ignore:The weights are not whole")
def test_glm(response, family):
    formula = f"{response} ~ g + x + z"
    ours = fr.gam(formula, DATA, family, weights="v").fit()
    theirs = smf.glm(formula, DATA, family=family, var_weights=DATA["v"]).fit(tol=1e-13)
    names = theirs.params.index
    assert_allclose(ours.params[names], theirs.params, rtol=1e-4)
    assert_allclose(ours.bse[names] / ours.scale**0.5, theirs.bse / theirs.scale**0.5, rtol=1e-4)
    assert ours.deviance == pytest.approx(theirs.deviance)
    scale = ours.deviance / ours.nobs if response in ("y", "cost") else 1.0
    assert ours.llf == pytest.approx(family.loglike(DATA[response], theirs.mu, DATA["v"], scale=scale))
    assert ours.null_deviance == pytest.approx(theirs.null_deviance)
    assert_allclose(ours.resid_pearson, theirs.resid_pearson, atol=1e-4)
    assert_allclose(ours.resid_deviance, theirs.resid_deviance, atol=1e-4)


def test_least_squares():
    ours, theirs = fr.gam("y ~ g + x", DATA).fit(), smf.ols("y ~ g + x", DATA).fit()
    assert_allclose(ours.pvalues, theirs.pvalues, rtol=1e-6)
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1))
    assert_allclose(ours.cov_params(), theirs.cov_params(), atol=1e-12)
    assert (ours.llf, ours.df_resid) == pytest.approx((theirs.llf, theirs.df_resid))
    assert ours.aic == pytest.approx(theirs.aic + 2)  # the scale counts, as in R
    assert ours.t_test("g[T.b] = g[T.c]").pvalue == pytest.approx(theirs.t_test("g[T.b] = g[T.c]").pvalue)
    joint = "g[T.b] = 0, g[T.c] = 0"
    assert ours.wald_test(joint).pvalue == pytest.approx(theirs.wald_test(joint, scalar=True).pvalue)
    assert_allclose(ours.get_prediction(DATA).conf_int(), theirs.get_prediction(DATA).conf_int())


def test_robust_errors_without_groups_are_hc2():
    ours = fr.gam("y ~ g + x", DATA).fit(cov_type="cluster")
    assert_allclose(ours.bse, smf.ols("y ~ g + x", DATA).fit(cov_type="HC2").bse, rtol=1e-3)


@pytest.mark.parametrize("left", ["cbind(count, failures)", "count + failures"])
def test_binomial_counts(left):
    data = DATA.assign(failures=DATA["over"] + 1)
    ours = fr.gam(f"{left} ~ x", data, "binomial").fit()
    theirs = smf.glm("count + failures ~ x", data, family=families.Binomial()).fit()
    assert_allclose([*ours.params, *ours.bse, ours.llf], [*theirs.params, *theirs.bse, theirs.llf], rtol=1e-5)


def test_negative_binomial_by_maximum_likelihood():
    ours = fr.gam("over ~ x + z", DATA, "negative_binomial").fit("ML")
    theirs = smf.negativebinomial("over ~ x + z", DATA).fit(disp=False, method="newton")
    assert_allclose([*ours.params, 1 / ours.theta], theirs.params, rtol=1e-4)
    assert (ours.llf, ours.aic) == pytest.approx((theirs.llf, theirs.aic))


@pytest.mark.parametrize("method", ["REML", "ML"])
def test_random_intercepts(method):
    ours = fr.gam("y ~ x + re(site)", DATA).fit(method)
    theirs = smf.mixedlm("y ~ x", DATA, groups="site").fit(reml=method == "REML", gtol=1e-8)
    assert_allclose(ours.params[:2], theirs.fe_params, rtol=1e-4)
    assert 1 / ours.sp["re(site)"] == pytest.approx(theirs.cov_re.iloc[0, 0] / theirs.scale, rel=1e-3)
    blups = np.ravel([effect.to_numpy() for effect in theirs.random_effects.values()])
    assert_allclose(ours.effect("re(site)")["estimate"], blups, atol=1e-3)
