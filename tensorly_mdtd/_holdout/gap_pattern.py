"""Choose validation cells that resemble the real gaps, from a mask of every cell."""

import itertools
import math
from collections.abc import Callable, Collection, Iterator
from functools import partial

import numpy as np

# At high orders, gaps that span many modes are treated as several smaller ones.
_MOST_SUBSETS = 64
# Enough to judge by, while the rest still resembles the whole.
_SCATTERED_SHARE, _CLUSTERED_SHARE = 0.1, 0.2
# More single cells would hardly sharpen an error, and are better learned from.
_ENOUGH_SCATTERED = 100_000
# Gaps cluster along an axis if the next cell is missing this much more than by chance.
CLUSTERED = 0.25
# Patches are copied from the mask itself, if it has this many runs to copy.
_MANY_RUNS = 30
# Even a rare kind of gap gets a few runs, if that hides no more than this share.
_FEWEST_RUNS, _SPARED_SHARE = 3, 0.03

Recipe = Callable[[np.random.RandomState], np.ndarray]


class GapPattern:
    """The kinds of gap in a mask: single cells, runs, patches, fibres or slices.

    A long gap is harder to fill than a lone cell, so a fair test hides cells in the
    same shapes, and weights each kind by its share of the real gaps. ``plain_modes``
    have nothing to fill an empty slice from, and ``gaps`` flags the missing cells
    that matter, if not all of them do.
    """

    def __init__(
        self,
        observed: np.ndarray,
        plain_modes: Collection[int],
        gaps: np.ndarray | None = None,
        n_non_zero: int | None = None,
    ) -> None:
        self._observed, self._plain_modes = observed, plain_modes
        gaps = ~observed if gaps is None else gaps
        found = list(_kinds_of_gap(observed, gaps, plain_modes))
        # With no gap to imitate, single cells are drawn.
        found = found or [((), np.zeros_like(observed), 1)]
        self._mix = np.array([count for *_, count in found], float)
        self._mix /= self._mix.sum()
        self._kinds = np.full(observed.shape, len(found) - 1, dtype=np.int8)
        # Zeros say little about a model, so only the other cells count as enough.
        few = min(_SCATTERED_SHARE, _ENOUGH_SCATTERED / (n_non_zero or observed.sum()))
        self._shares = np.zeros(len(found))
        for kind, (spanned, pattern, _) in reversed(list(enumerate(found))):
            np.copyto(self._kinds, kind, where=pattern)
            # Cells that are lost together say less about the error, so more are taken.
            n_axes = int(np.sum(clustering_of(pattern) > CLUSTERED))
            has_runs, spanned = n_axes > 0, spanned or self._is_large(n_axes)
            if spanned or (has_runs and observed.size < 2 * _ENOUGH_SCATTERED):
                share = _CLUSTERED_SHARE
            else:
                share = _SCATTERED_SHARE if has_runs else few
            self._shares[kind] = share * self._mix[kind] ** (0.5 if spanned else 1)
        self._recipes = [
            (kind, self._recipe(found[kind][1], self._shares[kind]))
            for kind in reversed(range(len(found)))
        ]

    def _is_large(self, n_axes: int) -> bool:
        """Whether gaps that cluster along so many axes count as whole fibres do."""
        return False

    def _recipe(self, pattern: np.ndarray, share: float) -> Recipe:
        """A way to cover about ``share`` of the array with gaps of one kind."""
        clustering = clustering_of(pattern)
        axis, lengths = _runs(pattern, clustering)
        if np.count_nonzero(clustering > CLUSTERED) > 1 and len(lengths) > _MANY_RUNS:
            return partial(_shifted_patches, pattern, clustering, share)
        return partial(scattered_runs, pattern.shape, axis, lengths, share)

    def draw(
        self, rng: np.random.RandomState
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return observed cells to hide in the same pattern, with weights and kinds.

        No slice of a plain mode is emptied, since nothing could fill it.
        """
        observed = self._observed
        kinds = np.full(observed.shape, -1, dtype=np.int8)
        for kind, recipe in self._recipes:
            np.copyto(kinds, kind, where=recipe(rng))
        hidden = _spare_slices((kinds >= 0) & observed, observed, self._plain_modes)
        if hidden.sum() < 0.01 * min(observed.sum(), _ENOUGH_SCATTERED):
            scattered = rng.random_sample(observed.shape) < _SCATTERED_SHARE
            hidden = _spare_slices(scattered & observed, observed, self._plain_modes)
        drawn = np.where(kinds < 0, self._kinds, kinds)[hidden]
        weights = self._mix[drawn] / np.bincount(drawn)[drawn]
        return np.stack(np.nonzero(hidden)), weights, drawn


def _kinds_of_gap(
    observed: np.ndarray, gaps: np.ndarray, plain_modes: Collection[int]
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
    unexplained = gaps.copy()
    for spanned in ordered:
        whole = ~observed.any(axis=spanned, keepdims=True)
        pattern = whole & unexplained.any(axis=spanned, keepdims=True)
        count = np.count_nonzero(unexplained & pattern)
        unexplained &= ~pattern
        rest = [mode for mode in modes if mode not in spanned]
        if count and not (len(rest) == 1 and rest[0] in plain_modes):
            yield spanned, np.asarray(pattern), int(count)


def clustering_of(pattern: np.ndarray) -> np.ndarray:
    """Per axis, 0 if gaps follow each other as by chance, up to 1 if they always do.

    That is ``(P(gap | the cell before is a gap) - P(gap)) / (1 - P(gap))``.
    """
    density, excess = pattern.mean(), np.zeros(pattern.ndim)
    for axis in range(pattern.ndim):
        lines = np.moveaxis(pattern, axis, 0)
        if n_gaps := np.count_nonzero(lines[:-1]):
            followed = np.count_nonzero(lines[:-1] & lines[1:]) / n_gaps
            excess[axis] = (followed - density) / max(1 - density, 1e-9)
    return excess


def _runs(pattern: np.ndarray, clustering: np.ndarray) -> tuple[int, np.ndarray]:
    """The axis along which gaps follow each other most, and their lengths there."""
    if clustering[axis := int(np.argmax(clustering))] <= CLUSTERED:
        return 0, np.ones(1, dtype=int)
    lines = np.moveaxis(pattern, axis, -1).reshape(-1, pattern.shape[axis])
    edges = np.flatnonzero(np.diff(lines, prepend=False, append=False))
    return axis, edges[1::2] - edges[::2]


def _shifted_patches(
    pattern: np.ndarray,
    clustering: np.ndarray,
    share: float,
    rng: np.random.RandomState,
) -> np.ndarray:
    """Cover about ``share`` of an array with slabs of its own gaps, moved elsewhere.

    That lays one day's clouds over another day, whatever their shape.
    """
    runs = 1 / (1 - clustering.clip(0, 0.999))
    axis = int(np.argmax(np.array(pattern.shape) / runs**2))
    slabs = np.moveaxis(pattern, axis, 0)
    width = min(math.ceil(4 * runs[axis] - 3.5), max(len(slabs) // 8, 1))
    covered, wanted = np.zeros_like(slabs), share * pattern.size
    places = rng.permutation(len(slabs) // width) * width
    for target in np.tile(places, 8):
        source = rng.randint(len(slabs) - width + 1)
        patch = slabs[source : source + width]
        covered[target : target + width] |= patch
        if (wanted := wanted - np.count_nonzero(patch)) <= 0:
            break
    return np.moveaxis(covered, 0, axis)


def scattered_runs(
    shape: tuple[int, ...],
    axis: int,
    lengths: np.ndarray,
    share: float,
    rng: np.random.RandomState,
) -> np.ndarray:
    """Cover about ``share`` of an array with runs of the given ``lengths``."""
    size, length = math.prod(shape), shape[axis]
    room = size / lengths.mean()
    fewest = min(_FEWEST_RUNS, int(_SPARED_SHARE * room))
    drawn = rng.choice(lengths, max(round(share * room), fewest))
    drawn = np.minimum(drawn, max(1, length // 2) if size == length else length)
    starts = rng.randint(size // length, size=len(drawn), dtype=np.int64) * length
    starts += rng.randint(length - drawn + 1) if len(drawn) else 0
    steps = np.arange(drawn.sum()) - np.repeat(np.cumsum(drawn) - drawn, drawn)
    covered = np.zeros(size, dtype=bool)
    covered[np.repeat(starts, drawn) + steps] = True
    others = shape[:axis] + shape[axis + 1 :]
    return np.moveaxis(covered.reshape(*others, length), -1, axis)


def _spare_slices(
    hidden: np.ndarray, observed: np.ndarray, plain_modes: Collection[int]
) -> np.ndarray:
    """Give back the hidden cells of any plain slice that would be left empty."""
    for mode in plain_modes:
        others = tuple(other for other in range(observed.ndim) if other != mode)
        hidden = hidden & (observed & ~hidden).any(axis=others, keepdims=True)
    return hidden
