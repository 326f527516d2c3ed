"""The Python examples in the README and the documentation run, and so does each vignette at a small size."""

import os
import re
import runpy
import shutil
import sys
from functools import partial
from pathlib import Path

import pytest

from funreg.families import FAMILIES
from funreg.terms import RECIPES, TERMS

ROOT = Path(__file__).parents[1]
PAGES = [
    path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if "```python" in path.read_text(encoding="utf-8")
]
LESSONS = [ROOT / "docs/tutorial.md", *ROOT.glob("docs/recipes/*.md")]  # their text blocks are output
VIGNETTES = sorted(ROOT.glob("vignettes/[!_]*.py"))
pytestmark = pytest.mark.filterwarnings("ignore::funreg.FunregWarning")


def examples(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def skip_without_data(code):
    if re.search(r"load_(?!pbc)\w+\(", code) and not os.environ.get("FUNREG_DATA"):
        pytest.skip("needs the published data sets: set FUNREG_DATA")


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_examples_run(page, tmp_path, monkeypatch, request, capsys):
    skip_without_data("".join(examples(page)))
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "data/pbcseq.csv", tmp_path)  # the tutorial reads it
    for registry, name in [(RECIPES, "peak"), (TERMS, "Peak"), (FAMILIES, "geometric")]:
        request.addfinalizer(partial(registry.pop, name, None))  # what the contributor's guide adds
    namespace = {"__name__": "__main__"}
    for code in examples(page):
        exec(compile(code, str(page), "exec"), namespace)
    assert "fr" in namespace
    if page in LESSONS:
        printed = "".join(f"{line.rstrip()}\n" for line in capsys.readouterr().out.splitlines())
        for shown in examples(page, "text"):
            assert shown in printed


def test_the_readme_shows_what_its_example_prints(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(examples(ROOT / "README.md")[0], {})
    printed = [line.rstrip() for line in capsys.readouterr().out.strip("\n").splitlines()]
    assert "\n".join(printed) in (ROOT / "README.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("script", VIGNETTES, ids=lambda path: path.stem)
def test_vignette_runs(script, tmp_path, monkeypatch):
    skip_without_data(script.read_text(encoding="utf-8"))
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(sys, "argv", [str(script), "--quick", "--out", str(tmp_path)])
    runpy.run_path(str(script), run_name="__main__")
    assert list(tmp_path.glob(f"{script.stem}_*.png"))
