"""Fill a tensor from Gaussian fields: arrange it as series, and put it back."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...gappy_arrays import interpolated, observed_mean, or_else, other_modes
from ...inspection.graph import GraphSpectrum
from ...inspection.layout import MOST_SERIES, Layout, folded, unfolded
from ...inspection.observed import ObservedData
from ...inspection.transforms import Scale
from .field import Field, learned_field

SKEWED = 0.4  # the skewness from which a series may get square roots
_GROUP = 160  # series, where there are too many for one covariance
# A basis is learned for a mode up to this length, given this many fibres per index.
_LONGEST_LEARNED, _FIBRES_PER_INDEX = 512, 4
_MOST_CELLS_TO_LEARN_FROM = 10**6  # a stationary field gains little from more


class Variant(NamedTuple):
    """A way to see a tensor as series."""

    roots: bool = False  # skewed series get square roots
    period: int | None = None  # time is folded by it
    across: int | None = None  # the mode of the series, if not the layout's

    @property
    def name(self) -> str:
        """What ``errors_`` calls it."""
        return (
            "gaussian"
            + "_sqrt" * self.roots
            + "_seasonal" * bool(self.period)
            + "_across" * (self.across is not None)
        )


def _scale_of(series: np.ndarray, roots: bool) -> Scale:
    """Bring each series, along the last axis, to mean 0 and variance 1.

    Roots are of the distance from a series' extreme on its short side, which no change
    of units affects.
    """
    rows = series.reshape(-1, series.shape[-1])
    skews = skewness(rows)
    sides = np.sign(skews) * (np.abs(skews) > SKEWED) * roots
    ends = np.where(sides > 0, np.nanmin(rows, axis=0), np.nanmax(rows, axis=0))
    rows = Scale(-1, sides=sides, ends=ends).forward(rows)
    sizes = np.maximum(np.nanstd(rows, axis=0), 1e-9)
    return Scale(-1, np.nanmean(rows, axis=0), sizes, sides, ends)


def skewness(rows: np.ndarray) -> np.ndarray:
    """The skewness of each column's observed cells, or 0 if it has none."""
    centred = rows - observed_mean(rows, 0)
    squares = centred * centred
    second, third = (observed_mean(part, 0)[0] for part in (squares, squares * centred))
    return or_else(third / (second + 1e-18) ** 1.5, 0)


@dataclass(frozen=True)
class SeriesModel:
    """One field for each group of series, and how the tensor is laid out for them."""

    period: int | None
    modes: tuple[int, ...]  # of the folded tensor: the smoothest and the series last
    kept: tuple[np.ndarray | None, ...]  # per entry of ``modes``, the slices modelled
    scale: Scale = dataclasses.field(default_factory=Scale)
    groups: Sequence[np.ndarray] = ()
    fields: Sequence[Field] = ()

    def filled(
        self, data: ObservedData, start: np.ndarray, level: np.ndarray, work: int
    ) -> np.ndarray:
        """The conditional mean, solved for from ``start``, about a given ``level``."""
        gaps = np.isnan(self.arranged(data.values, data.layout))
        series = self.arranged(start, data.layout, padded=True)
        series = self.scale.forward(series) - level
        for group, field in zip(self.groups, self.fields, strict=True):
            series[..., group] = field.mean(series[..., group], gaps[..., group], work)
        return self._restored(self.scale.backward(series + level), data)

    def arranged(
        self, values: np.ndarray, layout: Layout, padded: bool = False
    ) -> np.ndarray:
        """The modelled slices, folded and with the series last."""
        array = folded(values, layout.time, self.period, padded)
        array = array.transpose(self.modes)
        for axis, kept in enumerate(self.kept):
            array = array if kept is None or kept.all() else array.compress(kept, axis)
        return np.ascontiguousarray(array)

    def _restored(self, array: np.ndarray, data: ObservedData) -> np.ndarray:
        """Undo ``arranged``, extending the array to the slices that were left out."""
        layout, graphs = data.layout, data.graphs
        origins = _origins(layout, self.period)
        for axis, kept in enumerate(self.kept):
            if not (kept is None or kept.all()):
                mode = origins[self.modes[axis]]
                graph, ordered = graphs.get(mode), mode in layout.ordered
                array = _extended(array, axis, kept, graph, ordered)
        return unfolded(array.transpose(np.argsort(self.modes)), layout, self.period)


def learned_model(
    variant: Variant,
    data: ObservedData,
    start: np.ndarray,
    n_rounds: int,
    rng: np.random.RandomState,
) -> SeriesModel:
    """Learn from ``data``, whose gaps ``start`` fills with a guess."""
    values, layout, graphs = data.values, data.layout, data.graphs
    if variant.across is not None:
        layout = replace(layout, series=variant.across)
    modes, kinds, kept = _plan(values, layout, variant.period)
    model = SeriesModel(variant.period, modes, kept)
    series = model.arranged(values, layout)
    scale, gaps = _scale_of(series, variant.roots), np.isnan(series)
    guess = scale.forward(model.arranged(start, layout, padded=True))
    nodes, graph = np.flatnonzero(kept[-1]), graphs.get(layout.series)
    groups = _groups(guess, layout.series in layout.ordered)
    window = _window(gaps, kinds, len(groups))
    guess, gaps, fields = guess[window], gaps[window], []
    for group in groups:
        tapers = graph.tapers(nodes[group]) if graph else ()
        cells = guess[..., group], gaps[..., group]
        fields.append(learned_field(*cells, kinds, tapers, n_rounds, rng))
    return replace(model, scale=scale, groups=groups, fields=fields)


def _origins(layout: Layout, period: int | None) -> list[int]:
    """For each mode of the folded tensor, the mode that it comes from."""
    return sorted([*range(len(layout.shape)), *[layout.time or 0] * bool(period)])


def _plan(
    values: np.ndarray, layout: Layout, period: int | None
) -> tuple[tuple[int, ...], list[str], tuple[np.ndarray, ...]]:
    """Order the folded tensor's modes, choose their bases, and find empty slices."""
    array, origins = folded(values, layout.time, period), _origins(layout, period)

    def place(mode: int) -> tuple[int, int]:
        if origins[mode] == layout.series:
            return 1, 0
        ranked = [*layout.ordered, origins[mode]]
        return -ranked.index(origins[mode]), mode

    modes = tuple(sorted(range(array.ndim), key=place))
    kinds, kept, seen = [], [], ~np.isnan(array)
    longest = min(_LONGEST_LEARNED, (array.size / _FIBRES_PER_INDEX) ** 0.5)
    for mode in modes:
        length, ordered = array.shape[mode], origins[mode] in layout.ordered
        if ordered and mode == modes[-2]:
            kinds.append("cosines")
        elif array.ndim > 2 and length <= longest:
            kinds.append("learned")
        else:
            kinds.append("cosines" if ordered else "identity")
        # Nothing could be learned about an empty slice, unless cosines run through it.
        needs_cells = mode == modes[-1] or kinds[-1] == "learned"
        kept.append(seen.any(axis=other_modes(array.ndim, mode)) | (not needs_cells))
    return modes, kinds[:-1], tuple(kept)


def _groups(array: np.ndarray, ordered: bool) -> list[np.ndarray]:
    """Halve the series along their main direction until each part is small enough."""
    rows = array.reshape(-1, array.shape[-1])
    rows = rows[:: len(rows) // 1000 + 1]

    def split(group: np.ndarray) -> list[np.ndarray]:
        if len(group) <= (MOST_SERIES if array.shape[-1] <= MOST_SERIES else _GROUP):
            return [np.sort(group)]
        if not ordered:
            part = rows[:, group] - rows[:, group].mean(axis=1, keepdims=True)
            scores = part[np.argmax((part**2).sum(axis=1))]
            for _ in range(10):
                scores = part.T @ (part @ scores)
                scores /= np.linalg.norm(scores) or 1
            group = group[np.argsort(scores, kind="stable")]
        return [part for half in np.array_split(group, 2) for part in split(half)]

    return split(np.arange(array.shape[-1]))


def _window(gaps: np.ndarray, kinds: Sequence[str], n_groups: int) -> tuple[slice, ...]:
    """The best observed stretch of a long array: enough to learn a stationary field."""
    free = [axis for axis, kind in enumerate(kinds) if kind != "learned"]
    share = _MOST_CELLS_TO_LEARN_FROM * n_groups / gaps.size
    if share >= 1 or not free:
        return ()
    axis = max(free, key=gaps.shape.__getitem__)
    length = max(round(share * gaps.shape[axis]), min(gaps.shape[axis], 4096))
    missing = np.append(0, np.cumsum(gaps.sum(axis=other_modes(gaps.ndim, axis))))
    first = int(np.argmin(missing[length:] - missing[:-length]))
    return (*[slice(None)] * axis, slice(first, first + length))


def _extended(
    array: np.ndarray,
    axis: int,
    kept: np.ndarray,
    graph: GraphSpectrum | None,
    ordered: bool,
) -> np.ndarray:
    """Add the slices that are not ``kept``: from a graph, an order, or the mean."""
    moved = np.moveaxis(array, axis, 0)
    known = moved.reshape(len(moved), -1)
    rows = np.full((len(kept), known.shape[1]), np.nan)
    rows[kept] = known
    if ordered:
        rows = interpolated(rows, 0)
    else:
        rows[~kept] = graph.kriged(known, kept) if graph else known.mean(axis=0)
    return np.moveaxis(rows.reshape(len(kept), *moved.shape[1:]), 0, axis)
