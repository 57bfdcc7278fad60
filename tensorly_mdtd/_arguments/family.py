"""The ``loss`` and ``non_negative`` options: what kind of model is fitted."""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple, TypeAlias

from .._api.checks import check_choice
from .._api.types import ByMode, Mode
from .._model import DictionaryCPTensor
from .._solver.losses import LOSSES, Loss
from .inputs import Inputs
from .options import read_modes

# Editors offer these names. ``LOSSES`` says which are taken.
LossName: TypeAlias = Literal["squared", "poisson", "huber"] | str
NonNegative: TypeAlias = bool | Mode | Iterable[Mode] | ByMode[bool] | None


class Family(NamedTuple):
    """A loss, and the modes whose factors are non-negative."""

    loss: str = "squared"
    non_negative: tuple[int, ...] = ()
    huber_threshold: float | None = None  # None follows the noise

    @property
    def kind(self) -> type[Loss]:
        """The class of the loss."""
        return LOSSES[self.loss]

    @property
    def is_least_squares(self) -> bool:
        """Whether the loss is squared error, with no constraint."""
        return self.kind.is_quadratic and not self.non_negative


def family_of(model: DictionaryCPTensor) -> Family:
    """The family that a model was fitted in, with its threshold held."""
    if (report := model.report) is None:
        return Family()
    return Family(report.loss, report.non_negative, report.huber_threshold)


def read_family(loss: Any, non_negative: Any, inputs: Inputs) -> Family:
    """Check both options. A loss for counts makes every mode non-negative."""
    check_choice(loss, "loss", tuple(LOSSES))
    every = set(range(len(inputs.dictionaries)))
    modes = read_modes(non_negative, inputs, "non_negative")
    return Family(loss, tuple(sorted(every if LOSSES[loss].models_rates else modes)))
