"""A list of cells, and the passes over it: by compiled kernels, or else by NumPy."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from .._backend.algebra import Factors, product
from .._backend.resources import map_in_threads, n_threads
from .contraction import keep_free_memory, load_kernels
from .interface import Rule, sum_terms, weighted_grams
from .tiles import aligned_copy, aligned_zeros

# The indices of some cells by mode, and their values, with the edges of any runs.
Chunk = tuple[Sequence[np.ndarray], Sequence[np.ndarray]]

# A chunk is worth a thread. A rule's temporaries stay in cache for a smaller one.
_CHUNK, _RULE_CHUNK = 2**17, 2**15
# Cells are sorted within larger chunks, whose rows of the first factor stay in cache.
_SORTED_CHUNK, _CELLS_PER_RUN = 2**18, 64
_LINE = 8  # the entries in a cache line, to which rows are padded


class Cells:
    """Cells of a tensor of the given shape. Results are NumPy arrays in float64."""

    def __init__(self, coords: np.ndarray, shape: tuple[int, ...]) -> None:
        keep_free_memory()
        self.coords, self.shape = np.ascontiguousarray(coords, np.uint32), shape
        self._by_slice = {0: self.coords}

    def __len__(self) -> int:
        return self.coords.shape[1]

    def _chunks(self, size: int = _CHUNK) -> list[slice]:
        """Cut the cells into chunks of at most this size, as many for each thread."""
        if (count := math.ceil(len(self) / size)) > 1:
            count += -count % min(count, n_threads())
        return [
            slice(len(self) * n // count, len(self) * (n + 1) // count)
            for n in range(count)
        ]

    def _evaluate(self, factors: Factors, chunk: slice) -> np.ndarray:
        """The values in a chunk of a model with padded factors."""
        coords = self.coords[:, chunk]
        if (kernels := load_kernels()) is None:
            return _khatri_rao(factors, coords).sum(axis=1)
        out, width = np.empty(coords.shape[1]), factors[0].shape[1]
        kernels.sparse_values(len(factors), width)([len(out), *coords, *factors, out])
        return out

    def values_of(self, model: Factors) -> np.ndarray:
        """The model's value in each cell."""
        factors, out = _pad(model), np.empty(len(self))

        def write(chunk: slice) -> None:
            out[chunk] = self._evaluate(factors, chunk)

        map_in_threads(write, self._chunks())
        return out

    def sums(self, rule: Rule, values: np.ndarray, model: Factors) -> np.ndarray:
        """The sums of the model's values, of their squares, and of a rule's terms."""
        factors = _pad(model)

        def add_up(chunk: slice) -> list[float]:
            return moments_and_sums(rule, values[chunk], self._evaluate(factors, chunk))

        sums = map_in_threads(add_up, self._chunks(_RULE_CHUNK))
        return np.sum(sums or [moments_and_sums(rule, values, values)], axis=0)

    def mttkrp(
        self,
        values: np.ndarray,
        factors: Factors,
        mode: int,
        rule: Rule | None = None,
        runs: list[Chunk] | None = None,
    ) -> np.ndarray:
        """The MTTKRP of ``values``, or of a rule for those and the factors' model.

        Without a rule, the kernel may read ``runs``, a sorted copy of the cells.
        """
        padded, kernels = _own_first(_pad(factors), mode), load_kernels()
        (length, width), numbers = padded[0].shape, rule.numbers if rule else ()
        kind = bool(runs), rule and rule.function, len(numbers)
        run = kernels and kernels.sparse_mttkrp(len(padded), width, *kind)
        if rule and not run:
            mapped = np.asarray(rule(values, self.values_of(factors)), float)
            return self.mttkrp(mapped, factors, mode)
        chunks = runs or [
            (_own_first(self.coords[:, c], mode), [values[c]]) for c in self._chunks()
        ]
        # Each thread has its own result, so that the cells need no sorting.
        count = max(1, min(len(chunks), len(self) // length, n_threads()))
        results = aligned_zeros((count, length, width))

        def add(thread: int) -> None:
            out, given = results[thread], np.array(numbers, float)
            for coords, cells in chunks[thread::count]:
                if run:
                    run([len(coords[0]), *coords, *padded, out, given, *cells])
                else:
                    rows = _khatri_rao(padded[1:], coords[1:])
                    np.add.at(out, coords[0], cells[0][:, None] * rows)

        map_in_threads(add, range(count))
        return results[:, :, : factors[0].shape[1]].sum(axis=0)

    def sort_into_runs(self, values: np.ndarray, mode: int) -> list[Chunk]:
        """Copy the cells into runs that share their index along ``mode``."""

        def sort(chunk: slice) -> Chunk:
            own, *others = _own_first(self.coords[:, chunk], mode)
            # NumPy sorts integers of up to 16 bits in linear time.
            own, cells = own.astype(np.min_scalar_type(self.shape[mode])), values[chunk]
            if (own[1:] < own[:-1]).any():
                order = np.argsort(own, kind="stable")
                own, cells, *others = (a.take(order) for a in (own, cells, *others))
            edges = np.r_[0, np.flatnonzero(own[1:] != own[:-1]) + 1, len(own)]
            indices = [own[edges[:-1]].astype(np.uint32), *others]
            return indices, [cells, edges.astype(np.int64)]

        size = max(_SORTED_CHUNK, _CELLS_PER_RUN * self.shape[mode])
        return map_in_threads(sort, self._chunks(size))

    def row_grams(self, factors: Factors, mode: int) -> np.ndarray:
        """Per slice, the Gram matrix of the other factors over its cells."""
        if (kernels := load_kernels()) is None:
            ones, wide = np.ones(len(self)), [f.astype(float) for f in factors]
            return weighted_grams(lambda pairs: self.mttkrp(ones, pairs, mode), wide)
        if mode not in self._by_slice:
            order = np.argsort(self.coords[mode], kind="stable")
            self._by_slice[mode] = self.coords.take(order, axis=1)
        coords, rank = _own_first(self._by_slice[mode], mode), factors[0].shape[1]
        length, width = (padded := _own_first(_pad(factors), mode))[0].shape
        out = aligned_zeros((length, rank, width))
        run = kernels.sparse_grams(len(factors), width, rank)

        def add(ends: tuple[int, int]) -> None:
            run([ends[1] - ends[0], *(c[ends[0] :] for c in coords), *padded, out])

        # Threads share the result, so no two may get cells of the same slice.
        starts = [chunk.start for chunk in self._chunks(4 * _CHUNK // rank)]
        edges = {*np.searchsorted(coords[0], coords[0][starts]).tolist(), len(self)}
        map_in_threads(add, [*itertools.pairwise(sorted(edges))])
        low, high = np.sort(np.indices((rank, rank)), axis=0)
        return out.reshape(length, -1).take(low * width + high, axis=1)

    def slice_sums(self, mode: int, values: np.ndarray | None = None) -> np.ndarray:
        """Add up ``values`` per slice, or count the cells."""
        return np.bincount(self.coords[mode], values, self.shape[mode]).astype(float)


def moments_and_sums(rule: Rule, values: np.ndarray, fitted: np.ndarray) -> list[float]:
    """The sums of ``m`` and ``m^2``, which the rule may overwrite, then its own."""
    return [fitted.sum(), fitted @ fitted, *sum_terms(rule(values, fitted))]


def _khatri_rao(factors: Factors, coords: Factors | np.ndarray) -> np.ndarray:
    """The rows of a Khatri-Rao product at some cells."""
    return product([f[indices] for f, indices in zip(factors, coords, strict=True)])


def _pad(factors: Factors) -> list[np.ndarray]:
    """Copy factors to float64, with rows of whole cache lines."""
    width = math.ceil(factors[0].shape[1] / _LINE) * _LINE
    return [aligned_copy(factor, width) for factor in factors]


def _own_first(per_mode: Factors | np.ndarray, mode: int) -> list[np.ndarray]:
    """Move one mode's item to the front, where the kernels expect it."""
    return [per_mode[mode], *per_mode[:mode], *per_mode[mode + 1 :]]
