"""Arithmetic on jets: lists that hold a function of η and its successive derivatives."""

from math import comb

from funreg._typing import Array

Jet = list[Array]


def product(f: Jet, g: Jet) -> Jet:
    """Leibniz's rule."""
    orders = range(min(len(f), len(g)))
    return [sum(comb(n, j) * f[j] * g[n - j] for j in range(n + 1)) for n in orders]  # type: ignore[misc]


def quotient(f: Jet, g: Jet) -> Jet:
    result: Jet = []
    for n in range(min(len(f), len(g))):
        result.append((f[n] - sum(comb(n, j) * result[j] * g[n - j] for j in range(n))) / g[0])
    return result


def composed(outer: Jet, inner: Jet) -> Jet:
    """The chain rule, where `outer` holds a function's derivatives in its own argument, at `inner[0]`."""
    if min(len(outer), len(inner)) == 1:
        return outer[:1]
    return [outer[0], *product(composed(outer[1:], inner[:-1]), inner[1:])]
