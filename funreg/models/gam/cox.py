"""The results of a Cox model, and their diagnostics."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from funreg._blas import single_thread
from funreg._typing import Figure, Summary
from funreg.curves import Curves, Ruler
from funreg.errors import check_choice
from funreg.families import Family
from funreg.inference import critical_value
from funreg.inference.observations import NewObservations
from funreg.inference.survival import CoxFit
from funreg.models.gam.diagnostics import Diagnostics
from funreg.models.gam.prediction import Prediction
from funreg.models.gam.results import GAMResults
from funreg.models.gam.summary import summarise
from funreg.models.wording import level_of
from funreg.plotting import open_panels
from funreg.plotting.axes import label_axis, wrapped
from funreg.plotting.survival import draw_local_means, draw_survival


class CoxDiagnostics(Diagnostics):
    """Checks of a Cox model. Besides those of any fit, they test that the hazards are proportional."""

    _fit: CoxFit

    @cached_property
    def proportional_hazards(self) -> pd.DataFrame:
        """`df`, `statistic` and `pvalue` for the hypothesis that each term's effect is the same at all times.

        It is a score test against an effect that drifts with the rank of time. A smooth keeps its fitted shape, and
        may grow or shrink. A clustered fit gets a clustered variance.
        """
        with single_thread():
            return self._fit.proportional_hazards()

    def plot(self, *, ax: Any = None) -> Figure:
        """Martingale residuals against the linear predictor, and then each term's effect through time.

        The effect is shown by scaled Schoenfeld residuals, as a multiple of the fitted one; so it should stay at one.
        """
        fit = self._fit
        likelihood = fit.likelihood
        sets = likelihood.sets
        hazards = fit.hazards
        labels = list(fit.directions())
        with open_panels(1 + len(labels), ax) as (figure, axes):
            eta = fit.predicted(None, "linear", frozenset(), None).to_numpy()
            draw_local_means(axes[0], eta, fit.residuals("response").to_numpy(), likelihood.chunk.weights, 0)
            axes[0].set(
                xlabel="fitted log hazard ratio", ylabel="martingale residual", title="Residuals and their local mean"
            )
            for one, label in zip(axes[1:], labels, strict=True):
                index = fit.layout.block(label).index
                effect = likelihood.x[:, index] @ fit.coef[index]
                means = hazards.mean(effect)
                variance = np.average(hazards.mean(effect**2) - means**2, weights=sets.masses)
                multiples = 1 + (effect[sets.events] - means) / max(variance, 1e-300)
                draw_local_means(one, sets.times[sets.slots], multiples, sets.masses, 1, has_points=False)
                one.set(ylabel=wrapped("multiple of the fitted effect\n(± 2 standard errors)"), title=wrapped(label))
                label_axis(one.xaxis, _time_ruler(fit))
        return figure

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"Proportional hazards": self.proportional_hazards, **super()._tables()}

    def _remedies(self) -> list[str]:
        pvalues = self.proportional_hazards["pvalue"].drop("all terms", errors="ignore")
        if not (drifting := list(pvalues.index[pvalues < 0.05 / max(len(pvalues), 1)])):
            return super()._remedies()
        remedy = (
            f"The effect of {', '.join(drifting)} changes with time, and its estimate is an average. Put a factor in "
            "strata(), or split follow-up into periods with Surv(entry, exit, event) and give each its own effect."
        )
        return [remedy, *super()._remedies()]


class CoxResults(GAMResults):
    """A fitted `gam` with `family="cox"`. Its effects are log hazard ratios, and `llf` is the log partial likelihood.

    Examples
    --------
    >>> import funreg as fr
    >>> pbc = fr.datasets.load_pbc(max_day=800).query("futime > 800")
    >>> fit = fr.gam("Surv(futime, status == 'dead') ~ lf(log(bili)) + age", pbc, "cox").fit()
    >>> bool(fit.concordance > 0.8)
    True
    >>> fit.predict(pbc.head(2), "survival", t=[1000, 2000, 3000]).curves.to_matrix().shape
    (2, 3)
    """

    _fit: CoxFit

    @property
    def concordance(self) -> float:
        """Harrell's C within strata, on the training data. `cross_validate` gives it out of sample."""
        return self._fit.concordance

    @property
    def n_events(self) -> int:
        """The events with positive weight."""
        return self._fit.n_events

    @property
    def bic(self) -> float:
        """−2 `llf` + log(`n_events`) df, with df as in `aic`."""
        return self._fit.information_criterion(float(np.log(self.n_events)))

    @property
    def resid_martingale(self) -> pd.Series:
        """Each row's event, 1 or 0, less its cumulative hazard while at risk."""
        return self.resid_response

    def predict(self, new: Any = None, which: str = "mean", *, exclude: Any = None, t: Any = None) -> Any:
        """Predict hazard ratios or survival curves.

        Parameters
        ----------
        new, exclude
            As for any `gam`.
        which : {"mean", "linear", "terms", "survival"}
            "mean" is the hazard ratio against a subject whose linear predictor is zero.
        t : array, optional
            The times of "survival"; by default those of the events, up to 500. After follow-up ends it is NaN.

        Returns
        -------
        Series, or DataFrame for "terms"
            For "survival" it holds curves."""
        if check_choice("which", which, ("mean", "linear", "terms", "survival")) != "survival":
            return super().predict(new, which, exclude=exclude, t=t)
        answers, index, times = self._fit.log_hazards(new, self._fit.layout.labels_of(exclude), t)
        return pd.Series(Curves(Family("loglog").mean(answers["log_hazard"]), times), index, name="survival")

    def get_prediction(
        self, new: Any = None, which: str = "mean", *, exclude: Any = None, t: Any = None, weights: Any = None
    ) -> Prediction:
        """`predict` with standard errors. Bands for "survival" are pointwise, and set on the log(−log) scale.

        For "survival", `conf_int(obs=True)` gives the two times of `t` between which a new subject's event falls.
        """
        if check_choice("which", which, ("mean", "linear", "survival")) != "survival":
            return super().get_prediction(new, which, exclude=exclude, t=t)
        fit = self._fit
        skip = fit.layout.labels_of(exclude)
        answers, index, times = fit.log_hazards(new, skip, t)
        eta, se = answers["log_hazard"], answers["se"]
        events = None
        if skip <= fit.level_covariances.keys():
            events = NewObservations(fit=fit, eta=eta, se=se, of_new_levels=answers["of_new_levels"], t=times)
        return Prediction(eta, se, Family("loglog"), fit.covariance.df, index, times, None, events)

    def baseline_hazard(self, alpha: float = 0.05) -> pd.DataFrame:
        """The cumulative hazard where the linear predictor is zero, at each time of an event.

        Returns
        -------
        DataFrame
            The factors of any strata, then `t`, `estimate`, `se`, `lower` and `upper`."""
        baseline = self._fit.baseline
        response: Any = self._fit.layout.response
        se = np.sqrt(np.maximum(baseline.variance, 0))
        margin = critical_value(alpha, self._fit.covariance.df) * se
        estimate, lower, upper = np.exp(baseline.log_hazard + np.outer([0, -1, 1], margin))
        strata = response.stratum_labels.iloc[baseline.strata].reset_index(drop=True)
        columns = {"t": baseline.times, "estimate": estimate, "se": estimate * se, "lower": lower, "upper": upper}
        return pd.concat([strata, pd.DataFrame(columns)], axis=1)

    def plot_survival(self, new: Any, *, alpha: float = 0.05, exclude: Any = None, ax: Any = None) -> Figure:
        """Draw the survival curve of each row of `new` with its band, named by its index, and return the Figure."""
        table = self.get_prediction(new, "survival", exclude=exclude).summary_frame(alpha)
        table = table.rename(columns={"predicted": "survival"})
        with open_panels(1, ax) as (figure, (axes,)):
            table = table.assign(level=table.index.to_flat_index())
            band = f"{level_of(alpha)} pointwise band"
            draw_survival(axes, table, table.index.name, "Predicted survival", band)
            label_axis(axes.xaxis, _time_ruler(self._fit))
        return figure

    def diagnose(self, seed: Any = 0) -> CoxDiagnostics:
        """A test of proportional hazards, residual plots, a check that each k is large enough, and concurvity."""
        return CoxDiagnostics(self._fit, seed)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The model, its log hazard ratios, its smooth terms, and notes."""
        facts = {"No. Events": self.n_events, "Concordance": f"{self.concordance:.3f}"}
        if (n_strata := len(self._fit.baseline.ends)) > 1:
            facts["No. Strata"] = n_strata
        return summarise(self._fit, alpha, "Cox Proportional Hazards Model", more_facts=facts)


def _time_ruler(fit: CoxFit) -> Ruler:
    """That of the variable that holds the times of exit."""
    exits = fit.layout.response.variables[-2]
    return fit.layout.reader.rulers.get(exits.expression, Ruler()).named(exits.name)
