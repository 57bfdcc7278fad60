"""The keywords of TensorLy's ``parafac`` that go by another name here, or by none."""

import functools
import inspect
from typing import Any, cast

from .._backend.arrays import Function

# Each one's default, which asks for nothing, and what to use instead.
_COUNTERPARTS = {
    "svd": ("truncated_svd", 'init="svd", which always takes a randomised sketch'),
    "orthogonalise": (False, "n_init, to try more starts if components merge"),
    "sparsity": (None, 'loss="huber", and then find_outliers'),
    "l2_reg": (0, "weight_reg, with refit=False"),
    "cvg_criterion": ("abs_rec_error", "tol, or a callback for a rule of your own"),
    "svd_mask_repeats": (5, "n_init, to try more starts on data with gaps"),
    "nn_modes": (None, "non_negative"),
}


def naming_counterparts(function: Function) -> Function:
    """Let those keywords pass at their defaults, and else refuse them with advice."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        for name in sorted(kwargs.keys() & _COUNTERPARTS.keys()):
            default, counterpart = _COUNTERPARTS[name]
            if kwargs.pop(name) != default:
                raise TypeError(
                    f"TensorLy's {name} is not taken here. Use {counterpart}."
                )
        return function(*args, **kwargs)

    # TensorLy reads defaults with getfullargspec, which does not look through wrappers.
    vars(call)["__signature__"] = inspect.signature(function)
    return cast(Function, call)
