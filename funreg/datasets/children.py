"""Published data on how children walk and grow. They too are downloaded on first use."""

import numpy as np
import pandas as pd

from funreg.curves import Curves
from funreg.datasets import files


def load_gait() -> pd.DataFrame:
    """The angles of the hip and the knee of 39 children, over one gait cycle.

    From Ramsay and Silverman (2005), Functional Data Analysis, through R's `fda` (GPL >= 2).

    Returns
    -------
    DataFrame
        `id`, and the curves `hip` and `knee`, in degrees, at 20 shares of the cycle from 0.025 to 0.975.

    Examples
    --------
    >>> angles = load_gait()[["hip", "knee"]]  # doctest: +SKIP
    """
    raw = files.read("gait.rda")
    grid = pd.Index(np.asarray(raw["dim_0"]).astype(float), name="share of the cycle")
    hip, knee = np.array(np.asarray(raw).T, dtype=float, order="C")
    ids = [str(name) for name in np.asarray(raw["dim_1"])]
    return pd.DataFrame({"id": ids, "hip": Curves(hip, grid), "knee": Curves(knee, grid)})


def load_growth() -> pd.DataFrame:
    """The heights of 39 boys and 54 girls in the Berkeley Growth Study.

    From Tuddenham and Snyder (1954), through R's `fda` (GPL >= 2).

    Returns
    -------
    DataFrame
        `id`, `sex`, and `height` in cm at 31 ages from 1 to 18 years: quarterly to 2, yearly to 8, then twice a year.

    Examples
    --------
    >>> girls = load_growth().query("sex == 'female'")  # doctest: +SKIP
    """
    raw = files.read("growth.rda")
    boys, girls = raw["hgtm"], raw["hgtf"]
    heights = np.array(np.hstack([boys, girls]).T, dtype=float, order="C")
    return pd.DataFrame(
        {
            "id": [str(name) for part in (boys, girls) for name in np.asarray(part["dim_1"])],
            "sex": ["male"] * boys.shape[1] + ["female"] * girls.shape[1],
            "height": Curves(heights, pd.Index(np.asarray(raw["age"], dtype=float), name="age")),
        }
    )
