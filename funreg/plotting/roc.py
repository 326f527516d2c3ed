"""Drawing a receiver operating characteristic."""

from typing import TYPE_CHECKING

import pandas as pd

from funreg.plotting.layout import text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_roc(ax: "Axes", table: pd.DataFrame, label: str) -> None:
    """Add one curve, from the columns `fpr` and `tpr`, to those already on the Axes."""
    if not ax.lines:
        ax.plot([0, 1], [0, 1], color="0.6", linewidth=0.8, linestyle="--")
    ax.plot(table["fpr"], table["tpr"], label=text(label))
    ax.set(xlabel="false positive rate", ylabel="true positive rate", xlim=(-0.01, 1), ylim=(0, 1.01))
    ax.legend(loc="lower right", fontsize="small")
