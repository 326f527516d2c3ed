"""The difference between two levels of a term that has `by=` a factor."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from funreg._typing import Array
from funreg.errors import FunregError
from funreg.inference.effects import EffectGrid
from funreg.layout import Block, Layout
from funreg.terms import level_codes


@dataclass(eq=False, kw_only=True)
class Difference(Block):
    """One level's effect less another's, with the factor's own effect if it is to count. Its term is the first's."""

    first: Block
    second: Block
    factor: Block | None
    pair: Array  # the codes of the two levels in the factor's term

    def at(self, where: Mapping[str, Array], deriv: tuple[int, ...], **options: Any) -> Array:
        parts = [self.first.at(where, deriv, **options), -self.second.at(where, deriv, **options)]
        if self.factor:
            parts.append(self._of_factor(self.factor, where, deriv, len(parts[0])))
        return np.hstack(parts)

    def _of_factor(self, factor: Block, where: Mapping[str, Array], deriv: tuple[int, ...], count: int) -> Array:
        orders = dict(zip((axis.name for axis in self.axes()), deriv, strict=True))
        along = (orders.pop("t"),) if factor.grid is not None else ()
        name = factor.term.axes()[0].name
        first, second = (factor.at({**where, name: np.full(count, code)}, (0, *along)) for code in self.pair)
        return (first - second) * (not any(orders.values()))

    def unknown_covariance(self, coef: Array) -> Array | None:
        first, second, rest = np.split(coef, [self.first.size, 2 * self.first.size])
        if (unknown := self.first.unknown_covariance(first)) is None:
            return None
        return block_diag(unknown, self.second.unknown_covariance(second), np.zeros((len(rest),) * 2))


def blocks_by_level(layout: Layout, label: str) -> dict[Any, Block]:
    """Those that a label such as `s(z):g` or `s(z)` stands for; none if it is not that of a term by a factor."""
    wanted = "".join(str(label).split())
    found: dict[str, dict[Any, Block]] = {}
    for block in layout.blocks:
        if "".join(block.label.split()) == wanted:
            return {}
        if block.term.by_level:
            variable, level = block.term.by_level
            stem = block.label.removesuffix(f"[{level}]")
            if wanted in ("".join(one.split()) for one in (stem, stem.removesuffix(f":{variable.name}"))):
                found.setdefault(stem, {})[level] = block
    return next(iter(found.values())) if len(found) == 1 else {}


def level_difference(
    layout: Layout, blocks: dict[Any, Block], first: Any, second: Any, main_effect: bool, **coordinates: Any
) -> EffectGrid:
    levels = list(blocks)
    term = blocks[levels[0]].term
    assert term.by_level
    name = term.by_level[0].name
    codes = level_codes([first, second], levels, name)
    if codes[0] == codes[1] or term.grouping:
        raise FunregError(f"difference needs two different levels of {name}, in a term that is not a random effect.")
    parts = [blocks[levels[code]] for code in codes]
    factor = _factor(layout, parts[0]) if main_effect and term.is_centred else None
    if factor:
        codes = level_codes([first, second], factor.term.axes()[0].values, name)
    index = np.concatenate([block.index for block in (*parts, factor) if block])
    one = parts[0]
    block = Difference(one.term, one.along, one.grid, index, first=one, second=parts[1], factor=factor, pair=codes)
    return EffectGrid.of(block, coordinates.pop("deriv", 0), **coordinates)


def _factor(layout: Layout, block: Block) -> Block | None:
    """The ordinary term of the factor alone, in the same linear predictor."""
    assert block.term.by_level
    name = block.term.by_level[0].name
    for other in layout.blocks:
        is_factor = other.term.is_parametric and [axis.name.rstrip("_") for axis in other.term.axes()] == [name]
        if is_factor and other.prefix == block.prefix:
            if other.grid is not None and block.grid is None:
                raise FunregError(f"{other.label} changes along t, unlike {block.label}. Give main_effect=False.")
            return other
    return None
