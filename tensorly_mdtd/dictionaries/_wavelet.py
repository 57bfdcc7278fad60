"""Discrete wavelet bases of any length, from PyWavelets' filters."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from .._api.checks import check_integer
from .._api.optional import require
from .._operators import Joined, Operator, Product, SparseMatrix
from ._atoms import check_atom_count, check_operator_size, recipe
from ._dictionary import Dictionary


def wavelet(
    length: int,
    n_atoms: int | None = None,
    *,
    name: str = "db4",
    level: int | None = None,
) -> Dictionary:
    """Build a discrete wavelet basis, coarsest atoms first.

    Atoms wrap around the ends (PyWavelets' ``"periodization"``), in the order of
    ``pywt.wavedec``'s coefficients. Where a level has an odd number of samples,
    the last passes unchanged to the next coarser level, so that there are
    ``length`` atoms for any length. Needs the ``wavelets`` extra.

    Parameters
    ----------
    length : int
        The number of samples.
    n_atoms : int, optional
        How many atoms to keep; all ``length`` by default.
    name : str
        One of ``pywt.wavelist(kind="discrete")``. The ``haar``, ``db``, ``sym``
        and ``coif`` families give an orthonormal basis.
    level : int, optional
        How often the series is halved. By default as often as the filter fits
        in it, and at least once.

    Returns
    -------
    Dictionary of shape (length, n_atoms)
        With ``positions``. A detail atom has the ``frequencies``, ``periods`` and
        ``roughness`` of a full-length wave in the middle of its band. A scaling
        atom has roughness 0.

    Examples
    --------
    >>> wavelet(4, name="haar").matrix.T.round(2) + 0
    array([[ 0.5 ,  0.5 ,  0.5 ,  0.5 ],
           [ 0.5 ,  0.5 , -0.5 , -0.5 ],
           [ 0.71, -0.71,  0.  ,  0.  ],
           [ 0.  ,  0.  ,  0.71, -0.71]])
    """
    length = check_integer(length, "length")
    n_atoms = check_atom_count(n_atoms, length)
    check_operator_size(length, n_atoms)
    pywt = require("pywt", "wavelets")
    if not isinstance(name, str) or name not in pywt.wavelist(kind="discrete"):
        raise ValueError(
            'name must be a discrete wavelet such as "haar", "db4" or "sym8", got '
            f'{name!r}. See pywt.wavelist(kind="discrete").'
        )
    level = _checked_level(level, length, pywt.dwt_max_level(length, name))
    sizes = [-(-length // 2**depth) for depth in range(level, -1, -1)]
    steps = [_step(pywt, name, size) for size in sizes[1:]]
    atoms, centres = _cascade(steps, sizes[0], n_atoms)
    bands = [np.nan, *(0.75 / 2.0 ** np.arange(level, 0, -1))]
    frequencies = np.array(bands)[np.searchsorted(sizes, np.arange(n_atoms), "right")]
    return Dictionary(
        atoms,
        kind="wavelet",
        frequencies=frequencies,
        periods=1 / frequencies,
        positions=centres,
        roughness=np.nan_to_num(2 * (length - 1) * frequencies),
        recipe=recipe(
            "wavelet", length=length, n_atoms=n_atoms, name=str(name), level=level
        ),
    )


def _checked_level(level: Any, length: int, fitting: int) -> int:
    deepest = (length - 1).bit_length()
    if level is None:
        return min(max(fitting, 1), deepest)
    if check_integer(level, "level", 0) > deepest:
        raise ValueError(
            f"level is {level}, but {length} samples can be halved only {deepest} "
            "times. Lower level."
        )
    return int(level)


def _step(pywt: Any, name: str, size: int) -> tuple[csr_array, csr_array]:
    """One level of the inverse transform: ``smooth @ coarser + detail @ details``."""
    pairs = size // 2
    impulse, silence = np.eye(1, pairs)[0], np.zeros(pairs)
    smooth, detail = (
        _shifts(pywt.idwt(*inputs, name, "periodization"))
        for inputs in ((impulse, silence), (silence, impulse))
    )
    if size % 2:
        smooth = scipy.sparse.block_diag([smooth, np.ones((1, 1))])
        detail.resize(size, pairs)
    return csr_array(smooth), csr_array(detail)


def _shifts(response: np.ndarray) -> scipy.sparse.coo_array:
    """Columns that each move ``response`` two rows further round the circle."""
    taps, columns = np.flatnonzero(response), np.arange(len(response) // 2)
    rows = (taps + 2 * columns[:, None]).ravel() % len(response)
    entries = np.tile(response[taps], len(columns)), (rows, columns.repeat(len(taps)))
    return scipy.sparse.coo_array(entries, (len(response), len(columns)))


def _cascade(
    steps: list[tuple[csr_array, csr_array]], coarsest: int, n_atoms: int
) -> tuple[Operator, np.ndarray]:
    """Chain the levels into the first unit-norm atoms. Also return their centres.

    With ``(S_j, D_j)`` from ``_step``, coarsest first, the atoms are the columns of
    ``S_J ... S_1``, then of ``S_J ... S_(j+1) D_j`` for each ``j``. The products stay
    nested, so that applying them is the fast wavelet transform.
    """
    bands = [scipy.sparse.eye_array(coarsest, format="csr"), *(d for _, d in steps)]
    smooths = [smooth for smooth, _ in steps]
    parts: tuple[Operator, ...] = ()
    centres: list[np.ndarray] = []
    for level, band in enumerate(bands):
        if level:
            parts = (Product(SparseMatrix(smooths[level - 1]), Joined(parts)),)
        if room := n_atoms - sum(map(len, centres)):
            # The band is written out, which is sparse, only for its norms and centres.
            atoms = band = band[:, :room]
            for smooth in smooths[level:]:
                atoms = smooth @ atoms
            energy = atoms.power(2)
            totals = energy.sum(axis=0)
            parts += (SparseMatrix(csr_array(band / np.sqrt(totals))),)
            centres.append(_centres(energy, totals))
    return Joined(parts), np.concatenate(centres)


def _centres(energy: csr_array, totals: np.ndarray) -> np.ndarray:
    """Average each atom's energy on a circle, as atoms wrap around the ends."""
    length = energy.shape[0]
    angles = 2 * np.pi * np.arange(length) / length
    x, y = np.stack([np.cos(angles), np.sin(angles)]) @ energy / totals
    # A centre midway between two rows goes to the earlier, despite round-off.
    rows = np.rint(np.arctan2(y, x) * length / (2 * np.pi) - 1e-6) % length
    return np.where(np.hypot(x, y) > 1e-6, rows, np.nan)
