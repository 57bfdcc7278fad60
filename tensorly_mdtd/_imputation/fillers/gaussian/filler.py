"""Choose which Gaussian fields to try, and fill gaps from them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ...blending.blend import Blend
from ...blending.filler import Filler, Setup
from ...blending.panel import Panel
from ...gappy_arrays import observed_mean, or_else
from ...inspection.layout import MOST_SERIES, Layout
from ...inspection.observed import ObservedData
from .series import SKEWED, SeriesModel, Variant, learned_model, skewness

# A large tensor that is nearly all zeros is no Gaussian field.
_MOSTLY_ZERO, _LARGE = 0.9, 200_000
# Rounds of EM. From a good start a few will do, and small data can afford more.
_ROUNDS, _CELLS_TIMES_ROUNDS = (3, 12), 150_000
# Cells times steps toward the mean. New slices have a poor start, and take more.
_WORK, _WORK_IF_NEW = 300_000, 2 * 10**6


@dataclass(frozen=True)
class GaussianField(Filler):
    """The conditional mean of a field, solved for from a blend of the other fillers."""

    variant: Variant = field(default_factory=Variant)
    model: SeriesModel | None = None
    start: Blend = field(default_factory=lambda: Blend.of_one("cp"))
    level: np.ndarray = field(default_factory=lambda: np.zeros(1))  # of new slices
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
