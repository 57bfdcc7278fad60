"""Every kind of storage gives the terms that plain einsum gives."""

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.sparse
import sparse
import torch
import zarr
from helpers import distance, quiet_fit, random_mask
from terms import check_other_losses, check_terms, example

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


# One of each kind of data object. The others differ only in how they are read.
KINDS = ["dense", "rotated", "coo", "coo, stored only", "memmap", "dask, sparse"]


@pytest.fixture(autouse=True)
def no_dask_threads():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.mark.parametrize("hidden", [0, 0.3])
@pytest.mark.parametrize("storage", STORAGES)
def test_squared_error_terms_of_every_storage(storage, hidden, tmp_path):
    tensor = example((6, 4, 7), hidden)
    check_terms(open_data(STORAGES[storage](tensor, tmp_path)), tensor)


@pytest.mark.parametrize("hidden", [0, 0.3])
@pytest.mark.parametrize("storage", KINDS)
def test_poisson_and_huber_terms_of_every_storage(storage, hidden, tmp_path):
    check_other_losses(lambda a: STORAGES[storage](a, tmp_path), (6, 4, 7), hidden)


@pytest.mark.parametrize("backend", ["pytorch", "jax"], indirect=True)
@pytest.mark.parametrize("storage", ["rotated", "coo", "memmap"])
def test_terms_on_every_backend(backend, storage, tmp_path):
    check_other_losses(lambda a: STORAGES[storage](a, tmp_path), (6, 5, 7), 0.3)


@pytest.mark.parametrize("shape", [(7, 9), (1, 5, 4), (2, 3, 1, 4, 3)])
@pytest.mark.parametrize("storage", KINDS[:-1])
def test_terms_at_other_orders(storage, shape, tmp_path):
    check_other_losses(lambda a: STORAGES[storage](a, tmp_path), shape, 0.3, rank=9)


@pytest.mark.parametrize("storage", ["dense", "rotated"])
def test_terms_at_a_high_rank_when_few_cells_are_observed(storage):
    tensor = example((12, 14, 13), 0.93)
    check_terms(open_data(STORAGES[storage](tensor, None)), tensor, rank=11)


def test_an_mttkrp_with_too_many_columns_for_one_temporary():
    tensor, columns = example((2, 2, 2200), 0), np.linspace(1, 2, 2000)
    factors = [np.ones((length, 1)) * columns for length in tensor.shape]
    expected = tensor.sum(axis=(0, 1))[:, None] * columns**2
    found = open_data(tensor).mttkrp(factors, 2)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("storage", ["memmap", "fortran memmap", "zarr"])
def test_a_file_of_several_chunks_gives_the_terms(storage, tmp_path):
    rng = np.random.default_rng(0)
    tensor, mask = rng.random((130, 129, 131), "f4"), random_mask((130, 1, 131), 0.1)
    factors = [rng.random((length, 2), "f4") for length in tensor.shape]
    if storage == "zarr":
        stored = zarr.array(tensor, chunks=(70, 129, 60))
    else:
        stored = STORAGES[storage](tensor, tmp_path)
    chunked, whole = open_data(stored, mask), open_data(tensor, mask)
    assert chunked.n_observed == whole.n_observed
    for mode in range(3):
        found, expected = (data.mttkrp(factors, mode) for data in (chunked, whole))
        np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("storage", ["dense", "memmap", "dask"])
def test_a_sample_has_the_cells_at_its_rows(storage, tmp_path):
    tensor, rows = example((9, 5, 7), 0.3), [[0, 3, 8], [1, 2], [0, 5, 6]]
    data = open_data(STORAGES[storage](tensor, tmp_path)).divide(2.0)
    check_terms(data.sample([*map(np.array, rows)]), tensor[np.ix_(*rows)] / 2)


def test_a_sample_of_sparse_chunks_has_all_the_cells():
    tensor = example((6, 5), 0.3)
    data = open_data(STORAGES["dask, sparse"](tensor, None)).divide(2.0)
    check_terms(data.sample([np.arange(2)] * 2), tensor / 2)


@pytest.mark.parametrize("kept", [(), (1,), (0, 2)])
@pytest.mark.parametrize("storage", ["dense", "rotated", "coo", "zarr", "dask"])
def test_projection_of_every_storage(storage, kept, tmp_path):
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
    np.testing.assert_allclose(data.compress(bases), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("solver", "hidden"), [("ao_admm", 0), ("ao_admm", 0.2), ("paper", 0.2)]
)
@pytest.mark.parametrize("storage", KINDS[2:])
def test_fits_agree_with_the_dense_path(storage, hidden, solver, tmp_path):
    tensor = example((8, 4, 8), hidden) + 0.0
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
@pytest.mark.parametrize("storage", ["dense", *KINDS[2:5], "dask"])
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
