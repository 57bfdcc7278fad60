"""The identity as a dictionary, for factors that are themselves sparse."""

import numpy as np

from .._api.checks import check_integer
from .._operators import Identity
from ._atoms import check_operator_size, recipe
from ._dictionary import Dictionary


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
    length = check_integer(length, "length")
    check_operator_size(length, length)
    return Dictionary(
        Identity(length),
        kind="identity",
        positions=np.arange(length),
        recipe=recipe("identity", length=length),
    )
