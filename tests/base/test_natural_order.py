import calendar

import numpy as np
import pytest

from tensorly_mdtd._labels.natural_order import natural_places

IN_ORDER = [
    "|".join(calendar.month_name[1:]),
    "|".join(calendar.day_abbr),
    "JAN|feb.|Sept|October",
    "Januar|März|Mai|Okt",
    "févr.|août|déc.",
    "sales_jan_eur|sales_feb_eur|sales_mar_eur",
    "Mo|Tu|We|Th|Fr",
    "lunes|martes|miércoles",
    "Spring|Summer|Fall|Winter",
    "Oct-99|Nov-99|Dec-99|Jan-00",
    "Nov-68|Dec-68|Jan-69",
    "Nov-23|Dec-23|Jan-24",
    "Jan-30|Jan-31|Feb-01|Feb-02",
    "28 Feb|29 Feb|1 Mar",
    "11/2023|12/2023|01/2024",
    "11.2023|12.2023|01.2024",
    "2024-9|2024-10",
    "2023M9|2023M12|2024M1",
    "2023 Dec|2024 Apr|2024 Aug",
    "Q3 2023|Q4 2023|Q1 2024",
    "3Q23|4Q23|1Q24",
    "Q4 FY23|Q1 FY24",
    "4th quarter 2023|1st quarter 2024",
    "H2 2023|H1 2024",
    "2023-W9|2023-W52|2024-W1",
    "Week 52, 2023|Week 1, 2024",
    "Week 9|Week 10|week 11",
    "Week-9|Week-10",
    "30DEC2023|31JAN2024|01FEB2024",
    "31JAN24:09:30:00|31JAN24:10:00:00|01FEB24:08:00:00",
    "30-01-24|31-01-24|01-02-24",
    "31.1.24|1.2.24",
    "Wed 31st Jan|Thu 1st Feb",
    "12:30 AM|9:00 AM|10:00 AM|12:00 PM|1:00 PM",
    "9am|11 a.m.|noon|2pm",
    "1e-3|0.01|1",
    "9h30|10h00",
    "9:00-10:00|10:00-11:00",
    "Mon 9:00|Mon 10:00|Tue 8:00",
    "11 AM-12 PM|12 PM-1 PM|1 PM-2 PM",
    "W52-99|W01-00|W02-00",
    "-10|\u22122|0|+1",
    "-0,5|9,5|10,0",
    "t-2|t-1|t0|t+1",
    "-10 °C|-5 °C|2.5 °C",
    "950 nm|1000 nm|1.2 µm",
    "0.25 mg|0.5 mg|10 mg",
    "900 cm-1|1000 cm-1",
    "$5|$20|$1,000.50",
    "30 min|1 h|2 hours|1 day",
    "1st|2nd|10th",
    "<5|5-9|10-14|85+",
    "0|1 to 4|10 to 14|65 and over",
    "(-5.0, 0.0]|(0.0, 5.0]|(5.0, 10.0]|(10.0, inf]",
    "s1|s2|s10",
    "PM2.5 site 9|PM2.5 site 10",
]


@pytest.mark.parametrize("spelled", IN_ORDER)
def test_labels_are_put_in_order(spelled):
    labels = spelled.split("|")
    shuffled = np.random.default_rng(0).permutation(labels)
    for given in (np.array(labels), np.array(labels[::-1], dtype=object), shuffled):
        assert given[natural_places(given).argsort()].tolist() == labels


@pytest.mark.parametrize(
    "labels",
    [
        [],
        [""],
        [2, 1],
        ["1", None],
        ["north", "south"],
        ["Jan", "Feb", "Total"],
        ["Nov", "Dec", "Jan"],
        ["01/02/2024", "02/01/2024"],
        ["1,000", "950"],
        ["1.1", "1.10", "1.2"],
        ["5 kg", "10 km"],
        ["A1", "B2"],
        ["row 1 seat 2", "row 2 seat 1"],
    ],
)
def test_no_order_or_several(labels):
    assert natural_places(labels) is None


@pytest.mark.parametrize("names", [calendar.day_name, calendar.month_abbr[1:]])
def test_a_whole_cycle_may_start_anywhere(names):
    assert natural_places(np.roll(list(names), 1)).tolist() == list(range(len(names)))
