"""Choose validation cells that resemble the real gaps, from a mask of every cell."""

import itertools
import math
from collections.abc import Collection, Iterator

import numpy as np

# At high orders, gaps that span many modes are treated as several smaller ones.
_MOST_SUBSETS = 64
_SCATTERED_SHARE, _CLUSTERED_SHARE = 0.1, 0.2
_ENOUGH_SCATTERED = 100_000


class GapPattern:
    """The kinds of gap in a mask: single cells, runs, whole fibres or slices."""

    def __init__(self, observed: np.ndarray, plain_modes: Collection[int]) -> None:
        self._observed, self._plain_modes = observed, plain_modes
        found = list(_kinds_of_gap(observed, plain_modes))
        found = found or [((), np.zeros_like(observed), 1)]
        n_gaps = sum(count for *_, count in found)
        self._kinds = np.full(observed.shape, len(found) - 1, dtype=np.int8)
        self._recipes = []
        for kind, (spanned, pattern, count) in reversed(list(enumerate(found))):
            np.copyto(self._kinds, kind, where=pattern)
            axis, lengths = _runs(pattern)
            # Cells that are lost together say less about the error, so more are taken.
            share = _CLUSTERED_SHARE
            if not spanned and lengths.max() == 1:
                share = min(_SCATTERED_SHARE, _ENOUGH_SCATTERED / observed.sum())
            recipe = pattern.shape, axis, lengths, share * count / n_gaps
            self._recipes.append((kind, recipe))

    def draw(
        self, rng: np.random.RandomState
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return observed cells to hide in the same pattern, with weights and kinds.

        No slice of a plain mode is emptied, since nothing could fill it.
        """
        observed = self._observed
        kinds = np.full(observed.shape, -1, dtype=np.int8)
        for kind, recipe in self._recipes:
            np.copyto(kinds, kind, where=_scatter_runs(*recipe, rng))
        hidden = _spare_slices((kinds >= 0) & observed, observed, self._plain_modes)
        if hidden.sum() < 0.01 * min(observed.sum(), _ENOUGH_SCATTERED):
            scattered = rng.random_sample(observed.shape) < _SCATTERED_SHARE
            hidden = _spare_slices(scattered & observed, observed, self._plain_modes)
        drawn = np.where(kinds < 0, self._kinds, kinds)[hidden]
        return np.stack(np.nonzero(hidden)), np.ones(len(drawn)), drawn

    def kinds_at(self, coords: np.ndarray) -> np.ndarray:
        """The kind of gap that each cell lies in; the last kind if it is observed."""
        return self._kinds[tuple(coords)]


def _kinds_of_gap(
    observed: np.ndarray, plain_modes: Collection[int]
) -> Iterator[tuple[tuple[int, ...], np.ndarray, int]]:
    """Yield the modes that a kind of gap spans, where it lies, and its cell count.

    Each missing cell belongs to the largest wholly missing sub-array through it.
    """
    modes = [mode for mode, length in enumerate(observed.shape) if length > 1]
    subsets = itertools.chain.from_iterable(
        itertools.combinations(modes, size) for size in range(len(modes))
    )
    ordered = sorted(
        itertools.islice(subsets, _MOST_SUBSETS),
        key=lambda subset: -math.prod(observed.shape[mode] for mode in subset),
    )
    unexplained = ~observed
    for spanned in ordered:
        whole = ~observed.any(axis=spanned, keepdims=True)
        pattern = whole & unexplained.any(axis=spanned, keepdims=True)
        count = np.count_nonzero(unexplained & pattern)
        unexplained &= ~pattern
        rest = [mode for mode in modes if mode not in spanned]
        if count and not (len(rest) == 1 and rest[0] in plain_modes):
            yield spanned, np.asarray(pattern), int(count)


def _runs(pattern: np.ndarray) -> tuple[int, np.ndarray]:
    """The axis along which gaps follow each other most, and their lengths there."""
    best_axis, lengths, best = 0, np.ones(1, dtype=int), 0.25
    density = pattern.mean()
    for axis, length in enumerate(pattern.shape):
        lines = np.moveaxis(pattern, axis, -1).reshape(-1, length)
        n_gaps = np.count_nonzero(lines[:, :-1])
        if n_gaps == 0:
            continue
        followed = np.count_nonzero(lines[:, :-1] & lines[:, 1:]) / n_gaps
        if (excess := (followed - density) / max(1 - density, 1e-9)) > best:
            edges = np.flatnonzero(np.diff(lines, prepend=False, append=False))
            best_axis, lengths, best = axis, edges[1::2] - edges[::2], excess
    return best_axis, lengths


def _scatter_runs(
    shape: tuple[int, ...],
    axis: int,
    lengths: np.ndarray,
    share: float,
    rng: np.random.RandomState,
) -> np.ndarray:
    """Cover about ``share`` of an array with runs of the given ``lengths``."""
    size, length = math.prod(shape), shape[axis]
    drawn = rng.choice(lengths, round(share * size / lengths.mean()))
    drawn = np.minimum(drawn, max(1, length // 2) if size == length else length)
    starts = rng.randint(size // length, size=len(drawn)) * length
    starts += rng.randint(length - drawn + 1) if len(drawn) else 0
    steps = np.arange(drawn.sum()) - np.repeat(np.cumsum(drawn) - drawn, drawn)
    covered = np.zeros(size, dtype=bool)
    covered[np.repeat(starts, drawn) + steps] = True
    others = shape[:axis] + shape[axis + 1 :]
    return np.moveaxis(covered.reshape(*others, length), -1, axis)


def _spare_slices(
    hidden: np.ndarray, observed: np.ndarray, plain_modes: Collection[int]
) -> np.ndarray:
    for mode in plain_modes:
        others = tuple(other for other in range(observed.ndim) if other != mode)
        hidden = hidden & (observed & ~hidden).any(axis=others, keepdims=True)
    return hidden
