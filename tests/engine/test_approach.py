"""The short cuts for large data change no answer. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import funreg as fr
from funreg.engine import approach, chunk


def large_data(n=6000):
    rng = np.random.default_rng(0)
    a, b, c = rng.uniform(size=(3, n))
    eta = np.sin(6 * a) + 0.15 * np.cos(9 * b)
    return pd.DataFrame({"a": a, "b": b, "c": c}).assign(
        hit=rng.random(n) < 1 / (1 + np.exp(-eta)),
        rare=rng.random(n) < 0.004 * np.exp(2 * eta),
        count=rng.poisson(np.exp(eta) * rng.gamma(4, 0.25, n)),
        amount=rng.gamma(2, np.exp(eta)),
        time=rng.exponential(np.exp(-eta)),
        kind=np.argmax(np.outer(eta, [0, 1, -1]) + rng.gumbel(size=(n, 3)), axis=1),
    )


@pytest.mark.parametrize(
    ("response", "family", "link", "method"),
    [
        ("hit", "binomial", None, "REML"),
        ("hit", "binomial", "probit", "GCV"),
        ("rare", "binomial", None, "ML"),
        ("count", "quasipoisson", None, "REML"),
        ("amount", "gamma", "log", "REML"),
        ("Surv(time, hit)", "cox", None, "REML"),
        ("kind", "multinomial", None, "REML"),
    ],
)
def test_the_cheap_start_and_the_split_rows_lead_to_the_same_fit(response, family, link, method, monkeypatch):
    data = large_data()
    model = fr.gam(f"{response} ~ s(a, bs='cr') + s(b, bs='cr') + s(c, bs='cr')", data, family, link=link)
    monkeypatch.setattr(chunk, "_LEAST_SPLIT", 0)
    quick = model.fit(method=method)
    monkeypatch.setattr(chunk, "_LEAST_SPLIT", np.inf)
    monkeypatch.setattr(approach, "_FEWEST_OBSERVATIONS", np.inf)
    plain = model.fit(method=method)
    assert_allclose(quick.edf, plain.edf, atol=0.01)
    assert_allclose(quick.predict(data.head(50)), plain.predict(data.head(50)), rtol=1e-3)
