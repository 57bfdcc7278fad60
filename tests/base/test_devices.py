"""Devices, narrow numbers and the settings of PyTorch and JAX. No GPU is used."""

import contextlib

import dask.array as da
import jax
import numpy as np
import pytest
import sparse
import tensorly as tl
import torch
from helpers import distance, full, planted, quiet_fit, random_mask, to_numpy
from tensorly.backend.numpy_backend import NumpyBackend

import tensorly_mdtd as mdtd
from tensorly_mdtd._backend.arrays import full_precision
from tensorly_mdtd.datasets import make_synthetic
from tensorly_mdtd.dictionaries import Dictionary, dct, spline

DATA = planted(noise=0.01)
SINGLE = DATA.tensor.astype(np.float32)
MASK = random_mask(DATA.tensor.shape, 0.2)
CELLS = np.array([[0, 11], [3, 5], [7, 1]])


def fit(tensor, **options):
    return quiet_fit(tensor, 3, DATA.dictionaries, **options)


def parts(model):
    return [model.weights, *model.factors, *model.codes, model.values_at(CELLS)]


@pytest.fixture
def on_pytorch():
    with tl.backend_context("pytorch"):
        yield


@pytest.fixture
def on_jax():
    with tl.backend_context("jax"):
        yield


def estimator_of(model):
    estimator = mdtd.MDTD(3)
    estimator.decomposition_ = model
    return estimator


# Each takes a tensor and a model of it, and returns numbers.
QUICK = {"rank": 2, "n_init": 1, "n_iter_max": 3, "local": False, "random_state": 0}
ENTRY_POINTS = {
    "fit": lambda x, m: full(fit(x, n_iter_max=3, tol=0)),
    "transform": lambda x, m: estimator_of(m).transform(x),
    "residual_scores": lambda x, m: estimator_of(m).residual_scores(x),
    "penalty_path": lambda x, m: full(
        mdtd.penalty_path(x, 2, DATA.dictionaries, l1_regs=2, random_state=0)[-1]
    ),
    "estimate_rank": lambda x, m: full(
        mdtd.estimate_rank(x, [3], n_iter_max=30, random_state=0).model
    ),
    "core_consistency": lambda x, m: mdtd.core_consistency(m, x),
    "find_outliers": lambda x, m: mdtd.find_outliers(m, x, threshold=1e-3),
    "impute": lambda x, m: mdtd.impute(x, mask=MASK, **QUICK),
    "imputer": lambda x, m: (
        mdtd.MDTDImputer(**QUICK).fit(x[:-3]).transform(x[-3:], MASK[-3:])
    ),
    "values_at": lambda x, m: m.values_at(CELLS),
    "atoms": lambda x, m: m.dictionaries[1] @ m.codes[1],
    "to_tensor": lambda x, m: m.to_tensor(),
    "constructor": lambda x, m: full(type(m)(m.weights, m.codes, m.dictionaries)),
    "make_synthetic": lambda x, m: (
        make_synthetic((50, 30, 20), 2, random_state=0).tensor
    ),
}


@contextlib.contextmanager
def unsupported_backend():
    stand_in = NumpyBackend()
    stand_in.backend_name, stand_in.tensor = "tensorflow", lambda values: object()
    with tl.backend_context(stand_in):
        yield


@pytest.mark.parametrize("name", [*ENTRY_POINTS, "save", "load"])
def test_an_unsupported_backend_is_named(name, tmp_path):
    model, path = fit(SINGLE), tmp_path / "model.npz"
    mdtd.save(path, model)
    calls = ENTRY_POINTS | {
        "save": lambda x, m: mdtd.save(path, m),
        "load": lambda x, m: mdtd.load(path),
    }
    refusal = pytest.raises(
        NotImplementedError, match="TensorLy's 'tensorflow' backend"
    )
    with unsupported_backend(), refusal:
        calls[name](SINGLE, model)


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_autocast_and_the_default_device_change_nothing(on_pytorch, name):
    tensor = torch.tensor(SINGLE)
    model = fit(tensor)
    expected = to_numpy(ENTRY_POINTS[name](tensor, model))
    with torch.autocast("cpu", torch.bfloat16), torch.device("meta"):
        found = ENTRY_POINTS[name](tensor, model)
        assert torch.is_autocast_enabled("cpu")
    np.testing.assert_allclose(to_numpy(found), expected, 1e-5, 1e-6, strict=True)


def test_a_model_is_precise_when_its_backend_is_not_active(on_pytorch):
    model = fit(SINGLE)
    with tl.backend_context("numpy"), torch.autocast("cpu", torch.bfloat16):
        assert distance(model.values_at(CELLS), full(model)[tuple(CELLS)]) < 1e-5


@pytest.mark.parametrize("store", [sparse.COO.from_numpy, da.from_array])
def test_data_of_no_device_is_fitted_on_the_host(on_pytorch, store):
    with torch.device("meta"):
        model = fit(store(DATA.tensor), mask=MASK)
    assert {part.device.type for part in parts(model)} == {"cpu"}
    assert distance(model, DATA.tensor) < 0.012


def product_precisions():
    engines = torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
    return engines, [engine.fp32_precision for engine in engines]


@pytest.mark.parametrize(
    "lower",
    [
        lambda: torch.set_float32_matmul_precision("medium"),
        lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
        lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
        lambda: setattr(torch.backends, "fp32_precision", "tf32"),
    ],
)
def test_pytorch_multiplies_in_full_and_gets_its_settings_back(on_pytorch, lower):
    engines, original = product_precisions()

    @full_precision
    def interrupted():
        full_precision(lambda: None)()
        assert product_precisions()[1][1:] == ["ieee", "ieee"]
        raise TimeoutError

    try:
        lower()
        lowered = product_precisions()[1]
        with pytest.raises(TimeoutError):
            interrupted()
        assert product_precisions()[1] == lowered != original
    finally:
        torch.set_float32_matmul_precision("highest")
        for engine, precision in zip(engines, original, strict=True):
            engine.fp32_precision = precision


def apple_gpu():
    """Make every device lack what MPS lacks."""

    class Lacking(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if "eigh" in function.__name__:
                raise NotImplementedError("eigh is not implemented for MPS")
            result = function(*args, **(kwargs or {}))
            if getattr(result, "dtype", None) in (torch.float64, torch.complex128):
                raise TypeError("MPS has no float64")
            return result

    return Lacking()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"mask": MASK},
        {"loss": "huber"},
        {"loss": "poisson"},
        {"non_negative": True},
        {"solver": "paper", "n_iter_max": 50},
    ],
    ids=" ".join,
)
def test_integers_on_a_device_with_no_float64_and_no_eigh(on_pytorch, options):
    rates = full(([100], [np.linspace(1, 2, n)[:, None] for n in MASK.shape]))
    counts, atoms = (
        torch.tensor(rates.round().astype(int)),
        [None, dct(24), spline(8, 5)],
    )
    with apple_gpu():
        model = quiet_fit(counts, 1, atoms, l1_reg=0.01, **options)
    assert {part.dtype for part in parts(model)} == {torch.float32}
    assert distance(model, rates) < 0.002


@pytest.mark.parametrize("name", ["float8_e4m3fn", "float8_e5m2", "bfloat16"])
@pytest.mark.parametrize("library", ["torch", "jax"])
def test_narrow_floats_as_tensor_mask_and_atoms(backend, library, name):
    def narrow(array):
        if library == "torch":
            return torch.tensor(array).to(getattr(torch, name))
        return jax.numpy.asarray(array, getattr(jax.numpy, name))

    exact = np.outer([1.0, 2, 4], [1, 0.5, 3])  # every such type holds these
    mask, atoms = narrow(1 - np.eye(3)[::-1] * [1, 0, 0]), narrow(exact[:1].T)
    np.testing.assert_array_equal(Dictionary(atoms).matrix, exact[:1].T)
    model = quiet_fit(narrow(exact), 1, [None, atoms], mask=mask, l1_reg=0)
    assert to_numpy(model.weights).dtype == np.float32
    assert distance(model, exact) < 1e-3


@pytest.mark.parametrize(
    "fields",
    [
        [("value", "f8"), ("seen", "?")],
        [("seen", "?"), ("value", "f4")],
        [("seen", "i2"), ("value", ">f8")],
    ],
)
def test_fields_of_a_record_array(on_pytorch, fields):
    records = np.zeros(MASK.shape, fields)
    records["value"], records["seen"] = DATA.tensor, MASK
    model = fit(records["value"], mask=records["seen"])
    assert distance(model, fit(records["value"].copy(), mask=MASK)) < 1e-5


SMALL = np.outer([1.0, 2, 3, 4], [2, 1, 0, 1, 2, 4])


def spread(axis_type):
    kinds = (getattr(jax.sharding.AxisType, axis_type),)
    mesh = jax.make_mesh((2,), ("rows",), kinds, devices=jax.devices("cpu")[:2])
    return jax.device_put(SMALL, jax.NamedSharding(mesh, jax.P("rows")))


def made_on(device):
    with jax.default_device(device):
        return jax.numpy.asarray(SMALL)


@pytest.mark.parametrize(
    ("place", "device"),
    [
        (lambda: jax.device_put(SMALL, jax.devices("cpu")[1]), 1),
        (lambda: made_on(jax.devices("cpu")[1]), 1),
        (lambda: spread("Explicit"), 0),
        (lambda: spread("Auto"), 0),
    ],
    ids=["committed", "uncommitted", "explicit mesh", "auto mesh"],
)
def test_a_jax_model_lies_on_the_tensors_device(on_jax, place, device):
    tensor, mask = place(), np.arange(24).reshape(4, 6) != 7
    estimator = mdtd.MDTD(1, [None, dct(6)], l1_reg=0, mask=mask, random_state=0)
    model = estimator.fit_transform(tensor)
    arrays = [model.weights, *model.factors, *model.codes, model.values_at([[0], [1]])]
    arrays.append(estimator.transform(tensor, mask=mask))
    assert [array.devices() for array in arrays] == [{jax.devices("cpu")[device]}] * 7
    assert distance(model, SMALL) < 1e-4


def test_a_fit_inside_a_mesh(on_jax):
    tensor = spread("Explicit")
    with jax.set_mesh(tensor.sharding.mesh):
        values = quiet_fit(tensor, 1).to_tensor()
        assert jax.sharding.get_abstract_mesh().axis_names == ("rows",)
    assert distance(values, SMALL) < 1e-6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("store", [np.asarray, sparse.COO.from_numpy, da.from_array])
def test_jax_without_float64_knows_its_precision(on_jax, store):
    tensor = SMALL + 1e-3 * np.random.default_rng(0).standard_normal(SMALL.shape)
    with jax.enable_x64(False):
        model = mdtd.dictionary_parafac(store(tensor), 1, random_state=0)
    assert model.weights.dtype == np.float32
    assert model.report.errors[-1] == pytest.approx(distance(model, tensor), rel=0.01)


def test_jax_multiplies_in_full_under_any_of_its_settings(on_jax):
    seen = set()

    def note(model, error):
        seen.add(jax.config.jax_default_matmul_precision)

    with (
        jax.default_matmul_precision("tensorfloat32"),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        model = quiet_fit(SMALL, 1, callback=note)
        assert jax.config.jax_default_matmul_precision == "tensorfloat32"
    assert seen == {"highest"}
    assert distance(model, SMALL) < 1e-6


def test_a_models_values_can_be_traced(on_jax):
    def corner(code):
        model = mdtd.DictionaryCPTensor(jax.numpy.ones(1), [code, code], [None, None])
        return model.values_at([[0], [1]])[0]

    slope = jax.jit(jax.grad(corner))(jax.numpy.array([[2.0], [3.0]]))
    np.testing.assert_allclose(slope, [[3], [2]])
