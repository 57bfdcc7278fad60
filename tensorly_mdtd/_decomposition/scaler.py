"""Centring and scaling of a tensor, as Bro and Smilde (2003) define them."""

from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
import scipy.sparse

from .._backend.arrays import backend_of, convert_like, float_dtype, full_precision
from .._backend.tracing import detach
from .._base.checks import warn
from .._base.estimator import Estimator, check_not_a_target
from .._base.types import Array, Mode, TensorLike
from .._base.utils import is_instance, require
from .._data.opening import in_safe_units, sliceable_mask
from .._labels.alignment import alignment
from .._labels.containers import labels_of, materialize, wrap_like
from .._labels.formats import is_sparse, stored_cells
from .._labels.modes import Labels, describe_mode
from .._labels.unwrapping import as_array, read_with_nan
from .config import read_modes
from .inputs import read_inputs, unlabelled_mask

Modes = Mode | Iterable[Mode] | None

# With several modes, each step disturbs the others a little, so they take turns.
_MOST_ROUNDS, _TOL = 200, 1e-10
_WOULD_BE_DENSE = (
    "Centring would make this sparse tensor dense. Leave center out or, if its "
    "unstored cells are missing, use the fill value NaN."
)


class Scaler(Estimator):
    """Centre across some modes, and then scale within others, on observed cells.

    Both keep a CP model's structure, which centring or scaling each cell's own
    column would not. Gaps and labels are kept.

    Parameters
    ----------
    center : int, str or list of those, optional
        Subtract the mean along each of these modes. For the mode of the samples, that
        is the mean sample. It cannot be done to a sparse tensor's unstored zeros.
    scale : int, str or list of those, optional
        Divide each slice of these modes, such as a variable, by its root mean square.
        A slice that is zero throughout is left alone.

    Attributes
    ----------
    offset_, scale_ : ndarray
        What is subtracted, and what then divides, with length 1 along the modes where
        they repeat. An offset that no observed cell shows is NaN.

    Examples
    --------
    >>> import numpy as np
    >>> scaler = Scaler(center=0, scale=1)
    >>> scaler.fit_transform([[1.0, 100.0], [3.0, 500.0], [np.nan, np.nan]])
    array([[-1., -1.],
           [ 1.,  1.],
           [nan, nan]])
    >>> scaler.inverse_transform([[2.0, 0.0]])
    array([[  4., 300.]])
    """

    offset_: np.ndarray
    scale_: np.ndarray
    labels_: Labels | None

    def __init__(self, center: Modes = None, scale: Modes = None) -> None:
        self.center = center
        self.scale = scale

    @full_precision
    def fit(self, tensor: TensorLike, mask: TensorLike | None = None) -> Self:
        """Learn the offsets and the scales.

        Parameters
        ----------
        tensor, mask
            As in :func:`dictionary_parafac`. A Dask array stays lazy, and any other
            stored one is read into memory.

        Returns
        -------
        Scaler
        """
        check_not_a_target(tensor, mask, "Decomposer")
        tensor = detach(materialize(tensor))
        inputs = read_inputs(tensor, None, mask)
        across = read_modes(self.center, inputs, "center")
        within = read_modes(self.scale, inputs, "scale")
        if in_safe_units(inputs.data)[1] != 1 and abs(np.log10(inputs.data.norm)) > 140:
            raise ValueError(
                "The squares of tensor's values leave float64. Rescale it."
            )
        values = _unwrap(tensor, keeps_backend=False).astype(float)
        if mask is not None:
            seen = sliceable_mask(unlabelled_mask(mask, inputs.labels), values.shape)
            values = np.where(seen, values, np.nan)
        if across and is_sparse(values) and values.fill_value == 0:
            raise ValueError(_WOULD_BE_DENSE)
        self.offset_ = _offsets(values, across)
        others = [tuple({*range(values.ndim)} - {mode}) for mode in within]
        self.scale_ = _scales(values - self.offset_, others, values)
        self.labels_ = inputs.labels
        return self

    def fit_transform(
        self, tensor: TensorLike, mask: TensorLike | None = None
    ) -> Array:
        """Fit as :meth:`fit` does, and then transform the same tensor."""
        return self.fit(tensor := materialize(tensor), mask).transform(tensor)

    @full_precision
    def transform(self, tensor: TensorLike) -> Array:
        """Subtract the fitted offsets, and divide by the fitted scales.

        Parameters
        ----------
        tensor : tensor
            It may have new slices along any mode where neither of those varies, such
            as the one that is centred across. Other modes are matched by label.

        Returns
        -------
        tensor
            Floats, in the type and with the labels of ``tensor``.
        """

        def forward(values: Any, offset: Any, scale: Any) -> Any:
            unknown = isinstance(values, np.ndarray) and np.isnan(offset) & ~np.isnan(
                values
            )
            if np.any(unknown):
                warn(
                    f"{np.sum(unknown):,} cells have no fitted offset, and become NaN."
                )
            return (values - offset) / scale

        return self._apply(forward, tensor)

    @full_precision
    def inverse_transform(self, tensor: TensorLike) -> Array:
        """Undo :meth:`transform`, on its result or on a model's tensor.

        Parameters
        ----------
        tensor : tensor
            As in :meth:`transform`. One with no labels is in the fitted order.

        Returns
        -------
        tensor
            In the original units.
        """
        return self._apply(
            lambda values, offset, scale: values * scale + offset, tensor
        )

    def _apply(self, function: Callable[..., Any], tensor: Any) -> Any:
        """Call a function of the cells, offsets and scales, and restore the type."""
        parts: tuple[Any, ...] = self._fitted("offset_"), self.scale_
        values = _unwrap(tensor := materialize(tensor), keeps_backend=True)
        lengths = np.broadcast_shapes(*(part.shape for part in parts))
        if self.labels_ and (labels := labels_of(tensor)):
            free = [mode for mode, length in enumerate(lengths) if length == 1]
            order = alignment(self.labels_.without(free), labels, "the fitted tensor")
            parts = tuple(part.transpose(order.axes) for part in parts)
            for mode, rows in order.rows.items():
                parts = tuple(
                    p.take(rows, mode) if p.shape[mode] > 1 else p for p in parts
                )
            lengths = np.broadcast_shapes(*(part.shape for part in parts))
        if len(lengths) != values.ndim:
            raise ValueError(
                f"tensor has {values.ndim} modes, but {len(lengths)} were fitted."
            )
        for mode, (length, given) in enumerate(zip(lengths, values.shape, strict=True)):
            if length not in (1, given):
                raise ValueError(
                    f"The scaler holds a value for each of the {length} slices of "
                    f"{describe_mode(mode, labels_of(tensor))}, but tensor has "
                    f"{given}. Fit another scaler to those."
                )
        if backend_of(values) == "numpy":
            parts = tuple(part.astype(float_dtype(values.dtype)) for part in parts)
        else:
            parts = tuple(convert_like(part, values) for part in parts)
        if is_sparse(values) and values.fill_value == 0 and self.offset_.any():
            raise ValueError(_WOULD_BE_DENSE)
        result = function(values, *parts)
        if scipy.sparse.issparse(tensor):
            return type(tensor)(
                scipy.sparse.coo_array(
                    (result.data, tuple(result.coords)), result.shape
                )
            )
        return (
            np.ma.masked_invalid(result)
            if np.ma.isMaskedArray(tensor)
            else wrap_like(tensor, result)
        )


def _unwrap(tensor: Any, keeps_backend: bool) -> Any:
    """An array that NumPy's operators take, with NaN in its gaps."""
    values = as_array(tensor, "tensor")
    if is_sparse(values):
        coords, data, shape, fill_value = stored_cells(values)
        data = data.astype(float_dtype(data.dtype))
        return require("sparse", "sparse").COO(
            coords, data, shape, fill_value=fill_value
        )
    if is_instance(values, "dask.array", "Array") or (
        keeps_backend and backend_of(values) != "numpy"
    ):
        return values
    return read_with_nan(values, "tensor")


def _mean(values: Any, axes: tuple[int, ...]) -> np.ndarray:
    """The mean of the observed cells along some axes; NaN where there is none."""
    sums = (
        np.nansum(values, axis=axes, keepdims=True),
        np.sum(values == values, axis=axes, keepdims=True),
    )
    total, count = (np.asarray(s.todense() if is_sparse(s) else s) for s in sums)
    return total / np.where(count, count, np.nan)


def _offsets(values: Any, across: tuple[int, ...]) -> np.ndarray:
    """The offsets that leave a mean of zero along each of these modes."""
    offset, first = np.zeros([1] * values.ndim), 0.0
    for _ in range(_MOST_ROUNDS if len(across) > 1 else 1):
        change = 0.0
        for mode in across:
            mean = _mean(values - offset, (mode,))
            offset, change = offset + mean, max(change, np.nanmax(abs(mean), initial=0))
        if change <= _TOL * (first := first or change):
            break
    return offset


def _scales(centred: Any, groups: list[tuple[int, ...]], values: Any) -> np.ndarray:
    """The scales that leave a mean square of one along each group of axes.

    A slice in which centring left mere round-off keeps its size.
    """
    scale = np.ones([1] * values.ndim)
    for _ in range(_MOST_ROUNDS if len(groups) > 1 else 1):
        change = 0.0
        for axes in groups:
            size, before = (
                _mean((x / scale) ** 2, axes) ** 0.5 for x in (centred, values)
            )
            size = np.where(size > 1e-14 * before, size, 1)
            scale, change = scale * size, max(change, abs(size - 1).max())
        if change < _TOL:
            break
    return scale
