"""A model's arrays before they are normalized, signed and sorted."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._backend.algebra import column_norms, column_peaks, peak_signs, safe_divisor
from .._backend.arrays import (
    Context,
    Tensor,
    largest_number,
    namespace,
    to_backend,
    to_numpy,
)
from .._backend.tracing import is_traced
from .._labels.modes import Labels
from ..dictionaries import Dictionary
from .cp_tensor import DictionaryCPTensor, FitReport


def safe_norms(factor: Tensor) -> Tensor:
    """The norm of each column, without overflow; 1 for a column of zeros."""
    peaks = column_peaks(factor)
    return safe_divisor(peaks * column_norms(factor / safe_divisor(peaks)))


@dataclass(frozen=True)
class RawModel:
    """A model whose columns may have any scale and order."""

    weights: Tensor
    codes: Sequence[Tensor]
    factors: Sequence[Tensor]
    dictionaries: Sequence[Dictionary | None]
    report: FitReport | None

    @classmethod
    def of(cls, model: DictionaryCPTensor) -> Self:
        """A model's arrays in NumPy and float64."""
        (weights,), codes, factors = (
            [to_numpy(array).astype(float) for array in group]
            for group in ([model.weights], model.codes, model.factors)
        )
        return cls(weights, codes, factors, model.dictionaries, model.report)

    def normalize(
        self,
        context: Context,
        labels: Labels | None,
        constrained: Collection[int],
        fixed: Collection[int] = (),
        unit: float = 1.0,
        tied: Collection[int] = (),
        keeps_order: bool = False,
    ) -> DictionaryCPTensor:
        """The model that users get, with its weights multiplied by ``unit``.

        The ``fixed`` modes' factors stay as they are, and the ``constrained`` ones keep
        their signs. Fixed modes, and some constraints, also set the components' order.
        """
        weights, codes, factors = self.weights, list(self.codes), list(self.factors)
        free = [mode for mode in range(len(codes)) if mode not in fixed]
        # The last takes the sign that remains. Without such a mode, the weights do.
        signed = [mode for mode in free if mode not in (*constrained, *tied)][:1]
        free.sort(key=lambda mode: (mode in signed, mode not in constrained, -mode))
        xp = namespace(weights)
        for mode in free:
            signs = 1.0 if mode in constrained else peak_signs(factors[mode])
            if mode in signed:
                signs = xp.where(weights == 0, signs, xp.sign(weights))
            scale = safe_norms(factors[mode]) * signs
            weights = weights * scale
            codes[mode], factors[mode] = codes[mode] / scale, factors[mode] / scale
        is_known = not is_traced(weights)
        if is_known and abs(weights).max() >= largest_number(context) / unit:
            raise OverflowError(
                "The model's weights overflow the tensor's dtype. Rescale the tensor."
            )
        order = xp.argsort(
            0 * weights if fixed or keeps_order else -abs(weights), stable=True
        )
        if (report := self.report) is not None and report.degenerate:
            named = np.flatnonzero(np.isin(to_numpy(order), report.degenerate))
            report = replace(report, degenerate=tuple(named.tolist()))

        def convert(array: Tensor) -> Tensor:
            # Adding zero turns negative zeros into plain ones.
            return to_backend(xp.take(array, order, axis=array.ndim - 1) + 0.0, context)

        return DictionaryCPTensor(
            convert(weights * unit),
            [convert(code) for code in codes],
            self.dictionaries,
            factors=[convert(factor) for factor in factors],
            report=report,
            labels=labels,
        )
