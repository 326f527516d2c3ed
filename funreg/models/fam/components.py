"""The functions of one score: local lines with a leave-one-out bandwidth, or one straight line."""

from dataclasses import dataclass

import numpy as np

from funreg._typing import Array
from funreg.curves import row_blocks
from funreg.decompose.local_linear import line_weights
from funreg.engine import best_rung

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

        x = average(scores[:, None])[:, 0]
        means = average(responses)
        if bandwidth is not None:
            return cls(x, counts, means, np.full(means.shape[1], bandwidth))
        within = average((responses - means[groups]) ** 2)
        ladder = np.append(scores.std() * np.geomspace(min(0.2, len(scores) ** -0.4), 4, 18), np.inf)
        losses = np.array([_left_out(x, counts, means, within, rung) for rung in ladder])
        return cls(x, counts, means, ladder[best_rung(losses)])

    def __call__(self, at: Array) -> Array:
        """The M smooths at some scores."""
        result = np.empty((len(at), len(self.bandwidths)))
        for block in row_blocks(len(at), len(self.scores)):
            for bandwidth in np.unique(self.bandwidths):
                columns = self.bandwidths == bandwidth
                weights = line_weights(self.scores, self.counts, at[block], bandwidth) * self.counts
                result[block, columns] = weights @ self.means[:, columns]
        return result


def _left_out(x: Array, counts: Array, means: Array, within: Array, bandwidth: float) -> Array:
    """The sum of squared errors in predicting each response from all the others."""
    others = counts - np.eye(len(x))
    weights = line_weights(x, others, x, bandwidth) * others
    tied = weights.diagonal() / np.maximum(counts - 1, 1)  # the weight of another response at the same x
    return counts @ ((means - weights @ means) ** 2 + (1 + tied[:, None]) ** 2 * within)
