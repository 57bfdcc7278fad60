"""Algorithm 1 of McNeil and Bogdanov, with its errata mended."""

import math

from .._backend.algebra import absorb, model_mttkrp, non_zero
from .._backend.arrays import Tensor, column_norms, library_of
from . import admm
from .losses import Misfit, quadratic
from .penalty import BlockPenalty, Penalty
from .problem import Problem
from .state import State
from .terms import Quadratic


class PaperSolver:
    """One ADMM step per mode and sweep, on the dense codes ``Y``.

    Codes are scaled so that each column's largest magnitude is 1, and ``_scale``
    is the paper's ``S``. ``state`` is the sparse model, made of the ``Z``.
    """

    def __init__(
        self,
        problem: Problem,
        state: State,
        misfit: Misfit,
        rho: float | None,
        mask_weight: float,
    ) -> None:
        self.state, self.misfit = state, misfit
        self.problem, self._rho = problem, rho
        # The share of the data, beside the model, in the observed cells of D.
        self._trust = 1 if mask_weight == math.inf else mask_weight / (1 + mask_weight)
        peaks = [_peaks(code) for code in state.codes]
        self._scale = state.weights * math.prod(peaks)
        self._dense = [
            code / peak for code, peak in zip(state.codes, peaks, strict=True)
        ]
        self._sparse = list(self._dense)
        self._factors = [f / peak for f, peak in zip(state.factors, peaks, strict=True)]
        self._duals = [library_of(code).zeros_like(code) for code in state.codes]
        self._changes = [math.inf] * 3

    def sweep(self, penalty: Penalty) -> float:
        """Run steps 8 to 25, and return the largest recent change in the objective."""
        problem = self.problem
        before = self.misfit.loss + penalty.value(self.state)
        fill = None if problem.data.complete else absorb(self._scale, self._factors)
        for mode in problem.free_modes:
            fit = quadratic(problem.data, self._factors, mode, fill)
            if fill is not None and self._trust < 1:
                modelled = model_mttkrp(fill, self._factors, mode)
                fit = fit._replace(rhs=modelled + self._trust * (fit.rhs - modelled))
            self._update(mode, fit, penalty.thresholds[mode])
        self.state = problem.state_from(self._scale, self._sparse)
        self.misfit = problem.loss.measure(self.state)
        after = self.misfit.loss + penalty.value(self.state)
        # The objective may oscillate, so one small change is not enough.
        self._changes = [*self._changes[1:], abs(before - after)]
        return max(self._changes)

    def _update(self, mode: int, fit: Quadratic, thresholds: Tensor | None) -> None:
        coding = self.problem.codings[mode]
        if thresholds is not None:
            # l1_reg is stated for unit-norm codes, as in the default solver.
            others = self._dense[:mode] + self._dense[mode + 1 :]
            thresholds = thresholds * math.prod(map(column_norms, others))
        dense, sparse, self._duals[mode] = _admm_step(
            admm.code_split(coding, *fit, self._rho),
            BlockPenalty(thresholds),
            self._sparse[mode] * self._scale,
            self._duals[mode],
        )
        self._scale = _peaks(dense)
        divisor = non_zero(self._scale)
        self._dense[mode] = library_of(dense).where(
            self._scale > 0, dense / divisor, self._dense[mode]
        )
        self._sparse[mode] = sparse / divisor
        self._factors[mode] = coding.atoms.synthesise(self._dense[mode])


def _peaks(codes: Tensor) -> Tensor:
    return library_of(codes).amax(abs(codes), 0)


def _admm_step(
    system: admm.CodeSplit, penalty: BlockPenalty, sparse: Tensor, dual: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return Y, Z and Gamma, where Gamma grows by ``rho (Y - Z)``."""
    dense = system.solve(system.target + system.rho * sparse - dual)
    sparse = penalty.prox(dense + dual / system.rho, 1 / system.rho)
    return dense, sparse, dual + system.rho * (dense - sparse)
