"""Every design and the arrow algebra against plain dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from funreg.designs import (
    ArrayDesign,
    Arrow,
    CodedDesign,
    DenseDesign,
    Elimination,
    GroupedDesign,
    InverseRoot,
    PenaltyParts,
)
from funreg.designs.coded import spread_by_level
from funreg.designs.rows import stack, take_units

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
    elif kind.startswith("coded"):
        dense, own = rng.normal(size=(2, N, 2))
        crossed = spread_by_level(np.arange(N) // 2 - 1, rng.normal(size=(N, 2)), 4)
        shared, within = CodedDesign.of([dense[:, :1], crossed, dense[:, 1:]]), DenseDesign(own)
        shared = stack([take_units(shared, np.arange(4)), take_units(shared, np.arange(4, N))])
        matrix = np.hstack([dense[:, :1], crossed.toarray(), dense[:, 1:]])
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


BASES = "dense", "dense ragged", "array", "coded"
KINDS = [f"{base} {extra}" for base in BASES for extra in ("", "grouped", "transformed")]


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


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("kind", ["dense", "dense grouped", "coded grouped"])
def test_traces_with_the_levels_eliminated(kind, is_sparse, monkeypatch):
    if is_sparse:
        monkeypatch.setattr("funreg.designs.arrow._FEWEST_SPARSE", 0)
        monkeypatch.setattr("funreg.designs.arrow._SPARSE_COST", 0)
    (design, matrix), rng = make(kind), np.random.default_rng(3)
    penalty = rng.uniform(0.5, 2, design.size)
    factor = Elimination.of(design.gram(np.ones(N)), penalty)
    assert isinstance(factor.links, np.ndarray) != (is_sparse and "grouped" in kind)
    inverse = np.linalg.inv(matrix.T @ matrix + np.diag(penalty))
    assert factor.log_determinant == pytest.approx(-np.linalg.slogdet(inverse)[1])
    assert_allclose(factor.solve(np.eye(design.size)), inverse, atol=1e-10)
    assert_allclose(factor.root.solve(np.eye(design.size)), inverse, atol=1e-10)

    last = np.arange(design.size)[-2 * (LEVELS if "grouped" in kind else 1) :].reshape(-1, 2)
    pairs = [np.array([[0, 0]]), np.array([[0, 1]]), last[:, [1, 1]], last]
    products = np.zeros((len(pairs), design.size, design.size))
    for product, (a, b) in zip(products, map(np.transpose, pairs), strict=True):
        product[a, b] = product[b, a] = np.sqrt(penalty[a] * penalty[b])
    products = inverse @ products
    first, second = factor.traces(PenaltyParts.of_pairs(penalty, pairs))
    assert_allclose(first, np.einsum("jaa->j", products))
    assert_allclose(second, np.einsum("jab,kba->jk", products, products))

    diagonals = rng.uniform(size=(3, design.size))
    products = inverse * diagonals[:, None]
    want = np.einsum("jab,kbc,ca->jk", products, products, inverse @ matrix.T @ matrix)
    assert_allclose(factor.triple_traces(diagonals, penalty), want)


def test_an_indefinite_matrix_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        InverseRoot.of(Arrow.dense(np.array([[1.0, 2.0], [2.0, 1.0]])))
