"""Small pieces of CP algebra, on the arrays of any backend."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from .arrays import Tensor, column_norms, product_of, times_rows

Factors: TypeAlias = Sequence[Tensor]


def non_zero(values: Tensor) -> Tensor:
    """Replace zeros by ones, for use as a divisor."""
    return values + (values == 0)


def khatri_rao(factors: Factors) -> Tensor:
    """The column-wise Kronecker product, with the last factor varying fastest."""
    product = factors[0]
    for factor in factors[1:]:
        product = (product[:, None, :] * factor).reshape(-1, factor.shape[1])
    return product


def energies(factors: Factors, skip: int | None = None) -> Tensor:
    """Each component's squared norm, leaving out mode ``skip``."""
    kept = (factor for mode, factor in enumerate(factors) if mode != skip)
    return math.prod(map(column_norms, kept)) ** 2


def cross_gram(left: Factors, right: Factors, skip: int | None = None) -> Tensor:
    """Inner products of two models' components, leaving out mode ``skip``.

    Entry (r, s) is the product over the modes n of ``left[n][:, r] @ right[n][:, s]``.
    """
    product = None
    for mode, factor in enumerate(left):
        if mode != skip:
            gram = product_of(factor.T, right[mode])
            product = gram if product is None else product * gram
    return product


def model_mttkrp(model: Factors, factors: Factors, mode: int) -> Tensor:
    """The MTTKRP of the tensor that ``model`` stands for, without building it.

    That is ``X_(n) K``, where ``X_(n)`` is the tensor unfolded along ``mode`` and ``K``
    is the Khatri-Rao product of the other ``factors``.
    """
    return model[mode] @ cross_gram(model, factors, skip=mode)


def apply_gram(gram: Tensor, rows: Tensor) -> Tensor:
    """``gram @ row`` for each row, with one matrix for all or one for each."""
    if gram.ndim == 3:
        return (gram @ rows[:, :, None])[:, :, 0]
    return times_rows(gram, rows)


def absorb(weights: Tensor, factors: Factors) -> list[Tensor]:
    """Fold the weights into the first factor."""
    return [factors[0] * weights, *factors[1:]]


@functools.lru_cache(maxsize=256)
def balanced_split(shape: tuple[int, ...]) -> int:
    """The number of leading axes that makes the squarest matrix of a tensor."""

    def largest_side(split: int) -> int:
        return max(math.prod(shape[:split]), math.prod(shape[split:]))

    return min(range(1, len(shape)), key=largest_side)


def reconstruct(model: Factors) -> Tensor:
    """Build the full tensor from two Khatri-Rao products of similar size.

    ``X[i, j, ...] = sum_r model[0][i, r] * model[1][j, r] * ...``
    """
    shape = tuple(len(factor) for factor in model)
    split = balanced_split(shape)
    return (khatri_rao(model[:split]) @ khatri_rao(model[split:]).T).reshape(shape)


def same_objects(left: Factors | None, right: Factors) -> bool:
    """Whether two lists hold the very same arrays, so that a cached result holds."""
    return left is not None and all(map(operator.is_, left, right))


def same_values(left: Factors | None, right: Factors) -> bool:
    """Whether two models are equal, entry by entry."""
    return left is not None and all(
        a is b or (a.shape == b.shape and bool((a == b).all()))
        for a, b in zip(left, right, strict=True)
    )


def peak_signs(columns: np.ndarray) -> np.ndarray:
    """The sign of each column's largest entry; of the earliest, among near ties."""
    magnitudes = np.abs(columns)
    # Symmetric atoms have peaks of equal size, which round-off would reorder.
    rows = np.argmax(magnitudes >= 0.999 * magnitudes.max(axis=0), axis=0)
    return np.where(columns[rows, np.arange(columns.shape[1])] < 0, -1.0, 1.0)
