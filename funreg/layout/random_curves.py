"""Keeping several random effects affordable when each level has a whole curve.

The design keeps the levels of one factor apart. Those of any other are dense columns, whose cost grows as their cube.
"""

from dataclasses import replace

import numpy as np

from funreg._typing import Array
from funreg.layout.block import Block
from funreg.terms import Frame, Response, Table, Variable
from funreg.terms.nested import Nested

_DENSE_COLUMNS = 300  # beyond which a dense random effect gets fewer functions along t
_FEWEST_FUNCTIONS = 5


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
    for outer, host in factors.items() if len(factors) > 1 else []:
        assert host.term.grouping
        nested = []
        for block in blocks:
            if block.term.grouping and block.levels > host.levels:
                pairs = np.unique(np.concatenate(table.frames.collect(_pairs, block, host)), axis=0)
                if len(pairs) == block.levels:
                    block = replace(block, term=Nested.of(block.term, outer, host.term.grouping[1], pairs[:, 1]))
            nested.append(block)
        best = nested if _cost(nested) < _cost(best) else best
    return best


def _pairs(frame: Frame, inner: Block, outer: Block) -> Array:
    return np.unique(np.column_stack([inner.codes(frame), outer.codes(frame)]), axis=0)


def _cost(blocks: list[Block]) -> float:
    """About the number of operations in factoring the arrow matrix."""
    factor = kept_apart(blocks)
    grouped = [block for block in blocks if block.term.grouping and block.term.grouping[0] == factor]
    width = float(sum(block.width for block in grouped))
    shared = float(sum(block.size for block in blocks if block not in grouped))
    return shared**3 + grouped[0].levels * width * (shared + width) ** 2


def with_fewer_functions(blocks: list[Block], response: Response, default: object) -> list[Block]:
    """With smaller bases along t for the large dense random effects that have the `default` one."""
    factor = kept_apart(blocks)
    smaller = []
    for block in blocks:
        is_dense = block.term.grouping and block.term.grouping[0] != factor
        if is_dense and block.along is default and block.size > _DENSE_COLUMNS:
            k = max(_DENSE_COLUMNS // (block.levels * block.term.size), _FEWEST_FUNCTIONS)
            block = replace(block, along=response.basis(k)) if k * block.term.size < block.width else block
        smaller.append(block)
    return smaller
