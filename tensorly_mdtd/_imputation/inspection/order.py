"""Find which modes are ordered, from their coordinates, dictionaries and values."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._containers.labels import Labels, as_meant, as_numbers, is_numbering, is_time
from ...dictionaries import Dictionary
from ...dictionaries._dictionary import implies_order
from ..gappy_arrays import observed_mean, other_modes
from .layout import MOST_SERIES, Layout
from .seasons import periods_of
from .steps import (
    Line,
    on_steps,
    places_of,
    warn_of_swapped_dates,
    warn_of_unlabelled_slices,
)
from .units import mode_of_magnitudes, standardised_for_tests

_SHORTEST = 8  # fewer slices could be in order by chance
# An order must beat the shuffles by this many of their deviations, and by this share.
_SHUFFLES, _DEVIATIONS, _LEAST_GAIN = 16, 4, 0.05
_SAMPLES_PER_SERIES = 4  # from which unordered columns are taken for the samples
_SMOOTH = 0.5  # a roughness that is low for a handful of slices
_MOST_CELLS = 100_000  # enough to test an order, and quick to shuffle
_ENOUGH_PAIRS, _FURTHEST = 300, 4  # with fewer adjacent cells, further ones count too


def layout_of(
    values: np.ndarray,
    dictionaries: Sequence[Dictionary | None],
    labels: Labels | None,
    columns: int | None = None,
) -> Layout:
    """Work out the layout of a dense tensor, whose ``columns`` may be a table's."""
    modes = range(values.ndim)
    coords = labels.coords if labels else [None] * values.ndim
    variables = variables_of(values, labels) if columns is None else columns
    # Along each mode of a matrix, the slices of the other are taken for series.
    scaled = functools.cache(functools.partial(standardised_for_tests, values))
    by = [1 - m if variables is None and values.ndim == 2 else variables for m in modes]
    found = {m: _line(scaled(by[m]), m, dictionaries[m], coords[m]) for m in modes}
    lines = {mode: line for mode, line in found.items() if line and mode != columns}
    series = _series_mode(values.shape, lines, dictionaries, variables)
    if (
        values.ndim == 2
        and series == 1
        and 1 in lines
        and variables != 1
        and dictionaries[0] is None
    ):
        # Ordered columns are time, not features, if each row is a series of its own.
        is_undated = 0 not in lines or not lines[0].dated
        in_seasons = 0 not in lines and periods_of(scaled(0), 1, None)
        series = 0 if is_undated and (variables == 0 or in_seasons) else 1
    moved = lines.get(1) if series == 1 and labels and labels.from_frame else None
    if moved and moved.rows is not None:
        del lines[1]  # they stay where they are, whatever their names suggest
    along = sorted(set(lines) - {series}, key=lambda mode: lines[mode].roughness)
    time = max(
        along, key=lambda m: (lines[m].seconds or 0, lines[m].length), default=None
    )
    layout = Layout(
        tuple(lines[m].length if m in lines else values.shape[m] for m in modes),
        tuple(lines[m].rows if m in lines else None for m in modes),
        tuple(lines[m].places if m in lines else None for m in modes),
        tuple(lines[m].step if m in lines else None for m in modes),
        (*along, *({series} & set(lines))),
        series,
        time,
    )
    warn_of_unlabelled_slices(labels, layout)
    warn_of_swapped_dates(labels, layout)
    if time is None:
        return layout
    periods = periods_of(
        layout.on_grid(scaled(by[time]), np.nan), time, lines[time].seconds
    )
    return replace(layout, periods=periods)


def variables_of(values: np.ndarray, labels: Labels | None) -> int | None:
    """The mode of a matrix whose slices plainly are variables, by name or by size."""
    if values.ndim > 2:
        return None
    names = labels.naming(1) if labels and labels.from_frame else None
    if (
        names is not None
        and as_numbers(as_meant(names)) is None
        and places_of(names) is None
    ):
        return 1
    return 1 if values.shape[1] == 1 else mode_of_magnitudes(values)


def bare_layout(shape: tuple[int, ...]) -> Layout:
    """The layout of a tensor that is taken as it is."""
    nothing = (None,) * len(shape)
    return Layout(shape, nothing, nothing, nothing, (), len(shape) - 1)


def _line(
    scaled: np.ndarray,
    mode: int,
    atoms: Dictionary | None,
    coordinates: np.ndarray | None,
) -> Line | None:
    """The best order of a mode: that of its coordinates, the given one, or none."""
    length, places = scaled.shape[mode], places_of(coordinates)
    dated = is_time(coordinates) and places is not None
    if atoms is not None:
        if atoms.has_graph:
            return None
        roughness, evident = _roughness(scaled, mode, np.arange(length))
        if length < 3 or not (evident or dated or implies_order(atoms)):
            return None
        # The atoms belong to the rows as they are, so those may not move.
        rising = places is not None and bool((np.diff(places) > 0).all())
        step = (
            float(np.median(np.diff(places))) if rising and places is not None else None
        )
        return Line(length, None, places if rising else None, roughness, step, dated)
    if length == scaled.size > 1:
        # A lone series has nothing but its order.
        return (
            Line(length, None, None, 1.0)
            if places is None
            else on_steps(places, 1.0, dated)
        )
    candidates = []
    if coordinates is not None and places is not None and length >= 3:
        roughness, evident = _roughness(scaled, mode, np.argsort(places))
        if dated:
            return on_steps(places, roughness, dated)
        # Numbers such as years suggest an order that a short mode cannot prove.
        evident |= roughness < _SMOOTH and not (
            is_numbering(coordinates) or isinstance(as_meant(coordinates)[0], str)
        )
        candidates += [on_steps(places, roughness, dated)] if evident else []
    if places is None or (np.diff(places) < 0).any():
        roughness, evident = _roughness(scaled, mode, np.arange(length))
        candidates += [Line(length, None, None, roughness * 1.01)] if evident else []
    return min(candidates, key=lambda line: line.roughness, default=None)


def _roughness(scaled: np.ndarray, mode: int, order: np.ndarray) -> tuple[float, bool]:
    """The mean squared step over that of shuffled slices, and whether it is lower."""
    filled = ~np.isnan(scaled).all(axis=other_modes(scaled.ndim, mode))
    order = order[filled[order]][: _MOST_CELLS // 10]
    if len(order) < 3:
        return 1.0, False
    rows = np.moveaxis(scaled.take(order, mode), mode, 0).reshape(len(order), -1)
    rng = np.random.RandomState(0)
    rows = rows[:, rng.permutation(rows.shape[1])[: _MOST_CELLS // len(rows)]]

    n_pairs = int(np.sum(~np.isnan(rows[1:] - rows[:-1])))
    lags = range(
        1,
        min(_ENOUGH_PAIRS // (n_pairs + 1), _FURTHEST - 1, len(rows) // _SHORTEST**2)
        + 2,
    )

    def change(rows: np.ndarray) -> float:
        steps = np.concatenate([rows[lag:] - rows[:-lag] for lag in lags])
        return float(observed_mean(steps**2, (0, 1))[0, 0])

    chance = np.array([change(rng.permutation(rows)) for _ in range(_SHUFFLES)])
    if not (chance.mean() > 1e-12 and (real := change(rows)) >= 0):
        return 1.0, False
    ratio, deviation = real / chance.mean(), chance.std() / chance.mean()
    clear = ratio < min(np.exp(-_DEVIATIONS * deviation), 1 - _LEAST_GAIN)
    return ratio, bool(clear and len(order) >= _SHORTEST)


def _series_mode(
    shape: tuple[int, ...],
    lines: dict[int, Line],
    dictionaries: Sequence[Dictionary | None],
    variables: int | None,
) -> int:
    """The mode of the series: a table's columns, or the least ordered mode."""
    if len(shape) == 2 and 1 in shape:
        return 0 if shape[1] > 1 else 1
    if len(shape) == 2:
        dated = [mode for mode, line in lines.items() if line.seconds]
        many = (
            MOST_SERIES
            if variables == 1
            else min(MOST_SERIES, _SAMPLES_PER_SERIES * shape[0])
        )
        wide = shape[1] > shape[0] and (1 in lines or shape[1] > many >= shape[0])
        on_graph = dictionaries[1] is not None and 1 not in lines
        if dated == [1] or (wide and not (dated or on_graph or _smoother(lines, 0, 1))):
            return 0
        return 1
    if unordered := [mode for mode in range(len(shape)) if mode not in lines]:
        return max(unordered, key=lambda m: (shape[m] <= MOST_SERIES, shape[m], m))
    return max(lines, key=lambda m: (not lines[m].seconds, lines[m].roughness))


def _smoother(lines: dict[int, Line], one: int, other: int) -> bool:
    return one in lines and (
        other not in lines or lines[one].roughness < lines[other].roughness
    )
