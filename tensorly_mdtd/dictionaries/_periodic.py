"""Dictionaries of oscillations: Fourier, cosine and Ramanujan."""

import numpy as np

from .._api.checks import check_integer
from .._operators import Cosines, Sinusoids
from ._atoms import (
    check_atom_count,
    check_operator_size,
    check_size,
    recipe,
    unit_columns,
)
from ._dictionary import Dictionary


def fourier(length: int, n_atoms: int | None = None) -> Dictionary:
    """Build the real Fourier basis, lowest frequency first.

    The atoms are the constant, then ``cos(2 pi k t / length)`` and
    ``sin(2 pi k t / length)`` for ``k = 1, 2, ...``. An odd ``n_atoms`` keeps
    whole pairs, so that every frequency kept can have any phase.

    Parameters
    ----------
    length : int
        The number of samples.
    n_atoms : int, optional
        How many atoms to keep; all ``length`` by default.

    Returns
    -------
    Dictionary of shape (length, n_atoms)
        Orthonormal, with ``frequencies``, ``periods`` and ``roughness``.

    Examples
    --------
    >>> fourier(24, n_atoms=5).periods
    array([inf, 24., 24., 12., 12.])
    """
    length = check_integer(length, "length")
    n_atoms = check_atom_count(n_atoms, length)
    check_operator_size(length, n_atoms)
    atoms = Sinusoids(length, n_atoms)
    cycles = atoms.cycles
    return Dictionary(
        atoms,
        kind="fourier",
        frequencies=cycles / length,
        periods=_periods(length, cycles),
        roughness=np.minimum(2 * cycles, length - 1),
        recipe=recipe("fourier", length=length, n_atoms=n_atoms),
    )


def dct(length: int, n_atoms: int | None = None) -> Dictionary:
    """Build the discrete cosine basis (DCT-II), lowest frequency first.

    Atom ``k`` is ``cos(pi k (t + 1/2) / length)``. Unlike :func:`fourier`, it
    suits smooth series whose two ends do not meet.

    Parameters
    ----------
    length : int
        The number of samples.
    n_atoms : int, optional
        How many atoms to keep; all ``length`` by default.

    Returns
    -------
    Dictionary of shape (length, n_atoms)
        Orthonormal, with ``frequencies``, ``periods`` and ``roughness``.

    Examples
    --------
    >>> dct(4, n_atoms=2).matrix.T.round(2)
    array([[ 0.5 ,  0.5 ,  0.5 ,  0.5 ],
           [ 0.65,  0.27, -0.27, -0.65]])
    """
    length = check_integer(length, "length")
    n_atoms = check_atom_count(n_atoms, length)
    check_operator_size(length, n_atoms)
    half_cycles = np.arange(n_atoms)
    return Dictionary(
        Cosines(length, n_atoms),
        kind="dct",
        frequencies=half_cycles / (2 * length),
        periods=_periods(2 * length, half_cycles),
        roughness=half_cycles,
        recipe=recipe("dct", length=length, n_atoms=n_atoms),
    )


def _periods(span: int, cycles: np.ndarray) -> np.ndarray:
    return np.where(cycles > 0, span / np.maximum(cycles, 1), np.inf)


def ramanujan(length: int, max_period: int) -> Dictionary:
    """Build the Ramanujan dictionary of all whole periods up to ``max_period``.

    Period ``q`` has ``phi(q)`` atoms (Euler's totient): the Ramanujan sum
    ``c_q(t)``, delayed by ``0, ..., phi(q) - 1`` samples. Any series that repeats
    every ``q`` samples is a combination of the atoms of ``q``'s divisors, whether
    or not ``q`` divides ``length``.

    ``c_q(t)`` is the sum of ``cos(2 pi k t / q)`` over the ``k`` from 1 to ``q``
    that share no factor with ``q``.

    Parameters
    ----------
    length : int
        The number of samples.
    max_period : int
        The longest period, at most ``length``. There are about
        ``0.3 * max_period ** 2`` atoms.

    Returns
    -------
    Dictionary of shape (length, n_atoms)
        Not orthogonal. Shortest period first, with ``periods`` (infinite for the
        constant atom), their reciprocals as ``frequencies``, and ``roughness``.

    Examples
    --------
    >>> ramanujan(12, max_period=4).periods
    array([inf,  2.,  3.,  3.,  4.,  4.])
    """
    length = check_integer(length, "length")
    max_period = check_integer(max_period, "max_period")
    if max_period > length:
        raise ValueError(
            f"max_period is {max_period}, but a longer period than length ({length}) "
            "cannot be seen. Lower max_period; the call is ramanujan(length, "
            "max_period)."
        )
    check_size(length, 31 * max_period**2 // 100, "Lower max_period.")
    sums = _ramanujan_sums(max_period)
    # A Ramanujan sum starts at the totient of its period.
    counts = [cycle[0] for cycle in sums]
    times = np.arange(length)[:, None]
    matrix = np.hstack([c[(times - np.arange(c[0])) % len(c)] for c in sums])
    matrix = unit_columns(matrix)
    periods = np.repeat([np.inf, *range(2, max_period + 1)], counts)
    return Dictionary(
        matrix,
        kind="ramanujan",
        frequencies=1 / periods,
        periods=periods,
        roughness=np.repeat([_sign_changes(c, length) for c in sums], counts),
        recipe=recipe("ramanujan", length=length, max_period=max_period),
    )


def _ramanujan_sums(max_period: int) -> list[np.ndarray]:
    """One cycle of each ``c_q``, in exact integers.

    Over the divisors ``d`` of ``q``, ``sum c_d(t)`` is ``q`` at ``t = 0`` and 0 in the
    rest of the cycle. So a sieve subtracts each finished cycle from its multiples.
    """
    sums = [np.zeros(period, dtype=np.int64) for period in range(1, max_period + 1)]
    for period, cycle in enumerate(sums, start=1):
        cycle[0] += period
        for multiple in sums[2 * period - 1 :: period]:
            multiple -= np.resize(cycle, len(multiple))
    return sums


def _sign_changes(cycle: np.ndarray, length: int) -> int:
    signs = np.sign(np.resize(cycle, length))
    return int(np.count_nonzero(np.diff(signs[signs != 0])))
