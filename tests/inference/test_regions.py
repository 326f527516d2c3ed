"""`regions` against the bands of `effect`, closed forms and simulated truths."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import funreg as fr

T = np.linspace(0, 1, 21)
COLUMNS = ["start", "end", "sign"]


def simulate(n=200, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, len(T)))
    z = rng.uniform(size=n)
    g = rng.choice(["a", "b", "c"], n)
    signal = X @ np.sin(2 * np.pi * T) / 4 + np.sin(2 * np.pi * z) * (g == "a")
    Y = np.outer(g == "b", np.maximum(T - 0.5, 0)) * 6 + np.outer(signal, T) + rng.normal(size=X.shape)
    columns = {"X": fr.Curves(X, T), "Y": fr.Curves(Y, T), "z": z, "g": g, "noise": rng.normal(size=n)}
    return pd.DataFrame(columns).assign(y=signal + rng.normal(size=n) / 3)


DATA = simulate()


@pytest.fixture(scope="module")
def fit():
    return fr.gam("y ~ lf(X) + s(z, by=g) + g", DATA).fit()


def assert_agree(regions, band, along):
    """A point is in a region of some sign just if the band there has that sign."""
    signs = np.zeros(len(band))
    for start, end, sign in regions[COLUMNS].to_numpy():
        signs[band[along].between(start, end)] = sign
    assert_allclose(signs, 1.0 * (band["lower"] > 0) - (band["upper"] < 0))


def test_regions_are_those_of_the_simultaneous_band(fit):
    regions = fit.regions("lf(X)")
    assert regions["sign"].tolist() == [1, -1]
    assert regions["start"][0] < 0.25 < regions["end"][0] < 0.5 < regions["start"][1] < 0.75 < regions["end"][1]
    for options in ({}, {"alpha": 0.3}, {"deriv": 1}):
        assert_agree(fit.regions("lf(X)", **options), fit.effect("lf(X)", band="simultaneous", **options), "t")


def test_the_ends_lie_between_the_points_of_any_grid(fit):
    regions = fit.regions("lf(X)")
    assert_frame_equal(regions, fit.regions("lf(X)"), check_exact=True)
    assert_frame_equal(regions, fit.regions("lf(X)", t=[0, 0.3, 1]), check_exact=True)
    band = fit.effect("lf(X)", band="simultaneous")
    multiple = ((band["upper"] - band["estimate"]) / band["se"]).mean()
    at_ends = fit.effect("lf(X)", t=[regions["end"][0], regions["start"][1]])
    assert_allclose(at_ends["estimate"] / at_ends["se"], [multiple, -multiple], rtol=1e-4)
    assert_allclose(
        fit.regions("lf(X)", t=[0.2, 0.8])[["start", "end"]], regions[["start", "end"]].clip(0.2, 0.8), 1e-5
    )


def test_levels_lead_and_an_empty_table_has_its_columns(fit):
    regions = fit.regions("s(z):g", alpha=0.001)
    assert regions.columns.tolist() == ["g", *COLUMNS]
    assert regions[["g", "sign"]].to_numpy().tolist() == [["a", 1], ["a", -1]]
    empty = fit.regions("s(z):g[b]", alpha=0.001)
    assert empty.empty
    assert empty.dtypes.equals(regions.dtypes[COLUMNS])


def test_a_level_has_no_region_beyond_its_own_data():
    data = DATA[(DATA["g"] != "a") | (DATA["z"] < 0.5)].eval("y = noise + 20 * z")
    regions = fr.gam("y ~ g + s(z, by=g)", data).fit().regions("s(z):g[a]")
    assert len(regions)
    assert regions["end"].max() <= data.query("g == 'a'")["z"].max()


def test_a_response_curve_and_its_surfaces():
    fit = fr.gam("Y ~ g + lf(X, k=6, window=(0, None))", DATA[:80]).fit()
    regions = fit.regions("g")
    band = fit.effect("g", band="simultaneous")
    for level in "abc":
        assert_agree(regions[regions["g"] == level], band[band["g"] == level], "t")
    assert regions.query("g == 'b'")["end"].max() == 1
    slices = fit.regions("lf(X)", s=[0.25, 0.75])
    assert slices.columns.tolist() == ["s", *COLUMNS]
    assert len(slices)
    assert (slices["start"] >= slices["s"] - 1e-6).all()  # the window
    with pytest.raises(fr.FunregError, match=r"surface over s and t.*regions\('lf\(X\)', s=0.5\)"):
        fit.regions("lf(X)")
    with pytest.raises(fr.FunregError, match="Leave one free"):
        fit.regions("lf(X)", s=0.2, t=0.5)


def test_classes_lead():
    data = DATA.assign(third=pd.qcut(DATA["y"] + DATA["noise"], 3, ["low", "middle", "high"]))
    fit = fr.gam("third ~ lf(X, k=6)", data, "multinomial").fit()
    regions = fit.regions("lf(X)")
    assert regions.columns.tolist() == ["class", *COLUMNS]
    assert_agree(regions[regions["class"] == "high"], fit.effect("high:lf(X)", band="simultaneous"), "t")


def test_bootstrap_bands_and_the_lack_of_any(fit):
    boosted = fr.boost("y ~ lf(X)", DATA).fit()
    for other in (fit.bootstrap(30, seed=0), boosted.bootstrap(20, seed=0)):
        assert_agree(other.regions("lf(X)"), other.effect("lf(X)", band="simultaneous"), "t")
    with pytest.raises(fr.FunregError, match="has no band"):
        boosted.bootstrap(0).regions("lf(X)")
    with pytest.raises(fr.FunregError, match="not a function"):
        fit.regions("g")


def test_an_index_has_regions_only_if_it_has_an_effect():
    assert fr.fame("y ~ index(X)", DATA).fit().regions("index(X)", z=None)["sign"].tolist() == [-1, 1]
    with pytest.warns(fr.FunregWarning, match="has any effect"):
        regions = fr.fame("noise ~ index(X)", DATA).fit().regions("index(X)")
    assert (len(regions), regions.columns.tolist()) == (0, COLUMNS)


def test_curves_that_do_not_identify_the_effect_give_a_warning():
    data = DATA.assign(X=DATA["X"] - DATA["X"].curves.integrate())
    with pytest.warns(fr.FunregWarning, match="do not identify"):
        fr.gam("y ~ lf(X)", data).fit().regions("lf(X)")


def test_dates_come_back_as_dates():
    first = pd.Timestamp("2024-01-01", tz="Europe/Paris")
    data = DATA.assign(when=first + pd.to_timedelta(100 * DATA["z"], unit="D"))
    dated = fr.gam("y ~ s(when)", data).fit().regions("s(when)")
    plain = fr.gam("y ~ s(z)", data).fit().regions("s(z)")
    assert len(plain)
    assert_allclose((dated["end"] - first) / pd.Timedelta(days=100), plain["end"], atol=1e-4)


def test_a_null_effect_seldom_has_a_region():
    rng = np.random.default_rng(1)
    fits = (fr.gam("y ~ lf(X, k=8)", DATA[:80].assign(y=rng.normal(size=80))).fit() for _ in range(50))
    assert sum(len(fit.regions("lf(X)")) > 0 for fit in fits) <= 6  # of 50 at 5%, more have a chance of 1%
