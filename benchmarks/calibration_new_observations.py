"""How often 95% limits hold a new observation: python benchmarks/calibration_new_observations.py [STUDY ...]

All data are simulated. Each run fits the first rows and predicts as many more. `below` and `above` are the shares of
new observations beyond each limit, and `whole` is the share of new curves that lie inside the simultaneous band.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import funreg as fr

T = np.linspace(0, 1, 30)
Rng = np.random.Generator
RIGHT = "lf(X) + s(z)"


def predictors(rng: Rng, n: int) -> tuple[pd.DataFrame, np.ndarray]:
    """A curve and a number for each row, and a linear predictor with a standard deviation of about a half."""
    X = rng.normal(size=(n, 8)) / np.arange(1, 9) @ np.cos(np.pi * np.outer(np.arange(8), T))
    z = rng.uniform(size=n)
    eta = X @ np.sin(np.pi * T) / 60 + 0.5 * np.sin(2 * np.pi * z)
    return pd.DataFrame({"X": fr.Curves(X, T), "z": z}), eta


def tweedie(rng: Rng, mean: np.ndarray) -> np.ndarray:
    """With a power of 1.5 and φ = 1.5."""
    return rng.gamma(rng.poisson(np.sqrt(mean) / 0.75), 0.75 * np.sqrt(mean))


def share(eta: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-eta))


RESPONSES: dict[str, tuple[Callable, dict]] = {
    "gaussian": (lambda rng, eta: rng.normal(eta, 0.5), {}),
    "sigma": (lambda rng, eta: rng.normal(eta, np.exp(eta - 1)), {"sigma": f"~ {RIGHT}"}),
    "gamma": (lambda rng, eta: rng.gamma(2, np.exp(eta) / 2), {"family": "gamma", "link": "log"}),
    "inverse_gaussian": (lambda rng, eta: rng.wald(np.exp(eta), 5), {"family": "inverse_gaussian", "link": "log"}),
    "student_t": (lambda rng, eta: eta + 0.3 * rng.standard_t(4, eta.shape), {"family": "student_t"}),
    "beta": (lambda rng, eta: rng.beta(8 * share(eta), 8 * share(-eta)), {"family": "beta"}),
    "tweedie": (lambda rng, eta: tweedie(rng, np.exp(eta)), {"family": "tweedie"}),
    "poisson": (lambda rng, eta: rng.poisson(np.exp(eta + 2)), {"family": "poisson"}),
    "negative_binomial": (
        lambda rng, eta: rng.poisson(rng.gamma(3, np.exp(eta + 2) / 3)),
        {"family": "negative_binomial"},
    ),
    "quasipoisson": (lambda rng, eta: rng.poisson(rng.gamma(np.exp(eta + 2) / 3, 3)), {"family": "quasipoisson"}),
}


def residual_curves(rng: Rng, n: int, process: str) -> np.ndarray:
    white = rng.normal(size=(n, len(T)))
    if process == "white":
        return white
    if process == "rough":  # and larger towards the end
        return white @ np.linalg.cholesky(np.exp(-np.abs(T[:, None] - T) / 0.2)).T * (0.3 + T)
    scores = rng.gamma(2, size=(n, 3)) - 2 if process == "skewed" else rng.normal(size=(n, 3))
    return scores / [1, 2, 3] @ np.cos(np.pi * np.outer([0, 1, 2], T)) + 0.2 * white


def scalar_study(name: str, rng: Rng, n: int = 100) -> tuple:
    draw, options = RESPONSES[name]
    data, eta = predictors(rng, 2 * n)
    data["y"] = draw(rng, eta)
    limits = fr.gam(f"y ~ {RIGHT}", data[:n], **options).fit().get_prediction(data[n:]).conf_int(obs=True)
    return data["y"][n:].to_numpy(), limits, None


def new_subjects(name: str, rng: Rng, n: int = 150) -> tuple:
    draw, options = RESPONSES[name]
    data, eta = predictors(rng, 2 * n)
    data["subject"] = np.arange(2 * n) // 10
    data["y"] = draw(rng, eta + rng.normal(0, 0.7, 2 * n // 10)[data["subject"]])
    fit = fr.gam(f"y ~ {RIGHT} + re(subject)", data[:n], **options).fit()
    return data["y"][n:].to_numpy(), fit.get_prediction(data[n:]).conf_int(obs=True), None


def curve_study(process: str, rng: Rng, n: int = 40, name: str = "", design: str = "") -> tuple:
    data, eta = predictors(rng, 2 * n)
    eta = np.outer(eta, np.cos(np.pi * T)) + 0.5 * residual_curves(rng, 2 * n, process)
    data["subject"] = np.arange(2 * n) // 4
    if design == "subjects":
        eta += 0.5 * residual_curves(rng, n // 2, "smooth")[data["subject"]]
    draw, options = RESPONSES[name] if name else (lambda rng, eta: eta, {})
    Y = draw(rng, eta).astype(float)
    data["Y"] = fr.Curves(np.where(rng.uniform(size=Y.shape) < 0.6 * (design == "gaps"), np.nan, Y), T)
    formula = f"Y ~ {RIGHT}" + " + re(subject)" * (design == "subjects")
    prediction = fr.gam(formula, data[:n], **options).fit().get_prediction(data[n:])
    return Y[n:], prediction.conf_int(obs=True), prediction.conf_int(obs=True, band="simultaneous")


def conformal(model: Callable, right: str, rng: Rng, n: int = 100, has_curves: bool = False) -> tuple:
    data, eta = predictors(rng, 2 * n)
    y = eta + 0.3 * rng.gamma(2, size=2 * n)
    if has_curves:
        y = np.outer(eta, np.cos(np.pi * T)) + 0.5 * residual_curves(rng, 2 * n, "skewed")
    data["y"] = fr.Curves(y, T) if has_curves else y
    scores = fr.cross_validate(model(f"y ~ {right}", data[:n]), cv=5, n_jobs=1, seed=rng)
    return y[n:], scores.conf_int(data[n:]), scores.conf_int(data[n:], band="simultaneous") if has_curves else None


STUDIES: dict[str, Callable] = {
    **{name: partial(scalar_study, name) for name in RESPONSES},
    **{f"subjects-{name}": partial(new_subjects, name) for name in ("gaussian", "gamma", "poisson")},
    **{f"curves-{process}": partial(curve_study, process) for process in ("white", "rough", "smooth", "skewed")},
    "curves-gaps": partial(curve_study, "smooth", design="gaps"),
    "curves-subjects": partial(curve_study, "rough", n=60, design="subjects"),
    **{f"curves-{name}": partial(curve_study, "smooth", name=name) for name in ("gamma", "poisson")},
    "boost": partial(conformal, fr.boost, RIGHT),
    "fam": partial(conformal, fr.fam, "fpc(X)"),
    "fame": partial(conformal, fr.fame, "index(X)"),
    "kernel": partial(conformal, fr.kernel, "X"),
    "boost-curves": partial(conformal, fr.boost, RIGHT, n=40, has_curves=True),
}


def shares(study: Callable, seed: int) -> list[float]:
    y, limits, band = study(np.random.default_rng(seed))
    whole = np.nan if band is None else np.mean(np.all((band[..., 0] <= y) & (y <= band[..., 1]), axis=1))
    inside = np.mean((limits[..., 0] <= y) & (y <= limits[..., 1]))
    return [inside, np.mean(y < limits[..., 0]), np.mean(y > limits[..., 1]), whole]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"any of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--runs", type=int, default=100)
    options = parser.parse_args()
    warnings.simplefilter("ignore", fr.FunregWarning)
    print("| Study | inside | below | above | whole |\n|---|---|---|---|---|")
    for name in options.studies or STUDIES:
        means = np.mean([shares(STUDIES[name], seed) for seed in range(options.runs)], axis=0)
        print(f"| {name} |", " | ".join("" if np.isnan(value) else f"{value:.3f}" for value in means), "|", flush=True)


if __name__ == "__main__":
    main()
