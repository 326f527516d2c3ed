"""Drawing how well a classifier does."""

from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Array, Axes
from funreg.plotting.axes import wrapped
from funreg.plotting.colours import distinct_colours, ink, legend
from funreg.plotting.layout import text


def draw_roc(ax: Axes, table: pd.DataFrame, label: str) -> None:
    """Add one curve, from the columns `fpr` and `tpr`, to those already on the Axes."""
    if not ax.lines:
        ax.plot([0, 1], [0, 1], color=ink(ax, 0.4), linewidth=0.8, linestyle="--")
    ax.plot(table["fpr"], table["tpr"], color=distinct_colours(max(len(ax.lines), 1))[-1], label=wrapped(label, 44))
    ax.set(xlabel="false positive rate", ylabel="true positive rate", xlim=(-0.01, 1), ylim=(0, 1.01))
    ax.legend(loc="lower right", fontsize="small")


def draw_confusion(ax: Axes, counts: pd.DataFrame, title: str) -> None:
    """Counts of observed labels, in rows, against predicted ones."""
    counts = counts.reindex(columns=counts.index, fill_value=0)
    ax.imshow(counts, cmap="Blues", vmin=0, interpolation="nearest")
    ax.grid(False)
    for (row, column), count in np.ndenumerate(counts.to_numpy()):
        color = "white" if count > counts.to_numpy().max() / 2 else "black"
        ax.text(column, row, str(count), ha="center", va="center", color=color)
    names = [text(label) for label in counts.index]
    slant: dict[str, Any] = (
        {"rotation": 45, "ha": "right"} if len(names) * max(len(str(label)) for label in counts.index) > 36 else {}
    )
    ax.set_xticks(range(len(names)), names, **slant)
    ax.set_yticks(range(len(names)), names)
    ax.set(xlabel="predicted out of sample", ylabel="observed", title=wrapped(title, 44))


def draw_calibration(ax: Axes, codes: Array, probabilities: Array, classes: list[Any]) -> None:
    """For each class, its share among rows with about the same fitted probability of it."""
    count = int(np.clip(len(codes) // 40, 2, 10))
    colours = distinct_colours(len(classes))
    for code, fitted in enumerate(probabilities.T):
        table = pd.DataFrame({"fitted": fitted, "observed": codes == code})
        means = table.groupby(table["fitted"].rank() * count // (len(table) + 1)).mean()
        ax.plot(means["fitted"], means["observed"], "o-", color=colours[code], markersize=4)
    ax.axline((0, 0), slope=1, color=ink(ax, 0.6), linewidth=0.8)
    legend(ax, classes)
    ax.set(xlabel="fitted probability", ylabel="observed share", title="Observed against fitted")
