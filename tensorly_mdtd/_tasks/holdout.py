"""Set some observed cells aside, to judge models by."""

from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from .._backend import to_numpy
from .._data import InMemory
from .._data.dense import Array
from .._inputs import Inputs
from .._model import cp_values_at
from .._solver.problem import State
from .._sparse_input import among, cell_keys
from .filling import known_values
from .gap_pattern import cells_like_gaps

if TYPE_CHECKING:
    from .._data.sparse import Sparse

_SPARSE_SHARE, _ENOUGH_SPARSE = 0.1, 200_000


class Holdout(NamedTuple):
    """Cells in row-major order, their values, and weights that sum to one."""

    coords: np.ndarray
    values: np.ndarray
    weights: np.ndarray

    def predict(self, state: State) -> np.ndarray:
        """A model's values at these cells."""
        return to_numpy(cp_values_at(state.weights, state.factors, self.coords)).astype(
            float
        )

    def error(self, predicted: np.ndarray) -> float:
        """The root mean square error."""
        return float(np.sqrt(self.weights @ (predicted - self.values) ** 2))


def hold_out(
    data: InMemory, inputs: Inputs, rng: np.random.RandomState
) -> Holdout | None:
    """Choose the cells, or return None if too few are observed to spare any."""
    if isinstance(data, Array):
        plain = [
            mode for mode, atoms in enumerate(inputs.dictionaries) if atoms is None
        ]
        coords = np.stack(
            np.nonzero(cells_like_gaps(data.observed_cells(), plain, rng))
        )
        values = to_numpy(data.tensor[tuple(coords)]).astype(float)
        weights = np.ones(len(values))
    else:
        coords, values, weights = _sparse_cells(cast("Sparse", data), rng)
    if not 0 < len(values) < data.n_observed:
        return None
    return Holdout(coords, values, weights / weights.sum())


def in_sample(data: InMemory) -> Holdout:
    """Stand in for held-out cells where none can be spared."""
    cells = (
        np.indices(data.shape).reshape(len(data.shape), -1)
        if isinstance(data, Array)
        else cast("Sparse", data).stored.coords.astype(np.int64)
    )
    values = known_values(data, cells)
    seen = ~np.isnan(values)
    return Holdout(cells[:, seen], values[seen], np.full(seen.sum(), 1 / seen.sum()))


def _sparse_cells(
    data: "Sparse", rng: np.random.RandomState
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sample stored cells and observed zeros apart, weighted by how many each has."""
    n_stored = len(data.stored)
    share = min(_SPARSE_SHARE, _ENOUGH_SPARSE / max(n_stored, 1))
    chosen = rng.random_sample(n_stored) < share
    coords, values = data.stored.coords[:, chosen].astype(np.int64), data.values[chosen]
    weights = np.full(len(values), n_stored / max(len(values), 1))
    if not (n_zeros := data.n_observed - n_stored):
        return coords, values, weights
    n_draws = int(min(_SPARSE_SHARE * data.size, max(len(values), 1000)))
    zeros = np.stack([rng.randint(length, size=n_draws) for length in data.shape])
    zeros = zeros[:, np.unique(cell_keys(zeros)[0], return_index=True)[1]]
    for taken in (data.stored, data.gaps):  # type: ignore[attr-defined]
        zeros = zeros[:, ~among(zeros, taken.coords)]
    count = zeros.shape[1]
    coords = np.concatenate([coords, zeros], axis=1)
    order = np.argsort(cell_keys(coords)[0])
    values = np.append(values, np.zeros(count))
    weights = np.append(weights, np.full(count, n_zeros / max(count, 1)))
    return coords[:, order], values[order], weights[order]
