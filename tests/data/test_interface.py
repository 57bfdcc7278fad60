"""Every kind of storage gives the terms that plain einsum gives."""

import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.sparse
import scipy.special
import sparse
import torch
import zarr
from helpers import (
    distance,
    quiet_fit,
    random_cp,
    random_mask,
)
from terms import check_other_losses, check_terms, example

from tensorly_mdtd._data import cells, contraction
from tensorly_mdtd._data import cells as runs
from tensorly_mdtd._data import chunked as files
from tensorly_mdtd._data import contraction as cellwise
from tensorly_mdtd._data import sparse as peaks
from tensorly_mdtd._data.opening import open_data
from tensorly_mdtd.dictionaries import dct, spline


def memmap(array, folder, order="C"):
    np.save(folder / "tensor.npy", np.asarray(array, order=order))
    return np.load(folder / "tensor.npy", mmap_mode="r")


def hdf5(array, folder):
    file = h5py.File(folder / "tensor.h5", "w")
    return file.create_dataset("tensor", data=array, chunks=(2,) * array.ndim)


STORAGES = {
    "dense": lambda a, _: a,
    "fortran": lambda a, _: np.asfortranarray(a),
    "rotated": lambda a, _: np.moveaxis(np.moveaxis(a, 0, -1).copy(), -1, 0),
    "reversed": lambda a, _: a[::-1].copy()[::-1],
    "masked array": lambda a, _: np.ma.array(np.nan_to_num(a, nan=7), mask=np.isnan(a)),
    "coo": lambda a, _: sparse.COO.from_numpy(a),
    "coo, stored only": lambda a, _: sparse.COO.from_numpy(a, fill_value=np.nan),
    "gcxs": lambda a, _: sparse.GCXS.from_numpy(a),
    "dok": lambda a, _: sparse.DOK.from_numpy(a),
    "scipy": lambda a, _: scipy.sparse.coo_array(a),
    "torch sparse": lambda a, _: torch.tensor(a).to_sparse(),
    "memmap": memmap,
    "fortran memmap": lambda a, folder: memmap(a, folder, "F"),
    "zarr": lambda a, _: zarr.array(a, chunks=(4,) * a.ndim),
    "hdf5": hdf5,
    "dask": lambda a, _: da.from_array(a, chunks=4),
    "dask, sparse": lambda a, _: da.from_array(a, chunks=4).map_blocks(
        sparse.COO.from_numpy
    ),
}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(files, "BLOCK_CELLS", 70)
    monkeypatch.setattr(contraction, "_TINY", 200)


@pytest.mark.parametrize("hidden", [0, 0.3])
@pytest.mark.parametrize("storage", STORAGES)
def test_terms_of_the_other_losses(storage, hidden, tmp_path):
    check_other_losses(lambda a: STORAGES[storage](a, tmp_path), (6, 5, 7), hidden)


@pytest.mark.parametrize("storage", ["rotated", "coo"])
def test_terms_of_the_other_losses_on_every_backend(backend, storage):
    check_other_losses(lambda a: STORAGES[storage](a, None), (6, 5, 7), 0.3)


@pytest.mark.parametrize("shape", [(7, 9), (3, 4, 2, 5), (20, 30, 10)])
def test_terms_of_the_other_losses_at_other_orders(shape, monkeypatch):
    monkeypatch.setattr(peaks, "_ENTRIES_PER_BLOCK", 50)
    check_other_losses(sparse.COO.from_numpy, shape, 0.3, rank=9)


@pytest.mark.parametrize("hidden", [0, 0.3])
@pytest.mark.parametrize("storage", STORAGES)
def test_terms_of_every_storage(storage, hidden, tmp_path):
    tensor = example((6, 5, 7), hidden)
    check_terms(open_data(STORAGES[storage](tensor, tmp_path)), tensor)


@pytest.mark.parametrize("storage", ["fortran", "coo", "coo, stored only", "memmap"])
def test_terms_on_every_backend(backend, storage, tmp_path):
    tensor = example((6, 5, 7), 0.3)
    check_terms(open_data(STORAGES[storage](tensor, tmp_path)), tensor)


@pytest.mark.parametrize("shape", [(7, 9), (1, 5, 4), (3, 4, 2, 5), (2, 3, 1, 4, 3)])
@pytest.mark.parametrize(
    "storage", ["dense", "rotated", "coo", "coo, stored only", "memmap"]
)
def test_terms_at_other_orders(storage, shape, tmp_path):
    tensor = example(shape, 0.3)
    check_terms(open_data(STORAGES[storage](tensor, tmp_path)), tensor, rank=9)


@pytest.mark.parametrize("rank", [50, 130])
def test_terms_when_rows_are_long(rank):
    tensor = example((6, 5, 7), 0.3)
    check_terms(open_data(sparse.COO.from_numpy(tensor)), tensor, rank)


@pytest.mark.parametrize("storage", ["coo", "coo, stored only"])
def test_terms_when_kernels_run_in_threads_and_pieces(storage, monkeypatch):
    monkeypatch.setattr(cells, "_WORK_PER_THREAD", 10)
    monkeypatch.setattr(cells, "_WORK_PER_CALL", 4000)
    monkeypatch.setattr(cells, "n_threads", lambda: 3)
    tensor = example((3, 40, 30), 0.5)
    check_terms(open_data(STORAGES[storage](tensor, None)), tensor)


@pytest.mark.skipif(not runs.suits_sorted_cells(50), reason="this CPU has no kernel")
@pytest.mark.parametrize("shape", [(9, 300), (6, 25, 17), (4, 5, 6, 7)])
@pytest.mark.parametrize("storage", ["coo", "coo, stored only"])
def test_terms_from_cells_that_are_sorted_by_slice(storage, shape, monkeypatch):
    monkeypatch.setattr("tensorly_mdtd._data.sparse._SMALL", 0)
    monkeypatch.setattr(runs, "_CHUNK", 100)
    monkeypatch.setattr(runs, "_CELLS_PER_RUN", 1)
    monkeypatch.setattr(runs, "n_threads", lambda: 3)
    tensor = example(shape, 0.3)
    data = open_data(STORAGES[storage](tensor, None))
    for _ in range(2):
        check_terms(data, tensor, rank=50)
    assert all(data._runs[mode] for mode in range(len(shape)))


@pytest.mark.parametrize("storage", ["dense", "rotated"])
def test_terms_when_few_cells_are_observed(backend, storage):
    tensor = example((12, 14, 13), 0.93)
    data = open_data(STORAGES[storage](tensor, None))
    check_terms(data, tensor, rank=11)
    assert all(cells is not None for cells in data._row_grams._lists.values())


def test_terms_when_columns_are_taken_in_blocks(monkeypatch):
    monkeypatch.setattr(contraction, "_SMALL", 1)
    contraction._plan.cache_clear()
    tensor = example((4, 5, 3), 0.3)
    check_terms(open_data(tensor), tensor, rank=7)
    contraction._plan.cache_clear()


@pytest.mark.parametrize("kept", [(), (1,), (0, 2)])
@pytest.mark.parametrize("storage", ["dense", "rotated", "coo", "zarr"])
def test_projection(storage, kept, tmp_path):
    tensor = example((12, 9, 11), 0)
    matrices = [
        np.eye(n) if m in kept else np.asarray(dct(n, 2 + m))
        for m, n in enumerate(tensor.shape)
    ]
    bases = [None if m in kept else matrix for m, matrix in enumerate(matrices)]
    data = open_data(STORAGES[storage](tensor, tmp_path))
    expected = np.einsum("ijk,ia,jb,kc->abc", tensor, *matrices)
    np.testing.assert_allclose(data.project(bases), expected, atol=1e-12)
    assert data.gains_by_projection(expected.shape, 3)
    np.testing.assert_allclose(data.compressed(bases), expected, atol=1e-12)


def test_a_sweep_takes_one_and_a_half_passes(monkeypatch):
    passes, contract = [], cellwise.Whole.contracted
    monkeypatch.setattr(
        cellwise.Whole,
        "contracted",
        lambda *a, **k: passes.append(1) or contract(*a, **k),
    )
    tensor = example((30, 31, 32), 0)
    quiet_fit(tensor, 2, init=random_cp(tensor.shape, 2), n_iter_max=20, tol=0)
    assert len(passes) <= 32


@pytest.mark.parametrize("solver", ["ao_admm", "paper"])
@pytest.mark.parametrize("hidden", [0, 0.2])
@pytest.mark.parametrize(
    "storage", ["coo", "coo, stored only", "memmap", "dask, sparse"]
)
def test_fits_agree_with_the_dense_path(storage, hidden, solver, tmp_path):
    tensor = example((8, 7, 8), hidden) + 0.0
    options = {"solver": solver, "n_iter_max": 6, "l1_reg": 0.05}
    atoms = [dct(8, 4), None, spline(8, 5)]
    model = quiet_fit(STORAGES[storage](tensor, tmp_path), 2, atoms, **options)
    expected = quiet_fit(tensor, 2, atoms, **options)
    assert distance(model, expected) < 1e-7
    assert model.nnz == expected.nnz
    np.testing.assert_allclose(model.report.errors, expected.report.errors, rtol=1e-7)


MASKS = {
    "dense": lambda mask: mask,
    "numbers": lambda mask: mask * 1.0,
    "lists the gaps": lambda mask: sparse.COO.from_numpy(mask, fill_value=True),
    "lists the observed": lambda mask: sparse.COO.from_numpy(mask * 1),
    "dask": lambda mask: da.from_array(mask, chunks=3),
}


@pytest.mark.parametrize("form", MASKS)
@pytest.mark.parametrize(
    "storage", ["dense", "coo", "coo, stored only", "memmap", "dask"]
)
def test_masks_of_every_form_combine_with_nan(storage, form, tmp_path):
    tensor, mask = example((6, 5), 0.1), random_mask((6, 5), 0.3, seed=5)
    data = open_data(STORAGES[storage](tensor, tmp_path), MASKS[form](mask))
    check_terms(data, np.where(mask, tensor, np.nan))


def test_unsorted_and_repeated_cells_are_summed():
    coords = np.array([[1, 0, 1], [1, 2, 1]])
    tensor = sparse.COO(
        coords, [1.0, 2.0, 4.0], (2, 3), sorted=True, has_duplicates=False
    )
    check_terms(open_data(tensor), np.array([[0, 0, 2.0], [0, 5.0, 0]]))
    assert tensor.data.tolist() == [1, 2, 4]


class CountingArray(np.memmap):
    cells_read = 0

    def __getitem__(self, place):
        block = np.asarray(self)[place]
        CountingArray.cells_read += block.size
        return block


def test_thin_dictionaries_read_a_file_once(tmp_path):
    tensor = example((12, 9, 11), 0)
    CountingArray.cells_read = 0
    atoms = [dct(12, 3), spline(9, 4), None]
    model = quiet_fit(memmap(tensor, tmp_path).view(CountingArray), 2, atoms, l1_reg=0)
    assert CountingArray.cells_read == tensor.size
    assert distance(model, quiet_fit(tensor, 2, atoms, l1_reg=0)) < 1e-6
