"""Check whether a model's components come back, and which samples stand apart."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Unpack

import numpy as np

from .._backend.algebra import absorb_weights
from .._backend.arrays import full_precision, to_backend, to_numpy
from .._base.checks import check_random_state, preview, spawn
from .._base.types import Mode, TensorLike
from .._base.utils import progress_bar
from .._data.opening import in_safe_units
from .._data.weighted import weigh
from .._decomposition.fit import prepare, run_fit, run_fits
from .._decomposition.inputs import Dictionaries, load_in_memory, read_inputs
from .._decomposition.parafac import FitOptions, dictionary_parafac
from .._labels.modes import mode_index
from .._model.cp_tensor import DictionaryCPTensor
from .._model.summary import label_text, row_labels
from .._solver.irls import add_residuals
from ..losses import resolve_loss
from .resampling import MIN_AGREEMENT, Refitter, samples_needed

_N_STARTS = 5
# A sample stands apart with this multiple of the median misfit, or if its leverage is
# above a half and this multiple of the mean.
_MISFIT, _LEVERAGE = 3, 3


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """The result of :func:`validate`. It prints as a table with a verdict.

    An agreement is the product, over the modes, of the cosines between a component
    and its match in another fit: 1 is perfect, and below 0.9 is doubtful.

    Attributes
    ----------
    model : DictionaryCPTensor
        The fit to all the samples.
    mode : int
        The mode that holds the samples.
    starts : array of shape (rank,)
        The median agreement with fits from five random starts.
    halves : array of shape (rank,)
        The median agreement between two halves of the samples, over three to five
        random splits. It is NaN if the samples are too few.
    explained : array of shape (rank,)
        Each component's sum of squares over the data's, on the observed cells.
        Components overlap, so these need not add up to the model's share.
    leverage : array of shape (n_samples,)
        From 0 to 1, how far each sample decides its own fit. They sum to the rank.
    misfit : array of shape (n_samples,)
        Each sample's root mean square residual.

    Examples
    --------
    >>> import tensorly as tl
    >>> tensor = tl.random.random_cp((12, 7, 8), 2, full=True, random_state=0)
    >>> validate(tensor, 2, random_state=0).halves.round(2)
    array([1., 1.])
    """

    model: DictionaryCPTensor
    mode: int
    starts: np.ndarray
    halves: np.ndarray
    explained: np.ndarray
    leverage: np.ndarray
    misfit: np.ndarray

    @property
    def degenerate(self) -> tuple[int, ...]:
        """The components that cancel each other."""
        return self.model.report.degenerate if self.model.report else ()

    @property
    def unusual(self) -> np.ndarray:
        """The indices of the samples that fit badly, or that steer the model."""
        size = float(np.abs(to_numpy(self.model.weights)).max())
        size /= np.prod(self.model.shape, dtype=float) ** 0.5
        # Where the fit is exact, misfits differ only by round-off.
        usual = max(np.nanmedian(self.misfit), 1e-4 * size)
        steers = self.leverage > max(0.5, _LEVERAGE * self.leverage.mean())
        return np.flatnonzero((self.misfit > _MISFIT * usual) | steers)

    @property
    def verdict(self) -> str:
        """What the checks found, in words."""
        said, rank = [], len(self.starts)
        if self.degenerate:
            said.append(
                f"The model is degenerate: components {preview(self.degenerate)} "
                "cancel each other."
            )
        for scores, where in (
            (self.starts, "from other starts"),
            (self.halves, "in both halves of the samples"),
        ):
            if len(weak := np.flatnonzero(scores < MIN_AGREEMENT)):
                said.append(f"Not found again {where}: component {preview(weak)}.")
        said.append(
            "Try a lower rank, or a constraint."
            if said
            else "Every component comes back."
        )
        if np.isnan(self.halves).all():
            said.append(
                f"There are too few samples to compare halves: rank {rank} needs at "
                f"least {samples_needed(rank)}."
            )
        if len(self.unusual):
            names = map(label_text, row_labels(self.model, self.mode)[self.unusual])
            said.append(
                f"Look at these samples, which fit badly or steer the model: "
                f"{preview(list(names))}."
            )
        return " ".join(said)

    def __repr__(self) -> str:
        lines = ["Component  Explained  Starts  Halves"]
        for index, row in enumerate(
            zip(self.explained, self.starts, self.halves, strict=True)
        ):
            starts, halves = ("-" if np.isnan(x) else f"{x:.3f}" for x in row[1:])
            lines.append(f"{index:9}  {row[0]:9.1%}  {starts:>6}  {halves:>6}")
        return "\n".join([*lines, self.verdict])


@full_precision
def validate(
    tensor: TensorLike,
    rank: int,
    dictionaries: Dictionaries = None,
    *,
    mode: Mode = 0,
    **fit_options: Unpack[FitOptions],
) -> Validation:
    """Fit a model, and check whether its components can be trusted.

    A real component comes back from other starts, and in other samples. Each half is
    fitted on its own, from ``n_init`` new starts, as in :func:`estimate_rank`. All
    these fits have the model's own atoms and penalties, and hold the tensor in memory.

    Parameters
    ----------
    tensor, rank, dictionaries
        As in :func:`dictionary_parafac`.
    mode : int or str, default 0
        The mode that holds the samples.
    **fit_options
        Any keyword of :func:`dictionary_parafac`, apart from ``fixed_modes``.

    Returns
    -------
    Validation

    Examples
    --------
    >>> import tensorly as tl
    >>> tensor = tl.random.random_cp((12, 7, 8), 2, full=True, random_state=0)
    >>> validate(tensor, 2, random_state=0).verdict
    'Every component comes back.'
    """
    if fit_options.get("fixed_modes") is not None or "return_errors" in fit_options:
        raise ValueError("validate takes neither fixed_modes nor return_errors.")
    tensor = load_in_memory(tensor)
    inputs = read_inputs(
        tensor,
        None,
        fit_options.get("mask"),
        cell_weights=fit_options.get("cell_weights"),
    )
    mode = mode_index(mode, len(inputs.dictionaries), inputs.labels, "mode")
    model = dictionary_parafac(tensor, rank, dictionaries, **fit_options)
    rng = check_random_state(fit_options.get("random_state"))
    refitter, starts = Refitter.of(model, inputs, mode, rng), []
    from_random = replace(refitter.config, init="random")
    verbose = fit_options.get("verbose", False)
    with progress_bar(verbose, 1 + _N_STARTS, "check") as advance:
        # These come first, so that a seed gives the splits that estimate_rank makes.
        halves = refitter.agreement_of_halves(fit_options.get("n_init", 1))
        advance(1, "halves")
        configs = (replace(from_random, rng=own) for own in spawn(rng, _N_STARTS))
        prepared = prepare(from_random)
        for fit in run_fits(
            (partial(run_fit, c, prepared) for c in configs), from_random
        ):
            starts.append(refitter.match(fit.model()).agreement)
            advance(1, "starts")
    agreement = np.median(starts, axis=0).clip(0, 1)
    return Validation(model, mode, agreement, halves, *_shares(refitter))


def _shares(refitter: Refitter) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each component's share of the data, and each sample's leverage and misfit."""
    mode, scores = refitter.mode, refitter.factors[refitter.mode]
    data, unit = in_safe_units(refitter.config.inputs.data)
    model = absorb_weights(refitter.weights / unit, refitter.factors)
    model = [to_backend(factor, data.context) for factor in model]
    inputs, loss = refitter.config.inputs, resolve_loss(refitter.config.loss)
    data = weigh(data, inputs.cell_weights, inputs.largest_weight)
    data = add_residuals(loss, data, model)
    squares = [factor * factor for factor in model]
    energies = to_numpy(data.mask_mttkrp(squares, 0) * squares[0]).sum(axis=0)
    leverage = np.sum(scores * np.linalg.pinv(scores).T, axis=1)
    counts = np.where(data.counts[mode] > 0, data.counts[mode], np.nan)
    misfit = unit * np.sqrt(data.slice_errors(model, mode) / counts)
    return energies.astype(float) / (data.squared_norm or 1), leverage, misfit
