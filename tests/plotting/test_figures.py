"""What a figure says: its words, dates, rugs, panels and colours. The data are simulated."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose, assert_array_equal

import funreg as fr
from funreg.plotting import draw_effect, panels
from funreg.plotting.survival import draw_survival

DAYS = pd.date_range("2023-01-01", periods=12, freq="MS", name="visit")


def simulate(n=120):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 12))
    data = pd.DataFrame({"z": rng.uniform(size=n), "age": rng.normal(size=n), "g": rng.choice(["a", "b"], n)})
    data["X"] = fr.Curves(X, pd.Index(range(12), name="hour"))
    data["D"] = fr.Curves(X, DAYS)
    data["when"] = DAYS[0] + pd.to_timedelta(300 * data["z"], unit="D")
    data["y"] = X[:, :5].sum(axis=1) + data["age"] + rng.normal(size=n)
    return data.assign(ill=rng.choice(["no", "yes"], n), count=rng.poisson(3, n), time=rng.exponential(size=n))


DATA = simulate()


def words(label):
    return " ".join(label.split())


def rug_of(ax):
    (rug,) = (one for one in ax.collections if one.get_label() == "_rug")
    return np.array(rug.get_segments())[:, 0, 0]


def shows_2023(axis):
    """matplotlib counts days from 1970."""
    is_in_range = min(axis.get_view_interval()) > 19340 and max(axis.get_view_interval()) < 19740
    return is_in_range and any("2023" in label.get_text() for label in axis.get_ticklabels())


@pytest.fixture(scope="module")
def fit():
    return fr.gam("y ~ age + g + s(z) + lf(X)", DATA).fit()


@pytest.mark.parametrize(
    ("formula", "family", "scale"),
    [
        ("y ~", "gaussian", "effect on y"),
        ("ill ~", "binomial", "effect on log odds of ill = yes"),
        ("z ~", "beta", "effect on logit of mean z"),
        ("count ~", "poisson", "effect on log mean of count"),
        ("count ~ offset(z) +", "poisson", "effect on log rate of count"),
        ("Surv(time, count > 1) ~", "cox", "log hazard ratio"),
    ],
)
def test_axes_name_the_positions_the_scale_and_the_band(formula, family, scale):
    (ax,) = fr.gam(f"{formula} lf(X, k=5)", DATA, family).fit().plot(alpha=0.1, band="simultaneous").axes
    assert ax.get_xlabel() == "hour"
    assert words(ax.get_ylabel()) == f"{scale} per unit of X × hour (90% simultaneous band)"


def test_each_linear_predictor_has_its_own_forest():
    axes = fr.gam("y ~ age + z", DATA, sigma="~ g").fit().plot().axes
    assert [ax.get_xlabel().split("\n")[0] for ax in axes] == ["effect on y", "effect on log σ of y"]


def test_curves_come_first_and_coefficients_share_a_panel(fit):
    axes = fit.plot().axes
    assert [ax.get_title() for ax in axes] == ["lf(X)", "s(z)", "Coefficients"]
    assert [label.get_text() for label in axes[2].get_yticklabels()] == ["age", "g: a", "g: b"]
    assert_allclose(axes[2].lines[0].get_xdata(), [fit.params["age"], np.nan, fit.params["g[T.b]"]])
    assert_allclose(axes[2].collections[0].get_segments()[0][:, 0], fit.conf_int().loc["age"])


def test_terms_that_are_named_or_given_axes_keep_their_own_panels(fit):
    assert [ax.get_title() for ax in fit.plot(ax=panels(4)[1]).axes] == ["age", "g", "s(z)", "lf(X)"]
    assert [ax.get_title() for ax in fit.plot(["g", "age"]).axes] == ["g", "age"]
    assert fit.plot(["g", "age"], ax=panels(1)[1]).axes[0].get_title() == "Coefficients"


def test_regions_are_shaded(fit):
    ax = fit.plot("lf(X)", mark_regions=True).axes[0]
    spans = [ax.transData.inverted().transform(patch.get_extents())[:, 0] for patch in ax.patches]
    assert len(spans)
    assert_allclose(spans, fit.regions("lf(X)")[["start", "end"]], atol=1e-9)


def test_a_rug_is_bounded_and_hides_no_gap_or_outlier():
    rng = np.random.default_rng(0)
    z = np.append(rng.uniform(size=5000), [2.5, 4.0])
    fit = fr.gam("y ~ s(z, k=4)", {"y": rng.normal(size=len(z)), "z": z}).fit()
    marks = rug_of(fit.plot().axes[0])
    assert len(marks) <= 501
    assert np.isin(marks, z).all()
    assert np.abs(z[:, None] - marks).min(axis=1).max() < 4 / 500
    assert len(fit.plot(rug=False).axes[0].collections) == 1


def test_each_level_has_its_own_rug_in_memory_and_in_dask():
    dd = pytest.importorskip("dask.dataframe")
    table = DATA[["y", "z", "g", "D"]]
    sources = table, dd.from_pandas(table, npartitions=3)
    here, there = (fr.gam("y ~ lf(D, k=5) + s(z, by=g, k=4)", source).fit().plot().axes for source in sources)
    assert np.isin(rug_of(here[2]), table.query("g == 'b'")["z"]).all()
    assert_array_equal(rug_of(here[2]), rug_of(there[2]))
    assert shows_2023(there[0].xaxis)


def test_dates_and_rugs_survive_saving(tmp_path):
    fit = fr.gam("y ~ lf(D, k=5) + s(when, k=4)", DATA).fit()
    fit.save(tmp_path / "fit.funreg")
    axes = fr.load(tmp_path / "fit.funreg").plot().axes
    assert [ax.get_xlabel() for ax in axes] == ["visit", "when"]
    assert all(shows_2023(ax.xaxis) for ax in axes)
    assert_array_equal(rug_of(axes[1]), rug_of(fit.plot().axes[1]))
    fr.fpca(DATA["D"]).save(tmp_path / "pc.funreg")
    assert shows_2023(fr.load(tmp_path / "pc.funreg").plot("mean").axes[0].xaxis)


def test_every_plot_of_a_dated_response_shows_dates():
    fit = fr.gam("curve(D, k=5) ~ age", DATA).fit()
    figures = fit.plot("age"), fit.plot_fitted(0), fit.plot_residual_covariance(), fit.predict(DATA[:3]).curves.plot()
    assert all(shows_2023(figure.axes[0].xaxis) for figure in figures)
    assert shows_2023(fit.diagnose().plot().axes[3].yaxis)
    assert fit.plot("age", t="2023-03-01").axes[0].get_title() == "age at visit = 2023-03-01"


def test_the_positions_keep_their_name_through_pandas_and_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    long = pd.DataFrame({"id": [1, 1, 2, 2, 3, 3], "seen": DAYS[:6], "value": [1.0, 2, 3, 4, 5, 6]})
    curves = fr.Curves.from_long(long, t="seen")
    pd.DataFrame({"X": pd.concat([np.log(curves), curves[::-1]])}).to_parquet(tmp_path / "curves.parquet")
    ax = pd.read_parquet(tmp_path / "curves.parquet")["X"].curves.plot().axes[0]
    assert ax.get_xlabel() == "seen"
    assert shows_2023(ax.xaxis)


def test_times_of_day_and_time_zones():
    wide = pd.DataFrame([[1, 2, 3]], columns=["08:00", "12:00", "16:00"])
    ax = fr.Curves.from_wide(wide).curves.plot().axes[0]
    assert "12:00" in [label.get_text() for label in ax.get_xticklabels()]
    hours = pd.date_range("2024-06-01 08:00", periods=3, freq="2h", tz="Asia/Tokyo")
    ax = pd.Series(fr.Curves([[1, 2, 3]], hours)).curves.plot().axes[0]
    assert "10:00\n01 Jun" in [label.get_text() for label in ax.get_xticklabels()]
    assert ax.get_xlabel() == "date (Asia/Tokyo)"


def test_many_curves_are_drawn_as_their_quantiles():
    values = np.random.default_rng(0).normal(size=(1200, 4))
    values[:300, 1] = np.nan
    curves = pd.Series(fr.Curves(values))
    ax = curves.curves.plot().axes[0]
    assert_allclose(ax.lines[0].get_ydata(), np.nanmedian(values, axis=0))
    outer = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(outer), np.unique(np.nanquantile(values, [0.05, 0.95], axis=0)))
    assert len(curves.curves.plot(max_curves=7).axes[0].lines) == 7
    quarters = curves.curves.plot(by=np.arange(1200.0)).axes[0]
    assert quarters.get_legend().get_texts()[3].get_text() == "900 to 1199"
    assert_allclose(quarters.lines[3].get_ydata(), np.median(values[900:], axis=0))


def test_sparse_curves_are_pooled_in_bins():
    rng = np.random.default_rng(0)
    long = pd.DataFrame({"id": np.arange(3000) // 3, "t": rng.uniform(size=3000)}).eval("value = 2 * t")
    curves = fr.Curves.from_long(long)
    x, y = curves.curves.plot(kind="quantiles").axes[0].lines[0].get_data()
    assert_allclose(y, 2 * x, atol=0.02)
    cells = curves.curves.plot(kind="heatmap").axes[0].collections[0].get_array()
    assert_allclose(cells.mean(axis=0), [0.2, 0.6, 1, 1.4, 1.8], atol=0.03)


def test_a_heat_map_is_sorted_by_level_and_then_by_mean():
    curves = pd.Series(fr.Curves([[5, 6], [1, np.nan], [3, 4], [0, 0]]))
    ax = curves.curves.plot(by=["a", "b", "a", None], kind="heatmap").axes[0]
    assert_array_equal(ax.collections[0].get_array().filled(np.nan), [[3, 4], [5, 6], [1, np.nan], [0, 0]])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b", "missing"]


@pytest.mark.parametrize(("style", "count"), [("default", 40), ("grayscale", 8)])
def test_any_number_of_levels_have_their_own_colours(style, count):
    levels = [f"level {i}" for i in range(count)]
    table = pd.DataFrame({"level": np.repeat(levels, 2), "t": [0, 1] * count, "estimate": 1.0, "survival": 1.0})
    with plt.style.context(style):
        _, axes = panels(3)
        DATA["X"][:count].curves.plot(axes[0], by=levels)
        draw_effect(axes[1], table, ["t", "level"], title="", discrete={"level"})
        draw_survival(axes[2], table, "level", "")
    assert [len({to_hex(line.get_color()) for line in ax.lines[:count]}) for ax in axes] == [count] * 3
