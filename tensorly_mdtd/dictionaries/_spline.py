"""B-splines: overlapping bumps that add up to smooth curves."""

import numpy as np

from .._base.checks import check_integer
from ._atoms import check_atom_count, check_size, recipe, unit_columns
from ._dictionary import Dictionary


def spline(length: int, n_atoms: int, degree: int = 3) -> Dictionary:
    """Build clamped B-splines on evenly spaced knots.

    The knots run from the first sample to the last, so the atoms span every
    polynomial up to ``degree``, both ends included.

    Parameters
    ----------
    length : int
        The number of samples.
    n_atoms : int
        The number of splines, from ``degree + 1`` to ``length``. Fewer give
        smoother factors.
    degree : int
        0 for steps, 1 for straight pieces, 3 for cubic pieces.

    Returns
    -------
    Dictionary of shape (length, n_atoms)
        Non-negative and not orthogonal. ``positions`` holds the row nearest to
        each atom's centre of mass, and ``roughness`` is 0.

    Examples
    --------
    >>> import numpy as np
    >>> atoms = spline(10, n_atoms=5)
    >>> line = np.arange(10.0)
    >>> np.allclose(atoms @ np.linalg.lstsq(atoms, line)[0], line)
    True
    """
    # Loading scipy.interpolate would slow every import of this package.
    from scipy.interpolate import BSpline

    length = check_integer(length, "length")
    n_atoms = check_atom_count(check_integer(n_atoms, "n_atoms"), length)
    degree = check_integer(degree, "degree", 0)
    if n_atoms <= degree:
        raise ValueError(
            f"n_atoms is {n_atoms}, but splines of degree {degree} need at least "
            f"{degree + 1}. Raise n_atoms or lower degree."
        )
    check_size(length, n_atoms)
    knots = np.pad(np.linspace(0, 1, n_atoms - degree + 1), degree, mode="edge")
    matrix = BSpline.design_matrix(np.linspace(0, 1, length), knots, degree).toarray()
    return Dictionary(
        unit_columns(matrix),
        kind="spline",
        positions=np.rint(np.arange(length) @ matrix / matrix.sum(axis=0)),
        roughness=np.zeros(n_atoms),
        recipe=recipe("spline", length=length, n_atoms=n_atoms, degree=degree),
    )
