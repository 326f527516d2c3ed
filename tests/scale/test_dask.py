"""Dask DataFrames give the fit of the same table in memory. These tests use Dask's scheduler within the process."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import funreg as fr
from tests.cases import values_of
from tests.scale.compare import assert_same_fit, awkward_data

dask = pytest.importorskip("dask", reason="Dask is not installed")
dd = pytest.importorskip("dask.dataframe", reason="Dask is not installed")

DATA = awkward_data()


@pytest.fixture(autouse=True)
def within_the_process():
    with dask.config.set(scheduler="synchronous"):
        yield


def in_dask(data=DATA, change=lambda part: part):
    """Uneven partitions, of which two are empty and one has a single row, with a missing value."""
    ends = [0, 0, 3, 4, 30, 30, 75, len(data)]
    return dd.from_map(lambda j: change(data.iloc[ends[j] : ends[j + 1]]), range(7), meta=data.iloc[:0])


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ af(X, k=4) + lf(W, k=5, by=g) + s(z, k=5) + C(g, Sum) + poly(x, 2) + re(site)",
        "y ~ af(X, k=4, transform='ecdf') + lf(Xgaps, k=5) + lf(exp(W / 4), k=5) + te(z, v, k=3) + offset(x)",
        "y ~ fpc(X, n_components=2, effect='smooth', k=4) + lf(Xsparse, k=5) + bs(v, df=4)",
        "curve(Ygaps, k=5) ~ x + concurrent(V) + lf(X, k=4, window=(0, 0.5)) + re(site)",
        "curve(Ysparse, k=5) ~ x + s(z, k=4) + offset(V)",
    ],
)
def test_fit_and_lazy_answers(formula):
    data, whole = in_dask(), fr.gam(formula, DATA).fit()
    fit = fr.gam(formula, data).fit()
    assert_same_fit(fit, whole)
    for lazy, expected in [
        (fit.predict(data), whole.predict(DATA)),
        (whole.predict(data, which="terms")["Intercept"], whole.predict(DATA, which="terms")["Intercept"]),
        (fit.fittedvalues, whole.fittedvalues),
        (fit.resid_response, whole.resid_response),
    ]:
        assert isinstance(lazy, dd.Series)
        found = lazy.compute()
        assert (found.name, found.dtype, list(found.index)) == (expected.name, lazy.dtype, list(expected.index))
        assert_allclose(values_of(found), values_of(expected), atol=1e-6)
    for ours, theirs in [(None, None), (data, DATA)]:
        found, expected = fit.get_prediction(ours).summary_frame(), whole.get_prediction(theirs).summary_frame()
        pd.testing.assert_frame_equal(found, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("response", "family"), [("word", "binomial"), ("over", "negative_binomial")])
def test_families_and_weights(response, family):
    table = DATA.assign(word=np.where(DATA["hit"], "yes", "no"), w=np.ceil(DATA["v"]))
    data, formula = in_dask(table), f"{response} ~ lf(X, k=5) + offset(z)"
    whole = fr.gam(formula, table, family, weights="w").fit()
    for weights in ("w", data["w"]):
        assert_same_fit(fr.gam(formula, data, family, weights=weights).fit(), whole)
    assert list(data.columns) == list(table.columns)


@pytest.mark.filterwarnings("ignore:Too few clusters")
@pytest.mark.parametrize("options", [{"cov_type": "cluster"}, {"groups": "site"}])
@pytest.mark.parametrize("formula", ["y ~ x + lf(X, k=5)", "curve(Y, k=5) ~ x + re(site)"])
def test_clusters(formula, options):
    assert_same_fit(fr.gam(formula, in_dask()).fit(**options), fr.gam(formula, DATA).fit(**options))


def test_categories_known_and_unknown():
    ordered = DATA.assign(g=pd.Categorical(DATA["g"], ["c", "unused", "a", "b"]))
    assert_same_fit(fr.gam("y ~ g", in_dask(ordered)).fit(), fr.gam("y ~ g", ordered).fit())
    unknown = in_dask().astype({"g": "category"})
    assert not unknown["g"].cat.known
    assert_same_fit(fr.gam("y ~ g", unknown).fit(), fr.gam("y ~ g", DATA).fit())


@pytest.mark.filterwarnings("ignore:Too few clusters")
def test_rows_that_come_in_another_order_each_time():
    rng, formula = np.random.default_rng(0), "y ~ lf(X, k=5) + lf(Xsparse, k=5) + g"
    fit = fr.gam(formula, in_dask(change=lambda part: part.sample(frac=1, random_state=rng))).fit(groups="site")
    assert_same_fit(fit, fr.gam(formula, DATA).fit(groups="site"))
    with pytest.raises(fr.FunregError, match="other rows when it was read again"):
        fr.gam(formula, in_dask(change=lambda part: part.sample(frac=0.5, random_state=rng))).fit()


def test_the_curves_are_read_five_times_however_long_the_search():
    reads = []
    data = in_dask(change=lambda part: reads.append(len(part)) or part)
    fit = fr.gam("hit ~ af(X, k=4) + lf(W, k=5) + s(z, k=4) + g", data, "binomial").fit()
    fit.summary(), fit.predict(data)
    assert reads.count(26) == 5


def test_a_pickle_leaves_the_data_behind():
    fit = fr.gam("y ~ lf(X, k=5) + g", in_dask()).fit()
    expected = fit.fittedvalues.compute()
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.summary().as_text() == fit.summary().as_text()
    assert_allclose(copy.predict(DATA).dropna(), expected)
    with pytest.raises(fr.FunregError, match="stayed in Dask"):
        copy.predict()


@pytest.mark.parametrize(
    ("name", "method"), [("X", "auto"), ("Ygaps", "auto"), ("Xsparse", "auto"), ("Xsparse", "pace")]
)
def test_fpca(name, method):
    curves = in_dask()[name]
    found, expected = fr.fpca(curves, method), fr.fpca(DATA[name], method)
    assert found.method == expected.method
    assert_allclose(found.eigenvalues, expected.eigenvalues, rtol=1e-6)
    assert_allclose(found.eigenfunctions.to_matrix(), expected.eigenfunctions.to_matrix(), atol=1e-6)
    for scores in (found.scores, found.transform(curves)):
        assert_allclose(scores, expected.scores, atol=1e-6)


def test_refusals():
    data, fit = in_dask(), fr.gam("y ~ x + g", DATA).fit()
    for call, message in [
        (lambda: fr.gam("y ~ v.rank()", data).fit(), "each Dask partition"),
        (lambda: fr.gam("y ~ x", data, weights=np.ones(len(DATA))), "must both be in Dask"),
        (lambda: fr.gam("y ~ x", data, missing="raise"), r"2 rows with missing values \(x: 2\)"),
        (lambda: fr.gam("y ~ log(x)", data).fit(), "undefined"),
        (lambda: fr.gam("y ~ x", data.query("x > 99")), "no rows"),
        (lambda: fit.predict(data[["x"]]), "lack the column 'g'"),
        (lambda: fit.predict(data["x"]), "to_frame"),
        (lambda: fr.cross_validate(fr.gam("y ~ x", data)), "needs data in memory"),
        (lambda: fr.fam("y ~ fpc(X)", data), "needs data in memory"),
        (lambda: fr.fpca(data), "Series of curves"),
        (lambda: fr.boost("y ~ lf(X)", data), "needs data in memory"),
        (lambda: fr.fame("y ~ index(X)", data), "needs data in memory"),
        (lambda: fr.kernel("y ~ X", data), "needs data in memory"),
        (lambda: fr.cca(data["X"], data["W"]), "needs data in memory"),
    ]:
        with pytest.raises(fr.FunregError, match=message):
            call()
