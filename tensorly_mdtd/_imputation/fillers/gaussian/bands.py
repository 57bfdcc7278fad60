"""An orthonormal transform of many series, with its coefficients cut into bands."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from ...._api.caching import cached_property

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
