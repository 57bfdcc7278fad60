"""Counts, non-negative factors, outliers and chosen dictionaries, beside their peers.

    python benchmarks/losses.py [--sociopatterns FOLDER] [part ...]

The contacts need a clone of github.com/SocioPatterns/sociopatterns.
"""

import argparse
import logging
import math
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyttb
import sparse
import tensorly as tl
from common import (
    describe_machine,
    in_new_process,
    peak_memory,
    row,
    seconds_per_sweep,
    timed,
)
from sparse_data import example, our_sweeps
from tensorly.decomposition import non_negative_parafac_hals

from tensorly_mdtd import dictionary_parafac, find_outliers, penalty_path
from tensorly_mdtd.dictionaries import cooccurrence_graph, graph_fourier

# cp_apr's run ends after the step that passes this.
PEER_SECONDS = 60
GENTEN_SECONDS = 20
History = list[tuple[float, float]]


def contacts(folder: Path) -> tuple[sparse.COO, np.ndarray]:
    """An office's contacts as person x person x hour, and each person's department."""
    data = folder / "assets" / "data"
    table = pd.read_csv(data / "workplace_InVS15_tij.dat.gz", sep=r"\s+", header=None)
    people, ends = np.unique(table[[1, 2]], return_inverse=True)
    hours = (table[0] - table[0].min()).to_numpy() // 3600
    ends = ends.reshape(-1, 2).T
    cells = np.vstack([np.hstack([ends, ends[::-1]]), np.tile(hours, 2)])
    shape = len(people), len(people), hours.max() + 1
    groups = pd.read_csv(
        data / "workplace_InVS15_metadata.txt", sep=r"\s+", names=["id", "unit"]
    )
    return sparse.COO(cells, np.ones(cells.shape[1]), shape), groups.set_index(
        "id"
    ).unit[people].to_numpy()


def planted_counts() -> sparse.COO:
    """About a million non-zeros, drawn from ten skewed components."""
    rng, shape = np.random.default_rng(0), (1000, 800, 300)
    events = [
        [rng.choice(n, 105_000, p=rng.dirichlet(np.full(n, 0.3))) for n in shape]
        for _ in range(10)
    ]
    return sparse.COO(np.hstack(events), np.ones(1_050_000), shape)


def loss_per_event(tensor: sparse.COO, weights: np.ndarray, factors: list) -> float:
    rows = (factor[cells] for factor, cells in zip(factors, tensor.coords, strict=True))
    rates, counts = math.prod(rows) @ weights, tensor.data
    total = weights @ np.prod([factor.sum(axis=0) for factor in factors], axis=0)
    return (counts @ np.log(counts / (rates + 1e-20)) + total) / counts.sum() - 1


def cp_apr(tensor: sparse.COO, rank: int, step: int) -> History:
    """Seconds and loss after every few outer iterations, with the default method."""
    data = pyttb.sptensor(
        tensor.coords.T.astype(int), tensor.data[:, None], tensor.shape
    )
    rng, history, seconds = np.random.default_rng(0), [], 0.0
    model = pyttb.ktensor([rng.random((length, rank)) for length in tensor.shape])
    while seconds < PEER_SECONDS:
        (model, *_), spent = timed(
            pyttb.cp_apr, data, rank, init=model, maxiters=step, printitn=0
        )
        seconds += spent
        history.append(
            (seconds, loss_per_event(tensor, model.weights, model.factor_matrices))
        )
    return history


def genten(tensor: sparse.COO, rank: int) -> tuple[float, float]:
    """GenTen's stochastic solver for the Poisson loss."""
    import pygenten

    cells = np.ascontiguousarray(tensor.coords.T, dtype=np.uint64)
    data = pygenten.Sptensor(tensor.shape, cells, tensor.data)
    run = partial(
        timed, pygenten.gcp_sgd, data, rank=rank, type="poisson", seed=1, printitn=0
    )
    run = partial(run, sampling="semi-stratified")  # needs no search for zeros
    # It checks the clock only between long epochs, so a trial sets their number.
    steps = round(GENTEN_SECONDS * 10 / run(maxiters=1, epoch_iters=10)[1])
    length = min(steps, 1000)
    (model, *_), seconds = run(maxiters=steps // length, epoch_iters=length)
    factors = [np.array(model[mode]) for mode in range(tensor.ndim)]
    return seconds, loss_per_event(tensor, np.array(model.weights), factors)


def our_history(
    tensor: object, rank: int, score: Callable, **options: object
) -> History:
    """Seconds and score after each sweep, with the clock stopped for the scoring."""
    history, began = [], time.perf_counter()

    def note(model: object, error: float) -> None:
        nonlocal began
        paused = time.perf_counter()
        history.append((paused - began, score(model, error)))
        began += time.perf_counter() - paused

    dictionary_parafac(tensor, rank, callback=note, **options)
    return history


def first_time(history: History, level: float) -> float:
    return next((seconds for seconds, score in history if score <= level), math.inf)


def poisson(folder: Path | None) -> None:
    """How soon each comes within 0.02 per event of the loss that cp_apr ends at."""
    cases = {"planted": (planted_counts(), 10, 1)}
    if folder:
        cases["contacts"] = contacts(folder)[0], 12, 5
    dictionary_parafac(example((80, 80, 80), 1000), 12, loss="poisson", n_iter_max=3)
    row("data", "method", "seconds", "loss", "to level s")
    for name, (tensor, rank, step) in cases.items():
        theirs = cp_apr(tensor, rank, step)
        level = theirs[-1][1] + 0.02
        row(name, "cp_apr", *theirs[-1], first_time(theirs, level))
        row(name, "GenTen", *in_new_process(genten, tensor, rank))
        for seed in range(3):
            ours = our_history(
                tensor,
                rank,
                lambda model, _, tensor=tensor: loss_per_event(tensor, *model),
                loss="poisson",
                random_state=seed,
            )
            row(name, "ours", *ours[-1], first_time(ours, level))


def time_sweep(loss: str) -> tuple[float, float]:
    run = partial(our_sweeps, rank=16, loss=loss, init="random")
    run(example((80, 80, 80), 1000), count=3)  # loads the compiled kernels
    tensor = example()
    with peak_memory() as memory:
        seconds = seconds_per_sweep(lambda count: run(tensor, count=count), 2, 12)[0]
    return seconds, memory["peak"]


def sweep(folder: Path | None) -> None:
    """Ten million non-zeros at rank 16."""
    row("loss", "sweep", "peak GB")
    for loss in ("squared", "poisson"):
        row(loss, *in_new_process(time_sweep, loss))


def overlap(loadings: np.ndarray, groups: np.ndarray) -> float:
    """The mean over the larger groups of their best Jaccard index with leading rows."""
    relative = np.abs(loadings / np.abs(loadings).max(axis=0))
    sets = [
        column > cut for column in relative.T for cut in (0.02, 0.05, 0.1, 0.2, 0.3)
    ]
    names, sizes = np.unique(groups, return_counts=True)
    return statistics.mean(
        max(
            np.sum(rows & (groups == name)) / np.sum(rows | (groups == name))
            for rows in sets
        )
        for name in names[sizes >= 15]
    )


def departments(folder: Path | None) -> None:
    """How well rank 12 finds the departments, with 30 atoms; medians of five seeds."""
    if not folder:
        return
    tensor, groups = contacts(folder)
    graphs = {
        "none": None,
        "contacts": tensor.sum(axis=2),
        "hours met": (tensor > 0).sum(axis=2),
        "co-occurrence": cooccurrence_graph(tensor, 0, 10),
    }
    row("graph", "squared", "poisson", "seconds")
    for name, graph in graphs.items():
        atoms = None if graph is None else graph_fourier(graph, 30, normalized=True)
        fit = partial(
            timed, dictionary_parafac, tensor, 12, [atoms, atoms, None], tol=1e-5
        )
        medians = []
        for loss in ("squared", "poisson"):
            fits = [fit(loss=loss, random_state=seed) for seed in range(5)]
            medians.append(np.median([overlap(m.factors[0], groups) for m, _ in fits]))
        row(name, *medians, np.median([seconds for _, seconds in fits]))


def non_negative(folder: Path | None) -> None:
    """How soon we come within a thousandth of the error of HALS with its defaults."""
    rng = np.random.default_rng(0)
    planted = tl.cp_to_tensor(
        (None, [rng.random((n, 10)) ** 2 for n in (100, 120, 150)])
    )
    cases = {
        "Indian Pines": np.ascontiguousarray(tl.datasets.load_indian_pines().tensor),
        "planted": planted + 0.1 * planted.std() * rng.standard_normal(planted.shape),
    }
    row("data", "HALS s", "its error", "to level s", "ours to it", "our s", "our error")
    for name, tensor in cases.items():
        (_, errors), seconds = timed(
            non_negative_parafac_hals, tensor, 10, return_errors=True
        )
        level = 1.001 * errors[-1]
        reached = seconds * (1 + np.argmax(np.array(errors) <= level)) / len(errors)
        ours = our_history(
            tensor, 10, lambda _, error: error, non_negative=True, random_state=0
        )
        row(name, seconds, errors[-1], reached, first_time(ours, level), *ours[-1])


def huber(folder: Path | None) -> None:
    """Rank 5 with 20 dB of noise, and 2% of the cells off by 3 to 30 deviations."""
    row("seed", "congruence", "squared's", "listed", "false", "clean ratio", "seconds")
    for seed in range(5):
        rng = np.random.default_rng(seed)
        factors = [rng.standard_normal((n, 5)) for n in (40, 50, 60)]
        clean = tl.cp_to_tensor((None, factors))
        noisy = clean + 0.1 * clean.std() * rng.standard_normal(clean.shape)
        wild = rng.random(clean.shape) < 0.02
        offsets = rng.choice([-1, 1], clean.shape) * rng.uniform(3, 30, clean.shape)
        spoiled = noisy + wild * offsets * clean.std()
        fit = partial(dictionary_parafac, rank=5, random_state=seed)
        model, seconds = timed(fit, spoiled, loss="huber")
        listed = wild[tuple(find_outliers(model, spoiled))]
        scores = [
            tl.metrics.congruence_coefficient(factors, m.factors)[0]
            for m in (model, fit(spoiled))
        ]
        errors = [
            np.linalg.norm(fit(noisy, loss=loss).to_tensor() - clean)
            for loss in ("huber", "squared")
        ]
        row(
            seed,
            *scores,
            listed.sum() / wild.sum(),
            np.sum(~listed),
            errors[0] / errors[1],
            seconds,
        )


def smallest(path: list, reference: object) -> float:
    level = reference.report.errors[-1]
    return next(
        (model.nnz for model in path if model.report.errors[-1] <= level), math.nan
    )


def size(folder: Path | None) -> None:
    """The smallest model on a path that is as accurate as CP."""
    row("data", "atoms", "CP rank", "CP size", "our size")
    if folder:
        tensor = contacts(folder)[0]
        atoms = graph_fourier(tensor.sum(axis=2), normalized=True)
        path = penalty_path(tensor, [12, 18, 24], [atoms, atoms, None], random_state=0)
        reference = dictionary_parafac(tensor, 12, random_state=0)
        row("contacts", "graph", 12, reference.nnz, smallest(path, reference))
    image = np.ascontiguousarray(tl.datasets.load_indian_pines().tensor)
    references = [dictionary_parafac(image, rank, random_state=0) for rank in (5, 10)]
    for name in ("dct", "auto"):
        path = penalty_path(image, [10, 20], name, random_state=0)
        kinds = "/".join(getattr(d, "kind", "none") for d in path[0].dictionaries)
        for reference in references:
            row(
                "Pines", kinds, reference.rank, reference.nnz, smallest(path, reference)
            )


def main() -> None:
    parts = poisson, sweep, departments, non_negative, huber, size
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sociopatterns", type=Path)
    parser.add_argument("parts", nargs="*", default=[part.__name__ for part in parts])
    options = parser.parse_args()
    logging.disable(logging.WARNING)  # pyttb logs every copy that it makes
    warnings.simplefilter("ignore", UserWarning)
    describe_machine()
    for part in parts:
        if part.__name__ in options.parts:
            part(options.sociopatterns)


if __name__ == "__main__":
    main()
