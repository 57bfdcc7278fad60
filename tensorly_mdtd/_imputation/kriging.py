"""Fill a tensor from Gaussian fields of its series."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from .gaussian_field import Field, learned_field
from .layout import MOST_SERIES, Layout, folded, unfolded
from .masked import interpolated, observed_mean, or_else, other_modes
from .observed import GraphSpectrum, ObservedData
from .scaling import Scale
from .stacking import Blend, Filler, Panel, Setup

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


# A large tensor that is nearly all zeros is no Gaussian field.
_MOSTLY_ZERO, _LARGE = 0.9, 200_000
# Rounds of EM. From a good start a few will do, and small data can afford more.
_ROUNDS, _CELLS_TIMES_ROUNDS = (3, 12), 150_000
# Cells times steps toward the mean. New slices have a poor start, and take more.
_WORK, _WORK_IF_NEW = 300_000, 2 * 10**6


@dataclass(frozen=True)
class GaussianField(Filler):
    """The conditional mean of a field, solved for from a blend of the other fillers."""

    variant: Variant = dataclasses.field(default_factory=Variant)
    model: SeriesModel | None = None
    start: Blend = dataclasses.field(default_factory=lambda: Blend.of_one("cp"))
    level: np.ndarray = dataclasses.field(
        default_factory=lambda: np.zeros(1)
    )  # of new slices
    _rng: np.random.RandomState | None = None  # only while it is still learning

    @property
    def name(self) -> str:
        return self.variant.name

    @property
    def needs(self) -> tuple[str, ...]:
        return self.start.names

    @classmethod
    def proposed(cls, setup: Setup) -> Iterable[Filler]:
        data = setup.data
        empty = data.units.zero_share > _MOSTLY_ZERO and data.cells.n_listed > _LARGE
        return [cls(_rng=setup.rng)] if data.is_dense and not empty else []

    @classmethod
    def plain(cls, rng: np.random.RandomState) -> Self:
        """A field of the values as they are, with no search among variants."""
        return cls(model=SeriesModel(None, (), ()), _rng=rng)

    def tried_on(self, fold: Panel) -> Iterator[Filler]:
        started = replace(self, start=fold.start)
        for variant in [self.variant] if self.model else _variants(fold):
            yield replace(started, variant=variant).learned(fold)

    def learned(self, panel: Panel) -> Self:
        if self._rng is None:
            return self
        n_rounds = np.clip(_CELLS_TIMES_ROUNDS // panel.data.source.size, *_ROUNDS)
        start = panel.filled(self.start)
        model = learned_model(self.variant, panel.data, start, int(n_rounds), self._rng)
        return replace(self, model=model)

    def predict(self, panel: Panel) -> np.ndarray:
        assert self.model is not None
        work = _WORK if panel.data.new_mode is None else _WORK_IF_NEW
        start = panel.filled(self.start)
        return panel.values_in(self.model.filled(panel.data, start, self.level, work))

    def for_new_slices(self, fitted: ObservedData) -> Self | None:
        """A field is stationary along cosines; other slices count as independent."""
        model, mode = self.model, fitted.new_mode or 0
        if model is None or model.period or mode == model.modes[-1]:
            return None
        axis, level = model.modes.index(mode), self.level
        if model.fields[0].axes[axis].kind == "learned":
            series = model.scale.forward(model.arranged(fitted.values, fitted.layout))
            level = or_else(observed_mean(series, axis), 0)
            fields = [f.for_new_slices(axis, series.shape[axis]) for f in model.fields]
            model = replace(model, fields=fields)
        kept = (*model.kept[:axis], None, *model.kept[axis + 1 :])
        return replace(self, model=replace(model, kept=kept), level=level, _rng=None)


def _variants(fold: Panel) -> Iterator[Variant]:
    """The fields to try. The better of the first two is the base of the others."""
    values, layout = fold.data.values, fold.data.layout
    rows = np.moveaxis(values, layout.series, -1)
    rows = rows.reshape(-1, rows.shape[-1])
    skewed = np.abs(skewness(rows[:: rows.size // 10**6 + 1])).mean() > SKEWED
    yield from (plain := [Variant(roots=True), Variant()][not skewed :])
    best = min(plain, key=lambda v: fold.loss(fold.predictions[v.name][fold.wanted]))
    for period in layout.periods[:1]:
        yield best._replace(period=period)
    for mode in _second_series(layout):
        yield best._replace(across=mode)


def _second_series(layout: Layout) -> list[int]:
    """Another mode that covariances could run across: the least smooth short one."""
    if len(layout.shape) == 2:  # so that a matrix fares as its transpose does
        other = 1 - layout.series
        most = min(MOST_SERIES, layout.shape[layout.series])
        return [other] if 2 < layout.shape[other] <= most else []
    taken = {layout.series, *layout.ordered[:1]}
    modes = [
        m for m, n in enumerate(layout.shape) if m not in taken and 2 < n <= MOST_SERIES
    ]
    ranked = [*layout.ordered, *modes]
    return sorted(modes, key=ranked.index)[-1:]
