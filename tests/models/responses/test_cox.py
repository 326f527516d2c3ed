"""Cox models against statsmodels, closed forms and simulated truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import funreg as fr
from tests.cases import make_data, with_responses

DATA = with_responses(make_data(200))
X = DATA[["x", "z"]]


def cox(formula, data=DATA, **options):
    return fr.gam(formula, data, "cox", **options).fit()


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(month, event) ~ x + z", {}),
        ("Surv(month, event) ~ x + z + strata(g) + offset(v)", {"strata": DATA["g"], "offset": DATA["v"]}),
        ("Surv(8 * entry, month, event) ~ x + z", {"entry": 8 * DATA["entry"]}),
    ],
)
def test_it_is_phreg_without_smooths(ties, formula, options):
    fit = cox(formula, ties=ties)
    want = sm.PHReg(DATA["month"], X, DATA["event"], ties=ties, **options).fit()
    assert_allclose(fit.params, want.params, rtol=1e-6)
    assert_allclose(fit.bse, want.bse, rtol=1e-6)
    assert fit.llf == pytest.approx(want.llf)


def test_weights_repeat_rows():
    weights = 1 + DATA["site"] % 3
    weighted = cox("Surv(month, event) ~ x + z", ties="breslow", weights=weights)
    repeated = cox("Surv(month, event) ~ x + z", DATA.loc[DATA.index.repeat(weights)], ties="breslow")
    assert_allclose(weighted.conf_int(), repeated.conf_int())
    assert weighted.concordance == pytest.approx(repeated.concordance)
    assert_allclose(weighted.baseline_hazard(), repeated.baseline_hazard())


def test_survival_at_the_null_is_nelson_and_aalens():
    fit = fr.gam("Surv(month, event) ~ re(site) + strata(g)", DATA, "cox", ties="breslow").fit(sp=1e12)
    part = DATA[DATA["g"] == "b"]
    deaths = part.groupby("month")["event"].sum().loc[lambda counts: counts > 0]
    at_risk = np.array([(part["month"] >= month).sum() for month in deaths.index])
    baseline = fit.baseline_hazard().query("g == 'b'")
    assert_allclose(baseline["estimate"], np.cumsum(deaths / at_risk), rtol=1e-6)
    assert_allclose(baseline["se"] ** 2, np.cumsum(deaths / at_risk**2), rtol=1e-6)
    survival = fit.predict(part.head(1), "survival", t=[0, *deaths.index]).curves.to_matrix()[0]
    assert_allclose(survival, [1, *np.exp(-baseline["estimate"])], rtol=1e-6)
    with pytest.warns(fr.FunregWarning, match="Follow-up ends"):
        assert np.isnan(fit.get_prediction(part.head(1), "survival", t=[1, 1e4]).predicted[0, 1])


def test_clustered_errors_are_the_infinitesimal_jackknifes():
    """But for their small-sample correction, which only enlarges them."""
    data = DATA.assign(pair=np.arange(len(DATA)) // 5)
    data["x"] = data.groupby("pair")["x"].transform("first")
    new = pd.DataFrame({"x": [1.0], "z": [0.2]})

    def answers(fit):
        return np.append(fit.params, fit.get_prediction(new, "survival", t=[3]).predicted)

    formula = "Surv(month, event) ~ x + z"
    fit = fr.gam(formula, data, "cox").fit(groups="pair")
    nudged = [cox(formula, data, sampling_weights=1 + 1e-5 * (data["pair"] == pair)) for pair in range(40)]
    jackknife = np.linalg.norm([(answers(one) - answers(fit)) / 1e-5 for one in nudged], axis=0)
    ratios = np.append(fit.bse, fit.get_prediction(new, "survival", t=[3]).se) / jackknife
    assert ((ratios > 0.98) & (ratios < 1.12)).all(), ratios


def test_martingale_residuals_solve_the_score_equations():
    fit = cox("Surv(8 * entry, month, event) ~ x + z + strata(g)")
    assert_allclose(fit.resid_martingale @ X, 0, atol=1e-6)
    assert_allclose(fit.resid_martingale.groupby(DATA["g"]).sum(), 0, atol=1e-8)


@settings(max_examples=5)
@given(st.floats(0.2, 3), st.floats(-6, 6), st.integers(0, 100))
@pytest.mark.filterwarnings("ignore:The hazard ratios of predict")
def test_only_the_order_of_times_matters(power, log_unit, seed):
    changed = DATA.assign(time=DATA["time"] ** power, x=1e4 + DATA["x"] * 10**log_unit).sample(
        frac=1, random_state=seed
    )
    first, second = (cox("Surv(time, event) ~ x + s(z, k=5)", data) for data in (DATA, changed))
    assert_allclose(first.resid_martingale, second.resid_martingale.sort_index(), atol=1e-3)


def test_a_frailty_is_recovered():
    rng = np.random.default_rng(0)
    site = np.arange(600) % 30
    frailty = rng.normal(0, 0.8, 30)
    fit = cox("Surv(t, e) ~ re(site)", {"t": rng.exponential(np.exp(-frailty[site])), "e": site >= 0, "site": site})
    assert fit.sp.iloc[0] ** -0.5 == pytest.approx(frailty.std(), rel=0.2)
    assert np.corrcoef(fit.effect("re(site)")["estimate"], frailty)[0, 1] > 0.9


def test_hazards_that_cross_are_flagged():
    rng = np.random.default_rng(0)
    arm = np.arange(300) % 2
    data = {"t": rng.weibull(1 + 1.5 * arm), "e": arm >= 0, "arm": arm, "x": rng.normal(size=300)}
    checks = cox("Surv(t, e) ~ arm + x", data).diagnose()
    pvalues = checks.proportional_hazards["pvalue"]
    assert pvalues["arm"] < 1e-6 < 0.05 < pvalues["x"]
    assert "The effect of arm changes with time" in repr(checks)


def test_the_test_of_proportional_hazards_is_the_score_test_of_split_follow_up():
    data = DATA[["month", "event", "x"]].assign(month=np.minimum(DATA["month"], 6))
    ranks = data.query("event == 1")["month"].rank(pct=True).groupby(data["month"]).first()
    split = data.loc[data.index.repeat(data["month"].astype(int))]
    stop = split.groupby(level=0).cumcount() + 1
    columns = np.column_stack([split["x"], split["x"] * stop.map(ranks)])
    model = sm.PHReg(
        stop.to_numpy(),
        columns,
        (split["event"] * (stop == split["month"])).to_numpy(),
        stop.to_numpy() - 0.5,
        ties="efron",
    )
    fit = cox("Surv(month, event) ~ x", data)
    null = np.array([fit.params["x"], 0])
    want = -model.score(null) @ np.linalg.solve(model.hessian(null), model.score(null))
    assert fit.diagnose().proportional_hazards.loc["x", "statistic"] == pytest.approx(want, rel=1e-5)


def test_curves_that_run_to_the_event_warn():
    formula = "Surv(futime, status == 'dead') ~ fpc(albumin, n_components=1)"
    for data in (fr.datasets.load_pbc(), fr.datasets.load_pbc(max_day=800)):
        with pytest.warns(fr.FunregWarning, match="gives the outcome away"):
            cox(formula, data)
    assert cox(formula, data.query("futime > 800")).converged


def test_a_level_without_events_is_separation():
    with pytest.warns(fr.FunregWarning, match="separation"):
        assert not cox("Surv(time, event * (g != 'c')) ~ g").converged


def test_what_the_strata_hold_constant_is_aliased():
    with pytest.warns(fr.FunregWarning, match="Aliased.*site"):
        assert np.isnan(cox("Surv(time, event) ~ x + site + strata(site)").params["site"])


def test_cross_validation_and_boosting():
    scores = fr.cross_validate(fr.gam("Surv(time, event) ~ x + z", DATA, "cox"), cv=4, seed=0)
    fit = cox("Surv(time, event) ~ x + z")
    assert fit.concordance - 0.05 < scores.concordance < fit.concordance + 0.02
    assert np.isnan([scores.rmse, scores.auc, scores.log_loss]).all()
    assert len(scores.plot().axes[0].lines) == 3

    model = fr.boost("Surv(time, event) ~ x + z", DATA, "cox", step=0.5)
    boosted = model.fit(150)
    assert_allclose(boosted.params[["x", "z"]], fit.params, rtol=1e-3)
    assert boosted.risk.iloc[-1] == pytest.approx(-2 * fit.llf / len(DATA))
    assert model.cv(30, "kfold", 3, seed=0).best_iteration > 0
    assert fr.cross_validate(model, cv=4, seed=0).concordance == pytest.approx(scores.concordance, abs=0.01)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(time, 0 * event) ~ x", "0 \\* event has no events"),
        ("Surv(time, event + 1) ~ x", "holds 2.*== 2"),
        ("Surv(time, entry, event) ~ x", "entry is not after time"),
        ("Surv(x, event) ~ z", "x is negative"),
        ("Surv(time) ~ x", "write Surv"),
        ("Surv(time, g) ~ x", "g holds labels"),
        ("time ~ x", "needs Surv"),
        ("Surv(time, event) ~ strata(g)", "has no terms"),
        ("Surv(time, event) ~ x:strata(g)", "strata\\(g\\) \\+ x:g"),
    ],
)
def test_bad_input_is_refused(formula, message):
    with pytest.raises(fr.FunregError, match=message):
        cox(formula)


@pytest.mark.parametrize(
    ("model", "right"), [(fr.gam, "x"), (fr.boost, "x"), (fr.kernel, "X"), (fr.fam, "fpc(X)"), (fr.fame, "index(X)")]
)
def test_other_models_refuse_survival_times(model, right):
    with pytest.raises(fr.FunregError, match="family='cox'"):
        model(f"Surv(time, event) ~ {right}", DATA).fit()
