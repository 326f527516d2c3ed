"""Fitting response curves: a penalized regression at each position, smoothed as far as whole curves allow.

1. Each effect starts out smooth. While the residuals hold significant detail for one, it is given the resolution that
   this needs: a basis along t that is fine enough, and a ceiling on its smoothing parameter.
2. Under those ceilings, the smoothing parameters minimise the estimated error on new clusters of curves.
3. If curves have gaps, the scores are completed with what their observed points say of the missing ones.

The variances of random effects and the family's own parameters are chosen by the likelihood in each fit.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from funreg._blas import single_thread
from funreg._typing import Array
from funreg.designs import InverseRoot
from funreg.engine import Completion, Estimate, fit_likelihood
from funreg.engine.gaps import GapModel, count_gappy
from funreg.engine.risk import Risk, semidefinite_root
from funreg.inference.clusters import clustered
from funreg.inference.detail import Details
from funreg.inference.fits import LikelihoodFit
from funreg.inference.resolution import COARSEST, Limits, Ranks, basis_size, coarse_bases, raised
from funreg.inference.sandwich import cluster_meat, has_nested_levels
from funreg.layout import Layout, Training
from funreg.layout.resolution import with_level_bases, with_sizes

# The factor on the cost of a surface's degrees of freedom. Across the curves it has few independent directions, and
# without this a few fits in a hundred would follow their noise.
_SURFACE_CAUTION = 2.0
_MOST_ROUNDS = 5  # of each step; two are usual
_RISEN = 1.2  # the factor by which some rank must rise to be worth another fit
_SETTLED = 0.1  # a fall in deviance for each cluster, in the cost of one degree of freedom, that changes no sandwich
_REACH = 1e10  # of the search about each start
_UNCOMPLETED = (
    "The fit could not be corrected for the curves' gaps, so it rests on the observed points alone. It is biased if "
    "curves drop out after high or low values. Use fewer terms, or merge rare levels."
)


class CurveFit:
    """The three steps, with the arguments of `GAM.fit`, and NaN in `sp` for each parameter that is to be chosen.

    Attributes
    ----------
    training : Training
        With the bases that were chosen.
    estimate : Estimate
    limits : Limits
        Of the smoothing parameters.
    inflation : float
        The factor by which correlation raises the variance of a degree of freedom, in the term where that is largest.
    completion : Completion or None
    troubles : list of str
    """

    estimate: Estimate
    completion: Completion | None = None
    inflation = 1.0

    def __init__(
        self, training: Training, clusters: Array | None, select: bool, method: str, gamma: float, sp: Array
    ) -> None:
        self.training = training
        self._clusters = clusters
        self._select = select
        self._options = method, gamma
        self._given = sp
        owners = [block for block in training.layout.blocks for _ in block.penalties(select)]
        self._is_random = np.array([bool(block.term.grouping) for block in owners], dtype=bool)
        self._is_surface = np.array([block.is_surface for block in owners], dtype=bool)
        self._is_chosen = np.isnan(sp) & ~self._is_random
        pinned = {block.label for block, value in zip(owners, sp, strict=True) if not np.isnan(value)}
        self._open = [block.label for block in training.layout.blocks if block.is_open and block.label not in pinned]
        self._are_levels_open = all(block.label in self._open for block in training.layout.random if block.is_open)
        self._open = [label for label in self._open if not training.layout.block(label).term.grouping]
        self._ranks: Ranks = {}
        self._prior_sp = np.zeros(len(sp))  # of the random effects, in the last fit
        with single_thread():
            is_doubtful = self._resolve()
            self._smooth()
            self.troubles = coarse_bases(self._layout, self._details()) if is_doubtful else []
            self.troubles += self._complete()

    @property
    def notes(self) -> list[str]:
        """For the summary."""
        gaps = ["The observed points of a curve also speak for its missing ones."] if self.completion else []
        return ["The smoothing is chosen by whole curves, and the bands allow for what it takes away.", *gaps]

    @property
    def band_penalty(self) -> Array:
        """The penalty with which the bands smooth the residuals again. A given smoothing parameter is kept."""
        sp = self.estimate.sp
        return np.where(self._is_chosen, np.minimum(sp, self.limits.of_bands), sp) @ self._penalties

    @property
    def _layout(self) -> Layout:
        return self.training.layout

    def _fit(self, sp: Array) -> None:
        """Fit with these values for the parameters that are chosen here."""
        method, gamma = self._options
        self.estimate = fit_likelihood(
            self._likelihood,
            self._penalties,
            method=method,
            gamma=gamma,
            sp=np.where(self._is_chosen, sp, self._given),
            terms=self._layout.precedence(),
        )
        self._prior_sp = np.where(self._is_random, self.estimate.sp, 0)

    def _resolve(self) -> bool:
        """Step 1. Returns whether a basis looks too small, which the stiffness of these fits can also make it do."""
        n_points = self.training.likelihood().nobs if self._layout.response.is_ragged else 0
        for _ in range(_MOST_ROUNDS):
            layout = with_sizes(self._layout, {label: basis_size(self._ranks, label) for label in self._open}, n_points)
            if self._are_levels_open:
                layout = with_level_bases(layout, self.training.binding.size, n_points)
            self.training = self.training.with_layout(layout)
            self._likelihood = self.training.likelihood()
            self._penalties = layout.penalties(self._select)[0]
            prior = self._prior_sp @ self._penalties
            self.limits = Limits.of(layout, self._likelihood.information(), prior, self._ranks, self._select)
            self._fit(self.limits.starts)
            found = self._details()
            ranks = self._ranks
            for details in found:
                ranks = raised(ranks, details)
            if all(rank <= _RISEN * max(self._ranks.get(key, 0), COARSEST) for key, rank in ranks.items()):
                break
            self._ranks = ranks
        return bool(coarse_bases(layout, found))

    def _details(self) -> list[Details]:
        """Those in the residuals of the last fit."""
        fit = self.estimate
        gaps = None if self._layout.response.is_ragged else self._gap_model(fit)
        parts = clustered(self.training.sample, self._clusters, fit.family.is_linear and not gaps)
        return Details.of(parts, self._layout, fit.family, fit.coef, fit.scale, gaps)

    def _smooth(self) -> None:
        """Step 2. The clusters' scores first come from a stiff fit, since a rough one would hide their variance."""
        criterion = np.nan
        for _ in range(_MOST_ROUNDS):
            used = np.flatnonzero(~self.estimate.aliased[: len(self.estimate.root.head)])
            is_chosen = self._is_chosen & self._penalties[:, used].any(axis=1)
            if not is_chosen.any() or not self.estimate.scale > 0:
                break
            risk, n_clusters = self._risk(used)
            ceilings, starts, _ = self.limits
            sp = self.estimate.sp * ~self._is_random
            upper = np.minimum(ceilings, starts * _REACH)
            for is_moving, caution in (
                (is_chosen & self._is_surface, _SURFACE_CAUTION),
                (is_chosen & ~self._is_surface, 1),
            ):
                if is_moving.any():
                    best = risk.minimum(sp, is_moving, starts / _REACH, upper, caution * self._options[1])
                    sp = best.sp
            criterion = best.value
            self.inflation = best.largest_cost / self.estimate.scale
            if not np.allclose(sp[is_chosen], self.estimate.sp[is_chosen], rtol=1e-9, atol=0):
                self._fit(sp)
            if not best.fall > _SETTLED * n_clusters * best.cost:
                break
        self.estimate = replace(self.estimate, method="risk", criterion=criterion)

    def _risk(self, used: Array) -> tuple[Risk, int]:
        """The criterion for these shared coefficients, and the number of clusters.

        Random effects are integrated out. Those that span clusters add their own variance to that of the score.
        """
        estimate = self.estimate
        fit = LikelihoodFit.of(self.training, self._layout, estimate, sp_labels=[], options={}, notes=[])
        prior = self._prior_sp @ self._penalties
        gram = self._likelihood.information() if estimate.family.is_linear else fit.information
        root, information = InverseRoot.eliminating(gram.plus_diagonal(prior))
        parts = fit.working_parts(self._clusters)
        is_nested = has_nested_levels(parts)
        meat, count = parts.sum(cluster_meat, fit.working_estimate, is_nested, "cluster", root)
        is_spanning = np.arange(len(prior)) < len(information) if is_nested else True
        variance = meat.head + estimate.scale * root.whiten_diagonal(prior * is_spanning).head
        if prior.any():  # which the last limits did not know
            self.limits = Limits.of(self._layout, gram, prior, self._ranks, self._select)
        among = np.ix_(used, used)
        penalties = self._penalties[:, used]
        current = (estimate.sp * ~self._is_random) @ penalties
        return (
            Risk(information[among], semidefinite_root(variance[among]), estimate.coef[used], current, penalties),
            count,
        )

    @cached_property
    def _has_gaps(self) -> bool:
        """Whether any curve is to be completed. A model with `re` for each curve does that by itself."""
        factors = [block.term.random_factor for block in self._layout.blocks if block.grid is not None]
        is_modelled = any(len(factor[1]) >= self.training.binding.size for factor in factors if factor)
        return not is_modelled and bool(self.training.sample.sum(count_gappy))

    def _gap_model(self, fit: Estimate) -> GapModel | None:
        """The covariance of a fit's residuals, if there are gaps to complete and residuals to learn it from."""
        if not (self._has_gaps and fit.converged and fit.scale > 0):
            return None
        layout = self._layout
        model = layout.owners, layout.positions, layout.response.basis(), layout.level_index
        return GapModel.learn(self.training.sample, fit, *model)

    def _complete(self) -> list[str]:
        """Step 3. The covariance is learned twice, since the first residuals are those of the biased fit."""
        sample, fit = self.training.sample, self.estimate
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            if (gaps := self._gap_model(fit)) is None:
                return []
            if (first := Completion.of(gaps, sample, fit).solve(sample, fit)) and (gaps := self._gap_model(first)):
                completion = Completion.of(gaps, sample, first)
                if second := completion.solve(sample, first):
                    self.estimate, self.completion = second, completion
                    return []
        return [_UNCOMPLETED]
