"""Drawing residuals that should be standard normal."""

from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Axes
from funreg.curves import Ruler
from funreg.plotting.axes import label_axis, wrapped
from funreg.plotting.colours import ink


def _reference(ax: Axes) -> dict[str, Any]:
    return {"color": ink(ax, 0.6), "linewidth": 0.8}


def draw_residuals(axes: list[Axes], table: pd.DataFrame, kind: str, response: str, scale: str, ruler: Ruler) -> None:
    """Four panels from the columns `residual`, `linear`, `fitted` and `observed`; for curves, also `row` and `t`.

    `scale` says what the linear predictor is, and `ruler` what `t` is.
    """
    from scipy.special import ndtri

    residuals = table["residual"]
    count = len(table)
    dots: dict[str, Any] = {"markersize": 4 if count < 1000 else 2, "markeredgewidth": 0}
    axes[0].plot(ndtri((np.arange(count) + 0.5) / count), np.sort(residuals), "o", **dots)
    axes[0].axline((0, 0), slope=1, **_reference(axes[0]))
    axes[0].set(xlabel="normal quantile", ylabel=kind, title="Normal Q-Q plot")

    dots["alpha"] = float(np.clip(15 / np.sqrt(count), 0.1, 0.8))
    axes[1].plot(table["linear"], residuals, "o", **dots)
    bins = table["linear"].rank(method="first") * int(np.clip(count // 20, 2, 20)) // (count + 1)
    means = table.groupby(bins).mean()
    axes[1].plot(means["linear"], means["residual"], color="C1")
    axes[1].axhline(0, **_reference(axes[0]))
    axes[1].set(xlabel=wrapped(f"fitted {scale}"), ylabel=kind, title="Residuals and their local mean")
    if "t" in table:
        _along_curves(axes[2], axes[3], table, kind, ruler)
        return
    axes[2].hist(residuals, bins=int(np.clip(np.sqrt(count), 5, 40)), density=True, alpha=0.7)
    z = np.linspace(-3.5, 3.5, 100)
    axes[2].plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), **_reference(axes[0]))
    axes[2].set(xlabel=kind, ylabel="density", title="Histogram")
    axes[3].plot(table["fitted"], table["observed"], "o", **dots)
    axes[3].plot(means["fitted"], means["observed"], color="C1")
    axes[3].axline((table["fitted"].mean(),) * 2, slope=1, **_reference(axes[0]))
    axes[3].set(xlabel=wrapped(f"fitted {response}"), ylabel=wrapped(response), title="Observed against fitted")


def _along_curves(lines: Axes, image: Axes, table: pd.DataFrame, kind: str, ruler: Ruler) -> None:
    rows = table["row"].unique()
    t = table["t"]
    for _, curve in table[table["row"].isin(rows[:: len(rows) // 60 + 1])].groupby("row"):
        lines.plot(curve["t"], curve["residual"], color="C0", linewidth=0.6, alpha=0.35)
    if t.nunique() > 1.5 * table.groupby("row").size().max() or t.nunique() > 60:  # pool the times
        count = int(np.clip(table.groupby("row").size().mean(), 5, 60))
        t = t.groupby(pd.cut(t, count, labels=False)).transform("mean")
    mean = table["residual"].groupby(t).mean()
    sd = table["residual"].groupby(t).std()
    lines.plot(mean, color="C1")
    lines.plot(pd.concat([mean - 2 * sd, mean + 2 * sd], axis=1), color="C1", linestyle="--", linewidth=1)
    lines.axhline(0, **_reference(lines))
    lines.set(ylabel=kind, title=wrapped("Residual curves, mean ± 2 sd"))
    correlation = table["residual"].groupby([table["row"], t]).mean().unstack().corr(min_periods=5)
    mesh = image.pcolormesh(correlation.index, correlation.index, correlation, cmap="RdBu_r", vmin=-1, vmax=1)
    image.figure.colorbar(mesh, ax=image, label="correlation")
    image.grid(False)
    image.set(title="Correlation within curves", facecolor="0.85")
    for axis in (lines.xaxis, image.xaxis, image.yaxis):
        label_axis(axis, ruler)
