"""Fit a model again to some of its samples, and pair the components of two fits."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._backend.algebra import safe_divisor
from .._base.checks import spawn
from .._data.observations import observations_of
from .._decomposition.config import Config
from .._decomposition.fit import run_fit, run_fits
from .._decomposition.inputs import Inputs
from .._model.cp_tensor import DictionaryCPTensor
from .._model.normalization import RawModel

MIN_AGREEMENT = 0.9
# Each half needs more samples than components, and never fewer than this.
_FEWEST_IN_A_HALF = 3
_SWEEPS, _TOL = 200, 1e-7
# An agreement is wanted to two digits only.
_MOST_SPLITS, _TOL_OF_HALVES = 5, 1e-6


def unit_factors(model: DictionaryCPTensor) -> list[np.ndarray]:
    """The factors in NumPy, with unit columns, or zeros for a dead component."""
    raw = RawModel.of(model)
    return _in_unit_columns(raw.weights, raw.factors)[1]


def _in_unit_columns(
    weights: np.ndarray, factors: Sequence[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    norms = [np.linalg.norm(factor, axis=0) for factor in factors]
    pairs = zip(factors, norms, strict=True)
    return weights * np.prod(norms, axis=0), [
        f * (weights != 0) / safe_divisor(n) for f, n in pairs
    ]


def congruences(
    one: Sequence[np.ndarray], other: Sequence[np.ndarray], skip: Collection[int] = ()
) -> np.ndarray:
    """For each pair of components, the product of their cosines over the modes."""
    pairs = enumerate(zip(one, other, strict=True))
    return np.prod([abs(a.T @ b) for m, (a, b) in pairs if m not in skip], axis=0)


class Match(NamedTuple):
    """Another fit's components, paired with a model's and put in its order."""

    order: np.ndarray
    factors: list[np.ndarray]  # with unit columns
    agreement: np.ndarray


def samples_needed(rank: int) -> int:
    """The fewest samples that can be split in two at this rank."""
    return 2 * max(rank + 1, _FEWEST_IN_A_HALF)


@dataclass(frozen=True)
class Refitter:
    """Repeats a fit with its own loss, constraints and penalties, in memory."""

    config: Config
    weights: np.ndarray
    factors: list[np.ndarray]
    mode: int  # that of the samples

    @classmethod
    def of(
        cls,
        model: DictionaryCPTensor,
        inputs: Inputs,
        mode: int,
        rng: np.random.RandomState,
        rows: Sequence[np.ndarray] = (),
    ) -> Self:
        """``inputs`` holds the model's cells, or the cells and atoms at ``rows``."""
        raw = RawModel.of(model)
        factors, atoms = raw.factors, model.dictionaries
        if rows:
            factors = [f[some] for f, some in zip(factors, rows, strict=True)]
            atoms = inputs.dictionaries
        config = Config.of_model(
            model,
            Inputs(inputs.data, list(atoms), None, cell_weights=inputs.cell_weights),
            rng,
        )
        # A held threshold would take away the cutoff that guards against stray codes.
        config = replace(config, loss_parameter=None, n_iter_max=_SWEEPS, tol=_TOL)
        if report := model.report:
            config = replace(
                config,
                l1_reg=dict(enumerate(report.l1_reg)) | dict.fromkeys(report.learned),
                smoothness=dict(enumerate(report.smoothness)),
                weight_reg=report.weight_reg,
                refit=report.n_refit > 0,
            )
        return cls(config, *_in_unit_columns(raw.weights, factors), mode)

    @property
    def samples(self) -> np.ndarray:
        """The indices of the samples that have an observed cell."""
        return np.flatnonzero(self.config.inputs.data.counts[self.mode])

    def refit(self, rows: np.ndarray, **options: Any) -> DictionaryCPTensor:
        """Fit these samples, by default starting from the model.

        Their mode is left free but for its sign, as atoms, constraints and symmetry
        belong to all the samples in their order.
        """
        config, mode = self.config, self.mode
        twins = tuple(m for m in config.sharing(mode) if m != mode)
        # Constraints on tied modes are listed under the first of them.
        moved = (
            (twins[0] if twins and m == mode else m, c) for m, c in config.constraints
        )
        tied = tuple(m for m in config.symmetric if m != mode)
        config = replace(
            config,
            constraints=tuple(p for p in moved if p[0] != mode),
            symmetric=tied if len(tied) > 1 else (),
        ).without_dictionaries([mode])
        data = observations_of(config.inputs.data).slices(mode, rows := np.sort(rows))
        start = [f[rows] if m == mode else f for m, f in enumerate(self.factors)]
        if (weights := config.inputs.cell_weights) and weights.shape[mode] > 1:
            weights = observations_of(weights).slices(mode, rows)
        inputs = replace(config.inputs, data=data, cell_weights=weights)
        config = replace(config, inputs=inputs, init=(self.weights, start))
        return run_fit(replace(config, **options)).model()

    def match(self, other: DictionaryCPTensor, skip: Collection[int] = ()) -> Match:
        """Pair the components so that they agree best, on the modes not in ``skip``."""
        factors = unit_factors(other)
        scores = congruences(self.factors, factors, skip)
        own, order = linear_sum_assignment(-scores)
        return Match(
            order, [factor[:, order] for factor in factors], scores[own, order]
        )

    def agreement_of_halves(self, n_init: int) -> np.ndarray:
        """Each component's median congruence between random halves of the samples.

        It is NaN if they are too few. No half starts from the model, which has seen
        the other half: both would keep even the components that their data leave open.
        """
        if len(self.samples) < samples_needed(len(self.weights)):
            return np.full(len(self.weights), np.nan)

        def found_in(rows: np.ndarray, rng: np.random.RandomState) -> list[np.ndarray]:
            options = {"init": "auto", "n_init": n_init, "tol": _TOL_OF_HALVES}
            return self.match(self.refit(rows, rng=rng, **options), {self.mode}).factors

        # A majority settles on which side of the limit the lowest median lies.
        splits: list[np.ndarray] = []
        rng, n_needed = self.config.rng, (majority := _MOST_SPLITS // 2 + 1)
        while n_needed:
            orders = [rng.permutation(self.samples) for _ in range(n_needed)]
            halves = [rows[first::2] for rows in orders for first in (0, 1)]
            pairs = zip(halves, spawn(rng, len(halves)), strict=True)
            tasks = (partial(found_in, *pair) for pair in pairs)
            found = [*run_fits(tasks, self.config, has_own_data=True)]
            for one, other in zip(found[::2], found[1::2], strict=True):
                splits.append(np.diag(congruences(one, other, {self.mode})).clip(0, 1))
            n_failed = np.sum(np.less(splits, MIN_AGREEMENT), axis=0).max()
            n_needed = majority - max(n_failed, len(splits) - n_failed)
        return np.median(splits, axis=0)
