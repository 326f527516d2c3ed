"""What the bootstrap over whole curves returns."""

from typing import Any

import pandas as pd

from funreg._typing import Summary
from funreg.inference.bootstrap import Resampled
from funreg.inference.probes import probe_rows
from funreg.models.additive import AdditiveResults
from funreg.models.summary import make_summary


class Bootstrap(AdditiveResults):
    """What `bootstrap` returns: the same fit, whose `effect`, `probe` and `plot` take intervals from the refits.

    Pointwise intervals are percentiles, and simultaneous ones come from the largest standardised deviation. Random
    effects have none.

    Examples
    --------
    >>> import funreg as fr
    >>> fit = fr.gam("Y ~ lf(X1, k=5)", fr.datasets.simulate_flam(40, seed=0)).fit()
    >>> fit.bootstrap(20, seed=0).effect("Intercept", t=0.5).columns.tolist()
    ['t', 'estimate', 'se', 'lower', 'upper']
    """

    _fit: Resampled
    _is_resampled = True

    @property
    def n_resamples(self) -> int:
        """The refits that were kept."""
        return len(self._fit.refits)

    def probe(
        self,
        label: str,
        weight: Any = None,
        /,
        alpha: float = 0.05,
        band: str = "pointwise",
        *,
        contrast: Any = None,
        **coordinates: Any,
    ) -> pd.DataFrame:
        """The fit's `probe`, with the bootstrap's interval."""
        return self._fit.effect(probe_rows(self._fit.layout.part(label), weight, contrast, coordinates), alpha, band)

    def summary(self) -> Summary:
        """What was resampled, and how often."""
        return make_summary(
            "Bootstrap", self.formula, {"Resampled": self._fit.resampled, "Refits": self.n_resamples}, [], []
        )
