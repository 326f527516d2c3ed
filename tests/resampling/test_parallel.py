import os
import threading

import joblib
import pytest
import threadpoolctl

import funreg as fr
from funreg import _progress
from funreg.errors import FunregError, FunregWarning, warn
from funreg.resampling import run_parallel


def threads(_=None):
    return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas")


def test_workers_keep_the_order_use_one_thread_and_report_warnings():
    def task(i):
        warn("look out")
        return i, os.getpid(), threads()

    config = joblib.parallel_config("loky", inner_max_num_threads=2)
    with config, pytest.warns(FunregWarning, match="look out") as caught:
        numbers, pids, counts = zip(*run_parallel(task, iter(range(6)), n_jobs=2), strict=True)
    assert numbers == tuple(range(6))
    assert os.getpid() not in pids
    assert set(counts) == {1}
    assert len(caught) == 1


def test_the_thread_limit_is_lifted_afterwards():
    with threadpoolctl.threadpool_limits(2):
        before = threads()
        assert run_parallel(threads, [0]) == [1]
        assert threads() == before


def test_the_active_backend_is_used_even_without_generators():
    class AllAtOnce(joblib.parallel.ThreadingBackend):
        supports_return_generator = False

    with joblib.parallel_config(AllAtOnce(), n_jobs=2):
        assert threading.get_ident() not in run_parallel(lambda _: threading.get_ident(), range(3))


def test_the_bar_appears_only_on_long_runs(capsys, monkeypatch):
    monkeypatch.setattr(_progress, "SECONDS_BEFORE_BAR", 1e6)
    assert run_parallel(abs, []) == []
    assert not capsys.readouterr().err
    monkeypatch.setattr(_progress, "SECONDS_BEFORE_BAR", 0)
    run_parallel(lambda i: run_parallel(abs, [i], description="Inner"), [1], description="Outer")
    shown = capsys.readouterr().err
    assert "Outer" in shown
    assert "Inner" not in shown


@pytest.mark.parametrize(("model", "term"), [(fr.gam, "lf(X)"), (fr.boost, "lf(X)"), (fr.fame, "index(X)")])
def test_a_single_fit_shows_a_bar_once_it_is_slow(model, term, capsys, monkeypatch):
    data = fr.datasets.simulate_fgam(60, seed=0)
    for seconds in (1e6, 0):
        monkeypatch.setattr(_progress, "SECONDS_BEFORE_BAR", seconds)
        model(f"y ~ {term}", data).fit()
        assert bool(capsys.readouterr().err) == (seconds == 0)


def test_errors():
    with pytest.raises(ZeroDivisionError):
        run_parallel(lambda i: 1 / i, [1, 0])
    with pytest.raises(FunregError, match="n_jobs"):
        run_parallel(abs, [1], n_jobs=0)
