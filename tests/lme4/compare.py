"""Mixed models to fit with both funreg and lme4, with lmerTest's degrees of freedom.

python -m tests.lme4.compare            stores lme4's answers for the simulated data of the tests (needs R)
python -m tests.lme4.compare --seeds N  compares on N fresh data sets and prints what differs
python -m tests.lme4.compare --examples prints the largest differences on lme4's own data, which are not stored
"""

import argparse
import io
import json
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import funreg as fr

ANSWERS = Path(__file__).with_name("answers.json")
ROWS = 12  # predictions compared

CASES = [
    "y ~ x + treated + (1 | subject)",
    "y ~ x + treated + (x | subject)",
    "y ~ x * treated + (x || subject)",
    "y ~ x + (0 + x | subject)",
    "y ~ x + z + (x + z | subject)",
    "y ~ x + treated + (1 | subject/visit)",
    "y ~ x + (1 | subject:visit)",
    "y ~ x + treated + (x | subject/visit)",
    "y ~ x + treated + hard + (1 | subject) + (1 | item)",
    "y ~ x + treated + hard + (x | subject) + (treated | item)",
    "y ~ f + (f | subject)",
    "y ~ f + x + (0 + f | subject)",
    "y ~ f + x + (0 + x + f || subject)",
    "y ~ x + z + (0 + x:z + x | subject) + (1 | subject)",
    "flat ~ x + treated + (1 | subject) + (1 | item)",
    "flat ~ x + treated + (x | item)",
    "tied ~ x + treated + (x | subject)",
]
EXAMPLES = {
    "sleepstudy": ["Reaction ~ Days + (Days | Subject)", "Reaction ~ Days + (Days || Subject)"],
    "Penicillin": ["diameter ~ 1 + (1 | plate) + (1 | sample)"],
    "Pastes": ["strength ~ 1 + (1 | batch/cask)"],
}
CBPP = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"

# The tolerance of lme4's search is tightened, so that its own error does not count as a difference.
SCRIPT = """
suppressMessages(library(lmerTest))
d <- read.csv("data.csv", stringsAsFactors=TRUE)
control <- lmerControl(optimizer="bobyqa", optCtrl=list(rhoend=1e-9, maxfun=1e5))
report <- function(m) {
    s <- coef(summary(m)); v <- as.data.frame(VarCorr(m)); a <- anova(m)
    numbers <- list(coef=s[, 1], se=s[, 2], df=s[, 3], pvalue=s[, 5], fitted=fitted(m)[1:%d], components=v$sdcor,
        criterion=-2 * logLik(m), term_pvalues=a[["Pr(>F)"]])
    labels <- list(names=rownames(s), group=v$grp, term=v$var1, other=v$var2, terms=rownames(a))
    text <- c(sapply(numbers, function(x) paste(sub("NA", "NaN", sprintf("%%.8g", x)), collapse=", ")),
        sapply(labels, function(x) paste(sprintf('"%%s"', x), collapse=", ")))
    cat("{", paste0('"', names(text), '": [', text, "]", collapse=", "), "}\\n")
}
"""


def make_data(subjects=24, seed=0):
    """Subjects with unequal numbers of rows and visits, crossed with items.

    `flat` has no random effects at all, and in `tied` each subject's slope is a multiple of its intercept.
    """
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(subjects), rng.integers(4, 36, subjects))
    n = len(subject)
    visit = rng.integers(0, 2 + subject % 4)
    item, f = rng.integers(0, 14, n), rng.integers(0, 3, n)
    x, z = rng.normal(1, 1, n), rng.normal(size=n)
    own = rng.normal(size=(subjects, 6))[subject]
    of_visit = rng.normal(size=(2, subjects, 5))[:, subject, visit]
    of_item = rng.normal(size=(2, 14))[:, item]
    treated = subject % 2
    mean = 0.3 * x + 0.6 * treated + 0.2 * (f == 1) + 0.3 * (item % 2)
    effects = own[:, 0] + x * (0.3 * own[:, 0] + 0.5 * own[:, 1]) + 0.4 * z * own[:, 2] + 0.5 * own[range(n), 3 + f]
    effects += 0.6 * of_visit[0] + 0.3 * x * of_visit[1] + 0.5 * of_item[0] + 0.4 * treated * of_item[1]
    columns = {"subject": subject, "visit": visit, "item": item, "x": x, "z": z, "treated": treated, "hard": item % 2}
    return pd.DataFrame(columns).assign(
        f=np.array(list("abc"))[f],
        y=mean + effects + rng.normal(size=n),
        flat=mean + rng.normal(size=n),
        tied=mean + own[:, 0] * (1 - 0.4 * x) + rng.normal(size=n),
    )


def run_r(script, data=None):
    with tempfile.TemporaryDirectory() as folder:
        if data is not None:
            data.to_csv(Path(folder, "data.csv"), index=False)
        Path(folder, "fit.R").write_text(script, encoding="utf-8")
        command = ["Rscript", "fit.R"]
        return subprocess.run(
            command, cwd=folder, capture_output=True, encoding="utf-8", errors="replace", check=True
        ).stdout


def example(name):
    return pd.read_csv(io.StringIO(run_r(f"write.csv(lme4::{name}, row.names=FALSE)")))


def lme4_answers(data, formulas):
    script = SCRIPT % ROWS + "".join(f"report(lmer({formula}, d, control=control))\n" for formula in formulas)
    return [json.loads(line) for line in run_r(script, data).splitlines()]


def cbpp_answers(points):
    """glmer's coefficients, their standard errors and the herds' standard deviation, with that `nAGQ`."""
    script = f"""
    m <- lme4::glmer({CBPP.replace("C(period)", "period")}, lme4::cbpp, binomial, nAGQ={points})
    cat(coef(summary(m))[, 1:2], as.data.frame(lme4::VarCorr(m))$sdcor)
    """
    return np.array(run_r(script).split(), dtype=float)


def _key(group, *terms):
    """A component's name, without what the two programs spell differently."""
    names = [str(term).translate(str.maketrans("", "", "()[]")).replace("T.", "") for term in terms]
    return frozenset(group.split(".")[0].split(":")), frozenset(names) - {"NA", "None", "nan"}


def differences(formula, data, want):
    """The largest difference from lme4 in each quantity: relative, or in standard errors, or as its note says."""
    fit = fr.gam(formula, data).fit()
    assert fit.converged
    table = fit.coef_table()
    order = [_key("", name) for name in table.index]
    table = table.iloc[[order.index(_key("", name)) for name in want["names"]]]
    components = fit.variance_components()
    ours = {_key(*row[:3]): row[3] for row in components.to_numpy(object)}
    theirs = np.array([ours[_key(*row)] for row in zip(want["group"], want["term"], want["other"], strict=True)])
    gaps = theirs - want["components"]
    is_deviation = np.array(want["other"]) == "NA"
    residual = want["components"][-1]
    terms = fr.anova(fit)["pvalue"][want["terms"]]
    found = {
        "estimate": (table["estimate"] - want["coef"]) / want["se"],
        "se": table["se"] / want["se"] - 1,
        "df": np.array([fit.t_test(name).df_denom for name in table.index]) / want["df"] - 1,
        "pvalue": (table["pvalue"] - want["pvalue"]) / np.add(want["pvalue"], 1e-12),
        "term pvalue": (terms - want["term_pvalues"]) / np.add(want["term_pvalues"], 1e-12),
        "fitted": (fit.fittedvalues[:ROWS] - want["fitted"]) / residual,  # in residual standard deviations
        "deviation": (gaps / np.maximum(want["components"], 0.1 * residual))[is_deviation],  # at least a tenth of one
        "correlation": np.nan_to_num(gaps[~is_deviation]),  # as it is; a variance of zero has none
    }
    return {name: float(np.max(np.abs(np.asarray(values)), initial=0)) for name, values in found.items()}


def beyond_tolerance(found):
    return {name: round(size, 3) for name, size in found.items() if not size <= (0.1 if "pvalue" in name else 0.01)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--examples", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.examples:
        for name, formulas in EXAMPLES.items():
            data = example(name)
            for formula, want in zip(formulas, lme4_answers(data, formulas), strict=True):
                print(formula, {name: f"{size:.1g}" for name, size in differences(formula, data, want).items()})
        for method in ("REML", "ML"):
            fit = fr.gam(CBPP, example("cbpp"), "binomial").fit(method)
            print(method, np.hstack([fit.params[:4], fit.bse[:4], fit.variance_components()["estimate"][0]]).round(4))
        for points in (0, 1):
            print(f"glmer(nAGQ={points})", cbpp_answers(points).round(4))
    elif options.seeds:
        agreed = 0
        for seed in range(1, options.seeds + 1):
            data = make_data((8, 24, 60)[seed % 3], seed)
            for formula, want in zip(CASES, lme4_answers(data, CASES), strict=True):
                agreed += not (off := beyond_tolerance(differences(formula, data, want)))
                if off:
                    ours = 2 * fr.gam(formula, data).fit()._fit.estimate.criterion + len(data) * np.log(2 * np.pi)
                    print(seed, formula, off, f"REML deviance less lme4's: {ours - want['criterion'][0]:.3f}")
        print(f"{agreed} of {options.seeds * len(CASES)} fits agree with lme4")
    else:
        lines = ",\n".join(map(json.dumps, lme4_answers(make_data(), CASES)))
        ANSWERS.write_text(f"[\n{lines}\n]\n", encoding="utf-8")


if __name__ == "__main__":
    main()
