"""Whether each basis is large enough: by refitting with a larger one, and by the pattern left in the residuals."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.curves import Curves
from funreg.designs import DenseDesign, Predictors
from funreg.engine import Chunk, Estimate, likelihood_of
from funreg.errors import FunregError, gather_warnings
from funreg.formula import SIGMA, Call
from funreg.inference import Analysis
from funreg.inference.statistics import frame_residuals
from funreg.layout import Block, Layout, Training
from funreg.layout.resolution import with_sizes
from funreg.models.gam.fitting import fit_gam
from funreg.terms import Frame, Term, Variable

LARGEST_SHIFT = 1.0  # in standard errors
_MOST_ROWS = 5000
_SHUFFLES = 400
_COLUMNS = ["size", "edf", "larger_size", "larger_edf", "shift", "gain", "k_index", "pvalue"]


def check_bases(fit: Analysis, rng: np.random.Generator) -> pd.DataFrame:
    """A row for each term that has a basis, and one for the basis along a functional response."""
    fit = fit.at_optimum()
    formula = fit.training.binding.formula
    layout = fit.layout
    rows = {}
    for call in formula.calls:
        blocks = [block for block in layout.blocks if _is_made_by(block, call)]
        if not blocks or not (sizes := blocks[0].term.margin_sizes()):
            continue
        labels = [block.label for block in blocks]
        larger = _refit(fit, call, sizes, labels)
        shift = _shift(fit, larger, labels)
        for block in blocks:
            alone = [block.label]
            rows[block.label] = [*_sizes(fit, alone), *_sizes(larger, alone), *shift, *_k_index(fit, block, rng)]
    if layout.response.grid is not None:
        labels = [block.label for block in layout.blocks]
        is_chosen = fit.is_smoothed_by_curves and any(block.is_open for block in layout.blocks)
        size = layout.response.basis().size
        larger = _refit_along(fit) if is_chosen else _refit(fit, formula.response, [size], labels)
        row = [*_sizes(fit, labels), *_sizes(larger, labels), *_shift(fit, larger, labels), np.nan, np.nan]
        rows[f"curve({layout.response.name})"] = row
    table = pd.DataFrame(list(rows.values()), list(rows), _COLUMNS, dtype=float)
    is_small = (table["shift"].astype("Float64") > LARGEST_SHIFT) & (table.pop("gain").astype("Float64") > 0)
    return table.astype({"size": int, "larger_size": "Int64"}).assign(too_small=is_small)


def _is_made_by(block: Block, call: Call) -> bool:
    numbers = [label.partition("#")[2].partition(":")[0] for label in (block.label, call.label)]
    stem = f"{block.prefix}{'c(' * call.is_constant}{call.name}("
    is_alike = block.label.startswith(stem) and set(block.term.variables) == set(call.variables)
    return is_alike and numbers[0] == numbers[1] and (call.prefix == SIGMA) == (block.prefix == SIGMA)


def _refit(fit: Analysis, call: Call, sizes: list[int], labels: list[str]) -> Any:
    """The fit with about twice the functions in one call's basis, or as many as the data allow; None if no more.

    Terms outside `labels` keep their smoothing parameters, so that they cannot move to another local optimum.
    """
    training = fit.training
    training.table  # noqa: B018  (raises if the training data are gone, which no smaller k would mend)
    formula = training.binding.formula
    options = _options(fit)
    options["sp"] = np.where(np.isin(fit.sp_labels, labels), fit.options["sp"], fit.estimate.sp)
    for growth in (2, 1.5, 1.2):
        k = [int(np.ceil(size * growth ** (1 / len(sizes)))) for size in sizes]
        larger = replace(call, options=call.options | {"k": k[0] if len(k) == 1 else tuple(k)})
        if call is formula.response:
            changed = replace(formula, response=replace(larger, name="curve"))
        else:
            changed = replace(formula, calls=[larger if one is call else one for one in formula.calls])
        with suppress(FunregError), gather_warnings():
            binding = replace(training.binding, formula=changed)
            return fit_gam(_with_bases_along(replace(training, binding=binding), fit), **options)
    return None


def _refit_along(fit: Analysis) -> Any:
    """The fit with twice the functions along t in each basis that it chose; None if none can grow."""
    layout = fit.layout
    chosen = [block for block in layout.blocks if block.is_open and not block.term.grouping]
    wanted = {block.label: 2 * block.along.size for block in chosen if block.along}
    larger = with_sizes(layout, wanted, fit.estimate.nobs)
    if larger.size <= layout.size:
        return None
    closed = replace(larger, blocks=[replace(block, is_open=False) for block in larger.blocks])
    with suppress(FunregError), gather_warnings():
        return fit_gam(fit.training.with_layout(closed), **_options(fit))
    return None


def _options(fit: Analysis) -> dict[str, Any]:
    """The arguments with which `fit_gam` chooses the smoothing as it did for this fit."""
    if fit.correlation or fit.is_smoothed_by_curves:
        return fit.options | {"correlation": "auto", "cov_type": "cluster", "groupings": fit.groupings}
    return fit.options | {"correlation": "independent"}


def _with_bases_along(training: Training, fit: Analysis) -> Training:
    """The training state with the bases along t that a fit chose."""
    layout = training.layout
    if not any(block.is_open for block in layout.blocks):
        return training
    pairs = zip(layout.blocks, fit.layout.blocks, strict=True)
    blocks = [replace(block, along=chosen.along, is_open=False) if block.is_open else block for block, chosen in pairs]
    return training.with_layout(replace(layout, blocks=blocks))


def _sizes(fit: Any, labels: list[str]) -> tuple[float, float]:
    if fit is None:
        return np.nan, np.nan
    return sum(fit.layout.block(label).size for label in labels), fit.edf[labels].sum()


def _shift(fit: Analysis, larger: Any, labels: list[str]) -> tuple[float, float]:
    """The root mean square change in the linear predictor, in the terms' standard errors, and the fall in deviance."""
    if larger is None or not fit.estimate.scale > 0:
        return np.nan, np.nan
    count = fit.layout.owners.max() + 1
    weights = fit.training.binding.weights
    both = fit.training.frames.map(_with_changes, fit.layout, fit.coef, larger.layout, larger.coef, weights)
    likelihood = likelihood_of(both, fit.family, np.tile(np.arange(count), 2))
    change = likelihood.expand(np.repeat([1.0, 0.0], count), expected=True).hessian.head[count:, count:].sum()
    dispersion = larger.estimate.scale  # which lack of fit does not inflate
    if fit.is_robust:
        independent = fit.likelihood.expand(fit.coef, expected=True).hessian
        dispersion *= fit.covariance.arrow.flat() @ independent.flat() / (fit.edf.sum() * fit.estimate.scale)
    shift = np.sqrt(change / (max(dispersion, 1e-300) * max(fit.edf[labels].sum(), 1)))
    gain = fit.estimate.deviance - larger.estimate.deviance
    if fit.family.parameters:  # deviances at different values of them do not compare
        gain = larger.likelihood.loglike(larger.estimate.deviance) - fit.likelihood.loglike(fit.estimate.deviance)
    return float(shift), gain


def _with_changes(
    frame: Frame, layout: Layout, coef: Array, larger: Layout, larger_coef: Array, weights: Variable | None
) -> Chunk:
    """The chunk whose columns are the linear predictors, and then their changes."""
    chunk = layout.chunk(frame, weights)
    before = Predictors(chunk.design, layout.owners).dot(coef)
    after = Predictors(larger.chunk(frame, weights).design, larger.owners).dot(larger_coef)
    return replace(chunk, design=DenseDesign(np.vstack([before, after - before]).T))


def _k_index(fit: Analysis, block: Block, rng: np.random.Generator) -> tuple[float, float]:
    """The variance that differences of neighbouring residuals imply, over theirs (Wood 2017, section 5.9)."""
    if block.prefix or not fit.layout.response.is_by_row:  # a row has no residual of its own for this term
        return np.nan, np.nan
    most = _MOST_ROWS // (1 if block.grid is None else 10)
    parts = fit.training.frames.collect(
        _neighbourhood, fit.layout, fit.estimate, fit.training.binding.weights, block.term, -(-fit.n_rows // most)
    )
    if parts[0] is None:
        return np.nan, np.nan
    x, residuals = (np.concatenate(columns) for columns in zip(*parts, strict=True))
    if len(x) < 5 or not np.nanmax(np.abs(residuals)) > 0:
        return np.nan, np.nan
    shuffled = rng.permutation(len(x))  # so that the order of the rows breaks no ties
    x = x[shuffled]
    residuals = residuals[shuffled]
    if x.shape[1] == 1:
        order = np.argsort(x[:, 0], kind="stable")
        first, second = order[:-1], order[1:]
    else:
        from scipy.spatial import KDTree

        x = x / np.maximum(x.std(axis=0), 1e-300)
        first = np.repeat(np.arange(len(x)), 4)
        second = KDTree(x).query(x, 4)[1].ravel()
        first, second = np.array([first, second])[:, first != second]

    def index(values: Array) -> float:
        squares = (values[first] - values[second]) ** 2
        return np.nansum(squares) / max(2 * np.isfinite(squares).sum(), 1)

    observed = index(residuals)
    below = sum(index(rng.permutation(residuals)) <= observed for _ in range(_SHUFFLES))
    return observed / np.nanmean(residuals**2), (below + 1) / (_SHUFFLES + 1)


def _neighbourhood(frame: Frame, layout: Layout, fit: Estimate, weights: Variable | None, term: Term, step: int) -> Any:
    """The smooth's variables and the deviance residuals, in every `step`-th row that the term reaches."""
    x = term.neighbourhood(frame)
    if x is None:
        return None
    residuals = frame_residuals(frame, layout, fit, weights, "deviance")
    is_used = ~np.isnan(x[:, 0]) & (True if weights is None else frame[weights] > 0)
    rows = np.flatnonzero(is_used)[::step]
    x = x[rows]
    if isinstance(residuals, Curves):
        assert layout.response.grid is not None
        return x, residuals[rows].storage.interpolate(layout.response.grid[:: len(layout.response.grid) // 50 + 1])
    return x, residuals[rows]
