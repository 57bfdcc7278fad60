"""Components that are the same in every mode become one."""

import numpy as np
import pytest
from helpers import distance, full, objective, quiet_fit, random_cp, to_numpy

from tensorly_mdtd.dictionaries import spline

SHAPE = 6, 5, 4


def with_duplicates(shares, signs=(1, 1, 1)):
    """A rank-2 tensor, and a start that splits its first component."""
    weights, factors = random_cp(SHAPE, 2)
    picks = [1] + [0] * len(shares)
    start = [factor[:, picks] for factor in factors]
    for factor, sign in zip(start, signs, strict=True):
        factor[:, -1] *= sign
    return full((weights, factors)), (np.array([1, *shares]), start)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("init", ["auto", "random"])
def test_a_surplus_component_dies_whatever_the_start(init, seed):
    tensor = full(random_cp(SHAPE, 1, seed))
    model = quiet_fit(tensor, 2, weight_reg=0.05, init=init, random_state=seed)
    assert model.weights.tolist() == [pytest.approx(np.linalg.norm(tensor)), 0]


@pytest.mark.parametrize("options", [{}, {"weight_reg": 0.01, "refit": False}])
@pytest.mark.parametrize(
    ("shares", "signs"),
    [([0.5, 0.5], (1, 1, 1)), ([0.2, 0.3, 0.5], (-1, -1, 1)), ([1.5, 0.5], (1, -1, 1))],
)
def test_duplicates_are_merged_and_the_report_describes_the_result(
    shares, signs, options
):
    tensor, start = with_duplicates(shares, signs)
    model = quiet_fit(tensor, len(start[0]), init=start, **options)
    assert np.count_nonzero(model.weights) == 2
    assert distance(model, tensor) < (0.01 if options else 1e-9)
    assert model.report.errors[-1] == pytest.approx(distance(model, tensor), abs=1e-9)
    assert model.report.objective[-1] == pytest.approx(objective(model, tensor))


def test_duplicates_are_merged_in_their_codes(backend):
    atoms = spline(6, 4)
    weights, factors = random_cp((4, 5, 4), 1)
    factors[0] = atoms @ factors[0]
    start = np.full(2, 0.5), [np.tile(factor, 2) for factor in factors]
    model = quiet_fit(full((weights, factors)), 2, {0: atoms}, init=start, l1_reg=0)
    assert np.count_nonzero(to_numpy(model.weights)) == 1
    assert distance(model, (weights, factors)) < 1e-9


def test_components_that_are_only_alike_stay_apart():
    weights, factors = random_cp(SHAPE, 2)
    close = [factor @ [[1, 1], [0, 0.01]] for factor in factors]
    model = quiet_fit(full((weights, close)), 2, init=(weights, close))
    assert model.weights.all()
    assert distance(model, (weights, close)) < 1e-9
