"""Every kind of imputer, and what it is asked. A release's files are made by this.

Run it with that release first on the path:

    PYTHONPATH=<its checkout> python tests/released_imputers.py <folder>
"""

import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
import sparse
import xarray as xr

import tensorly_mdtd as mdtd
from tensorly_mdtd.dictionaries import spatial


class Case(NamedTuple):
    old: Any
    new: Any  # further slices of mode 0
    options: dict


def cases():
    # NumPy never changes what this generator draws.
    rng, hours = np.random.RandomState(0), pd.date_range("2024", periods=130, freq="h")

    def gappy(values, share=0.15):
        # Rounding gives every processor the very numbers that were fitted.
        return np.where(
            rng.random_sample(values.shape) < share, np.nan, values.round(3)
        )

    def split(tensor, at=100, **options):
        return Case(tensor[:at], tensor[at:], options)

    wave = np.sin(np.arange(130) * np.pi / 12)[:, None]
    drift = rng.standard_normal((130, 5)).cumsum(axis=0).cumsum(axis=1) / 10
    table = pd.DataFrame(
        gappy(5 + wave * [1, 2, 3, 2, 1] + drift), hours, list("abcde")
    )
    spiky = table * [1, 10, 1000, 1, 0.01] + [0, 0, 1e5, 0, 0]
    spiky.iloc[7:130:17, 0], spiky.iloc[40, 1] = 60, -9999
    rates = np.einsum("ir,jr,kr->ijk", *(rng.gamma(1, 1, (n, 2)) for n in (30, 8, 6)))
    counts, noisy = (
        gappy(rng.poisson(rates / 2)),
        rates + rng.normal(0, 0.1, rates.shape),
    )
    rows, columns = np.mgrid[:9, :10]
    field = np.sin(rows / 3 + np.arange(30)[:, None, None] / 4) * np.cos(columns / 4)
    sea = (rows + columns > 2)[None]
    cube = xr.DataArray(
        np.where(sea, gappy(field + rng.normal(0, 0.02, field.shape), 0.3), np.nan),
        {"time": hours[:30], "y": np.arange(9.0), "x": np.arange(10.0)},
    )
    unordered = rng.normal(size=(130, 2)) @ rng.normal(size=(2, 6))
    levels = pd.MultiIndex.from_product(
        [hours[:44], list("uvw")], names=["time", "site"]
    )
    meters = pd.DataFrame(
        np.abs(drift[:44, :3]).cumsum(axis=0).round(3).ravel(), levels
    )
    meters.iloc[5::11] = np.nan
    rare = gappy(rng.poisson(rates / 40), 0.05)
    return {
        "graph": split(
            table.assign(c=np.nan), dictionaries={1: nx.path_graph(list("abcde"))}
        ),
        "places": split(table, dictionaries={1: spatial(rng.random_sample((5, 2)))}),
        "units and spikes": split(spiky, bounds={"a": (0, 9)}),
        "absent rows": split(table.drop(hours[[5, 6, 50, 110]]).astype("f4")),
        "series": split(table["a"]),
        "unordered rows": split(gappy(rng.normal(unordered, 0.05))),
        "counts": split(counts, 24, loss="poisson"),
        "square roots": split(counts, 24, stabilizer="sqrt", local=False),
        "grid": split(cube, 24, where=sea),
        "meters by site": split(meters, 105),
        "sparse zeros": split(sparse.COO.from_numpy(rare), 24),
        "sparse ratings": split(sparse.COO.from_numpy(gappy(noisy, 0.8), np.nan), 24),
        "corrected totals": split(
            gappy(rng.poisson(np.tile(rates, (1, 2, 3)) / 4)), 24, stabilizer="sqrt"
        ),
        "growth and winds": split(
            table.assign(
                a=np.exp(2 * table.a).round(3),
                b=(20 * table.b - 100).round() % 360,
            )
        ),
    }


def answers(imputer, case):
    """The fills, intervals, forecasts and errors, each as an array."""
    found = {
        "fill": [imputer.transform(case.old)],
        "interval": imputer.interval(0.8),
        "new fill": [imputer.transform(case.new, mode=0)],
        "new interval": imputer.interval(0.8, tensor=case.new, mode=0),
        "errors": [[imputer.error_, *imputer.errors_.values()]],
        "models": [model.to_tensor() for model in imputer.models_],
    }
    if not isinstance(case.old, sparse.COO):
        found["forecast"] = [imputer.forecast(5, mode=0)]
        found["forecast interval"] = imputer.interval(0.8, steps=5, mode=0)
    arrays = {
        name: np.array([p.todense() if isinstance(p, sparse.COO) else p for p in parts])
        for name, parts in found.items()
    }
    return arrays | {"keys": np.array([*imputer.settings_, *imputer.errors_])}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, case in cases().items():
        stem = Path(sys.argv[1], name.replace(" ", "_"))
        imputer = mdtd.MDTDImputer(n_init=2, random_state=0, **case.options)
        mdtd.save(f"{stem}.npz", imputer.fit(case.old))
        np.savez_compressed(
            f"{stem}.answers.npz", **answers(mdtd.load(f"{stem}.npz"), case)
        )
