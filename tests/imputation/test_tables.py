"""Tables of series: the fill beside interpolation, labels, units and stray values."""

import warnings

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import tensorly as tl
import xarray as xr
from series import coverage, drifting, gaps_in, lines, rmse, sensors

from tensorly_mdtd import MDTDImputer, impute, load, save
from tensorly_mdtd.dictionaries import concatenate, graph_fourier, identity, spatial

TABLE = sensors()
HIDDEN = gaps_in(TABLE.shape, n_outages=12)
GAPPY = TABLE.mask(HIDDEN)
SMALL = GAPPY.iloc[:96, :3]
QUICK = {"rank": 1, "n_init": 1, "random_state": 0}


@pytest.fixture(scope="module")
def imputer():
    return MDTDImputer(random_state=0).fit(GAPPY)


def test_a_frame_comes_back_far_better_than_interpolated(imputer):
    filled = imputer.transform(GAPPY)
    pd.testing.assert_frame_equal(filled.mask(HIDDEN), GAPPY)
    assert rmse(filled, TABLE, HIDDEN) < 0.25 * rmse(lines(GAPPY), TABLE, HIDDEN)


def test_the_estimated_error_is_the_real_one():
    table = sensors(3000)
    hidden, imputer = gaps_in(table.shape, n_outages=100), MDTDImputer(**QUICK)
    filled = imputer.fit_transform(table.mask(hidden))
    assert imputer.error_ == pytest.approx(rmse(filled, table, hidden), rel=0.2)


def test_the_settings_say_what_was_found(imputer):
    found = imputer.settings_
    assert (found["ordered_modes"], found["periods"], found["variable_mode"]) == (
        (0,),
        (24,),
        1,
    )
    assert sum(found["weights"].values()) == pytest.approx(1)
    assert imputer.errors_["gaussian"] < imputer.errors_["interpolation_0"] / 3
    # Whatever was done to the data, a model describes the table itself.
    assert (
        rmse(imputer.models_[0].to_tensor(), TABLE, ~HIDDEN) < 0.3 * TABLE.std().mean()
    )


def test_without_the_local_part_the_fill_is_the_mean_of_the_models():
    imputer = MDTDImputer(local=False, rank=2, n_init=2, random_state=0)
    filled = imputer.fit_transform(GAPPY).to_numpy()
    mean = np.mean([model.to_tensor() for model in imputer.models_], axis=0)
    np.testing.assert_allclose(filled[HIDDEN], mean[HIDDEN], atol=1e-9)
    assert imputer.settings_["weights"] == {"cp": 1}


@pytest.mark.parametrize("turned", [False, True])
def test_unrelated_walks_are_filled_as_well_as_by_straight_lines(turned):
    walks = np.random.default_rng(0).normal(size=(600, 8)).cumsum(axis=0)
    hidden = gaps_in(walks.shape, share=0.2)
    gappy = np.where(hidden, np.nan, walks)
    filled = (
        impute(gappy.T, random_state=0).T if turned else impute(gappy, random_state=0)
    )
    assert rmse(filled, walks, hidden) < 1.03 * rmse(
        lines(pd.DataFrame(gappy)), walks, hidden
    )


def test_rows_in_no_order_are_filled_as_by_the_true_covariance():
    rng = np.random.default_rng(0)
    covariance = 0.8 ** np.abs(np.subtract.outer(*[np.arange(5)] * 2))
    rows = rng.multivariate_normal(np.zeros(5), covariance, 1500)
    hidden = np.eye(5, dtype=bool)[rng.integers(5, size=1500)] & (
        rng.random((1500, 1)) < 0.6
    )
    precision = np.linalg.inv(covariance)
    best = rows - rows @ precision / np.diag(precision)
    imputer = MDTDImputer(random_state=0)
    filled = imputer.fit_transform(np.where(hidden, np.nan, rows))
    assert imputer.settings_["ordered_modes"] == ()
    assert rmse(filled, rows, hidden) < 1.04 * rmse(best, rows, hidden)


def test_a_lone_series_is_filled_from_its_season():
    series = pd.Series(np.tile([1.0, 7, 2, 9, 4, 4, 0], 30), name="sales")
    series += np.random.default_rng(0).normal(0, 0.1, 210)
    hidden = gaps_in((210,), share=0.15)
    imputer = MDTDImputer(random_state=0)
    filled = imputer.fit_transform(series, mask=~hidden)
    assert (filled.name, imputer.settings_["periods"]) == ("sales", (7,))
    assert rmse(filled, series, hidden) < 0.2
    assert imputer.values_at([np.flatnonzero(hidden)]) == pytest.approx(
        filled[hidden].to_numpy()
    )
    assert impute(pd.Series([1.0, None, 3.0]), random_state=0)[1] == pytest.approx(2)


def test_units_do_not_matter():
    scales, shifts = (
        np.array([1, 100, 1e-4, 1, 1, 1]),
        np.array([0, 1e5, 0, 273.15, 0, 0]),
    )
    one, other = (MDTDImputer(random_state=0) for _ in range(2))
    filled = one.fit_transform(GAPPY)
    converted = (other.fit_transform(GAPPY * scales + shifts) - shifts) / scales
    np.testing.assert_allclose(converted, filled, atol=0.01)
    np.testing.assert_allclose(
        (other.interval()[1] - shifts) / scales, one.interval()[1], atol=0.02
    )


def test_a_mode_of_variables_is_found_in_a_tensor():
    rng = np.random.default_rng(0)
    clean = drifting(rng, (200, 1, 3)) + 0.2 * drifting(rng, (200, 5, 3))
    hidden = gaps_in(clean.shape)
    sizes, levels = np.array([5, 600, 0.001]), np.array([10, 101_300, 0.006])
    imputer = MDTDImputer(rank=3, n_init=1, random_state=0)
    filled = imputer.fit_transform(clean * sizes + levels, ~hidden)
    assert imputer.settings_["variable_mode"] == 2
    assert rmse((filled - levels) / sizes, clean, hidden) < 0.07


def test_intervals_cover_each_variable_and_widen_inside_a_gap():
    rng = np.random.default_rng(0)
    walks = pd.DataFrame(rng.normal(size=(6000, 3)).cumsum(axis=0) * [1, 1000, 0.01])
    hidden = gaps_in(walks.shape, n_outages=150, length=15)
    hidden[100:131, 0], hidden[[99, 131], 0] = True, False
    lower, upper = MDTDImputer(**QUICK).fit(walks.mask(hidden)).interval(0.9)
    for column in range(3):
        ends = lower[column], upper[column]
        assert coverage(ends, walks[column], hidden[:, column]) == pytest.approx(
            0.9, abs=0.06
        )
    widths = (upper - lower)[0]
    assert widths[115] > 1.5 * widths[100]


def test_dates_put_shuffled_rows_in_order():
    shuffled = SMALL.sample(frac=1, random_state=0)
    filled = impute(shuffled, **QUICK)
    assert filled.index.equals(shuffled.index)
    np.testing.assert_allclose(filled.sort_index(), impute(SMALL, **QUICK), atol=1e-6)


@pytest.mark.parametrize("index", [GAPPY.index, GAPPY.index.astype(str)])
def test_absent_dates_do_not_close_up(index):
    kept = np.random.default_rng(0).random(len(GAPPY)) > 0.3
    imputer = MDTDImputer(**QUICK).fit(GAPPY.set_axis(index)[kept])
    assert imputer.settings_["periods"] == (24,)
    assert imputer.models_[0].shape == (kept.sum(), 6)


def test_a_daily_pattern_keeps_its_hours_across_absent_rows():
    # Neighbouring hours are unrelated, so only the time of day can tell a value.
    rng = np.random.default_rng(0)
    values = np.tile(rng.standard_normal(24), 30) + 0.05 * rng.standard_normal(720)
    series = pd.Series(values, pd.date_range("2024", periods=720, freq="h"))
    series = series[rng.random(720) > 0.3]
    hidden = rng.random(len(series)) < 0.2
    assert rmse(impute(series.mask(hidden), **QUICK), series, hidden) < 0.1


@pytest.mark.parametrize("index", [SMALL.index, SMALL.index.astype(str)])
def test_a_row_with_no_date_is_named(index):
    table = SMALL.set_axis(index.where(np.arange(96) != 40))
    with pytest.warns(UserWarning, match="Index 40 of mode 0 .* has no label"):
        impute(table, **QUICK)


def test_uneven_times_are_interpolated_by_the_clock():
    seconds = np.random.default_rng(0).exponential(60, 300).cumsum()
    series = pd.Series(seconds, pd.to_datetime(seconds, unit="s"))
    hidden = gaps_in((300,), share=0.2)
    hidden[[0, -1]] = False
    assert rmse(impute(series.mask(hidden), **QUICK), series, hidden) < 5


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t.astype("Float64"),
        lambda t: t.astype({"s0": "float32"}),
        lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
        lambda t: t.tz_localize("Asia/Tokyo"),
    ],
)
def test_dtypes_and_indexes_are_kept(convert):
    given = convert(SMALL)
    filled = impute(given, **QUICK)
    pd.testing.assert_frame_equal(filled.mask(given.isna()), given)
    assert not filled.isna().any(axis=None)


@pytest.mark.parametrize(
    "convert", [pl.from_pandas, pa.Table.from_pandas, xr.DataArray]
)
def test_other_tables_come_back_in_their_type(convert):
    plain = SMALL.reset_index(drop=True)
    given = convert(plain)
    filled = impute(given, **QUICK)
    assert type(filled) is type(given)
    np.testing.assert_allclose(filled.to_pandas(), impute(plain, **QUICK), atol=1e-6)


def test_every_backend_fills_a_table(backend):
    filled = impute(tl.tensor(GAPPY.to_numpy()), **QUICK)
    assert tl.is_tensor(filled)
    assert rmse(tl.to_numpy(filled), TABLE, HIDDEN) < 0.3 * rmse(
        lines(GAPPY), TABLE, HIDDEN
    )


def test_silent_sensors_are_filled_from_their_neighbours():
    rng = np.random.default_rng(0)
    points = pd.DataFrame(rng.random((60, 2)), [f"p{n}" for n in range(60)])
    waves = np.cos(
        3 * points.to_numpy() @ rng.normal(size=(2, 6)) / 2 + rng.uniform(0, 6, 6)
    )
    table = pd.DataFrame(drifting(rng, (100, 6)) @ waves.T, columns=points.index)
    silent = np.broadcast_to(np.arange(60) % 10 == 0, table.shape)
    with warnings.catch_warnings(action="error"):
        filled = impute(table.mask(silent), {1: spatial(points[::-1])}, **QUICK)
    distances = np.linalg.norm(points.to_numpy()[:, None] - points.to_numpy(), axis=2)
    nearest = table.to_numpy()[:, np.where(silent[0], np.inf, distances).argmin(axis=1)]
    assert rmse(filled, table, silent) < 0.8 * rmse(nearest, table, silent)


def test_an_empty_column_is_named_unless_it_does_not_exist():
    table = SMALL.assign(s1=np.nan)
    with pytest.warns(UserWarning, match=r"index 1 \(s1\) of mode 1.*pass where"):
        impute(table, **QUICK)
    with warnings.catch_warnings(action="error"):
        filled = impute(table, where=table.notna().any(), **QUICK)
    assert filled.isna().sum().tolist() == [0, 96, 0]


@pytest.mark.parametrize("code", [-9999, 999.9, 1e20, -99])
def test_sentinels_are_named_and_do_not_spread(code):
    table = SMALL.copy()
    table.iloc[[40, 41, 70], 1] = code
    imputer = MDTDImputer(**QUICK)
    with pytest.warns(UserWarning, match="codes for missing.*3, the first at .*s1"):
        filled = imputer.fit_transform(table)
    assert (filled.iloc[[40, 41, 70], 1] == code).all()
    truth, gaps = TABLE.iloc[:96, :3], table.isna().to_numpy()
    blanked = impute(table.replace(code, np.nan), **QUICK)
    assert rmse(filled, truth, gaps) < 1.3 * rmse(blanked, truth, gaps)


@pytest.mark.parametrize(
    "values",
    [
        np.random.default_rng(0).lognormal(0, 1.5, (200, 3)),
        np.random.default_rng(0).integers(0, 1000, (2000, 3)) * 1.0,
        (np.random.default_rng(0).random((200, 3)) < 0.02) * 50.0,
        np.random.default_rng(0).normal(size=(200, 3)) * [0, 1, 1] + [9999, 0, 0],
    ],
)
def test_ordinary_extremes_are_no_sentinels(values):
    with warnings.catch_warnings(action="error"):
        impute(values, mask=~(gaps_in(values.shape) & [True, True, False]), **QUICK)


@pytest.mark.parametrize("ordered", [True, False])
def test_spikes_do_not_spread(ordered):
    table = (
        TABLE
        if ordered
        else TABLE.sample(frac=1, random_state=0).reset_index(drop=True)
    )
    hidden = gaps_in(table.shape)
    spoiled = table + 25 * gaps_in(table.shape, seed=2, share=0.02)
    clean, found = (impute(t.mask(hidden), **QUICK) for t in (table, spoiled))
    assert rmse(found, table, hidden) < 1.3 * rmse(clean, table, hidden)


def test_a_peak_that_comes_every_day_is_no_spike():
    table = TABLE + 25 * (TABLE.index.hour == 3)[:, None]
    imputer = MDTDImputer(**QUICK)
    assert rmse(imputer.fit_transform(table.mask(HIDDEN)), table, HIDDEN) < 0.6
    assert imputer.settings_["n_ignored"] == 0


@pytest.mark.parametrize(
    "bounds",
    [
        (None, np.array([np.inf, 0.5, np.inf])),
        (None, {"s1": 0.5}),
        (None, pd.Series({"s2": np.nan, "s1": 0.5})),
        {"s1": (None, 0.5)},
        (None, xr.DataArray([9, 0.5, 9], {"sensor": ["s2", "s1", "s0"]})),
    ],
)
def test_bounds_limit_the_fills_and_intervals_of_one_column(bounds):
    table = SMALL.rename_axis(columns="sensor")
    imputer, gaps = MDTDImputer(bounds=bounds, **QUICK), table.isna()
    filled = imputer.fit_transform(table)
    pd.testing.assert_frame_equal(filled.mask(gaps), table)
    for result in (filled, imputer.interval(0.5)[1]):
        assert result[gaps]["s1"].max() == 0.5
        assert result[gaps]["s0"].max() > 0.5


def test_rain_gets_no_negative_fill_beside_signed_columns():
    table = SMALL.assign(rain=(TABLE.iloc[:96, 4] - 1).clip(0).mask(HIDDEN[:96, 4]))
    imputer = MDTDImputer(**QUICK).fit(table)
    assert imputer.interval(0.8)[0].min().round(9).to_dict()["rain"] == 0
    assert (
        MDTDImputer(bounds=(-9, None), **QUICK)
        .fit(table)
        .interval(0.8)[0]["rain"]
        .min()
        < 0
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": 0}, "must be .lower, upper."),
        ({"bounds": (1, 0)}, "lower at most upper"),
        ({"bounds": ("low", None)}, "numbers or None"),
        ({"bounds": (np.zeros(4), None)}, "does not broadcast"),
        ({"bounds": {"s9": (0, 1)}}, "names 's9'"),
        ({"where": np.ones(5, bool)}, "where has shape"),
        ({"where": np.full(3, 0.5)}, "In where"),
        ({"where": False}, "where leaves no observed cell"),
        ({"local": "yes"}, "local must be"),
        ({"loss": "absolute"}, "loss must be"),
        ({"loss": "poisson"}, "needs counts"),
        ({"loss": "poisson", "stabilizer": "sqrt"}, "drop stabilizer"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        impute(SMALL, **options)


def test_a_bound_on_an_outer_level_holds_for_the_columns_under_it():
    wave = 10 * np.sin(np.arange(200) / 5)
    columns = pd.MultiIndex.from_product([["wind", "heat"], ["north", "south"]])
    table = pd.DataFrame(np.tile(wave, (4, 1)).T, columns=columns)
    table = table.mask(gaps_in(table.shape, share=0.2))
    bounds = {"wind": (None, 2), ("wind", "south"): (None, 5)}
    highest = impute(table, bounds=bounds, random_state=0)[table.isna()].max()
    assert highest["wind"].tolist() == [2, 5]
    assert highest["heat"].min() > 9


@pytest.mark.parametrize("seed", range(3))
def test_a_gap_among_exact_multiples_is_filled_exactly(seed):
    table = np.outer(np.arange(1.0, 41), [1, 2, 3, 4])
    table[9, 1] = np.nan
    assert impute(table, random_state=seed)[9, 1] == pytest.approx(20, abs=0.2)


def test_the_error_is_that_of_the_bounded_fill():
    imputer = MDTDImputer(bounds=(0, 0.1), **QUICK)
    real = rmse(imputer.fit_transform(GAPPY), TABLE, HIDDEN)
    assert imputer.error_ == pytest.approx(real, rel=0.3)


def test_a_code_does_not_decide_the_automatic_dictionary():
    table = TABLE.to_numpy().copy()
    table[[40, 141, 270], 1] = -9999
    imputer = MDTDImputer({0: "auto"}, **QUICK)
    with pytest.warns(UserWarning, match="codes for missing"):
        imputer.fit(table, ~HIDDEN)
    clean = MDTDImputer({0: "auto"}, **QUICK).fit(table, ~HIDDEN & (table > -9999))
    assert imputer.settings_["dictionaries"] == clean.settings_["dictionaries"]
    assert clean.settings_["dictionaries"][0] not in (None, "identity")


def test_a_graph_is_used_when_it_is_joined_to_other_atoms(tmp_path):
    atoms = concatenate(graph_fourier(nx.path_graph(6)), identity(6))
    chain = drifting(np.random.default_rng(0), (200, 6)).cumsum(axis=1)
    silent = np.broadcast_to(np.arange(6) == 4, chain.shape)
    imputer = MDTDImputer({1: atoms}, **QUICK)
    filled, others = imputer.fit_transform(chain, ~silent), chain[:, ~silent[0]]
    blind = others.mean(axis=1, keepdims=True)
    assert rmse(filled, chain, silent) < 0.8 * rmse(blind, chain, silent)
    save(tmp_path / "model", imputer.models_[0])
    assert load(tmp_path / "model").dictionaries[1].has_graph
    assert not concatenate(identity(6), identity(6)).has_graph
