import json

import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from funreg import Curves, datasets
from funreg.datasets import files
from funreg.errors import FunregError
from tests.published import needs, published

needs_all_data = needs(*files._FILES)


def test_pbc_has_one_row_for_each_patient():
    pbc = datasets.load_pbc()
    assert (len(pbc), pbc["n_visits"].sum(), pbc["drug"].sum()) == (312, 1945, 158)
    assert_array_equal(pbc["bili"][0].grid, [0, 192])
    assert_array_equal(pbc["bili"][0].values, [14.5, 21.3])
    assert pbc.loc[0, ["sex", "status", "futime", "died"]].tolist() == ["f", "dead", 400, 1]


def test_the_pbc_cohort_of_james_and_silverman():
    pbc = datasets.load_pbc(max_day=800, min_visits=4)
    assert [(pbc["died"] == 1).sum(), (pbc["died"] == 0).sum(), pbc["died"].isna().sum()] == [31, 130, 13]
    assert pbc["bili"].curves.grid.max() <= 800
    assert pbc["bili"].array.storage.counts().min() == 4
    with pytest.raises(FunregError, match="No patient"):
        datasets.load_pbc(min_visits=99)


@needs("manifest.json")
def test_urls_and_hashes_match_the_manifest():
    for entry in json.loads(published("manifest.json").read_text(encoding="utf-8")).values():
        assert (files.url_of(entry["file"]), files._FILES[entry["file"]][1]) == (
            entry["url"],
            entry["sha256"],
        )


@pytest.mark.parametrize(
    ("loader", "table"),
    [
        ("dti", "dti_baseline"),
        ("dti", "dti_ms_visits"),
        *((name, name) for name in ("gasoline", "fuel", "viscosity", "canadian_weather", "drosophila")),
    ],
)
@needs_all_data
@needs("../tables/dti_baseline.csv")
def test_loaders_match_the_reference_tables(loader, table):
    loaded, expected = getattr(datasets, f"load_{loader}")(), pd.read_csv(published(f"../tables/{table}.csv"))
    if loader == "dti":
        loaded = expected[["id", "visit"]].merge(loaded)
    for name in dict.fromkeys(label.split("@")[0] for label in expected):
        if loaded[name].dtype == "curves":
            curves = Curves.from_wide(expected, name).curves
            assert_allclose(loaded[name].curves.grid, curves.grid, rtol=1e-9)
            assert_allclose(loaded[name].curves.to_matrix(), curves.to_matrix(), rtol=1e-6, atol=1e-6)
        else:
            assert loaded[name].tolist() == pytest.approx(expected[name].tolist(), nan_ok=True)


@needs("manifest-2.json", "gait.rda", "growth.rda")
def test_gait_and_growth():
    manifest = json.loads(published("manifest-2.json").read_text(encoding="utf-8"))
    for entry in (manifest["gait"], manifest["growth"]):
        assert (files.url_of(entry["file"]), files._FILES[entry["file"]][1]) == (entry["url"], entry["sha256"])
    gait = datasets.load_gait()
    assert len(gait) == 39
    assert_allclose(gait["knee"].curves.grid, np.arange(0.025, 1, 0.05))
    assert [gait[joint][1].values[:3].tolist() for joint in ("hip", "knee")] == [[47, 46, 42], [16, 25, 28]]
    growth = datasets.load_growth().set_index("id")
    assert growth["sex"].value_counts().to_dict() == {"female": 54, "male": 39}
    assert_array_equal(growth["height"].curves.grid[[0, 1, -1]], [1, 1.25, 18])
    assert [growth["height"][name].values[-1] for name in ("boy01", "girl01")] == [195.1, 158.9]


@needs_all_data
def test_the_other_published_sets():
    cd4 = datasets.load_cd4()["cd4"].curves
    assert (cd4.to_matrix().shape, len(cd4.to_long())) == ((366, 61), 1888)
    assert cd4.to_long()["value"].min() > 0
    assert datasets.load_dti2()["id"].nunique() == 100
    assert datasets.load_dti().query("case == 0")["pasat"].isna().all()
    assert datasets.load_viscosity(None)["logvis"].curves.grid[-1] == 849
    assert len(datasets.load_drosophila("all")) == 4028
    lick = datasets.load_lick()
    assert (len(lick), lick["id"].nunique(), set(lick["lick"].curves.to_long()["value"])) == (2120, 8, {0, 1})
    mice = datasets.load_mouse_vertebrae()
    assert mice["group"].value_counts().to_dict() == {"control": 30, "large": 23, "small": 23}
    assert (mice["x"][0].values[0], mice["y"][0].values[0]) == (228, 121)


@needs("manifest-3.json", "binary.csv", "../tables/photometry.csv")
def test_photometry():
    entry = json.loads(published("manifest-3.json").read_text(encoding="utf-8"))["photometry"]
    assert (files.url_of(entry["file"]), files._FILES[entry["file"]][1]) == (entry["url"], entry["sha256"])
    loaded, table = datasets.load_photometry(), pd.read_csv(published("../tables/photometry.csv"))
    expected = Curves.from_wide(table, "signal").curves
    assert_allclose(loaded["signal"].curves.grid, expected.grid, atol=1e-12)
    assert_allclose(loaded["signal"].curves.to_matrix(), expected.to_matrix(), rtol=5e-4)  # the table has four digits
    assert (loaded["id"].nunique(), loaded["cs"].tolist()) == (7, table["cs"].tolist())


@needs_all_data
def test_the_cohorts():
    nhanes = datasets.load_nhanes()
    assert (len(nhanes), nhanes["died"].sum(), nhanes["psu"].nunique()) == (2978, 783, 60)
    assert_allclose(nhanes["activity"][0].values[2:5], [0.5547, 3.9694, 5.1018], atol=1e-4)
    prostate = datasets.load_prostate()
    assert prostate["type"].value_counts(sort=False).to_dict() == {"normal": 162, "enlarged": 156, "cancer": 336}
    assert set(prostate.groupby(["id", "type"], observed=True).size()) == {2}
    sofa = datasets.load_sofa()
    assert len(sofa) == 520 and (sofa["sofa"].curves.to_long().groupby("id")["t"].max() == sofa["los"]).all()


def made_up(*shape):
    return 1.0 + np.arange(np.prod(shape)).reshape(shape)


def test_loaders_lay_out_made_up_files(monkeypatch):
    """Covers the loaders where the published files are absent."""
    two, text = np.array([1, 2]), ["low", "high"]
    tracts = {
        "visit": two,
        "pasat": np.ma.masked_equal(two, 1),
        "cca": made_up(2, 93),
        "rcst": made_up(2, 55),
    }
    genes = {"gene": ["other", *datasets.loaders._ZYGOTIC_GENES], "time": ["E1", "E2", "L1", "M1", "M2"]}
    contents = {
        "DTI.RData": {**tracts, "sex": text, **dict.fromkeys(["ID", "visit.time", "Nscans", "case"], two)},
        "DTI2.RData": {**tracts, "id": two},
        "gasoline.RData": {"octane": two, "NIR": made_up(2, 401)},
        "cd4.RData": made_up(2, 61),
        "viscosity.RData": {"visAll": made_up(2, 3), "timeAll": np.array([11, 509, 519])}
        | dict.fromkeys(["T_C", "T_A", "T_B", "rspeed", "mflow"], text),
        "fuelSubset.RData": dict.fromkeys(["heatan", "h2o", "h2o.fit", "nir.lambda", "uvvis.lambda"], two)
        | {"NIR": made_up(2, 2), "UVVIS": made_up(2, 2)},
        "CanadianWeather.rda": {"coordinates": made_up(2, 2), "dailyAv": made_up(365, 2, 3)}
        | dict.fromkeys(["place", "province", "region"], text),
        "drosophila.rda": xarray.DataArray(made_up(22, 5), genes, list(genes)),
        "lick.rda": dict.fromkeys(["session", "trial", "iri", "lick_rate_050"], two)
        | {"id": text, "photometry": made_up(2, 43), "lick": made_up(2, 43)},
        "binary.csv": pd.DataFrame(made_up(2, 125), columns=[f"photometry.{j}" for j in range(1, 126)]).assign(
            **dict.fromkeys(["id", "session", "trial", "cs"], two)
        ),
        "mice.rda": {"group": ["l", "s"], "outlines": made_up(60, 2, 2)},
        "data_analysis_ns.Rds": {f"TLAC_{j}": 120 * j * two for j in range(1, 13)}
        | dict.fromkeys(["SEQN", "Age", "BMI", "permth_exm", "mortstat", "wtmec4yr_adj", "SDMVSTRA", "SDMVPSU"], two)
        | dict.fromkeys(["Gender", "Race", "SmokeCigs", "MobilityProblem"], pd.Categorical(text)),
        "sofa.RData": dict.fromkeys(["death", "los", "age", "male", "Charlson"], two - 1) | {"SOFA": made_up(2, 3)},
        "prostate.rda": {"type": two, "MZ": 1000 * made_up(2, 3)}
        | {"intensity": xarray.DataArray(made_up(2, 3), {"dim_0": ["X1A", "X1b_2"]}, ["dim_0", "dim_1"])},
    }
    monkeypatch.setattr(files, "read", contents.get)
    assert_array_equal(datasets.load_dti()["pasat"], [np.nan, 2])
    assert datasets.load_dti2()["id"].tolist() == ["s1", "s2"]
    assert datasets.load_gasoline()["nir"].curves.grid[-1] == 1700
    assert datasets.load_cd4()["cd4"].curves.grid[0] == -18
    assert_allclose(datasets.load_viscosity()["logvis"][1].values, np.log([4, 5]))
    assert_array_equal(datasets.load_fuel()["uvvis"][1].values, [3, 4])
    assert_array_equal(datasets.load_canadian_weather()["precip"][1].values[:2], [5, 11])
    assert_array_equal(datasets.load_drosophila()["pupa"][0].values, [9, 10])
    assert_array_equal(datasets.load_lick()["photometry"][1].values[:2], [44, 45])
    assert datasets.load_photometry()["signal"][1].values[50] == 176
    assert_array_equal(datasets.load_mouse_vertebrae()["y"][0].values[:2], [3, 7])
    assert_array_equal(datasets.load_nhanes()["activity"][1].values[:2], [2, 4])
    assert datasets.load_sofa()["sex"].tolist() == ["female", "male"]
    assert datasets.load_prostate()[["id", "type"]].to_numpy().tolist() == [["X1", "normal"], ["X1", "enlarged"]]
