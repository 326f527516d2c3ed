"""Weighted FPCA, on simulated curves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import funreg as fr
from funreg.curves import quadrature_weights
from funreg.decompose import Subjects, dense, sparse
from funreg.decompose.parts import in_parts, weighted_parts
from funreg.decompose.sample import survey
from tests.decompose.processes import GRID, VARIANCES, at_few_times, cosines

N = 90
COUNTS = np.arange(N) % 3 + 1
REPEATED = np.repeat(np.arange(N), COUNTS)
CASES = [("exact", "svd"), ("noisy", "spline"), ("gappy", "spline"), ("sparse", "spline"), ("sparse", "pace")]


def sample(design):
    """The curves of most weight have another mean, and vary more."""
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(N, 4)) * np.sqrt(VARIANCES) * np.column_stack([COUNTS, np.ones((N, 3))])
    scores[:, 0] += 3 * COUNTS
    if design == "sparse":
        return at_few_times(rng, scores, 0.3).array
    X = scores @ cosines(GRID) + 0.3 * (design != "exact") * rng.normal(size=(N, 41))
    return fr.Curves(np.where(rng.random(X.shape) < 0.2 * (design == "gappy"), np.nan, X), GRID)


def fitted(curves, method, weights=None):
    return fr.fpca(curves, method, 2, weights=weights, bandwidth=(0.1, 0.15) if method == "pace" else None)


def test_exact_curves_have_the_unbiased_weighted_covariance():
    curves = sample("exact")
    roots = np.sqrt(quadrature_weights(GRID))
    covariance = np.cov((curves.to_matrix() * roots).T, aweights=COUNTS)
    assert_allclose(fitted(curves, "svd", COUNTS).eigenvalues, np.linalg.eigvalsh(covariance)[:-3:-1])


@pytest.mark.parametrize(("design", "method"), CASES)
def test_weights_move_the_mean_whatever_their_scale(design, method):
    curves = sample(design)
    pc = fitted(curves, method, 1e-200 * COUNTS)
    assert_allclose(fitted(curves, method, 5 * COUNTS).scores, pc.scores, atol=1e-7)
    assert np.mean(pc.mean.to_matrix() - fitted(curves, method).mean.to_matrix()) > 0.5  # the truth is 1


@pytest.mark.parametrize(("design", "method"), [("exact", "svd"), ("noisy", "pace"), ("sparse", "pace")])
def test_whole_weights_are_repeated_rows(design, method):
    curves = sample(design)
    pc = fitted(curves, method, COUNTS)
    repeated = fitted(curves[REPEATED], method)
    assert_allclose(pc.mean.to_matrix(), repeated.mean.to_matrix(), atol=1e-8)
    assert_allclose(pc.eigenfunctions.to_matrix(), repeated.eigenfunctions.to_matrix(), atol=1e-8)


@pytest.mark.parametrize("design", ["noisy", "gappy", "sparse"])
def test_so_they_are_for_splines_that_are_told_the_same_sample_size(design):
    """`fpca` tells them the effective size, which is smaller, so it smooths more than for repeated rows."""

    def process(parts):
        if design == "sparse":
            return sparse.by_splines(parts.map(Subjects.plain), survey(parts), GRID, 6).process
        return dense.sandwich(parts, len(REPEATED), GRID, dense.pointwise_mean(parts, GRID), 12, design == "noisy")

    curves = sample(design)
    found = process(weighted_parts(curves, 1.0 * COUNTS, as_given=True))
    repeated = process(in_parts(curves[REPEATED]))
    assert_allclose(found.mean, repeated.mean)
    assert_allclose(found.loadings, repeated.loadings, atol=1e-7)
    assert found.noise == pytest.approx(repeated.noise)


@pytest.mark.parametrize(("design", "method"), CASES)
def test_a_curve_of_no_weight_is_only_scored(design, method):
    curves = sample(design)
    weights = pd.Series(np.where(np.arange(N) < 20, 0, 3.0))
    pc = fitted(pd.Series(curves), method, weights[::-1])
    assert_allclose(pc.scores, fitted(curves[20:], method).transform(curves), atol=1e-8)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (COUNTS - 2, "negative"),
        (np.where(COUNTS == 1, np.nan, 1), "missing"),
        (0 * COUNTS, "All the weights are zero"),
        (COUNTS[1:], "one value for each"),
        (["heavy"] * N, "must be numbers"),
        (np.append(1e9, np.ones(N - 1)), "on one curve"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(fr.FunregError, match=message):
        fr.fpca(sample("exact"), weights=weights)
