"""What the classes share: scikit-learn's parameter protocol, without needing it."""

import inspect
from typing import Any, Self

import numpy as np

from .utils import is_instance


def check_not_a_target(tensor: Any, mask: Any, adapter: str) -> None:
    """Refuse scikit-learn's ``y`` where a mask belongs, and say what to use."""
    if mask is None or is_instance(mask, "xarray", "DataArray"):
        return
    shape: Any = getattr(tensor, "shape", ())
    flat = isinstance(mask, list | tuple) and all(map(np.isscalar, mask))
    mask_shape = (len(mask),) if flat else getattr(mask, "shape", ())
    if len(shape) > 1 and mask_shape == shape[:1]:
        raise ValueError(
            f"mask has shape ({shape[0]},), but the tensor has shape {tuple(shape)}. "
            "If this is scikit-learn's y, use "
            f"tensorly_mdtd.sklearn.{adapter}, whose fit takes (X, y)."
        )


class Estimator:
    """Stores its constructor's arguments unchanged, under their own names."""

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        parameters = inspect.signature(cls).parameters
        return {name: parameter.default for name, parameter in parameters.items()}

    def get_params(self, deep: bool = True) -> dict[str, object]:
        """Return the constructor's arguments. ``deep`` has no effect."""
        return {name: getattr(self, name) for name in self._defaults()}

    def set_params(self, **params: object) -> Self:
        """Change constructor arguments, and return the estimator."""
        if unknown := sorted(params.keys() - self._defaults().keys()):
            raise ValueError(f"{type(self).__name__} has no parameter {unknown[0]!r}.")
        vars(self).update(params)
        return self

    def _fitted(self, attribute: str) -> Any:
        if attribute not in vars(self):
            raise AttributeError(
                f"This {type(self).__name__} is not fitted; call fit first."
            )
        return getattr(self, attribute)

    def __repr__(self) -> str:
        shown = []
        for name, default in self._defaults().items():
            value = getattr(self, name)
            if type(value) is not type(default) or value != default:
                text = repr(value)
                shown.append(f"{name}={text if len(text) < 60 else '...'}")
        return f"{type(self).__name__}({', '.join(shown)})"
