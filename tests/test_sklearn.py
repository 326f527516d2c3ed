import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

pytest.importorskip("sklearn")

from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import VotingClassifier
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.multiclass import OneVsOneClassifier, OneVsRestClassifier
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


@pytest.mark.parametrize("estimator", [GAMRegressor("x0"), GAMClassifier("x0"), FPCATransformer(2)])
@pytest.mark.parametrize("form", [np.array, pd.DataFrame, np.ndarray.tolist])
@pytest.mark.parametrize("width", [7, 9])
def test_another_width_is_refused(estimator, form, width):
    matrix = np.random.default_rng(0).normal(size=(len(DATA), 9)).cumsum(axis=1)
    fitted = clone(estimator).fit(matrix[:, :8], DATA["hit"])
    assert fitted.n_features_in_ == 8 and not hasattr(fitted, "feature_names_in_")
    with pytest.raises(fr.FunregError, match=f"X has {width} features|lacks the column"):
        getattr(fitted, "predict" if hasattr(fitted, "predict") else "transform")(form(matrix[:, :width]))


def test_named_columns_go_by_name_and_an_array_by_position():
    estimator = GAMRegressor("x + I(z**2)").fit(DATA[["z", "x"]], DATA["y"])
    expected = fr.gam("y ~ x + I(z**2)", DATA).fit().fittedvalues
    assert estimator.feature_names_in_.tolist() == ["z", "x"]
    assert_allclose(estimator.predict(DATA[["x", "g", "z"]]), expected)
    with pytest.warns(UserWarning, match="fitted with feature names"):
        assert_allclose(estimator.predict(DATA[["z", "x"]].to_numpy()), expected)


def test_a_failed_fit_leaves_no_earlier_one():
    estimator = GAMClassifier("x").fit(X, DATA["hit"])
    with pytest.raises(fr.FunregError):
        estimator.fit(X[["z"]], DATA["g"])
    with pytest.raises(NotFittedError):
        estimator.predict(X)


@pytest.mark.parametrize("response", ["hit", "g"])
def test_a_classifiers_weights_count_repeated_rows(response):
    counts = np.arange(len(X)) % 3 + (DATA["z"] > DATA["z"].median())
    weighted = GAMClassifier("x + z").fit(X, DATA[response], sample_weight=counts)
    repeated = DATA.loc[DATA.index.repeat(counts)]
    expected = GAMClassifier("x + z").fit(repeated, repeated[response]).predict_proba(X)
    assert_allclose(weighted.predict_proba(X), expected, rtol=1e-6)


HOLED = X.assign(x=X["x"].mask(np.arange(len(X)) == 4))


@pytest.mark.parametrize("wrap", [clone, make_pipeline, OneVsOneClassifier])
@pytest.mark.parametrize("response", ["hit", "g"])
def test_an_incomplete_row_gets_no_class(wrap, response):
    classifier = wrap(GAMClassifier("x0")).fit(X[["x"]].to_numpy(), DATA[response])
    with pytest.raises(ValueError, match="NaN"):
        classifier.predict(HOLED[["x"]].to_numpy())


@pytest.mark.parametrize("response", ["hit", "g"])
def test_an_incomplete_row_gets_no_decision(response):
    with pytest.warns(fr.FunregWarning, match="in 1 row.* is arbitrary"):
        decision = GAMClassifier("x").fit(X, DATA[response]).decision_function(HOLED)
    assert np.isnan(decision[4]).all()
    assert np.isfinite(np.delete(decision, 4, axis=0)).all()
    with pytest.warns(fr.FunregWarning, match="is arbitrary"):
        OneVsRestClassifier(GAMClassifier("x")).fit(X, DATA[response]).predict(HOLED)


def test_a_prediction_of_nan_warns():
    with pytest.warns(fr.FunregWarning, match="in 1 row"):
        predicted = GAMRegressor("x").fit(HOLED, DATA["y"]).predict(HOLED)
    assert np.flatnonzero(np.isnan(predicted)).tolist() == [4]
    with pytest.warns(fr.FunregWarning, match="in 1 row"):
        VotingClassifier([("gam", GAMClassifier("x"))], voting="soft").fit(X, DATA["g"]).predict(HOLED)


@pytest.mark.parametrize("response", ["y", "Y", "Ysparse"])
def test_an_incomplete_row_gets_no_score(response):
    with pytest.raises(fr.FunregError, match="in 1 row, for which there is no score"):
        GAMRegressor("x").fit(X, DATA[response]).score(HOLED, DATA[response])


def test_a_class_with_no_complete_row_is_refused():
    lost = DATA["g"].iloc[0]
    with pytest.raises(fr.FunregError, match=f"Every row of the class '{lost}'"):
        GAMClassifier("x").fit(X.assign(x=X["x"].mask(DATA["g"] == lost)), DATA["g"])


def test_the_transformers_output():
    polars = pytest.importorskip("polars")
    transformer = pickle.loads(pickle.dumps(FPCATransformer(2).fit(X)))
    expected = transformer.transform(X)
    assert transformer.get_feature_names_out(["X", "z", "x"]).tolist() == ["X_1", "X_2", "z", "x"]
    pd.testing.assert_frame_equal(transformer.set_output(transform="pandas").transform(X), expected)
    found = transformer.set_output(transform="polars").transform(X)
    assert isinstance(found, polars.DataFrame) and found.columns == list(expected)
    assert_allclose(found.to_numpy(), expected)
    with pytest.raises(fr.FunregError, match="also the name of a score"):
        FPCATransformer(2).fit(X.assign(X_1=0.0))


@pytest.mark.parametrize("form", [lambda matrix: {"X": matrix}, lambda matrix: pd.DataFrame({"X": list(matrix)})])
def test_curves_of_another_width_need_their_positions(form):
    matrix = DATA["X"].curves.to_matrix()
    regressor = GAMRegressor("lf(X)").fit(form(matrix), DATA["y"])
    for method in regressor.predict, FPCATransformer(2).fit(form(matrix)).transform:
        with pytest.raises(fr.FunregError, match="have 13 points, but had 25"):
            method(form(matrix[:, ::2]))
        assert len(method({"X": fr.Curves(matrix[:, ::2], np.linspace(0, 1, 13))})) == len(matrix)
