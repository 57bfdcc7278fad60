"""Dense fits beside TensorLy and pyttb."""

import logging
import os
import statistics
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pyttb
import tensorly as tl
from common import (
    Table,
    beside,
    clone,
    in_new_process,
    seconds_per_sweep,
    span,
    squared_distance,
    timed,
)
from tensorly.decomposition import parafac

from tensorly_mdtd import dictionary_parafac, impute
from tensorly_mdtd.datasets import make_synthetic
from tensorly_mdtd.dictionaries import dct

RANK = 10


def cp_als(
    tensor: pyttb.tensor, seed: int, rank: int = RANK, **options: float
) -> tuple:
    """pyttb's fit from a seeded random start, as (weights, factors)."""
    rng = np.random.default_rng(seed)
    start = pyttb.ktensor([rng.random((length, rank)) for length in tensor.shape])
    model = pyttb.cp_als(tensor, rank, init=start, printitn=0, **options)[0]
    return model.weights, model.factor_matrices


def lab() -> Table:
    """The paper's own synthetic tensor, with new noise and a new start per seed."""
    folder = clone("pyspady") / "mdtd_demo_data"
    atoms, factors = (
        [np.loadtxt(folder / f"{name}_{i}.csv", delimiter=",") for i in range(3)]
        for name in ("Phi", "PhiYg")
    )
    truth = np.ones(RANK), factors
    clean = tl.cp_to_tensor(truth)
    options = {"init": "random", "tol": 1e-8, "n_iter_max": 300}
    fits = {"This": [], "``parafac``": []}
    for seed in range(10):
        noise = np.random.default_rng(seed).standard_normal(clean.shape)
        tensor = clean + noise * np.sqrt(np.mean(clean**2) / 100)
        run = partial(timed, tensor=tensor, rank=RANK, random_state=seed)
        fits["This"].append(run(dictionary_parafac, dictionaries=atoms))
        if seed < 5:
            fits["``parafac``"].append(run(parafac, **options))
    yield "Method", "Median seconds", "Non-zeros", "Error", "Lowest congruence"
    ours = statistics.median(seconds for _, seconds in fits["This"])
    for name, found in fits.items():
        models, times = zip(*found, strict=True)
        congruence = min(
            tl.metrics.congruence_coefficient(factors, model.factors)[0]
            for model in models
        )
        yield (
            name,
            ours if name == "This" else beside(statistics.median(times), ours),
            span([m.nnz for m in models])
            if name == "This"
            else RANK * sum(clean.shape),
            span([squared_distance(model, truth) for model in models]),
            f"{congruence:.6f}",
        )


def generator() -> Table:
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
            "This": partial(
                dictionary_parafac,
                data.tensor,
                RANK,
                data.dictionaries,
                random_state=seed,
            ),
            "``parafac``": partial(parafac, data.tensor, RANK, **options),
            "``cp_als``": partial(
                cp_als, pyttb.tensor(data.tensor), seed, stoptol=1e-6
            ),
        }.items():
            model, seconds = timed(fit)
            results.setdefault(name, []).append(
                (seconds, squared_distance(model, data.model))
            )
    yield "Method", "Seconds", "Error"
    ours = np.median(results["This"], axis=0)[0]
    for name, found in results.items():
        seconds, error = np.median(found, axis=0)
        yield name, seconds if name == "This" else beside(seconds, ours), error


def _sweeps(fit: Callable, tensor: np.ndarray, count: int) -> None:
    model = fit(tensor, RANK, init="random", tol=0, n_iter_max=count, random_state=0)
    tl.to_numpy(model.factors[-1])  # waits for JAX


def sweep() -> Table:
    """Plain CP: the time of a sweep, and the memory beyond the input."""
    tensor = make_synthetic(random_state=0).tensor
    converted = pyttb.tensor(tensor)
    yield "Method", "Seconds a sweep", "Further memory, over the input"
    ours = 0.0
    for name, run in {
        "This": partial(_sweeps, dictionary_parafac, tensor),
        "``parafac``": partial(_sweeps, parafac, tensor),
        "``cp_als``": lambda count: cp_als(converted, 0, stoptol=0, maxiters=count),
    }.items():
        seconds = seconds_per_sweep(run, 2, 22)[0]
        ours = ours or seconds
        tracemalloc.start()
        dictionary_parafac(tensor, RANK, random_state=0) if name == "This" else run(2)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield (
            name,
            seconds if name == "This" else beside(seconds, ours),
            peak / tensor.nbytes,
        )


def _by_loss(shape: tuple, rank: int, dtype: str, compiler: bool) -> list:
    """Per loss, a sweep over one of ``cp_als``; then the most memory of a fit."""
    os.environ["NUMBA_DISABLE_JIT"] = str(int(not compiler))
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    truth, start = ([rng.random((n, rank)) for n in shape] for _ in range(2))
    counts = rng.poisson(tl.cp_to_tensor((None, truth)) * 100 / rank).astype(dtype)
    gapped = np.where(rng.random(shape) < 0.2, np.nan, counts)
    converted = pyttb.tensor(counts.astype(float))
    unit = seconds_per_sweep(
        lambda count: cp_als(converted, 0, rank, stoptol=0, maxiters=count), 2, 12
    )[0]
    cells, peak = [unit], 0
    for tensor, loss in zip(
        (counts, gapped, counts, counts),
        ("squared", "squared", "huber", "poisson"),
        strict=True,
    ):
        fit = partial(
            dictionary_parafac, tensor, rank, loss=loss, tol=0, random_state=0
        )
        warm = partial(fit, init=(np.ones(rank), start))
        warm(n_iter_max=1)  # compiles
        cells.append(
            seconds_per_sweep(lambda n, f=warm: f(n_iter_max=n), 2, 12)[0] / unit
        )
        tracemalloc.start()
        fit(n_iter_max=2)
        peak = max(peak, tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    return [*cells, peak / counts.nbytes]


def losses() -> Table:
    """A sweep with each loss, in sweeps of ``cp_als``."""
    yield "Case", "``cp_als``, seconds", "Plain", "Gaps", "Huber", "Poisson", "Memory"
    cube = 200, 300, 400
    for name, case in {
        "Rank 10": (cube, RANK, "f8", True),
        "Without Numba": (cube, RANK, "f8", False),
        "Rank 3": (cube, 3, "f8", True),
        "Rank 50": (cube, 50, "f8", True),
        "Float32": (cube, RANK, "f4", True),
        "Order 4, side 70": ((70,) * 4, RANK, "f8", True),
    }.items():
        yield name, *in_new_process(_by_loss, *case)


def _calls_on_jax(name: str) -> list[float]:
    """The seconds of a first call, and of a second."""
    warnings.simplefilter("ignore")
    tl.set_backend("jax")
    rng = np.random.default_rng(0)
    tensor, walks = tl.tensor(rng.random((10, 12, 24))), rng.normal(size=(120, 4))
    gapped = np.where(rng.random(walks.shape) < 0.2, np.nan, walks.cumsum(axis=0))
    call = {
        "parafac": partial(parafac, tensor, 3),
        "fit": partial(dictionary_parafac, tensor, 3, [None, None, dct(24)]),
        "impute": partial(impute, tl.tensor(gapped)),
    }[name]
    return [timed(call, random_state=0)[1] for _ in range(2)]


def first_calls() -> Table:
    """What a new process on JAX waits for."""
    yield "Call", "First, seconds", "Second"
    for title, name in {
        "``parafac``": "parafac",
        "A fit with cosines": "fit",
        "``impute``": "impute",
    }.items():
        yield title, *in_new_process(_calls_on_jax, name)


def small() -> Table:
    """A plain sweep of small cubes, beside parafac's with its error test on."""
    yield "Side", "This, rank 3", "``parafac``", "This, rank 10", "``parafac``"
    for side in (10, 20, 30, 50, 100):
        tensor, cells = np.random.default_rng(0).standard_normal((side,) * 3), []
        for rank in (3, 10):
            times = [
                [_tested_sweep(f, tensor, rank) for f in (dictionary_parafac, parafac)]
                for _ in range(5)
            ]
            ours, theirs = 1e6 * np.min(times, axis=0)
            cells += [ours, beside(theirs, ours)]
        yield side, *cells


def _tested_sweep(fit: Callable, tensor: np.ndarray, rank: int) -> float:
    """A whole fit's seconds over its sweeps, at a tolerance that is rarely met."""
    options = {"init": "random", "tol": 1e-14, "n_iter_max": 100, "random_state": 0}
    options["linesearch"] = False
    with warnings.catch_warnings(action="ignore"):
        (_, errors), seconds = timed(fit, tensor, rank, return_errors=True, **options)
    return seconds / len(errors)


def backends() -> Table:
    """A sweep on PyTorch and JAX after compilation, and the backends' agreement."""
    data = make_synthetic(random_state=0)
    reference = dictionary_parafac(data.tensor, RANK, data.dictionaries, random_state=0)
    yield "Backend", "This", "``parafac``", "Factors differ from NumPy's by"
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
        yield backend, seconds[0], beside(seconds[1], seconds[0]), f"{difference:.0e}"
