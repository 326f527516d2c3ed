"""What every model and every result has. Both are facades: a model of its training state, a result of its fit."""

import copy
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import pandas as pd

from funreg._quiet import quiet, quiet_methods
from funreg._saveable import Saveable
from funreg._typing import Array, Figure, Summary
from funreg.curves import is_dask
from funreg.errors import plural
from funreg.inference import Fit
from funreg.layout import Training


class Model(ABC):
    """A formula bound to data. Knots, centring and components are learned when it is first fitted."""

    def __init_subclass__(cls) -> None:
        quiet_methods(cls)

    def __init__(self, training: Training) -> None:
        self._training = training
        self.formula = training.binding.formula.text

    @property
    def data(self) -> Any:
        """The table that the model was given."""
        return self._training.binding.data

    @property
    @quiet
    def endog_names(self) -> str:
        """The name of the response."""
        return self._training.response.name

    @abstractmethod
    def fit(self) -> "Results":
        """Fit the model."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.formula!r} on {plural(self._training.binding.size, 'row')}; call fit()>"


class Results(Saveable, ABC):
    """A fitted model. Results compute lazily and never change."""

    def __init__(self, model: Any, fit: Fit) -> None:
        self._fit = fit
        self.model = model
        self.formula = fit.formula

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean of each row that was used. Response curves get it at their own positions."""
        return self._fit.fittedvalues

    @abstractmethod
    def predict(self, new: Any = None) -> Any:
        """The mean for new data, with their index; NaN where a row lacks a value."""

    @abstractmethod
    def summary(self) -> Summary:
        """A statsmodels `Summary`."""

    @abstractmethod
    def plot(self, *, ax: Any = None) -> Figure:
        """Draw the fit."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not is_dask(value)}

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.formula!r}; see summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()


# The ways behind the facades, for funreg's own use


def training_of(model: Model) -> Any:
    return model._training


def fit_of(results: Results) -> Any:
    return results._fit


def on_rows(model: Model, rows: Array) -> Model:
    """The same model on the given positions of its data, with everything to be learned again."""
    other = copy.copy(model)
    other._training = replace(model._training, binding=model._training.binding.subset(rows))
    return other
