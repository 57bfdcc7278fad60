"""The ``loss`` and ``non_negative`` options: what kind of model is fitted."""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

from .._api.checks import check_choice
from .._api.types import ByMode, Mode
from .._model import DictionaryCPTensor
from .inputs import Inputs
from .options import read_modes

LossName: TypeAlias = Literal["squared", "poisson", "huber"]
NonNegative: TypeAlias = bool | Mode | Iterable[Mode] | ByMode[bool] | None


class Family(NamedTuple):
    """A loss, and the modes whose factors are non-negative."""

    loss: str = "squared"
    non_negative: tuple[int, ...] = ()
    huber_threshold: float | None = None  # None follows the noise

    @property
    def is_least_squares(self) -> bool:
        """Whether the loss is squared error, with no constraint."""
        return self.loss == "squared" and not self.non_negative


def family_of(model: DictionaryCPTensor) -> Family:
    """The family that a model was fitted in, with its threshold held."""
    if (report := model.report) is None:
        return Family()
    return Family(report.loss, report.non_negative, report.huber_threshold)


def read_family(loss: Any, non_negative: Any, inputs: Inputs) -> Family:
    """Check both options. The Poisson loss makes every mode non-negative."""
    check_choice(loss, "loss", get_args(LossName))
    every = set(range(len(inputs.dictionaries)))
    modes = read_modes(non_negative, inputs, "non_negative")
    return Family(loss, tuple(sorted(every if loss == "poisson" else modes)))
