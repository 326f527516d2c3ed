"""Mixed models of response curves, against the scalar mixed model at each position and against known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import funreg as fr
from tests.cases import T, random_curves, values_of

BUMP = np.exp(-(((T - 0.6) / 0.15) ** 2))
PEAK = int(BUMP.argmax())


def trials(animals=12, sessions=3, repeats=8, seed=0):
    """Animals differ at a peak and not before it, where the trials are also less noisy."""
    rng = np.random.default_rng(seed)
    animal, session = np.divmod(np.arange(animals * sessions).repeat(repeats), sessions)
    n = len(animal)
    x, V = rng.normal(size=n), random_curves(rng, n, T)
    level, slope = rng.normal(size=(2, animals))
    own = 2 * level[animal] + x * (1 + 0.6 * slope[animal] + 0.4 * level[animal])
    own += 0.5 * rng.normal(size=(animals, sessions))[animal, session]
    noise = (0.3 + BUMP) * (0.5 * random_curves(rng, n, T) + 0.5 * rng.normal(size=(n, len(T))))
    curves = {"Y": np.outer(own, BUMP) + noise, "V": V, "Z": V * (1 + np.outer(slope[animal], T)) + noise}
    curves["N"] = rng.poisson(np.exp(1 + 0.5 * np.outer(level[animal], BUMP)))
    columns = {"animal": animal, "session": session, "x": x, "slope": slope[animal]}
    return pd.DataFrame(columns | {name: fr.Curves(values, T) for name, values in curves.items()})


DATA = trials()


def at(j, data=DATA):
    return data.assign(**{name: values_of(data[name])[:, j] for name in "YVZN"})


@pytest.mark.parametrize(
    ("formula", "scalar", "family"),
    [
        ("Y ~ x + (x | animal)", None, "gaussian"),
        ("Y ~ x + (1 | animal/session)", None, "gaussian"),
        ("Z ~ concurrent(V) + (concurrent(V) | animal)", "Z ~ V + (V | animal)", "gaussian"),
        ("N ~ (1 | animal)", None, "poisson"),
    ],
)
def test_the_components_are_those_of_the_scalar_model_at_each_position(formula, scalar, family):
    data = DATA.sample(frac=0.8, random_state=0)
    found = fr.gam(formula, data, family).fit().variance_components(t=T[PEAK])
    expected = fr.gam(scalar or formula, at(PEAK, data), family).fit().variance_components()
    names = ["estimate", "lower", "upper", "share"]
    assert_allclose(found[names], expected[names], atol=2e-3)


def test_they_agree_with_statsmodels_and_follow_the_peak(tmp_path):
    fit = fr.gam("Y ~ x + (1 | animal)", DATA).fit()
    table = fit.variance_components()
    between, within = table["estimate"].to_numpy().reshape(2, -1)
    expected = smf.mixedlm("Y ~ x", at(PEAK), groups="animal").fit()
    assert_allclose([between[PEAK] ** 2, within[PEAK] ** 2], [expected.cov_re.iloc[0, 0], expected.scale], rtol=1e-3)
    assert between[0] < 0.05 * between[PEAK]
    assert f"{between[PEAK]:.3f}" in str(fit.summary())
    assert_allclose(fit.plot_variance_components().axes[0].lines[0].get_ydata(), between)
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(fr.load(tmp_path / "fit").variance_components(), table)


def test_curves_with_gaps_or_at_their_own_times_have_components_too():
    long = DATA["Y"].curves.to_long().sample(frac=0.6, random_state=0)
    jitter = np.random.default_rng(0).uniform(-0.02, 0.02, len(long))
    expected = fr.gam("Y ~ x + (1 | animal)", DATA).fit().variance_components(t=0.6)["estimate"]
    for times in long["t"], long["t"] + jitter:
        fit = fr.gam("Y ~ x + (1 | animal)", DATA.assign(Y=fr.Curves.from_long(long.assign(t=times)))).fit()
        assert_allclose(fit.variance_components(t=0.6)["estimate"], expected, rtol=0.12)


def test_a_slope_on_a_curve_is_found_for_each_level():
    fit = fr.gam("Z ~ concurrent(V) + (0 + concurrent(V) | animal)", DATA).fit()
    new = DATA.drop_duplicates("animal")
    ones, zeros = (fit.predict(new.assign(V=new["V"] * 0 + value)) for value in (1, 0))
    assert_allclose(values_of(ones - zeros), 1 + np.outer(new["slope"], T), atol=0.35)


def test_a_levels_band_reflects_its_own_curves():
    data = trials(8, 1, 60).query("animal > 0 or index < 12")
    fit = fr.gam("Y ~ (1 | animal)", data).fit()
    errors = fit.get_prediction(data.drop_duplicates("animal")).se
    expected = pd.DataFrame(values_of(data["Y"])).groupby(data["animal"].to_numpy()).sem().to_numpy()
    assert_allclose(errors[:, PEAK], expected[:, PEAK], rtol=0.25)
    assert (errors[:, 1] < errors[:, PEAK] / 2).all()


def test_pointwise_is_the_mixed_models_test_at_each_position():
    table = fr.gam("Y ~ x + (x | animal)", DATA).fit().pointwise()
    expected = fr.gam("Y ~ x + (x | animal)", at(PEAK)).fit().f_test("x")
    assert_allclose(table.loc[PEAK, ["f", "df_resid"]], [float(expected.fvalue), expected.df_denom], rtol=1e-3)


def test_a_few_animals_with_many_sessions_have_the_error_of_their_means():
    data = trials(8, 10, 4)
    table = fr.gam("Y ~ (1 | animal/session)", data).fit().effect("Intercept")
    means = pd.DataFrame(values_of(data["Y"])).groupby(data["animal"]).mean()
    assert table["se"][PEAK] == pytest.approx(means[PEAK].sem(), rel=0.15)


@pytest.mark.parametrize(
    "shortcut",
    [
        ("funreg.engine.condensed.FEWEST_IN_CELL", 0, np.inf),
        ("funreg.designs.by_level._FEWEST_FOR_LOOP", 0, np.inf),
        ("funreg.designs.strands.ByStrand", fr.designs.strands.ByStrand, fr.designs.elimination.Elimination),
    ],
    ids=lambda shortcut: shortcut[0],
)
@pytest.mark.parametrize("formula", ["Y ~ x + (1 | animal/session)", "Y ~ x + offset(V) + (1 | animal)"])
def test_the_shortcuts_for_many_trials_change_nothing(shortcut, formula, monkeypatch):
    data = (
        trials(10, 2, 20).sample(frac=0.9, random_state=0).assign(w=lambda data: 1 + data["session"] + data["x"] ** 2)
    )
    readings = []
    for value in shortcut[1:]:
        monkeypatch.setattr(shortcut[0], value)
        fit = fr.gam(formula, data, weights="w").fit()
        tables = fit.effect("x"), fit.effect("re(animal)"), fit.smooth_table
        readings.append(np.concatenate([table.to_numpy(float).ravel() for table in tables]))
    assert_allclose(*readings, rtol=1e-4, atol=1e-6)
