"""The share of simulated data sets in which `regions` finds anything, at the 5% level, where there is no effect."""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import funreg as fr

T = np.linspace(0, 1, 30)


class Case(NamedTuple):
    fit: Callable[[pd.DataFrame], Any]
    asked: list[tuple[str, dict[str, Any]]]  # each a label with its options
    runs: int
    rows: int = 150


def gam(formula: str, family: str = "gaussian") -> Callable[[pd.DataFrame], Any]:
    return lambda data: fr.gam(formula, data, family).fit()


BOTH: list[tuple[str, dict[str, Any]]] = [("lf(X)", {}), ("s(z)", {})]
CASES = {
    "gaussian": Case(gam("y ~ lf(X) + s(z)"), [*BOTH, ("s(z)", {"deriv": 1})], 400),
    "binomial": Case(gam("event ~ lf(X) + s(z)", "binomial"), BOTH, 200),
    "cox": Case(gam("Surv(time, event) ~ lf(X)", "cox"), BOTH[:1], 200),
    "af": Case(gam("y ~ af(X)"), [("af(X)", {"x": 1.0})], 200),
    "curves": Case(gam("Y ~ v + g"), [("v", {}), ("g", {})], 200, rows=60),
    "bootstrap": Case(lambda data: gam("y ~ lf(X)")(data).bootstrap(100, seed=0), BOTH[:1], 100),
    "boost": Case(lambda data: fr.boost("y ~ lf(X) + s(z)", data).fit(), BOTH, 60),
    "fame": Case(lambda data: fr.fame("y ~ index(X)", data).fit(), [("index(X)", {}), ("index(X)", {"z": None})], 100),
}


def simulate(n: int, seed: int) -> pd.DataFrame:
    """Columns that are independent of one another."""
    rng = np.random.default_rng(seed)

    def walks() -> np.ndarray:
        return rng.normal(size=(n, len(T))).cumsum(axis=1) / 4 + rng.normal(size=(n, 1))

    columns = {
        "X": fr.Curves(walks(), T),
        "z": rng.uniform(size=n),
        "v": rng.normal(size=n),
        "g": rng.choice(["a", "b", "c"], n),
        "y": rng.normal(size=n),
        "event": rng.integers(2, size=n),
        "time": rng.exponential(size=n),
        "Y": fr.Curves(walks() + 0.3 * rng.normal(size=(n, len(T))), T),
    }
    return pd.DataFrame(columns)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    warnings.simplefilter("ignore", fr.FunregWarning)
    for name in parser.parse_args().cases or CASES:
        case = CASES[name]
        fits = (case.fit(simulate(case.rows, seed)) for seed in range(case.runs))
        found = [[len(fit.regions(label, **options)) > 0 for label, options in case.asked] for fit in fits]
        for (label, options), share in zip(case.asked, np.mean(found, axis=0), strict=True):
            print(f"{name}, {label} {options or ''}: {share:.3f} of {case.runs} runs")


if __name__ == "__main__":
    main()
