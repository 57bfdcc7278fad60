"""The twelve traffic cases, with one call for all, beside the published errors.

Those are the lowest RMSEs that the imputer notebooks of github.com/xinychen/transdim
(MIT licence) print, at commit 99a3127.
"""

from typing import NamedTuple

import numpy as np
import scipy.io
from common import Table, clone, rmse, timed
from tensorly.decomposition import parafac

from tensorly_mdtd import MDTDImputer
from tensorly_mdtd.dictionaries import dct


class Case(NamedTuple):
    city: str
    pattern: str
    rate: float
    n_scored: int
    best: float


CASES = [
    Case("Hangzhou", "random_transposed", 0.3, 62659, 24.95),
    Case("Hangzhou", "random", 0.4, 83869, 30.03),
    Case("Hangzhou", "random", 0.6, 125907, 35.25),
    Case("Hangzhou", "random_transposed", 0.7, 146434, 28.25),
    Case("Hangzhou", "random_transposed", 0.9, 188639, 34.44),
    Case("Hangzhou", "days", 0.3, 63648, 47.38),
    Case("Hangzhou", "days", 0.4, 84802, 37.86),
    Case("Hangzhou", "days", 0.7, 147145, 41.83),
    Case("Hangzhou", "blackout", 0.3, 68878, 28.64),
    Case("Birmingham", "random", 0.4, 14150, 18.19),
    Case("Birmingham", "random", 0.6, 21326, 25.9),
    Case("Birmingham", "days", 0.4, 13879, 69.53),
]


def kept_cells(shape: tuple[int, ...], pattern: str, rate: float) -> np.ndarray:
    """Rebuild the mask that the published figures were scored on."""
    places, days, slots = shape
    draw = np.random.RandomState(1000).rand
    uniform = {
        "random": lambda: draw(places, days, slots),
        "random_transposed": lambda: draw(places, slots, days).swapaxes(1, 2),
        "days": lambda: draw(places, days)[:, :, None],
        "blackout": lambda: np.repeat(draw(days * slots // 6), 6).reshape(days, slots),
    }[pattern]()
    return np.broadcast_to(uniform > rate, shape)


def fills() -> Table:
    """The cost is in masked ``parafac`` fits, at rank 30 and with 100 sweeps."""
    folder, ratios, total = clone("transdim") / "datasets", [], 0.0
    yield "Case", "RMSE", "Published", "Ratio", "Covered", "Seconds", "Cost"
    for case in CASES:
        truth = scipy.io.loadmat(folder / f"{case.city}-data-set/tensor.mat")["tensor"]
        truth = np.ascontiguousarray(truth, dtype=float)
        kept = kept_cells(truth.shape, case.pattern, case.rate)
        observed, scored = kept & (truth > 0), ~kept & (truth > 0)
        assert scored.sum() == case.n_scored
        # impute(tensor, atoms, random_state=0) is this, without the intervals.
        imputer = MDTDImputer([None, *map(dct, truth.shape[1:])], random_state=0)
        filled, seconds = timed(
            imputer.fit_transform, np.where(observed, truth, np.nan)
        )
        options = {
            "mask": observed * 1.0,
            "init": "random",
            "tol": 0,
            "random_state": 0,
        }
        _, peer_seconds = timed(parafac, truth * observed, 30, **options)
        lower, upper = imputer.interval(0.9)
        coverage = float(((lower <= truth) & (truth <= upper))[scored].mean())
        error = rmse(filled, truth, scored)
        ratios.append(error / case.best)
        total += seconds
        yield (
            f"{case.city}, {case.pattern.replace('_', ' ')} {case.rate}",
            *(f"{value:.2f}" for value in (error, case.best, ratios[-1])),
            f"{coverage:.0%}",
            seconds,
            seconds / peer_seconds,
        )
    yield "Geometric mean; total", "", "", np.exp(np.mean(np.log(ratios))), "", total
