"""A tensor as the user gave it, and results in that same form."""

import sys
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse

from .._backend.arrays import (
    Context,
    backend_of,
    float_context,
    float_dtype,
    to_backend,
    to_numpy,
)
from .._base.checks import check_coords
from .._base.utils import cached_property
from .._data.dense import dense_data
from .._data.observations import Observations, observations_of
from .._data.opening import in_safe_units
from .._decomposition.inputs import Inputs, load_in_memory, read_inputs, unlabelled_mask
from .._labels.containers import labels_of, wrap_like
from .._labels.formats import is_sparse, stored_cells
from .._labels.frames import (
    Frame,
    as_integers,
    exceeds_floats,
    is_frame,
    large_integer_error,
)
from .._labels.modes import Labels
from .._labels.unwrapping import as_array, materialize_exactly, private_copy, read_dense
from .long_table import LongTable, share_readings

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
    def of(cls, tensor: Any, atoms: Any, mask: Any, table: LongTable | None) -> Self:
        """Take a tensor in memory just as it is."""
        values, atoms, mask, labels = as_matrix(tensor, atoms, mask)
        inputs = read_inputs(values, atoms, mask, labels)
        return cls(tensor, inputs, labels is not None, table)

    @classmethod
    def read(cls, tensor: Any, atoms: Any, mask: Any, blank: bool = False) -> Self:
        """Check the arguments. Only a ``blank`` tensor may have no observed cell."""
        table, tensor, mask = LongTable.split(materialize_exactly(tensor), mask)
        given = cls.of(private_copy(load_in_memory(tensor)), atoms, mask, table)
        if (data := given.inputs.data).n_observed or not blank:
            in_safe_units(data)
        if given.inputs.labels and given.values is not None:
            values = share_readings(given.values, given.inputs.labels)
            if (copied := np.isnan(given.values) & ~np.isnan(values)).any():
                inputs = replace(given.inputs, data=dense_data(values, None, data.home))
                given = replace(given, inputs=inputs, copied=np.argwhere(copied).T)
        check_not_categorical(given.template, given.values)
        return given

    @cached_property
    def cells(self) -> Observations:
        """The cells, however they are stored."""
        return observations_of(self.inputs.data)

    @cached_property
    def values(self) -> Any:
        """A float64 copy with NaN in the gaps; None if that would densify the data."""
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

    def check_coords(self, coords: Any) -> np.ndarray:
        """The cells that the user asks for, with a row for each mode."""
        cells = to_numpy(coords)
        if self.is_series and cells.ndim == 2 and len(cells) == 1:
            cells = np.vstack([cells, 0 * cells])
        return check_coords(cells, self.shape).astype(np.int64)

    def with_values(self, gaps: np.ndarray, values: np.ndarray) -> Any:
        """Put ``values`` in the ``gaps``, keeping the storage and labels."""
        if self.copied is not None:
            gaps = np.hstack([gaps, self.copied])
            values = np.append(values, self.cells.values_at(self.copied))
        if is_sparse(original := as_array(self.template, "tensor")):
            if exceeds_floats(stored_cells(original).values):
                raise large_integer_error("in a sparse result")
            listed = self.cells.listed_cells()
            coords = np.hstack([listed, gaps])[: original.ndim]
            values = np.append(self.cells.values_at(listed), values)
            return wrap_like(self.template, _sparse_like(original, coords, values))
        # Start from the cells as they were given, which a fit may have rounded.
        original = np.ma.getdata(read_dense(original, "tensor")).reshape(self.shape)
        is_wide = (dtype := original.dtype).kind == "f" and dtype.itemsize > 8
        filled = original.astype(dtype if is_wide else float_dtype(dtype))
        filled[tuple(gaps)] = values
        if exceeds_floats(original):
            if np.isnan(filled).any():
                raise large_integer_error("beside the NaN that where asks for")
            filled = as_integers(filled, original)
        return self.wrap(filled)

    def wrap(self, array: np.ndarray, coords: dict[int, Any] | None = None) -> Any:
        """An array in the template's type, with new ``coords`` along some modes."""
        array = array[:, 0] if self.is_series else array
        result = wrap_like(self.template, array, coords)
        if self.table:
            return self.table.join(result, coords or ())
        # Observed cells stay in NumPy if the backend has no dtype that holds them.
        fits = coords or array.dtype == float_dtype(self.context.dtype)
        is_bare = isinstance(result, np.ndarray)
        return to_backend(result, self.context) if is_bare and fits else result

    def equals(self, other: "InputTensor") -> bool:
        """Whether two tensors have the same observed cells and values."""
        one, two = self.inputs.data, other.inputs.data
        return (one.shape, one.n_observed) == (two.shape, two.n_observed) and all(
            np.array_equal(self.cells.values_at(cells), other.cells.values_at(cells))
            for cells in (self.cells.listed_cells(), other.cells.listed_cells())
        )


def as_matrix(series: Any, atoms: Any, mask: Any) -> tuple[Any, Any, Any, Any]:
    """Give a series or a vector a second mode, and return its labels too.

    Any other tensor comes back as it is, with None.
    """
    own = labels_of(series)
    if len(own.dims if own else getattr(series, "shape", ())) != 1:
        return series, atoms, mask, None
    values, labels = as_array(series, "tensor"), own or Labels((0,), (None,), "list")
    if mask is not None:
        mask = as_array(unlabelled_mask(mask, own), "mask")[..., None]
    atoms = [*atoms, None] if isinstance(atoms, list | tuple) else atoms
    return values[...][:, None], atoms, mask, labels.transpose([0, None])


def dtype_names(tensor: Any) -> list[str]:
    """The dtype of each column of a table, or else the one."""
    if is_frame(tensor):
        return [str(dtype).lower() for dtype in Frame(tensor).frame.dtypes]
    return [str(as_array(tensor, "tensor").dtype).removeprefix("torch.")]


def check_not_categorical(tensor: Any, values: Any) -> None:
    """Refuse gaps among categories, as a fill would fall between them."""
    for column, dtype in enumerate(dtype_names(tensor)):
        is_categorical = dtype.startswith(("category", "dictionary"))
        if is_categorical and np.isnan(values[:, column]).any():
            raise TypeError(
                f"Column {column} of tensor is categorical and has gaps, but fills are "
                "numbers on a scale. Drop it, fill it by ffill, or convert it to float."
            )


def _sparse_like(original: Any, coords: np.ndarray, values: np.ndarray) -> Any:
    """Build a sparse tensor of the same library and format."""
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
