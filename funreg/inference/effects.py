"""A term's effect on a grid of its coordinates, and the critical values of bands around it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from funreg._resources import check_memory
from funreg._typing import Array
from funreg.curves import as_positions
from funreg.errors import FunregError, check_between, check_integer, suggest, warn
from funreg.inference.covariance import Covariance
from funreg.layout import Block
from funreg.terms import Axis, level_codes

_DEFAULT_POINTS = {1: 2000, 2: 40, 3: 15}  # along each axis, by the number of axes that vary


@dataclass(eq=False)
class EffectGrid:
    """Every combination of the chosen values of a block's coordinates; the first axis varies slowest."""

    block: Block
    values: list[Array]  # for each axis; codes for a discrete one
    deriv: tuple[int, ...]
    options: dict[str, Any]

    @classmethod
    def of(cls, block: Block, deriv: Any = 0, /, **chosen: Any) -> Self:
        """`chosen` holds coordinates, by axis, and the options of the term."""
        valid = block.term.option_names()
        options = {name: chosen.pop(name) for name in valid if name in chosen}
        axes = {axis.name: axis for axis in block.axes(**options)}
        for name in chosen.keys() - axes.keys():
            nearest = suggest(name, [*axes, *valid, "alpha", "band", "deriv"])
            raise FunregError(f"{block.label} has no coordinate or option {name!r}. {nearest}")
        given = {name: _values(axes[name], values) for name, values in chosen.items()}
        varying = sum(not axis.is_discrete and len(given.get(name, axis.values)) > 1 for name, axis in axes.items())
        values = [given[name] if name in given else _default(axis, varying) for name, axis in axes.items()]
        return cls(block, values, _orders(block, deriv), options)

    @property
    def where(self) -> Mapping[str, Array]:
        mesh = np.meshgrid(*self.values, indexing="ij")
        return {axis.name: points.ravel() for axis, points in zip(self.block.axes(), mesh, strict=True)}

    def rows(self) -> Any:
        """The matrix that takes the block's coefficients to the effect."""
        points = np.prod([float(len(values)) for values in self.values])
        check_memory(f"{self.block.label} at {points:,.0f} points", self.block.size, 3 * points * self.block.width)
        return self.block.at(self.where, self.deriv, **self.options)

    def widened(self) -> Self:
        """The whole function: every continuous axis that is not pinned to one value gets its default values too."""
        axes = self.block.axes(**self.options)
        varying = [not axis.is_discrete and len(v) > 1 for axis, v in zip(axes, self.values, strict=True)]
        most = max(200, 2 * self.block.along.size if self.block.along else 0)
        values = [
            np.union1d(_thinned(values, 100), _thinned(_default(axis, sum(varying)), most)) if varies else values
            for axis, values, varies in zip(axes, self.values, varying, strict=True)
        ]
        return replace(self, values=values)

    def df(self, covariance: Covariance) -> Any:
        """The degrees of freedom of the effect: one number, or one for each point if its levels differ."""
        axes = self.block.term.axes()
        if self.block.label in covariance.level_df and axes:
            return covariance.level_df[self.block.label][self.where[axes[0].name]]
        return covariance.df_of(self.block.label)

    def table(self, estimate: Array, se: Any, lower: Any, upper: Any) -> pd.DataFrame:
        where = dict(self.where)
        for axis in self.block.axes():
            if axis.is_discrete:
                where[axis.name] = pd.Index(axis.values)[where[axis.name]]
        return pd.DataFrame({**where, "estimate": estimate, "se": se, "lower": lower, "upper": upper})


def _thinned(values: Array, most: int) -> Array:
    return values if len(values) <= most else np.linspace(values.min(), values.max(), most)


def _default(axis: Axis, varying: int) -> Array:
    return np.arange(len(axis.values)) if axis.is_discrete else _thinned(axis.values, _DEFAULT_POINTS.get(varying, 8))


def _values(axis: Axis, given: Any) -> Array:
    if axis.is_discrete:
        return level_codes(list(given) if pd.api.types.is_list_like(given) else [given], axis.values, axis.name)
    values = np.ravel(as_positions(given, f"The values of {axis.name}"))
    if not len(values) or np.isnan(values).any():
        raise FunregError(f"{axis.name} needs one or more values, none of them missing.")
    low, high = axis.values[0], axis.values[-1]
    if max(low - values.min(), values.max() - high) > 0.02 * (high - low):
        warn(
            f"Some values of {axis.name} lie beyond the training range, {low:g} to {high:g}; "
            "the effect is extrapolated."
        )
    return values


def _orders(block: Block, deriv: Any) -> tuple[int, ...]:
    """An order for each axis, from one for each continuous axis."""
    axes = block.axes()
    continuous = [axis.name for axis in axes if not axis.is_discrete]
    orders = [check_integer("deriv", order, 0) for order in np.ravel(deriv).tolist()]
    if any(orders) and len(orders) != len(continuous):
        raise FunregError(f"deriv needs one order for each coordinate of {block.label}: ({', '.join(continuous)}).")
    by_name = dict(zip(continuous, orders, strict=False))
    return tuple(by_name.get(axis.name, 0) for axis in axes)


def critical_value(alpha: float, df: float) -> float:
    """The multiple of the standard error in a two-sided interval."""
    from scipy.special import ndtri, stdtrit

    check_between("alpha", alpha, 0, 1)
    return float(-stdtrit(df, alpha / 2) if np.isfinite(df) else -ndtri(alpha / 2))


def critical_values(alpha: float, df: Array | float) -> Array:
    """`critical_value` for each of many degrees of freedom."""
    from scipy.special import stdtrit

    distinct, where = np.unique(df, return_inverse=True)
    values = np.full(len(distinct), critical_value(alpha, np.inf))
    values[np.isfinite(distinct)] = -stdtrit(distinct[np.isfinite(distinct)], alpha / 2)
    return values[where.reshape(np.shape(df))]


def simultaneous_critical_value(covariance: Covariance, index: Array, rows: Any, alpha: float, df: Any) -> Any:
    """The 1 − alpha quantile of max |t| over the rows, from a fixed simulation, so that it never changes.

    A sandwich estimates each point's variance separately. There the normal maximum sets the level of the
    pointwise intervals, and each takes the t quantile of its own `df`, which may then be an array.
    """
    from scipy.special import ndtr

    pointwise = critical_values(alpha, df)
    se = np.sqrt(covariance.variance(index, rows))
    if (varies := se > 1e-10 * se.max()).sum() < 2:
        return pointwise
    rng = np.random.default_rng(0)
    weights = np.where(varies, 1 / np.where(varies, se, 1), 0)[:, None]
    count = int(np.clip(500 / alpha, 10_000, 200_000)) // (5 if rows.shape[0] > 5000 else 1)
    draw, size = covariance.sampler(index, rows * weights)
    batch = int(np.clip(200_000 // max(rows.shape[0], size), 50, count))
    batches = (draw(rng.standard_normal((size, batch), dtype=np.float32)) for _ in range(-(-count // batch)))
    largest = np.concatenate([np.abs(draws, out=draws).max(axis=0) for draws in batches]).astype(float)
    if not covariance.is_model_based:
        return critical_values(min(alpha, 2 * ndtr(-np.quantile(largest, 1 - alpha))), df)
    if np.isfinite(common := np.min(df)):
        largest /= np.sqrt(rng.chisquare(common, len(largest)) / common)
    return np.maximum(pointwise, np.quantile(largest, 1 - alpha))
