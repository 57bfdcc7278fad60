"""Fill new slices of one mode, with what was learned from the old ones.

CP keeps its other factors and finds rows for the new slices. A Gaussian field is
stationary along an ordered mode, and takes slices of any other as independent.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._backend.arrays import to_backend, to_numpy
from .._data import Data
from .._decomposition.gaps import check_row_grams
from .._holdout.gap_pattern import GapPattern, scattered_runs
from .._holdout.holdout import Holdout
from .._holdout.sparse_pattern import SparsePattern
from .._model import cp_values_at
from .blend import Blend, fitted_blend
from .cp.forms import backward, forward
from .cp.trials import Member
from .judge import Judge
from .layout import Layout
from .local.gaussian import Gaussian
from .local.graph import Graph
from .local.lines import observed_mean, or_else, other_modes
from .panel import CP, DensePanel, Panel
from .readings import Readings
from .training import Trained, Weighing, weighed
from .units import Units, moments

_MOST_CELLS_TO_REHEARSE_ON = 400_000
# New data may have outages that the old had not, so the rehearsal adds some.
_OUTAGE_SHARE, _LONGEST_OUTAGE = 0.05, 64


@dataclass(frozen=True)
class Extension:
    """What it takes to fill new slices of ``mode``, beside the ``Trained`` methods."""

    mode: int
    units: Units
    noises: Sequence[float]  # each CP model's residual variance, without units
    gaussians: Sequence[Gaussian]
    levels: Sequence[np.ndarray]  # about which each of those varies
    start: Blend
    weighing: Weighing

    def panel(
        self,
        trained: Trained,
        readings: Readings,
        layout: Layout,
        graphs: Mapping[int, Graph],
        coords: np.ndarray,
        every: bool = False,
    ) -> Panel:
        """The estimates of the methods in use, or of ``every`` one."""
        mode, names = self.mode, (*self.weighing.blend.names, *self.start.names)
        graphs = {other: graph for other, graph in graphs.items() if other != mode}
        if readings.values is None:
            panel = Panel.sparse(readings.cells, coords, self.units)
        else:
            panel = DensePanel(readings.values, layout, self.units)
            if trained.is_local:
                # Unordered slices must not depend on those that come with them.
                panel.add_simple(graphs, pooling=mode in layout.ordered)
        if mode not in layout.ordered:
            panel.around = panel.around._replace(kinds=panel.around.kinds & ~(2**mode))
        if mode == layout.series:
            panel.around = panel.around._replace(series=0 * panel.around.series)
        if trained.means is not None:
            panel.add_means(_means_with(trained.means, readings.cells.data, mode))
        if every or CP in names:
            pairs = zip(trained.members, self.noises, strict=True)
            values = [self._low_rank(*pair, readings, panel.coords) for pair in pairs]
            panel.estimates = {CP: np.mean(values, axis=0), **panel.estimates}
        if isinstance(panel, DensePanel) and not every:
            self.add_gaussians(panel, graphs, names)
        return panel

    def add_gaussians(
        self,
        panel: DensePanel,
        graphs: Mapping[int, Graph],
        names: Sequence[str] | None,
    ) -> None:
        """Add the fields that are named, or all."""
        start = panel.filled(self.start)
        for model, level in zip(self.gaussians, self.levels, strict=True):
            if names is None or model.variant.name in names:
                kept = list(model.kept)
                kept[model.modes.index(self.mode)] = np.ones(
                    start.shape[self.mode], bool
                )
                sized = replace(model, kept=tuple(kept))
                filled = sized.filled(panel.values, start, panel.layout, graphs, level)
                panel.add(model.variant.name, filled)

    def _low_rank(
        self, member: Member, noise: float, readings: Readings, coords: np.ndarray
    ) -> np.ndarray:
        """Use the rows' posterior mean, given the old rows' mean m and covariance S.

        For a slice's Gram matrix G and right side b, that is
        ``m + S (G S + noise I)^-1 (b - G m)``.
        """
        mode, stabilizer = self.mode, member.settings["stabilizer"]
        data, others = _without_units(member, readings, self.units, mode)
        old, rank = others[mode], len(member.draft.weights)
        check_row_grams(data.shape[mode], rank, "Pass fewer slices at a time.")
        others[mode] = np.zeros((data.shape[mode], rank))
        given = [to_backend(factor, data.context) for factor in others]
        grams, sides = (
            to_numpy(part).astype(float)
            for part in (data.row_grams(given, mode), data.mttkrp(given, mode))
        )
        mean = old.mean(axis=0)
        prior = (old - mean).T @ (old - mean) / len(old)
        system = grams @ prior + noise * np.eye(rank)
        rows = (
            mean
            + np.linalg.solve(system, (sides - grams @ mean)[..., None])[..., 0] @ prior
        )
        others[mode] = rows
        sizes = forward(self.units.sizes, stabilizer)[self.units.variables(coords)]
        return backward(cp_values_at(np.ones(rank), others, coords) * sizes, stabilizer)


def _without_units(
    member: Member, readings: Readings, units: Units, mode: int
) -> tuple[Data, list[np.ndarray]]:
    """The data on a member's scale, and its factors with the weights in ``mode``'s."""
    stabilizer, scaled = member.settings["stabilizer"], units.mode or 0
    sizes, factors = forward(units.sizes, stabilizer), list(member.factors)
    cells = readings.cells
    if stabilizer != "none":
        cells = cells.mapped(lambda values: forward(values.clip(0), stabilizer))
    cells = cells.slices_times(
        scaled, np.broadcast_to(1 / sizes, cells.data.shape[scaled])
    )
    factors[mode] = factors[mode] * member.draft.weights
    divided = mode if units.mode is None else scaled
    factors[divided] = factors[divided] / sizes[:, None]
    norms = [np.linalg.norm(f, axis=0) + 1e-150 for f in factors]
    whole = np.prod(np.delete(norms, mode, 0), axis=0)
    return cells.data, [
        f * whole if m == mode else f / norms[m] for m, f in enumerate(factors)
    ]


def _means_with(means: Sequence[np.ndarray], data: Data, mode: int) -> list[np.ndarray]:
    """The product of means, with each new slice at its own observed total."""
    vectors = [vector / (vector.max() or 1) for vector in means]
    usual = means[mode].mean() * np.prod(
        [v.max() for m, v in enumerate(means) if m != mode]
    )
    vectors[mode] = np.ones(data.shape[mode])
    ones = [to_backend(np.ones((length, 1)), data.context) for length in data.shape]
    totals = to_numpy(data.mttkrp(ones, mode))[:, 0]
    columns = [to_backend(vector[:, None], data.context) for vector in vectors]
    exposure = to_numpy(data.mask_mttkrp(columns, mode))[:, 0]
    vectors[mode] = np.where(
        exposure > 1e-6, totals / np.maximum(exposure, 1e-6), usual
    )
    return vectors


def rehearsed(
    trained: Trained,
    readings: Readings,
    filled: np.ndarray | None,
    layout: Layout,
    graphs: Mapping[int, Graph],
    units: Units,
    mode: int,
) -> Extension:
    """Weigh the methods by passing the fitted data off as new, less some cells."""
    gaussians, levels = _stationary(trained, filled, layout, units, mode)
    if units.mode == mode and readings.values is not None:
        units = Units(None, *moments(readings.values, None))
    noises = [_noise(member, readings, units, mode) for member in trained.members]
    only_cp = Blend.of_one(CP)
    extension = Extension(
        mode, units, noises, gaussians, levels, only_cp, Weighing(only_cp)
    )
    readings, layout = _stretch(readings, layout, mode)
    if (holdout := _holdout(readings, layout, mode)) is None:
        return extension
    judge, training = Judge(holdout, units), readings.without(holdout.coords)
    panel = extension.panel(
        trained, training, layout, graphs, holdout.coords, every=True
    )
    held = panel.of_cells(holdout.coords)
    if isinstance(panel, DensePanel) and gaussians:
        extension = replace(
            extension, start=fitted_blend(held.estimates, held.around, judge)
        )
        extension.add_gaussians(
            panel, {m: g for m, g in graphs.items() if m != mode}, None
        )
        held = panel.of_cells(holdout.coords)
    n_series = layout.shape[layout.series]
    weighing = weighed(held, judge, n_series, by_series=units.mode == layout.series)
    weighing = weighing.adding_up(held, judge, panel, readings.cells.data.n_observed)
    return replace(
        extension,
        weighing=weighing,
        start=extension.start if gaussians else weighing.blend,
    )


def _noise(member: Member, readings: Readings, units: Units, mode: int) -> float:
    data, factors = _without_units(member, readings, units, mode)
    model = [to_backend(factor, data.context) for factor in factors]
    return max(data.slice_errors(model, mode).sum() / data.n_observed, 1e-6)


def _stationary(
    trained: Trained, filled: np.ndarray | None, layout: Layout, units: Units, mode: int
) -> tuple[list[Gaussian], list[np.ndarray]]:
    """The fields that can go on along ``mode``, and the levels they vary about."""
    models, levels = [], []
    for model in trained.gaussians:
        if (
            filled is None
            or model.variant.period
            or mode in (model.modes[-1], units.mode)
        ):
            continue
        axis, level = model.modes.index(mode), np.zeros(1)
        if model.fields[0].axes[axis].kind == "learned":
            series = model.standard.forward(
                model.arranged(units.forward(filled), layout)
            )
            level = or_else(observed_mean(series, axis), 0)
            fields = [
                field.for_new_slices(axis, series.shape[axis]) for field in model.fields
            ]
            model = replace(model, fields=fields)
        models.append(model)
        levels.append(level)
    return models, levels


def _stretch(readings: Readings, layout: Layout, mode: int) -> tuple[Readings, Layout]:
    """The last slices that have any observed cell, and enough of them to learn from."""
    if (values := readings.values) is None:
        return readings, layout
    counts = (~np.isnan(values)).sum(axis=other_modes(values.ndim, mode))
    length = max(_MOST_CELLS_TO_REHEARSE_ON * len(counts) // values.size, 8)
    last = np.flatnonzero(counts)[-1] + 1
    values = values.take(np.arange(max(last - length, 0), last), mode)
    layout = layout.with_mode(mode, values.shape[mode])
    return Readings.of(values, readings.cells.data.home), layout


def _holdout(readings: Readings, layout: Layout, mode: int) -> Holdout | None:
    cells, rng = readings.cells, np.random.RandomState(0)
    plain = [other for other in range(len(layout.shape)) if other not in layout.ordered]
    if (seen := cells.mask()) is None:
        coords, weights, kinds = SparsePattern(cells, plain).draw(rng)
    else:
        hidden = np.zeros(seen.shape, bool)
        hidden[tuple(GapPattern(seen, plain).draw(rng)[0])] = True
        for along in layout.ordered[:1]:
            longest = min(_LONGEST_OUTAGE, max(seen.shape[along] // 4, 1))
            lengths = np.geomspace(1, longest, 12).astype(int)
            hidden |= scattered_runs(seen.shape, along, lengths, _OUTAGE_SHARE, rng)
        coords = np.stack(np.nonzero(hidden & seen))
        weights, kinds = np.ones(coords.shape[1]), np.zeros(coords.shape[1], int)
    if not 0 < len(kinds) < cells.data.n_observed:
        return None
    return Holdout(coords, cells.values_at(coords), weights / weights.sum(), kinds)
