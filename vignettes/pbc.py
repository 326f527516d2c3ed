"""Five-year survival in primary biliary cirrhosis, after James and Silverman (2005), JASA 100, 565-576.

Does the course of a patient's bilirubin over the first 800 days predict death within five years? Each patient has
four or five noisy measurements. FAME fits logit P(death) = b0 + f(Z), with Z the integral of bilirubin x beta:
first with one index and with two, then beside albumin and the drug. Cross-validation compares it with simpler models.

The paper has 169 patients and 19 deaths. The same rule picks other patients from the public table, so compare the
conclusions and not the digits.

A yes or no at five years drops those who left early and ignores when the others died. So the last part is a landmark
analysis: a Cox model of survival after day 800, for everyone still at risk then, from the curves before it.
"""

import numpy as np
import pandas as pd
from _common import parse_options, save_figure

import funreg as fr
from funreg.models.fame import FAMEResults
from funreg.plotting import panels

options = parse_options(__doc__)
pbc = fr.datasets.load_pbc(max_day=800, min_visits=4).dropna(subset="died")
pbc["last_bili"] = pbc["bili"].curves.to_long().groupby("id")["value"].last()
print(f"{len(pbc)} patients with a known outcome, {pbc['died'].sum():.0f} deaths (paper: 169 and 19)\n")

# One index. With noise=True each curve is known only up to its measurement error, and the fit allows for that.
BILI, ALBUMIN = "index(bili, noise=True)", "index(albumin, noise=True)"
one = fr.fame(f"died ~ {BILI}", pbc, "binomial").fit()
print(one.summary(), one.component_weights().round(5).to_string(), sep="\n\n")
save_figure(one.plot(), options.out, "pbc_index")
save_figure(one.plot_components(), options.out, "pbc_components")

# A second index, uncorrelated with the first, frees the fitted probability from having parallel contours.
two = fr.fame("died ~ index(bili, noise=True, r=2)", pbc, "binomial").fit()
figure, axes = panels(2)
for ax, fit, title in zip(axes, [one, two], ["one index", "two indices"], strict=True):
    fit.plot_surface(ax=ax)
    ax.set_title(title)
save_figure(figure, options.out, "pbc_surfaces")

# Several predictors, with an index for each curve.
full = fr.fame(f"died ~ {BILI} + {ALBUMIN} + drug", pbc, "binomial").fit()
save_figure(full.plot(["index(bili)", "index(albumin)"]), options.out, "pbc_albumin")

# The paper's p-values come from its Wald test. Ours are from the score test, whose smallest is 0.0005.
early, late = one.effect("index(bili)", t=[0, 780]).itertuples()
low, high = full.conf_int().loc["drug"]


def p(fit: FAMEResults, label: str) -> str:
    return f"{fit.smooth_table.loc[label, 'pvalue']:.4f}"


rows = {
    "Degrees of freedom of f": (f"{one.index_table['edf_f'].iloc[0]:.1f}", "2.8"),
    "beta on day 0": (f"{early.estimate:.4f} ({early.lower:.4f}, {early.upper:.4f})", "weights early times"),
    "beta on day 780": (f"{late.estimate:.4f} ({late.lower:.4f}, {late.upper:.4f})", ""),
    "Bilirubin alone: p": (p(one, "index(bili)"), "0.013"),
    "Its second index: p": (p(two, "index(bili)#2"), ""),
    "All three: bilirubin, p": (p(full, "index(bili)"), "0.008"),
    "All three: albumin, p": (p(full, "index(albumin)"), "0.061"),
    "All three: drug, p": (f"{full.pvalues['drug']:.2f}", "0.48"),
    "Drug coefficient": (f"{full.params['drug']:.2f} ({low:.2f}, {high:.2f})", "0.44 (-0.86, 1.73)"),
}
print("", pd.DataFrame(rows, ["here", "paper"]).T.to_string(), sep="\n")

# Out of sample. Every model gets the same folds, and a held-out curve is estimated from its own measurements alone.
models = {
    "FAME": fr.fame("died ~ index(bili, noise=True)", pbc, "binomial"),
    "lf": fr.gam("died ~ lf(bili)", pbc, "binomial"),
    "af": fr.gam("died ~ af(bili)", pbc, "binomial"),
    "last bilirubin value": fr.gam("died ~ last_bili", pbc, "binomial"),
}
if not options.quick:
    models["FAME, log bilirubin"] = fr.fame("died ~ index(log(bili), noise=True)", pbc, "binomial")
    models["log of the last value"] = fr.gam("died ~ log(last_bili)", pbc, "binomial")
folds, repeats = (2, 1) if options.quick else (10, 3)
print(f"\nCross-validated AUC: the mean and range of {repeats} x {folds} folds")
for name, model in models.items():
    auc = np.array([fr.cross_validate(model, cv=folds, seed=seed).auc for seed in range(repeats)])
    print(f"{name:28}{auc.mean():.3f} ({auc.min():.3f} to {auc.max():.3f})")

# The landmark analysis. A transplant ends follow-up, as does the end of the study.
at_risk = fr.datasets.load_pbc(max_day=800).query("futime > 800")
at_risk = at_risk.assign(years=(at_risk["futime"] - 800) / 365.25, dead=at_risk["status"] == "dead")
at_risk["first_bili"], at_risk["last_bili"] = (
    at_risk["bili"].curves.to_long().groupby("id")["value"].agg(end) for end in ("first", "last")
)
cox = fr.gam("Surv(years, dead) ~ lf(log(bili)) + s(age) + drug", at_risk, "cox").fit()
print("", cox.summary(), cox.diagnose().proportional_hazards.round(3), sep="\n\n")
print("Doubling bilirubin throughout multiplies the hazard by", end=" ")
grid = cox.effect("lf(log(bili))")["t"].to_numpy()
weights = np.log(2) * np.gradient(grid) * np.r_[0.5, np.ones(len(grid) - 2), 0.5]
doubling = np.exp(cox.contrast("lf(log(bili))", {"doubling": weights}).iloc[0][["estimate", "lower", "upper"]])
print("{:.2f} ({:.2f} to {:.2f})".format(*doubling))

figure, axes = panels(2)
cox.plot("lf(log(bili))", ax=axes[0])
ranked = at_risk.loc[cox.predict(which="terms")["lf(log(bili))"].sort_values().index]
typical = ranked.iloc[[len(ranked) * tenth // 10 for tenth in (1, 5, 9)]].assign(age=50, drug=0)
cox.plot_survival(typical.set_axis(pd.Index(["10th", "50th", "90th"], name="percentile")), ax=axes[1])
axes[1].set_xlabel("years after day 800")
save_figure(figure, options.out, "pbc_landmark")

print(f"\nConcordance in {folds} folds")
for term in ["lf(log(bili))", "log(last_bili)", "log(first_bili)"]:
    model = fr.gam(f"Surv(years, dead) ~ {term} + s(age) + drug", at_risk, "cox")
    print(f"{term:28}{fr.cross_validate(model, cv=folds, seed=0).concordance:.3f}")
