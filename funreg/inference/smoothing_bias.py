"""Allowing for what smoothing takes away from the effects on response curves.

Let P = H⁻¹S. The estimate β̂ is biased by −Pβ. Smoothing its residuals too, with a penalty S₂ ≤ S, adds the step
d = H₂⁻¹Sβ̂ and leaves only the bias −P₂Pβ (Tukey's twicing). S₂ is S, but leaves every margin some curvature, so
that the band of an effect which was flattened can still hold a weak wave. β̂ errs by the error of the twice smoothed
estimate Tβ̂ = β̂ + d, less the known d. Its mean squared error is taken as

    T V T' + 3dd' + φ P₂³H₂⁻¹,

where V is the sandwich. The last term is the variance of P₂²β under the prior that S₂ stands for. It matters where the
data say little, as in a stretch that no curve covers. Its φ is the variance of the scores for each unit of
information, in the directions that are partly smoothed away.
"""

from dataclasses import replace

import numpy as np

from funreg._typing import Array
from funreg.designs import Arrow, InverseRoot
from funreg.designs.arrow import triangular_square
from funreg.engine import Estimate
from funreg.inference.covariance import Covariance

# With this weight on d², a simultaneous band holds that about the twice smoothed estimate to within 2% of its width.
_DISTANCE_WEIGHT = 3.0


def smoothed_twice(
    sandwich: Covariance, fit: Estimate, information: Arrow, penalty: Array, second: Array
) -> Covariance:
    """The mean squared error, from a sandwich that makes no allowance for `penalty`. S₂ is `second`.

    All matrices are of the shared coefficients, in the coordinates in which the fit's H is the identity.
    """
    if not penalty.any():
        return sandwich
    middle = sandwich.middle
    shrinkage = fit.root.whiten_diagonal(penalty).head
    step, lighter, inverse = shrinkage, shrinkage, np.eye(len(shrinkage))
    distance = fit.root.tdot(penalty * fit.coef)[: len(shrinkage)]
    if (second < penalty).any():
        precision = fit.root.whiten(information.plus_diagonal(fit.penalty - penalty + second)).head
        inverse = triangular_square(InverseRoot.of(Arrow.dense(precision)).head)
        step = inverse @ shrinkage
        lighter = inverse @ fit.root.whiten_diagonal(second).head
        distance = inverse @ distance
    twice = np.eye(len(step)) + step
    variance = twice @ middle.head @ twice.T
    squared = lighter @ lighter
    scale = np.sum(shrinkage * middle.head) / max(np.trace(shrinkage) - np.sum(shrinkage**2), 1e-8)
    head = variance + _DISTANCE_WEIGHT * np.outer(distance, distance) + scale * squared @ lighter @ inverse
    return replace(sandwich, middle=replace(middle, head=(head + head.T) / 2, border=middle.border @ twice.T))
