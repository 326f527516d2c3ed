"""Boosting beside penalized likelihood, on the simulation of Brockhaus et al. (2015, Statistical Modelling 15).

A response curve depends on two predictor curves through surfaces: Y(t) = β₀(t) + ∫ X₁ β₁ + ∫ X₂ β₂ + noise. There are
100 or 500 curves of 30 or 100 points, and the signal's standard deviation is once or twice the noise's. `fr.boost`
stops where the risk in 10 bootstrap samples is least, and `fr.gam` chooses its penalties by REML.

The relative integrated error of a function is its mean squared error over the grid, divided by the variance of its
true values there. The paper finds it about the same for the two methods.
"""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from _common import parse_options, save_figure
from tqdm import tqdm

import funreg as fr
from funreg.datasets.simulators import flam_coefficients
from funreg.plotting import draw_effect, panels

FORMULA = "curve(Y, k=20) ~ lf(X1, k=8, k_response=8) + lf(X2, k=8, k_response=8)"
TERMS = ["Intercept", "lf(X1)", "lf(X2)"]
MOST_ITERATIONS = 6000


def fit_both(data: pd.DataFrame, seed: int) -> dict:
    model = fr.boost(FORMULA, data)
    with warnings.catch_warnings(action="ignore", category=fr.FunregWarning):  # runs that reach the limit are counted
        stop = model.cv(MOST_ITERATIONS, n_resamples=10, seed=seed).best_iteration
    # No bands are needed, so neither fit pays for them.
    return {"boost": model.fit(stop).bootstrap(0), "gam": fr.gam(FORMULA, data).fit(cov_type="bayesian")}


def run(n: int, points: int, snr: int, seed: int) -> list[dict]:
    data = fr.datasets.simulate_flam(n, n_points=points, snr=snr, seed=seed)
    t, signal, rows = data["Y"].curves.grid, data["signal"].curves.to_matrix(), []
    for method, fit in fit_both(data, seed).items():
        errors = {"E(Y)": np.mean((fit.fittedvalues.curves.to_matrix() - signal) ** 2) / signal.var()}
        for label, truth in zip(TERMS, flam_coefficients(t, t), strict=True):
            estimate = fit.effect(label, **dict.fromkeys("st"[-truth.ndim :], t))["estimate"]
            if label == "Intercept":  # lf() centres its curves, so their mean effect is part of the intercept
                truth = signal.mean(axis=0)
            errors[label] = np.mean((estimate - truth.ravel()) ** 2) / truth.var()
        rows.append(
            {"n": n, "points": points, "snr": snr, "method": method, "stop": getattr(fit, "n_iter", 0)} | errors
        )
    return rows


def main() -> None:
    options = parse_options(__doc__, runs=10, quick_runs=1)
    cases = [(100, 30, 1), (100, 30, 2)] if options.quick else list(product([100, 500], [30, 100], [1, 2]))
    tasks = [(*case, seed) for seed, (case, _) in enumerate(product(cases, range(options.runs)))]
    results = pd.DataFrame([row for task in tqdm(tasks, disable=None, leave=False) for row in run(*task)])

    means = results.groupby(["method", "n", "points", "snr"]).mean()
    ratios = (means.loc["boost"] / means.loc["gam"]).drop(columns="stop").round(2)
    surfaces = means[["lf(X1)", "lf(X2)"]].mean(axis=1).unstack("method").round(4).add_suffix(", surfaces")
    print(f"Mean relative integrated error over {options.runs} runs, then boosting's divided by gam's (paper: about 1)")
    print(surfaces.join(ratios).assign(stop=means.loc["boost", "stop"].round().astype(int)).to_string())
    print(f"Stopped at the limit of {MOST_ITERATIONS}: {(results['stop'] == MOST_ITERATIONS).sum()} of {len(tasks)}")

    data = fr.datasets.simulate_flam(100, snr=2, seed=0)
    t, fits = data["Y"].curves.grid, fit_both(data, 0)
    figure, axes = panels(6)
    for row, label, truth in zip((axes[:3], axes[3:]), TERMS[1:], flam_coefficients(t, t)[1:], strict=True):
        tables = {method: fit.effect(label) for method, fit in fits.items()}
        tables = {"truth": tables["boost"].assign(estimate=truth.ravel()), **tables}
        for ax, (name, table) in zip(row, tables.items(), strict=True):
            draw_effect(ax, table, ["t", "s"], title=f"{label}: {name}")
    save_figure(figure, options.out, "flam_simulation_surfaces")


if __name__ == "__main__":
    main()
