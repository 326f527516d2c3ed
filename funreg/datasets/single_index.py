"""The simulation design of FAME: a response that depends on a curve through one index."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import legendre

from funreg._quiet import quiet
from funreg._typing import Array
from funreg.curves import Curves, curves_from_points
from funreg.errors import FunregError, check_between, check_choice, check_integer

_BETAS = {"positive": (1.0, -0.6, 0.5, 0.3), "contrast": (0.0, 1.0, -0.7, 0.5)}
_EFFECTS = {"linear": (0.0, 1.0), "quadratic": (0.0, 0.0, 1.0), "none": (0.0,)}


def _polynomial(coefficients: Array, t: Array) -> Array:
    """Combinations of the Legendre polynomials that are orthonormal on [0, 1]."""
    scaled = coefficients * np.sqrt(2 * np.arange(coefficients.shape[-1]) + 1)
    return legendre.legval(2 * t - 1, np.moveaxis(scaled, -1, 0), tensor=False)


def _coefficients(option: str, value: Any, named: dict[str, Any]) -> Array:
    if isinstance(value, str):
        return np.array(named[check_choice(option, value, named)])
    array = np.asarray(value)
    if array.ndim != 1 or array.dtype.kind not in "iuf" or not np.isfinite(array).all() or not array.any():
        raise FunregError(f"{option} must be one of {', '.join(map(repr, named))}, or coefficients, not all zero.")
    return array.astype(float)


@quiet
def simulate_fame(
    n: int = 100,
    *,
    effect: Any = "quadratic",
    beta: Any = "positive",
    noise_share: float = 0.07,
    errors: str = "normal",
    degree: int = 3,
    n_points: int = 50,
    design: str = "grid",
    curve_noise: float = 0.0,
    seed: Any = None,
) -> pd.DataFrame:
    """Simulate y = f(∫ X β) + noise, after James and Silverman (2005), JASA 100, 565-576.

    X and β are polynomials, by default cubic, on [0, 1]. In the orthonormal Legendre basis, X has independent
    normal coefficients with standard deviations 1, 0.75, 0.75², ... The paper does not give its own coefficients.

    Parameters
    ----------
    n : int
    effect : {"quadratic", "linear", "none"} or sequence of float
        f of the standardised index, or the coefficients of a polynomial f, the constant first.
    beta : {"positive", "contrast"} or sequence of float
        β with ∫β = 1 or ∫β = 0, or its Legendre coefficients.
    noise_share : float
        The noise's share of the variance of y. With no effect the noise has variance one.
    errors : {"normal", "t3", "exponential"}
        The noise's distribution.
    degree : int
        Of the curves. Cubic curves identify only four moments of β.
    n_points : int
    design : {"grid", "random"}
        Observe all curves on one grid, or each at uniform random times of its own.
    curve_noise : float
        The standard deviation of the curves' measurement error.
    seed : int or Generator, optional

    Returns
    -------
    DataFrame
        `y`, the curves `X`, the index `z`, `signal`, which is `y` without noise, and the curve `beta` in every row.

    Examples
    --------
    >>> simulate_fame(50, seed=0).columns.tolist()
    ['y', 'X', 'z', 'signal', 'beta']
    """
    n = check_integer("n", n, 2)
    grid = np.linspace(0, 1, check_integer("n_points", n_points, 2))
    weights, link = _coefficients("beta", beta, _BETAS), _coefficients("effect", effect, _EFFECTS)
    check_between("noise_share", noise_share, 0, 1)
    check_choice("errors", errors, ("normal", "t3", "exponential"))
    check_choice("design", design, ("grid", "random"))
    if curve_noise != 0:
        check_between("curve_noise", curve_noise)
    rng = np.random.default_rng(seed)
    sd = 0.75 ** np.arange(check_integer("degree", degree) + 1)
    seen = np.pad(weights, (0, len(sd)))[: len(sd)]
    if not seen.any():
        raise FunregError(f"beta is orthogonal to all curves of degree {degree}. Raise degree.")
    coefficients = rng.standard_normal((n, len(sd))) * sd
    z = coefficients @ seen
    f = np.polynomial.Polynomial(link)
    signal = f(z / np.linalg.norm(seen * sd))
    nodes, masses = np.polynomial.hermite_e.hermegauss(len(link) + 1)
    variance = np.cov(f(nodes), aweights=masses, ddof=0) * noise_share / (1 - noise_share) if link[1:].any() else 1.0
    if errors == "normal":
        noise = rng.standard_normal(n)
    else:
        noise = rng.standard_t(3, n) / np.sqrt(3) if errors == "t3" else rng.exponential(size=n) - 1
    t = grid if design == "grid" else np.sort(rng.uniform(size=(n, len(grid))))
    values = _polynomial(coefficients[:, None], t) + curve_noise * rng.standard_normal((n, len(grid)))
    rows = np.repeat(np.arange(n), len(grid))
    X = Curves(values, grid) if design == "grid" else curves_from_points(n, rows, t.ravel(), values.ravel())
    fine = np.linspace(0, 1, 101)
    truth = Curves(np.tile(_polynomial(weights, fine), (n, 1)), fine)
    return pd.DataFrame({"y": signal + np.sqrt(variance) * noise, "X": X, "z": z, "signal": signal, "beta": truth})
