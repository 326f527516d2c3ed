"""Repeated trials: dopamine and licking around a reward, in eight mice (Jeong et al. 2022, Science 378).

The 2,120 trials come from few animals, so an effect is only as certain as the mice are alike. The same effects are
estimated as if the trials were independent, and with a random curve for each mouse, which clusters by mouse.
"""

import numpy as np
import pandas as pd
from _common import parse_options, save_figure

import funreg as fr
from funreg.plotting import panels

TERMS = ["lick_rate_100", "log_iri"]


def main() -> None:
    options = parse_options(__doc__)
    trials = fr.datasets.load_lick().iloc[:: 5 if options.quick else 1]
    trials = trials.assign(log_iri=np.log(trials["iri"]))
    formula = "photometry ~ " + " + ".join(TERMS)
    fits = {"by trial": fr.gam(formula, trials).fit(), "by mouse": fr.gam(f"{formula} + re(id)", trials).fit()}
    print(fits["by mouse"].summary())

    rows = {}
    figure, axes = panels(len(TERMS))
    for term, ax in zip(TERMS, axes, strict=True):
        for name, fit in fits.items():
            effect = fit.effect(term)
            rows[term, name] = effect["se"].mean(), fit.smooth_table.loc[term, "pvalue"]
            ax.fill_between(effect["t"], effect["lower"], effect["upper"], alpha=0.25, linewidth=0)
            ax.plot(effect["t"], effect["estimate"], label=name)
        ax.axhline(0, color="0.6", linewidth=0.8)
        ax.set(title=term, xlabel="sample", ylabel="effect on photometry")
    axes[0].legend(fontsize="small")
    print(pd.DataFrame(rows, ["mean standard error", "p"]).T.to_string(float_format="{:.2g}".format))
    save_figure(figure, options.out, "lick_effects")

    licks = fr.gam("curve(lick, k=10) ~ log_iri + re(id)", trials, "binomial").fit()
    print(licks.smooth_table.round(3))
    save_figure(licks.plot(), options.out, "lick_binary")


if __name__ == "__main__":
    main()
