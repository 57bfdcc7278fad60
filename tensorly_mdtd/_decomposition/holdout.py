"""Hold out observed cells in patterns that resemble the real gaps."""

import functools
import itertools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._backend.arrays import to_numpy
from .._data.observations import Observations
from .._data.weighted import weights_at
from .._labels.formats import cell_keys, isin_cells
from .._model.cp_tensor import cp_values_at
from .._solver.state import State
from .inputs import Inputs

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


# Together the kinds hide no more than this, or what is left would be another problem.
_MOST_HIDDEN = 0.25
# No one piece may use up more than this share of the cells to hide.
_LARGEST_RUN, _LARGEST_PATCH = 1 / 2, 1 / 4
# Runs of about one length are always hidden if they hold this share of their kind.
_NOTABLE = 0.05


class AnchoredPattern(GapPattern):
    """Also imitates what a fill needs and a model does not: long outages, and ends."""

    def _is_large(self, n_axes: int) -> bool:
        return n_axes > 1

    def _recipe(self, pattern: np.ndarray, share: float) -> Recipe:
        spanned = tuple(m for m, n in enumerate(pattern.shape) if n == 1)
        seen = np.asarray(self._observed.any(axis=spanned, keepdims=True))
        quota = share * min(1, _MOST_HIDDEN / self._shares.sum()) * seen.sum()
        clustering = clustering_of(pattern)
        if np.count_nonzero(clustering > CLUSTERED) > 1:
            return lambda rng: _patches(pattern, seen, quota, rng)
        return lambda rng: _anchored_runs(pattern, clustering, seen, quota, rng)


def _patches(
    pattern: np.ndarray,
    seen: np.ndarray,
    quota: float,
    rng: np.random.RandomState,
) -> np.ndarray:
    """Copy boxes of the gaps, such as parts of a cloud, onto ``quota`` seen cells."""
    # A large patch has cells of several kinds, so its shape is that of all the gaps.
    clustering, is_patchy = clustering_of(~seen), clustering_of(pattern) > CLUSTERED
    runs = 1 / (1 - clustering.clip(0, 0.999))
    sides = np.where(is_patchy, np.minimum(4 * runs, pattern.shape), 1)
    while sides.prod() > max(_LARGEST_PATCH * quota, 1):
        sides[np.argmax(sides)] *= 0.9
    sides, covered = np.ceil(sides).astype(int), np.zeros(pattern.shape, bool)
    pools = np.flatnonzero(pattern), np.flatnonzero(seen)

    def box(pool: np.ndarray) -> tuple[slice, ...]:
        centre = np.unravel_index(pool[rng.randint(len(pool))], pattern.shape)
        first = np.clip(centre - sides // 2, 0, pattern.shape - sides)
        return tuple(map(slice, first, first + sides))

    # A box may miss every seen cell, so the tries are limited.
    for _ in range(100 * math.ceil(quota / sides.prod())):
        source, target = map(box, pools)
        new = ~seen[source] & seen[target] & ~covered[target]
        covered[target] |= new
        if (quota := quota - np.count_nonzero(new)) <= 0:
            break
    return covered


def _anchored_runs(
    pattern: np.ndarray,
    clustering: np.ndarray,
    seen: np.ndarray,
    quota: float,
    rng: np.random.RandomState,
) -> np.ndarray:
    """Cover about ``quota`` seen cells with runs like the gaps'.

    A run that began or ended its line does so again, as nothing lies beyond it.
    """
    axis = int(np.argmax(clustering))
    lines, gaps = (
        np.moveaxis(a, axis, -1).reshape(-1, seen.shape[axis]) for a in (seen, pattern)
    )
    length, lengths, sides = lines.shape[1], np.ones(1, int), np.zeros(1, int)
    if clustering[axis] > CLUSTERED:
        edges = np.flatnonzero(np.diff(gaps, prepend=False, append=False)) % (
            length + 1
        )
        lengths = edges[1::2] - edges[::2]
        sides = 1 * (edges[1::2] == length) - (edges[::2] == 0)
    longest = max(
        min(_LARGEST_RUN * quota * lines[lines.any(1)].size / lines.sum(), length / 2),
        1,
    )
    drawn = _representative(
        lengths, sides, quota, longest, lines[lines.any(1)].mean(), rng
    )
    lengths, sides = np.minimum(lengths[drawn], int(longest)), sides[drawn]
    pool = np.flatnonzero(lines)
    rows, anchors = np.divmod(
        rng.choice(pool, len(drawn), len(drawn) > len(pool)), length
    )
    first, last = lines.argmax(axis=1), length - lines[:, ::-1].argmax(axis=1)
    within = anchors - (rng.random_sample(len(drawn)) * lengths).astype(int)
    starts = np.choose(sides + 1, [first[rows], within, last[rows] - lengths])
    starts = rows * length + starts.clip(0, length - lengths)
    steps = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    covered = np.zeros(lines.size, bool)
    covered[np.repeat(starts, lengths) + steps] = True
    return np.moveaxis(covered.reshape(np.moveaxis(seen, axis, -1).shape), -1, axis)


def _representative(
    lengths: np.ndarray,
    sides: np.ndarray,
    quota: float,
    longest: float,
    density: float,
    rng: np.random.RandomState,
) -> np.ndarray:
    """Draw from each class of runs, by length and side, its share of the ``quota``."""
    classes, drawn = 3 * (np.log2(lengths) // 2) + sides, []
    for members in (np.flatnonzero(classes == one) for one in np.unique(classes)):
        share = lengths[members].sum() / lengths.sum()
        # A run hides its anchor, and whichever of its other cells are seen.
        size = 1 + density * (np.minimum(lengths[members], longest).mean() - 1)
        count = int(share * quota / size + rng.random_sample())
        drawn.append(
            rng.choice(members, max(count, int(share >= _NOTABLE)) * int(quota >= 1))
        )
    return np.concatenate(drawn)


# A tenth is held out, up to a count beyond which errors hardly get sharper.
_SHARE, _ENOUGH = 0.1, 200_000


class SparsePattern:
    """Hides single cells (kind 0), and whole slices of a mode m that has empty ones.

    Those slices are of kind m + 1. Other shapes of gap would need a mask to find.
    """

    def __init__(self, cells: Observations, plain_modes: Collection[int]) -> None:
        data = cells.data
        self._cells, self._data, self._stored = cells, data, cells.listed_cells()
        self._n_zeros = data.n_observed - self._stored.shape[1]
        self._empty = {
            mode: counts == 0
            for mode, counts in enumerate(data.counts)
            if mode not in plain_modes and not counts.all()
        }

    def draw(
        self, rng: np.random.RandomState
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return observed cells to hide, in row-major order, with weights and kinds."""
        data, parts = self._data, []
        n_gaps, in_slices = max(data.size - data.n_observed, 1), 0.0
        for mode, empty in self._empty.items():
            cells = self._slices(mode, rng)
            share = float(empty.mean()) * data.size / n_gaps
            parts.append((cells, share, mode + 1))
            in_slices += share
        rest, n_stored = max(1 - in_slices, 0.01), self._stored.shape[1]
        chosen = rng.random_sample(n_stored) < min(_SHARE, _ENOUGH / max(n_stored, 1))
        # Stored cells and zeros are drawn apart, and weighted by how many each has.
        parts.append((self._stored[:, chosen], rest * n_stored / data.n_observed, 0))
        if self._n_zeros:
            zeros = self._zeros(max(int(np.sum(chosen)), 1000), rng)
            parts.append((zeros, rest * self._n_zeros / data.n_observed, 0))
        sizes = [cells.shape[1] for cells, *_ in parts]
        coords = np.concatenate([cells for cells, *_ in parts], axis=1)
        shares = np.array([share for _, share, _ in parts])
        weights = np.repeat(shares / np.maximum(sizes, 1), sizes)
        kinds = np.repeat([kind for *_, kind in parts], sizes)
        order = np.unique(cell_keys(coords)[0], return_index=True)[1]
        return coords[:, order], weights[order], kinds[order]

    def _slices(self, mode: int, rng: np.random.RandomState) -> np.ndarray:
        """Every observed cell of a few slices."""
        empty = self._empty[mode]
        seen = np.flatnonzero(~empty)
        chosen = rng.permutation(seen)[: min(empty.sum(), max(len(seen) // 10, 1))]
        if not self._n_zeros:
            return self._stored[:, np.isin(self._stored[mode], chosen)]
        # The tensor lists its empty slices cell by cell, so these fit in memory too.
        shape = list(self._data.shape)
        shape[mode] = len(chosen)
        cells = np.indices(shape).reshape(len(shape), -1)
        cells[mode] = chosen[cells[mode]]
        return cells[:, ~isin_cells(cells, self._cells.gap_cells())]

    def _zeros(self, count: int, rng: np.random.RandomState) -> np.ndarray:
        count = min(count, self._data.size // 10 + 1)
        cells = np.stack(
            [rng.randint(n, size=count, dtype=np.int64) for n in self._data.shape]
        )
        return cells[:, self._cells.values_at(cells) == 0]


class Holdout(NamedTuple):
    """Cells, their values, weights that sum to one, and the kind of gap of each."""

    coords: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    kinds: np.ndarray

    def predict(self, state: State) -> np.ndarray:
        """A model's values at these cells."""
        values = cp_values_at(state.weights, state.factors, self.coords)
        return to_numpy(values).astype(float)

    def mean_and_error(self, losses: np.ndarray) -> tuple[float, float]:
        """The weighted mean of one number per cell, and its standard error."""
        mean = float(losses @ self.weights)
        return mean, float(np.linalg.norm((losses - mean) * self.weights))

    def error(self, predicted: np.ndarray) -> float:
        """The root mean square error."""
        misses = np.abs(predicted - self.values)
        unit = misses.max() or 1.0  # so that the squares cannot overflow
        return float(unit * np.sqrt(self.weights @ (misses / unit) ** 2))


def concatenate_holdouts(holdouts: list[Holdout]) -> Holdout:
    """Pool the cells of several splits."""
    pooled = Holdout(
        *(np.concatenate(parts, axis=-1) for parts in zip(*holdouts, strict=True))
    )
    return pooled._replace(weights=pooled.weights / pooled.weights.sum())


def mirror_images(coords: np.ndarray, modes: Sequence[int]) -> list[np.ndarray]:
    """The cells, with their indices along symmetric modes in every order."""
    images = []
    for order in itertools.permutations(modes):
        images.append(coords.copy())
        images[-1][list(modes)] = coords[list(order)]
    return images


class Splitter:
    """Draws held-out cells in the pattern of the data's gaps."""

    def __init__(
        self,
        cells: Observations,
        inputs: Inputs,
        ordered: Collection[int] = (),
        gaps: np.ndarray | None = None,
        scattered: bool = False,
        pattern: type[GapPattern] = GapPattern,
        symmetric: Sequence[int] = (),
    ) -> None:
        """``gaps`` flags the missing cells that matter, if not all of them do.

        With ``scattered``, only empty slices do, and single cells stand for the rest.
        """
        self._cells, mask = cells, cells.mask()
        self._weights, self._symmetric = inputs.cell_weights, list(symmetric)
        plain = [
            mode
            for mode, coding in enumerate(inputs.codings)
            if coding.is_identity and mode not in ordered
        ]
        self._pattern: SparsePattern | GapPattern
        if mask is None:
            self._pattern = SparsePattern(cells, plain)
        else:
            if scattered:
                counts = np.ix_(*cells.data.counts)
                gaps = functools.reduce(np.logical_or, (n == 0 for n in counts))
            n_telling = cells.data.summary.n_non_zero
            self._pattern = pattern(mask, plain, gaps, n_telling)

    def draw(self, rng: np.random.RandomState) -> Holdout | None:
        """Choose cells, in row-major order, unless too few are observed."""
        coords, weights, kinds = self._pattern.draw(rng)
        if modes := self._symmetric:
            # A cell whose mirror image was fitted would not be held out at all.
            images = mirror_images(coords, modes)
            coords, first = np.unique(np.hstack(images), axis=1, return_index=True)
            seen = ~np.isnan(self._cells.values_at(coords))
            coords, sources = coords[:, seen], first[seen] % max(len(kinds), 1)
            weights, kinds = weights[sources], kinds[sources]
        if not 0 < len(kinds) < self._cells.data.n_observed:
            return None
        if self._weights is not None:
            weights = weights * weights_at(self._weights, coords)
        values = self._cells.values_at(coords)
        return Holdout(coords, values, weights / weights.sum(), kinds)

    def everything(self) -> Holdout:
        """Stand in for held-out cells where none can be spared."""
        coords = self._cells.observed_cells()
        count, values = coords.shape[1], self._cells.values_at(coords)
        return Holdout(coords, values, np.full(count, 1 / count), np.zeros(count, int))
