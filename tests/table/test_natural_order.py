"""Text labels are ordered by what they mean, if they have one natural order."""

import calendar

import numpy as np
import pandas as pd
import pytest

from tensorly_mdtd import dictionary_parafac, tensor_from_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The times in")

IN_ORDER = [
    "|".join(calendar.month_name[1:]),
    "|".join(calendar.day_abbr),
    "JAN|feb.|Sept|October",
    "Januar|März|Mai|Okt",
    "févr.|août|déc.",
    "sales_jan_eur|sales_feb_eur|sales_mar_eur",
    "Mo|Tu|We|Th|Fr",
    "lunes|martes|miércoles|jueves",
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
    "900 eV|1.2 keV|1 MeV",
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


def fit_ordered_atoms(labels):
    """This warns if the labels have a natural order, and are not in it."""
    table = pd.DataFrame(np.ones((len(labels), 2)), labels)
    dictionary_parafac(table, 1, {0: "dct"}, n_iter_max=0, random_state=0)


@pytest.mark.parametrize("spelled", IN_ORDER)
def test_labels_are_put_in_order(spelled):
    labels = spelled.split("|")
    table = pd.DataFrame({"key": labels, "x": range(len(labels))})
    assert tensor_from_table(table[::-1], ["key"], "x").values.tolist() == [*table.x]


@pytest.mark.parametrize(
    "labels",
    [
        ["", " ", "  "],
        ["3", None, "1"],
        ["south", "north", "west"],
        ["Feb", "Jan", "Total"],
        ["Dec", "Nov", "Jan"],
        ["02/01/2024", "01/02/2024", "03/03/2024"],
        ["1,000", "950", "990"],
        ["1.10 a", "1.1 a", "1.2 a"],
        ["10 km", "5 kg", "20 kg"],
        ["B2", "A1", "C3"],
        ["row 2 seat 1", "row 1 seat 2", "row 3 seat 3"],
    ],
)
def test_labels_with_no_natural_order_or_several_are_never_out_of_order(labels):
    fit_ordered_atoms(labels)


@pytest.mark.parametrize("names", [calendar.day_name, calendar.month_abbr[1:]])
def test_a_whole_cycle_may_start_anywhere(names):
    fit_ordered_atoms(np.roll(list(names), 1))
