"""`JointFPCA`: the principal components of several columns of curves, once they are found."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from funreg._saveable import Saveable
from funreg._typing import Array, Figure
from funreg.curves import Curves, Ruler, as_curves, check_finite, quadrature_weights, row_blocks, with_ruler
from funreg.decompose.columns import Columns, jointly_expected, read_table
from funreg.decompose.components import check_grid
from funreg.decompose.plots import plot_joint, variance_table
from funreg.decompose.process import Process
from funreg.decompose.sample import place, point_blocks
from funreg.errors import FunregError, plural, warn


@dataclass(frozen=True, eq=False, repr=False)
class JointFPCA(Saveable):
    """What `fpca(frame)` returns: each column c is Xᶜ(t) = μᶜ(t) + sᶜ Σ ξₖ φₖᶜ(t), with the same scores ξ.

    This is the decomposition of Happ and Greven (2018). The sᶜ are the `scales`.

    Attributes
    ----------
    eigenvalues : array of shape (K,)
        The variance of each score.
    variance_explained : array of shape (K,)
        Each eigenvalue's share of the variance of all the noise-free columns, after any scaling.
    scores : array of shape (n, K)
        The scores ξ of the training rows; NaN for one whose curves are all empty.

    Examples
    --------
    >>> import funreg as fr
    >>> data = fr.datasets.simulate_flam(50, seed=0)
    >>> pc = fr.fpca(data[["X1", "Y"]], n_components=3, scale=True)
    >>> pc.scores.shape, pc.eigenfunctions.shape
    ((50, 3), (3, 2))
    """

    eigenvalues: Array
    variance_explained: Array
    scores: Array
    _names: list[Any]
    _processes: list[Process]  # of each column, in its own units and in terms of the same z
    _scales: Array
    _methods: list[str]
    _noise: Array
    _rulers: list[Ruler]

    @property
    def columns(self) -> list[Any]:
        """The names of the columns."""
        return list(self._names)

    @property
    def n_components(self) -> int:
        """K, the number of components kept."""
        return len(self.eigenvalues)

    @property
    def mean(self) -> pd.DataFrame:
        """The mean function of each column, as one row of curves."""
        return self._table([process.mean[None] for process in self._processes])

    @property
    def eigenfunctions(self) -> pd.DataFrame:
        """A row of curves for each component from 1. They are orthonormal under the sum of the columns' integrals."""
        return self._table(self._functions, pd.RangeIndex(1, self.n_components + 1))

    @property
    def column_shares(self) -> pd.DataFrame:
        """∫ (φₖᶜ)², the part of each component that lies in each column. Each row adds up to one."""
        pairs = zip(self._functions, self._processes, strict=True)
        shares = [functions**2 @ quadrature_weights(process.grid) for functions, process in pairs]
        return pd.DataFrame(dict(zip(self._names, shares, strict=True)), pd.RangeIndex(1, self.n_components + 1))

    @property
    def scales(self) -> pd.Series:
        """What each column was divided by: the root of its total variance with `scale=True`, and otherwise one."""
        return pd.Series(self._scales.copy(), self._names)

    @property
    def method(self) -> pd.Series:
        """The method that was used for each column."""
        return pd.Series(self._methods, self._names)

    @property
    def noise_variance(self) -> pd.Series:
        """The variance of each column's measurement error, in its own units."""
        return pd.Series(self._noise.copy(), self._names)

    @property
    def _functions(self) -> list[Array]:
        deviations = np.sqrt(self.eigenvalues)
        pairs = zip(self._processes, self._scales, strict=True)
        return [(process.loadings[:, : len(deviations)] / (scale * deviations)).T for process, scale in pairs]

    def _table(self, matrices: list[Array], index: pd.Index | None = None) -> pd.DataFrame:
        pieces = zip(self._names, matrices, self._processes, self._rulers, strict=True)
        columns = {name: with_ruler(Curves(matrix, one.grid).copy(), ruler) for name, matrix, one, ruler in pieces}
        return pd.DataFrame(columns, index)

    def transform(self, new: Any) -> Array:
        """The n x K scores of the rows of a table that has the columns, observed at any positions.

        A row with an empty curve is scored from its other columns, and one with no curve at all gets NaN.

        Examples
        --------
        >>> import funreg as fr
        >>> data = fr.datasets.simulate_flam(50, seed=0)
        >>> fr.fpca(data[["X1", "Y"]], n_components=2, scale=True).transform(data.head(3)).shape
        (3, 2)
        """
        table = read_table(new, self._names)
        if absent := [name for name in self._names if name not in table]:
            raise FunregError(f"The new data lack the column {absent[0]!r}. Add it, if need be with empty curves.")
        columns = [_curves(table[name]) for name in self._names]
        for name, curves, process in zip(self._names, columns, self._processes, strict=True):
            _check_new(name, curves, process)
        return joint_scores(Columns(columns), self)

    def reconstruct(self, new: Any) -> pd.DataFrame:
        """Each column's curves in their own units, rebuilt from the K scores of each row.

        `new` is a table of curves, or an n x K array of scores.

        Examples
        --------
        >>> import funreg as fr
        >>> data = fr.datasets.simulate_flam(50, seed=0)
        >>> fr.fpca(data[["X1", "Y"]], n_components=2, scale=True).reconstruct(data.head(3)).shape
        (3, 2)
        """
        if isinstance(new, np.ndarray) and new.ndim == 2 and new.shape[1] == self.n_components:
            scores, index = new, pd.RangeIndex(len(new))
        else:
            table = read_table(new, self._names)
            scores, index = self.transform(table), table.index.copy()
        z = scores / np.sqrt(self.eigenvalues)
        values = [process.mean + z @ process.loadings[:, : self.n_components].T for process in self._processes]
        return self._table(values, index)

    def plot(self, kind: str = "overview", n_components: int = 4, ax: Any = None) -> Figure:
        """Draw the components, with the columns side by side, and return the Figure.

        Parameters
        ----------
        kind : {"overview", "mean", "eigenfunctions", "scree", "modes"}
            The overview has the next three. The modes of variation have a row of panels for each component.
        n_components : int
            The most eigenfunctions or modes to draw.
        ax : Axes or list of Axes, optional

        Examples
        --------
        >>> import funreg as fr
        >>> data = fr.datasets.simulate_flam(50, seed=0)
        >>> len(fr.fpca(data[["X1", "Y"]], n_components=3, scale=True).plot("modes").axes)
        6
        """
        columns = dict(zip(self._names, zip(self._processes, self._functions, self._rulers, strict=True), strict=True))
        return plot_joint(columns, self.variance_explained, kind, n_components, ax)

    def __repr__(self) -> str:
        lines = [f"Joint FPCA of {plural(int(np.isfinite(self.scores[:, 0]).sum()), 'row')}"]
        for j, (name, process) in enumerate(zip(self._names, self._processes, strict=True)):
            scaled = f", divided by {self._scales[j]:.3g}" * bool((self._scales != 1).any())
            lines.append(
                f"{name} on {process.grid[0]:g} to {process.grid[-1]:g}, method {self._methods[j]!r}, "
                f"noise variance {self._noise[j]:.3g}{scaled}"
            )
        return "\n".join([*lines, *variance_table(self.eigenvalues, self.variance_explained)])


def processes_of(pc: JointFPCA) -> list[Process]:
    """The Gaussian process behind each column."""
    return pc._processes


def score_functions(pc: JointFPCA) -> list[Array]:
    """For each column, positions x K functions. A row's scores add up their integrals with its centred curves."""
    return [functions.T / scale for functions, scale in zip(pc._functions, pc._scales, strict=True)]


def joint_scores(columns: Columns, pc: JointFPCA) -> Array:
    """Integrals for the complete rows if every column is exact, and otherwise expectations."""
    scores = np.full((len(columns.curves[0]), pc.n_components), np.nan)
    if set(pc._methods) == {"svd"}:
        scores[:] = 0
        for curves, process, functions in zip(columns.curves, pc._processes, score_functions(pc), strict=True):
            weighted = quadrature_weights(process.grid)[:, None] * functions
            for rows in row_blocks(len(curves), len(process.grid)):
                scores[rows] += (place(curves[rows], process.grid) - process.mean) @ weighted
    rest = np.flatnonzero(np.isnan(scores[:, 0]))
    z = jointly_expected([curves[rest] for curves in columns.curves], pc._processes)
    scores[rest] = z[:, : pc.n_components] * np.sqrt(pc.eigenvalues)
    return scores


def _curves(column: pd.Series) -> Curves:
    """A column with nothing in it holds empty curves, whatever its type."""
    return Curves(np.full((len(column), 2), np.nan)) if column.isna().all() else as_curves(column)


def _check_new(name: Any, curves: Curves, process: Process) -> None:
    check_grid(curves, process.grid)
    check_finite(curves.storage.values, f"The new curves {name}")
    n_inside = sum(len(np.unique(rows[process.covers(times)])) for _, rows, times, _ in point_blocks(curves))
    if n_outside := int((~curves.isna()).sum()) - n_inside:
        warn(
            f"No point of {plural(n_outside, 'curve')} of {name} lies between {process.grid[0]:g} and "
            f"{process.grid[-1]:g}, where the components were estimated, so each counts as empty. Check the "
            "positions' units."
        )
