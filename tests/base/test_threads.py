"""Fits beside other threads, forks and interrupts leave the process as it was."""

import functools
import gc
import multiprocessing
import operator
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import dask
import dask.array as da
import netCDF4
import numpy as np
import pytest
import xarray as xr
from threadpoolctl import threadpool_info, threadpool_limits

from tensorly_mdtd import dictionary_parafac
from tensorly_mdtd._backend import resources
from tensorly_mdtd._backend.resources import cpu_quota, map_in_threads
from tensorly_mdtd._data import vectors
from tensorly_mdtd.losses import Loss

# Large enough to be passed over by the package's own threads.
LARGE = np.random.default_rng(0).random((130, 130, 130))
PATIENCE = 60

forks = pytest.mark.skipif(sys.platform != "linux", reason="forks")
needs_kernel = pytest.mark.skipif(vectors.processor()[2] < 32, reason="needs AVX2")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork")


def fit(tensor=LARGE, **options):
    options = {"n_iter_max": 0, "tol": 0, "init": "random", "random_state": 0} | options
    return dictionary_parafac(tensor, 2, **options)


def blas_threads():
    return {p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"}


def succeeds_in_a_fork(function):
    child = multiprocessing.get_context("fork").Process(target=function)
    child.start()
    child.join(PATIENCE)
    child.kill()
    return child.exitcode == 0


def run(program):
    command = [sys.executable, "-c", program]
    return subprocess.check_output(command, text=True, timeout=5 * PATIENCE).split()


@pytest.fixture
def two_blas_threads():
    """Set by a thread that has ended, since threadpoolctl obeys one at a time."""

    def limit(count):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(threadpool_limits, count, "blas").result()

    before = max(blas_threads())
    limit(2)
    yield
    limit(before)


@pytest.fixture
def two_cores(monkeypatch):
    if cpu_quota() <= 1:
        pytest.skip("needs two cores")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(2), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)


def meet_in_two_threads():
    map_in_threads(operator.call, [threading.Barrier(2, timeout=PATIENCE).wait] * 2)


@forks
def test_threads_work_after_a_fork(two_cores):
    meet_in_two_threads()
    assert succeeds_in_a_fork(meet_in_two_threads)


def test_an_error_in_another_thread_is_raised(two_cores):
    both, main = threading.Barrier(2, timeout=PATIENCE), threading.current_thread()

    def fail_in_the_other():
        both.wait()
        if threading.current_thread() is not main:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        map_in_threads(operator.call, [fail_in_the_other] * 2)


def test_an_interrupt_drops_the_items_that_are_left(two_cores):
    main, done, interrupted = threading.current_thread(), [], threading.Event()

    def task(item):
        if threading.current_thread() is main:
            raise KeyboardInterrupt
        interrupted.wait(PATIENCE)
        done.append(item)

    with pytest.raises(KeyboardInterrupt):
        map_in_threads(task, range(100))
    interrupted.set()
    meet_in_two_threads()
    assert len(done) <= 1


class PausedFit(threading.Thread):
    """A fit that waits in its callback until it is told to finish."""

    def __init__(self):
        super().__init__(target=fit, kwargs={"callback": self.pause})
        self.paused, self.resumed = threading.Event(), threading.Event()
        self.start()
        assert self.paused.wait(PATIENCE)

    def pause(self, model, error):
        self.seen = blas_threads()
        self.paused.set()
        self.resumed.wait(PATIENCE)

    def finish(self):
        self.resumed.set()
        self.join()


@pytest.mark.parametrize("order", [list, reversed])
def test_blas_gets_its_threads_back_whichever_fit_ends_last(two_blas_threads, order):
    fits = [PausedFit(), PausedFit()]
    for paused in order(fits):
        paused.finish()
    assert [*(paused.seen for paused in fits), blas_threads()] == [{1}, {1}, {2}]


def test_a_blas_with_a_limit_per_thread_is_held_in_every_thread(two_cores, monkeypatch):
    class Library(threading.local):
        filepath, num_threads = "mkl", 4

    def limit(limits):
        with ExitStack() as held:
            held.callback(setattr, library, "num_threads", library.num_threads)
            library.num_threads = limits
            return held.pop_all()

    library, both = Library(), threading.Barrier(2, timeout=PATIENCE)
    blas = SimpleNamespace(lib_controllers=[library], limit=limit)
    blas.select = lambda filepath: blas
    monkeypatch.setattr(resources, "_blas", lambda: blas)  # there is no MKL here
    seen = map_in_threads(lambda _: (both.wait(), library.num_threads)[1], "ab")
    assert (seen, library.num_threads) == ([1, 1], 4)


@forks
def test_a_child_forked_during_a_fit_has_its_blas_threads_and_fits(two_blas_threads):
    def child():
        assert blas_threads() == {2}
        fit()

    paused = PausedFit()
    succeeded = succeeds_in_a_fork(child)
    paused.finish()
    assert succeeded


@forks
def test_a_fork_waits_for_a_draw_from_numpys_global_generator():
    drawing, forked = threading.Event(), threading.Event()

    def draw():
        with np.random.get_bit_generator().lock:
            drawing.set()
            forked.wait(0.2)

    thread = threading.Thread(target=draw)
    thread.start()
    assert drawing.wait(PATIENCE)
    succeeded = succeeds_in_a_fork(lambda: fit(LARGE[:3, :3], random_state=None))
    forked.set()
    thread.join()
    assert succeeded


@forks
@pytest.mark.parametrize("by_xarray", [False, True])
def test_a_fork_waits_for_a_read_of_netcdf(by_xarray, tmp_path, monkeypatch):
    reading, forked = threading.Event(), threading.Event()
    xr.DataArray(LARGE[:3, :3], name="x").to_netcdf(path := tmp_path / "a.nc")
    enter = xr.backends.locks.SerializableLock.acquire

    def slowly(lock, *arguments, **options):
        taken = enter(lock, *arguments, **options)
        if lock is xr.backends.locks.NETCDFC_LOCK and not reading.is_set():
            reading.set()
            forked.wait(0.2)
        return taken

    with xr.open_dataset(path) if by_xarray else netCDF4.Dataset(path) as file:
        for name in ("acquire", "__enter__"):
            monkeypatch.setattr(xr.backends.locks.SerializableLock, name, slowly)
        thread = threading.Thread(target=fit, args=[file["x"]])
        thread.start()
        assert reading.wait(PATIENCE)
        succeeded = succeeds_in_a_fork(lambda: fit(file["x"]))
        forked.set()
        thread.join()
    assert succeeded


class NewLoss(Loss):
    """Squared error, for which each instance has its own kernels compiled."""

    def value(self, x, m):
        return (m - x) ** 2 / 2

    def gradient(self, x, m):
        return m - x

    def curvature(self, x, m):
        return 1.0


@needs_kernel
def test_dasks_threads_compile_each_kernel_once(monkeypatch):
    programs, parse = [], vectors.llvm.parse_assembly
    monkeypatch.setattr(
        vectors.llvm,
        "parse_assembly",
        lambda text: programs.append(text) or parse(text),
    )
    chunks = da.concatenate([da.from_array(LARGE[:16], -1, name=False)] * 8)
    with ThreadPoolExecutor(8) as pool, dask.config.set(pool=pool):
        fit(chunks, loss=NewLoss())
    assert 0 < len(programs) == len(set(programs))


@forks
@needs_kernel
def test_a_fork_waits_for_a_kernel_that_is_being_compiled(monkeypatch):
    compiling, forked = threading.Event(), threading.Event()
    target = vectors.llvm.Target

    def slowly(triple):
        compiling.set()
        forked.wait(0.2)
        return target.from_triple(triple)

    monkeypatch.setattr(vectors.llvm, "Target", SimpleNamespace(from_triple=slowly))
    compile_and_fit = functools.partial(fit, LARGE[:16], loss=NewLoss())
    thread = threading.Thread(target=compile_and_fit)
    thread.start()
    assert compiling.wait(PATIENCE)
    succeeded = succeeds_in_a_fork(compile_and_fit)
    forked.set()
    thread.join()
    assert succeeded


@forks
@needs_kernel
def test_a_kernel_can_be_collected_in_a_cycle():
    def drop():
        for _ in range(20):
            cycle = [vectors.Program().compile()]
            cycle.append(cycle)
            del cycle
            gc.collect(1)

    assert succeeds_in_a_fork(drop)


def test_an_interrupt_cannot_leave_numpys_error_state_changed():
    def interrupt(model, error):
        np.errstate(all="ignore").__enter__()  # and the block never gets to its end
        raise KeyboardInterrupt

    before = np.geterr()
    with pytest.raises(KeyboardInterrupt):
        fit(LARGE[:3, :3], callback=interrupt)
    assert np.geterr() == before


def test_a_thread_that_outlives_the_main_one_can_fit():
    program = """
import os, threading, numpy as np, tensorly_mdtd as m
os.environ.pop("OMP_NUM_THREADS", None)
os.sched_getaffinity = lambda _: range(2)
def fit():
    threading.main_thread().join()
    print(m.dictionary_parafac(np.ones((130, 130, 130)), 8, n_iter_max=1, tol=0).rank)
threading.Thread(target=fit).start()
"""
    assert run(program) == ["8"]


def test_importing_the_package_changes_nothing_in_the_process():
    program = """
import os, threading, tracemalloc, warnings
import numpy as np, scipy.sparse, scipy.special, tensorly, threadpoolctl
def state():
    pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    filters, environment = [*warnings.filters], dict(os.environ)
    return set(pools), filters, environment, np.geterr(), threading.active_count()
before = state()
tracemalloc.start()
import tensorly_mdtd
kept, peak = tracemalloc.get_traced_memory()
print(state() == before, peak - kept < 2**23)
"""
    assert run(program) == ["True", "True"]
