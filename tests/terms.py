"""What a data object's terms must be, by plain einsum."""

import dataclasses

import numpy as np
import pytest
import scipy.special
from helpers import full, random_cp, random_mask, to_numpy

from tensorly_mdtd._backend.arrays import to_backend
from tensorly_mdtd._data.interface import Rule, divergence_terms, ratio
from tensorly_mdtd._data.opening import open_data
from tensorly_mdtd._solver.losses import HuberTerm, winsorize
from tensorly_mdtd._solver.state import State


def example(shape, hidden):
    values = np.random.default_rng(1).standard_normal(shape) * random_mask(
        shape, 0.4, 2
    )
    return np.where(random_mask(shape, hidden), values, np.nan)


def products(factors, mode):
    """The other factors' products, one per cell of a slice: shape (cells, rank)."""
    columns = np.ones((1, factors[0].shape[1]))
    for factor in factors[:mode] + factors[mode + 1 :]:
        columns = np.einsum("ar,br->abr", columns, factor).reshape(-1, columns.shape[1])
    return columns


def check_terms(data, tensor, rank=3):
    observed, zeroed = ~np.isnan(tensor), np.nan_to_num(tensor)
    factors, model = (random_cp(tensor.shape, rank, seed)[1] for seed in (1, 2))
    given, fill = (
        [to_backend(f, data.context) for f in group] for group in (factors, model)
    )
    filled = np.where(observed, tensor, full((np.ones(rank), model)))
    assert data.n_observed == observed.sum()
    assert data.norm == pytest.approx(np.linalg.norm(zeroed))
    error = np.sum((filled - full((np.ones(rank), model))) ** 2)
    assert float(data.squared_error(given)) != pytest.approx(error)
    assert float(data.squared_error(fill)) == pytest.approx(error)
    precise = data.precise_squared_error(fill)
    assert precise is None or float(precise) == pytest.approx(error)
    for mode, length in enumerate(tensor.shape):
        seen, plain, completed = (
            np.moveaxis(a, mode, 0).reshape(length, -1)
            for a in (observed, zeroed, filled)
        )
        columns = products(factors, mode)
        residual = completed - model[mode] @ products(model, mode).T
        for found, expected in [
            (data.mttkrp(given, mode), plain @ columns),
            (data.mttkrp(given, mode, fill), completed @ columns),
            (
                data.row_grams(given, mode),
                np.einsum("ic,cr,cs->irs", seen, columns, columns),
            ),
            (data.slice_errors(fill, mode), np.sum(residual**2, axis=1)),
            (data.slice_counts(mode), seen.sum(axis=1)),
            (data.divide(4.0).mttkrp(given, mode), plain @ columns / 4),
        ]:
            np.testing.assert_allclose(to_numpy(found), expected, atol=1e-9)


def check_count_terms(data, tensor, rank=3):
    observed, counts = ~np.isnan(tensor), np.nan_to_num(tensor)
    model = [np.abs(factor) for factor in random_cp(tensor.shape, rank)[1]]
    given, rates = (
        [to_backend(f, data.context) for f in model],
        full((np.ones(rank), model)),
    )
    seen, known = rates[observed], counts[observed]
    rule = Rule(divergence_terms, (0.1,), ((1, 0), (0, 1), (0, 1)))
    assert list(map(float, data.sums(rule, given))) == pytest.approx(
        (
            np.sum(scipy.special.rel_entr(known, seen + 0.1) - known + seen),
            np.sum((known - seen) ** 2),
            np.sum(seen**2),
        )
    )
    assert dataclasses.astuple(data.summary) == pytest.approx(
        (0, known.max(), known[known > 0].min(), known.sum(), np.count_nonzero(known))
    )
    for mode, length in enumerate(tensor.shape):
        for found, cells_ in [
            (
                data.map_mttkrp(Rule(ratio, (0.1,), ((0, 0),)), given, mode),
                counts / (rates + 0.1),
            ),
            (data.mask_mttkrp(given, mode), observed),
        ]:
            expected = np.moveaxis(cells_, mode, 0).reshape(length, -1) @ products(
                model, mode
            )
            np.testing.assert_allclose(to_numpy(found), expected, atol=1e-9)


def check_robust_terms(data, tensor, rank=3):
    model = random_cp(tensor.shape, rank)[1]
    given, values = (
        [to_backend(f, data.context) for f in model],
        full((np.ones(rank), model)),
    )
    residuals = tensor - values
    sizes = np.abs(residuals[~np.isnan(tensor)])
    inner, outer = sizes[sizes <= 0.7], sizes[sizes > 0.7]
    state = State(to_backend(np.ones(rank), data.context), given, given)
    huber = HuberTerm(data, threshold=0.7, cutoff=2.0)
    assert huber.measure(state).sums == pytest.approx(
        (inner @ inner, len(outer), outer.clip(0, 2).sum(), outer @ outer)
    )
    found = sorted(data.cells_beyond(given, 0.7).T.tolist())
    assert found == np.argwhere(np.abs(residuals) > 0.7).tolist()
    expected = values + residuals.clip(-0.7, 0.7) * (np.abs(residuals) <= 2)
    check_terms(winsorize(data, given, 0.7, 2.0), expected)


def check_other_losses(store, shape, hidden, rank=3):
    counts = np.ceil(np.abs(example(shape, hidden)))
    check_count_terms(data := open_data(store(counts)), counts, rank)
    check_robust_terms(data, counts, rank)
