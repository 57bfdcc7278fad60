"""A block Davidson method, for graphs that are well conditioned once scaled.

Uneven degrees stretch the spectrum, which slows any polynomial of the Laplacian. Here
each Ritz pair gets a correction ``w`` from ``(L - theta) w = L x - theta x``, solved
roughly with the diagonal as preconditioner. Single precision is enough for that, as
the residuals and the Rayleigh-Ritz step are in double.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from itertools import starmap
from typing import Any

import numpy as np
import scipy.sparse

from .._backend.arrays import column_norms
from .._machine.threads import map_in_threads
from .accuracy import (
    Eigenpairs,
    NotConverged,
    error_bounds,
    local_degrees,
)
from .corrections import MIN_DEGREE, Corrector, NodeSplit, Ritz, split_nodes
from .workers import Rows, split_rows

_TOLERANCE = 1e-10
# Columns multiplied at once: in single precision a row of them fills a cache line.
_WIDTH = 16
_MAX_DEGREE = 100
# Rounds within which the worst residual must fall tenfold.
_PATIENCE = 5
# Each thread holds several arrays of _WIDTH columns.
_in_threads = partial(map_in_threads, most=4)


def davidson(
    laplacian: scipy.sparse.csr_array, null: np.ndarray, count: int
) -> Eigenpairs:
    """Find the lowest ``count + 1`` pairs orthogonal to ``null``.

    A random block wider than that sees every repetition of their eigenvalues.
    """
    # Hubs side by side stay in the cache.
    order = np.argsort(np.diff(laplacian.indptr), kind="stable")
    pairs = _iterate(_Block(laplacian[order][:, order], null[order], count + 1))
    return pairs._replace(vectors=pairs.vectors[np.argsort(order)])


def _iterate(block: "_Block") -> Eigenpairs:
    """Improve the Ritz pairs ``(theta, x)`` until the wanted ones are accurate.

    Each round measures ``r = L x - theta x``, roughly solves ``(L - theta) w = r`` for
    the pairs that miss their goal, and takes the lowest eigenpairs of ``V' L V``, for
    an orthonormal basis ``V`` of all ``x`` and ``w`` (the Rayleigh-Ritz step).
    """
    history: list[float] = []
    split_at = math.inf
    while True:
        excess = block.measure()
        history.append(excess[: block.count].max())
        if history[-1] <= 1:
            return block.lowest()
        if len(history) > _PATIENCE and not history[-1] < history[-1 - _PATIENCE] / 10:
            raise NotConverged
        if block.values[-1] < 0.9 * split_at:
            split_at = block.values[-1]
            split = split_nodes(block.laplacian, block.values[0], split_at)
        # Long iterations are wasted while the shifts are still far off.
        max_degree = min(MIN_DEGREE * 1.5 ** (len(history) - 1), _MAX_DEGREE)
        active = np.flatnonzero(excess > 1)
        block.correct(split, active, max_degree)
        block.expand(block.take_corrections(active))


class _Block:
    """Ritz pairs ``(Theta, X)``: the ``count`` that are wanted, and spare ones.

    The spare ones widen the gap to the rest of the spectrum, which sets the pace.
    Work goes by runs of rows, so that no temporary array is as large as ``X``.
    """

    def __init__(
        self, laplacian: scipy.sparse.csr_array, null: np.ndarray, count: int
    ) -> None:
        self.laplacian, self.degrees = laplacian, laplacian.diagonal()
        self.null, self.count = null, count
        self.parts = split_rows(laplacian, math.ceil(len(null) / 1000))
        width = _WIDTH * math.ceil((1.1 * count + 6) / _WIDTH)
        self.width = min(width, len(null) - 1)
        self.vectors, self.projected = np.zeros((len(null), 0)), np.zeros((0, 0))
        self.expand(np.random.default_rng(0).standard_normal((len(null), self.width)))

    def _total(self, term: Callable[[slice, Any], np.ndarray]) -> np.ndarray:
        """Add up a function of each run of rows and the Laplacian's part in it."""

        def subtotal(parts: list[Rows]) -> np.ndarray:
            return reduce(np.add, starmap(term, parts))

        # A fixed grouping makes the sum the same for any number of threads.
        groups = [self.parts[i::8] for i in range(min(8, len(self.parts)))]
        return reduce(np.add, _in_threads(subtotal, groups))

    def measure(self) -> np.ndarray:
        """Update ``X' L X`` and the residuals, and return their ratios to the goal."""
        self.residuals = np.empty(self.vectors.shape, np.float32)

        def products(rows: slice, matrix: scipy.sparse.csr_array) -> np.ndarray:
            vectors, images = self.vectors[rows], matrix @ self.vectors
            projected = vectors.T @ images
            images -= vectors * self.values
            self.residuals[rows] = images
            sizes = local_degrees(self.degrees[rows], vectors)
            return np.vstack([projected, column_norms(images) ** 2, sizes**2])

        total = self._total(products)
        self.projected, (self.norms, sizes) = total[:-2], np.sqrt(total[-2:])
        goals = _TOLERANCE * sizes + 1e-14 * self.degrees.max()
        # The spare vectors need only be told apart from the wanted ones.
        goals += 0.5 * np.maximum(self.values - self.values[self.count - 1], 0)
        return self.norms / goals

    def correct(self, split: NodeSplit, active: np.ndarray, max_degree: float) -> None:
        """Overwrite the residuals of the active pairs by their corrections."""
        ritz = Ritz(self.null, self.values, self.vectors, self.norms)
        corrector = Corrector(split, ritz, self.count, max_degree)

        def correct_part(columns: np.ndarray) -> None:
            residuals = self.residuals.take(columns, axis=1)
            residuals /= self.norms[columns].astype(np.float32)
            self.residuals[:, columns] = corrector.correct(residuals, columns)

        # The highest columns take longest, so they start first.
        groups = np.array_split(active, math.ceil(len(active) / _WIDTH))
        _in_threads(correct_part, groups[::-1])

    def take_corrections(self, active: np.ndarray) -> np.ndarray:
        """Hand over the corrections in double precision, and free the residuals."""
        directions = np.empty((len(self.null), len(active)))
        for rows, _ in self.parts:
            directions[rows] = self.residuals[rows, active]
        del self.residuals
        return directions

    def _orthogonalize(self, block: np.ndarray) -> None:
        def known(rows: slice) -> np.ndarray:
            return np.column_stack([self.null[rows], self.vectors[rows]])

        def subtract(part: Rows) -> None:
            block[part[0]] -= known(part[0]) @ shares

        shares = self._total(lambda rows, _: known(rows).T @ block[rows])
        _in_threads(subtract, self.parts)

    def expand(self, block: np.ndarray) -> None:
        """Move to the lowest Ritz pairs in the span of ``X`` and new directions."""

        def products(rows: slice, matrix: scipy.sparse.csr_array) -> np.ndarray:
            new, old, images = block[rows], self.vectors[rows], matrix @ block
            return np.vstack([new.T @ new, new.T @ images, old.T @ images])

        # The second pass removes the round-off of the first.
        self._orthogonalize(block)
        self._orthogonalize(block)
        n_new = block.shape[1]
        gram, within, across = np.split(self._total(products), [n_new, 2 * n_new])
        basis = _orthonormal_mixtures(gram)
        across, within = across @ basis, basis.T @ within @ basis
        values, rotation = np.linalg.eigh(
            np.block([[self.projected, across], [across.T, within]])
        )
        self.values = values[: self.width]
        old, new = np.split(rotation[:, : self.width], [len(self.projected)])
        self._rotate(block, old.copy(), basis @ new)

    def _rotate(self, block: np.ndarray, old: np.ndarray, new: np.ndarray) -> None:
        target = self.vectors if self.vectors.size else block

        def rotate(part: Rows) -> None:
            rows = part[0]
            target[rows] = self.vectors[rows] @ old + block[rows] @ new

        _in_threads(rotate, self.parts)
        self.vectors = target

    def lowest(self) -> Eigenpairs:
        """Return the wanted pairs."""
        values, vectors = self.values[: self.count], self.vectors[:, : self.count]
        errors = error_bounds(self.degrees, values, vectors, self.norms[: self.count])
        return Eigenpairs(values, errors, vectors)


def _orthonormal_mixtures(gram: np.ndarray) -> np.ndarray:
    """Find ``B`` with ``B' gram B = I``, leaving out nearly dependent directions."""
    scales = 1 / np.sqrt(np.maximum(gram.diagonal(), np.finfo(float).tiny))
    squares, mixtures = np.linalg.eigh(gram * scales * scales[:, None])
    kept = squares > 1e-8
    return scales[:, None] * mixtures[:, kept] / np.sqrt(squares[kept])
