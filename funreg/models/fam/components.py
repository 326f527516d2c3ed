"""The functions of one score: local lines with a leave-one-out bandwidth, or one straight line."""

from dataclasses import dataclass

import numpy as np

from funreg._typing import Array
from funreg.curves.storage import row_blocks

MOST = 400  # scores beyond this number are merged with their near neighbours


@dataclass(frozen=True, eq=False)
class Component:
    """Local linear smooths, with a Gaussian kernel, of M centred responses on one score.

    An infinite bandwidth gives the least-squares line. Beyond the training scores each goes on linearly.
    """

    scores: Array  # in increasing order
    counts: Array  # the number of curves at each
    means: Array  # their mean responses, scores x M
    bandwidths: Array

    @classmethod
    def fit(cls, scores: Array, responses: Array, bandwidth: float | None = None) -> "Component":
        """Smooth each column of `responses`; without a bandwidth, choose one for each by leaving one out."""
        keys = scores if len(scores) <= MOST else np.round(MOST * (scores - scores.min()) / np.ptp(scores))
        groups = np.unique(keys, return_inverse=True)[1]
        counts = np.bincount(groups)

        def average(values: Array) -> Array:
            return np.column_stack([np.bincount(groups, column) / counts for column in values.T])

        x, means = average(scores[:, None])[:, 0], average(responses)
        if bandwidth is not None:
            return cls(x, counts, means, np.full(means.shape[1], bandwidth))
        within = average((responses - means[groups]) ** 2)
        candidates = np.append(np.inf, scores.std() * np.geomspace(4, min(0.2, len(scores) ** -0.4), 18))
        losses = np.array([_left_out(x, counts, means, within, value) for value in candidates])
        best = np.argmax(losses <= losses.min(axis=0) * (1 + 1e-9), axis=0)
        return cls(x, counts, means, candidates[best])

    def __call__(self, at: Array) -> Array:
        """The M smooths at some scores."""
        result = np.empty((len(at), len(self.bandwidths)))
        for block in row_blocks(len(at), len(self.scores)):
            inside = np.clip(at[block], self.scores[0], self.scores[-1])
            for bandwidth in np.unique(self.bandwidths):
                own = self.bandwidths == bandwidth
                weights = _weights(self.scores, self.counts, at[block], inside, bandwidth) * self.counts
                result[block, own] = weights @ self.means[:, own]
        return result


def _weights(x: Array, counts: Array, at: Array, around: Array, bandwidth: float) -> Array:
    """The weight of one response at each x in the value at `at` of the line fitted around `around`."""
    distance = x - around[:, None]
    squares = (distance / bandwidth) ** 2
    # The floor lets far neighbours give the slope where near ones are lacking.
    kernel = np.exp(-np.minimum(squares / 2, 600)) + 1e-10 / (1 + squares**2)
    kernel /= (kernel * counts).sum(axis=1, keepdims=True)
    centre = (kernel * counts * distance).sum(axis=1, keepdims=True)
    distance -= centre
    spread = (kernel * counts * distance**2).sum(axis=1, keepdims=True) + 1e-24 * np.ptp(x) ** 2
    return kernel * (1 + ((at - around)[:, None] - centre) * distance / spread)


def _left_out(x: Array, counts: Array, means: Array, within: Array, bandwidth: float) -> Array:
    """The sum of squared errors in predicting each response from all the others."""
    others = counts - np.eye(len(x))
    weights = _weights(x, others, x, x, bandwidth) * others
    own = weights.diagonal() / np.maximum(counts - 1, 1)
    return counts @ ((means - weights @ means) ** 2 + (1 + own[:, None]) ** 2 * within)
