"""What stands in a loaded result for all that needs the training data."""

from typing import Any, NoReturn

from funreg.errors import FunregError
from funreg.inference import Analysis


class _NoAttribute(FunregError, AttributeError):
    """statsmodels looks for names in a model's data first, and turns to the model itself after an AttributeError."""


class NoTrainingData:
    """Stands for a loaded result's model, training state and factorisation. It knows only the fit's names."""

    def __init__(self, fit: Any = None) -> None:
        if isinstance(fit, Analysis):
            self.endog_names = fit.layout.response.name
            self.exog_names = fit.layout.names()

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        raise (_NoAttribute if name == "data" else FunregError)(
            "This needs the training data, which a saved file does not hold. To predict, pass new data, as in "
            "predict(data). For anything else, fit the model again."
        )
