import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

pytest.importorskip("sklearn")

from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import funreg as fr
from funreg.sklearn import FPCATransformer, GAMClassifier, GAMRegressor
from tests.cases import make_data

DATA = make_data()
X = DATA[["X", "z", "x"]]
pytestmark = pytest.mark.filterwarnings("ignore:.* beyond the training range")


@pytest.mark.filterwarnings("ignore:.*overdispersed", "ignore:The weights are not whole")
def test_regressor_is_gam():
    estimator = clone(GAMRegressor("lf(X) + s(z)", family="poisson", method="GCV"))
    with pytest.raises(NotFittedError):
        estimator.predict(X)
    estimator.fit(X, DATA["count"], sample_weight=DATA["v"])
    fit = fr.gam("count ~ lf(X) + s(z)", DATA, "poisson", weights="v").fit("GCV")
    assert_allclose(estimator.predict(X), fit.fittedvalues)


def test_y_goes_by_position_and_may_share_a_columns_name():
    estimator = GAMRegressor("y").fit(DATA[["y"]], (2 * DATA["y"] + DATA["x"]).set_axis(DATA.index[::-1]))
    assert estimator.results_.params["y"] == pytest.approx(2, abs=0.5)


@pytest.mark.parametrize("response", ["Y", "Ygaps", "Ysparse"])
def test_regressor_of_curves(response):
    scores = [cross_val_score(GAMRegressor(terms), X, DATA[response], cv=3).mean() for terms in ("x", "1")]
    assert scores[0] > 0.2 > 0.02 > scores[1] > -0.2


def test_classifier():
    labels = DATA["hit"].map({0: "no", 1: "yes"})
    estimator = GAMClassifier("lf(X) + x", link="cloglog").fit(X, labels)
    fitted = fr.gam("hit ~ lf(X) + x", DATA, "binomial", "cloglog").fit().fittedvalues
    assert_allclose(estimator.predict_proba(X)[:, 1], fitted)
    assert (estimator.predict(X) == np.where(estimator.decision_function(X) > 0, "yes", "no")).all()
    with pytest.raises(fr.FunregError, match="only one class"):
        estimator.fit(X, ["no"] * len(X))
    assert OneVsRestClassifier(estimator).fit(X, DATA["g"]).predict_proba(X).shape == (len(X), 3)


def test_grid_search_in_parallel():
    search = GridSearchCV(GAMRegressor("1"), {"formula": ["x", "x + s(z) + lf(X)"]}, n_jobs=2, cv=3)
    assert search.fit(X, DATA["y"]).best_params_ == {"formula": "x + s(z) + lf(X)"}


@pytest.mark.parametrize(
    "steps",
    [
        [FPCATransformer(3), LinearRegression()],
        [FPCATransformer(3), GAMRegressor("X_1 + X_2 + X_3 + z + x")],
        [make_column_transformer((FPCATransformer(3), "X"), remainder=StandardScaler()), LinearRegression()],
        [make_column_transformer((FPCATransformer(3), ["X"]), remainder="passthrough"), LinearRegression()],
    ],
)
def test_pipelines_are_regression_on_the_scores(steps):
    expected = fr.gam("y ~ fpc(X, n_components=3) + z + x", DATA).fit().fittedvalues
    assert_allclose(clone(make_pipeline(*steps)).fit(X, DATA["y"]).predict(X), expected)


def test_transformer_of_an_array():
    matrix = DATA["X"].curves.to_matrix()
    assert_allclose(FPCATransformer(2).fit_transform(matrix), fr.fpca(DATA["X"], n_components=2).scores)
    with pytest.raises(fr.FunregError, match="no column of curves"):
        FPCATransformer().fit(DATA[["x", "g"]])


def test_a_whole_formula_is_refused():
    with pytest.raises(fr.FunregError, match="right-hand side"):
        GAMRegressor("y ~ x").fit(X, DATA["y"])


@pytest.mark.parametrize("shape", [(60,), (60, 12)])
def test_editing_the_arrays_after_a_fit_changes_nothing(shape):
    rng = np.random.default_rng(0)
    arrays = rng.normal(size=(60, 2)), rng.normal(size=shape), rng.uniform(1, 2, 60)
    expected = GAMRegressor("x0 + x1").fit(*(array.copy() for array in arrays)).results_
    found = GAMRegressor("x0 + x1").fit(*arrays).results_
    for array in arrays:
        array *= 10
    pd.testing.assert_series_equal(found.resid_pearson, expected.resid_pearson)


def test_editing_the_curves_after_a_fit_changes_no_score():
    X = np.random.default_rng(0).normal(size=(30, 12)).cumsum(axis=1)
    new = X[:3].copy()
    transformer = FPCATransformer(2).fit(X)
    expected = transformer.transform(new)
    X *= 10
    pd.testing.assert_frame_equal(transformer.transform(new), expected)
