"""Which modes are ordered, and the periods and trends of their series."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.fft

from .._decomposition.inputs import Inputs
from .._labels.coordinates import as_numbers, parse_coordinates
from .._labels.modes import Labels, is_numbering
from ..dictionaries import Dictionary
from ..dictionaries._dictionary import implies_order
from .layout import MOST_SERIES, Layout, folded, row_levels
from .masked import observed_mean, or_else, other_modes
from .scaling import mode_of_magnitudes, standardised_for_tests
from .steps import Line, is_dated, on_steps, places_of, read_labels, warn_of_dates

_DAY = 86_400
CALENDAR = _DAY, 7 * _DAY, 365.25 * _DAY
# Two cycles could be chance, and a period of two steps is only noise.
_FEWEST_CYCLES, _SHORTEST = 3, 3
# How far the variogram must dip at a calendar's period, and at any other.
_DIP_IF_EXPECTED, _DIP = 0.92, 0.7
_MOST_CELLS = 10**6  # enough for a steady variogram
_FEWEST_STEPS = 20  # all one way, which chance would hardly give
# Zeros at one time of day are a pattern if they are this many, and this unlikely.
_FEWEST_ZEROS, _BY_CHANCE = 5, 0.05


def periods_of(scaled: np.ndarray, mode: int, seconds: float | None) -> tuple[int, ...]:
    """The lags at which the data repeats itself, given the ``seconds`` in a step."""
    variogram = variogram_of(scaled, mode)
    if len(variogram) <= _SHORTEST + 1:
        return ()
    # Values a period apart differ less than values at some shorter lag do.
    dips = variogram / np.maximum(np.fmax.accumulate(variogram), 1e-12)
    dips[:_SHORTEST] = 1
    dips = or_else(dips, 1)
    found: list[int] = []
    for span in CALENDAR if seconds else ():
        steps = span / (seconds or 1)
        lag = round(steps)
        if _SHORTEST <= lag < len(dips) and abs(steps - lag) < 0.3:
            # A week counts only if it says more than a day does.
            before = variogram[found[-1]] * _DIP_IF_EXPECTED if found else np.inf
            if dips[lag] < _DIP_IF_EXPECTED and variogram[lag] < before:
                found.append(lag)
    if found:
        return tuple(found)
    turning = np.append((dips[1:-1] <= dips[:-2]) & (dips[1:-1] <= dips[2:]), False)
    lags = np.flatnonzero(turning & (dips[1:] < _DIP)) + 1
    if not len(lags):
        return ()
    # The first deep dip is the period. Noise may split it, so take its lowest point.
    first = lags[dips[lags] <= dips[lags].min() + 0.2][0]
    near = lags[(lags >= first) & (lags < 1.4 * first)]
    return (int(near[np.argmin(variogram[near])]),)


def variogram_of(scaled: np.ndarray, mode: int) -> np.ndarray:
    """At each lag h, the mean of ``(x[t + h] - x[t]) ** 2`` over the observed pairs.

    Expanded, it is a sum of correlations among x, its squares and its mask, which the
    FFT gives for all lags at once.
    """
    length = scaled.shape[mode]
    rows = np.moveaxis(scaled, mode, -1).reshape(-1, length)
    rows = rows[:: rows.size // _MOST_CELLS + 1]
    size = scipy.fft.next_fast_len(length + length // _FEWEST_CYCLES + 2, real=True)
    values = or_else(rows - observed_mean(rows, 1), 0)
    seen, first, second = (
        scipy.fft.rfft(part, size)
        for part in (1.0 * ~np.isnan(rows), values, values**2)
    )
    pairs, squares = (
        scipy.fft.irfft(spectrum.sum(axis=0), size)[: length // _FEWEST_CYCLES + 2]
        for spectrum in (
            abs(seen) ** 2,
            2 * ((second * seen.conj()).real - abs(first) ** 2),
        )
    )
    return squares.clip(0) / np.where(pairs > 9.5, pairs, np.nan)


def keep_patterns(
    observed: np.ndarray, layout: Layout, coords: np.ndarray, fills: np.ndarray
) -> np.ndarray:
    """The nearest values to the ``fills`` of missing cells that keep the patterns."""
    if not layout.ordered:
        return fills
    time = layout.ordered[0] if layout.time is None else layout.time
    filled = observed.copy()
    filled[tuple(coords)] = fills
    seen, series = (np.moveaxis(array, time, -1) for array in (observed, filled))
    for sign in (1, -1):
        rises = _only_rises(sign * seen)
        lowest, highest = _envelopes(sign * seen[rises])
        between = (sign * series[rises]).clip(
            or_else(lowest, -np.inf), or_else(highest, np.inf)
        )
        series[rises] = sign * np.mean(_envelopes(between), axis=0)
    if layout.periods and layout.periods[0] <= seen.shape[-1] and (seen == 0).any():
        phases = np.arange(seen.shape[-1]) % layout.periods[0]
        series[_always_zero(seen, layout.periods[0])[..., phases]] = 0
    return filled[tuple(coords)]


def _only_rises(series: np.ndarray) -> np.ndarray:
    highest = np.fmax.accumulate(series, axis=-1)
    n_rises = (highest[..., 1:] > highest[..., :-1]).sum(axis=-1)
    return (n_rises >= _FEWEST_STEPS) & ~(series < highest).any(axis=-1)


def _envelopes(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each step, the highest value so far and the lowest from there on."""
    to_come = np.fmin.accumulate(series[:, ::-1], axis=1)[:, ::-1]
    return np.fmax.accumulate(series, axis=1), to_come


def _always_zero(series: np.ndarray, period: int) -> np.ndarray:
    """Flag each series' steps of the period that had nothing but zeros."""
    cycles = folded(series, series.ndim - 1, period)
    n_seen, n_zeros = (~np.isnan(cycles)).sum(axis=-2), (cycles == 0).sum(axis=-2)
    share = n_zeros.sum(-1, keepdims=True) / n_seen.sum(-1, keepdims=True).clip(1)
    unlikely = (n_seen >= _FEWEST_ZEROS) & (share**n_seen < _BY_CHANCE)
    return (n_zeros == n_seen) & unlikely


_FEWEST_SLICES = 8  # fewer slices could be in order by chance
# An order must beat the shuffles by this many of their deviations, and by this share.
_SHUFFLES, _DEVIATIONS, _LEAST_GAIN = 16, 4, 0.05
_SAMPLES_PER_SERIES = 4  # from which unordered columns are taken for the samples
_SMOOTH = 0.5  # a roughness that is low for a handful of slices
_SHUFFLED_CELLS = 100_000  # enough to test an order, and quick to shuffle
_ENOUGH_PAIRS, _FURTHEST = 300, 4  # with fewer adjacent cells, further ones count too


def laid_out(
    values: np.ndarray, inputs: Inputs, free: set[int], may_unfold: bool
) -> tuple[Inputs, set[int], Layout]:
    """Find the layout, and restate the atoms, labels and ``free`` modes to match."""
    labels, layout = inputs.labels, None
    if labels and may_unfold and 0 in free and (levels := row_levels(labels, values)):
        count, own = len(levels.lengths), levels.labels(labels)
        atoms = [*[None] * count, *inputs.dictionaries[1 : 1 + levels.has_columns]]
        tensor = levels.spread(values, np.nan)
        found = _layout_of(tensor, atoms, own, count if levels.has_columns else None)
        # Years and months are two levels, but one line. Full dates need no outer one.
        in_line = all(places_of(coords) is not None for coords in own.coords[:count])
        in_line &= not is_dated(own.coords[count - 1]) or is_dated(own.coords[0])
        if not (in_line and count - 1 in found.ordered and levels.run_on(values)):
            values, layout = tensor, replace(found, levels=levels)
            inputs = Inputs(inputs.data, atoms, own)
            free = {*range(count + (1 in free))}
    for mode in range(values.ndim):
        warn_of_dates(values, mode, inputs.labels)
    return inputs, free, layout or _layout_of(values, inputs.dictionaries, labels)


def _layout_of(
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
    found = (_line(values, scaled(by[m]), m, dictionaries[m], coords[m]) for m in modes)
    lines = {mode: line for mode, line in enumerate(found) if line and mode != columns}
    is_table = labels and labels.from_frame and values.ndim == 2
    series = _series_mode(values.shape, lines, dictionaries, variables, scaled)
    if is_table and series == 1 and 1 in lines and lines[1].rows is not None:
        del lines[1]  # columns stay where they are, whatever their names suggest
    along = sorted(set(lines) - {series}, key=lambda mode: lines[mode].roughness)
    sizes = {mode: (lines[mode].seconds or 0, lines[mode].length) for mode in along}
    time = max(sizes, key=sizes.__getitem__, default=None)
    each = (lines.get(mode, Line(length)) for mode, length in enumerate(values.shape))
    shape, rows, places, steps, *_ = zip(*each, strict=True)
    ordered = (*along, *({series} & set(lines)))
    layout = Layout(shape, rows, places, steps, ordered, series, time)
    if time is None:
        return layout
    on_grid = layout.on_grid(scaled(by[time]), np.nan)
    return replace(layout, periods=periods_of(on_grid, time, lines[time].seconds))


def on_fitted_steps(
    values: np.ndarray,
    labels: Labels | None,
    layout: Layout,
    mode: int,
    fitted: Labels | None,
    past: np.ndarray,
    context: int,
) -> tuple[np.ndarray, Layout]:
    """Space new slices by their labels, after any fitted ones that lie close before."""
    old, own = (each.naming(mode) if each else None for each in (fitted, labels))
    step, places = layout.steps[mode], places_of(own)
    if step is None or old is None or own is None or places is None:
        return layout.on_grid(values, np.nan), layout
    warn_of_dates(values, mode, labels)
    (old, dated), (own, known) = read_labels(old), read_labels(own)
    earlier = np.empty(0, int)
    alike = old.dtype.kind == own.dtype.kind
    if alike and (joint := as_numbers(np.concatenate([old, own]))) is not None:
        before = joint[len(old) :].min() - joint[: len(old)]
        close = (before > 0) & (before <= context * step)
        earlier = np.flatnonzero(dated)[close]
        start = places[known].min()
        places[places < start] -= before[close].max(initial=0)  # rows with no label
        places = np.append(start - before[close], places)
        values = np.concatenate([past.take(earlier, mode), values], mode)
    line = on_steps(places, values, mode, step)
    rows = np.arange(line.length) if line.rows is None else line.rows
    values = layout.with_mode(mode, line.length, rows).on_grid(values, np.nan)
    rows = rows[len(earlier) :]
    return values, layout.with_mode(mode, line.length, rows, line.places)


def variables_of(values: np.ndarray, labels: Labels | None) -> int | None:
    """The mode of a matrix whose slices plainly are variables, by name or by size."""
    if values.ndim > 2:
        return None
    names = labels.naming(1) if labels and labels.from_frame else None
    is_named = names is not None and places_of(names) is None
    return 1 if is_named or values.shape[1] == 1 else mode_of_magnitudes(values)


def bare_layout(shape: tuple[int, ...]) -> Layout:
    """The layout of a tensor that is taken as it is."""
    nothing = (None,) * len(shape)
    return Layout(shape, nothing, nothing, nothing, (), len(shape) - 1)


def _line(
    values: np.ndarray,
    scaled: np.ndarray,
    mode: int,
    atoms: Dictionary | None,
    coordinates: np.ndarray | None,
) -> Line | None:
    """The best order of a mode: that of its coordinates, the given one, or none."""
    length, places = values.shape[mode], places_of(coordinates)
    dated = places is not None and is_dated(coordinates)
    lone = length == values.size > 1  # a lone series has nothing but its order
    if (length < 3 and not lone) or (atoms is not None and atoms.has_graph):
        return None
    roughness, evident = _roughness(scaled, mode, np.arange(length))
    rising = places is not None and (np.diff(places) > 0).all()
    if coordinates is not None and places is not None and atoms is None:
        order = np.argsort(places)
        own, shown = (roughness, evident) if rising else _roughness(scaled, mode, order)
        # Numbers such as years suggest an order that a short mode cannot prove.
        names = is_numbering(coordinates) or isinstance(
            parse_coordinates(coordinates)[0], str
        )
        shown |= own < _SMOOTH and not names
        # The given order is the smoother if labels wrap round, as longitudes may.
        if dated or lone or (shown and not (evident and own > 1.01 * roughness)):
            line = on_steps(places, values, mode)._replace(roughness=own)
            return line._replace(seconds=line.step if dated else None)
    if not (evident or (lone if atoms is None else dated or implies_order(atoms))):
        return None
    if places is None or not rising:
        return Line(length, roughness=roughness)
    # The atoms belong to the rows as they are, so those may not move.
    step = float(np.median(np.diff(places)))
    return Line(length, None, places, step, step if dated else None, roughness)


def _roughness(scaled: np.ndarray, mode: int, order: np.ndarray) -> tuple[float, bool]:
    """The mean squared step over that of shuffled slices, and whether it is lower."""
    filled = ~np.isnan(scaled).all(axis=other_modes(scaled.ndim, mode))
    order = order[filled[order]][: _SHUFFLED_CELLS // 10]
    if len(order) < 3:
        return 1.0, False
    rows = np.moveaxis(scaled.take(order, mode), mode, 0).reshape(len(order), -1)
    rng = np.random.RandomState(0)
    rows = rows[:, rng.permutation(rows.shape[1])[: _SHUFFLED_CELLS // len(rows)]]

    n_pairs = int(np.sum(~np.isnan(rows[1:] - rows[:-1])))
    further = (
        _ENOUGH_PAIRS // (n_pairs + 1),
        _FURTHEST - 1,
        len(rows) // _FEWEST_SLICES**2,
    )
    lags = range(1, min(further) + 2)

    def change(rows: np.ndarray) -> float:
        steps = np.concatenate([rows[lag:] - rows[:-lag] for lag in lags])
        return float(observed_mean(steps**2, (0, 1))[0, 0])

    chance = np.array([change(rng.permutation(rows)) for _ in range(_SHUFFLES)])
    if not (chance.mean() > 1e-12 and (real := change(rows)) >= 0):
        return 1.0, False
    ratio, deviation = real / chance.mean(), chance.std() / chance.mean()
    clear = ratio < min(np.exp(-_DEVIATIONS * deviation), 1 - _LEAST_GAIN)
    return ratio, bool(clear and len(order) >= _FEWEST_SLICES)


def _series_mode(
    shape: tuple[int, ...],
    lines: dict[int, Line],
    dictionaries: Sequence[Dictionary | None],
    variables: int | None,
    scaled: Callable[[int], np.ndarray],
) -> int:
    """The mode of the series: a table's columns, or the least ordered mode."""
    if len(shape) > 2:
        if unordered := [mode for mode in range(len(shape)) if mode not in lines]:
            return max(unordered, key=lambda m: (shape[m] <= MOST_SERIES, shape[m], m))
        return max(lines, key=lambda m: (not lines[m].seconds, lines[m].roughness))
    if 1 in shape:
        return 0 if shape[1] > 1 else 1
    if dated := [mode for mode, line in lines.items() if line.seconds]:
        return 0 if dated == [1] else 1
    down, across = (lines[m].roughness if m in lines else np.inf for m in (0, 1))
    if shape[1] > shape[0] and across <= down:
        most = np.inf if variables == 1 else _SAMPLES_PER_SERIES * shape[0]
        are_samples = shape[1] > min(most, MOST_SERIES) >= shape[0]
        return 0 if 1 in lines or (are_samples and dictionaries[1] is None) else 1
    # Ordered columns are time, not features, if each row is a series of its own.
    if 1 not in lines or variables == 1 or dictionaries[0] is not None:
        return 1
    has_period = 0 not in lines and periods_of(scaled(0), 1, None)
    return 0 if variables == 0 or has_period else 1
