"""Penalized likelihood over the directions, their link functions and the ordinary terms together."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from funreg._typing import Array
from funreg.designs import Arrow, CodedDesign, DenseDesign, Design, GroupedDesign, InverseRoot
from funreg.engine import Chunk, Estimate, fit_penalized
from funreg.engine.profile import Profile
from funreg.families import Family
from funreg.layout import Block, Layout
from funreg.models.fame.ridge import Ridge, Scores
from funreg.terms.index import Coordinates, Projection

Directions = dict[str, Array]  # by the label of each projection, with a row for each index


@dataclass(eq=False)
class Sample:
    """The training data: the ordinary terms with the response, and the coordinates of each projection."""

    layout: Layout
    chunk: Chunk
    family: Family
    projections: dict[str, Projection]
    data: dict[str, Coordinates]

    @property
    def matrix(self) -> Array:
        """The ordinary columns, but for those of the largest random effects."""
        design = self.chunk.design
        design = design.shared if isinstance(design, GroupedDesign) else design
        assert isinstance(design, DenseDesign | CodedDesign)
        return design.matrix

    def design(self, matrix: Array) -> Design:
        """The design with `matrix` for its shared columns."""
        design = self.chunk.design
        return replace(design, shared=DenseDesign(matrix)) if isinstance(design, GroupedDesign) else DenseDesign(matrix)


class Linearised(NamedTuple):
    """The fit in the coordinates that keep every index standardised and uncorrelated, to first order."""

    tangent: Array  # takes those coordinates to the shared coefficients
    design: Design
    weights: Array  # Fisher's
    slopes: Array  # of half the deviance in η
    gradient: Array
    hessian: Arrow  # Fisher's, with the penalties
    prior: Arrow  # one unit of information on each direction: with var Z = 1 none can be further out than that


@dataclass(frozen=True, eq=False)
class IndexEstimate(Estimate):
    """An estimate in which the constraints on the directions take their share of the degrees of freedom."""

    share: Array = field(default_factory=lambda: np.ones(1))

    def unshrunk(self, diagonal: Array) -> Array:
        return super().unshrunk(diagonal) * self.share


class Pursuit:
    """Minimises deviance + Σ λ b'Sb, with each Z of variance one and uncorrelated with its earlier ones.

    A round has three steps: the engine fits the additive model of the current scores, which chooses every
    smoothing parameter but the directions'; REML for the linearised model chooses those; and Newton's method
    moves all coefficients together. With no index it is a plain additive model.
    """

    def __init__(self, sample: Sample, directions: Directions) -> None:
        self.sample = sample
        self.family = sample.family
        self.weights = sample.chunk.weights
        self.nobs = int(np.count_nonzero(self.weights))
        self.ridges = [
            Ridge.along(projection, level, direction, sample.data[label])
            for label, projection in sample.projections.items()
            for level, direction in enumerate(directions.get(label, []))
        ]
        self.rounds = 0
        self.is_settled = False
        self.converged = False
        self.roughness = np.full(len(self.ridges), np.nan)  # each direction's λ
        chunk = sample.chunk
        average = np.average(chunk.y, weights=chunk.weights)
        self.two_rows = 2 * chunk.working(self.family, average).weights.mean()  # their information
        self.restraint = np.full(len(self.ridges), self.two_rows)  # the λ of each f's slope

    @property
    def directions(self) -> Directions:
        labels = dict.fromkeys(ridge.projection.label for ridge in self.ridges)
        return {key: np.array([r.direction for r in self.ridges if r.projection.label == key]) for key in labels}

    def run(self, rounds: int = 25, weigh: bool = True) -> "Pursuit":
        """Go on until the smoothing parameters settle, for `rounds` in all at most."""
        while self.rounds < rounds and not self.is_settled:
            before = (self.eta, self.edf) if self.rounds else None
            if before and weigh:
                self._weigh_errors()
            self._fit_additive()
            self._choose_roughness()
            self._descend(steps=6, tolerance=1e-3)
            self._measure()
            self._restrain()
            self.rounds += 1
            if before:
                shift = self.linearised.weights @ (self.eta - before[0]) ** 2 / self.scale
                self.is_settled = shift < 2e-3 and abs(self.edf - before[1]) < 0.02 and weigh
            self.is_settled |= not self.ridges or (self.estimate.separated and self.rounds > 3)
        return self

    def finish(self) -> "Pursuit":
        """Find the mode precisely, at the smoothing parameters that were reached."""
        self.converged = self.run()._descend(steps=100, tolerance=1e-8)
        self._measure()
        return self

    @property
    def criterion(self) -> float:
        """BIC up to a constant, which chooses between local optima."""
        if self.estimate.separated:
            return np.inf
        if self.family.has_scale:
            misfit = self.nobs * np.log(max(self.deviance, self.additive.scale * 1e-12, 1e-300))
        else:
            chunk = self.sample.chunk
            seen = self.weights > 0
            misfit = self.deviance - 2 * self.family.saturated_loglike(chunk.y[seen], self.weights[seen], 1.0).sum()
        return float(misfit + np.log(self.nobs) * self.edf)

    # The additive model of the current scores

    def _data(self, ridge: Ridge) -> Coordinates:
        return self.sample.data[ridge.projection.label]

    def _fit_additive(self) -> None:
        if self.rounds:
            self.ridges = [Ridge.along(r.projection, r.level, r.direction, self._data(r)) for r in self.ridges]
        base = self.sample.layout
        blocks = [Block(ridge) for ridge in self.ridges]
        self.layout = replace(base, blocks=[*map(replace, base.blocks), *blocks])
        self.links = [block.index[: r.basis.size] for block, r in zip(blocks, self.ridges, strict=True)]
        self.spans = [block.index[r.basis.size :] for block, r in zip(blocks, self.ridges, strict=True)]
        self.shared = sum(block.size for block in self.layout.shared)
        self.is_additive = ~np.isin(np.arange(self.layout.size), np.concatenate([[], *self.spans]))
        self.penalties, self.labels = self.layout.penalties()
        self.roughness_rows = (
            len(self.labels) + 2 - 3 * np.arange(len(blocks), 0, -1)
        )  # the rows of the directions' penalties
        penalties = np.delete(self.penalties, self.roughness_rows, axis=0)[:, self.is_additive]
        sp = np.full(len(penalties), np.nan)
        sp[self.roughness_rows - 1 - np.arange(len(blocks))] = self.restraint
        columns = [Scores.of(self._data(r), r.direction).expected(r.basis) for r in self.ridges]
        design = self.sample.design(np.hstack([self.sample.matrix, *columns]))
        self.additive: Estimate = fit_penalized(
            replace(self.sample.chunk, design=design, weights=self.weights),
            penalties,
            self.sample.family,
            sp=sp,
            sp_start=np.maximum(self.additive.sp, 1e-300) if self.rounds else None,
            terms=self.layout.precedence()[self.is_additive],
        )
        self.family = self.additive.family
        coef = np.zeros(self.layout.size)
        coef[self.is_additive] = self.additive.coef
        for ridge, span in zip(self.ridges, self.spans, strict=True):
            coef[span] = ridge.direction
        self._move(*self._evaluate(coef))
        self.scale: float = max(self.additive.scale, self.least_scale)

    @property
    def least_scale(self) -> float:
        """Keeps the arithmetic finite when the response is fitted exactly."""
        return 1e-14 * float(np.var(self.sample.chunk.y) * self.weights.mean()) * self.family.is_linear + 1e-100

    @property
    def sp(self) -> Array:
        return np.insert(self.additive.sp, self.roughness_rows - np.arange(len(self.roughness_rows)), self.roughness)

    @property
    def penalty(self) -> Array:
        return self.sp @ self.penalties

    # The likelihood as a function of all coefficients

    def _evaluate(self, coef: Array) -> tuple[Array, Array, float]:
        """The coefficients with the directions standardised in turn, the linear predictor, and the deviance."""
        coef = coef.copy()
        chunk = self.sample.chunk
        eta = chunk.predictor(np.append(coef[: self.sample.matrix.shape[1]], coef[self.shared :]))
        for j, (ridge, span) in enumerate(zip(self.ridges, self.spans, strict=True)):
            covariance = ridge.projection.covariance
            for earlier in self.spans[j - ridge.level : j]:
                coef[span] -= coef[earlier] * (coef[earlier] @ covariance @ coef[span])
            coef[span] /= np.sqrt(coef[span] @ covariance @ coef[span])
            eta = eta + Scores.of(self._data(ridge), coef[span]).expected(ridge.basis) @ coef[self.links[j]]
        with np.errstate(all="ignore"):
            return (
                coef,
                eta,
                float(chunk.weighted(self.family.deviance(chunk.y, self.family.mean(eta))) @ self.reliance),
            )

    @property
    def reliance(self) -> Array:
        """The share of its prior weight that measurement error leaves to each row."""
        prior = self.sample.chunk.weights
        return np.divide(self.weights, prior, out=np.ones(len(prior)), where=prior > 0)

    def _move(self, coef: Array, eta: Array, deviance: float) -> None:
        self.coef = coef
        self.eta = eta
        self.deviance = deviance
        parts = zip(self.ridges, self.links, self.spans, strict=True)
        self.ridges = [ridge.moved(np.append(coef[link], coef[span])) for ridge, link, span in parts]
        for block, ridge in zip(self.layout.blocks[len(self.sample.layout.blocks) :], self.ridges, strict=True):
            block.term = ridge

    def _linearise(self) -> Linearised:
        y = self.sample.chunk.y
        seen = self.weights > 0
        columns = [self.sample.matrix]
        with np.errstate(all="ignore"):
            slopes = np.where(seen, self.weights * self.family.derivatives(y, self.eta, 1)[0], 0.0)
            weights = np.where(seen, self.weights * self.family.weights(y, self.eta, expected=True)[0], 0.0)
        prior = np.zeros((self.shared, self.shared))
        information = []
        for j, (ridge, span) in enumerate(zip(self.ridges, self.spans, strict=True)):
            scores = Scores.of(self._data(ridge), ridge.direction)
            jacobian = scores.jacobian(self._data(ridge), ridge.basis(scores.nodes, 1) @ ridge.link)
            columns += [scores.expected(ridge.basis), jacobian]
            prior[np.ix_(span, span)] = self.scale * ridge.projection.covariance
            information.append(weights @ jacobian**2 + prior[span, span])
            if np.isnan(self.roughness[j]):  # start where the penalty leaves a few degrees of freedom
                penalty = ridge.projection.penalty
                self.roughness[j] = 0.01 * information[j].sum() / min(penalty[penalty > 0], default=1.0)
        penalty = self.penalty
        tangent = self._tangent([part + penalty[span] for part, span in zip(information, self.spans, strict=True)])
        design = self.sample.design(np.hstack(columns) @ tangent)
        shared, grouped = penalty[: self.shared], penalty[self.shared :]
        hessian = design.gram(weights).plus_diagonal(np.append(np.zeros(tangent.shape[1]), grouped))
        hessian.head += (tangent.T * shared) @ tangent
        pull = penalty * self.coef
        gradient = design.tdot(slopes) + np.append(pull[: self.shared] @ tangent, pull[self.shared :])
        unit = replace(hessian * 0, head=tangent.T @ prior @ tangent)
        return Linearised(tangent, design, weights, slopes, gradient, hessian, unit)

    def _tangent(self, curvatures: list[Array]) -> Array:
        """A well-scaled basis of the moves that keep the constraints, and keep aliased coefficients at zero."""
        is_additive = self.is_additive[: self.shared]
        parts = []
        for label, rows in self.directions.items():
            normals = rows @ self.sample.projections[label].covariance
            count = len(rows)
            diagonals = [c for c, ridge in zip(curvatures, self.ridges, strict=True) if ridge.projection.label == label]
            units = np.concatenate(diagonals) ** -0.5
            eye = np.eye(count)
            pairs = [
                np.outer(eye[j], normals[k]) + np.outer(eye[k], normals[j]) for k in range(count) for j in range(k + 1)
            ]
            constraints = np.reshape(pairs, (len(pairs), -1)) * units
            parts.append(units[:, None] * np.linalg.qr(constraints.T, mode="complete")[0][:, len(pairs) :])
        tangent = block_diag(self.additive.root.head, *parts)
        return tangent[np.argsort(np.argsort(~is_additive, kind="stable"))]

    def _curvature(self, at: Linearised) -> Arrow:
        """What Newton's method adds to Fisher's Hessian: the bending of each f, and of the constraints."""
        extra = np.zeros((self.shared, self.shared))
        pulls = []
        penalty = self.penalty
        for j, (ridge, link, span) in enumerate(zip(self.ridges, self.links, self.spans, strict=True)):
            data = self._data(ridge)
            scores = Scores.of(data, ridge.direction)
            slopes = ridge.basis(scores.nodes, 1)
            bend = at.slopes * (scores.expected(ridge.basis, 2) @ ridge.link)
            bending = (data.values.T * bend) @ data.values
            extra[np.ix_(span, span)] = bending if data.errors is None else bending + np.tensordot(bend, data.errors, 1)
            cross = ((scores.weights @ slopes).T * at.slopes) @ data.values
            extra[np.ix_(link, span)] = cross
            extra[np.ix_(span, link)] = cross.T
            pulls.append(at.slopes @ scores.jacobian(data, slopes @ ridge.link) + penalty[span] * ridge.direction)
            for k in range(j - ridge.level, j + 1):
                multiplier = (pulls[j] @ self.ridges[k].direction + pulls[k] @ ridge.direction) / 2
                block = extra[np.ix_(span, self.spans[k])] - multiplier * ridge.projection.covariance
                extra[np.ix_(span, self.spans[k])] = extra[np.ix_(self.spans[k], span)] = block
        return replace(at.prior, head=at.tangent.T @ extra @ at.tangent)

    def _step(self, at: Linearised, root: InverseRoot) -> tuple[Array, float]:
        """The step in the coefficients, and the fall that it promises in units of the scale."""
        step = -root.solve(at.gradient)
        count = at.tangent.shape[1]
        return np.append(at.tangent @ step[:count], step[count:]), float(-at.gradient @ step / self.scale)

    def _descend(self, steps: int, tolerance: float) -> bool:
        """Newton's method with step halving, damped where the Hessian is indefinite."""
        penalty = self.penalty
        for _ in range(steps if self.ridges else 0):
            at = self._linearise()
            curvature = self._curvature(at)
            for share, damping in ((1, 0.01), (1, 1), (0.5, 1), (0, 1)):
                try:
                    root = InverseRoot.of(at.hessian + curvature * share + at.prior * damping)
                    break
                except np.linalg.LinAlgError:
                    if not share:
                        raise
            step, promised = self._step(at, root)
            if promised < tolerance:
                return True
            objective = self.deviance + penalty @ self.coef**2
            for halving in range(25):
                coef, eta, deviance = self._evaluate(self.coef + step / 2**halving)
                if deviance + penalty @ coef**2 < objective:
                    break
            else:
                return promised < 1e-3
            self._move(coef, eta, deviance)
        return not self.ridges or promised < 1e-4

    # Smoothing parameters, degrees of freedom and the scale

    def _profile(self, j: int) -> Profile:
        at = self._linearise()
        penalty = self.penalty
        root = InverseRoot.of(at.hessian + at.prior)
        used = self.spans[j][self.ridges[j].projection.penalty > 0]
        coef = self.coef + self._step(at, root)[0]
        return Profile.of(at.tangent[used] @ root.head, coef[used], penalty[used], self.scale)

    def _choose_roughness(self) -> None:
        """Move each direction's λ to the REML optimum of the linearised model, by less as the rounds go by."""
        for j in range(len(self.ridges)):
            self.roughness[j] *= self._profile(j).best(6.0 if self.rounds < 6 else 0.7 ** (self.rounds - 8))

    def _restrain(self) -> None:
        """Make the direction's penalty grow with the mean of f'², as it does in `lf`, where β carries the slope.

        Otherwise a steeper f would cost nothing, and any direction that separates a binary response would win.
        Under a link, measurement error sets a floor, or f could swing without limit in ways that average out.
        """
        penalty = self.penalty
        edf = self.estimate.edf
        most = self.linearised.weights.sum()
        for j, (ridge, span) in enumerate(zip(self.ridges, self.spans, strict=True)):
            pull = min(penalty[span] @ ridge.direction**2 / self.scale, edf[span].sum())
            self.restraint[j] = min(max(pull, 1e-3) * self.scale / (ridge.link @ ridge.link + 1e-100), most)
            if (errors := self._data(ridge).errors) is not None and not self.family.is_linear:
                doubt = ridge.direction @ errors.mean(axis=0) @ ridge.direction
                self.restraint[j] = max(self.restraint[j], self.two_rows * min(doubt, 1))

    def _measure(self) -> None:
        """The covariance of all coefficients, their degrees of freedom, and Pearson's estimate of the scale."""
        self.linearised = at = self._linearise()
        self.root = InverseRoot.of(at.hessian + at.prior)
        aliased = np.zeros(len(self.coef), dtype=bool)
        aliased[self.is_additive] = self.additive.aliased
        changes: dict[str, Any] = {"coef": self.coef, "aliased": aliased, "sp": self.sp, "penalty": self.penalty}
        changes["white_information"] = None
        changes["root"] = replace(self.root, head=at.tangent @ self.root.head)
        fields = {name: getattr(self.additive, name) for name in Estimate.__dataclass_fields__} | changes
        loose = IndexEstimate(**fields).edf
        share = np.ones(len(self.coef))
        for ridge, span in zip(self.ridges, self.spans, strict=True):
            rows = fields["root"].head[span]
            constraints = ridge.level + 1 + self.scale * np.sum(rows * (ridge.projection.covariance @ rows))
            share[span] = max(1 - constraints / max(loose[span].sum(), 1e-300), 0)
        self.edf: float = float(loose @ share)
        if self.family.has_scale:
            pearson = self.residuals @ self.residuals
            self.scale = max(float(pearson) / max(self.nobs - self.edf, 1.0), self.least_scale)
        is_restrained = self.restraint @ [ridge.link @ ridge.link for ridge in self.ridges] > 0.5
        separated = self.additive.separated or (self.orders_outcomes() and not is_restrained)
        converged = self.converged and self.additive.converged and not separated
        changes = {"deviance": self.deviance, "scale": self.scale, "converged": converged, "separated": separated}
        self.estimate: Estimate = IndexEstimate(**fields | changes, share=share)

    def orders_outcomes(self) -> bool:
        """Whether the predictor of every success lies above that of every failure."""
        y = self.sample.chunk.y[self.weights > 0]
        eta = self.eta[self.weights > 0]
        return self.family.is_binary and bool(eta[y > 0].min(initial=np.inf) > eta[y < 1].max(initial=-np.inf))

    @property
    def residuals(self) -> Array:
        """Pearson's, signed as the score is."""
        at = self.linearised
        return -np.divide(at.slopes, np.sqrt(at.weights), out=np.zeros(len(at.slopes)), where=at.weights > 0)

    def _weigh_errors(self) -> None:
        """Weight each row by the share of its variance that does not come from its curves' measurement error."""
        noisy = [ridge for ridge in self.ridges if self._data(ridge).errors is not None]
        if not noisy:
            return
        chunk = self.sample.chunk
        spread = np.zeros(len(self.eta))
        for ridge in noisy:
            scores = Scores.of(self._data(ridge), ridge.direction)
            values = ridge.basis(scores.nodes) @ ridge.link
            spread += (values - (values @ scores.weights)[:, None]) ** 2 @ scores.weights
        extra = spread * self.linearised.weights / self.reliance  # in units of the family's own variance
        if self.family.is_binary:  # one trial has the variance μ(1 − μ), whatever its μ is made of
            extra *= 1 - 1 / np.maximum(chunk.weights, 1)
        scale = self.scale
        squares = self.residuals**2 / self.reliance
        for _ in range(50 * self.family.has_scale):  # the floor keeps the curves' errors from claiming all the noise
            scale = max(scale * np.sum(squares / (scale + extra)) / max(self.nobs - self.edf, 1.0), extra.mean() / 4)
        self.weights = chunk.weights / (1 + extra / scale)
