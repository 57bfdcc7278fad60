"""Whether a model's components come back, and which samples stand apart."""

from typing import TYPE_CHECKING, overload

import numpy as np

from .._model.naming import row_labels
from .._tasks.resampling import AGREED
from .._tasks.validation import Validation
from ._canvas import literal, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

_MOST_NAMED = 8


@overload
def validation(check: Validation, *, figure: "Figure | None" = None) -> "Figure": ...
@overload
def validation(check: Validation, *, figure: "SubFigure") -> "SubFigure": ...
def validation(
    check: Validation, *, figure: "Figure | SubFigure | None" = None
) -> "Figure | SubFigure":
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
    figure, grid = panels(figure, 1, 2, (7.6, 3.3))
    bars, points = grid.flat
    places = np.arange(len(check.starts))
    bars.bar(places - 0.2, check.starts, 0.4, label="across starts")
    if not np.isnan(check.halves).all():
        bars.bar(places + 0.2, check.halves, 0.4, label="between halves")
    bars.axhline(AGREED, color="0.4", linestyle="--", linewidth=1)
    bars.set(title="agreement", xlabel="component", xticks=places, ylim=(0, 1.2))
    bars.set_yticks([0, 0.5, AGREED, 1])
    bars.legend(ncols=2, loc="upper center", fontsize="small", frameon=False)

    unusual, names = check.unusual, row_labels(check.model, check.mode)
    colours = np.where(np.isin(np.arange(len(names)), unusual), "C3", "C0")
    points.scatter(check.leverage, check.misfit, 14, colours)
    for row in unusual[np.argsort(-check.misfit[unusual])][:_MOST_NAMED]:
        place = check.leverage[row], check.misfit[row]
        points.annotate(
            literal(names[row], 14), place, (4, 2), textcoords="offset points"
        )
    points.set(title="samples", xlabel="leverage", ylabel="misfit")
    points.margins(0.1)
    points.set(xlim=(0, None), ylim=(0, None))
    return figure
