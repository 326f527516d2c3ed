"""Simulated curves with four known components."""

import numpy as np
import pandas as pd

import funreg as fr

VARIANCES = np.array([4, 2, 1, 0.5])
GRID = np.linspace(0, 1, 41)


def cosines(t, count=4):
    return np.cos(np.pi * np.outer(range(count), t)) * np.where(np.arange(count) > 0, 2**0.5, 1)[:, None]


def at_few_times(rng, scores, noise=1.0, starts=0.0, width=1.0):
    """Three to eight noisy points of each curve, within a window."""
    rows = np.repeat(np.arange(len(scores)), rng.integers(3, 9, len(scores)))
    t = np.broadcast_to(starts, len(scores))[rows] + np.broadcast_to(width, len(scores))[rows] * rng.random(len(rows))
    values = np.sum(cosines(t).T * scores[rows], axis=1) + noise * rng.normal(size=len(t))
    return fr.Curves.from_long(pd.DataFrame({"id": rows, "t": t, "value": values}))


BETWEEN = np.array([1, 0.5, 0.25, 0.125])
WITHIN = np.array([0.8, 0.4, 0.2, 0.1])


def waves(t):
    """Four orthonormal functions, which are not orthogonal to `cosines`."""
    return 2**0.5 * np.array([f(2 * np.pi * j * np.asarray(t)) for j in (1, 2) for f in (np.sin, np.cos)])


def two_levels(rng, counts, design="dense", noise=0.0, between=BETWEEN, within=WITHIN, functions=(cosines, waves)):
    """Curves, their subjects, and the true scores of each level."""
    subject = np.repeat(np.arange(len(counts)), counts)
    u = rng.normal(size=(len(counts), len(between))) * np.sqrt(between)
    v = rng.normal(size=(len(subject), len(within))) * np.sqrt(within)
    sizes = rng.integers(4, 9, len(subject)) if design == "sparse" else np.full(len(subject), len(GRID))
    rows = np.repeat(np.arange(len(subject)), sizes)
    t = rng.random(len(rows)) if design == "sparse" else np.tile(GRID, len(subject))
    values = np.sum(functions[0](t).T * u[subject[rows]], axis=1) + np.sum(functions[1](t).T * v[rows], axis=1)
    values += noise * rng.normal(size=len(t))
    if design == "gappy":  # each curve lacks a quarter of the domain
        values[(t - rng.random(len(subject))[rows]) % 1 < 0.25] = np.nan
    return fr.Curves.from_long(pd.DataFrame({"id": rows, "t": t, "value": values})).array, subject, u, v
