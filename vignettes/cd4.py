"""Principal components of sparse curves: log CD4 cell counts around HIV seroconversion.

366 people were each measured between 1 and 11 times, from 18 months before seroconversion to 42 after. No single
curve can be smoothed, but pooled they give the mean and the covariance, and those predict every curve.

The local linear fit (PACE) is compared with R's fdapace 0.6.0 at the same bandwidths. Then both smoothers choose
their own smoothness, and are judged on measurements that they have not seen.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _common import parse_options, save_figure

import funreg as fr
from funreg.decompose import FPCA

MONTHS = [-18, 0, 12, 42]
FDAPACE = [7.99, 0.761, 0.529, 0.098, 6.808, 6.709, 6.397, 6.167]


def describe(pc: FPCA) -> pd.Series:
    figures = {f"eigenvalue {k}": pc.eigenvalues[k - 1] if k <= pc.n_components else np.nan for k in (1, 2, 3)}
    means = np.interp(MONTHS, pc.grid, pc.mean.to_matrix()[0])
    figures["noise variance"] = pc.noise_variance
    return pd.Series(figures | {f"mean, month {month}": mean for month, mean in zip(MONTHS, means, strict=True)})


def held_out_error(curves: pd.Series, method: str, folds: int) -> float:
    """The mean squared error in predicting each fold of measurements from the others."""
    long = curves.curves.to_long()
    fold, errors = np.random.default_rng(0).permutation(len(long)) % folds, []
    for out in range(folds):
        seen = fr.Curves.from_long(long[fold != out])
        pc = fr.fpca(seen, method)
        predicted = dict(zip(seen.index, pc.reconstruct(seen).to_matrix(), strict=True))
        for person, t, value in long[fold == out].itertuples(index=False):
            errors.append(value - np.interp(t, pc.grid, predicted.get(person, pc.mean.to_matrix()[0])))
    return float(np.mean(np.square(errors)))


def main() -> None:
    options = parse_options(__doc__)
    curves = np.log(fr.datasets.load_cd4()["cd4"])

    pace = fr.fpca(curves, "pace", bandwidth=(3, 6), grid_size=61)
    fits = {"pace (3, 6)": pace, "pace": fr.fpca(curves, "pace"), "spline": fr.fpca(curves)}
    table = pd.DataFrame({name: describe(pc) for name, pc in fits.items()})
    table.insert(0, "fdapace (3, 6)", FDAPACE)
    print(pace, "\n")
    print(table.to_string(float_format="{:.3f}".format, na_rep="-"))
    print("\nCross-validated bandwidths: {:.1f} and {:.1f} months".format(*fits["pace"].bandwidth))
    for method in ("pace", "spline"):
        print(
            f"Held-out mean squared error, {method}: {held_out_error(curves, method, 2 if options.quick else 10):.4f}"
        )
    save_figure(pace.plot(), options.out, "cd4_components")

    # Three people, measured once, a few times and often. Each band is narrowest near that person's visits.
    visits = curves.curves.to_long().groupby("id").size().sort_values(kind="stable")
    chosen = curves[visits.index[[0, len(visits) // 2, -1]]]
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), sharey=True, layout="constrained")
    for ax, curve, fitted, lower, upper in zip(
        axes, chosen, pace.reconstruct(chosen), *pace.bands(chosen), strict=True
    ):
        ax.fill_between(pace.grid, lower.values, upper.values, alpha=0.2, linewidth=0, label="95% band")
        ax.plot(pace.grid, fitted.values, label="predicted")
        ax.plot(pace.grid, pace.mean.to_matrix()[0], ":", color="0.3", label="mean")
        ax.plot(curve.grid, curve.values, "ko", markersize=4)
        ax.set_xlabel("months since seroconversion")
    axes[0].set_ylabel("log CD4 count")
    axes[0].legend(fontsize="small")
    save_figure(figure, options.out, "cd4_people")


if __name__ == "__main__":
    main()
