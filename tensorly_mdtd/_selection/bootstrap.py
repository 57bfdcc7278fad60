"""Intervals on loadings, from fits to resampled samples."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.special

from .._backend.algebra import absorb_weights, apply_gram, safe_divisor
from .._backend.arrays import Tensor, full_precision, ones, to_backend, to_numpy
from .._base.checks import (
    MAX_FITS,
    check_integer,
    check_random_state,
    preview,
    spawn,
    warn,
)
from .._base.types import Mode, Seed, TensorLike
from .._base.utils import progress_bar
from .._decomposition.config import Config
from .._decomposition.fit import prepare, run_fits
from .._decomposition.inputs import load_in_memory, read_like
from .._decomposition.transform import least_squares_rows, score_covariances
from .._labels.modes import describe_mode, mode_index
from .._model.cp_tensor import DictionaryCPTensor, ModelLike, fitted_model
from .._solver.state import State
from .resampling import Refitter, samples_needed

_FEWEST_RESAMPLES = 10
# Below this congruence, a resample has found some other component.
_LOST = 0.5


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The result of :func:`bootstrap`.

    Attributes
    ----------
    model : DictionaryCPTensor
        The model that was resampled.
    mode : int
        The mode that holds the samples.
    factors : list of arrays of shape (n_resamples, length, rank)
        Each resample's factors, in the model's order, signs and scale.
    usage : list of arrays of shape (n_atoms, rank), or None
        The share of the resamples in which each atom is used. It is None on plain
        modes and on that of the samples.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mdtd import dictionary_parafac
    >>> tensor = tl.random.random_cp((12, 7, 8), 2, full=True, random_state=0)
    >>> model = dictionary_parafac(tensor, 2, random_state=0)
    >>> bootstrap(model, tensor, n_resamples=20, random_state=0)
    Bootstrap(rank=2, n_resamples=20)
    """

    model: DictionaryCPTensor
    mode: int
    factors: list[np.ndarray]
    usage: list[np.ndarray | None]

    def interval(self, mode: Mode, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """Give each loading of one mode an interval.

        These are percentiles, widened as Student's t is for few samples.

        Parameters
        ----------
        mode : int or str
            The mode, by number or name.
        level : float, default 0.9
            The share of the true loadings that the intervals should cover.

        Returns
        -------
        lower, upper : arrays of shape (length, rank)
        """
        mode = mode_index(mode, len(self.factors), self.model.labels, "mode")
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, got {level!r}.")
        tail, n_samples = (1 - level) / 2, self.model.shape[self.mode]
        if mode != self.mode:
            spread = math.sqrt(n_samples / (n_samples - 1))
            tail = scipy.special.ndtr(
                spread * scipy.special.stdtrit(n_samples - 1, tail)
            )
        lower, upper = np.quantile(
            self.factors[mode], [tail, 1 - tail], axis=0, method="weibull"
        )
        return lower, upper

    def __repr__(self) -> str:
        return f"Bootstrap(rank={self.model.rank}, n_resamples={len(self.factors[0])})"


@full_precision
def bootstrap(
    model: ModelLike,
    tensor: TensorLike,
    *,
    mode: Mode = 0,
    n_resamples: int = 100,
    mask: TensorLike | None = None,
    cell_weights: TensorLike | None = None,
    random_state: Seed = None,
    verbose: bool | int = False,
) -> Bootstrap:
    """Find how certain a model's loadings are, by resampling its samples.

    Each resample is fitted from the model, with its loss, constraints, atoms and
    penalties. The intervals show the noise, and not what those choices got wrong.
    A sample's own scores vary as least squares says they would, for its residual.

    Parameters
    ----------
    model : DictionaryCPTensor or fitted MDTD
        The model.
    tensor : tensor
        The one that it was fitted to. It is held in memory.
    mode : int or str, default 0
        The mode that holds the samples, which should be independent.
    n_resamples : int, default 100
        At least 10. Use several hundred for levels above 0.9.
    mask, cell_weights, random_state, verbose
        As in :func:`dictionary_parafac`.

    Returns
    -------
    Bootstrap

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mdtd import dictionary_parafac
    >>> tensor = tl.random.random_cp((12, 7, 8), 2, full=True, random_state=0)
    >>> model = dictionary_parafac(tensor, 2, random_state=0)
    >>> lower, upper = bootstrap(model, tensor, random_state=0).interval(1, 0.9)
    >>> lower.shape
    (7, 2)
    """
    model = fitted_model(model)
    n_resamples = check_integer(n_resamples, "n_resamples", _FEWEST_RESAMPLES, MAX_FITS)
    inputs = read_like(
        model.labels, load_in_memory(tensor), mask, cell_weights=cell_weights
    )
    if inputs.data.shape != tuple(model.shape):
        raise ValueError(
            f"tensor has shape {inputs.data.shape}, but the model has "
            f"{tuple(model.shape)}. Pass the tensor that it was fitted to."
        )
    mode = mode_index(mode, len(model.factors), model.labels or inputs.labels, "mode")
    refitter = Refitter.of(model, inputs, mode, rng := check_random_state(random_state))
    if len(samples := refitter.samples) < (needed := samples_needed(model.rank)):
        raise ValueError(
            "There are too few samples to resample: "
            f"{describe_mode(mode, model.labels)} "
            f"has {len(samples)}, and rank {model.rank} needs at least {needed}."
        )
    scorer, drawn, used, n_lost = _Scorer(refitter, model), [], [], 0

    def resample(rng: np.random.RandomState) -> DictionaryCPTensor:
        rows = rng.choice(samples, len(samples))
        return refitter.refit(rows, rng=rng, overrides={"resampled": True})

    tasks = (partial(resample, own) for own in spawn(rng, n_resamples))
    with progress_bar(verbose, n_resamples, "fit") as advance:
        for again in run_fits(tasks, refitter.config, has_own_data=True):
            order, factors, agreement = refitter.match(again, {mode})
            n_lost += (agreement < _LOST) & (refitter.weights != 0)
            factors[mode] = refitter.factors[mode]
            factors = list(map(_scaled_like, factors, refitter.factors))
            factors[mode] = scorer(factors)
            drawn.append(list(map(_scaled_like, factors, model.factors)))
            used.append([to_numpy(code)[:, order] != 0 for code in again.codes])
            advance(1, "")
    if len(lost := np.flatnonzero(np.asarray(n_lost) > 0.1 * n_resamples)):
        warn(
            f"Component {preview(lost)} was not found again in over a tenth "
            "of the resamples, so its intervals say little. Try a lower rank."
        )
    usage = [
        None if atoms is None or m == mode else np.mean([u[m] for u in used], axis=0)
        for m, atoms in enumerate(model.dictionaries)
    ]
    return Bootstrap(
        model, mode, [np.stack(f) for f in zip(*drawn, strict=True)], usage
    )


class _Scorer:
    """Draws the original samples' scores for a resample's other factors.

    They move as least-squares scores do, and get the noise that those have.
    """

    def __init__(self, refitter: Refitter, model: DictionaryCPTensor) -> None:
        self._refitter, mode = refitter, refitter.mode
        inputs = refitter.config.inputs
        _, problem, unit, _ = prepare(
            Config.of_model(
                model, replace(inputs, dictionaries=[None] * len(model.factors))
            )
        )
        data = problem.data
        own, weights = refitter.factors, refitter.weights / unit
        fitted = [
            to_backend(factor, data.context) for factor in absorb_weights(weights, own)
        ]
        self._data = data = problem.loss.working_data(
            State(ones((model.rank,), data.context), fitted, fitted)
        )
        self._offset = own[mode] * weights - self._solve(own)
        spare = np.maximum(data.counts[mode] - len(weights), 1)
        noise = np.sqrt(data.slice_errors(fitted, mode) / spare)
        values, vectors = np.linalg.eigh(score_covariances(data, own, mode))
        self._roots = noise[:, None, None] * vectors * np.sqrt(values.clip(0))[:, None]

    def _solve(self, factors: list[np.ndarray]) -> np.ndarray:
        moved = [to_backend(factor, self._data.context) for factor in factors]
        alive = self._refitter.weights != 0
        return least_squares_rows(self._data, moved, self._refitter.mode, alive)

    def __call__(self, factors: list[np.ndarray]) -> np.ndarray:
        config = self._refitter.config
        noise = apply_gram(self._roots, config.rng.standard_normal(self._offset.shape))
        scores = self._solve(factors) + self._offset + noise
        positive = self._refitter.mode in config.non_negative
        return scores.clip(0) if positive else scores


def _scaled_like(factor: np.ndarray, own: Tensor) -> np.ndarray:
    """Give each column the norm and the sign of the model's."""
    own = to_numpy(own).astype(float)
    sizes = np.linalg.norm(own, axis=0) / safe_divisor(np.linalg.norm(factor, axis=0))
    return factor * np.copysign(sizes, np.sum(factor * own, axis=0))
