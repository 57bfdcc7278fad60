"""Passes over large dense and sparse tensors, by compiled kernels and without them."""

import os
import subprocess
import sys
import tracemalloc
from functools import partial

import numpy as np
import pytest
import scipy.sparse
import sparse
import tensorly as tl
from helpers import distance, full, quiet_fit, random_cp, random_mask, to_numpy
from terms import check_other_losses, check_terms, example, products

from tensorly_mdtd._backend.arrays import to_backend
from tensorly_mdtd._data import kernel, vectors
from tensorly_mdtd._data.cells import Cells
from tensorly_mdtd._data.contraction import EagerArray
from tensorly_mdtd._data.interface import Rule
from tensorly_mdtd._data.opening import open_data, without_zeros
from tensorly_mdtd.dictionaries import dct
from tensorly_mdtd.losses import Huber

needs_avx2 = pytest.mark.skipif(vectors.processor()[2] < 32, reason="needs AVX2")
# Just large enough to be compiled, with no side a multiple of a tile's.
SHAPE = 71, 50, 75
# Just large enough to be read in tiles on any backend.
LARGE = 130, 129, 127


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(3), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)


@pytest.fixture(params=["kernel", "tiles"])
def route(request, monkeypatch):
    """Tiles stand in for the kernel when it declines a pass."""
    if request.param == "tiles":
        monkeypatch.setattr(kernel, "dense_pass", lambda *_: None)


@pytest.fixture
def no_compiler(monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")


def compiled_passes(monkeypatch, **options):
    """List the contracted axis of each pass that the kernel makes from now on."""
    axes, prepare = [], partial(kernel.dense_pass, **options)

    def noting(job, dtype):
        found = prepare(job, dtype)
        axes.extend([job.axis] * (found is not None))
        return found

    monkeypatch.setattr(kernel, "dense_pass", noting)
    return axes


@pytest.mark.parametrize(
    ("shape", "rank", "hidden", "order"),
    [
        (SHAPE, 3, 0, "F"),
        (SHAPE, 9, 0.3, "C"),
        ((90, 3000), 17, 0.3, "C"),
        ((5, 30, 51, 35), 2, 0, "C"),
        ((3, 90_000, 1), 1, 0.3, "C"),
    ],
)
def test_dense_passes_give_the_terms(route, shape, rank, hidden, order):
    check_other_losses(partial(np.asarray, order=order), shape, hidden, rank)


@needs_avx2
def test_the_dense_kernel_gives_the_terms_with_avx2s_vectors(monkeypatch):
    axes = compiled_passes(monkeypatch, vector_bytes=32)
    tensor = example(SHAPE, 0.3)
    check_terms(open_data(tensor), tensor, rank=5)
    assert set(axes) == {1, 2, None}


@needs_avx2
@pytest.mark.parametrize("dtype", ["f4", "i8", "i1", "u2", "?", ">i4"])
def test_the_dense_kernel_reads_any_dtype(monkeypatch, dtype):
    axes, signed = compiled_passes(monkeypatch), np.round(20 * example(SHAPE, 0))
    counts = (signed if dtype[-2:] == "i1" else np.abs(signed) * 300).astype(dtype)
    mask, model = random_mask(SHAPE, 0.2), [abs(f) for f in random_cp(SHAPE, 3)[1]]
    data, exact = open_data(counts, mask), np.where(mask, counts, 0).astype(float)
    given = [to_backend(factor, data.context) for factor in model]
    for mode, length in enumerate(SHAPE):
        unfolding = np.moveaxis(exact, mode, 0).reshape(length, -1)
        found, expected = data.mttkrp(given, mode), unfolding @ products(model, mode)
        assert found.dtype == ("f4" if dtype == "f4" else "f8")
        np.testing.assert_allclose(found, expected, atol=1e-5 * abs(expected).max())
    error = np.sum((exact - mask * full((np.ones(3), model))) ** 2)
    assert data.squared_error(given) == pytest.approx(error, rel=1e-5)
    assert set(axes) == {1, 2, None}


def arithmetic(x, m):
    return -(abs(x - m) ** 3) / (1 + m**2) ** 0.5 + 2 / (3 - np.sqrt(m * m))


def branches(x, m):
    return np.where(x >= 0.5, np.clip(m, -1, 1), np.subtract(1.0, x * (m != x)))


@needs_avx2
@pytest.mark.parametrize(
    ("function", "compiles"),
    [(arithmetic, True), (branches, True), (lambda x, m: np.sin(x - m), False)],
)
def test_a_rule_is_compiled_if_vectors_have_its_functions(
    monkeypatch, function, compiles
):
    axes, tensor = compiled_passes(monkeypatch), example(SHAPE, 0.3)
    model = [np.tanh(factor) for factor in random_cp(SHAPE, 2)[1]]
    rule = Rule(lambda x, m: [(function(x, m),)])
    expected = np.nansum(function(tensor, full((np.ones(2), model))) + 0 * tensor)
    assert open_data(tensor).sums(rule, model) == pytest.approx([expected])
    assert axes == [None] * compiles


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_logarithm_of_vectors_is_precise(dtype):
    program = vectors.Program(dtype)
    count, given, out = program.size(), program.address(), program.address()
    program.loop(
        count, program.lanes, lambda i: (out + i).store((given + i).vector().log())
    )
    wide = np.geomspace(np.finfo(dtype).tiny, np.finfo(dtype).max / 2, 2048)
    numbers = np.append(wide, np.linspace(0.5, 2, 2048)).astype(dtype)
    found = np.empty_like(numbers)
    program.compile()([len(numbers), numbers, found])
    np.testing.assert_allclose(found, np.log(numbers), rtol=8 * np.finfo(dtype).eps)


def test_what_lies_under_a_mask_is_never_used(route):
    junk = np.resize([np.inf, -np.inf, 1e308, -5.0], SHAPE)
    seen = ~np.isnan(example(SHAPE, 0.3))
    check_other_losses(
        lambda a: np.ma.array(np.where(seen, a, junk), mask=~seen), SHAPE, 0.3, 1
    )


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(0)
    rates = full((np.ones(2), [rng.random((n, 2)) + 0.2 for n in LARGE]))
    return rng.poisson(4 * rates), random_mask(LARGE, 0.2)


@pytest.mark.parametrize(
    ("loss", "name"),
    [
        *((loss, "numpy") for loss in ("squared", Huber(1.0), "poisson")),
        ("poisson", "pytorch"),
        (Huber(1.0), "jax"),
    ],
)
def test_tiles_give_the_kernels_fit_on_every_backend(counts, loss, name, monkeypatch):
    tensor, mask = counts
    options = {"loss": loss, "gaps": "fill", "n_iter_max": 2, "tol": 0, "mask": mask}
    options["init"] = None, [abs(factor) for factor in random_cp(LARGE, 2)[1]]
    expected = quiet_fit(tensor, 2, **options)
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    with tl.backend_context(name):
        model = quiet_fit(tensor, 2, **options)
        assert tl.is_tensor(model.weights)
    for found, wanted in zip(model.factors, expected.factors, strict=True):
        assert distance(found, wanted) < 1e-6


def test_projection_by_tiles(counts, backend):
    data, basis = open_data(counts[0]), np.asarray(dct(LARGE[2], 4))
    core = data.project([None, None, to_backend(basis, data.context)])
    np.testing.assert_allclose(to_numpy(core), counts[0] @ basis, atol=1e-11)


@pytest.mark.parametrize(
    ("loss", "dtype"), [("squared", float), ("huber", int), ("poisson", int)]
)
def test_a_fit_makes_no_temporary_of_the_tensors_size(
    counts, loss, dtype, no_compiler, monkeypatch
):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    tensor, mask = (np.concatenate([array] * 2) for array in counts)
    tensor = tensor.astype(dtype)
    tracemalloc.start()
    quiet_fit(tensor, 1, mask=mask, loss=loss, init="random", n_iter_max=1, tol=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < tensor.nbytes / 2


def test_a_sweep_takes_one_and_a_half_passes(monkeypatch):
    passes, contract = [], EagerArray.contract
    monkeypatch.setattr(
        EagerArray, "contract", lambda *a: passes.append(1) or contract(*a)
    )
    tensor = example((30, 31, 32), 0)
    quiet_fit(tensor, 2, init=random_cp(tensor.shape, 2), n_iter_max=20, tol=0)
    assert len(passes) <= 32


def test_a_small_fit_loads_no_compiler_and_a_sparse_one_needs_none():
    program = """
import sys, numpy as np, scipy.sparse, tensorly_mdtd as m
x = np.random.default_rng(0).random((60, 60, 40))
m.dictionary_parafac(x, 3, n_iter_max=5, tol=0, random_state=0)
assert "llvmlite" not in sys.modules
sys.modules["llvmlite"] = None
model = m.dictionary_parafac(scipy.sparse.coo_array(np.full((2, 2), 3.0)), 1)
assert round(model.weights[0], 9) == 6
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("fill_value", [0, np.nan])
def test_sparse_passes_give_the_terms_on_several_threads(fill_value):
    store = partial(sparse.COO.from_numpy, fill_value=fill_value)
    check_other_losses(store, (3, 400, 300), 0.4, rank=2)


@pytest.mark.parametrize("fill_value", [0, np.nan])
@pytest.mark.parametrize("shape", [(5, 4, 3), (3, 2, 3, 2)])
def test_sparse_passes_give_the_terms_with_no_compiler(no_compiler, shape, fill_value):
    store = partial(sparse.COO.from_numpy, fill_value=fill_value)
    check_other_losses(store, shape, 0.3, rank=9)


def test_sparse_passes_give_the_terms_when_rows_outgrow_the_registers():
    tensor = example((6, 5, 7), 0.3)
    check_terms(open_data(sparse.COO.from_numpy(tensor)), tensor, rank=101)


def test_a_sparse_mttkrp_takes_a_rule_that_cannot_be_compiled():
    tensor, model = example((6, 5), 0.3), random_cp((6, 5), 2)[1]
    data = open_data(sparse.COO.from_numpy(tensor, fill_value=np.nan))
    expected = np.nan_to_num(np.hypot(tensor, model[0] @ model[1].T)) @ model[1]
    np.testing.assert_allclose(data.map_mttkrp(Rule(np.hypot), model, 0), expected)


@pytest.mark.parametrize("shape", [(9, 300), (6, 25, 17), (4, 5, 6, 7)])
def test_cells_that_are_sorted_into_runs_give_the_same_mttkrp(shape):
    tensor, factors = example(shape, 0), random_cp(shape, 30)[1]
    cells, values = Cells(np.array(np.nonzero(tensor)), shape), tensor[tensor != 0]
    for mode, length in enumerate(shape):
        runs = cells.sort_into_runs(values, mode)
        unfolding = np.moveaxis(tensor, mode, 0).reshape(length, -1)
        found = cells.mttkrp(values, factors, mode, runs=runs)
        np.testing.assert_allclose(found, unfolding @ products(factors, mode), 0, 1e-9)


def test_a_large_sparse_mttkrp_at_a_high_rank_stays_the_same_when_repeated():
    matrix = np.random.default_rng(0).random((1100, 1000))
    data, factors = (
        open_data(scipy.sparse.coo_array(matrix)),
        random_cp(matrix.shape, 25)[1],
    )
    for _ in range(3):
        np.testing.assert_allclose(data.mttkrp(factors, 1), matrix.T @ factors[0])


def test_dense_counts_are_listed_only_if_there_is_a_compiler(monkeypatch):
    data = open_data(np.eye(512))
    assert without_zeros(data).n_visited == 512
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    assert without_zeros(data) is data
