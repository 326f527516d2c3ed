"""What `diagnose` returns: residuals, the check of each basis's size, and concurvity."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from funreg._blas import single_thread
from funreg._typing import Array, Figure
from funreg._unchanging import Unchanging
from funreg.engine import Chunk, Estimate
from funreg.inference import Analysis
from funreg.layout import Layout
from funreg.models.gam.basis_check import check_bases
from funreg.plotting import open_panels
from funreg.plotting.residuals import draw_residuals
from funreg.terms import Frame, Variable

_MOST_POINTS = 30_000


class Diagnostics(Unchanging):
    """Checks of a fit, each computed when first asked for. Printing shows both tables.

    Examples
    --------
    >>> import funreg as fr
    >>> checks = fr.gam("y ~ af(X)", fr.datasets.simulate_fgam(100, surface="linear", seed=1)).fit().diagnose()
    >>> bool(checks.k_check.loc["af(X)", "too_small"]), len(checks.plot().axes)
    (False, 4)
    """

    def __init__(self, fit: Analysis, seed: Any) -> None:
        self._fit = fit
        self._seed = int(np.random.default_rng(seed).integers(2**32))

    @cached_property
    def k_check(self) -> pd.DataFrame:
        """For each basis, what happens when the model is refitted with about twice its functions.

        `size` and `edf` are the term's, and `larger_size` and `larger_edf` the refit's. `shift` is how far the fit
        moves, as a root mean square in standard errors; if that is above one and the fit improves, the basis is
        `too_small`. Smooths of scalars also have mgcv's `k_index`, which falls below one if neighbouring residuals
        are alike, and its `pvalue`.
        """
        with single_thread():
            return check_bases(self._fit, np.random.default_rng(self._seed))

    @cached_property
    def concurvity(self) -> pd.DataFrame:
        """The share of each term, from 0 to 1, that the other terms could reproduce if nothing were penalized.

        `worst` is the largest share of any function in the term's basis, `observed` that of the fitted one, and
        `estimate` that of the whole basis. The intercept is projected out first, and random effects are left out.
        """
        with single_thread():
            return concurvity(self._fit.layout, self._fit.sample.sum(_plain_gram), self._fit.coef)

    def plot(self, *, ax: Any = None) -> Figure:
        """Four plots of residuals that are standard normal if the model holds.

        They are randomized quantile residuals for counts, and otherwise scaled deviance residuals. For a functional
        response, two of the plots show them along t. Large data are thinned.
        """
        fit = self._fit
        step = -(-fit.estimate.nobs // _MOST_POINTS)
        parts = fit.training.frames.collect(_points, fit.layout, fit.estimate, fit.training.binding.weights, step)
        table = pd.concat(parts, ignore_index=True)
        table["residual"], kind = _normal_residuals(table, fit.estimate, np.random.default_rng(self._seed))
        with open_panels(4, ax) as (figure, axes):
            draw_residuals(axes, table, kind, fit.layout.response.name)
        return figure

    def __repr__(self) -> str:
        sections = [f"Diagnostics of {self._fit.formula}"]
        for title, table in [("Basis sizes", self.k_check), ("Concurvity", self.concurvity)]:
            if len(table):
                sections.append(f"{title}\n{table.to_string(float_format='{:.3f}'.format, na_rep='-')}")
        if small := list(self.k_check.index[self.k_check["too_small"]]):
            sections.append(f"Raise k in {', '.join(small)}.")
        return "\n\n".join([*sections, *self._fit.advice, "plot() draws the residuals."])


def _plain_gram(chunk: Chunk) -> Array:
    return chunk.design.gram((chunk.weights > 0).astype(float)).head


def concurvity(layout: Layout, gram: Array, coef: Array) -> pd.DataFrame:
    blocks = [block for block in layout.blocks if not block.term.grouping]
    floor = 1e-12 * gram.diagonal()
    for constant in [block for block in blocks if block.is_intercept]:
        explained = gram[:, constant.index] @ _whitener(gram, constant.index, floor)
        gram = gram - explained @ explained.T
        blocks.remove(constant)
    rows = {}
    for block in blocks if len(blocks) > 1 else []:
        index = block.index
        others = np.concatenate([other.index for other in blocks if other is not block])
        explained = _whitener(gram, others, floor).T @ gram[np.ix_(others, index)]
        total = gram[np.ix_(index, index)]
        white = _whitener(gram, index, floor)
        if not white.size:
            rows[block.label] = [np.nan] * 3
            continue
        size = coef[index] @ total @ coef[index]
        rows[block.label] = [
            np.linalg.svd(explained @ white, compute_uv=False).max(initial=0) ** 2,
            np.sum((explained @ coef[index]) ** 2) / size if size > 0 else np.nan,
            np.sum(explained**2) / np.trace(total),
        ]
    return pd.DataFrame(list(rows.values()), list(rows), ["worst", "observed", "estimate"], dtype=float).clip(0, 1)


def _whitener(gram: Array, index: Array, floor: Array) -> Array:
    """T such that the given columns times T are an orthonormal basis of their span."""
    squares = gram.diagonal()[index]
    lengths = np.sqrt(np.where(squares > floor[index], squares, np.inf))
    values, vectors = np.linalg.eigh(gram[np.ix_(index, index)] / np.outer(lengths, lengths))
    kept = values > 1e-10
    return vectors[:, kept] / np.sqrt(values[kept]) / lengths[:, None]


def _points(frame: Frame, layout: Layout, fit: Estimate, weights: Variable | None, step: int) -> pd.DataFrame:
    """The observations of every `step`-th row."""
    y, prior, points = layout.response.observe(frame, weights)
    eta = layout.design(frame, points).dot(fit.coef) + layout.offset(frame, points)
    columns = {"observed": y, "weight": prior, "linear": eta, "fitted": fit.family.mean(eta)}
    rows = np.arange(len(frame))
    if points is not None:
        rows, columns["t"] = (part.ravel() for part in np.broadcast_arrays(points.rows, points.t))
    kept = (prior > 0) & (rows % step == 0)
    return pd.DataFrame({name: values[kept] for name, values in columns.items()}).assign(row=frame.rows[rows[kept]])


def _normal_residuals(table: pd.DataFrame, fit: Estimate, rng: np.random.Generator) -> tuple[Array, str]:
    """Dunn and Smyth's (1996) residuals for whole counts, or else deviance residuals, with their name."""
    from scipy.special import ndtri

    y, mean, weight = (table[name].to_numpy() for name in ("observed", "fitted", "weight"))
    family = fit.family
    law = family.distribution(mean, weight)
    counts = family.counts(y, weight)
    if law is not None and np.allclose(counts, counts.round(), rtol=0, atol=1e-3):
        below = law.cdf(counts.round() - 1) + rng.uniform(size=len(y)) * law.pmf(counts.round())
        return ndtri(np.clip(below, 1e-15, 1 - 1e-15)), "quantile residual"
    deviance = np.maximum(weight * np.nan_to_num(family.deviance(y, mean)), 0)
    return np.sign(y - mean) * np.sqrt(deviance / (fit.scale or 1.0)), "scaled deviance residual"
