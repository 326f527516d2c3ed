"""Estimators for scikit-learn's pipelines and searches. Their `X` is a DataFrame, which may have curve columns."""

try:
    import sklearn.base
except ImportError as error:
    raise ImportError("funreg.sklearn needs scikit-learn. Install funreg's extra 'sklearn'.") from error

from funreg.sklearn.fpca import FPCATransformer
from funreg.sklearn.gam import GAMClassifier, GAMRegressor

__all__ = ["FPCATransformer", "GAMClassifier", "GAMRegressor"]
