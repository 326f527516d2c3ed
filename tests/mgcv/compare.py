"""Models to fit with both funreg and mgcv, on simulated data.

python -m tests.mgcv.compare            stores mgcv's answers for the tests (needs R)
python -m tests.mgcv.compare --seeds N  compares on N fresh data sets and prints what differs
"""

import argparse
import json
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np

import funreg as fr
from tests.cases import GRID, make_data

ANSWERS = Path(__file__).with_name("answers.json")
ROWS = 12  # predictions compared

LF, AF = 's(T, by=LX, bs="ps", k=10)', 'te(X, T, by=L, bs="ps", k=c(5, 6), np=FALSE)'
CR, TP = "s(z, bs='cr')", "s(z)"
# funreg's formula, mgcv's terms if they differ, the family and link, and the options of the fit
CASES = [
    ("y ~ s(z) + s(x) + g", None, "gaussian", {}),
    ("y ~ s(z, m=3) + s(v, m=1, k=6)", None, "gaussian", {}),
    ("y ~ s(site, k=6) + s(z)", None, "gaussian", {"method": "ML"}),
    ("y ~ s(site, k=6) + s(z) + s(v)", None, "gaussian", {"select": True}),
    ("y ~ s(z, bs='cp') + s(v, bs='cc')", None, "gaussian", {"gamma": 1.4}),
    ("y ~ s(z, bs='cr') + s(x, bs='ps')", None, "gaussian", {"sp": [30.0, 2.0]}),
    ("y ~ te(z, x)", None, "gaussian", {"method": "ML"}),
    ("y ~ te(z, v)", None, "gaussian", {"select": True}),
    ("y ~ te(z, x, bs='tp')", None, "gaussian", {}),
    ("y ~ te(z, x, v, k=3)", None, "gaussian", {}),
    ("y ~ s(z) + s(x) + ti(z, x, k=4)", None, "gaussian", {}),
    ("y ~ g + s(z, by=g, k=5) + s(v, by=x, k=5)", None, "gaussian", {}),
    ("y ~ s(z) + re(site) + re(site, by=x)", f"{TP} + s(f, bs='re') + s(f, x, bs='re')", "gaussian", {}),
    ("y ~ s(z) + re(site) + re(g)", f"{TP} + s(f, bs='re') + s(g, bs='re')", "gaussian", {"method": "ML"}),
    ("y ~ lf(X, k=10) + s(z)", f"{LF} + {TP}", "gaussian", {"method": "GCV"}),
    ("y ~ af(X, k=(5, 6)) + s(z)", f"{AF} + {TP}", "gaussian", {}),
    ("y ~ af(X, k=(5, 6)) + s(z)", f"{AF} + {TP}", "gaussian", {"method": "GCV"}),
    ("hit ~ af(X, k=(5, 6)) + x", f"{AF} + x", "binomial", {}),
    (f"hit ~ lf(X, k=10) + {CR}", f"{LF} + {CR}", "binomial cloglog", {}),
    (f"hit ~ x + {CR}", None, "binomial probit", {"method": "GCV"}),
    (f"cbind(count, over + 1) ~ x + {CR}", None, "quasibinomial", {}),
    (f"cbind(count, over + 1) ~ x + {CR}", None, "binomial cauchit", {"method": "ML"}),
    (f"count ~ {CR} + re(site)", f"{CR} + s(f, bs='re')", "poisson", {}),
    (f"count ~ {CR} + re(site) + x", f"{CR} + s(f, bs='re') + x", "poisson", {"method": "GCV"}),
    (f"count ~ {CR} + offset(log(v))", None, "quasipoisson", {}),
    (f"over ~ {CR} + x + re(site)", f"{CR} + x + s(f, bs='re')", "negative_binomial", {}),
    (f"cost ~ {CR} + s(x)", None, "gamma", {}),
    (f"cost ~ {CR} + g", None, "gamma log", {"method": "GCV"}),
    (f"cost ~ {CR} + g", None, "inverse_gaussian log", {"method": "ML"}),
    (f"cost ~ {CR} + g", None, "gaussian log", {}),
]

SCRIPT = """
suppressMessages(library(mgcv))
d <- as.list(read.csv("data.csv", stringsAsFactors=TRUE)); d$f <- factor(d$site)
d$X <- as.matrix(read.csv("X.csv", header=FALSE)); J <- ncol(d$X)
d$T <- matrix(seq(0, 1, length=J), nrow(d$X), J, byrow=TRUE)
d$L <- matrix(c(0.5, rep(1, J - 2), 0.5) / (J - 1), nrow(d$X), J, byrow=TRUE); d$LX <- d$L * d$X
report <- function(m) {
    p <- predict(m, se.fit=TRUE); s <- summary(m)
    answers <- list(linear=p$fit[1:%d], se=p$se.fit[1:%d], edf=sum(m$edf), deviance=m$deviance, scale=m$sig2,
        null_deviance=m$null.deviance, aic=AIC(m), pvalues=s$s.pv, ordinary_pvalues=s$p.pv)
    text <- sapply(answers, function(x) paste(sub("NA", "NaN", sprintf("%%.7g", x)), collapse=", "))
    cat("{", paste0('"', names(answers), '": [', text, "]", collapse=", "), "}\\n")
}
"""
R_FAMILIES = {"gamma": "Gamma", "inverse_gaussian": "inverse.gaussian", "negative_binomial": "nb"}


def mgcv_answers(data):
    script = SCRIPT % (ROWS, ROWS)
    for formula, terms, family, options in CASES:
        name, *link = family.split()
        script += (
            f"report(gam({formula if terms is None else formula.split('~')[0] + '~' + terms}, data=d, "
            f"family={R_FAMILIES.get(name, name)}({''.join(f'link={one!r}' for one in link)}), "
            f"method={options.get('method', 'REML').replace('GCV', 'GCV.Cp')!r}, gamma={options.get('gamma', 1)}, "
            f"select={'select' in options:d}==1, sp=c({str(options.get('sp', []))[1:-1]})))\n"
        )
    with tempfile.TemporaryDirectory() as folder:
        data.select_dtypes(exclude="curves").to_csv(Path(folder, "data.csv"), index=False)
        np.savetxt(Path(folder, "X.csv"), data["X"].array.storage.interpolate(GRID), delimiter=",", encoding="utf-8")
        Path(folder, "fit.R").write_text(script, encoding="utf-8")
        done = subprocess.run(
            ["Rscript", "fit.R"], cwd=folder, capture_output=True, encoding="utf-8", errors="replace", check=True
        )
    return [json.loads(line) for line in done.stdout.splitlines()]


def differences(case, data, want):
    """Each quantity's difference from mgcv's, as a multiple of its tolerance."""
    formula, _, family, options = case
    fit = fr.gam(formula, data, *family.split()).fit(**options, cov_type="bayesian")
    want = {name: np.array(values) for name, values in want.items()}
    got = fit.get_prediction(data.head(ROWS), which="linear")
    ordinary = fit.pvalues.to_numpy()[: len(want["ordinary_pvalues"])]
    ratios = {
        "prediction": (got.predicted - want["linear"]) / want["se"] / 0.02,
        "se": (got.se / want["se"] - 1) / 0.01,
        "edf": (fit.edf.sum() - want["edf"]) / 0.05,
        "deviance": (fit.deviance / want["deviance"] - 1) / 0.002,
        "null deviance": (fit.null_deviance / want["null_deviance"] - 1) / 0.002,
        "scale": (fit.scale / want["scale"] - 1) / 0.005,
        "ordinary p-values": (ordinary - want["ordinary_pvalues"]) / (want["ordinary_pvalues"] + 0.002) / 0.05,
        "p-values": (fit.smooth_table["pvalue"] - want["pvalues"]) / (want["pvalues"] + 0.002) / 0.1,
        # The correction for estimating the smoothing parameters depends on how the basis is rotated.
        "aic": np.nan_to_num(fit.aic - want["aic"]) / 2,
    }
    if "gamma" in family or "inverse" in family:  # mgcv puts another estimate of the scale in the likelihood
        del ratios["aic"]
    if "af(" in formula:  # mgcv leaves a constant of large variance in F, which enters these tests; ours is centred
        del ratios["ordinary p-values"], ratios["p-values"]
    return {name: float(np.max(np.abs(ratio))) for name, ratio in ratios.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int)
    seeds = parser.parse_args().seeds
    if seeds is None:
        ANSWERS.write_text(
            "[\n" + ",\n".join(map(json.dumps, mgcv_answers(make_data(200)))) + "\n]\n", encoding="utf-8"
        )
        return
    warnings.simplefilter("ignore")
    agreed = 0
    for seed in range(1, seeds + 1):
        data = make_data((80, 200, 400)[seed % 3], seed)
        for case, want in zip(CASES, mgcv_answers(data), strict=True):
            off = {name: round(ratio, 1) for name, ratio in differences(case, data, want).items() if not ratio <= 1}
            agreed += not off
            if off:
                print(seed, case[0], case[2], case[3], off)
    print(f"{agreed} of {seeds * len(CASES)} fits agree with mgcv")


if __name__ == "__main__":
    main()
