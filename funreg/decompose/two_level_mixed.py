"""The mixed model of `mixed.py`, with coefficients for each subject besides those for each curve.

Both levels have the same functions, and each has its own covariance and its own prior. Fisher's scoring moves them
together. For R = Cov(z) − Cov(z given the data), the information on a change Δ in Var(z) is ½ Σ tr(Δ R Δ R').
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np

from funreg._typing import Array
from funreg.curves import quadrature_weights
from funreg.decompose.dense import positive_root
from funreg.decompose.mixed import MixedModel
from funreg.decompose.process import Process
from funreg.decompose.variances import Quadratic, as_matrix, as_vector, best_step, congruence
from funreg.decompose.visits import Posterior, Visits
from funreg.designs.partitions import add
from funreg.errors import warn

_MOST_STEPS = 80
_TOLERANCE = 0.03  # of a step's squared length in standard errors, for each function
_DAMPING = 0.001  # the information that holds a variance still where the data say nothing of it
_FEW_VISITS = 12  # up to which it is quicker to go through the pairs of a subject's curves


class _Sums(NamedTuple):
    """Over the subjects. Vectors and matrices of variances have the within level first."""

    deviance: float
    n_points: float
    errors: float  # the residual sum of squares over the noise variance
    products: Array  # Σ vv' and Σ uu'
    revealed: Array  # Σ R
    information: Array  # twice Fisher's
    mean_score: Array
    mean_information: Array

    def of_variances(self, n_subjects: float, spent: float) -> Quadratic:
        """Of both levels and the noise. As in REML, the mean and `spent` parameters made the residuals smaller."""
        half = len(self.products) // 2
        size = int(np.sqrt(2 * half))
        identity = np.tile(as_vector(np.eye(size), 0)[:-1], 2)
        # The levels and the noise add up to the whole covariance, so the noise's part is what the levels leave.
        with_noise = self.revealed - self.information @ identity
        df = self.n_points - self.revealed @ identity
        of_noise = max(df - with_noise @ identity, 0)
        information = np.block([[self.information, with_noise[:, None]], [with_noise, of_noise]])
        products = self.products * np.repeat([1, n_subjects / max(n_subjects - 1, 1)], half)
        score = np.append(products - self.revealed, self.errors * df / max(df - spent, df / 2) - df)
        return Quadratic(score / 2, information / 2)


def _coordinates(*matrices: Array) -> Array:
    return np.concatenate([as_vector(matrix, 0)[:-1] for matrix in matrices])


def _outer_sum(matrices: Array, weights: Array) -> Array:
    """Σ w vec(R) vec(R)' over subjects x any number of matrices."""
    scaled = matrices.reshape(len(matrices), -1, matrices.shape[-1] ** 2) * np.sqrt(weights)[:, None, None]
    flat = scaled.reshape(-1, scaled.shape[-1])
    return flat.T @ flat


def _among_visits(links: Array, weights: Array) -> Array:
    """What pairs of different curves add to the information within subjects. Their R is −links[j] links[l]'."""
    count = links.shape[1]
    if count <= _FEW_VISITS:
        lagged = (links[:, lag:] @ links[:, :-lag].swapaxes(2, 3) for lag in range(1, count))
        half = congruence(sum((_outer_sum(pairs, weights) for pairs in lagged), _outer_sum(links[:, :1], 0 * weights)))
        return half + half.T
    maps = (congruence(_outer_sum(one[None], np.ones(1))) for one in links)
    every_pair = sum(weight * one @ one.T for weight, one in zip(weights, maps, strict=True))
    return every_pair - congruence(_outer_sum(links @ links.swapaxes(2, 3), weights))


def _batch_sums(found: Posterior, weights: Array) -> _Sums:
    size = found.n_between
    copies = weights if len(found.gram) == len(weights) else weights.sum(keepdims=True)
    u = found.between
    v = found.within
    of_u = found.revealed_between
    of_v = found.revealed_within
    root = np.linalg.cholesky(found.unknown)
    links = found.spill @ root[:, None]
    within = congruence(_outer_sum(of_v, copies)) + _among_visits(links, copies)
    across = congruence(_outer_sum(found.spill @ found.unknown[:, None], copies))
    between = congruence(_outer_sum(of_u, copies))

    with_mean = found.information[:, size:, :size]
    mean_information = found.information[:, size:, size:] - with_mean @ found.unknown @ with_mean.swapaxes(1, 2)
    return _Sums(
        deviance=weights @ (found.distance + found.log_determinant),
        n_points=weights @ found.n_points.sum(axis=1),
        errors=weights @ (found.distance - np.sum(u**2, axis=1) - np.sum(v**2, axis=(1, 2))),
        products=_coordinates(np.tensordot(weights[:, None, None] * v, v, ([0, 1], [0, 1])), u.T * weights @ u),
        revealed=_coordinates(np.tensordot(copies, of_v.sum(axis=1), 1), np.tensordot(copies, of_u, 1)),
        information=np.block([[within, across], [across.T, between]]),
        mean_score=weights @ (found.score[:, size:] - (with_mean @ u[..., None])[..., 0]),
        mean_information=np.tensordot(copies, mean_information, 1),
    )


@dataclass(frozen=True, eq=False)
class TwoLevelModel:
    """The present estimates. The mean and the noise are those of `within`."""

    within: MixedModel
    between: MixedModel

    @classmethod
    def start(cls, pooled: MixedModel) -> Self:
        """With half of the variance of a model that ignores the subjects at each level."""
        prior = replace(pooled.prior, sp=2 * pooled.prior.sp, gain=1.0)
        half = replace(pooled, root=pooled.root / np.sqrt(2), prior=prior)
        return cls(half, half)

    def sums(self, visits: Visits) -> _Sums:
        """A mean without splines of its own moves along the subjects' functions."""
        process = self.within.process
        between = self.between.process.loadings
        of_mean = self.within.mean_splines.values if len(self.within.mean_coef) else between
        process = _Unscaled(process.grid, process.mean, np.hstack([process.loadings, between, of_mean]), process.noise)
        size = len(self.within.root)
        posteriors = visits.posteriors(process, size, size)
        batches: Iterator[Any] = (tuple(_batch_sums(found, visits.weights[found.subjects])) for found in posteriors)
        return _Sums(*reduce(add, batches))

    def fitted(self, visits: Visits) -> Self:
        model = origin = self
        deviance = np.inf  # at the origin of the last step
        share = 1.0
        last = np.zeros(0)
        edf = 0.0
        size = len(self.within.root)
        for _ in range(_MOST_STEPS):
            found = model.sums(visits)
            if found.deviance + model._penalty(model) > deviance + model._penalty(origin) + 2 * size:
                within = model.within.halfway_back(origin.within)
                model = type(self)(within, model.between.halfway_back(origin.between))
                share /= 2
                continue
            origin = model
            deviance = found.deviance
            likelihood = found.of_variances(visits.weights.sum(), edf)
            model, step, edf = model._best_step(likelihood)
            is_swinging = len(last) and (2 * step + last) @ likelihood.information @ last < 0
            share = share / 2 if is_swinging else min(1.5 * share, 1)
            last = step
            model, moved = model._with_mean(found, share)
            model = model._with_variances(share * step)
            taken = np.append(step[:-1], model.within.noise / origin.within.noise - 1)
            if moved + taken @ likelihood.information @ taken < _TOLERANCE * size:
                return model
        warn(
            "The variances of the two levels had not settled when the search ended, so they are rough. Sparse curves "
            "with almost no noise can do that. Fewer splines, such as k=6, are easier to estimate."
        )
        return origin

    def unshrunk(self, visits: Visits, only_eigenvalues: bool) -> tuple[Process, Process, Array]:
        """The processes between and within subjects and their total variances, after one step without the priors.

        The priors steady the search, but they shrink the variance of rough functions and inflate that of faint ones.
        Sparse curves need them for the eigenfunctions, so there only the well-determined eigenvalues move.
        """
        model = type(self)(_on_axes(self.within), _on_axes(self.between))
        score, information = model.sums(visits).of_variances(visits.weights.sum(), 0.0)
        identity = np.eye(len(model.within.root))
        is_free = np.ones(len(score), dtype=bool)
        if only_eigenvalues:
            is_free[:-1] = (_coordinates(identity, identity) > 0) & (information.diagonal()[:-1] > 2)
        step = np.zeros(len(score))
        damped = information[np.ix_(is_free, is_free)] + _DAMPING * np.eye(is_free.sum())
        step[is_free] = np.linalg.solve(damped, score[is_free])
        found = model.within.process
        scale = np.sqrt(quadrature_weights(found.grid))[:, None]
        levels = []
        totals = []
        for level, change in zip((model.within, model.between), np.split(step[:-1], 2), strict=True):
            axes, triangle = np.linalg.qr(level.process.loadings * scale)
            covariance = triangle @ (identity + as_matrix(np.append(change, 0))[:-1, :-1]) @ triangle.T
            levels.append(Process.of(found.grid, found.mean, axes @ positive_root(covariance) / scale, found.noise))
            totals.append(max(np.trace(covariance), 0))
        return levels[1], levels[0], np.array(totals[::-1])

    def _penalty(self, other: Self) -> float:
        return self.within.penalty(other.within) + self.between.prior.cost(other.between.root)

    def _best_step(self, likelihood: Quadratic) -> tuple[Self, Array, float]:
        """The model with its new priors, the step, and its degrees of freedom.

        The step within subjects allows for the one between them to second order. That one is then taken given it.
        """
        score, information = likelihood
        half = len(score) // 2
        inner = np.r_[:half, -1]
        outer = np.r_[half : 2 * half]
        across = information[np.ix_(inner, outer)]
        among = information[np.ix_(outer, outer)]
        root = self.between.root
        pull = (self.between.prior.pull(root) + as_vector(np.eye(len(root)), 0) / 2)[:-1]
        gain = np.linalg.solve(among + np.eye(half) / 2, across.T).T
        profile = Quadratic(
            score[inner] - gain @ (score[outer] + pull), information[np.ix_(inner, inner)] - gain @ across.T
        )
        within, within_prior = best_step(profile, self.within.prior, self.within.root)

        # The noise has had its step, so here it is held still against the prior's push.
        held = np.pad(among, (0, 1))
        held[-1, -1] = 1
        given = Quadratic(np.append(score[outer] - within.vector @ across, -0.5), held)
        between, between_prior = best_step(given, self.between.prior, root)
        model = type(self)(replace(self.within, prior=within_prior), replace(self.between, prior=between_prior))
        step = np.concatenate([within.vector[:-1], between.vector[:-1], within.vector[-1:]])
        return model, step, within.edf + between.edf

    def _with_variances(self, step: Array) -> Self:
        half = len(step) // 2
        within = self.within.with_variances(np.append(step[:half], step[-1]))
        between = self.between.with_variances(np.append(step[half:-1], 0))
        noise = max(within.noise, 1e-8 * between.process.variance)
        return type(self)(replace(within, noise=noise), between)

    def _with_mean(self, found: _Sums, share: float) -> tuple[Self, float]:
        if len(self.within.mean_coef):
            within, moved = self.within.with_mean(found.mean_score, found.mean_information, share)
            return replace(self, within=within), moved
        step = np.linalg.solve(found.mean_information + 1e-9 * np.eye(len(found.mean_score)), found.mean_score)
        level = self.within.level + share * self.between.process.loadings @ step
        return replace(self, within=replace(self.within, level=level)), float(step @ found.mean_score)


def _on_axes(level: MixedModel) -> MixedModel:
    """With its loadings turned to their principal axes."""
    scaled = level.process.loadings * np.sqrt(quadrature_weights(level.grid))[:, None]
    return replace(level, root=level.root @ np.linalg.svd(scaled)[2].T)


class _Unscaled(Process):
    """A process among whose loadings are the mean's splines, whose size says nothing of the curves' variance."""

    @property
    def nugget(self) -> float:
        return self.noise
