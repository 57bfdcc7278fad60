"""Passes over large dense tensors, made to run on small ones."""

import itertools
import multiprocessing
import operator
import subprocess
import sys
import threading
import tracemalloc

import numpy as np
import pytest
import tensorly as tl
from helpers import distance, full, quiet_fit, random_cp, random_mask, to_numpy
from terms import check_other_losses, check_terms, example

from tensorly_mdtd._backend import resources as threads
from tensorly_mdtd._backend.arrays import backend_of, to_backend
from tensorly_mdtd._data import contraction, kernel, tiles, vectors
from tensorly_mdtd._data import contraction as cellwise
from tensorly_mdtd._data import contraction as shares
from tensorly_mdtd._data.opening import open_data
from tensorly_mdtd.dictionaries import dct

VECTOR_BYTES = vectors.processor()[2]
needs_kernel = pytest.mark.skipif(not VECTOR_BYTES, reason="this CPU has no kernel")
SHAPE = 7, 50, 37


@pytest.fixture
def tiled(monkeypatch):
    """Many tiles, shares and threads."""
    monkeypatch.setattr(cellwise, "_WORTH_TILES", 300)
    monkeypatch.setattr(shares, "usable_kernel", lambda: None)
    monkeypatch.setattr(tiles, "_CACHED_CELLS", 300)
    monkeypatch.setattr(tiles, "_LONG_ROW", 20)
    monkeypatch.setattr(contraction, "_TINY", 0)
    monkeypatch.setattr(shares, "_WORK_PER_SHARE", 2**13)
    monkeypatch.setattr(shares, "_SHORTEST", (3, 8, 32))
    for module in (threads, shares):
        monkeypatch.setattr(module, "n_threads", lambda: 3)


@pytest.fixture
def kernel_calls(monkeypatch, tiled):
    """The same by the kernel, whose passes are listed."""
    calls, prepared = [], kernel.prepared
    monkeypatch.setattr(
        shares, "usable_kernel", lambda: kernel if VECTOR_BYTES else None
    )
    monkeypatch.setattr(kernel, "_CACHED_BYTES", 0)

    def compiled(plan, *rest):
        calls.append(plan.axis)
        function = prepared(plan, *rest)
        assert function is not None
        return function

    monkeypatch.setattr(kernel, "prepared", compiled)
    return calls


def check_all(shape, hidden, rank=3, store=lambda a: a):
    tensor = example(shape, hidden)
    check_terms(open_data(store(tensor)), tensor, rank)
    check_other_losses(store, shape, hidden, rank)


@pytest.mark.parametrize("hidden", [0, 0.3])
@pytest.mark.parametrize(
    "shape", [SHAPE, (3, 700), (700, 3), (5, 4, 9, 35), (40, 30, 1)]
)
def test_tiles_give_the_terms(tiled, shape, hidden):
    check_all(shape, hidden, store=np.asfortranarray if shape == SHAPE else np.array)


@pytest.mark.parametrize("backend", ["pytorch", "jax"], indirect=True)
def test_tiles_give_the_terms_on_a_device(tiled, backend):
    assert backend_of(open_data(example(SHAPE, 0)).given) == backend
    check_other_losses(tl.tensor, SHAPE, 0.3)


@needs_kernel
@pytest.mark.parametrize("hidden", [0, 0.3])
@pytest.mark.parametrize(
    ("shape", "rank"),
    [(SHAPE, 3), ((30, 300), 9), ((5, 7, 9, 35), 17), ((9, 6, 16), 1)],
)
def test_the_kernel_gives_the_terms(kernel_calls, shape, rank, hidden):
    check_all(shape, hidden, rank)
    assert set(kernel_calls) == {1, 2, None}


@needs_kernel
def test_the_kernel_gives_the_terms_with_avx2(kernel_calls, monkeypatch):
    for module in (kernel, vectors):
        monkeypatch.setattr(module, "processor", lambda: ("haswell", "", 32))
    monkeypatch.setattr(kernel, "_kernel", threads.once(kernel._kernel.__wrapped__))
    check_all(SHAPE, 0.3, rank=9)
    assert set(kernel_calls) == {1, 2, None}


@needs_kernel
@pytest.mark.parametrize("dtype", ["f4", "i8", "i1", "u2", "?", ">i4"])
def test_the_kernel_reads_any_dtype(kernel_calls, dtype):
    signed = np.round(40 * example(SHAPE, 0))
    counts = (signed if dtype[-2:] == "i1" else np.abs(signed) * 300).astype(dtype)
    mask, model = random_mask(SHAPE, 0.2), [abs(f) for f in random_cp(SHAPE, 3)[1]]
    data, exact = open_data(counts, mask), np.where(mask, counts, 0).astype(float)
    given = [to_backend(factor, data.context) for factor in model]
    for mode, subscripts in enumerate(["jr,kr->ir", "ir,kr->jr", "ir,jr->kr"]):
        others = model[:mode] + model[mode + 1 :]
        expected = np.einsum(f"ijk,{subscripts}", exact, *others)
        found = data.mttkrp(given, mode)
        assert found.dtype == ("f4" if dtype == "f4" else "f8")
        np.testing.assert_allclose(found, expected, atol=1e-5 * abs(expected).max())
    error = np.sum((exact - mask * full((np.ones(3), model))) ** 2)
    assert data.squared_error(given) == pytest.approx(error, rel=1e-5)
    assert set(kernel_calls) == {1, 2, None}


@needs_kernel
@pytest.mark.parametrize("dtype", [np.dtype("f4"), np.dtype("f8")])
def test_the_kernels_logarithm(dtype):
    program = vectors.Program(dtype)
    count, given, out = program.size(), program.address(), program.address()
    program.loop(
        count, program.lanes, lambda i: (out + i).store((given + i).vector().log())
    )
    wide = np.geomspace(np.finfo(dtype).tiny, np.finfo(dtype).max / 2, 2048)
    numbers = np.append(wide, np.linspace(0.5, 2, 2048)).astype(dtype)
    found = np.empty_like(numbers)
    program.compiled()([len(numbers), numbers.ctypes.data, found.ctypes.data])
    np.testing.assert_allclose(found, np.log(numbers), rtol=8 * np.finfo(dtype).eps)


@pytest.mark.parametrize("compiles", [False, True])
def test_what_lies_under_a_mask_is_never_used(tiled, compiles, request):
    if compiles:
        request.getfixturevalue("kernel_calls")
    tensor = example(SHAPE, 0.3)
    junk = np.resize([np.inf, -np.inf, 1e308, -5.0], SHAPE)
    seen = ~np.isnan(tensor)
    check_other_losses(
        lambda a: np.ma.array(np.where(seen, a, junk), mask=~seen), SHAPE, 0.3
    )


def noisy(loss):
    rng = np.random.default_rng(0)
    clean = full((np.ones(2), [rng.random((n, 2)) + 0.2 for n in SHAPE]))
    tensor = rng.poisson(20 * clean) if loss == "poisson" else rng.normal(clean, 0.05)
    return np.where(random_mask(SHAPE, 0.2), tensor, np.nan)


@pytest.mark.parametrize(
    ("loss", "route"),
    [
        *itertools.product(
            ["squared", "huber", "poisson"], ["tiled", "kernel_calls", "pytorch"]
        ),
        ("squared", "jax"),  # the terms of the others are checked above
    ],
)
def test_a_fit_does_not_depend_on_the_route(loss, route, request):
    def fit():
        atoms = [None, dct(50), None]
        options = {"loss": loss, "gaps": "fill", "n_iter_max": 6, "tol": 0}
        return quiet_fit(noisy(loss), 2, atoms, **options)

    expected, on_device = fit(), route in ("pytorch", "jax")
    request.getfixturevalue("tiled" if on_device else route)
    with tl.backend_context(route if on_device else "numpy"):
        model = fit()
    assert backend_of(model.weights) == (route if on_device else "numpy")
    assert distance(model, expected) < 1e-6


def test_projection_by_tiles(tiled, backend):
    tensor, basis = example(SHAPE, 0), np.asarray(dct(37, 4))
    data = open_data(tensor)
    core = data.project([None, None, to_backend(basis, data.context)])
    np.testing.assert_allclose(to_numpy(core), tensor @ basis, atol=1e-12)


@pytest.mark.parametrize("dtype", [float, int])
@pytest.mark.parametrize("loss", ["squared", "huber", "poisson"])
def test_a_fit_makes_no_temporary_of_the_tensors_size(loss, dtype, monkeypatch):
    monkeypatch.setattr(tiles, "_CACHED_CELLS", 2**15)
    monkeypatch.setattr(cellwise, "_WORTH_TILES", 2**15)
    monkeypatch.setattr(shares, "usable_kernel", lambda: None)  # its import counts
    monkeypatch.setattr(shares, "n_threads", lambda: 1)
    tensor = np.random.default_rng(0).poisson(3, (90, 100, 110)).astype(dtype)
    mask = random_mask(tensor.shape, 0.2)
    tracemalloc.start()
    quiet_fit(tensor, 2, mask=mask, loss=loss, init="random", n_iter_max=2, tol=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < tensor.nbytes / 2


def test_a_small_fit_loads_no_compiler():
    program = (
        "import sys, numpy as np, tensorly_mdtd as m;"
        "x = np.random.default_rng(0).random((60, 60, 40));"
        "m.dictionary_parafac(x, 3, n_iter_max=30, random_state=0);"
        "sys.exit('llvmlite' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_an_error_in_a_thread_is_raised(monkeypatch):
    monkeypatch.setattr(threads, "n_threads", lambda: 2)
    both, main = threading.Barrier(2, timeout=30), threading.current_thread()

    def fail_in_the_helper():
        both.wait()
        if threading.current_thread() is not main:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        threads.map_in_threads(operator.call, [fail_in_the_helper] * 2)


def meet_in_two_threads():
    threads.map_in_threads(operator.call, [threading.Barrier(2, timeout=30).wait] * 2)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_threads_work_after_a_fork(monkeypatch):
    monkeypatch.setattr(threads, "n_threads", lambda: 2)
    meet_in_two_threads()
    child = multiprocessing.get_context("fork").Process(target=meet_in_two_threads)
    child.start()
    child.join(60)
    assert child.exitcode == 0
