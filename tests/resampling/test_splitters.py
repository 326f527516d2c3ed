"""scikit-learn's splitters are given the response."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

pytest.importorskip("sklearn")

from sklearn.model_selection import GroupKFold, KFold, PredefinedSplit, StratifiedGroupKFold, StratifiedKFold

import funreg as fr
from tests.cases import make_data

DATA = make_data().reset_index(drop=True)
DATA = DATA.assign(subject=DATA.index // 3, x=DATA["x"].mask(DATA.index < 2), few=DATA["count"].clip(upper=2))
COMPLETE = DATA.iloc[2:]


class Recorder(KFold):
    def split(self, X, y=None, groups=None):
        self.y = y
        return super().split(X)


@pytest.mark.filterwarnings("ignore::funreg.FunregWarning")
@pytest.mark.parametrize("splitter", [StratifiedKFold(3), StratifiedGroupKFold(3)])
@pytest.mark.parametrize(
    ("left", "family", "column"),
    [
        ("hit", "binomial", "hit"),
        ("g", "multinomial", "g"),
        ("few", "poisson", "few"),
        ("Surv(cost, hit)", "cox", "hit"),
    ],
)
def test_stratified_folds_are_scikit_learns(splitter, left, family, column):
    groups = COMPLETE["subject"] if isinstance(splitter, StratifiedGroupKFold) else None
    pairs = [(train + 2, test + 2) for train, test in splitter.split(COMPLETE, COMPLETE[column], groups)]
    model = fr.gam(f"{left} ~ x", DATA, family)
    found = fr.cross_validate(model, splitter, groups=None if groups is None else "subject")
    pd.testing.assert_series_equal(found.predictions, fr.cross_validate(model, pairs).predictions)


def test_numbers_and_curves_are_handed_over():
    splitter = Recorder(2)
    fr.cross_validate(fr.gam("y ~ x", DATA), splitter)
    assert_allclose(splitter.y, COMPLETE["y"])
    fr.boost("Y ~ x", DATA, step=1).cv(50, splitter)
    assert_allclose(splitter.y, COMPLETE["Y"].curves.to_matrix())


def test_boosting_follows_a_splitter():
    """Before the first iteration, the prediction is the training mean."""
    model = fr.boost("hit ~ x", DATA, step=1)
    y = COMPLETE["hit"].to_numpy()
    pairs = list(StratifiedGroupKFold(3).split(COMPLETE, y, COMPLETE["subject"]))
    expected = np.array([np.mean((y[test] - y[train].mean()) ** 2) for train, test in pairs])
    found = model.cv(50, StratifiedGroupKFold(3), groups="subject").risk
    assert_allclose(found.iloc[0] / found.iloc[0, 0], expected / expected[0])
    fold = np.zeros(len(DATA))
    for j, (_, test) in enumerate(pairs):
        fold[test + 2] = j
    assert_allclose(model.cv(50, PredefinedSplit(fold)).risk, found)


@pytest.mark.filterwarnings("ignore:The groups parameter is ignored")
def test_a_splitter_that_does_not_suit_is_named():
    with pytest.raises(fr.FunregError, match=r"StratifiedKFold cannot split.*classes or events"):
        fr.cross_validate(fr.gam("y ~ x", DATA), StratifiedKFold())
    with pytest.raises(fr.FunregError, match="needs groups="):
        fr.boost("y ~ x", DATA).cv(10, GroupKFold())
    with pytest.raises(fr.FunregError, match="puts a group in both"):
        fr.boost("y ~ x", DATA).cv(10, KFold(shuffle=True, random_state=0), groups="subject")
