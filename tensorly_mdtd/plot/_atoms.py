"""A dictionary's atoms, and the codes that a model puts on them."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .._api.checks import check_choice
from .._api.types import Mode, TensorLike
from .._backend.arrays import to_numpy
from .._containers.labels import describe_mode, mode_index
from .._model import ModelLike, fitted_model
from .._model.naming import mode_names, mode_title
from ..dictionaries import Dictionary
from ..dictionaries._dictionary import operator_of
from ._canvas import chosen, fit_scale, literal, mark_rows, one_panel, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AXIS_TITLES = {
    "period": "period, in steps",
    "position": "position",
    "frequency": "frequency, in cycles per step",
    "index": "atom",
}


def atoms(
    dictionary: Dictionary | TensorLike,
    indices: int | Iterable[int] | None = None,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw atoms one below another, each scaled to the same height.

    Parameters
    ----------
    dictionary : Dictionary or array_like of shape (length, n_atoms)
        The atoms, in columns.
    indices : int or list of int, optional
        Which atoms. By default the first eight, or eight from all over the
        dictionary if its atoms are localised.
    ax : matplotlib Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from tensorly_mdtd.dictionaries import ramanujan
    >>> ax = atoms(ramanujan(28, max_period=3))
    >>> [tick.get_text() for tick in ax.get_yticklabels()]
    ['0: constant', '1: period 2', '2: period 3', '3: period 3']
    """
    if not isinstance(dictionary, Dictionary):
        dictionary = Dictionary(dictionary)
    length, n_atoms = dictionary.shape
    last = n_atoms if np.isfinite(dictionary.positions).any() else min(n_atoms, 8)
    default = np.unique(np.linspace(0, last - 1, 8).round().astype(int))
    shown = chosen(indices, n_atoms, "indices", default)
    ax = one_panel(ax, (6.4, 1.0 + 0.45 * len(shown)))
    for level, index in enumerate(shown):
        atom = operator_of(dictionary).columns(np.array([index]))[:, 0]
        trace = 0.42 * atom / (np.abs(atom).max() or 1) - level
        ax.axhline(-level, color="0.85", linewidth=0.6, zorder=0)
        ax.plot(trace, "C0", linewidth=1, marker="." if length <= 40 else "")
    ax.set_yticks(-np.arange(len(shown)), [_describe(dictionary, i) for i in shown])
    if dictionary.labels is None:
        whole_ticks(ax.xaxis)
    else:
        mark_rows(ax, dictionary.labels)
    ax.set(xlabel="row", title=literal(f"{dictionary.kind}, {n_atoms:,} atoms"))
    return ax


def _describe(dictionary: Dictionary, index: int) -> str:
    period, frequency = dictionary.periods[index], dictionary.frequencies[index]
    facts = []
    if not np.isnan(period):
        facts.append("constant" if np.isinf(period) else f"period {period:.4g}")
    elif not np.isnan(frequency):
        facts.append(f"frequency {frequency:.3g}")
    if np.isfinite(position := dictionary.positions[index]):
        labels = dictionary.labels
        centre = position if labels is None else labels[int(position)]
        facts.append(f"at {literal(centre, 18)}")
    return f"{index}: {' '.join(facts)}" if facts else str(index)


def codes(
    model: ModelLike,
    mode: Mode,
    components: int | Iterable[int] | None = None,
    *,
    against: Literal["auto", "period", "frequency", "position", "index"] = "auto",
    constant: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a mode's non-zero codes against what their atoms are.

    Parameters
    ----------
    model : DictionaryCPTensor or fitted MDTD
        The model to draw.
    mode : int or str
        A mode that has a dictionary, by number or name.
    components : int or list of int, optional
        Which components. By default the first four, which are the heaviest.
    against : {"auto", "period", "frequency", "position", "index"}
        The horizontal axis. By default it is the position for localised atoms, the
        period if all periods are whole, as for Ramanujan atoms, and otherwise the
        frequency or, failing that, the atom's index.
    constant : bool
        Whether to draw the code of a periodic dictionary's constant atom, which
        tends to dwarf the rest. On an axis of periods it lies at 1.
    ax : matplotlib Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_mdtd import DictionaryCPTensor
    >>> from tensorly_mdtd.dictionaries import dct
    >>> model = DictionaryCPTensor(np.ones(2), [np.eye(9, 2)] * 2, [dct(9), None])
    >>> codes(model, 0).get_xlabel()
    'frequency, in cycles per step'
    """
    model = fitted_model(model)
    mode = mode_index(mode, len(model.factors), model.labels, "mode")
    dictionary, code = model.dictionaries[mode], to_numpy(model.codes[mode])
    if dictionary is None:
        raise ValueError(
            f"There is no dictionary on {describe_mode(mode, model.labels)}, so its "
            "code is its factor. Draw that with plot.components."
        )
    shown = chosen(components, model.rank, "components", range(model.rank)[:4])
    along, places = _atom_axis(dictionary, against)
    hidden = np.isinf(dictionary.periods) & (not constant)
    ax, whole = one_panel(ax), not np.any(places % 1)
    ax.axhline(0, color="0.75", linewidth=0.6, zorder=0)
    for slot, index in enumerate(shown):
        used = np.flatnonzero(code[:, index] * ~hidden)
        # Side by side, where components would otherwise hide each other.
        x = places[used] + whole * 0.6 * (slot - (len(shown) - 1) / 2) / len(shown)
        style: dict[str, Any] = {"color": f"C{index}", "linewidth": 0.8}
        ax.vlines(x, 0, code[used, index], alpha=0.6, **style)
        ax.plot(x, code[used, index], "o", ms=3.5, label=f"component {index}", **style)
    _finish_atom_axis(ax, dictionary, along, places)
    ax.set_ylabel("code, without the constant" if code[hidden].any() else "code")
    ax.set_title(literal(mode_title(mode_names(model)[mode])))
    ax.legend(fontsize="small")
    return ax


def _atom_axis(dictionary: Dictionary, against: str) -> tuple[str, np.ndarray]:
    check_choice(against, "against", ("auto", *_AXIS_TITLES))
    candidates = {
        "period": np.where(np.isinf(dictionary.periods), 1, dictionary.periods),
        "position": dictionary.positions,
        "frequency": dictionary.frequencies,
        "index": np.arange(dictionary.n_atoms, dtype=float),
    }
    known = [name for name, values in candidates.items() if np.isfinite(values).all()]
    if against == "auto":
        seasons = known[0] == "period" and not np.any(candidates["period"] % 1)
        seasons = seasons and "position" not in known
        against = "period" if seasons else next(x for x in known if x != "period")
    elif against not in known:
        raise ValueError(
            f"against is {against!r}, but not every atom of this {dictionary.kind} "
            f"dictionary has one. Use one of {known}."
        )
    return against, candidates[against]


def _finish_atom_axis(
    ax: "Axes", dictionary: Dictionary, against: str, places: np.ndarray
) -> None:
    # Showing the unused atoms' range too is what makes a code look sparse.
    ax.update_datalim([(places.min(), 0), (places.max(), 0)])
    if np.any(places % 1):
        if against == "period":
            fit_scale(ax, "x", places)
    elif np.ptp(places) < 16:
        ax.set_xticks(np.unique(places))
    else:
        whole_ticks(ax.xaxis)
    ax.autoscale_view()
    on_graph = against == "frequency" and np.isnan(dictionary.periods).all()
    title = "graph frequency" if dictionary.has_graph else "frequency"
    ax.set_xlabel(title if on_graph else _AXIS_TITLES[against])
