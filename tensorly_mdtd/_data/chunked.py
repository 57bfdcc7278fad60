"""A tensor in chunks, in a file or a Dask array: every term is summed over them."""

import functools
import itertools
import math
import operator
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias
from uuid import uuid4

import numpy as np

from .._backend.algebra import Factors
from .._backend.arrays import Tensor, float_context, is_single, to_backend
from .._backend.resources import machine_memory
from .._base.utils import cached_property, is_instance, require
from .._labels.formats import is_sparse
from .in_memory import open_in_memory
from .interface import Bases, Data, Rule, Values, projected_shape

# The start and stop of a block along each mode.
Region: TypeAlias = tuple[tuple[int, int], ...]
# A method of ``Data`` by name, and its arguments. Lists hold a matrix for each mode.
Call: TypeAlias = tuple[Any, ...]


class Blocks(ABC):
    """Where the blocks are, and how to run a task on each."""

    shape: tuple[int, ...]
    dtype: np.dtype
    regions: list[Region]
    largest_projection: int  # in cells

    def sparse_whole(self) -> tuple[Any, Any] | None:
        """The tensor and its mask in memory, if its blocks are sparse."""
        return None

    @abstractmethod
    def totals(
        self,
        task: Callable[..., Any],
        arguments: Sequence[tuple[Any, ...]],
        keys: Sequence[Hashable],
        divisor: float,
        last_pass: bool = False,
    ) -> dict[Any, Any]:
        """Call ``task(block, *arguments)`` per block and add up results by key.

        ``last_pass`` says that the blocks are unlikely to be needed again.
        """


def open_block(values: Any, mask: Any, divisor: float) -> Data:
    """Wrap one block in NumPy, in the units that the solver works in."""
    data = open_in_memory(values, mask, float_context(values.dtype).in_numpy)
    return data if divisor == 1 else data.divided(divisor)


@dataclass(frozen=True)
class _Survey:
    """What one pass learns of a block; ``+`` joins the surveys of two."""

    n_observed: int
    norm: float
    core: np.ndarray | None = None

    def __add__(self, other: "_Survey") -> "_Survey":
        core = None
        if self.core is not None and other.core is not None:
            core = self.core + other.core
        norm = math.hypot(self.norm, other.norm)
        return _Survey(self.n_observed + other.n_observed, norm, core)


def _survey(block: Data, bases: Bases | None) -> _Survey:
    core = None
    if bases is not None and block.complete and math.isfinite(block.norm):
        core = block.project(_converted(bases, block)).astype(np.float64)
    return _Survey(block.n_observed, block.norm, core)


def _converted(matrices: Any, block: Data) -> Any:
    """Give a list of matrices a block's precision; leave anything else alone."""
    if not isinstance(matrices, list):
        return matrices
    return [m if m is None else to_backend(m, block.context) for m in matrices]


def _call(block: Any, *calls: Call) -> np.ndarray:
    """Make each call on the result of the one before."""
    for method, *arguments in calls:
        block = getattr(block, method)(*(_converted(a, block) for a in arguments))
    return np.asarray(block, np.float64)


def _described(block: Data) -> Values:
    return block.described


def _found(block: Data, region: Region, model: Factors, find: Any) -> list[np.ndarray]:
    return [find(block, _converted(model, block)) + np.array(region)[:, :1]]


def _sampled(
    block: Any, region: Region, rows: Sequence[np.ndarray]
) -> list[tuple[tuple[slice, ...], np.ndarray]]:
    """A dense block's place in a sample, and its values there, with NaN in the gaps."""
    place = tuple(
        slice(*np.searchsorted(some, ends))
        for some, ends in zip(rows, region, strict=True)
    )
    own = [
        some[part] - ends[0]
        for some, part, ends in zip(rows, place, region, strict=True)
    ]
    cells = np.ix_(*own)
    seen = True if block.observed is None else block.observed[cells]
    values = block.given[cells].astype(block.home.dtype)
    return [(place, np.where(seen, values, np.nan))]


def _rows(matrices: Any, region: Region) -> Any:
    """Cut one matrix per mode down to the rows that a block needs."""
    if not isinstance(matrices, list):
        return matrices
    pairs = zip(matrices, region, strict=True)
    return [m if m is None else m[start:stop] for m, (start, stop) in pairs]


class Blocked(Data):
    """Data that is read, or computed on, one block at a time."""

    def __init__(self, blocks: Blocks, divisor: float = 1.0) -> None:
        self.shape, self.home = blocks.shape, float_context(blocks.dtype)
        self._blocks, self._divisor = blocks, divisor
        self._steps: tuple[Call, ...] = ()  # that each block takes as it is read

    def __getattr__(self, name: str) -> Any:
        # Counting is put off, so that it can share the projection's pass.
        if name not in ("n_observed", "norm"):
            raise AttributeError(name)
        self._read(None)
        return getattr(self, name)

    def _read(self, bases: Bases | None) -> dict[Any, _Survey]:
        """Count and measure the observed cells, projecting them on the way."""
        regions = self._blocks.regions
        kept = [mode for mode, basis in enumerate(bases or ()) if basis is None]
        surveys = self._blocks.totals(
            _survey,
            [(_rows(bases, region),) for region in regions],
            [tuple((mode, *region[mode]) for mode in kept) for region in regions],
            self._divisor,
            last_pass=bases is not None,
        )
        self.n_observed = sum(survey.n_observed for survey in surveys.values())
        self.norm = functools.reduce(math.hypot, (s.norm for s in surveys.values()))
        return surveys

    def gains_by_projection(self, shape: tuple[int, ...], rank: int) -> bool:
        return math.prod(shape) <= min(self.size // 2, self._blocks.largest_projection)

    def compressed(self, bases: Bases) -> Tensor | None:
        shape = projected_shape(self.shape, bases)
        core = np.empty(shape)
        for key, survey in self._read(bases).items():
            if survey.core is None:
                return None
            place = [slice(None)] * len(shape)
            for mode, start, stop in key:
                place[mode] = slice(start, stop)
            core[tuple(place)] = survey.core
        return to_backend(core, self.context)

    def _total(self, method: str, mode: int | None, *arguments: Any) -> np.ndarray:
        """Add up a method's results; with a ``mode``, they have one row per slice."""
        regions, calls = self._blocks.regions, (*self._steps, (method, *arguments))
        totals = self._blocks.totals(
            _call,
            [
                tuple(tuple(_rows(a, r) for a in call) for call in calls)
                for r in regions
            ],
            [None if mode is None else region[mode] for region in regions],
            self._divisor,
        )
        if mode is None:
            return totals[None]
        return np.concatenate([totals[rows] for rows in sorted(totals)])

    def mttkrp(
        self, factors: Factors, mode: int, fill: Factors | None = None
    ) -> Tensor:
        product = self._total("mttkrp", mode, factors, mode, fill)
        return to_backend(product, self.context)

    def mask_mttkrp(self, factors: Factors, mode: int) -> Tensor:
        if self.complete:
            return super().mask_mttkrp(factors, mode)
        return to_backend(self._total("mask_mttkrp", mode, factors, mode), self.context)

    def mapped(self, rule: Rule, model: Factors) -> Data:
        return _MappedBlocks(self, ("mapped", rule, model))

    def mapped_mttkrp(self, rule: Rule, model: Factors, mode: int) -> Tensor:
        product = self._total("mapped_mttkrp", mode, rule, model, mode)
        return to_backend(product, self.context)

    def sums(self, rule: Rule, model: Factors) -> list[Tensor]:
        return self._total("sums", None, rule, model).tolist()

    def _gathered(
        self, task: Callable[..., Any], arguments: list[tuple[Any, ...]]
    ) -> Any:
        keys = [None] * len(arguments)
        return self._blocks.totals(task, arguments, keys, self._divisor)[None]

    @cached_property
    def described(self) -> Values:
        return self._gathered(_described, [()] * len(self._blocks.regions))

    def cells_beyond(self, model: Factors, threshold: float) -> np.ndarray:
        return self.cells_found(lambda b, m: b.cells_beyond(m, threshold), model)

    def cells_found(
        self, find: Callable[..., np.ndarray], model: Factors
    ) -> np.ndarray:
        regions = self._blocks.regions
        arguments = [(region, _rows(model, region), find) for region in regions]
        return np.hstack(self._gathered(_found, arguments))

    def sample(self, rows: Sequence[np.ndarray]) -> Data:
        if (whole := self._blocks.sparse_whole()) is not None:
            data = open_in_memory(*whole)
            return data if self._divisor == 1 else data.divided(self._divisor)
        parts = self._gathered(_sampled, [(r, rows) for r in self._blocks.regions])
        values = np.empty(tuple(map(len, rows)), parts[0][1].dtype)
        for place, part in parts:
            values[place] = part
        return open_in_memory(values)

    def row_grams(self, factors: Factors, mode: int) -> Tensor:
        return to_backend(self._total("row_grams", mode, factors, mode), self.context)

    def squared_error(self, model: Factors) -> float:
        return float(self._total("squared_error", None, model))

    def precise_squared_error(self, model: Factors) -> float | None:
        # In float64, the last digits are not worth another read.
        if not is_single(self.context):
            return None
        return float(self._total("precise_squared_error", None, model))

    def slice_errors(self, model: Factors, mode: int) -> np.ndarray:
        return self._total("slice_errors", mode, model, mode)

    def slice_counts(self, mode: int) -> np.ndarray:
        if self.complete:
            return super().slice_counts(mode)
        return self._total("slice_counts", mode, mode)

    def divided(self, divisor: float) -> Data:
        return Blocked(self._blocks, self._divisor * divisor)


class _MappedBlocks(Blocked):
    """Data whose blocks take a further step each time that they are read."""

    def __init__(self, data: Blocked, step: Call) -> None:
        super().__init__(data._blocks, data._divisor)
        self._original, self.n_observed = data, data.n_observed
        self._steps = *data._steps, step

    def _read(self, bases: Bases | None) -> dict[Any, _Survey]:
        nothing = [np.zeros((length, 1)) for length in self.shape]
        self.norm = math.sqrt(self.squared_error(nothing))
        return {}

    def row_grams(self, factors: Factors, mode: int) -> Tensor:
        return self._original.row_grams(factors, mode)

    def divided(self, divisor: float) -> Data:
        return _MappedBlocks(self, ("divided", divisor))


# Small enough to stay in the processor's cache between the passes over a block.
BLOCK_CELLS = 2**21


class FileBlocks(Blocks):
    """Reads each block when it is needed, and keeps none unless it is the only one."""

    def __init__(self, array: Any, mask: Any) -> None:
        self._array, self._mask = array, mask
        self.shape, self.dtype = tuple(map(int, array.shape)), array.dtype
        self.regions = _regions(array)
        self.largest_projection = machine_memory() // 64

    def totals(
        self,
        task: Callable[..., Any],
        arguments: Sequence[tuple[Any, ...]],
        keys: Sequence[Hashable],
        divisor: float,
        last_pass: bool = False,
    ) -> dict[Any, Any]:
        totals: dict[Any, Any] = {}
        for region, extra, key in zip(self.regions, arguments, keys, strict=True):
            place = tuple(slice(*bounds) for bounds in region)
            mask = None if self._mask is None else self._mask[place]
            part = self._array[place]
            part = part if np.ma.isMaskedArray(part) else np.asarray(part)
            if len(self.regions) == 1:
                self._array = part
            result = task(open_block(part, mask, divisor), *extra)
            totals[key] = totals[key] + result if key in totals else result
        return totals


def _regions(array: Any) -> list[Region]:
    """Cut the array into blocks that are contiguous, or made of whole chunks."""
    shape, order = array.shape, len(array.shape)
    chunks = getattr(array, "chunks", None) or [1] * order
    lengths = [min(pair) for pair in zip(chunks, shape, strict=True)]
    strides = getattr(array, "strides", range(order, 0, -1))
    for mode in sorted(range(order), key=lambda mode: abs(strides[mode])):
        multiple = max(1, BLOCK_CELLS // math.prod(lengths))
        lengths[mode] = min(shape[mode], lengths[mode] * multiple)
    cuts = [
        [(start, min(start + step, length)) for start in range(0, length, step)]
        for length, step in zip(shape, lengths, strict=True)
    ]
    return list(itertools.product(*cuts))


_FAN_IN = 16


class DaskBlocks(Blocks):
    """Runs tasks through Dask's current scheduler, which also redoes lost work."""

    def __init__(self, array: Any, mask: Any) -> None:
        self._dask = require("dask", "dask")
        self.shape, self.dtype = tuple(map(int, array.shape)), array.dtype
        cuts = [
            itertools.pairwise(itertools.accumulate(lengths, initial=0))
            for lengths in array.chunks
        ]
        chunks = array.to_delayed().ravel()
        masks = [None] * len(chunks)
        if mask is not None:
            masks = _chunked_like(mask, array).to_delayed().ravel()
        parts = zip(itertools.product(*cuts), chunks, masks, strict=True)
        held = [part for part in parts if all(start < stop for start, stop in part[0])]
        self.regions = [region for region, *_ in held]
        self._chunks = [pair for _, *pair in held]
        self._opened: dict[float, Sequence[Any]] = {}
        self._sparse = (array, mask) if is_sparse(array._meta) else ()
        # The projection travels to the client, and sparse data is small already.
        self.largest_projection = 0 if self._sparse else 2**24

    def sparse_whole(self) -> tuple[Any, Any] | None:
        return self._dask.compute(*self._sparse) if self._sparse else None

    def _each(
        self, function: Callable[..., Any], calls: Iterable[Sequence[Any]]
    ) -> list[Any]:
        """Delay one call per block, as a task group of its own.

        Dask spreads a group that looks large beside its inputs over all workers,
        which would move the blocks.
        """
        delayed = self._dask.delayed(function)
        name = f"{function.__name__}-{uuid4().hex}"
        return [delayed(*call, dask_key_name=(name, i)) for i, call in enumerate(calls)]

    def _blocks(self, divisor: float, keep: bool) -> Sequence[Any]:
        if divisor in self._opened:
            return self._opened[divisor]
        blocks = self._each(open_block, [(*pair, divisor) for pair in self._chunks])
        if not keep or runs_locally():
            return blocks
        self._opened = {divisor: self._dask.persist(*blocks)}
        return self._opened[divisor]

    def totals(
        self,
        task: Callable[..., Any],
        arguments: Sequence[tuple[Any, ...]],
        keys: Sequence[Hashable],
        divisor: float,
        last_pass: bool = False,
    ) -> dict[Any, Any]:
        delayed, groups = self._dask.delayed, defaultdict(list)
        blocks = self._blocks(divisor, keep=not last_pass)
        jobs = zip(blocks, (_Job(task, extra) for extra in arguments), strict=True)
        for key, result in zip(keys, self._each(_on_block, jobs), strict=True):
            groups[key].append(result)
        sums = []
        for parts in groups.values():
            while len(parts) > 1:
                starts = range(0, len(parts), _FAN_IN)
                parts = [delayed(_add)(*parts[i : i + _FAN_IN]) for i in starts]
            sums.append(parts[0])
        return dict(zip(groups, self._dask.compute(*sums), strict=True))


class _Job:
    """A task with its arguments, which Dask neither searches nor hashes."""

    def __init__(self, task: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._task, self._arguments = task, arguments

    def __call__(self, block: Any) -> Any:
        return self._task(block, *self._arguments)


def _on_block(block: Any, job: _Job) -> Any:
    return job(block)


def _add(*parts: Any) -> Any:
    return functools.reduce(operator.add, parts)


def runs_locally() -> bool:
    """Whether no cluster is in use, so that kept chunks would fill this process."""
    scheduler = require("dask.base", "dask").get_scheduler()
    owner = getattr(scheduler, "__self__", None)
    return not is_instance(owner, "distributed", "Client")


def _chunked_like(mask: Any, array: Any) -> Any:
    dask_array = require("dask.array", "dask")
    if isinstance(mask, dask_array.Array):
        return mask.rechunk(array.chunks)
    return dask_array.from_array(mask, chunks=array.chunks, asarray=False, name=False)
