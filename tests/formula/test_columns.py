"""A column keeps its meaning, and near misses speak up."""

import decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import funreg as fr
from tests.cases import make_data

DATA = make_data()
X = DATA["X"].curves.to_matrix()
IDS = [None, *(10**17 + int(site) for site in DATA["site"][1:])]


def polars(columns):
    return pytest.importorskip("polars").DataFrame(columns)


LONG_IDS = {
    "nullable": lambda: DATA.assign(id=pd.array(IDS, "Int64")),
    "unsigned": lambda: DATA.assign(id=pd.array([i and i + 2**63 for i in IDS], "UInt64")),
    "arrow": lambda: DATA.assign(id=pd.array(IDS, "int64[pyarrow]")),
    "objects": lambda: DATA.assign(id=pd.Series(IDS, dtype=object)),
    "huge": lambda: DATA.assign(id=pd.Series([i and i + 10**30 for i in IDS], dtype=object)),
    "decimals": lambda: DATA.assign(id=[i and decimal.Decimal(i) for i in IDS]),
    "dict": lambda: {"y": DATA["y"].tolist(), "id": IDS},
    "polars": lambda: polars({"y": DATA["y"].tolist(), "id": IDS}),
}


@pytest.mark.parametrize("form", LONG_IDS)
@pytest.mark.parametrize("term", ["re({})", "C({})", "re({} + 1)"])
def test_long_ids_stay_distinct_beside_a_missing_one(form, term):
    data = LONG_IDS[form]()
    expected = fr.gam(f"y ~ {term.format('site')}", DATA[1:]).fit().fittedvalues
    assert_allclose(fr.gam(f"y ~ {term.format('id')}", data).fit().predict(data)[1:], expected)


def test_long_ids_that_are_already_floats_speak_up():
    data = DATA.assign(id=[10**17 + 64 * site for site in DATA["site"]])
    with pytest.warns(fr.FunregWarning, match="or 15 digits"):
        fr.gam("y ~ re(id)", data.astype({"id": float})).fit()
    with pytest.raises(fr.FunregError, match="Int64"):
        fr.gam("y ~ re(id)", data.assign(id=data["id"] + 1)).fit().predict(data.astype({"id": float}))


@pytest.mark.parametrize("dtype", ["boolean", "bool[pyarrow]", object])
def test_a_boolean_stays_one_beside_a_missing_value(dtype):
    flag = pd.Series([None, *(DATA["z"][1:] > 0.5)], dtype=dtype)
    for terms in ("flag:x", "I(~flag)", "C(flag)"):
        expected = fr.gam(f"y ~ {terms}", DATA.assign(flag=DATA["z"] > 0.5)[1:]).fit().params
        pd.testing.assert_series_equal(fr.gam(f"y ~ {terms}", DATA.assign(flag=flag)).fit().params, expected)


def test_times_are_read_in_the_training_zone(tmp_path):
    data = DATA[["y"]].assign(t=pd.date_range("2024-03-20", periods=120, freq="5h", tz="Europe/Paris"))
    fit = fr.gam("y ~ s(t.dt.hour) + t", data).fit()
    fit.save(tmp_path / "fit.funreg")
    in_utc = data.assign(t=data["t"].dt.tz_convert("UTC"))
    for new in (in_utc, in_utc.convert_dtypes(dtype_backend="pyarrow"), polars(in_utc), polars(data)):
        assert_allclose(fr.load(tmp_path / "fit.funreg").predict(new), fit.fittedvalues)
    with pytest.raises(fr.FunregError, match="no time zone"):
        fit.predict(data.assign(t=data["t"].dt.tz_localize(None)))


def test_categories_keep_their_training_order():
    data = DATA.assign(grade=pd.Categorical(DATA["g"], ["c", "a", "b"], ordered=True))
    fit = fr.gam("y ~ I(grade > 'c'):x + grade.cat.codes", data).fit()
    for grade in (DATA["g"], pd.Categorical(DATA["g"])):
        assert_allclose(fit.predict(DATA.assign(grade=grade)), fit.fittedvalues)
    with pytest.raises(fr.FunregError, match="held numbers"):
        fr.gam("y ~ site.isin([1, 2])", DATA).fit().predict(DATA.astype({"site": str}))


@pytest.mark.parametrize(
    "term", ["I(x * other.z)", "I(x * other['z'])", "I(x * z_series)", "I(x * np.abs(other.z))", "I(x * longer)"]
)
def test_a_callers_series_is_aligned_with_a_sorted_table(term):
    other, z_series, longer = DATA, DATA["z"], pd.concat([DATA["z"], pd.Series([9.0], [999])])  # noqa: F841
    data = DATA[["y", "x"]].sort_values("x")
    assert_allclose(fr.gam(f"y ~ {term}", data).fit().params, fr.gam("y ~ I(x * z)", DATA).fit().params)


def test_predictions_of_a_term_from_outside_the_table():
    df, other = DATA, DATA[["z"]] ** 2  # noqa: F841
    fit = fr.gam("y ~ s(df.z)", df).fit()
    assert_allclose(fit.predict(df[::-1][:5]), fit.fittedvalues[::-1][:5])
    fit = fr.gam("y ~ s(other.z)", df).fit()
    with pytest.warns(fr.FunregWarning, match="training values are used"):
        assert_allclose(fit.predict(df), fit.fittedvalues)
    with pytest.raises(fr.FunregError, match=r"lack the column 'other\.z'"):
        fit.predict(df[:5])


def test_a_look_up_table_is_not_a_column_however_long():
    ages = pd.Series(DATA["z"].to_numpy(), index=np.random.default_rng(0).permutation(120))
    data = DATA.assign(id=ages.index)
    for term in ("id.map(ages)", "I(ages[id] + 0 * x)", "I(ages.loc[id])", "I(ages.reindex(id).values)"):
        assert_allclose(fr.gam(f"y ~ {term}", data).fit().params, fr.gam("y ~ z", DATA).fit().params)


def test_a_longer_series_may_be_a_reference_sample():
    reference = pd.Series(np.linspace(-3, 3, 200))
    expected = fr.gam("y ~ rank", DATA.assign(rank=np.searchsorted(reference, DATA["x"]))).fit()
    assert_allclose(fr.gam("y ~ np.searchsorted(reference, x)", DATA).fit().predict(DATA), expected.fittedvalues)


def test_a_series_with_other_labels_warns():
    with pytest.warns(fr.FunregWarning, match="by position"):
        fr.gam("y ~ x", DATA[::2], weights=pd.Series(np.ones(60)))


def test_arrays_in_a_dict_follow_the_first_series():
    shuffled = DATA.sample(frac=1, random_state=0)
    data = {"y": shuffled["y"], "z": DATA["z"], "x": shuffled["x"].to_numpy()}
    assert_allclose(fr.gam("y ~ x + z", data).fit().params, fr.gam("y ~ x + z", DATA).fit().params)


def test_only_the_columns_in_use_are_read():
    pl = pytest.importorskip("polars")
    table = polars({"y": DATA["y"].to_numpy(), "X": X, "site": DATA["site"].to_numpy()})
    lazy = table.lazy().with_columns(broken=pl.col("site").cast(pl.String).str.to_date("%Y-%m-%d"))
    model = fr.gam("y ~ lf(X)", lazy)
    expected = fr.gam("y ~ lf(X)", DATA)
    assert_allclose(model.fit(groups="site").bse, expected.fit(groups="site").bse)
    assert_allclose(model.fit().predict(lazy), expected.fit().fittedvalues)
    scores = [fr.cross_validate(one, 3, groups="site", seed=0).predictions for one in (model, expected)]
    assert_allclose(*scores)


def test_funregs_own_parquet_fits_with_any_reader(tmp_path):
    pl, dd, pq = map(pytest.importorskip, ("polars", "dask.dataframe", "pyarrow.parquet"))
    DATA.to_parquet(path := tmp_path / "data.parquet")
    formula = "y ~ lf(X) + lf(Xsparse, k=5) + g"
    expected = fr.gam(formula, DATA).fit().params
    arrow = pd.read_parquet(path, dtype_backend="pyarrow")
    for table in (arrow, pl.read_parquet(path), pl.scan_parquet(path), pq.read_table(path)):
        assert_allclose(fr.gam(formula, table).fit().params, expected)
    assert_allclose(fr.gam(formula, dd.read_parquet(path, filesystem="arrow")).fit().params, expected, rtol=1e-5)


@pytest.mark.parametrize("term", ["re(id)", "C(id)", "s(z, k=4, by=C(id))"])
@pytest.mark.parametrize(
    ("trained", "given"), [(int, str), (str, int), (int, "{:03}".format), (str, float), (int, lambda i: str(float(i)))]
)
def test_known_ids_of_another_type_are_refused(term, trained, given):
    fit = fr.gam(f"y ~ {term}", DATA.assign(id=DATA["site"].mod(3).map(trained))).fit()
    with pytest.raises(fr.FunregError, match=r"same type|Convert it"):
        fit.predict(DATA.assign(id=DATA["site"].mod(3).map(given)))


def test_a_date_is_one_level_as_a_date_or_a_timestamp():
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(DATA["site"], unit="D")
    fit = fr.gam("y ~ re(day)", DATA.assign(day=days.dt.date)).fit()
    assert_allclose(fit.predict(DATA.assign(day=days)), fit.fittedvalues)


@pytest.mark.parametrize("odd", ["CAFÉ", "Café.", "Cafe\u0301", "Café\u200b"])
@pytest.mark.parametrize("formula", ["y ~ place", "y ~ re(place)", "y ~ s(z, k=4, by=place)"])
def test_levels_that_are_nearly_the_same_warn(odd, formula):
    data = DATA.assign(place=["South", "Café", odd] * 40)
    with pytest.warns(fr.FunregWarning, match="both the levels"):
        fr.gam(formula, data).fit()
    fit = fr.gam("y ~ re(place)", data[data["place"] != odd]).fit()
    with pytest.warns(fr.FunregWarning, match="counts as new"):
        fit.predict(data)


@pytest.mark.parametrize(
    ("model", "formula"),
    [
        (fr.gam, "y ~ lf(X)"),
        (fr.gam, "y ~ fpc(X)"),
        (fr.gam, "y ~ af(X, transform='ecdf')"),
        (fr.gam, "curve(Y, k=5) ~ concurrent(X)"),
        (fr.boost, "y ~ lf(X)"),
        (fr.fam, "y ~ fpc(X, n_components=2)"),
        (fr.fame, "y ~ index(X, k=5)"),
        (fr.kernel, "y ~ X"),
    ],
)
@pytest.mark.filterwarnings("ignore:No training curve", "ignore:.*training scores")
def test_new_curves_far_from_the_training_values_warn(model, formula):
    fit = model(formula, DATA[:90]).fit()
    fit.predict(DATA[90:])
    for changed in (DATA["X"] * 100, DATA["X"] + 273, DATA["Xsparse"] * 100):
        with pytest.warns(fr.FunregWarning, match="far beyond the training curves"):
            fit.predict(DATA.assign(X=changed))


@pytest.mark.parametrize("model", [fr.gam, fr.boost])
def test_editing_the_inputs_changes_no_result(model):
    arrays = {"y": DATA["y"].to_numpy(copy=True), "X": X.copy(), "g": pd.Categorical(DATA["g"])}
    weights, extra = np.ones(120), DATA["x"].to_numpy(copy=True)
    built = model("y ~ lf(X) + g + extra", arrays, weights=weights)
    for array in (arrays["y"], arrays["X"], extra):
        array *= 10
    weights[:60], arrays["g"][:60] = 9, "a"
    expected = model("y ~ lf(X) + g + x", DATA)
    assert_allclose(built.fit().fittedvalues, expected.fit().fittedvalues)
    assert_allclose(*(fr.cross_validate(one, 3, seed=0).predictions for one in (built, expected)))


@pytest.mark.filterwarnings("ignore:.*overdispersed")
def test_whole_counts_with_fractional_weights_do_not_warn():
    fit = fr.gam("cbind(site, 11 - site) ~ x", DATA, "binomial", weights="v").fit()
    assert_allclose(fit.params, fr.gam("I(site / 11) ~ x", DATA, "quasibinomial", weights="v").fit().params)
    with pytest.warns(fr.FunregWarning, match="whole counts"):
        fr.gam("cbind(site / 2, 11 - site) ~ x", DATA, "binomial").fit()


def test_numbers_in_place_of_times_warn():
    spans = pd.to_timedelta(DATA["site"], unit="D")
    for trained, given in [(spans, DATA["site"] * 24), (DATA["site"], spans), (pd.Timestamp(0) + spans, DATA["site"])]:
        with pytest.warns(fr.FunregWarning, match="count in days"):
            fr.gam("y ~ t", DATA.assign(t=trained)).fit().predict(DATA.assign(t=given))


def test_times_as_integers_keep_their_training_unit():
    data = DATA.assign(t=pd.to_datetime(DATA["site"], unit="D").dt.as_unit("us"))
    fit = fr.gam("y ~ I(t.astype('int64') / 1e9)", data).fit()
    assert_allclose(fit.predict(data.assign(t=data["t"].dt.as_unit("ns"))), fit.fittedvalues)


def test_single_precision_keeps_thresholds_and_levels():
    data = DATA.assign(dose=DATA["site"] / 10)
    fit = fr.gam("y ~ I(dose > 0.3) + re(dose)", data).fit()
    assert_allclose(fit.predict(data.astype({"dose": "float32"})), fit.fittedvalues)
    with pytest.warns(fr.FunregWarning, match="long numbers as floats"):
        fr.gam("y ~ re(id)", DATA.assign(id=(20_240_000 + np.arange(120) // 2).astype("float32"))).fit()


def test_groups_that_are_nearly_the_same_warn():
    groups = np.where(DATA.index % 2, DATA["site"].map("P{}".format), DATA["site"].map("p{} ".format))
    with pytest.warns(fr.FunregWarning, match="groups has both the levels"):
        fr.cross_validate(fr.gam("y ~ x", DATA), 3, groups=groups)


def test_codes_are_not_invented_for_new_levels():
    fit = fr.gam("y ~ g.cat.codes", DATA.astype({"g": "category"})).fit()
    with pytest.raises(fr.FunregError, match="level 'q'"):
        fit.predict(DATA.assign(g="q"))


def test_dates_held_as_text_warn():
    with pytest.warns(fr.FunregWarning, match="dates as text"):
        fr.gam("y ~ day", DATA.assign(day=pd.to_datetime(DATA["site"], unit="D").astype(str))).fit()
