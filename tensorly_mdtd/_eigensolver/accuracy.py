"""How accurate eigenpairs of a Laplacian are, and how accurate they must be."""

from typing import NamedTuple

import numpy as np

# Rounds within which the worst residual must fall tenfold.
_PATIENCE = 5


class NotConverged(Exception):
    """An iteration did not reach the accuracy that the eigenvectors need."""


class Eigenpairs(NamedTuple):
    """Ascending eigenvalues, a bound on the error of each, and vectors in columns."""

    values: np.ndarray
    errors: np.ndarray
    vectors: np.ndarray


def round_off(
    values: np.ndarray, degree: np.ndarray | float, n_nodes: int
) -> np.ndarray:
    """Bound how far round-off moves eigenvalues among nodes of the given degree."""
    growth = 10 + min(n_nodes**0.5, 100)
    return 1e-12 * np.abs(values) + 2e-15 * growth * degree


def local_degrees(degrees: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Find ``|D v|``, the size of the terms that cancel in ``L v``.

    It is the scale of a residual: the largest degree would excuse too much at a hub.
    """
    return np.sqrt(np.einsum("i,ij,ij->j", degrees**2, vectors, vectors))


def residual_goals(
    degrees: np.ndarray, values: np.ndarray, vectors: np.ndarray
) -> np.ndarray:
    """Say how small a block method must make ``|L v - lambda v|``."""
    # A residual as large as a tiny eigenvalue would blur it into its neighbours.
    goals = np.minimum(1e-10 * local_degrees(degrees, vectors), 1e-3 * np.abs(values))
    return goals + 1e-14 * degrees.max()


def is_stalled(history: list[float]) -> bool:
    """Tell whether the worst residual of each round has stopped falling."""
    return len(history) > _PATIENCE and not history[-1] < history[-1 - _PATIENCE] / 10


def error_bounds(
    degrees: np.ndarray,
    values: np.ndarray,
    vectors: np.ndarray,
    residuals: np.ndarray,
) -> np.ndarray:
    """Bound the errors of converged Ritz values, given ``|L v - lambda v|``."""
    n_nodes = len(vectors)
    local = local_degrees(degrees, vectors) + values.max()
    overall = round_off(values, degrees.max(), n_nodes)
    return np.minimum(round_off(values, local, n_nodes) + residuals, overall)
