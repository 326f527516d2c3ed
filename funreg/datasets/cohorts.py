"""Published data with survival times, stays in hospital or several classes. They too are downloaded on first use."""

import re

import numpy as np
import pandas as pd

from funreg.curves import Curves
from funreg.curves.coerce import as_numbers
from funreg.datasets import files

_MINUTES_IN_BIN = 120


def load_nhanes() -> pd.DataFrame:
    """Physical activity through the day, and survival, of 2,978 Americans aged 50 to 85.

    From NHANES 2003-2006 of the National Center for Health Statistics, as prepared by Leroux et al. (2019),
    Statistics in Biosciences 11, 262-287, through R's `rnhanesdata` (GPL >= 3).

    Returns
    -------
    DataFrame
        One row for each person:

        - `id`, `age`, `sex`, `bmi`, `race`, `smoking`, and `mobility` (1 for any difficulty);
        - `months` of follow-up from the examination, and `died` (1 if it ended in death);
        - the survey's `weight`, adjusted for those left out, and `psu`, its sampling unit;
        - `activity`, the mean of log(1 + count) a minute, at the middle hour of each two-hour bin.

    Examples
    --------
    >>> women = load_nhanes().query("sex == 'female'")  # doctest: +SKIP
    """
    raw = files.read("data_analysis_ns.Rds")
    totals = np.column_stack([as_numbers(raw[f"TLAC_{j}"]) for j in range(1, 13)])
    units = zip(as_numbers(raw["SDMVSTRA"]), as_numbers(raw["SDMVPSU"]), strict=True)
    return pd.DataFrame(
        {
            "id": [f"s{int(number)}" for number in raw["SEQN"]],
            "age": as_numbers(raw["Age"]),
            "sex": [str(sex).lower() for sex in raw["Gender"]],
            "bmi": as_numbers(raw["BMI"]),
            "race": raw["Race"],
            "smoking": raw["SmokeCigs"].rename_categories(str.lower),
            "mobility": np.asarray(raw["MobilityProblem"] == "Any Difficulty", dtype=int),
            "months": as_numbers(raw["permth_exm"]),
            "died": np.asarray(raw["mortstat"], dtype=int),
            "weight": as_numbers(raw["wtmec4yr_adj"]),
            "psu": [f"{stratum:.0f}-{unit:.0f}" for stratum, unit in units],
            "activity": Curves(totals / _MINUTES_IN_BIN, pd.Index(np.arange(1, 24, 2), name="hour")),
        }
    )


def load_prostate() -> pd.DataFrame:
    """654 protein mass spectra of blood from men with a normal prostate, an enlarged one, or cancer.

    From Adam et al. (2002), Cancer Research 62, 3609-3614, through R's `gamair` (GPL >= 2).

    Returns
    -------
    DataFrame
        `id`, which the two spectra of one sample share (the source gives one id to two samples); `type`, in the order
        "normal", "enlarged", "cancer"; and `spectrum`, the intensity at 264 masses from 2 to 20 kDa.

    Examples
    --------
    >>> one_each = load_prostate().drop_duplicates("id")  # doctest: +SKIP
    """
    raw = files.read("prostate.rda")
    codes = np.asarray(raw["type"], dtype=int) - 1
    return pd.DataFrame(
        {
            "id": [re.split("[ABab]", str(name))[0] for name in np.asarray(raw["intensity"]["dim_0"])],
            "type": pd.Categorical.from_codes(codes, ["normal", "enlarged", "cancer"], ordered=True),
            "spectrum": Curves(
                np.array(raw["intensity"], dtype=float, order="C"),
                pd.Index(np.asarray(raw["MZ"])[0] / 1000, name="kDa"),
            ),
        }
    )


def load_sofa() -> pd.DataFrame:
    """Daily organ failure scores of 520 patients with acute lung injury, until each left intensive care or died.

    From Needham et al. (2006), as used by Gellar et al. (2014), through R's `refund` (GPL >= 2).

    Returns
    -------
    DataFrame
        One row for each patient: `death` (1 if in intensive care), `los` (the days of the stay), `age`, `sex`,
        `charlson` (an index of other illnesses), and `sofa`, the score from 0 to 24 on days 1 to `los`. The source
        filled the few missing days of 33 patients.

    Examples
    --------
    >>> load_sofa().shape  # doctest: +SKIP
    (520, 6)
    """
    raw = files.read("sofa.RData")
    scores = np.array(raw["SOFA"], dtype=float, order="C")
    return pd.DataFrame(
        {
            "death": np.asarray(raw["death"], dtype=int),
            "los": np.asarray(raw["los"], dtype=int),
            "age": as_numbers(raw["age"]),
            "sex": np.where(raw["male"], "male", "female"),
            "charlson": as_numbers(raw["Charlson"]),
            "sofa": Curves(scores, pd.Index(np.arange(1, scores.shape[1] + 1), name="day")),
        }
    )
