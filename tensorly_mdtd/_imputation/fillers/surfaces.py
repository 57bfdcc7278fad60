"""Fill patches in a map, such as clouds, with the smoothest surface that meets them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from ..._containers.labels import is_time
from ..._holdout.gap_pattern import CLUSTERED, clustering_of
from ..blending.filler import Filler, Setup
from ..blending.panel import Panel
from ..gappy_arrays import or_else

_LARGEST_MAP = 2**19  # cells, beyond which a factorisation takes too long
# Slopes carry on for about two cells; any further, and they would carry noise far.
_STIFFNESS = 4


@dataclass(frozen=True)
class Surface(Filler):
    """A spline in tension through each slice over two ``modes``.

    For the Laplacian L, the gaps of a slice x solve ``(L + stiffness L^2) x = 0``.
    """

    modes: tuple[int, ...]

    name = "surface"

    @classmethod
    def proposed(cls, setup: Setup) -> Iterable[Filler]:
        data, layout = setup.data, setup.data.layout
        if len(layout.ordered) < 2:
            return []
        clustering = clustering_of(np.isnan(data.source))
        labels = setup.inputs.labels
        coords = labels.coords if labels else [None] * len(layout.shape)
        # A map has the longest modes, dates aside.
        patchy = [mode for mode in layout.ordered if clustering[mode] > CLUSTERED]
        modes = tuple(
            sorted(
                patchy, key=lambda mode: (not is_time(coords[mode]), layout.shape[mode])
            )[-2:]
        )
        small = np.prod([layout.shape[mode] for mode in modes]) <= _LARGEST_MAP
        return [cls(modes)] if len(modes) == 2 and small else []

    def predict(self, panel: Panel) -> np.ndarray:
        maps = np.moveaxis(panel.data.values, self.modes, (-2, -1)).copy()
        rows, columns = map(_second_differences, maps.shape[-2:])
        laplacian = scipy.sparse.kronsum(columns, rows, "csr")
        energy = laplacian + _STIFFNESS * (laplacian @ laplacian)
        for cells in maps.reshape(-1, laplacian.shape[0]):
            if (gaps := np.isnan(cells)).any() and not gaps.all():
                inner = energy[gaps]
                factors = splu(
                    inner[:, gaps].tocsc(),
                    "MMD_AT_PLUS_A",
                    0.0,
                    options={"SymmetricMode": True},
                )
                cells[gaps] = factors.solve(-inner[:, ~gaps] @ cells[~gaps])
        filled = np.moveaxis(maps, (-2, -1), self.modes)
        return panel.values_in(or_else(filled, panel.data.sum_of_means))


def _second_differences(length: int) -> scipy.sparse.csr_array:
    steps = scipy.sparse.eye_array(length - 1, length, k=1) - scipy.sparse.eye_array(
        length - 1, length
    )
    return steps.T @ steps
