"""Gaussian fields: over frequency bands with a covariance across series, and on graphs.

With ``P`` the precision of all the cells, ``m`` the missing and ``o`` the observed
ones, the conditional mean solves ``P_mm x_m = -P_mo x_o``. Adding ``(P^1/2 e)_m`` to
the right side, for white noise ``e``, gives a draw instead. The covariances are
learned by stochastic EM: draw the gaps, estimate from the whole array, and repeat.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.fft
from scipy.linalg.lapack import dpttrf, dpttrs
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial.distance import cdist

from .._backend.algebra import peak_signs
from .._base.utils import cached_property
from ..dictionaries import Dictionary
from ..dictionaries._dictionary import laplacian_atoms
from .masked import unfolding, with_item

_FIRST_WIDTH = 2  # a lone coefficient could not show a covariance
_SHORT = 160  # up to this length, a product is quicker than a fast transform
# These bound the time and the memory that the covariances take.
_MOST_BANDS, _MOST_ENTRIES = 256, 2**22
# A draw continues from the one before, and so needs fewer steps than a mean.
_STEPS_OF_A_DRAW, _STEPS_OF_A_MEAN = 10, (40, 200)
_FOLDS = 4  # one in this many coefficients is set aside to weigh the terms
# A series' variance in a band leans on the others' with this many samples' weight.
_BORROWED = 2
# Exact copies and constant series must not make a covariance singular.
_RIDGE, _LEAST_VARIANCE = 1e-6, 1e-12
# Times of diffusion, over the mean eigenvalue: a node's neighbours, and its region.
_NEAR, _REACHES = 1.0, (6.0, 24.0)
# From almost none to more than the smooth signal, a step of ten or more apart.
_NUGGETS = 1e-3, 0.03, 0.3, 3.0
# These keep the choice of the nugget, and the distance matrix, small.
_MOST_FIBRES, _MOST_POINTS = 500, 1500


@dataclass(frozen=True)
class Axis:
    """One mode's basis, and where its bands begin, as shares of its length.

    ``kind`` is "cosines", "learned" (the columns of ``basis``) or "identity".
    """

    kind: str
    starts: np.ndarray
    basis: np.ndarray | None = None

    def bands(self, length: int) -> np.ndarray:
        """The band of each coefficient. Cosines of any length go by frequency."""
        return np.searchsorted(self.starts, (np.arange(length) + 0.5) / length) - 1

    def transform(self, array: np.ndarray, axis: int, inverse: bool) -> np.ndarray:
        """Transform one axis of an array, or undo that."""
        basis, length = self.basis, array.shape[axis]
        if self.kind == "cosines" and length <= _SHORT:
            basis = _cosines(length)
        elif self.kind == "cosines":
            transform = scipy.fft.idct if inverse else scipy.fft.dct
            return transform(array, axis=axis, norm="ortho")
        if basis is None:
            return array
        stack = array.reshape(math.prod(array.shape[:axis]), array.shape[axis], -1)
        return ((basis if inverse else basis.T) @ stack).reshape(array.shape)


@functools.lru_cache(maxsize=8)
def _cosines(length: int) -> np.ndarray:
    return scipy.fft.idct(np.eye(length), axis=0, norm="ortho")


def _pad(array: np.ndarray, kinds: Sequence[str]) -> np.ndarray:
    """Pad by mirroring to lengths that transform quickly."""
    widths = [(0, 0)] * array.ndim
    for axis, (kind, length) in enumerate(zip(kinds, array.shape, strict=False)):
        if kind == "cosines" and length > _SHORT:
            widths[axis] = 0, scipy.fft.next_fast_len(length, real=True) - length
    return np.pad(array, widths, "symmetric")


def banded_axes(kinds: Sequence[str], shape: Sequence[int]) -> list[Axis]:
    """Cut each mode into bands of geometric widths, as finely as memory allows."""
    first, growth = _FIRST_WIDTH, 1.7
    if sum(kind != "identity" for kind in kinds) > 1:
        first, growth = 1, 2.0
    most = min(_MOST_BANDS, _MOST_ENTRIES // shape[-1] ** 2)
    while True:
        axes = [
            Axis(kind, _starts(1 if kind == "identity" else length, first, growth))
            for kind, length in zip(kinds, shape, strict=False)
        ]
        if math.prod(len(axis.starts) for axis in axes) <= most:
            return axes
        first, growth = first + (growth > 5), growth * 1.3


def _starts(length: int, first: int, growth: float) -> np.ndarray:
    """Where bands begin that grow geometrically from a ``first`` width."""
    starts = [0, first]
    while starts[-1] < 0.8 * length:
        starts.append(math.ceil(starts[-1] * growth))
    return np.array(starts[:-1]) / length


class Bands:
    """Transforms arrays of one shape, whose last axis counts the series.

    Coefficients are a matrix with one column per series, and rows sorted by band.
    """

    def __init__(self, axes: Sequence[Axis], shape: tuple[int, ...]) -> None:
        self.axes, self.shape = axes, shape
        self.grid = tuple(len(axis.starts) for axis in axes)
        each = [axis.bands(n) for axis, n in zip(axes, shape, strict=False)]
        labels = np.ravel_multi_index(np.ix_(*each), self.grid).ravel()
        self.counts = np.bincount(labels, minlength=math.prod(self.grid))
        ends = np.cumsum(self.counts)
        self._rows = [*map(slice, ends - self.counts, ends)]
        self._order = np.argsort(labels, kind="stable") if len(axes) > 1 else None
        self._back = None if self._order is None else np.argsort(self._order)

    @cached_property
    def closeness(self) -> np.ndarray:
        """For each pair of bands, a weight that falls by e with every band between."""
        places = np.indices(self.grid).reshape(len(self.grid), -1)
        return np.exp(-np.abs(places[:, :, None] - places[:, None]).sum(axis=0))

    def analyse(self, array: np.ndarray) -> np.ndarray:
        """The coefficients of an array."""
        for number, axis in enumerate(self.axes):
            array = axis.transform(array, number, inverse=False)
        rows = array.reshape(-1, self.shape[-1])
        return rows if self._order is None else rows.take(self._order, axis=0)

    def matmat(self, rows: np.ndarray) -> np.ndarray:
        """The array that has these coefficients."""
        array = rows if self._back is None else rows.take(self._back, axis=0)
        array = array.reshape(self.shape)
        for number, axis in enumerate(self.axes):
            array = axis.transform(array, number, inverse=True)
        return array

    def times(self, rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """Multiply each band's coefficients by its own matrix."""
        product = np.empty_like(rows)
        for band, matrix in zip(self._rows, matrices, strict=True):
            np.matmul(rows[band], matrix, out=product[band])
        return product

    def scatter(self, rows: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Per band, the sum of the outer products of its ``chosen`` rows."""
        parts = (rows[band][chosen[band]] for band in self._rows)
        return np.stack([part.T @ part for part in parts])

    def sums(self, rows: np.ndarray) -> np.ndarray:
        """Per band, the sum of its rows."""
        return np.stack([rows[band].sum(axis=0) for band in self._rows])


@dataclass(frozen=True)
class Field:
    """Describes arrays with the series last, and the smoothest mode before them."""

    axes: Sequence[Axis]
    covariances: np.ndarray  # of shape (n_bands, n_series, n_series)

    def mean(self, start: np.ndarray, gaps: np.ndarray, work: int) -> np.ndarray:
        """The expected array, given the cells of ``start`` outside the ``gaps``.

        Small arrays can afford to converge: ``work`` is about cells times steps.
        """
        kinds, crop = [axis.kind for axis in self.axes], tuple(map(slice, start.shape))
        start, gaps = _pad(start, kinds), _pad(gaps, kinds)
        bands = Bands(self.axes, start.shape)
        precisions = np.linalg.inv(self.covariances)
        steps = int(np.clip(work // start.size, *_STEPS_OF_A_MEAN))
        return _solve(bands, precisions, start, gaps, None, steps)[crop]

    def draw(
        self, start: np.ndarray, gaps: np.ndarray, rng: np.random.RandomState
    ) -> np.ndarray:
        """A random array from the same distribution."""
        bands = Bands(self.axes, start.shape)
        roots = np.linalg.inv(np.linalg.cholesky(self.covariances))
        white = np.random.default_rng(rng.randint(2**31)).standard_normal(start.size)
        noise = bands.matmat(bands.times(white.reshape(-1, start.shape[-1]), roots))
        return _solve(bands, roots.mT @ roots, start, gaps, noise, _STEPS_OF_A_DRAW)

    def for_new_slices(self, number: int, length: int) -> "Field":
        """Take the slices of one axis, which had ``length``, as independent.

        Their mean lay in the first band, and has to be subtracted from them.
        """
        axis, grid = self.axes[number], [len(axis.starts) for axis in self.axes]
        counts = np.bincount(axis.bands(length)).astype(float)
        counts[0] -= len(counts) > 1 and 1 - 1 / length
        stack = self.covariances.reshape(*grid, *self.covariances.shape[1:])
        pooled = np.tensordot(counts / counts.sum(), stack, (0, number))
        axes = with_item(self.axes, number, Axis("identity", np.zeros(1)))
        return Field(axes, pooled.reshape(-1, *stack.shape[-2:]))


def fit_field(
    start: np.ndarray,
    gaps: np.ndarray,
    kinds: Sequence[str],
    tapers: Sequence[np.ndarray],
    n_rounds: int,
    rng: np.random.RandomState,
) -> Field:
    """Learn from the cells of ``start`` outside the ``gaps``."""
    draw, gaps = _pad(start, kinds), _pad(gaps, kinds)
    axes, weights, average = banded_axes(kinds, draw.shape), None, np.zeros(1)
    for done in range(n_rounds + 1):
        axes = [_with_basis(axis, draw, number) for number, axis in enumerate(axes)]
        bands = Bands(axes, draw.shape)
        latest, weights = _band_covariances(bands, draw, tapers, weights, rng)
        # The later rounds are averaged, to even out the noise of the draws.
        share = 1 / max(done - n_rounds // 2, 1)
        average = share * latest + (1 - share) * average
        if done < n_rounds:
            draw = Field(axes, average).draw(draw, gaps, rng)
    return Field(axes, average)


def _with_basis(axis: Axis, array: np.ndarray, number: int) -> Axis:
    """Give a learned axis the array's principal directions, the strongest first."""
    if axis.kind != "learned":
        return axis
    rows = unfolding(array, number)
    basis = np.linalg.eigh(rows @ rows.T)[1][:, ::-1]
    # The signs shape the draws, so round-off must not decide them.
    return replace(axis, basis=basis * peak_signs(basis))


def _solve(
    bands: Bands,
    precisions: np.ndarray,
    start: np.ndarray,
    gaps: np.ndarray,
    noise: np.ndarray | None,
    n_steps: int,
) -> np.ndarray:
    """Preconditioned conjugate gradients on the missing cells, from ``start``."""
    # Series by series, so that neighbours along the last transformed axis are adjacent.
    series, *others = np.nonzero(np.moveaxis(gaps, -1, 0))
    cells = np.ravel_multi_index((*others, series), start.shape)
    solution, spread = np.array(start, order="C"), np.zeros(start.shape)
    if not len(cells):
        return solution

    def precision_times(array: np.ndarray) -> np.ndarray:
        rows = bands.times(bands.analyse(array), precisions)
        return bands.matmat(rows).take(cells)

    def product(direction: np.ndarray) -> np.ndarray:
        spread.put(cells, direction)
        return precision_times(spread)

    operator = functools.partial(LinearOperator, (len(cells),) * 2, dtype=float)
    inverse = operator(_preconditioner(bands, precisions, cells, series, others[-1]))
    residual = (0 if noise is None else noise.take(cells)) - precision_times(solution)
    change, _ = cg(operator(product), residual, rtol=1e-11, maxiter=n_steps, M=inverse)
    solution.ravel()[cells] += change
    return solution


def _preconditioner(
    bands: Bands,
    precisions: np.ndarray,
    cells: np.ndarray,
    series: np.ndarray,
    steps: np.ndarray,
) -> Callable[[np.ndarray], np.ndarray]:
    """Solve exactly with ``a + b L`` in place of each series' own precision.

    ``L`` is the second difference along the smoothest mode. On the missing cells
    that is tridiagonal, and it knows how long each gap is, as no transform does.
    """
    length, n_series = bands.shape[-2:]
    own = np.einsum("bii->bi", precisions).reshape(-1, bands.grid[-1], n_series)
    counts = bands.counts.reshape(-1, bands.grid[-1], 1) + 1e-9
    own = (own * counts).sum(axis=0) / counts.sum(axis=0)
    if bands.axes[-1].kind != "cosines" or len(cells) < 2:
        diagonal = own.mean(axis=0)[series]
        return lambda residual: residual / diagonal
    starts = bands.axes[-1].starts
    centres = (starts + np.append(starts[1:], 1)) / 2
    slope = np.median((own / (2 - 2 * np.cos(np.pi * centres))[:, None])[-3:], axis=0)
    level = own.min(axis=0) + 1e-9 * slope
    linked = (np.diff(cells) == n_series) & (steps[1:] > 0)
    n_neighbours = 2 - (steps == 0) - (steps == length - 1)
    diagonal = level[series] + slope[series] * n_neighbours
    factors = dpttrf(diagonal, -slope[series[1:]] * linked)[:2]
    return lambda residual: dpttrs(*factors, residual)[0]


def _band_covariances(
    bands: Bands, array: np.ndarray, tapers: Sequence[Any], weights: Any, rng: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariances, and the mixture's ``weights`` after a few more steps.

    A band's own scatter matrix is noisy, so its correlations are a mixture::

        R = w_1 own + w_2 pooled + w_3 I + sum_k w_k pooled * T_k

    ``pooled`` draws on the neighbouring bands, products are entrywise, and ``T_k`` are
    a graph's tapers. Every term is positive semi-definite. The weights maximise the
    Gaussian likelihood of coefficients that the terms have not seen.
    """
    rows = bands.analyse(array)
    counts, squares = bands.counts[:, None], bands.sums(rows * rows)
    levels = squares.mean(axis=1, keepdims=True) / counts + _LEAST_VARIANCE
    deviations = np.sqrt((squares + _BORROWED * levels) / (counts + _BORROWED))
    rows = rows / np.repeat(deviations, bands.counts, axis=0)
    held = rng.permutation(len(rows)) % _FOLDS == 0
    test, train = bands.scatter(rows, held), bands.scatter(rows, ~held)
    n_test = bands.sums(held)
    terms = _terms(bands, train, tapers)
    n_steps = 6 if weights is None else 2
    if weights is None:
        weights = np.full((len(terms), len(test)), 1 / len(terms))
    for _ in range(n_steps):
        # At the maximum, tr(P B P S) = n tr(P B) for each term B, with P = R^-1.
        precisions = np.linalg.inv(_mixture(weights, terms))
        found, expected = (
            np.array([np.einsum("bij,bij->b", term, matrices) for term in terms])
            for matrices in (precisions @ test @ precisions, precisions)
        )
        found, expected = (
            (weights * part).clip(0) @ bands.closeness + 1e-9
            for part in (found, expected * n_test)
        )
        weights = weights * (found / expected).clip(0.1, 10)
    # Few coefficients say little of the sum's size, which is that of correlations.
    mixture = _mixture(weights, _terms(bands, train + test, tapers))
    mixture *= (rows.shape[1] / np.einsum("bii->b", mixture))[:, None, None]
    return mixture * deviations[:, :, None] * deviations[:, None, :], weights


def _terms(bands: Bands, scatter: np.ndarray, tapers: Sequence[Any]) -> list[Any]:
    """The terms of the mixture, of which the scatter grows with its sample."""
    n_series = scatter.shape[1]
    identity = np.broadcast_to(np.eye(n_series), scatter.shape)
    pooled = np.tensordot(bands.closeness, scatter, 1)
    spread = np.sqrt(np.einsum("bii->bi", pooled) + 1e-3)
    correlations = pooled / spread[:, :, None] / spread[:, None, :]
    return [
        scatter / (bands.counts + n_series)[:, None, None],
        pooled / (bands.closeness @ bands.counts + n_series)[:, None, None],
        identity,
        *(correlations * taper for taper in tapers),
    ]


def _mixture(weights: np.ndarray, terms: Sequence[np.ndarray]) -> np.ndarray:
    """Each band's weighted sum of the terms, with a ridge."""
    total: Any = sum(map(np.multiply, weights[..., None, None], terms))
    diagonal = np.einsum("bii->bi", total)
    diagonal += _RIDGE * (1 + diagonal.max(axis=1, keepdims=True))
    return total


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
        covariance = np.exp(-distances / (distances.mean() or 1))
        variances, directions = np.linalg.eigh(covariance)
        return directions * variances.clip(0) ** 0.5

    def krige(self, rows: np.ndarray, known: np.ndarray) -> np.ndarray:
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

        def leave_one_out(nugget: float) -> Any:
            kept = left * (sizes**2 / (sizes**2 + nugget))
            leverage = (kept * left).sum(axis=1, keepdims=True) + 1 / len(rows)
            residuals = sample - kept @ (left.T @ sample)
            return np.mean((residuals / np.maximum(1 - leverage, 1e-9)) ** 2)

        gains = sizes / (sizes**2 + min(_NUGGETS, key=leave_one_out))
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
