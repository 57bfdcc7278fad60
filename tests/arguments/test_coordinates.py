"""Atoms that assume even steps say so when a mode's coordinates are not."""

import calendar
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tensorly_mdtd import dictionary_parafac, estimate_rank, penalty_path
from tensorly_mdtd.dictionaries import (
    Dictionary,
    concatenate,
    dct,
    identity,
    ramanujan,
    spline,
)

MONTHS = list(calendar.month_name)[1:]
DAYS = pd.date_range("2024-01-01", periods=40)
GAPPY = DAYS.delete([9, 23])
SPRING, AUTUMN = (
    pd.date_range(start, periods=72, freq="h", tz="Europe/Berlin")
    for start in ("2024-03-30", "2024-10-26")
)


def series(index):
    wave = 2 + np.cos(np.linspace(0, 3, len(index)))
    return pd.DataFrame(np.outer(wave, [1, 2, 3]), pd.Index(index))


def complaints(index, atoms="dct", wrap=pd.DataFrame):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dictionary_parafac(wrap(series(index)), 1, {0: atoms}, n_iter_max=0)
    return [str(w.message) for w in caught if "coordinates" in str(w.message)]


FINE = {
    "days": DAYS,
    "descending": DAYS[::-1],
    "month ends": pd.date_range("2023", periods=30, freq="ME"),
    "periods": pd.period_range("2023", periods=9, freq="Q"),
    "business days": pd.bdate_range("2024-01-03", periods=12),
    "business days backwards": pd.bdate_range("2024-01-03", periods=12)[::-1],
    "six-day weeks": DAYS[DAYS.day_of_week != 4],
    "business hours": pd.date_range("2024-01-04 13:00", periods=30, freq="bh"),
    "zoned hours": SPRING,
    "zoned days": pd.date_range("2024-03-25", periods=14, tz="Europe/Berlin"),
    "a clock put forward": SPRING.tz_localize(None),
    "a clock put back": AUTUMN.tz_localize(None),
    "model calendar": xr.date_range(
        "2000-02-20", periods=20, calendar="noleap", use_cftime=True
    ),
    "rounded": np.linspace(0, 10, 31).round(1).astype(np.float32),
    "months": MONTHS,
    "a fiscal year": MONTHS[9:] + MONTHS[:9],
    "dates as text": DAYS.strftime("%Y-%m-%d"),
    "decimals as text": [f"{n}.5" for n in range(1696, 1704)],
    "wavelengths": [f"{n} nm" for n in range(240, 300, 5)],
    "two units": ["800 nm", "900 nm", "1 um", "1.1 um"],
    "weeks of a winter": [f"Week {n}" for n in [*range(40, 53), *range(1, 40)]],
    "names": ["oak", "ash", "yew", "elm"],
    "levels": pd.MultiIndex.from_product([["a", "b"], [1, 2, 5]]),
}
FAULTY = {
    "absent days": (GAPPY, "unevenly spaced: 2024-01-11.* follows 2024-01-09"),
    "absent dates": (list(GAPPY.date), "unevenly"),
    "absent days as text": (GAPPY.strftime("%Y-%m-%d"), "unevenly"),
    "an absent month": (pd.period_range("2023", periods=9, freq="M").delete(4), "unev"),
    "an absent business day": (pd.bdate_range("2024", periods=30).delete(7), "unev"),
    "an absent hour": (pd.date_range("2024", periods=60, freq="h").delete(26), "unev"),
    "an absent zoned hour": (SPRING.delete(50), "unevenly"),
    "doubling": ([1, 2, 4, 8, 16], "unevenly"),
    "wavelengths": (
        [f"{n} nm" for n in (240, 245, 250, 270, 275)],
        "unevenly spaced: 270 nm follows 250 nm",
    ),
    "swapped": (np.array([1, 2, 4, 3, 5], np.uint8), "out of order: 3 follows 4"),
    "repeated": ([1, 2, 2, 3], "repeat"),
    "unknown": (DAYS.insert(3, pd.NaT), "not all known"),
    "an absent month's name": (MONTHS[:3] + MONTHS[4:8], "unevenly spaced: May"),
    "months as floats": ([1.2023, 2.2023, 11.2022, 12.2022], "out of order"),
    "short years": (GAPPY.strftime("%d-%b-%y"), "unevenly spaced: 11-Jan-24"),
    "a blank date": (["20240130", " ", "20240201"], "not all known"),
    "alphabetical months": (sorted(MONTHS), "out of order: August follows April"),
    "alphabetical weeks": (sorted(f"Week {n}" for n in range(1, 13)), "out of order"),
    "alphabetical numbers": (sorted(map(str, range(12))), "out of order"),
}


@pytest.mark.parametrize("index", FINE.values(), ids=FINE)
def test_even_steps_and_calendar_steps_get_no_warning(index):
    assert complaints(index) == []


@pytest.mark.parametrize("wrap", [pd.DataFrame, xr.DataArray])
@pytest.mark.parametrize(("index", "message"), FAULTY.values(), ids=FAULTY)
def test_a_fault_in_the_coordinates_is_named(index, message, wrap):
    with pytest.warns(UserWarning, match=f"coordinates of mode 0.* {message}"):
        dictionary_parafac(wrap(series(index)), 1, {0: "dct"}, n_iter_max=0)


@pytest.mark.parametrize(
    ("atoms", "count"),
    [
        ("fourier", 1),
        ("wavelet", 1),
        ("ramanujan", 1),
        (ramanujan(38, 7), 1),
        (spline(38, 6), 1),
        (concatenate(identity(38), spline(38, 6)), 1),
        (concatenate(np.ones((38, 1)), dct(38, 4)), 1),
        ("spline", 0),
        ("identity", 0),
        (None, 0),
        (np.ones((38, 1)), 0),
        (spline(GAPPY, 6), 0),
        (Dictionary(np.ones((38, 1)), periods=[7], labels=GAPPY), 0),
    ],
)
def test_only_atoms_that_assume_steps_complain(atoms, count):
    assert len(complaints(GAPPY, atoms)) == count


@pytest.mark.parametrize("entry", ["spline", "auto"])
def test_amounts_written_with_a_unit_are_fitted_as_their_numbers_are(entry):
    places = 240 + np.random.default_rng(0).integers(1, 12, 40).cumsum()
    values = np.outer(1 + (places / 300) ** 3, [1, 2, 3])
    numbers, texts = (
        dictionary_parafac(pd.DataFrame(values, rows), 1, {0: entry}, random_state=0)
        for rows in (places, [f"{place} nm" for place in places])
    )
    assert texts.dictionaries[0].kind == "spline"
    assert texts.factor_at(0, [300.5]) == pytest.approx(numbers.factor_at(0, [300.5]))


def test_automatic_atoms_follow_the_coordinates_or_stand_aside():
    rng = np.random.default_rng(0)
    days = np.arange(84)
    values = np.outer(1 + (days % 7 > 4), [1, 2, 3]) + rng.normal(0, 0.01, (84, 3))
    shuffled = pd.DataFrame(values, days + 100).sample(frac=1, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = dictionary_parafac(shuffled, 1, {0: "auto"}, random_state=0)
    assert model.summary()[0].periods[0][0].period == 7
    with warnings.catch_warnings(action="error"):
        gap = pd.DataFrame(values, days + 7 * (days > 41))
        model = dictionary_parafac(gap, 1, {0: "auto"}, random_state=0)
    assert model.dictionaries == [None, None]


@pytest.mark.filterwarnings("ignore:The estimated rank")
@pytest.mark.parametrize("task", [estimate_rank, penalty_path])
def test_rank_estimates_and_penalty_paths_warn_of_uneven_steps(task):
    with pytest.warns(UserWarning, match="unevenly spaced"):
        task(series(GAPPY), [1], {0: "dct"}, random_state=0)


def test_decimals_in_a_header_are_numbers_and_no_months():
    rows = series([f"{n}.5" for n in range(1700, 1720)])
    model = dictionary_parafac(rows, 1, {0: "spline"}, random_state=0)
    np.testing.assert_allclose(model.factor_at(0, [1701.5]), model.factors[0][[1]])
