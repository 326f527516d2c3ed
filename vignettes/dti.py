"""Multiple sclerosis, cognition and the corpus callosum: the analysis of McLean et al. (2014), JCGS 23, 249-269.

Diffusion tensor imaging gives a profile along the corpus callosum for each brain scan. The script

1. predicts PASAT, a cognitive score, from the profile with six models, and compares their leave-one-out errors;
2. draws the surface F(x, t) of the additive model, and tests whether a linear one would do;
3. tells patients from controls, with leave-one-out ROC curves;
4. uses every visit, with a random intercept for each patient;
5. turns the question round, to see where along the tract the disease lowers anisotropy.

The paper's 88 subjects and its parallel and perpendicular diffusivities are not public. The public data have
fractional anisotropy for 100 patients and 42 controls, and mean diffusivity for the patients. They were collected
at Johns Hopkins University and the Kennedy-Krieger Institute.
"""

import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _common import parse_options, save_figure

import funreg as fr

GCV = {"method": "GCV", "gamma": 1.4}  # as in the paper; gamma guards against GCV's undersmoothing
PAPER = {"af": 12.55, "af, ECDF": 11.60, "lf": 11.87, "FPC": 11.91, "kernel": 12.11, "additive FPC": 12.70}
MGCV = {"af": 12.588, "af, ECDF": 12.677, "lf": 12.573, "mean": 13.064}  # on the public data
TERMS = {
    "af": "af(cca, k=(6, 7))",
    "af, ECDF": "af(cca, k=(6, 7), transform='ecdf')",
    "lf": "lf(cca)",
    "FPC": "fpc(cca, pve=0.9)",
    "additive FPC": "fpc(cca, pve=0.9, effect='smooth', k=5)",
}


def without_gaps(data: pd.DataFrame) -> pd.DataFrame:
    """funreg would fill the gaps; mgcv cannot, so the one subject who has any is left out of the comparisons."""
    return data[~np.isnan(data["cca"].curves.to_matrix()).any(axis=1)]


def validate(response: str, data: pd.DataFrame, cv: int | str, family: str = "gaussian") -> dict[str, Any]:
    """Each model's out-of-sample predictions. Every fold learns its own knots, ECDF, components and smoothness."""
    models = {name: fr.gam(f"{response} ~ {term}", data, family) for name, term in TERMS.items()}
    results = {name: fr.cross_validate(model, cv, seed=0, **GCV) for name, model in models.items()}
    return results | {"kernel": fr.cross_validate(fr.kernel(f"{response} ~ cca", data), cv, seed=0)}


def predict_pasat(anisotropy: pd.DataFrame, diffusivity: pd.DataFrame, cv: int | str) -> None:
    table = pd.DataFrame({"paper, FA": PAPER, "mgcv, FA": MGCV})
    for name, data in [("FA", anisotropy), ("mean diffusivity", diffusivity)]:
        results = validate("pasat", data, cv) | {"mean": fr.cross_validate(fr.gam("pasat ~ 1", data), cv, seed=0)}
        table[f"{name} (n = {len(data)})"] = pd.Series({model: result.rmse for model, result in results.items()})
    print(f"\nRMSE of PASAT, cv={cv!r}. The paper's is on other subjects; its and mgcv's are leave-one-out.")
    print(table.to_string(float_format="{:.3f}".format, na_rep="-"))


def draw_surfaces(patients: pd.DataFrame, out: Path) -> None:
    # REML is steadier than GCV, and the better basis for intervals.
    plain, ranked = (fr.gam(f"pasat ~ {TERMS[name]}", patients).fit() for name in ("af", "af, ECDF"))
    extremes = patients.loc[[plain.fittedvalues.idxmin(), plain.fittedvalues.idxmax()]].set_index("id")
    low, high = extremes.iloc[[0]], extremes.iloc[[1]]
    figure, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
    plain.plot("af(cca)", curves=extremes, ax=axes[0, 0])
    plain.plot("af(cca)", pseudo_t=True, ax=axes[0, 1])
    plain.plot("af(cca)", t=[0.2, 0.8], ax=axes[0, 2])
    ranked.plot("af(cca)", curves=extremes, ax=axes[1, 0])
    ranked.plot("af(cca)", scale="raw", ax=axes[1, 1])
    gap = plain.difference("af(cca)", high, low, integrate=False)
    axes[1, 2].plot(gap["t"], gap["estimate"])
    axes[1, 2].fill_between(gap["t"], gap["lower"], gap["upper"], alpha=0.2)
    axes[1, 2].axhline(0, color="0.6", linewidth=0.8)
    axes[1, 2].set(xlabel="t", ylabel="difference")
    titles = ["F(x, t), with two patients", "Pseudo-t", "Slices", "With the ECDF", "With the ECDF, on the raw scale"]
    for ax, title in zip(axes.flat, [*titles, "One patient's effect less the other's"], strict=True):
        ax.set_title(title)
    save_figure(figure, out, "dti_surfaces")
    print("\nThe surface against zero, then against a linear effect:")
    print(plain.smooth_table.round(4), plain.test_linearity("af(cca)"), sep="\n")
    print("The effect of the most favourable profile less that of the least:")
    print(plain.difference("af(cca)", high, low).round(2))


def classify(baseline: pd.DataFrame, cv: int | str, out: Path) -> None:
    results = validate("case", baseline, cv, "binomial")
    figure, ax = plt.subplots(figsize=(5.6, 5), layout="constrained")
    for name, result in results.items():
        result.plot(ax=ax, label=name)
    save_figure(figure, out, "dti_roc")
    print(f"\nArea under the ROC curve for MS, cv={cv!r}, {len(baseline)} subjects:")
    print(pd.Series({name: result.auc for name, result in results.items()}).round(3).to_string())


def use_all_visits(visits: pd.DataFrame) -> None:
    visits = visits.assign(years=visits["visit_time"] / 365.25)
    fit = fr.gam("pasat ~ af(cca) + s(years) + sex + re(id)", visits).fit()
    print(f"\n{fit.summary()}\n{fit.test_linearity('af(cca)')}")


def locate_damage(baseline: pd.DataFrame, out: Path) -> None:
    fit = fr.gam("curve(cca) ~ case + sex", baseline).fit()
    figure, axes = plt.subplots(1, 2, figsize=(9.5, 3.6), layout="constrained")
    for case, name in enumerate(["controls", "patients"]):
        curves = baseline.loc[baseline["case"] == case, "cca"].curves
        axes[0].plot(curves.grid, curves.to_matrix().T, color=f"C{case}", linewidth=0.5, alpha=0.25)
        axes[0].plot(curves.grid, np.nanmean(curves.to_matrix(), axis=0), color=f"C{case}", linewidth=2.5, label=name)
    axes[0].set(xlabel="t", ylabel="fractional anisotropy", title="First visits")
    axes[0].legend()
    fit.plot("case", band="simultaneous", mark_regions=True, ax=axes[1])
    axes[1].set_title("Effect of MS")
    save_figure(figure, out, "dti_tract")
    effect = fit.effect("case", band="simultaneous")
    worst = effect.loc[effect["estimate"].idxmin()]
    print(
        f"\nMS lowers anisotropy most at t = {worst['t']:.2f}, by {-worst['estimate']:.3f}. The simultaneous band lies "
        f"below zero at {(effect['upper'] < 0).sum()} of {len(effect)} positions."
    )


def main() -> None:
    options = parse_options(__doc__)
    cv = 2 if options.quick else "loo"
    # A curve that is left out often reaches beyond the others. That is part of what is being measured.
    warnings.filterwarnings("ignore", r"In \d+ of \d+ folds: (New values|No training curve)[^\n]*$", fr.FunregWarning)
    dti = fr.datasets.load_dti()
    baseline, visits = dti.query("visit == 1"), dti.query("case == 1")
    patients = without_gaps(baseline.query("case == 1"))
    predict_pasat(patients, without_gaps(fr.datasets.load_dti2().query("visit == 1")), cv)
    draw_surfaces(patients, options.out)
    classify(without_gaps(baseline), cv, options.out)
    use_all_visits(visits)
    locate_damage(baseline, options.out)


if __name__ == "__main__":
    main()
