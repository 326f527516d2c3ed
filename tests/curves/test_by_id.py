import contextlib
import copy
import pickle

import numpy as np
import pandas as pd
import pytest

from funreg.curves import Curves
from funreg.errors import FunregWarning


def by_id(ids, name="pid"):
    """Constant curves at the height of their ids."""
    long = pd.DataFrame({name: np.repeat(ids, 2), "t": [0, 1] * len(ids)})
    return Curves.from_long(long.assign(x=long[name]), name, "t", "x")


def heights(curves):
    return curves.curves.to_matrix()[:, 0].tolist()


ASSIGNMENTS = {
    "setitem": lambda table, curves: table.__setitem__("x", curves),
    "loc": lambda table, curves: table.loc.__setitem__((slice(None), "x"), curves),
    "assign": lambda table, curves: table.assign(x=curves),
    "insert": lambda table, curves: table.insert(0, "x", curves),
    "series": lambda table, curves: pd.DataFrame({**table, "x": curves}),
    "concat": lambda table, curves: pd.concat([table, curves], axis=1),
    "join": lambda table, curves: table.join(curves),
    "derived": lambda table, curves: table.assign(x=np.log(curves + 1).clip(0, 9).rename("z")),
}


@pytest.mark.parametrize("how", ASSIGNMENTS)
@pytest.mark.parametrize("column", ["pid", "patient"])
@pytest.mark.parametrize("ids", [[1, 2, 3], [2, 0, 1], [101, 102, 103]])
def test_matching_ids_with_row_numbers_warns_once_at_the_users_line(ids, column, how):
    with pytest.warns(FunregWarning, match=r"join\(curves, on='pid'\)") as caught:
        ASSIGNMENTS[how](pd.DataFrame({column: ids}), by_id(ids))
    assert [warning.filename for warning in caught] == [__file__]


def test_other_tables_that_would_get_the_wrong_curves():
    curves = by_id(range(1, 30))
    table = pd.DataFrame({"pid": [1, 2], "x": Curves(np.eye(2))})
    by_visit = Curves.from_long({"pid": [1], "visit": 1, "t": 0, "value": 1}, ["pid", "visit"])
    with pytest.warns(FunregWarning, match=r"on=\['pid', 'visit'\]"), contextlib.suppress(TypeError):
        table["x"] = by_visit  # pandas 2 also refuses it
    with pytest.warns(FunregWarning, match="row labels"):
        pd.DataFrame({"pid": [3, 1, 2], "x": by_id([1, 2, 3])})
    with pytest.warns(FunregWarning, match="row labels"):
        pd.DataFrame({"pid": [1, 1, 2, 2]})[1:].assign(x=curves)
    with pytest.warns(FunregWarning, match="row labels"):
        pd.DataFrame({"y": [0.5, 1.5]}).assign(x=curves)
    with pytest.warns(FunregWarning, match="row labels"):
        pd.DataFrame({"id": ["a"]}).assign(x=Curves.from_long({"id": ["a"], "t": 0, "value": 1}))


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


def test_ids_that_are_the_row_labels_are_silent():
    table = pd.DataFrame({"id": [1, 2, 3], "X": Curves([[5, 5], [6, 6], [7, 7]])})
    curves = Curves.from_long(table["X"].curves.to_long())
    assert heights(table.assign(Z=curves)["Z"]) == [5, 6, 7]
    assert heights(table[["X"]][1:].assign(Z=curves)["Z"]) == [6, 7]
    assert heights(pd.DataFrame({"pid": [0, 1, 2]}).assign(x=by_id([0, 1, 2]))["x"]) == [0, 1, 2]


def test_the_curves_are_an_ordinary_series_otherwise(tmp_path):
    curves = by_id([3, 1, 2])
    plain = pd.Series(curves)
    assert b"by_id" not in pickle.dumps(curves)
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
