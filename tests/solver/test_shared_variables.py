"""Modes that name one variable, as in a symmetric model."""

import dataclasses

import numpy as np
import pytest
from helpers import distance, full, quiet_fit

from tensorly_mdtd._data.opening import open_data
from tensorly_mdtd._solver.coding import analyse_dictionary, non_negative_cone
from tensorly_mdtd._solver.initialization import initial_state
from tensorly_mdtd._solver.loop import Start, solve
from tensorly_mdtd._solver.losses import LOSSES
from tensorly_mdtd._solver.problem import Problem
from tensorly_mdtd._solver.state import Settings
from tensorly_mdtd.dictionaries import dct, identity


@pytest.mark.parametrize(
    ("loss", "atoms"), [("squared", identity), ("squared", dct), ("poisson", identity)]
)
def test_two_modes_can_name_one_variable(loss, atoms):
    rng = np.random.default_rng(0)
    people, times = (rng.random((n, 2)) ** 2 + 0.05 for n in (14, 12))
    counts = 1.0 * rng.poisson(full((np.full(2, 30.0), [people, people, times])))
    codings = [analyse_dictionary(atoms(n)).coding for n in counts.shape]
    if loss == "poisson":
        codings = [
            dataclasses.replace(c, constraint=non_negative_cone(c)) for c in codings
        ]
    problem = Problem.of(LOSSES[loss].on(open_data(counts), 1.0, None), codings)
    problem = dataclasses.replace(problem, variable_of=(0, 0, 2))
    start = Start(initial_state(problem, "auto", 2, np.random.RandomState(0)))
    settings = Settings([0] * 3, [0] * 3, [None] * 3, tol=1e-13)
    run = solve(problem, settings, [lambda: start], lambda _: False)
    weights, _, factors = run.state
    assert run.stop_reason == "converged"
    np.testing.assert_array_equal(factors[0], factors[1])
    # Both losses of a symmetric model depend only on the symmetric part of the data.
    expected = quiet_fit((counts + counts.swapaxes(0, 1)) / 2, 2, loss=loss, tol=1e-13)
    assert distance((weights, factors), expected) < 1e-4
