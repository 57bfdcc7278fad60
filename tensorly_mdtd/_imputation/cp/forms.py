"""The forms in which CP may model the data, and the way back to the data's own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._backend.algebra import peak_signs
from ..._backend.arrays import Context, to_backend, to_numpy
from ..._containers.labels import Labels
from ..._data import Data
from ..._decomposition.posing import in_safe_units
from ..._model import DictionaryCPTensor, FitReport
from ..._solver.analysis import analyse
from ...dictionaries import Dictionary

# Slices are worth balancing if the largest is this many times the median.
_UNEVEN = 2
_SMALLEST_SIZE = 0.05


class Form(NamedTuple):
    """What is done to the data before a fit, and the loss that is fitted."""

    stabilizer: str = "none"
    balance: bool = False  # slices are divided by their sizes
    center: bool = False  # and their means are subtracted first
    period: int | None = None  # time is folded into cycles and steps
    loss: str = "squared"


def forward(values: Any, stabilizer: str) -> Any:
    """Move values to the scale on which they are modelled."""
    return values**0.5 if stabilizer == "sqrt" else values


def backward(values: np.ndarray, stabilizer: str) -> np.ndarray:
    """Move a model's values back to the data's scale."""
    return values.clip(0) ** 2 if stabilizer == "sqrt" else values


class SliceSizes(NamedTuple):
    """What the slices of a plain mode are divided by.

    Left as they are, the largest slices get components to themselves, which
    nothing determines where those slices have gaps.
    """

    mode: int
    sizes: np.ndarray

    @property
    def unevenness(self) -> float:
        """The largest size over the median."""
        return float(self.sizes.max() / np.median(self.sizes))

    @property
    def uneven(self) -> bool:
        """Whether balancing is worth a try."""
        return self.unevenness > _UNEVEN


def slice_sizes(
    data: Data, dictionaries: Sequence[Dictionary | None]
) -> SliceSizes | None:
    """The root mean squares of the most uneven plain mode, over that of the tensor."""
    data = in_safe_units(data)[0]
    found, mean_square = [], data.squared_norm / data.n_observed or 1
    nothing = [to_backend(np.zeros((n, 1)), data.context) for n in data.shape]
    for mode, atoms in enumerate(dictionaries):
        if atoms is None:  # rescaling would distort a dictionary
            counts = data.counts[mode]
            squares = data.slice_errors(nothing, mode) / np.maximum(counts, 1)
            sizes = np.sqrt(squares / mean_square).clip(_SMALLEST_SIZE)
            found.append(SliceSizes(mode, np.where(counts > 0, sizes, 1)))
    return max(found, key=lambda sizes: sizes.unevenness, default=None)


def constant_code(atoms: Dictionary | None, length: int) -> np.ndarray | None:
    """The code of a column of ones, if the atoms can make one."""
    ones = np.ones((length, 1))
    if atoms is None:
        return ones
    coding, norms, _ = analyse(atoms)
    code = coding.encode(ones) / norms[:, None]
    return code if np.allclose(atoms @ code, 1, atol=1e-8) else None


@dataclass(frozen=True)
class Draft:
    """A model in NumPy and at any scale, while its form is being undone."""

    weights: np.ndarray
    codes: Sequence[np.ndarray]
    factors: Sequence[np.ndarray]
    dictionaries: Sequence[Dictionary | None]
    report: FitReport | None

    @classmethod
    def of(cls, model: DictionaryCPTensor) -> "Draft":
        """Take a model apart."""
        (weights,), codes, factors = (
            [to_numpy(array).astype(float) for array in group]
            for group in ([model.weights], model.codes, model.factors)
        )
        return cls(weights, codes, factors, model.dictionaries, model.report)

    def with_factor(self, mode: int, factor: np.ndarray, n_modes: int = 1) -> "Draft":
        """Put one plain mode in place of ``n_modes`` modes."""

        def spliced(items: Sequence[Any], item: Any) -> list[Any]:
            return [*items[:mode], item, *items[mode + n_modes :]]

        report = self.report
        if report and n_modes > 1:
            report = replace(
                report,
                l1_reg=tuple(spliced(report.l1_reg, report.l1_reg[mode])),
                smoothness=tuple(spliced(report.smoothness, report.smoothness[mode])),
                non_negative=tuple(
                    sorted({m - (m > mode) for m in report.non_negative})
                ),
            )
        codes, factors = spliced(self.codes, factor), spliced(self.factors, factor)
        return Draft(
            self.weights, codes, factors, spliced(self.dictionaries, None), report
        )

    def unfolded(self, mode: int, length: int) -> "Draft":
        """Join the modes of cycles and of steps: their Khatri-Rao product."""
        cycles, steps = self.factors[mode : mode + 2]
        joined = (cycles[:, None] * steps).reshape(-1, len(self.weights))
        return self.with_factor(mode, joined[:length], n_modes=2)

    def plus(self, mode: int | None, levels: np.ndarray) -> "Draft":
        """Add one component, for the level of each slice of a plain mode, or of all."""
        columns = [np.ones((len(factor), 1)) for factor in self.factors]
        codes: list[Any] = [
            constant_code(atoms, len(column))
            for atoms, column in zip(self.dictionaries, columns, strict=True)
        ]
        columns[mode or 0], codes[mode or 0] = (
            part[mode or 0] * levels[:, None] for part in (columns, codes)
        )
        return replace(
            self,
            weights=np.append(self.weights, 1.0),
            codes=[np.hstack(pair) for pair in zip(self.codes, codes, strict=True)],
            factors=[
                np.hstack(pair) for pair in zip(self.factors, columns, strict=True)
            ],
        )

    def model(self, context: Context, labels: Labels | None) -> DictionaryCPTensor:
        """Normalise, sign and sort the components, as any fit does."""
        scales = []
        for factor in self.factors:
            peaks = np.abs(factor).max(axis=0)
            peaks[peaks == 0] = 1
            norms = peaks * np.linalg.norm(factor / peaks, axis=0)
            scales.append(np.where(norms > 0, norms, 1) * peak_signs(factor))
        scales[0] = np.abs(scales[0]) * np.sign(scales[1:]).prod(axis=0)
        weights = self.weights * np.prod(scales, axis=0)
        order = np.argsort(-weights, kind="stable")
        codes, factors = (
            [
                to_backend((m / s)[:, order], context)
                for m, s in zip(group, scales, strict=True)
            ]
            for group in (self.codes, self.factors)
        )
        return DictionaryCPTensor(
            to_backend(weights[order], context),
            codes,
            self.dictionaries,
            factors=factors,
            report=self.report,
            labels=labels,
        )
