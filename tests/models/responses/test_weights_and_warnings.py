"""Sampling weights, and the checks of a family's variance."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import funreg as fr
from tests.cases import make_data, with_responses

DATA = with_responses(make_data(300)).assign(w=lambda data: 1e4 * data["v"] ** 2, unit=np.arange(300) // 3)
X = sm.add_constant(DATA[["x", "z"]]).to_numpy()


def test_a_survey_has_the_weighted_estimate_and_the_sandwich_of_its_units():
    fit = fr.gam("hit ~ x + z", DATA, "binomial", sampling_weights="w").fit(groups="unit")
    want = sm.GLM(DATA["hit"], X, sm.families.Binomial(), var_weights=DATA["w"]).fit()
    scores = (DATA["w"] * want.resid_response).to_numpy()[:, None] * X
    errors = np.linalg.norm(scores.reshape(-1, 3, 3).sum(axis=1) @ want.cov_params().to_numpy(), axis=0)
    assert_allclose(fit.params, want.params, rtol=1e-6)
    assert_allclose(fit.bse / errors, 1.02, atol=0.02)  # by the small-sample correction
    assert np.isnan(fit.aic)


@settings(max_examples=2)
@given(log_scale=st.floats(-9, 3))
@pytest.mark.parametrize(
    ("left", "family"),
    [("y", "gaussian"), ("hit", "binomial"), ("claim", "tweedie"), ("grade", "ordinal"), ("Surv(time, event)", "cox")],
)
def test_the_scale_of_sampling_weights_changes_nothing(left, family, log_scale):
    first, second = (
        fr.gam(f"{left} ~ s(z, k=6) + x", DATA, family, sampling_weights=weights).fit()
        for weights in ("w", DATA["w"] * 10**log_scale)
    )
    assert_allclose(first.conf_int(), second.conf_int(), atol=1e-5)
    assert_allclose(first.smooth_table, second.smooth_table, rtol=1e-4)
    assert first.scale == pytest.approx(second.scale)


@pytest.mark.parametrize(("left", "options"), [("claim", {"family": "tweedie"}), ("uneven", {"sigma": "~ x"})])
def test_sampling_weights_count_members_and_not_precision(left, options):
    counts = DATA["v"].round()
    weighted = fr.gam(f"{left} ~ x", DATA, sampling_weights=counts, **options).fit("ML")
    repeated = fr.gam(f"{left} ~ x", DATA.loc[DATA.index.repeat(counts)], **options).fit("ML")
    assert_allclose([*weighted.params, weighted.scale], [*repeated.params, repeated.scale], rtol=1e-4)


def test_sampling_weights_refuse_what_would_undo_them():
    with pytest.raises(fr.FunregError, match="needs a sandwich"):
        fr.gam("y ~ x", DATA, sampling_weights="w").fit(cov_type="bayesian")
    with pytest.raises(fr.FunregError, match="not both"):
        fr.gam("y ~ x", DATA, weights="v", sampling_weights="w")
    with pytest.raises(fr.FunregError, match="negative"):
        fr.gam("y ~ x", DATA, sampling_weights="x").fit()


@pytest.mark.parametrize(
    ("left", "family"), [("hit", "binomial"), ("kind", "multinomial"), ("Surv(time, event)", "cox")]
)
def test_weights_that_cannot_be_counts_warn(left, family):
    with pytest.warns(fr.FunregWarning, match="sampling_weights="):
        fr.gam(f"{left} ~ x", DATA, family, weights="w").fit()
    assert fr.gam(f"{left} ~ x", DATA, family, weights=DATA["v"].round()).fit().converged


@pytest.mark.parametrize(
    ("left", "family"), [("share", "beta"), ("heavy", "student_t"), ("hit", "poisson"), ("hit", "binomial")]
)
def test_survey_weights_warn_in_every_family_that_counts_them_even_if_rounded(left, family):
    for weights, reason in [("w", "not whole"), (DATA["w"].round(), "very large")]:
        with pytest.warns(fr.FunregWarning, match=f"{reason}.*sampling_weights"):
            fr.gam(f"{left} ~ x", DATA, family, weights=weights).fit()


@pytest.mark.parametrize(
    ("formula", "options", "reason"),
    [
        ("I(1 * (x > 0) + (x > 1)) ~ x", {"family": "ordinal"}, "separation"),
        ("Surv(time, x == x.max()) ~ x", {"family": "cox"}, "separation"),
        ("Surv(time, event) ~ I(x + 2000)", {"family": "cox"}, r"center\(year\)"),
        ("I(y * (z > 0.8)) ~ x", {"family": "student_t"}, "Most values.*tweedie"),
        ("I(x ** 3) ~ z", {"sigma": "~ v"}, "heavy tails.*cluster"),
    ],
)
def test_fits_that_would_mislead_warn(formula, options, reason):
    with pytest.warns(fr.FunregWarning, match=reason):
        fr.gam(formula, DATA, **options).fit()


def test_a_null_term_of_sigma_holds_its_size_under_heavy_tails_when_clustered():
    pvalues = []
    for rng in map(np.random.default_rng, range(60)):
        data = {"y": rng.standard_t(4, 200), "z": rng.uniform(size=200)}
        fit = fr.gam("y ~ 1", data, sigma="~ s(z, bs='cr', k=6)").fit(cov_type="cluster")
        pvalues.append(fit.smooth_table["pvalue"].iloc[0])
    assert stats.kstest(pvalues, "uniform").pvalue > 0.05


def test_overdispersion_warns_with_a_remedy_that_works():
    rng = np.random.default_rng(0)
    chance = rng.beta(3, 3, 300)
    data = DATA.assign(extra=rng.binomial(10, chance), plain=rng.binomial(10, 0.5, 300), rare=rng.poisson(0.05, 300))
    for left, family in [("over", "poisson"), ("cbind(extra, 10 - extra)", "binomial")]:
        with pytest.warns(fr.FunregWarning, match=f"overdispersed.*'quasi{family}'"):
            assert "overdispersed" in str(fr.gam(f"{left} ~ x", data, family).fit().summary())
        assert fr.gam(f"{left} ~ x", data, f"quasi{family}").fit().scale > 2
    quiet = [
        fr.gam("cbind(plain, 10 - plain) ~ x", data, "binomial").fit(),
        fr.gam("rare ~ x", data, "poisson", weights=np.full(300, 5)).fit(),
        fr.gam("hit ~ x", data, "binomial", weights=np.full(300, 5)).fit(),
        fr.gam("over ~ x", data, "poisson").fit(cov_type="cluster"),
    ]
    assert not any("overdispersed" in str(fit.summary()) for fit in quiet)


@pytest.mark.parametrize(
    ("response", "options", "flags", "remedy"),
    [
        ("normal", {}, [False, False], "plot"),
        ("spread", {}, [True, False], "sigma="),
        ("tailed", {}, [False, True], "student_t"),
        ("spread", {"sigma": "~ z"}, [False, False], "plot"),
        ("tailed", {"family": "student_t"}, [False], "plot"),
        ("Uneven", {}, [True, False], "sigma="),
        ("Heavy", {}, [False, True], "student_t"),
    ],
)
def test_diagnose_flags_unequal_variances_and_heavy_tails(response, options, flags, remedy):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=300)
    data = DATA.assign(normal=noise, spread=noise * np.exp(2 * DATA["z"]), tailed=rng.standard_t(3, 300))
    checks = fr.gam(f"{response} ~ x + z", data, **options).fit().diagnose()
    assert checks.assumptions["flagged"].tolist() == flags
    assert remedy in repr(checks)
