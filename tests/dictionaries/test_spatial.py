import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import tensorly as tl
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances

from tensorly_mdtd import dictionary_parafac
from tensorly_mdtd.dictionaries import spatial

pytestmark = pytest.mark.filterwarnings("error")


def scattered(n_points=60, n_dimensions=2, seed=0):
    return np.random.default_rng(seed).random((n_points, n_dimensions))


def grid(*shape):
    return np.indices(shape).reshape(len(shape), -1).T.astype(float)


def globe(n_points=80):
    height, turn = scattered(n_points).T
    return np.column_stack([np.degrees(np.arcsin(2 * height - 1)), 360 * turn - 180])


def laplacian_of(atoms):
    return atoms.matrix * atoms.frequencies @ atoms.matrix.T


def documented_laplacian(distances):
    distances = distances + np.diag(np.full(len(distances), np.inf))
    ranked, eighth = np.sort(distances), np.argsort(distances)[:, 7]
    reach, tie = ranked[:, [7]], 0.01 * np.minimum(ranked[:, [0]], ranked[eighth, :1])
    weights = np.exp(-3 * distances / reach) * (distances <= reach + tie)
    weights /= weights.sum(axis=1, keepdims=True)
    weights *= np.maximum(2 - weights.sum(axis=0), 1)[:, None]
    weights = weights + weights.T
    return np.diag(weights.sum(axis=1)) - weights


def share_in_span(atoms, field):
    field = field - field.mean()
    return np.sum((atoms.T @ field) ** 2) / np.sum(field**2)


def assert_orthonormal(atoms):
    assert_allclose(atoms.matrix.T @ atoms.matrix, np.eye(atoms.n_atoms), atol=1e-9)


def assert_same(first, second, rows=slice(None)):
    assert_allclose(first.matrix[rows], second.matrix, atol=1e-8)
    assert_allclose(first.frequencies, second.frequencies, atol=1e-10)
    assert_array_equal(first.roughness, second.roughness)


def assert_symmetric_under(atoms, rows):
    laplacian = laplacian_of(atoms)
    assert_allclose(laplacian[np.ix_(rows, rows)], laplacian, atol=1e-9)


@pytest.mark.parametrize("n_dimensions", [1, 2, 3])
def test_atoms_are_the_eigenvectors_of_the_documented_graph(n_dimensions):
    points = scattered(40, n_dimensions)
    atoms = spatial(points)
    expected = documented_laplacian(cdist(points, points))
    assert atoms.kind == "spatial" and atoms.labels is None
    assert_orthonormal(atoms)
    assert_allclose(laplacian_of(atoms), expected, rtol=2**-15, atol=1e-10)
    assert np.all(np.diff(atoms.frequencies) > 0)
    assert_array_equal(atoms.roughness, np.arange(40))
    assert_allclose(spatial(points, 7).matrix, atoms.matrix[:, :7], atol=1e-9)


def test_haversine_uses_great_circle_distances():
    points = globe()
    expected = documented_laplacian(haversine_distances(np.radians(points)))
    found = laplacian_of(spatial(points, metric="haversine"))
    assert_allclose(found, expected, rtol=2**-15, atol=1e-10)


def test_even_steps_give_nearly_the_cosines():
    cosines = np.cos(np.pi * np.outer(np.arange(200) + 0.5, np.arange(6)) / 200)
    cosines /= np.linalg.norm(cosines, axis=0)
    assert np.all(np.abs(np.diag(cosines.T @ spatial(range(200), 6).matrix)) > 0.99)


def test_one_and_two_points():
    assert_array_equal(spatial([[3.0, 4.0]]).matrix, [[1]])
    assert_array_equal(spatial([[3.0, 4.0]], metric="haversine").frequencies, [0])
    for points in [0, 5], [[1, 1], [1, 1]]:
        atoms = spatial(points)
        assert_allclose(np.abs(atoms.matrix), np.full((2, 2), 0.5**0.5))
        assert_orthonormal(atoms)
        assert_array_equal(atoms.roughness, [0, 1])


def test_duplicates_share_rows_until_the_last_atoms():
    sites = scattered(20)
    site_of = np.r_[np.arange(20), [3] * 15, 7, 7]
    atoms, plain = spatial(sites[site_of]), spatial(sites)
    assert_orthonormal(atoms)
    assert_array_equal(atoms.matrix[:, :20], atoms.matrix[site_of, :20])
    for count in 1, 4, 11:
        spans = atoms.matrix[:, :count], plain.matrix[site_of, :count]
        assert_allclose(scipy.linalg.subspace_angles(*spans), 0, atol=1e-7)
    assert_array_equal(atoms.roughness, np.minimum(np.arange(37), 20))
    assert_allclose(atoms.frequencies[20:], 2 * plain.frequencies[-1])
    with pytest.warns(UserWarning, match="Use n_atoms=20"):
        assert_orthonormal(spatial(sites[site_of], 25))


@pytest.mark.parametrize("gap", [20, 1e4, 1e13])
@pytest.mark.parametrize("n_dimensions", [1, 2, 3])
def test_far_clusters_are_connected_and_told_apart_first(gap, n_dimensions):
    cluster = np.repeat(np.arange(5), [12, 30, 20, 15, 25])
    offsets = gap * np.array([0, 1, 3, 7, 8.5])[cluster, None]
    atoms = spatial(scattered(102, n_dimensions) + offsets, 5)
    assert_allclose(atoms.matrix[:, 0], 102**-0.5)
    assert np.all(atoms.frequencies[1:] > 0)
    for index in range(5):
        assert share_in_span(atoms.matrix, cluster == index) > 0.999


@pytest.mark.parametrize("distance", [3, 1e3, 1e30])
def test_a_remote_point_gets_no_smooth_atom_of_its_own(distance):
    points = np.vstack([[distance, 0.3 * distance], scattered(99)])
    assert np.max(spatial(points, 25).matrix[0] ** 2) < 0.2


def test_dense_and_sparse_regions_are_both_resolved():
    town, country = 0.5 + 0.01 * scattered(150), scattered(150, seed=1)
    atoms = spatial(np.vstack([town, country]), 30).matrix
    assert np.max(atoms**2) < 0.2
    for part, points in (atoms[:150], town), (atoms[150:], country):
        basis = np.linalg.svd(part, full_matrices=False).U[:, :14]
        assert share_in_span(basis, points[:, 0]) > 0.9


@pytest.mark.parametrize("shape", [(15,), (7, 7), (5, 5, 5)])
def test_a_grid_keeps_its_symmetries(shape):
    atoms = spatial(0.1 * grid(*shape) + 123.4)
    rows = np.arange(np.prod(shape)).reshape(shape)
    assert_symmetric_under(atoms, rows[::-1].ravel())
    assert_symmetric_under(atoms, rows.T.ravel())
    assert_array_equal(atoms.roughness[1 : 1 + len(shape)], 1)


def test_cutting_between_a_grids_equal_directions_warns():
    with pytest.warns(UserWarning, match="n_atoms=2 splits .* Use n_atoms=1"):
        spatial(grid(6, 6), 2)


def test_distant_rows_of_a_grid_are_joined_all_along():
    atoms = spatial(grid(5, 12) * [3.3, 0.1])
    rows = np.arange(60).reshape(5, 12)
    assert_symmetric_under(atoms, rows[::-1].ravel())
    assert_symmetric_under(atoms, rows[:, ::-1].ravel())
    assert np.all(np.diag(laplacian_of(atoms), 12) < -1e-6)


def test_a_single_precision_grid_has_the_same_links():
    points = 0.1 * grid(6, 9) + 48
    found, expected = spatial(points.astype(np.float32)), spatial(points)
    assert_allclose(laplacian_of(found), laplacian_of(expected), atol=1e-3)


@pytest.mark.parametrize("points", [scattered(), grid(6, 6)])
@pytest.mark.parametrize(
    ("scale", "offset"), [(1e-300, 0), (1e300, 0), (0.3048, -7), (1e3, 5.4e6)]
)
def test_units_and_offset_do_not_matter(points, scale, offset):
    assert_same(spatial(scale * points + offset), spatial(points))


@pytest.mark.parametrize("points", [scattered(), grid(6, 6), grid(3, 12) * [40, 1]])
def test_the_order_of_points_only_permutes_rows(points):
    order = np.random.default_rng(1).permutation(len(points))
    assert_same(spatial(points), spatial(points[order]), order)


def test_labels_settle_the_order_of_duplicates():
    frame = pd.DataFrame(scattered(4)[[0, 1, 1, 2, 1, 3, 0]], index=list("gcbdafe"))
    order = [4, 6, 0, 2, 1, 5, 3]
    assert_same(spatial(frame), spatial(frame.iloc[order]), order)


def test_the_date_line_is_no_border():
    points = 20 * scattered() - 10
    expected = laplacian_of(spatial(points, metric="haversine"))
    points[:, 1] = points[:, 1] % 360 - 180
    found = laplacian_of(spatial(points, metric="haversine"))
    assert_allclose(found, expected, atol=1e-4)


def test_two_spellings_of_a_place_are_one():
    pairs = [[90, 0], [90, 77], [-90, 5], [-90, -120], [10, 180], [10, -180]]
    pairs += [[3, -0.1], [3, 359.9], [7, 0], [7, 360]]
    atoms = spatial(np.vstack([pairs, globe(20)]), 25, "haversine").matrix
    assert_array_equal(atoms[0:10:2], atoms[1:10:2])


def test_a_polar_grid_is_the_same_on_every_meridian():
    rings = grid(4, 72) * [-5, 5] + [85, -180]
    atoms = spatial(np.vstack([rings, [90, 0]]), metric="haversine")
    turned = np.roll(np.arange(288).reshape(4, 72), 1, axis=1)
    assert_symmetric_under(atoms, np.append(turned, 288))
    assert atoms.frequencies[1] > 1e-4


@pytest.mark.parametrize(
    "names",
    [
        ("lon", "lat"),
        ("LONGITUDE", "Latitude (deg)"),
        ("station_lng", "station_lat"),
        ("decimalLongitude", "decimalLatitude"),
        ("long", "y"),
        ("x", "lat"),
    ],
)
def test_named_angles_are_read_by_name(names):
    points = globe(20)
    expected = spatial(points, metric="haversine")
    frame = pd.DataFrame(points[:, ::-1], columns=names)
    for given in frame, frame.iloc[:, ::-1], xr.DataArray(frame):
        assert_same(spatial(given, metric="haversine"), expected)


def test_other_names_are_read_by_position():
    frame = pd.DataFrame(globe(20), columns=["along", "platform"])
    assert_same(
        spatial(frame, None, "haversine"), spatial(globe(20), None, "haversine")
    )


def test_labels_come_from_the_rows():
    names, points = list("dbca"), scattered(4)
    frame = pd.DataFrame(points, index=names)
    for given in frame, frame[0], xr.DataArray(frame), xr.DataArray(frame[0]):
        assert list(spatial(given).labels) == names
    assert spatial(pd.DataFrame(points)).labels is None
    assert spatial(xr.DataArray(points)).labels is None


def test_nullable_and_object_columns():
    points = [[1, 0.5], [4, 2.0], [2, 7.5], [9, 1.0]]
    frame = pd.DataFrame(points)
    decimals = frame.map(lambda value: Decimal(str(value)))
    for given in frame.convert_dtypes(), frame.astype(object), decimals:
        assert_same(spatial(given), spatial(points))


def test_tensors_of_any_backend(backend):
    points = scattered(20).astype(np.float32)
    assert_same(spatial(tl.tensor(points)), spatial(points))


def test_the_input_is_left_alone():
    points = globe(20)
    points.flags.writeable = False
    for metric in "euclidean", "haversine":
        assert spatial(points, metric=metric).shape == (20, 20)


def test_a_fit_predicts_stations_that_never_reported():
    points = scattered(120)
    truth = np.outer(2 + np.sin(3 * points[:, 0]) + points[:, 1], np.arange(1.0, 11))
    mask = np.broadcast_to(np.arange(120)[:, None] >= 15, truth.shape)
    atoms = [spatial(points, 20), None]
    model = dictionary_parafac(truth * mask, 1, atoms, mask=mask, random_state=0)
    misses = model.to_tensor()[:15] - truth[:15]
    assert np.linalg.norm(misses) < 0.3 * np.linalg.norm(truth[:15] - truth.mean(0))


@pytest.mark.parametrize("n_sites", [12, 6000])
def test_many_points_need_no_square_array(n_sites):
    points = scattered(n_sites)[np.arange(6000) % n_sites]
    tracemalloc.start()
    try:
        atoms = spatial(points, 10)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 6000**2 / 2
    assert_orthonormal(atoms)
    assert share_in_span(atoms.matrix, points[:, 0]) > 0.95


def with_gap(dtype):
    return pd.DataFrame({"x": [1, None, 3]}, index=list("abc"), dtype=dtype)


@pytest.mark.parametrize(
    ("points", "error", "message"),
    [
        ([], ValueError, "non-empty matrix"),
        (None, ValueError, "got NoneType"),
        ({"a": (0, 1)}, ValueError, "got dict"),
        (np.zeros((3, 0)), ValueError, r"shape \(3, 0\)"),
        (np.zeros((2, 2, 2)), ValueError, "a row per point"),
        ([[0, 1], [2]], ValueError, "equally many coordinates"),
        ([0, np.nan, np.inf], ValueError, "missing or infinite .* rows 1, 2"),
        ([0, None], ValueError, "missing or infinite .* rows 1"),
        (np.ma.masked_equal([1, 2, 3], 3), ValueError, "missing .* rows 2"),
        (with_gap("Int64"), ValueError, "missing .* rows b"),
        (with_gap(object), ValueError, "missing .* rows b"),
        ([1j, 2], TypeError, "real numbers"),
        (pd.DataFrame({"id": ["a"], "x": [1]}), TypeError, "Column 'id' of points"),
        (pd.Series(pd.date_range("2020", periods=2)), TypeError, "real numbers"),
        (pd.Series([1, 2], ["a", "a"]), ValueError, "repeats the labels a"),
        (scipy.sparse.eye_array(3), TypeError, "use graph_fourier"),
    ],
)
def test_bad_points(points, error, message):
    with pytest.raises(error, match=message):
        spatial(points)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([[116.2, 40.1]], "latitude 116.2, outside -90 to 90"),
        ([[40, 5e5]], "longitude 500000.0, outside"),
        ([[1, 2, 3]], "two columns"),
        ([1, 2], "two columns"),
        (pd.DataFrame({"lon": [1], "lat": [-91]}), "latitude -91"),
        (pd.DataFrame({"lat": [1], "Latitude": [2]}), "named as a latitude"),
    ],
)
def test_bad_angles(points, message):
    with pytest.raises(ValueError, match=message):
        spatial(points, metric="haversine")


def test_bad_options():
    with pytest.raises(ValueError, match="metric must be one of"):
        spatial([0, 1], metric="cosine")
    with pytest.raises(ValueError, match="on 2 points has at most 2"):
        spatial([0, 1], 3)
    with pytest.raises(MemoryError, match="n_atoms=50"):
        spatial(np.arange(2e6))
