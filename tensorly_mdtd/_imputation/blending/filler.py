"""What the imputer may ask of a method that fills gaps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._arguments.inputs import Inputs
from ..inspection.observed import ObservedData
from ..options import Options
from .panel import Panel


@dataclass(frozen=True)
class Setup:
    """The whole tensor and the user's options, from which fillers are proposed."""

    data: ObservedData
    inputs: Inputs  # the same cells, with their dictionaries
    added: frozenset[int]  # the modes that were given atoms for their order
    options: Options
    rng: np.random.RandomState
    report: Callable[[dict[str, Any]], None] = lambda row: None  # to ``validation_``


@dataclass(frozen=True)
class Filler(ABC):
    """A method, with what it has learned. A filler never changes; it makes new ones.

    Its fields are saved with the imputer, unless their names start with an underscore.
    """

    @property
    @abstractmethod
    def name(self) -> str:
        """Its key in ``errors_``."""

    @classmethod
    def proposed(cls, setup: Setup) -> Iterable["Filler"]:
        """The fillers of this kind that are worth a try; by default, one if dense."""
        return [cls()] if setup.data.is_dense else []

    @abstractmethod
    def predict(self, panel: Panel) -> np.ndarray:
        """Its values at ``panel.coords``, from ``panel.data``, in the data's units."""

    def learned(self, panel: Panel) -> Self:
        """The same method, having learned from ``panel.data``."""
        return self

    def tried_on(self, fold: Panel) -> Iterable["Filler"]:
        """Learn from a fold. A search may use its held-out cells, and yield several."""
        return [self.learned(fold) if fold.data.new_mode is None else self]

    def finished(self, panel: Panel, is_used: bool) -> Self:
        """Learn from all the cells, if the blend uses this filler."""
        return self.learned(panel) if is_used else self

    def for_new_slices(self, fitted: ObservedData) -> Self | None:
        """The filler that carries on to further slices of ``new_mode``, if any can."""
        return self

    @property
    def needs(self) -> tuple[str, ...]:
        """The earlier fillers whose predictions it reads."""
        return ()
