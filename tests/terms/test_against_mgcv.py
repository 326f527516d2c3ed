"""c(), variable domains and the other terms against the same models written out for mgcv, on simulated data.

python -m tests.terms.test_against_mgcv    stores mgcv's answers (needs R)
"""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import funreg as fr
from tests.cases import GRID, make_data, random_curves

ANSWERS = Path(__file__).with_name("mgcv_answers.json")
SHARES = np.linspace(0, 1, 60)
ROWS = 10


def simulated():
    data = make_data(100)
    rng = np.random.default_rng(1)
    length = 10 * data["v"].to_numpy() ** 2
    S = 1 + random_curves(rng, 100, SHARES)
    rows = np.repeat(range(100), len(SHARES))
    long = pd.DataFrame({"id": rows, "t": np.outer(length, SHARES).ravel(), "value": S.ravel()})
    signal = np.mean(S * np.sin(np.outer(2 + length / 20, SHARES)) + S**2 * SHARES / 3, axis=1)
    data = data.assign(S=fr.Curves.from_long(long), length=length, w=signal + 0.1 * rng.normal(size=100))
    return data, {"S": S} | {name: data[name].curves.to_matrix() for name in ("X", "Y", "V")}


DATA, MATRICES = simulated()
SCRIPT = """
suppressMessages(library(mgcv))
d <- as.list(read.csv("data.csv", stringsAsFactors=TRUE)); n <- length(d$y)
for (name in c("S", "X", "Y", "V")) d[[name]] <- as.matrix(read.csv(paste0(name, ".csv"), header=FALSE))
grid <- function(n, J) matrix(seq(0, 1, length=J), n, J, byrow=TRUE)
trapezoid <- function(n, J) matrix(c(0.5, rep(1, J - 2), 0.5) / (J - 1), n, J, byrow=TRUE)
d$U <- grid(n, %d); d$LU <- trapezoid(n, ncol(d$U)); d$LS <- d$LU * d$S; d$TT <- matrix(d$length, n, ncol(d$U))
d$f <- factor(d$site); d$fg <- interaction(d$f, d$g, drop=TRUE)
G <- ncol(d$Y); i <- rep(1:n, each=G); J <- %d
long <- list(Y=c(t(d$Y)), V=c(t(d$V)), t=rep(seq(0, 1, length=G), n), x=d$x[i], z=d$z[i], g=d$g[i], f=d$f[i],
    P=grid(n * G, J), LX=trapezoid(n * G, J) * d$X[i, ])
report <- function(m) {
    p <- predict(m, se.fit=TRUE); text <- function(x) paste(sprintf("%%.7g", x[1:%d]), collapse=", ")
    cat('{"linear": [', text(p$fit), '], "se": [', text(p$se.fit), '], "edf": ', sum(m$edf), "}\\n")
}
""" % (len(SHARES), len(GRID), ROWS)  # noqa: UP031
MEAN = "Y ~ s(t, bs='ps', k=8)"
CASES = {
    "w ~ lf(S, domain='variable', k=(7, 5))": "w ~ te(U, TT, by=LS, bs='ps', k=c(7, 5), np=FALSE)",
    "w ~ af(S, domain='variable', k=4)": "w ~ te(S, U, TT, by=LU, bs='ps', k=c(4, 4, 4), np=FALSE)",
    "y ~ s(z, v)": "y ~ s(z, v)",
    "y ~ g + s(z, v, k=12, by=g)": "y ~ g + s(z, v, k=12, by=g)",
    "y ~ s(z, v, x, k=30)": "y ~ s(z, v, x, k=30)",
    "y ~ re(site) + re(site:g)": "y ~ s(f, bs='re') + s(fg, bs='re')",
    "y ~ g + re(site, by=g)": "y ~ g + s(f, bs='re', by=g)",
    "curve(Y, k=8) ~ c(x + g) + c(s(z)) + c(re(site))": f"{MEAN} + x + g + s(z) + s(f, bs='re')",
    "curve(Y, k=8) ~ x + c(lf(X, k=8)) + c(concurrent(V))": (
        f"{MEAN} + s(t, by=x, bs='ps', k=8) + s(P, by=LX, bs='ps', k=8) + V"
    ),
}


@pytest.mark.parametrize("formula", CASES)
def test_it_is_mgcvs_model(formula):
    want = json.loads(ANSWERS.read_text(encoding="utf-8"))[formula]
    fit = fr.gam(formula, DATA).fit(cov_type="bayesian")
    got = fit.get_prediction(DATA.head(ROWS), which="linear")
    assert_allclose((got.predicted.ravel()[:ROWS] - want["linear"]) / want["se"], 0, atol=0.02)
    assert_allclose(got.se.ravel()[:ROWS], want["se"], rtol=0.01)
    assert fit.edf.sum() == pytest.approx(want["edf"], abs=0.05)


if __name__ == "__main__":
    calls = [
        f"report(gam({model}, data={'long' if model[0] == 'Y' else 'd'}, method='REML'))" for model in CASES.values()
    ]
    with tempfile.TemporaryDirectory() as folder:
        DATA.select_dtypes(exclude="curves").to_csv(Path(folder, "data.csv"), index=False)
        for name, matrix in MATRICES.items():
            np.savetxt(Path(folder, f"{name}.csv"), matrix, delimiter=",", encoding="utf-8")
        Path(folder, "fit.R").write_text("\n".join([SCRIPT, *calls]), encoding="utf-8")
        printed = subprocess.check_output(["Rscript", "fit.R"], cwd=folder, encoding="utf-8")
    lines = [f"{json.dumps(formula)}: {line}" for formula, line in zip(CASES, printed.splitlines(), strict=True)]
    ANSWERS.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
