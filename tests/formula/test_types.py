"""A value means the same in every dtype and unit, and a lazy table is read once. The data are simulated."""

import datetime as dt
import decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import funreg as fr
from tests.saving.editing import Parts

pa = pytest.importorskip("pyarrow")

RNG = np.random.default_rng(0)
N = 60
COUNTS = pd.Series(RNG.integers(0, 12, N))
Y = np.sin(COUNTS / 2) + RNG.normal(0, 0.3, N)
DATES = pd.Timestamp("2024-01-01") + pd.to_timedelta(COUNTS, "D")
SPANS = pd.to_timedelta(COUNTS, "D")
NUMBERS = {
    **{name: COUNTS.astype(name) for name in ("int8", "uint64", "float16", "float32", "longdouble", "object")},
    **{name: COUNTS.astype(name) for name in ("Int8", "UInt16", "Float32", "int32[pyarrow]", "double[pyarrow]")},
    "sparse floats": COUNTS.astype(pd.SparseDtype(float, 0.0)),
    "sparse about NaN": COUNTS.astype("Sparse[float32]"),
    "sparse integers": COUNTS.astype(pd.SparseDtype(int, 3)),
    "decimals": COUNTS.map(lambda count: decimal.Decimal(f"{count}.00")),
    "Arrow decimals": COUNTS.astype("int8[pyarrow]").astype(pd.ArrowDtype(pa.decimal128(8, 2))),
    "Arrow halves": pd.Series(pd.arrays.ArrowExtensionArray(pa.array(COUNTS.to_numpy(np.float16)))),
}
TIMES = {
    **{unit: DATES.dt.as_unit(unit) for unit in ("s", "ms", "ns")},
    "objects": DATES.astype(object),
    "dates": DATES.dt.date,
    "Arrow times": DATES.astype("timestamp[ms][pyarrow]"),
    "Arrow dates": DATES.dt.date.astype("date32[pyarrow]"),
    "sparse": pd.Series(pd.arrays.SparseArray(DATES.dt.as_unit("ns").to_numpy())),
    "categories": DATES.astype("category"),
    "periods": DATES.dt.to_period("D"),
}
LENGTHS = {
    "s": SPANS.dt.as_unit("s"),
    "objects": SPANS.astype(object),
    "Arrow": SPANS.astype("duration[ms][pyarrow]"),
    "sparse": pd.Series(pd.arrays.SparseArray(SPANS.dt.as_unit("ns").to_numpy())),
}
FORMS = {f"number, {name}": (COUNTS, x) for name, x in NUMBERS.items()}
FORMS |= {f"time, {name}": (DATES, x) for name, x in TIMES.items()}
FORMS |= {f"span, {name}": (SPANS, x) for name, x in LENGTHS.items()}


def table(x):
    return pd.DataFrame({"y": Y, "x": x, "g": np.resize(["a", "b"], N)})


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("terms", ["s(x, k=5)", "C(x)", "re(x)", "0 + hashed(x, 3)", "re(g:x)"])
def test_a_fit_predicts_the_same_from_any_dtype(terms, form):
    plain, other = FORMS[form]
    fit = fr.gam(f"y ~ {terms}", table(plain)).fit()
    assert_allclose(fit.predict(table(other)), fit.fittedvalues)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("formula", ["y ~ s(x, k=5)", "y ~ x"])
def test_any_dtype_fits_the_same(formula, form):
    plain, other = FORMS[form]
    if (formula, form) == ("y ~ x", "time, categories"):  # a Categorical declares a factor
        formula = "y ~ C(x)"
    expected, found = (fr.gam(formula, table(x)).fit() for x in (plain, other))
    assert_allclose(found.fittedvalues, expected.fittedvalues)
    assert_allclose(found.predict(table(plain)), expected.fittedvalues)


@pytest.mark.parametrize("form", FORMS)
def test_any_dtype_gives_the_same_positions(form):
    expected, found = (fr.Curves.from_long({"id": range(N), "t": x, "value": Y}) for x in FORMS[form])
    assert found.equals(expected)


@pytest.mark.parametrize("name", NUMBERS)
def test_any_numbers_serve_as_a_response_weights_groups_and_curves(name):
    fits = []
    for x in (COUNTS, NUMBERS[name]):
        data = table(x).assign(z=np.cos(np.arange(N)))
        data["X"] = fr.Curves.from_wide(pd.DataFrame({0: x, 1: Y, 2: x.iloc[::-1].array}))
        fits.append(fr.gam("x ~ z + I(X.curves.integrate())", data, weights=x).fit(groups="x"))
        fits.append(fr.gam("y ~ x + I(x * x)", data, weights="x").fit(groups=x))
    assert_allclose(fits[2].bse, fits[0].bse)
    assert_allclose(fits[3].bse, fits[1].bse)


@pytest.mark.parametrize("terms", ["hashed(x, 2)", "interaction(g, x)"])
def test_true_is_one(terms):
    forms = COUNTS > 5, (COUNTS > 5).astype(int), (COUNTS > 5).astype(float), (COUNTS > 5).astype("Sparse[bool]")
    for training in forms:
        fit = fr.gam(f"y ~ 0 + re({terms})", table(training)).fit()
        for new in forms:
            assert_allclose(fit.predict(table(new)), fit.fittedvalues)


def test_hashed_levels_do_not_depend_on_the_training_dtype():
    whole, floats = (fr.gam("y ~ 0 + hashed(x, 3)", table(x)).fit() for x in (COUNTS, COUNTS.astype(float)))
    assert_allclose(floats.params, whole.params)


def test_a_file_from_before_hashes_floats_by_their_own_text(tmp_path):
    fit = fr.gam("y ~ 0 + hashed(x, 3)", table(COUNTS.astype(float).astype(str))).fit()
    fit.save(tmp_path / "fit")
    parts = Parts(tmp_path / "fit")
    parts.fields("Scope")["state"] = parts.fields("Reader")["examples"] = {"dict": []}
    earlier = fr.load(parts.write(tmp_path / "earlier"))
    assert_allclose(earlier.predict(table(COUNTS.astype(float))), fit.fittedvalues)


@pytest.mark.filterwarnings("ignore:Series.values returning")
@pytest.mark.parametrize("times", [DATES, SPANS, DATES.dt.tz_localize("Asia/Tokyo")], ids=["dates", "spans", "zoned"])
@pytest.mark.parametrize("term", ["x.astype('int64')", "x.values.astype(float)", "np.asarray(x.values, 'int64')"])
@pytest.mark.parametrize(("unit", "other"), [("us", "ns"), ("ns", "s")])
def test_the_count_behind_a_time_is_in_the_training_unit(times, term, unit, other, tmp_path):
    fit = fr.gam(f"y ~ {term}", table(times.dt.as_unit(unit))).fit()
    fit.save(tmp_path / "fit")
    for one in (fit, fr.load(tmp_path / "fit")):
        assert_allclose(one.predict(table(times.dt.as_unit(other))), np.polyval(np.polyfit(COUNTS, Y, 1), COUNTS))


def test_times_finer_than_the_training_unit():
    seconds = table(pd.to_timedelta(COUNTS, "s").dt.as_unit("s"))
    new = pd.DataFrame({"x": [dt.timedelta(seconds=2.5)]})
    line = np.polyfit(COUNTS, Y, 1)
    assert_allclose(fr.gam("y ~ x.dt.total_seconds()", seconds).fit().predict(new), np.polyval(line, 2.5))
    assert_allclose(fr.gam("y ~ pd.to_numeric(x)", seconds).fit().predict(new), np.polyval(line, 2))


def shuffled_at_each_reading(data, readings):
    pl = pytest.importorskip("polars")

    def shuffle(frame):
        readings.append(frame.columns)
        return frame.sample(fraction=1, shuffle=True, seed=len(readings))

    return pl.DataFrame(data).lazy().map_batches(shuffle)


def curves_of_subjects():
    subject = np.arange(N) // 3
    X = RNG.normal(size=(N // 3, 8))[subject] + RNG.normal(0, 0.1, (N, 8))
    return {"X": X, "Y": RNG.normal(size=(N // 3, 1))[subject] + RNG.normal(0, 0.3, (N, 8)), "id": subject}


@pytest.mark.parametrize("kind", [int, str])
def test_a_lazy_table_is_read_once(kind):
    data, readings = curves_of_subjects(), []
    data["id"] = data["id"].astype(kind)
    found = fr.gam("Y ~ lf(X, k=4)", shuffled_at_each_reading(data, readings)).fit(groups="id")
    assert_allclose(found.bse, fr.gam("Y ~ lf(X, k=4)", data).fit(groups="id").bse, rtol=1e-3)
    assert len(readings) == 1


def test_a_column_that_needs_a_second_reading_must_find_the_same_rows():
    data = curves_of_subjects()
    model = fr.gam("Y ~ lf(X, k=4)", shuffled_at_each_reading(data | {"id": data["id"] / 2}, []))
    with pytest.raises(fr.FunregError, match="other rows"):
        model.fit(groups="id")


def test_the_weights_of_new_rows_come_with_the_rows():
    data, readings = {"y": Y.to_numpy(), "x": np.arange(N) + 1.0, "w": np.arange(N) + 1.0}, []
    fit = fr.gam("y ~ x", data, weights="w").fit()
    found = fit.get_prediction(shuffled_at_each_reading(data, readings), weights="w").conf_int(obs=True)
    expected = fit.get_prediction(data, weights="w").conf_int(obs=True)
    assert_allclose(np.sort(found, axis=0), np.sort(expected, axis=0))
    assert len(readings) == 1
