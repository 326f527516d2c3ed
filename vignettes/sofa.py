"""Curves of unequal lengths: organ failure in intensive care, after Gellar et al. (2014), JASA 109, 1425-1439.

Each patient has a score for every day until they left the unit or died, so a curve's length is a part of the data.
The model weighs the scores by their place in the stay, with weights that may change with its length.
"""

import numpy as np
from _common import parse_options, save_figure

import funreg as fr
from funreg.plotting import panels

OTHERS = "s(log(los)) + age + sex + charlson"
TERMS = {
    "no scores": OTHERS,
    "the first score": f"first + {OTHERS}",
    "the mean score": f"mean + {OTHERS}",
    "the last score": f"last + {OTHERS}",
    "the curve": f"lf(sofa, domain='variable') + {OTHERS}",
}


def main() -> None:
    options = parse_options(__doc__)
    patients = fr.datasets.load_sofa()
    patients = patients.join(patients["sofa"].curves.to_long().groupby("id")["value"].agg(["first", "mean", "last"]))
    models = {name: fr.gam(f"death ~ {terms}", patients, "binomial") for name, terms in TERMS.items()}
    fit = models["the curve"].fit(average=True)
    print(fit.summary())
    print(fit.effect("lf(sofa)", t=[0, 0.5, 1], length=10).round(2))
    print("Days of the stay, by quartile:", np.quantile(patients["los"], [0, 0.25, 0.5, 0.75, 1]))

    figure, axes = panels(2)
    fit.plot("lf(sofa)", length=np.linspace(0, 50, 51), ax=axes[0])
    fit.plot("lf(sofa)", length=[5, 30], ax=axes[1])
    save_figure(figure, options.out, "sofa_effect")

    for name in list(models)[-1 if options.quick else 0 :]:
        scores = fr.cross_validate(models[name], cv=2 if options.quick else 10, seed=0)
        print(f"{name:18}AUC {scores.auc:.3f}, log loss {scores.log_loss:.3f}")


if __name__ == "__main__":
    main()
