"""The checked options of a fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Settings:
    """Options, with penalties in the units of the data that the solver sees."""

    l1_reg: Sequence[float | None]  # None is left to the data
    smoothness: Sequence[float]
    atom_weights: Sequence[np.ndarray | None]  # None is all ones
    bands: Sequence[np.ndarray] = ()  # the atoms that share a learned prior
    resampled: bool = False  # samples drawn with replacement have twice the variance
    weight_reg: float = 0.0
    refit: bool = True
    prune: bool = False  # drop weak atoms before the refit
    solver: str = "ao_admm"
    rho: float | None = None
    mask_weight: float = math.inf
    n_iter_max: int = 1000
    n_refit_kept: int | None = None  # sweeps saved for the refit; None is a fifth
    tol: float = 1e-8
    extrapolate: bool | None = True  # None leaves plain, complete CP as parafac's
    damps: bool = False  # hold back components that diverge

    @property
    def learned(self) -> list[int]:
        """The modes whose penalties are learned. Algorithm 1 has only thresholds."""
        left = [mode for mode, value in enumerate(self.l1_reg) if value is None]
        return [] if self.solver == "paper" else left

    @property
    def has_given_penalty(self) -> bool:
        """Whether any penalty is a number above zero."""
        return self.weight_reg > 0 or any(self.l1_reg)

    @property
    def penalised(self) -> bool:
        """Whether the objective has any penalty."""
        return self.has_given_penalty or None in self.l1_reg
