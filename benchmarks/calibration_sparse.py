"""Whether a covariate is lent the effect of a sparse or noisy curve, and whether the band for beta covers.

The curves have four cosine components, with variances 4, 2, 1 and 0.5, and are seen at 3 to 8 noisy points. z has no
effect, but a correlation of 0.6 with one score. `size` is the share of runs in which z is significant at 5%, and
`coverage` the share of beta inside its pointwise 95% band; both by default and with `average=True`.
"""

import argparse
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

import funreg as fr
from funreg.resampling import run_parallel

VARIANCES = np.array([4, 2, 1, 0.5])
EFFECTS = np.array([0.8, 0.5, -0.5, 0])  # of the scores


@dataclass(frozen=True)
class Design:
    rows: int = 200
    noise: float = 1.0
    family: str = "gaussian"
    confounded: int = 0  # the score that z is correlated with
    grid: int = 0  # the number of positions, if the curves are complete
    term: str = "lf(X)"


DESIGNS = {
    "200 rows": Design(),
    "60 rows": Design(rows=60),
    "1,000 rows": Design(rows=1000),
    "noise of sd 2": Design(noise=2),
    "z follows the third score": Design(confounded=2),
    "the same, 80 rows": Design(rows=80, confounded=2),
    "binary, 400 rows": Design(rows=400, family="binomial"),
    "survival, 400 rows": Design(rows=400, family="cox"),
    "complete, noisy, as exact": Design(rows=400, noise=2, grid=20),
    "complete, noise=True": Design(rows=400, noise=2, grid=20, term="lf(X, noise=True)"),
}


def cosines(t: np.ndarray) -> np.ndarray:
    return np.cos(np.pi * np.outer(range(4), t)) * np.sqrt([[1], [2], [2], [2]])


def observe(rng: np.random.Generator, scores: np.ndarray, design: Design) -> pd.Series:
    counts = np.full(design.rows, design.grid) if design.grid else rng.integers(3, 9, design.rows)
    rows = np.repeat(np.arange(design.rows), counts)
    t = np.tile(np.linspace(0, 1, design.grid), design.rows) if design.grid else rng.random(len(rows))
    values = np.sum(cosines(t).T * scores[rows], axis=1) + design.noise * rng.normal(size=len(t))
    return fr.Curves.from_long(pd.DataFrame({"id": rows, "t": t, "value": values}))


def run(design: Design, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    standard = rng.normal(size=(design.rows, 4))
    scores = standard * np.sqrt(VARIANCES)
    effects = EFFECTS / 2 if design.family == "cox" else EFFECTS
    eta = scores @ effects
    responses = {
        "gaussian": eta + rng.normal(size=design.rows),
        "binomial": eta > rng.logistic(size=design.rows),
        "cox": rng.exponential(np.exp(-eta)).clip(0, 2),
    }
    z = 0.6 * standard[:, design.confounded] + 0.8 * rng.normal(size=design.rows)
    data = pd.DataFrame({"y": responses[design.family], "z": z, "X": observe(rng, scores, design)})
    left = "Surv(y, y < 2)" if design.family == "cox" else "y"
    t = np.linspace(0.02, 0.98, 49)
    beta = effects @ cosines(t)
    with warnings.catch_warnings(action="ignore", category=fr.FunregWarning):
        model = fr.gam(f"{left} ~ {design.term} + z", data, design.family)
        figures = {}
        for suffix, fit in {"": model.fit(), ", averaged": model.fit(average=True)}.items():
            band = fit.effect("lf(X)", t=t)
            figures[f"size{suffix}"] = fit.pvalues["z"] < 0.05
            figures[f"coverage{suffix}"] = np.mean((band["lower"] <= beta) & (beta <= band["upper"]))
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    for name, design in DESIGNS.items():
        runs = run_parallel(partial(run, design), range(options.runs), options.jobs, name)
        figures = "  ".join(f"{figure} {mean:.3f}" for figure, mean in pd.DataFrame(runs).mean().items())
        print(f"{name:28}{figures}", flush=True)


if __name__ == "__main__":
    main()
