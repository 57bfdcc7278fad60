"""The twelve traffic cases, with one call for all, beside the published errors.

    python benchmarks/impute_traffic.py PATH/TO/transdim

The argument is a clone of github.com/xinychen/transdim (MIT licence). The published
figures are the lowest RMSEs that its imputer notebooks print, at commit 99a3127.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
from common import describe_machine, rmse, row, timed
from tensorly.decomposition import parafac

from tensorly_mdtd import MDTDImputer
from tensorly_mdtd.dictionaries import dct


class Case(NamedTuple):
    city: str
    pattern: str
    rate: float
    n_scored: int
    best: float
    bgcp: float | None = None
    batf: float | None = None


CASES = [
    Case("Hangzhou", "random_transposed", 0.3, 62659, 24.95),
    Case("Hangzhou", "random", 0.4, 83869, 30.03, 33.68, 44.88),
    Case("Hangzhou", "random", 0.6, 125907, 35.25, 37.73, 38.83),
    Case("Hangzhou", "random_transposed", 0.7, 146434, 28.25),
    Case("Hangzhou", "random_transposed", 0.9, 188639, 34.44),
    Case("Hangzhou", "days", 0.3, 63648, 47.38),
    Case("Hangzhou", "days", 0.4, 84802, 37.86, 76.11, 40.49),
    Case("Hangzhou", "days", 0.7, 147145, 41.83),
    Case("Hangzhou", "blackout", 0.3, 68878, 28.64),
    Case("Birmingham", "random", 0.4, 14150, 18.19, 25.57, 25.21),
    Case("Birmingham", "random", 0.6, 21326, 25.9, 27.89, 29.74),
    Case("Birmingham", "days", 0.4, 13879, 69.53, 74.29, 113.0),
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("transdim", type=Path)
    folder = parser.parse_args().transdim / "datasets"
    describe_machine()
    row(
        "case",
        "ours",
        "published",
        "ratio",
        "estimate",
        "coverage",
        "seconds",
        "x parafac",
        "rank",
        "models",
    )
    ratios, beats_bayesian = [], []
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
        if case.bgcp and case.batf:
            beats_bayesian.append(error < min(case.bgcp, case.batf))
        name = f"{case.city} {case.pattern} {case.rate}".ljust(32)
        cost = (
            seconds,
            seconds / peer_seconds,
            imputer.settings_["rank"],
            len(imputer.models_),
        )
        row(name, error, case.best, ratios[-1], imputer.error_, coverage, *cost)
    print(
        f"geometric mean {np.exp(np.mean(np.log(ratios))):.3f}, "
        f"won {sum(ratio < 1 for ratio in ratios)} of {len(ratios)}, "
        f"worst {max(ratios):.3f}, "
        f"better than BGCP and BATF in {sum(beats_bayesian)} of {len(beats_bayesian)}"
    )


if __name__ == "__main__":
    main()
