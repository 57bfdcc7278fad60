"""A tensor in chunks, in a file or a Dask array: every term is summed over them."""

import functools
import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias
from uuid import uuid4

import numpy as np

from .._backend.algebra import Factors
from .._backend.arrays import Tensor, float_context, is_single, to_backend
from .._backend.resources import machine_memory
from .._base.utils import cached_property, is_instance, require
from .._labels.formats import is_sparse
from .dense import dense_data
from .interface import Bases, Data, Rule, Summary, shared_mttkrp

# The start and stop of a chunk along each mode.
Region: TypeAlias = tuple[tuple[int, int], ...]
# A function of a chunk or the name of a method, and its further arguments. A list among
# them holds an array for each mode, of which a chunk gets its own rows.
Call: TypeAlias = tuple[Any, ...]
# Makes data in memory from a chunk's values and its mask.
Opener: TypeAlias = Callable[[Any, Any], Data]

# Small enough to stay in the processor's cache between the passes over a chunk.
BLOCK_CELLS = 2**21
_FAN_IN = 16  # of the tree in which Dask adds up results


class _Task:
    """Calls to make in turn on one chunk, which Dask neither searches nor hashes."""

    def __init__(self, calls: Iterable[Call], region: Region) -> None:
        def cut(arrays: list) -> list:
            pairs = zip(arrays, region, strict=True)
            return [a if a is None else a[start:stop] for a, (start, stop) in pairs]

        self._calls: Any = [
            [cut(a) if type(a) is list else a for a in c] for c in calls
        ]

    def run(self, chunk: Any) -> Any:
        """Give the matrices the chunk's precision, and make the calls."""
        context = chunk.context

        def convert(arrays: list) -> list:
            return [to_backend(a, context) if np.ndim(a) == 2 else a for a in arrays]

        for function, *given in self._calls:
            if isinstance(function, str):
                function = getattr(type(chunk), function)
            arguments = (convert(a) if type(a) is list else a for a in given)
            chunk = function(chunk, *arguments)
        return chunk


class FileChunks:
    """Reads each chunk when it is needed, and keeps none unless it is the only one."""

    is_sparse = False

    def __init__(self, array: Any, mask: Any, open_chunk: Opener) -> None:
        self.array, self.mask, self.open = array, mask, open_chunk
        self.largest_projection = machine_memory() // 64  # in cells
        # Chunks are contiguous, or made of whole chunks of the file's own.
        shape, order = tuple(map(int, array.shape)), len(array.shape)
        steps = [*map(min, getattr(array, "chunks", None) or [1] * order, shape)]
        strides = getattr(array, "strides", range(order, 0, -1))
        for mode in sorted(range(order), key=lambda mode: abs(strides[mode])):
            multiple = max(1, BLOCK_CELLS // math.prod(steps))
            steps[mode] = min(shape[mode], steps[mode] * multiple)
        edges = ([*range(0, n, step), n] for n, step in zip(shape, steps, strict=True))
        self.regions = list(itertools.product(*map(itertools.pairwise, edges)))

    def reduce(self, tasks: Sequence[_Task], keys: Sequence[Any], keep: bool) -> dict:
        """Run a task on each chunk, and add up the results by key."""
        totals: dict[Any, Any] = {}
        for region, task, key in zip(self.regions, tasks, keys, strict=True):
            place = tuple(slice(*ends) for ends in region)
            part = self.array[place]
            part = part if np.ma.isMaskedArray(part) else np.asarray(part)
            if len(self.regions) == 1:
                self.array = part
            mask = None if self.mask is None else self.mask[place]
            result = task.run(self.open(part, mask))
            totals[key] = totals[key] + result if key in totals else result
        return totals


class DaskChunks:
    """Runs tasks through Dask's current scheduler, which also redoes lost work."""

    def __init__(self, array: Any, mask: Any, open_chunk: Opener) -> None:
        self.array, self.mask, self.open = array, mask, open_chunk
        self.is_sparse = is_sparse(array._meta)
        # The projection travels to the client, and sparse data is small already.
        self.largest_projection = 0 if self.is_sparse else 2**24
        chunks = array.to_delayed().ravel()
        masks = [None] * len(chunks)
        if mask is not None:
            if not is_instance(mask, "dask.array", "Array"):
                from_array = require("dask.array", "dask").from_array
                mask = from_array(mask, array.chunks, asarray=False, name=False)
            masks = mask.rechunk(array.chunks).to_delayed().ravel()
        edges = (itertools.accumulate(lengths, initial=0) for lengths in array.chunks)
        regions = itertools.product(*map(itertools.pairwise, edges))
        parts = zip(regions, chunks, masks, strict=True)
        filled = [p for p in parts if all(start < stop for start, stop in p[0])]
        self.regions = [region for region, *_ in filled]
        self._chunks = _delay_each(open_chunk, [pair for _, *pair in filled])
        self._is_kept = False

    def reduce(self, tasks: Sequence[_Task], keys: Sequence[Any], keep: bool) -> dict:
        """As for a file. A cluster may ``keep`` the chunks on its workers."""
        dask, groups = require("dask", "dask"), defaultdict(list)
        if keep and not self._is_kept and not runs_locally():
            self._chunks, self._is_kept = dask.persist(*self._chunks), True
        results = _delay_each(_Task.run, zip(tasks, self._chunks, strict=True))
        for key, result in zip(keys, results, strict=True):
            groups[key].append(result)
        add = dask.delayed(functools.reduce)
        for parts in groups.values():
            while len(parts) > 1:
                starts = range(0, len(parts), _FAN_IN)
                parts[:] = [add(operator.add, parts[i : i + _FAN_IN]) for i in starts]
        totals = dask.compute(*(total for (total,) in groups.values()))
        return dict(zip(groups, totals, strict=True))


def _delay_each(function: Callable[..., Any], calls: Iterable[Any]) -> Sequence[Any]:
    """Delay one call per chunk, as a task group of its own.

    Dask spreads a group that looks large beside its inputs over all workers, which
    would move the chunks.
    """
    delayed = require("dask", "dask").delayed(function)
    name = f"{function.__name__}-{uuid4().hex}"
    return [delayed(*call, dask_key_name=(name, i)) for i, call in enumerate(calls)]


def runs_locally() -> bool:
    """Whether no cluster is in use, so that kept chunks would fill this process."""
    owner = getattr(require("dask.base", "dask").get_scheduler(), "__self__", None)
    return not is_instance(owner, "distributed", "Client")


@dataclass(frozen=True)
class _Survey:
    """What a first pass learns of a chunk; ``+`` joins the surveys of two."""

    n_observed: int
    norm: float
    core: Any = 0.0  # its projection, if that is wanted and it has one

    @classmethod
    def of(cls, chunk: Data, bases: Bases | None) -> "_Survey":
        """Count and measure the observed cells, projecting them on the way."""
        if bases is None or not (chunk.complete and math.isfinite(chunk.norm)):
            return cls(chunk.n_observed, chunk.norm)
        return cls(chunk.n_observed, chunk.norm, chunk.project(bases).astype(float))

    def __add__(self, other: "_Survey") -> "_Survey":
        count, core = self.n_observed + other.n_observed, self.core + other.core
        return _Survey(count, math.hypot(self.norm, other.norm), core)


def _pick(chunk: Any, picked: list[np.ndarray]) -> np.ndarray:
    """A dense chunk's values at the rows that are flagged, with NaN in the gaps."""
    cells = np.ix_(*picked)
    seen = chunk.complete or chunk.observed[cells]
    return np.where(seen, chunk.given[cells].astype(chunk.home.dtype), np.nan)


def _assemble(parts: dict[Region, np.ndarray], axes: Sequence[int]) -> np.ndarray:
    """Join arrays that are keyed by their start and stop along each of some axes."""
    for axis in reversed(axes):
        rows = itertools.groupby(sorted(parts), lambda key: key[:-1])
        parts = {k: np.concatenate([parts[i] for i in row], axis) for k, row in rows}
    return parts[()]


class Chunked(Data):
    """Data that is read a chunk at a time. Each takes the ``steps`` as it is read."""

    passes_dominate = True

    def __init__(self, chunks: FileChunks | DaskChunks, *steps: Call) -> None:
        self._chunks, self._steps = chunks, steps
        self.shape = tuple(map(int, chunks.array.shape))
        self.home = float_context(chunks.array.dtype)

    def _reduce(
        self, modes: Sequence[int], *calls: Call, keep: bool = True
    ) -> dict[Region, Any]:
        """Make calls on every chunk, and add up the results over all other modes."""
        regions = self._chunks.regions
        tasks = [_Task(calls, region) for region in regions]
        keys = [tuple(region[mode] for mode in modes) for region in regions]
        return self._chunks.reduce(tasks, keys, keep)

    def _total(self, mode: int | None, *calls: Call) -> np.ndarray:
        """The same in float64. With a ``mode``, results have a row for each slice."""
        modes = [] if mode is None else [mode]
        parts = self._reduce(modes, *calls, (np.asarray, float))
        return _assemble(parts, range(len(modes)))

    def _survey(self, bases: Bases | None = None) -> dict[Region, _Survey]:
        """Set the count and the norm, and return the surveys by the modes that stay."""
        modes = [mode for mode, basis in enumerate(bases or ()) if basis is None]
        call = _Survey.of, bases and list(bases)
        surveys = self._reduce(modes, *self._steps, call, keep=bases is None)
        self.n_observed = sum(survey.n_observed for survey in surveys.values())
        self.norm = math.hypot(*(survey.norm for survey in surveys.values()))
        return surveys

    def __getattr__(self, name: str) -> Any:
        # Counting is put off, so that it can share the projection's pass.
        if name not in ("n_observed", "norm"):
            raise AttributeError(name)
        self._survey()
        return vars(self)[name]

    @cached_property
    def summary(self) -> Summary:
        return self._reduce([], *self._steps, (getattr, "summary"))[()]

    def gains_by_projection(self, shape: tuple[int, ...], rank: int) -> bool:
        return math.prod(shape) <= min(self.size // 2, self._chunks.largest_projection)

    def compress(self, bases: Bases) -> Tensor | None:
        cores = {key: survey.core for key, survey in self._survey(bases).items()}
        if not (self.complete and math.isfinite(self.norm)):
            return None
        modes = [mode for mode, basis in enumerate(bases) if basis is None]
        return to_backend(_assemble(cores, modes), self.context)

    def _then(self, *step: Any) -> Data:
        """The data whose chunks take one more step, which leaves the mask alone."""
        data = Chunked(self._chunks, *self._steps, step)
        data.n_observed = self.n_observed
        return data

    def divide(self, divisor: float) -> Data:
        return self._then("divide", divisor)

    def map(self, rule: Rule, model: Factors) -> Data:
        return self._then("map", rule, list(model))

    def sums(self, rule: Rule, model: Factors) -> list[Tensor]:
        return self._total(None, *self._steps, ("sums", rule, list(model))).tolist()

    def mttkrp(
        self, factors: Factors, mode: int, fill: Factors | None = None
    ) -> Tensor:
        def read(factors: Factors, mode: int) -> Tensor:
            call = "mttkrp", list(factors), mode, fill and list(fill)
            return to_backend(self._total(mode, *self._steps, call), self.context)

        return read(factors, mode) if fill else shared_mttkrp(self, read, factors, mode)

    def mask_mttkrp(self, factors: Factors, mode: int) -> Tensor:
        if self.complete:
            return super().mask_mttkrp(factors, mode)
        result = self._total(mode, ("mask_mttkrp", list(factors), mode))
        return to_backend(result, self.context)

    def row_grams(self, factors: Factors, mode: int) -> Tensor:
        result = self._total(mode, ("row_grams", list(factors), mode))
        return to_backend(result, self.context)

    def squared_error(self, model: Factors) -> float:
        return float(self._total(None, *self._steps, ("squared_error", list(model))))

    def precise_squared_error(self, model: Factors) -> float | None:
        # In float64, the last digits are not worth another read.
        return super().precise_squared_error(model) if is_single(self.context) else None

    def slice_errors(self, model: Factors, mode: int) -> np.ndarray:
        return self._total(mode, *self._steps, ("slice_errors", list(model), mode))

    def cells_beyond(self, model: Factors, threshold: float) -> np.ndarray:
        return self.find_cells(lambda c, m: c.cells_beyond(m, threshold), model)

    def find_cells(self, find: Callable[..., np.ndarray], model: Factors) -> np.ndarray:
        found = self._reduce(range(len(model)), *self._steps, (find, list(model)))
        return np.hstack([cells + np.array(r)[:, :1] for r, cells in found.items()])

    def sample(self, rows: Sequence[np.ndarray]) -> Data:
        chunks, modes = self._chunks, range(len(rows))
        if chunks.is_sparse:
            arrays = require("dask", "dask").compute(chunks.array, chunks.mask)
            whole = _Task(self._steps, tuple((0, length) for length in self.shape))
            return replace(whole.run(chunks.open(*arrays)), home=self.home)
        picked = [np.isin(np.arange(self.shape[mode]), rows[mode]) for mode in modes]
        parts = self._reduce(modes, *self._steps, (_pick, picked))
        return dense_data(_assemble(parts, modes), None, self.home)
