"""Figures under the user's settings of matplotlib and NumPy."""

import io
import re
import shutil

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.text import Text

from funreg.plotting import panels, text
from tests.plotting.gallery import FIGURES, draw


@pytest.mark.parametrize("name", FIGURES)
def test_under_usetex_every_label_is_spelled_for_latex_once(name):
    with plt.rc_context({"text.usetex": True}), np.errstate(all="raise"):
        labels = {one.get_text() for one in draw(name).findobj(Text)}
    literal = [label for label in labels if label and not label.startswith(("$\\mathdefault", "{\\fontfamily"))]
    assert literal
    for label in literal:
        assert label.isascii() and "textbackslash" not in label
        assert not re.search(r"(?<!\\)[%#&_$]|[<>]", label)


@pytest.mark.skipif(not (shutil.which("latex") and shutil.which("dvipng")), reason="needs LaTeX and dvipng")
def test_latex_sets_a_label_whole():
    with plt.rc_context({"text.usetex": True}):
        figure, (ax,) = panels(1)
        ax.set_axis_off()
        short, whole = (ax.text(0, 0, text(label)) for label in ("95", "95% band of TNF-α_1 ≥ $5"))
        try:
            figure.text(0, 0, "plain").get_window_extent()
        except RuntimeError:
            pytest.skip("LaTeX lacks the packages that matplotlib needs")
        figure.savefig(io.BytesIO())
        assert whole.get_window_extent().width > 8 * short.get_window_extent().width


@pytest.mark.parametrize("name", [name for name in FIGURES if name not in ("on a surface", "heat map")])
def test_every_line_stands_out_from_a_dark_background(name):
    with plt.style.context("dark_background"):
        axes = draw(name).axes
        contrasts = [
            np.abs(np.subtract(to_rgb(line.get_color()), to_rgb(ax.get_facecolor()))).max()
            for ax in axes
            for line in ax.lines
        ]
        assert axes and min(contrasts, default=1) >= 0.25


@pytest.mark.parametrize("style", ["seaborn-v0_8-poster", "fivethirtyeight"])
def test_large_type_leaves_room_for_the_panels(style):
    with plt.style.context(style):
        figure = draw("gam")
        figure.canvas.draw()
    assert min(ax.get_position().width for ax in figure.axes[:4]) > 0.15


def test_a_dollar_is_escaped_only_where_matplotlib_would_parse_it():
    with plt.rc_context({"text.parse_math": False}):
        assert text("US$") == "US$"


def test_under_usetex_dates_are_plain_text():
    with plt.rc_context({"text.usetex": True}):
        ticks = [label.get_text() for label in draw("levels").axes[0].get_xticklabels()]
    assert "01 Jan\n2024" in ticks
