"""Predicting the heat value of fossil fuels from two spectra (Brockhaus et al. 2015, Statistical Modelling 15).

Five nested models are boosted: the near-infrared spectrum (NIR) alone; with the ultraviolet-visible one (UV-VIS); with
their first derivatives; with the humidity that was predicted from the spectra; and with its smooth interactions with
all four curves. Each is scored on the rows that the same 50 bootstrap samples leave out, at its best iteration. The
relative MSE divides that error by the variance of the heat value.

The published data hold every tenth wavelength of the spectra that the paper used.
"""

import pandas as pd
from _common import parse_options, save_figure

import funreg as fr
from funreg.plotting import panels

# Each coefficient function has 44 B-splines with a first-difference penalty.
ADDED = {
    "NIR": "lf(nir, k=44, m=1)",
    "+ UV-VIS": "lf(uvvis, k=44, m=1)",
    "+ derivatives": "lf(nir_slope, k=44, m=1) + lf(uvvis_slope, k=44, m=1)",
    "+ humidity": "s(h2o_fit, bs='ps')",
    "+ interactions": " + ".join(
        f"lf({curve}, smooth_by=h2o_fit, k=(14, 6), m=1)" for curve in ("nir", "uvvis", "nir_slope", "uvvis_slope")
    ),
}


def main() -> None:
    options = parse_options(__doc__)
    fuel = fr.datasets.load_fuel()
    for name in ("nir", "uvvis"):
        # Centring keeps the mean spectrum from turning an interaction into a main effect of humidity.
        fuel[name] = fuel[name] - fuel[name].curves.mean()
        fuel[f"{name}_slope"] = fuel[name].curves.derivative()

    terms, models, errors, stops = [], {}, {}, {}
    for name, added in ADDED.items():
        terms.append(added)
        models[name] = fr.boost("heat ~ " + " + ".join(terms), fuel)
        cv = models[name].cv(3000, n_resamples=3 if options.quick else 50, seed=1)
        stops[name], errors[name] = cv.best_iteration, cv.risk.loc[cv.best_iteration] / fuel["heat"].var()
    errors = pd.DataFrame(errors)
    table = {"iteration": pd.Series(stops), "MSE": errors.mean() * fuel["heat"].var(), "relative MSE": errors.mean()}
    print(pd.DataFrame(table).round(3).to_string())
    print("\nBoth spectra, by R's FDboost 1.1-1 on these data: MSE 3.89, relative 0.131, near iteration 400.")
    print(f"On the scale of this table that MSE is {3.89 / fuel['heat'].var():.3f}.")
    print("Paper, on the full spectra: near 0.10, about as good as the larger models and better than NIR alone.\n")

    figure, (ax,) = panels(1)
    ax.boxplot(errors)
    ax.set(xticklabels=errors.columns, ylabel="relative MSE out of bag", ylim=(0, None))
    ax.tick_params(axis="x", labelsize="small")
    save_figure(figure, options.out, "fuel_errors")

    fit = models["+ UV-VIS"].fit(stops["+ UV-VIS"]).bootstrap(20 if options.quick else 200, seed=1)
    print(fit.summary())
    save_figure(fit.plot(), options.out, "fuel_effects")


if __name__ == "__main__":
    main()
