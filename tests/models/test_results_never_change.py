"""Editing what a result handed out, or the arrays that it was given, changes nothing that it says later."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest

import funreg as fr
from funreg._unchanging import Unchanging
from tests.cases import GRID, T, values_of
from tests.saving.samples import KINDS, SMALL

pytestmark = pytest.mark.filterwarnings("ignore::funreg.FunregWarning")

RESULTS = KINDS | {
    "prediction": lambda data: fr.gam("curve(Y, k=4) ~ x", data).fit().get_prediction(),
    "diagnostics": lambda data: fr.gam("y ~ s(z, k=5) + s(x, k=5)", data).fit().diagnose(),
    "kernel_curves": lambda data: fr.kernel("Y ~ X", data).fit(),
    "cross_validation_curves": lambda data: fr.cross_validate(fr.gam("curve(Y, k=4) ~ x", data), 3, seed=0),
}
SKIPPED = ("model", "save", "plot", "bootstrap", "permutation_test")  # the data; no numbers; results of their own


def answers(result):
    """The value of every public attribute, and of every method that needs no more than a label or new data."""
    found = {}
    for name in dir(result):
        if name.startswith(("_", *SKIPPED)):
            continue
        try:
            value = getattr(result, name)
            if not inspect.ismethod(value):
                found[name] = value
            elif (arguments := arguments_for(result, value)) is not None:
                found[name] = value(*arguments)
        except fr.FunregError:  # not for this kind of response, or not without the training data
            continue
    return found


def arguments_for(result, method):
    parameters = inspect.signature(method).parameters.values()
    needed = [one.name for one in parameters if one.default is one.empty and one.kind != one.VAR_KEYWORD]
    if needed == ["new"]:
        return [SMALL.head(3) if hasattr(result, "predict") else SMALL["X"].head(3)]
    if needed == ["label"]:
        return [result._fit.layout.blocks[-1].label if hasattr(result._fit, "layout") else result._fit.label]
    return None if needed else []


def contents(value):
    """Everything in a value, as lists and exact text."""
    if isinstance(value, dict):
        return {name: contents(item) for name, item in value.items()}
    if isinstance(value, tuple | list):
        return [contents(item) for item in value]
    if isinstance(value, pd.DataFrame):
        return [list(value.columns.names), *(contents(column) for _, column in value.items())]
    if isinstance(value, pd.Series):
        cells = value.array if value.dtype == "curves" else value.to_numpy()
        return [value.name, list(value.index.names), str(value.index.tolist()), contents(cells)]
    if isinstance(value, fr.Curves):
        return contents([value.grid, value.to_matrix()])
    if isinstance(value, Unchanging):
        return contents(answers(value))
    return str(value.tolist() if isinstance(value, np.ndarray) else value)


def spoil(value):
    """Edit a value in place, in every way that it allows."""
    if isinstance(value, Unchanging):
        spoil(answers(value))
    elif isinstance(value, dict):
        spoil(list(value.values()))
    elif isinstance(value, tuple | list):
        for item in value:
            spoil(item)
        if isinstance(value, list):
            value.clear()
    elif isinstance(value, np.ndarray):
        if value.flags.writeable:
            value[...] = 7
    elif isinstance(value, fr.Curves):
        spoil([value.to_matrix(), value.grid])
        value[0] = np.nan
    elif isinstance(value, pd.Series | pd.DataFrame):
        spoil_table(value)


def spoil_table(table):
    for column in [table] if table.ndim == 1 else [column for _, column in table.items()]:
        if column.dtype == "curves":
            spoil(column.curves.to_matrix())
    if len(table):
        table.iloc[0] = table.iloc[-1]
    for axis in table.axes:
        axis.names = ["spoilt"] * axis.nlevels


@pytest.mark.parametrize("origin", ["fitted", "pickled", "loaded"])
@pytest.mark.parametrize("kind", RESULTS)
def test_editing_an_answer_changes_no_later_one(kind, origin, tmp_path):
    result = RESULTS[kind](SMALL.copy())
    if origin == "pickled":
        result = pickle.loads(pickle.dumps(result))
    elif origin == "loaded" and hasattr(result, "save"):
        result.save(tmp_path / "result.funreg")
        result = fr.load(tmp_path / "result.funreg")
    first = answers(result)
    expected = contents(first)
    assert len(expected) >= 2
    spoil(first)
    np.testing.assert_equal(contents(answers(result)), expected)


@pytest.mark.parametrize("name", ["scale", "fittedvalues", "resid_response", "params"])
def test_an_attribute_cannot_be_replaced(name):
    fit = fr.gam("y ~ x", SMALL).fit()
    with pytest.raises(AttributeError, match=name):
        setattr(fit, name, 0)


@pytest.mark.parametrize(
    "make",
    [
        lambda X, grid: fr.fpca(X, n_components=2),
        lambda X, grid: fr.fpca(fr.Curves(X, grid), "svd", 2),
        lambda X, grid: fr.fpca(fr.Curves(X, grid), "spline", 2),
        lambda X, grid: fr.fpca(fr.Curves(X, grid), "pace", 2),
        lambda X, grid: fr.cca(fr.Curves(X, grid), fr.Curves(X**2, grid), 2, k=6),
    ],
)
def test_editing_the_curves_changes_no_decomposition(make):
    X = values_of(SMALL["X"]).copy()
    grid = GRID.copy()
    expected = contents(make(X.copy(), grid.copy()))
    result = make(X, grid)
    spoil([X, grid])
    np.testing.assert_equal(contents(result), expected)


@pytest.mark.parametrize(
    ("make", "option"),
    [
        (lambda sp: fr.gam("y ~ s(z, k=5) + s(x, k=5)", SMALL).fit(sp=sp), [1.0, 2.0]),
        (lambda groups: fr.gam("y ~ s(z, k=5)", SMALL).fit(groups=groups), np.arange(40) // 2),
        (lambda weights: fr.gam("y ~ s(z, k=5)", SMALL, weights=weights).fit(), 1.0 + np.arange(40) % 3),
        (lambda t: fr.gam("curve(Y, k=4) ~ x", SMALL).fit().get_prediction(t=t), [0.2, 0.5]),
        (lambda t: fr.gam("curve(Y, k=4) ~ x", SMALL).fit().predict(t=t), [0.2, 0.5]),
        (lambda t: fr.gam("curve(Y, k=4) ~ x", SMALL).fit().effect("x", t=t), [0.2, 0.5]),
        (lambda t: fr.fam("Y ~ fpc(X, n_components=2)", SMALL).fit().predict(t=t), [0.2, 0.5]),
        (lambda t_weights: fr.boost("curve(Y, k=4) ~ x", SMALL, t_weights=t_weights).fit(2), 1 + T),
        (lambda rows: fr.cross_validate(fr.gam("y ~ x", SMALL), [(rows[:30], rows[30:])]), np.arange(40)),
        (lambda sp: fr.cca(SMALL["X"], SMALL["Y"], 2, k=6, sp=sp), [1.0, 2.0]),
        (lambda bandwidth: fr.fpca(SMALL["Xsparse"], "pace", 2, bandwidth=bandwidth), [0.3, 0.4]),
    ],
)
def test_editing_an_option_changes_no_result(make, option):
    expected = contents(make(np.array(option)))
    given = np.array(option)
    result = make(given)
    spoil(given)
    np.testing.assert_equal(contents(result), expected)
