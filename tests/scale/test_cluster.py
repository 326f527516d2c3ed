"""Fits on a cluster of two worker processes, on loopback."""

import os
import pickle
import signal
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import funreg as fr
from funreg.engine.rows import RowLikelihood
from funreg.resampling import run_parallel
from tests.cases import values_of
from tests.scale.compare import assert_same_fit, awkward_data

dask = pytest.importorskip("dask", reason="Dask is not installed")
dd = pytest.importorskip("dask.dataframe", reason="Dask is not installed")
distributed = pytest.importorskip("distributed", reason="Dask's distributed scheduler is not installed")

DATA = awkward_data(600)
TERMS = "af(X, k=(5, 4)) + lf(W, k=8) + s(z, bs='ps') + g"
WORKER_MEMORY = 600e6


@pytest.fixture(scope="module")
def cluster():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        # A worker that pauses for want of memory never resumes, and its test would hang instead of failing.
        dask.config.set({"distributed.worker.profile.enabled": False, "distributed.worker.memory.pause": False}),
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=WORKER_MEMORY, **options) as cluster,
    ):
        yield cluster


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as client:
        client.wait_for_workers(2)
        yield client


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("curves")
    for j in range(4):
        DATA.iloc[150 * j : 150 * (j + 1)].drop(columns=["Ysparse", "Xsparse", "Ygaps", "N", "V"]).to_parquet(
            path / f"{j}.parquet"
        )
    return path


def test_workers_that_have_not_imported_funreg_read_curves(client, stored):
    assert not any(client.run(eval, "'funreg' in __import__('sys').modules").values())
    assert_allclose(values_of(dd.read_parquet(stored)["Xgaps"].compute()), values_of(DATA["Xgaps"]))


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("hit", "binomial")])
def test_the_fit_is_the_one_in_memory(client, stored, response, family):
    data, formula = dd.read_parquet(stored), f"{response} ~ {TERMS}"
    fit, whole = fr.gam(formula, data, family).fit(), fr.gam(formula, DATA, family).fit()
    assert_same_fit(fit, whole)
    assert_allclose(fit.predict(data).compute(), whole.predict(DATA), atol=1e-6)


@pytest.mark.filterwarnings("ignore:Too few clusters")
def test_a_functional_response_after_a_merge(client, stored):
    sites = pd.DataFrame({"site": range(12), "size": np.arange(12.0) ** 0.5})
    data = dd.read_parquet(stored).merge(dd.from_pandas(sites, npartitions=2), on="site", broadcast=False)
    formula = "curve(Y, k=6) ~ size + x"
    assert_same_fit(fr.gam(formula, data).fit(groups="site"), fr.gam(formula, DATA.merge(sites)).fit(groups="site"))


def test_warnings_and_errors_reach_the_client(client, stored):
    data = dd.read_parquet(stored)
    with pytest.raises(fr.FunregError, match=r"log\(x\) is undefined"):
        fr.gam("y ~ log(x)", data).fit()
    fit = fr.gam("y ~ s(v)", DATA).fit()
    with pytest.warns(fr.FunregWarning, match="beyond the training range"):
        fit.get_prediction(data.assign(v=9.0))


def test_resampling_through_joblib(client):
    model = fr.gam("y ~ lf(X, k=6) + x", DATA)
    expected = fr.cross_validate(model, cv=4, seed=0).predictions
    with joblib.parallel_config(backend="dask"):
        assert_allclose(fr.cross_validate(model, cv=4, seed=0).predictions, expected)
        assert set(run_parallel(lambda task: os.getpid(), range(4))) <= set(client.run(os.getpid).values())
        with pytest.warns(fr.FunregWarning, match="from a worker"):
            run_parallel(fr.errors.warn, ["from a worker"] * 2)


def test_a_fit_outlives_its_client(cluster, stored):
    formula, gappy = "y ~ lf(W, k=8) + g", DATA.assign(W=DATA["Xgaps"] / 2).iloc[:50]
    with distributed.Client(cluster):
        fit = fr.gam(formula, dd.read_parquet(stored)).fit()
        persisted = fr.gam(formula, dd.read_parquet(stored).persist()).fit()
    whole = fr.gam(formula, DATA).fit()
    for one in (fit, persisted, pickle.loads(pickle.dumps(persisted))):
        assert one.summary().as_text() == whole.summary().as_text()
        assert_allclose(one.predict(gappy), whole.predict(gappy), atol=1e-6)
    assert_same_fit(fit.model.fit("ML"), whole.model.fit("ML"))  # from the files again, without the cluster


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_killing_a_worker_changes_nothing(client, stored, monkeypatch):
    formula, expand, steps = "hit ~ lf(W, k=8) + g", RowLikelihood.expand, []

    def expand_and_kill(*args, **options):
        steps.append(None)
        if len(steps) == 3:  # in the midst of the search, when the design is on the workers
            holder = max(held := client.has_what(), key=lambda address: len(held[address]))
            assert held[holder]
            os.kill(client.run(os.getpid)[holder], signal.SIGKILL)
        return expand(*args, **options)

    monkeypatch.setattr(RowLikelihood, "expand", expand_and_kill)
    fit = fr.gam(formula, dd.read_parquet(stored), "binomial").fit()
    assert len(steps) > 5
    assert_same_fit(fit, fr.gam(formula, DATA, "binomial").fit())


def test_more_curves_than_the_workers_have_memory(client, tmp_path):
    files, rows, points = 64, 5000, 500
    rng = np.random.default_rng(0)
    steps = rng.integers(0, 9, (rows, 10)).astype(float)  # step functions make small files
    one = pd.DataFrame({"y": steps[:, 2] + rng.normal(size=rows), "X": fr.Curves(steps.repeat(points // 10, axis=1))})
    one.to_parquet(tmp_path / "0.parquet")
    for j in range(1, files):
        (tmp_path / f"{j}.parquet").write_bytes((tmp_path / "0.parquet").read_bytes())
    assert files * one["X"].nbytes > 2 * WORKER_MEMORY
    client.restart()  # without what earlier tests left in the workers
    workers = client.run(os.getpid)
    fit = fr.gam("y ~ lf(X, k=8)", dd.read_parquet(tmp_path)).fit(sp=files)
    assert client.run(os.getpid) == workers  # none was restarted for passing its limit
    assert fit.nobs == files * rows
    assert_allclose(fit.params, fr.gam("y ~ lf(X, k=8)", one).fit(sp=1).params, atol=1e-6)
