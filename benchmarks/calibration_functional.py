"""Do the bands of a functional response cover, and do its tests hold their size?

Each run simulates 40 curves of 50 points and fits them with the defaults. The residual processes are

    exponential       correlation exp(-distance / 0.2), plus white noise
    smooth            three smooth components with skewed scores, plus a little noise
    heteroscedastic   the first, with a spread that grows with |x|, with |w| and along t
    white             independent errors

and the studies are

    basic     Y ~ x + w, where w has no effect: bands for x and the intercept, and the test of w
    null      Y ~ x + g + s(z) + lf(X), where only x has an effect: the tests of the others
    full      the same, where all have an effect: their bands, and the power of their tests
    rare      a factor with a level of three curves, by the clustered and by the pooled covariance
    subjects  four curves of each of 20 subjects, with and without groups= and re()
    counts    Poisson counts around the curves of "basic"

With --memory it instead fits 300 curves of 600 points with a smooth residual curve for each, and prints the peak.

A band's figure is the share of points covered (pointwise) or of runs in which all are (whole); a test's is
the share of p-values below 0.05.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from memory import peak_memory

import funreg as fr
from funreg.resampling import run_parallel

T = np.linspace(0, 1, 50)
INTERCEPT, SLOPE = 1 + np.cos(np.pi * T), np.sin(2 * np.pi * T)
PROCESSES = ("exponential", "smooth", "heteroscedastic", "white")
Figures = dict[str, float]


def residuals(process: str, data: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    noise = rng.normal(size=(len(data), len(T)))
    if process == "white":
        return noise
    if process == "smooth":
        scores = (rng.gamma(4, size=(len(data), 3)) - 4) / 2 * [0.8, 0.7, 0.5]
        return scores @ np.array([T**0, np.cos(np.pi * T), np.sin(3 * np.pi * T)]) + 0.2 * noise
    root = np.linalg.cholesky(np.exp(-np.abs(T - T[:, None]) / 0.2))
    curves = rng.normal(size=noise.shape) @ root.T + 0.3 * noise
    if process == "heteroscedastic":
        curves *= np.outer(0.4 + 0.4 * data["x"].abs() + 0.4 * data["w"].abs(), 0.5 + T)
    return curves


def covariates(rng: np.random.Generator, n: int = 40) -> pd.DataFrame:
    x, order = rng.normal(size=n), np.arange(10)
    X = rng.normal(size=(n, 10)) / (1 + order) @ np.cos(np.pi * np.outer(order, T))
    w = 0.5 * x + np.sqrt(0.75) * rng.normal(size=n)
    levels = np.resize(["a", "b", "c"], n)
    return pd.DataFrame({"x": x, "w": w, "z": rng.uniform(size=n), "g": levels, "X": fr.Curves(X, T)})


def mean_of(data: pd.DataFrame) -> np.ndarray:
    return INTERCEPT + np.outer(data["x"], SLOPE)


def covers(fit: Any, label: str, truth: np.ndarray, name: str = "", **where: Any) -> Figures:
    figures = {}
    for band, kind, over_points in (("pointwise", "pointwise", np.mean), ("simultaneous", "whole", np.all)):
        table = fit.effect(label, band=band, **where)
        inside = (table["lower"] <= truth.ravel()) & (truth.ravel() <= table["upper"])
        figures[f"{name}{label} {kind}"] = float(over_points(inside))
    return figures


def rejects(fit: Any, labels: list[str], kind: str = "size", name: str = "") -> Figures:
    pvalues = fit.smooth_table["pvalue"]
    return {f"{name}{label} {kind}": float(pvalues[label] < 0.05) for label in labels}


def basic(process: str, rng: np.random.Generator) -> Figures:
    data = covariates(rng)
    data["Y"] = fr.Curves(mean_of(data) + residuals(process, data, rng), T)
    fit = fr.gam("Y ~ x + w", data).fit()
    return covers(fit, "x", SLOPE) | covers(fit, "Intercept", INTERCEPT) | covers(fit, "w", 0 * T) | rejects(fit, ["w"])


SMOOTHS = "curve(Y, k=10) ~ x + g + s(z, k=6, k_response=6) + lf(X, k=6, k_response=6)"


def null(process: str, rng: np.random.Generator) -> Figures:
    data = covariates(rng)
    data["Y"] = fr.Curves(mean_of(data) + residuals(process, data, rng), T)
    return rejects(fr.gam(SMOOTHS, data).fit(), ["g", "s(z)", "lf(X)"])


def full(process: str, rng: np.random.Generator) -> Figures:
    data, some = covariates(rng), np.linspace(0.1, 0.9, 9)
    z, X = data["z"].to_numpy(), data["X"].curves.to_matrix()

    def smooth(at: np.ndarray, t: np.ndarray) -> np.ndarray:
        return np.outer(np.sin(2 * np.pi * at) - np.sin(2 * np.pi * z).mean(), 0.3 + 0.6 * t)

    def surface(s: np.ndarray, t: np.ndarray) -> np.ndarray:
        return 2 * np.outer(np.cos(np.pi * s), np.sin(np.pi * t))

    integral = (X - X.mean(axis=0)) * np.convolve(np.diff(T), [0.5, 0.5]) @ surface(T, T)
    mean = mean_of(data) + np.outer(data["g"] == "b", 1.2 * T) + smooth(z, T) + integral
    data["Y"] = fr.Curves(mean + residuals(process, data, rng), T)
    fit, inner = fr.gam(SMOOTHS, data).fit(), np.quantile(z, some)
    figures = covers(fit, "g", 1.2 * T, g="b") | covers(fit, "s(z)", smooth(inner, some), z=inner, t=some)
    figures |= covers(fit, "lf(X)", surface(some, some), s=some, t=some)
    return figures | rejects(fit, ["g", "s(z)", "lf(X)"], "power")


def rare(process: str, rng: np.random.Generator) -> Figures:
    data = covariates(rng).assign(g=np.repeat(["a", "b", "c"], [20, 17, 3]))
    noise, figures = residuals(process, data, rng), {}
    data["Y"] = fr.Curves(mean_of(data) + noise, T)
    data["Z"] = fr.Curves(mean_of(data) + noise + np.outer(data["g"] == "c", 2 * np.sin(np.pi * T)), T)
    for kind in ("cluster", "pooled"):
        without, fit = (fr.gam(f"curve({y}, k=10) ~ x + g", data).fit(cov_type=kind) for y in "YZ")
        figures |= covers(fit, "g", 2 * np.sin(np.pi * T), f"{kind}: ", g="c")
        figures |= rejects(without, ["g"], "size", f"{kind}: ") | rejects(fit, ["g"], "power", f"{kind}: ")
    return figures


def subjects(process: str, rng: np.random.Generator) -> Figures:
    subject = np.repeat(np.arange(20), 4)
    people = covariates(rng, 20)
    data = people.iloc[subject].assign(subject=subject, v=rng.normal(size=80), batch=rng.permutation(80) % 10)
    noise = residuals(process, people, rng)[subject] + residuals(process, data, rng)
    data["Y"], figures = fr.Curves(mean_of(data) + noise, T), {}
    for name, extra, groups in (
        ("groups", "", "subject"),
        ("both", "+ re(subject)", "subject"),
        ("re", "+ re(subject)", None),
    ):
        fit = fr.gam(f"curve(Y, k=8) ~ x + w + v {extra}", data).fit(groups=groups)
        figures |= covers(fit, "x", SLOPE, f"{name}: ") | rejects(fit, ["w", "v"], "size", f"{name}: ")
    figures |= rejects(fit, ["re(subject)"], "power")
    data["Y"] = fr.Curves(mean_of(data) + residuals(process, data, rng), T)
    return figures | rejects(fr.gam("curve(Y, k=8) ~ x + re(batch)", data).fit(), ["re(batch)"])


def counts(process: str, rng: np.random.Generator) -> Figures:
    data = covariates(rng)
    noise = 0.3 * residuals(process, data, rng)
    spread = np.maximum(1 + noise, 0)  # a factor with mean one, but for the rare values cut off
    data["Y"] = fr.Curves(rng.poisson(np.exp(mean_of(data) / 2) * spread), T)
    fit = fr.gam("curve(Y, k=10) ~ x + w", data, family="poisson").fit()
    return covers(fit, "x", SLOPE / 2) | rejects(fit, ["w"])


STUDIES: dict[str, Callable[..., Figures]] = {s.__name__: s for s in (basic, null, full, rare, subjects, counts)}


def one_run(study: str, process: str, seed: int, run: int) -> Figures:
    with warnings.catch_warnings(action="ignore", category=fr.FunregWarning):
        return STUDIES[study](process, np.random.default_rng([seed, PROCESSES.index(process), run]))


def report_memory(rng: np.random.Generator) -> None:
    t, x, order = np.linspace(0, 1, 600), rng.normal(size=300), np.arange(10)
    smooth = rng.normal(size=(300, 10)) / (1 + order) @ np.cos(np.pi * np.outer(order, t))
    Y = np.outer(x, np.sin(2 * np.pi * t)) + smooth + 0.3 * rng.normal(size=smooth.shape)
    print(fr.gam("Y ~ x + re(id)", {"Y": Y, "x": x, "id": np.arange(300)}).fit().summary())
    print(f"\nPeak memory of the process: {peak_memory() / 1e6:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--studies", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    parser.add_argument("--processes", nargs="+", choices=PROCESSES, default=PROCESSES)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--memory", action="store_true")
    options = parser.parse_args()
    if options.memory:
        return report_memory(np.random.default_rng(options.seed))
    for study in options.studies:
        columns = {}
        for process in options.processes:
            runs = run_parallel(
                partial(one_run, study, process, options.seed), range(options.runs), options.jobs, study
            )
            columns[process] = pd.DataFrame(runs).mean()
        print(f"\n{study}, {options.runs} runs\n{pd.DataFrame(columns).round(3)}", flush=True)


if __name__ == "__main__":
    main()
