"""Simulated data with every kind of column, and a formula for every kind of term."""

import numpy as np
import pandas as pd

import funreg as fr

GRID = np.linspace(0, 1, 25)
T = np.linspace(0, 1, 18)


def random_curves(rng, n, grid=GRID, terms=10):
    j = np.arange(terms)
    return rng.normal(size=(n, terms)) / (1 + j) @ np.cos(np.pi * np.outer(j, grid))


def thinned(rng, function, n, low=4, high=9):
    """Curves at a few random times each."""
    rows = np.repeat(np.arange(n), rng.integers(low, high, n))
    t = rng.uniform(size=len(rows))
    long = pd.DataFrame({"id": rows, "t": t, "value": function(rows, t) + 0.2 * rng.normal(size=len(t))})
    return fr.Curves.from_long(long).array


def make_data(n=120, seed=0):
    rng = np.random.default_rng(seed)
    X, W, V = random_curves(rng, n), random_curves(rng, n), random_curves(rng, n, T)
    x, z, v = rng.normal(size=n), rng.uniform(size=n), rng.uniform(1, 3, n)
    g, site = rng.choice(["a", "b", "c"], n), rng.integers(0, 12, n)
    by_site = 0.5 * rng.normal(size=12)[site]
    eta = 2 * X @ np.sin(2 * np.pi * GRID) / len(GRID) + np.sin(4 * z) + 0.4 * x + 0.5 * (g == "b") + by_site
    mean = np.sin(2 * np.pi * T) + np.outer(x, T) + np.outer(np.sin(4 * z) + by_site, 1 - T) + 0.3 * V
    Y = mean + 0.3 * random_curves(rng, n, T) + 0.2 * rng.normal(size=mean.shape)
    level = rng.normal(size=n)
    return pd.DataFrame(
        {
            "y": eta + 0.3 * rng.normal(size=n),
            "hit": rng.binomial(1, 1 / (1 + np.exp(-eta))),
            "count": rng.poisson(np.exp(eta)),
            "over": rng.negative_binomial(3, 3 / (3 + np.exp(eta + 1))),
            "cost": rng.gamma(5, np.exp(eta / 3) / 5),
            "x": x,
            "z": z,
            "v": v,
            "g": g,
            "site": site,
            "X": fr.Curves(X, GRID),
            "W": fr.Curves(W, GRID),
            "V": fr.Curves(V, T),
            "Xgaps": fr.Curves(np.where(rng.uniform(size=X.shape) < 0.1, np.nan, X), GRID),
            "Xstay": fr.Curves(np.where(np.arange(len(GRID)) < 8 * v[:, None], X, np.nan), GRID),
            "Xsparse": thinned(rng, lambda i, t: level[i] + x[i] * np.cos(np.pi * t), n),
            "Y": fr.Curves(Y, T),
            "Ygaps": fr.Curves(np.where(rng.uniform(size=Y.shape) < 0.1, np.nan, Y), T),
            "Ysparse": thinned(rng, lambda i, t: np.sin(2 * np.pi * t) + x[i] * t + by_site[i], n),
            "N": fr.Curves(rng.poisson(np.exp(mean / 2)), T),
        }
    )


def with_responses(data, height=1.0, seed=0):
    """More kinds of response, which depend on `x`, on `X`, and on a wave in `z` of this height."""
    rng = np.random.default_rng([seed, 1])
    n = len(data)
    x, z = data["x"].to_numpy(), data["z"].to_numpy()
    eta = 2 * values_of(data["X"]) @ np.sin(2 * np.pi * GRID) / len(GRID) + height * np.sin(4 * z) + 0.4 * x
    curves = np.sin(2 * np.pi * T) / 2 + np.outer(x, T) / 2
    failure = rng.exponential(np.exp(-eta))
    time = np.minimum(failure, rng.exponential(3, n))

    def shares(eta):
        mean = 1 / (1 + np.exp(-eta))
        return rng.beta(12 * mean, 12 * (1 - mean))

    def claims(eta):  # power 1.5 and φ = 1
        return rng.gamma(rng.poisson(2 * np.exp(eta / 2)), np.exp(eta / 2) / 2)

    return data.assign(
        time=time,
        month=np.ceil(8 * time),
        entry=time * rng.uniform(size=n) * (rng.uniform(size=n) < 0.5),
        event=(failure == time).astype(int),
        kind=np.array(list("pqr"))[(np.column_stack([0 * x, eta, -x]) + rng.gumbel(size=(n, 3))).argmax(axis=1)],
        grade=np.digitize(eta + rng.logistic(size=n), [-0.7, 0.4, 1.5]),
        share=shares(eta),
        claim=claims(eta),
        heavy=eta + 0.5 * rng.standard_t(4, n),
        uneven=eta + np.exp(0.5 * x - 1) * rng.normal(size=n),
        Share=fr.Curves(shares(curves), T),
        Claim=fr.Curves(claims(curves), T),
        Heavy=fr.Curves(curves + 0.5 * rng.standard_t(4, curves.shape), T),
        Uneven=fr.Curves(curves + np.exp(curves - 1) * rng.normal(size=curves.shape), T),
    )


TERMS = [
    "x",
    "g",
    "x * g",
    "C(g, Sum)",
    "poly(x, 2) + center(z)",
    "x + offset(v)",
    "s(z, k=6)",
    "s(z, k=6, bs='ps', m=1)",
    "s(z, k=6, bs='cr')",
    "s(z, k=6, bs='cc')",
    "s(z, k=6, bs='cp', period=1)",
    "s(z, k=5, bs='fourier', penalty='harmonic')",
    "s(z, k=5, by=v)",
    "g + s(z, k=4, by=g)",
    "s(z, v, k=8)",
    "te(z, v, k=3)",
    "ti(z, v, k=4)",
    "re(site)",
    "re(site) + re(site:g)",
    "g + re(site, by=g)",
    "re(site) + re(site, by=x) + re(np.floor(10 * z))",
    "x + (x || site) + (0 + x:z | g)",
    "lf(X, k=6)",
    "lf(X, k=6, integration='simpson', by=g)",
    "lf(X, k=(5, 4), smooth_by=z)",
    "lf(Xgaps, k=6)",
    "x + lf(X, k=6, noise=True)",
    "lf(exp(X / 4), k=6, integration='riemann')",
    "lf(Xstay, k=4, domain='variable')",
    "af(Xstay, k=4, domain='variable')",
    "af(X, k=(4, 5))",
    "g + af(X, k=4, by=g)",
    "af(X, k=4, transform='ecdf')",
    "af(X, k=4, transform='smooth_ecdf')",
    "fpc(X, n_components=3)",
    "fpc(Xsparse, n_components=2, effect='smooth', k=4)",
    "fpc(X, W, n_components=3)",
    "fpc(Xsparse, V, n_components=2, scale=True, effect='smooth', k=4)",
    "fpc(X + site / 4, groups=site, level='between', n_components=1)",
    "fpc(X + site / 4, groups=site, level='within', n_components=2, effect='smooth', k=4)",
]
SCALAR_ONLY = ["lf(Xsparse, k=6)"]
FUNCTIONAL_ONLY = ["concurrent(V)", "lf(X, k=5, window=(0, 0.5), k_response=4)", "x + offset(V)"]
FUNCTIONAL_ONLY += ["concurrent(V, by=g)", "concurrent(V, effect='smooth', k=4)", "z + c(x + g) + c(concurrent(V))"]
FUNCTIONAL_ONLY += ["c(s(z, k=5)) + c(lf(X, k=5)) + c(re(site))"]
CORRELATED = ["y ~ x + (x | site)", "y ~ (0 + poly(z, 2) | g) + (0 + C(v > 2) | site)"]  # which only gam takes
CORRELATED += ["curve(Y, k=6) ~ x + (x | site)", "Ygaps ~ concurrent(V) + (concurrent(V) | site)"]
CORRELATED += ["curve(Ysparse, k=5) ~ x + (x | site)", "curve(Y, k=6) ~ (0 + concurrent(V) | site)"]
FORMULAS = [
    *(f"y ~ {terms}" for terms in TERMS + SCALAR_ONLY),
    *(f"curve(Y, k=6) ~ {terms}" for terms in TERMS + FUNCTIONAL_ONLY),
    *(f"curve(Ysparse, k=5) ~ {terms}" for terms in ["x + re(site)", "s(z, k=4)", *FUNCTIONAL_ONLY]),
    "Ygaps ~ x + concurrent(V)",
    "Y ~ g + s(z, k=4) + lf(X, k=5) + re(site)",
    "Ysparse ~ x + s(z, k=4)",
]


def values_of(series):
    """The numbers in a Series of numbers or of curves."""
    return series.curves.to_matrix() if series.dtype == "curves" else series.to_numpy()
