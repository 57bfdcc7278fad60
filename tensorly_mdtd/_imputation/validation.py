"""Try every method on held-out cells."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._holdout.holdout import Holdout
from .blend import Blend, fitted_blend
from .cp.search import RACING_RANK, Search
from .cp.trials import Modeller, Trial, average
from .judge import Judge
from .layout import Layout
from .local.gaussian import MOST_SERIES, Gaussian, Variant, learned_gaussian, skewness
from .local.simple import product_of_means
from .panel import CP, DensePanel, Panel
from .readings import Readings
from .task import Task

# What is only worth its time if it lowers the blend's loss by this share.
_WORTH_TUNING = 0.01
_LEADS, _FAR_AHEAD = 0.95, 0.92
_SKEWED = 0.4
_ROUNDS, _CELLS_TIMES_ROUNDS = (6, 20), 10**6  # small data can have more
# A large tensor that is nearly all zeros is no Gaussian field.
_MOSTLY_ZERO, _LARGE = 0.9, 200_000


class Effort(NamedTuple):
    """The rounds of EM for a field, and the steps toward its mean if not the usual."""

    n_rounds: int
    n_steps: int | None = None


# Stopping early keeps what a good CP fill knows about distant cells.
_AFTER_CP = Effort(3, 15)


def panel_of(task: Task, readings: Readings, coords: np.ndarray) -> Panel:
    """The simple methods' estimates: of every gap, or of sparse data's ``coords``."""
    local = task.options.local is not False
    if readings.values is None:
        panel = Panel.sparse(readings.cells, coords, task.units)
    else:
        panel = DensePanel(readings.values, task.layout, task.units)
        if local:
            panel.add_simple(task.graphs)
    panel.add_means(_means_of(task, readings))
    return panel


def _means_of(task: Task, readings: Readings) -> list[np.ndarray] | None:
    """The product of means, for non-negative data in one unit."""
    suits = (
        task.non_negative
        and task.units.mode is None
        and task.options.local is not False
    )
    return product_of_means(readings.cells.data) if suits else None


@dataclass
class Split:
    """One set of held-out cells, and what the methods make of the other cells."""

    task: Task
    judge: Judge
    panel: Panel
    search: Search
    trials: list[Trial] = field(default_factory=list)
    gaussians: dict[Variant, Gaussian] = field(default_factory=dict)
    start: Blend | None = None  # the blend that the Gaussian fields began from
    effort: Effort = _AFTER_CP

    @classmethod
    def of(
        cls,
        task: Task,
        readings: Readings,
        holdout: Holdout,
        report: Callable[[Trial, Judge], None],
    ) -> "Split":
        """Hide the cells, and run the simple methods."""
        training, judge = readings.without(holdout.coords), Judge(holdout, task.units)
        search = Search(task, training, judge, lambda trial: report(trial, judge))
        return cls(task, judge, panel_of(task, training, holdout.coords), search)

    def held(self) -> Panel:
        """The estimates of the held-out cells alone, with CP first."""
        held = self.panel.of_cells(self.judge.holdout.coords)
        if self.trials:
            held.estimates.pop(CP, None)
            low_rank = np.mean([trial.predicted for trial in self.trials], axis=0)
            held.estimates = {CP: low_rank, **held.estimates}
        return held

    def _blend(self) -> tuple[Blend, float]:
        held = self.held()
        if not held.estimates:
            return Blend.of_one(CP), np.inf
        blend = fitted_blend(held.estimates, held.around, self.judge)
        return blend, self.judge.loss(blend(held.estimates, held.around))

    def explore(self) -> None:
        """Choose the CP settings and the fields, each only as far as it pays.

        Where CP leads the simple methods it is tuned first, and the fields start
        from its fill. Otherwise it must add something to theirs to be tuned at all.
        """
        simple = self._blend()[1]
        raced, rival = self.search.race()
        if raced.loss < _LEADS * simple or self._has_room_to_grow(raced):
            self.trials = self.search.ensemble(raced, rival)
            self._add_gaussians(self._variants())
        else:
            self.effort = self._full_effort()
            self._add_gaussians(self._variants())
            local, self.trials = self._blend()[1], [raced]
            if self._blend()[1] > (1 - _WORTH_TUNING) * local:
                self.trials = [self.search.at_pinned_rank(raced)]
            else:
                self.trials = [self.search.tuned(raced)]

    def _full_effort(self) -> Effort:
        size = np.prod(self.task.layout.shape)
        return Effort(int(np.clip(_CELLS_TIMES_ROUNDS // size, *_ROUNDS)))

    def _retry(self, panel: DensePanel, variant: Variant, start: np.ndarray) -> None:
        """A field that clearly beats the CP fill it began from may gain by going on."""
        brief, losses = panel.estimates[variant.name], self._losses()
        if self.effort == _AFTER_CP and losses[variant.name] < _FAR_AHEAD * losses[CP]:
            model = add_gaussian(self.task, panel, variant, start, self._full_effort())
            if (
                self._losses()[variant.name]
                < (1 - _WORTH_TUNING) * losses[variant.name]
            ):
                self.gaussians[variant], self.effort = model, self._full_effort()
            else:
                panel.estimates[variant.name] = brief

    def _losses(self) -> dict[str, float]:
        return {
            name: self.judge.loss(fill) for name, fill in self.held().estimates.items()
        }

    def _has_room_to_grow(self, raced: Trial) -> bool:
        """Whether a tensor wants more components; a matrix's covariances have all."""
        wanted = raced.modeller.pinned_rank or 2 * raced.candidate.rank
        return len(self.task.layout.shape) > 2 and wanted > RACING_RANK

    def repeat(self, first: "Split") -> None:
        """Run what another split chose, from new starts."""
        chosen, self.effort = first.trials[0], first.effort
        modeller = Modeller(self.task, self.search.readings, chosen.modeller.form)
        trial = self.search.fresh(modeller, chosen.candidate)
        self.trials = [trial] if first.start and CP in first.start.names else []
        self._add_gaussians(iter(first.gaussians), tuning=False)
        self.trials = [trial]

    def _variants(self) -> Iterator[Variant]:
        """The fields to try, each choice made in the light of those before."""
        panel, layout, units = self.panel, self.task.layout, self.task.units
        if not isinstance(panel, DensePanel) or self.task.options.local is False:
            return
        if units.zero_share > _MOSTLY_ZERO and panel.values.size > _LARGE:
            return
        rows = np.moveaxis(panel.values, layout.series, -1).reshape(
            -1, layout.shape[layout.series]
        )
        skewed = np.abs(skewness(rows[:: rows.size // 10**6 + 1])).mean() > _SKEWED
        yield Variant(roots=bool(skewed))
        if skewed:
            yield Variant()
        losses = self._losses()
        best = min(self.gaussians, key=lambda variant: losses[variant.name])
        for period in layout.periods[:1]:
            yield best._replace(period=period)
        for mode in _second_series(layout):
            yield best._replace(across=mode)

    def _add_gaussians(self, variants: Iterator[Variant], tuning: bool = True) -> None:
        panel, task, start = self.panel, self.task, None
        for variant in variants:
            assert isinstance(panel, DensePanel)
            if start is None:
                self.start = self._blend()[0]
                if CP in self.start.names:
                    panel.estimates[CP] = average(
                        [t.member for t in self.trials], panel.coords
                    )
                start = panel.filled(self.start)
            self.gaussians[variant] = add_gaussian(
                task, panel, variant, start, self.effort
            )
            if tuning and len(self.gaussians) == 1:
                self._retry(panel, variant, start)


def _second_series(layout: Layout) -> list[int]:
    """Another mode that covariances could run across: the least smooth short one."""
    taken = {layout.series, *layout.ordered[:1]}
    modes = [
        m for m, n in enumerate(layout.shape) if m not in taken and 2 < n <= MOST_SERIES
    ]
    ranked = [*layout.ordered, *modes]
    return sorted(modes, key=ranked.index)[-1:] if len(layout.shape) > 2 else []


def add_gaussian(
    task: Task, panel: DensePanel, variant: Variant, start: np.ndarray, effort: Effort
) -> Gaussian:
    """Learn a field, and add its fill to the panel."""
    model = learned_gaussian(
        variant,
        panel.values,
        start,
        task.layout,
        task.graphs,
        effort.n_rounds,
        task.rng,
    )
    add_fill(task, panel, model, start, effort)
    return model


def add_fill(
    task: Task, panel: DensePanel, model: Gaussian, start: np.ndarray, effort: Effort
) -> None:
    """Add a learned field's fill to the panel."""
    filled = model.filled(
        panel.values, start, task.layout, task.graphs, n_steps=effort.n_steps
    )
    panel.add(model.variant.name, filled)


def share_of(name: str, blend: Blend, panel: Panel) -> float:
    """A method's mean weight in a blend, over a panel's cells."""
    if name not in blend.names or not panel.coords.size:
        return 0.0
    return float(blend.weights_at(panel.around)[:, blend.names.index(name)].mean())
