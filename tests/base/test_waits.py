"""A sweep's operations on PyTorch, and its waits for a GPU, counted on the CPU."""

import collections

import numpy as np
import pytest
import tensorly as tl
from helpers import quiet_fit, random_mask

from tensorly_mdtd.datasets import make_synthetic
from tensorly_mdtd.dictionaries import dct, fourier, spline

torch = pytest.importorskip("torch")

WAITS = {"item", "tolist", "numpy", "cpu", "nonzero", "equal", "__array__"}
WAITS |= {"__bool__", "__float__", "__int__", "__index__"}
# These look at their own result, to raise an error.
WAITS |= {"linalg_eigh", "linalg_inv", "linalg_solve", "linalg_cholesky", "linalg_svd"}


SWEEPS = {"tol": 0, "refit": False}


def holds_an_array(argument):
    if isinstance(argument, list | tuple):
        return any(map(holds_an_array, argument))
    return isinstance(argument, np.ndarray)


def per_sweep(monkeypatch, tensor, atoms, **options):
    """The mean counts over sweeps 21 to 40, by the name of the call."""
    counts, from_numpy = collections.Counter(), torch.from_numpy

    class Counting(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            name = function.__name__
            if name in WAITS:
                counts["waits"] += 1
                counts[name] += 1
            elif holds_an_array(args) or name in ("tensor", "as_tensor", "asarray"):
                counts["uploads"] += 1
            return function(*args, **(kwargs or {}))

    def uploading(array):
        counts["uploads"] += 1
        return from_numpy(array)

    monkeypatch.setattr(torch, "from_numpy", uploading)
    totals = []
    with tl.backend_context("pytorch"):  # what only a first fit uploads must not count
        quiet_fit(tensor, 3, atoms, n_iter_max=2, **SWEEPS, **options)
    for n_sweeps in (20, 40):
        counts.clear()
        with tl.backend_context("pytorch"), Counting():
            quiet_fit(tensor, 3, atoms, n_iter_max=n_sweeps, **SWEEPS, **options)
        totals.append(counts.copy())
    return {name: (n - totals[0][name]) / 20 for name, n in totals[1].items()}


DATA = make_synthetic((60, 50, 40), 3, random_state=0)
ATOMS = {
    "planted": DATA.dictionaries,
    "waves": [dct(60), spline(50, 8), fourier(40)],
    "splines": [spline(60, 12), spline(50, 8), spline(40, 9)],
    "one": [None, None, dct(40)],
}


MASK = random_mask((60, 50, 40), 0.2)


@pytest.mark.parametrize(
    ("atoms", "options"),
    [
        *((atoms, {}) for atoms in ATOMS),
        ("planted", {"linesearch": False}),
        ("waves", {"mask": MASK, "gaps": "exact"}),
        ("splines", {"mask": MASK, "gaps": "fill"}),
        ("one", {"loss": "huber"}),
        ("planted", {"non_negative": True}),
        ("waves", {"non_negative": True}),
    ],
)
def test_a_sweep_waits_once_and_uploads_nothing(monkeypatch, atoms, options):
    counts = per_sweep(monkeypatch, DATA.tensor, ATOMS[atoms], **options)
    assert counts["waits"] == 1, counts
    assert counts["uploads"] == 0


@pytest.mark.parametrize("kind", [dct, fourier])
def test_a_sweep_with_a_fast_transform_waits_once_and_uploads_nothing(
    monkeypatch, kind
):
    tensor = np.random.default_rng(0).standard_normal((5, 6, 3000)).cumsum(axis=2)
    counts = per_sweep(monkeypatch, tensor, [None, None, kind(3000)])
    assert counts["waits"] == 1, counts
    assert counts["uploads"] == 0


@pytest.mark.parametrize("dtype", [bool, np.float32])
def test_neither_the_tensor_nor_its_mask_visits_the_host(dtype):
    sizes = []

    class Watching(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function.__name__ in WAITS:
                sizes.append(args[0].numel())
            return function(*args, **(kwargs or {}))

    tensor, mask = torch.tensor(DATA.tensor), torch.tensor(MASK.astype(dtype))
    with tl.backend_context("pytorch"), Watching():
        quiet_fit(tensor, 3, ATOMS["waves"], mask=mask)
    assert 0 < max(sizes) < MASK.size / 20


@pytest.mark.parametrize("l1_reg", ["auto", 0.01])
def test_a_sweep_with_two_dictionaries_takes_at_most_400_operations(l1_reg):
    operations = []

    class Counting(torch.utils._python_dispatch.TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            operations[-1] += 1
            return function(*args, **(kwargs or {}))

    for n_sweeps in (20, 40):
        operations.append(0)
        with tl.backend_context("pytorch"), Counting():
            atoms = [None, dct(50), fourier(40)]
            quiet_fit(
                DATA.tensor, 3, atoms, l1_reg=l1_reg, n_iter_max=n_sweeps, **SWEEPS
            )
    assert 100 < (operations[1] - operations[0]) / 20 <= 400
