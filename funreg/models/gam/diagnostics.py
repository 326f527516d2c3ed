"""What `diagnose` returns: residuals, the check of each basis's size, and concurvity."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from funreg._blas import single_thread
from funreg._typing import Array, Figure
from funreg._unchanging import Unchanging
from funreg.engine import Estimate
from funreg.families import Family
from funreg.inference import Analysis
from funreg.layout import Layout
from funreg.models.gam.basis_check import check_bases
from funreg.models.gam.concurvity import concurvity
from funreg.models.gam.spread_check import check_spread, spread_remedies
from funreg.models.wording import scale_of
from funreg.plotting import open_panels
from funreg.plotting.classification import draw_calibration
from funreg.plotting.residuals import draw_residuals
from funreg.terms import Frame, Variable

_MOST_POINTS = 30_000
_MOST_TRENDS = 30  # unpenalized columns, along which the variance is checked


class Diagnostics(Unchanging):
    """Checks of a fit, each computed when first asked for. Printing shows the tables, and what to do about them.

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
            return concurvity(self._fit)

    @cached_property
    def assumptions(self) -> pd.DataFrame:
        """Whether the residuals of a continuous response have unequal variances, or a Gaussian one's heavy tails.

        The `size` of the first is the ratio of standard deviations between the rows at their ninth and first deciles,
        and of the second the excess kurtosis. A row is `flagged` if its size is large and its `pvalue` below 0.01.
        """
        fit = self._fit
        if fit.family.is_discrete or fit.family.response_kind != "values":
            return pd.DataFrame({"size": [], "pvalue": [], "flagged": []}).astype({"flagged": bool})
        table, _, _ = self._residuals(with_trends=True)
        units = table["row"].to_numpy()
        if fit.clusters is not None:
            units = fit.clusters[fit.training.binding.kept.searchsorted(units)]
        trends = table.filter(like="trend").assign(
            linear=table["linear"], square=(table["linear"] - table["linear"].mean()) ** 2
        )
        with single_thread():
            rng = np.random.default_rng(self._seed)
            return check_spread(table["residual"].to_numpy(), units, trends.to_numpy(), fit.family, rng)

    def _residuals(self, with_trends: bool = False) -> tuple[pd.DataFrame, Array, str]:
        """A table of some observations, their linear predictors, and the name of the residuals."""
        fit = self._fit
        step = -(-fit.estimate.nobs // _MOST_POINTS)
        trends = np.flatnonzero(fit.estimate.penalty == 0)[: _MOST_TRENDS * with_trends]
        weights = fit.training.binding.weights
        tables, etas = zip(
            *fit.training.frames.collect(_points, fit.layout, fit.estimate, weights, step, trends), strict=True
        )
        table = pd.concat(tables, ignore_index=True)
        eta = np.concatenate(etas, axis=-1)
        y = table["observed"].to_numpy()
        precisions = (
            np.ones(len(y)) if fit.family.is_surveyed and not fit.family.is_binary else table["weight"].to_numpy()
        )
        uniform = np.random.default_rng(self._seed).uniform(size=len(y))
        if (residuals := fit.family.normal_residuals(y, eta, precisions, uniform)) is not None:
            return table.assign(residual=residuals), eta, "quantile residual"
        residuals = np.nan_to_num(fit.family.residuals(y, eta, precisions, "deviance"))
        return table.assign(residual=residuals / np.sqrt(fit.estimate.scale or 1.0)), eta, "scaled deviance residual"

    def plot(self, *, ax: Any = None) -> Figure:
        """Four plots of residuals that are standard normal if the model holds.

        They are quantile residuals, randomized for counts and classes; or scaled deviance residuals where the scale is
        Pearson's. For a functional response, two of the plots show them along t. Large data are thinned.
        """
        response = self._fit.layout.response
        family = self._fit.family
        table, eta, kind = self._residuals()
        fitted = Family(family.link_of("mean")).mean(family.linked(eta, "mean").values)
        with open_panels(4, ax) as (figure, axes):
            table = table.assign(fitted=fitted if fitted.ndim == 1 else 0.0)
            scale = scale_of(self._fit, self._fit.layout.blocks[0].prefix)
            draw_residuals(axes, table, kind, response.name, scale, response.ruler)
            if classes := family.columns(response.levels, "mean"):
                axes[3].clear()
                draw_calibration(axes[3], table["observed"].to_numpy(), fitted, classes)
        return figure

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"Basis sizes": self.k_check, "Concurvity": self.concurvity, "Residuals": self.assumptions}

    def _remedies(self) -> list[str]:
        small = list(self.k_check.index[self.k_check["too_small"]])
        remedies = [f"Raise k in {', '.join(small)}."] if small else []
        return [*remedies, *spread_remedies(self.assumptions, self._fit.family, self._fit.is_robust)]

    def __repr__(self) -> str:
        sections = [f"Diagnostics of {self._fit.formula}"]
        for title, table in self._tables().items():
            if len(table):
                sections.append(f"{title}\n{table.to_string(float_format='{:.3f}'.format, na_rep='-')}")
        return "\n\n".join([*sections, *self._remedies(), *self._fit.advice, "plot() draws the residuals."])


def _points(
    frame: Frame, layout: Layout, fit: Estimate, weights: Variable | None, step: int, trends: Array
) -> tuple[pd.DataFrame, Array]:
    """The observations of every `step`-th row, with the design's columns `trends`; and their linear predictors."""
    y, prior, points = layout.response.observe(frame, weights)
    design = layout.design(frame, points)
    eta = layout.predictor(frame, points, design, fit.coef, fit.family)
    columns = {"observed": y, "weight": prior, "linear": np.atleast_2d(eta)[0]}
    columns |= {f"trend {j}": design.dot(1.0 * (np.arange(design.size) == j)) for j in trends}
    rows = np.arange(len(frame))
    if points is not None:
        rows, columns["t"] = (part.ravel() for part in np.broadcast_arrays(points.rows, points.t))
    kept = (prior > 0) & (rows % step == 0)
    table = pd.DataFrame({name: values[kept] for name, values in columns.items()})
    return table.assign(row=frame.rows[rows[kept]]), eta[..., kept]
