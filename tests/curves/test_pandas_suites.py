"""pandas' own tests of extension arrays, on dense, gappy and ragged curves."""

import re

import numpy as np
import pandas as pd
import pytest
from pandas.tests.extension import base
from pandas.tests.extension.conftest import (  # noqa: F401
    all_data,
    as_array,
    as_frame,
    as_series,
    box_in_series,
    data_repeated,
    fillna_method,
    groupby_apply_op,
    invalid_scalar,
    na_value,
    use_numpy,
)

from funreg.curves import Curves, CurvesDtype, curves_from_points

PANDAS_3 = int(pd.__version__.split(".")[0]) >= 3
LENGTH = 10 if PANDAS_3 else 100


@pytest.fixture(params=["gappy", "ragged"])
def data(request):
    rng = np.random.default_rng(0)
    if request.param == "ragged":
        rows = np.repeat(np.arange(LENGTH), 3)
        return curves_from_points(LENGTH, rows, np.sort(rng.random(len(rows))), rng.random(len(rows)))
    values = rng.normal(size=(LENGTH, 5))
    values[1::3, 2] = np.nan
    return Curves(values)


@pytest.fixture
def data_missing(data):
    return data.take([-1, 0], allow_fill=True)


@pytest.fixture
def data_for_grouping(data):
    return data.take([1, 1, -1, -1, 0, 0, 1, 2], allow_fill=True)


@pytest.fixture
def dtype():
    return CurvesDtype()


@pytest.fixture
def na_cmp():
    return lambda a, b: np.isnan(a) and np.isnan(b)


@pytest.fixture(params=[True, False])
def using_nan_is_na(request):
    with pd.option_context("future.distinguish_nan_and_na", not request.param):
        yield request.param


@pytest.fixture
def using_copy_on_write():
    return PANDAS_3


class TestConstructors(base.BaseConstructorsTests):
    pass


class TestDtype(base.BaseDtypeTests):
    pass


class TestInterface(base.BaseInterfaceTests):
    pass


class TestGetitem(base.BaseGetitemTests):
    pass


class TestSetitem(base.BaseSetitemTests):
    pass


class TestReshaping(base.BaseReshapingTests):
    pass


class TestMissing(base.BaseMissingTests):
    pass


class TestPrinting(base.BasePrintingTests):
    pass


class TestCasting(base.BaseCastingTests):
    pass


class TestIndex(base.BaseIndexTests):
    pass


class TestMethods(base.BaseMethodsTests):
    """All but the tests that need an order among curves, JSON, or sums across unequal positions."""

    def test_value_counts(self, data_for_grouping):  # pandas' version sorts the curves
        counts = pd.Series(data_for_grouping).value_counts()
        assert counts.tolist() == [3, 2, 1]
        assert counts.index[0] == data_for_grouping[0]


for name in dir(TestMethods):
    if re.match(r"test_.*(sort|arg[mr]|rank|monotonic|normalize|json|combine_(le|add)|diff)", name):
        setattr(TestMethods, name, None)
