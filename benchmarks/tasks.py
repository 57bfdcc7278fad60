"""The paper's other experiments: unseen slices, rank estimation and model size."""

from collections.abc import Iterator, Sequence

import numpy as np
import tensorly as tl
import tlviz
from common import Table, span, squared_distance, timed
from tensorly.decomposition import parafac, tensor_train, tucker

from tensorly_mdtd import dictionary_parafac, estimate_rank, impute, penalty_path
from tensorly_mdtd.datasets import make_synthetic
from tensorly_mdtd.dictionaries import dct

DICTIONARIES = {3: "Three dictionaries", 2: "Two", 1: "One"}


def unseen() -> Table:
    """A tenth of the first mode's nodes and the last tenth of time, wholly hidden."""
    yield "Seed", "Hidden nodes", "The future", "Seconds"
    for seed in range(3):
        data = make_synthetic((100, 75, 100), random_state=seed)
        clean, tensor = data.model.to_tensor(), data.tensor
        nodes = np.random.default_rng(seed).choice(100, 10, replace=False)
        tensor[nodes] = tensor[:, :, 90:] = np.nan
        filled, seconds = timed(impute, tensor, data.dictionaries, random_state=0)
        errors = (
            np.linalg.norm((filled - clean)[cells]) / np.linalg.norm(clean[cells])
            for cells in (nodes, np.s_[:, :, 90:])
        )
        yield seed, *errors, seconds


def peer_rank(tensor: np.ndarray, ranks: Sequence[int]) -> tuple[int, int]:
    """``parafac`` with TLViz: the highest consistency, and the last rank above 90.

    The tensor is first compressed by Tucker, as is usual, or this would take hours.
    """
    core = tucker(
        tensor, [max(ranks) + 2] * 3, init="random", n_iter_max=3, random_state=0
    )[0]
    fits = (
        parafac(core, r, n_iter_max=1000, normalize_factors=True, random_state=0)
        for r in ranks
    )
    scores = np.array(
        [tlviz.model_evaluation.core_consistency(fit, core) for fit in fits]
    )
    best = int(np.argmax(scores))
    return ranks[best], ranks[max(np.flatnonzero(scores >= 90), default=best)]


def rank() -> Table:
    """True ranks 5 to 25, five samples each, candidates within 5."""
    totals, times = np.zeros(4, dtype=int), []
    for true in range(5, 26, 5):
        ranks, picks = range(max(1, true - 5), true + 6), []
        for seed in range(5):
            data = make_synthetic(rank=true, random_state=100 * true + seed)
            arguments = data.tensor, ranks, data.dictionaries
            default, taken = timed(estimate_rank, *arguments, random_state=seed)
            paper = estimate_rank(
                *arguments, method="core_consistency", random_state=seed
            )
            picks.append([default.rank, paper.rank, *peer_rank(data.tensor, ranks)])
            times.append(taken)
        totals += (np.array(picks) == true).sum(axis=0)
    methods = (
        f"The default; {span(times)} s for all candidates",
        "Core consistency",
        "``parafac``, the highest consistency",
        "``parafac``, the last rank with a consistency of 90",
    )
    yield "Method", "Exactly right"
    yield from ((name, f"{n} of 25") for name, n in zip(methods, totals, strict=True))
    # Held-out error cannot use the projection, so it gets smaller tensors.
    right = 0
    for true in range(5, 26, 5):
        data = make_synthetic((80, 60, 80), true, random_state=true)
        ranks = range(max(1, true - 5), true + 6)
        found = estimate_rank(
            data.tensor, ranks, data.dictionaries, method="holdout", random_state=0
        )
        right += found.rank == true
    yield "Held-out error, on one smaller tensor per rank", f"{right} of 5"


def slice_by_slice(
    tensor: np.ndarray, rank: int, atoms: list, l1_reg: float | str
) -> tuple[int, np.ndarray]:
    """The TGSD model: an order-2 fit of each slice along the middle mode."""
    options = {"l1_reg": l1_reg, "n_iter_max": 30, "tol": 1e-6, "random_state": 0}
    fits = [
        dictionary_parafac(s, rank, atoms[::2], **options)
        for s in tensor.swapaxes(0, 1)
    ]
    return sum(fit.nnz for fit in fits), np.stack(
        [fit.to_tensor() for fit in fits], axis=1
    )


def generator_size() -> Table:
    """The paper's Table I: size, and squared error against the clean tensor."""
    data = make_synthetic(random_state=0)
    tensor, atoms, clean = data.tensor, data.dictionaries, data.model.to_tensor()
    yield "Model", "Non-zeros", "Error"
    for count, name in DICTIONARIES.items():
        given = dict(enumerate(atoms[:count]))
        model = dictionary_parafac(tensor, 10, given, random_state=0)
        yield name, model.nnz, squared_distance(model, data.model)
    for name, model in {
        "CP": parafac(tensor, 10, init="random", n_iter_max=300, random_state=0),
        "Tucker": tucker(tensor, [10] * 3, init="random", random_state=0),
        "Tensor train": tensor_train(tensor, [1, 10, 10, 1]),
    }.items():
        yield name, n_entries(model), np.sum((model.to_tensor() - clean) ** 2)
    nnz, fitted = slice_by_slice(tensor, 10, atoms, "auto")
    yield "TGSD", nnz, np.sum((fitted - clean) ** 2)


def n_entries(model: object) -> int:
    arrays = [*model.factors, *([model.core] if hasattr(model, "core") else [])]
    return sum(array.size for array in arrays)


def pines_curves(tensor: np.ndarray) -> Iterator[tuple[str, list[tuple[int, float]]]]:
    """Each method's models, as (non-zeros, relative error)."""
    atoms = [dct(length) for length in tensor.shape]

    def point(size: int, fitted: np.ndarray) -> tuple[int, float]:
        return size, float(np.linalg.norm(tensor - fitted) / np.linalg.norm(tensor))

    for count, name in DICTIONARIES.items():
        ranks = (10, 20, 40, 60) if count == 3 else (6, 12, 24)
        path = penalty_path(
            tensor, ranks, dict(enumerate(atoms[:count])), random_state=0
        )
        yield name, [(model.nnz, model.report.errors[-1]) for model in path]
    shapes = [(side, side, bands) for side in range(3, 28, 2) for bands in (2, 3, 4, 6)]
    fits = (
        tucker(tensor, shape, init="random", n_iter_max=4, random_state=0)
        for shape in shapes
    )
    yield "Tucker", [point(n_entries(fit), fit.to_tensor()) for fit in fits]
    fits = (
        tensor_train(tensor, [1, side, bands, 1])
        for side, _, bands in shapes
        if bands < 5
    )
    yield "Tensor train", [point(n_entries(fit), fit.to_tensor()) for fit in fits]
    settings = [(1, 3000), (2, 3000), (2, 1000), (3, 1000), (3, 300)]
    yield "TGSD", [point(*slice_by_slice(tensor, r, atoms, l1)) for r, l1 in settings]


def pines_size() -> Table:
    """Non-zeros at equal error, with one, two and three dictionaries."""
    tensor = np.ascontiguousarray(tl.datasets.load_indian_pines().tensor)
    fits = [
        parafac(tensor, r, n_iter_max=300, return_errors=True, random_state=0)
        for r in (5, 10, 20)
    ]
    goals = [(n_entries(model), errors[-1]) for model, errors in fits]
    yield "Model", *(f"Error {error:.3f}" for _, error in goals)
    yield "CP", *(count for count, _ in goals)
    for name, points in pines_curves(tensor):
        cells = []
        for count, goal in goals:
            least = min((nnz for nnz, error in points if error <= goal), default=0)
            cells.append(
                f"{least:,} ({least / count - 1:+.0%})" if least else "not reached"
            )
        yield name, *cells
