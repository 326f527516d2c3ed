"""Published data sets and seeded simulations, each as a DataFrame with curve columns.

`load_pbc` and the simulators work offline. The other loaders download a file on first use, check its hash and
cache it; if the environment variable `FUNREG_DATA` names a folder, they look there first.
"""

from funreg.datasets.children import load_gait, load_growth
from funreg.datasets.cohorts import load_nhanes, load_prostate, load_sofa
from funreg.datasets.loaders import (
    load_canadian_weather,
    load_cd4,
    load_drosophila,
    load_dti,
    load_dti2,
    load_fuel,
    load_gasoline,
    load_lick,
    load_mouse_vertebrae,
    load_photometry,
    load_viscosity,
)
from funreg.datasets.pbc import load_pbc
from funreg.datasets.simulators import simulate_fam, simulate_fgam, simulate_flam
from funreg.datasets.single_index import simulate_fame

__all__ = [
    "load_canadian_weather",
    "load_cd4",
    "load_drosophila",
    "load_dti",
    "load_dti2",
    "load_fuel",
    "load_gait",
    "load_gasoline",
    "load_growth",
    "load_lick",
    "load_mouse_vertebrae",
    "load_nhanes",
    "load_pbc",
    "load_photometry",
    "load_prostate",
    "load_sofa",
    "load_viscosity",
    "simulate_fam",
    "simulate_fame",
    "simulate_fgam",
    "simulate_flam",
]
