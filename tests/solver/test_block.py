"""Each block solve, against its optimality conditions and an independent solver."""

import numpy as np
import pytest
import tensorly as tl
from helpers import to_numpy

from tensorly_mdtd._backend.arrays import float_context, to_backend
from tensorly_mdtd._backend.tracing import jit
from tensorly_mdtd._solver import admm
from tensorly_mdtd._solver.admm import MAX_STEPS, next_steps, solve_block
from tensorly_mdtd._solver.algorithm1 import admm_step
from tensorly_mdtd._solver.coding import MatrixFree, analyse_dictionary, plain_coding
from tensorly_mdtd._solver.regularization import BlockPenalty
from tensorly_mdtd._solver.state import Quadratic
from tensorly_mdtd.dictionaries import concatenate, dct, spline
from tensorly_mdtd.dictionaries._dictionary import get_operator

ROWS, COLUMNS, RANK = 10, 30, 3
KINDS = {
    "identity": None,
    "orthonormal": dct(ROWS),
    "band-limited": dct(ROWS, 6),
    "general": spline(ROWS, 6),
    "overcomplete": concatenate([dct(ROWS), np.eye(ROWS)]),
    "matrix-free": spline(ROWS, 6),
    "matrix-free, overcomplete": concatenate([dct(ROWS), spline(ROWS, 4)]),
}


class Block:
    """min 1/2 |mask * (X - atoms V K^T)|^2 + sum(t |V|) + sum(c |V_r|), written out."""

    def __init__(self, kind, masked, penalty):
        rng = np.random.default_rng(3)
        dictionary = KINDS[kind]
        self.coding = (
            plain_coding(ROWS)
            if dictionary is None
            else analyse_dictionary(dictionary).coding
        )
        self.atoms = np.eye(ROWS) if dictionary is None else np.asarray(dictionary)
        if kind.startswith("matrix-free"):
            bound = np.linalg.norm(self.atoms, 2) ** 2
            self.coding = MatrixFree(get_operator(dictionary), lipschitz=float(bound))
        self.shape = self.atoms.shape[1], RANK
        self.others = (rng.standard_normal((COLUMNS, RANK)) + 0.7) / COLUMNS**0.5
        self.data = rng.standard_normal((ROWS, COLUMNS))
        self.mask = rng.random(self.data.shape) > (0.4 if masked else 0)
        self.masked = masked
        self.thresholds = rng.uniform(0.2, 0.6, (self.shape[0], 1)) * ("l1" in penalty)
        self.group = np.array([0.3, 0.1, 9.0]) * ("group" in penalty)
        self.support = rng.random(self.shape) > (0.6 if penalty == "support" else 0)

    def residual(self, block):
        return self.mask * (self.atoms @ block @ self.others.T - self.data)

    def gradient(self, block):
        return self.atoms.T @ self.residual(block) @ self.others

    def value(self, block):
        penalty = np.sum(self.thresholds * np.abs(block))
        penalty += self.group @ np.linalg.norm(block, axis=0)
        return np.sum(self.residual(block) ** 2) / 2 + penalty

    def reference(self):
        """Accelerated proximal gradient, with restarts."""
        step = 1 / (np.linalg.norm(self.atoms, 2) * np.linalg.norm(self.others, 2)) ** 2
        block = ahead = np.zeros(self.shape)
        for count in range(3000):
            if count % 150 == 149 and self.violation(block) < 1e-10:
                break
            moved = (ahead - step * self.gradient(ahead)) * self.support
            moved = np.sign(moved) * np.maximum(
                np.abs(moved) - step * self.thresholds, 0
            )
            norms = np.maximum(np.linalg.norm(moved, axis=0), 1e-300)
            moved *= np.maximum(1 - step * self.group / norms, 0)
            ahead, block = (
                moved + count % 150 / (count % 150 + 3) * (moved - block),
                moved,
            )
        return block

    def violation(self, block):
        """The distance of the negative gradient from the penalty's subdifferential."""
        pull, norms = (
            -self.gradient(block) * self.support,
            np.linalg.norm(block, axis=0),
        )
        excess = np.maximum(np.abs(pull) - self.thresholds, 0)
        exact = self.thresholds * np.sign(block) + self.group * block / np.maximum(
            norms, 1e-300
        )
        entries = np.where(block != 0, np.abs(pull - exact), excess)
        empty = np.linalg.norm(excess, axis=0) - self.group
        return np.where(norms > 0, entries.max(axis=0), empty).max()

    def terms(self):
        context = float_context(np.float64)
        gram = self.others.T @ self.others
        if self.masked:
            gram = np.einsum("ij,jr,js->irs", self.mask, self.others, self.others)
        fit = (self.mask * self.data) @ self.others, gram
        penalty = [
            to_backend(term, context) if used else None
            for term, used in [
                (self.thresholds, self.thresholds.any()),
                (self.group, self.group.any()),
                (self.support, not self.support.all()),
            ]
        ]
        return (
            self.coding.on(lambda array: to_backend(array, context)),
            Quadratic(*(to_backend(term, context) for term in fit)),
            BlockPenalty(*penalty),
        )

    def solve(self):
        terms, block = self.terms(), tl.tensor(np.zeros(self.shape))
        duals, n_steps = self.duals(), MAX_STEPS
        for _ in range(300):
            before = self.value(to_numpy(block))
            block, duals, outcome = solved(*terms, n_steps, duals, block)
            outcome = list(map(float, outcome))
            assert before - self.value(to_numpy(block)) == pytest.approx(
                max(outcome[0], 0), abs=1e-10
            )
            if abs(outcome[0]) < 1e-17:
                break
            n_steps = next_steps(n_steps, outcome, 0.0)
        return to_numpy(block)

    def duals(self):
        return admm.Duals.zero(self.coding, RANK, float_context(np.float64))


@jit
def solved(coding, fit, penalty, n_steps, duals, block):
    return solve_block(coding, fit, penalty, block, duals, n_steps)


@pytest.mark.parametrize("penalty", ["none", "l1", "group", "l1 and group", "support"])
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_block_solve_reaches_the_optimum(kind, masked, penalty):
    problem = Block(kind, masked, penalty)
    block = problem.solve()
    assert problem.violation(block) < 1e-6
    assert problem.value(block) == pytest.approx(
        problem.value(problem.reference()), rel=1e-9
    )
    assert not block[~problem.support].any()
    assert ("group" in penalty) == (not block[:, 2].any())


@pytest.mark.parametrize(
    ("kind", "masked"),
    [
        ("band-limited", False),
        ("overcomplete", False),
        ("overcomplete", True),
        ("matrix-free", True),
    ],
)
def test_block_solve_is_optimal_on_every_backend(backend, kind, masked):
    problem = Block(kind, masked, "l1 and group")
    assert problem.violation(problem.solve()) < 1e-6


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_admm_converges_without_the_safeguard(kind, masked):
    problem = Block(kind, masked, "l1 and group")
    coding, fit, penalty = problem.terms()
    start = np.zeros(problem.shape)
    split = admm.split_codes if coding.direct and not masked else admm.split_factor
    block = split(coding, fit, penalty, start, problem.duals(), 600)[0]
    assert problem.violation(block) < 1e-6


def test_a_proximal_gradient_step_descends_where_admm_is_refused():
    problem = Block("overcomplete", False, "l1")
    near = 0.99 * problem.reference()
    wild = problem.duals()._replace(codes=np.full(problem.shape, 1e30))
    block, _, outcome = solve_block(*problem.terms(), near, wild)
    np.testing.assert_array_equal(block, near)
    n_steps = next_steps(MAX_STEPS, outcome, 0.0)
    block, _, (gain, *_) = solve_block(*problem.terms(), near, wild, n_steps)
    assert problem.value(near) - problem.value(block) == pytest.approx(gain)
    assert gain > 0


@pytest.mark.parametrize("rho", [None, 0.5])
@pytest.mark.parametrize("kind", KINDS)
def test_the_admm_steps_of_algorithm_1_solve_the_lasso(kind, rho):
    problem = Block(kind, False, "l1")
    coding, fit, (thresholds, *_) = problem.terms()
    sparse = dual = np.zeros(problem.shape)
    for _ in range(2000):
        dense, sparse, dual = admm_step(coding, fit, thresholds, rho, sparse, dual)
        if max(problem.violation(sparse), np.abs(dense - sparse).max()) < 1e-8:
            break
    assert problem.violation(sparse) < 1e-6
    np.testing.assert_allclose(dense, sparse, atol=1e-6)


def test_a_row_with_a_vanishing_gram_matrix_stays_finite():
    grams = np.stack([np.eye(2), 1e-40 * np.eye(2)]).astype("f4")
    fit = Quadratic(np.array([[1, 2], [1e-20, 0]], "f4"), grams)
    start = np.ones((2, 2), "f4")
    block = solve_block(plain_coding(2), fit, BlockPenalty(), start, None)[0]
    np.testing.assert_allclose(block[0], [1, 2], rtol=1e-5)
    assert np.abs(block[1]).max() < 10
