"""Long tables, with their keys in columns or in the index."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from series import drifting, gaps_in, lines, rmse

from tensorly_mdtd import MDTDImputer, impute, load, save

QUICK = {"rank": 1, "n_init": 1, "random_state": 0}
HOURS = pd.date_range("2024", periods=60, freq="h")
INDEX = pd.MultiIndex.from_product(
    [["quay", "hill", "park"], HOURS], names=["site", "time"]
)
HEAT = (
    np.repeat([5, 20, 40], 60) + drifting(np.random.default_rng(0), (60, 3)).T.ravel()
)
GAPPY = pd.DataFrame({"heat": HEAT}, INDEX).mask(gaps_in((180, 1), share=0.15))
LONG = GAPPY.reset_index()


@pytest.fixture(scope="module")
def expected():
    return impute(GAPPY, **QUICK)["heat"].to_numpy()


@pytest.fixture(scope="module")
def imputer():
    return MDTDImputer(**QUICK).fit(LONG[LONG["time"] < HOURS[50]].assign(unit="C"))


@pytest.mark.parametrize(
    "form",
    [
        lambda t: t,
        lambda t: t.set_index("time"),
        lambda t: t.set_index("site"),
        lambda t: t.astype({"site": "category", "time": str}).set_axis(t.index % 7),
        lambda t: t.assign(site=t["site"].map({"quay": 71, "hill": 4, "park": 90})),
        lambda t: t.assign(site=t["site"].factorize()[0]).set_index("time"),
        lambda t: t.assign(
            row=[f"r{n}" for n in t.index],
            number=t.index,
            height=t["site"].map({"quay": 2.5, "hill": 310, "park": 48}),
            unit="C",
            town=t["site"].eq("quay").map({True: "port", False: "inland"}),
            flag=t["heat"].isna().map({True: "lost", False: "good"}),
        )[["row", "flag", "site", "unit", "heat", "town", "time", "number", "height"]],
    ],
    ids=[
        "keys",
        "time index",
        "site index",
        "text",
        "numbered",
        "all numbers",
        "more text",
    ],
)
def test_key_columns_give_the_fill_of_an_index(form, expected):
    given = form(LONG)
    with warnings.catch_warnings(action="error"):
        filled = impute(given, **QUICK)
    pd.testing.assert_frame_equal(filled, given.assign(heat=filled["heat"]))
    np.testing.assert_allclose(filled["heat"], expected, atol=0.05)
    assert given["heat"].isna().any()


@pytest.mark.parametrize(
    "given",
    [
        pl.from_pandas(LONG).cast({"site": pl.Enum(["quay", "park", "hill"])}),
        pa.table(LONG),
    ],
    ids=["polars", "arrow"],
)
def test_other_tables_keep_their_types(given, expected, tmp_path):
    imputer = MDTDImputer(**QUICK)
    filled = imputer.fit_transform(given)
    assert filled.schema == given.schema
    np.testing.assert_allclose(filled["heat"], expected)
    save(tmp_path / "imputer", imputer)
    for each in (pickle.loads(pickle.dumps(imputer)), load(tmp_path / "imputer")):
        assert type(each.forecast(1)) is type(each.interval()[0]) is type(given)


def test_a_blank_row_among_the_categories_of_polars():
    given = pl.from_pandas(LONG).cast({"site": pl.Categorical})
    with pytest.warns(UserWarning, match="has no label"):
        filled = impute(pl.concat([given, given.clear(1)]), **QUICK)
    assert filled.null_count().row(0) == (1, 1, 0)


def test_a_mask_has_the_shape_of_the_table(expected):
    given = LONG.fillna({"heat": -1})
    imputer = MDTDImputer(mask=LONG.notna(), **QUICK).fit(given)
    np.testing.assert_allclose(imputer.transform(given)["heat"], expected)


def test_new_rows_intervals_and_forecasts_are_long_too(imputer, tmp_path):
    save(tmp_path / "imputer", imputer)
    later = LONG[(LONG["time"] >= HOURS[50]) & (LONG["site"] == "park")]
    later = later[["time", "heat", "site"]].assign(heat=np.nan)
    for each in (imputer, load(tmp_path / "imputer")):
        filled = each.transform(later)
        pd.testing.assert_frame_equal(filled.assign(heat=np.nan), later)
        np.testing.assert_allclose(filled["heat"], HEAT[later.index], atol=3)
        pd.testing.assert_frame_equal(each.interval()[0], imputer.interval()[0])
        coming, truth = each.forecast(2), LONG[LONG["time"].isin(HOURS[50:52])]
        assert coming[["site", "time"]].equals(
            truth[["site", "time"]].reset_index(drop=True)
        )
        np.testing.assert_allclose(coming["heat"], HEAT[truth.index], atol=1.5)


def test_levels_of_new_rows_are_matched_by_name(imputer):
    later = GAPPY[LONG["time"].to_numpy() >= HOURS[50]]
    with warnings.catch_warnings(action="error"):
        swapped = imputer.transform(later.swaplevel())
    pd.testing.assert_frame_equal(swapped.swaplevel(), imputer.transform(later))


def test_overlapping_downloads_and_a_blank_row_change_nothing(expected):
    blank = LONG[:1].mask(np.ones((1, 3), bool))
    with pytest.warns(UserWarning, match="has no label"):
        filled = impute(pd.concat([LONG, LONG[20:90], blank]), **QUICK)["heat"]
    np.testing.assert_allclose(filled[:180], expected, atol=0.4)
    np.testing.assert_array_equal(filled[180:-1], filled[20:90])


def test_text_that_should_be_numbers_is_not_passed_over():
    with pytest.raises(TypeError, match="'flow'.*such as '-'"):
        impute(LONG.assign(flow=["1.5", "-", "2"] * 60), **QUICK)
    with pytest.warns(UserWarning, match="'flow' holds text, so its gaps stay"):
        impute(LONG.assign(flow=["1 kg", None, "2 kg"] * 60), **QUICK)


@pytest.mark.parametrize("others", [{}, {"unit": "C"}, {"flow": HEAT}])
def test_decimal_commas_are_named_in_their_own_column(others):
    heat = LONG["heat"].map(lambda x: f"{x:.1f}".replace(".", ","), "ignore")
    with pytest.raises(TypeError, match=r"'heat'.*'\d+,\d'.*decimal="):
        impute(LONG.assign(**others, heat=heat), **QUICK)


def test_text_that_only_describes_samples_is_carried_along():
    rows = np.outer(np.random.default_rng(0).normal(size=90), [1, 2, 3])
    table = pd.DataFrame(rows).mask(gaps_in(rows.shape))
    filled = impute(table.assign(kind=list("abc") * 30), **QUICK)
    np.testing.assert_array_equal(filled[[0, 1, 2]], impute(table, **QUICK))


def test_absent_rows_are_named_with_a_remedy_that_works(expected):
    series = GAPPY["heat"].dropna()
    with pytest.warns(UserWarning, match=f"no row for {180 - len(series)} .*'site'"):
        assert impute(series, **QUICK).equals(series)
    whole = series.reindex(pd.MultiIndex.from_product(series.index.levels))
    np.testing.assert_allclose(impute(whole, **QUICK)[INDEX], expected, atol=0.3)
    with pytest.warns(UserWarning, match="no gaps, but its dates are uneven.*asfreq"):
        impute(series["hill"], **QUICK)
    with warnings.catch_warnings(action="error"):
        impute(pd.Series(HEAT[:30], pd.bdate_range("2024", periods=30)), **QUICK)


def own_times(spread):
    """Twelve tanks that are read every ten minutes, from starts this far apart."""
    rng = np.random.default_rng(0)
    seconds = rng.uniform(0, spread, (12, 1)) + rng.normal(
        600 * np.arange(30), 5, (12, 30)
    )
    levels = rng.uniform(50, 200, (12, 1)) + rng.normal(size=(12, 30)).cumsum(axis=1)
    tanks = np.repeat([f"tank {letter}" for letter in "abcdefghijkl"], 30)
    times = HOURS[0] + pd.to_timedelta(seconds.ravel().round(3), "s")
    return pd.DataFrame({"tank": tanks, "time": times, "level": levels.ravel()})


@pytest.mark.parametrize("spread", [3e3, 3e7], ids=["together", "years apart"])
@pytest.mark.parametrize("by", ["tank", "time"])
def test_series_that_are_read_at_their_own_times(spread, by):
    truth = own_times(spread).sort_values(by, kind="stable")
    hidden, imputer = gaps_in((360,), share=0.2), MDTDImputer(**QUICK)
    given = truth.assign(level=truth["level"].mask(hidden))
    with warnings.catch_warnings(action="error"):
        filled = imputer.fit_transform(given)["level"]
    simple = given.groupby("tank")["level"].transform(lines)
    assert rmse(filled, truth["level"], hidden) < 1.3 * rmse(
        simple, truth["level"], hidden
    )
    last, coming = truth.groupby("tank").last(), imputer.forecast(1).set_index("tank")
    np.testing.assert_allclose(coming["level"][last.index], last["level"], atol=5)
    minutes = (coming["time"] - last["time"]).dt.total_seconds() / 600
    np.testing.assert_allclose(minutes, minutes.round().clip(1, 7), atol=0.1)
    later = imputer.transform(coming.reset_index().assign(level=np.nan)[:5])
    np.testing.assert_allclose(later["level"], coming["level"][:5], atol=10)


def test_stamps_that_differ_by_seconds_still_relate_the_sites():
    rng = np.random.default_rng(0)
    shared = np.tile(rng.normal(size=60), 3)  # which no site's own past foretells
    jitter = pd.to_timedelta(rng.normal(0, 20, 180), "s")
    truth = LONG.assign(
        time=LONG["time"] + jitter, heat=np.repeat([5, 20, 40], 60) + shared
    )
    hidden = LONG["heat"].isna()
    filled = impute(truth.assign(heat=truth["heat"].mask(hidden)), **QUICK)
    assert rmse(filled["heat"], truth["heat"], hidden) < 0.4


@pytest.mark.parametrize("time", [LONG["time"], np.tile(1950 + np.arange(60), 3)])
def test_numbered_sites_with_one_level_are_not_taken_for_one_line(time):
    shared = np.tile(drifting(np.random.default_rng(0), 60, 0.6), 3)
    truth = pd.DataFrame({"site": np.repeat(["s1", "s2", "s3"], 60), "time": time})
    truth = truth.assign(heat=shared).sample(frac=1, random_state=0)
    hidden = gaps_in((180,))
    filled = impute(truth.assign(heat=truth["heat"].mask(hidden)), **QUICK)
    assert rmse(filled["heat"], truth["heat"], hidden) < 0.2


def test_dates_that_repeat_unevenly_with_no_site_are_named():
    with pytest.warns(UserWarning, match="told apart only by their order"):
        impute(GAPPY.droplevel("site")[1:], **QUICK)
