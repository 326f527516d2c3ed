"""Limits for new observations.

A new response has two independent errors: that of its linear predictor, which is normal, and its own scatter. In normal
scores the two are the axes of a plane. A limit is the furthest response on the circle whose radius is the critical
value, which is exact for a Gaussian response and close for others (Hasofer and Lind 1974, J. Eng. Mech. Div. 100).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.errors import FunregError, check_between, check_choice
from funreg.families import LINKS
from funreg.inference.analysis import LARGEST_DF, Analysis
from funreg.inference.new_levels import new_level_df
from funreg.inference.scatter import CurveShape

_TURNS = (-0.2, 0.0, 0.2)  # about the angle that is furthest in the Gaussian case


@dataclass(frozen=True, eq=False, kw_only=True)
class NewObservations:
    """The responses of some rows. Arrays are as in a prediction, on the scale of the link."""

    fit: Analysis
    eta: Array
    se: Array
    of_new_levels: Array  # the variance that random effects add
    t: Array | None
    sizes: Any = None  # each row's precision, exposure or trials, or a function that gives them
    log_sigma: tuple[Array, Array] | None = None  # with its standard error
    df_of_mean: Array | None = None  # where `se` has its own degrees of freedom

    def limits(self, alpha: float, band: str) -> Array:
        """The lower and upper ones, along a last axis."""
        check_between("alpha", alpha, 0, 1)
        check_choice("band", band, ("pointwise", "simultaneous"))
        if np.any(np.isnan(self.of_new_levels) & ~np.isnan(self.eta)):
            raise FunregError(
                "A new observation needs the variable that a random slope multiplies. Instead of excluding the term, "
                "give the new rows a level that the training data lack."
            )
        kind = self.fit.family.response_kind
        with np.errstate(all="ignore"):
            if kind != "values":
                return self._likely_classes(alpha) if kind == "classes" else self._survival_times(alpha)
            is_joint = band == "simultaneous" and self.t is not None
            return self._quantiles(self._level_for_whole_curves(alpha) if is_joint else alpha)

    @property
    def _spread(self) -> Array:
        return np.sqrt(self.se**2 + self.of_new_levels)

    def _quantiles(self, alpha: Any) -> Array:
        from scipy.special import ndtr, stdtrit

        family = self.fit.family
        eta = self.eta
        dispersion, df = self.fit.scatter.at(self.t)
        sizes = self._sizes()
        if self.log_sigma:
            dispersion = dispersion * np.exp(2 * self.log_sigma[0])
            df = 1 / (1 / df + 2 * self.log_sigma[1] ** 2)
        slope = family.slope(eta)
        noise = dispersion * family.variance(family.mean(eta)) / sizes / slope**2

        # Satterthwaite's degrees of freedom, for the sum of the scatter and the variance between levels
        share = self.of_new_levels / (noise + self._spread**2)
        df = 1 / ((1 - share) ** 2 / df + share**2 / new_level_df(self.fit.layout) + 1e-10)
        radius = -stdtrit(np.nan_to_num(df, nan=1.0), alpha / 2)
        spread = self._spread
        if (
            self.df_of_mean is not None
        ):  # the mean's error takes its own critical value, so that its interval lies inside
            stretch = np.maximum(-stdtrit(np.minimum(self.df_of_mean, LARGEST_DF), alpha / 2) / radius, 1)
            spread = np.sqrt((stretch * self.se) ** 2 + self.of_new_levels)

        def furthest(side: int, turn: float) -> Array:
            angle = np.clip(np.arctan2(np.sqrt(noise), spread) + turn, 0, np.pi / 2)
            mean = self._mean(eta + side * np.sign(slope) * radius * np.cos(angle) * spread)
            variance = np.maximum(dispersion * family.variance(mean) / sizes, 1e-300)
            law = family.law(mean, variance, sizes, self.fit.scatter.is_whole)
            tail = ndtr(-np.minimum(radius * np.sin(angle), 37))
            return law.isf(tail) if side > 0 else law.ppf(tail)

        lower = np.min([furthest(-1, turn) for turn in _TURNS], axis=0)
        upper = np.max([furthest(1, turn) for turn in _TURNS], axis=0)
        return np.stack([lower, upper], axis=-1)

    def _mean(self, eta: Array) -> Array:
        """Inside the family's range, even if the linear predictor is not."""
        family = self.fit.family
        mean = family.mean(np.maximum(eta, 1e-30) if LINKS[family.link].is_positive else eta)
        if family.is_signed:
            return mean
        return mean.clip(1e-30, 1 - 1e-12 if family.is_binary else np.inf)

    def _sizes(self) -> Array:
        if self.sizes is not None and not callable(self.sizes):
            sizes = self.sizes
        elif not self.fit.scatter.has_sizes:
            sizes = np.ones(len(self.eta))
        elif self.sizes is None:
            what = "number of trials" if self.fit.family.is_binary else "weight"
            raise FunregError(f"The scatter of a new observation depends on its {what}. Use get_prediction(weights=).")
        else:
            sizes = self.sizes()
        sizes = np.where(sizes > 0, sizes, np.nan)
        return sizes if self.t is None else sizes[:, None]

    def _level_for_whole_curves(self, alpha: float) -> Array:
        """For each row, the alpha at which the pointwise limits hold all of a new curve."""
        from scipy.special import ndtr

        shapes = self.fit.scatter.shapes
        is_new = np.any(self.of_new_levels > 0, axis=1, keepdims=True)
        radii = [self._largest_score(shape, alpha) for shape in shapes]
        return np.minimum(2 * ndtr(-np.where(is_new, radii[-1], radii[0])), alpha)

    def _largest_score(self, shape: CurveShape, alpha: float) -> float:
        """That of a normal process, from a fixed simulation; or that of the training curves, if they stray further."""
        grid = self.fit.layout.response.grid
        assert grid is not None and self.t is not None
        loadings = np.column_stack([np.interp(self.t, grid, column) for column in shape.loadings.T])
        sd = np.sqrt(np.sum(loadings**2, axis=1) + shape.noise)
        rng = np.random.default_rng(0)
        largest = []
        for _ in range(int(np.clip(1 / alpha, 20, 400))):
            curves = rng.standard_normal((250, loadings.shape[1])) @ loadings.T
            curves += np.sqrt(shape.noise) * rng.standard_normal(curves.shape)
            largest.append(np.abs(curves / sd).max(axis=1))
        seen = np.quantile(shape.extremes, 1 - alpha, method="lower") if len(self.t) > 1 else 0.0
        return float(max(np.quantile(largest, 1 - alpha), seen))

    def _likely_classes(self, alpha: float) -> Array:
        """Limits for each class's indicator. The upper is one for the fewest classes that hold 1 − alpha."""
        from scipy.special import expit

        # The mean of a logit-normal variable (MacKay 1992, Neural Comput. 4)
        chances = expit(self.eta / np.sqrt(1 + np.pi * self._spread**2 / 8))
        chances /= chances.sum(axis=1, keepdims=True)
        of_likelier = np.sum(chances[:, None, :] * (chances[:, None, :] > chances[:, :, None]), axis=2)
        is_possible = of_likelier < 1 - alpha
        is_certain = is_possible & (is_possible.sum(axis=1, keepdims=True) == 1)
        return np.where(np.isnan(chances)[..., None], np.nan, np.stack([is_certain, is_possible], axis=-1))

    def _survival_times(self, alpha: float) -> Array:
        """Where each survival curve passes 1 − alpha/2 and alpha/2. If follow-up ends first, the upper is infinite."""
        assert self.t is not None
        nodes, weights = np.polynomial.hermite_e.hermegauss(11)
        spread = np.nan_to_num(self._spread)
        survival = sum(w * np.exp(-np.exp(self.eta + z * spread)) for z, w in zip(nodes, weights, strict=True))
        survival /= weights.sum()
        last_above = np.sum(survival > 1 - alpha / 2, axis=1) - 1
        lower = np.where(last_above < 0, min(self.t[0], 0), self.t[last_above])
        is_below = survival <= alpha / 2
        upper = np.where(is_below.any(axis=1), self.t[is_below.argmax(axis=1)], np.inf)
        return np.where(np.isnan(survival).all(axis=1, keepdims=True), np.nan, np.column_stack([lower, upper]))
