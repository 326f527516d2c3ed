import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import funreg as fr
from funreg.curves import Curves, check_ids
from funreg.errors import FunregWarning


def by_id(ids, name="pid"):
    """Constant curves at the height of their ids."""
    long = pd.DataFrame({name: np.repeat(ids, 2), "t": [0, 1] * len(ids)})
    return Curves.from_long(long.assign(x=long[name]), name, "t", "x")


def heights(curves):
    return curves.curves.to_matrix()[:, 0].tolist()


def assigned(table, curves):
    table["x"] = curves
    return table


ASSIGNMENTS = {
    "setitem": assigned,
    "assign": lambda table, curves: table.assign(x=curves),
    "series": lambda table, curves: pd.DataFrame({**table, "x": curves}),
    "concat": lambda table, curves: pd.concat([table, curves], axis=1),
    "join": lambda table, curves: table.join(curves),
    "merge": lambda table, curves: table.merge(curves.to_frame(), "left", left_index=True, right_index=True),
    "derived": lambda table, curves: table.assign(x=np.log(curves + 1).clip(0, 9).rename("z")),
    "smoothed": lambda table, curves: table.assign(x=curves.curves.smooth()),
    "pickled": lambda table, curves: pickle.loads(pickle.dumps(table.join(curves))),
}
RNG = np.random.default_rng(0)
N = 30
IDS = {"from one": np.arange(N) + 1, "shuffled": RNG.permutation(N), "shuffled from one": RNG.permutation(N) + 1}


def study(ids, column="pid"):
    """A table of subjects, and their simulated curves by id."""
    long = pd.DataFrame({"pid": np.repeat(ids, 6), "t": np.tile(range(6), N), "x": RNG.uniform(size=6 * N)})
    return pd.DataFrame({column: ids, "y": RNG.normal(size=N)}), Curves.from_long(long, "pid", "t", "x")


def quietly(function, *args):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FunregWarning)
        return function(*args)


@pytest.mark.parametrize("how", ASSIGNMENTS)
@pytest.mark.parametrize("column", ["pid", "patient"])
@pytest.mark.parametrize("ids", IDS)
def test_curves_beside_the_wrong_ids_warn_once_at_the_users_line(ids, column, how):
    table = quietly(ASSIGNMENTS[how], *study(IDS[ids], column))
    with pytest.warns(FunregWarning, match=r"join\(curves, on='pid'\)") as caught:
        fr.gam("y ~ lf(x)", table)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("how", ["setitem", "assign", "series", "derived"])
@pytest.mark.parametrize("ids", [[1, 2, 3], [101, 102, 103], ["a", "b", "c"]])
def test_row_numbers_that_cannot_be_the_ids_warn_at_once(ids, how):
    curves = Curves.from_long({"pid": ids, "t": 0, "x": 1}, "pid", "t", "x")
    table = pd.DataFrame({"y": [0.5, 1.5, 2.5]})
    if how == "series":  # the new table's index is the union of the labels and the ids
        table = pd.DataFrame({"y": table["y"], "x": curves}) if ids[0] != "a" else table.join(curves)
        with pytest.warns(FunregWarning, match="row numbers"):
            check_ids(table, ["x"])
        return
    with pytest.warns(FunregWarning, match="row labels") as caught:
        ASSIGNMENTS[how](table, curves)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("model", [fr.gam, fr.boost, fr.fam, fr.fame, fr.kernel])
def test_every_model_sees_the_mistake_after_the_table_is_tidied(model):
    table, curves = study(IDS["shuffled from one"])
    table = table.join(curves).dropna().sort_values("y").reset_index()
    with pytest.warns(FunregWarning, match="do not hold the curve of their own 'pid'"):
        model({fr.fam: "y ~ fpc(x)", fr.fame: "y ~ index(x)", fr.kernel: "y ~ x"}.get(model, "y ~ lf(x)"), table)


def test_other_ways_to_the_wrong_curves():
    table, curves = study(IDS["shuffled from one"])
    by_position = table.assign(x=curves.array)
    fit = fr.gam("y ~ lf(x)", table.join(curves, on="pid")).fit()
    by_visit = Curves.from_long({"pid": [1, 1], "visit": [1, 2], "t": 0, "value": 1}, ["pid", "visit"])
    for mistake in (
        lambda: fr.gam("y ~ lf(x)", by_position),
        lambda: fr.gam("y ~ lf(x)", by_position.set_index("pid")),
        lambda: fr.gam("y ~ lf(x)", table.join(curves)[["y", "x"]]),
        lambda: fr.gam("x ~ y", pd.concat([table, table], ignore_index=True).join(curves)),
        lambda: fit.predict(by_position),
        lambda: fr.fpca(table.join(curves)["x"], weights=table["y"].abs()),
        lambda: check_ids(pd.DataFrame({"pid": 1, "visit": [2, 1], "x": by_visit.array}), ["x"]),
    ):
        with pytest.warns(FunregWarning, match="were built for the ids"):
            mistake()


@pytest.mark.parametrize("ids", [*IDS.values(), np.arange(N), np.arange(N).astype(str)])
def test_curves_beside_their_own_ids_are_silent_whatever_is_done_next(ids):
    table, curves = study(ids)
    joined = table.join(curves, on="pid")
    fit = fr.gam("y ~ lf(x)", joined).fit()
    for sound in (
        joined.sample(frac=1, replace=True, random_state=0, ignore_index=True),
        joined.drop(columns="pid"),
        joined.drop(columns="pid").assign(rank=np.arange(N) + 1).iloc[5:],
        joined.rename(columns={"pid": "subject"}),
        joined.assign(pid=[f"site 1, {pid}" for pid in ids]),
        joined.assign(pid=joined["pid"].astype("category")),
        joined.assign(mother=joined["pid"], pid=np.roll(ids, 1)),
        table.join(curves.iloc[3:], on="pid"),
        pd.concat([joined.iloc[:9], table.iloc[9:].join(study(ids)[1], on="pid")]),
        table.assign(x=curves.array[np.zeros(N, dtype=int)]),
    ):
        expected = sound.assign(x=Curves(sound["x"].curves.to_matrix(), range(6)))
        pd.testing.assert_series_equal(fit.predict(sound), fit.predict(expected))


@pytest.mark.parametrize("ids", [[3, 1, 2], [2, 0, 1]])
def test_matching_by_id_is_silent_and_right(ids):
    table, curves = pd.DataFrame({"pid": ids, "y": 0.5}), by_id(ids)
    indexed = table.set_index("pid")
    for result in (
        table.join(curves, on="pid"),
        table.merge(curves, on="pid"),
        table.merge(curves.reset_index()),
        table.assign(x=table["pid"].map(curves)),
        table.assign(x=curves.loc[ids].reset_index(drop=True)),
        indexed.assign(x=curves),
        indexed.join(curves),
        table.set_index("pid", drop=False).assign(x=curves),
        table.set_axis(ids).assign(x=curves),
        pd.concat([indexed, curves], axis=1),
        pd.DataFrame({"y": indexed["y"], "x": curves}).loc[ids],
        pd.DataFrame({"pid": sorted(ids), "x": curves}).loc[ids],
    ):
        assert heights(result["x"]) == ids
        assert type(result["x"]) is pd.Series
        check_ids(result, ["x"])


def test_ids_that_are_the_row_labels_are_silent():
    table = pd.DataFrame({"id": [1, 2, 3], "X": Curves([[5, 5], [6, 6], [7, 7]])})
    curves = Curves.from_long(table["X"].curves.to_long())
    assert heights(table.assign(Z=curves)["Z"]) == [5, 6, 7]
    check_ids(table.assign(Z=curves)[::-1].reset_index(drop=True), ["Z"])
    check_ids(table.assign(Z=Curves.from_long(table["X"].curves.to_long().to_dict("list"))), ["Z"])
    assert heights(table[["X"]][1:].assign(Z=curves)["Z"]) == [6, 7]
    assert heights(pd.DataFrame({"pid": [0, 1, 2]}).assign(x=by_id([0, 1, 2]))["x"]) == [0, 1, 2]


def test_the_curves_are_an_ordinary_series_otherwise(tmp_path):
    curves = by_id([3, 1, 2])
    plain = pd.Series(curves)
    assert b"CurvesById" not in pickle.dumps(curves)
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(curves)), plain)
    curves.to_frame().to_parquet(tmp_path / "x.parquet")
    pd.testing.assert_series_equal(pd.read_parquet(tmp_path / "x.parquet")["x"], plain)
    pd.testing.assert_series_equal(curves.isna(), plain.isna())
    assert heights(pd.concat([curves, copy.deepcopy(curves)])) == [1, 2, 3] * 2
    assert repr(curves) == repr(plain)
    curves.attrs["unit"] = "mg"
    assert pickle.loads(pickle.dumps(curves)).attrs == {"unit": "mg"}
    curves.index = list("abc")
    assert curves["c"] == plain[3]
