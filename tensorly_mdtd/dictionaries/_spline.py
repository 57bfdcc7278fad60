"""B-splines: overlapping bumps that add up to smooth curves."""

from typing import Any

import numpy as np
import scipy.sparse

from .._api.checks import check_integer
from .._api.types import TensorLike
from .._containers.carriers import in_numpy
from .._containers.labels import as_numbers, is_labelled, labels_of_rows
from .._operators import SparseMatrix
from ._atoms import check_atom_count, check_operator_size, recipe
from ._dictionary import Dictionary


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

    coordinates = _read_coordinates(length)
    if coordinates is None:
        n_rows = n_distinct = check_integer(length, "length")
    else:
        n_rows, n_distinct = len(coordinates), len(np.unique(coordinates))
    unit = "samples" if n_distinct == n_rows else "distinct samples"
    n_atoms = check_atom_count(check_integer(n_atoms, "n_atoms"), n_distinct, unit)
    degree = check_integer(degree, "degree", 0)
    if n_atoms <= degree:
        raise ValueError(
            f"n_atoms is {n_atoms}, but splines of degree {degree} need at least "
            f"{degree + 1}. Raise n_atoms or lower degree."
        )
    check_operator_size(n_rows, n_atoms)
    if coordinates is None or n_distinct == 1:
        places, ends = np.linspace(0, 1, n_rows), np.array([0.0, 1.0])
    else:
        places = ends = coordinates
    matrix = BSpline.design_matrix(places, _knots(ends, n_atoms, degree), degree)
    samples = n_rows if coordinates is None else coordinates.tolist()
    return Dictionary(
        SparseMatrix(scipy.sparse.csr_array(matrix)).normalised()[0],
        kind="spline",
        positions=_nearest_rows(places, places @ matrix / matrix.sum(axis=0)),
        roughness=np.zeros(n_atoms),
        labels=labels_of_rows(length),
        loose_labels=True,
        recipe=recipe("spline", length=samples, n_atoms=n_atoms, degree=degree),
    )


def _knots(places: np.ndarray, n_atoms: int, degree: int) -> np.ndarray:
    # Knots at quantiles leave no atom without samples, however they are spread.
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


def _read_coordinates(given: Any) -> np.ndarray | None:
    """The samples' coordinates, or None if only their number is given."""
    if np.ndim(given) == 0:
        return None
    if np.ndim(given) != 1 or not np.size(given):
        raise ValueError(
            "spline takes a length, or one coordinate per sample, but got an array of "
            f"shape {np.shape(given)}."
        )
    # A Series may hold dates, which are no tensor's values.
    bare = given if is_labelled(given) else in_numpy(given, "length")
    if (coordinates := as_numbers(bare)) is None:
        raise TypeError("spline's coordinates must be numbers, dates or durations.")
    if not np.isfinite(coordinates).all():
        raise ValueError("spline's coordinates must be finite, with none missing.")
    return coordinates


def _nearest_rows(places: np.ndarray, centres: np.ndarray) -> np.ndarray:
    order = np.argsort(places, kind="stable")
    ranks = np.interp(centres, places[order], np.arange(len(places)))
    # Rounding twice keeps round-off from deciding a centre midway between two rows.
    return order[np.rint(ranks.round(6)).astype(int)]
