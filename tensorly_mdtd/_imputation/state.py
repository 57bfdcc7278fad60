"""All that a fitted imputer knows, and the fill of the tensor that it was fitted to."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._base.utils import cached_property
from .._labels.modes import Labels
from .._model.cp_tensor import DictionaryCPTensor
from .._model.normalization import RawModel
from .bounds import FillLimits
from .cp_models import CPModel, with_factor
from .cp_search import CPModels
from .ensemble import CellFills, Ensemble
from .input_tensor import InputTensor
from .layout import Layout
from .masked import other_modes
from .observed import GraphSpectrum, ObservedData
from .screening import code_cells, usual_values
from .stacking import Panel


class FilledTensor(NamedTuple):
    """A tensor, with the values and the intervals of any of its missing cells."""

    tensor: InputTensor
    fills_at: Callable[[np.ndarray], CellFills]
    ensemble: Ensemble
    limits: FillLimits
    unfillable: Sequence[np.ndarray] = ()

    def fill(self, gaps: np.ndarray) -> np.ndarray:
        """The values of missing cells."""
        return self._fill(self.fills_at(gaps), gaps)

    def _fill(self, fills: CellFills, gaps: np.ndarray) -> np.ndarray:
        transforms = self.ensemble.units.transforms
        values = transforms.backward(fills.values, fills.variables)
        return self.limits(transforms.wrapped(values, fills.variables), gaps)

    def interval(self, gaps: np.ndarray, level: float) -> list[np.ndarray]:
        """The ends of their intervals, which are unbounded in unfillable slices."""
        fills, units = self.fills_at(gaps), self.ensemble.units
        widths = self.ensemble.widths(fills, level)
        lower, middle, upper = (
            units.transforms.backward(fills.values + side * widths, fills.variables)
            for side in (-1, 0, 1)
        )
        # An interval moves with its fill, so that a limit cannot close it.
        ends = np.array([lower, upper]) - middle + self._fill(fills, gaps)
        for indices, lost in zip(gaps, self.unfillable, strict=False):
            ends[:, np.isin(indices, lost)] = [[-np.inf], [np.inf]]
        return [self.limits(end, gaps) for end in ends]


@dataclass(frozen=True)
class ImputerState:
    """The tensor, and what was learned from it."""

    tensor: InputTensor
    layout: Layout
    graphs: Mapping[int, GraphSpectrum]
    limits: FillLimits
    ensemble: Ensemble
    gap_fills: CellFills | None  # of every gap in row-major order, unless it is sparse
    unfillable: Sequence[np.ndarray]  # per mode, the slices that no filler can reach
    ignored: np.ndarray  # observed cells that were left out, on the grid
    has_spikes: bool
    shares: Mapping[str, float]  # each filler's mean weight in the gaps
    validation: Sequence[dict[str, Any]]
    for_new_slices: dict[int, Ensemble] = field(default_factory=dict)  # by mode
    max_gap: int | None = None  # in steps of the grid

    def filled(self) -> FilledTensor:
        """The fitted tensor itself."""
        limits, lost = self._own_limits, self.unfillable
        return FilledTensor(self.tensor, self._fills_at, self.ensemble, limits, lost)

    @cached_property
    def _own_limits(self) -> FillLimits:
        if self.max_gap is None:
            return self.limits
        return self.limits.but_long_gaps(self.data(), self.max_gap)

    def _fills_at(self, coords: np.ndarray) -> CellFills:
        if self.gap_fills is None:
            return self.ensemble.fills(Panel.of(self.data(), coords))
        return self.gap_fills.at(self._gaps, coords)

    @cached_property
    def _gaps(self) -> np.ndarray:
        return self.tensor.cells.gap_cells()

    def data(self) -> ObservedData:
        """The cells that were learned from, for the backend that is active now."""
        source, units = self._trusted(), self.ensemble.units
        source = units.transformed(source, self.layout)
        return ObservedData(
            source, self.tensor.context, self.layout, units, self.graphs
        )

    def _trusted(self) -> Any:
        source = self.tensor.on_grid(self.layout, self.limits.exists)
        if not isinstance(source, np.ndarray):
            return source.without(self.ignored) if self.ignored.size else source
        source[tuple(self.ignored)] = np.nan
        return source

    @cached_property
    def trusted_values(self) -> np.ndarray:
        """Those of a dense tensor as they were given, and in the given order."""
        return replace(self.layout, levels=None).off_grid(self._trusted())

    @cached_property
    def codes(self) -> set[float]:
        """The values that stood for missing readings in a dense tensor."""
        if not self.ignored.size:
            return set()
        values: Any = self.tensor.on_grid(self.layout, self.limits.exists)
        return set(values[code_cells(values, self.ensemble.units.mode)].tolist())

    @cached_property
    def usual_values(self) -> np.ndarray:
        """The range of each of a dense tensor's variables, to screen new data by."""
        return usual_values(self.trusted_values, self.ensemble.units.mode)

    @cached_property
    def silent_series(self) -> np.ndarray:
        """Flags those series of a dense tensor's grid that had no observed cell."""
        values = self.data().source
        return np.isnan(values).all(other_modes(values.ndim, self.layout.series))

    @cached_property
    def grid_labels(self) -> Labels | None:
        """The labels of the grid's modes, with each in its given order."""
        labels, levels = self.tensor.inputs.labels, self.layout.levels
        return levels.labels(labels) if levels and labels else labels

    def filled_array(self) -> np.ndarray | None:
        """A dense tensor on the grid with its gaps filled, and NaN in ignored cells."""
        if self.gap_fills is None:
            return None
        values = self.data().source
        values[tuple(self.layout.cells_on_grid(self._gaps))] = self.gap_fills.values
        return values

    @property
    def members(self) -> Sequence[CPModel]:
        """The CP models, on the grid."""
        return next(f for f in self.ensemble.fillers if isinstance(f, CPModels)).members

    def _in_tensor(self, model: RawModel) -> RawModel:
        """A model of the grid as one of the tensor."""
        for mode, rows in enumerate(self.layout.rows):
            if rows is not None:
                model = with_factor(model, mode, model.factors[mode][rows])
        if (levels := self.layout.levels) is None:
            return model
        *outer, last = (
            f[codes] for f, codes in zip(model.factors, levels.codes, strict=False)
        )
        if levels.has_columns:
            return with_factor(model, 0, math.prod(outer) * last, len(outer) + 1)
        model = with_factor(model, 0, math.prod(outer) * last, len(outer))
        return with_factor(model, 1, np.ones((1, len(model.weights))))

    def models(self) -> list[DictionaryCPTensor]:
        """The CP models, with the tensor's own indices in place of the grid's."""
        models, labels = [], self.tensor.inputs.labels
        for model in (self._in_tensor(member.model) for member in self.members):
            positive = model.report.non_negative if model.report else ()
            models.append(model.normalised(self.tensor.context, labels, positive))
        return models

    def settings(self) -> dict[str, Any]:
        """What was found out about the tensor, and the first CP model's settings."""
        first, units = self.members[0], self.ensemble.units
        own = self.layout.mode_in_tensor
        return {
            **first.settings,
            "n_init": len(self.members),
            "dictionaries": [
                atoms and atoms.kind for atoms in first.model.dictionaries
            ],
            "ordered_modes": tuple(sorted({*map(own, self.layout.ordered)})),
            "periods": self.layout.periods,
            "variable_mode": None if units.mode is None else own(units.mode),
            "scales": np.resize(units.transforms.names, len(units.sizes)).tolist(),
            "n_ignored": self.ignored.shape[1],
            "weights": {name: share for name, share in self.shares.items() if share},
        }
