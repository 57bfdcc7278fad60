"""A summary names each component's top labels, and only its true periods."""

import datetime
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import tensorly as tl
import xarray as xr
from helpers import on_backend, quiet_fit
from numpy.testing import assert_array_equal
from scipy.signal import lfilter

from tensorly_mdtd import DictionaryCPTensor, FitReport, factor_frame
from tensorly_mdtd.dictionaries import (
    Dictionary,
    concatenate,
    dct,
    fourier,
    ramanujan,
    spline,
    wavelet,
)


def periods_of(signal, atoms):
    code = np.linalg.lstsq(atoms.matrix, np.asarray(signal, float)[:, None])[0]
    model = DictionaryCPTensor(np.ones(1), [code, np.ones((1, 1))], [atoms, None])
    return model.summary()[0].periods[0]


def wave(length, period, phase=0.4):
    return np.cos(2 * np.pi * np.arange(length) / period + phase)


def shops():
    """A weekly component and a dead one, over 3 shops and 14 days."""
    atoms = fourier(14)
    saturdays = np.outer(np.arange(14) % 7 == 5, [0.5**0.5, 1])
    codes = [np.array([[0.6, 1], [0, 0], [-0.8, 0]]), atoms.matrix.T @ saturdays]
    coords = {"shop": ["a", "b", "c"], "day": pd.date_range("2024-01-01", periods=14)}
    with tl.backend_context("numpy"):
        labels = quiet_fit(xr.DataArray(np.ones((3, 14)), coords), 1).labels
    weights, *codes = (on_backend(np.float32(x)) for x in ([1234.5, 0], *codes))
    return DictionaryCPTensor(weights, codes, [None, atoms], labels=labels)


def test_printed_summary(backend):
    assert str(shops().summary()).splitlines() == [
        "Component 0, weight 1,234.5",
        "  shop  c (-0.8), a (0.6)",
        "  day   2024-01-06 (0.71), 2024-01-13 (0.71)",
        "        period 7 (100%)",
        "Component 1, weight 0",
        "  shop  all zero",
        "  day   all zero",
    ]


def test_summary_in_code_and_as_a_table():
    summary = shops().summary(n_top=1)
    assert summary[0].top["shop"] == [("c", pytest.approx(-0.8))]
    assert summary[0].top["day"][0][0] == np.datetime64("2024-01-06")
    frame = summary.to_frame()
    assert list(frame.index) == [(0, "shop"), (0, "day"), (1, "shop"), (1, "day")]
    assert frame.loc[(0, "shop"), "labels"] == ["c"]
    assert_array_equal(frame.weight, [1234.5, 1234.5, 0, 0])
    assert_array_equal(frame.period, [np.nan, 7, np.nan, np.nan])


@pytest.mark.parametrize("length", [28, 60, 365])
@pytest.mark.parametrize("week", [[0, 0, 0, 0, 0, 1, 0], [1, 1, 1, 1, 1, 0, 0]])
@pytest.mark.parametrize("builder", [fourier, dct, lambda n: ramanujan(n, 8)])
def test_a_week_is_period_seven_whatever_its_shape(length, week, builder):
    ((period, share),) = periods_of(50 + np.resize(week, length), builder(length))
    assert period == 7
    assert 0.8 < share <= 1


@pytest.mark.parametrize("atoms", [fourier(420), ramanujan(420, 12)], ids=repr)
def test_unrelated_periods_share_the_variation(atoms):
    found = periods_of(2 * wave(420, 7) + wave(420, 5) + 0.1 * wave(420, 3), atoms)
    assert np.array(found) == pytest.approx(np.array([[7, 4 / 5.01], [5, 1 / 5.01]]))


def test_divisors_count_towards_their_period():
    found = periods_of(np.arange(48) % 12 == 0, ramanujan(48, 12))
    assert found == [(12, pytest.approx(1))]


def test_a_faint_multiple_does_not_take_the_credit():
    found = periods_of(wave(84, 7) + 0.2 * wave(84, 14), ramanujan(84, 14))
    assert found == [(7, pytest.approx(1 / 1.04))]


def test_day_and_week_stay_apart_in_hourly_data():
    found = periods_of(wave(672, 24) + 0.8 * wave(672, 168), fourier(672))
    assert [period for period, _ in found] == [24, 168]


def test_slow_change_does_not_swallow_a_period():
    found = periods_of(wave(84, 7) + 0.9 * wave(84, 42), fourier(84))
    assert [period for period, _ in found] == [7, 42]


def test_a_period_need_not_be_whole():
    ((period, _),) = periods_of(wave(500, 12.42), fourier(500))
    assert period == pytest.approx(12.42, abs=0.02)


def test_atoms_that_cancel_are_no_period():
    matrix = np.stack([wave(70, 5), wave(70, 5), wave(70, 7)], axis=1)
    atoms = Dictionary(matrix, periods=[5, 5, 7])
    codes = [np.array([[100.0], [-100], [1]]), np.ones((1, 1))]
    model = DictionaryCPTensor(np.ones(1), codes, [atoms, None])
    assert model.summary()[0].periods == {0: [(7, pytest.approx(1))], 1: []}


def test_a_period_beside_atoms_with_no_period():
    atoms = concatenate(spline(140, 4), ramanujan(140, 7))
    ((period, share),) = periods_of(wave(140, 7) + np.linspace(0, 6**0.5, 140), atoms)
    assert (period, share) == (7, pytest.approx(0.5, abs=0.02))


@pytest.mark.parametrize(
    ("signal", "atoms"),
    [
        (np.ones(64), ramanujan(64, 5)),
        (np.arange(64), dct(64)),
        (wave(64, 8), spline(64, 30)),
        (wave(64, 8), wavelet(64)),
        (np.random.default_rng(0).normal(size=400), fourier(400)),
    ],
)
def test_constants_trends_bumps_and_noise_are_no_period(signal, atoms):
    assert periods_of(signal, atoms) == []


def test_a_dictionary_lends_its_labels_to_an_unlabelled_mode():
    atoms = Dictionary(np.eye(2), labels=["x", "y"])
    codes = [np.array([[0.0], [1]]), np.zeros((2, 1))]
    model = DictionaryCPTensor(np.ones(1), codes, [atoms, None])
    assert model.summary()[0].top == {0: [("y", 1)], 1: []}


@pytest.mark.parametrize(
    ("label", "text"),
    [
        (np.datetime64("2024-01-02T09:30", "ns"), "2024-01-02 09:30"),
        (pd.Timestamp("2024-01-02", tz="Asia/Tokyo"), "2024-01-02"),
        (datetime.datetime(2024, 1, 2, 10), "2024-01-02 10:00"),
        (np.timedelta64(90, "m"), "1:30:00"),
        (0.1 + 0.2, "0.3"),
    ],
)
def test_labels_are_written_briefly(label, text):
    atoms = Dictionary(np.eye(1), labels=np.array([label]))
    model = DictionaryCPTensor(np.ones(1), [np.eye(1)] * 2, [atoms, None])
    assert str(model.summary()).splitlines()[1] == f"  mode 0  {text} (1)"


def test_factor_frame_is_a_labelled_copy():
    model = shops()
    frame = factor_frame(model, "shop")
    assert (frame.index.name, frame.columns.name) == ("shop", "component")
    assert frame.loc["c", 0] == pytest.approx(-0.8)
    frame.iloc[:] = 0
    assert model.factors[0][0, 1] == 1
    assert factor_frame(model, -1)[0].idxmax().day_name() == "Saturday"


def test_summaries_and_factor_frames_refuse_bad_arguments():
    with pytest.raises(ValueError, match="n_top must be at least 1"):
        shops().summary(0)
    with pytest.raises(TypeError, match="model must be"):
        factor_frame(np.ones(3), 0)
    with pytest.raises(ValueError, match="'week'"):
        factor_frame(shops(), "week")


def test_summaries_and_imports_need_no_optional_package():
    script = """
import sys, numpy as np
from tensorly_mdtd import DictionaryCPTensor, plot, save, tensor_from_table
str(DictionaryCPTensor(np.ones(2), [np.eye(2)] * 2, [None] * 2).summary())
print(*{"pandas", "xarray", "matplotlib", "networkx", "sparse"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", script]).strip() == b""


def test_a_weak_week_keeps_its_harmonics_from_a_slower_multiple():
    week = 0.6 * wave(420, 7) + wave(420, 3.5) + wave(420, 7 / 3)
    found = periods_of(week + 0.8 * wave(420, 42), fourier(420))
    assert [period for period, _ in found] == [7, 42]


def ar1_noise(length, phi, seed):
    return lfilter([1], [1, -phi], np.random.default_rng(seed).normal(size=length))


@pytest.mark.parametrize(("builder", "phi"), [(dct, 0.5), (fourier, 0.9), (dct, 1)])
def test_red_noise_rarely_has_a_period(builder, phi):
    found = [periods_of(ar1_noise(168, phi, s), builder(168)) for s in range(20)]
    assert sum(map(bool, found)) <= 2


@pytest.mark.parametrize("atoms", ["fourier", ramanujan(168, 12)], ids=repr)
def test_thresholded_red_noise_rarely_has_a_period(atoms):
    found = 0
    for seed in range(20):
        table = np.outer(np.ones(5), ar1_noise(168, 0.9, seed))
        table += np.random.default_rng(seed).normal(0, 4, table.shape)
        found += bool(quiet_fit(table, 1, {1: atoms}).summary()[0].periods[1])
    assert found <= 2


@pytest.mark.parametrize("builder", [fourier, dct])
@pytest.mark.parametrize("seed", range(3))
def test_a_period_stands_out_from_red_noise(builder, seed):
    signal = 2 * wave(336, 24, seed) + 0.5 * ar1_noise(336, 0.9, seed)
    assert [period for period, _ in periods_of(signal, builder(336))] == [24]


@pytest.mark.parametrize("builder", [fourier, dct])
@pytest.mark.parametrize("period", [23, 24, 25])
def test_a_period_that_pauses_keeps_its_period(builder, period):
    signal = wave(168, period) * (np.arange(168) < 120)
    assert periods_of(signal, builder(168))[0].period == period


PERIODIC = [
    fourier(90),
    dct(90, 60),
    ramanujan(90, 12),
    concatenate(ramanujan(90, 9), spline(90, 6)),
]


@pytest.mark.parametrize("atoms", PERIODIC, ids=repr)
def test_what_atoms_hold_of_a_walk_or_a_step_has_no_period(atoms):
    walks = [ar1_noise(90, 1, seed) for seed in range(20)]
    steps = [np.arange(90) > start for start in range(10, 80, 7)]
    assert sum(bool(periods_of(series, atoms)) for series in walks + steps) <= 1


@pytest.mark.parametrize("atoms", PERIODIC, ids=repr)
def test_a_week_shows_beside_a_far_larger_trend(atoms):
    days = np.arange(90)
    signal = 20 * np.exp(-days / 30) + 2 * (days % 7 > 4) + 0.2 * ar1_noise(90, 0, 0)
    assert [period for period, _ in periods_of(signal, atoms)] == [7]


def test_a_faint_period_is_not_printed_as_nothing():
    atoms, signal = dct(90), np.arange(90) + wave(90, 9)
    codes = [atoms.matrix.T @ signal[:, None], np.ones((1, 1))]
    model = DictionaryCPTensor(np.ones(1), codes, [atoms, None])
    assert "period 9 (<1%)" in str(model.summary())


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize(("error", "periods"), [(0.1, [8]), (0.99, [])])
def test_a_lone_code_is_judged_against_the_noise_that_the_fit_left(
    error, periods, scale
):
    """Shrinkage leaves the other codes small, but not zero, and no threshold."""
    atoms, code = fourier(64), np.random.default_rng(0).normal(0, 1e-4, (64, 1))
    code[15] = 1
    codes = [scale * code, np.ones((4, 1))]
    report = FitReport("converged", errors=(error,))
    model = DictionaryCPTensor(np.ones(1), codes, [atoms, None], report=report)
    assert [period for period, _ in model.summary()[0].periods[0]] == periods


def test_what_a_high_threshold_leaves_of_noise_has_no_period():
    found = 0
    for seed in range(8):
        table = np.outer(ar1_noise(128, 0, seed) + 2, np.full(400, 0.05))
        model = quiet_fit(table, 1, {0: "fourier"}, l1_reg=2.2)
        found += bool(model.summary()[0].periods[0])
    assert found <= 1


@pytest.mark.parametrize("absent", [[], [69]])
@pytest.mark.parametrize("atoms", ["fourier", "ramanujan"])
def test_periods_run_along_the_dates_and_not_the_rows(atoms, absent):
    dates = pd.date_range("2024-01-01", periods=72)
    values = np.outer(2 + wave(72, 7) + 0.1 * ar1_noise(72, 0, 0), [1, 2, 3])
    table = pd.DataFrame(values, dates).drop(dates[absent])
    model = quiet_fit(table.sample(frac=1, random_state=0), 1, {0: atoms})
    assert [period for period, _ in model.summary()[0].periods[0]] == [7]


def test_repeated_labels_leave_the_rows_in_their_order():
    table = pd.DataFrame(np.outer(2 + wave(70, 7), [1, 2]), np.arange(70) % 7)
    assert quiet_fit(table, 1, {0: "fourier"}).summary()[0].periods[0][0].period == 7


@pytest.mark.parametrize("length", range(1, 9))
@pytest.mark.parametrize("atoms", ["fourier", "dct", "ramanujan"])
def test_a_short_mode_has_no_period_but_one_that_repeats(atoms, length):
    table = np.outer(2 + ar1_noise(length, 1, length), [1, 2])
    assert quiet_fit(table, 1, {0: atoms}).summary()[0].periods[0] == []
