"""Least-squares starting points, built from MTTKRPs so that all data has them.

Their small algebra is done in NumPy, in coordinates of each dictionary's span, and
does not depend on the signs of singular vectors. So one seed gives one start,
whatever the backend or the storage.
"""

import math

import numpy as np

from .._backend.algebra import Factors, cross_gram, peak_signs
from .._backend.arrays import Tensor, epsilon, inner, ones, to_backend, to_numpy
from .._operators import Identity
from .ao_admm import AOADMM
from .coding import DAMPING
from .losses import squared_misfit
from .penalty import Penalty
from .problem import Problem
from .state import State

_OVERSAMPLING = 6
_SKETCH_SWEEPS = 2
_N_SLICES = 4
_MOST_CORE_FIBRES = 256  # each is a column of an MTTKRP
_N_PENCILS = 6
_WARM_UP_SWEEPS = 3
_LONGEST_WARM_UP = 25
_WARM_UP_SHRINKAGE = 0.3


def random_start(problem: Problem, rank: int, rng: np.random.RandomState) -> State:
    """Uniform codes, as in the paper and in ``parafac``, scaled to fit the data."""
    data = problem.data
    codes = [
        to_backend(rng.random_sample((n, rank)), data.context) for n in problem.n_atoms
    ]
    state = problem.state_from(ones((rank,), data.context), codes)
    model = state.model
    overlap = float(inner(data.mttkrp(model, 0), model[0]))
    energy = float(cross_gram(model, model).sum()) * problem.data.observed_share
    return state._replace(weights=state.weights * (abs(overlap) / (energy or 1)))


def svd_start(problem: Problem, rank: int, rng: np.random.RandomState) -> State:
    """Each mode's leading singular vectors, from a randomised sketch."""
    sketch = _Sketch(problem, None, rng)
    return sketch.state(sketch.singular_vectors(sketch.subspaces(rank)), rank)


def auto_start(problem: Problem, rank: int, rng: np.random.RandomState) -> State:
    """Solve the leading subspaces by algebra, unless another start does better."""
    sketch = _Sketch(problem, None, rng)
    subspaces = sketch.subspaces(rank)
    best = _warmed_up(problem, sketch.state(sketch.pencil(subspaces), rank))
    if len(subspaces) > 2:
        best = _better(problem, best, sketch.state(subspaces, rank))
    if not problem.data.complete:
        # Zeros in the gaps blurred the first sketch; the model fills them better.
        sketch = _Sketch(problem, best.state.model, rng)
        best = _better(
            problem, best, sketch.state(sketch.pencil(sketch.subspaces(rank)), rank)
        )
    if problem.data.observed_share < 0.5:
        best = _better(problem, best, random_start(problem, rank, rng))
    return best.state


def _better(problem: Problem, best: AOADMM, state: State) -> AOADMM:
    """The better of two starts after a few sweeps. A near tie goes to the first."""
    other = _warmed_up(problem, state)
    return (
        other
        if other.misfit.squared_error
        < 0.999 * best.misfit.squared_error - problem.error_floor
        else best
    )


def _warmed_up(problem: Problem, state: State) -> AOADMM:
    """Sweep a few times. Data with many gaps gets more sweeps, and shrinkage."""
    data, no_thresholds = problem.data, [None] * len(problem.codings)
    error = data.squared_norm
    if not data.complete:
        error = min(error, data.squared_error(state.model))
    solver = AOADMM(
        problem, state, squared_misfit(error), extrapolate=not data.complete
    )
    most = min(
        round(_WARM_UP_SWEEPS / problem.data.observed_share**1.5), _LONGEST_WARM_UP
    )
    for sweep in range(most):
        shrinkage = None
        if not data.complete:
            # Rows with few observed cells would blow up. The shrinkage is a share of
            # the largest component that the current residual could fake.
            faked = solver.misfit.squared_error / data.size * sum(problem.span_sizes)
            shrinkage = _WARM_UP_SHRINKAGE * math.sqrt(faked)
        gain = solver.sweep(Penalty(no_thresholds, shrinkage))
        if (
            sweep >= _WARM_UP_SWEEPS
            and gain < 1e-3 * solver.misfit.squared_error + problem.error_floor
        ):
            break
    return solver


class _Sketch:
    """The data seen through a few vectors per mode."""

    def __init__(
        self, problem: Problem, fill: Factors | None, rng: np.random.RandomState
    ) -> None:
        self._problem, self._fill, self._rng = problem, fill, rng
        spans = [coding.span for coding in problem.codings]
        self._sizes = [span.shape[1] for span in spans]
        # Atoms that span a whole mode must not change the start from plain CP's.
        self._spans = [
            Identity(size) if size == span.shape[0] else span
            for span, size in zip(spans, self._sizes, strict=True)
        ]

    def _factor(self, mode: int, coordinates: np.ndarray) -> Tensor:
        converted = to_backend(coordinates, self._problem.data.context)
        return self._spans[mode].synthesise(converted)

    def _product(self, factors: Factors, mode: int) -> np.ndarray:
        product = self._problem.data.mttkrp(factors, mode, self._fill)
        found = to_numpy(self._spans[mode].correlate(product)).astype(float)
        # Entries near underflow depend on the data's units, and could break a tie.
        negligible = epsilon(self._problem.data.context) ** 2 * np.abs(found).max()
        return np.where(np.abs(found) > negligible, found, 0.0)

    def _draw(
        self, mode: int, width: int, basis: np.ndarray | None = None
    ) -> np.ndarray:
        """Random unit vectors, inside the span of ``basis`` if given."""
        vectors = self._rng.standard_normal((self._sizes[mode], width))
        if basis is not None:
            vectors = basis @ (basis.T @ vectors)
        return vectors / np.linalg.norm(vectors, axis=0)

    def subspaces(self, rank: int) -> list[np.ndarray]:
        """Per mode, up to ``rank`` leading left singular vectors."""
        width, modes = rank + _OVERSAMPLING, range(len(self._sizes))
        factors = [self._factor(mode, self._draw(mode, width)) for mode in modes]
        floor, found = max(4 * epsilon(self._problem.data.context), 1e-10), []
        for mode in [*modes] * _SKETCH_SWEEPS:
            left, values, _ = np.linalg.svd(self._product(factors, mode), False)
            count = max(1, min(rank, np.count_nonzero(values > floor * values[0])))
            found.append(_signed(left[:, :count]))
            factors[mode] = self._factor(mode, self._draw(mode, width, left[:, :count]))
        return found[-len(modes) :]

    def singular_vectors(self, bases: list[np.ndarray]) -> list[np.ndarray]:
        """Turn each basis to the data's own singular vectors in it, if that is cheap.

        A sketch finds their span, but weighs the directions in it at random.
        """
        widths = [basis.shape[1] for basis in bases]
        if math.prod(widths) > _MOST_CORE_FIBRES * max(widths):
            return bases
        factors = [self._factor(mode, basis) for mode, basis in enumerate(bases)]
        core = to_numpy(self._problem.data.project(factors, self._fill)).astype(float)
        turned = []
        for mode, basis in enumerate(bases):
            unfolded = np.moveaxis(core, mode, 0).reshape(widths[mode], -1)
            turned.append(_signed(basis @ np.linalg.svd(unfolded)[0]))
        return turned

    def pencil(self, bases: list[np.ndarray]) -> list[np.ndarray]:
        """Find the components that diagonalise a few mixtures of slices at once.

        For an exact CP tensor with two factors of full rank, this is the answer.
        """
        if len(bases) == 2:
            return bases
        first, second, *rest = sorted(
            range(len(bases)), key=lambda m: -bases[m].shape[1]
        )
        count = bases[second].shape[1]
        rows, columns = bases[first][:, :count], bases[second]
        factors, slices = [self._factor(second, columns)] * len(bases), []
        factors[first] = self._factor(first, rows)
        for _ in range(_N_SLICES):
            for mode in rest:
                probe = self._draw(mode, 1, bases[mode])
                factors[mode] = self._factor(mode, np.repeat(probe, count, axis=1))
            slices.append(rows.T @ self._product(factors, first))
        left, right = _diagonalise(np.array(slices), self._rng)
        found = {first: rows @ left, second: columns @ right}
        # Dual vectors see one component each, which gives the remaining modes.
        for mode, mixture, basis in ((first, left, rows), (second, right, columns)):
            factors[mode] = self._factor(mode, basis @ np.linalg.pinv(mixture, 1e-6).T)
        for mode in rest:
            found[mode] = _unit(self._product(factors, mode))
            factors[mode] = self._factor(mode, found[mode])
        return [found[mode] for mode in range(len(bases))]

    def state(self, columns: list[np.ndarray], rank: int) -> State:
        """Pad the columns with random ones, and fit the weights."""
        problem, codes = self._problem, []
        for mode, given in enumerate(columns):
            padded = np.hstack([_unit(given), self._draw(mode, rank - given.shape[1])])
            codes.append(
                problem.codings[mode].encode(self._factor(mode, padded), DAMPING)
            )
        state = problem.state_from(ones((rank,), problem.data.context), codes)
        factors = state.factors
        overlaps = to_numpy(
            (problem.data.mttkrp(factors, 0, self._fill) * factors[0]).sum(0)
        )
        gram = to_numpy(cross_gram(factors, factors)).astype(float)
        weights = np.linalg.solve(
            gram + 1e-3 * np.diag(np.diag(gram) + 1e-12), overlaps
        )
        if self._fill is None:
            weights = weights / problem.data.observed_share
        codes = [
            state.codes[0] * to_backend(weights, problem.data.context),
            *state.codes[1:],
        ]
        return problem.state_from(ones((rank,), problem.data.context), codes)


def _unit(columns: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(columns, axis=0)
    return columns / np.where(norms > 0, norms, 1)


def _signed(columns: np.ndarray) -> np.ndarray:
    return columns * peak_signs(columns)


def _diagonalise(
    slices: np.ndarray, rng: np.random.RandomState
) -> tuple[np.ndarray, np.ndarray]:
    """Find ``A`` and ``B`` with ``slices[k] ~ A diag(c_k) B.T``, in a few tries."""
    identity = np.eye(slices.shape[1])
    best, lowest = (identity, identity), math.inf
    slices = slices / (np.abs(slices).max() or 1)
    for mixtures in rng.standard_normal((_N_PENCILS, 2, len(slices))):
        one, other = np.tensordot(mixtures, slices, 1)
        values, vectors = np.linalg.eig(one @ np.linalg.pinv(other, 1e-10))
        # A complex pair stands for the real plane that it spans.
        left = np.where(values.imag < 0, vectors.imag, vectors.real)
        left = _unit(left[:, np.lexsort((values.imag, values.real))])
        separated = np.einsum("ri,kij->rkj", np.linalg.pinv(left, 1e-6), slices)
        mix, strength, rights = np.linalg.svd(separated, False)
        right, profile = rights[:, 0].T, mix[:, :, 0] * strength[:, :1]
        misfit = np.linalg.norm(slices - (left * profile.T[:, None]) @ right.T)
        if misfit < 0.99 * lowest - 1e-6:
            best, lowest = (left, right), float(misfit)
    return best
