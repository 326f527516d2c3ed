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
