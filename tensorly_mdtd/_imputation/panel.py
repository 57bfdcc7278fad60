"""The methods' estimates of the same cells, side by side."""

from collections.abc import Mapping, Sequence

import numpy as np

from .._data import Observations
from .._model import cp_values_at
from .blend import Blend
from .layout import Layout
from .local.graph import Graph
from .local.simple import simple_fills
from .surroundings import Surroundings, bare_surroundings, pooled, surroundings_of
from .units import Units

CP, MEANS = "cp", "product_of_means"


class Panel:
    """``estimates`` has each method's values at ``coords``, in the data's units."""

    def __init__(self, coords: np.ndarray, around: Surroundings, units: Units) -> None:
        self.coords, self.around, self.units = coords, around, units
        self.estimates: dict[str, np.ndarray] = {}
        self.simple: list[str] = []  # the methods that cost next to nothing
        self.means: Sequence[np.ndarray] | None = None

    @classmethod
    def sparse(cls, cells: Observations, coords: np.ndarray, units: Units) -> "Panel":
        """For chosen cells of a tensor that has no local part."""
        return cls(coords, bare_surroundings(cells, coords), units)

    def add_means(self, vectors: Sequence[np.ndarray] | None) -> None:
        """Add the product of means, if there is one."""
        self.means = vectors
        if vectors is not None:
            columns = [vector[:, None] for vector in vectors]
            self.estimates[MEANS] = cp_values_at(np.ones(1), columns, self.coords)
            self.simple.append(MEANS)

    def indices_of(self, coords: np.ndarray) -> np.ndarray:
        """Where some of its cells come among all of them."""
        return np.arange(coords.shape[1])

    def of_cells(self, coords: np.ndarray) -> "Panel":
        """The estimates of some of its cells."""
        return self.take(self.indices_of(coords))

    def take(self, places: np.ndarray) -> "Panel":
        """The same, by their places."""
        part = Panel(self.coords[:, places], self.around.take(places), self.units)
        part.estimates = {
            name: values[places] for name, values in self.estimates.items()
        }
        part.simple = self.simple
        return part

    @staticmethod
    def joined(parts: Sequence["Panel"]) -> "Panel":
        """Pool the cells of several panels of the same methods."""
        coords = np.concatenate([part.coords for part in parts], axis=1)
        whole = Panel(coords, pooled([part.around for part in parts]), parts[0].units)
        for name in parts[0].estimates:
            whole.estimates[name] = np.concatenate([p.estimates[name] for p in parts])
        whole.simple = parts[0].simple
        return whole

    def standardised(self, estimate: np.ndarray) -> np.ndarray:
        """An estimate without its units."""
        variables = self.units.variables(self.coords)
        return (estimate - self.units.centres[variables]) / self.units.sizes[variables]


class DensePanel(Panel):
    """For every missing cell of a dense array."""

    def __init__(self, values: np.ndarray, layout: Layout, units: Units) -> None:
        self.values, self.layout = units.forward(values), layout
        self._keys = np.flatnonzero(np.isnan(values))
        coords = np.stack(np.unravel_index(self._keys, values.shape))
        super().__init__(coords, surroundings_of(self.values, layout, coords), units)

    def indices_of(self, coords: np.ndarray) -> np.ndarray:
        return np.searchsorted(
            self._keys, np.ravel_multi_index(tuple(coords), self.values.shape)
        )

    def add(self, name: str, filled: np.ndarray) -> None:
        """Add a method, by its standardised array."""
        self.estimates[name] = self.units.backward(
            filled[tuple(self.coords)], self.coords
        )

    def add_simple(self, graphs: Mapping[int, Graph], pooling: bool = True) -> None:
        """Add interpolation and its like; only with ``pooling``, those of means."""
        for name, fill in simple_fills(
            self.values, self.layout, graphs, pooling
        ).items():
            self.add(name, fill())
            self.simple.append(name)

    def filled(self, blend: Blend) -> np.ndarray:
        """The standardised array, with a blend of the methods in its gaps."""
        filled = self.values.copy()
        filled[tuple(self.coords)] = self.standardised(
            blend(self.estimates, self.around)
        )
        return filled
