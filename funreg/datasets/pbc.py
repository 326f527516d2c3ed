"""The Mayo Clinic trial in primary biliary cirrhosis, which ships with funreg."""

from pathlib import Path

import numpy as np
import pandas as pd

from funreg.curves import Curves
from funreg.errors import FunregError, check_between, check_integer

_LABORATORY = ("bili", "albumin", "protime", "ast", "alk_phos", "platelet", "chol")
_FIVE_YEARS = 5 * 365.25


def load_pbc(max_day: float | None = None, min_visits: int = 1) -> pd.DataFrame:
    """Laboratory values over time and survival of 312 patients with primary biliary cirrhosis.

    From Fleming and Harrington (1991), through R's `survival` package (LGPL >= 2). Needs no download.

    Parameters
    ----------
    max_day : float, optional
        Keep only the visits up to this day. Set it when predicting `died`: the whole record runs for up to
        14 years, so that late visits give the outcome away.
    min_visits : int
        Keep only the patients with at least this many visits by `max_day`. James and Silverman (2005) use
        `max_day=800, min_visits=4`.

    Returns
    -------
    DataFrame
        One row for each patient:

        - `id`, `age` (years), `sex` ("f" or "m"), `drug` (1 for D-penicillamine, 0 for placebo);
        - `futime`, the days of follow-up, and `status` at its end: "alive", "transplant" or "dead";
        - `died`: 1 for death within five years, 0 if followed for longer, and NaN if follow-up ended
          earlier, alive or with a transplant;
        - `n_visits`, and sparse curves over days since enrolment: `bili` (bilirubin), `albumin`, `protime`
          (prothrombin time), `ast`, `alk_phos`, `platelet` and `chol` (cholesterol).

    Examples
    --------
    >>> pbc = load_pbc(max_day=800, min_visits=4)
    >>> len(pbc), int(pbc["died"].sum())
    (174, 31)
    """
    here = Path(__file__).parent
    folder = here / "data" if (here / "data").is_dir() else here.parents[1] / "data"  # a wheel, or a checkout
    visits = pd.read_csv(folder / "pbcseq.csv").rename(columns={"alk.phos": "alk_phos", "trt": "drug"})
    if max_day is not None:
        visits = visits[visits["day"] <= check_between("max_day", max_day)]
    visits = visits.assign(n_visits=visits.groupby("id")["day"].transform("size"))
    visits = visits[visits["n_visits"] >= check_integer("min_visits", min_visits)]
    if visits.empty:
        raise FunregError(f"No patient has {min_visits} visits. Lower min_visits or raise max_day.")

    patients = visits.groupby("id")[["age", "sex", "drug", "futime", "status", "n_visits"]].first()
    patients["status"] = patients["status"].map({0: "alive", 1: "transplant", 2: "dead"})
    early_end = np.where(patients["status"] == "dead", 1.0, np.nan)
    patients.insert(5, "died", np.where(patients["futime"] > _FIVE_YEARS, 0.0, early_end))
    for name in _LABORATORY:
        patients[name] = Curves.from_long(visits, id="id", t="day", value=name)
    return patients.reset_index()
