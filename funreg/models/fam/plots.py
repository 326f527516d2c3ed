"""The score-against-score panels and the principal response plot."""

from itertools import product
from typing import Any

import numpy as np

from funreg._typing import Figure
from funreg.decompose import process_of
from funreg.decompose.components import ruler_of
from funreg.errors import check_integer
from funreg.models.fam.fit import ScoreFit
from funreg.plotting import open_panels, text
from funreg.plotting.axes import label_axis, wrapped
from funreg.plotting.colours import ink

STEPS = {-2: "#2166ac", -1: "#67a9cf", 0: "", 1: "#ef8a62", 2: "#b2182b"}  # by standard deviations; the mean is in ink


def score_panels(fit: ScoreFit, most: int, ax: Any) -> Figure:
    most = check_integer("n_components", most)
    scores = fit.fpca.scores[:, :most]
    targets = fit.fitted_to[:, :most]
    with open_panels(scores.shape[1] * targets.shape[1], ax, columns=scores.shape[1]) as (figure, axes):
        for one, (m, k) in zip(axes, product(range(targets.shape[1]), range(scores.shape[1])), strict=True):
            x = scores[:, k]
            y = targets[:, m]
            at = np.linspace(x.min(), x.max(), 100)
            shown = slice(None, None, len(x) // 2000 + 1)
            one.plot(x[shown], y[shown], "o", color=ink(one, 0.4), markersize=3)
            if not fit.is_linear:
                one.plot(at, fit.centre[m] + fit.components[k](at)[:, m], color="C0", label="local linear")
            slope = np.cov(x, y)[0, 1] / x.var(ddof=1)
            one.plot(at, y.mean() + slope * (at - x.mean()), "--", color="C1", label="linear")
            one.set(xlabel=text(f"{fit.predictor.name} score {k + 1}"), ylabel=text(fit.targets[m]))
        axes[0].legend(fontsize="small")
    return figure


def principal_response(fit: ScoreFit, most: int, ax: Any) -> Figure:
    pc = fit.fpca
    count = min(check_integer("n_components", most), pc.n_components)
    with open_panels(2 * count, ax, columns=count) as (figure, axes):
        for k, (above, below) in enumerate(zip(axes[:count], axes[count:], strict=True)):
            scores = np.outer(list(STEPS), np.eye(pc.n_components)[k] * np.sqrt(pc.eigenvalues))
            curves = process_of(pc).mean + scores @ pc.eigenfunctions.to_matrix()
            responses = fit.values(scores)
            for (step, colour), curve, response in zip(STEPS.items(), curves, responses, strict=True):
                colour = colour or ink(above)
                above.plot(pc.grid, curve, color=colour, label=f"{step:+} sd" if step else "mean")
                if fit.response_fpca is None:
                    below.plot(step, response, "o", color=colour)
                else:
                    below.plot(response.grid, response.values, color=colour)
            is_scalar = fit.response_fpca is None
            above.set(ylabel=wrapped(fit.predictor.name), title=f"component {k + 1}")
            label_axis(above.xaxis, ruler_of(pc), "t" if is_scalar else "s")
            below.set_ylabel(wrapped(f"predicted {fit.response.name}"))
            label_axis(below.xaxis, fit.response.ruler, "score (standard deviations)" if is_scalar else "t")
        axes[0].legend(fontsize="small")
    return figure
