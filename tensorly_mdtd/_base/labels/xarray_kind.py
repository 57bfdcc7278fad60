"""xarray's DataArrays."""

import copy
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..optional import is_instance
from .kinds import Kind, indexed_labels
from .modes import Labels
from .pandas_kind import new_index


class XarrayKind(Kind):
    """Every mode has a name, and any may have coordinates."""

    def labels(self, container: Any) -> Labels:
        indexes = [
            container.get_index(dim) if dim in container.coords else None
            for dim in container.dims
        ]
        return indexed_labels(container.dims, indexes, from_frame=False)

    def values(self, container: Any, name: str) -> Any:
        return container.data

    def rebuilt(self, template: Any, values: Any, coords: Mapping[int, Any]) -> Any:
        if not coords:
            return template.copy(data=values)
        dims = {template.dims[mode] for mode in coords}
        stale = [name for name, c in template.coords.items() if dims & set(c.dims)]
        result = sys.modules["xarray"].DataArray(
            values,
            template.drop_vars(stale).coords.copy(deep=True),
            template.dims,
            template.name,
            copy.deepcopy(template.attrs),
        )
        for mode, labels in coords.items():
            if labels is not None:
                dim = template.dims[mode]
                result = result.assign_coords(_coordinate(template, dim, labels))
        return result

    def reordered(
        self, container: Any, axes: Sequence[int], rows: Mapping[int, np.ndarray]
    ) -> Any:
        dims = [container.dims[axis] for axis in axes]
        container = container.transpose(*dims)
        for mode, places in rows.items():
            container = container.isel({dims[mode]: places})
        return container


def _coordinate(template: Any, dim: Any, labels: Any) -> Any:
    index = new_index(labels, template.get_index(dim), len(labels))
    if is_instance(index, "pandas", "MultiIndex"):
        return sys.modules["xarray"].Coordinates.from_pandas_multiindex(index, dim)
    return {dim: (dim, index, template[dim].attrs)}
