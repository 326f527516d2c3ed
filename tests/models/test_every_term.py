"""Every kind of term goes through everything that a user does with a fit."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import funreg as fr
from tests.cases import CORRELATED, FORMULAS, make_data, values_of

DATA = make_data()


@pytest.mark.parametrize("formula", FORMULAS + CORRELATED)
def test_term(formula):
    fit = fr.gam(formula, DATA).fit()
    assert fit.converged
    predicted = values_of(fit.predict(DATA))
    if "Ysparse" not in formula:
        assert_allclose(predicted, values_of(fit.fittedvalues), atol=1e-9)
    assert_allclose(values_of(fit.predict(DATA.iloc[[7]])), predicted[[7]], atol=1e-9)
    assert np.isnan(values_of(fit.predict(DATA.reindex([-1, 0])))[0]).all()
    assert len(fit.predict(DATA.iloc[:0])) == 0

    prediction = fit.get_prediction(DATA)
    assert_allclose(prediction.predicted, predicted, atol=1e-9)
    assert (prediction.se > 0).all()
    of_mean, of_new = prediction.conf_int(), prediction.conf_int(obs=True)
    assert (np.ptp(of_new, axis=-1) > np.ptp(of_mean, axis=-1)).all()
    assert_allclose(of_new.mean(axis=-1), predicted, atol=1e-9)
    if "offset" not in formula:
        parts = fit.predict(DATA, which="terms")
        assert_allclose(sum(values_of(parts[label]) for label in parts), predicted, atol=1e-9)

    text = fit.summary().as_text()
    assert all(label in text for label in fit.smooth_table.index)
    assert fit.smooth_table["pvalue"].between(0, 1).all()
    for label in fit.edf.index:
        table = fit.effect(label)
        assert list(table.columns[-4:]) == ["estimate", "se", "lower", "upper"]
        assert (table["lower"] <= table["estimate"]).all()
    wide = fit.effect(label, band="simultaneous")
    assert (wide["upper"] >= table["upper"]).all()

    titles = " ".join(ax.get_title() for ax in fit.plot().axes)
    assert all(label in titles for label in fit.smooth_table.index)
    ordinary = [label for label in fit.edf.index.difference(fit.smooth_table.index) if label != "Intercept"]
    assert "Coefficients" in titles or all(label in titles for label in ordinary)

    copy = pickle.loads(pickle.dumps(fit))
    assert_allclose(values_of(copy.predict(DATA)), predicted, atol=1e-12)
    assert_allclose(values_of(copy.resid_deviance), values_of(fit.resid_response), atol=1e-9)
    assert copy.summary().as_text() == text
