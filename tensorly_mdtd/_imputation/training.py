"""From readings to a fill: validate the methods, weigh them, and run them on all."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._holdout.holdout import Holdout, Splitter, joined
from .blend import Blend, fitted_blend
from .cp.search import Search
from .cp.trials import Member, Modeller, Trial, average
from .intervals import Calibration, Difficulty, difficulty_and_scores
from .judge import Judge
from .local.gaussian import Gaussian
from .local.simple import interpolation_along
from .panel import CP, MEANS, DensePanel, Panel
from .readings import Readings
from .task import Task
from .totals import Correction, correction_of
from .validation import Split, add_fill, add_gaussian, panel_of, share_of

# Weights and intervals from few cells are noisy, so small tensors get more splits.
_MOST_SPLITS, _ENOUGH_CELLS, _MOST_CELLS_TO_REPEAT = 3, 1500, 50_000
_MOST_CATCHING_UP, _CAUGHT_UP = 6, 1.1
_STRAY = 3  # times the held-out error


@dataclass(frozen=True)
class Weighing:
    """How to combine the methods, and how far off that was on held-out cells."""

    blend: Blend
    difficulty: Difficulty | None = None
    calibration: Calibration | None = None
    correction: Correction = field(default_factory=Correction)
    error: float = np.nan
    errors: dict[str, float] = field(default_factory=dict)  # of each method alone

    def fill(self, panel: Panel) -> np.ndarray:
        """The estimate of a panel's cells."""
        fill = self.blend(panel.estimates, panel.around)
        if self.correction == Correction():
            return fill
        scale, extra = self.correction
        return scale * fill.clip(0) + extra * panel.estimates[MEANS]

    def adding_up(
        self, held: Panel, judge: Judge, gaps: Panel, n_observed: int
    ) -> "Weighing":
        """The same, corrected so that counts have the right total in the ``gaps``."""
        if not (judge.units.counts and MEANS in gaps.estimates and gaps.coords.size):
            return self
        one, two = ((self.fill(p).clip(0), p.estimates[MEANS]) for p in (held, gaps))
        correction = correction_of(judge, held.around.shares, one, two, n_observed)
        return replace(self, correction=correction)

    def usual_error(self, panel: Panel, fill: np.ndarray) -> np.ndarray:
        """The size of the error to expect at a panel's cells, in the data's units."""
        if self.difficulty is None:
            return np.full(len(fill), np.nan)
        others = [panel.standardised(panel.estimates[name]) for name in panel.simple]
        usual = self.difficulty(panel.standardised(fill), others, panel.around)
        return usual * panel.units.sizes[panel.units.variables(panel.coords)]


def weighed(
    held: Panel, judge: Judge, n_series: int, by_series: bool, sparing: bool = True
) -> Weighing:
    """Learn from the estimates of held-out cells."""
    holdout, units = judge.holdout, judge.units
    blend = fitted_blend(held.estimates, held.around, judge, by_series, sparing)
    fill = blend(held.estimates, held.around)
    errors = np.abs(judge.misses(fill))
    others = [held.standardised(held.estimates[name]) for name in held.simple]
    difficulty, scores = difficulty_and_scores(
        errors, held.standardised(fill), others, held.around, n_series
    )
    variables = units.variables(holdout.coords)
    return Weighing(
        blend,
        difficulty,
        Calibration.of(
            scores, holdout.weights, held.around, variables, len(units.sizes)
        ),
        error=holdout.error(fill),
        errors={name: holdout.error(values) for name, values in held.estimates.items()},
    )


@dataclass(frozen=True)
class Trained:
    """Everything that was learned from one tensor."""

    members: Sequence[Member]
    means: Sequence[np.ndarray] | None
    gaussians: Sequence[Gaussian]
    weighing: Weighing
    validation: list[dict[str, Any]]
    shares: dict[str, float]  # each method's mean weight in the gaps

    @property
    def is_local(self) -> bool:
        """Whether any method but CP was tried."""
        return set(self.shares) != {CP}


def train(
    task: Task,
    readings: Readings,
    splitter: Splitter,
    holdout: Holdout | None,
    advance: Callable[[int, str], None],
) -> tuple[Trained, Panel]:
    """Return what was learned, and the final estimates: of every gap, if dense."""
    rows: list[dict[str, Any]] = []
    splits: list[Split] = []

    def report(trial: Trial, judge: Judge) -> None:
        settings = dict(trial.member.settings)
        error = judge.holdout.error(trial.predicted)
        settings["fitted_loss"] = settings.pop("loss")
        rows.append(
            {"split": len(splits), **settings, "rmse": error, "loss": trial.loss}
        )
        advance(1, f"rank={trial.candidate.rank}, rmse={error:.4g}")

    if holdout is None:
        return _unvalidated(task, readings, splitter.everything(), report, rows)
    while holdout is not None:
        split = Split.of(task, readings, holdout, report)
        if splits:
            split.repeat(splits[0])
        else:
            split.explore()
        splits.append(split)
        holdout = splitter.draw(task.rng) if _needs_more(splits, readings) else None
    held = Panel.joined([split.held() for split in splits])
    judge = Judge(joined([split.judge.holdout for split in splits]), task.units)
    dense = readings.values is not None
    weighing = weighed(
        held,
        judge,
        task.layout.shape[task.layout.series] if dense else 1,
        by_series=task.units.mode == task.layout.series,
    )
    trials = [trial for split in splits for trial in split.trials]
    used, start = set(weighing.blend.names), splits[0].start
    if start and used & {variant.name for variant in splits[0].gaussians}:
        used |= set(start.names)
    if CP in used:
        members = _on_all(task, readings, trials[: task.options.n_init], effort=2)
    else:  # users still get a model to look at
        members = _on_all(task, readings, trials[:1], effort=0.5)
    # A sparse tensor may have too many gaps to list, so its held-out cells stand in.
    panel = panel_of(task, readings, held.coords)
    panel.estimates[CP] = average(members, panel.coords)
    gaussians = _final_gaussians(task, splits[0], panel, weighing.blend)
    weighing = weighing.adding_up(held, judge, panel, readings.cells.data.n_observed)
    shares = {name: share_of(name, weighing.blend, panel) for name in held.estimates}
    return Trained(members, panel.means, gaussians, weighing, rows, shares), panel


def _needs_more(splits: Sequence[Split], readings: Readings) -> bool:
    n_cells = sum(split.held().around.shares.sum() for split in splits)
    small = readings.cells.data.n_visited <= _MOST_CELLS_TO_REPEAT
    return small and len(splits) < _MOST_SPLITS and n_cells < _ENOUGH_CELLS


def _on_all(
    task: Task, readings: Readings, trials: Sequence[Trial], effort: float
) -> list[Member]:
    """Continue each trial on every observed cell."""
    modellers = functools.cache(functools.partial(Modeller, task, readings))
    members = []
    for trial in trials:
        modeller = modellers(trial.modeller.form)
        # Data at the ends of its dtype's range is rescaled, and by a unit of its own.
        state, units = trial.fit.state, trial.fit.fitter.unit / modeller.fitter.unit
        state = state._replace(weights=state.weights * units)
        fit = modeller.fit(trial.candidate, state, effort)
        # Slices that were hidden whole may take long to come right.
        for _ in range(_MOST_CATCHING_UP if effort > 1 else 0):
            if fit.error <= _CAUGHT_UP * trial.fit.error:
                break
            before, fit = fit, modeller.fit(trial.candidate, fit.state, effort)
            if fit.error > 0.98 * before.error:
                break
        members.append(modeller.member(trial.candidate, fit))
    return members


def _final_gaussians(
    task: Task, split: Split, panel: Panel, blend: Blend
) -> list[Gaussian]:
    """Learn the fields that are used from all the cells, and add their fills."""
    if not isinstance(panel, DensePanel) or split.start is None:
        return []
    start, models = panel.filled(split.start), []
    for variant, model in split.gaussians.items():
        if variant.name in blend.names:
            final = add_gaussian(task, panel, variant, start, split.effort)
            if _strays(variant.name, panel, split):
                add_fill(task, panel, model, start, split.effort)
            else:
                model = final
        models.append(model)
    return models


def _strays(name: str, panel: Panel, split: Split) -> bool:
    """Whether a fill is further from the validated one than that one's errors explain.

    No held-out cell checks a field that is learned from all the cells, and where
    series are exact copies of each other, its learning can run away.
    """
    if not panel.coords.size:
        return False
    earlier = split.panel.of_cells(panel.coords).estimates[name]
    moves = panel.standardised(panel.estimates[name]) - panel.standardised(earlier)
    misses = split.judge.misses(split.held().estimates[name])
    return bool(np.mean(moves**2) > _STRAY**2 * np.mean(misses**2))


def _unvalidated(
    task: Task,
    readings: Readings,
    observed: Holdout,
    report: Callable[[Trial, Judge], None],
    rows: list[dict[str, Any]],
) -> tuple[Trained, Panel]:
    """With no cell to spare, interpolate; or else fit CP to the cells as they are."""
    judge = Judge(observed, task.units)
    search = Search(task, readings, judge, lambda trial: report(trial, judge))
    members = [search.tuned(search.race()[0]).member]
    panel = panel_of(task, readings, observed.coords)
    panel.estimates[CP] = average(members, panel.coords)
    lines = map(interpolation_along, task.layout.ordered)
    name = next((name for name in lines if name in panel.simple), CP)
    weighing = Weighing(Blend.of_one(name))
    return Trained(members, panel.means, [], weighing, rows, {name: 1.0}), panel
