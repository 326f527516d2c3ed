"""Finding, downloading and reading the published data files."""

import hashlib
import os
import time
from pathlib import Path
from typing import Any

import pandas as pd

from funreg.errors import FunregError

_HOST = "https://raw.githubusercontent.com"

_PAUSES = (0.5, 2.0, 4.0)  # seconds before each further try: past a hiccup, yet soon over on a machine that is offline
_PASSING = (408, 425, 429)  # the HTTP statuses below 500 that ask the client to try again

# The pinned commit of each R package, then the package and SHA-256 of each file.
_COMMITS = {
    "refund": "309db7775d521ade1f1a7fe1ea9c7dd5785b553d",
    "FDboost": "ff059dceb66e886ffd6dd5974e484e063a5aa97e",
    "fda": "b21dd5c1e007887bfe15b1bc4f21ee8f6b7040a7",
    "ARTIVA": "9bf6b00de98286b809ccf4b583a84b04129b454f",
    "fastFMM": "98ec3e6fd39f2b54952639e6f65009783eeaec76",
    "gamair": "20804247f3efe7d4fd296be1cb5b6aa496ddd897",
    "rnhanesdata": "b67cff02c33744dff7eb7400c7d42bbc4011ca31",
    "photometry_FLMM": "6139fc14acd3f0f8d60608f9d8850fe19f240e61",
    "shapes": "450a6306f3516703147c784b6e3d63aa66c6c5fb",
}
_FILES = {
    "DTI.RData": ("refund", "eebc9c1d5f24d9dd392ebd41a6735552eea42f620f370426c7a0495c0af80ea3"),
    "DTI2.RData": ("refund", "87c7c52ac88f472863a5a68813228243962aad9694715499c2dcf99185ac37b5"),
    "gasoline.RData": ("refund", "0c3ac77e1dcf842f98d2f31612b64692a6afca1729ea25718d05b59cdbf193c7"),
    "sofa.RData": ("refund", "7bd6511fe7550c5b4019621fdf548eebc7a626ffcd92a03d61fb50c1d86b157a"),
    "cd4.RData": ("refund", "522449708e1f85d77e4feb5409426b61c4ebc40d1caa5d007585ca92ac53d084"),
    "viscosity.RData": ("FDboost", "d0203ae887ac2ff92bcff0f3b52df0ca4aaadf7fa69b52c0b5cb9dc285f15196"),
    "fuelSubset.RData": ("FDboost", "04ca0f5137585a923ac6ef518cc588431c628ea82d9e5a24bfc32552351093a8"),
    "CanadianWeather.rda": ("fda", "ab141788e5267cbb84fde9e107d59bf8c8e1c1230aecbe6bce61d30ac3771b75"),
    "gait.rda": ("fda", "17380291310b5280ef94e29d89fed14a9a9261783089bcc37cda7ec2c4e05a03"),
    "growth.rda": ("fda", "c060bcd755598a42ca2e30dff86479d45e4f9552901d3fbf5e7d88d86cb3ab45"),
    "drosophila.rda": ("ARTIVA", "d3370305424546fbab5ba4877db856fa6c2649791797506ad4bba39168ea6fdb"),
    "lick.rda": ("fastFMM", "874b0ea5329d32ef28b4891eb344eaef537aa2291439f9eb43ad4fdce9910e6c"),
    "binary.csv": ("photometry_FLMM", "db92c36f5c45961e442cd0d807f99f9677e81014c8fa181a5f41d22790ec8b56"),
    "mice.rda": ("shapes", "ba0576964e653e546b83672bebc6808ddcc64289df6136b6dbdd191e9b61b21c"),
    "prostate.rda": ("gamair", "3507706c8b897130d11ba5841d398c1233d4704ab4703f27012893db138771e4"),
    "data_analysis_ns.Rds": ("rnhanesdata", "e19e0fc5d4f9ae195b2076e41a028aca8a5eaf9b9f187ed4a178e93d6aa4ceda"),
}
_PLACES = {  # the owner and folder, for a package that is not on CRAN
    "rnhanesdata": ("andrew-leroux", "vignettes"),
    "photometry_FLMM": ("gloewing", "Tutorials/Photometry%20FLMM%20Guide%20Part%20I"),
}


class DataUnavailableError(FunregError, OSError):
    """A data file that is neither on this machine nor can be downloaded."""


def url_of(name: str) -> str:
    """Where a file is published."""
    package = _FILES[name][0]
    owner, folder = _PLACES.get(package, ("cran", "data"))
    return f"{_HOST}/{owner}/{package}/{_COMMITS[package]}/{folder}/{name}"


def fetch(name: str) -> Path:
    """The path of a checked copy of a file: in `FUNREG_DATA`, else in the cache, else downloaded to it."""
    digest = _FILES[name][1]
    folder = os.environ.get("FUNREG_DATA")
    if folder and (local := Path(folder).expanduser() / name).is_file():
        if hashlib.sha256(local.read_bytes()).hexdigest() != digest:
            raise DataUnavailableError(
                f"{local} is damaged or another version: its SHA-256 is not {digest}. Replace it with {url_of(name)}."
            )
        return local

    import pooch

    cache = pooch.os_cache("funreg")
    pauses = list(_PAUSES)
    while True:
        try:
            downloader = pooch.HTTPDownloader(timeout=30)
            return Path(pooch.retrieve(url_of(name), f"sha256:{digest}", name, cache, downloader=downloader))
        except (OSError, ValueError) as error:  # pooch raises ValueError for a wrong hash
            cause, may_pass = _diagnosis(error)
            if not may_pass or not pauses:
                where = folder or f"{cache}, or in a folder named by the environment variable FUNREG_DATA"
                raise DataUnavailableError(
                    f"Could not get {name} ({cause}). Download {url_of(name)} and put it in {where}"
                    f"{' (FUNREG_DATA)' if folder else ''}."
                ) from error
        time.sleep(pauses.pop(0))


def _diagnosis(error: Exception) -> tuple[str, bool]:
    """Why a download failed, and whether another try may succeed."""
    if (response := getattr(error, "response", None)) is not None and response.status_code >= 400:
        status = response.status_code
        return f"HTTP {status} {response.reason or ''}".strip(), status >= 500 or status in _PASSING
    if "SHA256" in str(error):  # as when the transfer was cut short
        return "the download has the wrong SHA-256", True
    is_network = hasattr(error, "request")  # the others come from the disk
    return type(error).__name__ if is_network else f"{type(error).__name__}: {error}", is_network


def read(name: str) -> Any:
    """The one object in an R data file, with lists and data frames as dicts and factors as Categoricals.

    A CSV file gives a DataFrame.
    """
    path = fetch(name)
    if name.endswith(".csv"):
        return pd.read_csv(path)

    import rdata

    constructors: Any = {
        "factor": rdata.conversion.DEFAULT_CLASS_MAP["factor"],
        "data.frame": _as_it_is,  # rdata's own data frames cannot hold matrix columns
        "AsIs": _as_it_is,
    }
    if name.endswith(".Rds"):
        return rdata.read_rds(path, constructor_dict=constructors, default_encoding="ascii")
    (content,) = rdata.read_rda(path, constructor_dict=constructors, default_encoding="ascii").values()
    return content


def _as_it_is(value: Any, attributes: Any) -> Any:
    return value
