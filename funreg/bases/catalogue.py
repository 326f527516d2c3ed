"""The bases by name, and the checks of their options."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from funreg._resources import check_memory
from funreg._typing import Array
from funreg.bases.basis import Basis
from funreg.bases.fourier import fourier
from funreg.bases.splines import cubic_spline, cyclic_cubic_spline, cyclic_p_spline, p_spline, suits_equal_knots
from funreg.bases.thin_plate import thin_plate
from funreg.errors import FunregError, check_between, check_choice, check_integer, plural, warn

BASES = ("tp", "ps", "cr", "cc", "cp", "fourier")
CYCLIC = ("cc", "cp", "fourier")


@dataclass(frozen=True)
class BasisSpec:
    """A basis as the user asked for it. `k=None` means `default_k`, lowered if the data have fewer points.

    `bs="auto"` means P-splines, unless `over_positions` finds that equally spaced knots do not suit.
    """

    bs: str = "ps"
    k: int | None = None
    m: int = 2
    default_k: int = 10
    period: float | None = None
    penalty: str | None = None

    def __post_init__(self) -> None:
        check_choice("basis (bs)", self.bs, (*BASES, "auto"))
        object.__setattr__(self, "m", check_integer("m", self.m))
        if self.k is not None:
            object.__setattr__(self, "k", check_integer(f"k for bs={self.bs!r}", self.k, self._smallest_k))
        if self.bs in ("cr", "cc") and self.m != 2:
            raise FunregError(f"bs={self.bs!r} penalizes the second derivative. Use bs='ps' for m={self.m}.")
        if self.period is not None:
            check_between("period", self.period)
            if self.bs not in CYCLIC:
                raise FunregError("period= needs a cyclic basis: bs='cc', 'cp' or 'fourier'.")
        if self.penalty is not None:
            check_choice("penalty", self.penalty, ("derivative", "harmonic"))
            if self.penalty == "harmonic" and self.bs != "fourier":
                raise FunregError("penalty='harmonic' needs bs='fourier'.")

    @property
    def _smallest_k(self) -> int:
        return max(self.m + 1, 4 if self.bs in ("auto", "ps", "cp", "cc") else 3)

    def _size(self, x: Array) -> int:
        return self.k or max(min(self.default_k, len(x)), self._smallest_k)

    def over_positions(self, x: Array, name: str) -> Self:
        """The basis for curves that will be read between their sorted positions x, where it must stay in bounds."""
        if self.bs not in ("auto", "ps") or suits_equal_knots(x, self._size(x)):
            return replace(self, bs="ps") if self.bs == "auto" else self
        if self.bs == "auto" and self.m == 2:
            return replace(self, bs="cr")
        warn(
            f"The equally spaced knots of bs='ps' do not suit {name}, which are very uneven, so the fit may be poor at "
            "them and wild between them. Leave out bs= and m=, or use bs='cr'."
        )
        return replace(self, bs="ps")

    def build(self, x: Array, name: str = "the variable", margin: bool = False, mean: float | None = None) -> Basis:
        """The basis for the sorted distinct values x of `name`; `margin` if it will enter a tensor product.

        `mean` is that of the data, where they have ties.
        """
        needed = 2 if self.bs in ("auto", "ps", "cp") else self._smallest_k
        if len(x) < needed:
            raise FunregError(
                f"{name} has {plural(len(x), 'distinct value')}, too few for a smooth with bs={self.bs!r}. "
                "Enter it as a plain term or a factor."
            )
        if self.k is not None and self.k > max(len(x), self._smallest_k):
            raise FunregError(
                f"k={self.k} is more than the {len(x)} distinct values of {name}. Lower k, or leave it out."
            )
        if self.period is not None and self.period < (x[-1] - x[0]) * (1 - 1e-9):
            raise FunregError(
                f"{name} spans {x[-1] - x[0]:g}, more than period={self.period:g}. Take it modulo the period."
            )
        k = self._size(x)
        check_memory(f"The basis for {name}", k, 30.0 * k * k)
        basis = self._basis(x, k, margin, mean)
        if basis.cyclic and self.period is None and (step := whole_step(x)) and np.allclose(*basis(x[[0, -1]])):
            warn(
                f"bs={self.bs!r} joins the last value of {name}, {x[-1]:g}, to the first, {x[0]:g}, as if they were "
                f"one point of the cycle. If they are a step apart, as December and January are, give "
                f"period={x[-1] - x[0] + step:g}; if they are the same point, period={x[-1] - x[0]:g}."
            )
        return basis

    def _basis(self, x: Array, k: int, margin: bool, mean: float | None) -> Basis:
        match self.bs:
            case "tp":
                return thin_plate(x, k, self.m, margin, float(x.mean()) if mean is None else mean)
            case "ps" | "auto":
                return p_spline(x, k, self.m)
            case "cr":
                return cubic_spline(x, k)
            case "cc":
                return cyclic_cubic_spline(x, k, self.period)
            case "cp":
                return cyclic_p_spline(x, k, self.m, self.period)
        # A sine comes with its cosine, or the fit would depend on the origin.
        return fourier(x, k - 1 + k % 2, self.m, self.period, harmonic=self.penalty == "harmonic")


def whole_step(x: Array) -> float:
    """The step of sorted distinct values that count months, days, half hours or the like; otherwise zero."""
    steps = np.diff(x)
    if len(x) < 3 or x[-1] - x[0] > 1e15:
        return 0.0
    if np.allclose(steps, steps.round(), rtol=0, atol=1e-9) and steps.min() > 0.5:
        return float(np.gcd.reduce(steps.round().astype(np.int64)))
    # Fractions count too if one more step would end the cycle at a whole number, as after 0, 0.5, ..., 23.5.
    step = steps.min()
    counts = np.append(steps / step, x[-1] - x[0] + step)
    return float(step) if step > 1e-4 and np.allclose(counts, counts.round(), rtol=0, atol=1e-6) else 0.0
