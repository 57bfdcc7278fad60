"""Fits under jit, vmap and automatic differentiation, beside eager fits in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tensorly as tl
import torch
from helpers import distance, full, quiet_fit, random_mask

import tensorly_mdtd as mdtd
from tensorly_mdtd import losses
from tensorly_mdtd.dictionaries import concatenate, dct, spline

SHAPE = 6, 12, 5
RNG = np.random.default_rng(0)
CLEAN = full((np.full(2, 4.0), [RNG.random((n, 2)) + 0.1 for n in SHAPE]))
TENSOR = CLEAN + 0.1 * RNG.standard_normal(SHAPE)
COUNTS = RNG.poisson(5 * CLEAN) + 1.0
DIRECTION, PROBE = RNG.standard_normal((2, *SHAPE))
MASK = random_mask(SHAPE, 0.2)
COSINES = {1: dct(12)}


class PseudoHuber(losses.Loss):
    def value(self, x, m):
        return (1 + (m - x) ** 2) ** 0.5

    def gradient(self, x, m):
        return (m - x) / self.value(x, m)

    def curvature(self, x, m):
        return 1 / self.value(x, m)


def centred(factor, step):
    return factor - factor.mean(0)


OPTIONS = {
    "plain": {},
    "svd": {"init": "svd"},
    "cosines": {"dictionaries": COSINES, "l1_reg": 0.1},
    "overcomplete": {
        "dictionaries": {1: concatenate(dct(12), np.eye(12))},
        "l1_reg": 0.1,
        "refit": False,
        "init": "random",
    },
    "gaps": {"dictionaries": {1: spline(12, 7)}, "l1_reg": 0.01, "mask": MASK},
    "non-negative": {"dictionaries": COSINES, "l1_reg": 0.05, "non_negative": True},
    "poisson": {"loss": "poisson"},
    "huber": {"loss": losses.Huber(1.0), "init": "random"},
    "paper": {"dictionaries": COSINES, "l1_reg": 0.1, "solver": "paper"},
    "own": {"loss": PseudoHuber(), "constraints": {0: centred}, "init": "random"},
    "two starts": {"init": "random", "n_init": 2},
}


def summary(model):
    """A number that depends on the weights, the factors and the codes."""
    whole = (model.to_tensor() * tl.tensor(PROBE)).sum()
    return whole + model.weights[0] + model.factors[0][0, 0] + model.codes[1][0, 0]


def case(name, **options):
    def function(tensor):
        return summary(quiet_fit(tensor, 2, **OPTIONS[name], **options))

    return function, COUNTS if name == "poisson" else TENSOR


def expected(function, tensor, step=1e-5):
    """The value in NumPy, and the slope along ``DIRECTION`` by a finite difference."""
    with tl.backend_context("numpy"):
        low, high = (function(tensor + s * DIRECTION) for s in (-step, step))
        return function(tensor), (high - low) / (2 * step)


def by_autograd(function, tensor):
    with tl.backend_context("pytorch"):
        given = torch.tensor(tensor, requires_grad=True)
        (value := function(given)).backward()
    return value.item(), np.sum(given.grad.numpy() * DIRECTION)


def by_jax(function, tensor, transform=lambda f: f):
    with tl.backend_context("jax"):
        value, slopes = transform(jax.value_and_grad(function))(jnp.asarray(tensor))
    return float(value), np.sum(np.asarray(slopes) * DIRECTION)


def check(found, wanted):
    assert found[0] == pytest.approx(wanted[0], rel=1e-6)
    assert found[1] == pytest.approx(wanted[1], rel=0.01)


@pytest.mark.parametrize(
    ("name", "n_sweeps"),
    [*((name, 20) for name in OPTIONS), ("plain", 2), ("svd", 2), ("gaps", 2)],
)
def test_pytorch_differentiates_the_start_and_every_sweep(name, n_sweeps):
    function, tensor = case(name, tol=0, n_iter_max=n_sweeps)
    check(by_autograd(function, tensor), expected(function, tensor))


@pytest.mark.parametrize("name", [n for n in OPTIONS if n != "two starts"])
def test_pytorch_differentiates_the_solution(name):
    function, tensor = case(name, tol=1e-14, n_iter_max=400)
    check(by_autograd(function, tensor), expected(function, tensor, 1e-3))


def test_pytorch_differentiates_under_learned_penalties():
    def function(tensor):
        return summary(quiet_fit(tensor, 2, COSINES))

    # The learned penalties move a little with the data, and the gradient holds them.
    found, wanted = by_autograd(function, TENSOR), expected(function, TENSOR, 1e-4)
    assert found == pytest.approx(wanted, rel=0.1)


def test_pytorch_keeps_no_more_for_more_sweeps_if_they_converge():
    def n_saved(**options):
        saved = []
        hooks = torch.autograd.graph.saved_tensors_hooks(
            lambda array: saved.append(array) or array, lambda array: array
        )
        with tl.backend_context("pytorch"), hooks:
            tensor = torch.tensor(TENSOR, requires_grad=True)
            model = quiet_fit(tensor, 2, init="random", **options)
        return model.n_iter, len(saved)

    (few, little), (many, much) = n_saved(tol=1e-3), n_saved(tol=1e-13)
    assert many > 3 * few
    assert much == little
    assert n_saved(tol=0, n_iter_max=many)[1] > 10 * much


def test_pytorch_has_second_derivatives_only_through_the_sweeps():
    def slope(tensor, **options):
        weight = quiet_fit(tensor, 1, init="random", **options).weights[0]
        (slopes,) = torch.autograd.grad(weight, tensor, create_graph=True)
        return (slopes * torch.tensor(PROBE)).sum()

    def at(step, **options):
        return slope(given + step * torch.tensor(DIRECTION), **options)

    given, sweeps = (
        torch.tensor(TENSOR, requires_grad=True),
        {"tol": 0, "n_iter_max": 3},
    )
    with tl.backend_context("pytorch"):
        at(0, **sweeps).backward()
        difference = (at(1e-5, **sweeps) - at(-1e-5, **sweeps)).item() / 2e-5
        with pytest.raises(RuntimeError, match="tol=0"):
            at(0)
    assert np.sum(given.grad.numpy() * DIRECTION) == pytest.approx(difference, rel=0.01)


def test_pytorch_differentiates_with_respect_to_the_start():
    start = [RNG.random((n, 2)) for n in SHAPE]

    def function(tensor):
        init = (
            None,
            [*map(tl.tensor, start[:2]), tl.tensor(start[2]) + tensor[0, :5, :2]],
        )
        options = {"init": init, "tol": 0, "n_iter_max": 2, "l1_reg": 0}
        return summary(quiet_fit(tl.tensor(TENSOR), 2, COSINES, **options))

    check(by_autograd(function, 0 * TENSOR), expected(function, 0 * TENSOR))


def test_jax_differentiates_a_compiled_fit():
    function, tensor = case("cosines", tol=0, n_iter_max=6, refit=False)
    check(by_jax(function, tensor, jax.jit), expected(function, tensor))


def test_jax_differentiates_the_solution():
    function, tensor = case("plain", tol=1e-14, init="random")
    check(by_jax(function, tensor), expected(function, tensor, 1e-3))


@pytest.mark.parametrize("name", ["overcomplete", "poisson", "own", "two starts"])
def test_jax_compiles_a_whole_fit(name):
    function, tensor = case(name, tol=0, n_iter_max=12)
    with tl.backend_context("jax"):
        found = jax.jit(function)(jnp.asarray(tensor))
    assert found == pytest.approx(function(tensor), rel=1e-8)


def test_jax_keeps_float32_in_a_trace():
    def function(tensor, mask):
        options = {"l1_reg": 0.1, "init": "random", "refit": False, "mask": mask}
        return quiet_fit(tensor, 2, COSINES, tol=0, n_iter_max=4, **options).weights

    with tl.backend_context("jax"):
        shapes = jax.eval_shape(function, jnp.asarray(TENSOR, "f4"), jnp.asarray(MASK))
    assert (shapes.shape, shapes.dtype) == ((2,), np.float32)


def test_jax_maps_a_damped_fit_over_tensors_and_masks():
    # The loss of this tensor has no minimum at rank 2.
    one, other = RNG.standard_normal((2, 3, 6))
    parts = [[other[m] if m == k else one[m] for m in range(3)] for k in range(3)]
    tensor = sum(np.einsum("i,j,k->ijk", *part) for part in parts)
    tensors = tensor + 0.02 * RNG.standard_normal((2, *tensor.shape))
    masks = random_mask(tensors.shape, 0.1)

    def function(tensor, mask):
        model = quiet_fit(tensor, 2, mask=mask, init="random", tol=0, n_iter_max=60)
        return model.to_tensor(), model.report.damping, model.report.errors[-1]

    with tl.backend_context("jax"):
        found = jax.vmap(function)(jnp.asarray(tensors), jnp.asarray(masks))
    wanted = list(zip(*map(function, tensors, masks), strict=True))
    assert max(wanted[1]) > 0
    for ours, theirs in zip(found, wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)


def test_jax_gives_nan_for_a_gap_that_no_mask_declares():
    def function(tensor):
        return quiet_fit(tensor, 2, init="random", tol=0, n_iter_max=2).factors

    with tl.backend_context("jax"):
        factors = jax.jit(function)(jnp.where(MASK, TENSOR, jnp.nan))
    assert all(np.isnan(factor).all() for factor in factors)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"tol": 1e-8}, "tol"),
        ({"dictionaries": COSINES}, "l1_reg"),
        ({"dictionaries": COSINES, "l1_reg": "cv"}, "l1_reg"),
        ({"dictionaries": "auto", "l1_reg": 0}, "dictionaries"),
        ({"loss": "huber"}, "loss"),
        ({"callback": print}, "callback"),
    ],
)
def test_jax_names_the_option_that_cannot_be_traced(options, name):
    function = jax.jit(lambda x: quiet_fit(x, 2, **{"tol": 0, **options}).weights)
    with tl.backend_context("jax"), pytest.raises(ValueError, match=f"but {name}"):
        function(jnp.asarray(TENSOR))


ENDS = {
    "l1_reg": lambda x: quiet(TENSOR, 2, COSINES, l1_reg=x[0, 0, 0]),
    "weight_reg": lambda x: quiet(TENSOR, 2, weight_reg=x[0, 0, 0]),
    "the dictionary": lambda x: quiet(TENSOR, 2, {1: x[0]}),
    "init": lambda x: quiet(
        TENSOR, 2, init=(None, [x[:, 0, :2], x[0, :, :2], x[0, :2].T]), fixed_modes=0
    ),
    "tensor": lambda x: mdtd.estimate_rank(x, [1, 2], method="bic", n_iter_max=5),
}


def quiet(*args, **options):
    return mdtd.dictionary_parafac(*args, **options, random_state=0)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ENDS)
def test_nothing_is_detached_in_silence(name):
    with tl.backend_context("pytorch"), pytest.warns(match=f"No gradient.* {name}"):
        ENDS[name](torch.tensor(TENSOR, requires_grad=True))
    with tl.backend_context("jax"), pytest.raises(TypeError, match=f"{name}.* cannot"):
        jax.grad(ENDS[name])(jnp.asarray(TENSOR))


def test_a_pytorch_tensor_that_leaves_its_backend_says_so():
    tensor = torch.tensor(TENSOR, requires_grad=True)
    with pytest.warns(match="No gradient flows to tensor"):
        model = quiet(tensor, 2)
    assert distance(model, quiet(TENSOR, 2)) < 1e-9
    with tl.backend_context("pytorch"), torch.no_grad():
        assert not quiet(tensor, 2).weights.requires_grad


def scoring(name, mask=None):
    options = OPTIONS[name] | {"random_state": 0}
    tensor = COUNTS if name == "poisson" else TENSOR
    fitted = quiet_fit(tensor, 2, **options)

    def function(slices):
        parts = tl.tensor(fitted.weights), [tl.tensor(c) for c in fitted.codes]
        model = mdtd.DictionaryCPTensor(
            *parts, fitted.dictionaries, report=fitted.report
        )
        estimator = mdtd.MDTD.from_model(model)
        rebuilt = estimator.inverse_transform(estimator.transform(slices, mask=mask))
        return (rebuilt * tl.tensor(PROBE)).sum()

    return function, tensor + 0.3


@pytest.mark.parametrize("mask", [None, MASK], ids=["complete", "gaps"])
@pytest.mark.parametrize("name", ["cosines", "non-negative", "poisson", "huber"])
def test_pytorch_differentiates_transform(name, mask):
    function, slices = scoring(name, mask)
    check(by_autograd(function, slices), expected(function, slices, 1e-2))


@pytest.mark.parametrize("options", [{}, {"non_negative": True}], ids=str)
def test_pytorch_differentiates_scores_with_respect_to_the_fitted_tensor(options):
    def function(tensor):
        estimator = mdtd.MDTD(2, tol=1e-14, random_state=0, **options).fit(tensor)
        estimator = mdtd.MDTD.from_model(estimator.decomposition_)
        return estimator.transform(tl.tensor(CLEAN))[:, 0].sum()

    check(by_autograd(function, TENSOR), expected(function, TENSOR, 1e-2))


def test_jax_compiles_and_differentiates_transform():
    fitted = quiet_fit(TENSOR, 2)

    def function(slices):
        return mdtd.MDTD.from_model(fitted).transform(slices, mask=MASK)[:, 0].sum()

    check(by_jax(function, TENSOR, jax.jit), expected(function, TENSOR))
