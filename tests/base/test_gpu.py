"""Each feature on a CUDA GPU, beside NumPy. A backend that has none is skipped."""

import functools

import numpy as np
import pytest
import sparse
import tensorly as tl
from array_api_compat import device
from helpers import distance, full, planted, quiet_fit, random_mask, to_numpy

import tensorly_mdtd as mdtd
from tensorly_mdtd.constraints import Known, TotalVariation
from tensorly_mdtd.datasets import make_synthetic
from tensorly_mdtd.dictionaries import dct, fourier, spline, wavelet

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DATA, RNG = planted(noise=0.01), np.random.default_rng(0)
MASK = random_mask(DATA.tensor.shape, 0.3)
COUNTS = RNG.poisson(40 * np.abs(DATA.tensor)).astype(float)
CELLS = np.array([[0, 11], [3, 5], [7, 1]])


@functools.cache
def mover(backend):
    """A function that puts an array on the backend's first GPU, if it has one."""
    try:
        library = __import__(backend.removeprefix("py"))
        if backend == "jax":
            return functools.partial(
                library.device_put, device=library.devices("gpu")[0]
            )
        options = {"device": "cuda"} if backend == "pytorch" else {}
        library.zeros(1, **options)
    except (ImportError, RuntimeError, AssertionError):  # as each library has it
        return None
    return functools.partial(library.asarray, **options)


@pytest.fixture(params=["pytorch", "jax", "cupy"])
def to_gpu(request):
    if (move := mover(request.param)) is None:
        pytest.skip(f"needs {request.param} and a GPU")
    with tl.backend_context(request.param):
        yield move


def check(task, to_gpu, tolerance=1e-6):
    """Run a task that takes a mover and gives arrays, on the GPU and in NumPy."""
    with tl.backend_context("numpy"):
        expected = task(np.asarray)
    given = to_gpu(np.zeros(1))
    for found, wanted in zip(task(to_gpu), expected, strict=True):
        assert (type(found), device(found)) == (type(given), device(given))
        limit = tolerance * np.abs(wanted).max()
        np.testing.assert_allclose(to_numpy(found), wanted, 0, limit, strict=True)


def parts(model):
    return [model.weights, *model.factors, *model.codes]


def fitting(tensor=DATA.tensor, dictionaries=DATA.dictionaries, rank=3, **options):
    def task(move):
        moved = {k: move(v) for k, v in options.items() if isinstance(v, np.ndarray)}
        return parts(quiet_fit(move(tensor), rank, dictionaries, **options | moved))

    return task


SHORT = {"n_iter_max": 10, "init": "random"}
PLAIN = {"dictionaries": None, **SHORT}
FITS = {
    "default": fitting(),
    "plain": fitting(dictionaries=None),
    "auto": fitting(dictionaries="auto", n_iter_max=10),
    "nan": fitting(np.where(MASK, DATA.tensor, np.nan)),
    "exact": fitting(mask=MASK, l1_reg=0.01, refit=False, init="random"),
    "fill": fitting(mask=MASK, gaps="fill", init="svd"),
    "paper": fitting(mask=MASK, solver="paper", **SHORT),
    "starts": fitting(n_init=4, **SHORT),
    "cv": fitting(l1_reg="cv", n_iter_max=10),
    "integers": fitting(COUNTS.astype(int), **SHORT),
    "transposed": fitting(np.asfortranarray(DATA.tensor)),
    "huber": fitting(loss="huber", l1_reg=0, **SHORT),
    "poisson": fitting(COUNTS, loss="poisson", l1_reg=0, n_iter_max=10),
    "bernoulli": fitting(COUNTS > 2, loss="bernoulli", **PLAIN),
    "gamma": fitting(COUNTS + 1, loss="gamma", **PLAIN),
    "negative binomial": fitting(COUNTS, loss="negative_binomial", **PLAIN),
    "weights": fitting(cell_weights=RNG.uniform(1, 2, MASK.shape), **SHORT),
    "non-negative": fitting(COUNTS, non_negative=True, n_iter_max=10),
    "unimodal": fitting(COUNTS, constraints={1: "unimodal"}, **PLAIN),
    "orthogonal": fitting(constraints={0: "orthogonal"}, **PLAIN),
    "steps": fitting(constraints={1: TotalVariation(0.01)}, **PLAIN),
    "known": fitting(constraints={2: Known(DATA.factors[2][:, 0])}, **PLAIN),
    "symmetric": fitting(COUNTS[:, :12], symmetric=(0, 1), **PLAIN),
}


@pytest.mark.parametrize("name", FITS)
def test_one_seed_gives_numpys_model(to_gpu, name):
    check(FITS[name], to_gpu)


@pytest.mark.parametrize("atoms", [dct, fourier, wavelet, lambda n: spline(n, 400)])
def test_fast_transforms(to_gpu, atoms):
    tensor = np.random.default_rng(0).standard_normal((3, 4096, 4)).cumsum(axis=1)
    options = {"mask": random_mask(tensor.shape, 0.1), "l1_reg": 1, "n_iter_max": 3}
    check(fitting(tensor, {1: atoms(4096)}, 2, init="random", **options), to_gpu)


@pytest.mark.parametrize("loss", ["squared", "huber", "poisson"])
@pytest.mark.parametrize("hidden", [0, 0.3])
def test_a_tensor_of_several_tiles(to_gpu, loss, hidden):
    rng = np.random.default_rng(0)
    rates = full((np.ones(2), [rng.random((n, 2)) for n in (250, 260, 270)]))
    tensor = np.where(random_mask(rates.shape, hidden), rng.poisson(9 * rates), np.nan)
    check(fitting(tensor, None, 2, loss=loss, init="random", n_iter_max=3), to_gpu)


@pytest.mark.parametrize("mask", [None, MASK], ids=["complete", "masked"])
def test_float32_keeps_its_digits(to_gpu, mask):
    def task(move):
        tensor = move(DATA.tensor.astype("f4"))
        return [quiet_fit(tensor, 3, mask=mask, tol=0, n_iter_max=200).to_tensor()]

    check(task, to_gpu, 2e-5)  # TF32 would be 1e-3 off


def estimator(tensor):
    mdtd_ = mdtd.MDTD(3, DATA.dictionaries, random_state=0).fit(tensor)
    scores = mdtd_.transform(tensor)
    cells = mdtd_.decomposition_.values_at(CELLS)
    return [scores, mdtd_.inverse_transform(scores), cells]


def imputer(tensor):
    fitted = mdtd.MDTDImputer(rank=3, n_init=1, random_state=0).fit(tensor[:-3])
    return [fitted.transform(tensor[-3:], MASK[-3:])]


def scaler(tensor):
    fitted = mdtd.Scaler(center=0, scale=1)
    return [scaled := fitted.fit_transform(tensor), fitted.inverse_transform(scaled)]


def restarted(tensor):
    return parts(quiet_fit(tensor, 3, init=quiet_fit(tensor, 3), fixed_modes=[0]))


SEEDED = {"n_iter_max": 30, "random_state": 0}
TASKS = {
    "estimator": estimator,
    "imputer": imputer,
    "scaler": scaler,
    "restarted": restarted,
    "impute": lambda x: [mdtd.impute(x, mask=MASK, rank=3, n_init=1, random_state=0)],
    "estimate_rank": lambda x: parts(mdtd.estimate_rank(x, [3, 4], **SEEDED).model),
    "penalty_path": lambda x: parts(
        mdtd.penalty_path(x, 3, DATA.dictionaries, l1_regs=3, **SEEDED)[-1]
    ),
}


@pytest.mark.parametrize("name", TASKS)
def test_tasks_give_numpys_arrays_on_the_gpu(to_gpu, name):
    check(lambda move: TASKS[name](move(DATA.tensor)), to_gpu, 1e-5)


@pytest.mark.parametrize(
    "diagnose",
    [
        lambda m, x: mdtd.core_consistency(m, x),
        lambda m, x: mdtd.find_outliers(m, x),
        lambda m, x: mdtd.find_outliers(m, x, threshold=1e-3),
        lambda m, x: [part.weight for part in m.summary()],
        lambda m, x: mdtd.factor_frame(m, 1).to_numpy(),
        lambda m, x: mdtd.validate(x, 3, random_state=0).halves,
        lambda m, x: mdtd.bootstrap(m, x, n_resamples=20, random_state=0).factors[1],
    ],
    ids=["core", "outliers", "threshold", "summary", "frame", "validate", "bootstrap"],
)
def test_diagnostics_agree_with_numpys(to_gpu, diagnose):
    def task(tensor):
        return to_numpy(diagnose(quiet_fit(tensor, 3, DATA.dictionaries), tensor))

    with tl.backend_context("numpy"):
        expected = task(DATA.tensor)
    np.testing.assert_allclose(task(to_gpu(DATA.tensor)), expected, 1e-5, 1e-6)


def test_a_model_is_saved_and_loaded(to_gpu, tmp_path):
    model = quiet_fit(to_gpu(DATA.tensor), 3, DATA.dictionaries)
    mdtd.save(tmp_path / "model.npz", model)
    loaded = mdtd.load(tmp_path / "model.npz")
    assert tl.is_tensor(loaded.weights)
    assert distance(loaded, model) < 1e-12
    scores = mdtd.MDTD.from_model(loaded).transform(to_gpu(DATA.tensor))
    assert distance(scores, model.factors[0]) < 0.01


def test_arrays_cross_between_the_gpu_and_the_host(to_gpu):
    tensor = to_gpu(DATA.tensor)
    with tl.backend_context("numpy"):
        expected = quiet_fit(tensor, 3, mask=to_gpu(MASK))
    assert isinstance(expected.weights, np.ndarray)
    for given in (tensor, DATA.tensor, sparse.COO.from_numpy(DATA.tensor)):
        assert distance(quiet_fit(given, 3, mask=MASK), expected) < 1e-6
    assert tl.is_tensor(make_synthetic((50, 30, 20), 2, random_state=0).tensor)


@pytest.mark.parametrize("to_gpu", ["pytorch", "jax"], indirect=True)
@pytest.mark.parametrize("options", [{"tol": 1e-14}, {"tol": 0, "n_iter_max": 5}])
def test_a_gradient_matches_a_finite_difference(to_gpu, options):
    def weight(tensor):
        return quiet_fit(tensor, 3, {1: dct(24)}, l1_reg=0.01, **options).weights[0]

    step = 1e-6 * np.random.default_rng(0).standard_normal(MASK.shape)
    with tl.backend_context("numpy"):
        change = (weight(DATA.tensor + step) - weight(DATA.tensor - step)) / 2
    tensor = to_gpu(DATA.tensor)
    if tl.get_backend() == "jax":
        slopes = __import__("jax").grad(weight)(tensor)
    else:
        weight(tensor.requires_grad_()).backward()
        slopes = tensor.grad
    assert np.sum(to_numpy(slopes) * step) == pytest.approx(change, rel=0.01)
