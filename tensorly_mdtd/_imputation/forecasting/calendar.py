"""The labels of the steps after the last."""

import functools
from typing import Any

import numpy as np

from ..._base.labels import as_meant
from ..._base.optional import require
from ..order import is_time, places_of


def coming_labels(coordinates: np.ndarray | None, steps: int) -> Any:
    """Go on from a mode's coordinates as they went; None if they do not say how."""
    if coordinates is None:
        return None
    if isinstance((coordinates := as_meant(coordinates))[0], str):
        return None
    if (places := places_of(coordinates)) is None or len(places) < 2:
        return None
    known, ahead = coordinates[np.argsort(places)], np.arange(1, steps + 1)
    if not is_time(known):
        return known[-1] + ahead * np.quantile(np.diff(known), 0.5, method="lower")
    pd = require("pandas", "labels")
    if isinstance(known[-1], pd.Period):
        return pd.period_range(known[-1] + 1, periods=steps)
    if (by_calendar := _by_calendar(known, steps)) is not None:
        return by_calendar
    step = sorted(np.diff(known))[(len(known) - 2) // 2]
    return pd.Index(
        [known[-1] + int(count) * step for count in ahead], tupleize_cols=False
    )


def _by_calendar(known: np.ndarray, steps: int) -> Any:
    """Months and business days are no fixed step, so ask which frequency fits."""
    if hasattr(known[0], "calendar"):
        library = require("xarray", "labels")
        index_of = library.CFTimeIndex
        options = {"use_cftime": True, "calendar": known[0].calendar}
    elif known.dtype.kind == "M" or hasattr(known[0], "hour"):
        library = require("pandas", "labels")
        index_of = functools.partial(library.DatetimeIndex, freq="infer")
        options = {"unit": index_of(known[-1:]).unit}
    else:
        return None
    # Absent dates hide the frequency of the whole, but rarely that of its end.
    for count in (len(known), 24, 8):
        if len(known) > 2 and (index := index_of(known[-count:])).freq:
            options |= {"periods": steps + 1, "freq": index.freq}
            return library.date_range(index[-1], **options)[1:]
    return None
