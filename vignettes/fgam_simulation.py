"""The simulations of McLean et al. (2014), JCGS 23, 249-269: prediction errors and the coverage of surface bands.

Curves on 200 points are sums of J = 5 or 500 pairs of waves, and y = ∫ F(X(t), t) dt + noise, where F is the plane
x t or a hill.

Prediction: six models are fitted to 67 curves and tested on 33. Each one's root mean squared error is divided by
that of `lf` on the same data, and the table has the median ratio. The paper finds that `af` about ties `lf` under
the plane, and beats every other model under the hill.

Coverage: the share of a 25 x 25 grid, inside the convex hull of the data, at which the 95% band holds the truth.
The data determine F only within the span of the curves, so the truth is, as in the paper, a nearly unpenalized
fit to the responses without noise. The paper finds 0.959 to 0.975.
"""

import itertools
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _common import make_parser, parse_options, save_figure
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull

import funreg as fr

RUNS = 500
TERMS = {
    "lf": "lf(X)",
    "af": "af(X, k=(6, 7))",
    "af, ECDF": "af(X, k=(6, 7), transform='ecdf')",
    "FPC": "fpc(X, pve=0.9)",
    "additive FPC": "fpc(X, pve=0.9, effect='smooth', k=4)",
}
MODELS = [*TERMS, "kernel"]


def prediction_errors(models: list[str], surface: str, terms: int, snr: float, seed: int) -> dict[str, float]:
    data = fr.datasets.simulate_fgam(100, n_terms=terms, surface=surface, snr=snr, seed=seed)
    train, test, errors = data.iloc[:67], data.iloc[67:], {}
    for name in models:
        is_kernel = name == "kernel"
        fit = fr.kernel("y ~ X", train).fit() if is_kernel else fr.gam(f"y ~ {TERMS[name]}", train).fit(method="GCV")
        errors[name] = np.sqrt(np.mean((test["y"] - fit.predict(test)) ** 2))
    return errors


def prediction_study(models: list[str], terms: list[int], ratios: list[int], runs: int) -> pd.DataFrame:
    rows = {}
    for setting in itertools.product(["linear", "hill"], terms, ratios):
        errors = pd.DataFrame([prediction_errors(models, *setting, seed) for seed in range(runs)])
        rows[setting] = errors.div(errors.pop("lf"), axis=0).median()
    table = pd.DataFrame(rows).T.rename_axis(["surface", "J", "snr"])
    print(f"\nMedian test error relative to lf, {runs} runs (af by mgcv, under the hill at snr 4: 0.55)")
    print(table.round(2).to_string(), flush=True)
    return table


def coverage(surface: str, n: int, snr: float, method: str, seed: int) -> float:
    data = fr.datasets.simulate_fgam(n, surface=surface, snr=snr, seed=seed)
    X, t = data["X"].curves.to_matrix(), data["X"].curves.grid
    grid = {"x": np.linspace(X.min(), X.max(), 25), "t": np.linspace(0, 1, 25)}
    truth = fr.gam("signal ~ af(X, k=(9, 9))", data).fit(sp=1e-5).effect("af(X)", **grid)["estimate"]
    band = fr.gam("y ~ af(X, k=(9, 9))", data).fit(method=method).effect("af(X)", **grid)
    faces = ConvexHull(np.column_stack([np.r_[X.min(axis=0), X.max(axis=0)], np.r_[t, t]])).equations
    is_inside = (band[["x", "t"]].to_numpy() @ faces[:, :2].T + faces[:, 2] <= 1e-9).all(axis=1)
    return truth.between(band["lower"], band["upper"])[is_inside].mean()


def coverage_study(sizes: list[int], ratios: list[int], method: str, runs: int) -> None:
    rows = {}
    for setting in itertools.product(["linear", "hill"], sizes, ratios):
        shares = pd.Series([coverage(*setting, method, seed) for seed in range(runs)])
        rows[setting] = {"coverage": shares.mean(), "se": shares.sem()}
    print(f"\nMean coverage of 95% bands by {method}, {runs} runs (paper: 0.959 to 0.975)")
    print(pd.DataFrame(rows).T.rename_axis(["surface", "n", "snr"]).round(3).to_string(), flush=True)


def draw_errors(table: pd.DataFrame) -> Figure:
    panels = table.groupby(["surface", "J"], sort=False)
    figure, axes = plt.subplots(1, len(panels), figsize=(3.3 * len(panels), 3.4), sharey=True, layout="constrained")
    for ax, ((surface, terms), part) in zip(axes, panels, strict=True):
        ax.plot(part.index.get_level_values("snr"), part.to_numpy(), "o-", label=list(part))
        ax.axhline(1, color="0.6", linewidth=0.8)
        ax.set(xlabel="signal to noise", title=f"{surface}, J = {terms}")
    axes[0].set_ylabel("median test error relative to lf")
    axes[0].legend(fontsize="small")
    return figure


def main() -> None:
    parser = make_parser(__doc__, RUNS)
    parser.add_argument("--study", choices=["prediction", "coverage"], help="run only this one")
    parser.add_argument("--snr", type=int, nargs="+", help="ratios of signal to noise (default: the paper's)")
    parser.add_argument("--terms", type=int, nargs="+", metavar="J", help="for prediction (default 5 500)")
    parser.add_argument("--models", nargs="+", choices=MODELS[1:], default=MODELS[1:], help="to compare with lf")
    parser.add_argument("--method", choices=["GCV", "REML"], default="GCV", help="for coverage")
    options = parse_options(parser, RUNS)
    ratios = options.snr or ([4] if options.quick else None)
    warnings.filterwarnings("ignore", "New values|No training curve", fr.FunregWarning)  # test curves reach further
    if options.study != "coverage":
        terms = options.terms or ([5] if options.quick else [5, 500])
        table = prediction_study(["lf", *options.models], terms, ratios or [1, 2, 4, 8], options.runs)
        save_figure(draw_errors(table), options.out, "fgam_simulation_errors")
    if options.study != "prediction":
        coverage_study([100] if options.quick else [100, 500], ratios or [2, 4], options.method, options.runs)


if __name__ == "__main__":
    main()
