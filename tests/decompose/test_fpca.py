import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import funreg as fr
from funreg.curves import concatenate_curves, quadrature_weights
from funreg.curves.storage import Ragged
from funreg.decompose import Subjects, fit_fpca
from funreg.decompose.conditional import Conditional
from funreg.designs import Partitions

VARIANCES = np.array([4.0, 1.0])


def fill(pc, curves, grid):
    return Conditional(pc._process, np.empty((0, len(pc.grid)))).expected(Subjects.plain(curves), grid)


def functions(t):
    return np.array([-np.cos(np.pi * t / 10), np.sin(np.pi * t / 10)]) / np.sqrt(5)


def sample(n=100, size=41, sd=0.3, missing=0.0, seed=0):
    """Curves of rank two on one grid, and their noise-free values."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 10, size)
    truth = t + np.sin(t) + rng.normal(size=(n, 2)) * np.sqrt(VARIANCES) @ functions(t)
    values = truth + sd * rng.normal(size=truth.shape)
    values[rng.random(truth.shape) < missing] = np.nan
    return fr.Curves(values, t), truth


def sparse(n=100, seed=0):
    return fr.datasets.simulate_fam(n, design="sparse", seed=seed)["X"].array


def as_ragged(curves):
    _, times, values = curves.storage.points()
    return fr.Curves(Ragged(np.append(0, curves.storage.counts().cumsum()), times, values))


KINDS = {
    "clean": (sample(sd=0)[0], "auto"),
    "noisy": (sample()[0], "auto"),
    "noisy svd": (sample()[0], "svd"),
    "wide svd": (sample(12)[0], "svd"),
    "gappy": (sample(missing=0.2)[0], "auto"),
    "coarse": (sample(size=8, missing=0.1)[0], "auto"),
    "mostly gaps": (sample(missing=0.85)[0], "auto"),
    "sparse": (sparse(), "auto"),
    "sparse pace": (sparse(), "pace"),
    "dense pace": (sample(40, size=150)[0], "pace"),
}


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    curves, method = KINDS[request.param]
    return curves, method, fr.fpca(curves, method)


def assert_same(a, b, rows=slice(None)):
    assert a.method == b.method
    assert_allclose(a.eigenvalues, b.eigenvalues, rtol=1e-6)
    assert_allclose(a.noise_variance, b.noise_variance, rtol=1e-6)
    assert_allclose(a.mean.to_matrix(), b.mean.to_matrix(), atol=1e-6)
    assert_allclose(a.scores[rows], b.scores, atol=1e-5)


def test_eigenfunctions_are_orthonormal_and_scores_replay(case):
    curves, _, pc = case
    phi = pc.eigenfunctions.to_matrix()
    assert_allclose(phi * quadrature_weights(pc.grid) @ phi.T, np.eye(pc.n_components), atol=1e-8)
    assert (np.diff(pc.eigenvalues) <= 0).all() and pc.variance_explained.sum() >= 0.99
    assert_allclose(pickle.loads(pickle.dumps(pc)).transform(curves), pc.scores)
    assert f"{pc.variance_explained[0]:.1%}" in repr(pc)


def test_storage_does_not_matter(case):
    curves, method, pc = case
    other = fr.Curves(curves.to_matrix(), curves.grid) if curves.storage.is_ragged else as_ragged(curves)
    assert_same(pc, fr.fpca(other, method))


def test_row_order_partitions_and_empty_curves_do_not_matter(case):
    curves, method, pc = case
    order = np.random.default_rng(0).permutation(len(curves))
    shuffled = curves.take([*order, -1], allow_fill=True)
    parts = [shuffled[:5], shuffled[:0], as_ragged(shuffled[5:-1]), shuffled[-1:]]
    other = fit_fpca(Partitions(parts), method)
    assert np.isnan(other.scores[-1]).all()
    assert_allclose(other.scores[:-1], pc.scores[order], atol=1e-5)


@pytest.mark.parametrize(("scale", "stretch"), [(1e-8, 1e6), (1e8, 1e-5)])
def test_units_do_not_matter(case, scale, stretch):
    curves, method, pc = case
    other = fr.fpca(fr.Curves((curves.to_matrix() + 300) * scale, (curves.grid + 50) * stretch), method)
    assert_allclose(other.scores / scale / np.sqrt(stretch), pc.scores, atol=1e-4)
    assert_allclose(other.noise_variance / scale**2, pc.noise_variance, rtol=1e-4)


def test_filling_is_the_conditional_expectation_row_by_row(case):
    pc, new, grid = case[2], sparse(6, seed=5), np.linspace(1, 9, 7)
    filled, process = fill(pc, new, grid), pc._process
    for i, curve in enumerate(new):
        (mean, own), (centre, wanted) = process.at(curve.grid), process.at(grid)
        covariance = own @ own.T + process.nugget * np.eye(len(own))
        assert_allclose(filled[i], centre + wanted @ own.T @ np.linalg.solve(covariance, curve.values - mean), 1e-5)
        assert_allclose(fill(pc, new[i : i + 1], grid)[0], filled[i], atol=1e-8)


@given(st.integers(3, 30), st.integers(2, 30), st.integers(0, 1000))
def test_svd_is_weighted_pca(n, size, seed):
    rng = np.random.default_rng(seed)
    values, grid = rng.normal(size=(n, size)), rng.uniform(0.2, 1, size).cumsum()
    pc = fr.fpca(fr.Curves(values, grid), "svd", pve=1)
    singular = np.linalg.svd((values - values.mean(axis=0)) * np.sqrt(quadrature_weights(grid)), compute_uv=False)
    assert_allclose(pc.eigenvalues, singular[: min(n - 1, size)] ** 2 / (n - 1), rtol=1e-6)
    assert_allclose(np.cov(pc.scores.T), np.diag(pc.eigenvalues), atol=1e-8)
    assert_allclose(pc.reconstruct(fr.Curves(values, grid)).to_matrix(), values, atol=1e-7)


def test_auto_reads_the_content():
    methods = {name: fr.fpca(KINDS[name][0]).method for name in ("clean", "noisy", "gappy", "sparse")}
    assert methods == {"clean": "svd", "noisy": "spline", "gappy": "spline", "sparse": "spline"}
    rng = np.random.default_rng(0)
    rough = fr.fpca(rng.normal(size=(50, 3)) @ rng.normal(size=(3, 30)), pve=1)
    assert (rough.method, rough.n_components) == ("svd", 3)


@pytest.mark.parametrize("missing", [0, 0.3])
def test_noise_is_taken_out_of_dense_curves(missing):
    curves, truth = sample(300, sd=1, missing=missing)
    pc, exact = fr.fpca(curves), fr.fpca(fr.Curves(truth, curves.grid))
    assert pc.noise_variance == pytest.approx(1, rel=0.04)
    assert_allclose(pc.eigenvalues[:2], exact.eigenvalues, rtol=0.12)
    best = 2 / (41 * (1 - missing))  # two coefficients from each curve's points
    assert np.mean((pc.reconstruct(curves).to_matrix() - truth) ** 2) < 1.3 * best


@pytest.mark.parametrize("method", ["spline", "pace"])
def test_sparse_curves_recover_the_truth(method):
    pc = fr.fpca(sparse(3000), method, n_components=2)
    assert_allclose(pc.eigenvalues, VARIANCES, rtol=0.12)
    assert pc.noise_variance == pytest.approx(0.25, rel=0.15)
    assert_allclose(pc.mean.to_matrix()[0], pc.grid + np.sin(pc.grid), atol=0.15)
    overlap = pc.eigenfunctions.to_matrix() * functions(pc.grid) @ quadrature_weights(pc.grid)
    assert (np.abs(overlap) > 0.985).all()

    new = fr.datasets.simulate_fam(1000, design="sparse", seed=1)
    truth = pc.grid + np.sin(pc.grid) + new[["xi1", "xi2"]].to_numpy() @ functions(pc.grid)
    lower, upper = (limit.to_matrix() for limit in pc.bands(new["X"]))
    assert 0.93 < np.mean((lower < truth) & (truth < upper)) < 0.98
    lower, upper = (limit.to_matrix() for limit in pc.bands(new["X"], band="simultaneous"))
    assert np.mean(((lower < truth) & (truth < upper)).all(axis=1)) > 0.92


def test_splines_are_less_biased_by_dropout_that_depends_on_the_past():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 8)
    values = rng.normal(size=(2000, 1)) + rng.normal(0, 0.3, (2000, 8))
    values[:, 3:][values[:, :3].mean(axis=1) < 0] = np.nan
    spline, pace = (fr.fpca(fr.Curves(values, t), method) for method in ("spline", "pace"))
    assert np.abs(spline.mean.to_matrix()).mean() < np.abs(pace.mean.to_matrix()).mean() / 2
    assert abs(spline.eigenvalues[0] - 1) < abs(pace.eigenvalues[0] - 1)


def test_sharp_peaks_get_more_splines():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 600)
    truth = rng.normal(size=(80, 4)) @ np.exp(-(((t - np.array([[0.2], [0.4], [0.6], [0.8]])) / 0.01) ** 2))
    pc = fr.fpca(noisy := truth + rng.normal(0, 0.03, truth.shape))
    assert pc.method == "spline" and pc.noise_variance == pytest.approx(0.03**2, rel=0.1)
    assert np.std(pc.reconstruct(noisy).to_matrix() - truth) < 0.015


def test_a_stray_position_is_pointed_out():
    with pytest.warns(fr.FunregWarning, match="Only 1 of the curves reach the last fifth"):
        fr.fpca(concatenate_curves([sparse(), fr.Curves([[5.0]], [999])]))


def test_few_long_curves():
    curves, truth = sample(20, 3000, sd=0.5)
    pc = fr.fpca(curves)
    assert pc.n_components == 2 and pc.noise_variance == pytest.approx(0.25, rel=0.02)
    assert np.std(pc.reconstruct(curves).to_matrix() - truth) < 0.03
    assert fr.fpca(fr.Curves(truth, curves.grid), pve=1).n_components == 2


@pytest.mark.parametrize("method", ["spline", "pace"])
def test_a_subject_measured_once_is_shrunk_to_the_mean(method):
    once = fr.Curves([[9.0]], [8.0])
    pc = fr.fpca(concatenate_curves([sparse(), once]), method)
    assert np.isfinite(pc.scores).all()
    fitted = np.interp(8, pc.grid, pc.reconstruct(once).to_matrix()[0])
    assert min(9, mean := np.interp(8, pc.grid, pc.mean.to_matrix()[0])) < fitted < max(9, mean)


def test_exact_curves_of_low_rank_are_filled_exactly():
    holed, truth = sample(sd=0, missing=0.3, seed=1)
    assert_allclose(fill(fr.fpca(sample(sd=0)[0], n_components=1), holed, holed.grid), truth, atol=1e-6)
    assert_allclose(fill(fr.fpca(holed), holed, holed.grid), truth, atol=0.02)


def test_a_sample_covariance_does_not_overfit_gaps():
    """For Brownian motion the best guess is the last value seen."""
    values = np.random.default_rng(0).normal(size=(450, 50)).cumsum(axis=1)
    pc, new = fr.fpca(values[:50], "svd"), values[50:]
    filled = fill(pc, fr.Curves(np.where(np.arange(50) < 45, new, np.nan)), pc.grid)
    assert np.std((filled - new)[:, 45:]) < 1.6 * np.std(new[:, 45:] - new[:, [44]])


def test_scores_by_integration():
    curves = sample(size=201)[0]
    pc = fr.fpca(curves, n_components=2, scores="integration")
    weighted = pc.eigenfunctions.to_matrix() * quadrature_weights(pc.grid)
    assert_allclose(pc.scores, (curves - pc.mean).to_matrix() @ weighted.T, atol=1e-10)
    irregular = fr.datasets.simulate_fam(100, seed=0)
    scores = fr.fpca(irregular["X"], "pace", 2, scores="integration").scores
    assert abs(np.corrcoef(scores[:, 0], irregular["xi1"])[0, 1]) > 0.97
    with pytest.raises(fr.FunregError, match="conditional"):
        pc.bands(curves)


def test_pseudo_aic_matches_its_definition():
    curves = sparse(150)
    every = fr.fpca(curves, "pace", pve=1)
    rows, times, values = curves.storage.points()
    phi = np.array([np.interp(times, every.grid, f) for f in every.eigenfunctions.to_matrix()]).T
    residuals = values - np.interp(times, every.grid, every.mean.to_matrix()[0])
    squares = ((residuals[:, None] - (phi * every.scores[rows]).cumsum(axis=1)) ** 2).sum(axis=0)
    criterion = squares / (2 * every.noise_variance) + np.arange(every.n_components)
    assert fr.fpca(curves, "pace", "aic").n_components == criterion.argmin() + 1


def test_a_memory_mapped_float32_array_is_not_copied(tmp_path):
    values = np.lib.format.open_memmap(tmp_path / "x.npy", "w+", np.float32, (12_000, 500))
    values[:] = sample(12_000, 500)[0].to_matrix()
    expected = fr.fpca(np.array(values, dtype=float))
    tracemalloc.start()
    pc = fr.fpca(values)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 2
    assert_same(pc, expected)


@pytest.mark.parametrize("method", ["auto", "svd", "spline", "pace"])
@pytest.mark.parametrize("row", [np.full(30, 0.1), np.sin(np.arange(30))])
def test_identical_curves_are_refused(method, row):
    with pytest.raises(fr.FunregError, match="do not vary"):
        fr.fpca(np.tile(row, (7, 1)), method)


@pytest.mark.parametrize(
    ("curves", "options", "message"),
    [
        (sparse(), {"method": "svd"}, "complete curves"),
        (sparse(), {"method": "spine"}, "Did you mean 'spline'"),
        (sparse(), {"bandwidth": 1}, "method='pace'"),
        (sparse(), {"method": "pace", "bandwidth": (1, -1)}, "bandwidth"),
        (sparse(), {"method": "pace", "k": 8}, "splines"),
        (sparse(), {"pve": 99}, "pve"),
        (sparse(), {"n_components": 0}, "n_components"),
        (sparse(1), {}, "at least two"),
        (sample(sd=0)[0], {"n_components": 3}, "only 2 components"),
        (sample()[0], {"method": "svd", "n_components": "aic"}, "noise variance"),
        (sample()[0], {"k": 41}, "Lower k"),
        (np.where(np.eye(5), np.arange(5), np.nan), {}, "one point"),
        (np.array([[1, 2, np.inf], [1, 0, 1]]), {}, "infinite"),
        (pd.Series([1.0, 2.0]), {}, "Expected curves"),
    ],
)
def test_errors(curves, options, message):
    with pytest.raises(fr.FunregError, match=message):
        fr.fpca(curves, **options)


def test_unusable_new_curves(case):
    pc = case[2]
    with pytest.warns(fr.FunregWarning, match="units"):
        assert np.isnan(pc.transform(fr.Curves([[1, 2]], [100, 200]))).all()
    with pytest.raises(fr.FunregError, match="default grid"):
        pc.transform(np.ones((2, 41)))
    with pytest.raises(fr.FunregError, match="infinite"):
        pc.transform(fr.Curves([np.where(pc.grid > 5, np.inf, 1)], pc.grid))
    assert pc.transform(case[0][:0]).shape == (0, pc.n_components)


def test_plots():
    pc = fr.fpca(sample()[0], n_components=2)
    assert len(pc.plot().axes) == 3
    assert_allclose([bar.get_height() for bar in pc.plot("scree").axes[0].patches], 100 * pc.variance_explained)
    mean, plus, _ = (line.get_ydata() for line in pc.plot("modes").axes[1].lines)
    assert_allclose(plus - mean, 2 * np.sqrt(pc.eigenvalues[1]) * pc.eigenfunctions.to_matrix()[1], atol=1e-12)
