"""Choose validation cells of a sparse tensor too large for a mask of every cell."""

from collections.abc import Collection

import numpy as np

from .._containers.sparse import among, cell_keys
from .._data import Observations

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
        return cells[:, ~among(cells, self._cells.gap_cells())]

    def _zeros(self, count: int, rng: np.random.RandomState) -> np.ndarray:
        count = min(count, self._data.size // 10 + 1)
        cells = np.stack(
            [rng.randint(n, size=count, dtype=np.int64) for n in self._data.shape]
        )
        return cells[:, self._cells.values_at(cells) == 0]
