"""Cosine and Fourier atoms, applied by the fast Fourier transform."""

import functools
from abc import abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.fft

from .._backend.arrays import Tensor, beside, float_dtype, namespace
from .._backend.tracing import compiled
from .linear import Convert, Operator


@dataclass(frozen=True)
class _Waves(Operator):
    """Orthonormal atoms ``Re(p_j exp(2 pi i k_j t / span))``, for ``t < length``.

    Atom ``j`` makes ``k_j`` cycles in ``span`` samples, and has the phasor ``p_j``.
    """

    length: int
    n_atoms: int
    # The ``_tables`` on a device, so that no product has to upload them.
    moved: tuple[Tensor, ...] | None = field(default=None, compare=False, repr=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.length, self.n_atoms

    @property
    @abstractmethod
    def span(self) -> int:
        """The number of samples in which every atom makes whole cycles."""

    @property
    @abstractmethod
    def cycles(self) -> np.ndarray:
        """Each atom's ``k_j``."""

    @abstractmethod
    def _phases(self) -> np.ndarray:
        """Each atom's ``p_j / |p_j|``."""

    @abstractmethod
    def _by_frequency(self, terms: Tensor) -> Tensor:
        """Add up the rows of atoms that make the same number of cycles."""

    def _tables(self, like: Tensor) -> tuple[Tensor, ...]:
        """The ``_phasors`` and the cycles, for products with such an array."""
        if self.moved is not None:
            return self.moved
        tables = *_phasors(self, float_dtype(like.dtype)), self.cycles
        return tuple(beside(table, like) for table in tables)

    def on(self, convert: Convert) -> Operator:
        like = convert(np.zeros(1))
        is_numpy = isinstance(like, np.ndarray)
        return self if is_numpy else replace(self, moved=self._tables(like))

    @compiled
    def synthesise(self, codes: Tensor) -> Tensor:
        spectrum = self._by_frequency(codes * self._tables(codes)[0])
        waves = namespace(codes).fft.irfft(spectrum, n=self.span, axis=0)
        return waves[: self.length, :]

    @compiled
    def correlate(self, factor: Tensor) -> Tensor:
        xp, (_, conjugates, cycles) = namespace(factor), self._tables(factor)
        spectrum = xp.fft.rfft(factor, n=self.span, axis=0)
        return xp.real(xp.take(spectrum, cycles, axis=0) * conjugates)


@functools.lru_cache(maxsize=16)
def _phasors(waves: _Waves, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Columns of what multiplies a code before ``irfft``, and ``rfft``'s result."""
    # The constant and the alternating atom are their own mirror images in a spectrum.
    copies = np.where(2 * waves.cycles % waves.span, 2, 1)
    phasors = np.sqrt(copies / waves.length) * waves._phases()
    both = np.stack([phasors * waves.span / copies, phasors.conj()])
    forward, backward = both.astype(np.result_type(dtype, 1j))[:, :, None]
    return forward, backward


def _angles(times: np.ndarray, rates: np.ndarray, turn: int) -> np.ndarray:
    # Whole turns are removed in integers, so long series lose no accuracy.
    return np.outer(times, rates) % turn * (2 * np.pi / turn)


@dataclass(frozen=True)
class Cosines(_Waves):
    """The DCT-II basis: atom ``k`` is ``cos(pi k (t + 1/2) / length)``."""

    @property
    def span(self) -> int:
        return 2 * self.length

    @property
    def cycles(self) -> np.ndarray:
        return np.arange(self.n_atoms)

    def _phases(self) -> np.ndarray:
        return np.exp(1j * np.pi * self.cycles / self.span)

    def _by_frequency(self, terms: Tensor) -> Tensor:
        return terms

    def synthesise(self, codes: Tensor) -> Tensor:
        if isinstance(codes, np.ndarray):  # SciPy's own transform is twice as fast
            return scipy.fft.idct(codes.T, n=self.length, norm="ortho").T
        return super().synthesise(codes)

    def correlate(self, factor: Tensor) -> Tensor:
        if isinstance(factor, np.ndarray):
            return scipy.fft.dct(factor.T, norm="ortho").T[: self.n_atoms]
        return super().correlate(factor)

    def columns(self, atoms: np.ndarray) -> np.ndarray:
        angles = _angles(2 * np.arange(self.length) + 1, atoms, 4 * self.length)
        return np.cos(angles, out=angles) * np.abs(
            _phasors(self, np.dtype(float))[1][atoms, 0]
        )


@dataclass(frozen=True)
class Sinusoids(_Waves):
    """The real Fourier basis: the constant, then a cosine and a sine in turn."""

    @property
    def span(self) -> int:
        return self.length

    @property
    def cycles(self) -> np.ndarray:
        return np.arange(1, self.n_atoms + 1) // 2

    def _phases(self) -> np.ndarray:
        phases = np.ones(self.n_atoms, complex)
        phases[2::2] = -1j
        return phases

    def _by_frequency(self, terms: Tensor) -> Tensor:
        # Zeros stand in for the sines that the first and last frequency may lack.
        zeros = [0 * terms[:1, :]]
        pairs = namespace(terms).concat([*zeros, terms, *zeros[self.n_atoms % 2 :]])
        return pairs[::2, :] + pairs[1::2, :]

    def columns(self, atoms: np.ndarray) -> np.ndarray:
        angles = _angles(np.arange(self.length), (atoms + 1) // 2, self.length)
        phasors = _phasors(self, np.dtype(float))[1][atoms, 0]
        np.sin(angles, out=angles, where=phasors.real == 0)
        return np.cos(angles, out=angles, where=phasors.real != 0) * np.abs(phasors)
