"""Several fillers' predictions of the same cells, side by side."""

import enum
from collections.abc import Sequence
from typing import Self

import numpy as np

from ..._api.caching import cached_property
from ..._holdout.holdout import Holdout
from ..inspection.observed import ObservedData
from ..inspection.surroundings import Surroundings, pooled
from .blend import Blend, fitted_blend
from .judge import Judge


class Stage(enum.IntEnum):
    """The order in which fillers run. Each may start from those of earlier stages."""

    SIMPLE = 0  # these cost next to nothing, and always run
    MODEL = 1
    REFINEMENT = 2


# In a near tie, users would rather have the model that they can see, or a simple fill.
_PREFERENCE, _NEAR_TIE = (Stage.MODEL, Stage.SIMPLE, Stage.REFINEMENT), 0.02


class Panel:
    """Missing cells of some ``data``, and by name each filler's values there.

    ``wanted`` picks the cells that were asked for from among ``coords``.
    """

    def __init__(
        self, data: ObservedData, coords: np.ndarray, wanted: np.ndarray
    ) -> None:
        self.data, self.coords, self.wanted = data, coords, wanted
        self.predictions: dict[str, np.ndarray] = {}
        self.stages: dict[str, Stage] = {}

    @classmethod
    def of(cls, data: ObservedData, wanted: np.ndarray) -> Self:
        """An empty panel that covers the ``wanted`` cells."""
        return cls(data, *data.cells_to_predict(wanted))

    @cached_property
    def around(self) -> Surroundings:
        """How hard each cell is to fill."""
        return self.data.surroundings(self.coords)

    def add(self, name: str, stage: Stage, values: np.ndarray) -> None:
        """Record a filler's values, which are in the data's units."""
        self.predictions[name], self.stages[name] = values, stage

    def values_in(self, array: np.ndarray) -> np.ndarray:
        """Read the cells from a standardised array, and give them their units."""
        return self.data.units.backward(array[tuple(self.coords)], self.coords)

    def filled(self, blend: Blend) -> np.ndarray:
        """The standardised array, with a blend of the fillers in its gaps."""
        filled, fill = self.data.values.copy(), blend(self.predictions, self.around)
        filled[tuple(self.coords)] = self.data.units.forward(fill, self.coords)
        return filled

    def simple_fills(self) -> list[np.ndarray]:
        """The simple fillers' standardised values."""
        return [
            self.data.units.forward(values, self.coords)
            for name, values in self.predictions.items()
            if self.stages[name] == Stage.SIMPLE
        ]

    def only_wanted(self) -> "Panel":
        """The panel of the cells that were asked for."""
        wanted = self.wanted
        part = Panel(self.data, self.coords[:, wanted], np.arange(len(wanted)))
        part.around = self.around.take(wanted)
        for name, stage in self.stages.items():
            part.add(name, stage, self.predictions[name][wanted])
        return part

    def blend(
        self, judge: Judge, by_series: bool = False, sparing: bool = True
    ) -> Blend:
        """Weigh the fillers, of which those that add little go, the worst first."""

        def rank(name: str) -> float:
            cost = _PREFERENCE.index(self.stages[name])
            return judge.loss(self.predictions[name]) * (1 + _NEAR_TIE * cost)

        ranked = {
            name: self.predictions[name] for name in sorted(self.stages, key=rank)
        }
        return fitted_blend(ranked, self.around, judge, by_series, sparing)

    @staticmethod
    def joined(parts: Sequence["Panel"]) -> "Panel":
        """Pool the cells of several panels of the same fillers."""
        coords = np.concatenate([part.coords for part in parts], axis=1)
        whole = Panel(parts[0].data, coords, np.arange(coords.shape[1]))
        whole.around = pooled([part.around for part in parts])
        for name, stage in parts[0].stages.items():
            whole.add(name, stage, np.concatenate([p.predictions[name] for p in parts]))
        return whole


class Fold:
    """A panel whose wanted cells were held out, to judge the fillers by."""

    def __init__(self, panel: Panel, holdout: Holdout) -> None:
        self.panel, self.judge = panel, Judge(holdout, panel.data.units)
        self._starts: dict[Stage, Blend] = {}

    @classmethod
    def hiding(cls, data: ObservedData, holdout: Holdout) -> Self:
        """Take these cells out of the data."""
        return cls(Panel.of(data.without(holdout.coords), holdout.coords), holdout)

    def start(self, stage: Stage) -> Blend:
        """The best blend of the fillers that ran before a stage began."""
        if stage not in self._starts:
            self._starts[stage] = self.panel.only_wanted().blend(self.judge)
        return self._starts[stage]

    def loss(self, blend: Blend) -> float:
        """How far a blend is from the held-out cells."""
        held = self.panel.only_wanted()
        return self.judge.loss(blend(held.predictions, held.around))
