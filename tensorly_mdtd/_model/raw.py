"""A model's arrays before they are normalised, signed and sorted."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._backend.algebra import peak_signs
from .._backend.arrays import Context, Tensor, largest_number, to_backend, to_numpy
from .._containers.labels import Labels
from ..dictionaries import Dictionary
from .cp_tensor import DictionaryCPTensor, FitReport


def safe_norms(factor: np.ndarray) -> np.ndarray:
    """The norm of each column, without overflow; 1 for a column of zeros."""
    peaks = np.abs(factor).max(axis=0)
    norms = peaks * np.linalg.norm(factor / np.where(peaks > 0, peaks, 1), axis=0)
    return np.where(norms > 0, norms, 1)


@dataclass(frozen=True)
class RawModel:
    """A model in NumPy and float64, whose columns may have any scale and order."""

    weights: np.ndarray
    codes: Sequence[np.ndarray]
    factors: Sequence[np.ndarray]
    dictionaries: Sequence[Dictionary | None]
    report: FitReport | None

    @classmethod
    def of(cls, model: DictionaryCPTensor) -> Self:
        """Take a model apart."""
        (weights,), codes, factors = (
            [to_numpy(array).astype(float) for array in group]
            for group in ([model.weights], model.codes, model.factors)
        )
        return cls(weights, codes, factors, model.dictionaries, model.report)

    def normalised(
        self,
        context: Context,
        labels: Labels | None,
        non_negative: Collection[int],
        fixed: Collection[int] = (),
        unit: float = 1.0,
    ) -> DictionaryCPTensor:
        """The model that users get, with its weights multiplied by ``unit``.

        The ``fixed`` modes' factors stay as they are, and so does their order.
        """
        weights, codes, factors = self.weights, list(self.codes), list(self.factors)
        free = [mode for mode in range(len(codes)) if mode not in fixed]
        # The last takes the sign that remains, which a non-negative mode never has to.
        free.sort(key=lambda mode: (mode not in non_negative, -mode))
        for mode in free:
            signs = peak_signs(factors[mode])
            if mode == free[-1]:
                signs = np.where(weights == 0, signs, np.sign(weights))
            scale = safe_norms(factors[mode]) * signs
            weights = weights * scale
            codes[mode], factors[mode] = codes[mode] / scale, factors[mode] / scale
        if np.abs(weights).max() >= largest_number(context) / unit:
            raise OverflowError(
                "The model's weights overflow the tensor's dtype. Rescale the tensor."
            )
        order = (
            np.arange(len(weights)) if fixed else np.argsort(-weights, kind="stable")
        )
        if (report := self.report) is not None:
            named = np.flatnonzero(np.isin(order, report.degenerate))
            report = replace(report, degenerate=tuple(named.tolist()))

        def convert(array: np.ndarray) -> Tensor:
            # Adding zero turns negative zeros into plain ones.
            return to_backend(array.take(order, axis=-1) + 0.0, context)

        return DictionaryCPTensor(
            convert(weights * unit),
            [convert(code) for code in codes],
            self.dictionaries,
            factors=[convert(factor) for factor in factors],
            report=report,
            labels=labels,
        )
