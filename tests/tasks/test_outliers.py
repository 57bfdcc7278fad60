"""Outliers: in mixed units, in new batches, by imputers, and with labels."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import sparse
import xarray as xr

from tensorly_mdtd import MDTD, MDTDImputer, dictionary_parafac, find_outliers
from tensorly_mdtd.datasets import load_weather

UNITS = np.array([30, 10, 50, 20, 0.002])
HOURS = pd.date_range("2024-03-01", periods=240, freq="h", name="hour")
SENSORS = pd.Index(list("abcde"), name="sensor")


def readings(shape, seed=0):
    """Rank 2 with noise of 0.02, and no order along any mode."""
    rng = np.random.default_rng(seed)
    parts = [rng.uniform(0.5, 1.5, (length, 2)) for length in shape]
    return np.einsum("ir,jr,kr->ijk", *parts) + rng.normal(0, 0.02, shape)


def series():
    """A daily wave in five units, and wandering of each sensor's own."""
    rng = np.random.default_rng(0)
    wave = np.sin(np.arange(240) * np.pi / 12)[:, None]
    drift, noise = rng.normal(0, 0.02, (2, 240, 5))
    return pd.DataFrame((5 + wave + drift.cumsum(0) + noise) * UNITS, HOURS, SENSORS)


def huber(tensor, rank=2):
    return dictionary_parafac(tensor, rank, loss="huber", random_state=0)


def listed(*arguments, **options):
    return find_outliers(*arguments, **options).T.tolist()


@pytest.fixture(scope="module")
def mixed():
    tensor = readings((40, 12, 5))
    tensor[7, 3, 4] += 0.4
    tensor[20, 5, 1] -= 0.4
    return huber(tensor * UNITS), tensor * UNITS


@pytest.mark.parametrize(
    "store", [np.asarray, sparse.COO.from_numpy, lambda x: da.from_array(x, (1, 12, 5))]
)
def test_each_variable_is_judged_in_its_own_units(mixed, store):
    model, tensor = mixed
    assert listed(model, store(tensor)) == [[7, 3, 4], [20, 5, 1]]


def test_a_tensor_of_over_a_million_cells_is_judged_in_parts():
    tensor = readings((420, 50, 51))
    tensor[7, 3, 4] += 0.4
    tensor[400, 5, 1] -= 0.4
    assert listed(huber(tensor), tensor) == [[7, 3, 4], [400, 5, 1]]


def test_chunks_are_judged_one_by_one(mixed):
    model, tensor = mixed
    assert listed(model, da.from_array(tensor, (15, 12, 5))) == [[7, 3, 4], [20, 5, 1]]


def test_a_sparse_tensor_stays_sparse_and_its_lost_cell_is_found():
    block = readings((12, 10, 8))
    block[3, 4, 5] = 0
    small = huber(block)
    factors = [np.pad(f, ((0, 20_000 - len(f)), (0, 0))) for f in small.factors]
    model = type(small)(small.weights, factors, [None] * 3, report=small.report)
    tensor = sparse.COO(np.argwhere(block).T, block[block != 0], model.shape)
    assert listed(model, tensor) == [[3, 4, 5]]


def test_a_least_squares_model_does_not_hide_the_value_that_it_fitted():
    tensor = readings((30, 8, 6))
    tensor[4, 2, 1] = -9999
    model = dictionary_parafac(tensor, 2, random_state=0)
    assert model.values_at([[4], [2], [1]]) == pytest.approx(-9999, rel=0.01)
    assert listed(model, tensor) == [[4, 2, 1]]


@pytest.mark.parametrize("rank", [1, 3, 5])
def test_neighbours_show_a_spike_that_the_model_misses_or_absorbs(rank):
    table = series()
    table.iloc[[50, 120], [2]] += 0.7 * UNITS[2]
    table.iloc[200, 4] -= 0.7 * UNITS[4]
    assert listed(huber(table, rank), table) == [[50, 2], [120, 2], [200, 4]]


def test_a_run_of_stray_values_is_found_whole():
    table = series()
    model = huber(table, 1)
    table.iloc[60:68, 1] = -999
    assert listed(model, table) == [[row, 1] for row in range(60, 68)]


def test_exact_data_has_no_outliers():
    tensor = np.einsum("i,j->ij", np.exp(np.sin(np.arange(90.0))), UNITS)
    assert listed(huber(tensor, 1), tensor) == []
    assert listed(huber(tensor, 1), 0 * tensor) == []


@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_lengths_or_the_mode_tell_a_new_batch(loss):
    tensor = readings((6, 70, 5)) * UNITS
    tensor[2, 45, 4] += 0.4 * UNITS[4]
    mdtd = MDTD(2, loss=loss, random_state=0).fit(tensor[:, :30])
    assert listed(mdtd, tensor[:, 30:]) == [[2, 15, 4]]
    as_long = listed(mdtd, tensor[:, 30:60], mode=1)
    assert [2, 15, 4] in as_long and len(as_long) <= 2
    with pytest.raises(ValueError, match="need shape"):
        find_outliers(mdtd, tensor[:4, 30:])


def test_labels_tell_a_new_batch_and_name_its_outliers():
    table = series()
    table.iloc[150, 4] += UNITS[4]
    model, batch = huber(table[:120], 1), table[120:][list("edcba")]
    assert listed(model, batch) == [[30, 4]]
    found = find_outliers(model, batch, as_frame=True)
    assert found.to_dict("list") == {"hour": [HOURS[150]], "sensor": ["e"]}
    with pytest.raises(ValueError, match="'a'"):
        find_outliers(model, batch.drop(columns="a"))
    with pytest.warns(UserWarning, match="too few"):
        find_outliers(model, batch[:2])


def test_modes_without_labels_are_numbered(mixed):
    model, tensor = mixed
    found = find_outliers(model, tensor, as_frame=True)
    assert found.to_dict("list") == {
        "mode 0": [7, 20],
        "mode 1": [3, 5],
        "mode 2": [4, 1],
    }
    named = xr.DataArray(tensor, {"gas": SENSORS.to_numpy()}, ["day", "site", "gas"])
    found = find_outliers(model, named, as_frame=True)
    assert found.iloc[0].to_dict() == {"day": 7, "site": 3, "gas": "e"}


def test_scores_take_the_labels_of_their_slices():
    table = series()
    mdtd = MDTD(1, random_state=0).fit(table[:200])
    scores = mdtd.transform(table[200:], as_frame=True)
    assert scores.index.equals(HOURS[200:]) and scores.index.name == "hour"
    np.testing.assert_array_equal(scores, mdtd.transform(table[200:]))
    assert mdtd.inverse_transform(scores).index.equals(HOURS[200:])
    bare = mdtd.transform(table[200:].to_numpy(), as_frame=True)
    assert bare.index.tolist() == list(range(40))


def test_an_imputer_judges_its_table_new_batches_and_single_rows():
    table = series()
    table.iloc[[40, 210], [4]] += UNITS[4]
    table.iloc[90:95, 0] = np.nan
    imputer = MDTDImputer(random_state=0).fit(table[:200])
    assert listed(imputer, table[:200]) == [[40, 4]]
    assert listed(imputer, table[:200], mask=table[:200] != table.iloc[40, 4]) == []
    assert listed(imputer, table[200:][list("edcba")]) == [[10, 0]]
    assert listed(imputer, table[200:], threshold=1e3) == []
    row = table[200:201] + np.eye(5)[4] * UNITS
    found = find_outliers(imputer, row, as_frame=True)
    assert found.to_dict("list") == {"hour": [HOURS[200]], "sensor": ["e"]}


def test_an_imputer_needs_no_mode_for_its_own_array():
    tensor = readings((6, 50, 5))
    tensor[2, 30, 1] += 1
    found = listed(MDTDImputer(random_state=0).fit(tensor), tensor)
    assert [2, 30, 1] in found and len(found) <= 2


def test_an_imputer_takes_a_long_series_but_no_sparse_tensor():
    long = series().stack()
    long[HOURS[70], "b"] += 2 * UNITS[1]
    imputer = MDTDImputer(random_state=0).fit(long)
    found = find_outliers(imputer, long, as_frame=True)
    assert found.to_dict("list") == {"hour": [HOURS[70]], "sensor": ["b"]}
    with pytest.raises(TypeError, match="models_"):
        find_outliers(imputer, sparse.COO.from_numpy(np.eye(3)))


def test_spikes_in_the_weather_are_found_as_by_a_rolling_median():
    table = load_weather()[["temp", "dewp", "humid", "pressure"]].dropna(how="all")
    rng = np.random.default_rng(7)
    planted = (rng.random(table.shape) < 4e-4) & table.notna().to_numpy()
    table += planted * rng.choice([-3, 3], table.shape) * table.std().to_numpy()
    misses = table - table.rolling(5, center=True, min_periods=1).median()
    theirs = (misses.abs() > 8 * misses.std()).to_numpy()
    hits = planted[tuple(find_outliers(model := huber(table, 3), table))]
    assert hits.sum() >= theirs[planted].sum() > 30
    assert np.sum(~hits) <= theirs[~planted].sum()
    columns = find_outliers(model, table, as_frame=True).columns
    assert list(columns) == ["time", "variable", "airport"]
