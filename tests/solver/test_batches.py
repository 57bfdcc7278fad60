"""Fits that run together give what they give alone, and leave nothing behind."""

import numpy as np
import pytest
import sparse
import tensorly as tl
import threadpoolctl
from helpers import distance, full, quiet_fit

from tensorly_mdtd import bootstrap, dictionary_parafac, estimate_rank, validate
from tensorly_mdtd._backend.batching import run_together, share
from tensorly_mdtd._data.chunked import FileChunks
from tensorly_mdtd._data.contraction import Contraction
from tensorly_mdtd._solver import ao_admm
from tensorly_mdtd.dictionaries import dct, spline


def planted(shape, rank=3):
    rng = np.random.default_rng(0)
    clean = full((np.ones(rank), [rng.random((n, rank)) for n in shape]))
    return clean + 0.05 * rng.standard_normal(shape)


def with_gaps(tensor, shape):
    return np.where(np.random.default_rng(1).random(shape) < 0.2, np.nan, tensor)


COMPLETE = planted((12, 60, 9))
TENSORS = {
    "complete": COMPLETE,
    "scattered": with_gaps(COMPLETE, COMPLETE.shape),
    "repeated": with_gaps(COMPLETE, (60, 9)),
}
ATOMS = {"plain": None, "dct": {1: dct(60)}, "thin": {1: spline(60, 10), 2: dct(9, 6)}}
OPTIONS = {
    "default": {},
    "non_negative": {"non_negative": True},
    "thresholds": {"l1_reg": 0.05},
    "huber": {"loss": "huber"},
    "filled": {"gaps": "fill", "weight_reg": 0.1, "non_negative": [0]},
}
SHORT = {"n_iter_max": 12, "tol": 0, "linesearch": True, "random_state": 0}


@pytest.fixture
def batch_sizes(monkeypatch):
    """The number of models in each sweep that was asked for from now on."""
    sizes, serve = [], ao_admm._sweeps
    monkeypatch.setattr(ao_admm, "_sweeps", lambda c: sizes.append(len(c)) or serve(c))
    return sizes


def in_turn(*_):
    """A callback makes the starts wait for each other."""
    return False


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
@pytest.mark.parametrize("atoms", ATOMS.values(), ids=ATOMS)
@pytest.mark.parametrize("tensor", TENSORS.values(), ids=TENSORS)
def test_a_model_from_a_batch_matches_the_same_fit_alone(
    batch_sizes, tensor, atoms, options
):
    def fit(seed):
        return quiet_fit(tensor + seed, 3, atoms, **SHORT, **options)

    together = [*run_together([lambda: fit(0), lambda: fit(1)], 1)]
    assert max(batch_sizes) == 2
    for seed, model in enumerate(together):
        assert distance(model, fit(seed)) < 1e-8


@pytest.mark.parametrize("backend", ["numpy", "pytorch"])
@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
@pytest.mark.parametrize("tensor", TENSORS.values(), ids=TENSORS)
def test_starts_share_their_sweeps(batch_sizes, tensor, options, backend):
    options = {"n_init": 3, "dictionaries": ATOMS["dct"], **SHORT, **options}
    with tl.backend_context(backend):
        alone = quiet_fit(tensor, 3, callback=in_turn, **options)
        assert not batch_sizes
        assert distance(quiet_fit(tensor, 3, **options), alone) < 1e-8
    assert max(batch_sizes) == 3


def test_fits_under_different_losses_keep_apart():
    fits = [
        lambda loss=loss: quiet_fit(COMPLETE, 3, loss=loss, **SHORT)
        for loss in ("squared", "huber", "squared", "huber")
    ]
    for model, fit in zip([*run_together(fits, 1)], fits, strict=True):
        assert distance(model, fit()) < 1e-8


def test_converged_starts_drop_out_and_a_batch_is_bounded(batch_sizes):
    options = {"n_init": 40, "init": "random", "tol": 1e-5, "random_state": 0}
    model = dictionary_parafac(COMPLETE, 3, **options)
    assert max(batch_sizes) == 16 and batch_sizes[-1] == 1
    alone = dictionary_parafac(COMPLETE, 3, callback=in_turn, **options)
    assert distance(model, alone) < 1e-6


def test_starts_and_ranks_share_the_reads_of_a_file(monkeypatch, tmp_path):
    reads, read = [], FileChunks.reduce
    monkeypatch.setattr(FileChunks, "reduce", lambda *a: reads.append(1) or read(*a))
    np.save(tmp_path / "tensor.npy", COMPLETE)
    stored = np.load(tmp_path / "tensor.npy", mmap_mode="r")
    alone = dictionary_parafac(stored, 3, n_init=4, callback=in_turn, **SHORT)
    n_alone = len(reads)
    assert distance(dictionary_parafac(stored, 3, n_init=4, **SHORT), alone) < 1e-8
    assert len(reads) - n_alone < n_alone / 2

    options = {"method": "bic", "random_state": 0, "n_iter_max": 30}
    found, expected = (
        estimate_rank(x, [2, 3, 4], **options) for x in (stored, COMPLETE)
    )
    np.testing.assert_allclose(found.scores["error"], expected.scores["error"], 1e-6)


def test_starts_share_the_passes_over_a_large_tensor(monkeypatch):
    widths, mttkrp = [], Contraction.mttkrp
    monkeypatch.setattr(
        Contraction,
        "mttkrp",
        lambda self, f, mode: widths.append(f[0].shape[1]) or mttkrp(self, f, mode),
    )
    tensor = planted((90, 80, 75))
    alone = dictionary_parafac(tensor, 3, n_init=4, callback=in_turn, **SHORT)
    n_alone = len(widths)
    model = dictionary_parafac(tensor, 3, n_init=4, **SHORT)
    assert distance(model, alone) < 1e-8
    assert len(widths) - n_alone < n_alone / 2


STUDIES = {
    "6/6": lambda _, options: validate(COMPLETE, 3, **options),
    "10/10": lambda model, options: bootstrap(
        model, COMPLETE, n_resamples=10, **options
    ),
    "sweep": lambda _, options: quiet_fit(COMPLETE, 3, "dct", l1_reg="cv", **options),
}


@pytest.mark.parametrize(("word", "study"), STUDIES.items())
def test_a_study_fits_in_batches_and_shows_its_progress(
    batch_sizes, capsys, word, study
):
    model = dictionary_parafac(COMPLETE, 3, random_state=0)
    study(model, {"random_state": 0, "verbose": True})
    assert max(batch_sizes) >= 3
    assert word in capsys.readouterr().err


@pytest.mark.parametrize("in_a_fit", [True, False])
def test_an_interrupt_unwinds_every_fit(in_a_fit):
    started, ended = [], []

    def serve(requests):
        if not in_a_fit:
            raise KeyboardInterrupt
        return requests

    def task():
        started.append(None)
        try:
            share(serve, "key", None)
            raise KeyboardInterrupt
        finally:
            ended.append(None)

    with pytest.raises(KeyboardInterrupt):
        list(run_together([task] * 100, 1))
    assert len(started) == len(ended) == 16


def test_an_interrupted_study_leaves_no_trace(monkeypatch):
    expected = validate(COMPLETE, 3, random_state=0)
    before, serve, calls = threadpoolctl.threadpool_info(), ao_admm._sweeps, []

    def interrupt(requests):
        calls.append(None)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return serve(requests)

    monkeypatch.setattr(ao_admm, "_sweeps", interrupt)
    with pytest.raises(KeyboardInterrupt):
        validate(COMPLETE, 3, random_state=0)
    assert threadpoolctl.threadpool_info() == before
    np.testing.assert_array_equal(
        validate(COMPLETE, 3, random_state=0).halves, expected.halves
    )


@pytest.mark.parametrize(("dtype", "slack"), [("f8", 1e-9), ("f4", 1e-2)])
@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
@pytest.mark.parametrize("tensor", TENSORS.values(), ids=TENSORS)
def test_compiled_rows_give_numpys_model(monkeypatch, tensor, options, dtype, slack):
    tensor = np.tile(tensor, (1, 3, 1)).astype(dtype)  # long enough for the kernel
    options = {"n_init": 2, "dictionaries": {1: "identity"}, **SHORT, **options}
    model = quiet_fit(tensor, 3, **options)
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    assert distance(model, quiet_fit(tensor, 3, **options)) < slack


@pytest.mark.parametrize("shape", [(1, 7, 5, 4), (6, 1, 5, 1), (1, 7, 1, 1)])
def test_gaps_that_repeat_along_modes_give_the_model_of_their_listed_cells(shape):
    tensor = with_gaps(planted((6, 7, 5, 4), 2), shape)
    assert np.isnan(tensor).any()
    options = {"gaps": "exact", **SHORT}
    listed = sparse.COO.from_numpy(tensor, fill_value=np.nan)
    assert distance(*(quiet_fit(x, 2, **options) for x in (tensor, listed))) < 1e-8
