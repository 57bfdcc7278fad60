"""Choose settings, fit the models that fill gaps, and predict with them."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from ..._base.backend import to_numpy
from ..._decomposition.gaps import undetermined_slices, warn_undetermined
from ..._decomposition.result import model_of, report_of
from ..._model import DictionaryCPTensor, cp_values_at
from ..validation.holdout import Holdout, Splitter, joined
from .choices import Moves, Pins
from .intervals import Calibration
from .scales import backward, forward
from .search import Search
from .trials import Fitter, Judge, Trial, average

# Settings tuned on one split are noisy, so smaller tensors get several.
_SPLITS, _MOST_CELLS_TO_REPEAT = 3, 10**6


@dataclass
class Ensemble:
    """Models of the stabilised data, whose average on the data's scale is the fill."""

    unit: float
    non_negative: bool
    undetermined: Sequence[np.ndarray]
    splitter: Splitter
    models: list[DictionaryCPTensor] = field(default_factory=list)
    settings: list[dict[str, Any]] = field(default_factory=list)
    validation: list[dict[str, Any]] = field(default_factory=list)
    error: float = np.nan
    calibration: Calibration | None = None

    def add(self, trial: Trial, fitter: Fitter) -> None:
        """Continue a trial on every observed cell, and keep it."""
        choice, shown = trial.choice, trial.choice.in_units(self.unit)
        run, unit = (
            fitter.fit(choice, trial.state, effort=2),
            forward(self.unit, choice.stabilizer),
        )
        norm = fitter.problem(choice.scale).data.norm
        report = report_of(run, fitter.settings(shown), unit, norm)
        state = fitter.unbalanced(run.state, choice.scale)
        self.models.append(model_of(state, fitter.inputs, unit, report))
        self.settings.append(asdict(shown))

    def predict(self, coords: np.ndarray) -> np.ndarray:
        """The average of the models at these cells."""
        total = np.zeros(coords.shape[1])
        for model, settings in zip(self.models, self.settings, strict=True):
            weights, *factors = (
                to_numpy(a).astype(float) for a in (model.weights, *model.factors)
            )
            for factor, rows in zip(factors, self.undetermined, strict=True):
                others = np.delete(factor, rows, axis=0)
                factor[rows] = others.sum(axis=0) / max(len(others), 1)
            values = cp_values_at(weights, factors, coords)
            total += backward(values, settings["stabilizer"], self.non_negative) / len(
                self.models
            )
        return total

    def bounds(self, coords: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The ends of an interval at each cell; unbounded in undetermined slices."""
        if self.calibration is None:
            raise ValueError("Too few cells are observed to calibrate intervals.")
        predicted, kinds = self.predict(coords), self.splitter.kinds_at(coords)
        width = self.unit * self.calibration.half_width(
            predicted / self.unit, kinds, level
        )
        for indices, rows in zip(coords, self.undetermined, strict=True):
            width[np.isin(indices, rows)] = np.inf
        lower = predicted - width
        return lower.clip(0) if self.non_negative else lower, predicted + width


def fit_ensemble(
    fitter: Fitter,
    unit: float,
    pins: Pins,
    n_models: int,
    advance: Callable[[int, str], None],
) -> Ensemble:
    """Search on splits of the fitter's data, which is the tensor over ``unit``."""
    data, inputs, problem = fitter.data, fitter.inputs, fitter.problem(pins.scales[0])
    undetermined = undetermined_slices(
        inputs, problem, [pin != 0 for pin in pins.l1_reg]
    )
    warn_undetermined(inputs, undetermined, "It is filled like the average slice.")
    found = Ensemble(unit, data.minimum == 0, undetermined, Splitter(data, inputs))
    search, predictions = Search(Moves(inputs, pins), problem), []
    holdouts: list[Holdout] = []

    def report(trial: Trial, error: float) -> None:
        scores = {"rmse": unit * error, "loss": unit * trial.loss}
        found.validation.append(
            {"split": len(holdouts), **asdict(trial.choice.in_units(unit)), **scores}
        )
        advance(1, f"rank={trial.choice.rank}, rmse={unit * error:.4g}")

    # One split of a large tensor gets the models of one split only.
    counts = [
        len(part) for part in np.array_split(range(n_models), min(_SPLITS, n_models))
    ]
    for count in counts if data.n_visited <= _MOST_CELLS_TO_REPEAT else counts[:1]:
        holdout = found.splitter.draw(fitter.rng)
        training = (
            fitter
            if holdout is None
            else replace(fitter, data=data.without(holdout.coords))
        )
        judge = Judge(
            training, holdout or found.splitter.everything(), found.non_negative, report
        )
        members = search.models(judge, count)
        for member in members:
            found.add(member, fitter)
        if holdout is None:
            break
        holdouts.append(holdout)
        predictions.append(average(members))
    if holdouts:
        pooled, predicted = joined(holdouts), np.concatenate(predictions)
        found.error, found.calibration = (
            unit * pooled.error(predicted),
            Calibration(pooled, predicted),
        )
    return found
