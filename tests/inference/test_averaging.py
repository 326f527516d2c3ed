"""Averaging over smoothing parameters, against sums over refits. All data are simulated."""

import numpy as np
import pandas as pd
import pytest

import funreg as fr

T = np.linspace(0, 1, 41)
WEIGHTS = np.r_[0.5, np.ones(39), 0.5] / 40


def wave(seed, height=1.0, n=150):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 20)) / np.arange(1, 21) @ (np.sqrt(2) * np.cos(np.pi * np.outer(range(20), T)))
    eta = X * WEIGHTS @ (height * np.sin(2 * np.pi * T))
    data = {"X": fr.Curves(X), "z": rng.uniform(size=n), "g": np.arange(n) % 15, "y": eta + rng.normal(size=n)}
    return pd.DataFrame(data).assign(yes=eta > rng.logistic(size=n))


@pytest.mark.parametrize(
    ("formula", "family"), [("y ~ lf(X)", "gaussian"), ("y ~ lf(X) + re(g)", "gaussian"), ("yes ~ lf(X)", "binomial")]
)
@pytest.mark.parametrize("seed", [0, 1])
def test_it_is_the_mixture_of_the_fits_at_each_smoothing_parameter(formula, family, seed):
    model = fr.gam(formula, wave(seed, height=1 if family == "gaussian" else 2), family)
    best = model.fit()
    start = best._fit.information.diagonal().mean()
    fits = [model.fit(sp=best.sp.to_dict() | {"lf(X)": sp}) for sp in start * np.geomspace(1e-9, 1e7, 70)]
    criteria = np.array([fit._fit.estimate.criterion for fit in fits])
    weights = np.exp(criteria.min() - criteria) * np.abs(np.gradient([fit.edf.sum() for fit in fits]))
    tables = [fit.effect("lf(X)") for fit in fits]
    mean = np.average([table["estimate"] for table in tables], 0, weights)
    se = np.average([table["se"] ** 2 + (table["estimate"] - mean) ** 2 for table in tables], 0, weights) ** 0.5

    fit = model.fit(average=True)
    table = fit.effect("lf(X)")
    assert np.abs((table["estimate"] - mean) / se).max() < 0.1
    assert np.allclose(table["se"], se, rtol=0.1)
    assert fit.edf.sum() == pytest.approx(np.average([one.edf.sum() for one in fits], 0, weights), abs=0.15)
    assert fit.deviance == pytest.approx(np.sum(fit.resid_deviance**2))
    assert fit.smooth_table["pvalue"].equals(best.smooth_table["pvalue"])


def test_it_covers_a_wave_that_reml_flattens_and_the_summary_says_so():
    covered = []
    for seed in range(25):
        model = fr.gam("y ~ lf(X)", wave(seed))
        fits = model.fit(), model.fit(average=True)
        tables = [fit.effect("lf(X)") for fit in fits]
        covered.append([np.mean(np.abs(x["estimate"] - np.sin(2 * np.pi * T)) < 1.97 * x["se"]) for x in tables])
        if fits[0].edf["lf(X)"] < 2.1:
            assert "average=True" in fits[0].summary().as_text()
    reml, averaged = np.mean(covered, axis=0)
    assert reml < 0.8 < 0.9 < averaged
    assert "average=True" not in fits[1].summary().as_text()


def test_a_clear_effect_gets_no_advice_and_a_doubtful_one_gets_it_everywhere(tmp_path):
    data = wave(0).assign(y=lambda d: d["y"] + 3 * np.sin(6 * d["z"]))
    assert "average=True" not in fr.gam("y ~ s(z)", data).fit().summary().as_text()
    fit = fr.gam("y ~ s(z) + lf(X)", data).fit()
    fit.save(tmp_path / "fit.funreg")
    for text in (str(fit.diagnose()), fr.load(tmp_path / "fit.funreg").summary().as_text()):
        assert "smoothness of lf(X) in doubt" in " ".join(text.split())


def test_a_column_far_from_zero_changes_nothing():
    data = wave(2)
    near, far = (fr.gam("y ~ lf(X) + z", data.assign(z=data["z"] + shift)).fit(average=True) for shift in (0, 1e6))
    pd.testing.assert_frame_equal(near.effect("lf(X)"), far.effect("lf(X)"), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(("formula", "options"), [("y ~ z", {}), ("y ~ s(z) + re(g)", {"sp": {"s(z)": 1}})])
def test_with_nothing_to_average_it_is_the_usual_fit(formula, options):
    model = fr.gam(formula, wave(0))
    assert np.allclose(model.fit(**options).bse, model.fit(average=True, **options).bse)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ af(X) + s(z)", {"select": True}),
        ("y ~ lf(X) + s(z)", {"groups": "g"}),
        ("y ~ lf(X)", {"method": "GCV", "cov_type": "frequentist"}),
        ("curve(X, k=8) ~ s(z, k=5)", {}),
    ],
)
def test_other_models_are_averaged_and_saved(formula, options, tmp_path):
    data = wave(3, n=90)
    model = fr.gam(formula, data)
    fit = model.fit(average=True, **options)
    fit.save(tmp_path / "fit.funreg")
    ours, usual, loaded = (
        x.get_prediction(data) for x in (fit, model.fit(**options), fr.load(tmp_path / "fit.funreg"))
    )
    assert np.array_equal(ours.se, loaded.se)
    assert 0.9 < np.mean(ours.se) / np.mean(usual.se) < 6
    assert np.sqrt(np.mean(((ours.predicted - usual.predicted) / ours.se) ** 2)) < 1
