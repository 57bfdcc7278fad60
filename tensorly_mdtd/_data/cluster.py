"""Blocks that are the chunks of a Dask array, left where they are."""

import functools
import itertools
import operator
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any
from uuid import uuid4

from .._api.optional import is_instance, require
from .._containers.sparse import is_sparse
from .blocked import Blocks, open_block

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
