"""Set some observed cells aside, to judge models by."""

import functools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from .._arguments.inputs import Inputs
from .._backend.arrays import to_numpy
from .._data import Observations
from .._model import cp_values_at
from .._solver.state import State
from .gap_pattern import GapPattern
from .sparse_pattern import SparsePattern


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


def joined(holdouts: list[Holdout]) -> Holdout:
    """Pool the cells of several splits."""
    pooled = Holdout(
        *(np.concatenate(parts, axis=-1) for parts in zip(*holdouts, strict=True))
    )
    return pooled._replace(weights=pooled.weights / pooled.weights.sum())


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
    ) -> None:
        """``gaps`` flags the missing cells that matter, if not all of them do.

        With ``scattered``, only empty slices do, and single cells stand for the rest.
        """
        self._cells, mask = cells, cells.mask()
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
            n_telling = cells.data.described.n_non_zero
            self._pattern = pattern(mask, plain, gaps, n_telling)

    def draw(self, rng: np.random.RandomState) -> Holdout | None:
        """Choose cells, in row-major order, unless too few are observed."""
        coords, weights, kinds = self._pattern.draw(rng)
        if not 0 < len(kinds) < self._cells.data.n_observed:
            return None
        values = self._cells.values_at(coords)
        return Holdout(coords, values, weights / weights.sum(), kinds)

    def everything(self) -> Holdout:
        """Stand in for held-out cells where none can be spared."""
        coords = self._cells.observed_cells()
        count, values = coords.shape[1], self._cells.values_at(coords)
        return Holdout(coords, values, np.full(count, 1 / count), np.zeros(count, int))
