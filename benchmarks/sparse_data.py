"""Sparse fits beside GenTen and pyttb, with gaps, on real data, and as they grow."""

import logging
import math
from functools import partial

import numpy as np
import sparse
from common import Table, beside, in_new_process, peak_memory, seconds_per_sweep, timed

from tensorly_mdtd import dictionary_parafac, tensor_from_table
from tensorly_mdtd.datasets import load_flights
from tensorly_mdtd.dictionaries import (
    cooccurrence_graph,
    graph_fourier,
    ramanujan,
    spline,
)

SHAPE, N_CELLS = (8000, 3000, 500), 10_000_000


def viewing(shape: tuple[int, ...], count: int, seed: int = 0) -> np.ndarray:
    """Distinct cells of viewers, streams and hours: skewed, in 40 communities."""
    rng, parts = np.random.default_rng(seed), []
    for size in np.diff(np.linspace(0, count, 11).astype(int)):
        group = rng.integers(40, size=size)
        viewer, stream = (
            (rng.random(size) ** 2 * (length // 40)).astype(int) * 40
            + np.where(rng.random(size) < 0.7, group, rng.integers(40, size=size))
            for length in shape[:2]
        )
        hour = ((group / 40 + rng.normal(0, 0.25, size)) % 1 * shape[2]).astype(int)
        parts.append(np.ravel_multi_index((viewer, stream, hour), shape))
    cells = np.concatenate(parts)
    cells.sort()
    return cells[np.append(True, cells[1:] != cells[:-1])]


def as_coo(cells: np.ndarray, values: np.ndarray, shape: tuple[int, ...]) -> sparse.COO:
    coords = np.array(np.unravel_index(cells, shape), dtype=np.int32)
    return sparse.COO(coords, values, shape, sorted=True, has_duplicates=False)


def example(shape: tuple[int, ...] = SHAPE, count: int = N_CELLS) -> sparse.COO:
    cells = viewing(shape, count)
    return as_coo(cells, np.ones(len(cells)), shape)


def our_sweeps(tensor: sparse.COO, rank: int, count: int, **options: object) -> None:
    dictionary_parafac(tensor, rank, n_iter_max=count, tol=0, random_state=0, **options)


def time_ours(
    shape: tuple[int, ...] = SHAPE, count: int = N_CELLS, rank: int = 16
) -> tuple[float | str, ...]:
    our_sweeps(example(shape, 1000), rank, 1)  # loads the compiled kernels
    tensor = example(shape, count)
    with peak_memory() as memory:
        times = seconds_per_sweep(partial(our_sweeps, tensor, rank), 1, 21)
    return *times, memory["peak"], tensor.nnz


def time_genten() -> tuple[float | str, ...]:
    import pygenten

    tensor = example()
    subscripts = np.ascontiguousarray(tensor.coords.T, dtype=np.uint64)
    with peak_memory() as memory:
        converted = pygenten.Sptensor(tensor.shape, subscripts, tensor.data)
        times = seconds_per_sweep(
            lambda n: pygenten.cp_als(
                converted, rank=16, maxiters=n, tol=1e-300, printitn=0, seed=1
            ),
            1,
            11,
        )
    return *times, memory["peak"]


def time_pyttb() -> tuple[float | str, ...]:
    import pyttb

    logging.disable(logging.WARNING)
    tensor = example()
    with peak_memory() as memory:
        converted = pyttb.sptensor(
            tensor.coords.T.astype(int), tensor.data[:, None], tensor.shape
        )
        times = seconds_per_sweep(
            lambda n: pyttb.cp_als(converted, 16, maxiters=n, stoptol=0, printitn=0),
            1,
            6,
        )
    return *times, memory["peak"]


def sweep() -> Table:
    """Plain CP at rank 16, each in a new process, so that its memory is its own."""
    yield "Method", "Seconds a sweep", "Set-up seconds", "Peak GB"
    ours = in_new_process(time_ours)
    yield "This", *ours[:3]
    for name, measure in {"GenTen": time_genten, "pyttb": time_pyttb}.items():
        seconds, *rest = in_new_process(measure)
        yield name, beside(seconds, ours[0]), *rest


def ranks() -> Table:
    """The same sweep as the rank grows."""
    yield "Rank", "Seconds a sweep", "Set-up seconds", "Peak GB"
    for rank in (16, 50):
        yield rank, *in_new_process(time_ours, SHAPE, N_CELLS, rank)[:3]


def gaps() -> Table:
    """The paper's Twitch-L setting: rank 50, two graphs and splines.

    As many cells are hidden as there are non-zeros: a tenth of those, the rest zeros.
    """
    tensor = example()
    graphs, graph_seconds = timed(
        lambda: [cooccurrence_graph(tensor, m, 10) for m in (0, 1)]
    )
    atoms, atom_seconds = timed(
        lambda: [
            *(graph_fourier(graph, 200, normalized=True) for graph in graphs),
            spline(500, 30),
        ]
    )
    rng = np.random.default_rng(1)
    hidden = np.append(
        np.ravel_multi_index(
            tuple(tensor.coords[:, rng.random(tensor.nnz) < 0.1]), SHAPE
        ),
        rng.integers(math.prod(SHAPE), size=round(0.9 * tensor.nnz)),
    )
    hidden.sort()
    hidden = hidden[np.append(True, hidden[1:] != hidden[:-1])]
    mask = as_coo(hidden, np.zeros(len(hidden), bool), SHAPE)
    mask.fill_value = np.True_
    yield "Quantity", "Value"
    yield "Seconds to build the dictionaries", graph_seconds + atom_seconds
    run = partial(our_sweeps, tensor, 50, init="random")
    plain, masked = (
        seconds_per_sweep(
            partial(run, dictionaries=atoms, mask=m, refit=False), 2, 12, 1
        )[0]
        for m in (None, mask)
    )
    yield "Seconds a sweep, with no gaps", plain
    yield "With the gaps", beside(masked, plain)
    with peak_memory() as memory:
        model, seconds = timed(
            dictionary_parafac, tensor, 50, atoms, mask=mask, tol=1e-6, random_state=0
        )
    yield "Seconds to fit", seconds
    yield "Sweeps", f"{model.n_iter}, {'' if model.converged else 'not '}converged"
    yield "Peak GB", memory["peak"]


def flights() -> Table:
    """Aircraft x destination x hour of 2013."""
    modes = ["tailnum", "dest", "time_hour"]
    tensor = tensor_from_table(
        load_flights(), modes, freq="h", dropna=True, sparse=True
    )

    def build() -> list:
        # Aircraft are linked by the places they share, and places by aircraft.
        routes = tensor.sum("time_hour")
        graphs = [cooccurrence_graph(routes, mode, 10) for mode in modes[:2]]
        bases = [
            graph_fourier(g, n, normalized=True)
            for g, n in zip(graphs, (300, None), strict=True)
        ]
        return [*bases, ramanujan(tensor.shape[2], 24)]

    atoms = build()
    our_sweeps(tensor, 2, 1)  # loads the compiled kernels
    yield "Atoms", "Rank", "Relative error", "Non-zeros", "Seconds"
    choices = {"None": None, "Periods": {2: atoms[2]}, "Periods and graphs": atoms}
    for rank in (10, 20):
        for name, given in choices.items():
            model, seconds = timed(
                dictionary_parafac, tensor, rank, given, random_state=0
            )
            yield name, rank, f"{model.report.errors[-1]:.4f}", model.nnz, seconds


def scaling() -> Table:
    """Ten times the non-zeros, and ten times the cells."""
    yield "Shape", "Non-zeros", "Seconds a sweep", "Set-up seconds", "Peak GB"
    for shape, count in [
        (SHAPE, N_CELLS // 10),
        (SHAPE, N_CELLS),
        ((80000, *SHAPE[1:]), N_CELLS // 10),
    ]:
        *figures, nnz = in_new_process(time_ours, shape, count)
        yield " \N{MULTIPLICATION SIGN} ".join(map(str, shape)), nnz, *figures
