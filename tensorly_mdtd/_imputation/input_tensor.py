"""A tensor as the user gave it, and results in that same form."""

import copy
import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from .._backend.arrays import (
    Context,
    Tensor,
    backend_of,
    float_context,
    float_dtype,
    to_backend,
)
from .._base.utils import cached_property
from .._data.dense import dense_data
from .._data.observations import Observations, observations_of
from .._data.opening import in_safe_units
from .._decomposition.inputs import Inputs, load_in_memory, read_inputs, unlabelled_mask
from .._labels.containers import labels_of, wrap_like
from .._labels.formats import is_sparse, stored_cells
from .._labels.frames import as_integers, exceeds_floats, too_large
from .._labels.modes import Labels
from .._labels.unwrapping import as_array, in_numpy, materialize_exactly, private_copy
from .layout import Layout, share_readings
from .long_table import LongTable

# A sparse tensor that lists this share of its cells is no smaller than an array.
_AS_GOOD_AS_DENSE = 1 / 4


@dataclass(frozen=True)
class InputTensor:
    """``template`` supplies only a type and labels. A series gets a second mode."""

    template: Any
    inputs: Inputs
    is_series: bool = False
    table: LongTable | None = None  # the columns beside the values, if there are any
    copied: np.ndarray | None = None  # gaps that a repeat of their row has filled

    @classmethod
    def of(
        cls, tensor: Any, dictionaries: Any, mask: Any, table: LongTable | None
    ) -> "InputTensor":
        """Take a tensor in memory just as it is."""
        values, entries, seen, labels = as_matrix(tensor, dictionaries, mask)
        inputs = read_inputs(values, entries, seen, labels)
        return cls(tensor, inputs, labels is not None, table)

    @classmethod
    def read(
        cls, tensor: Any, dictionaries: Any, mask: Any, blank: bool = False
    ) -> "InputTensor":
        """Check the arguments. Only a ``blank`` tensor may have no observed cell."""
        table, tensor, mask = LongTable.split(materialize_exactly(tensor), mask)
        given = cls.of(private_copy(load_in_memory(tensor)), dictionaries, mask, table)
        if given.inputs.data.n_observed or not blank:
            in_safe_units(given.inputs.data)
        if given.inputs.labels is None or given.values is None:
            return given
        values = share_readings(given.values, given.inputs.labels)
        if not (copied := np.isnan(given.values) & ~np.isnan(values)).any():
            return given
        data = dense_data(values, None, given.inputs.data.home)
        inputs = replace(given.inputs, data=data)
        return replace(given, inputs=inputs, copied=np.stack(np.nonzero(copied)))

    @cached_property
    def cells(self) -> Observations:
        """The cells, however they are stored."""
        return observations_of(self.inputs.data)

    @cached_property
    def values(self) -> np.ndarray | None:
        """A float64 copy with NaN in the gaps, unless that would densify the data."""
        dense = self.cells.n_listed >= _AS_GOOD_AS_DENSE * self.inputs.data.size
        return self.cells.array() if dense else None

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the modes, of which a series has two."""
        return self.inputs.data.shape

    @property
    def context(self) -> Context:
        """The precision and device of results, on the backend that is active now."""
        array = as_array(self.template, "tensor")
        return float_context(array.dtype, like=array)

    def on_grid(self, layout: Layout, exists: np.ndarray) -> np.ndarray | Observations:
        """A new array of the cells that exist, or sparse cells on this backend."""
        if self.values is not None:
            return layout.on_grid(np.where(exists, self.values, np.nan), np.nan)
        data: Any = copy.copy(self.inputs.data)
        data.home = self.context
        return observations_of(data)

    def vector(self, values: np.ndarray) -> Tensor:
        """Values of single cells, as a tensor."""
        return to_backend(values, self.context)

    def with_values(self, gaps: np.ndarray, values: np.ndarray) -> Any:
        """Put ``values`` in the ``gaps``, keeping the storage and labels."""
        if self.copied is not None:
            gaps = np.hstack([gaps, self.copied])
            values = np.append(values, self.cells.values_at(self.copied))
        if not is_sparse(original := as_array(self.template, "tensor")):
            return self._dense_with(gaps, values)
        if exceeds_floats(stored_cells(original).values):
            raise too_large("in a sparse result")
        listed = self.cells.listed_cells()
        coords = np.concatenate([listed, gaps], axis=1)
        merged = np.append(self.cells.values_at(listed), values)
        filled = _sparse_like(original, coords[: original.ndim], merged)
        return wrap_like(self.template, filled)

    def _dense_with(self, gaps: np.ndarray, values: np.ndarray) -> Any:
        """Start from the cells as they were given, which a fit may have rounded."""
        original = np.ma.getdata(in_numpy(self.template, "tensor"))
        original, dtype = original.reshape(self.shape), original.dtype
        is_wide = dtype.kind == "f" and dtype.itemsize > 8
        filled = original.astype(dtype if is_wide else float_dtype(dtype))
        filled[tuple(gaps)] = values
        if exceeds_floats(original):
            if np.isnan(filled).any():
                raise too_large("beside the NaN that where asks for")
            filled = as_integers(filled, original)
        return self.dense(filled, exact=True)

    def dense(
        self,
        array: np.ndarray,
        coords: dict[int, Any] | None = None,
        exact: bool = False,
    ) -> Any:
        """An array in the template's type, with other ``coords`` for some modes.

        An ``exact`` one stays in NumPy if the backend has no dtype that holds it.
        """
        result = wrap_like(
            self.template, array[:, 0] if self.is_series else array, coords
        )
        if self.table:
            return self.table.joined(result, coords or ())
        if not isinstance(result, np.ndarray):
            return result
        held = array.dtype == float_dtype(self.context.dtype)
        return result if exact and not held else to_backend(result, self.context)

    def is_same_as(self, other: "InputTensor") -> bool:
        """Whether two tensors have the same observed cells and values."""
        one, two = self.inputs.data, other.inputs.data
        if (one.shape, one.n_observed) != (two.shape, two.n_observed):
            return False
        return all(
            np.array_equal(self.cells.values_at(cells), other.cells.values_at(cells))
            for cells in (self.cells.listed_cells(), other.cells.listed_cells())
        )


def as_matrix(
    series: Any, dictionaries: Any, mask: Any
) -> tuple[Any, Any, Any, Labels | None]:
    """Give a series or a vector a second mode, and return its labels too.

    Any other tensor comes back as it is, with None.
    """
    own = labels_of(series)
    if len(own.dims if own else getattr(series, "shape", ())) != 1:
        return series, dictionaries, mask, None
    values, labels = as_array(series, "tensor"), own or Labels((0,), (None,), "list")
    if mask is not None:
        mask = as_array(unlabelled_mask(mask, own), "mask")[..., None]
    if isinstance(dictionaries, list | tuple):
        dictionaries = [*dictionaries, None]
    return values[...][:, None], dictionaries, mask, labels.arranged([0, None])


def _sparse_like(original: Any, coords: np.ndarray, values: np.ndarray) -> Any:
    shape = tuple(original.shape)
    if scipy.sparse.issparse(original):
        return type(original)(scipy.sparse.coo_array((values, tuple(coords)), shape))
    if backend_of(original) != "pytorch":
        built = sys.modules["sparse"].COO(coords, values, shape)
        return built.asformat(type(original).__name__.lower())
    options = {"device": original.device, "check_invariants": False}
    built = sys.modules["torch"].sparse_coo_tensor(coords, values, shape, **options)
    if original.is_sparse or original.ndim > 2:
        # A compressed batch needs equally many entries in each matrix; a fill need not.
        return built.coalesce()
    blocks = tuple(original.values().shape[1:3]) or None
    return built.coalesce().to_sparse(layout=original.layout, blocksize=blocks)
