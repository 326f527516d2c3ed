"""Every design and the arrow algebra against plain dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from funreg.designs import ArrayDesign, Arrow, DenseDesign, GroupedDesign, InverseRoot

N, G, LEVELS = 9, 6, 4


def whole(arrow):
    border = arrow.border.reshape(-1, len(arrow.head))
    rest = block_diag(*arrow.blocks) if arrow.blocks.size else np.empty((0, 0))
    return np.block([[arrow.head, border.T], [border, rest]])


def make(kind):
    rng = np.random.default_rng(0)
    if kind.startswith("dense"):
        counts = rng.integers(1, 5, N) if "ragged" in kind else None
        matrix = rng.normal(size=(N if counts is None else counts.sum(), 5))
        shared, within, own = DenseDesign(matrix[:, :3], counts), DenseDesign(matrix[:, 3:], counts), matrix[:, 3:]
        matrix = matrix[:, :3]
    else:
        xs = [rng.normal(size=(N, 2)), rng.normal(size=(N, G, 2)), rng.normal(size=(N, 1)), rng.normal(size=(N, 1))]
        bases = [rng.normal(size=(G, k)) for k in (3, 2, 4, 2)]
        parts = [
            np.einsum("iga,gk->igak", x if x.ndim == 3 else np.repeat(x[:, None], G, 1), basis).reshape(N * G, -1)
            for x, basis in zip(xs, bases, strict=True)
        ]
        shared, within = ArrayDesign(xs[:3], bases[:3]), ArrayDesign(xs[3:], bases[3:])
        matrix, own = np.hstack(parts[:3]), parts[3]
    if "transformed" in kind:
        change = rng.normal(size=(shared.size, shared.size - 1))
        shared, matrix = shared.transformed(change), matrix @ change
    if "grouped" not in kind:
        return shared, matrix
    codes = np.arange(N) % LEVELS
    copies = [own * (codes[shared.units] == level)[:, None] for level in range(LEVELS)]
    return GroupedDesign(shared, within, codes, LEVELS), np.hstack([matrix, *copies])


KINDS = [f"{base} {extra}" for base in ("dense", "dense ragged", "array") for extra in ("", "grouped", "transformed")]


@pytest.mark.parametrize("kind", KINDS)
def test_products(kind):
    (design, matrix), rng = make(kind), np.random.default_rng(1)
    coef, values = rng.normal(size=design.size), rng.normal(size=len(matrix))
    assert_allclose(design.dot(coef), matrix @ coef)
    assert_allclose(design.tdot(values), values @ matrix)
    for weights in (values, values**2, np.full(len(matrix), 2.0), rng.uniform(size=N)[design.units]):
        assert_allclose(whole(design.gram(weights)), matrix.T * weights @ matrix, atol=1e-10)
    covariance = design.gram(values)
    assert_allclose(design.variance(covariance), np.diag(matrix @ whole(covariance) @ matrix.T))
    if "grouped" not in kind:
        each, members = rng.normal(size=(N, design.size)), design.units == np.arange(N)[:, None]
        assert_allclose(design.scores(values), members * values @ matrix)
        assert_allclose(design.dot_each(each), (matrix * each[design.units]).sum(axis=1))


@pytest.mark.parametrize("kind", ["dense", "array grouped"])
def test_arrow_algebra(kind):
    (design, matrix), rng = make(kind), np.random.default_rng(2)
    a, b = (design.gram(rng.normal(size=len(matrix))) for _ in range(2))
    penalty = rng.uniform(size=design.size)
    h = design.gram(np.ones(len(matrix))).plus_diagonal(penalty)
    root, inverse = InverseRoot.of(h), np.linalg.inv(whole(h))
    assert root.log_determinant == pytest.approx(np.linalg.slogdet(whole(h))[1])
    assert_allclose(root.solve(np.eye(design.size)), inverse, atol=1e-10)
    assert_allclose(a @ penalty, whole(a) @ penalty)
    white_a, white_b, white_s = root.whiten(a), root.whiten(b), root.whiten_diagonal(penalty)
    triple = inverse @ whole(a) @ inverse @ whole(b) @ inverse * penalty
    assert white_a.product(white_b).flat() @ white_s.flat() == pytest.approx(np.trace(triple))
    sandwich = matrix @ inverse @ whole(a) @ inverse @ matrix.T
    assert_allclose(design.variance(root.unwhiten(white_a)), np.diag(sandwich), atol=1e-10)


def test_an_indefinite_matrix_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        InverseRoot.of(Arrow.dense(np.array([[1.0, 2.0], [2.0, 1.0]])))
