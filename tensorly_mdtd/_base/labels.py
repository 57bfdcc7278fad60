"""Names of modes and of their indices, and options keyed by them."""

import dataclasses
from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from .backend import to_numpy
from .checks import check_integer, preview
from .optional import is_instance


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """Each mode's name and coordinates; ``None`` where it has no coordinates."""

    dims: tuple[Hashable, ...]
    coords: tuple[np.ndarray | None, ...]


def split_labels(tensor: Any) -> tuple[Any, Labels | None]:
    """Take the labels off a DataArray; anything else has none."""
    if not is_instance(tensor, "xarray", "DataArray"):
        return tensor, None
    coords = tuple(
        np.array(tensor.get_index(dim)) if dim in tensor.coords else None
        for dim in tensor.dims
    )
    return tensor.data, Labels(tuple(tensor.dims), coords)


def mode_index(mode: Any, order: int, labels: Labels | None, name: str) -> int:
    """Resolve a mode given by number, counted from either end, or by name."""
    if isinstance(mode, str):
        if labels is not None and mode in labels.dims:
            return labels.dims.index(mode)
        known = f"are {labels.dims}" if labels else "have no names; use numbers"
        raise ValueError(f"{name} names mode {mode!r}, but the modes {known}.")
    if not -order <= check_integer(mode, f"A mode in {name}", -(2**63)) < order:
        raise ValueError(
            f"{name} names mode {mode}, but the tensor has modes 0 to {order - 1}."
        )
    return int(mode) % order


def describe_mode(mode: int, labels: Labels | None) -> str:
    """Refer to a mode in a message."""
    return f"mode {mode}" if labels is None else f"mode {mode} ({labels.dims[mode]!r})"


def per_mode(
    option: Any, order: int, labels: Labels | None, name: str, default: Any
) -> list[Any]:
    """Expand a list or a ``{mode: value}`` mapping to one value per mode."""
    if isinstance(option, Mapping):
        modes = [mode_index(key, order, labels, name) for key in option]
        if len(set(modes)) < len(modes):
            raise ValueError(f"{name} names a mode twice: {list(option)}.")
        given = dict(zip(modes, option.values(), strict=True))
        return [given.get(mode, default) for mode in range(order)]
    if len(option) != order:
        raise ValueError(
            f"{name} has {len(option)} entries, but the tensor has {order} modes. "
            f"Give one entry per mode ({default!r} to skip one), or a "
            "{mode: value} dict."
        )
    return list(option)


def positions_of(wanted: np.ndarray, given: np.ndarray, what: str) -> np.ndarray:
    """Find the order that turns the labels ``given`` into those ``wanted``."""
    if wanted.shape == given.shape and np.array_equal(wanted, given):
        return np.arange(len(given))
    if wanted.dtype.kind == given.dtype.kind == "M":
        given = given.astype(wanted.dtype)
    position = {label: index for index, label in enumerate(given)}
    problems = {
        "missing": [label for label in wanted if label not in position],
        "unexpected": sorted(position.keys() - set(wanted), key=position.__getitem__),
        "repeated": [
            label
            for labels in (wanted, given)
            for label, count in Counter(labels).items()
            if count > 1
        ],
    }
    if any(problems.values()):
        listed = "; ".join(
            f"{problem}: {preview([_shown(label) for label in found])}"
            for problem, found in problems.items()
            if found
        )
        raise ValueError(
            f"The labels of {what} do not match. Labels {listed}. Give both the "
            "same set of labels."
        )
    return np.array([position[label] for label in wanted])


def _shown(label: Any) -> str:
    # Quotes tell the text "7" from the number 7.
    return repr(str(label)) if isinstance(label, str) else str(label)


def align_like(array: Any, labels: Labels, name: str, free: int | None = None) -> Any:
    """Order a DataArray's modes and indices as ``labels`` does, except ``free``'s."""
    if set(array.dims) != set(labels.dims):
        raise ValueError(
            f"{name} has the dimensions {array.dims}, but {labels.dims} are needed."
        )
    array = array.transpose(*labels.dims)
    for mode, (dim, wanted) in enumerate(zip(labels.dims, labels.coords, strict=True)):
        if mode == free or wanted is None or dim not in array.coords:
            continue
        what = f"{name} and of {describe_mode(mode, labels)}"
        rows = positions_of(wanted, np.array(array.get_index(dim)), what)
        if not np.array_equal(rows, np.arange(len(rows))):
            array = array.isel({dim: rows})
    return array


def rows_in_order(
    theirs: Labels | None, ours: Labels | None, name: str
) -> dict[int, np.ndarray]:
    """For each mode where a model's labels are in another order, the rows to take."""
    if theirs is None or ours is None:
        return {}
    if theirs.dims != ours.dims:
        raise ValueError(
            f"{name} has the dimensions {theirs.dims}, but the tensor has {ours.dims}. "
            "Transpose or rename the tensor."
        )
    orders = {
        mode: positions_of(wanted, given, f"{name} and of {describe_mode(mode, ours)}")
        for mode, (wanted, given) in enumerate(
            zip(ours.coords, theirs.coords, strict=True)
        )
        if wanted is not None and given is not None
    }
    return {mode: rows for mode, rows in orders.items() if np.any(np.diff(rows) != 1)}


def as_numbers(coordinates: Any) -> np.ndarray | None:
    """Coordinates as floats, with NaN for missing ones; None if they have no scale.

    Dates and durations become seconds after the first.
    """
    if np.ma.is_masked(coordinates):
        return np.full(len(coordinates), np.nan)
    values = to_numpy(coordinates)
    if values.dtype.kind in "iu":
        # Large integers, such as nanosecond stamps, differ in digits that floats lack.
        return (values - values.min()).astype(f"u{values.itemsize}").astype(float)
    if values.dtype.kind == "f":
        return values.astype(float)
    if values.dtype.kind in "mM":
        if np.datetime_data(values.dtype)[0] in "YM":
            values = values.astype(f"{values.dtype.kind}8[s]")
        return (values - values[0]) / np.timedelta64(1, "s")
    if values.dtype.kind != "O" or any(isinstance(v, str | bytes) for v in values):
        return None
    # A pandas period stands for its start.
    starts: list[Any] = [getattr(value, "start_time", value) for value in values]
    try:
        steps = [start - starts[0] for start in starts]
        return np.array(
            [getattr(s, "total_seconds", lambda s=s: s)() for s in steps], float
        )
    except (TypeError, ValueError):
        return None


def labels_of_rows(matrix: Any) -> np.ndarray | None:
    """The names of a DataFrame's or a DataArray's rows, if it was given any."""
    if is_instance(matrix, "pandas", "DataFrame"):
        numbered = is_instance(matrix.index, "pandas", "RangeIndex")
        return None if numbered else np.array(matrix.index)
    labels = split_labels(matrix)[1]
    return labels.coords[0] if labels and labels.coords else None
