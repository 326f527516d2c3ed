"""Multinomial and ordinal models against statsmodels and the binomial fit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime

import funreg as fr
from funreg.sklearn import GAMClassifier
from tests.cases import make_data, with_responses

DATA = with_responses(make_data(300))
X = DATA[["x", "z"]]


def test_multinomial_is_mnlogit_without_smooths():
    fit = fr.gam("kind ~ x + z", DATA, "multinomial").fit()
    want = sm.MNLogit(DATA["kind"], sm.add_constant(X)).fit(disp=False)
    assert_allclose(fit.params, want.params.unstack(), rtol=1e-6)
    assert_allclose(fit.bse, want.bse.unstack(), rtol=1e-6)
    assert_allclose(fit.predict(DATA), want.predict(), rtol=1e-6)
    assert_allclose([fit.llf, fit.aic, fit.null_deviance], [want.llf, want.aic, -2 * want.llnull])
    assert fit.predict(DATA).columns.tolist() == fit.classes == ["p", "q", "r"]

    def first_rows(params):
        return want.model.predict(params.reshape(2, 3).T)[:5].ravel()

    slopes = approx_fprime(fit.params.to_numpy(), first_rows, centered=True)
    errors = np.sqrt(np.sum(slopes @ want.cov_params().to_numpy() * slopes, axis=1))
    assert_allclose(fit.get_prediction(DATA.head()).se.ravel(), errors, rtol=1e-5)


@pytest.mark.parametrize("cov_type", ["bayesian", "cluster"])
def test_ordinal_is_the_ordered_logit_with_errors_that_allow_for_the_thresholds(cov_type):
    fit = fr.gam("grade ~ x + z", DATA, "ordinal").fit("ML", cov_type=cov_type)
    model = OrderedModel(DATA["grade"], X, distr="logit")
    want = model.fit(method="newton", disp=False)
    params = want.params.to_numpy()
    covariance = want.cov_params().to_numpy()
    if cov_type == "cluster":
        scores = approx_fprime(params, model.loglikeobs, centered=True)
        covariance = covariance @ scores.T @ scores @ covariance
    errors = np.sqrt(covariance.diagonal())
    tolerance = 0.015 if cov_type == "cluster" else 1e-3  # the sandwich has a small-sample correction
    assert_allclose(fit.params, [-params[2], *params[:2]], atol=1e-4)
    assert_allclose(fit.bse, errors[[2, 0, 1]], rtol=tolerance)
    assert fit.thresholds["se"].iloc[1] == pytest.approx(np.exp(params[3]) * errors[3], rel=tolerance)
    assert_allclose([fit.llf, fit.aic, fit.null_deviance], [want.llf, want.aic, -2 * want.llnull])
    assert_allclose(fit.predict(DATA), want.predict(), atol=1e-5)
    slopes = approx_fprime(params, lambda at: model.predict(at)[:5].ravel(), centered=True)
    errors = np.sqrt(np.sum(slopes @ covariance * slopes, axis=1))
    assert_allclose(fit.get_prediction(DATA.head()).se.ravel(), errors, rtol=tolerance)


@pytest.mark.parametrize("family", ["multinomial", "ordinal"])
@pytest.mark.parametrize("options", [{}, {"cov_type": "cluster"}, {"groups": "site", "correlation": "independent"}])
def test_two_classes_give_the_binomial_fit(family, options):
    fit, want = (fr.gam("hit ~ s(z, k=6) + re(site) + x", DATA, one).fit(**options) for one in (family, "binomial"))
    assert_allclose(fit.predict()[1], want.predict(), atol=1e-5)
    assert_allclose(fit.get_prediction(DATA).conf_int()[:, 1], want.get_prediction(DATA).conf_int(), atol=1e-5)
    assert_allclose(fit.smooth_table, want.smooth_table, rtol=1e-3)


def test_multinomial_sandwiches_are_statsmodels_but_for_the_correction():
    fit = fr.gam("kind ~ x + z", DATA, "multinomial").fit(cov_type="cluster")
    want = sm.MNLogit(DATA["kind"], sm.add_constant(X)).fit(disp=False, cov_type="HC0")
    assert_allclose(fit.bse / want.bse.unstack().to_numpy(), 1.01, atol=0.01)


@settings(max_examples=5)
@given(st.permutations(["p", "q", "r"]))
def test_the_reference_class_changes_no_unpenalized_probability(order):
    data = DATA.assign(kind=pd.Categorical(DATA["kind"], order))
    first, second = (fr.gam("kind ~ x + g", one, "multinomial").fit().predict() for one in (DATA, data))
    assert second.columns.tolist() == order
    assert_allclose(first, second[first.columns], atol=1e-8)


def test_effects_and_plots_are_by_class():
    fit = fr.gam("kind ~ s(z, k=6) + x", DATA, "multinomial").fit()
    assert fit.sp.index.tolist() == ["q:s(z)", "r:s(z)"]
    both = fit.effect("s(z)", z=[0.2, 0.8])
    assert both["class"].tolist() == list("qqrr")
    assert_allclose(both.iloc[2:, 1:], fit.effect("r:s(z)", z=[0.2, 0.8]))
    assert [axes.get_title() for axes in fit.plot("s(z)").axes] == ["q:s(z)", "r:s(z)"]
    without = fit.predict(X[["x"]], "linear", exclude="s(z)")
    assert_allclose(without["r"], fit.params["r:Intercept"] + fit.params["r:x"] * X["x"])
    assert len(fit.plot_probabilities({"z": np.linspace(0.1, 0.9), "x": np.zeros(50)}, "z").axes[0].collections) == 3


@pytest.mark.parametrize(("response", "family"), [("kind", "multinomial"), ("grade", "ordinal"), ("hit", "binomial")])
def test_cross_validation_scores_classes(response, family):
    from sklearn.metrics import confusion_matrix, log_loss

    train, test = np.arange(200), np.arange(200, 300)
    scores = fr.cross_validate(fr.gam(f"{response} ~ x", DATA, family), cv=[(train, test)])
    predicted = fr.gam(f"{response} ~ x", DATA.iloc[train], family).fit().predict(DATA.iloc[test])
    predicted = pd.DataFrame({0: 1 - predicted, 1: predicted}) if predicted.ndim == 1 else predicted
    observed = DATA[response].iloc[test]
    assert scores.log_loss == pytest.approx(log_loss(observed, predicted))
    assert_allclose(scores.confusion(), confusion_matrix(observed, predicted.idxmax(axis=1)))


def test_the_classifier_takes_any_number_of_classes():
    classifier = GAMClassifier("s(z, k=5) + x").fit(X, DATA["kind"])
    want = fr.gam("kind ~ s(z, k=5) + x", DATA, "multinomial").fit().predict()
    assert_allclose(classifier.predict_proba(X), want)
    assert (classifier.predict(X) == want.idxmax(axis=1)).all()
    assert (classifier.classes_[classifier.decision_function(X).argmax(axis=1)] == classifier.predict(X)).all()


@pytest.mark.parametrize("family", ["multinomial", "ordinal"])
def test_separation_warns(family):
    with pytest.warns(fr.FunregWarning, match="separation"):
        fr.gam("grade ~ x + top", DATA.assign(top=(DATA["grade"] == 3) & (DATA["z"] > 0.5)), family).fit()


def test_words_in_alphabetical_order_warn():
    words = np.array(["low", "middle", "high", "high"])[DATA["grade"]]
    with pytest.warns(fr.FunregWarning, match="high < low < middle"):
        fr.gam("words ~ x", DATA.assign(words=words), "ordinal").fit()
    fit = fr.gam("words ~ x", DATA.assign(words=pd.Categorical(words, ["low", "middle", "high"])), "ordinal").fit()
    assert fit.params["x"] > 0


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("lone ~ x", "multinomial", "class 's' of lone has 1 member.*Merge"),
        ("lone ~ x", "ordinal", "class 's' of lone has 1 member"),
        ("y ~ x", "ordinal", "y holds 300 distinct values"),
        ("Y ~ x", "multinomial", "Y holds curves"),
        ("kind ~ x + offset(z)", "multinomial", "takes no offset"),
        ("grade ~ 0 + x", "ordinal", "needs an intercept"),
        ("cbind(hit, count) ~ x", "multinomial", "one column of classes"),
        ("kind ~ x", "binomial", "family='multinomial'"),
    ],
)
def test_bad_input_is_refused(formula, family, message):
    with pytest.raises(fr.FunregError, match=message):
        fr.gam(formula, DATA.assign(lone=["s", *DATA["kind"][1:]]), family).fit()
