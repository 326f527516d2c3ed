"""Müller and Yao's (2008) simulation of the functional additive model.

Each run fits FAM and its linear counterpart to 100 subjects, and predicts 100 new ones. The predictor is a noisy
curve seen at 30 to 40 (dense) or 3 to 6 (sparse) times. The response, a number or a curve, depends on the curve's
two scores through squares (nonlinear) or lines. A subject's error is (Y - Ŷ)² / Y², with each part integrated over
the noise-free curve for a functional response. The table gives the median over all new subjects of all runs.

"Best possible" is the same median for E(Y | the curve's observations) under the true model, with nothing
estimated. It has a closed form for normal scores.
"""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from _common import parse_options, save_figure
from tqdm import tqdm

import funreg as fr

CASES = list(product(["dense", "sparse"], ["scalar", "functional"], ["nonlinear", "linear"]))
PAPER = {  # normal scores, in the order of CASES
    "paper's FAM": [0.298, 0.043, 0.0086, 0.0012, 0.444, 0.107, 0.0156, 0.0042],
    "paper's linear": [1.068, 0.034, 0.0363, 0.0009, 1.071, 0.113, 0.0389, 0.0044],
}


def best_possible(test: pd.DataFrame, effect: str, response: str) -> np.ndarray:
    """The errors of the conditional mean, given the true mean, eigenfunctions, variances and effects."""
    long = test["X"].array.to_long()
    t, rows = long["t"].to_numpy(), long["id"].to_numpy()
    functions = np.column_stack([-np.cos(np.pi * t / 10), np.sin(np.pi * t / 10)]) / np.sqrt(5)
    precision, cross = np.tile(np.diag([1 / 4, 1.0]), (len(test), 1, 1)), np.zeros((len(test), 2))
    np.add.at(precision, rows, functions[:, :, None] * functions[:, None] / 0.25)
    np.add.at(cross, rows, functions * (long["value"].to_numpy() - t - np.sin(t))[:, None] / 0.25)
    variance = np.linalg.inv(precision)
    xi = np.einsum("ijk,ik->ij", variance, cross)
    squares = (xi**2).sum(axis=1) + np.trace(variance, axis1=1, axis2=2)
    zeta = squares - 5 if effect == "nonlinear" else xi @ [2, 0.5]
    if response == "scalar":
        return ((test["y"] - zeta) ** 2 / test["y"] ** 2).to_numpy()
    t = test["y"].curves.grid
    error = test["y"] - fr.Curves(t + np.sin(t) - np.outer(zeta, np.cos(np.pi * t / 10)) / np.sqrt(5), t)
    return ((error**2).curves.integrate() / (test["y"] ** 2).curves.integrate()).to_numpy()


def run(design: str, response: str, effect: str, scores: str, seed: int) -> dict[str, np.ndarray]:
    data = fr.datasets.simulate_fam(200, design=design, effect=effect, scores=scores, response=response, seed=seed)
    train, test = data[:100], data[100:]
    if response == "functional":
        test = test.assign(y=test["signal"])
    model = fr.fam("y ~ fpc(X)", train)
    errors = {
        "FAM": model.fit().relative_errors(test).to_numpy(),
        "linear": model.fit(linear=True).relative_errors(test).to_numpy(),
    }
    return errors | ({"best possible": best_possible(test, effect, response)} if scores == "normal" else {})


def study(scores: str, runs: int) -> pd.DataFrame:
    medians = []
    for case in tqdm(CASES, desc=f"{scores} scores", disable=None):
        results = [run(*case, scores, seed) for seed in range(runs)]
        medians.append({name: np.median([result[name] for result in results]) for name in results[0]})
    return pd.DataFrame(medians, pd.MultiIndex.from_tuples(CASES, names=["design", "response", "truth"]))


def compare_smoothers(runs: int) -> pd.DataFrame:
    """How well each FPCA smoother recovers new curves, how often its 95% bands hold them, and its noise variance."""
    rows = []
    for design, method, seed in product(["dense", "sparse"], ["spline", "pace"], range(runs)):
        data = fr.datasets.simulate_fam(200, design=design, seed=seed)
        pc, test = fr.fpca(data["X"][:100], method), data[100:]
        t = pc.grid
        functions = np.array([-np.cos(np.pi * t / 10), np.sin(np.pi * t / 10)]) / np.sqrt(5)
        truth = t + np.sin(t) + test[["xi1", "xi2"]].to_numpy() @ functions
        lower, upper = (limit.to_matrix() for limit in pc.bands(test["X"]))
        error = np.mean((pc.reconstruct(test["X"]).to_matrix() - truth) ** 2)
        rows.append((design, method, error, np.mean((lower < truth) & (truth < upper)), pc.noise_variance))
    table = pd.DataFrame(rows, columns=["design", "method", "squared error", "coverage", "noise variance"])
    return table.groupby(["design", "method"]).mean()


def main() -> None:
    options = parse_options(__doc__, runs=200, quick_runs=1)
    warnings.filterwarnings("ignore", "Some new curves", fr.FunregWarning)  # a few of 20,000 are extreme

    normal = study("normal", options.runs).assign(**PAPER)
    normal["FAM / paper's"] = normal["FAM"] / normal["paper's FAM"]
    print(f"Median relative errors over {options.runs} runs, normal scores")
    print(normal.to_string(float_format="{:.3g}".format))
    print("\nGamma scores")
    print(study("gamma", options.runs).to_string(float_format="{:.3g}".format))
    print("\nThe two smoothers; the true noise variance is 0.25")
    print(compare_smoothers(min(options.runs, 50)).to_string(float_format="{:.3g}".format))

    # One run, to see what is fitted: the smooths find the parabolas that the straight lines miss.
    data = fr.datasets.simulate_fam(100, response="functional", seed=0)
    fit = fr.fam("y ~ fpc(X)", data).fit()
    save_figure(fit.plot(), options.out, "fam_simulation_scores")


if __name__ == "__main__":
    main()
