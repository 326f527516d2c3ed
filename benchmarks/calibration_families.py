"""The size of a term's test and the coverage of intervals under each family that is not exponential, by simulation.

Every data set has a smooth of z, a slope of 0.5 in x, and curves X that have no effect. `size` is the share of runs
in which `lf(X)` is rejected at the 5% level, and `coverage` the share in which the 95% interval of the slope holds it.
`prediction` is the coverage of `get_prediction`: of survival, the classes' probabilities, sigma, or else the mean.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import funreg as fr
from funreg.resampling import run_parallel

SLOPE = 0.5
TIMES = np.array([0.2, 0.6, 1.2])
THRESHOLDS = np.array([-1, 0.2, 1.4])
Simulated = tuple[dict[str, Any], np.ndarray]  # the response's columns, and the truth of the prediction


def cox(rng: np.random.Generator, eta: np.ndarray, x: np.ndarray) -> Simulated:
    failure = rng.exponential(np.exp(-eta))
    time = np.minimum(failure, rng.exponential(3, len(eta)))
    return {"time": time, "event": failure == time}, np.exp(-np.outer(np.exp(eta), TIMES))


def multinomial(rng: np.random.Generator, eta: np.ndarray, x: np.ndarray) -> Simulated:
    logits = np.column_stack([0 * x, eta, -SLOPE * x])
    return {"y": (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)}, softmax(logits, axis=1)


def ordinal(rng: np.random.Generator, eta: np.ndarray, x: np.ndarray) -> Simulated:
    probabilities = np.diff(expit(THRESHOLDS - eta[:, None]), prepend=0, append=1)
    return {"y": np.digitize(eta + rng.logistic(size=len(eta)), THRESHOLDS)}, probabilities


def beta(rng: np.random.Generator, eta: np.ndarray, x: np.ndarray) -> Simulated:
    return {"y": rng.beta(8 * expit(eta), 8 * expit(-eta))}, expit(eta)


def tweedie(rng: np.random.Generator, eta: np.ndarray, x: np.ndarray) -> Simulated:
    """Power 1.5 and φ = 2."""
    return {"y": rng.gamma(rng.poisson(np.exp(eta / 2)), np.exp(eta / 2))}, np.exp(eta)


def student_t(rng: np.random.Generator, eta: np.ndarray, x: np.ndarray) -> Simulated:
    return {"y": eta + rng.standard_t(4, len(eta))}, eta


def sigma(rng: np.random.Generator, eta: np.ndarray, x: np.ndarray) -> Simulated:
    return {"y": rng.normal(eta, np.exp(SLOPE * x))}, np.exp(SLOPE * x)


FAMILIES: dict[str, Callable[..., Simulated]] = {
    function.__name__: function for function in (cox, multinomial, ordinal, beta, tweedie, student_t, sigma)
}


def run(name: str, design: str, rows: int, seed: int) -> dict[str, float]:
    """Under "survey" the weights vary log-normally. Under "clusters" each row is there twice, in its own cluster."""
    rng = np.random.default_rng(seed)
    data = fr.datasets.simulate_fgam(rows, n_points=40, seed=rng)[["X"]]
    x = rng.normal(size=rows)
    z = rng.uniform(size=rows)
    response, truth = FAMILIES[name](rng, 0.7 * np.sin(2 * np.pi * z) + SLOPE * x, x)
    data = data.assign(x=x, z=z, w=rng.lognormal(10, 0.6, rows), id=range(rows), **response)
    options: dict[str, Any] = {"sigma": "~ x"} if name == "sigma" else {"family": name}
    if design == "survey":
        options["sampling_weights"] = "w"
    formula = f"{'Surv(time, event)' if name == 'cox' else 'y'} ~ s(z, bs='cr') + x + lf(X)"
    which = {"cox": {"which": "survival", "t": TIMES}, "sigma": {"which": "sigma"}}.get(name, {})
    prefix = "1:" if name == "multinomial" else ""
    with warnings.catch_warnings(action="ignore", category=fr.FunregWarning):
        model = fr.gam(formula, pd.concat([data] * 2) if design == "clusters" else data, **options)
        fit = model.fit(groups="id" if design == "clusters" else None)
        low, high = fit.conf_int().loc[f"{prefix}x"]
        limits = fit.get_prediction(data, **which).conf_int()
        return {
            "size": fit.smooth_table.loc[f"{prefix}lf(X)", "pvalue"] < 0.05,
            "coverage": low <= SLOPE <= high,
            "prediction": np.mean((limits[..., 0] <= truth) & (truth <= limits[..., 1])),
            "converged": fit.converged,
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=f"of {', '.join(FAMILIES)}; by default all")
    parser.add_argument("--design", choices=["independent", "survey", "clusters"], default="independent")
    parser.add_argument("--rows", type=int, default=300)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    for name in options.families or FAMILIES:
        runs = run_parallel(partial(run, name, options.design, options.rows), range(options.runs), options.jobs, name)
        figures = "  ".join(f"{figure} {mean:.3f}" for figure, mean in pd.DataFrame(runs).mean().items())
        print(f"{name:14}{figures}", flush=True)


if __name__ == "__main__":
    main()
