"""Set some observed cells aside, to judge models by."""

from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from .._base.backend import to_numpy
from .._base.sparse_input import among, cell_keys
from .._data import InMemory
from .._data.dense import Array
from .._fitting.inputs import Inputs
from .._model import cp_values_at
from .._solver.problem import State
from .gap_pattern import GapPattern

if TYPE_CHECKING:
    from .._data.sparse import Sparse, ZeroFilled

_SPARSE_SHARE, _ENOUGH_SPARSE = 0.1, 200_000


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

    def error(self, predicted: np.ndarray) -> float:
        """The root mean square error."""
        return float(np.sqrt(self.weights @ (predicted - self.values) ** 2))


def joined(holdouts: list[Holdout]) -> Holdout:
    """Pool the cells of several splits."""
    pooled = Holdout(
        *(np.concatenate(parts, axis=-1) for parts in zip(*holdouts, strict=True))
    )
    return pooled._replace(weights=pooled.weights / len(holdouts))


class Splitter:
    """Draws held-out cells: like the gaps if the data is dense, else at random."""

    def __init__(self, data: InMemory, inputs: Inputs) -> None:
        self._data = data
        self._pattern: GapPattern | None = None
        if isinstance(data, Array):
            plain = [m for m, atoms in enumerate(inputs.dictionaries) if atoms is None]
            self._pattern = GapPattern(data.observed_cells(), plain)

    def draw(self, rng: np.random.RandomState) -> Holdout | None:
        """Choose cells, in row-major order, unless too few are observed."""
        if self._pattern is None:
            coords, weights = _sparse_cells(cast("Sparse", self._data), rng)
            kinds = np.zeros(len(weights), int)
        else:
            coords, kinds = self._pattern.draw(rng)
            weights = np.ones(len(kinds))
        if not 0 < len(kinds) < self._data.n_observed:
            return None
        return Holdout(
            coords, self._data.values_at(coords), weights / weights.sum(), kinds
        )

    def everything(self) -> Holdout:
        """Stand in for held-out cells where none can be spared."""
        coords = self._data.listed_cells()
        count = coords.shape[1]
        values = self._data.values_at(coords)
        return Holdout(coords, values, np.full(count, 1 / count), np.zeros(count, int))

    def kinds_at(self, coords: np.ndarray) -> np.ndarray:
        """The kind of gap that each of these cells lies in."""
        if self._pattern is None:
            return np.zeros(coords.shape[1], int)
        return self._pattern.kinds[tuple(coords)]


def _sparse_cells(
    data: "Sparse", rng: np.random.RandomState
) -> tuple[np.ndarray, np.ndarray]:
    """Sample stored cells and observed zeros apart, weighted by how many each has."""
    n_stored = len(data.stored)
    share = min(_SPARSE_SHARE, _ENOUGH_SPARSE / max(n_stored, 1))
    coords = data.stored.coords[:, rng.random_sample(n_stored) < share].astype(np.int64)
    weights = np.full(coords.shape[1], n_stored / max(coords.shape[1], 1))
    if not (n_zeros := data.n_observed - n_stored):
        return coords, weights
    n_draws = min(data.size // 10 + 1, max(len(weights), 1000))
    zeros = np.stack([rng.randint(length, size=n_draws) for length in data.shape])
    zeros = zeros[:, np.unique(cell_keys(zeros)[0], return_index=True)[1]]
    for taken in (data.stored, cast("ZeroFilled", data).gaps):
        zeros = zeros[:, ~among(zeros, taken.coords)]
    count = zeros.shape[1]
    coords = np.concatenate([coords, zeros], axis=1)
    order = np.argsort(cell_keys(coords)[0])
    return coords[:, order], np.append(
        weights, np.full(count, n_zeros / max(count, 1))
    )[order]
