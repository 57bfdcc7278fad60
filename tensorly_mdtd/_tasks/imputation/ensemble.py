"""Choose settings, fit the models that fill gaps, and predict with them."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from ..._base.backend import to_numpy
from ..._model import DictionaryCPTensor, cp_values_at
from ..validation.holdout import Holdout, Splitter, joined
from .intervals import Calibration
from .scales import backward
from .search import Search
from .search_space import SearchSpace
from .trials import CandidateFitter, Trial, Validator, average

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

    def add(self, trial: Trial, fitter: CandidateFitter) -> None:
        """Continue a trial on every observed cell, and keep it."""
        fit = fitter.fit(trial.candidate, trial.state, effort=2)
        self.models.append(
            fit.model(fitter.unbalanced(fit.state, trial.candidate.scale))
        )
        self.settings.append(asdict(trial.candidate.in_units(self.unit)))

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
    fitter: CandidateFitter,
    space: SearchSpace,
    n_models: int,
    advance: Callable[[int, str], None],
) -> Ensemble:
    """Search on splits of the fitter's cells, and fit the best candidates to all."""
    cells, base = fitter.cells, fitter.base
    data, unit = cells.data, base.unit
    penalised = [threshold != 0 for threshold in space.l1_reg]
    undetermined = base.undetermined(penalised, "It is filled like the average slice.")
    found = Ensemble(
        unit, cells.non_negative, undetermined, Splitter(cells, base.inputs)
    )
    search, predictions = Search(space, base.problem), []
    holdouts: list[Holdout] = []

    def report(trial: Trial, error: float) -> None:
        scores = {"rmse": unit * error, "loss": unit * trial.loss}
        found.validation.append(
            {"split": len(holdouts), **asdict(trial.candidate.in_units(unit)), **scores}
        )
        advance(1, f"rank={trial.candidate.rank}, rmse={unit * error:.4g}")

    # One split of a large tensor gets the models of one split only.
    counts = [
        len(part) for part in np.array_split(range(n_models), min(_SPLITS, n_models))
    ]
    for count in counts if data.n_visited <= _MOST_CELLS_TO_REPEAT else counts[:1]:
        holdout = found.splitter.draw(base.rng)
        training = (
            fitter
            if holdout is None
            else replace(fitter, cells=cells.without(holdout.coords))
        )
        validator = Validator(
            training, holdout or found.splitter.everything(), found.non_negative, report
        )
        members = search.models(validator, count)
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
