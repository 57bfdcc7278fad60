"""What a dictionary costs on a long mode, beside the same fit with none."""

from functools import partial

import numpy as np
import tensorly as tl
from common import Table, beside, in_new_process, peak_memory, seconds_per_sweep, timed

from tensorly_mdtd import dictionary_parafac
from tensorly_mdtd.dictionaries import (
    concatenate,
    dct,
    fourier,
    identity,
    spline,
    wavelet,
)

RANK = 10
ATOMS = {
    "Cosines": (dct, "auto"),
    "Cosines, ``l1_reg=0.001``": (dct, 1e-3),
    "Fourier": (fourier, "auto"),
    "Wavelets": (wavelet, "auto"),
    "2,000 splines": (lambda length: spline(length, length // 4), "auto"),
    "Cosines and the identity": (lambda n: concatenate(dct(n), identity(n)), "auto"),
}


def series(shape: tuple[int, ...], hidden: float = 0.0) -> np.ndarray:
    """Ten components whose last factors are random walks, with 20 dB of noise."""
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((length, RANK)) for length in shape]
    factors[-1] = factors[-1].cumsum(axis=0)
    tensor = tl.cp_to_tensor((None, factors))
    tensor += 0.1 * tensor.std() * rng.standard_normal(shape)
    return np.where(rng.random(shape) < hidden, np.nan, tensor)


def sweep_seconds(tensor: np.ndarray, atoms: object, **options: object) -> float:
    """The mean over a fit's sweeps 11 to 40, refit included."""

    def run(count: int) -> None:
        given = [None] * (tensor.ndim - 1) + [atoms]
        model = dictionary_parafac(
            tensor,
            RANK,
            given,
            n_iter_max=count,
            tol=0,
            init="random",
            random_state=0,
            **options,
        )
        tl.to_numpy(model.weights)  # waits for JAX

    run(3)
    return seconds_per_sweep(run, 10, 40)[0]


def sweep() -> Table:
    """30 x 10 x 8000, with the automatic threshold and one that keeps every atom."""
    yield "Atoms", "Complete", "A fifth hidden, filled", "A fifth hidden, exact"
    rows: dict[str, list[float]] = {}
    for hidden, gaps in [(0.0, "auto"), (0.2, "fill"), (0.2, "exact")]:
        time = partial(sweep_seconds, series((30, 10, 8000), hidden), gaps=gaps)
        plain = time(None)
        rows.setdefault("None, in milliseconds", []).append(1e3 * plain)
        for name, (build, l1_reg) in ATOMS.items():
            rows.setdefault(name, []).append(time(build(8000), l1_reg=l1_reg) / plain)
    yield from ((name, *cells) for name, cells in rows.items())


def whole_fit(length: int, hidden: float, **options: object) -> tuple[float, ...]:
    tensor = series((20, length), hidden)
    with peak_memory() as memory:
        model, seconds = timed(
            dictionary_parafac, tensor, RANK, {1: "fourier"}, random_state=0, **options
        )
    return seconds, model.n_iter, memory["peak"]


def year() -> Table:
    """Twenty series of five-minute readings, and 50 sweeps at a tenth of the length."""
    yield "Hidden", "Seconds", "Sweeps", "Peak GB", "50 sweeps, a tenth", "And all"
    for hidden in (0.0, 0.2):
        short, long = (
            min(whole_fit(n, hidden, n_iter_max=50, tol=0)[0] for _ in range(2))
            for n in (10_512, 105_120)
        )
        fit = in_new_process(whole_fit, 105_120, hidden)
        yield f"{hidden:.0%}", *fit, short, beside(long, short)


def backends() -> Table:
    """The complete tensor's sweep on PyTorch and JAX, after compilation."""
    values = series((30, 10, 8000))
    yield "Backend", "Plain, milliseconds", "Cosines"
    for backend in ("pytorch", "jax"):
        with tl.backend_context(backend):
            plain, coded = (
                sweep_seconds(tl.tensor(values), d) for d in (None, dct(8000))
            )
        yield backend, 1e3 * plain, beside(1e3 * coded, 1e3 * plain)
