"""The columns of an interaction, with contrasts just where earlier terms span the rest.

A factor with contrasts is "reduced", and one with an indicator for each level "full". A term such as a:b spans the
parts 1, a, b and a:b, all reduced. It keeps the parts that are new, and joins them where it can, since 1 and a reduced
factor together are the full one. This is patsy's method.
"""

from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from funreg._typing import Array
from funreg.errors import FunregError
from funreg.formula.result import Coding

Part = tuple[tuple[str, bool], ...]  # the expressions in a product, and whether each is reduced


class Columns(NamedTuple):
    """Some named columns of a design."""

    matrix: Array
    names: list[str]


def parts_of_terms(terms: list[list[str]], spanning: set[str], has_intercept: bool) -> list[list[Part]]:
    """The products that make up each term. `spanning` holds the expressions whose full columns span the constant."""
    spanned: set[frozenset[tuple[str, bool]]] = {frozenset()} if has_intercept else set()
    found = []
    for term in terms:
        choices = [
            [(expression, True), None] if expression in spanning else [(expression, False)] for expression in term
        ]
        parts = [tuple(choice for choice in chosen if choice) for chosen in product(*choices)]
        new = [part for part in parts if frozenset(part) not in spanned]
        spanned.update(map(frozenset, new))
        found.append(_joined(new))
    return found


def _joined(parts: list[Part]) -> list[Part]:
    joined: list[Part] = []
    for part in sorted(parts, key=len):
        for smaller in joined:
            extra = set(part) - set(smaller)
            if len(part) == len(smaller) + 1 and len(extra) == 1 and next(iter(extra))[1]:
                full = tuple((text, is_reduced and (text, True) not in extra) for text, is_reduced in part)
                joined = _joined([*(other for other in joined if other != smaller), full])
                break
        else:
            joined.append(part)
    return joined


def interaction(factors: list[Columns]) -> Columns:
    """The products of one column from each factor. The first factor's run fastest."""

    def times(left: Columns, right: Columns) -> Columns:
        matrix = right.matrix[:, :, None] * left.matrix[:, None, :]
        names = [f"{first}:{second}" for second in right.names for first in left.names]
        return Columns(matrix.reshape(len(matrix), len(names)), names)

    return reduce(times, factors)


def number_columns(name: str, values: Array, coding: Coding, is_reduced: bool) -> Columns:
    """A number, or the columns of a transform such as poly()."""
    if values.ndim == 1:
        return Columns(values[:, None].astype(float, copy=False), [name])
    names = [f"{name}[{label}]" for label in coding.column_names or range(values.shape[1])]
    return Columns(values[:, int(is_reduced) :], names[int(is_reduced) :])


def boolean_columns(name: str, values: Array, is_reduced: bool) -> Columns:
    """A factor of False and True, whose one contrast is called by the variable's own name."""
    if is_reduced:
        return Columns(values[:, None].astype(float), [name])
    return Columns(np.column_stack([1.0 - values, values]), [f"{name}[False]", f"{name}[True]"])


def factor_columns(name: str, codes: Array, levels: list[Any], contrasts: Any, is_reduced: bool) -> Columns:
    """A factor's indicators or contrasts."""
    if contrasts is None or (is_reduced and len(levels) == 1):
        kept = np.arange(int(is_reduced), len(levels))
        names = [f"{name}[{'T.' * is_reduced}{levels[code]}]" for code in kept]
        return Columns((codes[:, None] == kept).astype(float), names)
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts

    try:
        contrasts = contrasts() if callable(contrasts) else contrasts
        if type(getattr(contrasts, "base", None)) is int and contrasts.base not in levels:  # patsy's level by position
            contrasts = type(contrasts)(levels[contrasts.base])
        if not isinstance(contrasts, Contrasts):
            contrasts = CustomContrasts(contrasts)
        table = contrasts.get_coding_matrix(levels, reduced_rank=is_reduced)
        template = contrasts.get_factor_format(levels, reduced_rank=is_reduced)
        matrix = table.to_numpy(dtype=float)
    except Exception as error:
        raise FunregError(f"{name} could not be coded: {error}") from error
    return Columns(matrix[codes], [template.format(name=name, field=label) for label in table.columns])
