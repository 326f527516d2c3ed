"""The mixed model of noisy curves at any times (James, Hastie and Sugar 2000; Rice and Wu 2001).

A curve's observations are mean(t) + B(t) (Γw + ξ) + noise, for functions B, covariates w and ξ ~ N(0, Σ). Fisher's
scoring maximises the likelihood times a Wishart prior for Σ. The prior's factor |Σ| keeps each variance about a
standard error from zero, so that no component collapses (Chung et al. 2015, JEBS 40). Its scale falls with the
roughness of each function, and is chosen by AIC.

Each step is taken in the coordinates z in which the present Σ is the identity.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from funreg._typing import Array
from funreg.curves import Curves
from funreg.decompose.process import Evidence, Process
from funreg.decompose.sample import interpolate, row_products
from funreg.decompose.variances import Prior, Quadratic, Step, as_matrix, as_vector, best_step, congruence
from funreg.decompose.weights import Part, of_matrices, weighted
from funreg.designs import Arrow, InverseRoot, Partitions
from funreg.engine.profile import Profile

_MOST_STEPS = 30
_TOLERANCE = 0.03  # of a step's squared length, in standard errors


class Subjects(NamedTuple):
    """Curves, each with a row of covariates that are centred and orthonormal over the sample."""

    curves: Curves
    covariates: Array
    weights: Array | None = None

    @classmethod
    def plain(cls, part: Part) -> Self:
        curves, weights = weighted(part)
        return cls(curves, np.empty((len(curves), 0)), weights)

    def without_covariates(self) -> Curves:
        return self.curves

    def take(self, rows: Array) -> Self:
        weights = None if self.weights is None else self.weights[rows]
        return type(self)(self.curves[rows], self.covariates[rows], weights)


class Splines(NamedTuple):
    """Functions at a grid's positions, and the diagonal of their roughness penalty."""

    values: Array
    penalty: Array


@dataclass(frozen=True, eq=False)
class Sums:
    """Scores and Fisher's information, summed over the curves. R is the part of Var(z) that a curve reveals."""

    n_curves: float
    deviance: float  # −2 times the log-likelihood, up to a constant
    products: Array  # Σ zz', for z the expected deviation from the covariates' part
    revealed: Array  # Σ R
    information: Array  # Σ R ⊗ R
    hidden: Array  # Σ R (I − R)
    noise: Array  # the residual sum of squares over the noise variance, its expectation, and its information
    slope_score: Array  # Σ (1, w) ⊗ z
    slope_information: Array  # Σ (1, w)(1, w)' ⊗ R
    mean_score: Array
    mean_information: Array

    def __add__(self, other: Self) -> Self:
        return type(self)(
            *(left + right for left, right in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def of_variances(self, spent: float = 0.0) -> Quadratic:
        """Their log-likelihood. As in REML, the means and `spent` other parameters have made the residuals smaller."""
        squares, df, of_noise = self.noise
        with_noise = as_vector(self.hidden, of_noise)
        information = np.block([[congruence(self.information), with_noise[:-1, None]], [with_noise]])

        n = self.n_curves
        n_covariates = len(self.slope_score) - 1
        products = self.products * n / max(n - 1 - n_covariates * n / (n + n_covariates), 1)
        score = as_vector(products - self.revealed, squares * df / max(df - spent, df / 2) - df)
        return Quadratic(score / 2, information / 2)

    def slope_precision(self) -> Array:
        """With a prior under which all the covariates together explain as much as they leave."""
        count = len(self.slope_score) - 1
        prior = np.repeat(np.append(1e-9, np.full(count, float(count))), len(self.products))
        return self.slope_information + np.diag(prior)


def sums(subjects: Subjects, process: Process, slopes: Array, mean_splines: Array) -> Sums:
    """For z whose prior mean is w @ slopes."""
    size = process.size
    width = (len(slopes) + 1, size)
    shapes: list[Any] = [(size, size), (size, size), (size**2,) * 2, (size, size), 3, width, (np.prod(width),) * 2]
    shapes += [mean_splines.shape[1], mean_splines.shape[1:] * 2]
    total = Sums(0, 0.0, *(np.zeros(shape) for shape in shapes))
    weights = np.ones(len(subjects.curves)) if subjects.weights is None else subjects.weights
    for evidence in process.evidence(subjects.curves):
        rows = evidence.rows
        total += _batch_sums(evidence, subjects.covariates[rows], weights[rows], process, slopes, mean_splines)
    return total


def _batch_sums(
    evidence: Evidence, covariates: Array, weights: Array, process: Process, slopes: Array, mean_splines: Array
) -> Sums:
    size = process.size
    noise = process.nugget
    count = len(evidence.rows)
    prior_mean = covariates @ slopes
    z, unknown = deviations(evidence, prior_mean, noise)
    revealed = np.eye(size) - unknown
    copies = of_matrices(weights, revealed)
    counted = copies[:, None, None] * revealed
    errors = evidence.residuals - row_products(prior_mean + z, evidence.loadings.swapaxes(1, 2))
    squared = np.tensordot(counted, revealed, ([0, 1], [0, 1]))
    total = counted.sum(axis=0)
    n_points = weights.sum() * errors.shape[1]
    df = n_points - np.trace(total)
    flat = revealed.reshape(-1, size**2)

    design = np.column_stack([np.ones(count), covariates])
    outer = (design[:, :, None] * design[:, None]).reshape(count, -1) * weights[:, None]
    crossed = outer.T @ flat if len(flat) == count else np.outer(outer.sum(axis=0), flat)
    crossed = crossed.reshape(design.shape[1], -1, size, size).transpose(0, 2, 1, 3)

    splines = interpolate(process.grid, mean_splines, evidence.times)
    unexplained = splines - evidence.loadings @ (unknown @ (evidence.loadings.swapaxes(1, 2) @ splines)) / noise
    squares = weights @ np.sum(errors**2, axis=1) / noise
    log_determinant = n_points * np.log(noise) - copies @ np.linalg.slogdet(unknown)[1]
    return Sums(
        n_curves=weights.sum(),
        deviance=squares + weights @ np.sum(z**2, axis=1) + log_determinant,
        products=z.T * weights @ z,
        revealed=total,
        information=flat.T * copies @ flat,
        hidden=total - squared,
        noise=np.array([squares, df, df - np.trace(total - squared)]),
        slope_score=design.T * weights @ z,
        slope_information=crossed.reshape(design.shape[1] * size, -1),
        mean_score=weights @ row_products(errors, splines) / noise,
        mean_information=np.tensordot(copies[:, None, None] * splines, unexplained, ([0, 1], [0, 1])) / noise,
    )


def deviations(evidence: Evidence, prior_mean: Array, noise: float) -> tuple[Array, Array]:
    """The mean and the covariance of z less its prior mean, given each curve's points."""
    unknown = evidence.covariance(noise)
    return row_products(evidence.cross - row_products(prior_mean, evidence.gram), unknown) / noise, unknown


@dataclass(frozen=True, eq=False)
class MixedModel:
    """The present estimates. The curves' covariance is that of `functions` @ `root` @ z."""

    grid: Array
    functions: Splines
    mean_splines: Splines  # which may be none, for a mean that is known
    level: Array  # the mean, but for the splines' part
    mean_coef: Array
    slopes: Array  # covariates x functions
    root: Array
    noise: float
    mean_sp: float
    prior: Prior

    @classmethod
    def start(
        cls, process: Process, functions: Splines, mean_splines: Splines, n_covariates: int, variances: Array
    ) -> Self:
        """From a first guess at the mean and the noise, and at the variance of each function's coefficient."""
        prior = Prior.of(functions.penalty, variances)
        coef = np.zeros(len(mean_splines.penalty))
        slopes = np.zeros((n_covariates, len(variances)))
        root = np.diag(np.sqrt(variances))
        return cls(
            process.grid, functions, mean_splines, process.mean, coef, slopes, root, process.nugget, np.nan, prior
        )

    @classmethod
    def on_components(cls, process: Process, count: int, n_covariates: int) -> Self:
        """Curves on a grid have more detail than a few splines, so their own leading components are the functions."""
        loadings = process.loadings[:, :count]
        functions = Splines(loadings, np.zeros(loadings.shape[1]))
        none = Splines(loadings[:, :0], np.empty(0))
        return cls.start(process, functions, none, n_covariates, np.ones(loadings.shape[1]))

    @property
    def process(self) -> Process:
        """Given the covariates, in the present coordinates."""
        mean = self.level + self.mean_splines.values @ self.mean_coef
        return Process(self.grid, mean, self.functions.values @ self.root, self.noise)

    @property
    def white_slopes(self) -> Array:
        return np.linalg.solve(self.root, self.slopes.T).T

    def sums(self, parts: Partitions[Subjects]) -> Sums:
        return parts.sum(sums, self.process, self.white_slopes, self.mean_splines.values)

    def fitted(self, parts: Partitions[Subjects]) -> Self:
        """The means move first, since residuals from a poor mean would mislead the variances."""
        model = self._with_means(self.sums(parts), 1.0)[0]
        origin = model  # of the last step
        deviance = np.inf  # there
        share = 1.0
        last = Step(np.zeros(0), 0.0, 0.0)
        slack = len(self.root) + len(self.slopes)  # as the steps allow for the fitted means, and the deviance does not
        for _ in range(_MOST_STEPS):
            found = model.sums(parts)
            if found.deviance + model.penalty(model) > deviance + model.penalty(origin) + slack:
                model = model.halfway_back(origin)
                share /= 2
                continue
            origin = model
            deviance = found.deviance
            likelihood = found.of_variances(last.edf)
            step, prior = best_step(likelihood, model.prior, model.root)
            is_swinging = last.edf and (2 * step.vector + last.vector) @ likelihood.information @ last.vector < 0
            share = share / 2 if is_swinging else min(1.5 * share, 1)
            last = step
            model, moved = model._with_means(found, share)
            model = replace(model.with_variances(share * step.vector), prior=prior)
            taken = np.append(step.vector[:-1], model.noise / origin.noise - 1)
            if moved + taken @ likelihood.information @ taken < _TOLERANCE * len(self.root):
                return model
        return origin

    def penalty(self, other: Self) -> float:
        """Of some estimates, under the present priors."""
        roughness = self.mean_splines.penalty @ other.mean_coef**2
        return self.prior.cost(other.root) + (self.mean_sp * roughness if roughness else 0.0)

    def halfway_back(self, origin: Self) -> Self:
        """The means and the variances step separately, so they overshoot where few curves tie them together."""
        names = "level", "mean_coef", "slopes", "noise"
        halves = {name: (getattr(self, name) + getattr(origin, name)) / 2 for name in names}
        change = np.linalg.solve(origin.root, self.root)
        root = origin.root @ np.linalg.cholesky((np.eye(len(change)) + change @ change.T) / 2)
        return replace(self, root=root, mean_sp=origin.mean_sp, **halves)

    def with_variances(self, step: Array) -> Self:
        ratios = as_matrix(step) + np.eye(len(self.root) + 1)
        noise = max(self.noise * ratios[-1, -1], 1e-8 * self.process.variance)
        return replace(self, root=self.root @ np.linalg.cholesky(ratios[:-1, :-1]), noise=noise)

    def _with_means(self, found: Sums, share: float) -> tuple[Self, float]:
        """After a share of a step in the mean and the slopes, with the whole step's squared length."""
        precision = found.slope_precision()
        score = found.slope_score - len(self.slopes) * np.pad(self.white_slopes, ((1, 0), (0, 0)))
        step = np.linalg.solve(precision, score.ravel()).reshape(score.shape)
        model = replace(self, slopes=self.slopes + share * step[1:] @ self.root.T)
        moved = float(np.vdot(step[1:], score[1:]))
        if not len(self.mean_coef):
            return replace(model, level=self.level + share * self.process.loadings @ step[0]), moved
        model, of_mean = model.with_mean(found.mean_score, found.mean_information, share)
        return model, moved + of_mean

    def with_mean(self, score: Array, information: Array, share: float) -> tuple[Self, float]:
        """After a share of a step in the mean's splines, with the whole step's squared length."""
        penalty = self.mean_splines.penalty
        coef, sp = _smooth_mean(score, information, self.mean_coef, penalty, self.mean_sp, 8 * share**2)
        moved = (coef - self.mean_coef) @ information @ (coef - self.mean_coef)
        return replace(self, mean_coef=self.mean_coef + share * (coef - self.mean_coef), mean_sp=sp), moved


def _smooth_mean(
    score: Array, information: Array, coef: Array, penalty: Array, sp: float, reach: float
) -> tuple[Array, float]:
    """Penalized generalized least squares, with λ by REML within `reach` of its last logarithm.

    A first guess at the variances gets little smoothing.
    """
    ridge = 1e-12 * information.diagonal().max()

    def solve(sp: float) -> tuple[Array, Array]:
        root = InverseRoot.of(Arrow.dense(information + np.diag(sp * penalty + ridge)))
        return coef + root.solve(score - sp * penalty * coef), root.head

    if np.isnan(sp):
        sp = 1e-3 * np.trace(information) / penalty.sum()
    else:
        estimate, root = solve(sp)
        sp *= Profile.of(root[penalty > 0], estimate[penalty > 0], sp * penalty[penalty > 0], 1.0).best(reach)
    return solve(sp)[0], sp
