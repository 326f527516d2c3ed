"""funreg leaves the process as it found it, and assumes neither Linux nor a UTF-8 console."""

import ast
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import psutil
import pytest
import scipy.linalg  # noqa: F401  (so that its BLAS is limited too)
from threadpoolctl import threadpool_info, threadpool_limits

import funreg as fr
from funreg import _resources
from funreg._blas import single_thread
from funreg._resources import memory_limit, thread_count
from tests.saving.samples import KINDS, SMALL

PACKAGE = Path(fr.__file__).parent
quiet = pytest.mark.filterwarnings("ignore::funreg.FunregWarning")


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def run_fresh(code):
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, capture_output=True, cwd=PACKAGE.parent, check=False)
    assert done.returncode == 0, done.stderr.decode(errors="replace")


@pytest.fixture
def two_blas_threads():
    """They are set from a thread that then ends, so that no thread keeps control of the limit."""

    def from_a_thread(function, *args):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(function, *args).result()

    limit = from_a_thread(threadpool_limits, 2, "blas")
    try:
        if blas_threads() != {2}:
            pytest.skip("this BLAS has no limit that holds for the whole process")
        yield
    finally:
        from_a_thread(limit.restore_original_limits)


def test_the_last_thread_to_finish_gives_blas_its_threads_back(two_blas_threads):
    entered, may_leave = threading.Event(), threading.Event()

    def outlast():
        with single_thread():
            entered.set()
            may_leave.wait(60)
            return blas_threads()

    with ThreadPoolExecutor(1) as pool:
        with single_thread():
            later = pool.submit(outlast)
            entered.wait(60)
        may_leave.set()
        assert later.result() == {1}
        assert blas_threads() == {2}


def test_another_thread_can_limit_blas_after_a_fit(two_blas_threads):
    def limited():
        with threadpool_limits(1):
            return blas_threads()

    fr.gam("y ~ lf(X)", SMALL).fit()
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == {1}
    assert blas_threads() == {2}


@quiet
def test_fits_in_threads_leave_the_settings_alone(two_blas_threads):
    def settings():
        return blas_threads(), np.geterr(), np.random.get_bit_generator().state, plt.get_fignums()

    before = settings()
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda make: make(SMALL), KINDS.values()))
    np.testing.assert_equal(settings(), before)


@quiet
@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_leaves_the_warning_filters_and_error_state_alone(kind):
    KINDS[kind](SMALL)  # SciPy adds filters for its own warnings when it is first imported
    filters = list(warnings.filters)
    errors = np.geterr()
    KINDS[kind](SMALL)
    assert warnings.filters == filters
    assert np.geterr() == errors


def test_refits_leave_no_thread_running():
    run_fresh(
        "import threading, funreg as fr\n"
        "fr.cross_validate(fr.gam('y ~ lf(X)', fr.datasets.simulate_fgam(40, seed=1)), 2, seed=0)\n"
        "assert threading.active_count() == 1"
    )


def test_a_warning_needs_no_module_name():
    with pytest.warns(fr.FunregWarning, match="training range"):
        exec("fit.predict({'z': [9.0]})", {"fit": fr.gam("y ~ s(z)", SMALL).fit()})


@quiet
@pytest.mark.parametrize("kind", KINDS)
def test_a_plot_that_fails_leaves_no_figure(kind, monkeypatch):
    def fail(*args, **options):
        raise fr.FunregError("Cannot draw.")

    result = KINDS[kind](SMALL)
    drawers = [result, result.diagnose()] if hasattr(result, "diagnose") else [result]
    plots = [getattr(drawer, name) for drawer in drawers for name in dir(drawer) if name.startswith("plot")]
    for method in ("plot", "barh", "errorbar", "contourf", "pcolormesh", "imshow"):
        monkeypatch.setattr(plt.Axes, method, fail)
    own = plt.figure()
    assert plots
    for plot in [*plots, SMALL["X"].curves.plot]:
        with pytest.raises(fr.FunregError):
            plot()
        assert plt.get_fignums() == [own.number]


def test_a_refused_plot_closes_only_its_own_figure():
    fit = fr.gam("y ~ s(z)", SMALL).fit()
    own, ax = plt.subplots()
    for given in (None, ax):
        with pytest.raises(fr.FunregError, match="band"):
            fit.plot(band="nonsense", ax=given)
    assert plt.get_fignums() == [own.number]


JOB = "slurm/uid_7/job_12"


@pytest.mark.parametrize(
    ("groups", "limits", "expected"),
    [
        (None, {}, 8e9),
        ("0::/", {"memory.max": "max\n"}, 8e9),
        ("0::/", {"memory.max": "2000000000\n"}, 2e9),
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": "9" * 19}, 8e9),
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": "3000000000"}, 3e9),
        (f"0::/{JOB}/step_0", {f"{JOB}/memory.max": "1000000000", f"{JOB}/step_0/memory.max": "max"}, 1e9),
        (f"5:cpu:/other\n4:memory:/{JOB}/step_0", {f"memory/{JOB}/memory.limit_in_bytes": "1000000000"}, 1e9),
        (f"0::/{JOB}", {"slurm/uid_7/job_13/memory.max": "1000000000"}, 8e9),
    ],
)
def test_memory_is_the_least_of_the_machine_and_its_cgroups(groups, limits, expected, tmp_path, monkeypatch):
    for name, text in (limits | ({"own": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text, encoding="ascii")
    monkeypatch.setattr(_resources, "_GROUPS", tmp_path)
    monkeypatch.setattr(_resources, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=8e9))
    assert _resources._installed_memory.__wrapped__() == expected


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_a_fit_that_would_pass_ulimit_is_refused(monkeypatch):
    import resource

    limit = psutil.Process().memory_info().vms + 2e8
    monkeypatch.setattr(
        resource, "getrlimit", lambda kind: (limit if kind == resource.RLIMIT_AS else resource.RLIM_INFINITY,) * 2
    )
    assert memory_limit() == pytest.approx(2e8, rel=0.2)
    with pytest.raises(fr.FunregError, match=r"where there are 0\.\d GB"):
        fr.gam("y ~ C(g)", {"y": np.arange(6000.0), "g": np.arange(6000) // 2}).fit()


@pytest.mark.parametrize(("cores", "expected"), [(3, 3), (64, 8)])
def test_there_is_a_thread_for_each_usable_core(cores, expected, monkeypatch):
    monkeypatch.delenv("FUNREG_NUM_THREADS", raising=False)
    monkeypatch.setattr("joblib.cpu_count", lambda: cores)
    monkeypatch.setattr(_resources, "_usable_cores", _resources._usable_cores.__wrapped__)
    assert thread_count() == expected


@quiet
@pytest.mark.parametrize("kind", KINDS)
def test_results_print_in_ascii(kind):
    result = KINDS[kind](SMALL)
    reports = [getattr(result, name)() for name in ("summary", "diagnose") if hasattr(result, name)]
    for shown in (result, *reports):
        assert str(shown).isascii()


def test_text_files_have_an_explicit_encoding():
    folders = [PACKAGE.parent / name for name in ("funreg", "tests", "benchmarks", "vignettes")]
    lacking = [
        f"{path}:{node.lineno}"
        for folder in folders
        for path in folder.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "attr", None) in ("read_text", "write_text")
        if all(keyword.arg != "encoding" for keyword in node.keywords)
    ]
    assert lacking == []
