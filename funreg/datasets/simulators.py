"""The simulation designs of the papers that funreg reproduces."""

from typing import Any

import numpy as np
import pandas as pd

from funreg._quiet import quiet
from funreg._typing import Array
from funreg.curves import Curves, curves_from_points, quadrature_weights, row_blocks
from funreg.errors import check_between, check_choice, check_integer


def fgam_surface(surface: str, x: Array, t: Array) -> Array:
    """The true F(x, t) of `simulate_fgam`."""
    return x * t if surface == "linear" else np.exp(-((x / 5) ** 2) - ((t - 0.5) / 0.3) ** 2) - 0.5


@quiet
def simulate_fgam(
    n: int = 100,
    *,
    n_points: int = 200,
    n_terms: int = 5,
    surface: str = "hill",
    snr: float = 4,
    seed: Any = None,
) -> pd.DataFrame:
    """Simulate y = ∫ F(X(t), t) dt + noise, as in McLean et al. (2014), JCGS 23, 249-269.

    X(t) = Σ_j (2 / j) √2 (Z₁ⱼ cos πjt + Z₂ⱼ sin πjt) on [0, 1], with standard normal Z.

    Parameters
    ----------
    n, n_points, n_terms : int
        The numbers of curves, of grid points and of terms in the sum.
    surface : {"hill", "linear"}
        F(x, t) = exp(-(x / 5)² - ((t - 0.5) / 0.3)²) - 0.5, or x t.
    snr : float
        The ratio of the signal's sample variance to the noise variance.
    seed : int or Generator, optional

    Returns
    -------
    DataFrame
        `y`, the curves `X`, and `signal`, which is `y` without noise.

    Examples
    --------
    >>> simulate_fgam(50, seed=0)["X"].curves.to_matrix().shape
    (50, 200)
    """
    n = check_integer("n", n, 2)
    snr = check_between("snr", snr)
    check_choice("surface", surface, ("hill", "linear"))
    rng = np.random.default_rng(seed)
    t = np.linspace(0, 1, check_integer("n_points", n_points, 2))
    j = np.arange(1, check_integer("n_terms", n_terms) + 1)[:, None]
    basis = np.vstack([np.sqrt(8) / j * wave(np.pi * j * t) for wave in (np.cos, np.sin)])
    X = np.empty((n, len(t)))
    signal = np.empty(n)
    weights = quadrature_weights(t)
    for block in row_blocks(n, max(basis.shape)):
        X[block] = rng.standard_normal((block.stop - block.start, len(basis))) @ basis
        signal[block] = fgam_surface(surface, X[block], t) @ weights
    y = signal + rng.normal(0, signal.std(ddof=1) / np.sqrt(snr), n)
    return pd.DataFrame({"y": y, "X": Curves(X, t), "signal": signal}, copy=False)


@quiet
def simulate_fam(
    n: int = 100,
    *,
    design: str = "dense",
    effect: str = "nonlinear",
    scores: str = "normal",
    response: str = "scalar",
    seed: Any = None,
) -> pd.DataFrame:
    """Simulate the functional additive model of Müller and Yao (2008), JASA 103, 1534-1544.

    X(s) = s + sin s + ξ₁ φ₁(s) + ξ₂ φ₂(s) on [0, 10], with φ₁ = -cos(πs / 10) / √5, φ₂ = sin(πs / 10) / √5
    and score variances λ = (4, 1), is observed at uniform random times with noise of sd 0.5. The response is
    ζ = f₁(ξ₁) + f₂(ξ₂), or the curve t + sin t + ζ φ₁(t) at times of its own, with noise of variance 0.1.

    Parameters
    ----------
    n : int
    design : {"dense", "sparse"}
        30 to 40, or 3 to 6, observations of each curve.
    effect : {"nonlinear", "linear"}
        f_k(x) = x² - λ_k, or f₁(x) = 2x and f₂(x) = x / 2.
    scores : {"normal", "gamma"}
        The gamma scores are √λ (Gamma(4) - 4) / 2.
    response : {"scalar", "functional"}
    seed : int or Generator, optional

    Returns
    -------
    DataFrame
        `y`, the curves `X`, the true scores `xi1` and `xi2`, and `signal`, which is `y` without noise (for a
        functional response, on 101 evenly spaced points).

    Examples
    --------
    >>> simulate_fam(20, design="sparse", response="functional", seed=0)["y"].dtype
    curves
    """
    n = check_integer("n", n)
    check_choice("design", design, ("dense", "sparse"))
    check_choice("effect", effect, ("nonlinear", "linear"))
    check_choice("distribution of scores", scores, ("normal", "gamma"))
    check_choice("response", response, ("scalar", "functional"))
    rng = np.random.default_rng(seed)

    def path(t: Array, first: Array, second: Array | float) -> Array:
        return t + np.sin(t) + (second * np.sin(np.pi * t / 10) - first * np.cos(np.pi * t / 10)) / np.sqrt(5)

    def observe(first: Array, second: Array, sd: float) -> Curves:
        rows = np.repeat(np.arange(n), rng.integers(*((30, 41) if design == "dense" else (3, 7)), n))
        t = rng.uniform(0, 10, len(rows))
        t = t[np.lexsort((t, rows))]
        return curves_from_points(n, rows, t, path(t, first[rows], second[rows]) + rng.normal(0, sd, len(t)))

    variances = np.array([4.0, 1.0])
    standard = rng.standard_normal((n, 2)) if scores == "normal" else (rng.gamma(4, size=(n, 2)) - 4) / 2
    xi = np.sqrt(variances) * standard
    zeta = (xi**2 - variances).sum(axis=1) if effect == "nonlinear" else xi @ [2, 0.5]
    table: dict[str, Any] = {
        "y": None,
        "X": observe(xi[:, 0], xi[:, 1], 0.5),
        "xi1": xi[:, 0],
        "xi2": xi[:, 1],
    }
    if response == "scalar":
        table.update(y=zeta + rng.normal(0, np.sqrt(0.1), n), signal=zeta)
    else:
        grid = np.linspace(0, 10, 101)
        table.update(y=observe(zeta, np.zeros(n), np.sqrt(0.1)), signal=Curves(path(grid, zeta[:, None], 0), grid))
    return pd.DataFrame(table)


def flam_coefficients(s: Array, t: Array) -> tuple[Array, Array, Array]:
    """The true intercept on `t`, and β₁ and β₂ on `s` by `t`, of `simulate_flam`."""

    def bump(x: Array, mean: float, sd: float) -> Array:
        return np.exp(-(((x - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))

    first = np.outer(bump(s, 0.2, 0.3), bump(t, 0.2, 0.3)) + np.outer(bump(s, 0.6, 0.3), bump(t, 0.8, 0.25))
    return np.cos(3 * np.pi * t**2) + 2, first, 1.5 * np.outer(np.sin(np.pi * s), np.sin(np.pi * t + 0.3))


@quiet
def simulate_flam(n: int = 100, *, n_points: int = 30, snr: float = 2, seed: Any = None) -> pd.DataFrame:
    """Simulate a curve that depends on two curves, as in Brockhaus et al. (2015), Statistical Modelling 15.

    Y(t) = cos(3πt²) + 2 + ∫ X₁(s) β₁(s, t) ds + ∫ X₂(s) β₂(s, t) ds + white noise, on [0, 1]. Each X is a sum
    of five natural cubic B-splines with U(-3, 3) weights. With φ the normal density,
    β₁ = φ(s; 0.2, 0.3) φ(t; 0.2, 0.3) + φ(s; 0.6, 0.3) φ(t; 0.8, 0.25) and β₂ = 1.5 sin(πt + 0.3) sin(πs).

    Parameters
    ----------
    n, n_points : int
        The numbers of rows and of grid points.
    snr : float
        The ratio of the signal's standard deviation, over all curves and points, to the noise's.
    seed : int or Generator, optional

    Returns
    -------
    DataFrame
        The curves `Y`, `X1`, `X2`, and `signal`, which is `Y` without noise.

    Examples
    --------
    >>> simulate_flam(40, seed=0)["Y"].curves.to_matrix().shape
    (40, 30)
    """
    from scipy.interpolate import BSpline

    n = check_integer("n", n)
    snr = check_between("snr", snr)
    rng = np.random.default_rng(seed)
    t = np.linspace(0, 1, check_integer("n_points", n_points, 2))
    splines = BSpline(np.pad(np.linspace(0, 1, 5), 3, mode="edge"), np.eye(7), 3)(t)
    # Sharing the second spline from each end between its neighbours makes the curvature zero at that end.
    basis = (
        splines[:, [0, 2, 3, 4, 6]].T + np.array([[2, 0], [1, 0], [0, 0], [0, 1], [0, 2]]) / 3 @ splines[:, [1, 5]].T
    )
    X1, X2 = rng.uniform(-3, 3, (2, n, 5)) @ basis
    intercept, beta1, beta2 = flam_coefficients(t, t)
    weights = quadrature_weights(t)
    signal = intercept + (X1 * weights) @ beta1 + (X2 * weights) @ beta2
    Y = signal + rng.normal(0, signal.std(ddof=1) / snr, signal.shape)
    return pd.DataFrame({"Y": Curves(Y), "X1": Curves(X1), "X2": Curves(X2), "signal": Curves(signal)})
