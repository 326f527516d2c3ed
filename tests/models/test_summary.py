"""Names and levels stay text in every format."""

import csv
import io
from html.parser import HTMLParser

import pytest
from statsmodels.iolib.summary import Summary

import funreg as fr
from tests.cases import make_data

DATA = make_data()
LEVELS = {"a": "#1", "b": "<b>5%, & \\up", "c": '$x_1$ "{q}"'}
FIT = fr.gam("y ~ g + `=a` + te(z, v, k=3)", DATA.assign(g=DATA["g"].map(LEVELS), **{"=a": DATA["x"]})).fit()
NAMES = [f"g[T.{LEVELS['b']}]", f"g[T.{LEVELS['c']}]", "te(z, v)"]


def test_text():
    summary = FIT.summary()
    assert isinstance(summary, Summary)
    assert all(name in summary.as_text() for name in [*NAMES, "Dep. Variable", "AIC"])
    assert len({len(line) for line in summary.as_text().splitlines() if line.startswith("===")}) == 1


def test_html():
    cells, parser = [], HTMLParser()
    parser.handle_data = lambda text: cells.append(text.strip())
    parser.feed(FIT.summary()._repr_html_())
    assert set(NAMES) <= set(cells)


def test_latex():
    latex = FIT.summary().as_latex()
    assert r"g{[}T.\textless{}b\textgreater{}5\%, \& \textbackslash{}up{]}" in latex
    assert r"\$x\_1\$" in latex
    assert r"y \textasciitilde{} g" in latex


def test_csv():
    rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(FIT.summary().as_csv())) if row}
    assert set(NAMES) <= set(rows)
    assert float(rows["'=a"][0]) == pytest.approx(FIT.params["=a"], rel=1e-3)


def test_plot():
    figure = FIT.plot("g")
    figure.canvas.draw()
    assert r'\$x_1\$ "{q}"' in [label.get_text() for label in figure.axes[0].get_xticklabels()]
