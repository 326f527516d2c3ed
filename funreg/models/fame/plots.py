"""Drawing the indices of a fit, and the principal components that they weight."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Array, Figure
from funreg.curves import Ruler
from funreg.designs import whole
from funreg.errors import FunregError, check_integer, plural
from funreg.layout import Block
from funreg.layout.rugs import thinned_rug
from funreg.models.drawing import Look, draw_term
from funreg.models.fame.fit import IndexFit
from funreg.models.fame.ridge import Ridge
from funreg.models.panels import Panel, plot_blocks
from funreg.models.wording import quantity_of
from funreg.plotting import open_panels, text
from funreg.plotting.axes import label_axis, wrapped
from funreg.plotting.colours import ink

_MODES = {0: ("", "-", "mean"), 3: ("C3", "--", "+3 sd"), -3: ("C0", ":", "−3 sd")}


def variances_of(ridge: Ridge) -> Array:
    """The variances of the component scores."""
    if not ridge.projection.curves:
        raise FunregError(f"{ridge.label} holds no curves, so it has no principal components.")
    return ridge.projection.variances


def plot_terms(fit: IndexFit, terms: Any, ax: Any, look: Look, chosen: dict[str, Any]) -> Figure:
    if terms is None:
        is_of_indices = bool({"t", "z", "variable"} & set(chosen))
        blocks = [block for block in fit.layout.blocks if block.label in fit.scalings]
        others = [block for block in fit.layout.blocks if block not in blocks and not block.is_intercept]
        blocks += [] if is_of_indices else others
    else:
        blocks = [fit.layout.part(label) for label in ([terms] if isinstance(terms, str) else terms)]
    return plot_blocks(fit, blocks, terms is not None, ax, look, chosen, partial(_panels, fit, look, chosen))


def _panels(fit: IndexFit, look: Look, chosen: dict[str, Any], block: Block) -> list[Panel]:
    """Each β of an index and then its f, unless the coordinates ask for one; any other term's effect."""
    if block.label not in fit.scalings:
        return [partial(draw_term, fit, block=block, look=look, chosen=chosen)]
    coordinates = {name: value for name, value in chosen.items() if name != "deriv"}
    look = replace(look, mark_regions=look.mark_regions and fit.has_regions(block.label, look.alpha))
    panels: list[Panel] = []
    for asked in [coordinates] if coordinates else [{}, {"z": None}]:
        for view, where in fit.parts(fit.scaling(block.label), asked):
            quantity = "β, the weight in Z"
            if "z" in asked:
                quantity = f"f(Z), the {quantity_of(fit, block)}"
                scores = fit.scores[block.label].to_numpy()
                view.rugs = {"z": thinned_rug(scores, scores.min(), scores.max())}
            where |= {"deriv": chosen.get("deriv", 0)}
            panels.append(partial(draw_term, fit, block=view, look=look, chosen=where, quantity=quantity))
    return panels


def plot_modes(fit: IndexFit, ridge: Ridge, weights: pd.DataFrame, outline: bool, ax: Any) -> Figure:
    """A column of panels for each component: its outline, or each of its curves."""
    projection = ridge.projection
    curves = projection.curves
    if outline and (len(curves) != 2 or not np.array_equal(curves[0].grid, curves[1].grid)):
        raise FunregError(f"An outline needs an index of two curves on one grid, x and y, unlike {ridge.label}.")
    count = len(weights)
    with open_panels(count * (1 if outline else len(curves)), ax, columns=min(count, 4)) as (figure, axes):
        for m, row in enumerate(weights.itertuples()):
            column = axes[m::count]
            for multiple, (color, style, name) in _MODES.items():
                raw = projection.centre + multiple * row.sd * projection.components[:, m]
                values = [curve.basis(curve.grid) @ raw[projection.spans[curve.variable.name]] for curve in curves]
                lines = [(curve.grid, value) for curve, value in zip(curves, values, strict=True)]
                for one, line in zip(column, [[np.append(v, v[0]) for v in values]] if outline else lines, strict=True):
                    one.plot(*line, color=color or ink(one, 0.8), linestyle=style, label=text(name))
            names = [text(curve.variable.name) for curve in curves]
            if outline:
                column[0].set(xlabel=names[0], ylabel=names[1], aspect="equal")
            for one, curve in zip(column, [] if outline else curves, strict=False):
                one.set_ylabel(wrapped(curve.variable.name))
                label_axis(one.xaxis, fit.layout.reader.rulers.get(curve.variable.expression, Ruler()))
            interval = f"weight {row.estimate:.3g} ({row.lower:.3g}, {row.upper:.3g})"
            column[0].set_title(text(f"component {m + 1}, {row.variance_explained:.1%}\n{interval}"), fontsize="medium")
        axes[0].legend(fontsize="small", framealpha=0.7)
    return figure


def plot_surface(fit: IndexFit, ridge: Ridge, components: Any, ax: Any) -> Figure:
    projection = ridge.projection
    variances = variances_of(ridge)
    pair = [check_integer("Each of components", m) - 1 for m in np.ravel(components).tolist()]
    if len(pair) != 2 or pair[0] == pair[1] or max(pair) >= len(variances):
        count = plural(len(variances), "principal component")
        raise FunregError(f"components must name two of the {count} of {projection.label}, not {components!r}.")
    (frame,) = fit.training.frames.collect(whole)
    plane = projection.components[:, pair]
    scores = (projection.raw(frame) - projection.centre) @ plane
    grids = [np.linspace(x.min() - 0.04 * np.ptp(x), x.max() + 0.04 * np.ptp(x), 80) for x in scores.T]
    mesh = np.stack(np.meshgrid(*grids), axis=-1) @ plane.T @ projection.loading
    eta = fit.predicted(None, "linear", frozenset(), None).mean()  # to which each centred f adds nothing
    for scaling in fit.scalings.values():
        if (one := scaling.ridge).projection.label == projection.label:
            eta = eta + one.basis(mesh @ one.direction) @ one.link
    with open_panels(1, ax) as (figure, (ax,)):
        is_probability = fit.family.is_binary
        response = fit.layout.response
        name = f"{response.name} = {response.levels[1]}" if response.levels else response.name
        levels = np.linspace(0, 1, 11) if is_probability else 10
        filled = ax.contourf(*grids, np.ma.masked_invalid(fit.family.mean(eta)), levels=levels, cmap="YlOrRd")
        figure.colorbar(filled, ax=ax, label=wrapped(f"fitted {'probability' if is_probability else 'mean'} of {name}"))
        colours = (
            {"cmap": "Greys", "vmin": 0, "vmax": 1} if is_probability else {"cmap": filled.cmap, "norm": filled.norm}
        )
        ax.grid(False)
        ax.scatter(*scores.T, c=fit.training.observed, s=16, edgecolors="k", linewidths=0.5, **colours)
        labels = [text(f"score of component {m + 1} ({variances[m] / variances.sum():.1%})") for m in pair]
        ax.set(xlabel=labels[0], ylabel=labels[1], title=text(projection.label))
    return figure
