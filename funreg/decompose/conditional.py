"""What a curve is expected to be, given its own points and a model's other covariates.

Filling curves from their points alone would leave part of their effect to any covariate that is correlated with them.
Conditioning on the covariates too is regression calibration (Carroll et al. 2006, chapter 4).
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from funreg._typing import Array
from funreg.curves import quadrature_weights
from funreg.decompose import sparse
from funreg.decompose.components import checked_scores, process_of
from funreg.decompose.estimate import fit_fpca
from funreg.decompose.mixed import MixedModel, Subjects, Sums, deviations, sums
from funreg.decompose.process import Process
from funreg.decompose.sample import interpolate, survey
from funreg.decompose.variances import as_matrix, log_determinant
from funreg.designs import Partitions

_MOST_COMPONENTS = 20


@dataclass(frozen=True, eq=False)
class Conditional:
    """Curves are `process`, plus covariates @ `slopes`, plus a Markov process of variance `local`.

    Expectations keep to `axes` if there are any: the directions in which the sample shows that the curves vary.
    """

    process: Process
    slopes: Array  # covariates x positions
    local: float = 0.0
    axes: Array | None = None  # positions x directions, orthonormal

    @property
    def marginal(self) -> Self:
        """For rows whose covariates are unknown. Those are orthonormal, so each is one more component."""
        process = replace(self.process, loadings=np.hstack([self.process.loadings, self.slopes.T]))
        return replace(self, process=process, slopes=self.slopes[:0])

    def expected(self, subjects: Subjects, grid: Array) -> Array:
        """Each noise-free curve at `grid`; NaN for one that has no point in the domain."""
        process = replace(self.process, noise=self.process.noise + self.local)
        z = np.full((len(subjects.curves), process.size), np.nan)
        with np.errstate(invalid="ignore"):
            for evidence in process.evidence(subjects.curves):
                slopes = interpolate(process.grid, self.slopes.T, evidence.times)
                shift = slopes @ subjects.covariates[evidence.rows, :, None]
                z[evidence.rows] = evidence.less(shift[..., 0]).expected(process.nugget)
            checked_scores(z, subjects.curves, process.grid)
        functions = interpolate(process.grid, self.kept(np.hstack([process.loadings, self.slopes.T])), grid)
        return process.at(grid)[0] + np.hstack([z, subjects.covariates]) @ functions.T

    def kept(self, functions: Array) -> Array:
        """The part of some functions that lies along the axes."""
        if self.axes is None:
            return functions
        return self.axes @ (self.axes.T * quadrature_weights(self.process.grid) @ functions)


@dataclass(frozen=True, eq=False)
class Doubt:
    """The sampling error of a mixed model's estimates, as independent changes of one standard error each."""

    slopes: Array  # the estimates, in the coordinates z
    of_slopes: Array  # changes x (1 + covariates) x z
    of_variances: Array  # changes x z x z: in Var(z), less the identity times the relative change in the noise

    @classmethod
    def of(cls, found: Sums, slopes: Array) -> Self:
        size = len(found.products)
        of_slopes = _inverse_root(found.slope_precision() + 1e-3 * np.eye(found.slope_score.size))
        information = found.of_variances().information + log_determinant(np.eye(size + 1)).information
        changes = [as_matrix(change) for change in _inverse_root(information)]
        of_variances = [change[:-1, :-1] - change[-1, -1] * np.eye(size) for change in changes]
        return cls(slopes, of_slopes.reshape(-1, *found.slope_score.shape), np.array(of_variances))

    def changes(self, subjects: Subjects, process: Process) -> Array:
        """What each change does to each curve's expected z, as curves x z x changes."""
        result = np.zeros((len(subjects.curves), process.size, len(self.of_slopes) + len(self.of_variances)))
        for evidence in process.evidence(subjects.curves):
            covariates = subjects.covariates[evidence.rows]
            z, unknown = deviations(evidence, covariates @ self.slopes, process.nugget)
            through_mean = np.column_stack([np.ones(len(z)), covariates]) @ self.of_slopes
            result[evidence.rows] = unknown @ np.vstack([through_mean, z @ self.of_variances]).transpose(1, 2, 0)
        return result


def _inverse_root(information: Array) -> Array:
    """R with R'R the inverse."""
    return np.linalg.inv(np.linalg.cholesky(information))


def calibrate(parts: Partitions[Subjects], grid: Array, n_covariates: int) -> tuple[Conditional, Doubt]:
    """The model of curves that were measured with error, whether at a few times or on a grid."""
    curves = parts.map(Subjects.without_covariates)
    sample = survey(curves)
    if sample.coverage.is_sparse or len(grid) < sparse.FEWEST_DENSE:
        model = sparse.by_splines(parts, sample, grid, None, n_covariates)
    else:
        pooled = process_of(fit_fpca(curves, "spline", with_scores=False))
        model = MixedModel.on_components(pooled, _MOST_COMPONENTS, n_covariates).fitted(parts)
    process = model.process
    slopes = model.white_slopes
    found = parts.sum(sums, process, slopes, np.empty((len(grid), 0)))
    conditional = Conditional(process, slopes @ process.loadings.T, axes=_seen_axes(process, slopes, found))
    return conditional, Doubt.of(found, slopes)


def _seen_axes(process: Process, slopes: Array, found: Sums) -> Array:
    """The principal axes of the expected curves, up to the last about which a curve's own points say something.

    A regression could otherwise blow up a direction that hardly varies, or that only copies the covariates.
    """
    revealed = found.revealed / found.n_curves
    root = process.loadings @ np.linalg.cholesky(revealed + slopes.T @ slopes + 1e-12 * np.eye(process.size))
    expected = Process.of(process.grid, process.mean, root, 0.0)
    variances = expected.eigenvalues
    axes = expected.loadings / np.sqrt(variances)
    along = axes.T * quadrature_weights(process.grid) @ process.loadings
    reliability = np.sum(along @ revealed * along, axis=1) / np.sum(along**2, axis=1)
    is_seen = (reliability > 2 / np.sqrt(found.n_curves)) & (variances > 1e-4 * variances[0])
    return axes[:, : np.flatnonzero(is_seen).max(initial=0) + 1]
