"""Tables put their labels in order, and say when the order or spacing is in doubt."""

import calendar

import pandas as pd
import pytest

from tensorly_mdtd import tensor_from_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def counts_of(keys, **options):
    tensor = tensor_from_table(pd.DataFrame({"key": keys}), ["key"], **options)
    return pd.Series(tensor.values, tensor.get_index("key"))


@pytest.mark.parametrize(
    "labels",
    [
        list(calendar.month_abbr[1:]),
        list(calendar.day_name[:5]),
        ["Dec-19", "Jan-20", "Feb-20"],
        ["2019Q4", "2020Q1"],
        ["2022-23", "2023-24", "2024-25"],
        ["30NOV2023", "31DEC2023", "31JAN2024"],
        ["11 am", "12 pm", "1 pm"],
        ["-2,5", "0,5", "10,5"],
        ["800 Hz", "1 kHz", "16 kHz"],
        ["0-4", "5-17", "18-64", "65+"],
        ["T2", "T7", "T10"],
        ["R01C02", "R02C01"],
        ["April", "Bob", "Carla"],
    ],
)
def test_values_follow_their_labels_into_order(labels):
    frame = pd.DataFrame({"key": labels, "x": range(len(labels))})
    for rows in (frame[::-1], frame.sample(frac=1, random_state=0)):
        tensor = tensor_from_table(rows, ["key"], "x")
        assert tensor.key.values.tolist() == labels
        assert tensor.values.tolist() == list(range(len(labels)))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["Jan", "Nov", "Dec"], "could be 'Nov', 'Dec', 'Jan'"),
        (["Mon", "Tue", "Sun"], "could be 'Sun', 'Mon', 'Tue'"),
        (["01-06-24", "02-03-24"], "more than one natural order"),
        (["1,000 m", "950 m"], "more than one natural order"),
        (["Feb", "Jan", "Mar", "Total"], "'Total' has no place"),
        (["Baseline", "Week 10", "Week 2"], "'Baseline' has no place"),
        (["Spring 2024", "Winter 2023"], "'Spring 2024' is not known"),
    ],
)
def test_a_doubtful_order_is_named_until_it_is_given(labels, message):
    with pytest.warns(UserWarning) as caught:
        assert counts_of(labels[::-1]).index.tolist() == labels
    assert message in str(caught[0].message) and "coords" in str(caught[0].message)
    given = labels[::-1]
    assert counts_of(labels, coords={"key": given}).index.tolist() == given
    assert counts_of(pd.Categorical(labels, given, True)).index.tolist() == given


def test_categories_keep_their_order_but_the_alphabet_is_named():
    months = ["Jan", "Feb", "Mar"]
    with pytest.warns(UserWarning, match="natural order is 'Jan', 'Feb', 'Mar'"):
        assert counts_of(pd.Categorical(months)).index.tolist() == sorted(months)
    week = ["Sun", "Mon", "Tue"]
    assert counts_of(pd.Categorical(week, week)).index.tolist() == week


def test_a_set_of_coords_is_put_in_natural_order():
    found = counts_of(["Feb"], coords={"key": {"Mar", "Feb", "Jan"}})
    assert found.to_dict() == {"Jan": 0, "Feb": 1, "Mar": 0}
    assert found.index.tolist() == ["Jan", "Feb", "Mar"]


@pytest.mark.parametrize(
    ("keys", "gap"),
    [
        (["Jan", "Feb", "Apr"], "Feb to Apr"),
        (["2024-01", "2024-02", "2024-05"], "2024-02 to 2024-05"),
        (["Q1 2024", "Q3 2024", "Q4 2024"], "Q1 2024 to Q3 2024"),
        (["Week 8", "Week 9", "Week 11"], "Week 9 to Week 11"),
        (["2024-01-31", "2024-02-01", "2024-03-31"], "2024-02-01.* to 2024-03-31"),
        (["9:00", "10:00", "12:00"], "10:00:00 to .*12:00:00"),
        (pd.PeriodIndex(["2020", "2021", "2023"], freq="Y"), "2021 to 2023"),
        (pd.Categorical(pd.to_datetime([0, 1, 3], unit="D")), "01-02.* to 1970-01-04"),
    ],
)
def test_absent_steps_are_named(keys, gap):
    with pytest.warns(UserWarning, match=f"gap from .*{gap}"):
        assert len(counts_of(keys)) == 3


@pytest.mark.parametrize(
    ("keys", "freq", "first"),
    [
        (["Q4 2023", "Q2 2024"], "QS", "2023-10-01"),
        (["11/2023", "01/2024"], "MS", "2023-11-01"),
        (["2023-11", "2024-01"], "MS", "2023-11-01"),
        (["sales_nov_2023", "sales_jan_2024"], "MS", "2023-11-01"),
        (["31JAN2024", "02FEB2024"], "D", "2024-01-31"),
        (["2020-W53", "2021-W02"], "7D", "2020-12-28"),
        (pd.PeriodIndex(["2023-11", "2024-01"], freq="M"), "MS", "2023-11-01"),
    ],
)
def test_a_frequency_turns_periods_into_dates(keys, freq, first):
    found = counts_of(keys, freq=freq)
    assert (found.index[0], found.tolist()) == (pd.Timestamp(first), [1, 0, 1])


@pytest.mark.parametrize(
    ("keys", "freq", "first"),
    [
        (["Nov-99", "Dec-99", "Jan-00"], "MS", "1999-11-01"),
        (["30/01/24", "31/01/24", "01/02/24"], "D", "2024-01-30"),
        (["01-Feb-24", "02-Feb-24", "03-Feb-24"], "D", "2024-02-01"),
    ],
)
def test_two_digit_years_are_read_with_a_warning(keys, freq, first):
    with pytest.warns(UserWarning, match=f"two digits.*read as {first}"):
        found = counts_of(keys, freq=freq)
    assert list(found.index) == list(pd.date_range(first, periods=3, freq=freq))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["01/01/24", "02/01/24", "03/01/24"], "two digits"),
        (["Jan", "Feb"], "'Jan', which has no year"),
        (["Q1 FY24", "Q2 FY24"], "fiscal year"),
        (["2023-W53", "2024-W01"], "'2023-W53', which is not a valid date"),
    ],
)
def test_periods_with_no_one_date_are_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        counts_of(keys, freq={"key": "D"})


@pytest.mark.parametrize(
    "pair",
    [
        ["Leeds", "leeds"],
        ["Acme Inc", "Acme Inc."],
        ["New York", "New\xa0York"],
        ["New  York", "New York"],
        ["NewYork", "New\u200bYork"],
        ["STRASSE", "Straße"],
    ],
)
@pytest.mark.parametrize("wrap", [list, pd.Categorical])
def test_labels_that_look_alike_are_named_and_kept_apart(pair, wrap):
    with pytest.warns(UserWarning, match="only in case or spacing") as caught:
        assert counts_of(wrap(pair)).tolist() == [1, 1]
    assert all(repr(label) in str(caught[0].message) for label in pair)
    assert counts_of(pair, coords={"key": pair}).tolist() == [1, 1]


@pytest.mark.parametrize("read", [str, float, lambda text: text.lstrip("0")])
def test_months_with_a_full_stop_are_in_order_even_as_floats(read):
    months = ["09.2019", "10.2019", "11.2019", "12.2019", "01.2020"]
    keys = [read(month) for month in months[::-1]]
    assert counts_of(keys).index.tolist() == months
    assert list(counts_of(keys, freq="MS").index.month) == [9, 10, 11, 12, 1]


@pytest.mark.parametrize("keys", [[1.2, 2.2, 2.21], [1.2001, 1.2002], [1.2022, 2.2022]])
def test_floats_within_one_year_or_month_stay_numbers(keys):
    assert counts_of(keys).index.tolist() == keys


@pytest.mark.parametrize("length", [60, 366])
@pytest.mark.parametrize("text", ["%d/%m/%Y", "%m/%d/%Y"])
def test_days_that_a_spreadsheet_took_for_months_are_put_back_or_named(length, text):
    days = pd.date_range("2024", periods=length)
    keys = [
        day.strftime(text) if day.day > 12 else pd.Timestamp(2024, day.day, day.month)
        for day in days
    ]
    table = pd.DataFrame({"day": keys, "x": range(length)})
    if length == 366:  # either reading has every day of the year
        with pytest.raises(ValueError, match="the day or the month may come first"):
            tensor_from_table(table, ["day"], "x", freq="D")
    else:
        tensor = tensor_from_table(table, ["day"], "x", freq="D")
        assert tensor.values.tolist() == list(range(length))


@pytest.mark.parametrize("name", [int, "p{}".format])
def test_an_edge_list_whose_ends_list_other_nodes_is_named(name):
    nodes = [name(number) for number in range(9)]
    edges = pd.DataFrame({"i": nodes[:-1], "j": nodes[1:]})
    with pytest.warns(UserWarning, match="'i' and 'j' share.*only one has .*0.*8"):
        tensor_from_table(edges, ["i", "j"])
    both = {"i": nodes, "j": nodes}
    assert tensor_from_table(edges, ["i", "j"], coords=both).shape == (9, 9)


def test_hours_and_days_of_the_month_are_no_edge_list():
    hours = pd.date_range("2024", periods=31 * 24, freq="h")
    table = pd.DataFrame({"hour": hours.hour, "day": hours.day})
    assert tensor_from_table(table, ["hour", "day"]).shape == (24, 31)


@pytest.mark.parametrize("layout", ["%d/%m/%Y", "%m/%d/%Y"])
def test_first_days_of_months_are_read_once_they_pass_a_new_year(layout):
    months = pd.date_range("2023", periods=14, freq="MS")
    assert list(counts_of(months.strftime(layout)).index) == list(months)
    with pytest.raises(ValueError, match="the day or the month may come first"):
        counts_of(months[:12].strftime(layout))


def test_dates_that_were_parsed_the_wrong_way_round_are_named():
    texts = pd.date_range("2024", periods=60).strftime("%d/%m/%Y")
    with pytest.warns(UserWarning, match="column 'key' jump.*day and month exchanged"):
        counts_of(pd.to_datetime(texts, format="mixed"), freq="D")
    hours = pd.date_range("2024", "2024-08", freq="h")
    assert counts_of(hours[hours.day == 1], freq="MS").size == 8
