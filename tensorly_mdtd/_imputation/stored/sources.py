"""Find whether two arrays hold the same cells, in memory or in a file."""

import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.array_utils import byte_bounds

from ..._api.optional import is_instance
from ..._containers.labels import bare_mask


def overlaps(array: Any, inputs: Any) -> bool:
    """Whether writing to ``array`` could change one of the ``inputs``."""
    ours = list(_sources(array))
    return any(
        _is_same(one, other)
        for given in inputs
        for other in _sources(given)
        for one in ours
    )


def _is_same(one: Any, other: Any) -> bool:
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return bool(np.may_share_memory(one, other))
    if isinstance(one, _Place) and isinstance(other, _Place):
        meet = one.start < other.stop and other.start < one.stop
        return meet and (one.file, one.name) == (other.file, other.name)
    return one is other


def _sources(array: Any) -> Iterator[Any]:
    """An array, the arrays that it is read from, and their places in files."""
    yield array
    if (place := _place_of(array)) is not None:
        yield place
    inner: list[Any] = []
    if is_instance(array, "xarray", "DataArray"):
        inner = [array.variable._data]  # reading ``data`` would load it
    elif any(is_instance(array, "pandas", name) for name in ("DataFrame", "Series")):
        inner = [bare_mask(array)]
    elif is_instance(array, "dask.array", "Array"):
        inner = _literals_of(array)
    elif type(array).__module__.startswith("xarray"):  # one of its lazy wrappers
        inner = [
            array.get_array()
            if hasattr(array, "get_array")
            else getattr(array, "array", None)
        ]
    elif is_instance(array, "h5netcdf", "Variable"):
        inner = [getattr(array, "_h5ds", None)]
    for part in inner:
        if part is not None:
            yield from _sources(part)


def _literals_of(array: Any) -> list[Any]:
    """What a Dask array's graph holds beside tasks, among which are its sources."""
    held = []
    for name, layer in getattr(array.dask, "layers", {}).items():
        if "original-" in name:
            held += layer.values()
        held += [
            given for given, index in getattr(layer, "indices", ()) if index is None
        ]
        held += getattr(getattr(layer, "task", None), "args", ())
    return [getattr(value, "value", value) for value in held]


class _Place(NamedTuple):
    """A file, and an array's name or range of bytes in it."""

    file: Any
    name: str = ""
    start: int = 0
    stop: int = 1


def _place_of(array: Any) -> _Place | None:
    whole = array
    while isinstance(whole, np.ndarray) and isinstance(whole.base, np.ndarray):
        whole = whole.base
    if isinstance(whole, np.memmap) and whole.filename:
        ends = np.array(byte_bounds(array)) - whole.ctypes.data + whole.offset
        return _Place(_file(whole.filename), "", *ends)
    if is_instance(array, "h5py", "Dataset"):
        return _Place(_file(array.file.filename), array.name)
    if is_instance(array, "netCDF4", "Variable"):
        group = array.group()
        return _Place(_file(group.filepath()), f"{group.path.rstrip('/')}/{array.name}")
    if is_instance(array, "zarr", "Array"):
        root = getattr(array.store, "root", None)
        return _Place(
            str(array.store_path) if root is None else _file(root / array.path)
        )
    return None


def _file(path: Any) -> Any:
    """What identifies a file under any of its names."""
    try:
        status = os.stat(path)
    except OSError:
        return str(path)
    return status.st_dev, status.st_ino
