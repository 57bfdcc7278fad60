"""What the pattern of missing cells means for a fit."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from .._backend.arrays import ones, to_backend, to_numpy
from .._backend.resources import check_memory
from .._backend.tracing import is_traced
from .._base.checks import preview, warn
from .._data.interface import Data
from .._labels.modes import describe_mode
from .._model.summary import label_text
from .._solver.coding import Coding, probes, visibility
from .._solver.problem import Problem
from .inputs import Inputs

GAP_METHODS = ("auto", "exact", "fill")
# Above this, a few empty slices no longer justify inverting a matrix per row.
_AFFORDABLE_RANK = 64
_BARELY_SEEN = 0.01
_LONGEST_CHAIN = 50  # links that are followed, at two passes over the mask each


def fills_gaps(problem: Problem, rank: int, method: str = "auto") -> bool:
    """Choose between filling from the model and exact per-row Gram matrices.

    The choice ignores how the data is stored, so dense and sparse fits agree.
    """
    data = problem.data
    if data.complete or method != "auto" or is_traced(data.n_observed):
        return method == "fill" and not data.complete
    # Exact sweeps cost more as the rank grows. Filling needs more sweeps the
    # less is observed, of the tensor or of a slice that stands alone.
    shares = [
        counts[counts > 0].min() / (data.size // len(counts))
        for counts, coding in zip(data.counts, problem.codings, strict=True)
        if coding.is_identity and rank <= _AFFORDABLE_RANK
    ]
    return min([data.observed_share, *shares]) ** 2 * rank > 3


def with_gap_method(problem: Problem, rank: int, method: str) -> Problem:
    """Set how the loss treats gaps, and check that there is memory for it."""
    fills = fills_gaps(problem, rank, method)
    if problem.loss.models_rates:
        # It leaves gaps out at no extra cost; only a least-squares start fills them.
        fills = not problem.data.complete
    if not (fills or problem.data.complete):
        remedy = 'Lower the rank, or pass gaps="fill", which needs none.'
        check_row_grams(max(problem.data.shape), rank, remedy)
    return replace(problem, loss=replace(problem.loss, fills_gaps=bool(fills)))


def check_row_grams(n_rows: int, rank: int, remedy: str) -> None:
    """Refuse per-row Gram matrices that, with their inverses, would not fit."""
    what = f"One Gram matrix per row, for {n_rows:,} rows at rank {rank},"
    check_memory(4 * 8.0 * n_rows * rank**2, what, remedy)


def undetermined_slices(
    inputs: Inputs, problem: Problem, penalised: Sequence[bool]
) -> list[np.ndarray]:
    """Per mode, the unobserved slices that its dictionary does not tie to others."""
    if problem.data.complete:
        return [np.empty(0, dtype=int)] * len(penalised)
    modes = zip(inputs.codings, problem.data.counts, penalised, strict=True)
    return [
        _undetermined(coding, counts == 0, sparse) for coding, counts, sparse in modes
    ]


def _undetermined(coding: Coding, empty: np.ndarray, penalised: bool) -> np.ndarray:
    atoms, indices = coding.atoms, np.flatnonzero(empty)
    if coding.is_identity or not len(indices):
        return indices
    if penalised:
        # The penalty settles the atoms that observed slices reveal, and zeroes others.
        unseen = atoms.atom_energy(~empty) < _BARELY_SEEN * np.mean(~empty)
        if not unseen.any():
            return indices[:0]
        lost, kept = atoms.row_energy(unseen)[empty], atoms.row_energy(~unseen)[empty]
        # A complete dictionary can do without its finest atoms; a partial one cannot.
        share = 0.05 if coding.dimension < len(empty) else 0.99
        return indices[(lost >= share * (lost + kept)) & (lost > 0)]
    if (visible := visibility(coding, empty)) is None:
        return indices[:0]
    # These rows move when the codes do so in directions that no observed row shows.
    moves = atoms.synthesise(visible.unseen(probes(atoms.shape[1])))[empty]
    return indices[np.abs(moves).max(axis=1) > (1e-6 if visible.exact else 1e-3)]


def warn_undetermined(
    inputs: Inputs, slices: Sequence[np.ndarray], outcome: str
) -> None:
    """Name the slices that nothing determines."""
    for mode, indices in enumerate(slices):
        if len(indices):
            warn(
                f"Nothing determines {_named(inputs, mode, indices)}: no cell there "
                f"is observed, and no dictionary ties it to other slices. {outcome}"
            )


def warn_disconnected(inputs: Inputs, problem: Problem, fixed: Collection[int]) -> None:
    """Say if the observed cells fall into groups that share no index of two modes.

    Each group can then rescale a component in one mode, and undo that in the other.
    """
    data = problem.data
    if data.complete:
        return
    # Slices that are over half observed overlap, whichever two are taken.
    modes = [
        mode
        for mode, counts in enumerate(data.counts)
        if inputs.codings[mode].is_identity
        and mode not in fixed
        and counts[counts > 0].min() <= data.size / len(counts) / 2
    ]
    for pair in itertools.combinations(modes, 2):
        if len(apart := _cut_off(data, *pair)):
            warn(
                "The observed cells fall into groups that nothing ties together: "
                f"{_named(inputs, pair[0], apart)} shares no index of "
                f"{describe_mode(pair[1], inputs.labels)} with the rest. The model's "
                "values between the groups are arbitrary. Fit them apart, or give one "
                "of these modes a dictionary."
            )
            return


def _cut_off(data: Data, mode: int, other: int) -> np.ndarray:
    """The observed slices that no chain of shared indices links to the fullest one."""
    marks = [ones((length, 1), data.context) for length in data.shape]
    counts = data.counts[mode]
    reached = np.arange(len(counts)) == counts.argmax()
    for _ in range(_LONGEST_CHAIN):
        marks[mode] = to_backend(reached[:, None], data.context)
        marks[other] = to_backend(
            to_numpy(data.mask_mttkrp(marks, other)) > 0.5, data.context
        )
        before, reached = reached, to_numpy(data.mask_mttkrp(marks, mode))[:, 0] > 0.5
        if reached.sum() in (before.sum(), np.count_nonzero(counts)):
            return np.flatnonzero(~reached & (counts > 0))
    return np.empty(0, dtype=int)


def _named(inputs: Inputs, mode: int, indices: np.ndarray) -> str:
    coords = None if inputs.labels is None else inputs.labels.naming(mode)
    named = (
        ""
        if coords is None
        else f" ({preview([label_text(label) for label in coords[indices]])})"
    )
    return f"index {preview(indices)}{named} of {describe_mode(mode, inputs.labels)}"
