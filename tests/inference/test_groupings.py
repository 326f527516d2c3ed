"""Nested and crossed groupings: the sandwich, the tests and the bootstrap, against closed forms and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import funreg as fr
from funreg.inference.groupings import inclusion_exclusion, outermost
from tests.cases import T, random_curves
from tests.inference.test_sandwich import assert_same_covariance, cl2, dense


def crossed(subjects=14, items=10, seed=0, kept=1.0):
    """Subjects, half of them treated, see items, half of them hard. No fixed term has an effect."""
    rng = np.random.default_rng(seed)
    subject, item = np.divmod(np.arange(subjects * items), items)
    x = rng.normal(size=len(item))
    Y = random_curves(rng, subjects, T)[subject] + random_curves(rng, items, T)[item]
    Y += x[:, None] * random_curves(rng, subjects, T)[subject] / 2 + rng.normal(size=Y.shape) / 2
    columns = {"subject": subject, "item": item, "x": x, "treated": subject % 2, "hard": item % 2, "y": Y[:, 3]}
    data = pd.DataFrame(columns | {"Y": fr.Curves(Y, T)})
    return data[rng.uniform(size=len(data)) < kept].reset_index(drop=True)


@given(st.integers(0, 1000), st.integers(1, 4))
def test_inclusion_and_exclusion_count_each_linked_pair_of_rows_once(seed, count):
    groupings = list(np.random.default_rng(seed).integers(0, 3, (count, 12)))
    counted = sum(sign * np.equal.outer(codes, codes) for sign, codes in inclusion_exclusion(groupings))
    assert_allclose(counted, np.any([np.equal.outer(codes, codes) for codes in groupings], axis=0))


def test_only_the_outermost_groupings_are_kept():
    rows = np.arange(24)
    assert list(outermost({"session": rows // 2, "item": rows % 2, "animal": rows // 6})) == ["animal", "item"]


def two_way(fit, data):
    X, residuals, S, units = dense(fit)
    clusters = [data["subject"], data["item"], data["subject"] * 1000 + data["item"]]
    by_subject, by_item, by_both = (cl2(X, residuals, S, codes.to_numpy()[units], fit.scale) for codes in clusters)
    return by_subject + by_item - by_both


@pytest.mark.parametrize("formula", ["y ~ x + treated + hard", "curve(Y, k=4) ~ treated"])
def test_two_columns_of_groups_add_their_sandwiches_less_that_of_the_cells(formula):
    data = crossed(30, 24, kept=0.25)
    fit = fr.gam(formula, data).fit(groups=["subject", "item"], sp=0.0 if "Y" in formula else None)
    expected = two_way(fit, data)
    assert_same_covariance(fit.cov_params().to_numpy(), expected, 0.05 if "Y" in formula else 3e-3)


def test_two_way_errors_are_close_to_those_of_statsmodels_in_a_large_design():
    data = crossed(80, 60, kept=0.3)
    fit = fr.gam("y ~ treated + hard", data).fit(groups=["subject", "item"])
    ols = sm.OLS(data["y"], sm.add_constant(data[["treated", "hard"]]))
    expected = ols.fit(cov_type="cluster", cov_kwds={"groups": data[["subject", "item"]].to_numpy()})
    assert_allclose(fit.bse, expected.bse, rtol=0.03)


def test_nested_columns_of_groups_mean_the_outer_one():
    data = crossed().assign(session=lambda data: 2 * data["subject"] + data["hard"])
    both, outer = (fr.gam("y ~ x + treated", data).fit(groups=groups) for groups in (["session", "subject"], "subject"))
    assert_allclose(both.pvalues, outer.pvalues)


@pytest.mark.parametrize(("term", "factor"), [("treated", "subject"), ("hard", "item")])
def test_an_effect_between_crossed_levels_has_the_error_of_their_mean_curves(term, factor):
    data = crossed(24, 20)
    fit = fr.gam("Y ~ treated + hard + (1 | subject) + (1 | item)", data).fit()
    means = pd.DataFrame(data["Y"].curves.to_matrix()).groupby(data[factor]).mean()
    errors = np.hypot(means[::2].sem(), means[1::2].sem())
    assert 0.8 < fit.effect(term)["se"].mean() / errors.mean() < 1.25


def test_an_effect_between_items_is_bootstrapped_by_items_too():
    data = crossed(12, 20)
    fit = fr.gam("y ~ hard", data).fit(groups=["subject", "item"])
    assert fit.bootstrap(200, seed=0).effect("hard")["se"].item() == pytest.approx(fit.bse["hard"], rel=0.25)


def test_the_permutation_statistic_of_pairs_is_the_paired_t_test():
    data = crossed(12, 6)
    found = fr.gam("Y ~ hard + (1 | subject)", data).fit().permutation_test("hard", 19, seed=0)
    means = pd.DataFrame(data["Y"].curves.to_matrix()).groupby([data["hard"], data["subject"]]).mean()
    assert_allclose(found.table["f"], stats.ttest_rel(means.loc[0], means.loc[1]).statistic ** 2)


def test_the_permutation_statistic_between_subjects_is_the_t_test_of_their_means():
    data = crossed(12, 6, kept=0.8)
    found = fr.gam("Y ~ treated + (1 | subject)", data).fit().permutation_test("treated", 19, seed=0)
    means = pd.DataFrame(data["Y"].curves.to_matrix()).groupby(data["subject"]).mean()
    assert_allclose(found.table["f"], stats.ttest_ind(means[::2], means[1::2]).statistic ** 2)


def test_crossed_null_effects_are_seldom_found():
    found = []
    for seed in range(6):
        fit = fr.gam("Y ~ x + hard + (1 | subject) + (1 | item)", crossed(seed=seed)).fit()
        assert fit.effect("x")["se"].notna().all()
        found += [fit.smooth_table.loc[term, "pvalue"] for term in ("x", "hard")]
        found += [fit.permutation_test(term, 39, seed=0).pvalue for term in ("x", "hard")]
    assert np.mean(np.array(found) <= 0.05) < 0.15


def test_a_cox_model_refuses_crossed_groups():
    data = crossed().assign(time=lambda data: np.exp(data["y"]), event=1)
    with pytest.raises(fr.FunregError, match="crossed"):
        fr.gam("Surv(time, event) ~ x", data, "cox").fit(groups=["subject", "item"])
