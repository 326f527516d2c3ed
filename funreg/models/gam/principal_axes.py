"""Correlated random curves: turning each level's functions until they are uncorrelated.

On those axes every function has a variance and a smoothness of its own, and the penalty is diagonal as always. The axes
are the eigenvectors of E[∫b(t)b(t)'dt] given the data, which is the EM algorithm's step for them. They are the same at
every position, which serves to weigh the curves; `curve_components.py` reports the correlation at each.
"""

from typing import Any

import numpy as np

from funreg._blas import single_thread
from funreg.engine import fit_likelihood
from funreg.inference.covariance import Covariance
from funreg.inference.new_levels import level_covariances, variances_along
from funreg.layout import Training

_MOST_ROUNDS = 4
_SETTLED = 0.05  # the largest correlation that is left; it would change a level's variances by 0.25%


def on_principal_axes(training: Training, select: bool, options: dict[str, Any]) -> Training:
    """The training state in which the random curves of each correlated effect are uncorrelated."""
    start = None
    for _ in range(_MOST_ROUNDS):
        layout = training.layout
        if all(len(block.term.variates) < 2 for block in layout.random):
            break
        penalties = layout.penalties(select)[0]
        fit = fit_likelihood(training.likelihood(), penalties, terms=layout.precedence(), sp_start=start, **options)
        with single_thread():
            found = level_covariances(layout, fit.coef, Covariance.bayesian(fit).arrow)
        moments = [variances_along(block, found[block.label], layout.positions).mean(axis=2) for block in layout.random]
        sizes = [np.sqrt(each.diagonal() + 1e-300) for each in moments]
        if all(np.abs(np.triu(m / s / s[:, None], 1)).max() < _SETTLED for m, s in zip(moments, sizes, strict=True)):
            break
        axes = [np.linalg.eigh(each)[1][:, ::-1] for each in moments]
        signs = [np.sign(each[np.abs(each).argmax(axis=0), range(len(each))]) for each in axes]
        training = training.with_layout(layout.turned([each * sign for each, sign in zip(axes, signs, strict=True)]))
        start = fit.sp + 1e-300
    return training
