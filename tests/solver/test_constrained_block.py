"""Non-negative and Poisson blocks, against their optimality conditions and SciPy."""

import collections
import dataclasses

import numpy as np
import pytest
import scipy.optimize
import tensorly as tl
from helpers import to_numpy

from tensorly_mdtd._backend.arrays import float_context, to_backend
from tensorly_mdtd._backend.tracing import jit
from tensorly_mdtd._solver.admm import Duals, solve_block
from tensorly_mdtd._solver.coding import (
    MatrixFree,
    analyse_dictionary,
    non_negative_cone,
)
from tensorly_mdtd._solver.regularization import BlockPenalty
from tensorly_mdtd._solver.state import PoissonBound, Quadratic
from tensorly_mdtd.dictionaries import (
    Dictionary,
    concatenate,
    dct,
    identity,
    ramanujan,
    spline,
    wavelet,
)

ROWS, COLUMNS, RANK = 9, 25, 2
KINDS = {
    "identity": identity(ROWS),
    "bumps": spline(ROWS, 6),
    "orthonormal": dct(ROWS),
    "band-limited": dct(ROWS, 5),
    "general": ramanujan(ROWS, 4),
    "overcomplete": concatenate(dct(ROWS, 4), identity(ROWS)),
    "matrix-free": concatenate(dct(ROWS, 3), spline(ROWS, 4, 1).matrix[:, 1:3]),
}


Update = collections.namedtuple("Update", ["block", "duals", "outcome"])


def update(coding, fit, penalty, duals, block):
    duals = duals or Duals.zero(coding, RANK, float_context(np.float64))
    return Update(*compiled(coding, fit, penalty, duals, block))


@jit
def compiled(coding, fit, penalty, duals, block):
    return solve_block(coding, fit, penalty, block, duals)


class Block:
    """A loss on ``atoms V K^T``, plus ``sum(t |V|) + sum(c |V_r|)``, written out."""

    def __init__(self, kind, loss, masked, penalised):
        rng, coding = np.random.default_rng(1), analyse_dictionary(KINDS[kind]).coding
        self.atoms, self.loss = KINDS[kind].matrix, loss
        if kind == "matrix-free":
            lipschitz = np.linalg.norm(self.atoms, 2) ** 2
            coding = MatrixFree(coding.atoms, lipschitz=lipschitz)
        self.coding = dataclasses.replace(coding, constraint=non_negative_cone(coding))
        self.shape = self.atoms.shape[1], RANK
        self.others = rng.random((COLUMNS, RANK)) ** 3 + 0.01
        # Half of the true factor is zero, so the constraint binds.
        rates = 8 * rng.standard_normal((ROWS, RANK)).clip(0) @ self.others.T
        self.data = rng.poisson(rates) - (loss == "squared")
        self.mask = rng.random(rates.shape) > 0.3 * masked
        self.masked, self.penalised = masked, penalised
        self.thresholds = rng.uniform(0.3, 1, (self.shape[0], 1)) * penalised
        self.group = np.array([0.6, 0.2]) * penalised
        # The constraint is that this, times the block, has no negative entry.
        self.held = self.atoms if self.coding.splits else np.eye(self.shape[0])
        self.start = self.coding.constraint.restore(
            coding.atoms, np.zeros(self.shape), 1.0
        )

    def smooth(self, block):
        """The value and the gradient of all but the thresholds."""
        model, norms = self.atoms @ block @ self.others.T, np.linalg.norm(block, axis=0)
        if self.loss == "squared":
            cells, slopes = (model - self.data) ** 2 / 2, model - self.data
        else:
            rates = np.maximum(model, 1e-12)
            cells, slopes = model - self.data * np.log(rates), 1 - self.data / rates
        gradient = self.atoms.T @ (self.mask * slopes) @ self.others
        value = cells[self.mask].sum() + self.group @ norms
        return value, gradient + self.group * block / norms

    def value(self, block):
        return self.smooth(block)[0] + np.sum(self.thresholds * np.abs(block))

    def reference(self):
        """Sequential quadratic programming on the positive and the negative part."""

        def function(parts):
            plus, minus = parts.reshape(2, *self.shape)
            value, gradient = self.smooth(plus - minus)
            slopes = np.stack([self.thresholds + gradient, self.thresholds - gradient])
            return value + np.sum(self.thresholds * (plus + minus)), slopes.ravel()

        rows = np.kron(self.held, np.eye(RANK))
        found = scipy.optimize.minimize(
            function,
            np.stack([self.start.clip(0), (-self.start).clip(0)]).ravel(),
            jac=True,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(0, np.inf),
            constraints=scipy.optimize.LinearConstraint(np.hstack([rows, -rows]), 1e-9),
            options={"maxiter": 2000, "ftol": 1e-13},
        )
        return found.fun

    def violation(self, block):
        """How far the gradient is from what thresholds and active rows can balance."""
        gradient, worst = self.smooth(block)[1], 0
        for column, slope in zip(block.T, gradient.T, strict=True):
            t, zero = self.thresholds[:, 0], np.abs(column) < 1e-4
            active = self.held[self.held @ column < 1e-3]
            free = np.hstack([active.T, np.diag(t)[:, zero]])
            lowest = np.append(np.zeros(len(active)), -np.ones(zero.sum()))
            highest = np.append(np.full(len(active), np.inf), np.ones(zero.sum()))
            target = slope + t * np.sign(column) * ~zero
            if free.size:
                target = scipy.optimize.lsq_linear(
                    free, target, (lowest, highest), "bvls"
                ).fun
            worst = max(worst, np.abs(target).max())
        return worst

    def term(self, block):
        if self.loss == "squared":
            gram = np.einsum("ij,jr,js->irs", self.mask, self.others, self.others)
            parts = (
                (self.mask * self.data) @ self.others,
                gram if self.masked else gram[0],
            )
            return Quadratic(*map(tl.tensor, parts))
        factor = (self.atoms @ block).clip(0)
        ratios = self.mask * self.data / (factor @ self.others.T + 1e-300)
        return PoissonBound(
            *map(tl.tensor, (factor, ratios @ self.others, self.mask @ self.others))
        )

    def solve(self, count=4000):
        context = float_context(np.float64)
        coding = self.coding.on(lambda array: to_backend(array, context))
        terms = map(tl.tensor, (self.thresholds, self.group)) if self.penalised else ()
        penalty, block, dual = BlockPenalty(*terms), self.start, None
        idle = 0
        while (count := count - 1) >= 0 and idle < 10:
            before = self.value(block)
            solved, dual, outcome = update(
                coding, self.term(block), penalty, dual, tl.tensor(block)
            )
            block, gain = to_numpy(solved), max(float(outcome[0]), 0)
            assert (self.held @ block).min() > -1e-12
            # The Poisson gain is that of the bound, which understates it.
            assert -1e-10 <= gain <= before - self.value(block) + 1e-9
            idle = idle + 1 if gain < 1e-8 else 0
        return block


@pytest.mark.parametrize(("masked", "penalised"), [(False, True), (True, False)])
@pytest.mark.parametrize("loss", ["squared", "poisson"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_constrained_block_reaches_the_optimum(kind, loss, masked, penalised):
    problem = Block(kind, loss, masked, penalised)
    block = problem.solve()
    # The EM bound is steep near zero, so a row that atoms tie to others can halt.
    slack = 5 if loss == "poisson" and problem.coding.splits else 1
    assert problem.value(block) == pytest.approx(problem.reference(), abs=1e-4 * slack)
    assert problem.violation(block) < 1e-2 * slack


@pytest.mark.parametrize(
    ("kind", "loss"),
    [("bumps", "poisson"), ("general", "squared"), ("general", "poisson")],
)
def test_a_constrained_block_is_the_same_on_every_backend(backend, kind, loss):
    problem = Block(kind, loss, True, True)
    with tl.backend_context("numpy"):
        expected = problem.solve(4)
    np.testing.assert_allclose(problem.solve(4), expected, atol=1e-8)


@pytest.mark.parametrize("nonmonotone", [False, True])
@pytest.mark.parametrize("kind", ["orthonormal", "general"])
def test_a_block_with_a_dead_column_is_solved_alike_in_any_unit(kind, nonmonotone):
    problem = Block(kind, "poisson", False, False)
    start = problem.start * [0.1, 0]  # too low, so the counts pull both columns up
    factor = problem.atoms @ start
    pull = problem.data / (factor @ problem.others.T) @ problem.others
    exposure = np.ones(problem.data.shape) @ problem.others
    alive = problem.term(problem.start)  # the dual is from before the column died
    dual = update(problem.coding, alive, BlockPenalty(), None, problem.start).duals

    def solved(unit):
        fit = PoissonBound(factor * unit, pull, exposure, unit * nonmonotone)
        return update(problem.coding, fit, BlockPenalty(), dual, start * unit)

    small, large = solved(2.0**-20), solved(2.0**20)
    np.testing.assert_allclose(large.block / 2**20, small.block * 2**20, atol=1e-9)
    np.testing.assert_allclose(large.duals.factors, small.duals.factors, atol=1e-9)


@pytest.mark.parametrize("kind", ["identity", "bumps", "orthonormal", "general"])
def test_a_dead_block_comes_back_alike_in_any_unit(kind):
    problem = Block(kind, "poisson", False, True)
    penalty = BlockPenalty(problem.thresholds, problem.group)
    exposure = np.ones(problem.data.shape) @ problem.others

    def solved(unit):
        fit = PoissonBound(0 * exposure, 3 * exposure, exposure, one_count=unit)
        found = update(problem.coding, fit, penalty, None, np.zeros(problem.shape))
        return found.block / unit, found.duals.factors

    (small, small_dual), (large, large_dual) = solved(1.0), solved(2.0**20)
    np.testing.assert_allclose(large, small, atol=1e-9)
    if problem.coding.splits:
        np.testing.assert_allclose(large_dual, small_dual, atol=1e-9)
    else:
        assert small.min() > 0


@pytest.mark.parametrize(
    ("atoms", "n_lifted"),
    [
        (dct(20), 1),
        (Dictionary(-dct(20).matrix[:, ::-1]), 1),
        (wavelet(64), 8),
        (Dictionary([[1, -1], [1, -1], [0, 0], [1, 1]]), 1),
        (Dictionary([[1, 0], [0, 1], [-30, 1], *[[1, 0]] * 50, *[[1, -0.01]] * 50]), 2),
    ],
)
def test_a_lift_is_positive_and_has_few_atoms(atoms, n_lifted):
    coding = analyse_dictionary(atoms).coding
    lift = non_negative_cone(coding).lift
    assert np.count_nonzero(lift) == n_lifted
    assert coding.atoms.matmat(lift)[atoms.matrix.any(axis=1)].min() > 0


@pytest.mark.parametrize("loss", ["squared", "poisson"])
@pytest.mark.parametrize("kind", ["band-limited", "general", "matrix-free"])
def test_a_dual_is_used_unless_the_fit_has_collapsed_since(kind, loss):
    problem = Block(kind, loss, masked=True, penalised=False)
    problem.mask[-1] = False

    def after(duals):
        fit = problem.term(problem.start)
        return update(problem.coding, fit, BlockPenalty(), duals, problem.start)

    duals = after(None).duals
    assert np.abs(after(duals).duals.factors[0] - duals.factors[0]).max() > 1e-6
    # The other factors have all but left the observed cells.
    problem.others, problem.data = 1e-8 * problem.others, 1e-8 * problem.data
    np.testing.assert_allclose(after(duals).block, after(None).block, atol=1e-9)
