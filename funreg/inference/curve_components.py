"""The variance components of a response curve: those of a scalar mixed model at each position.

The fit of whole curves gives each random effect one variance and one smoothness, which is enough to weigh the curves.
Real levels differ greatly at some positions and hardly at all at others, so what is reported is estimated at each.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from funreg._blas import single_thread
from funreg._typing import Array
from funreg.bases.splines import thin
from funreg.engine import fit_likelihood
from funreg.errors import FunregError
from funreg.inference.components import VarianceComponents
from funreg.inference.fits import LikelihoodFit
from funreg.inference.new_levels import variances_along
from funreg.layout.at_position import LayoutAt

MOST_POSITIONS = 200  # each of which costs a scalar fit
_MOST_BINS = 30  # for curves at their own times
_LEAST_IN_BIN = 50  # points; and half as many as there are curves, so that most levels have several

Fitted = TypeVar("Fitted", bound=LikelihoodFit)


def positions_of(fit: LikelihoodFit) -> Array:
    """Where the scalar models are fitted: on the grid, or in the middles of bins with equally many distinct times."""
    response = fit.layout.response
    assert response.positions is not None
    if not response.is_ragged:
        return thin(response.positions, MOST_POSITIONS)
    count = int(np.clip(fit.estimate.nobs // max(_LEAST_IN_BIN, fit.n_rows // 2), 1, _MOST_BINS))
    return np.unique(np.quantile(response.positions, (np.arange(count) + 0.5) / count, method="nearest"))


def fit_at(fit: Fitted, positions: Array, j: int, level_covariances: dict[str, Array]) -> Fitted | None:
    """The scalar mixed model at the j-th of the positions; None if the values there allow none.

    One position cannot tell an effect with a level for each curve from the residuals. Its variance, relative to
    theirs, is therefore taken from the fit of the whole curves.
    """
    edges = np.concatenate([[-np.inf], (positions[1:] + positions[:-1]) / 2, [np.inf]])
    layout = LayoutAt.of(fit.layout, fit.coef, positions[j], (edges[j], edges[j + 1]))
    penalties, labels = layout.penalties()
    sp = np.full(len(penalties), np.nan)
    for block, codes in fit.random_levels.items():
        if codes.max() + 1 == len(codes) and len(block.term.variates) == 1 and not block.term.varies:
            variance = variances_along(block, level_covariances[block.label], positions[[j]])[0, 0, 0]
            sp[labels.index(block.label)] = fit.estimate.scale / max(variance, 1e-300)
    training = fit.training.with_layout(layout)
    options = {"method": "ML" if fit.options["method"] == "ML" else "REML", "gamma": 1.0, "sp": sp}
    with single_thread(), np.errstate(all="ignore"), suppress(FunregError, np.linalg.LinAlgError):
        random = [block.by_level for block in layout.random]
        likelihood = training.likelihood(fit.family.fixed())
        estimate = fit_likelihood(likelihood, penalties, terms=layout.precedence(), random=random, **options)  # type: ignore[arg-type]
        if estimate.random_variances and estimate.converged and estimate.scale > 1e-20 * fit.estimate.scale:
            turned = layout.turned(estimate.random_variances.axes)
            fields = {"sp_labels": labels, "options": options, "notes": [], "allows_for_variances": True}
            return type(fit).of(training.with_layout(turned), turned, estimate, **fields)
    return None


class _WhenNeeded(Sequence):
    """The components at each position, each estimated when it is first read."""

    def __init__(self, fit: LikelihoodFit, positions: Array, level_covariances: dict[str, Array]) -> None:
        self._model = fit, positions
        self._level_covariances = level_covariances
        self._found: dict[int, VarianceComponents | None] = {}

    def __len__(self) -> int:
        return len(self._model[1])

    def __getitem__(self, j: Any) -> Any:
        j = range(len(self))[j]
        if j not in self._found:
            there = fit_at(*self._model, j, self._level_covariances)
            variances = there.estimate.random_variances if there else None
            with single_thread():
                self._found[j] = VarianceComponents.of(there, variances) if there and variances else None
        return self._found[j]


@dataclass(frozen=True, eq=False)
class CurveComponents:
    """The variance components at some positions, with None where the values allow no mixed model."""

    positions: Array
    each: Sequence[VarianceComponents | None]
    largest: int  # the position at which the fitted levels differ most

    @classmethod
    def of(cls, fit: LikelihoodFit, level_covariances: dict[str, Array]) -> Self:
        positions = positions_of(fit)
        spreads = [
            variances_along(block, level_covariances[block.label], positions).trace() for block in fit.layout.random
        ]
        largest = int(np.sum([spread / max(spread.max(), 1e-300) for spread in spreads], axis=0).round(6).argmax())
        return cls(positions, _WhenNeeded(fit, positions, level_covariances), largest)

    def table(self, t: Array | None, alpha: float) -> pd.DataFrame:
        """The rows of `variance_components` at each t, interpolated linearly between the positions."""
        t = self.positions if t is None else t
        place = np.interp(t, self.positions, np.arange(len(self.positions))).round(9)
        below, above = np.floor(place).astype(int), np.ceil(place).astype(int)
        tables = {j: one.table(alpha) for j in np.union1d(below, above).tolist() if (one := self.each[j])}
        known = next(iter(tables.values())) if tables else next((one.table(alpha) for one in self.each if one), None)
        if known is None:
            raise FunregError("The variance components cannot be estimated at any position, for want of replicates.")
        names = ["estimate", "lower", "upper", "share"]
        numbers = np.full((len(self.positions), len(known), len(names)), np.nan)
        for j, table in tables.items():
            numbers[j] = table[names]
        shares = (place - below)[:, None, None]
        numbers = (numbers[below] * (1 - shares) + numbers[above] * shares).transpose(1, 0, 2)
        table = known.loc[known.index.repeat(len(t))].reset_index(drop=True)
        table[names] = numbers.reshape(-1, len(names))
        return table.assign(t=np.tile(t, len(known)))
