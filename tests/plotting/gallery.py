"""One of each kind of figure, from simulated data whose names hold signs that LaTeX and matplotlib treat specially."""

import functools
import warnings

import numpy as np
import pandas as pd

import funreg as fr

NAME = "TNF-α_1 (%)"


@functools.cache
def results():
    rng = np.random.default_rng(0)
    n, t = 90, np.linspace(0, 1, 12)
    shapes = np.cos(np.pi * np.outer(range(3), t))
    X, W = (rng.normal(size=(n, 3)) @ shapes + 0.1 * rng.normal(size=(n, 12)) for _ in range(2))
    data = pd.DataFrame({"z_1": rng.uniform(size=n), "g": np.resize(["<65", "≥65", "_a & $b$"], n)})
    data[NAME] = fr.Curves(X, pd.Index(t, name="% of cycle"))
    data["W_2"] = fr.Curves(W + 2 * rng.normal(size=(n // 3, 1)).repeat(3, axis=0), pd.date_range("2024", periods=12))
    data["y_%"] = X[:, 2] + np.sin(5 * data["z_1"]) + 0.5 * rng.normal(size=n)
    data["Y_#"] = fr.Curves(W + data["z_1"].to_numpy()[:, None] * t + 0.3 * rng.normal(size=(n, 12)), t)
    data["time"] = rng.exponential(np.exp(X[:, 0] / 3))
    data["ill"] = np.where(data["y_%"] + rng.normal(size=n) > 0, "≥1%", "<1%")
    X, y = f"`{NAME}`", "`y_%`"
    with warnings.catch_warnings(action="ignore", category=fr.FunregWarning):
        found = {
            "data": data,
            "gam": fr.gam(f"{y} ~ af({X}, k=4) + lf(W_2, k=5) + s(z_1, k=5) + g", data).fit(),
            "curves": fr.gam("`Y_#` ~ z_1 + g", data).fit(),
            "cox": fr.gam("Surv(time, z_1 > 0.2) ~ z_1 + g", data, "cox").fit(),
            "classes": fr.gam("g ~ z_1", data, "multinomial").fit(),
            "binary": fr.gam("ill ~ z_1", data, "binomial").fit(),
            "fam": fr.fam(f"{y} ~ fpc({X}, n_components=2)", data).fit(),
            "fame": fr.fame(f"{y} ~ index({X}, k=5)", data).fit(),
            "boost": fr.boost(f"{y} ~ lf({X}, k=5) + z_1 + g + time", data).fit(n_iter=20).bootstrap(0),
            "kernel": fr.kernel(f"{y} ~ {X}", data).fit(),
            "fpca": fr.fpca(data[NAME], n_components=2),
            "levels": fr.fpca(data["W_2"], n_components=1, groups=np.arange(n) // 3),
            "joint": fr.fpca(data[[NAME, "W_2"]], n_components=2, scale=True),
            "cca": fr.cca(data[NAME], data["W_2"], n_components=1, sp=1),
        }
        found["permuted"] = found["curves"].permutation_test("z_1", 19, seed=0)
        found["stopping"] = found["boost"].model.cv(10, seed=0)
        found["stability"] = found["boost"].model.stability_selection(2, seed=0)
        for name in ("classes", "binary", "cox", "fam"):
            found[f"validated {name}"] = fr.cross_validate(found[name].model, 3, seed=0)
    return found


def plot_of(name, *args, method="plot", **options):
    return lambda r: getattr(r[name], method)(*args, **options)


FIGURES = {
    **{name: plot_of(name) for name in ("curves", "fam", "fame", "boost", "kernel", "fpca", "levels", "joint", "cca")},
    **{name: plot_of(name) for name in ("permuted", "stopping", "stability")},
    **{f"validated {name}": plot_of(f"validated {name}") for name in ("classes", "binary", "cox", "fam")},
    "gam": plot_of("gam", mark_regions=True),
    "slices": plot_of("gam", f"af({NAME})", t=[0.25, 0.75], pseudo_t=True),
    "on a surface": lambda r: r["gam"].plot(f"af({NAME})", curves=r["data"].head(2)),
    "modes": plot_of("fpca", "modes"),
    "joint modes": plot_of("joint", "modes"),
    "responses": plot_of("fam", "response"),
    "components": plot_of("fame", method="plot_components"),
    "surface": plot_of("fame", method="plot_surface"),
    "path": plot_of("boost", method="plot_path"),
    "fitted": plot_of("curves", [0, 1], method="plot_fitted"),
    "covariance": plot_of("curves", method="plot_residual_covariance"),
    "survival": lambda r: r["cox"].plot_survival(r["data"].head(2)),
    "probabilities": lambda r: r["classes"].plot_probabilities(r["data"].sort_values("z_1"), "z_1"),
    **{f"diagnosed {n}": lambda r, n=n: r[n].diagnose().plot() for n in ("gam", "curves", "cox", "classes")},
    "lines": lambda r: r["data"][NAME].curves.plot(by=r["data"]["g"]),
    "coloured lines": lambda r: r["data"][NAME].curves.plot(by=r["data"]["y_%"]),
    "quantiles": lambda r: r["data"][NAME].curves.plot(kind="quantiles"),
    "grouped quantiles": lambda r: r["data"][NAME].curves.plot(kind="quantiles", by=r["data"]["g"]),
    "heat map": lambda r: r["data"][NAME].curves.plot(kind="heatmap", by=r["data"]["g"]),
}


def draw(name):
    with warnings.catch_warnings(action="ignore", category=fr.FunregWarning):
        return FIGURES[name](results())
