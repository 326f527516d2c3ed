"""Constant responses, NumPy's error settings, LaTeX, and options at the edges. The data are simulated."""

import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import funreg as fr
from funreg._latex import as_latex

RNG = np.random.default_rng(0)
N = 60
X = RNG.normal(size=(N, 12)).cumsum(axis=1)
DATA = pd.DataFrame({"X": fr.Curves(X, np.arange(1, 24, 2)), "x": RNG.normal(size=N), "z": RNG.uniform(0, 24, N)})
DATA["y"] = X[:, 5] + RNG.normal(size=N)
MODELS = {fr.gam: "y ~ af(X) + x", fr.boost: "y ~ lf(X) + x", fr.fam: "y ~ fpc(X)", fr.kernel: "y ~ X"}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("y", [36.6, 0, np.resize([0.3, 0.1 + 0.2], N)])
def test_a_constant_response_is_warned_of(model, y):
    with pytest.warns(fr.FunregWarning, match="y is constant"):
        model(MODELS[model], DATA.assign(y=y)).fit()


@pytest.mark.parametrize(
    ("formula", "columns", "options"),
    [
        ("y ~ x", {"y": fr.Curves(np.tile(X[0], (N, 1)))}, {}),
        ("y ~ x", {"y": np.arange(N) < 5}, {"weights": 1.0 * (np.arange(N) >= 5)}),
        ("y ~ x", {"y": 3}, {"family": "poisson"}),
        ("cbind(y, n)  ~ x", {"y": 2, "n": 3}, {"family": "binomial"}),
        ("Surv(y, n) ~ x", {"y": 2, "n": 1}, {"family": "cox"}),
    ],
)
def test_other_constant_responses_are_noted_in_the_summary(formula, columns, options):
    with pytest.warns(fr.FunregWarning) as caught:
        summary = fr.gam(formula, DATA.assign(**columns), **options).fit().summary().as_text()
    assert "is constant" in str(caught[0].message) and "is constant" in summary


def test_a_response_that_varies_a_little_or_has_an_offset_is_not_constant():
    assert "constant" not in fr.gam("I(1.7e9 + y / 1000) ~ x", DATA).fit().summary().as_text()
    rates = fr.gam("y ~ 1 + offset(log(z))", DATA.assign(y=3), "poisson").fit()
    assert rates.params["Intercept"] == pytest.approx(np.log(3 / DATA["z"].mean()))


def everything(model, formula, folder):
    fit = model(formula, DATA).fit()
    fit.save(folder / "fit")
    validated = fr.cross_validate(fit.model, 3, seed=0)
    return [fit.fittedvalues, fr.load(folder / "fit").predict(DATA), validated.predictions], fit.summary().as_text()


@pytest.mark.filterwarnings("ignore::funreg.FunregWarning")
@pytest.mark.parametrize(("model", "formula"), [*MODELS.items(), (fr.fame, "y ~ index(X, k=5)")])
def test_numpys_error_settings_change_nothing_and_stay(model, formula, tmp_path):
    expected, text = everything(model, formula, tmp_path)
    with np.errstate(all="raise"):
        found = everything(model, formula, tmp_path)
        assert set(np.geterr().values()) == {"raise"}
    assert_allclose(found[0], expected)
    assert found[1] == text


def test_tiny_curves_underflow_quietly():
    tiny = pd.Series(fr.Curves(1e-160 * X))
    with np.errstate(all="raise"), warnings.catch_warnings(action="ignore", category=fr.FunregWarning):
        assert_allclose((tiny * tiny * tiny).curves.integrate(), 0)
        assert_allclose(tiny.std().values, 1e-160 * X.std(axis=0, ddof=1), rtol=0.01)
        assert len(tiny.curves.smooth()) == N


LEVELS = [
    "<65", "≥65", "TNF-α", "µg/m³", "CO₂", "37 °C", "Łódź", "Ærø", "Wałęsa", "þú", "Đà Nẵng", "naïve", "½", "«a»",
    "北京", "Москва", "🙂", "a\nb", "5‰ €", "Δ≠0", '"q"', "[x]*", "a\\b{", "ά", "≢",
]  # fmt: skip


def latex_summary():
    data = {"y": RNG.normal(size=3 * len(LEVELS)), "σ²": LEVELS * 3}
    return fr.gam("y ~ `σ²`", data).fit().summary().as_latex()


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("≥65", r"\ensuremath{\geq}65"),
        ("µg/m³", r"{\ensuremath{\mu}}g/m\textsuperscript{3}"),
        ("ΩΣω", r"\ensuremath{\Omega}\ensuremath{\Sigma}\ensuremath{\omega}"),
        ("e\u0301--", r"{\'{e}}-{}-"),
    ],
)
def test_signs_are_spelled_for_latex(text, code):
    assert as_latex(text) == code


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_a_summary_compiles(tmp_path):
    rules = "".join(rf"\providecommand{{\{name}rule}}{{\hline}}" for name in ("top", "mid", "bottom"))
    document = rf"\documentclass{{article}}{rules}\begin{{document}}{latex_summary()}\end{{document}}"
    (tmp_path / "summary.tex").write_text(document, encoding="ascii")
    done = subprocess.run(["pdflatex", "-interaction=batchmode", "-draftmode", "summary.tex"], cwd=tmp_path)
    assert done.returncode == 0, (tmp_path / "summary.log").read_text(encoding="latin-1")[-2000:]


def test_a_latex_summary_is_ascii():
    assert latex_summary().isascii()


@pytest.mark.parametrize(
    ("test", "options"),
    [
        ("wald_test", {"use_f": True, "scalar": True}),
        ("wald_test", {"use_f": False, "scalar": True}),
        ("wald_test", {"cov_p": np.eye(3) / 50, "scalar": True}),
        ("f_test", {"invcov": np.eye(2)}),
        ("t_test", {"use_t": False}),
    ],
)
def test_hypotheses_take_statsmodels_options(test, options):
    fits = fr.gam("y ~ x + z", DATA).fit(), smf.ols("y ~ x + z", DATA[["y", "x", "z"]]).fit()
    assert_allclose(*(getattr(fit, test)("x = 0, z = 0", **options).pvalue for fit in fits))


@pytest.mark.parametrize("term", ["af(X, bs=('cr', 'cc'), period={})", "te(x, z, bs=('ps', 'cp'), k=4, period={})"])
def test_one_period_is_for_the_cyclic_margin(term):
    short, spelled_out = (fr.gam("y ~ " + term.format(period), DATA).fit() for period in (24, (None, 24)))
    assert_allclose(short.fittedvalues, spelled_out.fittedvalues)


def test_components_rebuild_curves_from_their_scores():
    pc = fr.fpca(DATA["X"], n_components=3)
    assert_allclose(pc.reconstruct(pc.scores[:5]).to_matrix(), pc.reconstruct(DATA["X"][:5]).to_matrix())
    first = pc.mean.to_matrix() + pc.scores[:, :1] @ pc.eigenfunctions.to_matrix()[:1]
    assert_allclose(pc.reconstruct(pc.scores[:, :1]).to_matrix(), first)
    for method in (pc.transform, pc.bands):
        with pytest.raises(fr.FunregError, match="looks like their scores"):
            method(pc.scores)
    both = pd.DataFrame({"a": DATA["X"], "b": DATA["X"] ** 2})
    joint = fr.fpca(both, n_components=2, scale=True)
    assert_allclose(*(joint.reconstruct(new)["b"].curves.to_matrix() for new in (joint.transform(both), both)))


@pytest.mark.filterwarnings("ignore::funreg.FunregWarning")
@pytest.mark.parametrize("share_of_gaps", [0, 0.2])
def test_two_levels_do_not_depend_on_the_origin_of_the_positions(share_of_gaps):
    subject = np.arange(N) // 3
    values = np.where(RNG.uniform(size=X.shape) < share_of_gaps, np.nan, X + 2 * X[subject])
    near, far = (fr.fpca(fr.Curves(values, origin + 40 * np.arange(12)), groups=subject) for origin in (0, 1.7e12))
    assert_allclose(far.between.eigenvalues[:2], near.between.eigenvalues[:2], rtol=1e-3)
