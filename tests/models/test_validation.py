"""Cross-validation."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import funreg as fr
from tests.cases import make_data, values_of


@pytest.fixture(scope="module")
def data():
    return make_data(60)


def halves(n):
    first, second = np.arange(0, n, 2), np.arange(1, n, 2)
    return [(first, second), (second, first)]


def test_leave_one_out_is_press(data):
    data = data.iloc[:25]
    press = smf.ols("y ~ x + z", data[["y", "x", "z"]]).fit().get_influence().resid_press
    scores = fr.cross_validate(fr.gam("y ~ x + z", data), "loo")
    assert_allclose(data["y"] - scores.predictions, press)
    assert scores.rmse == pytest.approx(np.sqrt(np.mean(press**2)))
    assert np.isnan(scores.auc) and np.isnan(scores.accuracy) and scores.n_folds == 25
    with pytest.raises(fr.FunregError, match="binary"):
        scores.roc()


@pytest.mark.filterwarnings("ignore::funreg.FunregWarning")
@pytest.mark.parametrize(
    ("make", "formula", "options"),
    [
        (fr.gam, "y ~ af(Xgaps, k=4, transform='ecdf') + scale(x)", {"method": "GCV"}),
        (fr.gam, "curve(Ygaps, k=5) ~ fpc(X, n_components=2)", {}),
        (fr.kernel, "y ~ X", {}),
        (fr.kernel, "Y ~ V", {"n_neighbors": 4}),
        (fr.fam, "y ~ fpc(X, n_components=2)", {}),
    ],
)
def test_each_fold_is_a_fit_from_scratch(data, make, formula, options):
    data = data.assign(y=data["y"].mask(data.index == 4)).set_index(np.arange(60) // 3)
    model = make(formula, data)
    model.fit(**options)  # what this learns must not reach the folds
    scores, expected = fr.cross_validate(model, halves(60), **options), {}
    for train, test in halves(60):
        predicted = make(formula, data.iloc[train]).fit(**options).predict(data.iloc[test])
        expected |= dict(zip(test, values_of(predicted), strict=True))
    rows = [row for row in range(60) if row != 4 or "Y" in formula]
    assert scores.predictions.index.equals(data.index[rows])
    assert_allclose(values_of(scores.predictions), [expected[row] for row in rows], atol=1e-9)
    errors = values_of(scores.observed) - values_of(scores.predictions)
    assert scores.rmse == pytest.approx(np.sqrt(np.nanmean(errors**2)))


@pytest.mark.filterwarnings("ignore::funreg.FunregWarning")
def test_ragged_responses_are_scored_at_their_own_times(data):
    scores = [fr.cross_validate(fr.gam(f"curve(Ysparse, k=6) ~ {terms}", data), 3, seed=0) for terms in ("x", "1")]
    assert scores[0].rmse < scores[1].rmse < data["Ysparse"].curves.to_long()["value"].std()
    assert len(scores[0]._points) == len(data["Ysparse"].curves.to_long())


def test_groups_are_held_out_together(data):
    scores = fr.cross_validate(fr.gam("y ~ 1", data, weights="v"), "loo", groups="g")
    expected = [np.average(data["y"], weights=data["v"] * (data["g"] != g)) for g in data["g"]]
    assert_allclose(scores.predictions, expected)
    assert scores.rmse == pytest.approx(np.sqrt(np.average((data["y"] - expected) ** 2, weights=data["v"])))
    with pytest.raises(fr.FunregError, match="group in both"):
        fr.cross_validate(fr.gam("y ~ 1", data), halves(60), groups="g")


@pytest.mark.filterwarnings("ignore:.*overdispersed")
def test_auc_is_mann_whitney_and_counts_are_expanded(data):
    scores = fr.cross_validate(fr.gam("hit ~ g", data, "binomial"), 3, seed=0)  # with ties
    ones, zeros = (scores.predictions[data["hit"] == outcome] for outcome in (1, 0))
    assert scores.auc == pytest.approx(stats.mannwhitneyu(ones, zeros).statistic / (len(ones) * len(zeros)))
    assert scores.accuracy == pytest.approx(((scores.predictions > 0.5) == data["hit"]).mean())
    assert scores.roc().iloc[[0, -1], 1:].to_numpy().tolist() == [[0, 0], [1, 1]]
    assert "AUC" in scores.plot().axes[0].get_legend().get_texts()[0].get_text()
    scores = fr.cross_validate(fr.gam("cbind(count, over) ~ x", data, "binomial"), 3, seed=0)
    ones, zeros = (scores.predictions.repeat(data[name]) for name in ("count", "over"))
    assert scores.auc == pytest.approx(stats.mannwhitneyu(ones, zeros).statistic / (len(ones) * len(zeros)))


def test_an_unseen_level_is_reported_and_left_out(data):
    data = data.assign(g=data["g"].mask(data.index == 7, "rare"))
    with pytest.warns(fr.FunregWarning, match="1 row could not be predicted.*'rare'"):
        scores = fr.cross_validate(fr.gam("y ~ g", data), 3, seed=0)
    assert scores.predictions.index[scores.predictions.isna()].tolist() == [7]
    assert scores.rmse == pytest.approx(((data["y"] - scores.predictions) ** 2).mean() ** 0.5)


def test_warnings_are_gathered_and_workers_agree(data):
    from joblib import parallel_config

    results = []
    for n_jobs in (None, 2):
        with pytest.warns(fr.FunregWarning, match="of 4 folds: New values") as caught, parallel_config("threading"):
            results.append(fr.cross_validate(fr.gam("y ~ s(z, k=4) + s(x, k=4)", data), 4, n_jobs, seed=1))
        assert len(caught) == 1
    assert results[0].predictions.equals(results[1].predictions)


def test_repeated_splitters_average(data):
    selection = pytest.importorskip("sklearn.model_selection")
    splitter = selection.RepeatedKFold(n_splits=2, n_repeats=2, random_state=0)
    pairs, model = list(splitter.split(data["y"])), fr.gam("y ~ x", data)
    whole, first, second = (fr.cross_validate(model, cv) for cv in (splitter, pairs[:2], pairs[2:]))
    assert_allclose(whole.predictions, (first.predictions + second.predictions) / 2)
    assert whole.rmse**2 == pytest.approx((first.rmse**2 + second.rmse**2) / 2)


def test_options_for_each_row_are_cut_to_the_fold(data):
    seen = []

    class Spy(type(fr.gam("y ~ x", data))):
        def fit(self, extra=None):
            seen.append(np.array_equal(extra, self.data["z"]))
            return super().fit()

    model = fr.gam("y ~ x", data.assign(x=data["x"].mask(data.index < 3)))
    model.__class__ = Spy
    fr.cross_validate(model, 3, extra=data["z"].iloc[::-1])
    assert seen == [True] * 3


def test_mistakes_are_named(data):
    model = fr.gam("y ~ x", data)
    with pytest.raises(TypeError, match=r"fit\.model"):
        fr.cross_validate(model.fit())
    with pytest.raises(fr.FunregError, match="Did you mean 'method'"):
        fr.cross_validate(model, metod="GCV")
    with pytest.raises(fr.FunregError, match="row in both"):
        fr.cross_validate(model, [(range(40), range(30, 60))])
    with pytest.raises(fr.FunregError, match="No row could be predicted"):
        fr.cross_validate(fr.gam("y ~ g", data), "loo", groups="g")
