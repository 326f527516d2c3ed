"""Several classes: prostate disease from protein mass spectra of blood (Adam et al. 2002, Cancer Research 62).

A normal prostate, an enlarged one and cancer are fitted as ordered classes, with one effect of the spectrum, and as
unordered ones, with an effect for each. A sample's two spectra form a cluster, and are held out together.
"""

import numpy as np
import pandas as pd
from _common import parse_options, save_figure

import funreg as fr
from funreg.plotting import panels


def main() -> None:
    options = parse_options(__doc__)
    spectra = fr.datasets.load_prostate()
    formula = f"type ~ lf(spectrum, k={15 if options.quick else 60})"
    models = {family: fr.gam(formula, spectra, family) for family in ["ordinal", "multinomial"]}
    fit = models["multinomial"].fit(groups="id")
    print(fit.summary())

    # The spectra hardly vary at high masses, so an effect is shown for one standard deviation of the intensity.
    masses = spectra["spectrum"].curves.grid
    deviations = spectra["spectrum"].curves.to_matrix().std(axis=0)
    figure, axes = panels(2)
    for name, ax in zip(fit.classes[1:], axes, strict=True):
        effect = fit.effect(f"{name}:lf(spectrum)", t=masses)[["estimate", "lower", "upper"]].mul(deviations, axis=0)
        ax.fill_between(masses, effect["lower"], effect["upper"], alpha=0.25, linewidth=0)
        ax.plot(masses, effect["estimate"])
        ax.axhline(0, color="0.6", linewidth=0.8)
        ax.set(title=f"{name} against normal", xlabel="mass (kDa)", ylabel="effect × standard deviation")
    save_figure(figure, options.out, "prostate_effects")

    shares = spectra["type"].value_counts(normalize=True)
    rows = {"shares of the classes": (shares.max(), -shares @ np.log(shares))}
    for family, model in models.items():
        scores = fr.cross_validate(model, cv=3 if options.quick else 10, groups="id", seed=0)
        rows[family] = scores.accuracy, scores.log_loss
        print(f"{family}\n{scores.confusion()}")
    print(pd.DataFrame(rows, ["accuracy", "log loss"]).T.round(3))


if __name__ == "__main__":
    main()
