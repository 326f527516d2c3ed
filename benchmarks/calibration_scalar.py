"""The size and power of the tests for a scalar response, by simulation.

Every data set has 200 rows, with curves from `simulate_fgam`. A term test is applied to a variable with no effect,
beside a smooth that has one. The linearity test is applied under F(x, t) = x b(t), and for power under the hill.
The coverage of surface bands is measured by vignettes/fgam_simulation.py.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import funreg as fr
from funreg.resampling import run_parallel

ROWS, POINTS = 200, 40
T = np.linspace(0, 1, POINTS)


def simulate(rng: np.random.Generator, family: str, effect: str = "none") -> pd.DataFrame:
    """y depends on z, and on the curves X through `effect`; never on x or site."""
    data = fr.datasets.simulate_fgam(ROWS, n_points=POINTS, surface="hill", seed=rng)
    X = data["X"].curves.to_matrix()
    signal = {"none": None, "line": X @ T, "wave": X @ np.sin(3 * np.pi * T), "hill": data["signal"].to_numpy()}[effect]
    z = rng.uniform(size=ROWS)
    eta = 0.7 * np.sin(2 * np.pi * z)
    if signal is not None:
        eta += (0.4 if effect == "hill" else 0.8) * (signal - signal.mean()) / signal.std()
    y = {
        "gaussian": lambda: rng.normal(eta),
        "binomial": lambda: rng.binomial(1, 1 / (1 + np.exp(-eta))),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "gamma": lambda: rng.gamma(3, np.exp(eta) / 3),
        "negative_binomial": lambda: rng.negative_binomial(3, 3 / (3 + np.exp(eta + 1))),
    }[family]()
    return data.assign(y=y, z=z, x=rng.uniform(size=ROWS), site=np.arange(ROWS) % 20)


def fit(terms: str, data: pd.DataFrame, family: str, **options: Any) -> Any:
    return fr.gam(f"y ~ s(z, bs='cr') + {terms}", data, family, "log" if family == "gamma" else None).fit(**options)


def term_test(term: str, family: str, rng: np.random.Generator) -> float:
    return fit(term, simulate(rng, family), family).smooth_table.loc[term, "pvalue"]


def linearity(effect: str, family: str, rng: np.random.Generator) -> float:
    return fit("af(X)", simulate(rng, family, effect), family).test_linearity("af(X)").pvalue


def clustered_linearity(rng: np.random.Generator) -> float:
    """Fifty subjects with four rows each, which share most of their curve and half of their noise."""
    data, subject = simulate(rng, "gaussian"), np.arange(ROWS) // 4
    X = data["X"].curves.to_matrix()
    X = X[subject] + 0.3 * X[::-1]
    data = data.assign(X=fr.Curves(X), y=data["y"] + X @ T / POINTS + rng.normal(size=50)[subject])
    return fit("af(X)", data, "gaussian", groups=subject).test_linearity("af(X)").pvalue


def deviance_test(rng: np.random.Generator) -> float:
    data = simulate(rng, "gaussian", "wave")
    return fr.anova(fit("lf(X)", data, "gaussian"), fit("af(X)", data, "gaussian"))["pvalue"].iloc[1]


MAIN = ("gaussian", "binomial")
STUDIES: dict[str, Callable[[np.random.Generator], float]] = {
    **{f"size {t} {f}": partial(term_test, t, f) for t in ("s(x)", "lf(X)", "af(X)", "re(site)") for f in MAIN},
    **{f"size linearity line {f}": partial(linearity, "line", f) for f in MAIN},
    **{
        f"size linearity wave {f}": partial(linearity, "wave", f)
        for f in (*MAIN, "poisson", "gamma", "negative_binomial")
    },
    "size linearity clustered": clustered_linearity,
    "size anova of lf and af": deviance_test,
    **{f"power linearity hill {f}": partial(linearity, "hill", f) for f in MAIN},
}


def run(name: str, seed: int) -> float:
    with warnings.catch_warnings(action="ignore", category=fr.FunregWarning):
        return STUDIES[name](np.random.default_rng(seed))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help="run the studies whose names contain one of these; by default all")
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    print(f"Share of {options.runs} runs that reject\n{'':42}at 5%  at 1%  no p-value")
    for name in STUDIES:
        if not options.studies or any(part in name for part in options.studies):
            p = np.array(run_parallel(partial(run, name), range(options.runs), options.jobs, name))
            print(f"{name:42}{np.mean(p < 0.05):.3f}  {np.mean(p < 0.01):.3f}  {np.isnan(p).sum()}", flush=True)


if __name__ == "__main__":
    main()
