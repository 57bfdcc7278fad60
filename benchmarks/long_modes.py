"""What a dictionary costs on a long mode, beside the same fit with none.

python benchmarks/long_modes.py [sweep year growth backends]
"""

import sys
import warnings
from functools import partial

import numpy as np
import tensorly as tl
from common import (
    describe_machine,
    in_new_process,
    peak_memory,
    row,
    seconds_per_sweep,
    timed,
)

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
    "dct": dct,
    "fourier": fourier,
    "wavelet": wavelet,
    "spline": lambda length: spline(length, length // 4),
    "dct + identity": lambda length: concatenate(dct(length), identity(length)),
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


def sweep() -> None:
    """30 x 10 x 8000, with the automatic threshold and one that keeps every atom."""
    row("hidden", "gaps", "atoms", "l1_reg", "ms a sweep", "x plain")
    for hidden, gaps in [(0.0, "auto"), (0.2, "fill"), (0.2, "exact")]:
        time = partial(sweep_seconds, series((30, 10, 8000), hidden), gaps=gaps)
        plain = time(None)
        row(hidden, gaps, "none", "", 1e3 * plain, 1.0)
        for name, l1_reg in [("dct", 1e-3), *((name, "auto") for name in ATOMS)]:
            seconds = time(ATOMS[name](8000), l1_reg=l1_reg)
            row(hidden, gaps, name, l1_reg, 1e3 * seconds, seconds / plain)


def whole_fit(length: int, hidden: float, **options: object) -> tuple[float, ...]:
    tensor = series((20, length), hidden)
    with peak_memory() as memory:
        model, seconds = timed(
            dictionary_parafac, tensor, RANK, {1: "fourier"}, random_state=0, **options
        )
    return seconds, model.n_iter, model.report.errors[-1], memory["peak"]


def year() -> None:
    """Twenty series of five-minute readings, with the defaults."""
    row("hidden", "seconds", "sweeps", "error", "peak GB")
    for hidden in (0.0, 0.2):
        row(hidden, *in_new_process(whole_fit, 105_120, hidden))


def growth() -> None:
    """Ten times the length, for a whole fit of 50 sweeps."""
    row("hidden", "10,512", "105,120", "ratio")
    for hidden in (0.0, 0.2):
        short, long = (
            min(whole_fit(n, hidden, n_iter_max=50, tol=0)[0] for _ in range(3))
            for n in (10_512, 105_120)
        )
        row(hidden, short, long, long / short)


def backends() -> None:
    """The complete tensor's sweep on PyTorch and JAX, after compilation."""
    values = series((30, 10, 8000))
    row("backend", "plain ms", "dct ms", "x plain")
    for backend in ("pytorch", "jax"):
        with tl.backend_context(backend):
            plain, coded = (
                sweep_seconds(tl.tensor(values), d) for d in (None, dct(8000))
            )
        row(backend, 1e3 * plain, 1e3 * coded, coded / plain)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    describe_machine()
    for part in (sweep, year, growth, backends):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
