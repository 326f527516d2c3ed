"""What `lf` says when its curves cannot identify beta(s, t)."""

import numpy as np
import pytest

import funreg as fr
from funreg.curves import quadrature_weights
from tests.cases import GRID, make_data, random_curves

DATA = make_data(80)


def summary(X, term="lf(X, k=8)"):
    return " ".join(fr.gam(f"curve(Y, k=5) ~ {term}", DATA.assign(X=fr.Curves(X))).fit().summary().as_text().split())


def curves(rank):
    return random_curves(np.random.default_rng(0), 80, terms=rank)


def test_rich_curves_need_no_comment():
    assert "rank" not in summary(curves(15))


def test_modest_rank_is_a_note_only():
    assert "have rank 5, fewer than the 8" in summary(curves(5))
    assert summary(curves(5), "lf(X, k=8, by=g)").count("have rank 5") == 1


def test_very_low_rank_warns():
    with pytest.warns(fr.FunregWarning, match=r"lf\(X\).* rank 2.*fpc"):
        assert "too few ways of varying to identify" in summary(curves(2))


def test_curves_centred_one_by_one_warn_even_if_rounded():
    X = curves(15)
    X = (X - (X @ quadrature_weights(GRID))[:, None]).round(4)
    with pytest.warns(fr.FunregWarning, match="cannot identify beta"):
        assert "centred or detrended" in summary(X)
    assert "cannot identify" not in summary(X, "lf(X, k=8, window=(0, 0.4))")


@pytest.mark.parametrize("average", [False, True])
def test_what_is_unknown_gets_no_arbitrary_prior(average):
    """With rank two the known part is an ordinary regression, and the units of the curves cannot matter."""
    X = curves(2)
    fits = [fr.gam("y ~ lf(X)", DATA.assign(X=fr.Curves(X * unit))).fit(average=average) for unit in (1, 1000)]
    se = [fit.effect("lf(X)")["se"] for fit in fits]
    np.testing.assert_allclose(se[0], 1000 * se[1], rtol=1e-5)
