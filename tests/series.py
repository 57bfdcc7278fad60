"""Tables of series, and gaps in them, for the tests of imputation."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter


def drifting(rng, shape, memory=0.95):
    """Series along the first axis that forget slowly, with a variance near 1."""
    return lfilter(
        [(1 - memory**2) ** 0.5], [1, -memory], rng.normal(size=shape), axis=0
    )


def sensors(n_steps=480, n_sensors=6, seed=0):
    """Hourly readings: a daily cycle, weather that all share, and a drift of each."""
    rng = np.random.default_rng(seed)
    cycle = np.outer(
        np.sin(np.arange(n_steps) * np.pi / 12), rng.uniform(1, 2, n_sensors)
    )
    values = cycle + drifting(rng, (n_steps, 1), 0.8) * rng.uniform(1, 2, n_sensors)
    values += 0.3 * drifting(rng, values.shape) + rng.normal(0, 0.05, values.shape)
    hours = pd.date_range("2024-01-01", periods=n_steps, freq="h", name="time")
    return pd.DataFrame(values, hours, [f"s{n}" for n in range(n_sensors)])


def gaps_in(shape, seed=1, share=0.1, n_outages=0, length=20):
    """Scattered cells, and runs along the first axis."""
    rng = np.random.default_rng(seed)
    hidden = rng.random(shape) < share
    for _ in range(n_outages):
        first = rng.integers(shape[0] - length)
        hidden[first : first + length, rng.integers(shape[1])] = True
    return hidden


def rmse(filled, truth, cells):
    misses = np.asarray(filled, float) - np.asarray(truth, float)
    return float(np.sqrt(np.mean(misses[cells] ** 2)))


def lines(table):
    return table.interpolate(limit_direction="both")


def coverage(ends, truth, cells):
    lower, upper, truth = (np.asarray(part, float) for part in (*ends, truth))
    return float(np.mean(((lower <= truth) & (truth <= upper))[cells]))
