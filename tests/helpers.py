"""Inputs and independent references that several test modules share."""

import warnings
from typing import NamedTuple

import numpy as np
import scipy.special
import tensorly as tl

from tensorly_mdtd import dictionary_parafac
from tensorly_mdtd.dictionaries import graph_fourier, ramanujan, spline


class Planted(NamedTuple):
    tensor: np.ndarray
    dictionaries: list
    codes: list
    factors: list


def planted(seed=0, noise=0.0):
    """A 12x24x8 tensor of rank 3, with three atoms in each factor column."""
    rng = np.random.default_rng(seed)
    edges = np.triu(rng.random((12, 12)) * (rng.random((12, 12)) > 0.5), 1)
    atoms = [graph_fourier(edges + edges.T), ramanujan(24, 6), spline(8, 5)]
    codes = [np.zeros((d.n_atoms, 3)) for d in atoms]
    for code in codes:
        for column in code.T:
            chosen = rng.choice(len(column), 3, replace=False)
            column[chosen] = rng.uniform(0.5, 1.5, 3) * rng.choice([-1, 1], 3)
    factors = [np.asarray(d) @ code for d, code in zip(atoms, codes, strict=True)]
    tensor = full((np.ones(3), factors))
    tensor = tensor + noise * tensor.std() * rng.standard_normal(tensor.shape)
    return Planted(tensor, atoms, codes, factors)


def to_numpy(array):
    if hasattr(array, "detach"):
        return array.numpy(force=True)
    read = {"cupy": lambda x: x.get(), "array_api_strict": np.from_dlpack}
    return read.get(type(array).__module__.partition(".")[0], np.asarray)(array)


def full(model):
    """The tensor of a CP model, in NumPy and float64, by plain einsum."""
    weights, factors = model
    operands = [to_numpy(weights).astype(float), [0]]
    for mode, factor in enumerate(factors, 1):
        operands += [to_numpy(factor).astype(float), [mode, 0]]
    return np.einsum(*operands, list(range(1, len(factors) + 1)))


def distance(one, other):
    """The distance between two arrays or CP models, relative to the second."""
    one, other = (to_numpy(x) if hasattr(x, "ndim") else full(x) for x in (one, other))
    return np.linalg.norm(one - other) / np.linalg.norm(other)


def random_mask(shape, hidden, seed=0):
    return np.random.default_rng(seed).random(shape) >= hidden


def random_cp(shape, rank, seed=0):
    rng = np.random.default_rng(seed)
    return np.ones(rank), [rng.standard_normal((length, rank)) for length in shape]


def quiet_fit(*args, **options):
    """A seeded fit, for tests that are not about its warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return dictionary_parafac(*args, **{"random_state": 0, **options})


def objective(model, tensor, mask=None):
    """The documented objective, computed from a returned model alone."""
    report, residual = model.report, np.asarray(tensor, float) - full(model)
    weights = to_numpy(model.weights).astype(float)
    prices = np.full(len(weights), report.weight_reg)
    for mode, (atoms, code) in enumerate(
        zip(model.dictionaries, model.codes, strict=True)
    ):
        code, omega = to_numpy(code).astype(float), 1.0
        if atoms is not None:
            code = code * np.linalg.norm(np.asarray(atoms), axis=0)[:, None]
            omega = (1 + np.nan_to_num(atoms.roughness)[:, None]) ** report.smoothness[
                mode
            ]
        norms = np.linalg.norm(code, axis=0)
        weights = weights * norms
        prices += report.l1_reg[mode] * np.abs(omega * code / norms).sum(axis=0)
    seen = np.ones(residual.shape, bool) if mask is None else mask
    values, errors = np.asarray(tensor, float)[seen], residual[seen]
    if report.loss == "poisson":
        floored = full(model)[seen] + 1e-10 * values.mean()
        losses = scipy.special.kl_div(values, floored)
    elif report.loss == "huber":
        losses = scipy.special.huber(report.huber_threshold, errors)
    else:
        losses = errors**2 / 2
    energy = np.sum(to_numpy(model.weights).astype(float) ** 2) / 2
    size = full(model).sum() if report.loss == "poisson" else energy
    return losses.sum() + np.abs(weights) @ prices + report.damping * size


def on_backend(array):
    """Convert to the active backend, keeping the dtype."""
    return tl.tensor(np.ascontiguousarray(array))
