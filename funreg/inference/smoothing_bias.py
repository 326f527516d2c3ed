"""Allowing for what smoothing takes away from the effects on response curves.

Let P = H⁻¹S. The estimate β̂ is biased by −Pβ, and smoothing its residuals too gives (I + P)β̂, whose bias is only
−P²β (Tukey's twicing). So β̂ errs by the error of that estimate, less the known distance d = Pβ̂ between the two. Its
mean squared error is taken as

    (I + P) V (I + P)' + 3dd' + φ P³H⁻¹,

where V is the sandwich. The last term is the variance of P²β under the prior that the penalty stands for. It matters
where the data say little, as in a stretch that no curve covers. Its φ is the variance of the scores for each unit of
information, in the directions that are partly smoothed away.
"""

from dataclasses import replace

import numpy as np

from funreg._typing import Array
from funreg.engine import Estimate
from funreg.inference.covariance import Covariance

# With this weight on d², a simultaneous band holds that about the twice smoothed estimate to within 2% of its width.
_DISTANCE_WEIGHT = 3.0


def smoothed_twice(sandwich: Covariance, fit: Estimate, penalty: Array) -> Covariance:
    """That matrix, from a sandwich that makes no allowance for this `penalty` on the shared coefficients."""
    if not penalty.any():
        return sandwich
    middle = sandwich.middle
    shrinkage = fit.root.whiten_diagonal(penalty).head
    twice = np.eye(len(shrinkage)) + shrinkage
    distance = fit.root.tdot(penalty * fit.coef)[: len(shrinkage)]
    squared = shrinkage @ shrinkage
    scale = np.sum(shrinkage * middle.head) / max(np.trace(shrinkage) - np.trace(squared), 1e-8)
    head = twice @ middle.head @ twice + _DISTANCE_WEIGHT * np.outer(distance, distance) + scale * squared @ shrinkage
    return replace(sandwich, middle=replace(middle, head=head, border=middle.border @ twice))
