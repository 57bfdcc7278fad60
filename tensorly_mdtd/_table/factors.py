"""A model's factors as tables."""

from typing import TYPE_CHECKING

from .._api.optional import require
from .._api.types import Mode
from .._backend.arrays import to_numpy
from .._containers.labels import as_index, mode_index
from .._model import ModelLike, fitted_model
from .._model.naming import mode_names, mode_title, row_labels

if TYPE_CHECKING:
    import pandas


def factor_frame(model: ModelLike, mode: Mode) -> "pandas.DataFrame":
    """Return one factor as a pandas table, indexed by the mode's labels.

    Parameters
    ----------
    model : DictionaryCPTensor or fitted MDTD
        The model to read.
    mode : int or str
        The mode's number or name.

    Returns
    -------
    pandas.DataFrame of shape (length, rank)
        A copy, with a column per component. The weights are not applied. A mode
        that had a MultiIndex keeps it, with the names of its levels.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_mdtd import DictionaryCPTensor
    >>> model = DictionaryCPTensor(np.ones(2), [np.eye(2), np.eye(3, 2)], [None, None])
    >>> factor_frame(model, 1).idxmax().tolist()
    [0, 1]
    """
    pd, model = require("pandas", "labels"), fitted_model(model)
    mode = mode_index(mode, len(model.factors), model.labels, "mode")
    name = mode_title(mode_names(model)[mode])
    levels = dict(model.labels.levels).get(mode) if model.labels else None
    index = as_index(row_labels(model, mode), name, levels)
    frame = pd.DataFrame(to_numpy(model.factors[mode]), index=index, copy=True)
    return frame.rename_axis(columns="component")
