"""A loaded fit leaves the caller's data and files alone, and `save` refuses what it cannot keep."""

import collections
import contextlib
import datetime as dt
import io
import json
import struct
import zipfile
import zoneinfo

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from numpy.testing import assert_allclose, assert_array_equal

import funreg as fr
from tests.saving.editing import Parts

RNG = np.random.default_rng(0)
VALUES = RNG.normal(size=(60, 10))  # simulated
TIMES = pd.Series(pd.date_range("2024-01-01", periods=60, freq="127h", tz="UTC"))
DATA = pd.DataFrame({"X": fr.Curves(VALUES), "y": RNG.normal(size=60), "t": TIMES, "g": np.arange(60) % 3})
# A zone's file: the clocks go from one hour ahead of UTC to two on 31 March 2024.
TWO_CLOCKS = (
    b"TZif"
    + bytes(16)
    + struct.pack(">6l lB lBB lBB", 0, 0, 0, 1, 2, 2, 1711846800, 1, 3600, 0, 0, 7200, 1, 0)
    + b"A\0"
)


def edited(formula, old, new, folder, data=DATA):
    """A saved fit with one text in place of another."""
    fr.gam(formula, data).fit().save(folder / "fit")
    parts = Parts(folder / "fit")
    assert json.dumps(old) in json.dumps(parts.manifest)
    parts.manifest = json.loads(json.dumps(parts.manifest).replace(json.dumps(old), json.dumps(new)))
    return parts.write(folder / "edited", zipfile.ZIP_DEFLATED)


@pytest.mark.filterwarnings("ignore::funreg.FunregWarning")
@pytest.mark.parametrize(
    "expression",
    [
        "np.clip(X.curves.to_matrix(), 0, 0, X.curves.to_matrix())",
        "X.curves.to_matrix().round(0, X.curves.to_matrix())",
        "X.curves.to_matrix().T.clip(0, 0, X.values.to_matrix().T)",
        "np.median(X.curves.to_matrix(), 1, None, True)",
        "np.clip(X[0].values, 0, 0, X[0].values)",
        "X.values.fillna(7, copy=False)",
        "X.values.fillna(7, None, False)",
    ],
)
def test_an_edited_formula_writes_to_no_curves(expression, tmp_path):
    fit = fr.load(edited("y ~ lf(abs(X))", "abs(X)", expression, tmp_path))
    gappy = np.where(VALUES > 2, np.nan, VALUES)
    np.save(tmp_path / "curves.npy", gappy)
    for values in (np.load(tmp_path / "curves.npy", mmap_mode="r+"), gappy.copy()):
        table = pd.DataFrame({"X": fr.Curves(values)}, copy=False)
        with contextlib.suppress(fr.FunregError):
            fit.predict(table)
        assert_array_equal(values, gappy)
        assert_array_equal(table["X"].curves.to_matrix(), gappy)


@pytest.mark.parametrize(
    "expression",
    [
        "t.astype('datetime64[ns, dateutil/{path}]').dt.hour",
        "t.astype('datetime64[ns, date' + 'util/{path}]').dt.hour",
        "t.astype({{'t': 'datetime64[ns, dateutil/{path}]'}}).dt.hour",
        "t.values.astype(dtype='datetime64[ns, dateutil/{path}]')",
        "max(['datetime64[ns, dateutil/{path}]'], key=t.astype)",
    ],
)
def test_an_edited_formula_opens_no_path(expression, tmp_path):
    path = edited("y ~ s(t.dt.hour, k=4)", "t.dt.hour", expression.format(path=(tmp_path / "z").as_posix()), tmp_path)
    with pytest.raises(fr.FunregError, match=r"by its file|needs t\.astype"):
        fr.load(path).predict(DATA)


def test_text_that_would_take_far_more_memory_than_its_file(tmp_path):
    data = {"g": np.repeat(["first", *range(1999)], 2), "y": RNG.normal(size=4000)}
    for old in ("re(g)", "first"):
        with pytest.raises(fr.FunregError, match="characters in the coefficients' names"):
            fr.load(edited("y ~ re(g)", old, "a" * 200_000, tmp_path, data))
    with pytest.raises(fr.FunregError, match="characters in the formula's expressions"):
        fr.load(edited("y ~ lf(abs(X))", "abs(X)", f"[{'1,' * 100_000}]", tmp_path))


def test_a_zone_is_kept_or_refused(tmp_path):
    for zone in ("Europe/Paris", dt.timezone(dt.timedelta(hours=5.5)), tz.tzutc()):
        fit = fr.gam("y ~ t.dt.hour", DATA.assign(t=TIMES.dt.tz_convert(zone))).fit()
        fit.save(tmp_path / "kept")
        assert_allclose(fr.load(tmp_path / "kept").predict(DATA), fit.fittedvalues)
    unnamed = zoneinfo.ZoneInfo.from_file(io.BytesIO(TWO_CLOCKS))
    fit = fr.gam("y ~ t.dt.hour", DATA.assign(t=TIMES.dt.tz_convert(unnamed))).fit()
    with pytest.raises(fr.FunregError, match="has no name"):
        fit.save(tmp_path / "refused")
    assert not (tmp_path / "refused").exists()


def test_a_dict_with_a_default_is_refused(tmp_path):
    doses = collections.defaultdict(float, {1: 2.0})  # noqa: F841
    with pytest.raises(fr.FunregError, match="defaultdict"):
        fr.gam("y ~ g.map(doses)", DATA).fit().save(tmp_path / "fit")
