import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from funreg.errors import FunregError
from funreg.resampling import bootstraps, folds, half_samples, out_of_bag, permutations, subsamples

groupings = st.lists(st.integers(0, 9), min_size=8, max_size=40).filter(lambda g: len(set(g)) > 3).map(np.array)
STRATA = np.array(list("aab") * 8)


@given(groupings, st.sampled_from([2, 3, "loo"]))
def test_folds_partition_the_rows_and_keep_groups_whole(groups, cv):
    pairs = folds(len(groups), cv, groups=groups, seed=0)
    assert len(pairs) == (len(set(groups)) if cv == "loo" else cv)
    assert sorted(np.concatenate([test for _, test in pairs])) == list(range(len(groups)))
    for train, test in pairs:
        assert_array_equal(train, out_of_bag(len(groups), test))
        assert not set(groups[train]) & set(groups[test])


@given(groupings)
def test_samples_take_whole_groups(groups):
    n, count = len(groups), len(set(groups))
    first = np.unique(groups, return_index=True, return_inverse=True)
    halves = half_samples(n, 2, groups=groups, seed=1)
    for samples, size in [
        (bootstraps(n, 3, groups=groups, seed=1), count),
        (subsamples(n, 3, 0.75, groups=groups, seed=1), count * 3 // 4),
        (halves, count // 2),
    ]:
        for rows in samples:
            weights = np.bincount(rows, minlength=n)
            assert_array_equal(weights, weights[first[1]][first[2]])
            assert weights[first[1]].sum() == size
    assert not set(halves[2]) & set(halves[3])


@given(groupings)
def test_permuted_groups_trade_places(groups):
    (rows,) = permutations(len(groups), 1, groups=groups, seed=2)
    assert len(set(zip(groups, groups[rows], strict=True))) == len(set(groups[rows])) == len(set(groups))


def test_strata_keep_their_shares():
    options = {"strata": STRATA, "seed": 3}
    tests = [test for _, test in folds(24, 4, **options)]
    for rows in (
        *tests,
        *bootstraps(24, 5, **options),
        *subsamples(24, 5, **options),
        *half_samples(24, 5, **options),
    ):
        assert 3 * (STRATA[rows] == "b").sum() == len(rows)
    for rows in permutations(24, 5, **options):
        assert sorted(rows) == list(range(24))
        assert_array_equal(STRATA[rows], STRATA)


@pytest.mark.parametrize("draw", [bootstraps, subsamples, half_samples, permutations])
def test_draws_are_seeded_and_fair(draw):
    options = {"strata": list("aababba")}
    samples = np.array(draw(7, 1500, seed=0, **options))
    assert_array_equal(samples, draw(7, 1500, seed=0, **options))
    assert len(np.unique(samples, axis=0)) > 10
    assert_allclose(np.bincount(samples.ravel()) / samples.size, 1 / 7, rtol=0.12)


def test_a_splitter_is_followed():
    from sklearn.model_selection import KFold

    assert [test.tolist() for _, test in folds(4, KFold(2))] == [[0, 1], [2, 3]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cv": 5}, "5 folds from 4 rows"),
        ({"cv": 1}, "at least 2"),
        ({"cv": "lou"}, "'loo'"),
        ({"groups": [1, 2]}, "one label for each"),
        ({"groups": [1, 2, None, 2]}, "missing labels"),
        ({"groups": [1] * 4}, "two groups"),
        ({"groups": [1, 1, 2, 2], "strata": [0, 1, 0, 1]}, "same for all rows of a group"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(FunregError, match=message):
        folds(4, **options)
