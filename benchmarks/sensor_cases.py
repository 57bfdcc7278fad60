"""Public sensor data with cells hidden, for the benchmarks of imputation.

They come from clones of three repositories on GitHub:

- tongnie/ImputeFormer: PM2.5 at 36 stations in Beijing (Yi et al., ST-MVL, 2016).
- lehaifeng/T-GCN: a week of speeds at 207 road sensors in Los Angeles.
- bgirault-usc/Molene-Dataset: a month of temperatures at 37 stations in Brittany.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import h5py
import numpy as np
import pandas as pd
import scipy.io
from common import clone

from tensorly_mdtd.dictionaries import graph_fourier, spatial


@dataclass(frozen=True)
class Case:
    """A table of hours or minutes by sensors, and what is known of their places."""

    truth: pd.DataFrame
    hidden: np.ndarray
    scored: np.ndarray
    points: np.ndarray | None = None
    graph: np.ndarray | None = None

    @property
    def given(self) -> pd.DataFrame:
        return self.truth.mask(self.hidden)

    def dictionaries(self) -> dict[int, Any] | None:
        if self.points is not None:
            return {1: spatial(self.points)}
        return None if self.graph is None else {1: graph_fourier(self.graph)}

    def errors(self, filled: Any) -> tuple[float, float]:
        """MAE and RMSE."""
        misses = (np.asarray(filled, float) - self.truth.to_numpy())[self.scored]
        return float(np.mean(np.abs(misses))), float(np.mean(misses**2) ** 0.5)

    def coverage(self, lower: Any, upper: Any) -> float:
        inside = (lower <= self.truth) & (self.truth <= upper)
        return float(inside.to_numpy()[self.scored].mean())

    def interpolated(self) -> pd.DataFrame:
        """Lines in time; a silent sensor gets its five nearest, by inverse squares."""
        table = self.given.interpolate(limit_direction="both")
        silent = table.isna().all().to_numpy()
        for column in np.flatnonzero(silent):
            distances = np.linalg.norm(self.points - self.points[column], axis=1)
            nearest = np.argsort(np.where(silent, np.inf, distances))[:5]
            weights = np.maximum(distances[nearest], 1e-9) ** -2.0
            table.iloc[:, column] = np.average(table.iloc[:, nearest], 1, weights)
        return table


def table_of(values: np.ndarray, step: str) -> pd.DataFrame:
    """The dates are placeholders."""
    return pd.DataFrame(values, pd.date_range("2014", periods=len(values), freq=step))


def with_outages(shape: tuple[int, ...], rate: float) -> np.ndarray:
    """One cell in twenty, and failures of 12 to 48 steps that begin at this rate."""
    rng = np.random.default_rng(0)
    hidden = rng.random(shape) < 0.05
    for first, sensor in np.argwhere(rng.random(shape) < rate):
        hidden[first : first + rng.integers(12, 49), sensor] = True
    return hidden


def air_quality() -> Case:
    """The published mask, scored in March, June, September and December."""
    path = clone("ImputeFormer") / "experiments/tsl/.storage/AirQuality/small36.h5"
    with h5py.File(path) as file:
        values, hidden, points = (
            file[name]["block0_values"][:].astype(float)
            for name in ("pm25", "eval_mask", "stations")
        )
        truth = pd.DataFrame(values, pd.to_datetime(file["pm25/axis1"][:]))
    in_months = np.isin(truth.index.month, [3, 6, 9, 12])[:, None]
    return Case(truth, hidden > 0, (hidden > 0) & in_months, points)


def roads(outages: bool) -> Case:
    data = clone("T-GCN") / "T-GCN/T-GCN-PyTorch/data"
    speeds = np.loadtxt(data / "los_speed.csv", delimiter=",", skiprows=1)
    scattered = np.random.default_rng(0).random(speeds.shape) < 0.25
    hidden = with_outages(speeds.shape, 0.0015) if outages else scattered
    graph = np.loadtxt(data / "los_adj.csv", delimiter=",")
    return Case(table_of(speeds, "5min"), hidden, hidden, graph=graph)


def brittany(outages: bool) -> Case:
    path = clone("Molene-Dataset") / "Matlab/gsp_molene_data.mat"
    record = scipy.io.loadmat(path, simplify_cells=True)["gsp_molene_graphs"][1]
    kelvin = np.transpose(record["data"][0]).astype(float)
    hidden = with_outages(kelvin.shape, 0.005)
    if not outages:
        hidden = np.zeros(kelvin.shape, bool)
        hidden[:, np.random.default_rng(0).choice(37, 7, replace=False)] = True
    return Case(
        table_of(kelvin, "h"), hidden, hidden, np.array(record["coords"], float)
    )


def walks(length: int = 2000) -> Case:
    """Unrelated random walks, for which nothing can beat interpolation."""
    rng = np.random.default_rng(0)
    values = np.cumsum(rng.standard_normal((length, 12)), axis=0)
    hidden = rng.random(values.shape) < 0.2
    return Case(table_of(values, "h"), hidden, hidden)


CASES: dict[str, Callable[[], Case]] = {
    "Air quality": air_quality,
    "Roads, points": partial(roads, outages=False),
    "Roads, outages": partial(roads, outages=True),
    "Brittany, outages": partial(brittany, outages=True),
    "Brittany, silent": partial(brittany, outages=False),
    "Random walks": walks,
}
