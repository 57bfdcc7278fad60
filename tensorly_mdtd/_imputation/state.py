"""All that a fitted imputer knows, and the fills and intervals that follow from it."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._base.utils import cached_property
from .._data.observations import observations_of
from .._decomposition.holdout import mirror_images
from .._model.cp_tensor import DictionaryCPTensor
from .bounds import Limits
from .cp_models import CPModel, with_factor
from .cp_search import CPEnsemble
from .ensemble import Ensemble, Estimates
from .gaussian_field import GraphSpectrum
from .grid import GridData, take_cells
from .inputs import InputTensor
from .layout import Layout
from .masked import slice_quantiles
from .stacking import FillTask


class Completion(NamedTuple):
    """A tensor on its grid, with the fill and the interval of any missing cell."""

    tensor: InputTensor
    data: GridData
    ensemble: Ensemble
    limits: Limits
    unfillable: Sequence[np.ndarray]  # per mode, the slices that no filler can reach
    max_gap: int | None
    cells: Any = None  # of a dense grid, that have ``estimates``
    estimates: Any = None
    symmetric: tuple[int, ...] = ()

    def fill(self, gaps: np.ndarray, level: float | None) -> np.ndarray:
        """A row of values for missing cells or, at a ``level``, two rows of bounds."""
        own = self._fill(gaps, level)
        if not self.symmetric:
            return own
        # A gap takes the mean of its observed mirror images, or else of their fills.
        images = mirror_images(gaps, self.symmetric)
        seen = np.stack([self.tensor.cells.values_at(cells) for cells in images])
        fills = np.full((len(images), *own.shape), np.nan)
        for cells, values, found in zip(images, seen, fills, strict=True):
            found[:, np.isnan(values)] = self._fill(cells[:, np.isnan(values)], level)
            if isinstance(source := self.data.source, np.ndarray):  # less any codes
                values[
                    np.isnan(source[tuple(self.data.layout.cells_on_grid(cells))])
                ] = np.nan
        observed, filled = (
            np.ma.array(x, mask=np.isnan(x)).mean(0).filled(np.nan)
            for x in (seen, fills)
        )
        result = np.where(np.isnan(observed), filled, self.limits.clip(observed, gaps))
        return np.where(np.isnan(own), np.nan, result)

    def _fill(self, gaps: np.ndarray, level: float | None) -> np.ndarray:
        layout, limits = self.data.layout, self.limits
        if self.max_gap is not None:
            limits = limits.without_runs(self.data.source, layout, self.max_gap)
        cells, transforms = layout.cells_on_grid(gaps), self.ensemble.units.transforms
        found = self._estimates_at(cells)
        fill = limits.clip(transforms.inverse(found.values, cells), gaps)
        if level is None:
            return fill[None]
        widths = self.ensemble.widths(found, level)
        ends = transforms.exp(found.values + [[-1], [1]] * widths, cells)
        # An interval moves with its fill, so that a limit cannot close it.
        ends += fill - transforms.exp(found.values, cells)
        for indices, lost in zip(gaps, self.unfillable, strict=False):
            ends[:, np.isin(indices, lost)] = [[-np.inf], [np.inf]]
        return limits.clip(ends, gaps)

    def _estimates_at(self, cells: np.ndarray) -> Estimates:
        if self.estimates is None:
            return self.ensemble.predict(FillTask.of(self.data, cells))
        shape = self.data.layout.shape
        keys, known = (np.ravel_multi_index(c, shape) for c in (cells, self.cells))
        order = np.argsort(known, kind="stable")
        return take_cells(self.estimates, order[np.searchsorted(known[order], keys)])


@dataclass(frozen=True)
class ImputerState:
    """The tensor, and what was learned from it."""

    tensor: InputTensor
    layout: Layout
    graphs: Mapping[int, GraphSpectrum]
    limits: Limits
    ensemble: Ensemble
    gap_fills: Estimates | None  # of every gap in row-major order, unless it is sparse
    unfillable: Sequence[np.ndarray]
    ignored: np.ndarray  # observed cells that were left out, on the grid
    has_spikes: bool
    mean_weights: Mapping[str, float]  # of each filler, in the gaps
    validation: Sequence[dict[str, Any]]
    max_gap: int | None = None  # in steps of the grid
    for_new_slices: dict[int, Ensemble] = field(default_factory=dict)  # by mode

    def completion(self) -> Completion:
        """That of the fitted tensor itself."""
        tensor, fills = self.tensor, self.gap_fills
        gaps = fills and self.layout.cells_on_grid(tensor.cells.gap_cells())
        rules = self.limits, self.unfillable, self.max_gap
        return Completion(tensor, self.data(), self.ensemble, *rules, gaps, fills)

    def data(self) -> GridData:
        """The cells that were learned from, for the backend that is active now."""
        layout, units, context = self.layout, self.ensemble.units, self.tensor.context
        if self.gap_fills is None:
            (stored := copy.copy(self.tensor.inputs.data)).home = context
            source: Any = observations_of(stored)
            source = source.without(self.ignored) if self.ignored.size else source
        else:
            source = units.transform(self.trusted, layout.ordered)
        return GridData(source, context, layout, units, self.graphs)

    @cached_property
    def trusted(self) -> np.ndarray:
        """A dense tensor on the grid, with NaN in the cells that were left out."""
        values = np.where(self.limits.exists, self.tensor.values, np.nan)
        values = self.layout.on_grid(values)
        values[tuple(self.ignored)] = np.nan
        return values

    @cached_property
    def labels(self) -> Any:
        """Those of the grid's modes."""
        return self.layout.labels(self.tensor.inputs.labels)

    @cached_property
    def screen(self) -> tuple[Any, set[float]]:
        """Quantiles of each variable, and the values left out, to screen new data."""
        levels, mode = np.linspace(0, 1, 40), self.ensemble.units.mode
        codes = self.tensor.values[tuple(self.layout.cells_off_grid(self.ignored))]
        return slice_quantiles(self.trusted, mode, levels), set(codes.tolist())

    @property
    def members(self) -> Sequence[CPModel]:
        """The CP models, on the grid."""
        fillers = self.ensemble.fillers
        return next(each for each in fillers if isinstance(each, CPEnsemble)).members

    def models(self) -> list[DictionaryCPTensor]:
        """The CP models, with the tensor's own indices in place of the grid's."""
        models, labels, levels = [], self.tensor.inputs.labels, self.layout.levels
        for model in (member.model for member in self.members):
            for mode, rows in enumerate(self.layout.rows):
                if rows is not None:
                    model = with_factor(model, mode, model.factors[mode][rows])
            if levels:
                pairs = zip(model.factors, levels.codes, strict=False)
                stacked = math.prod(factor[codes] for factor, codes in pairs)
                model = with_factor(model, 0, stacked, len(model.factors) - 1)
                if not levels.has_columns:
                    model = with_factor(model, 1, np.ones((1, len(model.weights))))
            positive = model.report.non_negative if model.report else ()
            models.append(model.normalize(self.tensor.context, labels, positive))
        return models

    def settings(self) -> dict[str, Any]:
        """What was found out about the tensor, and the first CP model's settings."""
        first, units, layout = self.members[0], self.ensemble.units, self.layout
        in_tensor = layout.mode_in_tensor
        return {
            **first.settings,
            "n_init": len(self.members),
            "dictionaries": [own and own.kind for own in first.model.dictionaries],
            "ordered_modes": tuple(sorted({*map(in_tensor, layout.ordered)})),
            "periods": layout.periods,
            "variable_mode": units.mode and in_tensor(units.mode),
            "scales": np.resize(units.transforms.names, len(units.sizes)).tolist(),
            "n_ignored": self.ignored.shape[1],
            "weights": {name: w for name, w in self.mean_weights.items() if w},
        }
