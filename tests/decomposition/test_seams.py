"""A user's own losses and constraints."""

import dataclasses

import dask.array as da
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import sparse
import tensorly as tl
from array_api_compat import array_namespace
from helpers import distance, full, quiet_fit, random_cp, random_mask, to_numpy

import tensorly_mdtd as mdtd
from tensorly_mdtd import constraints, losses
from tensorly_mdtd.dictionaries import dct, spline

SHAPE = 14, 20, 12
RNG = np.random.default_rng(0)
FACTORS = [RNG.random((n, 2)) ** 2 + 0.05 for n in SHAPE]
CLEAN = full((np.full(2, 20.0), FACTORS))
NOISY = CLEAN + 0.3 * RNG.standard_normal(SHAPE)
COUNTS = RNG.poisson(CLEAN).astype(float)
MASK = random_mask(SHAPE, 0.3)


class Bernoulli(losses.Loss):
    """With Fisher weights."""

    def mean(self, m):
        return (1 + array_namespace(m).tanh(m / 2)) / 2

    def value(self, x, m):
        return array_namespace(m).logaddexp(0 * m, m) - x * m

    def gradient(self, x, m):
        return self.mean(m) - x

    def curvature(self, x, m):
        return self.mean(m) * self.mean(-m)


class BoundedBernoulli(Bernoulli):
    def curvature(self, x, m):
        return 0.25


class LogPoisson(losses.Loss):
    def value(self, x, m):
        return tl.exp(m) - x * m

    def gradient(self, x, m):
        return tl.exp(m) - x

    def curvature(self, x, m):
        return tl.exp(m)


def general(kind, *arguments):
    """A built-in loss without its own update."""
    return type("Own", (kind,), {})(*arguments)


def congruence(model, factors):
    found = [to_numpy(factor) for factor in model.factors]
    return tl.metrics.congruence_coefficient(factors, found)[0]


@pytest.mark.parametrize("mask", [None, MASK], ids=["complete", "gaps"])
@pytest.mark.parametrize(
    ("kind", "arguments", "tensor"),
    [
        (losses.Squared, (), NOISY),
        (losses.Huber, (0.3,), NOISY),
        (losses.Poisson, (), COUNTS),
    ],
)
def test_the_general_update_finds_what_a_built_in_one_does(
    kind, arguments, tensor, mask
):
    tuned, plain = (
        quiet_fit(tensor, 2, loss=loss, mask=mask, tol=1e-12)
        for loss in (kind(*arguments), general(kind, *arguments))
    )
    assert tuned.report.loss == kind.__name__.lower()
    assert plain.converged
    assert plain.report.losses[-1] == pytest.approx(tuned.report.losses[-1], rel=1e-6)
    assert distance(plain, tuned) < 1e-3


@pytest.mark.parametrize(
    "loss", [losses.Squared(), losses.Huber(0.5), losses.Poisson()]
)
def test_a_gradient_matches_its_value(loss):
    x, m = COUNTS[0, 0], CLEAN[1, 1]
    slopes = (loss.value(x, m + 1e-6) - loss.value(x, m - 1e-6)) / 2e-6
    np.testing.assert_allclose(loss.gradient(x, m), slopes, atol=1e-6)


@pytest.mark.parametrize("loss", [Bernoulli(), BoundedBernoulli(), LogPoisson()])
def test_a_loss_with_a_link_reaches_a_stationary_point(loss):
    rng, (_, factors) = np.random.default_rng(1), random_cp((30, 30, 30), 2)
    linear = full((np.full(2, 0.25 if isinstance(loss, LogPoisson) else 1), factors))
    if isinstance(loss, LogPoisson):
        tensor = rng.poisson(np.exp(linear))
    else:
        tensor = rng.random(linear.shape) < scipy.special.expit(linear)
    model = quiet_fit(tensor, 2, loss=loss, tol=1e-12)
    assert model.converged
    assert congruence(model, factors) > 0.97
    assert np.all(np.diff(model.report.objective) <= 1e-7)
    values = loss.value(tensor, full(model))
    assert model.report.losses[-1] == pytest.approx(values.sum())
    slopes = loss.gradient(1.0 * tensor, full(model))
    assert np.abs(np.einsum("ijk,jr,kr->ir", slopes, *model.factors[1:])).max() < 1e-3


def test_backtracking_makes_up_for_a_curvature_that_is_too_low():
    class Careless(losses.Squared):
        def curvature(self, x, m):
            return 0.01

    model = quiet_fit(NOISY, 2, loss=Careless())
    assert distance(model, quiet_fit(NOISY, 2)) < 1e-3


@pytest.mark.parametrize("unit", [1e-90, 1e90])
def test_a_loss_sees_the_datas_own_units(unit):
    model = quiet_fit(NOISY * unit, 2, loss=general(losses.Huber, 0.3 * unit))
    expected = quiet_fit(NOISY, 2, loss=losses.Huber(0.3))
    assert distance(full(model) / unit, expected) < 1e-3


@pytest.mark.parametrize(
    "store",
    [
        lambda a: sparse.COO.from_numpy(a, fill_value=np.nan),
        lambda a: da.from_array(a, (7, 20, 12)),
    ],
    ids=["sparse", "dask"],
)
def test_a_loss_serves_every_storage_whatever_the_backend(store):
    tensor = np.where(MASK, COUNTS, np.nan)
    options = {"loss": LogPoisson(), "n_iter_max": 3, "init": "random"}
    with tl.backend_context("pytorch"):
        found = [quiet_fit(given, 1, **options) for given in (store(tensor), tensor)]
    assert distance(*found) < 1e-8


@pytest.mark.parametrize(
    "loss", [general(losses.Poisson), LogPoisson()], ids=["arithmetic", "exp"]
)
def test_a_loss_runs_on_a_large_tensor_whether_or_not_it_can_be_compiled(loss):
    tensor = np.tile(COUNTS, (4, 4, 5))
    start = None, [np.full((n, 1), 0.8) for n in tensor.shape]
    options = {"loss": loss, "init": start, "n_iter_max": 4, "mask": tensor != 3}
    model = quiet_fit(tensor, 1, **options)
    with tl.backend_context("pytorch"):
        assert distance(model, quiet_fit(tensor, 1, **options)) < 1e-8


def test_tasks_take_a_users_loss():
    loss, tensor = general(losses.Huber, 0.5), NOISY
    assert mdtd.estimate_rank(tensor, [1, 2, 3], loss=loss, random_state=0).rank == 2
    estimator = mdtd.MDTD(2, {1: "dct"}, loss=loss, random_state=0).fit(tensor)
    model = estimator.decomposition_
    assert distance(estimator.transform(tensor), model.factors[0]) < 0.01
    assert mdtd.validate(tensor, 2, loss=loss, random_state=0).halves.min() > 0.95
    tuned = quiet_fit(tensor, 2, {1: "spline"}, loss=loss, l1_reg="cv")
    assert distance(tuned, CLEAN) < 0.05


def test_a_saved_model_opens_without_a_users_loss_and_constraint(tmp_path):
    loss = general(losses.Squared)
    model = quiet_fit(NOISY, 2, loss=loss, constraints={1: increasing})
    mdtd.save(tmp_path / "model", model)
    loaded = mdtd.load(tmp_path / "model")
    assert distance(loaded, model) < 1e-12
    assert (loaded.report.loss, loaded.report.constraints) == ("custom", ())
    with pytest.raises(ValueError, match="loss of your own"):
        mdtd.MDTD.from_model(loaded)
    loaded.report = dataclasses.replace(loaded.report, loss=loss)
    assert mdtd.MDTD.from_model(loaded).transform(NOISY).shape == (14, 2)


def increasing(factor, step):
    columns = [scipy.optimize.isotonic_regression(column).x for column in factor.T]
    return np.stack(columns, axis=1)


class Lasso(constraints.Constraint):
    def __init__(self, strength):
        self.strength = strength

    def prox(self, x, step):
        return x - np.clip(x, -step * self.strength, step * self.strength)

    def value(self, x):
        return self.strength * np.abs(x).sum()


RISING = [FACTORS[0], np.linspace([0, -1], [1, 1], 20) ** [2, 1], FACTORS[2]]
BURIED = full((np.full(2, 20.0), RISING)) + 2 * RNG.standard_normal(SHAPE)


@pytest.mark.parametrize("init", ["auto", "random"])
@pytest.mark.parametrize("atoms", [None, dct(20), spline(20, 8)], ids=repr)
def test_a_constraint_holds_and_helps(atoms, init):
    options = {"dictionaries": {1: atoms}, "l1_reg": 0, "init": init}
    model = quiet_fit(BURIED, 2, constraints={1: increasing}, **options)
    assert model.converged
    assert np.diff(model.factors[1], axis=0).min() >= -1e-12
    assert congruence(model, RISING) > 0.98
    if atoms is not None:
        np.testing.assert_allclose(atoms @ model.codes[1], model.factors[1], atol=1e-5)
    assert np.diff(quiet_fit(BURIED, 2, **options).factors[1], axis=0).min() < 0


def test_a_constraint_that_the_atoms_cannot_keep_is_no_convergence():
    def largest_eight(factor, step):
        return factor * (np.abs(factor) >= np.sort(np.abs(factor), axis=0)[-8])

    with pytest.warns(mdtd.ConvergenceWarning):
        mdtd.dictionary_parafac(
            BURIED,
            2,
            {1: dct(20, 6)},
            constraints={1: largest_eight},
            l1_reg=0,
            n_iter_max=150,
            random_state=0,
        )


@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_constraints_combine(loss):
    rising = [FACTORS[0], np.linspace([-0.5, 0.2], [1, 1], 20).clip(0), FACTORS[2]]
    counts = np.random.default_rng(0).poisson(full((np.full(2, 30.0), rising)))
    model = quiet_fit(
        counts, 2, loss=loss, constraints={1: [increasing, "non_negative"]}
    )
    assert np.diff(model.factors[1], axis=0).min() >= -1e-9
    assert model.factors[1].min() >= 0
    assert congruence(model, rising) > 0.97


@pytest.mark.parametrize(
    "entry", ["non_negative", constraints.NonNegative(), lambda x, _: x.clip(0)]
)
def test_non_negativity_is_one_constraint_among_others(entry):
    tensor, options = NOISY - 2, {"tol": 1e-13}
    model = quiet_fit(tensor, 2, constraints=dict.fromkeys(range(3), entry), **options)
    assert distance(model, quiet_fit(tensor, 2, non_negative=True, **options)) < 1e-4
    assert min(factor.min() for factor in model.factors) == 0


def test_a_penalty_of_ones_own_matches_the_built_in_one():
    options = {"tol": 1e-13, "refit": False}
    model = quiet_fit(NOISY, 2, constraints={1: Lasso(0.5)}, **options)
    expected = quiet_fit(NOISY, 2, {1: "identity"}, l1_reg=0.5, **options)
    assert distance(model, expected) < 1e-4 < distance(model, quiet_fit(NOISY, 2)) / 10
    assert model.report.objective[-1] == pytest.approx(expected.report.objective[-1])


class Unbounded(losses.Poisson):
    lower_bound = -np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": Bernoulli}, "instance"),
        ({"loss": Unbounded()}, "not finite"),
        ({"loss": type("Odd", (Bernoulli,), {"lower_bound": 1})()}, "lower_bound"),
        (
            {"loss": Bernoulli(), "tensor": sparse.COO.from_numpy(COUNTS)},
            "unstored zero",
        ),
        ({"constraints": {1: "positive"}}, "constraints for mode 1 must be one of"),
        ({"constraints": {1: 3}}, "must be a name"),
        ({"constraints": {1: lambda x, step: x[1:]}}, "shape"),
        ({"constraints": {1: lambda x, step: x.clip(0, 1)}}, "scale"),
        ({"constraints": {1: increasing}, "solver": "paper"}, "constraints"),
    ],
)
def test_a_faulty_loss_or_constraint_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        quiet_fit(**{"tensor": COUNTS, "rank": 2, **options})
