"""`cross_validate`: out-of-sample predictions from any model."""

import inspect
from collections import Counter
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from funreg._quiet import quiet
from funreg._typing import Array
from funreg.curves import Curves, as_curves
from funreg.errors import FunregError, FunregTypeError, gather_warnings, plural, suggest, warn
from funreg.formula import by_position
from funreg.layout import Training
from funreg.models.base import Model, Results, on_rows, training_of
from funreg.models.scores import CrossValidation, log_loss, survival_scores
from funreg.resampling import folds, run_parallel


@quiet
def cross_validate(
    model: Model, cv: Any = 10, n_jobs: int | None = None, *, groups: Any = None, seed: Any = None, **fit_options: Any
) -> CrossValidation:
    """Predict each row from a fit that has not seen it.

    Knots, transforms, components, smoothing parameters and bandwidths are learned again in each fold.

    Parameters
    ----------
    model : Model
        From `gam`, `fam`, `fame`, `boost` or `kernel`, before `fit()`.
    cv : int, "loo", scikit-learn splitter, or list of (training, test) positions in the data
        A number of folds is stratified by a response with labels, or 0 and 1, unless that varies within a group.
    n_jobs : int, optional
        Workers, as in joblib.
    groups : str or array, optional
        Rows with one label, such as a subject's visits, are held out together.
    seed : int or Generator, optional
        For the folds, and for a `fit` that takes a seed.
    **fit_options
        For the model's `fit`. An array with one entry for each row is cut to each fold.

    Returns
    -------
    CrossValidation

    Examples
    --------
    >>> import funreg as fr
    >>> data = fr.datasets.simulate_fgam(100, surface="linear", seed=1)
    >>> scores = fr.cross_validate(fr.gam("y ~ lf(X)", data), cv=5, seed=0)
    >>> len(scores.predictions), bool(scores.rmse < data["y"].std())
    (100, True)
    """
    if not isinstance(model, Model):
        hint = "Pass fit.model, with the options of the fit." if isinstance(model, Results) else "Pass fr.gam(...)."
        raise FunregTypeError(f"cross_validate needs a model that is not fitted, not {type(model).__name__}. {hint}")
    accepted = inspect.signature(model.fit).parameters
    for name in fit_options:
        if name not in accepted and all(p.kind != p.VAR_KEYWORD for p in accepted.values()):
            raise FunregError(f"{name!r} is not an option of this model's fit. {suggest(name, accepted)}")
    training = training_of(model)
    rng = np.random.default_rng(seed)
    kept = training.binding.kept
    grid = training.response.grid
    levels = training.response.levels or []
    target = _Target.of(training)
    kind = training.family.response_kind
    classes = levels if len(levels) > 2 or kind == "classes" else []
    which = {"survival": ("linear",), "classes": (), "values": ("probability",) * bool(classes)}[kind]
    labels = None if groups is None else training.binding.column("groups", groups).to_numpy()
    pairs = _split(training, cv, labels, target, rng)
    options = {name: _by_row(model, name, value) for name, value in fit_options.items()}
    if groups is not None and "groups" in accepted and "cov_type" not in accepted:  # a fit that resamples by itself
        options["groups"] = _by_row(model, "groups", groups)
    seeds = [{"seed": int(one)} if "seed" in accepted else {} for one in rng.integers(2**32, size=len(pairs))]
    tasks = [(kept[train], kept[test], options | one) for (train, test), one in zip(pairs, seeds, strict=True)]
    outcomes = run_parallel(partial(_fold, model, grid, classes, which), tasks, n_jobs, "Cross-validating")

    tested = np.concatenate([test for _, test in pairs])
    values = np.concatenate([outcome.values for outcome in outcomes])
    is_known = ~np.isnan(values.reshape(len(values), -1)).all(axis=1)
    _report(outcomes, len(np.unique(tested[~is_known])), is_known.any())
    tested = tested[is_known]
    values = values[is_known]
    scores: dict[str, Any] = {}
    if kind == "survival":
        fold = np.repeat(np.arange(len(pairs)), [len(test) for _, test in pairs])[is_known]
        scores = survival_scores(training, tested, values, fold)
        values = training.family.mean(values)
    total = np.zeros((len(kept), *values.shape[1:]))
    counts = np.bincount(tested, minlength=len(kept))
    np.add.at(total, tested, values)
    mean = (total.T / np.where(counts > 0, counts, np.nan)).T
    predicted: Any = mean if grid is None else Curves(mean, grid)
    observed = training.observed.copy()
    if classes:  # from a probability for each to the likeliest
        predicted = pd.Categorical.from_codes(np.where(counts > 0, mean.argmax(axis=1), -1), classes)
        observed = pd.Series(
            pd.Categorical.from_codes(observed.astype(int), classes), training.binding.index, name=observed.name
        )
        chances = values[np.arange(len(values)), target.y[tested].astype(int)]
        scores["_class_loss"] = log_loss(chances, target.weights[tested])
        values = values.argmax(axis=1)
    whole = {name: value.values if isinstance(value, _ByRow) else value for name, value in options.items()}
    scores["_refit"] = partial(model.fit, **(whole | seeds[0]))
    scores["_n_groups"] = 0 if labels is None else len(pd.unique(labels[tested]))
    predictions = pd.Series(predicted, training.binding.index, name=observed.name)
    return CrossValidation(
        model.formula, len(pairs), predictions, observed, target.pair(tested, values, grid), **scores
    )


class _Target(NamedTuple):
    """Every observation of the response, row after row."""

    rows: Array
    t: Array
    y: Array
    weights: Array
    is_binary: bool

    @classmethod
    def of(cls, training: Training) -> "_Target":
        observed = training.observed
        response = training.response
        weights = training.row_weights
        if response.grid is None:
            rows = np.arange(len(observed))
            t = np.zeros(len(observed))
            y = observed.to_numpy(float)
        else:
            rows, t, y = as_curves(observed).storage.points()
        is_binary = training.family.is_binary or bool(np.isin(y, (0, 1)).all())
        return cls(rows, t, y, weights[rows], is_binary and training.family.response_kind == "values")

    def pair(self, tested: Array, values: Array, grid: Array | None) -> pd.DataFrame:
        """Each observation of the tested rows beside its prediction."""
        starts, ends = np.searchsorted(self.rows, tested), np.searchsorted(self.rows, tested, side="right")
        points = starts
        predicted = values
        if grid is not None:
            spans = [np.arange(start, end) for start, end in zip(starts, ends, strict=True)]
            points = np.concatenate(spans)
            predicted = np.concatenate([np.interp(self.t[s], grid, v) for s, v in zip(spans, values, strict=True)])
        columns = {"observed": self.y[points], "predicted": predicted, "weight": self.weights[points]}
        return pd.DataFrame(columns).assign(is_binary=self.is_binary).dropna().query("weight > 0")


def _split(training: Training, cv: Any, groups: Any, target: _Target, rng: Any) -> list[tuple[Array, Array]]:
    """Folds as positions among the rows that the model uses."""
    kept = training.binding.kept
    if not isinstance(cv, str) and (np.iterable(cv) or hasattr(cv, "test_fold")):  # these count the dropped rows too
        n_rows = len(training.binding.data)
        try:
            given = folds(n_rows, cv)
        except (IndexError, ValueError, TypeError):
            raise FunregError(f"cv must hold (training, test) pairs of positions below {n_rows:,}.") from None
        pairs = [(np.flatnonzero(np.isin(kept, a)), np.flatnonzero(np.isin(kept, b))) for a, b in given]
    else:
        has_labels = training.response.levels or (training.response.grid is None and np.isin(target.y, (0, 1)).all())
        strata = target.y if has_labels else None
        if strata is not None and groups is not None:
            strata = strata if pd.Series(strata).groupby(groups).nunique().max() == 1 else None
        pairs = folds(len(kept), cv, y=training.observed, groups=groups, strata=strata, seed=rng)
    pairs = [(train, test) for train, test in pairs if len(test)]
    if not pairs:
        raise FunregError("cv holds out no row that the model uses.")
    units = np.arange(len(kept)) if groups is None else pd.factorize(groups)[0]
    if any(np.isin(units[test], units[train]).any() for train, test in pairs):
        noun = "row" if groups is None else "group"
        raise FunregError(f"cv puts a {noun} in both the training and the test set of a fold. Pass a number of folds.")
    return pairs


class _ByRow(NamedTuple):
    values: Any


def _by_row(model: Model, name: str, value: Any) -> Any:
    """An option, marked if it has one entry for each row of the data."""
    is_array = pd.api.types.is_list_like(value) and not isinstance(value, dict | set | tuple) and name != "sp"
    if is_array and np.shape(value) == (len(model.data),):
        return _ByRow(pd.Series(by_position(value, model.data.index, name)).to_numpy())
    return value


class _Outcome(NamedTuple):
    values: Array
    warnings: list[str]
    refusals: list[str]


def _fold(
    model: Model,
    grid: Array | None,
    classes: list[Any],
    which: tuple[str, ...],
    task: tuple[Array, Array, dict[str, Any]],
) -> _Outcome:
    train, test, options = task
    options = {name: value.values[train] if isinstance(value, _ByRow) else value for name, value in options.items()}
    refusals: list[str] = []
    with gather_warnings() as warnings:
        try:
            fit = on_rows(model, train).fit(**options)
        except FunregError as error:
            raise type(error)(f"In a training fold of {plural(len(train), 'row')}: {error}") from error
        return _Outcome(_predict(fit, model.data.iloc[test], grid, classes, which, refusals), warnings, refusals)


def _predict(
    fit: Any, new: pd.DataFrame, grid: Array | None, classes: list[Any], which: tuple[str, ...], refusals: list[str]
) -> Array:
    """Predictions on `grid`, with NaN for rows that the fit refuses, such as those with a level it has not seen."""
    try:
        if classes:
            return fit.predict(new, *which).reindex(columns=classes, fill_value=0.0).to_numpy()
        if grid is None:
            return np.asarray(fit.predict(new, *which), dtype=float)
        where = {"t": grid} if "t" in inspect.signature(fit.predict).parameters else {}
        return as_curves(fit.predict(new, **where)).storage.interpolate(grid)
    except FunregError as error:
        if len(new) == 1:
            refusals.append(str(error))
            return np.full((1, len(classes)) if classes else 1 if grid is None else (1, len(grid)), np.nan)
    halves = new.iloc[: len(new) // 2], new.iloc[len(new) // 2 :]
    return np.concatenate([_predict(fit, half, grid, classes, which, refusals) for half in halves])


def _report(outcomes: list[_Outcome], unknown: int, has_any: bool) -> None:
    """One warning for all the folds, with an example of each kind of message."""
    refusal = next((f" {message}" for outcome in outcomes for message in outcome.refusals), "")
    if not has_any:
        raise FunregError(f"No row could be predicted from the other folds.{refusal}")
    examples: dict[str, str] = {}
    counts: Counter[str] = Counter()
    for outcome in outcomes:
        kinds = {"".join(filter(str.isalpha, message)).replace("s", ""): message for message in outcome.warnings}
        counts.update(kinds.keys())
        examples = kinds | examples
    lines = [f"In {count} of {plural(len(outcomes), 'fold')}: {examples[kind]}" for kind, count in counts.items()]
    if unknown:
        rows = plural(unknown, "row")
        lines.insert(0, f"{rows} could not be predicted from the other folds; the scores leave such rows out.{refusal}")
    if lines:
        warn("\n".join(lines))
