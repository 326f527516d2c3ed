"""A statsmodels family or link is taken by what it computes, or refused."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import funreg as fr
from tests.cases import make_data

DATA = make_data()
families, links, variances = sm.families, sm.families.links, sm.families.varfuncs


def altered(original, **attributes):
    vars(original).update(attributes)
    return original


def subclass(base, name=None, **members):
    return type(name or base.__name__, (base,), members)


def disguised(link, base):
    """One link under the name and the class of another."""
    methods = ("__call__", "inverse", "deriv", "deriv2", "inverse_deriv")
    return subclass(base, **{name: staticmethod(getattr(link, name)) for name in methods})()


HONOURED = [
    ("count", subclass(families.Poisson, "Gamma")()),
    ("count", subclass(families.Poisson, "QuasiPoisson")()),
    ("count", altered(families.Poisson(), variance=variances.Power(1))),
    ("count", families.Poisson(links.Power(0.5), check_link=False)),
    ("count", families.Poisson(disguised(links.Sqrt(), links.Log))),
    ("count", families.Tweedie(var_power=1)),
    ("cost", families.Tweedie(var_power=2)),
    ("cost", families.Tweedie(var_power=3)),
    ("y", families.Tweedie(links.Power(1), var_power=0)),
    ("over", families.NegativeBinomial(alpha=0.3)),
    ("hit", families.Binomial(links.CDFLink())),
    ("hit", families.Binomial(links.CDFLink(stats.logistic))),
    ("hit", families.Binomial(links.CDFLink(stats.gumbel_l))),
    ("hit", families.Binomial(altered(links.Probit(), dbn=stats.cauchy))),
]


@pytest.mark.filterwarnings("ignore:.*overdispersed", "ignore:.*does not respect the domain")
@pytest.mark.parametrize(("response", "family"), HONOURED)
def test_an_honoured_family_is_statsmodels_glm(response, family):
    ours = fr.gam(f"{response} ~ x", DATA, family).fit()
    with np.errstate(all="ignore"):
        theirs = smf.glm(f"{response} ~ x", DATA, family=family).fit(tol=1e-12)
    assert_allclose(ours.params, theirs.params, rtol=1e-5)
    assert (ours.scale == 1) == (theirs.scale == 1)  # an estimated one is Fletcher's here, and Pearson's there
    assert_allclose(ours.bse / np.sqrt(ours.scale), theirs.bse / np.sqrt(theirs.scale), rtol=1e-5)


def test_a_family_that_a_glm_has_used_for_counts():
    family = families.Binomial()
    theirs = smf.glm("count + I(over + 1) ~ x", DATA, family=family).fit()
    assert_allclose(fr.gam("count + I(over + 1) ~ x", DATA, theirs.family).fit().bse, theirs.bse, rtol=1e-5)


REFUSED = [
    (altered(families.Poisson(), variance=variances.mu_squared), "'gamma'.* scale"),
    (altered(families.Gaussian(links.Log()), variance=variances.mu), "'quasipoisson'.* deviance"),
    (altered(families.Poisson(), variance=lambda mu: 2 * mu), "variance function or a parameter"),
    (altered(families.Binomial(), variance=variances.Binomial(10)), "variance function or a parameter"),
    (altered(families.NegativeBinomial(alpha=1), alpha=2.0), "variance function or a parameter"),
    (altered(families.Tweedie(var_power=1.5), var_power=1.2), "variance function or a parameter"),
    (families.NegativeBinomial(alpha=-0.1), "variance function or a parameter"),
    (families.Tweedie(var_power=2.5), "between 1 and 2"),
    (
        families.Tweedie(var_power=1.5, eql=True),
        "likelihood. For the standard model, write family='tweedie', power=1.5",
    ),
    (subclass(families.Poisson, weights=lambda self, mu: np.minimum(mu, 50))(), "working weights"),
    (subclass(families.Poisson, fitted=lambda self, eta: np.exp(eta) + 1)(), "use of the link"),
    (subclass(families.Gaussian, _resid_dev=lambda self, y, mu: np.abs(y - mu))(), "deviance"),
    (subclass(families.Poisson, loglike_obs=lambda self, y, mu, *options: -mu)(), "likelihood"),
    (families.Tweedie(links.Power(0.3), var_power=1.5), "link Power computes none"),
    (families.NegativeBinomial(links.NegativeBinomial(0.5), alpha=0.5), "link NegativeBinomial computes none"),
    (families.Binomial(altered(links.Probit(), dbn=stats.t(5))), "from 'logit', 'probit'"),
    (families.Binomial(links.CDFLink(stats.norm(0, 2))), "computes none"),
    (families.Binomial(links.LogLog()), "computes none"),
    (families.Binomial(links.LogC()), "computes none"),
    (families.Binomial(subclass(links.Logit, inverse=lambda self, eta: 0.9 / (1 + np.exp(-eta)))()), "computes none"),
    (families.Poisson(subclass(links.Log, deriv=lambda self, mu: 2 / mu)()), "computes none"),
]


@pytest.mark.parametrize(("family", "message"), REFUSED)
def test_any_other_is_refused(family, message):
    with pytest.raises(fr.FunregError, match=message):
        fr.gam("hit ~ x", DATA, family)


def test_a_link_by_itself():
    expected = fr.gam("hit ~ x", DATA, "binomial", "probit").fit().params
    for link in links.Probit, disguised(links.Probit(), links.Logit):
        assert_allclose(fr.gam("hit ~ x", DATA, "binomial", link).fit().params, expected)
    with pytest.raises(fr.FunregError, match="computes none"):
        fr.fame("hit ~ X", DATA, family="binomial", link=links.CDFLink(stats.laplace))
    with pytest.raises(TypeError, match="a name or a statsmodels link"):
        fr.gam("count ~ x", DATA, "poisson", np.log)
