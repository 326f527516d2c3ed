"""A formula in an estimator sees its author's variables, and nobody else's."""

import pickle
import threading
import weakref

import numpy as np
import numpy as numerics  # noqa: F401
import pandas as pd
import pytest
from numpy.testing import assert_allclose

pytest.importorskip("sklearn")

from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score, validation_curve
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import Pipeline, make_pipeline

import funreg as fr
from funreg.sklearn import GAMClassifier, GAMRegressor

RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": RNG.uniform(0.2, 2, 90), "z": RNG.normal(size=90)})  # simulated
Y = X["x"] ** 3 + RNG.normal(0, 0.3, 90)
POWER = 3
CUBIC = cross_val_score(GAMRegressor("I(x**3)"), X, Y, cv=6)


def raised(x, power):
    return x**power


def made_elsewhere(power):
    def twice(x):
        return 2 * x

    return make_pipeline(GAMRegressor("twice(numerics.power(x, power))"))


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_globals_and_locals_reach_every_fold(n_jobs):
    same = lambda x: x  # noqa: E731, F841
    for estimator in make_pipeline(GAMRegressor("same(raised(x, POWER))")), made_elsewhere(3):
        assert_allclose(cross_val_score(estimator, X, Y, cv=6, n_jobs=n_jobs, error_score="raise"), CUBIC)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_the_formulas_of_a_grid(n_jobs):
    def make_search():
        low = 1  # noqa: F841
        grid = [{"gam__formula": ["I(x**low)"]}, {"gam__formula": ["I(x**POWER)"]}]
        return GridSearchCV(Pipeline([("gam", GAMRegressor("1"))]), grid, cv=6, n_jobs=n_jobs, error_score="raise")

    search = make_search().fit(X, Y)
    assert search.best_score_ == pytest.approx(CUBIC.mean())
    assert_allclose(cross_val_score(make_search().set_params(cv=2, n_jobs=None), X, Y, cv=6, n_jobs=n_jobs), CUBIC)
    options = {"param_name": "formula", "param_range": ["I(x**POWER)"], "cv": 6, "n_jobs": n_jobs}
    assert_allclose(validation_curve(GAMRegressor("1"), X, Y, **options)[1][0], CUBIC)


def test_a_wrapper_that_clones_in_its_workers():
    labels = np.arange(90) % 3
    size = 2  # noqa: F841
    found = OneVsRestClassifier(GAMClassifier("I(x**size)"), n_jobs=2).fit(X, labels)
    expected = OneVsRestClassifier(GAMClassifier("I(x**2)")).fit(X, labels)
    assert_allclose(found.predict_proba(X), expected.predict_proba(X))


def test_clones_and_pickles_keep_the_names():
    expected = fr.gam("Y ~ I(x**3)", X).fit().fittedvalues
    fitted = clone(pickle.loads(pickle.dumps(clone(made_elsewhere(3))))).fit(X, Y)
    assert_allclose(pickle.loads(pickle.dumps(fitted)).predict(X), expected)


def test_each_estimator_of_a_comprehension_has_its_own_value():
    estimators = [GAMRegressor("s(x, k=k)") for k in (4, 7)]
    assert [len(estimator.fit(X, Y).results_.params) for estimator in estimators] == [4, 7]


def test_a_new_formula_sees_the_place_that_sets_it():
    pipeline = made_elsewhere(1)
    power = 3  # noqa: F841
    pipeline.set_params(gamregressor__formula="I(x**power)")
    assert_allclose(cross_val_score(pipeline, X, Y, cv=6), CUBIC)


@pytest.mark.parametrize("name", ["self", "y", "routed_params", "Xt", "sample_weight", "estimator", "train"])
def test_the_variables_of_libraries_are_not_seen(name):
    with pytest.raises(fr.FunregError, match=f"'{name}' is not a column"):
        cross_val_score(make_pipeline(GAMRegressor(f"x + {name}")), X, Y, error_score="raise")


def test_a_name_with_two_meanings_warns():
    def evaluate(model, power):
        return cross_val_score(model, X, Y, cv=KFold(power))

    with pytest.warns(fr.FunregWarning, match="power .* taken as 3, but has also been 6"):
        assert_allclose(evaluate(made_elsewhere(3), 6), CUBIC)
    size = 4
    estimator = GAMRegressor("s(x, k=size)")
    size = 6
    with pytest.warns(fr.FunregWarning, match="taken as 6, but has also been 4"):
        assert len(estimator.fit(X, Y).results_.params) == size


def test_an_estimator_carries_no_more_than_its_formula_needs():
    def build():
        large = np.zeros(100_000)
        note = "not for the pickle"  # noqa: F841
        z = threading.Lock()  # noqa: F841
        return GAMRegressor("lf(X) + z"), weakref.ref(large)

    estimator, large = build()
    assert large() is None
    pickled = pickle.dumps(estimator)
    assert len(pickled) < 1000 and b"not for the pickle" not in pickled


def test_every_parallel_fold_has_the_same_value():
    estimator = GAMRegressor("I(x**power)")
    power = 3  # noqa: F841
    assert_allclose(cross_val_score(estimator, X, Y, cv=6, n_jobs=2, pre_dispatch=2, error_score="raise"), CUBIC)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_a_grid_that_is_written_into_the_call(n_jobs):
    options = {"cv": 6, "n_jobs": n_jobs, "error_score": "raise"}
    formulas = ["x", "raised(x, POWER)"]
    found = [
        GridSearchCV(GAMRegressor("1"), {"formula": ["x", "I(x**POWER)"]}, **options).fit(X, Y),
        GridSearchCV(GAMRegressor("1"), dict(formula=formulas), **options).fit(X, Y),  # noqa: C408
        GridSearchCV(GAMRegressor("1"), {"formula": [f"I({v}**POWER)" for v in "xz"]}, **options).fit(X, Y),
    ]
    assert_allclose([search.best_score_ for search in found], CUBIC.mean())


def search_made_elsewhere():
    return GridSearchCV(GAMRegressor("1"), {"formula": ["x", "I(x**POWER)"]}, cv=6, n_jobs=2, error_score="raise")


def test_a_search_that_no_variable_holds():
    assert search_made_elsewhere().fit(X, Y).best_score_ == pytest.approx(CUBIC.mean())


def test_a_text_that_happens_to_name_the_search():
    search = GridSearchCV(GAMRegressor("1"), {"formula": ["x", "I(x**POWER)"]}, cv=6, n_jobs=2, error_score="raise")
    searches = [search]
    assert searches[0].fit(X, Y).best_score_ == pytest.approx(CUBIC.mean()), "the search among searches"
