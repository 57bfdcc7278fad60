"""Stored data as a Dask array: reading and sampling it, and writing a verified ``out``.

Nothing can tell in general whether a source is read from ``out``, or whether ``out``
keeps what it is given. So it is written only once the fill is whole, and then checked.
"""

import contextlib
import math
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeAlias
from uuid import uuid4

import numpy as np

from .._backend.arrays import float_dtype, to_numpy
from .._backend.resources import machine_memory, n_threads
from .._base.checks import warn
from .._base.utils import is_instance, require
from .._data.chunked import runs_locally
from .._data.opening import as_boolean, sliceable_mask
from .._labels.alignment import Alignment, alignment
from .._labels.containers import bare_mask, labels_of
from .._labels.formats import PACKING, StoredArray, is_sparse, with_nan
from .._labels.frames import exceeds_floats, large_integer_error
from .._labels.modes import Labels
from .._labels.unwrapping import as_array
from .masked import other_modes, slice_counts

_BLOCK_CELLS = 2**21  # small enough that each core can fill a block of its own
HALO = 48  # slices that a block borrows from either neighbour
SAMPLE_CELLS = 400_000  # tuned in about ten seconds
# Stretches keep the order within them, and with fewer slices no field is learned.
_STRETCHES, FEWEST_SLICES = 4, 100
# The sample may double, by this many short stretches, to meet series that it missed.
_MORE_STRETCHES = 16
# A store may round a fill, by up to this share of the largest value in its block.
_ROUNDING = 0.01

Rows: TypeAlias = Mapping[int, np.ndarray]


def dask_array() -> Any:
    """The module ``dask.array``."""
    return require("dask.array", "dask")


def block_cells(most: int = _BLOCK_CELLS) -> int:
    """The cells in a block, or fewer if Dask is set to smaller chunks than that."""
    dask = require("dask", "dask")
    size = dask.utils.parse_bytes(dask.config.get("array.chunk-size", 8 * most))
    return min(most, size // 8)


def _block_sizes(array: Any, chunks: Any = "auto") -> Any:
    """Dask's chunks for an array, which by default are made of its own."""
    own = getattr(array, "shards", None) or getattr(array, "chunks", None)
    normalize = dask_array().core.normalize_chunks
    return normalize(chunks, array.shape, 8 * block_cells(), np.dtype(float), own)


def as_dask(tensor: Any, mask: Any) -> Any:
    """Floats in chunks, with NaN in every gap."""
    array = as_array(tensor, "tensor")
    if is_sparse(array) or is_sparse(getattr(array, "_meta", None)):
        raise TypeError("lazy and out would make a sparse tensor dense. Use coords.")
    dtype, mask = float_dtype(array.dtype), sliceable_mask(mask, tuple(array.shape))
    array = _in_chunks(array, "auto")
    masks = [] if mask is None else [_in_chunks(mask, array.chunks)]
    return array.map_blocks(_with_nan, dtype, *masks, meta=np.empty(0, dtype))


def _in_chunks(values: Any, chunks: Any) -> Any:
    """Any dense array as a Dask one, which is not read."""
    if isinstance(values, dask_array().Array):
        return values if chunks == "auto" else values.rechunk(chunks)
    if isinstance(values, np.memmap):  # which Dask would copy into memory
        values = StoredArray(values.__getitem__, values.shape, values.dtype, None)
    if not isinstance(values, np.ndarray | StoredArray):
        values = values if is_sparse(values) else to_numpy(values)
    meta, chunks = np.empty(0, values.dtype), _block_sizes(values, chunks)
    return dask_array().from_array(values, chunks, False, asarray=False, meta=meta)


def _with_nan(block: Any, dtype: np.dtype, mask: Any = None) -> np.ndarray:
    """A block as floats, with NaN in its gaps."""
    if exceeds_floats(np.ma.filled(block, 0)):
        raise large_integer_error("by lazy and out")
    values = with_nan(block).astype(dtype, copy=False)
    if mask is not None:
        seen = as_boolean(mask.todense() if is_sparse(mask) else mask)
        values = np.where(seen, values, dtype.type(np.nan))
    return values


def take(array: Any, rows: Rows) -> Any:
    """Some ``rows`` of some modes. A mode of length 1 is left to broadcast."""
    for mode, some in rows.items():
        if array.shape[mode] > 1:
            array = array[(*[slice(None)] * mode, some)]
    return array


def with_halo(function: Callable[[Any], Any], array: Any, mode: int) -> Any:
    """Apply a function to each block, widened along ``mode`` by its neighbours."""
    depth = {mode: min(HALO, max(array.chunks[mode]))}
    name = f"halo-{uuid4().hex}"  # or Dask would hash all that the function holds
    return array.map_overlap(function, depth, "none", meta=array._meta, name=name)


def sample_of(array: Any, along: int | None) -> tuple[np.ndarray, Rows]:
    """Cut the mode ``along``, or else the longest ones, to a few stretches.

    Returns the sample and each mode's rows. It has a negative value if the data has.
    """
    sides, rows = list(array.shape), {}
    while math.prod(sides) > block_cells(SAMPLE_CELLS):
        mode = int(np.argmax(sides)) if along is None else along
        sides[mode] = int(0.95 * sides[mode])
    for mode, (length, side) in enumerate(zip(array.shape, sides, strict=True)):
        stretch = np.arange(side) * _STRETCHES // side
        rows[mode] = np.arange(side) + stretch * (length - side) // (_STRETCHES - 1)
    sample = take(array, rows).compute()
    if not (sample < 0).any() and (array < 0).any():
        cell = np.unravel_index((array < 0).argmax().compute(), array.shape)
        rows = {mode: np.union1d(some, cell[mode]) for mode, some in rows.items()}
    if along is not None and sample.size < array.size:
        rows[along] = np.union1d(rows[along], _rows_of_missed(array, sample, along))
    grown = sample.shape != tuple(map(len, rows.values()))
    return take(array, rows).compute() if grown else sample, rows


def _rows_of_missed(array: Any, sample: np.ndarray, along: int) -> np.ndarray:
    """The stretches that best show the slices of other modes that ``sample`` lacks."""
    da, width = dask_array(), max(sample.shape[along] // _MORE_STRETCHES, 1)
    found = []
    for mode in other_modes(array.ndim, along):
        shown = slice_counts(sample, mode)
        if len(missed := np.flatnonzero(shown < FEWEST_SLICES / 10)):
            seen = ~da.isnan(take(array, {mode: missed}))
            counts = da.einsum(seen * 1, range(array.ndim), [along, mode])
            counts = da.coarsen(np.sum, counts, {0: width}, trim_excess=True)
            found.append(da.where(counts.any(0), counts.argmax(0), -1))
    votes = Counter(int(best) for part in da.compute(*found) for best in part)
    del votes[-1]  # slices that are never seen
    starts = width * np.array([*dict(votes.most_common(_MORE_STRETCHES))], int)
    return np.add.outer(starts, np.arange(width)).ravel()


def check_out(out: Any, given: Any, tensor: Any, mask: Any) -> tuple[Any, Alignment]:
    """The array inside ``out``, and how to bring the Dask array ``given`` to its order.

    Refuses whatever is already plain to see, so that no work is wasted.
    """
    array = bare_mask(out) if is_instance(out, "xarray", "DataArray") else out
    is_array = isinstance(getattr(array, "dtype", None), np.dtype)
    writable = is_array and hasattr(array, "__setitem__")
    if not writable or labels_of(array) or isinstance(array, dask_array().Array):
        raise TypeError(
            "out must be an array that can be written to, such as a Zarr, HDF5 or "
            f"memory-mapped one, not this {type(out).__name__}. For a file that xarray "
            "opened, pass the file's own array; for a Dask array, pass lazy=True."
        )
    if array.dtype.kind != "f":
        raise TypeError(f"out must hold floats, not {array.dtype}.")
    order = _order_of(labels_of(tensor), labels_of(out), given.ndim)
    if tuple(array.shape) != (shape := order.apply_to_array(given).shape):
        raise ValueError(f"out has shape {array.shape}, but the tensor has {shape}.")
    for source in (tensor, mask):
        cells = as_array(source, "tensor")
        in_memory = isinstance(array, np.ndarray) and isinstance(cells, np.ndarray)
        if np.shares_memory(array, cells) if in_memory else array is source:
            raise ValueError("out must not be the tensor or its mask. Pass a new one.")
    _check_exact(array, given)
    first = (slice(1),) * len(shape)
    try:
        array[first] = array[first]
    except Exception as error:  # each library has its own
        raise ValueError("out cannot be written to. Open it for writing.") from error
    folder, needed = tempfile.gettempdir(), given.nbytes + given.size
    if needed > shutil.disk_usage(folder).free:
        raise OSError(
            f"out is written from a temporary copy of {needed / 1e9:,.1f} GB, for "
            f"which {folder} has no room. Set TMPDIR to a folder that has."
        )
    return array, order


def _order_of(ours: Labels | None, theirs: Labels | None, n_modes: int) -> Alignment:
    """Match ``out`` by label if it has any, and otherwise by position."""
    has_coords = theirs and any(coords is not None for coords in theirs.coords)
    if ours and theirs and (has_coords or set(ours.dims) & set(theirs.dims)):
        try:
            return alignment(ours, theirs, "tensor")
        except ValueError as error:
            raise ValueError(f"out has other labels. {error}") from None
    return Alignment(tuple(range(n_modes)), {})


def _check_exact(array: Any, given: Any) -> None:
    """Refuse a store whose packing or dtype would change observed cells."""
    attrs = getattr(array, "attrs", {})
    for name, neutral in PACKING.items():
        if name in attrs and np.ravel(attrs[name])[0] != neutral:
            raise ValueError(
                f"out has the attribute {name}, but the fill is not packed. Remove it."
            )
    rounded = (given.astype(array.dtype) != given) & ~np.isnan(given)
    if not np.can_cast(given.dtype, array.dtype) and rounded.any().compute():
        raise ValueError(
            f"out holds {array.dtype}, which would change observed cells. Make it "
            f"{given.dtype}."
        )


def write(array: Any, filled: Any, given: Any) -> None:
    """Put the fill of ``given`` in ``array``. If that fails, keep it in a file."""
    with contextlib.ExitStack() as cleanup:
        folder = Path(tempfile.mkdtemp(prefix="tensorly-mdtd-"))
        cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
        _stage(filled, folder / "filled.npy")
        _stage(~np.isnan(given), folder / "observed.npy")
        removal = cleanup.pop_all()  # from now on it may be the data's only whole copy
    try:
        places = dask_array().core.slices_from_chunks(_block_sizes(array))
        for place in places:
            array[place] = np.array(np.load(folder / "filled.npy", "r")[place])
            if place == places[0]:  # a lossy store should spoil no more than this
                _verify(array, place, folder)
        if hasattr(array, "flush"):
            array.flush()
        for place in places:
            _verify(array, place, folder)
    except BaseException as error:
        error.add_note(
            message := "out is only partly written, so do not use it. The whole fill, "
            f"with every observed cell, is kept in {folder / 'filled.npy'}."
        )
        with contextlib.suppress(UserWarning):  # which must not hide the cause
            warn(message)
        raise
    removal.close()


def _stage(values: Any, path: Path) -> None:
    """Save a Dask array in batches. Only this process writes: others may be remote."""
    np.lib.format.open_memmap(path, "w+", values.dtype, values.shape)
    places = dask_array().core.slices_from_chunks(values.chunks)
    blocks = values.to_delayed().ravel()
    n_cells = 4 * block_cells() if runs_locally() else machine_memory() // 64
    step = max(n_threads(), n_cells * len(blocks) // values.size)
    for start in range(0, len(blocks), step):
        done = require("dask", "dask").compute(*blocks[start : start + step])
        for place, block in zip(places[start:], done, strict=False):
            np.load(path, "r+")[place] = block  # a lasting map would stay in memory
        del done


def _verify(array: Any, place: tuple[slice, ...], folder: Path) -> None:
    """Read a block of ``array`` as any tensor is read, and compare it with the fill."""
    found = with_nan(as_array(array, "out")[place])
    wanted = np.load(folder / "filled.npy", "r")[place]
    if np.array_equal(found, wanted):
        return
    observed = np.load(folder / "observed.npy", "r")[place]
    slack = _ROUNDING * np.abs(np.nan_to_num(wanted)).max()
    same = np.isclose(found, wanted, 0, slack * ~observed, equal_nan=True)
    if not same.all():
        cell = np.unravel_index(same.argmin(), same.shape)
        index = tuple(int(i + s.start) for i, s in zip(cell, place, strict=True))
        raise ValueError(
            f"out does not keep what is written to it: cell {index} reads back as "
            f"{found[cell]}, not {wanted[cell]}. Use an array with no lossy filter, "
            "scale factor or valid range, and with NaN for missing cells."
        )
