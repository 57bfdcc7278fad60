"""Analytic dictionaries: Fourier, cosine, Ramanujan, spline, wavelet and identity.

Their arguments determine their atoms, so a saved model stores the call, as a recipe.
"""

import reprlib
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from .._backend.resources import check_memory
from .._base.checks import check_integer
from .._base.types import TensorLike
from .._base.utils import require
from .._labels.containers import is_labelled, labels_of_rows
from .._labels.coordinates import as_numbers
from .._labels.unwrapping import read_dense
from ._dictionary import (
    Dictionary,
    check_atom_count,
    check_size,
    concatenate,
    make_recipe,
)
from ._operators import (
    Cosines,
    Identity,
    Joined,
    Matrix,
    Operator,
    Product,
    Sinusoids,
    SparseMatrix,
)


def _check_shape(length: Any, n_atoms: Any, n_distinct: int = 0) -> tuple[int, int]:
    """Check the shape of a basis that needs no matrix, but may be too large to use."""
    length = check_integer(length, "length")
    unit = "distinct samples" if 0 < n_distinct < length else "samples"
    n_atoms = check_atom_count(n_atoms, n_distinct or length, unit)
    what = f"Using a dictionary of {length:,} rows and {n_atoms:,} atoms"
    # An operator holds little, but a fit has a dozen arrays as long, at rank ten.
    n_bytes = length * min(24 * n_atoms, 1024)
    check_memory(n_bytes, what, "Lower n_atoms, or shorten the mode.")
    return length, n_atoms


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
    length, n_atoms = _check_shape(length, n_atoms)
    atoms = Sinusoids(length, n_atoms)
    cycles, _ = atoms.harmonics()
    return Dictionary(
        atoms,
        kind="fourier",
        frequencies=cycles / length,
        periods=_periods(length, cycles),
        roughness=np.minimum(2 * cycles, length - 1),
        recipe=make_recipe("fourier", length=length, n_atoms=n_atoms),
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
    length, n_atoms = _check_shape(length, n_atoms)
    half_cycles = np.arange(n_atoms)
    return Dictionary(
        Cosines(length, n_atoms),
        kind="dct",
        frequencies=half_cycles / (2 * length),
        periods=_periods(2 * length, half_cycles),
        roughness=half_cycles,
        recipe=make_recipe("dct", length=length, n_atoms=n_atoms),
    )


def _periods(span: int, cycles: np.ndarray) -> np.ndarray:
    """The periods of waves that make so many cycles in ``span`` samples."""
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
    periods = np.repeat([np.inf, *range(2, max_period + 1)], counts)
    return Dictionary(
        Matrix(matrix).normalize()[0],
        kind="ramanujan",
        frequencies=1 / periods,
        periods=periods,
        roughness=np.repeat([_sign_changes(c, length) for c in sums], counts),
        recipe=make_recipe("ramanujan", length=length, max_period=max_period),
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
    """Count the changes of sign in a cycle that is repeated to this length."""
    signs = np.sign(np.resize(cycle, length))
    return int(np.count_nonzero(np.diff(signs[signs != 0])))


def spline(length: int | TensorLike, n_atoms: int, degree: int = 3) -> Dictionary:
    """Build clamped B-splines, with equally many samples between their knots.

    The knots run from the first sample to the last, so the atoms span every
    polynomial up to ``degree``, both ends included. With knots ``u``, atom ``i`` is
    ``B(i, degree)`` at unit norm: ``B(i, 0)`` is 1 from ``u[i]`` to ``u[i + 1]``, and
    ``B(i, d) = w(i, d) B(i, d - 1) + (1 - w(i + 1, d)) B(i + 1, d - 1)`` for the ramp
    ``w(i, d) = (t - u[i]) / (u[i + d] - u[i])``.

    Parameters
    ----------
    length : int, or array_like of shape (length,)
        The number of evenly spaced samples. For uneven sampling, give the mode's
        coordinates instead: numbers, dates or durations, in the mode's order. A
        Series or a DataArray gives its labels to the rows.
    n_atoms : int
        The number of splines, from ``degree + 1`` to the number of distinct
        samples. Fewer give smoother factors.
    degree : int
        0 for steps, 1 for straight pieces, 3 for cubic pieces.

    Returns
    -------
    Dictionary of shape (length, n_atoms)
        Non-negative and not orthogonal. ``positions`` holds the row nearest to
        each atom's centre of mass, and ``roughness`` is 0. With ``smoothness``, a fit
        prices waves of these splines instead, whose roughness is 0, 1, 2 and so on.

    Examples
    --------
    >>> import numpy as np
    >>> atoms = spline(10, n_atoms=5)
    >>> line = np.arange(10.0)
    >>> np.allclose(atoms @ np.linalg.lstsq(atoms, line)[0], line)
    True
    >>> hours = np.array([0, 0.25, 0.5, 1, 2, 4, 8, 24])
    >>> atoms = spline(hours, n_atoms=5)
    >>> np.allclose(atoms @ np.linalg.lstsq(atoms, hours**2)[0], hours**2)
    True
    """
    # Loading scipy.interpolate would slow every import of this package.
    from scipy.interpolate import BSpline

    n_atoms = check_integer(n_atoms, "n_atoms")
    if np.ndim(cast(Any, length)) == 0:
        n_rows, _ = _check_shape(length, n_atoms)
        places, ends, samples = np.linspace(0, 1, n_rows), np.arange(2.0), n_rows
    else:
        places = ends = _read_coordinates(length)
        _check_shape(len(places), n_atoms, len(np.unique(places)))
        samples = places.tolist()
        if not np.ptp(places):
            places, ends = np.linspace(0, 1, len(places)), np.arange(2.0)
    degree = check_integer(degree, "degree", 0)
    if n_atoms <= degree:
        raise ValueError(
            f"n_atoms is {n_atoms}, but splines of degree {degree} need at least "
            f"{degree + 1}. Raise n_atoms or lower degree."
        )
    matrix = BSpline.design_matrix(places, _knots(ends, n_atoms, degree), degree)
    return Dictionary(
        SparseMatrix(csr_array(matrix)).normalize()[0],
        kind="spline",
        positions=_nearest_rows(places, places @ matrix / matrix.sum(axis=0)),
        roughness=np.zeros(n_atoms),
        labels=labels_of_rows(length),
        loose_labels=True,
        recipe=make_recipe("spline", length=samples, n_atoms=n_atoms, degree=degree),
    )


def _knots(places: np.ndarray, n_atoms: int, degree: int) -> np.ndarray:
    """Clamped knots at quantiles, which leave no atom without samples."""
    inner = np.quantile(np.unique(places), np.linspace(0, 1, n_atoms - degree + 1))
    return np.pad(inner, degree, mode="edge")


def spline_curve(
    samples: np.ndarray, codes: np.ndarray, degree: int, places: np.ndarray
) -> np.ndarray:
    """The curves with these codes over the splines of ``samples``, at other places."""
    from scipy.interpolate import BSpline

    if not np.ptp(samples):
        return np.repeat(codes / len(samples) ** 0.5, len(places), axis=0)
    knots = _knots(samples, len(codes), degree)
    norms = np.sqrt(BSpline.design_matrix(samples, knots, degree).power(2).sum(axis=0))
    return BSpline(knots, codes / norms[:, None], degree)(places)


def _read_coordinates(given: Any) -> np.ndarray:
    """Check the samples' coordinates, and turn them into numbers."""
    if np.ndim(given) != 1 or not np.size(given):
        raise ValueError(
            "spline takes a length, or one coordinate per sample, but got an array of "
            f"shape {np.shape(given)}."
        )
    # A Series may hold dates, which are no tensor's values.
    bare = given if is_labelled(given) else read_dense(given, "length")
    if (coordinates := as_numbers(bare)) is None:
        raise TypeError("spline's coordinates must be numbers, dates or durations.")
    if not np.isfinite(coordinates).all():
        raise ValueError("spline's coordinates must be finite, with none missing.")
    return coordinates


def _nearest_rows(places: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The row whose place is nearest to each centre."""
    order = np.argsort(places, kind="stable")
    ranks = np.interp(centres, places[order], np.arange(len(places)))
    # Rounding twice keeps round-off from deciding a centre midway between two rows.
    return order[np.rint(ranks.round(6)).astype(int)]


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
    length, n_atoms = _check_shape(length, n_atoms)
    pywt = require("pywt", "wavelets")
    if not isinstance(name, str) or name not in pywt.wavelist(kind="discrete"):
        raise ValueError(
            'name must be a discrete wavelet such as "haar", "db4" or "sym8", got '
            f'{name!r}. See pywt.wavelist(kind="discrete").'
        )
    deepest = (length - 1).bit_length()
    if level is None:
        level = min(max(pywt.dwt_max_level(length, name), 1), deepest)
    elif (level := check_integer(level, "level", 0)) > deepest:
        raise ValueError(
            f"level is {level}, but {length} samples can be halved only {deepest} "
            "times. Lower level."
        )
    sizes = [-(-length // 2**depth) for depth in range(level, -1, -1)]
    steps = [_synthesis_step(pywt, name, size) for size in sizes[1:]]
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
        recipe=make_recipe(
            "wavelet", length=length, n_atoms=n_atoms, name=str(name), level=level
        ),
    )


def _synthesis_step(pywt: Any, name: str, size: int) -> tuple[csr_array, csr_array]:
    """One level of the inverse transform: ``smooth @ coarser + detail @ details``."""
    pairs = size // 2
    impulse, silence = np.eye(1, pairs)[0], np.zeros(pairs)
    smooth, detail = (
        _circular_shifts(pywt.idwt(*inputs, name, "periodization"))
        for inputs in ((impulse, silence), (silence, impulse))
    )
    if size % 2:
        smooth = scipy.sparse.block_diag([smooth, np.ones((1, 1))])
        detail.resize(size, pairs)
    return csr_array(smooth), csr_array(detail)


def _circular_shifts(response: np.ndarray) -> scipy.sparse.coo_array:
    """Columns that each move ``response`` two rows further round the circle."""
    taps, columns = np.flatnonzero(response), np.arange(len(response) // 2)
    rows = (taps + 2 * columns[:, None]).ravel() % len(response)
    entries = np.tile(response[taps], len(columns)), (rows, columns.repeat(len(taps)))
    return scipy.sparse.coo_array(entries, (len(response), len(columns)))


def _cascade(
    steps: list[tuple[csr_array, csr_array]], coarsest: int, n_atoms: int
) -> tuple[Operator, np.ndarray]:
    """Chain the levels into the first unit-norm atoms. Also return their centres.

    With ``(S_j, D_j)`` from ``_synthesis_step``, coarsest first, the atoms are the
    columns of ``S_J ... S_1``, then of ``S_J ... S_(j+1) D_j`` for each ``j``. The
    products stay nested, so that applying them is the fast wavelet transform.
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


def identity(length: int) -> Dictionary:
    """Build one spike for each index.

    Unlike a plain mode, a mode with these atoms is penalised, so that a component
    keeps only the indices on which it stands out.

    Parameters
    ----------
    length : int
        The number of indices.

    Returns
    -------
    Dictionary of shape (length, length)
        Orthonormal, with ``positions``.

    Examples
    --------
    >>> identity(3) @ [0.0, 2.0, 0.0]
    array([0., 2., 0.])
    """
    length, _ = _check_shape(length, None)
    return Dictionary(
        Identity(length),
        kind="identity",
        positions=np.arange(length),
        recipe=make_recipe("identity", length=length),
    )


def from_recipe(recipe: Any) -> Dictionary:
    """Call the builder that ``Dictionary.recipe`` describes, and nothing else."""
    try:
        return _build(recipe)
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise ValueError(
            f"The dictionary recipe {reprlib.repr(recipe)} is not valid: {error}"
        ) from None


def _build(recipe: Any) -> Dictionary:
    """Follow a recipe, and those of its parts."""
    if not isinstance(recipe, dict) or recipe.keys() != {"builder", "arguments"}:
        raise ValueError('it must be a dict with the keys "builder" and "arguments".')
    builders: dict[str, Callable[..., Dictionary]] = {
        "concatenate": lambda parts: concatenate([_build(part) for part in parts]),
        **{f.__name__: f for f in (dct, fourier, identity, ramanujan, spline, wavelet)},
    }
    if recipe["builder"] not in builders:
        raise ValueError(f"its builder must be one of {', '.join(builders)}.")
    return builders[recipe["builder"]](**recipe["arguments"])
