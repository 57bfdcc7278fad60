"""One of the CP models that are averaged, and its values at old and new cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...._api.caching import cached_property
from ...._api.warnings import quietly
from ...._backend.arrays import to_backend, to_numpy
from ...._data import Data
from ...._decomposition.parafac import MDTD
from ...._machine.memory import check_memory
from ...._model import DictionaryCPTensor, FitReport, cp_values_at
from ...._model.raw import RawModel, safe_norms
from ...gappy_arrays import or_else
from ...inspection.observed import ObservedData
from ...inspection.transforms import Scale

_HUBER = 1.345  # deviations of the noise, beyond which Huber's loss is a line


@dataclass(frozen=True)
class Member:
    """A model on the layout's grid, of the data or of its square roots."""

    model: RawModel
    settings: dict[str, Any]
    undetermined: Sequence[np.ndarray]  # per mode, slices that get the average row
    noise: float = 0.0  # the variance of the residuals, once new slices are expected

    @cached_property
    def factors(self) -> list[np.ndarray]:
        """The factors that predictions use."""
        factors = [factor.copy() for factor in self.model.factors]
        for factor, rows in zip(factors, self.undetermined, strict=True):
            others = np.delete(factor, rows, axis=0)
            factor[rows] = others.sum(axis=0) / max(len(others), 1)
        return factors

    def predict(self, coords: np.ndarray) -> np.ndarray:
        """The model's values at these cells, on the data's scale."""
        values = cp_values_at(self.model.weights, self.factors, coords)
        return rooted(self.settings["stabilizer"], Scale()).backward(values)

    def predict_in(self, data: ObservedData, coords: np.ndarray) -> np.ndarray:
        """The same, but new slices in ``data`` first get rows of their own."""
        if (mode := data.new_mode) is None:
            return self.predict(coords)
        scale, cells, factors = self._standardised(data)
        factors[mode] = self._likely_rows(cells, factors, mode)
        values = cp_values_at(np.ones(len(self.model.weights)), factors, coords)
        return scale.backward(values, coords)

    @quietly()
    def _likely_rows(
        self, cells: Data, factors: list[np.ndarray], mode: int
    ) -> np.ndarray:
        """Each row's posterior mean, given the fitted rows' mean m and covariance S.

        For a slice's Gram matrix G and best row r under the model's loss, that is
        ``m + S (G S + noise I)^-1 G (r - m)``.
        """
        known, loss = factors[mode], self.settings["loss"]
        blank = np.zeros((cells.shape[mode], rank := known.shape[1]))
        check_memory(32.0 * blank.size * rank, "Filling these slices", "Pass fewer.")
        parts = [*factors[:mode], blank, *factors[mode + 1 :]]
        parts = [to_backend(part, cells.context) for part in parts]
        grams = to_numpy(cells.row_grams(parts, mode)).astype(float)
        sides = to_numpy(cells.mttkrp(parts, mode)).astype(float)
        unfit = loss == "poisson" and cells.described.minimum < 0
        if loss != "squared" and cells.norm and not unfit:
            threshold = _HUBER * self.noise**0.5
            report = FitReport("edited", loss=loss, huber_threshold=threshold)
            report = replace(report, non_negative=(mode,) * (loss == "poisson"))
            plain = [None] * len(factors)
            model = DictionaryCPTensor(np.ones(rank), factors, plain, report=report)
            rows = to_numpy(MDTD.from_model(model).transform(cells, mode))
            sides = or_else(np.einsum("irs,is->ir", grams, rows), sides)
        mean = known.mean(axis=0)
        prior = (known - mean).T @ (known - mean) / len(known)
        system = grams @ prior + self.noise * np.eye(rank)
        steps = np.linalg.solve(system, (sides - grams @ mean)[..., None])
        return mean + steps[..., 0] @ prior

    def with_noise_of(self, fitted: ObservedData) -> Self:
        """Measure the residuals, which say how far new slices are to be believed."""
        _, cells, factors = self._standardised(fitted)
        model = [to_backend(factor, cells.context) for factor in factors]
        total = cells.slice_errors(model, fitted.new_mode or 0).sum()
        return replace(self, noise=max(total / cells.n_observed, 1e-6))

    def _standardised(self, data: ObservedData) -> tuple[Scale, Data, list[np.ndarray]]:
        """The data and the factors without units, with the weights in the new mode."""
        units, mode, factors = data.units, data.new_mode or 0, list(self.factors)
        scale = rooted(self.settings["stabilizer"], units)
        divided = mode if units.mode is None else units.mode
        factors[divided] = factors[divided] / scale.sizes[:, None]
        norms = [safe_norms(factor) for factor in factors]
        weights = self.model.weights * np.prod(np.delete(norms, mode, 0), axis=0)
        factors = [
            factor * weights if other == mode else factor / norms[other]
            for other, factor in enumerate(factors)
        ]
        return scale, data.for_solver(scale), factors


def rooted(stabilizer: str, sized: Scale) -> Scale:
    """The scale that divides slices by their sizes, and applies the stabilizer."""
    roots = stabilizer == "sqrt"
    sizes = sized.sizes**0.5 if roots else sized.sizes
    return Scale(sized.mode, sizes=sizes, sides=np.full(1, 1.0 * roots))


def with_factor(
    model: RawModel, mode: int, factor: np.ndarray, n_modes: int = 1
) -> RawModel:
    """Put one plain mode in place of ``n_modes`` modes."""

    def spliced(items: Sequence[Any], item: Any) -> list[Any]:
        return [*items[:mode], item, *items[mode + n_modes :]]

    report = model.report
    if report and n_modes > 1:
        positive = {min(m, max(mode, m - n_modes + 1)) for m in report.non_negative}
        report = replace(
            report,
            l1_reg=tuple(spliced(report.l1_reg, report.l1_reg[mode])),
            smoothness=tuple(spliced(report.smoothness, report.smoothness[mode])),
            non_negative=tuple(sorted(positive)),
        )
    codes, factors = spliced(model.codes, factor), spliced(model.factors, factor)
    return RawModel(
        model.weights, codes, factors, spliced(model.dictionaries, None), report
    )
