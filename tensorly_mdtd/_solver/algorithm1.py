"""Algorithm 1 of McNeil and Bogdanov, with its errata mended."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

from .._backend.algebra import (
    absorb_weights,
    column_norms,
    column_peaks,
    model_mttkrp,
    product,
    safe_divisor,
)
from .._backend.arrays import Tensor, namespace
from .._backend.tracing import jit, maximum, read_scalars
from .admm import code_step_size
from .coding import Coding
from .data_term import Misfit, quadratic
from .problem import Iterate, Problem, Swept
from .regularization import BlockPenalty, Penalty
from .state import Quadratic, State


class Variables(NamedTuple):
    """The paper's ``S``, ``Y``, ``Z`` and ``Gamma``, and the factors that ``Y`` makes.

    Codes are scaled so that each column of ``Y`` has a largest magnitude of 1.
    """

    scale: Tensor
    dense: list[Tensor]
    sparse: list[Tensor]
    duals: list[Tensor]
    factors: list[Tensor]


@dataclass(frozen=True)
class PaperSolver:
    """One ADMM step per mode and sweep. The state is the model that ``Z`` makes."""

    rho: float | None
    mask_weight: float
    descends = False

    def begin(self, problem: Problem, state: State, misfit: Misfit) -> Iterate:
        """The iterate before the first sweep."""
        peaks = list(map(column_peaks, state.codes))
        dense, factors = (
            [x / p for x, p in zip(g, peaks, strict=True)] for g in state[1:]
        )
        duals = [0 * codes for codes in dense]
        variables = Variables(
            product([state.weights, *peaks]), dense, dense, duals, factors
        )
        return Iterate(state, misfit, (variables, [math.inf] * 3))

    def sweep(
        self, problem: Problem, penalty: Penalty, now: Iterate, outlines: bool = False
    ) -> Swept:
        """The progress is the largest recent change, as the objective may oscillate."""
        # The share of the data, beside the model, in the observed cells of D.
        weight, (variables, changes) = self.mask_weight, now.memory
        trust = None if weight == math.inf else weight / (1 + weight)
        variables, state, sums = _sweep(problem, penalty, self.rho, trust, variables)
        misfit, price = (
            problem.loss.misfit(read_scalars(sums), state),
            problem.price(penalty, state),
        )
        changes = [*changes[1:], abs(now.misfit.loss + now.price - misfit.loss - price)]
        progress = functools.reduce(maximum, changes)
        return Swept(Iterate(state, misfit, (variables, changes), price, progress))


@jit
def _sweep(
    problem: Problem,
    penalty: Penalty,
    rho: float | None,
    trust: float | None,
    variables: Variables,
) -> tuple[Variables, State, list[Tensor]]:
    """Steps 8 to 25."""
    scale, (dense, sparse, duals, factors) = variables.scale, map(list, variables[1:])
    fill = None if problem.data.complete else absorb_weights(scale, factors)
    for mode in problem.free_modes:
        coding, fit = (
            problem.codings[mode],
            quadratic(problem.data, factors, mode, fill),
        )
        if fill is not None and trust is not None:
            modelled = model_mttkrp(fill, factors, mode)
            fit = fit._replace(rhs=modelled + trust * (fit.rhs - modelled))
        if (thresholds := penalty.thresholds[mode]) is not None:
            # l1_reg is stated for unit-norm codes, as in the default solver.
            others = dense[:mode] + dense[mode + 1 :]
            thresholds = thresholds * product(list(map(column_norms, others)))
        solved, thresholded, duals[mode] = admm_step(
            coding,
            fit,
            BlockPenalty(thresholds),
            rho,
            sparse[mode] * scale,
            duals[mode],
        )
        divisor = safe_divisor(scale := column_peaks(solved))
        dense[mode] = namespace(scale).where(scale > 0, solved / divisor, dense[mode])
        sparse[mode] = thresholded / divisor
        factors[mode] = coding.atoms.synthesise(dense[mode])
    state = problem.state_from(scale, sparse)
    return (
        Variables(scale, dense, sparse, duals, factors),
        state,
        problem.loss.sums(state),
    )


def admm_step(
    coding: Coding,
    fit: Quadratic,
    penalty: BlockPenalty,
    rho: float | None,
    sparse: Tensor,
    dual: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return Y, Z and Gamma, where Gamma grows by ``rho (Y - Z)``."""
    step = code_step_size(coding, fit.gram) if rho is None else rho
    side = coding.atoms.correlate(fit.rhs) + step * sparse - dual
    dense = coding.sylvester(fit.gram, step)(side)
    sparse = penalty.proximal(1 / step)(dense + dual / step)
    return dense, sparse, dual + step * (dense - sparse)
