"""funreg at the scale of a biobank, on simulated curves: python benchmarks/scale.py [machine | cluster | accuracy]

machine   af + lf + s on 10,000 and 100,000 rows of two curves of 1,440 points, in float64 and float32. Each size runs
          in a process of its own. Extra memory is the rise in the process's peak from before the first fit.
cluster   The same model on Parquet files that hold more than two Dask workers have memory for.
accuracy  How far the approximate summaries of large tables are from the exact ones.
"""

import argparse
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from memory import peak_memory

import funreg as fr

FORMULA = "y ~ af(X, k=(8, 8)) + lf(W, k=20) + s(z, bs='ps')"


def simulate(n: int, points: int = 1440, dtype: str = "float64", seed: int = 0) -> pd.DataFrame:
    """The curves are filled in a few rows at a time, so that making them takes no more memory than they do."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, points)
    waves = np.cos(np.pi * np.outer(np.arange(20), t)) / np.arange(1, 21)[:, None]
    X, W, z = np.empty((n, points), dtype), np.empty((n, points), dtype), rng.uniform(size=n)
    eta = np.sin(2 * np.pi * z)
    for start in range(0, n, 200):
        rows = slice(start, min(start + 200, n))
        X[rows], W[rows] = rng.normal(size=(2, rows.stop - start, 20)) @ waves
        eta[rows] += (np.tanh(X[rows]) @ t + W[rows] @ np.sin(2 * np.pi * t)) * 2 / points
    columns = {"y": eta + rng.normal(size=n), "z": z, "X": fr.Curves(X, t), "W": fr.Curves(W, t)}
    return pd.DataFrame(columns, copy=False)


def time_fit(n: int, dtype: str, repeats: int) -> tuple[float, float, float, float]:
    """The best time and processor time in seconds, and the bytes of the curves and of the extra memory."""
    fr.gam(FORMULA, simulate(200)).fit()  # loads the libraries
    data, times = simulate(n, dtype=dtype), []
    before = peak_memory()
    for _ in range(repeats):
        start = np.array([time.perf_counter(), time.process_time()])
        assert fr.gam(FORMULA, data).fit().converged
        times.append([time.perf_counter(), time.process_time()] - start)
    return *np.min(times, axis=0), data["X"].nbytes + data["W"].nbytes, peak_memory() - before


def machine(options: argparse.Namespace) -> None:
    print("| Type | Rows | Curves | Time | Processor time | Against a tenth of the rows | Extra memory |")
    print("|---" * 7 + "|")
    for dtype in ("float64", "float32"):
        last = None
        for n in (options.rows // 10, options.rows):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                seconds, processor, size, extra = fresh.submit(time_fit, n, dtype, options.repeats).result()
            ratio = f"{seconds / last[0]:.1f}x ({processor / last[1]:.1f}x in processor time)" if last else ""
            memory = f"{extra / 1e6:,.0f} MB ({extra / size:.0%})"
            print(
                f"| {dtype} | {n:,} | {size / 1e6:,.0f} MB | {seconds:.2f} s | {processor:.2f} s | {ratio} | {memory} |"
            )
            last = seconds, processor


def cluster(options: argparse.Namespace) -> None:
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    limit, rows = 1e9, 2000
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with tempfile.TemporaryDirectory() as folder:
        for j in range(files := options.rows // rows):
            simulate(rows, seed=j).to_parquet(Path(folder, f"{j}.parquet"))
        stored = sum(file.stat().st_size for file in Path(folder).iterdir())
        with (
            LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=limit, **settings) as local,
            Client(local) as c,
        ):
            fr.gam(FORMULA, dd.from_pandas(simulate(200), npartitions=4)).fit()  # loads the libraries
            start, own, theirs = time.perf_counter(), time.process_time(), sum(c.run(time.process_time).values())
            fit = fr.gam(FORMULA, dd.read_parquet(folder)).fit()
            seconds, own = time.perf_counter() - start, time.process_time() - own
            theirs, peaks = sum(c.run(time.process_time).values()) - theirs, c.run(peak_memory).values()
        whole = fr.gam(FORMULA, pd.concat(simulate(rows, seed=j) for j in range(files))).fit()
    print(
        f"{fit.nobs:,} rows in {files} files of {stored / 1e6:,.0f} MB in all; two workers of {limit / 1e6:.0f} MB each"
    )
    print(f"{seconds:.1f} s; processor time {theirs:.1f} s on the workers and {own:.1f} s on the client and scheduler")
    print(f"Peak memory of a worker: {max(peaks) / 1e6:,.0f} MB")
    print(
        f"Largest difference from the coefficients of the fit in memory: {(fit.params - whole.params).abs().max():.1e}"
    )


def accuracy(options: argparse.Namespace) -> None:
    import dask.dataframe as dd
    from scipy.special import ndtr

    def against_exact(title: str, formula: str, data: pd.DataFrame, limit: str, in_dask: bool = False) -> None:
        fit = fr.gam(formula, dd.from_pandas(data, npartitions=8) if in_dask else data).fit()
        with patch(f"funreg.terms.frame.{limit}", 10**12), patch("funreg.terms.ecdf.SAMPLE", 10**12):
            exact = fr.gam(formula, data).fit().get_prediction(data.head(5000))
        errors = np.abs(fit.predict(data.head(5000)).to_numpy() - exact.predicted) / exact.se
        print(f"{title}: fitted values differ by {errors.mean():.3f} standard errors, at most {errors.max():.3f}")

    data = simulate(options.rows, 24)
    X, ranks = data["X"].curves.to_matrix(), pd.DataFrame(data["X"].curves.to_matrix()).rank(pct=True).to_numpy()
    for transform in ("ecdf", "smooth_ecdf"):
        formula = f"y ~ af(X, transform={transform!r})"
        found = fr.gam(formula, data)._training.layout.block("af(X)").term.transform(X)
        if transform == "smooth_ecdf":  # against the kernel estimate itself, at some of the values
            spread = np.minimum(X.std(axis=0, ddof=1), np.ptp(np.quantile(X, [0.25, 0.75], axis=0), axis=0) / 1.34)
            found, ranks = found[:200], [ndtr((x - X) / (0.9 * spread * len(X) ** -0.2)).mean(axis=0) for x in X[:200]]
        errors = np.abs(found - ranks)
        print(f"{transform}: quantiles are off by {errors.mean():.5f} on average, at most {errors.max():.5f}")
        against_exact(transform, formula, data, "SAMPLE")
    against_exact("af with bs='cr'", "y ~ af(X, bs='cr')", data, "MOST_DISTINCT")

    z = np.random.default_rng(0).uniform(size=10 * options.rows)
    table = pd.DataFrame({"z": z, "y": np.sin(2 * np.pi * z) + np.random.default_rng(1).normal(size=len(z))})
    knots = (
        fr.gam("y ~ s(z, bs='cr')", dd.from_pandas(table, npartitions=8))
        ._training.layout.blocks[1]
        .term.bases[0]
        .breaks
    )
    errors = np.abs((z[:, None] <= knots).mean(axis=0) - np.linspace(0, 1, len(knots)))
    print(f"Knots of {len(z):,} distinct values in Dask: their quantile levels are off by at most {errors.max():.5f}")
    for bs in ("cr", "tp"):
        against_exact(f"s with bs={bs!r} in Dask", f"y ~ s(z, bs={bs!r})", table, "MOST_DISTINCT", in_dask=True)

    W = data["W"].curves.to_matrix()[:5000].copy()
    W[:, 8:14] = np.nan
    new, fit = data.head(5000).assign(W=fr.Curves(W, data["W"].curves.grid)), fr.gam("y ~ lf(W)", data).fit()
    with patch("funreg.terms.frame.SAMPLE", 10**12), patch("funreg.layout.reader.SAMPLE", 10**12):
        exact, complete = fr.gam("y ~ lf(W)", data).fit().predict(new), fit.predict(data.head(5000))
    ours, theirs = (np.sqrt(np.mean((filled - complete) ** 2)) for filled in (fit.predict(new), exact))
    print(f"Filling a quarter of each new curve: RMS error of predictions {ours:.5f}; with all curves {theirs:.5f}")


def main() -> None:
    parts = {"machine": machine, "cluster": cluster, "accuracy": accuracy}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", nargs="?", default="machine", choices=parts)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--repeats", type=int, default=3, help="fits of each size, of which the quickest counts")
    options = parser.parse_args()
    parts[options.part](options)


if __name__ == "__main__":
    main()
