"""Counts, non-negative factors, outliers and chosen dictionaries, beside peers."""

import math
import statistics
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pyttb
import sparse
import tensorly as tl
from common import (
    Table,
    beside,
    in_new_process,
    peak_memory,
    seconds_per_sweep,
    span,
    timed,
)
from real_tensors import contacts
from sparse_data import example, our_sweeps
from tensorly.decomposition import non_negative_parafac_hals

from tensorly_mdtd import dictionary_parafac, find_outliers, penalty_path
from tensorly_mdtd.dictionaries import cooccurrence_graph, graph_fourier

# cp_apr's run ends after the step that passes this.
PEER_SECONDS = 60
GENTEN_SECONDS = 20
History = list[tuple[float, float]]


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


def poisson() -> Table:
    """How soon each comes within 0.02 per event of the loss that cp_apr ends at."""
    cases = {"Contacts": (contacts()[0], 12, 5), "Planted": (planted_counts(), 10, 1)}
    dictionary_parafac(example((80, 80, 80), 1000), 12, loss="poisson", n_iter_max=3)
    yield "Data", "Method", "Loss", "Seconds", "Close, seconds"
    for name, (tensor, rank, step) in cases.items():
        theirs = cp_apr(tensor, rank, step)
        level = theirs[-1][1] + 0.02

        def score(model: tuple, _: float, tensor: sparse.COO = tensor) -> float:
            return loss_per_event(tensor, *model)

        runs = [
            our_history(tensor, rank, score, loss="poisson", random_state=seed)
            for seed in range(3)
        ]
        seconds, loss = np.median([run[-1] for run in runs], axis=0)
        close = statistics.median(first_time(run, level) for run in runs)
        yield name, "This", f"{loss:.3f}", seconds, close
        (seconds, loss), later = theirs[-1], beside(first_time(theirs, level), close)
        yield name, "``cp_apr``", f"{loss:.3f}", seconds, later
        seconds, loss = in_new_process(genten, tensor, rank)
        yield name, "GenTen", f"{loss:.3f}", seconds


def time_sweep(loss: str) -> tuple[float, float]:
    run = partial(our_sweeps, rank=16, loss=loss, init="random")
    run(example((80, 80, 80), 1000), count=3)  # loads the compiled kernels
    tensor = example()
    with peak_memory() as memory:
        seconds = seconds_per_sweep(lambda count: run(tensor, count=count), 2, 12)[0]
    return seconds, memory["peak"]


def sweep() -> Table:
    """Ten million non-zeros at rank 16."""
    yield "Loss", "Seconds a sweep", "Peak GB"
    squared = in_new_process(time_sweep, "squared")
    yield "Squared error", *squared
    seconds, peak = in_new_process(time_sweep, "poisson")
    yield "Poisson", beside(seconds, squared[0]), peak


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


def departments() -> Table:
    """How well rank 12 finds the departments, with 30 atoms; medians of five seeds."""
    tensor, groups = contacts()
    graphs = {
        "None": None,
        "Number of contacts": tensor.sum(axis=2),
        "Co-occurrence, ten neighbours": cooccurrence_graph(tensor, 0, 10),
        "Number of hours in which two people met": (tensor > 0).sum(axis=2),
    }
    yield "Graph", "Squared error", "Poisson"
    for name, graph in graphs.items():
        atoms = None if graph is None else graph_fourier(graph, 30, normalized=True)
        fit = partial(dictionary_parafac, tensor, 12, [atoms, atoms, None], tol=1e-5)
        medians = []
        for loss in ("squared", "poisson"):
            fits = [fit(loss=loss, random_state=seed) for seed in range(5)]
            medians.append(np.median([overlap(m.factors[0], groups) for m in fits]))
        yield name, *(f"{median:.2f}" for median in medians)


def non_negative() -> Table:
    """How soon we come within a thousandth of the error of HALS with its defaults."""
    rng = np.random.default_rng(0)
    planted = tl.cp_to_tensor(
        (None, [rng.random((n, 10)) ** 2 for n in (100, 120, 150)])
    )
    cases = {
        "Indian Pines": np.ascontiguousarray(tl.datasets.load_indian_pines().tensor),
        "Planted": planted + 0.1 * planted.std() * rng.standard_normal(planted.shape),
    }
    yield "Data", "Method", "Error", "Seconds", "Close, seconds"
    for name, tensor in cases.items():
        (_, errors), seconds = timed(
            non_negative_parafac_hals, tensor, 10, return_errors=True
        )
        level = 1.001 * errors[-1]
        reached = seconds * (1 + np.argmax(np.array(errors) <= level)) / len(errors)
        ours = our_history(
            tensor, 10, lambda _, error: error, non_negative=True, random_state=0
        )
        close = first_time(ours, level)
        yield name, "This", *ours[-1][::-1], close
        yield name, "HALS", errors[-1], seconds, beside(reached, close)


def huber() -> Table:
    """Rank 5 with 20 dB of noise, and 2% of the cells off by 3 to 30 deviations."""
    found = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        factors = [rng.standard_normal((n, 5)) for n in (40, 50, 60)]
        clean = tl.cp_to_tensor((None, factors))
        noisy = clean + 0.1 * clean.std() * rng.standard_normal(clean.shape)
        wild = rng.random(clean.shape) < 0.02
        offsets = rng.choice([-1, 1], clean.shape) * rng.uniform(3, 30, clean.shape)
        spoiled = noisy + wild * offsets * clean.std()
        fit = partial(dictionary_parafac, rank=5, random_state=seed)
        model = fit(spoiled, loss="huber")
        listed = wild[tuple(find_outliers(model, spoiled))]
        scores = [
            tl.metrics.congruence_coefficient(factors, m.factors)[0]
            for m in (model, fit(spoiled))
        ]
        errors = [
            np.linalg.norm(fit(noisy, loss=loss).to_tensor() - clean)
            for loss in ("huber", "squared")
        ]
        share, ratio = listed.sum() / wild.sum(), errors[0] / errors[1]
        found.append((*scores, share, np.sum(~listed), ratio))
    quantities = (
        "Congruence of the factors",
        "The same with squared error",
        "Share of the wild cells that ``find_outliers`` lists",
        "Other cells that it lists",
        "With no wild cells, the error over that of squared error",
    )
    yield "Quantity", "Over five tensors"
    yield from zip(quantities, map(span, zip(*found, strict=True)), strict=True)


def smallest(path: list, reference: object) -> str:
    level = reference.report.errors[-1]
    size = next((model.nnz for model in path if model.report.errors[-1] <= level), None)
    return f"{size:,} ({size / reference.nnz - 1:+.0%})" if size else "not reached"


def size() -> Table:
    """The smallest model on a path that is as accurate as CP."""
    yield "Data", "CP's rank", "CP", "Atoms", "This"
    tensor = contacts()[0]
    graph = graph_fourier(tensor.sum(axis=2), normalized=True)
    people = {"Identity": "identity", "Graph": graph}
    image = np.ascontiguousarray(tl.datasets.load_indian_pines().tensor)
    for name, data, plain_ranks, ranks, choices in (
        ("Contacts", tensor, [12], [12, 18, 24], people),
        ("Indian Pines", image, [5, 10], [10, 20], {"Cosines": "dct", "Auto": "auto"}),
    ):
        references = [dictionary_parafac(data, r, random_state=0) for r in plain_ranks]
        for label, atoms in choices.items():
            given = [atoms, atoms, None] if data is tensor else atoms
            path = penalty_path(data, ranks, given, random_state=0)
            for plain in references:
                yield name, plain.rank, plain.nnz, label, smallest(path, plain)
