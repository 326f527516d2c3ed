"""Time funreg beside mgcv or lme4: python benchmarks/run.py [WORKLOAD ...]

Each side runs in a process of its own, on the same data, from formula to result. Loading packages and data is not
timed. A call is repeated for about three seconds and the median is kept, so funreg's figure leaves out the imports
that its first call makes. Memory is the whole process's peak. Where neither has the model, or the peer is not
installed, only funreg is timed.

A shared machine's speed drifts, so the sides take turns. The ratio is the median of those of the rounds.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from memory import peak_memory
from workloads import WORKLOADS, Workload

IMPORTS = ("funreg", "pandas, scipy.linalg")
R_PRELUDE = """
positions <- function(X, grid) matrix(grid, nrow(X), length(grid), byrow=TRUE)
trapezoid <- function(X, grid) positions(X, (c(diff(grid), 0) + c(0, diff(grid))) / 2)
read <- function(file) readBin(file, "double", file.size(file) / 8)
d <- list(); g <- list()
"""
R_TIMER = """
times <- c()
while (sum(times) < 3) {
    start <- Sys.time(); result <- run(); times <- c(times, as.numeric(Sys.time() - start, units="secs"))
}
status <- if (file.exists("/proc/self/status")) grep("VmHWM", readLines("/proc/self/status"), value=TRUE) else "0"
cat("\\n", sprintf("[%g, %g]", median(times), as.numeric(gsub("\\\\D", "", status)) * 1.024e-3))
"""


def time_here(workload: Workload) -> list[float]:
    """Seconds and peak megabytes of funreg in this process."""
    warnings.simplefilter("ignore")
    data, times = workload.data(), []
    while sum(times[1:]) < 3 or len(times) < 4:
        start = time.perf_counter()
        workload.run(data)
        times.append(time.perf_counter() - start)
    return [float(np.median(times[1:])), peak_memory() / 1e6]


def measure(command: list[str], folder: str | None = None) -> list[float] | None:
    done = subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace", cwd=folder, check=False)
    if done.returncode:
        print(done.stderr.strip()[-600:], file=sys.stderr)
        return None
    return json.loads(done.stdout.splitlines()[-1])


def time_peer(workload: Workload) -> list[float] | None:
    """Seconds and peak megabytes of the peer, or None if it cannot be run."""
    if workload.peer is None:
        return None
    probe = ["Rscript", "-e", f"library({workload.package})"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True, check=False).returncode:
        return None
    script = f"suppressMessages(library({workload.package}))" + R_PRELUDE
    with tempfile.TemporaryDirectory() as folder:
        for name, column in workload.data().items():
            if column.dtype == "curves":
                column.curves.to_matrix().astype(float).tofile(Path(folder, name))
                column.curves.grid.tofile(Path(folder, f"{name}.grid"))
                script += f'g${name} <- read("{name}.grid")\n'
                script += f'd${name} <- matrix(read("{name}"), {len(column)}, byrow=TRUE)\n'
            else:
                (column.cat.codes if column.dtype == "category" else column).to_numpy(float).tofile(Path(folder, name))
                script += f'd${name} <- read("{name}")\n'
        Path(folder, "peer.R").write_text(script + workload.peer + R_TIMER, encoding="utf-8")
        if (found := measure(["Rscript", "peer.R"], folder)) is None:
            sys.exit(1)  # so that the parent shows R's error
        return [found[0] / workload.peer_share, found[1]]


TIMERS = {"funreg": time_here, "mgcv": time_peer}


def import_ratio() -> float:
    """The time of `import funreg` over that of importing pandas and scipy.linalg, as medians of fresh processes."""
    code = "from time import perf_counter as now; start = now(); import {}; print([now() - start])"
    times = [[measure([sys.executable, "-c", code.format(what)]) for what in IMPORTS] for _ in range(9)]
    ours, theirs = np.median(times, axis=0).ravel()
    return float(ours / theirs)


def time_in_turns(name: str, rounds: int) -> np.ndarray:
    """Seconds and megabytes, by round and side. A child starts with its parent's peak memory, so this holds no data."""
    commands = [[sys.executable, __file__, "--side", side, name] for side in TIMERS]
    return np.array([[measure(command) or [np.nan, np.nan] for command in commands] for _ in range(rounds)])


def table_row(name: str, found: np.ndarray) -> str:
    workload = WORKLOADS[name]
    (seconds, peak), (peer_seconds, peer_peak) = np.median(found, axis=0)
    cells = [name, workload.title, f"{seconds:.2g} s", f"{peak:,.0f} MB", "", "", "", "", ""]
    if np.isfinite(peer_seconds):
        low, middle, high = np.percentile(found[:, 1, 0] / found[:, 0, 0], [0, 50, 100])
        ratios = f"{middle:,.1f}x", f"{low:,.1f} to {high:,.1f}", f"{workload.goal:g}x"
        cells[4:] = f"{peer_seconds:.3g} s", f"{peer_peak:,.0f} MB", *ratios
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="WORKLOAD", help=f"any of {', '.join(WORKLOADS)}; by default all")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--side", choices=TIMERS, help="time one side of one workload, once")
    options = parser.parse_args()
    if unknown := set(options.names) - set(WORKLOADS):
        parser.error(f"unknown workloads: {', '.join(sorted(unknown))}")
    if options.side:
        print(json.dumps(TIMERS[options.side](WORKLOADS[options.names[0]])))
        return
    print("| | Workload | funreg | Memory | Peer | Its memory | Ratio | Its range | Goal |\n" + "|---" * 9 + "|")
    for name in options.names or WORKLOADS:
        print(table_row(name, time_in_turns(name, options.rounds)), flush=True)
    print(f"\nimport funreg takes {import_ratio():.2f} times as long as importing pandas and scipy.linalg")


if __name__ == "__main__":
    main()
