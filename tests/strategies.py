"""Hypothesis strategies for whole problems: data, gaps, dictionaries and options."""

import dataclasses
import warnings

import numpy as np
import scipy.sparse
from helpers import full, quiet_fit
from hypothesis import strategies as st

from tensorly_mdtd import dictionaries as builders


def graph(length, rng):
    weights = rng.random((length, length)) * 10.0 ** rng.integers(-6, 7)
    return weights * (rng.random((length, length)) < 0.5)


# Each takes the mode's length, a smaller count and a generator.
KINDS = {
    "plain": lambda n, k, rng: None,
    "dct": lambda n, k, rng: builders.dct(n),
    "thin dct": lambda n, k, rng: builders.dct(n, k),
    "fourier": lambda n, k, rng: builders.fourier(n, k),
    "ramanujan": lambda n, k, rng: builders.ramanujan(n, k),
    "spline": lambda n, k, rng: builders.spline(n, k, degree=min(k - 1, 3)),
    "wavelet": lambda n, k, rng: builders.wavelet(n, name="haar"),
    "graph": lambda n, k, rng: builders.graph_fourier(graph(n, rng), k),
    "graph wavelet": lambda n, k, rng: builders.graph_wavelet(graph(n, rng), 2),
    "union": lambda n, k, rng: builders.concatenate(builders.dct(n, k), np.eye(n)),
    "matrix": lambda n, k, rng: 5 * rng.standard_normal((n, k)),
    "repeated atoms": lambda n, k, rng: np.tile(rng.standard_normal((n, k)), 2),
}
WILD_KINDS = KINDS | {
    "identity": lambda n, k, rng: builders.identity(n),
    "places": lambda n, k, rng: builders.spatial(rng.random((n, 2)), k),
    "uneven spline": lambda n, k, rng: builders.spline(
        rng.permutation(rng.random(n).cumsum()), k, degree=min(k - 1, 3)
    ),
    "sparse matrix": lambda n, k, rng: builders.Dictionary(
        scipy.sparse.csr_array(np.eye(n, k) + (rng.random((n, k)) < 0.3))
    ),
}


@dataclasses.dataclass
class Case:
    tensor: np.ndarray
    mask: np.ndarray
    rank: int
    dictionaries: list
    options: dict

    @property
    def gappy(self):
        return np.where(self.mask, self.tensor, np.nan)

    def fit(self, tensor=None, dictionaries=None, **options):
        tensor = self.gappy if tensor is None else tensor
        atoms = dictionaries or self.dictionaries
        return quiet_fit(tensor, self.rank, atoms, **{**self.options, **options})


def _dictionaries(kinds, shape, counts, rng):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return [
            WILD_KINDS[kind](n, k, rng)
            for kind, n, k in zip(kinds, shape, counts, strict=True)
        ]


def _observed(shape, pattern, rng):
    if pattern == "fibres":
        return np.broadcast_to(rng.random((*shape[:-1], 1)) > 0.3, shape).copy()
    mask = (
        rng.random(shape) >= {"none": 0, "few": 0.1, "slice": 0.1, "most": 0.8}[pattern]
    )
    if pattern == "slice":
        mask[..., -1] = False
    return mask


def _in_any_family(draw, case, kinds):
    """Draw the loss and the constraints, and leave out what they refuse."""
    if case.options["solver"] == "paper":
        return case
    loss = draw(st.sampled_from(["squared", "poisson", "huber"]))
    modes = [m for m in range(len(kinds)) if loss == "poisson" or draw(st.booleans())]
    case.options.update(loss=loss, non_negative=modes)
    if loss == "poisson":
        case.tensor = np.abs(case.tensor)
    for mode in modes:
        if kinds[mode] in ("matrix", "repeated atoms"):  # may span nothing positive
            level = builders.dct(case.tensor.shape[mode], 1)
            case.dictionaries[mode] = builders.concatenate(
                case.dictionaries[mode], level
            )
    return case


@st.composite
def wild_cases(draw, shapes=None, ranks=None):
    """Anything legal: modes of length 1, excess rank, degenerate values, any option."""
    if shapes is None:
        order = draw(st.integers(2, 5))
        shapes = st.tuples(*[st.integers(1, {2: 12, 3: 7, 4: 5, 5: 3}[order])] * order)
    shape, rng = draw(shapes), np.random.default_rng(draw(st.integers(0, 2**16)))
    values = {
        "noise": lambda: rng.standard_normal(shape),
        "low rank": lambda: full(
            (np.ones(2), [rng.standard_normal((n, 2)) for n in shape])
        ),
        "counts": lambda: rng.poisson(0.5, shape),
        "heavy tails": lambda: rng.lognormal(0, 4, shape),
        "constant": lambda: np.full(shape, 3.0),
        "zero": lambda: np.zeros(shape),
    }
    tensor = values[draw(st.sampled_from(list(values)))]()
    tensor = tensor.astype(
        draw(st.sampled_from([np.float64, np.float32])),
        order=draw(st.sampled_from("CF")),
    )
    mask = _observed(
        shape, draw(st.sampled_from(["none", "few", "most", "fibres", "slice"])), rng
    )
    mask.flat[0] = True
    kinds = [draw(st.sampled_from(list(WILD_KINDS))) for _ in shape]
    counts = [draw(st.integers(1, length)) for length in shape]
    thresholds = st.sampled_from(["auto", 0, 1e-3, 0.1, 3.0])
    options = {
        "l1_reg": draw(thresholds | st.tuples(*[thresholds] * len(shape))),
        "solver": draw(st.sampled_from(["ao_admm", "ao_admm", "ao_admm", "paper"])),
        "init": draw(st.sampled_from(["auto", "svd", "random"])),
        "gaps": draw(st.sampled_from(["auto", "exact", "fill"])),
        "refit": draw(st.booleans()),
        "n_iter_max": draw(st.sampled_from([1, 2, 7, 30])),
        "n_init": draw(st.integers(1, 2)),
    }
    if "dct" in kinds:
        options["smoothness"] = draw(st.sampled_from([0, 1]))
    rank = draw(st.integers(1, 6) if ranks is None else ranks)
    atoms = _dictionaries(kinds, shape, counts, rng)
    return _in_any_family(draw, Case(tensor, mask, rank, atoms, options), kinds)


@st.composite
def tame_cases(draw, gaps=True):
    """Identifiable problems and a few sweeps, where round-off cannot grow."""
    order, rank = draw(st.integers(2, 4)), draw(st.integers(1, 3))
    shape = draw(
        st.tuples(*[st.integers(*{2: (12, 16), 3: (5, 8), 4: (4, 5)}[order])] * order)
    )
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    kinds = [draw(st.sampled_from(list(KINDS))) for _ in shape]
    atoms = _dictionaries(kinds, shape, [draw(st.integers(4, n)) for n in shape], rng)
    matrices = [
        np.eye(n) if d is None else np.asarray(d)
        for n, d in zip(shape, atoms, strict=True)
    ]
    factors = [
        np.linalg.qr(m @ rng.standard_normal((m.shape[1], rank)))[0] for m in matrices
    ]
    weights = np.array([9.0, 6.0, 4.0])[:rank]
    tensor = full((weights, factors))
    tensor += 0.05 * tensor.std() * rng.standard_normal(shape)
    nearby = [
        f
        + 0.1
        * m
        @ np.linalg.pinv(m, 1e-3)
        @ rng.standard_normal(f.shape)
        / len(f) ** 0.5
        for f, m in zip(factors, matrices, strict=True)
    ]
    options = {
        "init": (weights, nearby),
        "l1_reg": draw(st.sampled_from(["auto", 0, 0.02])),
        "solver": draw(st.sampled_from(["ao_admm", "paper"])),
        "gaps": draw(st.sampled_from(["auto", "exact", "fill"])),
        "refit": draw(st.booleans()),
        "n_iter_max": draw(st.integers(1, 6)),
        "tol": 0,
    }
    mask = _observed(
        shape, draw(st.sampled_from(["none", "few"] if gaps else ["none"])), rng
    )
    return Case(tensor, mask, rank, atoms, options)
