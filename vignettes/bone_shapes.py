"""A label from the outline of a bone, after the femur analysis of James and Silverman (2005), JASA 100, 565-576.

Each outline becomes a pair of curves, x(t) and y(t), along its arc length, once position, size and rotation are
removed. One index of both curves predicts the label. The variance penalty favours the main modes of variation, and
the weights on those modes say which changes of shape matter.

The paper predicts arthritis from 96 femur outlines, which are not public. Without --outlines this script runs on a
STAND-IN: vertebrae of mice bred to be large or small. Those results say nothing about the paper's.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from _common import make_parser, parse_options, save_figure

import funreg as fr

POINTS = 50


def mouse_outlines() -> pd.DataFrame:
    """The stand-in, as a table like the one that --outlines takes."""
    mice = fr.datasets.load_mouse_vertebrae().query("group != 'control'")
    x, y = (mice[name].curves.to_matrix() for name in "xy")
    ids, labels = (np.repeat(mice[name].to_numpy(str), x.shape[1]) for name in ("id", "group"))
    return pd.DataFrame({"id": ids, "x": x.ravel(), "y": y.ravel(), "label": labels})


def by_arc_length(points: np.ndarray) -> np.ndarray:
    """Equally spaced points, anticlockwise round a closed outline of complex numbers; centred, and of size one."""
    closed = np.append(points, points[0])
    if np.sum((closed[:-1].conj() * closed[1:]).imag) < 0:
        closed = closed[::-1]
    length = np.append(0, np.abs(np.diff(closed)).cumsum())
    spaced = np.interp(np.arange(POINTS) / POINTS * length[-1], length, closed)
    return (spaced - spaced.mean()) / spaced.std()


def procrustes(outlines: np.ndarray, free_start: bool) -> np.ndarray:
    """Rotate each outline to lie closest to their mean; with `free_start`, choose its first point too."""
    shifts = range(POINTS if free_start else 1)
    candidates, rows = np.stack([np.roll(outlines, shift, axis=1) for shift in shifts]), np.arange(len(outlines))
    mean = outlines[0]
    for _ in range(20):
        overlap = candidates.conj() @ mean
        best = np.abs(overlap).argmax(axis=0)
        aligned = candidates[best, rows] * np.exp(1j * np.angle(overlap[best, rows]))[:, None]
        mean = aligned.mean(axis=0)
    return aligned


def shapes_of(table: pd.DataFrame, free_start: bool = False) -> pd.DataFrame:
    """A row for each outline, with its label and its aligned curves x and y."""
    if missing := {"id", "x", "y", "label"} - set(table):
        raise SystemExit(f"The table of outlines lacks the columns {sorted(missing)}.")
    if table[["id", "x", "y"]].isna().any(axis=None) or any(table[name].dtype.kind not in "iuf" for name in "xy"):
        raise SystemExit("Every row of the table needs an id, and numbers for x and y.")
    groups = table.groupby("id", sort=False)
    if (groups["label"].nunique() > 1).any() or (groups.size() < 3).any():
        raise SystemExit("Each id needs one label, and three or more points.")
    outlines = np.array([by_arc_length((one["x"] + 1j * one["y"]).to_numpy()) for _, one in groups])
    closed = procrustes(outlines, free_start)[:, np.arange(POINTS + 1) % POINTS]  # t = 1 is t = 0 again
    return groups[["label"]].first().assign(x=fr.Curves(closed.real), y=fr.Curves(closed.imag))


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument(
        "--outlines",
        type=Path,
        metavar="CSV",
        help="a table with the columns id, x, y and label (two values),\nand a row for each point, in order round it",
    )
    parser.add_argument("--free-start", action="store_true", help="the outlines do not begin at the same landmark")
    options = parse_options(parser)
    if options.outlines is None:
        print("STAND-IN DATA: mouse vertebrae, large against small, and not the paper's femurs.")
    shapes = shapes_of(pd.read_csv(options.outlines) if options.outlines else mouse_outlines(), options.free_start)
    print(f"{len(shapes)} outlines: {shapes['label'].value_counts().to_dict()}\n")

    # An outline is closed, so the splines of the two weight functions are cyclic.
    model = fr.fame("label ~ index(x, y, penalty='variance', bs='cp')", shapes, "binomial")
    fit = model.fit()
    weights = fit.component_weights()
    print(fit.summary(), weights.round(3).to_string(), sep="\n\n")

    clear = weights.index[weights["lower"] * weights["upper"] > 0].tolist()
    rows = {
        "Outlines": (len(shapes), 96),
        "Degrees of freedom of f": (f"{fit.index_table['edf_f'].iloc[0]:.1f}", "1 (linear)"),
        "p": (f"{fit.smooth_table['pvalue'].iloc[0]:.4f}", 0.006),
        "Components whose interval excludes zero": (clear, [1]),
        "Cross-validated AUC": (f"{fr.cross_validate(model, cv=2 if options.quick else 10, seed=0).auc:.3f}", ""),
    }
    here = "here" if options.outlines else "stand-in"
    print("", pd.DataFrame(rows, [here, "paper (femurs)"]).T.to_string(), sep="\n")

    save_figure(fit.plot_components(n_components=3, outline=True), options.out, "bone_shapes_modes")
    save_figure(fit.plot(), options.out, "bone_shapes_index")
    save_figure(fit.plot_surface(), options.out, "bone_shapes_surface")


if __name__ == "__main__":
    main()
