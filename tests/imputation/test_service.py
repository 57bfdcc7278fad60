"""A fitted imputer on new slices, and its forecasts."""

import copy

import numpy as np
import pandas as pd
import pytest
import sparse
import tensorly as tl
import xarray as xr
from helpers import full
from series import coverage, drifting, gaps_in, lines, rmse, sensors

from tensorly_mdtd import MDTDImputer

TABLE = sensors(1200)
HIDDEN = gaps_in(TABLE.shape, n_outages=30)
GAPPY = TABLE.mask(HIDDEN)
OLD, NEW = GAPPY[:720], GAPPY[720:]
QUICK = {"rank": 2, "n_init": 1, "random_state": 0}


@pytest.fixture(scope="module")
def imputer():
    return MDTDImputer(**QUICK).fit(OLD)


def test_later_rows_are_filled_with_intervals_and_no_search(imputer, capsys):
    imputer = copy.copy(imputer).set_params(verbose=True)  # a search would show a bar
    filled, truth, hidden = imputer.transform(NEW), TABLE[720:], HIDDEN[720:]
    pd.testing.assert_frame_equal(filled.mask(hidden), NEW)
    assert rmse(filled, truth, hidden) < 0.25 * rmse(lines(NEW), truth, hidden)
    assert coverage(imputer.interval(tensor=NEW), truth, hidden) == pytest.approx(
        0.9, abs=0.06
    )
    assert not capsys.readouterr().err


def test_new_rows_are_matched_by_label_and_keep_their_order(imputer):
    shuffled = NEW.sample(frac=1, random_state=0)[NEW.columns[[3, 0, 5, 1, 2, 4]]]
    expected = imputer.transform(NEW).reindex_like(shuffled)
    pd.testing.assert_frame_equal(imputer.transform(shuffled), expected)
    cells = np.stack(np.nonzero(shuffled.isna().to_numpy()))
    upper = imputer.interval(tensor=NEW)[1].reindex_like(shuffled).to_numpy()
    np.testing.assert_allclose(
        imputer.interval(0.9, cells, tensor=shuffled)[1], upper[tuple(cells)]
    )


def test_the_next_row_draws_on_the_fitted_ones():
    walks = pd.DataFrame(
        np.random.default_rng(0).normal(size=(301, 3)).cumsum(0), TABLE.index[:301]
    )
    imputer = MDTDImputer(**QUICK).fit(walks[:300])
    np.testing.assert_allclose(
        imputer.transform(walks[300:] * np.nan), walks[299:300], atol=0.7
    )


def test_a_sensor_that_fails_later_is_filled_from_the_others(imputer):
    filled = imputer.transform(TABLE[900:960].assign(s2=np.nan))
    assert rmse(filled["s2"], TABLE["s2"][900:960], slice(None)) < 0.5


def test_a_sensor_that_starts_later_is_interpolated():
    with pytest.warns(UserWarning, match="Nothing determines"):
        imputer = MDTDImputer(**QUICK).fit(OLD.assign(s2=np.nan))
    new = GAPPY[900:].assign(s2=GAPPY["s2"] + 100)
    pd.testing.assert_series_equal(imputer.transform(new)["s2"], lines(new)["s2"])


def test_unordered_rows_are_filled_each_by_itself():
    rows = TABLE.sample(frac=1, random_state=0).mask(gaps_in(TABLE.shape)).to_numpy()
    imputer = MDTDImputer(**QUICK).fit(rows[:1000])
    together = imputer.transform(rows[1000:1020])
    apart = np.vstack([imputer.transform(row[None]) for row in rows[1000:1020]])
    np.testing.assert_allclose(apart, together, atol=1e-6)


@pytest.mark.parametrize("mode", range(3))
@pytest.mark.parametrize(
    "store", [np.asarray, lambda a: sparse.COO.from_numpy(a, fill_value=np.nan)]
)
def test_any_mode_of_a_tensor_may_be_new(mode, store):
    rng = np.random.default_rng(0)
    clean = full((np.ones(2), [rng.normal(size=(30, 2)) for _ in range(3)]))
    gappy = np.where(
        gaps_in(clean.shape, share=0.8),
        np.nan,
        clean + rng.normal(0, 0.02, clean.shape),
    )
    old, new = np.split(gappy, [24], mode)
    filled = MDTDImputer(**QUICK).fit(store(old)).transform(store(new))
    filled = filled.todense() if hasattr(filled, "todense") else filled
    assert rmse(filled, np.split(clean, [24], mode)[1], np.isnan(new)) < 0.02


def test_new_days_of_a_labelled_tensor_use_the_local_part():
    rng = np.random.default_rng(0)
    clean = (
        np.moveaxis(drifting(rng, (48, 40, 1)) + 0.2 * drifting(rng, (48, 40, 5)), 0, 1)
        + np.arange(48)[:, None] / 10
    )
    days = pd.date_range("2024", periods=40)
    given = xr.DataArray(clean, {"day": days}, ["day", "slot", "place"]).where(
        ~gaps_in(clean.shape)
    )
    new = given[30:].transpose("place", "day", "slot")
    filled = MDTDImputer(**QUICK).fit(given[:30]).transform(new)
    assert filled.dims == new.dims
    assert rmse(filled.transpose(*given.dims), clean[30:], given[30:].isnull()) < 0.1


def test_new_counts_add_up():
    rng = np.random.default_rng(0)
    rates = np.einsum("i,j,k->ijk", *(rng.gamma(2, 0.35, n) for n in (80, 20, 20)))
    counts, hidden = rng.poisson(rates), gaps_in(rates.shape, share=0.2)
    imputer = MDTDImputer(**QUICK).fit(counts[:40], ~hidden[:40])
    filled = imputer.transform(counts[40:], ~hidden[40:], mode=0)
    assert filled[hidden[40:]].sum() == pytest.approx(
        rates[40:][hidden[40:]].sum(), rel=0.06
    )


def test_an_imputer_outlives_its_backend(backend):
    imputer = MDTDImputer(local=False, **QUICK).fit(tl.tensor(OLD.to_numpy()[:96]))
    expected = tl.to_numpy(imputer.transform(tl.tensor(NEW.to_numpy()[:48])))
    with tl.backend_context("numpy"):
        np.testing.assert_allclose(
            imputer.transform(NEW.to_numpy()[:48]), expected, atol=1e-8
        )
        assert isinstance(imputer.interval()[0], np.ndarray)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (NEW.drop(columns="s1"), "missing: 's1'"),
        (NEW.rename(columns={"s1": "x"}), "unexpected: 'x'"),
        (NEW.to_numpy()[:, :4], "has length 4, but 6 were fitted"),
        (NEW["s0"], "missing: 's1'|has length 1"),
        (NEW.to_numpy()[None], "had 2 modes"),
        (NEW.fillna(np.inf), "infinite"),
    ],
)
def test_data_that_does_not_match_is_refused(imputer, new, message):
    with pytest.raises(ValueError, match=message):
        imputer.transform(new)


def test_bounds_hold_for_new_rows_unless_they_vary_by_row():
    bounded = MDTDImputer(bounds={"s0": (0, 1)}, **QUICK).fit(OLD[:96])
    assert bounded.transform(NEW)["s0"][NEW["s0"].isna()].agg(
        ["min", "max"]
    ).tolist() == [0, 1]
    by_row = MDTDImputer(bounds=(None, np.arange(96)[:, None]), **QUICK).fit(OLD[:96])
    with pytest.raises(ValueError, match="bounds varies along mode 0"):
        by_row.transform(NEW)


def test_a_forecast_beats_the_last_value_and_the_last_season(imputer):
    coming, everywhere = imputer.forecast(240), slice(None)
    truth = TABLE[720:960]
    pd.testing.assert_index_equal(coming.index, truth.index)
    simple = TABLE[719:720], np.tile(TABLE[696:720], (10, 1))
    assert rmse(coming, truth, everywhere) < 0.85 * min(
        rmse(s, truth, everywhere) for s in simple
    )
    assert 0.8 < coverage(imputer.interval(0.9, steps=240), truth, everywhere) < 0.99


def test_a_walk_is_forecast_by_its_last_value_in_widening_bounds():
    walks = np.random.default_rng(0).normal(size=(500, 30)).cumsum(axis=0)
    imputer = MDTDImputer(**QUICK).fit(walks)
    assert rmse(imputer.forecast(16), walks[-1], slice(None)) < 1
    lower, upper = imputer.interval(0.9, steps=16)
    widths = (upper - lower).mean(axis=1)[[0, 15]]
    np.testing.assert_allclose(widths, 2 * 1.645 * np.array([1, 4]), rtol=0.3)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-31", periods=33, freq="ME"),
        pd.bdate_range("2024-01-01", periods=33),
        pd.date_range("2024-03-01", periods=33, freq="D", tz="Europe/Paris"),
        pd.period_range("2010Q1", periods=33, freq="Q"),
        pd.timedelta_range(0, periods=33, freq="15min"),
        pd.RangeIndex(1990, 2023),
        pd.RangeIndex(33),
        xr.date_range(
            "2000", periods=33, freq="MS", calendar="360_day", use_cftime=True
        ),
    ],
    ids=lambda index: type(index).__name__,
)
def test_a_forecast_is_labelled_with_what_comes(index):
    series = pd.Series(drifting(np.random.default_rng(0), 30), index[:30])
    assert list(MDTDImputer(**QUICK).fit(series).forecast(3).index) == list(index[30:])


def test_a_forecast_of_business_days_steps_over_the_weekend():
    days = pd.bdate_range("2024-01-01", periods=63)
    series = pd.Series(np.array([5.0, 1, 2, 3, 9])[days.day_of_week], days)
    coming = MDTDImputer(**QUICK).fit(series[:58]).forecast(5)
    pd.testing.assert_series_equal(coming, series[58:], atol=0.01, check_freq=False)


def test_a_tensor_with_two_orders_needs_to_be_told_which_is_time():
    days = np.tile([1.0, 1, 1, 1, 1, 3, 3], 5)
    tensor = np.einsum(
        "i,j,k->ijk",
        [1, 3, 2],
        days + np.arange(35) / 10,
        2 + np.sin(np.arange(20) / 3),
    )
    imputer = MDTDImputer({1: "dct", 2: "dct"}, **QUICK).fit(tensor[:, :34])
    with pytest.raises(ValueError, match="which mode is time.*mode 1 and mode 2"):
        imputer.forecast(1)
    np.testing.assert_allclose(imputer.forecast(1, mode=1), tensor[:, 34:], rtol=0.03)
    with pytest.raises(ValueError, match="steps must be at least 1"):
        imputer.forecast(0, mode=1)


def test_new_slices_are_fitted_by_the_models_own_loss():
    rng = np.random.default_rng(0)
    clean = full((np.ones(2), [rng.normal(size=(n, 2)) for n in (60, 10, 8)]))
    spoiled, hidden = clean + rng.normal(0, 0.02, clean.shape), gaps_in(clean.shape)
    spoiled[40:] += 15 * gaps_in(clean.shape, seed=3, share=0.04)[40:]
    errors = {}
    for loss in ("squared", "huber"):
        imputer = MDTDImputer(loss=loss, local=False, **QUICK)
        filled = imputer.fit(spoiled[:40], ~hidden[:40]).transform(
            spoiled[40:], ~hidden[40:]
        )
        errors[loss] = rmse(filled, clean[40:], hidden[40:])
    assert errors["huber"] < min(0.03, errors["squared"] / 5)


@pytest.mark.parametrize("n_rows", [1, 30, 240])
def test_a_forecast_continues_from_newer_readings(imputer, n_rows, capsys):
    imputer = copy.copy(imputer).set_params(verbose=True)  # a search would show a bar
    history, truth = NEW[:n_rows], TABLE[720 + n_rows :][:24]
    coming = imputer.forecast(24, history=history[history.columns[::-1]])
    pd.testing.assert_index_equal(coming.index, truth.index)
    assert not capsys.readouterr().err
    refitted = MDTDImputer(**QUICK).fit(GAPPY[: 720 + n_rows]).forecast(24)
    assert rmse(coming, truth, slice(None)) < 1.2 * rmse(refitted, truth, slice(None))
    lower, upper = imputer.interval(0.9, steps=24, tensor=history)
    assert ((lower < coming) & (coming < upper)).all(axis=None)


def test_a_history_is_screened_once(imputer):
    with pytest.warns(UserWarning, match="codes for missing") as caught:
        imputer.forecast(1, history=NEW.fillna({"s0": -9999}))
    assert len(caught) == 1


def test_a_history_needs_no_dates():
    walks = np.random.default_rng(0).normal(size=(600, 8)).cumsum(axis=0)
    coming = MDTDImputer(**QUICK).fit(walks[:400]).forecast(2, history=walks[550:])
    assert rmse(coming, walks[-1], slice(None)) < 0.5
