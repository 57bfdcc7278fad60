"""What a graph's Fourier basis says about which nodes are alike."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ..._api.caching import cached_property
from ...dictionaries import Dictionary
from ...dictionaries._dictionary import laplacian_atoms

# Times of diffusion, over the mean eigenvalue: a node's neighbours, and its region.
_NEAR, _REACHES = 1.0, (6.0, 24.0)
# From almost none to more than the smooth signal, a step of ten or more apart.
_NUGGETS = 1e-3, 0.03, 0.3, 3.0
# These keep the choice of the nugget, and the distance matrix, small.
_MOST_FIBRES, _MOST_POINTS = 500, 1500


@dataclass(frozen=True)
class GraphSpectrum:
    """Eigenvectors of a Laplacian in columns, and eigenvalues with a mean of 1."""

    atoms: np.ndarray
    eigenvalues: np.ndarray
    points: np.ndarray | None = None

    def tapers(self, nodes: np.ndarray) -> list[np.ndarray]:
        """Correlations among ``nodes`` that fade along the graph: of ``exp(-t L)``."""
        kernels = []
        for time in _REACHES:
            roots = self.atoms[nodes] * np.exp(-time * self.eigenvalues / 2)
            roots /= np.linalg.norm(roots, axis=1, keepdims=True) + 1e-150
            kernels.append(roots @ roots.T)
        return kernels

    def neighbour_mean(self, rows: np.ndarray) -> np.ndarray:
        """``H (seen * rows) / H seen`` for ``H = exp(-L)``: the mean of near nodes."""
        seen, fading = ~np.isnan(rows), np.exp(-_NEAR * self.eigenvalues)[:, None]
        totals, weights = (
            self.atoms @ (fading * (self.atoms.T @ part))
            for part in (np.where(seen, rows, 0), seen)
        )
        return totals / np.where(weights > 0.01, weights, np.nan)

    @cached_property
    def _prior_roots(self) -> np.ndarray:
        """``R``, where ``R R'`` is the covariance of a smooth signal on the nodes.

        That is ``exp(-distance / mean distance)`` if the nodes have places. Otherwise
        atom k has the variance ``(eigenvalue_k + 0.1) ** -2``.
        """
        if self.points is None or len(self.points) > _MOST_POINTS:
            return self.atoms / (self.eigenvalues + 0.1)
        distances = cdist(self.points, self.points)
        variances, directions = np.linalg.eigh(
            np.exp(-distances / (distances.mean() or 1))
        )
        return directions * variances.clip(0) ** 0.5

    def kriged(self, rows: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Extend complete ``rows`` of the ``known`` nodes to the others.

        With the prior covariance ``K``, that is ``K_uk (K_kk + s I)^-1 rows``, about
        the mean. The nugget ``s``, each node's own noise, is chosen by leaving one node
        out at a time.
        """
        roots = self._prior_roots
        roots = roots - roots[known].mean(axis=0)
        roots /= np.sqrt((roots**2).sum() / len(roots)) or 1
        level = rows.mean(axis=0)
        left, sizes, right = np.linalg.svd(roots[known], full_matrices=False)
        sample = (rows - level)[:, :: rows.shape[1] // _MOST_FIBRES + 1]

        def error_left_out(nugget: float) -> float:
            kept = left * (sizes**2 / (sizes**2 + nugget))
            leverage = (kept * left).sum(axis=1, keepdims=True) + 1 / len(rows)
            misses = sample - kept @ (left.T @ sample)
            return float(np.mean((misses / np.maximum(1 - leverage, 1e-9)) ** 2))

        gains = sizes / (sizes**2 + min(_NUGGETS, key=error_left_out))
        return level + (roots[~known] @ right.T * gains) @ left.T @ (rows - level)


def graph_of(dictionary: Dictionary | None) -> GraphSpectrum | None:
    """The graph behind a dictionary that has eigenvectors of its Laplacian."""
    if dictionary is None or not (waves := laplacian_atoms(dictionary)).any():
        return None
    if (values := dictionary.frequencies[waves]).max() <= 0:
        return None
    values = (values / values.max()).clip(0)
    # Other atoms, such as the identity's, may be too many to write out.
    picks = np.equal.outer(np.arange(len(waves)), np.flatnonzero(waves))
    atoms = dictionary.matrix if waves.all() else dictionary @ (1.0 * picks)
    return GraphSpectrum(atoms, values / values.mean(), dictionary.points)
