"""`TwoLevelFPCA`: principal components between and within subjects, once they are found."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from funreg._saveable import Saveable
from funreg._typing import Array, Figure
from funreg.curves import Curves, refuse_dask, with_ruler
from funreg.decompose.by_row import read_groups
from funreg.decompose.components import FPCA, checked_scores, new_curves, own_process, process_of, ruler_of
from funreg.decompose.plots import plot_levels, variance_table
from funreg.decompose.visits import Visits, expected_scores
from funreg.errors import check_choice, plural


@dataclass(frozen=True, eq=False, repr=False)
class TwoLevelFPCA(Saveable):
    """What `fpca` returns with `groups`: Xᵢⱼ(t) = μ(t) + Σ ξᵢₖ φₖ(t) + Σ ζᵢⱼₗ ψₗ(t), for curve j of subject i.

    This is the model of Di, Crainiceanu, Caffo and Punjabi (2009). The φ need not be orthogonal to the ψ.

    Attributes
    ----------
    between, within : FPCA
        The φ and the ψ, each with the mean μ. `between.scores` has a row for each of `subjects`, and `within.scores`
        one for each curve; both are best linear predictors given all of the subject's curves. Their own `transform`,
        `reconstruct` and `bands` take each curve alone, as the only one of a new subject.

    Examples
    --------
    >>> import numpy as np
    >>> import funreg as fr
    >>> rng, t = np.random.default_rng(0), np.linspace(0, 1, 20)
    >>> subject = np.repeat(np.arange(200), 3)
    >>> X = np.outer(rng.normal(size=200)[subject], 1 + 0 * t) + np.outer(rng.normal(size=600), np.cos(np.pi * t))
    >>> pc = fr.fpca(fr.Curves(X, t), groups=subject)
    >>> pc.between.scores.shape, pc.within.scores.shape
    ((200, 1), (600, 1))
    """

    between: FPCA
    within: FPCA
    _subjects: list[Any]
    _share: float  # between subjects

    @property
    def subjects(self) -> pd.Index:
        """The subjects in sorted (or Categorical) order, which is that of `between.scores`."""
        return pd.Index(self._subjects, tupleize_cols=False)

    @property
    def variance_shares(self) -> pd.Series:
        """The shares of the noise-free variance that lie `between` and `within` subjects."""
        return pd.Series({"between": self._share, "within": 1 - self._share})

    @property
    def grid(self) -> Array:
        """The positions at which the mean and the eigenfunctions are given."""
        return self.within.grid

    @property
    def mean(self) -> Curves:
        """The mean function, as one curve."""
        return self.within.mean

    @property
    def method(self) -> str:
        """The one that was used: "svd" or "spline"."""
        return self.within.method

    @property
    def noise_variance(self) -> float:
        """The variance of the measurement error. It is zero for "svd", which takes the curves as exact."""
        return self.within.noise_variance

    def transform(self, new: Any, groups: Any = None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The scores of each subject and of each curve, given all of that subject's curves in `new`.

        Parameters
        ----------
        new : Curves or Series of curves
            For a further visit of a known subject, include its earlier curves, since the result holds none.
        groups : array or Series, optional
            The subject of each curve. By default each curve is the only one of its subject.

        Returns
        -------
        between, within : DataFrame
            Indexed by subject and by row, with a column for each component from 1. An empty curve gets NaN.

        Examples
        --------
        >>> import numpy as np
        >>> import funreg as fr
        >>> curves = fr.datasets.simulate_fgam(60, seed=0)["X"]
        >>> subject = np.arange(60) // 3
        >>> pc = fr.fpca(curves + 3 * subject, n_components=1, groups=subject)
        >>> between, within = pc.transform(curves.head(3), groups=["a", "a", "b"])
        >>> between.index.tolist(), within.shape
        (['a', 'b'], (3, 1))
        """
        _, subjects, scores = self._scores(new, groups)
        rows = new.index if isinstance(new, pd.Series) else pd.RangeIndex(len(scores[1]))
        labels = rows if groups is None else pd.Index(subjects, tupleize_cols=False)
        between, within = (
            pd.DataFrame(values, index.copy(), pd.RangeIndex(1, values.shape[1] + 1))
            for values, index in zip(scores, (labels, rows), strict=True)
        )
        return between, within

    def reconstruct(self, new: Any, groups: Any = None, level: str = "both") -> Curves:
        """A curve on `grid` for each one of `new`, rebuilt from the scores that `transform` gives.

        Parameters
        ----------
        new : Curves or Series of curves
        groups : array or Series, optional
        level : {"both", "between"}
            With "between", it is the mean curve of the row's subject, μ + Σ ξₖ φₖ.

        Examples
        --------
        >>> import numpy as np
        >>> import funreg as fr
        >>> subject = np.arange(60) // 3
        >>> curves = fr.datasets.simulate_fgam(60, seed=0)["X"] + 3 * subject
        >>> pc = fr.fpca(curves, n_components=1, groups=subject)
        >>> means = pc.reconstruct(curves, subject, level="between").to_matrix()
        >>> bool((means[0] == means[1]).all())
        True
        """
        check_choice("level", level, ("both", "between"))
        codes, _, (between, within) = self._scores(new, groups)
        values = self.mean.to_matrix() + (between @ self.between.eigenfunctions.to_matrix())[codes]
        if level == "both":
            values += within @ self.within.eigenfunctions.to_matrix()
        return with_ruler(Curves(values, self.grid), ruler_of(self.between))

    def _scores(self, new: Any, groups: Any) -> tuple[Array, list[Any], list[Array]]:
        refuse_dask(new)
        curves = new_curves(new, max(self.between.n_components, self.within.n_components), self.grid)
        codes, subjects = read_groups(np.arange(len(curves)) if groups is None else groups, new, len(curves))
        visits = Visits(curves, codes, np.ones(len(subjects)))
        found = expected_scores(visits, process_of(self.within), own_process(self.within).size)
        checked_scores(found[1], curves, self.grid)
        levels = zip(found, (self.between, self.within), strict=True)
        return codes, subjects, [z[:, : pc.n_components] * np.sqrt(pc.eigenvalues) for z, pc in levels]

    def plot(self, kind: str = "overview", n_components: int = 4, ax: Any = None) -> Figure:
        """Draw the components, with a row of panels for each level, and return the Figure.

        Parameters
        ----------
        kind : {"overview", "mean", "eigenfunctions", "scree", "modes"}
            As for one level. The band around the mean is that of the level's variation.
        n_components : int
            The most eigenfunctions or modes to draw at each level.
        ax : list of Axes, optional

        Examples
        --------
        >>> import numpy as np
        >>> import funreg as fr
        >>> subject = np.arange(60) // 3
        >>> curves = fr.datasets.simulate_fgam(60, seed=0)["X"] + 3 * subject
        >>> len(fr.fpca(curves, groups=subject).plot().axes)
        6
        """
        levels = {name: (own_process(pc), pc.variance_explained) for name, pc in self._levels.items()}
        return plot_levels(levels, ruler_of(self.between), kind, n_components, ax)

    @property
    def _levels(self) -> dict[str, FPCA]:
        return {"between": self.between, "within": self.within}

    def __repr__(self) -> str:
        n_subjects, n_curves = (int(np.isfinite(pc.scores[:, 0]).sum()) for pc in self._levels.values())
        lines = [
            f"Two-level FPCA of {plural(n_curves, 'curve')} of {plural(n_subjects, 'subject')} on {self.grid[0]:g} to "
            f"{self.grid[-1]:g}, method {self.method!r}, noise variance {self.noise_variance:.3g}"
        ]
        for name, pc in self._levels.items():
            lines.append(f"{name.capitalize()} subjects: {self.variance_shares[name]:.1%} of the variance")
            lines += variance_table(pc.eigenvalues, pc.variance_explained)
        return "\n".join(lines)
