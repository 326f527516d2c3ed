import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from funreg import Curves
from funreg.errors import FunregError
from funreg.plotting import draw_effect, panels, plot_curves

T = np.linspace(0, 1, 6)


def draw(bands=True, mask=None, **coordinates):
    table = pd.DataFrame(index=[0])
    if coordinates:
        table = pd.MultiIndex.from_product(coordinates.values(), names=list(coordinates)).to_frame(index=False)
    estimate, se = np.cos(np.arange(len(table))), 0.5 if bands else np.nan
    table = table.assign(estimate=estimate, se=se, lower=estimate - 2 * se, upper=estimate + 2 * se)
    figure, (ax,) = panels(1)
    draw_effect(ax, table, list(coordinates), title=r"$\bad$", labels={"t": "day"}, discrete={"g"}, mask=mask)
    figure.draw_without_rendering()  # fails if a label is taken for mathematics
    return ax, estimate


def test_panels_use_the_given_axes():
    figure, axes = plt.subplots(2, 2)
    assert panels(3, axes) == (figure, list(axes.flat)[:3])
    with pytest.raises(FunregError, match="2 panels"):
        panels(2, axes[0, 0])
    outer = plt.figure()
    assert panels(1, outer.subfigures(1, 2)[0].subplots())[0] is outer


def test_points():
    ax, _ = draw()
    assert_allclose(ax.collections[0].get_segments()[0][:, 1], [0, 2])
    ax, estimate = draw(g=["b", "a"])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["b", "a"]
    assert_allclose(ax.lines[0].get_ydata(), estimate)
    ax, estimate = draw(g=range(50), bands=False)
    assert_allclose(ax.lines[0].get_ydata(), np.sort(estimate))


@pytest.mark.parametrize("bands", [True, False])
def test_a_line(bands):
    ax, estimate = draw(t=T, bands=bands)
    assert_allclose(ax.lines[0].get_xydata(), np.c_[T, estimate])
    assert (ax.get_xlabel(), len(ax.collections)) == ("day", bands)


def test_a_line_for_each_level():
    ax, estimate = draw(t=T, g=["_first", r"$\bad$"])
    assert_allclose(ax.lines[1].get_ydata(), estimate[1::2])
    assert len(ax.get_legend().get_texts()) == len(ax.collections) == 2
    ax, _ = draw(g=range(30), t=T)
    assert len(ax.lines) >= 30
    assert not ax.collections
    assert ax.get_legend() is None


def test_a_surface_is_centred_at_zero_and_masked():
    ax, _ = draw(s=10 * T, t=T[:4], mask=np.repeat(T > 0.5, 4))
    filled = ax.collections[0]
    assert_allclose(filled.levels, -filled.levels[::-1], atol=1e-12)
    assert_allclose(np.vstack([path.vertices for path in filled.get_paths()]).max(axis=0), [4, 0.6])
    assert (ax.get_ylabel(), len(ax.figure.axes)) == ("day", 2)
    assert draw(s=T, t=T, mask=np.ones(36, dtype=bool))[0].get_xlabel() == "s"
    with pytest.raises(FunregError, match="one panel"):
        draw(s=T, t=T, g=["a"])


def test_gaps_break_lines_and_lone_points_show():
    (line,) = plot_curves(Curves([[1, np.nan, 2, 3], [np.nan] * 4]), lw=3).axes[0].lines
    assert_array_equal(line.get_ydata(), [1, np.nan, 2, 3])
    assert line.get_markevery() == [True, False, False, False]
    assert line.get_linewidth() == 3


def test_sparse_curves_are_joined():
    lines = plot_curves(Curves([[1, *[np.nan] * 8, 2]])).axes[0].lines
    assert_array_equal(lines[0].get_xydata(), [[0, 1], [1, 2]])


def test_many_curves_are_thinned_and_coloured_by_number():
    figure = plot_curves(np.ones((60, 3)), by=np.arange(60), max_curves=20)
    assert len(figure.axes[0].lines) == 20
    assert figure.axes[0].get_title("right") == "20 of 60 curves"
    assert len(figure.axes) == 2
    with pytest.raises(FunregError, match="one value for each"):
        plot_curves(np.ones((2, 3)), by="g")
