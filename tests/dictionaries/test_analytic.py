import copy
import dataclasses
import json
import math
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import pywt
import scipy.fft
import scipy.sparse
import sparse
import tensorly as tl
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tensorly_mdtd.dictionaries import (
    Dictionary,
    concatenate,
    dct,
    fourier,
    identity,
    ramanujan,
    spline,
    wavelet,
)
from tensorly_mdtd.dictionaries._analytic import from_recipe
from tensorly_mdtd.dictionaries._dictionary import ATOM_PROPERTIES

BUILDS = {
    "dct": lambda: dct(np.int64(12), np.int32(5)),
    "fourier": lambda: fourier(12),
    "ramanujan": lambda: ramanujan(12, np.int8(12)),
    "spline": lambda: spline(12, 5, degree=2),
    "uneven spline": lambda: spline([0, 9, 1, 1.5, 4, 4], 4),
    "wavelet": lambda: wavelet(13, 9, name="sym2"),
    "concatenate": lambda: concatenate(dct(9, 2), concatenate(spline(9, 4), dct(9))),
}


def unit(matrix):
    return matrix / np.linalg.norm(matrix, axis=0)


def assert_spans(atoms, signal):
    assert_allclose(atoms @ np.linalg.lstsq(atoms, signal)[0], signal, atol=1e-10)


def assert_same(first, second):
    assert (first.kind, first.recipe) == (second.kind, second.recipe)
    for name in ("matrix", *ATOM_PROPERTIES):
        assert_array_equal(getattr(first, name), getattr(second, name))


@pytest.mark.parametrize("kind", BUILDS)
def test_builders_give_unit_atoms_that_a_json_recipe_rebuilds(kind):
    atoms = BUILDS[kind]()
    assert atoms.kind == kind.split()[-1]
    assert_allclose(np.linalg.norm(atoms, axis=0), 1)
    assert np.isfinite(atoms.roughness).all()
    assert_same(from_recipe(json.loads(json.dumps(atoms.recipe))), atoms)


@pytest.mark.parametrize("length", [1, 2, 7, 16])
def test_dct_matches_scipy(length):
    atoms = dct(length)
    expected = scipy.fft.idct(np.eye(length), axis=0, norm="ortho")
    assert_allclose(atoms, expected, atol=1e-14)
    assert_array_equal(atoms.roughness, np.arange(length))
    assert_allclose(atoms.frequencies, np.arange(length) / length / 2)
    assert_allclose(1 / atoms.periods, atoms.frequencies)


@pytest.mark.parametrize("length", [1, 2, 7, 16])
def test_fourier_matches_the_fft(length):
    waves = np.fft.rfft(np.eye(length))
    pairs = np.stack([waves.real, -waves.imag], axis=2).reshape(length, -1)
    atoms = fourier(length)
    assert_allclose(atoms, unit(np.delete(pairs, 1, axis=1)[:, :length]), atol=1e-14)
    expected = np.repeat(np.fft.rfftfreq(length), 2)[1 : length + 1]
    assert_allclose(atoms.frequencies, expected)
    assert_allclose(1 / atoms.periods, expected)
    assert_allclose(atoms.roughness, np.minimum(2 * length * expected, length - 1))


@pytest.mark.parametrize("build", [dct, fourier, wavelet])
def test_thin_bases_are_the_first_atoms_and_never_square(build):
    assert_allclose(build(50, 9), build(50).matrix[:, :9], atol=1e-14)
    long = build(100_000, 3).matrix
    assert_allclose(long.T @ long, np.eye(3), atol=1e-10)


def test_ramanujan_matches_its_definition():
    times, columns, periods = np.arange(31), [], []
    for q in range(1, 19):
        coprime = [k for k in range(1, q + 1) if math.gcd(k, q) == 1]
        for delay in range(len(coprime)):
            angles = 2 * np.pi * np.outer(times - delay, coprime) / q
            columns.append(np.cos(angles).sum(axis=1))
            periods.append(q)
    atoms = ramanujan(31, 18)
    assert_allclose(atoms, unit(np.transpose(columns)), atol=1e-12)
    assert_array_equal(atoms.periods, [np.inf, *periods[1:]])
    assert_array_equal(atoms.roughness[:4], [0, 30, 20, 20])


def test_ramanujan_spans_a_period_that_does_not_divide_the_length():
    atoms = ramanujan(40, 6)
    divisors = atoms.matrix[:, np.isin(atoms.periods, [np.inf, 2, 3, 6])]
    assert_spans(divisors, np.resize([3.0, 1, 4, 1, 5, 9], 40))


def test_splines_without_inner_knots_are_bernstein_polynomials():
    x = np.linspace(0, 1, 11)[:, None]
    powers = np.arange(4)
    assert_allclose(spline(11, 4), unit(x**powers * (1 - x) ** (3 - powers)))


def test_linear_splines_are_hats_at_their_positions():
    atoms = spline(9, 5, degree=1)
    hats = np.maximum(1 - np.abs(np.arange(9)[:, None] / 2 - np.arange(5)), 0)
    assert_allclose(atoms, unit(hats))
    assert_array_equal(atoms.positions, [0, 2, 4, 6, 8])
    assert not atoms.roughness.any()


@pytest.mark.parametrize("sizes", [(10, 5, 3), (10, 10, 3), (7, 7, 0), (1, 1, 0)])
def test_splines_span_polynomials_up_to_the_last_sample(sizes):
    length, _, degree = sizes
    assert_spans(spline(*sizes), np.vander(np.linspace(1, 2, length), degree + 1))


@pytest.mark.parametrize("name", ["haar", "db4", "bior2.2"])
def test_wavelets_match_pywavelets(name):
    shapes = pywt.wavedec(np.zeros(64), name, "periodization")
    bands = np.split(np.eye(64), np.cumsum([len(band) for band in shapes])[:-1])
    expected = pywt.waverec(bands, name, "periodization", axis=0)
    assert_allclose(wavelet(64, name=name), unit(expected), atol=1e-14)


@pytest.mark.parametrize("length", [1, 2, 3, 5, 37, 108])
@pytest.mark.parametrize("name", ["haar", "db4", "coif1"])
def test_wavelets_are_orthonormal_at_any_length(length, name):
    atoms = wavelet(length, name=name).matrix
    assert_allclose(atoms.T @ atoms, np.eye(length), atol=1e-12)


def test_wavelets_know_their_place_and_band():
    atoms = wavelet(8, name="haar", level=2)
    assert_array_equal(atoms.positions, [1, 5, 1, 5, 0, 2, 4, 6])
    assert_array_equal(atoms.frequencies, [np.nan] * 2 + [3 / 16] * 2 + [3 / 8] * 4)
    assert_array_equal(np.sign(np.diff(atoms.roughness)), [0, 1, 0, 1, 0, 0, 0])
    assert np.isnan(wavelet(8, name="haar").positions[0])


def test_wavelet_names_the_missing_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pywt", None)
    with pytest.raises(ImportError, match="wavelets"):
        wavelet(8)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: dct(0), ValueError, "length must be at least 1"),
        (lambda: dct(4.0), TypeError, "length must be an integer"),
        (lambda: fourier(4, 5), ValueError, "at most 4 atoms"),
        (lambda: fourier(4, 0), ValueError, "n_atoms must be at least 1"),
        (lambda: ramanujan(10, 400), ValueError, "Lower max_period"),
        (lambda: spline(10, 3), ValueError, "need at least 4"),
        (lambda: spline(10, 11), ValueError, "at most 10 atoms"),
        (lambda: spline(10, None), TypeError, "n_atoms"),
        (lambda: spline(10, 5, -1), ValueError, "degree"),
        (lambda: wavelet(8, name="morl"), ValueError, "discrete wavelet"),
        (lambda: wavelet(8, level=4), ValueError, "only 3 times"),
        (lambda: dct(10**8), MemoryError, "Lower n_atoms"),
        (lambda: fourier(10**8), MemoryError, "Lower n_atoms"),
        (lambda: wavelet(10**8), MemoryError, "Lower n_atoms"),
        (lambda: spline(10**8, 10**7), MemoryError, "Lower n_atoms"),
        (lambda: ramanujan(10**6, 10**6), MemoryError, "Lower max_period"),
        (lambda: concatenate([]), ValueError, "at least one"),
        (lambda: concatenate(dct(4), dct(5)), ValueError, r"\[4, 5\]"),
        (lambda: concatenate(dct(4), None), TypeError, r"parts\[1\]"),
        (lambda: concatenate(np.eye(2, 3)), ValueError, "Atom 2 of parts"),
    ],
)
def test_bad_arguments_are_refused(call, error, message, monkeypatch):
    monkeypatch.setenv("TENSORLY_MDTD_MEMORY_LIMIT", "16GiB")
    with pytest.raises(error, match=message):
        call()


def test_concatenate_keeps_properties_and_scales_matrices():
    trend = 1e200 * np.arange(6.0)[:, None]
    parts = [fourier(6, 3), spline(6, 2, degree=1), trend]
    atoms = concatenate(parts)
    assert_same(atoms, concatenate(*parts))
    assert_allclose(atoms, np.hstack([*parts[:2], unit(trend / 1e200)]))
    assert_array_equal(atoms.periods, [np.inf, 6, 6, np.nan, np.nan, np.nan])
    assert_array_equal(atoms.positions, [np.nan] * 3 + [1, 4, np.nan])
    assert atoms.recipe is None and atoms.labels is None


def test_concatenate_matches_rows_by_label():
    spike = np.array([[1.0], [0], [0]])
    atoms = concatenate(
        Dictionary(spike, labels=list("cab")),
        Dictionary(spike, labels=list("abc"), positions=[0]),
        pd.DataFrame(spike, index=list("bca")),
        xr.DataArray(spike, coords={"dim_0": list("acb")}),
        pd.DataFrame(spike),
    )
    assert_array_equal(atoms.labels, list("cab"))
    assert_array_equal(atoms.matrix.argmax(axis=0), [0, 1, 2, 1, 0])
    assert_array_equal(atoms.positions, [np.nan, 1, np.nan, np.nan, np.nan])
    with pytest.raises(ValueError, match=r"parts\[1\].*missing: 'c'"):
        concatenate(atoms, Dictionary(spike, labels=list("abz")))


def test_concatenate_reads_numbered_labels_as_rows_of_unlabelled_parts():
    atoms = concatenate(Dictionary(np.eye(3, 1), labels=[2, 0, 1]), np.eye(3, 1))
    assert_array_equal(atoms.labels, [0, 1, 2])
    assert_array_equal(atoms.matrix.argmax(axis=0), [2, 0])


def endless_recipe():
    recipe = {"builder": "concatenate", "arguments": {"parts": []}}
    recipe["arguments"]["parts"].append(recipe)
    return recipe


@pytest.mark.parametrize(
    "recipe",
    [
        None,
        {"builder": "dct"},
        {"builder": "graph_fourier", "arguments": {"adjacency": [[0]]}},
        {"builder": ["dct"], "arguments": {}},
        {"builder": "dct", "arguments": [4]},
        {"builder": "dct", "arguments": {"length": "4"}},
        {"builder": "dct", "arguments": {"length": 10**400}},
        {"builder": "dct", "arguments": {"length": 4, "extra": 1}},
        {"builder": "concatenate", "arguments": {"parts": [[[1.0]]]}},
        endless_recipe(),
    ],
)
def test_malformed_recipes_are_refused(recipe):
    with pytest.raises(ValueError, match=r"recipe .* is not valid"):
        from_recipe(recipe)


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda atoms: pickle.loads(pickle.dumps(atoms))]
)
def test_copies_are_equal_and_read_only(clone):
    atoms = clone(wavelet(8))
    assert_same(atoms, wavelet(8))
    assert not atoms.matrix.flags.writeable and not atoms.periods.flags.writeable


def test_dictionary_owns_its_matrix():
    matrix = np.eye(2)
    atoms = Dictionary(matrix)
    matrix[0, 0] = 5
    assert_array_equal(atoms @ [1, 2], [1, 2])


def test_dictionary_multiplies_on_the_backend_of_the_codes(backend):
    codes = tl.tensor(np.ones((2, 1), np.float32))
    product = Dictionary(tl.tensor([[1.0, 2.0]])) @ codes
    assert type(product) is type(codes) and product.dtype == codes.dtype
    assert float(product[0, 0]) == 3


@pytest.mark.parametrize("convert", [scipy.sparse.csr_matrix, sparse.COO])
def test_dictionary_accepts_sparse_matrices(convert):
    assert_array_equal(Dictionary(convert(np.eye(3, 2))), np.eye(3, 2))


@pytest.mark.parametrize(
    ("matrix", "options", "error", "message"),
    [
        (np.ones(3), {}, ValueError, "atoms in columns"),
        ([[1j]], {}, TypeError, "complex"),
        ([["a"]], {}, TypeError, "numbers"),
        ([[np.nan]], {}, ValueError, "finite"),
        (np.ma.masked_equal([[1, 2]], 1), {}, ValueError, "masked"),
        ([[1]], {"periods": [1, 2]}, ValueError, "one value per atom"),
        ([[1]], {"labels": "ab"}, ValueError, "one value per row"),
        ([[1]], {"roughness": [-1]}, ValueError, "roughness"),
        ([[1]], {"positions": [1]}, ValueError, "positions must be rows"),
    ],
)
def test_bad_dictionaries_are_refused(matrix, options, error, message):
    with pytest.raises(error, match=message):
        Dictionary(matrix, **options)


UNEVEN = np.array([0, 1, 2, 3, 5, 8, 200, 201, 90, 90, 400])
DATES = pd.Timestamp("2024-03-01") + pd.to_timedelta(UNEVEN, "D")


@pytest.mark.parametrize(
    "coordinates",
    [
        UNEVEN.tolist(),
        UNEVEN + 2**62,
        -1e-9 * UNEVEN,
        DATES,
        DATES.tz_localize("UTC").tz_convert("Europe/Paris"),
        DATES.to_period("D"),
        DATES.date,
        pd.Series(DATES - DATES[0]),
        pd.array(UNEVEN, "Int64"),
        xr.DataArray(DATES),
    ],
)
def test_splines_on_coordinates_span_their_polynomials(coordinates):
    atoms = spline(coordinates, 7)
    assert_spans(atoms, np.vander(UNEVEN / 400, 4))
    assert np.linalg.matrix_rank(atoms) == 7
    assert {0, 10} <= set(spline(coordinates, 10, degree=1).positions)


def test_even_coordinates_give_the_splines_of_their_number():
    atoms, expected = spline(5 + 3 * np.arange(20), 7), spline(20, 7)
    assert_allclose(atoms, expected, atol=1e-14)
    assert_array_equal(atoms.positions, expected.positions)


@pytest.mark.parametrize(
    ("coordinates", "error", "message"),
    [
        ([0, 1, np.nan, 3], ValueError, "finite"),
        (pd.to_datetime(["2024", None, "2025", "2026"]), ValueError, "finite"),
        (np.ma.masked_equal([0, 1, 2, 3], 1), ValueError, "finite"),
        (list("abcd"), TypeError, "numbers, dates or durations"),
        (pd.Series(list("1234")), TypeError, "numbers, dates or durations"),
        ([1, None, 3, 4], TypeError, "numbers, dates or durations"),
        (np.eye(4), ValueError, "one coordinate per sample"),
        ([0, 0, 1, 2], ValueError, "3 distinct samples"),
    ],
)
def test_bad_coordinates_are_refused(coordinates, error, message):
    with pytest.raises(error, match=message):
        spline(coordinates, 4)


@pytest.mark.parametrize("build", [dct, fourier, wavelet, identity])
def test_long_dictionaries_multiply_as_their_matrices_do(backend, build):
    atoms, codes = build(300), np.random.default_rng(0).random((300, 2))
    for given in (codes, codes[:, 0], codes.astype(np.float32), codes[None]):
        product = atoms @ tl.tensor(given)
        assert product.dtype == tl.tensor(given).dtype
        assert_allclose(tl.to_numpy(product), atoms.matrix @ given, atol=1e-5)
    for given in (1j * codes, np.arange(300)):
        assert_allclose(atoms @ given, atoms.matrix @ given, atol=1e-10)
    assert not np.shares_memory(atoms @ codes, codes)
    with pytest.raises(ValueError, match="one row per atom"):
        atoms @ codes[1:]


def test_a_matrix_beyond_memory_is_refused_only_when_it_is_read(monkeypatch):
    monkeypatch.setenv("TENSORLY_MDTD_MEMORY_LIMIT", "1GB")
    atoms = fourier(20_000)
    assert_allclose((atoms @ np.eye(1, 20_000)[0]) ** 2, 1 / 20_000)
    with pytest.raises(MemoryError, match="Fits need no matrix"):
        np.asarray(atoms)


def test_a_dictionary_is_a_frozen_dataclass_with_one_read_only_matrix():
    atoms = dataclasses.replace(dct(5), kind="mine")
    assert atoms.matrix is atoms.matrix and not atoms.matrix.flags.writeable
    assert_array_equal(atoms.periods, dct(5).periods)
    with pytest.raises(dataclasses.FrozenInstanceError):
        atoms.matrix = np.eye(5)


def test_a_kind_does_not_make_a_graph():
    assert not Dictionary(np.eye(3), kind="graphite").has_graph
