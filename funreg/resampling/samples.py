"""Resamples of `n` rows, as arrays of row numbers.

Every function takes `groups` (one label for each row; a group's rows stay together), `strata` (one label for
each row; each stratum is resampled by itself) and `seed` (an int or a Generator). All the randomness is drawn
here, before any refit, so results do not depend on how the refits are spread over workers.
"""

from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.curves import CurvesDtype, as_curves
from funreg.errors import FunregError, check_between, check_integer


class _Units:
    """What is resampled: groups of rows, or single rows, each in one stratum."""

    def __init__(self, n: int, groups: Any, strata: Any, seed: Any) -> None:
        n = check_integer("The number of rows to resample", n, 2)
        self.noun = "rows" if groups is None else "groups"
        self.of_row = np.arange(n) if groups is None else _codes("groups", groups, n)
        self.sizes = np.bincount(self.of_row)
        self.count = len(self.sizes)
        if self.count < 2:
            raise FunregError("Resampling needs at least two groups, but all rows are in one.")
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.order = np.argsort(self.of_row, kind="stable")
        row_strata = np.zeros(n, dtype=int) if strata is None else _codes("strata", strata, n)
        self.strata = row_strata[self.order[self.starts]]
        if (self.strata[self.of_row] != row_strata).any():
            raise FunregError("strata must be the same for all rows of a group. Drop strata=, or change groups=.")
        self.rng = np.random.default_rng(seed)

    def shuffled(self) -> Array:
        """The units, stratum after stratum, in random order within each."""
        units = self.rng.permutation(self.count)
        return units[np.argsort(self.strata[units], kind="stable")]

    def rows(self, units: Array) -> Array:
        """The rows of the given units, one unit after another."""
        sizes = self.sizes[units]
        return self.order[np.repeat(self.starts[units] - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())]


def _codes(option: str, labels: Any, n: int) -> Array:
    if np.shape(labels) != (n,):
        raise FunregError(f"{option} must have one label for each of the {n:,} rows, not shape {np.shape(labels)}.")
    codes = pd.factorize(pd.Series(labels))[0]
    if (codes < 0).any():
        raise FunregError(f"{option} has missing labels. Fill them in, or drop those rows.")
    return codes


def folds(
    n: int, cv: Any = 10, *, y: Any = None, groups: Any = None, strata: Any = None, seed: Any = None
) -> list[tuple[Array, Array]]:
    """The (training rows, test rows) of each fold of a cross-validation.

    `cv` is the number of folds, "loo" to leave out each row or group in turn, a scikit-learn splitter (which
    is given the response `y`, or else `strata`), or a list of such pairs.

    Examples
    --------
    >>> [test.tolist() for _, test in folds(4, "loo", groups=["a", "b", "a", "c"])]
    [[0, 2], [1], [3]]
    """
    if not isinstance(cv, str) and (hasattr(cv, "split") or np.iterable(cv)):
        pairs = _ask_splitter(cv, n, strata if y is None else y, groups) if hasattr(cv, "split") else cv
        return [(np.arange(n)[train], np.arange(n)[test]) for train, test in pairs]
    if isinstance(cv, str) and cv != "loo":
        raise FunregError(f"cv must be a number of folds, 'loo' or a splitter, not {cv!r}.")
    units = _Units(n, groups, None if cv == "loo" else strata, seed)
    fold = np.arange(units.count)
    if cv != "loo":
        if (k := check_integer("cv", cv, 2)) > units.count:
            raise FunregError(f"Cannot make {k} folds from {units.count} {units.noun}. Lower cv, or use 'loo'.")
        fold[units.shuffled()] = np.arange(units.count) % k
    of_row = fold[units.of_row]
    return [(np.flatnonzero(of_row != j), np.flatnonzero(of_row == j)) for j in range(fold.max() + 1)]


def _ask_splitter(splitter: Any, n: int, y: Any, groups: Any) -> list[tuple[Array, Array]]:
    """A splitter's folds. It gets curves as a matrix, with a row for each."""
    if isinstance(getattr(y, "dtype", None), CurvesDtype):
        curves = as_curves(y)
        grid = np.linspace(curves.grid[0], curves.grid[-1], 101) if curves.storage.is_ragged else curves.grid
        y = curves.storage.interpolate(grid)
    try:
        with np.errstate(invalid="ignore"):  # scikit-learn casts y to integers, to see whether it holds classes
            return list(splitter.split(np.zeros((n, 1)), None if y is None else np.array(y), groups))
    except ValueError as error:
        raise FunregError(
            f"{type(splitter).__name__} cannot split these rows: {str(error).rstrip('.')}. A stratified splitter needs "
            "a response of classes or events, and one that keeps groups together needs groups=."
        ) from error


def bootstraps(n: int, n_resamples: int, *, groups: Any = None, strata: Any = None, seed: Any = None) -> list[Array]:
    """Rows or whole groups drawn with replacement. `np.bincount(rows, minlength=n)` gives weights.

    Examples
    --------
    >>> [len(rows) for rows in bootstraps(5, 2, seed=0)]
    [5, 5]
    """
    units = _Units(n, groups, strata, seed)
    ordered = np.argsort(units.strata, kind="stable")
    sizes = np.bincount(units.strata)
    low, high = np.repeat(np.cumsum(sizes) - sizes, sizes), np.repeat(np.cumsum(sizes), sizes)
    count = check_integer("The number of bootstrap samples", n_resamples)
    return [units.rows(ordered[units.rng.integers(low, high)]) for _ in range(count)]


def subsamples(
    n: int,
    n_resamples: int,
    fraction: float = 0.5,
    *,
    groups: Any = None,
    strata: Any = None,
    seed: Any = None,
) -> list[Array]:
    """A fraction of the rows or groups, rounded down, drawn without replacement.

    Examples
    --------
    >>> [len(rows) for rows in subsamples(10, 2, 0.7, seed=0)]
    [7, 7]
    """
    units = _Units(n, groups, strata, seed)
    size = int(np.clip(check_between("fraction", fraction, 0, 1) * units.count + 1e-9, 1, units.count - 1))
    samples = []
    for _ in range(check_integer("The number of subsamples", n_resamples)):
        # Evenly spaced picks from a random start give every stratum its share.
        picks = (np.arange(size) * units.count + units.rng.integers(units.count)) // size
        samples.append(np.sort(units.rows(units.shuffled()[picks])))
    return samples


def half_samples(n: int, n_pairs: int, *, groups: Any = None, strata: Any = None, seed: Any = None) -> list[Array]:
    """`2 * n_pairs` samples of half the rows or groups, rounded down; samples 2i and 2i + 1 are disjoint.

    These are the complementary pairs of Shah and Samworth (2013).

    Examples
    --------
    >>> first, second = half_samples(7, 1, seed=0)
    >>> len(first), len(second), set(first) & set(second)
    (3, 3, set())
    """
    units = _Units(n, groups, strata, seed)
    samples = []
    for _ in range(check_integer("The number of pairs", n_pairs)):
        order = units.shuffled()
        if units.count % 2:
            order = np.delete(order, units.rng.integers(units.count))
        samples += [np.sort(units.rows(order[start::2])) for start in units.rng.permutation(2)]
    return samples


def permutations(n: int, n_resamples: int, *, groups: Any = None, strata: Any = None, seed: Any = None) -> list[Array]:
    """Rows such that `x[rows]` is `x` shuffled, within strata if there are any.

    With `groups`, whole groups trade places: a group's j-th row takes the j-th row of another. If their sizes
    differ, the other's rows are recycled or cut short, which suits an `x` that is constant within groups.

    Examples
    --------
    >>> sorted(permutations(4, 1, seed=0)[0].tolist())
    [0, 1, 2, 3]
    """
    units = _Units(n, groups, strata, seed)
    place = np.argsort(np.argsort(units.strata, kind="stable"))[units.of_row]
    within = np.argsort(units.order) - units.starts[units.of_row]
    donors = (units.shuffled()[place] for _ in range(check_integer("The number of permutations", n_resamples)))
    return [units.order[units.starts[donor] + within % units.sizes[donor]] for donor in donors]


def out_of_bag(n: int, rows: Array) -> Array:
    """The rows that a sample left out.

    Examples
    --------
    >>> out_of_bag(4, np.array([0, 0, 2, 2]))
    array([1, 3])
    """
    return np.flatnonzero(np.bincount(rows, minlength=n) == 0)
