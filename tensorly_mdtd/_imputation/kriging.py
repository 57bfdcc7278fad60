"""Kriging: fill a tensor with the conditional mean of Gaussian fields of its series."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from .gaussian_field import Field, fit_field
from .grid import GridData
from .layout import MOST_SERIES, Layout
from .masked import (
    interpolate,
    join_cycles,
    observed_mean,
    or_else,
    other_modes,
    slice_counts,
    split_cycles,
    unfolding,
    with_item,
)
from .scaling import Scale
from .stacking import Blend, Filler, FillTask, Setup

_SKEWED = 0.4  # the skewness from which a series may get square roots
_GROUP = 160  # series, where there are too many for one covariance
# A basis is learned for a mode up to this length, given this many fibres per index.
_LONGEST_LEARNED, _FIBRES_PER_INDEX = 512, 4
_ENOUGH_CELLS = 10**6  # a stationary field gains little from more
# A large tensor that is nearly all zeros is no Gaussian field.
_MOSTLY_ZERO, _LARGE = 0.9, 200_000
# Rounds of EM. From a good start a few will do, and small data can afford more.
_ROUNDS, _CELLS_TIMES_ROUNDS = (3, 12), 150_000
# Cells times steps toward the mean. New slices have a poor start, and take more.
_WORK, _WORK_IF_NEW = 300_000, 2 * 10**6


class Variant(NamedTuple):
    """A way to see a tensor as series."""

    roots: bool = False  # skewed series get square roots
    period: int | None = None  # time is folded by it
    across: int | None = None  # the mode of the series, if not the layout's

    @property
    def name(self) -> str:
        """What ``errors_`` calls it."""
        name = "gaussian" + "_sqrt" * self.roots + "_seasonal" * bool(self.period)
        return name + "_across" * (self.across is not None)


@dataclass(frozen=True)
class SeriesModel:
    """One field for each group of series, and how the tensor is laid out for them."""

    period: int | None
    modes: tuple[int, ...]  # of the folded tensor: the smoothest and the series last
    kept: tuple[np.ndarray | None, ...]  # per entry of ``modes``, the slices modelled
    scale: Scale = field(default_factory=Scale)
    groups: Sequence[np.ndarray] = ()
    fields: Sequence[Field] = ()

    def series(self, values: Any, layout: Layout, padded: bool = False) -> np.ndarray:
        """The modelled slices, folded and with the series last."""
        array = split_cycles(values, layout.time, self.period, padded)
        array = array.transpose(self.modes)
        for axis, kept in enumerate(self.kept):
            array = array if kept is None or kept.all() else array.compress(kept, axis)
        return np.ascontiguousarray(array)

    def mean(self, data: GridData, start: np.ndarray, level: np.ndarray) -> np.ndarray:
        """The conditional mean, solved for from ``start``, about a given ``level``."""
        layout, work = data.layout, _WORK if data.new_mode is None else _WORK_IF_NEW
        gaps = np.isnan(self.series(data.values, layout))
        array = self.scale.forward(self.series(start, layout, padded=True)) - level
        for group, own in zip(self.groups, self.fields, strict=True):
            array[..., group] = own.mean(array[..., group], gaps[..., group], work)
        array = self.scale.inverse(array + level)
        for axis, kept in enumerate(self.kept):
            if not (kept is None or kept.all()):
                mode = _origins(layout, self.period)[self.modes[axis]]
                array = _extend(array, axis, kept, data, mode)
        array = array.transpose(np.argsort(self.modes))
        return join_cycles(array, layout.shape, layout.time)


@dataclass(frozen=True)
class Kriging(Filler):
    """The conditional mean of a field, solved for from a blend of the other fillers."""

    variant: Variant = field(default_factory=Variant)
    model: Any = None
    start: Blend = field(default_factory=lambda: Blend(("cp",)))
    level: np.ndarray = field(default_factory=lambda: np.zeros(1))  # of new slices
    _rng: Any = None

    @property
    def name(self) -> str:
        return self.variant.name

    @property
    def needs(self) -> tuple[str, ...]:
        return self.start.names

    @classmethod
    def propose(cls, setup: Setup) -> Iterable[Filler]:
        data = setup.data
        empty = data.units.zero_share > _MOSTLY_ZERO and data.cells.n_listed > _LARGE
        return [cls(_rng=setup.rng)] if data.is_dense and not empty else []

    def tune(self, fold: FillTask) -> Iterator[Filler]:
        for variant in [self.variant] if self.model else _variants(fold):
            started = replace(self, variant=variant, start=fold.start)
            yield from Filler.tune(started, fold)

    def fit(self, task: FillTask) -> Self:
        data, (roots, period, across) = task.data, self.variant
        layout = data.layout if across is None else replace(data.layout, series=across)
        modes, kinds, kept = _plan(data.values, layout, period)
        model = SeriesModel(period, modes, kept)
        series = model.series(data.values, layout)
        scale, gaps = _scale_of(series, roots), np.isnan(series)
        guess = scale.forward(model.series(task.array_with(self.start), layout, True))
        groups = _groups(guess, layout.series in layout.ordered)
        window, fields = _window(gaps, kinds, len(groups)), []
        n_rounds = int(np.clip(_CELLS_TIMES_ROUNDS // data.source.size, *_ROUNDS))
        graph = data.graphs.get(layout.series)
        for group in groups:
            tapers = graph.tapers(np.flatnonzero(kept[-1])[group]) if graph else ()
            cells = guess[window][..., group], gaps[window][..., group]
            fields.append(fit_field(*cells, kinds, tapers, n_rounds, self._rng))
        model = replace(model, scale=scale, groups=groups, fields=fields)
        return replace(self, model=model)

    def predict(self, task: FillTask) -> np.ndarray:
        start = task.array_with(self.start)
        return task.values_in(self.model.mean(task.data, start, self.level))

    def for_new_slices(self, fitted: GridData) -> Self | None:
        """A field is stationary along cosines; other slices count as independent."""
        model, level = self.model, self.level
        if model.period or fitted.new_mode == model.modes[-1]:
            return None
        axis = model.modes.index(fitted.new_mode)
        if model.fields[0].axes[axis].kind == "learned":
            series = model.scale.forward(model.series(fitted.values, fitted.layout))
            level = or_else(observed_mean(series, axis), 0)
            fields = [f.for_new_slices(axis, series.shape[axis]) for f in model.fields]
            model = replace(model, fields=fields)
        model = replace(model, kept=with_item(model.kept, axis, None))
        return replace(self, model=model, level=level)


def _variants(fold: FillTask) -> Iterator[Variant]:
    """The fields to try. The better of the first two is the base of the others."""
    values, layout = fold.data.values, fold.data.layout
    rows = unfolding(values, layout.series).T[:: values.size // _ENOUGH_CELLS + 1]
    skewed = np.abs(_skewness(rows)).mean() > _SKEWED
    yield from (plain := [Variant(roots=True), Variant()][not skewed :])
    best = min(plain, key=lambda v: fold.loss(fold.predictions[v.name][fold.wanted]))
    yield from (best._replace(period=period) for period in layout.periods[:1])
    # Covariances may also run across the least smooth of the other short modes.
    taken, most = {layout.series, *layout.ordered[:1]}, MOST_SERIES
    if values.ndim == 2:  # so that a matrix fares as its transpose does
        taken, most = {layout.series}, min(most, layout.shape[layout.series])
    modes = [m for m, n in enumerate(layout.shape) if m not in taken and 2 < n <= most]
    if modes:
        yield best._replace(across=max(modes, key=[*layout.ordered, *modes].index))


def _scale_of(series: np.ndarray, roots: bool) -> Scale:
    """Bring each series, along the last axis, to mean 0 and variance 1.

    Roots are of the distance from a series' extreme on its short side, which no change
    of units affects.
    """
    skews = _skewness(rows := series.reshape(-1, series.shape[-1]))
    sides = np.sign(skews) * (np.abs(skews) > _SKEWED) * roots
    ends = np.where(sides > 0, np.nanmin(rows, axis=0), np.nanmax(rows, axis=0))
    rows = Scale(-1, sides=sides, ends=ends).forward(rows)
    sizes = np.maximum(np.nanstd(rows, axis=0), 1e-9)
    return Scale(-1, np.nanmean(rows, axis=0), sizes, sides, ends)


def _skewness(rows: np.ndarray) -> np.ndarray:
    """The skewness of each column's observed cells, or 0 if it has none."""
    squares = (centred := rows - observed_mean(rows, 0)) * centred
    second, third = (observed_mean(part, 0)[0] for part in (squares, squares * centred))
    return or_else(third / (second + 1e-18) ** 1.5, 0)


def _origins(layout: Layout, period: int | None) -> list[int]:
    """For each mode of the folded tensor, the mode that it comes from."""
    return sorted([*range(len(layout.shape)), *[layout.time or 0] * bool(period)])


def _plan(values: np.ndarray, layout: Layout, period: int | None) -> tuple[Any, ...]:
    """Order the folded tensor's modes, choose their bases, and find empty slices."""
    array, origins = split_cycles(values, layout.time, period), _origins(layout, period)
    ranks = [[layout.series, *layout.ordered, m].index(m) for m in origins]
    modes = tuple(sorted(range(array.ndim), key=lambda mode: -ranks[mode]))
    longest = min(_LONGEST_LEARNED, (array.size / _FIBRES_PER_INDEX) ** 0.5)
    kinds, kept = [], []
    for mode in modes:
        ordered = origins[mode] in layout.ordered
        short = array.ndim > 2 and array.shape[mode] <= longest
        learned = short and not (ordered and mode == modes[-2])
        kinds.append("learned" if learned else "cosines" if ordered else "identity")
        # Nothing could be learned about an empty slice, unless cosines run through it.
        kept.append(slice_counts(array, mode) >= (learned or mode == modes[-1]))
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
    if (share := _ENOUGH_CELLS * n_groups / gaps.size) >= 1 or not free:
        return ()
    axis = max(free, key=gaps.shape.__getitem__)
    length = max(round(share * gaps.shape[axis]), min(gaps.shape[axis], 4096))
    missing = np.append(0, np.cumsum(gaps.sum(axis=other_modes(gaps.ndim, axis))))
    first = int(np.argmin(missing[length:] - missing[:-length]))
    return (*[slice(None)] * axis, slice(first, first + length))


def _extend(array: Any, axis: int, kept: np.ndarray, data: GridData, mode: int) -> Any:
    """Add the slices that are not ``kept``: from an order, a graph, or the mean."""
    known, graph = unfolding(array, axis), data.graphs.get(mode)
    rows = np.full((len(kept), known.shape[1]), np.nan)
    rows[kept] = known
    if mode in data.layout.ordered:
        rows = interpolate(rows, 0)
    else:
        rows[~kept] = graph.krige(known, kept) if graph else known.mean(axis=0)
    return np.moveaxis(rows.reshape(len(kept), *np.delete(array.shape, axis)), 0, axis)
