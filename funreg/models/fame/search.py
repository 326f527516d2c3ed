"""The search over directions for one more index: where to start it, and whether there is one at all.

Both rest on score statistics at the fit without that index. Under the null hypothesis the direction is not
identified, so the test takes the largest statistic over many directions, and simulates that same maximum.
"""

from functools import cached_property

import numpy as np

from funreg._typing import Array
from funreg.designs import DenseDesign
from funreg.inference import UNTESTABLE, TermTest
from funreg.models.fame.pursuit import Pursuit

DIRECTIONS = 120  # drawn at random, besides the axes
DRAWS = 1999  # under the null hypothesis
DEGREE = 4  # of the polynomials in each direction's score


class Search:
    """Score statistics for adding an index of the projection `label` to the fit `null`."""

    def __init__(self, null: Pursuit, label: str, rng: np.random.Generator) -> None:
        self.null = null
        self.rng = rng
        self.axes = _leading_axes(null, label)
        self.scores = null.sample.data[label].values @ self.axes
        count = self.axes.shape[1]
        decay = np.arange(1.0, count + 1)[:, None] ** -rng.uniform(0, 2, DIRECTIONS * (count > 1))
        self.directions = _unit(np.hstack([np.eye(count), rng.standard_normal(decay.shape) * decay]))
        self.residuals = null.residuals

    def _features(self, columns: Array) -> Array:
        """From rows x sets x features, sets of orthonormal rows that take the residuals to score statistics.

        A penalty acts as extra observations, so each row goes on with an entry for every penalized coefficient.
        """
        at = self.null.linearised
        root = self.null.root
        penalty = self.null.penalty
        design = at.design
        lengths = np.sqrt(at.weights)
        count = at.tangent.shape[1]
        flat = columns.reshape(len(columns), -1)
        if isinstance(design, DenseDesign):
            coef = root.solve((design.matrix.T * at.weights) @ flat)
            fitted = design.matrix @ coef
        else:
            coef = root.solve(np.column_stack([design.tdot(column * at.weights) for column in flat.T]))
            fitted = np.column_stack([design.dot(column) for column in coef.T])
        coef = np.vstack([at.tangent @ coef[:count], coef[count:]])
        unexplained = np.vstack([(flat - fitted) * lengths[:, None], (coef * np.sqrt(penalty)[:, None])[penalty > 0]])
        rows = (unexplained / np.sqrt(at.weights @ flat**2 + 1e-300)).T.reshape(*columns.shape[1:], -1)
        observed = (self.residuals @ (flat * lengths[:, None]) / np.sqrt(at.weights @ flat**2 + 1e-300)).reshape(
            *columns.shape[1:], 1
        )
        # The small ridge drops the features that the null model or earlier ones already span.
        lower = np.linalg.cholesky(rows @ rows.transpose(0, 2, 1) + 1e-5 * np.eye(columns.shape[2]))
        return np.linalg.inv(lower) @ np.concatenate([observed, rows], axis=2)

    def _polynomials(self, directions: Array) -> Array:
        """The higher powers are of a bounded function of the score, so that no outlier decides the test."""
        z = self.scores @ directions
        powers = [z, (bounded := np.tanh(z / 3)) ** 2]
        while len(powers) < DEGREE:
            powers.append(powers[-1] * bounded)
        return self._features(np.stack(powers, axis=2))

    @cached_property
    def _dictionary(self) -> Array:
        return self._polynomials(self.directions)

    def starts(self, most: int = 3) -> list[Array]:
        """The most promising directions that are far apart, among the random ones and two kinds of estimate."""
        lengths = np.sqrt(self.null.linearised.weights)
        x = self.scores
        estimates = []
        for count in {min(3, x.shape[1]), x.shape[1]}:
            part = x[:, :count]
            padding = ((0, x.shape[1] - count), (0, 0))
            linear = np.linalg.lstsq(part * lengths[:, None], self.residuals, rcond=None)[0]
            # Li's (1992, JASA 87) principal Hessian directions find a symmetric f, which least squares misses.
            hessian = np.linalg.eigh((part.T * (self.residuals * lengths)) @ part)[1][:, [0, -1]]
            estimates.append(np.pad(np.column_stack([linear + 1e-100, hessian]), padding))
        estimated = _unit(np.hstack(estimates))
        directions = np.hstack([estimated, self.directions])
        statistics = (np.vstack([self._polynomials(estimated), self._dictionary])[..., 0] ** 2).sum(axis=1)
        chosen: list[int] = []
        for j in np.argsort(-statistics, kind="stable"):
            if len(chosen) == most or statistics[j] < 0.4 * statistics.max():
                break
            if (np.abs(directions[:, j] @ directions[:, chosen]) < 0.7).all():
                chosen.append(j)
        return [self.axes @ directions[:, j] for j in chosen]

    def test(self) -> TermTest:
        """The smallest p-value of a few statistics, against the simulated distribution of that smallest p-value.

        The statistics are those of a linear f in the first 1, 2, 4 and all axes, each of which is a maximum over
        all directions among those axes, and the largest over the random directions for a quadratic and a quartic f.
        """
        null = self.null
        squares = self.residuals @ self.residuals
        if not squares > null.least_scale * null.nobs or null.nobs - null.edf < 2:
            return UNTESTABLE
        linear = self._features(self.scores[:, None, :])[0]
        curved = self._dictionary
        sizes = np.unique(np.minimum([1, 2, 4, len(linear)], len(linear)))
        rows = np.vstack([linear, curved.reshape(-1, curved.shape[2])]).astype(np.float32)

        def statistics(z: Array) -> Array:
            squares = np.square(z[len(linear) :]).reshape(len(curved), DEGREE, -1)
            largest = [squares[:, :2].sum(axis=1).max(axis=0), squares.sum(axis=1).max(axis=0)]
            return np.vstack([np.square(z[: len(linear)]).cumsum(axis=0)[sizes - 1], *largest])

        batches = np.array_split(np.arange(DRAWS), -(-DRAWS * len(self.residuals) // 1_000_000))
        observed = statistics(rows[:, :1] / np.float32(np.sqrt(squares / (null.nobs - null.edf))))
        values = np.hstack([observed, *(statistics(rows[:, 1:] @ self._draws(len(b)).T) for b in batches if len(b))])
        ranks = np.array([np.searchsorted(np.sort(-row), -row * (1 - 1e-5), side="right") for row in values])
        excess = (values - values.mean(axis=1, keepdims=True)) / (values.std(axis=1, keepdims=True) + 1e-30)
        ranks = ranks - excess.round(3) / (3 * np.abs(excess).max() + 1)  # which breaks ties between the statistics
        combined = ranks.min(axis=0)
        best = int(ranks[:, 0].argmin())
        df = float([*sizes, 2, DEGREE][best])
        statistic = float(values[best, 0]) / (df if null.family.has_scale else 1)
        return TermTest(df, statistic, float(np.mean(combined <= combined[0])))

    def _draws(self, count: int) -> Array:
        """Standardised errors under the null model: its permuted residuals, or for counts new responses."""
        null = self.null
        rng = self.rng
        family = self.null.family
        seen = null.linearised.weights > 0
        weights = null.weights[seen]
        mean = family.mean(null.eta[seen])
        shape = (count, int(seen.sum()))
        errors = family.draw(rng, mean, weights, shape)
        if errors is None:
            errors = rng.permuted(np.broadcast_to(self.residuals[seen], shape), axis=1)
        errors = errors * np.sign(family.slope(null.eta[seen]))
        draws = np.zeros((count, len(seen)), dtype=np.float32)
        draws[:, seen] = errors / (errors.std(axis=1, ddof=1, keepdims=True) + 1e-6 * np.abs(errors).max() + 1e-300)
        return np.hstack([draws, rng.standard_normal((count, int((null.penalty > 0).sum())), dtype=np.float32)])


def _unit(columns: Array) -> Array:
    return columns / np.linalg.norm(columns, axis=0)


def _leading_axes(null: Pursuit, label: str) -> Array:
    """Smooth directions of large variance, whose scores are uncorrelated with each other and with earlier indices."""
    projection = null.sample.projections[label]
    covariance = projection.covariance
    penalty = projection.penalty
    earlier = null.directions.get(label, np.empty((0, len(penalty))))
    lengths = (1 + penalty / 30) ** -0.5
    remainder = np.eye(len(penalty)) - earlier.T @ earlier @ covariance
    values, vectors = np.linalg.eigh((remainder * lengths).T @ covariance @ (remainder * lengths))
    count = min(7 + len(projection.variables), projection.rank - len(earlier), max(null.nobs // 5, 1))
    kept = np.flatnonzero(values > 1e-9 * values[-1])[::-1][:count]
    vectors = vectors * np.where(np.exp(np.linspace(1, 0, len(penalty))) @ vectors < 0, -1, 1)
    axes = (remainder * lengths) @ vectors[:, kept] / np.sqrt(values[kept])
    if (errors := null.sample.data[label].errors) is None:
        return axes
    doubt = np.sum(axes * (errors.mean(axis=0) @ axes), axis=0)  # leave out what the measurements hardly reveal
    return axes[:, doubt <= max(4, doubt.min())]
