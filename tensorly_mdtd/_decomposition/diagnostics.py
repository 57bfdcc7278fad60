"""Warnings about a fit: what its gaps leave unidentifiable, and faults of its model."""

import itertools
from collections.abc import Collection, Mapping

import numpy as np

from .._backend.arrays import epsilon, ones, to_backend, to_numpy
from .._base.checks import ConvergenceWarning, preview, warn
from .._data.interface import Data
from .._labels.modes import describe_mode
from .._model.cp_tensor import DictionaryCPTensor
from .._model.summary import label_text
from .._solver.coding import find_null_space, random_codes
from .fit import Fit, Prepared
from .inputs import Inputs

_BARELY_SEEN = 0.01  # an atom's energy on observed slices, over an even share
_LONGEST_CHAIN = 50  # links that are followed, at two passes over the mask each
_FEWEST_STEPS = 1000  # of the dtype, that the values must span


def undetermined_slices(prepared: Prepared, mode: int, penalised: bool) -> np.ndarray:
    """A mode's unobserved slices that its dictionary does not tie to others."""
    if prepared.problem.data.complete:
        return np.empty(0, dtype=int)
    coding, empty = (
        prepared.inputs.codings[mode],
        prepared.problem.data.counts[mode] == 0,
    )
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
    if (visible := find_null_space(coding, empty)) is None:
        return indices[:0]
    # These rows move when the codes do so in directions that no observed row shows.
    moves = atoms.matmat(visible.unseen(random_codes(atoms.shape[1])))[empty]
    return indices[np.abs(moves).max(axis=1) > (1e-6 if visible.exact else 1e-3)]


def warn_undetermined(prepared: Prepared, l1_reg: Mapping[int, float | None]) -> None:
    """Name the slices that nothing determines."""
    for mode in range(len(prepared.inputs.dictionaries)):
        if len(
            indices := undetermined_slices(prepared, mode, l1_reg.get(mode, 0) != 0)
        ):
            warn(
                f"Nothing determines {_describe(prepared.inputs, mode, indices)}: no "
                "cell there is observed, and no dictionary ties it to other slices. "
                "The model's values there are arbitrary."
            )


def warn_disconnected(prepared: Prepared, fixed: Collection[int]) -> None:
    """Say if the observed cells fall into groups that share no index of two modes.

    Each group can then rescale a component in one mode, and undo that in the other.
    """
    inputs, data = prepared.inputs, prepared.problem.data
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
        if len(apart := _disconnected_slices(data, *pair)):
            warn(
                "The observed cells fall into groups that nothing ties together: "
                f"{_describe(inputs, pair[0], apart)} shares no index of "
                f"{describe_mode(pair[1], inputs.labels)} with the rest. The model's "
                "values between the groups are arbitrary. Fit them apart, or give one "
                "of these modes a dictionary."
            )
            return


def _disconnected_slices(data: Data, mode: int, other: int) -> np.ndarray:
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


def _describe(inputs: Inputs, mode: int, indices: np.ndarray) -> str:
    coords = None if inputs.labels is None else inputs.labels.explicit_coords(mode)
    named = (
        "" if coords is None else f" ({preview([*map(label_text, coords[indices])])})"
    )
    return f"index {preview(indices)}{named} of {describe_mode(mode, inputs.labels)}"


def warn_about_model(fit: Fit, model: DictionaryCPTensor) -> None:
    """Give every warning that applies to a model of ``fit``."""
    report, config, data = model.report, fit.config, fit.config.inputs.data
    assert report is not None
    if report.stop_reason == "n_iter_max" and config.tol and config.n_iter_max:
        warn(
            f"The fit had not converged after {report.n_iter} sweeps (relative error "
            f"{report.errors[-1]:.4g}). Raise n_iter_max or tol, or lower the rank.",
            ConvergenceWarning,
        )
    if fit.error < (resolved := _FEWEST_STEPS * epsilon(data.context)):
        values = data.summary
        above = values.minimum == 0 and values.n_non_zero == data.n_observed
        if above and 0 < values.maximum - values.smallest < resolved * values.maximum:
            warn(
                "The tensor varies only in the last digits that its dtype holds, which "
                "a fit cannot resolve. Subtract its offset, or convert it to float64."
            )
    warn_degenerate(model)
    if n_dead := int((to_numpy(model.weights) == 0).sum()):
        warn(
            f"{n_dead} of the {model.rank} components are dead and have weight 0: the "
            "data does not support them at this penalty. Lower the rank or l1_reg."
        )


def warn_degenerate(model: DictionaryCPTensor) -> None:
    """Name the components that cancel each other."""
    if (report := model.report) and report.degenerate and report.n_iter:
        ridge = "A ridge penalty was applied. " if report.damping else ""
        warn(
            f"The model is degenerate: components {preview(report.degenerate)} grow "
            f"and cancel each other. {ridge}Do not interpret them individually. Try a "
            "lower rank, non_negative=True, a dictionary, or other starts with n_init."
        )
