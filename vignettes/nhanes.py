"""Survival: daily activity and mortality in NHANES 2003-2006 (Leroux et al. 2019, Statistics in Biosciences 11).

A Cox model takes each person's activity through the day as a curve. The survey's weights make it a model of the
population, and its sampling units are the clusters of the standard errors and the folds of cross-validation.
"""

import numpy as np
import pandas as pd
from _common import parse_options, save_figure

import funreg as fr
from funreg.plotting import panels

OTHERS = "age + sex + smoking + mobility + s(bmi)"
CURVE = "lf(activity, bs='cc', k=8, period=24)"
TERMS = {
    "age and sex": "age + sex",
    "with smoking, mobility and BMI": OTHERS,
    "with mean activity": f"{OTHERS} + mean_activity",
    "with the activity curve": f"{OTHERS} + {CURVE}",
}


def main() -> None:
    options = parse_options(__doc__)
    people = fr.datasets.load_nhanes().iloc[:: 6 if options.quick else 1]
    people = people.assign(mean_activity=people["activity"].curves.to_matrix().mean(axis=1))
    models = {
        name: fr.gam(f"Surv(months, died) ~ {terms}", people, "cox", sampling_weights="weight")
        for name, terms in TERMS.items()
    }
    fit = models["with the activity curve"].fit(groups="psu", average=True)
    print(fit.summary())
    ratios = np.exp(fit.conf_int().set_axis(["lower", "upper"], axis=1).assign(hazard_ratio=fit.params))
    print(ratios.filter(regex="^(age|sex|smoking|mobility)", axis=0).round(2))

    # Three women of 70 who differ only in their activity: real curves, at three quantiles of the daily mean.
    places = np.argsort(people["mean_activity"].to_numpy())[(np.array([0.1, 0.5, 0.9]) * len(people)).astype(int)]
    women = people.iloc[places].assign(age=70, sex="female", smoking="never", mobility=0, bmi=27)
    women.index = pd.Index(["low", "median", "high"], name="activity")
    print(fit.get_prediction(women, "survival", t=[120]).summary_frame().round(3))
    figure, axes = panels(2)
    fit.plot("lf(activity)", ax=axes[0])
    fit.plot_survival(women, ax=axes[1])
    save_figure(figure, options.out, "nhanes_survival")

    print(fit.diagnose().proportional_hazards.round(3))
    for name in list(models)[-1 if options.quick else 0 :]:
        scores = fr.cross_validate(models[name], cv=2 if options.quick else 10, groups="psu", seed=0)
        print(f"Concordance out of sample, {name}: {scores.concordance:.3f}")


if __name__ == "__main__":
    main()
