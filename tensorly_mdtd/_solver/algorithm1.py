"""Algorithm 1 of McNeil and Bogdanov, with its errata mended. Comments give its steps.

Steps 2 to 6 factorise each dictionary, once: see ``analyse_dictionary``. The loop and
its test, steps 7 and 26 to 28, are ``Run.iterate``.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

from .._backend import algebra
from .._backend.algebra import column_norms, column_peaks, product, safe_divisor
from .._backend.arrays import Tensor, namespace
from .._backend.tracing import jit, maximum, read_scalars
from .admm import step_size
from .ao_admm import Iterate
from .coding import Coding
from .data_term import normal_equations
from .problem import Problem
from .regularization import Penalty
from .state import Quadratic, State


class Variables(NamedTuple):
    """The paper's variables. Each column of ``Y`` has a largest magnitude of 1."""

    scale: Tensor  # S
    dense: list[Tensor]  # Y
    sparse: list[Tensor]  # Z
    duals: list[Tensor]  # Gamma
    factors: list[Tensor]  # Phi Y


@dataclass(frozen=True)
class PaperSolver:
    """One ADMM step per mode and sweep. The state is the model that ``Z`` makes."""

    rho: float | None
    mask_weight: float  # lambda_d

    def init(self, problem: Problem, state: State) -> tuple[Variables, list[float]]:
        """Step 1: ``Y = Z`` and ``Gamma = 0``. No change of the objective is known."""
        peaks = list(map(column_peaks, state.codes))
        codes = [x / peak for x, peak in zip(state.codes, peaks, strict=True)]
        factors = [x / peak for x, peak in zip(state.factors, peaks, strict=True)]
        scale, duals = product([state.weights, *peaks]), [0 * x for x in codes]
        return Variables(scale, codes, codes, duals, factors), [math.inf] * 3

    def step(
        self, problem: Problem, penalty: Penalty, now: Iterate, damps: bool = False
    ) -> Iterate:
        """Sweep once, and measure the change of the objective for step 27."""
        weight, (variables, changes) = self.mask_weight, now.memory
        share = None if weight == math.inf else weight / (1 + weight)
        variables, state, sums = sweep(problem, penalty, self.rho, share, variables)
        misfit = problem.loss.misfit(read_scalars(sums), state)
        value = problem.regularization(penalty, state)
        # The objective may oscillate, so the largest recent change counts.
        changes = [*changes[1:], abs(now.objective - misfit.loss - value)]
        progress = functools.reduce(maximum, changes)
        return Iterate(state, misfit, (variables, changes), value, progress)


@jit
def sweep(
    problem: Problem,
    penalty: Penalty,
    rho: float | None,
    data_share: float | None,
    variables: Variables,
) -> tuple[Variables, State, list[Tensor]]:
    """Steps 8 to 25. Also return the sparse model, and its loss's sums."""
    scale, (dense, sparse, duals, factors) = variables.scale, map(list, variables[1:])
    # Step 25, from the last sweep. D is never built: its gaps hold the model ``fill``,
    # and its observed cells ``data_share`` of the data, or all of it if that is None.
    fill = None if problem.data.complete else algebra.absorb_weights(scale, factors)
    for mode in problem.free_modes:
        # Steps 9 to 11 give the MTTKRP of D, and the other factors' Gram matrix.
        loss = normal_equations(problem.data, factors, mode, fill)
        if fill is not None and data_share is not None:
            of_model = algebra.model_mttkrp(fill, factors, mode)
            loss = loss._replace(rhs=of_model + data_share * (loss.rhs - of_model))
        # l1_reg is stated for unit-norm codes, as in the default solver.
        others = product(list(map(column_norms, dense[:mode] + dense[mode + 1 :])))
        thresholds = penalty.thresholds.get(mode, 0.0) * others
        coding, z = problem.codings[mode], sparse[mode] * scale
        y, z, duals[mode] = admm_step(coding, loss, thresholds, rho, z, duals[mode])
        # Steps 19 and 20 come last, so that Y = Z compares like with like.
        divisor = safe_divisor(scale := column_peaks(y))
        dense[mode] = namespace(scale).where(scale > 0, y / divisor, dense[mode])
        sparse[mode] = z / divisor
        factors[mode] = coding.atoms.matmat(dense[mode])
    state = problem.state_from(scale, sparse)
    variables = Variables(scale, dense, sparse, duals, factors)
    return variables, state, problem.loss.sums(state)


def admm_step(
    coding: Coding,
    loss: Quadratic,
    thresholds: Tensor,
    rho: float | None,
    z: Tensor,
    gamma: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Update one mode's ``Y``, ``Z`` and ``Gamma``, which grows by ``rho (Y - Z)``."""
    step = step_size(loss.gram) * coding.mean_eigenvalue if rho is None else rho
    c = coding.atoms.rmatmat(loss.rhs) + step * z - gamma  # step 16
    y = coding.sylvester(loss.gram, step)(c)  # step 13 if orthonormal, or 15 and 17
    h, limits = y + gamma / step, thresholds / step  # step 21
    z = h - namespace(h).clip(h, -limits, limits)  # step 22, the soft threshold
    return y, z, gamma + step * (y - z)  # step 23
