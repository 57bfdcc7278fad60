"""Bad input gets an error that names its cause, from every entry point."""

import dask.array as da
import numpy as np
import pytest
import sparse
import torch
from helpers import distance, quiet_fit, random_cp

from tensorly_mdtd import (
    MDTD,
    core_consistency,
    dictionary_parafac,
    estimate_rank,
    impute,
    penalty_path,
)
from tensorly_mdtd.dictionaries import dct

TENSOR = np.random.default_rng(0).random((4, 5, 6))
START = random_cp(TENSOR.shape, 2)
WITH_ATOMS = {
    "fit": lambda t, d, **k: dictionary_parafac(t, 2, d, **k),
    "impute": lambda t, d, **k: impute(t, d, **k),
    "rank": lambda t, d, **k: estimate_rank(t, [1, 2], d, **k),
    "path": lambda t, d, **k: penalty_path(t, 2, d, **k),
}
ENTRY_POINTS = {
    **WITH_ATOMS,
    "consistency": lambda t, d, **k: core_consistency(START, t, **k),
    "transform": lambda t, d, **k: MDTD(1, tol=1).fit(TENSOR).transform(t, **k),
}


def with_cell(value):
    tensor = TENSOR.copy()
    tensor[1, 2, 3] = value
    return tensor


@pytest.mark.parametrize("entry", ENTRY_POINTS)
@pytest.mark.parametrize(
    ("tensor", "mask", "message"),
    [
        (with_cell(np.inf), None, "infinite"),
        (with_cell(-np.inf), TENSOR > 0.001, "infinite"),
        (sparse.COO.from_numpy(with_cell(np.inf)), None, "infinite"),
        (da.from_array(with_cell(np.inf), chunks=3), None, "infinite"),
        (np.full(TENSOR.shape, 3e38, np.float32), None, "cannot hold"),
        (TENSOR * np.nan, None, "no observed cell"),
        (TENSOR, TENSOR < 0, "no observed cell"),
        (TENSOR + 1j, None, "complex"),
        (torch.tensor(TENSOR + 1j), None, "complex"),
        (sparse.COO.from_numpy(TENSOR + 1j), None, "complex"),
        (TENSOR.astype(str), None, "real numbers"),
        ("data.csv", None, "cannot be a str. Pass an array"),
        (np.ones((1,) * 33), None, "2 to 32 modes"),
        (np.ones((4, 0, 6)), None, "mode 1 has length 0"),
        (sparse.COO.from_numpy(TENSOR, fill_value=1), None, "fill value 1"),
        (TENSOR, np.ones((4, 5)), "mask has shape"),
        (TENSOR, np.ones((4, 6, 5)), "mask has shape"),
        (TENSOR, sparse.ones((4, 5, 1)), "mask has shape"),
        (TENSOR, TENSOR, "mask may hold only"),
        (TENSOR, TENSOR * np.nan, "mask may hold only"),
        (TENSOR, np.ma.masked_less(TENSOR, 0.5), "mask is a NumPy masked array"),
        (
            da.from_array(TENSOR),
            np.ma.masked_less(TENSOR, 0.5),
            "mask is a NumPy masked array",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_tensors_and_masks(entry, tensor, mask, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ENTRY_POINTS[entry](tensor, {0: dct(4, 2)}, mask=mask)


@pytest.mark.parametrize("entry", [name for name in ENTRY_POINTS if name != "impute"])
def test_a_vector_has_no_decomposition(entry):
    with pytest.raises(ValueError, match="2 to 32 modes"):
        ENTRY_POINTS[entry](np.ones(4), {0: dct(4, 2)})


@pytest.mark.parametrize("entry", WITH_ATOMS)
@pytest.mark.parametrize(
    ("dictionaries", "message"),
    [
        ({2: np.asarray(dct(6, 3)).T}, "mode 2.*transpose it"),
        ({2: dct(5, 2)}, "meant for mode 1"),
        ({2: dct(9)}, "9 rows, but the mode has length 6"),
        ({2: np.fft.fft(np.eye(6))}, "mode 2.*complex"),
        ({2: np.full((6, 2), np.nan)}, "mode 2.*finite"),
        ({2: np.zeros((6, 2))}, "mode 2: every atom is zero"),
        ({3: dct(6)}, "modes 0 to 2"),
        ({"time": dct(6)}, "no names"),
        ({2: dct(6), -1: dct(6)}, "twice"),
        ([dct(4), None], "2 entries, but the tensor has 3 modes"),
        (dct(4), "must be a list"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_dictionaries(entry, dictionaries, message):
    with pytest.raises((TypeError, ValueError), match=message):
        WITH_ATOMS[entry](TENSOR, dictionaries)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 0}, "rank must be at least 1"),
        ({"rank": 2.0}, "rank must be an integer"),
        ({"rank": True}, "rank must be an integer"),
        ({"rank": 5000}, "limit is 4096"),
        ({"l1_reg": -1}, "l1_reg must be finite and at least 0"),
        ({"l1_reg": [0, np.nan, 0]}, "l1_reg for mode 1"),
        ({"l1_reg": [1, 1]}, "l1_reg has 2 entries"),
        ({"l1_reg": "high"}, 'a number or "auto"'),
        ({"smoothness": "auto"}, "only impute"),
        ({"smoothness": 9}, "at most 4"),
        ({"smoothness": {1: 1}}, "atoms of mode 1"),
        ({"weight_reg": "auto"}, "weight_reg must be a number"),
        ({"smoothness": "high"}, "a number here; only impute takes"),
        ({"smoothness": {0: "cv"}}, "a number here; only impute takes"),
        ({"solver": "als"}, "solver must be one of"),
        ({"gaps": "skip"}, "gaps must be one of"),
        ({"refit": "no"}, "refit must be one of"),
        ({"rho": 1}, 'belong to solver="paper"'),
        ({"solver": "paper", "rho": 0}, "rho must be above 0"),
        ({"solver": "paper", "weight_reg": 1}, "no weight_reg"),
        ({"n_init": 0}, "n_init"),
        ({"n_init": 10**10}, "n_init must be at most"),
        ({"n_iter_max": -1}, "n_iter_max"),
        ({"tol": -1}, "tol"),
        ({"random_state": "seed"}, "random_state"),
        ({"callback": 3}, "callback"),
        ({"fixed_modes": [5]}, "fixed_modes names mode 5"),
        ({"init": "zeros"}, "init must be one of"),
        ({"init": 3}, "init must be a CPTensor"),
        ({"init": random_cp(TENSOR.shape, 3)}, "init has rank 3"),
        ({"init": random_cp((4, 5, 7), 2)}, "do not fit"),
        ({"init": (np.array([1, np.nan]), START[1])}, "finite"),
        ({"init": (np.array([1, 1e200]), START[1])}, "far larger"),
        ({"init": START, "fixed_modes": [0]}, "not a combination"),
        (
            {"init": (None, [f * [1, 0] for f in START[1]]), "fixed_modes": [1]},
            "zero column",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dictionary_parafac(
            TENSOR, **{"rank": 2, "dictionaries": {0: dct(4, 2)}, **options}
        )


@pytest.mark.parametrize(
    ("coords", "message"),
    [
        ([[0, 0, 0]], "one row per mode"),
        ([[0.0]] * 3, "integers"),
        ([[0], [5], [0]], "mode 1"),
        ([[-1], [0], [0]], "mode 0"),
    ],
)
def test_bad_coordinates(coords, message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        quiet_fit(TENSOR, 1).values_at(coords)


@pytest.mark.parametrize("dtype", [np.int64, np.uint8, bool])
@pytest.mark.parametrize(
    "store", [np.asarray, np.ndarray.tolist, sparse.COO.from_numpy, da.from_array]
)
def test_integers_are_fitted_as_floats(dtype, store):
    tensor = (200 * TENSOR * (TENSOR > 0.3)).astype(dtype)
    options = {"dictionaries": {2: dct(6, 4)}, "n_iter_max": 3}
    assert (
        distance(
            quiet_fit(store(tensor), 2, **options),
            quiet_fit(tensor * 1.0, 2, **options),
        )
        < 1e-9
    )


def test_a_mask_may_repeat_along_modes_of_length_one():
    mask = np.arange(20).reshape(4, 5, 1) % 3 > 0
    expected = quiet_fit(np.where(mask, TENSOR, np.nan), 1)
    assert distance(quiet_fit(TENSOR, 1, mask=mask), expected) == 0


@pytest.mark.filterwarnings("ignore:Nothing determines")
def test_requests_beyond_memory_are_refused_with_a_way_out(monkeypatch):
    monkeypatch.setenv("TENSORLY_MDTD_MEMORY_LIMIT", "1GB")
    cells = sparse.COO(
        [[0, 1], [0, 1], [0, 1]], [1.0, 2.0], (20000, 5, 5), fill_value=np.nan
    )
    with pytest.raises(MemoryError, match=r'6\.4 GB.*gaps="fill"'):
        dictionary_parafac(cells, 100)
    with pytest.raises(MemoryError, match="factors.*Lower the rank"):
        dictionary_parafac(cells, 4000)
    with pytest.raises(MemoryError, match="core of order 3 at rank 600"):
        core_consistency(random_cp(TENSOR.shape, 600), TENSOR)
    with pytest.raises(MemoryError, match="dictionary_parafac"):
        impute(da.zeros((1000, 1000, 1000)))
    with pytest.raises(MemoryError, match="sparse mask"):
        dictionary_parafac(sparse.zeros((2000,) * 3), 1, mask=np.ones((1, 1, 1)))


def test_an_endless_number_of_fits_is_refused():
    with pytest.raises(ValueError, match="n_init must be at most 100000"):
        impute(with_cell(np.nan), n_init=10**10)


@pytest.mark.parametrize("store", [sparse.COO, sparse.GCXS.from_numpy])
def test_a_start_may_have_sparse_factors(store):
    weights, factors = np.array([2.0, 3.0]), [f * (f > -0.5) for f in START[1]]
    start = store(weights), [store(factor) for factor in factors]
    model = quiet_fit(TENSOR, 2, init=start, n_iter_max=0)
    assert distance(model, (weights, factors)) < 1e-12


def test_unsupported_sparse_and_chunked_arrays():
    with pytest.raises(TypeError, match="hybrid"):
        dictionary_parafac(torch.ones(2, 3).to_sparse(1), 1)
    with pytest.raises(ValueError, match="at most 2"):
        dictionary_parafac(sparse.zeros((2**33, 2)), 1)
    with pytest.raises(ValueError, match="outside its shape"):
        dictionary_parafac(
            sparse.COO([[0], [7]], [1.0], (2, 3), sorted=True, has_duplicates=False), 1
        )
    chunked = da.from_array(TENSOR)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        dictionary_parafac(chunked[chunked[:, 0, 0] > 0], 1)
