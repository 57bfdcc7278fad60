"""The one-line fills that anything cleverer has to beat."""

import functools
from collections.abc import Callable, Mapping

import numpy as np

from ..._backend.arrays import to_backend, to_numpy
from ..._data import Data
from ..._decomposition.posing import in_safe_units
from ..layout import Layout
from .graph import Graph
from .lines import interpolated, observed_mean, or_else, other_modes

_MOST_INTERPOLATED_MODES = 3


def interpolation_along(mode: int) -> str:
    """The name of the method that draws straight lines along a mode."""
    return f"interpolation_{mode}"


def simple_fills(
    values: np.ndarray, layout: Layout, graphs: Mapping[int, Graph], pooling: bool
) -> dict[str, Callable[[], np.ndarray]]:
    """By name, functions that each estimate every cell of standardised ``values``."""
    means = functools.cache(lambda: _means(values, layout) if pooling else np.zeros(1))

    def lines(mode: int) -> np.ndarray:
        return or_else(interpolated(values, mode, layout.places[mode]), means())

    def anomalies(mode: int) -> np.ndarray:
        bridged = interpolated(values - means(), mode, layout.places[mode])
        return means() + or_else(bridged, 0)

    def neighbours(mode: int) -> np.ndarray:
        rows = np.moveaxis(values, mode, 0)
        found = graphs[mode].neighbour_mean(rows.reshape(len(rows), -1))
        return or_else(np.moveaxis(found.reshape(rows.shape), 0, mode), means())

    fills: dict[str, Callable[[], np.ndarray]] = (
        {"sum_of_means": means} if pooling else {}
    )
    for mode in layout.ordered[:_MOST_INTERPOLATED_MODES]:
        fills[interpolation_along(mode)] = functools.partial(lines, mode)
    for mode in layout.ordered[:1] if pooling else ():
        fills[f"anomalies_{mode}"] = functools.partial(anomalies, mode)
    for mode in graphs:
        fills[f"neighbours_{mode}"] = functools.partial(neighbours, mode)
    return fills


def _means(values: np.ndarray, layout: Layout) -> np.ndarray:
    """``x[t, s] ~ level[s] + common[t]``, for series s at place t, by alternating."""
    rest = other_modes(values.ndim, layout.series)
    levels = or_else(observed_mean(values, rest), 0)
    if values.shape[layout.series] < 3:
        return np.broadcast_to(levels, values.shape)
    for _ in range(2):
        common = observed_mean(values - levels, layout.series)
        levels = or_else(observed_mean(values - common, rest), 0)
    for mode in layout.ordered:
        common = interpolated(common, mode, layout.places[mode])
    return levels + or_else(common, 0)


def product_of_means(data: Data) -> list[np.ndarray]:
    """One vector per mode, whose product has the observed total in every slice.

    This is the Poisson model of rank 1, for non-negative data in any storage. In turn,
    ``a_i = sum x_ijk / sum b_j c_k``, with both sums over slice i's observed cells.
    """
    data, unit = in_safe_units(data)
    factors = [to_backend(np.ones((length, 1)), data.context) for length in data.shape]
    totals = [
        to_numpy(data.mttkrp(factors, mode)).astype(float)
        for mode in range(len(factors))
    ]
    vectors = []
    for mode in [*range(len(factors))] * 3:
        exposure = to_numpy(data.mask_mttkrp(factors, mode)).astype(float)
        seen = exposure > 1e-9 * exposure.max()
        rates = totals[mode] / np.where(seen, exposure, 1)
        rates[~seen] = rates[seen].mean() if seen.any() else 0
        factors[mode] = to_backend(rates, data.context)
        vectors.append(rates[:, 0])
    first, *others = vectors[-len(factors) :]
    return [first * unit, *others]
