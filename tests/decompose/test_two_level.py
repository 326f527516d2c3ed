"""Two-level FPCA, on simulated curves, against dense Gaussian algebra and a known truth."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import funreg as fr
from funreg.curves import quadrature_weights
from funreg.decompose import process_of
from funreg.decompose.components import own_process
from funreg.decompose.mixed import MixedModel
from funreg.decompose.process import Process
from funreg.decompose.two_level_mixed import TwoLevelModel
from funreg.decompose.variances import as_matrix
from funreg.decompose.visits import Visits
from tests.decompose.processes import BETWEEN, GRID, WITHIN, cosines, two_levels, waves

WIDTHS = quadrature_weights(GRID)
COUNTS = np.tile([1, 2, 3, 5], 10)


def sample(design="dense", noise=0.0, counts=COUNTS, seed=0, **options):
    return two_levels(np.random.default_rng(seed), counts, design, noise, **options)


@pytest.fixture(scope="module")
def sparse():
    curves, subject, *_ = sample("sparse", 0.3)
    return curves, subject, fr.fpca(curves, groups=subject, k=6)


def eigenvalues(covariance):
    return np.linalg.eigvalsh(covariance * np.sqrt(np.outer(WIDTHS, WIDTHS)))[::-1]


def test_balanced_exact_curves_give_the_analysis_of_variance():
    curves, subject, *_ = sample(counts=[3] * 50)
    pc = fr.fpca(curves, n_components=3, groups=subject)
    X = curves.to_matrix().reshape(50, 3, -1)
    within = np.mean([np.cov(rows.T) for rows in X], axis=0)
    between = np.cov(X.mean(axis=1).T) - within / 3
    assert (pc.method, pc.noise_variance) == ("svd", 0)
    assert_allclose(pc.between.eigenvalues, eigenvalues(between)[:3])
    assert_allclose(pc.within.eigenvalues, eigenvalues(within)[:3])
    totals = np.array([between.diagonal(), within.diagonal()]) @ WIDTHS
    assert_allclose(pc.variance_shares[["between", "within"]], totals / totals.sum())
    assert_allclose(pc.mean.to_matrix()[0], X.mean(axis=(0, 1)), atol=1e-12)


@pytest.mark.parametrize(("design", "noise"), [("dense", 0), ("dense", 0.5), ("gappy", 0.5), ("sparse", 0.3)])
def test_both_levels_are_recovered_though_they_are_not_orthogonal(design, noise):
    curves, subject, u, v = sample(design, noise, np.tile([1, 2, 4, 5], 75))
    pc = fr.fpca(curves, n_components=4, groups=subject)
    # A variance of 300 subjects has a standard error of 8%, and the other level adds to that.
    assert_allclose(pc.between.eigenvalues, BETWEEN, rtol=0.3)
    assert_allclose(pc.within.eigenvalues, WITHIN, rtol=0.2)
    assert pc.variance_shares["between"] == pytest.approx(u.var(0).sum() / (u.var(0).sum() + v.var(0).sum()), abs=0.03)
    assert pc.noise_variance == pytest.approx(noise**2, rel=0.1)
    for level, truth in [(pc.between, u), (pc.within, v)]:
        assert abs(np.corrcoef(level.scores[:, 0], truth[:, 0])[0, 1]) > 0.85


def dense_design(curves, between, within):
    """Of one subject's curves: the residuals, and their loadings on u and on every v."""
    points = [(curve.grid, curve.values) for curve in curves]
    residuals = np.concatenate([values - within.at(t)[0] for t, values in points])
    return residuals, np.vstack([between.at(t)[1] for t, _ in points]), [within.at(t)[1] for t, _ in points]


def test_scores_are_best_linear_predictors(sparse):
    curves, subject, pc = sparse
    rows = np.flatnonzero(subject == 3)
    residuals, A, C = dense_design(curves[rows], own_process(pc.between), own_process(pc.within))
    Z = np.hstack([A, block_diag(*C)])
    z = Z.T @ np.linalg.solve(Z @ Z.T + process_of(pc.within).noise * np.eye(len(Z)), residuals)
    u, v = z[: A.shape[1]], z[A.shape[1] :].reshape(len(rows), -1)
    assert_allclose(pc.between.scores[3], u[: pc.between.n_components] * np.sqrt(pc.between.eigenvalues))
    assert_allclose(pc.within.scores[rows], v[:, : pc.within.n_components] * np.sqrt(pc.within.eigenvalues))
    between, within = pc.transform(curves[rows], ["new"] * len(rows))
    assert_allclose(between.loc["new"], pc.between.scores[3])
    assert_allclose(within, pc.within.scores[rows])
    for level, alone in zip((pc.between, pc.within), pc.transform(curves), strict=True):
        assert_allclose(level.transform(curves), alone, atol=1e-9)


@pytest.mark.parametrize("counts", [[1, 3, 3], [14]])
def test_the_likelihood_and_its_information_match_dense_algebra(counts):
    curves, subject, *_ = sample("sparse", 0.3, counts)
    weights = 1.0 + np.arange(len(counts))
    levels = [Process(GRID, GRID, functions(GRID)[:2].T, 0.2) for functions in (cosines, waves)]
    between, within = (MixedModel.on_components(level, 2, 0) for level in levels)
    found = TwoLevelModel(within, between).sums(Visits(curves, subject, weights))
    changes = [as_matrix(np.append(unit, 0))[:2, :2] for unit in np.eye(3)]
    deviance, score, information = 0, 0, 0
    for i, weight in enumerate(weights):
        r, A, C = dense_design(curves[subject == i], *levels)
        slopes = [block_diag(*(c @ change @ c.T for c in C)) for change in changes]
        slopes += [A @ change @ A.T for change in changes] + [0.2 * np.eye(len(r))]
        inverse = np.linalg.inv(A @ A.T + block_diag(*(c @ c.T for c in C)) + slopes[-1])
        ratios = inverse @ np.array(slopes)
        deviance += weight * (r @ inverse @ r - np.linalg.slogdet(inverse)[1])
        score += weight * (r @ ratios @ inverse @ r - np.trace(ratios, axis1=1, axis2=2)) / 2
        information += weight * np.einsum("aij,bji->ab", ratios, ratios) / 2
    assert found.deviance == pytest.approx(deviance)
    likelihood = found.of_variances(1e12, 0)
    assert_allclose(likelihood.score, score, atol=1e-8)
    assert_allclose(likelihood.information, information, atol=1e-8)


@pytest.mark.parametrize(("design", "noise"), [("dense", 0), ("dense", 0.3), ("gappy", 0.3), ("sparse", 0.3)])
@given(st.integers(0, 10**6), st.sampled_from([1e-5, 1e4]))
@settings(max_examples=2)
def test_order_and_units_change_nothing(design, noise, seed, unit):
    curves, subject, *_ = sample(design, noise)
    options = {"n_components": 2, "k": 6 if design == "sparse" else None}
    pc = fr.fpca(curves, groups=subject, **options)
    order = np.random.default_rng(seed).permutation(len(curves))
    other = fr.fpca(pd.Series(unit * (curves + 7)).iloc[order], groups=pd.Series(subject), **options)
    assert_allclose(other.between.scores / unit, pc.between.scores, atol=1e-5)
    assert_allclose(other.within.scores / unit, pc.within.scores[order], atol=1e-5)


def test_exact_curves_are_rebuilt_and_a_subject_has_one_mean_curve():
    curves, subject, u, _ = sample(counts=[4] * 60)
    pc = fr.fpca(curves, pve=1, groups=subject)
    assert_allclose(pc.reconstruct(curves, subject).to_matrix(), curves.to_matrix(), atol=0.1)
    means = pc.reconstruct(curves, subject, level="between").to_matrix()
    truth = (u @ cosines(GRID))[subject]
    assert_allclose(means[::4], means[3::4])
    assert np.mean((means - truth) ** 2) < 0.1 * truth.var()


def test_an_empty_curve_is_left_out():
    curves, subject, *_ = sample()
    X = curves.to_matrix().copy()
    X[[0, 1]] = np.nan  # the only curve of one subject, and one of another's two
    pc = fr.fpca(fr.Curves(X, GRID), groups=subject)
    rest = fr.fpca(curves[2:], groups=subject[2:])
    assert np.isnan(pc.between.scores[0]).all() and np.isnan(pc.within.scores[:2]).all()
    assert_allclose(pc.between.scores[1:], rest.between.scores, atol=1e-6)
    assert_allclose(pc.within.scores[2:], rest.within.scores, atol=1e-6)


def test_whole_weights_are_repeated_subjects():
    curves, subject, *_ = sample(counts=[3] * 60)
    is_twice = subject < 20
    pc = fr.fpca(curves, n_components=2, groups=subject, weights=7.0 * (1 + is_twice))
    rows = np.r_[: len(curves), np.flatnonzero(is_twice)]
    repeated = fr.fpca(curves[rows], n_components=2, groups=np.r_[subject, -1 - subject[is_twice]])
    assert_allclose(pc.mean.to_matrix(), repeated.mean.to_matrix(), atol=1e-10)
    assert_allclose(pc.within.eigenvalues, repeated.within.eigenvalues)
    assert_allclose(pc.between.eigenvalues, repeated.between.eigenvalues, rtol=0.01)  # their divisors differ


@pytest.mark.parametrize("design", ["dense", "gappy"])
@pytest.mark.parametrize("level", ["between", "within"])
def test_a_level_without_variation_is_named(design, level):
    curves, subject, *_ = sample(design, 0.5, [3] * 100, **{level: np.zeros(4)})
    with pytest.warns(fr.FunregWarning, match=f"no clear variation {level}"):
        pc = fr.fpca(curves, groups=subject)
    assert pc.variance_shares[level] < 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda g: {"groups": np.arange(len(g))}, "No subject has two curves"),
        (lambda g: {"groups": 0 * g}, "two or more subjects"),
        (lambda g: {"groups": np.where(g == 0, np.nan, g)}, "missing for 1 curve"),
        (lambda g: {"groups": g[1:]}, "one value for each"),
        (lambda g: {"groups": "id"}, "Pass the column itself"),
        (lambda g: {"groups": g, "method": "pace"}, "has one level"),
        (lambda g: {"groups": g, "n_components": "aic"}, "one number, or two"),
        (lambda g: {"groups": g, "n_components": (2, 9)}, "9 within subjects"),
        (lambda g: {"groups": g, "scores": "integration"}, "conditional scores"),
        (lambda g: {"groups": g, "weights": 1 + np.arange(len(g))}, "belongs to a subject"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    curves, subject, *_ = sample()
    with pytest.raises(fr.FunregError, match=message):
        fr.fpca(curves, **options(subject))


def test_groups_with_other_labels_are_matched_by_position_with_a_warning():
    curves, subject, *_ = sample()
    with pytest.warns(fr.FunregWarning, match="by position"):
        pc = fr.fpca(pd.Series(curves), groups=pd.Series(-subject, 1000 + np.arange(len(subject))))
    assert pc.subjects.tolist() == list(range(-39, 1))
    assert_allclose(pc.between.scores[::-1], fr.fpca(curves, groups=subject).between.scores, atol=1e-6)


def test_it_is_saved_and_drawn_and_never_changes(sparse, tmp_path):
    curves, subject, pc = sparse
    pc.save(tmp_path / "pc.funreg")
    pc.between.scores[:] = 0
    pc.subjects.name = "spoilt"
    loaded = fr.load(tmp_path / "pc.funreg")
    assert repr(loaded) == repr(pc) and "110 curves of 40 subjects" in repr(pc)
    pd.testing.assert_index_equal(loaded.subjects, pc.subjects)
    assert_allclose(loaded.transform(curves, subject)[0], pc.between.scores)
    assert_allclose(loaded.between.bands(curves[:2])[0].to_matrix(), pc.between.bands(curves[:2])[0].to_matrix())
    assert [ax.get_title() for ax in loaded.plot("scree").axes] == [
        "between: variance explained",
        "within: variance explained",
    ]
