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
    peer: str | None = None  # the other packages that do the rest are not in Debian, and are not run
    goal: float | None = None  # times faster than the peer
    package: str = "mgcv"  # that the peer's code needs
    peer_share: float = 1.0  # of the work that the peer's code does, where the rest would only repeat it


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


def survival_data() -> pd.DataFrame:
    data = scalar_data()
    rng = np.random.default_rng(2)
    lifetime = rng.exponential(np.exp(-data["y"] / 2))
    followed = rng.exponential(2, len(data))
    return data[["X", "z"]].assign(time=np.minimum(lifetime, followed), event=(lifetime <= followed).astype(int))


def four_classes(n: int = 5000) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    X = fr.datasets.simulate_fgam(n, seed=1)["X"]
    z = rng.uniform(size=n)
    integrals = X.curves.to_matrix() @ np.sin(np.pi * np.outer(X.curves.grid, [1, 2, 3]))
    eta = integrals / integrals.std(axis=0) + np.sin(np.pi * np.outer(z, [1, 2, 3]))
    utilities = np.column_stack([np.zeros(n), eta]) + rng.gumbel(size=(n, 4))
    return pd.DataFrame({"kind": utilities.argmax(axis=1), "X": X, "z": z})


def nested_visits(subjects: int = 3000) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    s, v = np.repeat(np.arange(subjects), 10), np.tile(np.repeat(np.arange(5), 2), subjects)
    x = rng.normal(size=len(s))
    y = x + rng.normal(size=subjects)[s] + 0.5 * rng.normal(size=(subjects, 5))[s, v] + rng.normal(size=len(s))
    return pd.DataFrame({"y": y, "x": x, "s": s, "v": v})


def crossed_levels(n: int = 20_000) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    a, b, x = rng.integers(0, 2000, n), rng.integers(0, 600, n), rng.normal(size=n)
    y = x + rng.normal(size=2000)[a] + 0.5 * rng.normal(size=600)[b] + rng.normal(size=n)
    return pd.DataFrame({"y": y, "x": x, "a": a, "b": b})


def repeated_trials(animals: int = 30, sessions: int = 10, trials: int = 100) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    t = np.linspace(0, 1, 300)
    a, s = np.divmod(np.arange(animals * sessions).repeat(trials), sessions)
    x = rng.normal(size=len(a))
    scores = rng.normal(size=(animals, 6))[a] + rng.normal(size=(animals, sessions, 6))[a, s]
    scores += rng.normal(size=scores.shape)
    shapes = np.vstack([0.3 * np.cos(np.pi * np.outer(range(6), t)) / np.arange(1, 7)[:, None], 0.2 * np.sin(6 * t)])
    Y = np.column_stack([scores, x]) @ shapes
    Y += rng.normal(size=Y.shape)
    return pd.DataFrame({"Y": fr.Curves(Y, t), "x": x, "a": a, "s": s})


def binary_smooths() -> pd.DataFrame:
    data = four_smooths()
    return data.assign(y=(data["y"] > data["y"].median()).astype(int))


def minute_counts(n: int = 2000) -> pd.DataFrame:
    """Each subject has its own level and daily wave."""
    rng = np.random.default_rng(1)
    t = np.arange(1440) / 1440
    x = rng.normal(size=n)
    g = rng.integers(2, size=n)
    wave = np.sin(2 * np.pi * t)
    own = 0.3 * rng.normal(size=(n, 2)) @ [np.ones(1440), wave]
    eta = 1 - np.cos(2 * np.pi * t) + 0.2 * np.outer(x, wave) + 0.3 * np.outer(g, t) + own
    return pd.DataFrame({"Y": fr.Curves(rng.poisson(np.exp(eta)), t), "x": x, "g": pd.Categorical(g)})


def four_surfaces(n: int = 40) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    s = np.linspace(0, 1, 20)
    t = np.linspace(0, 1, 30)
    X = rng.normal(size=(4, n, 12)) / np.arange(1, 13) @ np.cos(np.pi * np.outer(np.arange(12), s))
    Y = sum(X[j] @ np.cos(np.pi * np.add.outer(s, j * t / 2)) / 20 for j in range(4)) + rng.normal(0, 0.3, (n, 30))
    return pd.DataFrame({"Y": fr.Curves(Y, t), **{f"X{j + 1}": fr.Curves(X[j], s) for j in range(4)}})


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
FOUR_SMOOTHS = "y ~ " + " + ".join(f"s(x{j}, bs='cr')" for j in range(4))
FOUR_SMOOTHS_PEER = """
run <- function() bam(y ~ s(x0, bs="cr") + s(x1, bs="cr") + s(x2, bs="cr") + s(x3, bs="cr"), family={},
    data=d, discrete=TRUE)
"""
FLAM = "Y ~ lf(X1, k=8, k_response=8) + lf(X2, k=8, k_response=8)"
SCALAR_PEER = """
d$T <- positions(d$X, g$X); d$L <- trapezoid(d$X, g$X); d$LW <- d$L * d$W
run <- function() summary(gam({} ~ te(X, T, by=L, bs="ps", k=c(8, 8), np=FALSE) + s(T, by=LW, bs="ps", k=20) +
    s(z, bs="ps"), family={}, data=d, method="REML"))
"""

LMER_PEER = """
d <- as.data.frame(d); for (name in c("{1}", "{2}")) d[[name]] <- factor(d[[name]])
run <- function() lmer({0}, d)
"""

WORKLOADS = {
    "A": Workload(
        "af + lf + s, 10,000 curves, Gaussian",
        scalar_data,
        lambda data: fr.gam(f"y ~ {SCALAR}", data).fit().summary(),
        SCALAR_PEER.format("y", "gaussian"),
        goal=200,
    ),
    "A2": Workload(
        "the same, binomial",
        scalar_data,
        lambda data: fr.gam(f"hit ~ {SCALAR}", data, family="binomial").fit().summary(),
        SCALAR_PEER.format("hit", "binomial"),
        goal=100,
    ),
    "B": Workload(
        "af on the DTI data, GCV",
        dti_data,
        lambda data: fr.gam("pasat ~ af(cca)", data).fit(method="GCV"),
        """
        d$T <- positions(d$cca, g$cca); d$L <- trapezoid(d$cca, g$cca)
        run <- function() gam(pasat ~ te(cca, T, by=L, bs="ps", k=c(6, 7), np=FALSE), data=d, method="GCV.Cp")
        """,
        goal=1,
    ),
    "C": Workload(
        "four cubic splines, 100,000 rows",
        four_smooths,
        lambda data: fr.gam(FOUR_SMOOTHS, data).fit(),
        FOUR_SMOOTHS_PEER.format("gaussian"),
        goal=1,
    ),
    "D": Workload(
        "two surfaces, 500 response curves",
        flam_data,
        lambda data: fr.gam(FLAM, data).fit().summary(),
        """
        rows <- rep(seq_len(nrow(d$Y)), each=ncol(d$Y))
        weighted <- function(X) (scale(X, scale=FALSE) * trapezoid(X, g$X1))[rows, ]
        long <- list(y=c(t(d$Y)), t=rep(g$Y, nrow(d$Y)), L1=weighted(d$X1), L2=weighted(d$X2))
        long$S <- positions(long$L1, g$X1); long$T <- matrix(long$t, nrow(long$S), ncol(long$S))
        run <- function() summary(bam(y ~ s(t, bs="ps", k=20) + te(S, T, by=L1, bs="ps", k=c(8, 8), np=FALSE) +
            te(S, T, by=L2, bs="ps", k=c(8, 8), np=FALSE), data=long))
        """,
        goal=500,
    ),
    "E": Workload(
        "boosting the same: 2,000 iterations, then 10 bootstraps",
        flam_data,
        boost_and_resample,
    ),
    "F": Workload(
        "stability selection on the viscosity data",
        lambda: fr.datasets.load_viscosity()[[*FACTORS, "logvis"]],
        lambda data: fr.boost(VISCOSITY, data, loss="absolute").stability_selection(q=5, pfer=2, seed=1),
    ),
    "G": Workload(
        "PACE, 300 curves of 3 to 6 points",
        lambda: fr.datasets.simulate_fam(300, design="sparse", seed=1)[["X"]],
        lambda data: fr.fpca(data["X"], method="pace").scores,
    ),
    "H": Workload(
        "smoothed FPCA, 5,000 curves of 1,000 points",
        noisy_curves,
        lambda data: fr.fpca(data["X"], method="spline").scores,
    ),
    "I": Workload(
        "Cox model with af + s, 10,000 curves",
        survival_data,
        lambda data: fr.gam("Surv(time, event) ~ af(X, k=(8, 8)) + s(z, bs='cr')", data, family="cox").fit(),
        """
        d$T <- positions(d$X, g$X); d$L <- trapezoid(d$X, g$X)
        run <- function() gam(time ~ te(X, T, by=L, bs="ps", k=c(8, 8), np=FALSE) + s(z, bs="cr"),
            family=cox.ph(), weights=event, data=d)
        """,
        goal=50,
    ),
    "J": Workload(
        "four classes with lf + s, 5,000 curves",
        four_classes,
        lambda data: fr.gam("kind ~ lf(X) + s(z, bs='cr')", data, family="multinomial").fit(),
        """
        d$T <- positions(d$X, g$X); d$LX <- trapezoid(d$X, g$X) * d$X
        right <- ~ s(T, by=LX, bs="ps", k=20) + s(z, bs="cr")
        run <- function() gam(list(update(right, kind ~ .), right, right), family=multinom(K=3), data=d)
        """,
        goal=10,
    ),
    "K": Workload(
        "four cubic splines, 100,000 binary rows",
        binary_smooths,
        lambda data: fr.gam(FOUR_SMOOTHS, data, family="binomial").fit(),
        FOUR_SMOOTHS_PEER.format("binomial"),
        goal=1.5,
    ),
    "L": Workload(
        "quasi-Poisson, 2,000 response curves of 1,440 points",
        minute_counts,
        lambda data: fr.gam("Y ~ x + g", data, family="quasipoisson").fit(),
        """
        rows <- rep(seq_len(nrow(d$Y)), each=ncol(d$Y))
        long <- data.frame(y=c(t(d$Y)), t=rep(g$Y, nrow(d$Y)), x=d$x[rows], g=d$g[rows])
        run <- function() bam(y ~ s(t, bs="ps", k=20) + s(t, by=x, bs="ps", k=20) + s(t, by=g, bs="ps", k=20),
            family=quasipoisson, data=long, discrete=TRUE)
        """,
        goal=10,
    ),
    "M": Workload(
        "four default surfaces, 40 response curves",
        four_surfaces,
        lambda data: fr.gam("Y ~ lf(X1) + lf(X2) + lf(X3) + lf(X4)", data).fit().summary(),
        """
        rows <- rep(seq_len(nrow(d$Y)), each=ncol(d$Y))
        long <- list(y=c(t(d$Y)), t=rep(g$Y, nrow(d$Y)))
        for (X in paste0("X", 1:4)) long[[X]] <- (scale(d[[X]], scale=FALSE) * trapezoid(d[[X]], g[[X]]))[rows, ]
        long$S <- positions(long$X1, g$X1); long$T <- matrix(long$t, nrow(long$S), ncol(long$S))
        surfaces <- sprintf('te(S, T, by=X%d, bs="ps", k=c(5, 5), np=FALSE)', 1:4)
        run <- function() summary(bam(reformulate(c('s(t, bs="ps", k=20)', surfaces), "y"), data=long))
        """,
        goal=2,
    ),
    "N": Workload(
        "3,000 subjects with 5 visits of 2 rows",
        nested_visits,
        lambda data: fr.gam("y ~ x + (1 | s/v)", data).fit(),
        LMER_PEER.format("y ~ x + (1 | s/v)", "s", "v"),
        goal=1.5,
        package="lme4",
    ),
    "O": Workload(
        "2,000 levels crossed with 600, 20,000 rows",
        crossed_levels,
        lambda data: fr.gam("y ~ x + (1 | a) + (1 | b)", data).fit(),
        LMER_PEER.format("y ~ x + (1 | a) + (1 | b)", "a", "b"),
        goal=1,
        package="lme4",
    ),
    "P": Workload(
        "30 animals x 10 sessions x 100 trials of 300 points",
        repeated_trials,
        lambda data: fr.gam("Y ~ x + (1 | a/s)", data).fit().summary(),
        """
        trials <- data.frame(x=d$x, a=factor(d$a), s=factor(d$s))
        run <- function() for (j in seq(15, 300, 30)) summary(lmer(y ~ x + (1 | a/s), cbind(trials, y=d$Y[, j])))
        """,
        goal=30,
        package="lme4",
        peer_share=10 / 300,
    ),
}
