"""Student's t, for measurements with outliers (Lange, Little and Taylor 1989, JASA 84)."""

from typing import Any, ClassVar, Self

import numpy as np

from funreg._typing import Array
from funreg.families.base import Family, Parameter, normal_scores
from funreg.families.jets import Jet, product, quotient

LEAST_DF = 3.0  # of an estimate, as in mgcv


def _df(working: float) -> float:
    return LEAST_DF + np.exp(working)


class StudentT(Family):
    """y = μ + σ t, where t has ν degrees of freedom. Half its deviance is (ν + 1)/2 log(1 + (y − μ)²/c), c = νσ²."""

    name = "student_t"
    links = ("identity",)
    parameters: ClassVar[dict[str, Parameter]] = {
        "df": Parameter(lower=-10.0, upper=10.0, natural=_df),
        "scale": Parameter(lower=-25.0, upper=10.0),
    }
    is_exponential = False

    @property
    def df(self) -> float:
        return self.values["df"]

    @property
    def width(self) -> float:
        """c."""
        return self.df * self.values["scale"] ** 2

    @property
    def variance_coefficients(self) -> tuple[float, ...]:
        """Where there is no variance, σ² stands in."""
        return (self.width / (self.df - 2 if self.df > 2 else self.df),)

    def adapted(self, y: Array) -> Self:
        distances = np.abs(y - np.median(y))
        spread = np.median(distances[distances > 0]) if distances.any() else 1.0
        return self.starting_from(df=1.0, scale=float(np.log(spread)))

    def starting_mean(self, y: Array, weights: Array, average: float) -> Array:
        """The responses, with outliers pulled in."""
        low, high = np.quantile(y, [0.1, 0.9])
        return y.clip(2 * low - high, 2 * high - low)

    def deviance(self, y: Array, mu: Array) -> Array:
        return (self.df + 1) * np.log1p((y - mu) ** 2 / self.width)

    def saturated_loglike(self, y: Array, weights: Array, scale: float) -> Array:
        from scipy.special import betaln

        return -weights * (betaln(self.df / 2, 0.5) + np.log(self.width) / 2)

    def normal_residuals(self, y: Array, eta: Array, weights: Array, uniform: Array) -> Array:
        from scipy.special import stdtr

        return normal_scores(stdtr(self.df, (y - eta) / self.values["scale"]))

    def law(self, mean: Array, variance: Array, sizes: Array, is_whole: bool) -> Any:
        from scipy.stats import t

        return t(self.df, mean, self.values["scale"] * np.sqrt(variance / self.variance(mean)))

    def _chain(self, by: tuple[str, ...]) -> tuple[float, float, float, float]:
        """The derivative of (ν + 1) g(log c) by some parameters, as multiples of g, g′ and g″; and that of log c."""
        excess = self.df - LEAST_DF
        of_df = [excess if name == "df" else 0.0 for name in by]
        of_width = [excess / self.df if name == "df" else 2.0 for name in by]
        if not by:
            return self.df + 1, 0.0, 0.0, 0.0
        if len(by) == 1:
            return of_df[0], (self.df + 1) * of_width[0], 0.0, of_width[0]
        is_twice = by == ("df", "df")
        bend = is_twice * LEAST_DF * excess / self.df**2
        mixed = of_df[0] * of_width[1] + of_df[1] * of_width[0] + (self.df + 1) * bend
        return is_twice * excess, mixed, (self.df + 1) * of_width[0] * of_width[1], bend

    def derivatives(self, y: Array, eta: Array, order: int, by: tuple[str, ...] = ()) -> Jet:
        """With e = μ − y and s = c / (c + e²), g is e / (c + e²), and g′ = −gs and g″ = gs(2s − 1)."""
        zero = np.zeros(len(eta))
        error = [eta - y, zero + 1, zero, zero][:order]
        total = product(error, error)
        total[0] = total[0] + self.width
        pull = quotient(error, total)
        plain, once, twice, _ = self._chain(by)
        if not by:
            return [plain * part for part in pull]
        share = quotient([zero + self.width, zero, zero, zero], total)
        damped = product(pull, share)
        parts = zip(pull, damped, product(damped, share), strict=True)
        return [plain * g - (once + twice) * gs + 2 * twice * gss for g, gs, gss in parts]

    def weights(self, y: Array, eta: Array, order: int = 0, expected: bool = False) -> Jet:
        if not expected:
            return super().weights(y, eta, order)
        information = (self.df + 1) / (self.df + 3) / self.values["scale"] ** 2
        return [np.full(len(eta), information), *np.zeros((order, len(eta)))]

    def loglike_derivative(self, y: Array, mu: Array, by: tuple[str, ...]) -> Array:
        """Here g is log(1 + e²/c) / 2."""
        from scipy.special import digamma, zeta

        ratio = (y - mu) ** 2 / self.width
        rest = ratio / (1 + ratio)
        plain, once, twice, of_width = self._chain(by)
        result = (once * rest - twice * rest * (1 - rest) - plain * np.log1p(ratio) - of_width) / 2
        if set(by) == {"df"}:
            step = (self.df - LEAST_DF) / 2
            halves = np.array([self.df + 1, self.df]) / 2
            of_gammas = step * digamma(halves) + (len(by) - 1) * step**2 * zeta(2, halves)
            result += of_gammas[0] - of_gammas[1]
        return result
