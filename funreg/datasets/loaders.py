"""Data sets that stay with their publishers, and are downloaded on first use."""

from typing import Any

import numpy as np
import pandas as pd

from funreg.curves import Curves
from funreg.curves.coerce import as_numbers
from funreg.datasets import files
from funreg.errors import check_between, check_choice

# As grouped by Chiou and Li (2007).
_ZYGOTIC_GENES = (
    *("CG2916", "CG4602", "CG7269", "CG1078", "CG1745", "CG10417", "CG8606", "CG14722", "CG15634", "CG16901"),
    *("CG11988", "CG14025", "CG12750", "CG13096", "CG7288", "CG7626", "CG9839", "CG5175", "CG9506", "CG1677"),
    "CG1378",
)


def _curves(matrix: Any, grid: Any = None) -> Curves:
    return Curves(np.array(as_numbers(matrix), order="C"), grid)


def _text(values: Any) -> list[str]:
    return [str(value) for value in np.asarray(values)]


def _subjects(numbers: Any) -> list[str]:
    """Ids as text, so that formulas treat them as levels."""
    return [f"s{int(number)}" for number in numbers]


def load_dti() -> pd.DataFrame:
    """Fractional anisotropy along two brain tracts, in 382 scans of 100 MS patients and 42 controls.

    From Goldsmith et al. (2011), JCGS 20, 830-851, through R's `refund` (GPL >= 2). The MRI/DTI data were
    collected at Johns Hopkins University and the Kennedy-Krieger Institute.

    Returns
    -------
    DataFrame
        `id`, `visit`, `visit_time` (days since the first), `n_scans`, `case` (1 for multiple sclerosis),
        `sex`, `pasat` (a cognitive score; missing for controls), and curves on [0, 1] with gaps: `cca`
        (corpus callosum, 93 points) and `rcst` (right corticospinal tract, 55 points).

    Examples
    --------
    >>> baseline = load_dti().query("visit == 1")  # doctest: +SKIP
    """
    raw = files.read("DTI.RData")
    return pd.DataFrame(
        {
            "id": _subjects(raw["ID"]),
            "visit": np.asarray(raw["visit"], dtype=int),
            "visit_time": np.asarray(raw["visit.time"], dtype=int),
            "n_scans": np.asarray(raw["Nscans"], dtype=int),
            "case": np.asarray(raw["case"], dtype=int),
            "sex": _text(raw["sex"]),
            "pasat": as_numbers(raw["pasat"]),
            "cca": _curves(raw["cca"]),
            "rcst": _curves(raw["rcst"]),
        }
    )


def load_dti2() -> pd.DataFrame:
    """Diffusivity along two brain tracts, in 340 scans of 100 MS patients.

    From Swihart, Goldsmith and Crainiceanu (2014), Technometrics 56, 483-493, through R's `refund`
    (GPL >= 2). The data were collected at Johns Hopkins University and the Kennedy-Krieger Institute.

    Returns
    -------
    DataFrame
        `id` (numbered differently from `load_dti`), `visit`, `pasat`, and curves on [0, 1] with gaps: `cca`
        (mean diffusivity, 93 points) and `rcst` (parallel diffusivity, 55 points).

    Examples
    --------
    >>> baseline = load_dti2().query("visit == 1")  # doctest: +SKIP
    """
    raw = files.read("DTI2.RData")
    return pd.DataFrame(
        {
            "id": _subjects(raw["id"]),
            "visit": np.asarray(raw["visit"], dtype=int),
            "pasat": as_numbers(raw["pasat"]),
            "cca": _curves(raw["cca"]),
            "rcst": _curves(raw["rcst"]),
        }
    )


def load_gasoline() -> pd.DataFrame:
    """Octane numbers and near-infrared spectra of 60 gasoline samples.

    From Kalivas (1997), Chemometrics and Intelligent Laboratory Systems 37, 255-259, through R's `refund`
    (GPL >= 2).

    Returns
    -------
    DataFrame
        `octane`, and the curves `nir` at 900, 902, ..., 1700 nm.

    Examples
    --------
    >>> load_gasoline()["nir"].curves.plot()  # doctest: +SKIP
    """
    raw = files.read("gasoline.RData")
    return pd.DataFrame(
        {"octane": raw["octane"], "nir": _curves(raw["NIR"], pd.Index(np.arange(900, 1701, 2), name="nm"))}
    )


def load_cd4() -> pd.DataFrame:
    """CD4 cell counts of 366 people with HIV, each measured a few times.

    From Goldsmith, Greven and Crainiceanu (2013), Biometrics 69, 41-51, through R's `refund` (GPL >= 2).

    Returns
    -------
    DataFrame
        `id`, and the sparse curves `cd4` over months -18 to 42 since seroconversion.

    Examples
    --------
    >>> np.log(load_cd4()["cd4"]).curves.plot()  # doctest: +SKIP
    """
    counts = _curves(files.read("cd4.RData"), pd.Index(np.arange(-18, 43), name="month"))
    return pd.DataFrame({"id": _subjects(range(1, len(counts) + 1)), "cd4": counts})


def load_viscosity(max_time: float | None = 509) -> pd.DataFrame:
    """Viscosity of a curing resin in 64 runs of an experiment with five two-level factors.

    From Wolfgang Raffelt, Technical University of Munich, and Brockhaus et al. (2015), Statistical
    Modelling 15, 279-300, through R's `FDboost` (GPL-2).

    Parameters
    ----------
    max_time : float or None
        The last second to keep. The default is the paper's; None keeps all, up to 849.

    Returns
    -------
    DataFrame
        The factors `T_C`, `T_A`, `T_B`, `rspeed` and `mflow` (Categorical: "low", "high"), and the curves
        `logvis`, log viscosity over seconds, with gaps.

    Examples
    --------
    >>> viscosity = load_viscosity()  # doctest: +SKIP
    >>> viscosity["logvis"].curves.plot(by=viscosity["T_C"])  # doctest: +SKIP
    """
    limit = np.inf if max_time is None else check_between("max_time", max_time, 11)
    raw = files.read("viscosity.RData")
    kept = raw["timeAll"] <= limit
    names = ("T_C", "T_A", "T_B", "rspeed", "mflow")
    factors = {name: pd.Categorical(_text(raw[name]), ["low", "high"]) for name in names}
    logvis = _curves(np.log(as_numbers(raw["visAll"])[:, kept]), pd.Index(raw["timeAll"][kept], name="second"))
    return pd.DataFrame({**factors, "logvis": logvis})


def load_fuel() -> pd.DataFrame:
    """Heat values and two spectra of 129 fossil fuel samples, at every tenth wavelength of the full spectra.

    From Siemens AG and Fuchs, Scheipl and Greven (2015), CSDA 81, 38-51, through R's `FDboost` (GPL-2).

    Returns
    -------
    DataFrame
        `heat`, `h2o` (humidity), `h2o_fit` (humidity predicted from the spectra), and curves over nm:
        `nir` (231 points) and `uvvis` (134 points).

    Examples
    --------
    >>> load_fuel()["uvvis"].curves.plot()  # doctest: +SKIP
    """
    raw = files.read("fuelSubset.RData")
    return pd.DataFrame(
        {
            "heat": raw["heatan"],
            "h2o": raw["h2o"],
            "h2o_fit": raw["h2o.fit"],
            "nir": _curves(raw["NIR"], pd.Index(raw["nir.lambda"], name="nm")),
            "uvvis": _curves(raw["UVVIS"], pd.Index(raw["uvvis.lambda"], name="nm")),
        }
    )


def load_canadian_weather() -> pd.DataFrame:
    """Average daily temperature and precipitation at 35 Canadian weather stations.

    From Ramsay and Silverman (2005), Functional Data Analysis, 2nd edition, through R's `fda` (GPL >= 2).

    Returns
    -------
    DataFrame
        `place`, `province`, `region`, `lat` (degrees north), `lon` (degrees east, so negative), and curves
        over days 0.5 to 364.5: `temp` (°C), `precip` (mm) and `logprecip` (the publishers' base-10
        logarithm, which is finite on dry days).

    Examples
    --------
    >>> weather = load_canadian_weather()  # doctest: +SKIP
    >>> weather["temp"].curves.plot(by=weather["region"])  # doctest: +SKIP
    """
    raw = files.read("CanadianWeather.rda")
    north, west = np.asarray(raw["coordinates"]).T
    daily = zip(("temp", "precip", "logprecip"), np.asarray(raw["dailyAv"]).T, strict=True)
    return pd.DataFrame(
        {
            **{name: _text(raw[name]) for name in ("place", "province", "region")},
            "lat": north,
            "lon": -west,
            **{name: _curves(matrix, pd.Index(np.arange(365) + 0.5, name="day")) for name, matrix in daily},
        }
    )


def load_drosophila(genes: str = "zygotic") -> pd.DataFrame:
    """Gene expression over the embryo and pupa stages of the fruit fly.

    From Arbeitman et al. (2002), Science 297, 2270-2275, through R's `ARTIVA` (GPL >= 2).

    Parameters
    ----------
    genes : {"zygotic", "all"}
        The 21 zygotic genes as grouped by Chiou and Li (2007), or all 4,028.

    Returns
    -------
    DataFrame
        `gene`, and the curves `embryo` (31 points) and `pupa` (18 points). Their positions count the time
        points, which are unevenly spaced in hours.

    Examples
    --------
    >>> load_drosophila()["embryo"].curves.plot()  # doctest: +SKIP
    """
    check_choice("set of genes", genes, ("zygotic", "all"))
    raw = files.read("drosophila.rda")
    names, times = (_text(raw.coords[dimension]) for dimension in raw.dims)
    table = pd.DataFrame({"gene": names})
    for stage, initial in (("embryo", "E"), ("pupa", "M")):  # M for metamorphosis
        matrix = np.asarray(raw)[:, [time.startswith(initial) for time in times]]
        table[stage] = _curves(matrix, pd.Index(np.arange(matrix.shape[1]) + 1, name="time point"))
    if genes == "all":
        return table
    return table.iloc[[names.index(gene) for gene in _ZYGOTIC_GENES]].reset_index(drop=True)


def load_mouse_vertebrae() -> pd.DataFrame:
    """Outlines of the second thoracic vertebra of 76 mice.

    From Paul O'Higgins and David Johnson, and Dryden and Mardia (1998), Statistical Shape Analysis, through
    R's `shapes` (GPL-2).

    Returns
    -------
    DataFrame
        `id`, `group` ("control", or bred to be "large" or "small"), and the curves `x` and `y` at points 1
        to 60 around the outline, as digitised: neither aligned nor evenly spaced.

    Examples
    --------
    >>> mice = load_mouse_vertebrae().query("group != 'control'")  # doctest: +SKIP
    """
    raw = files.read("mice.rda")
    groups = [{"c": "control", "l": "large", "s": "small"}[code] for code in _text(raw["group"])]
    x, y = (_curves(raw["outlines"][:, axis].T, pd.Index(np.arange(1, 61), name="point")) for axis in (0, 1))
    return pd.DataFrame({"id": _subjects(range(1, len(groups) + 1)), "group": groups, "x": x, "y": y})


def load_lick() -> pd.DataFrame:
    """Dopamine release and licking around a reward, in 2,120 trials of eight mice.

    From Jeong et al. (2022), Science 378, eabq6740, through R's `fastFMM` (GPL >= 3).

    Returns
    -------
    DataFrame
        `id` (the mouse), `session`, `trial`, `iri` (the interval between rewards), the lick rates `lick_rate_050`,
        `lick_rate_100`, `lick_rate_150` and `lick_rate_200`, and two curves at the samples 1 to 43 of a trial:
        `photometry` (the fibre photometry signal) and `lick` (1 where the mouse licked).

    Examples
    --------
    >>> first = load_lick().query("session == 1")  # doctest: +SKIP
    """
    raw = files.read("lick.rda")
    columns: dict[str, Any] = {"id": _text(raw["id"])}
    columns |= {name: np.asarray(raw[name], dtype=int) for name in ("session", "trial")}
    columns |= {str(name): as_numbers(raw[name]) for name in raw if name == "iri" or name.startswith("lick_rate")}
    columns |= {name: _curves(raw[name], pd.Index(np.arange(1, 44), name="sample")) for name in ("photometry", "lick")}
    return pd.DataFrame(columns)


def load_photometry() -> pd.DataFrame:
    """Dopamine release around two cues, in 690 trials of seven mice.

    From Jeong et al. (2022), Science 378, eabq6740, as prepared by Loewinger et al. (eLife 95802; CC0).

    Returns
    -------
    DataFrame
        `id` (the mouse), `session`, `trial` (missing where `cs` is 1), `cs` (0 for the cue that predicts a reward, and
        1 for the other) and the curve `signal`, at 25 Hz from −2 to 2.96 seconds. The cue comes near zero.

    Examples
    --------
    >>> rewarded = load_photometry().query("cs == 0")  # doctest: +SKIP
    """
    raw = files.read("binary.csv")
    seconds = pd.Index(np.arange(-50, 75) / 25, name="seconds")
    signal = _curves(raw[[f"photometry.{sample}" for sample in range(1, 126)]], seconds)
    return raw[["id", "session", "trial", "cs"]].assign(id=_subjects(raw["id"]), signal=signal)
