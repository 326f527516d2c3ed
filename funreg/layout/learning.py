"""From the terms of one linear predictor to its blocks."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import count

import numpy as np

from funreg.bases import Basis
from funreg.designs import DenseDesign
from funreg.engine import Chunk, RowLikelihood
from funreg.engine.identify import identify
from funreg.errors import FunregError
from funreg.families import Gaussian
from funreg.formula import SIGMA, Formula
from funreg.layout.block import Block
from funreg.layout.random_curves import with_nesting
from funreg.layout.reader import Reader
from funreg.layout.rugs import learn_rugs
from funreg.terms import RECIPES, Frame, Parametric, Response, Table, Term
from funreg.terms.concurrent import concurrent
from funreg.terms.slopes import learn_slopes


@contextmanager
def about(label: str) -> Iterator[None]:
    """Put the term's label before any error raised inside."""
    try:
        yield
    except FunregError as error:
        raise (error if str(error).startswith(label) else type(error)(f"{label}: {error}")) from None


def learn_blocks(
    formula: Formula, reader: Reader, response: Response, table: Table, is_joint: bool, prefix: str = ""
) -> list[Block]:
    """Those of the formula's right side, or of its terms for log σ."""
    with about(response.name):
        along = None if response.grid is None else response.basis()
    ordinary = reader.ordinary.terms(table, for_sigma=prefix == SIGMA)
    if is_joint and not response.is_by_row:  # the intercept cancels from every risk set
        ordinary = ordinary[1:]
    constant = [term for term in ordinary if prefix + term.label in formula.constant]
    varying = [term for term in ordinary if term not in constant]
    if is_joint and along and len(varying) > 1:
        _drop_collinear(varying, table)
    for term in constant:
        term.label = f"c({term.label})"
        term.names = [f"c({name})" for name in term.names]
    blocks = [_constant(term, along) if term in constant else Block(term, along, response.grid) for term in ordinary]
    for call in [call for call in formula.calls if call.prefix == prefix]:
        with about(prefix + call.label):
            if call.k_response is not None and (not along or call.is_constant):
                raise FunregError("k_response= needs a functional response, and an effect that may change along it.")
            along_term = along if call.k_response is None else response.basis(call.k_response)
            seen = replace(table, is_constant=call.is_constant)
            if call.slopes:
                parts = reader.ordinary.before_bar(formula.slopes.index(call.slopes))
                g, *curves = call.args
                on_curves = [term for X in curves for term in concurrent(seen, f"concurrent({X.name})", X)]
                terms = [learn_slopes(seen, call.label, g, [*parts, *on_curves], call.is_constant)]
            else:
                terms = RECIPES[call.name].learn(seen, call.label, *call.args, **call.options)
        blocks += [
            _constant(term, along) if call.is_constant else Block(term, along_term, response.grid) for term in terms
        ]
    for block, label in zip(blocks, distinct([block.label for block in blocks]), strict=True):
        block.term.label = label
    for term in ordinary:
        term.names = distinct(term.names)
    learn_rugs(blocks, table)
    if is_joint and along and response.spec:
        blocks = with_nesting(blocks, table)
    for block in blocks:
        block.is_open = bool(along) and block.along is along and not formula.response.options
    return blocks


def _constant(term: Term, along: Basis | None) -> Block:
    """The block of a term inside c(), whose one function along the response is the number one."""
    if along is None:
        raise FunregError(f"{term.label}: c() needs a functional response. With a scalar one, leave it out.")
    first = np.eye(along.size, 1) / along(np.array(along.domain[:1]))[0, 0]
    return Block(term, along.combined(first, np.zeros(1)))


def distinct(names: list[str]) -> list[str]:
    """The names, with #2, #3 and so on after those that repeat an earlier one."""
    taken = set(names)
    if len(taken) == len(names):
        return names
    found: dict[str, None] = {}
    for name in names:
        numbered = (f"{name}#{number}" for number in count(2))
        found[next(new for new in numbered if new not in taken and new not in found) if name in found else name] = None
    return list(found)


def _drop_collinear(terms: list[Parametric], table: Table) -> None:
    """Zero the ordinary columns that earlier ones span, or their penalized parts would share the others' curves."""
    likelihood = RowLikelihood.of(table.frames.map(_plain_chunk, terms), Gaussian.of())
    ends = np.cumsum([term.size for term in terms])
    aliased = identify(likelihood, np.arange(ends[-1]), np.arange(ends[-1]))[1]
    for term, is_aliased in zip(terms, np.split(aliased, ends[:-1]), strict=True):
        term.identified = ~is_aliased


def _plain_chunk(frame: Frame, terms: list[Term]) -> Chunk:
    ones = np.ones(len(frame))
    return Chunk(DenseDesign(np.hstack([term.columns(frame, None) for term in terms])), ones, ones)
