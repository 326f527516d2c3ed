"""Mixed models of a scalar response: the notation, the variance components and the degrees of freedom."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import funreg as fr
from funreg.designs import CodedDesign
from tests.cases import make_data, with_responses
from tests.lme4.compare import make_data as make_trials

DATA = with_responses(make_data(150))
TRIALS = make_trials(12)
CLOSE = {"rtol": 1e-4, "atol": 1e-6}


def notes(fit):
    return " ".join(fit.summary().as_text().split())


# The notation


@pytest.mark.parametrize("response", ["y", "curve(Y, k=4)"])
@pytest.mark.parametrize(
    ("bars", "calls"),
    [
        ("(1 | site)", "re(site)"),
        ("(1 | site) + re(site)", "re(site)"),
        ("(0 + x | site)", "re(site, by=x)"),
        ("(x - 1 | site)", "re(site, by=x)"),
        ("(1 + x || site)", "re(site) + re(site, by=x)"),
        ("(1 | site/hit)", "re(site) + re(site:hit)"),
        ("(1 | site:hit)", "re(site:hit)"),
    ],
)
@pytest.mark.filterwarnings("ignore:Too few clusters", "ignore:The basis along t")
def test_a_bar_is_the_same_as_re(response, bars, calls):
    got, want = (fr.gam(f"{response} ~ x + {terms}", DATA).fit() for terms in (bars, calls))
    pd.testing.assert_series_equal(got.params, want.params)
    pd.testing.assert_series_equal(got.bse, want.bse)
    pd.testing.assert_frame_equal(got.effect(got.edf.index[-1]), want.effect(want.edf.index[-1]))


def test_a_term_is_found_by_any_of_its_spellings():
    fit = fr.gam("y ~ (1 + x | site) + (z || g)", DATA).fit()
    assert fit.edf.index.tolist() == ["Intercept", "(x | site)", "re(g)", "re(g):z"]
    for typed, label in [("(1+x|site)", "(x | site)"), ("(1 | g)", "re(g)"), ("(0 + z | g)", "re(g):z")]:
        pd.testing.assert_frame_equal(fit.effect(typed), fit.effect(label))


def test_a_row_that_lacks_only_its_slope_is_dropped():
    data = DATA.assign(x=DATA["x"].mask(DATA.index < 5))
    got, want = (fr.gam("y ~ (center(x) | site)", table).fit() for table in (data, data[5:]))
    pd.testing.assert_series_equal(got.fittedvalues, want.fittedvalues)
    assert_allclose(got.predict(data[4:6]), [np.nan, want.fittedvalues[5]])


def test_a_dot_keeps_a_slope_and_leaves_out_its_factor():
    fit = fr.gam("y ~ . + (x | site)", DATA[["y", "x", "z", "site"]]).fit()
    assert fit.edf.index.tolist() == ["Intercept", "x", "z", "(x | site)"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + 1 | site", "inside the parentheses"),
        ("y ~ (1 | site + g)", r"\(1 \| g\) \+ \(1 \| h\)"),
        ("y ~ (1 | site * g)", "one factor"),
        ("y ~ (1 | 1)", "one factor"),
        ("y ~ (0 | site)", "no terms"),
        ("y ~ (. | site)", "cannot hold"),
        ("y ~ (s(z) | site)", "ordinary terms"),
        ("y ~ ((1 | g) | site)", "ordinary terms"),
        ("y ~ x:(1 | site)", "interaction"),
        ("y ~ (x + I(2 * x) | site)", "collinear"),
        ("y ~ (X | site)", "holds curves"),
    ],
)
def test_what_has_no_meaning_is_refused(formula, message):
    with pytest.raises(fr.FunregError, match=message):
        fr.gam(formula, DATA).fit()


@pytest.mark.parametrize(("model", "term"), [(fr.boost, "x"), (fr.fame, "index(X)")])
def test_other_models_refuse_a_correlation(model, term):
    with pytest.raises(fr.FunregError, match=r"need fr\.gam"):
        model(f"y ~ {term} + (x | site)", DATA).fit()


# Correlated effects


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("y", {"weights": "v"}),
        ("hit", {"family": "binomial"}),
        ("over", {"family": "negative_binomial"}),
        ("cost", {"family": "gamma", "link": "log"}),
        ("share", {"family": "beta"}),
        ("claim", {"family": "tweedie"}),
        ("heavy", {"family": "student_t"}),
        ("grade", {"family": "ordinal"}),
        ("kind", {"family": "multinomial"}),
        ("uneven", {"sigma": "~ x"}),
        ("Surv(time, event)", {"family": "cox"}),
    ],
)
def test_the_origin_and_unit_of_a_slope_change_nothing(response, options, tmp_path):
    """That is so only if the intercept and the slope may have any covariance."""
    near, far = (
        fr.gam(f"{response} ~ z + (w | site)", DATA.assign(w=w), **options).fit()
        for w in (DATA["x"], 2e6 - 1e3 * DATA["x"])
    )
    assert near.converged and far.converged
    pd.testing.assert_frame_equal(near.get_prediction().summary_frame(), far.get_prediction().summary_frame(), **CLOSE)
    slopes = [fit.variance_components().iloc[1][["estimate", "lower", "upper"]].astype(float) for fit in (near, far)]
    assert_allclose(slopes[0], 1e3 * slopes[1], rtol=1e-3)
    near.save(tmp_path / "fit.funreg")
    assert notes(fr.load(tmp_path / "fit.funreg")) == notes(near)


def test_effects_add_up_to_the_prediction_and_a_new_level_has_their_covariance():
    fit = fr.gam("y ~ x + (x | subject)", TRIALS).fit()
    effects = fit.effect("(x | subject)").pivot(index="subject", columns="coefficient", values="estimate")
    own = effects.loc[TRIALS["subject"]].to_numpy()
    population = fit.predict(exclude="(x | subject)")
    assert_allclose(fit.fittedvalues - population, own[:, 0] + own[:, 1] * TRIALS["x"])

    new = TRIALS.head(5).assign(subject=99)
    assert_allclose(fit.predict(new), population[:5])
    first, second, correlation, _ = fit.variance_components()["estimate"]
    want = first**2 + 2 * correlation * first * second * new["x"] + (second * new["x"]) ** 2
    assert_allclose(fit.get_prediction(new)._observations.of_new_levels, want, rtol=1e-4)
    assert [ax.get_title()[-9:] for ax in fit.plot("(x | subject)").axes] == ["Intercept", "cient = x"]


def test_given_smoothing_parameters_leave_the_axes_to_be_found():
    model = fr.gam("y ~ x + (x | subject)", TRIALS)
    fit = model.fit()
    again = model.fit(sp=fit.sp)
    assert_allclose(again.fittedvalues, fit.fittedvalues, **CLOSE)
    assert again.variance_components()["lower"][:3].isna().all()
    with pytest.raises(fr.FunregError, match="positive sp"):
        model.fit(sp=[1.0, np.nan])


def test_collinear_columns_leave_a_shared_correlated_effect_as_it_is():
    right = "(x | item) + (1 | subject:visit)"
    plain = fr.gam(f"y ~ z + {right}", TRIALS).fit("ML")
    far = fr.gam(f"y ~ I(z + 1e6) + {right}", TRIALS).fit("ML")
    assert_allclose(far.fittedvalues, plain.fittedvalues, **CLOSE)
    pd.testing.assert_frame_equal(far.effect("(x | item)"), plain.effect("(x | item)"), **CLOSE)


# Variance components and degrees of freedom


def balanced(seed, between=1.0, subjects=6, each=8):
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(subjects), each)
    y = between * rng.normal(size=subjects)[subject] + rng.normal(size=len(subject))
    return pd.DataFrame({"y": y, "subject": subject, "treated": subject % 2, "late": np.arange(len(y)) % 2})


@pytest.mark.parametrize("seed", range(3))
def test_a_balanced_design_gets_the_exact_tests(seed, tmp_path):
    data = balanced(seed, between=3)
    fit = fr.gam("y ~ treated + late + (1 | subject)", data).fit()
    fit.save(tmp_path / "fit.funreg")
    means = data.groupby("subject")["y"].mean().to_numpy()
    exact = stats.ttest_ind(means[1::2], means[::2])
    within = fr.gam("y ~ late + C(subject)", data).fit()
    for each in (fit, fr.load(tmp_path / "fit.funreg")):
        assert_allclose(each.pvalues[["treated", "late"]], [exact.pvalue, within.pvalues["late"]], rtol=1e-4)
        assert_allclose(each.t_test("treated, late").df_denom, [4, within.df_resid], rtol=1e-4)
        assert_allclose(each.effect("treated").loc[0, ["lower", "upper"]], exact.confidence_interval(), rtol=1e-4)
        assert fr.anova(each).loc["treated", "pvalue"] == pytest.approx(exact.pvalue, rel=1e-4)
        prediction = each.get_prediction({"treated": [1], "late": [0.5]}, exclude="re(subject)")
        assert_allclose(np.ptp(prediction.conf_int()) / prediction.se, 2 * stats.t.ppf(0.975, 4), rtol=1e-4)

        table = each.variance_components()
        variance = np.mean([means[::2].var(ddof=1), means[1::2].var(ddof=1)]) - within.scale / 8
        assert_allclose(table["estimate"] ** 2, [variance, within.scale], rtol=1e-4)
        assert table["share"][0] == pytest.approx(variance / (variance + within.scale), rel=1e-4)
        limits = within.deviance / stats.chi2.ppf([0.975, 0.025], within.df_resid)
        assert_allclose(table.loc[1, ["lower", "upper"]].astype(float) ** 2, limits, rtol=1e-4)


def test_a_row_may_span_the_levels():
    """The mean of all the subjects' own levels is the mean of the data, whose error is all residual."""
    fit = fr.gam("y ~ (1 | subject)", balanced(0, between=30)).fit()
    rows = np.array([np.eye(7)[0], [1, *[1 / 6] * 6]])
    assert_allclose(fit._fit.degrees_of_freedom(rows), [5, 42], rtol=1e-3)


def test_the_levels_of_a_small_variance_keep_short_intervals():
    data = balanced(0, between=0, subjects=12)
    means = data.groupby("subject")["y"].transform("mean")
    data["y"] += means * (np.sqrt(1.1 * (data["y"] - means).var() * 95 / 84 / (means.var() * 95 / 11)) - 1)  # F = 1.1
    fit = fr.gam("y ~ (1 | subject)", data).fit()
    plain = fr.gam("y ~ C(subject)", data).fit()
    assert fit.t_test(np.eye(13)[1]).df_denom == 4
    assert (np.ptp(fit.get_prediction().conf_int(), axis=1) < np.ptp(plain.get_prediction().conf_int(), axis=1)).all()


def test_naming_the_covariance_keeps_the_residual_degrees_of_freedom():
    fit = fr.gam("y ~ treated + (1 | subject)", balanced(0)).fit(cov_type="bayesian")
    assert fit.t_test("treated").df_denom == fit.df_resid
    assert "Satterthwaite" not in notes(fit)


@pytest.mark.parametrize(("family", "method"), [("gaussian", "GCV"), ("poisson", "REML")])
def test_other_fits_count_the_subjects_too(family, method):
    data = balanced(1, between=3)
    data["y"] = np.random.default_rng(0).poisson(np.exp(4 + data["y"].groupby(data["subject"]).transform("mean") / 6))
    fit = fr.gam("y ~ treated + (1 | subject)", data, family).fit(method)
    assert fit.t_test("treated").df_denom == pytest.approx(4, rel=0.05)


def test_a_smooth_between_subjects_is_tested_against_them():
    data = balanced(2, between=3, subjects=9).assign(age=lambda data: data["subject"] ** 1.5)
    straight = fr.gam("y ~ s(age, k=4) + (1 | subject)", data).fit(sp={"s(age)": 1e12})
    means = data.groupby("age")["y"].mean()
    assert straight.smooth_table["pvalue"].iloc[0] == pytest.approx(stats.linregress(means.index, means).pvalue, 1e-3)


def test_the_intervals_cover():
    truth = np.array([1.0, 0.5, 0.6, 1.0])
    covered = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        g = rng.integers(0, 15, 150)
        x, effects = rng.normal(size=150), rng.normal(size=(15, 2)) @ [[1, 0.3], [0, 0.4]]
        y = effects[g, 0] + x * effects[g, 1] + rng.normal(size=150)
        table = fr.gam("y ~ x + (x | g)", {"y": y, "x": x, "g": g}).fit().variance_components(alpha=0.2)
        assert table["share"].sum() == pytest.approx(1)
        covered.append((table["lower"] <= truth) & (truth <= table["upper"]))
    assert_allclose(np.mean(covered, axis=0), 0.8, atol=0.15)  # three standard errors


def test_a_boundary_is_said_plainly():
    data = balanced(0)
    data["y"] -= 0.9 * data.groupby("subject")["y"].transform("mean")
    fit = fr.gam("y ~ (1 | subject)", data).fit()
    estimate, lower, upper = fit.variance_components().loc[0, ["estimate", "lower", "upper"]]
    assert estimate == lower == 0 < upper < np.inf
    assert "re(subject) is estimated as zero" in notes(fit)
    assert fit.bse["Intercept"] == pytest.approx(data["y"].sem(), rel=1e-4)

    rng = np.random.default_rng(0)
    own = rng.normal(size=6)[data["subject"]] * (2 - 3 * data["late"])
    data["y"] += own - data.groupby(["subject", "late"])["y"].transform("mean")
    fit = fr.gam("y ~ late + (late | subject)", data).fit()
    estimate, lower, upper = fit.variance_components().loc[2, ["estimate", "lower", "upper"]]
    assert estimate == pytest.approx(-1) and lower == -1 < upper < 1
    assert "a correlation of ±1" in notes(fit)


def test_too_few_levels_are_said_plainly():
    for subjects in (4, 5):
        fit = fr.gam("y ~ (1 | subject)", balanced(0, subjects=subjects)).fit()
        assert (f"subject has only {subjects} levels" in notes(fit)) == (subjects == 4)


@pytest.mark.parametrize("right", ["C(subject) + (1 | subject)", "(1 | row)", "(1 | subject) + (late | subject)"])
def test_a_variance_that_the_data_cannot_show_is_missing(right):
    fit = fr.gam(f"y ~ {right}", balanced(0).assign(row=np.arange(48))).fit()
    assert fit.variance_components().loc[0, ["estimate", "lower", "upper", "share"]].isna().all()
    assert "do not determine the variance" in notes(fit)


def test_the_residual_of_other_families():
    binary, counts = (
        fr.gam(f"{response} ~ (1 | site)", DATA, family).fit().variance_components().iloc[-1]
        for response, family in [("hit", "binomial"), ("count", "quasipoisson")]
    )
    assert binary["group"] == "Residual" and binary["estimate"] == pytest.approx(stats.logistic.std())
    assert counts["lower"] < counts["estimate"] < counts["upper"] and np.isnan(binary["lower"])


def test_the_plot_shows_the_table():
    fit = fr.gam("y ~ x + (x | subject)", TRIALS).fit()
    deviations, correlations = fit.plot_variance_components().axes
    table = fit.variance_components()
    assert_allclose(deviations.lines[0].get_xdata(), table["estimate"][[0, 1, 3]])
    assert_allclose(correlations.collections[0].get_segments()[0][:, 0], table.loc[2, ["lower", "upper"]].astype(float))


@pytest.mark.parametrize("formula", ["y ~ x", "Y ~ x"])
def test_a_fit_without_components_says_why(formula):
    with pytest.raises(fr.FunregError, match="no random effects"):
        fr.gam(formula, DATA).fit().variance_components()


def test_a_long_table_of_curves_is_pointed_out():
    rng = np.random.default_rng(0)
    curves = rng.normal(size=(8, 40)).cumsum(axis=1)
    data = pd.DataFrame({"y": curves.ravel(), "subject": np.arange(320) // 40, "t": np.arange(320) % 40})
    for table in (data, data.sort_values("t", kind="stable")):
        with pytest.warns(fr.FunregWarning, match="within subject have a correlation of 0.[89].*from_long"):
            fr.gam("y ~ t + (1 | subject)", table).fit()
    independent = balanced(0, each=40)
    quiet = [fr.gam("y ~ (1 | subject)", table).fit() for table in (independent, independent.sort_values("y"))]
    quiet.append(fr.gam("y ~ t + (1 | subject)", data).fit(groups="subject"))
    assert not any("neighbouring" in notes(fit) for fit in quiet)


# The routes for many levels


def readings(fit, new):
    return [
        fit.params.to_frame(),
        fit.conf_int(),
        fit.cov_params(),
        fit.variance_components(),
        fit.smooth_table,
        fit.get_prediction(new).summary_frame(obs=fit._fit.layout.response.is_by_row),
        fit.effect(fit.edf.index[-1]),
        pd.DataFrame([[fit.aic, float(fit.f_test(np.eye(len(fit.params))[[0, -1]]).pvalue)]]),
    ]


def assert_same_readings(first, second, new):
    for got, want in zip(readings(first, new), readings(second, new), strict=True):
        pd.testing.assert_frame_equal(got, want, rtol=2e-3, atol=2e-5)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ x + (1 | subject/visit)", "gaussian"),
        ("y ~ x + (1 | item) + (x | subject/visit)", "gaussian"),
        ("y > 0.5 ~ x + (1 | subject/visit/hard)", "binomial"),
    ],
)
def test_laying_visits_out_by_subject_changes_nothing(formula, family, monkeypatch, tmp_path):
    data = make_trials(30)
    monkeypatch.setattr("funreg.layout.random_curves._SLIGHT_COST", np.inf)
    plain = fr.gam(formula, data, family).fit()
    monkeypatch.setattr("funreg.layout.random_curves._SLIGHT_COST", 0)
    nested = fr.gam(formula, data, family).fit()
    assert len(nested._fit.coef) > len(plain._fit.coef) == len(nested.params)
    nested.save(tmp_path / "fit.funreg")
    new = pd.concat([data.head(3), data.head(2).assign(visit=9), data.head(2).assign(subject=99)], ignore_index=True)
    assert_same_readings(nested, plain, new)
    assert_same_readings(fr.load(tmp_path / "fit.funreg"), plain, new)


@pytest.mark.filterwarnings("ignore:Too few clusters", "ignore:The hazard ratios")
@pytest.mark.parametrize(
    ("left", "family", "options"),
    [
        ("y", "gaussian", {}),
        ("y", "gaussian", {"groups": "subject"}),
        ("y > 0.5", "binomial", {"method": "ML"}),
        ("f", "multinomial", {"sp": 2.0}),
        ("Surv(np.ceil(np.exp(y)), z < 1)", "cox", {}),
    ],
)
def test_sparse_columns_change_nothing(left, family, options, monkeypatch):
    formula = f"{left} ~ I(z + 1e4) + (1 | subject:visit) + (x | item)"
    plain = fr.gam(formula, TRIALS, family).fit(**options)
    monkeypatch.setattr("funreg.layout.block.FEWEST_CODED", 2)
    for name in ("designs.arrow._FEWEST_SPARSE", "designs.arrow._SPARSE_COST", "engine.partial._SPARSE_RATIO"):
        monkeypatch.setattr(f"funreg.{name}", 0)
    monkeypatch.setattr("funreg.engine.risk_sets._WIDE", 2)
    sparse = fr.gam(formula, TRIALS, family).fit(**options)
    (design,) = sparse._fit.sample.collect(lambda chunk: chunk.design)
    assert isinstance(getattr(design, "shared", design), CodedDesign)
    new = TRIALS.head(4).assign(item=[0, 1, 99, 2])
    assert_same_readings(sparse, plain, new)
    assert_allclose(
        *(fit.predict(new, "linear", exclude="(x | item)") for fit in (sparse, plain)), rtol=1e-4, atol=1e-4
    )


def test_a_nested_factor_predicts_without_the_column_of_an_excluded_outer_one():
    rng = np.random.default_rng(0)
    room = np.arange(1500).repeat(2)
    data = pd.DataFrame({"room": room, "school": room // 5})
    data["y"] = rng.normal(size=1500)[room] + rng.normal(size=300)[room // 5] + rng.normal(size=3000)
    fit = fr.gam("y ~ re(school) + re(room)", data).fit()
    assert len(fit._fit.layout.grouped) == 2
    own = fit.effect("re(room)")["estimate"].to_numpy()[[3, 700]]
    found = fit.get_prediction({"room": [3, 700, -1]}, exclude="re(school)")
    assert_allclose(found.predicted, fit.params["Intercept"] + np.append(own, 0))
    with pytest.warns(fr.FunregWarning, match="another level of school"):
        fit.predict({"room": [3], "school": [9]})
