"""Choose settings, fit the models that fill gaps, and predict with them."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from .._backend import to_numpy
from .._data import InMemory
from .._gaps import undetermined_slices, warn_undetermined
from .._inputs import Inputs
from .._model import DictionaryCPTensor, cp_values_at
from .._result import model_of, report_of
from .choices import Moves, Pins, backward, forward
from .holdout import hold_out, in_sample
from .intervals import Calibration
from .search import average, best_trials
from .trials import Fitter, Judge, Trial


@dataclass(frozen=True)
class Ensemble:
    """Models of the stabilised data, whose average on the data's scale is the fill."""

    models: list[DictionaryCPTensor]
    settings: list[dict[str, Any]]
    validation: list[dict[str, Any]]
    error: float
    calibration: Calibration | None
    unit: float
    non_negative: bool
    undetermined: Sequence[np.ndarray]

    def predict(self, coords: np.ndarray) -> np.ndarray:
        """The average of the models at these cells."""
        total = np.zeros(coords.shape[1])
        for model, settings in zip(self.models, self.settings, strict=True):
            factors = [to_numpy(factor).astype(float) for factor in model.factors]
            for factor, rows in zip(factors, self.undetermined, strict=True):
                factor[rows] = np.delete(factor, rows, axis=0).mean(axis=0)
            values = cp_values_at(
                to_numpy(model.weights).astype(float), factors, coords
            )
            total += backward(values, settings["stabilizer"], self.non_negative) / len(
                self.models
            )
        return total

    def bounds(self, coords: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The ends of an interval at each cell; unbounded in undetermined slices."""
        if self.calibration is None:
            raise ValueError("Too few cells are observed to calibrate intervals.")
        predicted = self.predict(coords)
        width = self.unit * self.calibration.half_width(predicted / self.unit, level)
        for indices, rows in zip(coords, self.undetermined, strict=True):
            width[np.isin(indices, rows)] = np.inf
        lower = predicted - width
        return lower.clip(0) if self.non_negative else lower, predicted + width


def fit_ensemble(
    inputs: Inputs,
    data: InMemory,
    unit: float,
    pins: Pins,
    n_models: int,
    new_fitter: Callable[[InMemory], Fitter],
    rng: np.random.RandomState,
    advance: Callable[[int, str], None],
) -> Ensemble:
    """Search on part of ``data``, the tensor over ``unit``; then fit all of it."""
    final, non_negative = new_fitter(data), data.minimum == 0
    penalised = [pin != 0 for pin in pins.l1_reg]
    undetermined = undetermined_slices(inputs, final.problem("none"), penalised)
    warn_undetermined(inputs, undetermined, "It is filled like the average slice.")
    holdout = hold_out(data, inputs, rng)
    judged_on, validation = holdout or in_sample(data), []

    def report(trial: Trial) -> None:
        error = unit * judged_on.error(trial.predicted)
        row = asdict(trial.choice.in_units(unit))
        validation.append({**row, "rmse": error, "loss": unit * trial.loss})
        advance(1, f"rank={trial.choice.rank}, rmse={error:.4g}")

    training = final if holdout is None else new_fitter(data.without(holdout.coords))
    judge = Judge(training, judged_on, non_negative, report)
    members = best_trials(judge, Moves(inputs, pins), n_models)
    predicted = average(members)
    return Ensemble(
        [_final_model(final, member, inputs, unit) for member in members],
        [asdict(member.choice.in_units(unit)) for member in members],
        validation,
        np.nan if holdout is None else unit * holdout.error(predicted),
        None if holdout is None else Calibration(holdout, predicted),
        unit,
        non_negative,
        undetermined,
    )


def _final_model(
    fitter: Fitter, trial: Trial, inputs: Inputs, unit: float
) -> DictionaryCPTensor:
    """Continue a trial on every observed cell."""
    choice = trial.choice
    run, scale = (
        fitter.fit(choice, trial.state, effort=2),
        forward(unit, choice.stabilizer),
    )
    norm = fitter.problem(choice.stabilizer).data.norm
    report = report_of(run, fitter.settings(choice.in_units(unit)), scale, norm)
    return model_of(run.state, inputs, scale, report)
