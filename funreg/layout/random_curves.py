"""Keeping several random effects affordable.

The design keeps the levels of one factor apart. Those of any other are shared columns, whose cost grows as their cube.
"""

from dataclasses import replace

import numpy as np

from funreg._typing import Array
from funreg.layout.block import Block
from funreg.terms import Frame, Table, Variable
from funreg.terms.nested import Nested

_SLIGHT_COST = 1e7  # operations, which take about a millisecond


def kept_apart(blocks: list[Block]) -> Variable | None:
    """The factor with the most coefficients."""
    sizes: dict[Variable, int] = {}
    for block in blocks:
        if grouping := block.term.grouping:
            sizes[grouping[0]] = sizes.get(grouping[0], 0) + block.size
    return max(sizes, key=lambda variable: (sizes[variable], variable.expression), default=None)


def with_nesting(blocks: list[Block], table: Table) -> list[Block]:
    """With the effects that lie inside another factor laid out by it, if that costs less."""
    factors = {block.term.grouping[0]: block for block in blocks if block.term.grouping}
    best = blocks
    if len(factors) < 2 or (not blocks[0].along and _cost(blocks) < _SLIGHT_COST):
        return blocks
    for outer, host in factors.items():
        assert host.term.grouping
        nested = []
        for block in blocks:
            if block.term.grouping and block.levels > host.levels and not block.term.varies:
                pairs = np.unique(np.concatenate(table.frames.collect(_pairs, block, host)))
                if len(pairs) == block.levels:
                    term = Nested.of(block.term, outer, host.term.grouping[1], pairs % host.levels)
                    block = replace(block, term=term)
            nested.append(block)
        best = nested if _cost(nested) < _cost(best) else best
    return best


def _pairs(frame: Frame, inner: Block, outer: Block) -> Array:
    """A number for each pair of levels that occurs."""
    return np.unique(inner.codes(frame) * outer.levels + outer.codes(frame))


def _cost(blocks: list[Block]) -> float:
    """About the number of operations in factoring the arrow matrix."""
    factor = kept_apart(blocks)
    grouped = [block for block in blocks if block.term.grouping and block.term.grouping[0] == factor]
    width = float(sum(block.width for block in grouped))
    shared = float(sum(block.size for block in blocks if block not in grouped))
    return shared**3 + grouped[0].levels * width * (shared + width) ** 2
