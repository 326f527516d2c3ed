"""The coverage of 95% intervals in scalar mixed models: python benchmarks/calibration_mixed.py [RUNS]

Subjects have unequal numbers of rows, an intercept and a slope, and half of them get a treatment that has no effect.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import funreg as fr

# The family, the subjects, the standard deviations of intercept and slope, and their correlation
DESIGNS = [
    ("gaussian", 8, 1.0, 0.5, 0.5),
    ("gaussian", 30, 1.0, 0.5, 0.5),
    ("gaussian", 30, 0.2, 0.2, 0.0),
    ("gaussian", 30, 1.0, 0.5, -0.95),
    ("poisson", 8, 0.5, 0.3, 0.5),
    ("binomial", 30, 1.0, 0.5, 0.5),
]


def covers(seed: int, family: str, subjects: int, first: float, second: float, correlation: float) -> list[bool]:
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(subjects), rng.integers(5, 30, subjects))
    x = rng.normal(size=len(g))
    a, b = rng.normal(size=(2, subjects))[:, g]
    eta = 0.5 + first * a + x * (0.3 + second * (correlation * a + np.sqrt(1 - correlation**2) * b))
    draws = {"gaussian": rng.normal(eta), "poisson": rng.poisson(np.exp(eta)), "binomial": rng.logistic(eta) > 0}
    fit = fr.gam("y ~ x + treated + (x | g)", {"y": draws[family], "x": x, "treated": g % 2, "g": g}, family).fit()
    table = pd.concat([fit.coef_table().loc[["treated", "x"]], fit.variance_components()[:3]])
    truth = np.array([0, 0.3, first, second, correlation])
    return list(~((table["lower"] > truth) | (table["upper"] < truth)))  # a variance of zero excludes no correlation


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    print("| Family | Subjects | Truth | Treatment | Mean slope | Intercept's SD | Slope's SD | Correlation |")
    print("|---" * 8 + "|")
    for design in DESIGNS:
        rates = np.mean([covers(seed, *design) for seed in range(runs)], axis=0)
        cells = [*map(str, design[:2]), ", ".join(f"{one:g}" for one in design[2:]), *(f"{r:.3f}" for r in rates)]
        print(f"| {' | '.join(cells)} |", flush=True)
