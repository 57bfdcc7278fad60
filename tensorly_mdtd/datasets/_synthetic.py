"""Synthetic tensors whose factors and sparse codes are known."""

import math
import numbers
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import scipy.sparse

from .._backend.arrays import float_context, full_precision, to_backend
from .._backend.resources import check_memory
from .._base.checks import (
    MAX_RANK,
    check_integer,
    check_non_negative,
    check_random_state,
    suppress_warnings,
)
from .._base.types import Array, Seed, Shaped
from .._model.cp_tensor import DictionaryCPTensor
from ..dictionaries import Dictionary, graph_fourier, ramanujan

if TYPE_CHECKING:
    import typing_extensions

    # The type of ``out``, if that is given.
    Target = typing_extensions.TypeVar("Target", bound=Shaped, default=Array)

# A block has 16 MB, or up to 256 MB where that lets it cover whole chunks.
_CELLS_PER_BLOCK, _MAX_CELLS_PER_BLOCK = 2**21, 2**25
_MAX_DECIBELS = 1000  # the noise's variance stays far from overflow

Stored = TypeVar("Stored", bound=Shaped, covariant=True)


@dataclass(frozen=True, eq=False, repr=False)
class SyntheticData(Generic[Stored]):
    """A noisy tensor and the truth behind it, from :func:`make_synthetic`.

    Attributes
    ----------
    tensor : tensor of shape (I, J, K)
        The model plus noise.
    model : DictionaryCPTensor
        The clean model, with weights of 1 and the codes as they were drawn.
    dictionaries : list of Dictionary
        Two graph Fourier bases and a Ramanujan dictionary.
    graphs : tuple of scipy.sparse.csr_array, of shapes (I, I) and (J, J)
        The adjacency matrices of the first two modes.
    noise_std : float
        The standard deviation of the noise.

    Examples
    --------
    >>> make_synthetic((60, 40, 20), rank=2, snr=None, random_state=0)
    SyntheticData(shape=(60, 40, 20), rank=2, noise_std=0)
    """

    tensor: Stored
    model: DictionaryCPTensor
    dictionaries: list[Dictionary]
    graphs: tuple[scipy.sparse.csr_array, ...]
    noise_std: float

    def __repr__(self) -> str:
        return (
            f"SyntheticData(shape={tuple(self.model.shape)}, rank={self.model.rank}, "
            f"noise_std={self.noise_std:.3g})"
        )


@full_precision
def make_synthetic(
    shape: tuple[int, int, int] = (200, 300, 400),
    rank: int = 10,
    *,
    n_atoms: tuple[int, int] = (50, 30),
    max_period: int = 10,
    density: float = 0.75,
    snr: float | None = 20.0,
    community_size: int = 40,
    random_state: Seed = None,
    out: "Target | None" = None,
) -> "SyntheticData[Target]":
    """Generate the MDTD paper's graph x graph x time tensor.

    Each graph is a block model: a community has half of its possible edges, and as
    many edges run between communities as inside them. Factors are sparse
    combinations of unit-norm graph Fourier and Ramanujan atoms, with coefficients
    uniform on [0, 1]. The noise is Gaussian.

    Parameters
    ----------
    shape : tuple of 3 int
        The number of nodes in each graph, and of time steps.
    rank : int
        The number of components.
    n_atoms : tuple of 2 int
        How many of each graph's smoothest atoms form its dictionary.
    max_period : int
        The longest period of the Ramanujan dictionary.
    density : float
        The share of atoms that each factor column uses: rounded, and at least one.
    snr : float or None
        The clean mean square over the noise variance, in dB; None for no noise.
    community_size : int
        About how many nodes form a community.
    random_state : int, RandomState or Generator, optional
        A seed gives the same data on every backend, with or without ``out``.
    out : writable float array of shape ``shape``, optional
        A NumPy, memory-mapped, Zarr or HDF5 array to fill, a block at a time.

    Returns
    -------
    SyntheticData
        Its ``tensor`` is ``out`` if given, else float64 on the active backend.

    Examples
    --------
    >>> data = make_synthetic((60, 40, 100), rank=3, random_state=0)
    >>> [atoms.shape for atoms in data.dictionaries]
    [(60, 50), (40, 30), (100, 32)]
    >>> noise = data.tensor - data.model.to_tensor()
    >>> round(float(noise.std() / data.model.to_tensor().std()), 2)
    0.1
    """
    lengths = _check_integers(shape, "shape", 3)
    counts = _check_integers(n_atoms, "n_atoms", 2)
    if counts[0] > lengths[0] or counts[1] > lengths[1]:
        raise ValueError(
            f"n_atoms is {counts}, but the graphs have only {lengths[:2]} nodes. Lower "
            "n_atoms, or enlarge shape."
        )
    check_integer(rank, "rank", most=MAX_RANK)
    if not 0 < check_non_negative(density, "density") <= 1:
        raise ValueError(f"density must be above 0 and at most 1, got {density}.")
    noise_ratio = _noise_ratio(snr)
    community_size = check_integer(community_size, "community_size", 2)
    target = _check_out(out, lengths)
    periodic = ramanujan(lengths[2], max_period)
    entropy = check_random_state(random_state).randint(2**31 - 1, size=4)
    random = np.random.default_rng(entropy)
    graphs = tuple(_draw_block_model(n, community_size, random) for n in lengths[:2])
    # Any atoms of a repeated eigenvalue serve equally well as the truth.
    with suppress_warnings():
        dictionaries = [*map(graph_fourier, graphs, counts), periodic]
    codes = [_draw_code(atoms.n_atoms, rank, density, random) for atoms in dictionaries]
    factors = [atoms @ code for atoms, code in zip(dictionaries, codes, strict=True)]
    energy = np.prod([factor.T @ factor for factor in factors], axis=0).sum()
    noise_std = noise_ratio * math.sqrt(energy / math.prod(lengths))
    _fill(target, factors, noise_std, int(random.integers(2**63)))
    context = float_context(np.dtype(float))
    weights, *codes = (to_backend(part, context) for part in [np.ones(rank), *codes])
    model = DictionaryCPTensor(weights, codes, dictionaries)
    tensor: Any = to_backend(target, context) if out is None else out
    return SyntheticData(tensor, model, dictionaries, graphs, noise_std)


def _check_integers(values: tuple[int, ...], name: str, count: int) -> tuple[int, ...]:
    """Refuse all but ``count`` positive integers."""
    if np.ndim(values) != 1 or len(values) != count:
        raise ValueError(f"{name} must hold {count} integers, got {values!r}.")
    return tuple(check_integer(value, f"Each entry of {name}") for value in values)


def _noise_ratio(snr: float | None) -> float:
    """The noise's standard deviation over the clean root mean square."""
    if snr is None:
        return 0.0
    if isinstance(snr, bool) or not isinstance(snr, numbers.Real):
        raise TypeError(f"snr must be a number of decibels or None, got {snr!r}.")
    if not abs(float(snr)) <= _MAX_DECIBELS:
        raise ValueError(
            f"snr must be within {_MAX_DECIBELS} dB of 0, got {snr}. Use None for no "
            "noise."
        )
    return 10 ** (-float(snr) / 20)


def _check_out(out: Any, shape: tuple[int, ...]) -> Any:
    """Return the array to fill: a new one, unless ``out`` is given."""
    if out is None:
        check_memory(
            8 * math.prod(shape),
            f"A tensor of shape {shape}",
            "Pass a memory-mapped, Zarr or HDF5 array as out.",
        )
        return np.empty(shape)
    if getattr(getattr(out, "dtype", None), "kind", None) != "f":
        raise TypeError(
            "out must be a NumPy, memory-mapped, Zarr or HDF5 array of floats, got "
            f"{type(out).__name__} of {getattr(out, 'dtype', 'no dtype')}."
        )
    if tuple(out.shape) != shape:
        raise ValueError(
            f"out has shape {tuple(out.shape)}, but shape is {shape}. Pass "
            "shape=out.shape."
        )
    if isinstance(out, np.ndarray) and not out.flags.writeable:
        raise ValueError("out is read-only. Open it for writing.")
    return out


def _draw_block_model(
    n_nodes: int, community_size: int, random: np.random.Generator
) -> scipy.sparse.csr_array:
    """Draw the adjacency matrix of a stochastic block model."""
    check_memory(
        64 * n_nodes * min(community_size, n_nodes),
        f"A graph of {n_nodes:,} nodes in communities of {community_size:,}",
        "Lower community_size or shape.",
    )
    n_communities = max(round(n_nodes / community_size), 1)
    borders = np.arange(n_communities + 1) * n_nodes // n_communities
    edges = []
    for start, stop in pairwise(borders):
        size = int(stop - start)
        half = (size * (size - 1) // 2 + 1) // 2
        edges.append(start + _draw_edges(np.arange(1, size + 1), half, random))
    n_inside = sum(part.shape[1] for part in edges)
    next_community = np.repeat(borders[1:], np.diff(borders))
    edges.append(_draw_edges(next_community, n_inside, random))
    ends = np.hstack(edges)
    upper = scipy.sparse.csr_array(
        (np.ones(ends.shape[1]), tuple(ends)), shape=(n_nodes, n_nodes)
    )
    return upper + upper.T


def _draw_edges(
    first_partners: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    """Draw distinct pairs (i, j) with ``j >= first_partners[i]``, listing no others."""
    n_nodes = len(first_partners)
    totals = np.cumsum(n_nodes - first_partners)
    picks = random.choice(totals[-1], min(count, totals[-1]), replace=False)
    sources = np.searchsorted(totals, picks, side="right")
    return np.stack([sources, n_nodes - (totals[sources] - picks)])


def _draw_code(
    n_atoms: int, rank: int, density: float, random: np.random.Generator
) -> np.ndarray:
    """Draw a code whose columns each use the given share of the atoms."""
    code = 1 - random.random((n_atoms, rank))
    code[max(round(float(density) * n_atoms), 1) :] = 0
    return random.permuted(code, axis=0)


def _fill(out: Any, factors: list[np.ndarray], noise_std: float, seed: int) -> None:
    """Write the model plus noise to ``out``, a block at a time."""
    first, second, third = factors
    height, width = _block_shape(out)
    for top in range(0, len(first), height):
        rows = range(top, min(top + height, len(first)))
        # One stream per slice makes the noise independent of the blocks' shape.
        streams = [np.random.Generator(np.random.SFC64([seed, row])) for row in rows]
        for left in range(0, len(second), width):
            columns = second[left : left + width]
            block = np.empty((len(rows), len(columns), len(third)))
            for cells, row, stream in zip(block, rows, streams, strict=True):
                np.matmul(columns * first[row], third.T, out=cells)
                if noise_std:
                    cells += stream.normal(0, noise_std, cells.shape)
            out[top : rows.stop, left : left + len(columns)] = block


def _block_shape(out: Any) -> tuple[int, int]:
    """Cover whole chunks where memory allows, as a partial one is written twice."""
    _, n_columns, depth = out.shape
    chunks = getattr(out, "shards", None) or getattr(out, "chunks", None) or (1, 1)
    height, width = chunks[:2]
    width *= max(_CELLS_PER_BLOCK // (height * width * depth), 1)
    width = min(width, n_columns, max(_MAX_CELLS_PER_BLOCK // depth, 1))
    height *= max(_CELLS_PER_BLOCK // (height * width * depth), 1)
    # Each row of a block has a generator of its own, of about a kilobyte.
    return min(height, max(_MAX_CELLS_PER_BLOCK // (width * depth + 128), 1)), width
