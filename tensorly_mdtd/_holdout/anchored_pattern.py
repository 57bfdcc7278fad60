"""Hide many gaps of every size, each on observed cells, to leave little to chance."""

import math

import numpy as np

from .gap_pattern import CLUSTERED, GapPattern, Recipe, clustering_of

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
        return lambda rng: _runs(pattern, clustering, seen, quota, rng)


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


def _runs(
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
