"""A table cut into blocks of rows gives the fit of the whole table."""

import pickle
import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import funreg as fr
from funreg.designs import Partitions, partitions
from funreg.layout import chunks, source
from funreg.resampling import run_parallel
from funreg.terms import Frame, Table, Variable, frame
from funreg.terms.ecdf import learn_ecdf
from tests.cases import CORRELATED, FORMULAS, random_curves, values_of
from tests.scale.compare import assert_same_fit, awkward_data

DATA = awkward_data()


@pytest.fixture
def cut(monkeypatch):
    """Call this to have every table cut into five blocks from then on."""

    def five_blocks(rows, values):
        return [slice(rows * j // 5, rows * (j + 1) // 5) for j in range(5)] if rows >= 5 else [slice(0, rows)]

    def start():
        monkeypatch.setattr(source, "split_rows", five_blocks)
        monkeypatch.setattr(chunks, "CHUNK_VALUES", (1, 1))
        monkeypatch.setenv("FUNREG_NUM_THREADS", "2")

    return start


def both(cut, formula, data=DATA, options=(), **model_options):
    whole = fr.gam(formula, data, **model_options).fit(**dict(options))
    cut()
    parts = fr.gam(formula, data, **model_options).fit(**dict(options))
    assert len(whole.model._training.binding.held.source) == 1 < len(parts.model._training.binding.held.source)
    return whole, parts


@pytest.mark.parametrize("formula", FORMULAS + CORRELATED)
def test_every_term(cut, formula):
    whole = fr.gam(formula, DATA).fit()
    expected = values_of(whole.predict(DATA))
    cut()
    fit = fr.gam(formula, DATA).fit()
    assert len(fit.model._training.sample) > 1
    assert_same_fit(fit, whole)
    assert_allclose(values_of(fit.fittedvalues), values_of(whole.fittedvalues), atol=1e-6)
    assert_allclose(values_of(fit.predict(DATA)), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("response", "family"), [("hit", "binomial"), ("over", "negative_binomial"), ("cost", "gamma"), ("N", "poisson")]
)
def test_families_with_weights(cut, response, family):
    data = DATA.assign(w=np.where(np.arange(len(DATA)) < 24, 0, np.ceil(DATA["v"])))  # one block weighs nothing
    whole, fit = both(cut, f"{response} ~ lf(X, k=5) + offset(z)", data, family=family, weights="w")
    assert_same_fit(fit, whole)
    assert_allclose(values_of(fit.resid_pearson), values_of(whole.resid_pearson), atol=1e-6)
    pd.testing.assert_frame_equal(
        fit.get_prediction().summary_frame(), whole.get_prediction().summary_frame(), rtol=1e-5
    )


@pytest.mark.filterwarnings("ignore:Too few clusters")
@pytest.mark.parametrize("response", ["y", "curve(Y, k=5)", "curve(Ysparse, k=5)"])
@pytest.mark.parametrize("terms", ["x + offset(z)", "x + re(site)", "x + re(g)"])
def test_clusters_that_span_blocks(cut, response, terms):
    whole, fit = both(cut, f"{response} ~ {terms}", options={"groups": "site"})
    assert_same_fit(fit, whole)
    assert_allclose(fit.conf_int(), whole.conf_int(), rtol=1e-5, atol=1e-6)


def test_a_block_may_lose_every_row(cut):
    whole, fit = both(cut, "y ~ lf(X, k=5) + v", DATA.assign(v=DATA["v"].mask(np.arange(len(DATA)) < 30)))
    assert len(fit.model._training.binding.held.source) == 4
    assert_same_fit(fit, whole)


def test_labels_that_look_like_numbers_in_one_block(cut):
    whole, fit = both(cut, "y ~ g", DATA.assign(g=DATA["g"].replace("a", "1")))
    assert_same_fit(fit, whole)
    assert_allclose(fit.predict({"g": ["1"]}), whole.params["Intercept"])
    with pytest.raises(fr.FunregError, match="numbers as text"):
        fr.gam("y ~ v", DATA.assign(v=DATA["v"].astype(str))).fit()


@pytest.mark.parametrize(
    "term",
    ["I(v - v.mean())", "I(v > v.median())", "lf(X - X.mean(), k=5)", "lf(X.curves.derivative())", "v.where(v > 2)"],
)
def test_expressions_learn_from_the_whole_table(cut, term):
    whole = fr.gam(f"y ~ {term}", DATA).fit()
    expected = whole.predict(DATA)
    cut()
    fit = fr.gam(f"y ~ {term}", DATA).fit()
    assert_same_fit(fit, whole)
    assert_allclose(fit.predict(DATA), expected)


def test_curves_that_are_too_large_to_copy_are_watched_for_edits(cut):
    cut()
    matrix = np.random.default_rng(0).normal(size=(300, 30)).cumsum(axis=1)
    model = fr.gam("y ~ lf(X)", {"y": matrix[:, 9] + np.sin(np.arange(300)), "X": matrix})
    fit = model.fit()
    matrix[200, 7] += 1
    for call in (lambda: fit.fittedvalues, lambda: fr.cross_validate(model, 3)):
        with pytest.raises(fr.FunregError, match="was edited"):
            call()


@pytest.mark.parametrize("term", ["v.rank()", "lag(v)", "lf(X * v.rank(), k=5)"])
def test_expressions_of_other_rows_see_the_whole_table(cut, term):
    with pytest.warns(fr.FunregWarning, match="depends on the other rows"):
        whole = fr.gam(f"y ~ {term}", DATA).fit()
        expected = whole.predict(DATA)
        cut()
        fit = fr.gam(f"y ~ {term}", DATA).fit()
    assert_same_fit(fit, whole)
    assert_allclose(fit.predict(DATA), expected)


def test_a_transform_inside_an_expression_of_curves_learns_from_every_row(cut):
    data = DATA.dropna(subset="X")
    data = data.assign(P=data["X"] * ((data["v"] - data["v"].mean()) / data["v"].std()).to_numpy())
    expected = fr.gam("y ~ lf(P, k=5)", data).fit().params
    for fit in both(cut, "y ~ lf(X * scale(v), k=5)", data):
        assert_allclose(fit.params, expected, rtol=1e-6)


def test_one_warning_and_one_error_from_many_blocks(cut):
    fit = both(cut, "y ~ s(v, k=4) + g")[1]
    with pytest.warns(fr.FunregWarning, match="beyond the training range") as caught:
        fit.predict(DATA.assign(v=9.0))
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.raises(fr.FunregError, match="the level 'd'"):
        fit.predict(DATA.assign(g=DATA["g"].replace("c", "d")))


def test_a_pickled_fit_still_has_its_blocks(cut):
    whole, fit = both(cut, "y ~ af(exp(X / 4), k=4) + lf(Xgaps, k=5) + g")
    copy = pickle.loads(pickle.dumps(fit))
    assert_same_fit(copy, whole)
    gappy = DATA.assign(X=DATA["Xgaps"]).iloc[10:40]
    assert_allclose(copy.predict(gappy), whole.predict(gappy), atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_mapped_curves_are_masked_transformed_and_fitted_without_a_copy(tmp_path, monkeypatch, dtype):
    rng, n, grid = np.random.default_rng(0), 12_000, np.linspace(0, 1, 600)
    np.save(tmp_path / "X.npy", random_curves(rng, n, grid).astype(dtype))
    X = np.load(tmp_path / "X.npy", mmap_mode="r")
    y = np.where(np.arange(n) % 50, X[:, 100] + rng.normal(size=n), np.nan)
    formula, data = "y ~ af(X, k=4) + lf(X * X, k=5)", {"y": y, "X": X}
    whole = fr.gam(formula, {"y": y[:50], "X": X[:50]}).fit()  # also loads the libraries
    monkeypatch.setattr(partitions, "BLOCK_VALUES", 2**17)
    monkeypatch.setattr(frame, "SAMPLE", 200)
    monkeypatch.setenv("FUNREG_NUM_THREADS", "2")
    tracemalloc.start()
    fit = fr.gam(formula, data).fit()
    predicted = fit.predict(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 2

    monkeypatch.setattr(partitions, "BLOCK_VALUES", 2**40)
    whole = fr.gam(formula, {"y": y, "X": np.array(X, dtype=float)}).fit()
    assert_allclose(predicted, whole.predict(data), atol=1e-6)


@pytest.mark.parametrize("name", ["X", "Ygaps", "Xsparse"])
def test_fpca(monkeypatch, name):
    expected = fr.fpca(DATA[name])
    monkeypatch.setattr(partitions, "BLOCK_VALUES", 500)
    assert_allclose(fr.fpca(DATA[name]).scores, expected.scores, atol=1e-6)


def test_blocks_run_on_threads_but_not_inside_parallel_refits(monkeypatch):
    monkeypatch.setenv("FUNREG_NUM_THREADS", "2")
    meeting, parts = threading.Barrier(2, timeout=30), Partitions([0, 1])
    assert sorted(parts.collect(lambda part: meeting.wait())) == [0, 1]
    idents = run_parallel(lambda task: parts.collect(lambda part: threading.get_ident()), [0])
    assert idents == [[threading.get_ident()] * 2]
    monkeypatch.setenv("FUNREG_NUM_THREADS", "many")
    with pytest.raises(fr.FunregError, match="FUNREG_NUM_THREADS"):
        parts.collect(abs)


X = Variable("X", "curves")


def table_of(values, count):
    rows = np.array_split(np.arange(len(values)), count)
    frames = Partitions([Frame(own, {X: values[own]}) for own in rows])
    return Table(frames, frames, len(values), {})


def test_a_large_ecdf_is_close_to_the_exact_one_and_the_same_in_any_blocks():
    values = np.maximum(np.random.default_rng(0).normal(size=(20_000, 3)), [-9, 0, 1])  # ties at the floor
    one, many = (learn_ecdf(table_of(values, count), X, smooth=False) for count in (1, 7))
    assert_array_equal(one(values), many(values))
    exact = pd.DataFrame(values).rank(method="max", pct=True).to_numpy()
    assert (one(values) <= exact).all()
    assert np.abs(one(values) - exact).max() < 0.006


def test_many_distinct_values_are_sampled_alike_in_any_blocks(monkeypatch):
    monkeypatch.setattr(frame, "MOST_DISTINCT", 5000)
    values = np.random.default_rng(0).uniform(size=(4000, 10))
    one, many = (table_of(values, count).distinct(Frame.__getitem__, X) for count in (1, 7))
    assert_array_equal(one, many)
    assert (one[0], one[-1], len(one) // 100) == (values.min(), values.max(), 50)
    assert_allclose(np.quantile(one, [0.1, 0.5, 0.9]), [0.1, 0.5, 0.9], atol=0.02)


def test_predictor_curves_are_cut_later_than_response_curves(monkeypatch):
    table = pd.DataFrame({"X": fr.Curves(np.zeros((100, 10)))})
    monkeypatch.setattr(partitions, "BLOCK_VALUES", 1000)
    assert source.blocks_of(table, ["X"]) == [slice(0, 100)]
    assert source.blocks_of(table, ["X"], responses=["X"]) == [slice(0, 50), slice(50, 100)]
    monkeypatch.setattr(partitions, "BLOCK_VALUES", 250)
    assert len(source.blocks_of(table, ["X"])) == 4
