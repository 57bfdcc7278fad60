"""A Gaussian field: independent frequency bands, each with a covariance across series.

With ``P`` the precision of all the cells, ``m`` the missing and ``o`` the observed
ones, the conditional mean solves ``P_mm x_m = -P_mo x_o``. Adding ``(P^1/2 e)_m`` to
the right side, for white noise ``e``, gives a draw instead. The covariances are
learned by stochastic EM: draw the gaps, estimate from the whole array, and repeat.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
from scipy.linalg.lapack import dpttrf, dpttrs
from scipy.sparse.linalg import LinearOperator, cg

from .._backend.algebra import peak_signs
from .._base.utils import cached_property

_FIRST_WIDTH = 2  # a lone coefficient could not show a covariance
_SHORT = 160  # up to this length, a product is quicker than a fast transform
# These bound the time and the memory that the covariances take.
_MOST_BANDS, _MOST_ENTRIES = 256, 2**22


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

    def applied(self, array: np.ndarray, axis: int, inverse: bool) -> np.ndarray:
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


def padded(
    array: np.ndarray, gaps: np.ndarray, kinds: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, tuple[slice, ...]]:
    """Pad by mirroring to lengths that transform quickly. Also return the crop."""
    widths = [(0, 0)] * array.ndim
    for axis, (kind, length) in enumerate(zip(kinds, array.shape, strict=False)):
        if kind == "cosines" and length > _SHORT:
            widths[axis] = 0, scipy.fft.next_fast_len(length, real=True) - length
    crop = tuple(map(slice, array.shape))
    return np.pad(array, widths, "symmetric"), np.pad(gaps, widths, "symmetric"), crop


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
            array = axis.applied(array, number, inverse=False)
        rows = array.reshape(-1, self.shape[-1])
        return rows if self._order is None else rows.take(self._order, axis=0)

    def synthesise(self, rows: np.ndarray) -> np.ndarray:
        """The array that has these coefficients."""
        array = rows if self._back is None else rows.take(self._back, axis=0)
        array = array.reshape(self.shape)
        for number, axis in enumerate(self.axes):
            array = axis.applied(array, number, inverse=True)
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


# A draw continues from the one before, and so needs fewer steps than a mean.
_STEPS_OF_A_DRAW, _STEPS_OF_A_MEAN = 10, (40, 200)
_FOLDS = 4  # one in this many coefficients is set aside to weigh the terms
# A series' variance in a band leans on the others' with this many samples' weight.
_BORROWED = 2
# Exact copies and constant series must not make a covariance singular.
_RIDGE, _LEAST_VARIANCE = 1e-6, 1e-12


@dataclass(frozen=True)
class Field:
    """Describes arrays with the series last, and the smoothest mode before them."""

    axes: Sequence[Axis]
    covariances: np.ndarray  # of shape (n_bands, n_series, n_series)

    def mean(self, start: np.ndarray, gaps: np.ndarray, work: int) -> np.ndarray:
        """The expected array, given the cells of ``start`` outside the ``gaps``.

        Small arrays can afford to converge: ``work`` is about cells times steps.
        """
        start, gaps, crop = padded(start, gaps, [axis.kind for axis in self.axes])
        bands = Bands(self.axes, start.shape)
        steps = np.clip(work // start.size, *_STEPS_OF_A_MEAN)
        precisions = np.linalg.inv(self.covariances)
        return _solved(bands, precisions, start, gaps, None, steps)[crop]

    def draw(
        self, start: np.ndarray, gaps: np.ndarray, rng: np.random.RandomState
    ) -> np.ndarray:
        """A random array from the same distribution."""
        bands = Bands(self.axes, start.shape)
        roots = np.linalg.inv(np.linalg.cholesky(self.covariances))
        white = np.random.default_rng(rng.randint(2**31)).standard_normal(start.size)
        noise = bands.synthesise(bands.times(white.reshape(-1, start.shape[-1]), roots))
        return _solved(bands, roots.mT @ roots, start, gaps, noise, _STEPS_OF_A_DRAW)

    def for_new_slices(self, number: int, length: int) -> "Field":
        """Take the slices of one axis, which had ``length``, as independent.

        Their mean lay in the first band, and has to be subtracted from them.
        """
        axis, grid = self.axes[number], [len(axis.starts) for axis in self.axes]
        counts = np.bincount(axis.bands(length)).astype(float)
        counts[0] -= len(counts) > 1 and 1 - 1 / length
        stack = self.covariances.reshape(*grid, *self.covariances.shape[1:])
        pooled = np.tensordot(counts / counts.sum(), stack, (0, number))
        axes = list(self.axes)
        axes[number] = Axis("identity", np.zeros(1))
        return Field(axes, pooled.reshape(-1, *stack.shape[-2:]))


def learned_field(
    start: np.ndarray,
    gaps: np.ndarray,
    kinds: Sequence[str],
    tapers: Sequence[np.ndarray],
    n_rounds: int,
    rng: np.random.RandomState,
) -> Field:
    """Learn from the cells of ``start`` outside the ``gaps``."""
    draw, gaps, _ = padded(start, gaps, kinds)
    axes, weights, average = banded_axes(kinds, draw.shape), None, np.zeros(1)
    for done in range(n_rounds + 1):
        axes = [_with_basis(axis, draw, number) for number, axis in enumerate(axes)]
        bands = Bands(axes, draw.shape)
        latest, weights = _band_covariances(
            bands, bands.analyse(draw), tapers, weights, rng
        )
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
    unfolded = np.moveaxis(array, number, 0).reshape(array.shape[number], -1)
    basis = np.linalg.eigh(unfolded @ unfolded.T)[1][:, ::-1]
    # The signs shape the draws, so round-off must not decide them.
    return replace(axis, basis=basis * peak_signs(basis))


def _solved(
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
        return bands.synthesise(rows).take(cells)

    def product(direction: np.ndarray) -> np.ndarray:
        spread.put(cells, direction)
        return precision_times(spread)

    precondition = _preconditioner(bands, precisions, cells, series, others[-1])
    residual = (0 if noise is None else noise.take(cells)) - precision_times(solution)
    system, inverse = (
        LinearOperator((len(cells),) * 2, f, dtype=float)
        for f in (product, precondition)
    )
    change, _ = cg(system, residual, rtol=1e-11, maxiter=int(n_steps), M=inverse)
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
    bands: Bands,
    rows: np.ndarray,
    tapers: Sequence[np.ndarray],
    weights: np.ndarray | None,
    rng: np.random.RandomState,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariances, and the mixture's ``weights`` after a few more steps.

    A band's own scatter matrix is noisy, so its correlations are a mixture::

        R = w_1 own + w_2 pooled + w_3 I + sum_k w_k pooled * T_k

    ``pooled`` draws on the neighbouring bands, products are entrywise, and ``T_k`` are
    a graph's tapers. Every term is positive semi-definite. The weights maximise the
    Gaussian likelihood of coefficients that the terms have not seen.
    """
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


def _terms(
    bands: Bands, scatter: np.ndarray, tapers: Sequence[np.ndarray]
) -> list[np.ndarray]:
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
    total = np.zeros(terms[0].shape)
    for weight, term in zip(weights, terms, strict=True):
        total += weight[:, None, None] * term
    diagonal = np.einsum("bii->bi", total)
    diagonal += _RIDGE * (1 + diagonal.max(axis=1, keepdims=True))
    return total
