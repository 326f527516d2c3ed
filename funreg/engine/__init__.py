"""The penalized likelihood engine: likelihoods, penalized IRLS, and the searches for smoothing parameters."""

from funreg.engine.along_curves import AlongCurves
from funreg.engine.choice import likelihood_of
from funreg.engine.chunk import Chunk
from funreg.engine.correlation import WorkingCovariance, fit_correlated
from funreg.engine.estimate import Estimate
from funreg.engine.exchangeable import Exchangeable
from funreg.engine.fit import METHODS, fit_likelihood, fit_penalized
from funreg.engine.gaps import Completion
from funreg.engine.ladder import best_rung
from funreg.engine.likelihood import Expansion, Likelihood
from funreg.engine.rows import RowLikelihood
