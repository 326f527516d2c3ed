"""The workloads that `run.py` times: their data, funreg's call, and the peer's R code.

All data are simulated, except B's (DTI) and F's (viscosity), which are downloaded on first use.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import funreg as fr


@dataclass(frozen=True)
class Workload:
    """`peer` is R code that defines `run()`. It finds each column in the list `d`, and a curve's grid in `g`."""

    title: str
    data: Callable[[], pd.DataFrame]
    run: Callable[[pd.DataFrame], object]
    package: str
    peer: str
    goal: float  # times faster than the peer
    peer_over_a: float | None = None  # the peer's time as a multiple of mgcv's on A, for when it is not installed


def scalar_data(n: int = 10_000) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    data, other = fr.datasets.simulate_fgam(n, seed=1), fr.datasets.simulate_fgam(n, seed=2)["X"]
    t, z = other.curves.grid, rng.uniform(size=n)
    parts = [data["signal"], other.curves.to_matrix() @ np.sin(2 * np.pi * t), np.sin(2 * np.pi * z)]
    eta = sum(np.asarray((part - part.mean()) / part.std()) for part in parts) / np.sqrt(3)
    hit = rng.binomial(1, 1 / (1 + np.exp(-1.5 * eta)))
    return data[["X"]].assign(W=other, z=z, y=eta + 0.5 * rng.normal(size=n), hit=hit)


def dti_data() -> pd.DataFrame:
    data = fr.datasets.load_dti().query("visit == 1 and case == 1")[["pasat", "cca"]]
    return data[~np.isnan(data["cca"].curves.to_matrix()).any(axis=1)]


def four_smooths(n: int = 100_000) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    a, b, c, d = rng.uniform(size=(4, n))
    mean = 2 * np.sin(np.pi * a) + np.exp(2 * b) + 0.2 * c**11 * (10 * (1 - c)) ** 6 + 1e4 * c**3 * (1 - c) ** 10
    return pd.DataFrame({"y": mean + 2 * rng.normal(size=n), "x0": a, "x1": b, "x2": c, "x3": d})


def flam_data() -> pd.DataFrame:
    return fr.datasets.simulate_flam(500, n_points=100, seed=1)[["Y", "X1", "X2"]]


def noisy_curves() -> pd.DataFrame:
    curves = fr.datasets.simulate_fgam(5000, n_points=1000, seed=1)["X"].curves.to_matrix()
    return pd.DataFrame({"X": fr.Curves(curves + np.random.default_rng(2).normal(size=curves.shape))})


def boost_and_resample(data: pd.DataFrame) -> object:
    model = fr.boost("curve(Y, k=8) ~ lf(X1, k=8) + lf(X2, k=8)", data)
    return model.fit(2000), model.cv(2000, "bootstrap", 10, seed=1)


FACTORS = ["T_C", "T_A", "T_B", "rspeed", "mflow"]
VISCOSITY = f"logvis ~ ({' + '.join(FACTORS)}) ** 2"
SCALAR = "af(X, k=(8, 8)) + lf(W, k=20) + s(z, bs='ps')"
FLAM = "Y ~ lf(X1, k=8, k_response=8) + lf(X2, k=8, k_response=8)"
SCALAR_PEER = """
d$T <- positions(d$X, g$X); d$L <- trapezoid(d$X, g$X); d$LW <- d$L * d$W
run <- function() summary(gam({} ~ te(X, T, by=L, bs="ps", k=c(8, 8), np=FALSE) + s(T, by=LW, bs="ps", k=20) +
    s(z, bs="ps"), family={}, data=d, method="REML"))
"""

WORKLOADS = {
    "A": Workload(
        "af + lf + s, 10,000 curves, Gaussian",
        scalar_data,
        lambda data: fr.gam(f"y ~ {SCALAR}", data).fit().summary(),
        "mgcv",
        SCALAR_PEER.format("y", "gaussian"),
        goal=100,
    ),
    "A2": Workload(
        "the same, binomial",
        scalar_data,
        lambda data: fr.gam(f"hit ~ {SCALAR}", data, family="binomial").fit().summary(),
        "mgcv",
        SCALAR_PEER.format("hit", "binomial"),
        goal=30,
    ),
    "B": Workload(
        "af on the DTI data, GCV",
        dti_data,
        lambda data: fr.gam("pasat ~ af(cca)", data).fit(method="GCV"),
        "mgcv",
        """
        d$T <- positions(d$cca, g$cca); d$L <- trapezoid(d$cca, g$cca)
        run <- function() gam(pasat ~ te(cca, T, by=L, bs="ps", k=c(6, 7), np=FALSE), data=d, method="GCV.Cp")
        """,
        goal=4,
    ),
    "C": Workload(
        "four cubic splines, 100,000 rows",
        four_smooths,
        lambda data: fr.gam("y ~ " + " + ".join(f"s(x{j}, bs='cr')" for j in range(4)), data).fit(),
        "mgcv",
        """
        run <- function() bam(y ~ s(x0, bs="cr") + s(x1, bs="cr") + s(x2, bs="cr") + s(x3, bs="cr"),
            data=d, discrete=TRUE)
        """,
        goal=2,
    ),
    "D": Workload(
        "two surfaces, 500 response curves",
        flam_data,
        lambda data: fr.gam(FLAM, data).fit().summary(),
        "mgcv",
        """
        rows <- rep(seq_len(nrow(d$Y)), each=ncol(d$Y))
        weighted <- function(X) (scale(X, scale=FALSE) * trapezoid(X, g$X1))[rows, ]
        long <- list(y=c(t(d$Y)), t=rep(g$Y, nrow(d$Y)), L1=weighted(d$X1), L2=weighted(d$X2))
        long$S <- positions(long$L1, g$X1); long$T <- matrix(long$t, nrow(long$S), ncol(long$S))
        run <- function() summary(bam(y ~ s(t, bs="ps", k=20) + te(S, T, by=L1, bs="ps", k=c(8, 8), np=FALSE) +
            te(S, T, by=L2, bs="ps", k=c(8, 8), np=FALSE), data=long))
        """,
        goal=300,
    ),
    "E": Workload(
        "boosting the same: 2,000 iterations, then 10 bootstraps",
        flam_data,
        boost_and_resample,
        "FDboost",
        """
        d$X1 <- scale(d$X1, scale=FALSE); d$X2 <- scale(d$X2, scale=FALSE); d$s <- g$X1; d$t <- g$Y
        run <- function() {
            fit <- FDboost(Y ~ 1 + bsignal(X1, s, knots=4, df=4) + bsignal(X2, s, knots=4, df=4),
                timeformula=~bbs(t, knots=4, df=4), data=d, control=boost_control(mstop=2000))
            cvrisk(fit, folds=cvLong(fit$id, B=10), papply=lapply)
        }
        """,
        goal=50,
        peer_over_a=130 / 26,
    ),
    "F": Workload(
        "stability selection on the viscosity data",
        lambda: fr.datasets.load_viscosity()[[*FACTORS, "logvis"]],
        lambda data: fr.boost(VISCOSITY, data, loss="absolute").stability_selection(q=5, pfer=2, seed=1),
        "FDboost",
        """
        terms <- setdiff(names(d), "logvis"); d$t <- g$logvis
        for (pair in combn(terms, 2, simplify=FALSE)) {
            terms <- c(terms, paste(pair, collapse="_")); d[[tail(terms, 1)]] <- d[[pair[1]]] * d[[pair[2]]]
        }
        run <- function() stabsel(FDboost(reformulate(c("1", sprintf("bolsc(%s, df=1)", terms)), "logvis"),
            timeformula=~bbs(t, df=4), data=d, family=QuantReg(), control=boost_control(mstop=2000)),
            q=5, PFER=2, sampling.type="SS", papply=lapply)
        """,
        goal=25,
        peer_over_a=122 / 26,
    ),
    "G": Workload(
        "PACE, 300 curves of 3 to 6 points",
        lambda: fr.datasets.simulate_fam(300, design="sparse", seed=1)[["X"]],
        lambda data: fr.fpca(data["X"], method="pace").scores,
        "fdapace",
        """
        seen <- lapply(seq_len(nrow(d$X)), function(i) which(!is.na(d$X[i, ])))
        values <- lapply(seq_along(seen), function(i) d$X[i, seen[[i]]]); times <- lapply(seen, function(j) g$X[j])
        run <- function() FPCA(values, times, list(dataType="Sparse"))
        """,
        goal=50,
        peer_over_a=11 / 26,
    ),
    "H": Workload(
        "smoothed FPCA, 5,000 curves of 1,000 points",
        noisy_curves,
        lambda data: fr.fpca(data["X"], method="spline").scores,
        "refund",
        "run <- function() fpca.face(d$X, argvals=g$X)",
        goal=2,
        peer_over_a=0.66 / 26,
    ),
}
