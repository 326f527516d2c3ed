"""The command-line options and figure saving that all vignettes share."""

import argparse
import io
import sys
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure


def make_parser(description: str | None, runs: int | None = None) -> argparse.ArgumentParser:
    """A parser with `--quick`, `--out` and, if a default number is given, `--runs`."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a description may have letters that the console lacks
        sys.stdout.reconfigure(errors="replace")
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="run at a small size, in a few seconds")
    parser.add_argument("--out", type=Path, default="figures", metavar="DIR", help="folder for the figures")
    if runs is not None:
        parser.add_argument("--runs", type=int, metavar="N", help=f"simulation runs (default {runs})")
    return parser


def parse_options(
    description: str | argparse.ArgumentParser | None, runs: int | None = None, quick_runs: int = 2
) -> argparse.Namespace:
    """Read the command line. Without `--runs`, a simulation has `runs` runs, or `quick_runs` with `--quick`.

    A vignette with options of its own adds them to `make_parser(__doc__, runs)` and passes that parser.
    """
    parser = description if isinstance(description, argparse.ArgumentParser) else make_parser(description, runs)
    options = parser.parse_args()
    if hasattr(options, "runs"):
        if options.runs is None:
            options.runs = quick_runs if options.quick else runs
        elif options.runs < 1:
            parser.error("--runs must be at least 1")
    return options


def save_figure(figure: Figure, out: Path, name: str) -> Path:
    """Save a figure as `out/name.png` and close it. Start `name` with the vignette's: "dti_surface"."""
    out.mkdir(parents=True, exist_ok=True)
    path = out / f"{name}.png"
    figure.savefig(path, dpi=80)
    plt.close(figure)
    print(f"Saved {path}")
    return path
