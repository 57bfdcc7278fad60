"""One solver on every backend, and results that work with TensorLy."""

import os
import subprocess
import sys

import array_api_strict
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sparse
import tensorly as tl
import tlviz
import torch
from array_api_compat import array_namespace
from helpers import (
    distance,
    full,
    on_backend,
    planted,
    quiet_fit,
    random_mask,
    to_numpy,
)
from tensorly.backend.numpy_backend import NumpyBackend
from tensorly.cp_tensor import CPTensor, cp_flip_sign, cp_permute_factors
from tensorly.decomposition import parafac

from tensorly_mdtd import (
    MDTD,
    DictionaryCPTensor,
    core_consistency,
    estimate_rank,
    impute,
)
from tensorly_mdtd.dictionaries import dct, fourier, spline, wavelet
from tensorly_mdtd.losses import Huber

DATA = planted(noise=0.01)
MASK = random_mask(DATA.tensor.shape, 0.3)


def fit(tensor=DATA.tensor, **options):
    return quiet_fit(tensor, 3, DATA.dictionaries, **options)


def on_numpy(function, *args, **options):
    with tl.backend_context("numpy"):
        return function(*args, **options)


def parts(model):
    return [model.weights, *model.factors, *model.codes]


class StrictBackend(NumpyBackend, backend_name="array_api_strict"):
    """The standard and nothing more, as TensorLy would offer it."""

    tensor = staticmethod(array_api_strict.asarray)
    shape = staticmethod(lambda array: array.shape)
    ndim = staticmethod(lambda array: array.ndim)


STRICT = StrictBackend()
COUNTS = np.random.default_rng(0).poisson(40 * np.abs(DATA.tensor)).astype(float)
CASES = {
    "complete": {},
    "exact": {"mask": MASK, "l1_reg": 0.01, "refit": False, "init": "random"},
    "fill": {"mask": MASK, "gaps": "fill", "init": "svd"},
    "paper": {"mask": MASK, "solver": "paper", "init": "random", "n_iter_max": 30},
    "huber": {"loss": "huber", "l1_reg": 0, "init": "random", "n_iter_max": 10},
    "poisson": {"tensor": COUNTS, "loss": "poisson", "l1_reg": 0, "n_iter_max": 10},
    "non-negative": {"tensor": COUNTS, "non_negative": True, "n_iter_max": 10},
}


@pytest.mark.parametrize(
    ("name", "case"),
    [(name, case) for name in ("pytorch", "array_api_strict") for case in CASES]
    + [("jax", case) for case in ("complete", "exact", "paper", "huber", "poisson")],
)
def test_one_seed_gives_one_model_on_every_backend(name, case):
    options = {"tensor": DATA.tensor, **CASES[case]}
    expected = fit(**options)
    with tl.backend_context(STRICT if name == "array_api_strict" else name):
        tensor = tl.tensor(options.pop("tensor"))
        model = fit(tensor, **options)
    assert {type(tensor)} == set(map(type, parts(model)))
    for found, wanted in zip(parts(model), parts(expected), strict=True):
        np.testing.assert_allclose(to_numpy(found), wanted, atol=1e-6)
    assert (model.nnz, model.n_iter) == (expected.nnz, expected.n_iter)


@pytest.mark.parametrize("name", ["pytorch", "jax", "array_api_strict"])
def test_a_sweep_computes_with_the_backends_own_arrays(name):
    libraries = set()

    def prox(factor, step):
        libraries.add(array_namespace(factor))
        return factor

    with tl.backend_context(STRICT if name == "array_api_strict" else name):
        tensor = tl.tensor(np.outer([1.0, 2, 3], [2, 1]))
        quiet_fit(tensor, 1, constraints={0: prox}, init="random", n_iter_max=1)
    assert array_namespace(tensor) in libraries


def test_the_standard_suffices_for_a_tensor_that_is_read_in_tiles():
    tensor = np.random.default_rng(0).random((130, 130, 130))
    tensor[::3, ::2, ::5] = np.nan
    options = {"init": "random", "loss": Huber(0.2), "n_iter_max": 1}
    expected = quiet_fit(tensor, 1, **options)
    with tl.backend_context(STRICT):
        model = quiet_fit(tensor, 1, **options)
    for found, wanted in zip(parts(model), parts(expected), strict=True):
        np.testing.assert_allclose(to_numpy(found), wanted, atol=1e-6)


@pytest.mark.parametrize("atoms", [dct, fourier, wavelet, lambda n: spline(n, 400)])
def test_the_standard_suffices_for_fast_transforms(atoms):
    tensor = np.random.default_rng(0).standard_normal((3, 1024, 4)).cumsum(axis=1)
    options = {"mask": random_mask(tensor.shape, 0.1), "l1_reg": 1, "n_iter_max": 3}
    expected = quiet_fit(tensor, 2, {1: atoms(1024)}, init="random", **options)
    with tl.backend_context(STRICT):
        model = quiet_fit(tensor, 2, {1: atoms(1024)}, init="random", **options)
    for found, wanted in zip(parts(model), parts(expected), strict=True):
        np.testing.assert_allclose(to_numpy(found), wanted, atol=1e-6)


def test_jax_compiles_once_for_a_shape_and_keeps_the_arrays(monkeypatch):
    events, fetched = [], []

    def listen(event, seconds, **_):
        events.append(event)

    def run(seed, n_sweeps):
        tensor = planted(noise=0.1).tensor * (1 + seed)
        mask = random_mask(tensor.shape, 0.1 + seed / 10, seed)
        options = {"init": "random", "l1_reg": 0.1 + seed, "tol": 0, "refit": False}
        fit(jnp.asarray(tensor), mask=mask, n_iter_max=n_sweeps, **options)

    with tl.backend_context("jax"):
        run(0, 20)
        get = jax.device_get
        monkeypatch.setattr(jax, "device_get", lambda x: fetched.append(x) or get(x))
        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            run(1, 30)
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in events if "compile" in event]
    assert len(fetched) >= 30
    assert max(leaf.size for leaf in jax.tree.leaves(fetched)) <= 3 * 7


@pytest.mark.parametrize("mask", [None, MASK], ids=["complete", "masked"])
def test_float32_stays_float32(backend, mask):
    tensor = on_backend(DATA.tensor.astype(np.float32))
    model = fit(tensor, mask=mask)
    assert {part.dtype for part in parts(model)} == {tensor.dtype}
    assert model.converged
    assert distance(model, planted().tensor) < 0.005
    product = model.dictionaries[1] @ model.codes[1]
    np.testing.assert_allclose(to_numpy(product), to_numpy(model.factors[1]), atol=1e-6)


@pytest.mark.parametrize(
    "convert", [np.asarray, torch.tensor, jnp.asarray, sparse.COO.from_numpy]
)
def test_arrays_of_other_backends_are_converted(backend, convert):
    with tl.backend_context("jax"):  # turns on JAX's 64-bit floats
        tensor, mask = convert(DATA.tensor), convert(MASK)
    model = fit(tensor, mask=mask)
    assert tl.get_backend() == backend
    assert tl.is_tensor(model.weights)
    assert distance(model, on_numpy(fit, mask=MASK)) < 1e-6


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", ["numpy", "pytorch"])
def test_half_precision_is_fitted_in_float32(name, dtype):
    with tl.backend_context(name):
        model = fit(torch.tensor(DATA.tensor).to(dtype))
    assert to_numpy(model.weights).dtype == np.float32
    assert distance(model, DATA.tensor) < 0.02


@pytest.mark.parametrize("name", ["pytorch", "jax"])
def test_the_environment_variable_chooses_the_backend(name):
    pytest.importorskip(name.removeprefix("py"))
    program = (
        "import numpy as np, tensorly as tl, tensorly_mdtd as m;"
        "model = m.dictionary_parafac(np.full((2, 2), 3.0), 1, init='random');"
        "weight = model.weights[0];"
        "print(tl.get_backend(), tl.is_tensor(weight), round(float(weight), 9))"
    )
    environment = {**os.environ, "TENSORLY_BACKEND": name}
    output = subprocess.check_output(
        [sys.executable, "-c", program], env=environment, text=True
    )
    assert output.split() == [name, "True", "6.0"]


def test_atoms_combine_integer_codes(backend):
    atoms = DATA.dictionaries[0]
    codes = np.arange(atoms.n_atoms)
    assert distance(atoms @ tl.tensor(codes), atoms.matrix @ codes) < 1e-12


def test_tasks_run_on_every_backend(backend):
    tensor = on_backend(np.where(MASK, DATA.tensor, np.nan))
    filled = impute(tensor, DATA.dictionaries, rank=3, n_init=1, random_state=0)
    assert tl.is_tensor(filled)
    assert distance(filled, DATA.tensor) < 0.012
    ranks = [3] if backend == "jax" else [2, 3, 4]  # JAX would compile for each
    options = {"n_iter_max": 30, "random_state": 0}
    found = estimate_rank(tensor, ranks, DATA.dictionaries, **options)
    assert found.rank == 3
    assert core_consistency(found.model, tensor) > 99
    mdtd = MDTD(3, DATA.dictionaries, random_state=0).fit(tensor)
    rows = mdtd.transform(tensor)
    assert tl.is_tensor(rows)
    assert distance(rows, mdtd.decomposition_.factors[0]) < 0.01


def test_results_work_with_tensorlys_utilities(backend):
    tensor = on_backend(DATA.tensor)
    model = fit(tensor)
    assert isinstance(model, CPTensor)
    assert distance(tl.cp_to_tensor(model), model) < 1e-12
    assert distance(tl.cp_normalize(model), model) < 1e-12
    truth = CPTensor((None, [on_backend(factor) for factor in DATA.factors]))
    assert tl.metrics.congruence_coefficient(truth.factors, model.factors)[0] > 0.999
    assert distance(cp_permute_factors(model, model)[0], model) < 1e-12
    assert distance(parafac(tensor, 3, init=model, n_iter_max=2), tensor) < 0.01
    assert model.nnz == 27
    cells = np.indices(model.shape).reshape(3, -1)
    assert distance(model.values_at(cells), full(model).ravel()) < 1e-12


def test_results_work_with_tlviz():
    halves = [quiet_fit(DATA.tensor[start::2], 3) for start in (0, 1)]
    assert (
        tlviz.factor_tools.factor_match_score(
            *halves, skip_mode=0, consider_weights=False
        )
        > 0.99
    )


def rescale_entries(model):
    model.factors[1] *= 2


@pytest.mark.parametrize(
    "edit", [lambda m: m.normalize(), cp_flip_sign, rescale_entries]
)
def test_codes_follow_changes_of_scale_in_place(edit):
    model = DictionaryCPTensor(
        np.ones(3), [-3 * code for code in DATA.codes], DATA.dictionaries
    )
    before = [factor.copy() for factor in model.factors]
    edit(model)
    assert any(
        not np.allclose(a, b) for a, b in zip(before, model.factors, strict=True)
    )
    for atoms, code, factor in zip(
        model.dictionaries, model.codes, model.factors, strict=True
    ):
        np.testing.assert_allclose(atoms @ code, factor, atol=1e-12)


@pytest.mark.parametrize("operand", [np.ones((24, 24)), np.ones((5, 24)), np.ones(24)])
def test_codes_refuse_to_go_stale(operand):
    model = fit()
    tl.cp_mode_dot(model, operand, 1)
    with pytest.raises(ValueError, match="changed in place"):
        _ = model.codes
    assert "factors edited" in repr(model)
    if operand.shape == (24, 24):
        assert distance(fit(init=model, n_iter_max=0), model) < 1e-9
