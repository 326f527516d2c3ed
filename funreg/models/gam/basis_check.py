"""Whether each basis is large enough: by refitting with a larger one, and by the pattern left in the residuals."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.curves import Curves
from funreg.engine import Estimate
from funreg.errors import FunregError, gather_warnings
from funreg.formula import Block, Layout
from funreg.formula.parse import Call
from funreg.inference.sandwich import score_residuals
from funreg.models.gam import statistics
from funreg.terms import Frame, Term, Variable
from funreg.terms.af import AdditiveFunctional
from funreg.terms.by import By
from funreg.terms.fpc import SmoothScores
from funreg.terms.smooth import Smooth

if TYPE_CHECKING:
    from funreg.models.gam.checks import CheckedResults

LARGEST_SHIFT = 1.0  # in standard errors
_MOST_ROWS = 5000
_SHUFFLES = 400
_COLUMNS = ["size", "edf", "larger_size", "larger_edf", "shift", "gain", "k_index", "pvalue"]


def check_bases(fit: "CheckedResults", rng: np.random.Generator) -> pd.DataFrame:
    """A row for each term that has a basis, and one for the basis along a functional response."""
    formula, layout, rows = fit.model._formula, fit._layout, {}
    for call in formula.calls:
        blocks = [block for block in layout.blocks if _is_made_by(block, call)]
        if not blocks or not (sizes := _margin_sizes(blocks[0].term)):
            continue
        labels = [block.label for block in blocks]
        larger = _refit(fit, call, sizes, labels)
        shift = _shift(fit, larger, labels)
        for block in blocks:
            own = [block.label]
            rows[block.label] = [*_sizes(fit, own), *_sizes(larger, own), *shift, *_k_index(fit, block, rng)]
    if layout.response.grid is not None:
        labels = [block.label for block in layout.blocks]
        larger = _refit(fit, formula.response, [layout.response.basis().size], labels)
        row = [*_sizes(fit, labels), *_sizes(larger, labels), *_shift(fit, larger, labels), np.nan, np.nan]
        rows[f"curve({layout.response.name})"] = row
    table = pd.DataFrame(list(rows.values()), list(rows), _COLUMNS, dtype=float)
    is_small = (table["shift"].astype("Float64") > LARGEST_SHIFT) & (table.pop("gain").astype("Float64") > 0)
    return table.astype({"size": int, "larger_size": "Int64"}).assign(too_small=is_small)


def _plain(term: Term) -> Term:
    return term.term if isinstance(term, By) else term


def _is_made_by(block: Block, call: Call) -> bool:
    numbers = [label.partition("#")[2].partition(":")[0] for label in (block.label, call.label)]
    is_alike = block.label.startswith(f"{call.name}(") and set(block.term.variables) == set(call.variables)
    return is_alike and numbers[0] == numbers[1]


def _margin_sizes(term: Term) -> list[int]:
    """About the term's k; centring takes one function from a margin."""
    term = _plain(term)
    if isinstance(term, AdditiveFunctional):
        return [term.of_x.size + 1, term.of_t.size]
    sizes = [basis.size for basis in getattr(term, "bases", [])]
    is_centred = isinstance(term, SmoothScores) or (isinstance(term, Smooth) and term.constraint is None)
    return [size + is_centred for size in (sizes[:1] if isinstance(term, SmoothScores) else sizes)]


def _refit(fit: "CheckedResults", call: Call, sizes: list[int], labels: list[str]) -> Any:
    """The fit with about twice the functions in one call's basis, or as many as the data allow; None if no more.

    Terms outside `labels` keep their smoothing parameters, so that they cannot move to another local optimum.
    """
    fit.model._table  # noqa: B018  (raises if the training data are gone, which no smaller k would mend)
    formula, options = fit.model._formula, {name: fit._options[name] for name in ("method", "gamma", "select")}
    options["sp"] = np.where(fit.sp.index.isin(labels), fit._options["sp"], fit.sp)
    for growth in (2, 1.5, 1.2):
        k = [int(np.ceil(size * growth ** (1 / len(sizes)))) for size in sizes]
        larger = replace(call, options=call.options | {"k": k[0] if len(k) == 1 else tuple(k)})
        model = fit.model._unlearned()
        if call is formula.response:
            model._formula = replace(formula, response=replace(larger, name="curve"))
        else:
            model._formula = replace(formula, calls=[larger if one is call else one for one in formula.calls])
        try:
            with gather_warnings():
                return model.fit(**options)
        except FunregError:
            continue
    return None


def _sizes(fit: Any, labels: list[str]) -> tuple[float, float]:
    if fit is None:
        return np.nan, np.nan
    return sum(fit._layout.block(label).size for label in labels), fit.edf[labels].sum()


def _shift(fit: "CheckedResults", larger: Any, labels: list[str]) -> tuple[float, float]:
    """The root mean square change in the linear predictor, in the terms' standard errors, and the fall in deviance."""
    if larger is None or not fit.scale > 0:
        return np.nan, np.nan
    change = fit.model._table.frames.sum(
        _squared_change, fit._layout, fit._estimate, larger._layout, larger._coef, fit.model._weights
    )
    dispersion = larger.scale  # which lack of fit does not inflate
    if fit._is_robust:
        dispersion *= fit._covariance.arrow.flat() @ fit._information.flat() / (fit.edf.sum() * fit.scale)
    shift = np.sqrt(change / (max(dispersion, 1e-300) * max(fit.edf[labels].sum(), 1)))
    return float(shift), larger.llf - fit.llf if fit.theta else fit.deviance - larger.deviance


def _squared_change(
    frame: Frame, layout: Layout, fit: Estimate, larger: Layout, coef: Array, weights: Variable | None
) -> float:
    chunk = layout.chunk(frame, weights)
    change = larger.chunk(frame, weights).predictor(coef) - chunk.predictor(fit.coef)
    return float(score_residuals(chunk, fit)[1] @ change**2)


def _k_index(fit: "CheckedResults", block: Block, rng: np.random.Generator) -> tuple[float, float]:
    """The variance that differences of neighbouring residuals imply, over theirs (Wood 2017, section 5.9)."""
    if not isinstance(term := _plain(block.term), Smooth):
        return np.nan, np.nan
    most = _MOST_ROWS // (1 if block.grid is None else 10)
    parts = fit.model._table.frames.collect(
        _neighbourhood, fit._layout, fit._estimate, fit.model._weights, block.term, -(-fit._rows // most)
    )
    x, residuals = (np.concatenate(columns) for columns in zip(*parts, strict=True))
    if len(x) < 5 or not np.nanmax(np.abs(residuals)) > 0:
        return np.nan, np.nan
    shuffled = rng.permutation(len(x))  # so that the order of the rows breaks no ties
    x, residuals = x[shuffled], residuals[shuffled]
    if len(term.bases) == 1:
        order = np.argsort(x[:, 0], kind="stable")
        left, right = order[:-1], order[1:]
    else:
        from scipy.spatial import KDTree

        x = x / np.maximum(x.std(axis=0), 1e-300)
        left, right = np.repeat(np.arange(len(x)), 4), KDTree(x).query(x, 4)[1].ravel()
        left, right = left[left != right], right[left != right]

    def index(values: Array) -> float:
        squares = (values[left] - values[right]) ** 2
        return np.nansum(squares) / max(2 * np.isfinite(squares).sum(), 1)

    observed = index(residuals)
    below = sum(index(rng.permutation(residuals)) <= observed for _ in range(_SHUFFLES))
    return observed / np.nanmean(residuals**2), (below + 1) / (_SHUFFLES + 1)


def _neighbourhood(
    frame: Frame, layout: Layout, fit: Estimate, weights: Variable | None, term: Term, step: int
) -> tuple[Array, Array]:
    """The smooth's variables and the deviance residuals, in every `step`-th row that the term reaches."""
    residuals = statistics.residuals(frame, layout, fit, weights, "deviance")
    is_used = np.ones(len(frame), dtype=bool) if weights is None else frame[weights] > 0
    if isinstance(term, By):
        is_used &= term.columns(frame, None).any(axis=1)
    rows = np.flatnonzero(is_used)[::step]
    x = np.column_stack([frame[variable][rows] for variable in _plain(term).variables])
    if isinstance(residuals, Curves):
        assert layout.response.grid is not None
        return x, residuals[rows]._interpolate(layout.response.grid[:: len(layout.response.grid) // 50 + 1])
    return x, residuals[rows]
