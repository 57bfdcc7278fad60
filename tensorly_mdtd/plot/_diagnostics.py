"""Diagnostics: convergence, size against error, rank, validation and imputation."""

import itertools
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.checks import check_integer
from .._base.types import TensorLike
from .._labels.alignment import align_like
from .._labels.containers import bare_mask, is_labelled, labels_of
from .._labels.formats import is_sparse, stored_cells
from .._labels.modes import Labels, describe_mode, index_of, mode_index
from .._labels.unwrapping import as_array, read_with_nan
from .._model.cp_tensor import FitReport, ModelLike, fitted_model
from .._model.summary import mode_title, row_labels
from .._selection.rank import RankEstimate
from .._selection.resampling import MIN_AGREEMENT
from .._selection.validation import Validation
from ._canvas import (
    Key,
    add_headroom,
    as_scale,
    choose_scale,
    escape_label,
    one_panel,
    panel_grid,
    set_integer_ticks,
    set_ticks,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ._canvas import AnyFigure

_SCORE_TITLES = {
    "auto": "verdict",
    "bic": "BIC",
    "core_consistency": "core consistency",
    "halves": "agreement of halves",
    "holdout": "held-out error",
    "error": "relative error",
}
_SCORE_LIMITS = {"core_consistency": (-6, 106), "halves": (0, 1.05)}


def convergence(model: ModelLike, *, figure: "AnyFigure | None" = None) -> "AnyFigure":
    """Draw the error and the objective after each sweep.

    The objective may rise while the penalty is being raised, and drops when the
    refit removes it. Both stretches are shaded.

    Parameters
    ----------
    model : DictionaryCPTensor or fitted MDTD
        A model with a ``report``.
    figure : matplotlib Figure or SubFigure, optional
        An empty figure to draw in.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_mdtd import dictionary_parafac
    >>> model = dictionary_parafac(np.ones((3, 4, 5)), 1, random_state=0)
    >>> [ax.get_ylabel() for ax in convergence(model).axes]
    ['relative error', 'objective']
    """
    report = _report(model, "model")
    n_iter = report.n_iter
    figure, grid = panel_grid(figure, 2, 1, (6.4, 4.6), sharex=True)
    curves = {"relative error": report.errors, "objective": report.objective}
    stretches = [
        ("penalty rising", 0, min(report.n_ramp, n_iter), "C1"),
        ("refit", n_iter - report.n_refit, n_iter, "C2"),
    ]
    for ax, (name, values) in zip(grid.flat, curves.items(), strict=True):
        ax.plot(np.arange(len(values)) + 1, values, marker="." if n_iter < 60 else "")
        ax.set(ylabel=name, yscale=choose_scale(values))
        for label, start, end, colour in stretches:
            if start < end:
                ax.axvspan(start + 0.5, end + 0.5, label=label, fc=colour, alpha=0.15)
    top, bottom = grid.flat
    if report.n_ramp or report.n_refit:
        top.legend(fontsize="small")
    prefix = "" if report.stop_reason == "converged" else "stopped by "
    top.set_title(f"{prefix}{report.stop_reason} at sweep {n_iter}")
    bottom.set_xlabel("sweep")
    set_integer_ticks(bottom)
    return figure


def _report(model: ModelLike, name: str) -> FitReport:
    """A model's report, if it has errors to draw."""
    report = fitted_model(model).report
    if report is None or not report.errors:
        raise ValueError(
            f"{name} has no history of errors. Pass a model that was fitted with at "
            "least one sweep."
        )
    return report


def size_error(
    path: Iterable[ModelLike] | ModelLike,
    baselines: Mapping[str, tuple[TensorLike, TensorLike]] | None = None,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each model's relative error against its number of non-zero codes.

    Parameters
    ----------
    path : sequence of DictionaryCPTensor
        Fits of one tensor, as at several penalties or ranks.
    baselines : {name: (sizes, errors)}, optional
        Other methods to compare with, each as two numbers or two equally long
        lists of them.
    ax : matplotlib Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_mdtd import dictionary_parafac
    >>> tensor = np.diag([3.0, 2.0, 1.0])
    >>> path = [dictionary_parafac(tensor, rank, random_state=0) for rank in (1, 2)]
    >>> ax = size_error(path, {"nothing": (0, 1.0)})
    >>> [line.get_label() for line in ax.lines]
    ['MDTD', 'nothing']
    """
    is_list = isinstance(path, Iterable) and not hasattr(path, "factors")
    listed: Any = path if is_list else [path]
    if not (models := [fitted_model(model) for model in listed]):
        raise ValueError("path must hold at least one model.")
    errors = [_report(model, "A model in path").errors[-1] for model in models]
    curves = [
        ("MDTD", _sort_by_size(([model.nnz for model in models], errors), "MDTD"))
    ]
    curves += [
        (name, _sort_by_size(pair, name)) for name, pair in (baselines or {}).items()
    ]
    ax = one_panel(ax)
    for (name, curve), marker in zip(curves, itertools.cycle("os^Dv"), strict=False):
        ax.plot(*curve, marker=marker, markersize=4, label=escape_label(name))
    xscale, yscale = map(choose_scale, np.hstack([curve for _, curve in curves]))
    ax.set(xscale=xscale, yscale=yscale)
    ax.set(xlabel="non-zero coefficients", ylabel="relative error")
    if baselines:
        # Matplotlib would leave out a name that starts with an underscore.
        lines = ax.lines[-len(curves) :]
        legend = ax.legend(lines, ["name"] * len(lines))
        for text, line in zip(legend.get_texts(), lines, strict=True):
            text.set_text(line.get_label())
    return ax


def _sort_by_size(pair: Any, name: str) -> np.ndarray:
    """Sizes and errors in two rows, by ascending size."""
    try:
        sizes, errors = pair
        curve = np.array([np.ravel(sizes), np.ravel(errors)], dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"baselines[{name!r}] must be a pair (sizes, errors) of equal length."
        ) from error
    return curve[:, np.argsort(curve[0], kind="stable")]


def rank_scores(
    estimate: RankEstimate, *, figure: "AnyFigure | None" = None
) -> "AnyFigure":
    """Draw every score of a rank estimate, and mark the rank that was chosen.

    Core consistency has no lower bound, so negative values are drawn as triangles
    at zero. The estimate's ``reason``, if it has one, is the title.

    Parameters
    ----------
    estimate : result of ``estimate_rank``
        Its ``rank``, ``ranks``, ``method`` and ``scores`` are used.
    figure : matplotlib Figure or SubFigure, optional
        An empty figure to draw in.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from types import SimpleNamespace
    >>> scores = {"bic": [9.0, 4.0, 5.0], "core_consistency": [100, 99, -1e6]}
    >>> found = SimpleNamespace(rank=2, ranks=(1, 2, 3), method="bic", scores=scores)
    >>> [ax.get_title() for ax in rank_scores(found).axes]
    ['BIC: chose rank 2', 'core consistency']
    """
    if not getattr(estimate, "scores", None):
        raise TypeError(
            "estimate must be the result of estimate_rank, with its scores, not "
            f"{type(estimate).__name__}."
        )
    order = np.argsort(estimate.ranks)
    ranks, count = np.asarray(estimate.ranks)[order], len(estimate.scores)
    figure, grid = panel_grid(figure, 1, count, (3.0 * count + 0.4, 2.9))
    for ax, (name, given) in zip(grid.flat, estimate.scores.items(), strict=True):
        scores = np.asarray(given, dtype=float)[order]
        below = (scores < 0) & (name == "core_consistency")
        ax.plot(ranks, np.where(below, 0, scores), "o-", ms=4, markevery=list(~below))
        if below.any():
            ax.plot(ranks[below], np.zeros(below.sum()), "vC3", label="below 0")
            ax.legend(fontsize="small")
        ax.axvline(estimate.rank, color="0.4", linestyle="--", linewidth=1, zorder=0)
        if name in _SCORE_LIMITS:
            ax.set_ylim(_SCORE_LIMITS[name])
        if name in ("holdout", "error"):
            ax.set_yscale(choose_scale(scores))
        if name == "auto":
            ax.set_yticks([0, 1, 2], ["chosen", "weaker", "ruled out"])
        verdict = f": chose rank {estimate.rank}" if name == estimate.method else ""
        ax.set(xlabel="rank", title=_SCORE_TITLES.get(name, name) + verdict)
        set_integer_ticks(ax)
    if reason := getattr(estimate, "reason", ""):
        figure.suptitle(textwrap.fill(reason, 38 * count), fontsize="medium")
    return figure


def validation(check: Validation, *, figure: "AnyFigure | None" = None) -> "AnyFigure":
    """Draw each component's agreement, and each sample's misfit against its leverage.

    Parameters
    ----------
    check : Validation
        The result of ``validate``. Its unusual samples are marked and named.
    figure : matplotlib Figure or SubFigure, optional
        An empty figure to draw in.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mdtd import validate
    >>> tensor = tl.random.random_cp((12, 7, 8), 2, full=True, random_state=0)
    >>> [ax.get_title() for ax in validation(validate(tensor, 2, random_state=0)).axes]
    ['agreement', 'samples']
    """
    if not isinstance(check, Validation):
        raise TypeError(f"check must come from validate, not {type(check).__name__}.")
    figure, grid = panel_grid(figure, 1, 2, (7.6, 3.3))
    bars, points = grid.flat
    places = np.arange(len(check.starts))
    bars.bar(places - 0.2, check.starts, 0.4, label="across starts")
    if not np.isnan(check.halves).all():
        bars.bar(places + 0.2, check.halves, 0.4, label="between halves")
    bars.axhline(MIN_AGREEMENT, color="0.4", linestyle="--", linewidth=1)
    bars.set(title="agreement", xlabel="component", xticks=places, ylim=(0, 1.2))
    bars.set_yticks([0, 0.5, MIN_AGREEMENT, 1])
    bars.legend(ncols=2, loc="upper center", fontsize="small", frameon=False)

    unusual, names = check.unusual, row_labels(check.model, check.mode)
    colours = np.where(np.isin(np.arange(len(names)), unusual), "C3", "C0")
    points.scatter(check.leverage, check.misfit, 14, colours)
    # More than eight names would hide each other.
    for row in unusual[np.argsort(-check.misfit[unusual])][:8]:
        text, point = (
            escape_label(names[row], 14),
            (check.leverage[row], check.misfit[row]),
        )
        points.annotate(text, point, (4, 2), textcoords="offset points")
    points.set(title="samples", xlabel="leverage", ylabel="misfit")
    points.margins(0.1)
    points.set(xlim=(0, None), ylim=(0, None))
    return figure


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
    key, free = _locate_fibre(index, shape, labels)
    fibres = {}
    for name, array in arrays.items():
        array = array if labels is None else align_like(array, labels, name)
        fibres[name] = _read_fibre(array, name, shape, key, free)
    ax, titles = one_panel(ax, (7.5, 3.2)), []
    for mode, length in enumerate(shape):
        name = escape_label(mode_title(labels.dims[mode] if labels else mode))
        coords = labels.coords[mode] if labels else None
        picked = (np.arange(length) if coords is None else coords)[key[mode]]
        if mode == free:
            places = as_scale(picked)
            _draw_fibre(
                ax, np.arange(len(picked)) if places is None else places, fibres
            )
            set_ticks(ax, picked, places)
            ax.set_xlabel(name)
        else:
            titles.append(f"{name} = {escape_label(picked)}")
    ax.set_title(", ".join(titles))
    return ax


def _find_label(label: Any, mode: int, labels: Labels | None) -> Any:
    """Turn a label, or a slice of labels, into positions along a mode."""
    if labels is None or (known := index_of(labels, mode)) is None:
        return label
    try:
        if isinstance(label, slice):
            return known.slice_indexer(label.start, label.stop, label.step)
        return known.get_loc(label)
    except (KeyError, TypeError) as error:
        raise ValueError(
            f"index asks for {label!r} in {describe_mode(mode, labels)}, whose labels "
            f"run from {known[0]!r} to {known[-1]!r}. Give positions as a tuple "
            "instead, if that is what you mean."
        ) from error


def _locate_fibre(
    index: Any, shape: tuple[int, ...], labels: Labels | None
) -> tuple[list[Any], int]:
    """Return non-negative positions and one slice, and the mode of that slice."""
    if isinstance(index, Mapping):
        given, index = index, [slice(None)] * len(shape)
        for name, label in given.items():
            mode = mode_index(name, len(shape), labels, "index")
            index[mode] = _find_label(label, mode, labels)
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


def _read_fibre(
    array: Any, name: str, shape: tuple[int, ...], index: list[Any], free: int
) -> np.ndarray:
    """Read one fibre, without converting or densifying the rest."""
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
        fibre = read_with_nan(part, name).astype(float)
    return fibre[index[free]]


def _draw_fibre(ax: "Axes", x: np.ndarray, fibres: dict[str, np.ndarray]) -> None:
    """Draw the observed values, the filled ones, and any interval around those."""
    gaps = np.isnan(fibres["tensor"]) | (np.nan_to_num(fibres.get("mask", 1)) == 0)
    observed = np.where(gaps, np.nan, fibres["tensor"])
    # Reaching one step into the data on each side joins the lines up.
    reach = np.convolve(gaps, np.ones(3))[1:-1] > 0
    joined = np.where(gaps, fibres["filled"], np.where(reach, observed, np.nan))
    style: dict[str, Any] = {"marker": ".", "markersize": 4, "linewidth": 1}
    ax.plot(x, observed, color="0.2", label="observed", zorder=3, **style)
    ax.plot(x, joined, color="C1", label="filled", markevery=list(gaps), **style)
    if "lower" in fibres:
        low, high = (np.where(gaps, fibres[end], joined) for end in ("lower", "upper"))
        ax.fill_between(x, low, high, facecolor="C1", alpha=0.25, label="interval")
    add_headroom(ax, 0.15)
    ax.legend(loc="upper right", fontsize="small", ncols=3, frameon=False)
