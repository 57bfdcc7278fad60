"""Constraints on the shape of a column, whose proximal steps are piecewise constant.

Their pieces are found in NumPy, by algorithms that walk along a column.
"""

import functools
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from .._backend.algebra import safe_divisor
from .._backend.arrays import Tensor, namespace
from .._backend.resources import once
from .._backend.tracing import detach, may_have_gradient, on_host
from .._base.checks import check_non_negative
from ._cones import Constraint

# Python's loops walk this many entries in the time that Numba takes to compile one.
_WORTH_COMPILING = 10**6
_n_walked: Counter[Callable[..., Any]] = Counter()


@dataclass(frozen=True)
class Increasing(Constraint):
    """No entry of a column is below the one before. This is ``"increasing"``.

    Examples
    --------
    >>> import numpy as np
    >>> Increasing().prox(np.array([[1.0], [4.0], [2.0]]), 1.0).ravel()
    array([1., 3., 3.])
    """

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        return _piecewise_prox(_isotonic, x, 0.0)


@dataclass(frozen=True)
class Decreasing(Constraint):
    """No entry of a column is above the one before. This is ``"decreasing"``.

    Examples
    --------
    >>> import numpy as np
    >>> Decreasing().prox(np.array([[5.0], [1.0], [3.0]]), 1.0).ravel()
    array([5., 2., 2.])
    """

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        return -_piecewise_prox(_isotonic, -x, 0.0)


@dataclass(frozen=True)
class Unimodal(Constraint):
    """Each column rises to one peak, and then falls. This is ``"unimodal"``.

    Examples
    --------
    >>> import numpy as np
    >>> Unimodal().prox(np.array([[2.0], [0.0], [5.0], [1.0]]), 1.0).ravel()
    array([1., 1., 5., 1.])
    """

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        return _piecewise_prox(_unimodal, x, 0.0)


@dataclass(frozen=True)
class TotalVariation(Constraint):
    """A penalty on the steps down each column, which makes it piecewise constant.

    Parameters
    ----------
    strength : float
        In the units of ``l1_reg``. It multiplies each component's weight, and the sum
        of the absolute steps in its unit-norm column.

    Examples
    --------
    >>> import numpy as np
    >>> TotalVariation(2.0).prox(np.array([[0.0], [1.0], [9.0], [8.0]]), 1.0).ravel()
    array([1.5, 1.5, 7.5, 7.5])
    """

    strength: float

    def __post_init__(self) -> None:
        check_non_negative(self.strength, "strength")

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        return _piecewise_prox(_denoise, x, step * float(self.strength))

    def value(self, x: Tensor) -> Tensor:
        return float(self.strength) * namespace(x).sum(abs(x[1:, :] - x[:-1, :]))


def _piecewise_prox(solve: Callable[..., Any], x: Tensor, step: Tensor) -> Tensor:
    """Apply ``solve(column, step)`` to each column, and give the result its gradient.

    On each piece, the result is the mean of ``x`` plus a multiple of the step.
    """
    xp, steps = namespace(x), step + 0 * x[:1, :]

    def solve_columns(matrix: np.ndarray, steps: np.ndarray) -> np.ndarray:
        pairs = zip(
            np.array(matrix.T, float, order="C"), steps[0].tolist(), strict=True
        )
        return np.stack([solve(*pair) for pair in pairs], axis=1)

    result = on_host(solve_columns, x, steps)
    if not (may_have_gradient(x) or may_have_gradient(steps)):
        return result
    firsts = on_host(_piece_starts, result)
    stops = x.shape[0] - xp.flip(
        on_host(_piece_starts, xp.flip(result, axis=0)), axis=0
    )
    totals = xp.concat([0 * x[:1, :], xp.cumulative_sum(x, axis=0)])
    before, after = (
        xp.take_along_axis(totals, xp.astype(ends, xp.arange(0).dtype), axis=0)
        for ends in (firsts, stops)
    )
    means = (after - before) / (stops - firsts)
    linear = means + steps * detach((result - means) / safe_divisor(steps))
    return result + (linear - detach(linear))


def _piece_starts(columns: np.ndarray) -> np.ndarray:
    """For each entry, the row at which its run of equal values begins."""
    changes = np.diff(columns, axis=0, prepend=np.nan) != 0
    return np.maximum.accumulate(changes * np.arange(len(columns))[:, None])


def _isotonic(column: np.ndarray, step: float = 0) -> np.ndarray:
    return isotonic_regression(column).x if len(column) else column


def _unimodal(column: np.ndarray, step: float) -> np.ndarray:
    """Isotonic regression up to the best place, and antitonic after (Stout, 2008)."""
    unit = column / (np.abs(column).max() or 1)  # so that no square overflows
    rising, falling = (_walk(_prefix_gains, half) for half in (unit, unit[::-1].copy()))
    gains = rising + falling[::-1]
    # Both sides of the peak tie, and round-off must not choose between two peaks.
    cut = int(np.argmax(gains >= gains.max() * (1 - 1e-14)))
    return np.append(_isotonic(column[:cut]), -_isotonic(-column[cut:]))


def _denoise(column: np.ndarray, step: float) -> np.ndarray:
    return _walk(_taut_string, column, step) if step else column


def _walk(loop: Callable[..., list[float]], column: np.ndarray, *numbers: float) -> Any:
    """Run a loop over a column, compiled once this process has used it enough."""
    _n_walked[loop] += len(column)
    if _n_walked[loop] > _WORTH_COMPILING and (njit := _compiler()):
        return np.array(njit(loop)(column, *numbers))
    return np.array(loop(column.tolist(), *numbers))


@once
def _compiler() -> Any:
    try:
        import numba
    except ImportError:
        return None
    return functools.cache(numba.njit)


def _prefix_gains(column: Any) -> list[float]:
    """The squared norm of each prefix's isotonic fit, by pooling adjacent violators."""
    gains, means, counts = [0.0], [-math.inf], [0]
    for end, mean in enumerate(column):
        count = 1
        while len(means) > 1 and means[-1] >= mean:
            pooled = counts.pop()
            mean = (mean * count + means.pop() * pooled) / (count + pooled)
            count += pooled
        means.append(mean)
        counts.append(count)
        gains.append(gains[end + 1 - count] + count * mean * mean)
    return gains


def _taut_string(column: Any, step: float) -> list[float]:
    """Total variation denoising (Davies and Kovac, 2001).

    The result's running sum stays within ``step`` of the column's. A piece grows until
    no single level can keep it so, and then ends where its level was last bounded.
    """
    result, start, offset, length = [0.0] * len(column), 0, 0.0, len(column)
    while start < length:
        total, low, high, low_end, high_end = offset, -math.inf, math.inf, start, start
        steps_up = False
        for row in range(start, length):
            total += column[row]
            slack, count = step * (row < length - 1), row + 1 - start
            least, most = (total - slack) / count, (total + slack) / count
            steps_up = least > high
            if steps_up or most < low:
                break
            if least >= low:
                low, low_end = least, row
            if most <= high:
                high, high_end = most, row
        level, end, offset = (
            (high, high_end, -step) if steps_up else (low, low_end, step)
        )
        for row in range(start, end + 1):
            result[row] = level
        start = end + 1
    return result
