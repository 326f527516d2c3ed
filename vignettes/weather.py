"""Canadian weather: functional analysis of variance, after Ramsay and Silverman (2005, chapters 11 and 13).

Daily temperature and precipitation, averaged over 1960 to 1994, at 35 stations in four climate zones.

1. Temp(t) = μ(t) + α_zone(t) + ε(t), with the α summing to zero, on 65 Fourier functions. The harmonic
   acceleration penalty leaves a shifted sinusoid free. The Arctic has three stations, too few to estimate a
   covariance of their own, so the residual covariance is pooled over zones.
2. The fit day by day (SSE, R², F, σ), and a permutation test of the largest F.
3. Probes of the zone effects, with intervals from the pooled covariance and from two bootstraps.
4. Canonical correlation between the residual curves of temperature and of log precipitation.
5. Log precipitation on the whole temperature curve and the zone, with a smooth residual curve for each station,
   as in Brockhaus et al. (2015), but by penalized likelihood.

The figures marked "fda" were computed from the same data with the R package fda 6.3.0.
"""

import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _common import parse_options, save_figure

import funreg as fr

ZONE = "C(region, Sum)"
DAYS = [14.5, 104.5, 195.5, 287.5]
FDA = {"r2": [0.6753, 0.7220, 0.5275, 0.7259], "f": [21.49, 26.84, 11.54, 27.36]}
FDA_CORRELATIONS = [0.9120, 0.7858, 0.5459, 0.3943]


def zone_model(weather: pd.DataFrame, response: str, penalty: str = "harmonic") -> Any:
    return fr.gam(f"curve({response}, bs='fourier', k=65, period=365, penalty='{penalty}') ~ {ZONE}", weather)


def zone_effects(weather: pd.DataFrame, out: Path) -> Any:
    fit = zone_model(weather, "temp").fit(cov_type="pooled")
    print(fit.summary())
    curvature = zone_model(weather, "temp", "derivative").fit(cov_type="pooled")
    gap = (fit.effect(ZONE)["estimate"] - curvature.effect(ZONE)["estimate"]).abs().max()
    print(f"\nPenalizing the second derivative instead moves the zone effects by at most {gap:.2f} degrees C.")

    figure, axes = plt.subplots(2, 3, figsize=(12.6, 6.6), layout="constrained")
    weather["temp"].curves.plot(axes[0, 0], by=weather["region"])
    fit.plot("Intercept", ax=axes[1, 0])
    for ax, zone in zip(axes[:, 1:].flat, sorted(set(weather["region"])), strict=True):
        fit.plot(ZONE, ax=ax, region=zone)  # the zone that the coding omits has its effect too
        ax.set(title=zone, ylim=(-24, 24))
    save_figure(figure, out, "weather_zones")
    return fit


def day_by_day(fit: Any, permutations: int, out: Path) -> None:
    table = fit.pointwise().set_index("t")
    print("\nThe unsmoothed fit on four days")
    print(table.loc[DAYS, ["sse", "sigma", "r2", "f"]].assign(fda_r2=FDA["r2"], fda_f=FDA["f"]).round(4))
    test = fit.permutation_test(n_permutations=permutations, seed=0)
    print(f"{test}; the 5% critical value is {test.critical_value():.2f}.")

    figure, axes = plt.subplots(2, 3, figsize=(12.6, 6.6), layout="constrained")
    for ax, (column, name) in zip(axes[0], {"sse": "SSE", "r2": "R²", "sigma": "σ (°C)"}.items(), strict=True):
        ax.plot(table[column])
        ax.set(xlabel="day", title=name, ylim=(0, None))
    test.plot(ax=axes[1, 0])
    fit.plot_residual_covariance(ax=axes[1, 1])
    fit.plot_residual_covariance(correlation=True, ax=axes[1, 2])
    save_figure(figure, out, "weather_pointwise")


def midwinter(t: np.ndarray) -> np.ndarray:
    """A bump about 20 January that wraps round the year's end, with integral one."""
    return np.exp(20 * np.cos(2 * np.pi * (t - 20) / 365)) / (365 * np.i0(20))


def probes(fit: Any, resamples: int) -> None:
    clustered = fit.model.fit()
    ways = {
        "pooled": fit,
        "residual bootstrap": fit.bootstrap(resamples, resample="residuals", seed=0),
        "clustered": clustered,
        "curve bootstrap": fit.bootstrap(resamples, strata="region", seed=0),
    }
    questions = {
        "Arctic on 15 January": (14.5, {"Arctic": 1}),
        "Pacific in midwinter": (midwinter, {"Pacific": 1}),
        "Atlantic less Continental in midwinter": (midwinter, {"Atlantic": 1, "Continental": -1}),
    }
    with warnings.catch_warnings(record=True, action="always", category=fr.FunregWarning) as caught:
        answers = {
            (question, name): way.probe(ZONE, weight, contrast=levels).iloc[0].drop("t", errors="ignore")
            for question, (weight, levels) in questions.items()
            for name, way in ways.items()
        }
    print(f"\nProbes (degrees C) with 95% intervals\n{pd.DataFrame(answers).T.round(2).to_string()}")
    for warning in caught or []:
        print(f"The clustered fit warns: {warning.message}")


def canonical_correlation(weather: pd.DataFrame, out: Path) -> None:
    def residuals(name: str) -> pd.Series:
        values = pd.DataFrame(weather[name].curves.to_matrix())
        values -= values.groupby(weather["region"].to_numpy()).transform("mean")
        return pd.Series(fr.Curves(values.to_numpy(), weather[name].curves.grid), name=name)

    basis: dict[str, Any] = {"bs": "fourier", "k": 65, "period": 365, "penalty": "harmonic"}
    result = fr.cca(residuals("temp"), residuals("logprecip"), sp=(1e7, 1e9), **basis)
    print("\nCanonical correlations of the residuals from the zone means")
    print(pd.DataFrame({"funreg": result.correlations, "fda": FDA_CORRELATIONS}, index=range(1, 5)).round(4).T)
    save_figure(result.plot(), out, "weather_cca")


def precipitation(weather: pd.DataFrame, out: Path) -> None:
    cyclic = "bs='cp', period=365"
    formula = f"curve(logprecip, k=12, {cyclic}) ~ {ZONE} + lf(temp, k=8, {cyclic}) + re(place)"
    with warnings.catch_warnings(action="ignore", category=fr.FunregWarning):  # the summary repeats the warning
        fit = fr.gam(formula, weather.set_index("place", drop=False)).fit()
        print(f"\n{fit.summary()}")
    save_figure(fit.plot([ZONE, "lf(temp)", "re(place)"]), out, "weather_precipitation")
    save_figure(fit.plot_fitted(["Halifax", "Winnipeg", "Vancouver", "Resolute"]), out, "weather_fitted")


def main() -> None:
    options = parse_options(__doc__)
    weather = fr.datasets.load_canadian_weather()
    fit = zone_effects(weather, options.out)
    day_by_day(fit, 99 if options.quick else 9999, options.out)
    probes(fit, 10 if options.quick else 1000)
    canonical_correlation(weather, options.out)
    precipitation(weather, options.out)


if __name__ == "__main__":
    main()
