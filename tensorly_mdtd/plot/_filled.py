"""One fibre of a tensor with gaps, and what was filled in."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._api.checks import check_integer
from .._api.types import TensorLike
from .._containers.carriers import as_array, with_gaps_as_nan
from .._containers.labels import (
    Labels,
    align_like,
    bare_mask,
    describe_mode,
    index_of,
    is_labelled,
    labels_of,
    mode_index,
)
from .._containers.sparse import is_sparse, stored_cells
from .._model.naming import mode_title
from ._canvas import Key, as_scale, literal, mark_rows, mark_scale, one_panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def filled(
    tensor: TensorLike,
    filled: TensorLike,
    index: Sequence[int | np.integer | slice] | slice | Mapping[Key, object],
    lower: TensorLike | None = None,
    upper: TensorLike | None = None,
    *,
    mask: TensorLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw one fibre of the data, with the values filled into its gaps.

    Parameters
    ----------
    tensor : tensor of any backend, sparse array, DataArray or frame
        The data, with NaN in its gaps.
    filled : tensor of the same shape
        The data after imputation.
    index : tuple or dict
        The fibre: positions with one slice, as in ``(3, 5, slice(None))``, or
        labels by dimension name, as in ``{"dest": "ORD", "hour": 8}``, where the
        remaining dimension is left out or given a slice.
    lower, upper : tensors of the same shape, optional
        The ends of an interval, drawn as a band over the gaps.
    mask : tensor of the same shape, optional
        True or 1 where observed, if the gaps in ``tensor`` are not NaN.
    ax : matplotlib Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> data = np.array([[1.0, np.nan, 3.0]])
    >>> ax = filled(data, np.array([[1.0, 2.0, 3.0]]), (0, slice(None)))
    >>> [line.get_label() for line in ax.lines]
    ['observed', 'filled']
    """
    if (lower is None) != (upper is None):
        raise ValueError("Give both lower and upper, or neither.")
    extras = {"lower": lower, "upper": upper, "mask": mask}
    arrays: dict[str, Any] = {"tensor": tensor, "filled": filled}
    arrays |= {name: array for name, array in extras.items() if array is not None}
    reference = next(filter(is_labelled, arrays.values()), arrays["tensor"])
    shape, labels = tuple(np.shape(reference)), labels_of(reference)
    if isinstance(index, Mapping):
        index = _from_labels(index, reference, labels)
    index, free = _checked_index(index, shape, labels)
    fibres = {
        name: _fibre(array, name, shape, labels, index, free)
        for name, array in arrays.items()
    }
    ticks = _coords(labels, free, shape)[index[free]]
    places = as_scale(ticks)
    ax = one_panel(ax, (7.5, 3.2))
    _draw(ax, np.arange(len(ticks)) if places is None else places, fibres)
    if places is None:
        mark_rows(ax, ticks)
    else:
        mark_scale(ax, places, 10)
    names = [mode_title(dim) for dim in (labels.dims if labels else range(len(shape)))]
    fixed = [
        f"{literal(name)} = {literal(_coords(labels, mode, shape)[index[mode]])}"
        for mode, name in enumerate(names)
        if mode != free
    ]
    ax.set(xlabel=literal(names[free]), title=", ".join(fixed))
    return ax


def _coords(labels: Labels | None, mode: int, shape: tuple[int, ...]) -> np.ndarray:
    coords = None if labels is None else labels.coords[mode]
    return np.arange(shape[mode]) if coords is None else coords


def _from_labels(
    index: Mapping[Any, Any], reference: Any, labels: Labels | None
) -> list[Any]:
    order = len(np.shape(reference))
    positions: list[Any] = [slice(None)] * order
    for key, label in index.items():
        mode = mode_index(key, order, labels, "index")
        if labels is None or labels.coords[mode] is None:
            positions[mode] = label
            continue
        known = index_of(labels, mode)
        try:
            if isinstance(label, slice):
                positions[mode] = known.slice_indexer(
                    label.start, label.stop, label.step
                )
            else:
                positions[mode] = known.get_loc(label)
        except (KeyError, TypeError) as error:
            raise ValueError(
                f"index asks for {label!r} in {describe_mode(mode, labels)}, whose "
                f"labels run from {known[0]!r} to {known[-1]!r}. Give positions as a "
                "tuple instead, if that is what you mean."
            ) from error
    return positions


def _checked_index(
    index: Any, shape: tuple[int, ...], labels: Labels | None
) -> tuple[list[Any], int]:
    """Return non-negative positions and one slice, and the mode of that slice."""
    index = list(index) if isinstance(index, tuple | list) else [index]
    index += [slice(None)] * (len(shape) - len(index))
    free = [mode for mode, entry in enumerate(index) if isinstance(entry, slice)]
    if len(index) != len(shape) or len(free) != 1:
        raise ValueError(
            f"index must fix all but one of the {len(shape)} modes, as in "
            f"(3, 5, slice(None)), but it selects {tuple(index)}."
        )
    for mode, (entry, length) in enumerate(zip(index, shape, strict=True)):
        if mode in free:
            inside = len(range(length)[entry]) > 0
        else:
            inside = -length <= check_integer(entry, "index", -(2**63)) < length
            index[mode] = int(entry) % length
        if not inside:
            raise IndexError(
                f"index selects {entry} in {describe_mode(mode, labels)}, which has "
                f"length {length}."
            )
    return index, free[0]


def _fibre(
    array: Any,
    name: str,
    shape: tuple[int, ...],
    labels: Labels | None,
    index: list[Any],
    free: int,
) -> np.ndarray:
    """Read one fibre, without converting or densifying the rest."""
    array = array if labels is None else align_like(array, labels, name)
    array = as_array(bare_mask(array) if name == "mask" else array, name)
    if hasattr(array, "factors") or tuple(np.shape(array)) != shape:
        raise ValueError(f"{name} must be an array of the data's shape, {shape}.")
    fixed = [mode for mode in range(len(shape)) if mode != free]
    if is_sparse(array):
        cells = stored_cells(array, name)
        wanted = np.array([index[mode] for mode in fixed])[:, None]
        inside = np.all(cells.coords[fixed] == wanted, axis=0)
        fibre = np.full(shape[free], float(cells.fill_value))
        fibre[cells.coords[free, inside]] = cells.values[inside]
    else:
        part = array[(*index[:free], slice(None), *index[free + 1 :])]
        fibre = with_gaps_as_nan(part, name).astype(float)
    return fibre[index[free]]


def _draw(ax: "Axes", x: np.ndarray, fibres: dict[str, np.ndarray]) -> None:
    gaps = np.isnan(fibres["tensor"]) | (np.nan_to_num(fibres.get("mask", 1)) == 0)
    observed = np.where(gaps, np.nan, fibres["tensor"])
    # Reaching one step into the data on each side joins the lines up.
    reach = np.convolve(gaps, np.ones(3))[1:-1] > 0
    joined = np.where(gaps, fibres["filled"], np.where(reach, observed, np.nan))
    style: dict[str, Any] = {"marker": ".", "markersize": 4, "linewidth": 1}
    ax.plot(x, observed, color="0.2", label="observed", zorder=3, **style)
    ax.plot(x, joined, color="C1", label="filled", markevery=list(gaps), **style)
    if "lower" in fibres:
        below, above = (
            np.where(gaps, fibres[end], joined) for end in ("lower", "upper")
        )
        ax.fill_between(
            x, below, above, color="C1", alpha=0.25, linewidth=0, label="interval"
        )
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.15 * (high - low))
    ax.legend(loc="upper right", fontsize="small", ncols=3, frameon=False)
