"""Dense fits beside TensorLy and pyttb.

    python benchmarks/dense.py [--pyspady FOLDER] [lab generator sweep small backends]

The lab's tensor needs a clone of github.com/petkobogdanov/pyspady (MIT licence).
"""

import argparse
import itertools
import logging
import statistics
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pyttb
import tensorly as tl
from common import describe_machine, row, seconds_per_sweep, squared_distance, timed
from tensorly.decomposition import parafac

from tensorly_mdtd import dictionary_parafac
from tensorly_mdtd.datasets import make_synthetic

RANK = 10


def cp_als(tensor: pyttb.tensor, seed: int, **options: float) -> tuple:
    """pyttb's fit from a seeded random start, as (weights, factors)."""
    rng = np.random.default_rng(seed)
    start = pyttb.ktensor([rng.random((length, RANK)) for length in tensor.shape])
    model = pyttb.cp_als(tensor, RANK, init=start, printitn=0, **options)[0]
    return model.weights, model.factor_matrices


def lab(folder: Path) -> None:
    """The paper's own synthetic tensor, with new noise and a new start per seed."""
    atoms, factors = (
        [
            np.loadtxt(folder / f"mdtd_demo_data/{name}_{i}.csv", delimiter=",")
            for i in range(3)
        ]
        for name in ("Phi", "PhiYg")
    )
    truth = np.ones(RANK), factors
    clean = tl.cp_to_tensor(truth)
    row(
        "seed",
        "non-zeros",
        "sq. error",
        "congruence",
        "seconds",
        "parafac s",
        "its error",
    )
    ours, theirs = [], []
    for seed in range(10):
        noise = np.random.default_rng(seed).standard_normal(clean.shape)
        tensor = clean + noise * np.sqrt(np.mean(clean**2) / 100)
        model, seconds = timed(
            dictionary_parafac, tensor, RANK, atoms, random_state=seed
        )
        congruence = tl.metrics.congruence_coefficient(factors, model.factors)[0]
        ours.append(seconds)
        peer_cells: tuple = ()
        if seed < 5:
            options = {"init": "random", "tol": 1e-8, "n_iter_max": 300}
            peer, peer_seconds = timed(
                parafac, tensor, RANK, random_state=seed, **options
            )
            theirs.append(peer_seconds)
            peer_cells = peer_seconds, squared_distance(peer, truth)
        error = squared_distance(model, truth)
        row(seed, model.nnz, error, f"{congruence:.6f}", seconds, *peer_cells)
    medians = statistics.median(ours), statistics.median(theirs)
    print("median seconds: ours {:.3f}, parafac {:.2f}".format(*medians), end="; ")
    print(f"{medians[1] / medians[0]:.1f} times faster")


def generator() -> None:
    """The paper's generator, to convergence."""
    results: dict[str, list[tuple[float, float]]] = {}
    for seed in range(5):
        data = make_synthetic(random_state=seed)
        options = {
            "init": "random",
            "tol": 1e-6,
            "n_iter_max": 1000,
            "random_state": seed,
        }
        for name, fit in {
            "ours": partial(
                dictionary_parafac,
                data.tensor,
                RANK,
                data.dictionaries,
                random_state=seed,
            ),
            "parafac": partial(parafac, data.tensor, RANK, **options),
            "cp_als": partial(cp_als, pyttb.tensor(data.tensor), seed, stoptol=1e-6),
        }.items():
            model, seconds = timed(fit)
            results.setdefault(name, []).append(
                (seconds, squared_distance(model, data.model))
            )
    row("generator", "median s", "x ours", "median err", "lowest err")
    ours = np.median(results["ours"], axis=0)[0]
    for name, found in results.items():
        seconds, error = np.median(found, axis=0)
        row(name, seconds, seconds / ours, error, min(error for _, error in found))


def _sweeps(fit: Callable, tensor: np.ndarray, count: int) -> None:
    model = fit(tensor, RANK, init="random", tol=0, n_iter_max=count, random_state=0)
    tl.to_numpy(model.factors[-1])  # waits for JAX


def sweep() -> None:
    """Plain CP: the time of a sweep, and the memory beyond the input."""
    tensor = make_synthetic(random_state=0).tensor
    converted = pyttb.tensor(tensor)
    row("sweep", "seconds", "x ours", "extra/input")
    ours = 0.0
    for name, run in {
        "ours": partial(_sweeps, dictionary_parafac, tensor),
        "parafac": partial(_sweeps, parafac, tensor),
        "cp_als": lambda count: cp_als(converted, 0, stoptol=0, maxiters=count),
    }.items():
        seconds = seconds_per_sweep(run, 2, 22)[0]
        ours = ours or seconds
        tracemalloc.start()
        dictionary_parafac(tensor, RANK, random_state=0) if name == "ours" else run(2)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        row(name, seconds, seconds / ours, peak / tensor.nbytes)


def small() -> None:
    """A plain sweep of small cubes, beside parafac's with its error test on."""
    row("side", "rank", "our us", "parafac us", "x ours")
    for side, rank in itertools.product((10, 20, 30, 50, 100), (3, 10)):
        tensor = np.random.default_rng(0).standard_normal((side,) * 3)
        ours, theirs = [], []
        for _ in range(5):
            ours.append(_tested_sweep(dictionary_parafac, tensor, rank))
            theirs.append(_tested_sweep(parafac, tensor, rank))
        row(side, rank, 1e6 * min(ours), 1e6 * min(theirs), min(theirs) / min(ours))


def _tested_sweep(fit: Callable, tensor: np.ndarray, rank: int) -> float:
    """A whole fit's seconds over its sweeps, at a tolerance that is rarely met."""
    options = {"init": "random", "tol": 1e-14, "n_iter_max": 100, "random_state": 0}
    with warnings.catch_warnings(action="ignore"):
        (_, errors), seconds = timed(fit, tensor, rank, return_errors=True, **options)
    return seconds / len(errors)


def backends() -> None:
    """A sweep on PyTorch and JAX after compilation, and the backends' agreement."""
    data = make_synthetic(random_state=0)
    reference = dictionary_parafac(data.tensor, RANK, data.dictionaries, random_state=0)
    row("backend", "sweep", "parafac", "x ours", "difference")
    for backend in ("pytorch", "jax"):
        with tl.backend_context(backend):
            tensor, seconds = tl.tensor(data.tensor), []
            for fit in (dictionary_parafac, parafac):
                _sweeps(fit, tensor, 3)
                seconds.append(
                    seconds_per_sweep(partial(_sweeps, fit, tensor), 2, 12)[0]
                )
            model = dictionary_parafac(tensor, RANK, data.dictionaries, random_state=0)
            pairs = zip(model.factors, reference.factors, strict=True)
            difference = max(np.abs(tl.to_numpy(a) - b).max() for a, b in pairs)
        row(backend, *seconds, seconds[1] / seconds[0], difference)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pyspady", type=Path)
    parser.add_argument(
        "parts", nargs="*", default=["lab", "generator", "sweep", "small", "backends"]
    )
    options = parser.parse_args()
    logging.disable(logging.WARNING)  # pyttb logs every copy that it makes
    describe_machine()
    if "lab" in options.parts and options.pyspady:
        lab(options.pyspady)
    for part in (generator, sweep, small, backends):
        if part.__name__ in options.parts:
            part()


if __name__ == "__main__":
    main()
