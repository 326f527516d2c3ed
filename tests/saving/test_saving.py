import datetime as dt
import io
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import funreg as fr
from funreg.saving.archive import FORMAT, schema_of
from tests.cases import CORRELATED, FORMULAS, with_responses
from tests.saving.samples import DATA, EVERY_KIND, KINDS, SINCE_FORMAT_2, readings, samples_of, thinned_readings

FIT = fr.gam("y ~ I(x + 1) + s(z)", DATA).fit()
quiet = pytest.mark.filterwarnings("ignore::funreg.FunregWarning")

IN_A_NEW_PROCESS = """
import pickle, sys, pathlib
import funreg as fr
from tests.saving.samples import DATA, readings
answers = {}
for path in pathlib.Path(sys.argv[1]).glob("*.funreg"):
    result = fr.load(path)
    answers[path.stem] = readings(result, DATA.head(9)), str(result.summary() if hasattr(result, "summary") else result)
pathlib.Path(sys.argv[1], "answers").write_bytes(pickle.dumps(answers))
"""


def round_trip(result, folder):
    result.save(folder / "fit.funreg")
    return fr.load(folder / "fit.funreg")


@quiet
@pytest.mark.parametrize("model", ["every kind", "gam", "boost"])
def test_a_new_process_reads_the_same(model, tmp_path):
    if model == "gam":
        results = [fr.gam(formula, DATA).fit() for formula in FORMULAS + CORRELATED]
    elif model == "boost":
        results = [fr.boost(formula, DATA).fit(10).bootstrap(2, seed=0) for formula in FORMULAS]
    else:
        results = [make(with_responses(DATA)) for make in EVERY_KIND.values()]
    for number, result in enumerate(results):
        result.save(tmp_path / f"{number}.funreg")
    command = [sys.executable, "-W", "ignore", "-c", IN_A_NEW_PROCESS, tmp_path]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
    answers = pickle.loads((tmp_path / "answers").read_bytes())
    for number, result in enumerate(results):
        (got, text), want = answers[str(number)], readings(result, DATA.head(9))
        assert text == str(result.summary() if hasattr(result, "summary") else result)
        assert got.keys() == want.keys()
        for name in want:
            assert_allclose(got[name], want[name], rtol=1e-9, atol=1e-12, err_msg=f"{result!r}: {name}")


@quiet
@pytest.mark.parametrize(
    ("version", "kind"),
    [(version, kind) for version, kinds in enumerate([KINDS, KINDS | SINCE_FORMAT_2, EVERY_KIND], 1) for kind in kinds],
)
def test_a_released_format_opens_whole(version, kind, tmp_path):
    folder = samples_of(version)
    result = fr.load(folder / f"{kind}.funreg")
    expected = json.loads((folder / "expected.json").read_text(encoding="utf-8"))[kind]
    for again in (result, round_trip(result, tmp_path), pickle.loads(pickle.dumps(result))):
        got = thinned_readings(again, fr.load(folder / "new.data"))
        for name, values in expected.items():
            assert_allclose(got[name], values, rtol=1e-6, atol=1e-9, err_msg=name)
    assert result.plot().axes
    assert not hasattr(result, "summary") or result.formula[:5] in result._repr_html_()


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_the_samples_hold_every_record(version):
    found = set()
    for path in samples_of(version).glob("*.funreg"):
        with zipfile.ZipFile(path) as archive:
            found |= {entry["class"] for entry in json.loads(archive.read("manifest.json"))["objects"]}
    later = {"RandomSlopes"} if version < 3 else set()  # a term that states its own record is in every schema
    assert found == set(schema_of(version).records) - later


LABELS = {
    "dates": pd.date_range("2024-01-01", periods=120),
    "zoned": pd.date_range("2024-01-01", periods=120, tz="Europe/Paris"),
    "plain dates": pd.Index([dt.date(2024, 1, 1) + dt.timedelta(day) for day in range(120)]),
    "spans": pd.to_timedelta(np.arange(120), unit="h"),
    "periods": pd.period_range("2024-01", periods=120, freq="M"),
    "intervals": pd.interval_range(0, 120),
    "categories": pd.CategoricalIndex([f"s{j}" for j in range(120)], name="who"),
    "pairs": pd.MultiIndex.from_product([range(60), ["a", "b"]], names=["id", None]),
}


@pytest.mark.parametrize("kind", LABELS)
def test_levels_and_row_labels_of_any_type(kind, tmp_path):
    data = DATA.assign(level=LABELS[kind][DATA["site"]].to_numpy()).set_axis(LABELS[kind])
    fit = fr.gam("y ~ x + re(level)", data).fit()
    loaded = round_trip(fit, tmp_path)
    assert_allclose(loaded.predict(data), fit.fittedvalues)
    assert loaded.fittedvalues.index.equals(data.index)


def test_expressions_that_only_compute_are_saved(tmp_path):
    from numpy import arctan  # noqa: F401
    from scipy import special  # noqa: F401

    shift, cuts = 2.5, [0, 0.5, 1]  # noqa: F841
    terms = "bs(x, df=4) + arctan(v + shift) + special.expit(site) + pd.cut(z, cuts) + C(g, Treatment('b'))"
    fit = fr.gam(f"y ~ {terms} + X.curves.integrate() + np.where(hit > 0, z, 0)", DATA).fit()
    assert_allclose(round_trip(fit, tmp_path).predict(DATA), fit.fittedvalues)


@pytest.mark.parametrize(
    ("term", "culprit"),
    [("mine(x)", "mine"), ("x.apply(lambda a: a + 1)", "apply"), ("np.vectorize(abs)(x)", "np.vectorize")],
)
def test_a_formula_that_needs_the_users_code_says_so(term, culprit, tmp_path):
    def mine(values):
        return values**2

    with pytest.raises(fr.FunregError, match=f"{culprit}.*column of the data"):
        fr.gam(f"y ~ {term}", DATA).fit().save(tmp_path / "fit.funreg")
    assert not list(tmp_path.iterdir())


def test_what_needs_the_training_data_says_so(tmp_path):
    loaded = round_trip(FIT, tmp_path)
    for call in (lambda: loaded.resid_response, lambda: loaded.predict(which="terms"), lambda: loaded.model.fit()):
        with pytest.raises(fr.FunregError, match="needs the training data"):
            call()


def rewritten(folder, change):
    """FIT's file with `change(name, content)` applied to each member."""
    FIT.save(folder / "good.funreg")
    with zipfile.ZipFile(folder / "good.funreg") as good, zipfile.ZipFile(folder / "bad.funreg", "w") as bad:
        for name in good.namelist():
            if (content := change(name, good.read(name))) is not None:
                bad.writestr(name, content)
    return folder / "bad.funreg"


def test_a_newer_file_is_named(tmp_path):
    path = rewritten(tmp_path, lambda name, content: content.replace(b'"version": 3', b'"version": 4'))
    with pytest.raises(fr.FunregError, match=r"bad\.funreg has format 4.*Upgrade"):
        fr.load(path)


def test_a_damaged_file_is_named(tmp_path):
    FIT.save(tmp_path / "good.funreg")
    good, path = (tmp_path / "good.funreg").read_bytes(), tmp_path / "bad.funreg"
    flipped = [good[:at] + bytes([good[at] ^ 0xFF]) + good[at + 1 :] for at in range(0, len(good), len(good) // 150)]
    for content in [b"", good[: len(good) // 2], pickle.dumps([1]), *flipped]:
        path.write_bytes(content)
        try:
            assert_allclose(fr.load(path).params, FIT.params)  # the byte was one that nothing reads
        except fr.FunregError as error:
            assert "bad.funreg is damaged" in str(error)
    with pytest.raises(fr.FunregError, match="damaged"):
        fr.load(rewritten(tmp_path, lambda name, content: None if name.endswith("3.npy") else content))


@pytest.mark.parametrize(
    "expression",
    [
        "open('{marker}', 'w')",
        "np.save('{marker}', x)",
        "x.to_csv('{marker}')",
        "x.__class__",
        "[x for x in x]",
        "I(np)",
    ],
)
def test_a_file_cannot_bring_code(expression, tmp_path):
    code = expression.format(marker=(tmp_path / "marker.npy").as_posix()).encode()
    with pytest.raises(fr.FunregError, match="holds no code"):
        fr.load(rewritten(tmp_path, lambda name, content: content.replace(b"I(x + 1)", code))).predict(DATA)
    assert not (tmp_path / "marker.npy").exists()


def test_a_file_cannot_bring_other_classes_or_pickles(tmp_path):
    np.save(pickled := io.BytesIO(), np.array([{}], dtype=object))
    changes = [
        lambda name, content: content.replace(b'"class": "Family"', b'"class": "Popen"'),
        lambda name, content: pickled.getvalue() if name.endswith("0.npy") else content,
    ]
    for change in changes:
        with pytest.raises(fr.FunregError, match="damaged"):
            fr.load(rewritten(tmp_path, change))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    FIT.save(path := tmp_path / "fit.funreg")
    before = path.read_bytes()

    def full_disk(*args, **options):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match=r"fit\.funreg"):
        FIT.save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("formula", ["y ~ af(X) + g", "Y ~ x"])
def test_a_fit_from_dask(formula, tmp_path):
    dd = pytest.importorskip("dask.dataframe")
    fit = fr.gam(formula, dd.from_pandas(DATA, npartitions=2)).fit()
    loaded = round_trip(fit, tmp_path)
    assert loaded.summary().as_text() == fit.summary().as_text()
    assert_allclose(loaded.get_prediction(DATA).se, fit.get_prediction(DATA).se)
