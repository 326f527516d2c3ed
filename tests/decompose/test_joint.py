"""Joint FPCA, on simulated curves, against the SVD and a known truth."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import hadamard

import funreg as fr
from funreg.curves import quadrature_weights
from funreg.decompose.joint import processes_of
from tests.decompose.processes import GRID, VARIANCES, at_few_times, cosines

DAYS = np.geomspace(1, 300, 17)


def exact(n, seed=0, unit=1.0):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(n, 41)).cumsum(axis=1)
    b = a[:, :17] + rng.normal(size=(n, 17))
    return pd.DataFrame({"a": fr.Curves(a, GRID), "b": fr.Curves(unit * b, DAYS)})


def partly_sparse(n, seed=0):
    """The joint eigenvalues are `VARIANCES`."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(n, 4)) * np.sqrt(VARIANCES)
    a = fr.Curves(0.6 * scores @ cosines(GRID) + 0.5 * rng.normal(size=(n, 41)), GRID)
    return pd.DataFrame({"a": a, "b": at_few_times(rng, 0.4 * scores @ hadamard(4), 0.5).array}), scores


@pytest.fixture(scope="module")
def mixed():
    data, scores = partly_sparse(300)
    return data, scores, fr.fpca(data, n_components=4)


@given(st.integers(0, 10**6), st.integers(6, 90), st.booleans(), st.sampled_from([1e-4, 1.0, 1e5]))
@settings(max_examples=8)
def test_exact_curves_give_the_svd_of_the_weighted_joined_curves(seed, n, scale, unit):
    data = exact(n, seed, unit)
    pc = fr.fpca(data, "svd", 4, scale=scale)
    blocks = [data[name].curves.to_matrix() * np.sqrt(quadrature_weights(data[name].curves.grid)) for name in data]
    blocks = [(block - block.mean(axis=0)) / np.sqrt(block.var(axis=0, ddof=1).sum()) ** scale for block in blocks]
    left, singular, right = np.linalg.svd(np.hstack(blocks), full_matrices=False)
    assert_allclose(pc.eigenvalues, singular[:4] ** 2 / (n - 1))
    assert_allclose(pc.variance_explained, singular[:4] ** 2 / np.sum(singular**2))
    joined = np.hstack(
        [f.curves.to_matrix() * np.sqrt(quadrature_weights(f.curves.grid)) for _, f in pc.eigenfunctions.items()]
    )
    signs = np.sign(np.sum(joined * right[:4], axis=1))
    assert_allclose(joined, signs[:, None] * right[:4], atol=1e-8)
    assert_allclose(pc.scores / singular[:4], left[:, :4] * signs, atol=1e-8)
    assert_allclose(pc.column_shares.sum(axis=1), 1)


def test_all_the_components_rebuild_each_column_in_its_units():
    data = exact(12, unit=1e3).set_axis(list("abcdefghijkl"))
    rebuilt = fr.fpca(data, "svd", pve=1, scale=True).reconstruct(data)
    assert rebuilt.index.equals(data.index)
    for name in data:
        assert_allclose(rebuilt[name].curves.to_matrix(), data[name].curves.to_matrix(), atol=1e-7)


def test_a_sparse_column_gives_the_true_eigenvalues_and_scores(mixed):
    _, scores, pc = mixed
    assert_allclose(pc.eigenvalues, np.linalg.eigvalsh(np.cov(scores.T))[::-1], rtol=0.15)
    assert_allclose(pc.noise_variance, 0.25, rtol=0.15)
    new, truth = partly_sparse(100, 1)
    assert abs(np.corrcoef(pc.transform(new)[:, 0], truth[:, 0])[0, 1]) > 0.97


def test_scores_are_expectations_given_whichever_curves_a_row_has(mixed):
    data, _, pc = mixed
    new = data.head(3).copy()
    new.loc[1:, "a"] = np.nan
    new.loc[2, "b"] = np.nan
    scores = pc.transform(new)
    for row, names in [(0, "ab"), (1, "b")]:
        used = [(data[name][row], processes_of(pc)["ab".index(name)]) for name in names]
        Z = np.vstack([process.at(curve.grid)[1] for curve, process in used])
        residuals = np.concatenate([curve.values - process.at(curve.grid)[0] for curve, process in used])
        noise = np.concatenate([np.full(len(curve.grid), process.noise) for curve, process in used])
        z = Z.T @ np.linalg.solve(Z @ Z.T + np.diag(noise), residuals)
        assert_allclose(scores[row], z[:4] * np.sqrt(pc.eigenvalues))
    assert np.isnan(scores[2]).all()
    assert_allclose(pc.transform(new.iloc[[1]].assign(a=np.nan)), scores[[1]])


def test_scaled_components_ignore_order_and_units():
    data, _ = partly_sparse(60)
    data.loc[5, "a"] = np.nan
    pc = fr.fpca(data, n_components=3, scale=True)
    order = np.random.default_rng(0).permutation(60)
    other = {"b": 1e6 * data["b"].iloc[order], "a": fr.Curves(data["a"].curves.to_matrix()[order] - 4, 365 * GRID)}
    assert_allclose(fr.fpca(other, n_components=3, scale=True).scores, pc.scores[order], atol=1e-5)


def test_whole_weights_are_repeated_rows():
    data = exact(30)
    counts = np.arange(30) % 4
    pc = fr.fpca(data, "svd", 3, weights=counts / 7, scale=False)
    repeated = fr.fpca(data.loc[data.index.repeat(counts)], "svd", 3, scale=False)
    assert_allclose(pc.scores, repeated.transform(data), atol=1e-8)


def test_very_unequal_variances_get_a_warning():
    with pytest.warns(fr.FunregWarning, match="variance of b is .* times that of a.*scale=True"):
        fr.fpca(exact(20), "svd")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda data: fr.fpca(data[["a"]]), "two or more columns"),
        (lambda data: fr.fpca(data.assign(age=1.0)), "'age' holds no curves"),
        (lambda data: fr.fpca(data, groups=np.arange(20) // 2), "one column"),
        (lambda data: fr.fpca(data["a"], scale=True), "several columns"),
        (lambda data: fr.fpca(data, "svd", 20, scale=True), "only 19 joint components"),
        (lambda data: fr.fpca(data.assign(b=0 * data["b"])), "Column b: The curves do not vary"),
        (
            lambda data: fr.fpca(
                {"a": data["a"][:10].reindex(data.index), "b": data["b"][10:].reindex(data.index)}, scale=True
            ),
            "only 0 rows",
        ),
        (lambda data: fr.fpca(data, scale=True).transform(data[["a"]]), "lack the column 'b'"),
    ],
)
def test_what_cannot_work_is_refused(make, message):
    with pytest.raises(fr.FunregError, match=message):
        make(exact(20))


def test_it_is_saved_and_drawn_and_never_changes(mixed, tmp_path):
    data, _, pc = mixed
    pc.save(tmp_path / "pc.funreg")
    scales = pc.scales
    scales.iloc[0] = 5
    pc.columns.clear()
    if (mean := pc.mean["a"].curves.to_matrix()).flags.writeable:
        mean[:] = 7
    loaded = fr.load(tmp_path / "pc.funreg")
    assert repr(loaded) == repr(pc)
    assert_allclose(loaded.transform(data), pc.transform(data))
    assert [ax.get_title() for ax in loaded.plot("eigenfunctions").axes] == ["a: eigenfunctions", "b: eigenfunctions"]
