"""How a fit went, and how fits compare."""

import itertools
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, overload

import numpy as np

from .._api.types import TensorLike
from .._model import FitReport, ModelLike, fitted_model
from ._canvas import fit_scale, literal, one_panel, panels, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

_SCORE_TITLES = {
    "auto": "verdict",
    "bic": "BIC",
    "core_consistency": "core consistency",
    "halves": "agreement of halves",
    "holdout": "held-out error",
    "error": "relative error",
}
_STOP_TITLES = {
    "converged": "converged",
    "n_iter_max": "stopped by n_iter_max",
    "callback": "stopped by the callback",
}


class RankScores(Protocol):
    """What is drawn of a ``RankEstimate``."""

    @property
    def rank(self) -> int: ...
    @property
    def ranks(self) -> Sequence[int]: ...
    @property
    def method(self) -> str: ...
    @property
    def scores(self) -> Mapping[str, TensorLike]: ...


@overload
def convergence(model: ModelLike, *, figure: "Figure | None" = None) -> "Figure": ...
@overload
def convergence(model: ModelLike, *, figure: "SubFigure") -> "SubFigure": ...
def convergence(
    model: ModelLike, *, figure: "Figure | SubFigure | None" = None
) -> "Figure | SubFigure":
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
    figure, grid = panels(figure, 2, 1, (6.4, 4.6), sharex=True)
    curves = {"relative error": report.errors, "objective": report.objective}
    stretches = [
        ("penalty rising", 0, min(report.n_ramp, n_iter), "C1"),
        ("refit", n_iter - report.n_refit, n_iter, "C2"),
    ]
    for ax, (name, values) in zip(grid.flat, curves.items(), strict=True):
        ax.plot(np.arange(len(values)) + 1, values, marker="." if n_iter < 60 else "")
        ax.set_ylabel(name)
        fit_scale(ax, "y", values)
        for label, start, end, colour in stretches:
            if start < end:
                style = {"color": colour, "alpha": 0.15, "linewidth": 0}
                ax.axvspan(start + 0.5, end + 0.5, label=label, **style)
    top, bottom = grid.flat
    if report.n_ramp or report.n_refit:
        top.legend(fontsize="small")
    reason = _STOP_TITLES.get(report.stop_reason, report.stop_reason)
    top.set_title(f"{reason} at sweep {n_iter}")
    bottom.set_xlabel("sweep")
    whole_ticks(bottom.xaxis)
    return figure


def _report(model: ModelLike, name: str) -> FitReport:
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
    if isinstance(path, Iterable) and not hasattr(path, "factors"):
        models = [fitted_model(model) for model in path]
    else:
        models = [fitted_model(path)]
    if not models:
        raise ValueError("path must hold at least one model.")
    errors = [_report(model, "A model in path").errors[-1] for model in models]
    curves = [("MDTD", _curve(([model.nnz for model in models], errors), "MDTD"))]
    curves += [(name, _curve(pair, name)) for name, pair in (baselines or {}).items()]
    ax = one_panel(ax)
    for (name, curve), marker in zip(curves, itertools.cycle("os^Dv"), strict=False):
        ax.plot(*curve, marker=marker, markersize=4, label=literal(name))
    all_sizes, all_errors = np.hstack([curve for _, curve in curves])
    fit_scale(ax, "x", all_sizes)
    fit_scale(ax, "y", all_errors)
    ax.set(xlabel="non-zero coefficients", ylabel="relative error")
    if baselines:
        # Matplotlib would leave out a name that starts with an underscore.
        lines = ax.lines[-len(curves) :]
        legend = ax.legend(lines, ["name"] * len(lines))
        for text, line in zip(legend.get_texts(), lines, strict=True):
            text.set_text(line.get_label())
    return ax


def _curve(pair: Any, name: str) -> np.ndarray:
    try:
        sizes, errors = pair
        curve = np.array([np.ravel(sizes), np.ravel(errors)], dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"baselines[{name!r}] must be a pair (sizes, errors) of equal length."
        ) from error
    return curve[:, np.argsort(curve[0], kind="stable")]


@overload
def rank_scores(
    estimate: RankScores, *, figure: "Figure | None" = None
) -> "Figure": ...
@overload
def rank_scores(estimate: RankScores, *, figure: "SubFigure") -> "SubFigure": ...
def rank_scores(
    estimate: RankScores, *, figure: "Figure | SubFigure | None" = None
) -> "Figure | SubFigure":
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
    figure, grid = panels(figure, 1, count, (3.0 * count + 0.4, 2.9))
    for ax, (name, given) in zip(grid.flat, estimate.scores.items(), strict=True):
        scores = np.asarray(given, dtype=float)[order]
        if name == "core_consistency":
            _draw_consistency(ax, ranks, scores)
        else:
            ax.plot(ranks, scores, "o-", markersize=4)
        if name in ("holdout", "error"):
            fit_scale(ax, "y", scores)
        ax.axvline(estimate.rank, color="0.4", linestyle="--", linewidth=1, zorder=0)
        if name == "auto":
            ax.set_yticks([0, 1, 2], ["chosen", "weaker", "ruled out"])
        if name == "halves":
            ax.set_ylim(0, 1.05)
        verdict = f": chose rank {estimate.rank}" if name == estimate.method else ""
        ax.set(xlabel="rank", title=_SCORE_TITLES.get(name, name) + verdict)
        whole_ticks(ax.xaxis)
    if reason := getattr(estimate, "reason", ""):
        figure.suptitle(textwrap.fill(reason, 38 * count), fontsize="medium")
    return figure


def _draw_consistency(ax: "Axes", ranks: np.ndarray, scores: np.ndarray) -> None:
    below = scores < 0
    ax.plot(ranks, np.maximum(scores, 0), "o-", markersize=4, markevery=list(~below))
    if below.any():
        ax.plot(ranks[below], np.zeros(below.sum()), "vC3", label="below 0")
        ax.legend(fontsize="small")
    ax.set_ylim(-6, 106)
