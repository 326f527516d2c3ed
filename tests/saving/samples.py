"""A result of every kind, and what a user would read from it.

python -m tests.saving.samples writes the sample files of the current format, and leaves alone those whose content is
the same. Those of a released format never change.
"""

import json
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import funreg as fr
from funreg.decompose.joint import JointFPCA
from funreg.saving.archive import FORMAT, save
from tests.cases import make_data, values_of, with_responses

DATA = make_data()
SMALL = make_data(40)

KINDS = {
    "gam": lambda data: fr.gam(
        "hit ~ C(g, Sum) + center(x) + s(z, k=4, by=v) + te(z, v, k=3) + lf(Xgaps, k=4) + af(W, k=4, transform='ecdf')"
        " + re(site) + offset(log(v))",
        data,
        "binomial",
    ).fit(sp=1.0, select=True),
    "gam_curves": lambda data: fr.gam(
        "curve(Ygaps, k=5, bs='fourier') ~ x + concurrent(V) + lf(X, k=4, window=(0, 1)) + fpc(W, n_components=1)"
        " + fpc(Xsparse, n_components=1, effect='smooth', k=3)",
        data,
    ).fit(groups="site"),
    "bootstrap": lambda data: fr.gam("curve(Y, k=4) ~ x", data).fit().bootstrap(5, seed=0),
    "boost": lambda data: fr.boost("y ~ g + lf(X, k=5)", data, "quantile", tau=0.8).fit(20).bootstrap(5, seed=0),
    "fam": lambda data: fr.fam("y ~ fpc(Xsparse, n_components=2)", data).fit(),
    "fam_curves": lambda data: fr.fam("Ysparse ~ fpc(X, n_components=2)", data).fit(),
    "fame": lambda data: fr.fame("y ~ index(X, x, k=5, k_link=5) + z", data).fit(seed=0),
    "fame_noise": lambda data: fr.fame("count ~ index(Xsparse, k=5, noise=True)", data, "poisson").fit(seed=0),
    "kernel": lambda data: fr.kernel("g ~ X", data).fit(n_neighbors=5),
    "fpca": lambda data: fr.fpca(data["Xgaps"], n_components=2),
    "cca": lambda data: fr.cca(data["X"], data["Y"], 2, k=6),
    "cross_validation": lambda data: fr.cross_validate(fr.gam("hit ~ x", data, "binomial"), 3, seed=0),
    "boost_cv": lambda data: fr.boost("y ~ x", data).cv(30, n_resamples=3, seed=0),
    "selection": lambda data: fr.boost("y ~ x + z + v + g + site", data).stability_selection(2, n_pairs=5, seed=0),
    "permutation": lambda data: fr.gam("curve(Y, k=4) ~ x", data).fit().permutation_test("x", 19, seed=0),
}
SINCE_FORMAT_2 = {
    "cox": lambda data: fr.gam("Surv(entry, time, event) ~ x + s(z, k=4) + strata(hit)", data, "cox").fit(),
    "cox_cv": lambda data: fr.cross_validate(fr.gam("Surv(time, event) ~ x", data, "cox"), 3, seed=0),
    "multinomial": lambda data: fr.gam("kind ~ x + lf(X, k=4, noise=True)", data, "multinomial").fit(),
    "ordinal": lambda data: fr.gam("grade ~ x + lf(X, k=(4, 4), smooth_by=z)", data, "ordinal").fit(),
    "tweedie": lambda data: fr.gam("claim ~ x + lf(Xstay, k=4, domain='variable')", data, "tweedie").fit(),
    "sigma": lambda data: fr.gam("uneven ~ lf(X.curves.smooth(k=6), k=4)", data, sigma="~ x").fit(cov_type="HC1"),
    "scores": lambda data: fr.gam(
        "y ~ fpc(X, W, n_components=2) + fpc(V + site / 4, groups=site, level='within', n_components=1)",
        data,
    ).fit(),
    "smooths": lambda data: fr.gam("y ~ s(z, v, k=6) + fpc(X, W, n_components=1, effect='smooth', k=3)", data).fit(),
    "nested": lambda data: fr.gam("curve(Y, k=4) ~ re(site) + re(site:hit)", data).fit(),
    "constants": lambda data: fr.gam("curve(Y, k=4) ~ c(x) + concurrent(V, effect='smooth', k=4)", data).fit(),
    "two_levels": lambda data: fr.fpca(data["X"] + data["site"] / 4, groups=data["site"], n_components=2),
    "joint": lambda data: fr.fpca(data[["X", "W"]], n_components=2),
}
SINCE_FORMAT_3 = {
    "mixed": lambda data: fr.gam("y ~ re(site) + x + re(site, by=x) + re(g)", data).fit(sp=1.0, cov_type="frequentist"),
    "slopes": lambda data: fr.gam("y ~ x + (x | site) + (0 + z | g)", data).fit(),
    "curve_slopes": lambda data: fr.gam("curve(Y, k=4) ~ x + (concurrent(V) | site)", data).fit(),
    "crossed": lambda data: fr.gam("y ~ x", data.assign(item=data.index % 10)).fit(groups=["site", "item"]),
    "saved_again": lambda data: fr.load(samples_of(2) / "nested.funreg"),
}
EVERY_KIND = KINDS | SINCE_FORMAT_2 | SINCE_FORMAT_3
MEMBERS = "params bse edf sp smooth_table aic correlations eigenvalues auc best_risk frequencies pvalue"


def samples_of(version):
    return Path(__file__).with_name(f"format{version}")


def numbers(value):
    if isinstance(value, pd.DataFrame):
        value = value.select_dtypes("number")
    elif isinstance(value, pd.Series):
        value = value.cat.codes if value.dtype == "category" else values_of(value)
    return np.asarray(value, dtype=float).ravel()


def readings(result, new):
    """Everything numeric that the result says, by name."""
    found = {name: getattr(result, name) for name in MEMBERS.split() if hasattr(result, name)}
    if hasattr(result, "predict"):
        found |= {"predict": result.predict(new), "fitted": result.predict()}
        found["gaps"] = result.predict(new.assign(X=new["Xgaps"]))
    elif hasattr(result, "within"):
        found |= {"between": result.between.scores, "within": result.within.scores}
    elif isinstance(result, JointFPCA):
        found["scores"] = result.transform(new)
    elif hasattr(result, "transform"):
        found["scores"] = result.transform(new["X"])
    if hasattr(result, "get_prediction"):
        found["interval"] = result.get_prediction(new).summary_frame()
    if hasattr(result, "effect"):
        labels = (
            [block.label for block in result._fit.layout.blocks]
            if hasattr(result._fit, "layout")
            else [result._fit.label]
        )
        found |= {f"effect {label}": result.effect(label) for label in labels}
    return {name: numbers(value) for name, value in found.items()}


def thinned_readings(result, new):
    return {name: values[:: len(values) // 7 + 1] for name, values in readings(result, new).items()}


def content(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def save_if_changed(value, path):
    """An archive holds the time at which it was written, so one with the same content would still differ."""
    with tempfile.TemporaryDirectory() as folder:
        save(value, new := Path(folder, path.name))
        if not path.exists() or content(path) != content(new):
            path.write_bytes(new.read_bytes())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, expected = samples_of(FORMAT), {}
    folder.mkdir(exist_ok=True)
    data = with_responses(SMALL)
    save_if_changed(data.head(4), folder / "new.data")
    for name, make in EVERY_KIND.items():
        save_if_changed(result := make(data), folder / f"{name}.funreg")
        expected[name] = {key: values.tolist() for key, values in thinned_readings(result, data.head(4)).items()}
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(values)}" for name, values in expected.items())
    (folder / "expected.json").write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")
