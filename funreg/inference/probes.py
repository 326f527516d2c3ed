"""Probes: a term's effect weighted over t, or over its levels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.curves import Curve, Curves, as_curves, quadrature_weights
from funreg.designs import sum_by
from funreg.errors import FunregError
from funreg.inference.contrasts import Contrasts
from funreg.inference.effects import EffectGrid
from funreg.layout import Block


def probe_rows(block: Block, weight: Any, contrast: Any, coordinates: dict[str, Any]) -> Contrasts:
    """The rows of a probe: one for each combination of the coordinates that it does not sum over."""
    if isinstance(weight, Mapping) and contrast is None:
        contrast = weight
        weight = None
    if weight is None and contrast is None and "t" not in coordinates:
        raise FunregError("probe() needs a position, a weight function or a contrast of levels.")
    summed: dict[str, tuple[Any, Array]] = {}  # by axis: its values, and their weights
    if contrast is not None:
        summed |= _over_levels(block, contrast)
    if weight is not None:
        positions = [axis for axis in block.axes() if axis.name == "t"]
        if not positions:
            raise FunregError(f"{block.label} is not a function of t, so it cannot be weighted over t. Use effect().")
        if _is_position(weight):
            coordinates = {"t": weight, **coordinates} if "t" not in coordinates else _twice("t")
        else:
            t = positions[0].values
            if callable(weight) and len(t) < 300:  # so that a window's edges need not fall on the grid
                t = np.interp(np.linspace(0, len(t) - 1, (len(t) - 1) * (1000 // len(t)) + 1), range(len(t)), t)
            summed["t"] = t, _evaluated(weight, t) * _integration_weights(block, t)
    for name in summed.keys() & coordinates.keys():
        _twice(name)
    deriv = coordinates.pop("deriv", 0)
    grid = EffectGrid.of(block, deriv, **coordinates, **{name: values for name, (values, _) in summed.items()})

    names = [axis.name for axis in block.axes()]
    shape = [len(values) for values in grid.values]
    places = dict(zip(names, np.indices(shape).reshape(len(shape), -1), strict=True))
    weights = np.ones(np.prod(shape))
    target = np.zeros(np.prod(shape), dtype=int)
    for name, size in zip(names, shape, strict=True):
        if name in summed:
            weights *= summed[name][1][places[name]]
        else:
            target = target * size + places[name]
    rows = sum_by(target, target.max() + 1, grid.rows() * weights[:, None])
    labels = grid.table(weights, 0, 0, 0).iloc[np.unique(target, return_index=True)[1]]
    labels = labels[[name for name in names if name not in summed]].reset_index(drop=True)
    return Contrasts.from_rows(block, rows if isinstance(rows, np.ndarray) else rows.toarray(), labels)


def _twice(name: str) -> Any:
    raise FunregError(f"The probe already sets {name}. Leave {name}= out.")


def _is_position(weight: Any) -> bool:
    return not (callable(weight) or isinstance(weight, Curve) or pd.api.types.is_list_like(weight))


def _over_levels(block: Block, contrast: Any) -> dict[str, tuple[Any, Array]]:
    factors = [axis.name for axis in block.axes() if axis.is_discrete]
    if not factors:
        raise FunregError(f"{block.label} has no levels to contrast.")
    try:
        weights = np.array(list(dict(contrast).values()), dtype=float)
    except (TypeError, ValueError):
        weights = np.empty(0)
    if not len(weights) or not np.isfinite(weights).all():
        raise FunregError(f"A contrast maps levels to numbers, as in {{'a': 1, 'b': -1}}, not {contrast!r}.")
    return {factors[0]: (list(dict(contrast)), weights)}


def _evaluated(weight: Any, t: Array) -> Array:
    """A function, a curve or an array as values on the grid."""
    if isinstance(weight, Curve):
        weight = as_curves([weight])
    if isinstance(getattr(weight, "array", weight), Curves):
        weight = as_curves(weight).storage.interpolate(t).squeeze()
    elif callable(weight):
        try:
            weight = weight(t)
        except (ValueError, TypeError):  # written for one position at a time
            weight = [weight(position) for position in t]
        weight = np.full(len(t), weight) if np.ndim(weight) == 0 else weight
    values = np.asarray(weight, dtype=float)
    if values.shape != t.shape or not np.isfinite(values).all():
        raise FunregError(
            f"A weight function needs a finite value at each of the {len(t):,} positions from {t[0]:g} to {t[-1]:g}. "
            "For the effect at several positions, use effect()."
        )
    return values


def _integration_weights(block: Block, t: Array) -> Array:
    """The trapezoid rule, with the step from the last position round to the first if the basis is cyclic."""
    weights = quadrature_weights(t)
    basis = block.along
    if basis is not None and basis.cyclic:
        period = getattr(basis, "period", None) or np.ptp(getattr(basis, "breaks", t))
        weights[[0, -1]] += (period - np.ptp(t)) / 2
    return weights
