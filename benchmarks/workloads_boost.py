"""The boosting workloads. Each function builds its data and returns the call to be timed."""

import warnings
from collections.abc import Callable

import funreg as fr


def workload_e() -> Callable[[], object]:
    """500 curves of 100 points on two 8 x 8 surfaces: 2,000 iterations, then as many in each of 10 bootstraps."""
    data = fr.datasets.simulate_flam(500, n_points=100, seed=1)

    def run() -> object:
        model = fr.boost("curve(Y, k=8) ~ lf(X1, k=8) + lf(X2, k=8)", data)
        with warnings.catch_warnings(action="ignore", category=fr.FunregWarning):  # the risk may still be falling
            return model.fit(2000), model.cv(2000, "bootstrap", 10, seed=1)

    return run


def workload_f() -> Callable[[], object]:
    """Stability selection among the 16 terms of the viscosity median regression, on 100 half-samples."""
    data = fr.datasets.load_viscosity()

    def run() -> object:
        model = fr.boost("logvis ~ (T_C + T_A + T_B + rspeed + mflow) ** 2", data, loss="absolute")
        return model.stability_selection(q=5, pfer=2, n_pairs=50, seed=1)

    return run
