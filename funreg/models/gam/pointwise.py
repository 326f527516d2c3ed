"""A separate regression at each position of the response, and the permutation test of its largest F."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from funreg._resources import check_memory
from funreg._saveable import Saveable
from funreg._typing import Array
from funreg.errors import FunregError, check_between
from funreg.formula import Block, Layout
from funreg.plotting import open_panels, text
from funreg.resampling import permutations, run_parallel
from funreg.terms import Frame, Variable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from funreg.models.gam.functional import FunctionalResults

SMOOTHEST = 6  # the columns that stand for a penalized term in a permutation test


@dataclass(eq=False)
class Columns:
    """Covariates as T x n x a, where T is one if they are the same at every position, with their ridge penalty."""

    values: Array
    penalty: Array

    def __add__(self, other: Self) -> "Columns":
        shape = max(len(self.values), len(other.values)), self.values.shape[1]
        parts = [np.broadcast_to(x, (*shape, x.shape[2])) for x in (self.values, other.values)]
        return Columns(np.concatenate(parts, axis=2), np.append(self.penalty, other.penalty))

    def regress(self, y: Array, weights: Array) -> tuple[Array, Array]:
        """The residuals of `y`, which is T x n x m, and the degrees of freedom spent at each position."""
        x = self.values
        weighted = (x * weights[..., None]).transpose(0, 2, 1)
        gram = weighted @ x
        sizes = np.sqrt(gram.diagonal(axis1=1, axis2=2) + self.penalty + 1e-300)[..., None]
        scales = sizes * sizes.transpose(0, 2, 1)
        values, vectors = np.linalg.eigh((gram + np.diag(self.penalty)) / scales)
        root = vectors / np.sqrt(np.where(values > 1e-11, values, np.inf))[:, None] / sizes
        inverse = root @ root.transpose(0, 2, 1)
        if len(inverse) == 1:  # one product serves all positions
            fitted = np.tensordot(np.tensordot(y, (inverse @ weighted)[0], (1, 1)), x[0], (2, 1)).transpose(0, 2, 1)
        else:
            fitted = x @ (inverse @ (weighted @ y))
        return y - fitted, np.sum(inverse * gram, axis=(1, 2)).round(6)


@dataclass(eq=False)
class Regressions:
    """A fit's data, position by position."""

    t: Array
    y: Array  # G x n
    weights: Array  # G x n, or 1 x n without gaps
    terms: dict[str, Columns]  # all but the random effects

    @classmethod
    def of(cls, fit: "FunctionalResults", what: str) -> Self:
        layout, t = fit._layout, fit._response_grid(what, common=True)
        if not fit._family.is_linear:
            raise FunregError(f"{what} is least squares, so it needs family='gaussian' with the identity link.")
        blocks = [block for block in layout.blocks if not block.term.grouping]
        columns = sum(block.term.size for block in blocks)
        parts = fit.model._table.frames.collect(_by_position, layout, blocks, fit.model._weights)
        y, weights, *covariates = (np.concatenate(values, axis=1) for values in zip(*parts, strict=True))
        if (weights == weights[0]).all():
            weights = weights[:1]
        check_memory(what, columns, 4.0 * max(map(len, [weights, *covariates])) * columns * (columns + y.shape[1]))
        terms = {}
        for block, x in zip(blocks, covariates, strict=True):
            assert block.along
            if "Intercept" in terms:  # centring changes no fit, and keeps the digits of a column far from zero
                x = x - x.mean(axis=1, keepdims=True)
            # The penalty on the function that is constant in t, shared out among the positions.
            penalty = fit._estimate.penalty[block.index[:: block.along.size]] / np.sum(block.along(t)[:, 0] ** 2)
            terms[block.label] = Columns(x, penalty)
        return cls(t, y, weights, terms)

    def columns(self, labels: list[str]) -> Columns:
        return sum((self.terms[label] for label in labels), Columns(np.empty((1, self.y.shape[1], 0)), np.empty(0)))

    def squares(self, columns: Columns) -> tuple[Array, Array]:
        """The residual sum of squares and degrees of freedom at each position."""
        residuals, spent = columns.regress(self.y[..., None], self.weights)
        left = np.count_nonzero(self.weights, axis=1) - spent
        return np.sum(self.weights * residuals[..., 0] ** 2, axis=1), np.broadcast_to(left, len(self.t))

    def table(self, null: tuple[Array, Array], columns: Columns) -> dict[str, Array]:
        (ssy, before), (sse, after) = null, self.squares(columns)
        # Where all curves meet, as at a baseline that was subtracted, both sums are rounding errors.
        varies = ssy > 1e-24 * np.sum(self.weights * self.y**2, axis=1)
        variance = sse / np.where(after > 0, after, np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            r2, f = 1 - sse / ssy, np.maximum(ssy - sse, 0) / (before - after) / variance
        r2, f = np.where(varies, r2, np.nan), np.where(varies & (before > after), f, np.nan)
        sigma, df_model = np.sqrt(variance), before - after
        return {"t": self.t, "sse": sse, "r2": r2, "f": f, "sigma": sigma, "df_model": df_model, "df_resid": after}


def _by_position(frame: Frame, layout: Layout, blocks: list[Block], weights: Variable | None) -> list[Array]:
    y, prior, points = layout.response.observe(frame, weights)
    curves = [values.reshape(len(frame), -1).T for values in (y - layout.offset(frame, points), prior)]
    covariates = [np.asarray(block.covariates(frame, points), dtype=float) for block in blocks]
    return curves + [x[None] if x.ndim == 2 else x.transpose(1, 0, 2) for x in covariates]


def pointwise_table(fit: "FunctionalResults") -> pd.DataFrame:
    data = Regressions.of(fit, "pointwise()")
    null = data.squares(data.columns([label for label in data.terms if label == "Intercept"]))
    if "Intercept" not in data.terms:  # the columns may span a constant all the same, as a factor's levels do
        ones = np.ones((1, data.y.shape[1], 1))
        if np.abs(data.columns(list(data.terms)).regress(ones, data.weights)[0] * data.weights[..., None]).max() < 1e-8:
            null = data.squares(Columns(ones, np.zeros(1)))
    return pd.DataFrame(data.table(null, data.columns(list(data.terms))))


@dataclass(frozen=True, eq=False, repr=False)
class PermutationTest(Saveable):
    """What `permutation_test` returns.

    Attributes
    ----------
    label : str
        The terms tested.
    statistic, pvalue : float
        The largest F(t), and the share of permutations, the observed order among them, that reach it.
    table : DataFrame
        `t`, `f`, and two p-values at each position: `pvalue` by itself, and `adjusted` for the search over t.
    maxima : array
        The largest F of each permutation.

    Examples
    --------
    >>> import funreg as fr
    >>> fit = fr.gam("Y ~ lf(X1)", fr.datasets.simulate_flam(40, seed=0)).fit()
    >>> test = fit.permutation_test(n_permutations=99, seed=0)
    >>> bool(test.statistic > test.critical_value())
    True
    """

    label: str
    statistic: float
    pvalue: float
    table: pd.DataFrame
    maxima: Array

    def critical_value(self, alpha: float = 0.05) -> float:
        """The value that F(t) must exceed for an adjusted p-value of `alpha`; infinite after too few permutations."""
        allowed = int(check_between("alpha", alpha, 0, 1) * (len(self.maxima) + 1) + 1e-9)
        return float(np.sort(self.maxima)[-allowed]) if allowed else np.inf

    def plot(self, alpha: float = 0.05, *, ax: Any = None) -> "Figure":
        """Draw F(t) with the critical value of its maximum, and return the Figure."""
        with open_panels(1, ax) as (figure, (axes,)):
            axes.plot(self.table["t"], self.table["f"], label="F(t)")
            axes.axhline(
                self.critical_value(alpha), color="C3", linestyle="--", label=f"{alpha:g} critical value of max F"
            )
            axes.set(xlabel="t", ylabel="F", ylim=(0, None), title=text(f"{self.label}: p = {self.pvalue:.3g}"))
            axes.legend(fontsize="small")
        return figure

    def __repr__(self) -> str:
        count = len(self.maxima)
        return f"<{self.label}: largest F = {self.statistic:.4g}, p = {self.pvalue:.3g} from {count:,} permutations>"


def permutation_test(
    fit: "FunctionalResults", terms: Any, count: int, seed: Any, n_jobs: int | None
) -> PermutationTest:
    data, groups = Regressions.of(fit, "permutation_test()"), fit._resampling_groups("permutation_test()")
    testable = [label for label in data.terms if label != "Intercept"]
    chosen = testable if terms is None else [terms] if isinstance(terms, str) else terms
    labels = list(dict.fromkeys(fit._layout.block(label).label for label in chosen))
    if not labels or not set(labels) <= set(testable):
        raise FunregError("permutation_test() needs a term to test, other than the intercept or a random effect.")
    n, others = data.y.shape[1], data.columns([label for label in data.terms if label not in labels])
    if "Intercept" not in data.terms:
        raise FunregError("permutation_test() needs a model with an intercept, which shuffling cannot test. Add one.")
    for label in labels:  # a penalty chosen for the observed order would favour that order
        if len(penalties := fit._layout.block(label).term.penalties):
            kept = np.argsort(penalties.sum(axis=0), kind="stable")[: min(SMOOTHEST, max(n // 4, 1))]
            data.terms[label] = Columns(data.terms[label].values[..., kept], np.zeros(len(kept)))
    tested = data.columns(labels)
    null = data.squares(others)
    observed = data.table(null, others + tested)["f"]
    if np.isnan(observed).all():
        raise FunregError(f"{' + '.join(labels)} has no F at any t: it is aliased, or there are too few curves.")

    arrangement = {}
    if groups is not None:
        first = np.unique(groups, return_index=True)[1][groups]
        arrangement = {"groups" if np.allclose(tested.values, tested.values[:, first], 1e-9, 0) else "strata": groups}
    orders = np.array(permutations(n, count, seed=seed, **arrangement))
    left = replace(tested, values=others.regress(tested.values, data.weights.mean(axis=0, keepdims=True))[0])
    task = partial(_permuted, data, null, others, left)
    f = np.vstack(run_parallel(task, np.array_split(orders, -(-len(orders) // 50)), n_jobs, "Permuting"))
    maxima, reach = np.nan_to_num(f).max(axis=1), observed * (1 - 1e-9)
    table = pd.DataFrame({"t": data.t, "f": observed})
    for name, reference in (("pvalue", f), ("adjusted", maxima[:, None])):
        table[name] = np.where(np.isnan(observed), np.nan, (1 + (reference >= reach).sum(axis=0)) / (1 + len(f)))
    return PermutationTest(" + ".join(labels), float(np.nanmax(observed)), table["adjusted"].min(), table, maxima)


def _permuted(data: Regressions, null: tuple[Array, Array], others: Columns, tested: Columns, orders: Array) -> Array:
    return np.array([data.table(null, others + replace(tested, values=tested.values[:, rows]))["f"] for rows in orders])
