"""The cells that a model takes for outliers."""

import numpy as np
import scipy.special

from .._api.checks import check_non_negative
from .._api.types import TensorLike
from .._arguments.family import family_of
from .._arguments.init import read_cp
from .._arguments.inputs import read_like
from .._backend.algebra import absorb
from .._backend.arrays import to_backend
from .._backend.precision import full_precision
from .._decomposition.posing import in_safe_units
from .._model import ModelLike, fitted_model
from .._solver.losses.huber import DEVIATIONS

# The chance that Gaussian noise alone gets any cell listed.
_FALSE_ALARM = 0.05


@full_precision
def find_outliers(
    model: ModelLike,
    tensor: TensorLike,
    *,
    mask: TensorLike | None = None,
    threshold: float | None = None,
) -> np.ndarray:
    """List the observed cells that lie far from a model.

    Parameters
    ----------
    model : DictionaryCPTensor or fitted MDTD
        Fitted with ``loss="huber"``, unless ``threshold`` is given.
    tensor, mask
        As in :func:`dictionary_parafac`, with the model's shape.
    threshold : float, optional
        List the cells whose residual exceeds this in magnitude. By default it is
        the level that Gaussian noise of the fit's robust scale would pass anywhere
        in only one tensor in twenty: 4 to 6 standard deviations. With
        ``model.report.huber_threshold`` you get every cell that the fit gave less
        than full weight, about 5% of ordinary ones among them.

    Returns
    -------
    integer ndarray of shape (order, n)
        One column of indices per cell, in row-major order, as ``values_at`` takes
        them. Indices follow the order of the model's labels.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_mdtd import dictionary_parafac
    >>> rng = np.random.default_rng(0)
    >>> table = np.outer(rng.random(20), rng.random(30)) + rng.normal(0, 0.01, (20, 30))
    >>> table[3, 7] = -9999
    >>> model = dictionary_parafac(table, 1, loss="huber", random_state=0)
    >>> find_outliers(model, table).T
    array([[3, 7]])
    """
    model = fitted_model(model)
    huber = family_of(model).huber_threshold
    if threshold is None and huber is None:
        raise ValueError(
            'model was not fitted with loss="huber", so outliers may have pulled it '
            "toward them. Fit it with that loss, or pass a threshold."
        )
    inputs = read_like(model.labels, tensor, mask)
    weights, factors = read_cp(model, inputs, "model")
    data, unit = in_safe_units(inputs.data)
    if threshold is None:
        deviations = -scipy.special.ndtri(_FALSE_ALARM / 2 / data.n_observed)
        threshold = float(deviations * (huber or 0) / DEVIATIONS)
    scaled = [to_backend(f, data.context) for f in absorb(weights / unit, factors)]
    cells = data.cells_beyond(scaled, check_non_negative(threshold, "threshold") / unit)
    return cells[:, np.lexsort(cells[::-1])]
