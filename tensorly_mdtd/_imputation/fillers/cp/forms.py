"""The forms in which CP may model the data, and the way back to the data's own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...._arguments.inputs import Inputs
from ...._backend.arrays import to_backend
from ...._decomposition.posing import in_safe_units
from ...._model.raw import RawModel
from ...._solver.analysis import analyse
from ...._solver.losses import LOSSES
from ....dictionaries import Dictionary
from ...blending.filler import Setup
from ...scale import Scale

# A slice of nearly all zeros is divided by no less than this share of the usual size.
_SMALLEST_SIZE = 0.05


class Form(NamedTuple):
    """What is done to the data before a fit, and the loss that is fitted."""

    stabilizer: str = "none"
    balance: bool = False  # slices are divided by their sizes
    center: bool = False  # and their means are subtracted first
    period: int | None = None  # time is folded into cycles and steps
    loss: str = "squared"

    @property
    def models_rates(self) -> bool:
        """Whether the loss takes the data for counts, which must stay as they are."""
        return LOSSES[self.loss].models_rates


def rooted(stabilizer: str, mode: int | None, sizes: np.ndarray | None) -> Scale:
    """The scale that divides slices by any ``sizes``, and applies the stabilizer."""
    sizes, roots = np.ones(1) if sizes is None else sizes, stabilizer == "sqrt"
    return Scale(
        mode, sizes=sizes**0.5 if roots else sizes, sides=np.full(1, 1.0 * roots)
    )


def scale_of(form: Form, setup: Setup) -> Scale:
    """The scale on which the data is modelled."""
    units = setup.data.units
    if form.center:
        return units
    if not form.balance:
        return rooted(form.stabilizer, None, None)
    sized = units if units.mixed else slice_sizes(setup.inputs)
    return rooted(form.stabilizer, sized.mode, sized.sizes)


def slice_sizes(inputs: Inputs) -> Scale:
    """The root mean squares of the most uneven plain mode, over that of the tensor.

    Left as they are, the largest slices get components to themselves, which nothing
    determines where those slices have gaps.
    """
    data = in_safe_units(inputs.data)[0]
    found, mean_square = [], data.squared_norm / data.n_observed or 1
    nothing = [to_backend(np.zeros((n, 1)), data.context) for n in data.shape]
    for mode, atoms in enumerate(inputs.dictionaries):
        if atoms is None:  # rescaling would distort a dictionary
            counts = data.counts[mode]
            squares = data.slice_errors(nothing, mode) / np.maximum(counts, 1)
            sizes = np.sqrt(squares / mean_square).clip(_SMALLEST_SIZE)
            found.append(Scale(mode, sizes=np.where(counts > 0, sizes, 1)))
    return max(found, key=unevenness, default=Scale())


def unevenness(scale: Scale) -> float:
    """The largest size over the median."""
    return float(scale.sizes.max() / np.median(scale.sizes))


def constant_code(atoms: Dictionary | None, length: int) -> np.ndarray | None:
    """The code of a column of ones, if the atoms can make one."""
    ones = np.ones((length, 1))
    if atoms is None:
        return ones
    coding, norms, _ = analyse(atoms)
    code = coding.encode(ones) / norms[:, None]
    return code if np.allclose(atoms @ code, 1, atol=1e-8) else None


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


def unfolded_model(model: RawModel, mode: int, length: int) -> RawModel:
    """Join the modes of cycles and of steps: their Khatri-Rao product."""
    cycles, steps = model.factors[mode : mode + 2]
    joined = (cycles[:, None] * steps).reshape(-1, len(model.weights))
    return with_factor(model, mode, joined[:length], n_modes=2)


def unscaled_model(model: RawModel, scale: Scale, centred: bool) -> RawModel:
    """Multiply by the sizes and, if ``centred``, add a component for the centres."""
    if (mode := scale.mode) is None:
        model, mode = replace(model, weights=model.weights * scale.sizes), 0
    else:
        model = with_factor(model, mode, model.factors[mode] * scale.sizes[:, None])
    if not centred:
        return model
    codes, factors = [], []
    for other, atoms in enumerate(model.dictionaries):
        ones = np.ones((len(model.factors[other]), 1))
        level: Any = scale.centres[:, None] if other == mode else 1.0
        codes.append(
            np.hstack([model.codes[other], level * constant_code(atoms, len(ones))])
        )
        factors.append(np.hstack([model.factors[other], level * ones]))
    weights = np.append(model.weights, 1.0)
    return replace(model, weights=weights, codes=codes, factors=factors)
