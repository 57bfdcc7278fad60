"""Least-squares starting points, built from MTTKRPs so that all data has them.

Their small algebra is done in coordinates of each dictionary's span, and does not
depend on the signs of singular vectors. So one seed gives one start, whatever the
backend or the storage.
"""

import math

import numpy as np

from .._backend.algebra import (
    Factors,
    column_norms,
    column_sums,
    cross_gram,
    inner,
    non_zero,
    peak_signs,
    square_root,
    total,
    zeroed,
)
from .._backend.arrays import (
    Tensor,
    context_of,
    epsilon,
    match,
    namespace,
    ones,
    to_backend,
)
from .._backend.tracing import (
    choose,
    compiled,
    detached,
    is_live,
    is_traced,
    number,
    numbers,
    repeat,
    smaller,
    surely,
)
from .._operators import Identity
from .ao_admm import AOADMM
from .coding import DAMPING
from .losses import squared_misfit
from .penalty import Penalty
from .problem import Iterate, Problem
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
    drawn = (rng.random_sample((n, rank)) for n in problem.n_atoms)
    return _scaled(problem, [to_backend(codes, problem.context) for codes in drawn])


@compiled
def _scaled(problem: Problem, codes: list[Tensor]) -> State:
    state = problem.state_from(ones(codes[0].shape[1:], problem.context), codes)
    model, data = state.model, problem.data
    overlap = inner(data.mttkrp(model, 0), model[0])
    energy = total(cross_gram(model, model)) * data.observed_share
    return state._replace(weights=state.weights * (abs(overlap) / non_zero(energy)))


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
    if surely(problem.data.observed_share < 0.5):
        best = _better(problem, best, random_start(problem, rank, rng))
    return best.state


def _better(problem: Problem, best: Iterate, state: State) -> Iterate:
    """The better of two starts after a few sweeps. A near tie goes to the first."""
    other = _warmed_up(problem, state)
    to_beat = 0.999 * best.misfit.squared_error - problem.error_floor
    return choose(other.misfit.squared_error < to_beat, other, best)


def _warmed_up(problem: Problem, state: State) -> Iterate:
    """Sweep a few times. Data with many gaps gets more sweeps, and shrinkage."""
    data, solver = problem.data, AOADMM(extrapolate=not problem.data.complete)
    error, penalty = data.squared_norm, Penalty([None] * len(problem.codings))
    if not data.complete:
        error = smaller(error, number(data.squared_error(state.model)))

    def step(now: Iterate) -> Iterate:
        if data.complete:
            return solver.sweep(problem, penalty, now).iterate
        # Rows with few observed cells would blow up. The shrinkage is a share of the
        # largest component that the current residual could fake.
        faked = now.misfit.squared_error / data.size * sum(problem.span_sizes)
        shrunk = Penalty(penalty.thresholds, _WARM_UP_SHRINKAGE * faked**0.5)
        now = now._replace(price=problem.price(shrunk, now.state))
        return solver.sweep(problem, shrunk, now).iterate

    def has_settled(now: Iterate) -> bool:
        enough = 1e-3 * now.misfit.squared_error + problem.error_floor
        return (now.memory.n_sweeps > _WARM_UP_SWEEPS) & (now.progress < enough)

    count = smaller(
        (_WARM_UP_SWEEPS / data.observed_share**1.5 + 0.5) // 1, _LONGEST_WARM_UP
    )
    first = solver.begin(problem, state, squared_misfit(error))
    return repeat(step, first, count, _LONGEST_WARM_UP * is_traced(count), has_settled)


class _Sketch:
    """The data seen through a few vectors per mode."""

    def __init__(
        self, problem: Problem, fill: Factors | None, rng: np.random.RandomState
    ) -> None:
        self._problem, self._fill, self._rng = problem, fill, rng
        self._context, self._codings = problem.small_algebra
        self._xp, spans = self._context.xp, [coding.span for coding in self._codings]
        self._sizes = [span.shape[1] for span in spans]
        # Atoms that span a whole mode must not change the start from plain CP's.
        self._spans = [
            Identity(size) if size == span.shape[0] else span
            for span, size in zip(spans, self._sizes, strict=True)
        ]

    def _near(self, array: Tensor) -> Tensor:
        return to_backend(array, self._context)

    def _factor(self, mode: int, coordinates: Tensor) -> Tensor:
        return to_backend(
            self._spans[mode].synthesise(coordinates), self._problem.context
        )

    def _product(self, factors: Factors, mode: int) -> Tensor:
        product = self._problem.data.mttkrp(factors, mode, self._fill)
        found = self._spans[mode].correlate(self._near(product))
        # Entries near underflow depend on the data's units, and could break a tie.
        negligible = epsilon(self._problem.context) ** 2 * abs(found).max()
        return zeroed(found, abs(found) > negligible)

    def _draw(self, mode: int, width: int, basis: Tensor | None = None) -> Tensor:
        """Random unit vectors, inside the span of ``basis`` if given."""
        vectors = self._near(self._rng.standard_normal((self._sizes[mode], width)))
        return _unit(vectors if basis is None else basis @ (basis.T @ vectors))

    def subspaces(self, rank: int) -> list[Tensor]:
        """Per mode, up to ``rank`` leading left singular vectors."""
        width, modes = rank + _OVERSAMPLING, range(len(self._sizes))
        factors = [self._factor(mode, self._draw(mode, width)) for mode in modes]
        floor, found = max(4 * epsilon(self._problem.context), 1e-10), []
        for mode in [*modes] * _SKETCH_SWEEPS:
            left, values, _ = _svd(self._product(factors, mode))
            count = (
                len(values) if is_traced(values) else (values > floor * values[0]).sum()
            )
            found.append(_signed(left[:, : max(1, min(rank, int(count)))]))
            factors[mode] = self._factor(mode, self._draw(mode, width, found[-1]))
        return found[-len(modes) :]

    def singular_vectors(self, bases: list[Tensor]) -> list[Tensor]:
        """Turn each basis to the data's own singular vectors in it, if that is cheap.

        A sketch finds their span, but weighs the directions in it at random.
        """
        widths, xp = [basis.shape[1] for basis in bases], self._xp
        if math.prod(widths) > _MOST_CORE_FIBRES * max(widths):
            return bases
        factors = [self._factor(mode, basis) for mode, basis in enumerate(bases)]
        core, turned = self._near(self._problem.data.project(factors, self._fill)), []
        for mode, basis in enumerate(bases):
            unfolded = xp.moveaxis(core, mode, 0).reshape(widths[mode], -1)
            is_tall = unfolded.shape[1] < widths[mode]
            turned.append(_signed(basis @ _svd(unfolded, is_tall)[0]))
        return turned

    def pencil(self, bases: list[Tensor]) -> list[Tensor]:
        """Find the components that diagonalise a few mixtures of slices at once.

        For an exact CP tensor with two factors of full rank, this is the answer.
        """
        if len(bases) == 2:
            return bases
        first, second, *rest = sorted(
            range(len(bases)), key=lambda m: -bases[m].shape[1]
        )
        count, xp = bases[second].shape[1], self._xp
        rows, columns = bases[first][:, :count], bases[second]
        factors, slices = [self._factor(second, columns)] * len(bases), []
        factors[first] = self._factor(first, rows)
        for _ in range(_N_SLICES):
            for mode in rest:
                probe = self._draw(mode, 1, bases[mode])
                factors[mode] = self._factor(mode, xp.tile(probe, (1, count)))
            slices.append(rows.T @ self._product(factors, first))
        mixtures = self._near(self._rng.standard_normal((_N_PENCILS, 2, _N_SLICES)))
        left, right = _diagonalise(xp.stack(slices), mixtures)
        found = {first: rows @ left, second: columns @ right}
        # Dual vectors see one component each, which gives the remaining modes.
        for mode, mixture, basis in ((first, left, rows), (second, right, columns)):
            factors[mode] = self._factor(
                mode, basis @ xp.linalg.pinv(mixture, rtol=1e-6).T
            )
        for mode in rest:
            found[mode] = _unit(self._product(factors, mode))
            factors[mode] = self._factor(mode, found[mode])
        return [found[mode] for mode in range(len(bases))]

    def state(self, columns: list[Tensor], rank: int) -> State:
        """Pad the columns with random ones, and fit the weights."""
        problem, xp, codes, factors = self._problem, self._xp, [], []
        for mode, (given, coding) in enumerate(
            zip(columns, self._codings, strict=True)
        ):
            padded = xp.concat(
                [_unit(given), self._draw(mode, rank - given.shape[1])], axis=1
            )
            codes.append(
                _unit(coding.encode(self._spans[mode].synthesise(padded), DAMPING))
            )
            factors.append(coding.atoms.synthesise(codes[-1]))
        moved = [to_backend(factor, problem.context) for factor in factors]
        product = self._near(problem.data.mttkrp(moved, 0, self._fill))
        gram = cross_gram(factors, factors)
        ridge = 1e-3 * xp.diag(gram.diagonal() + 1e-12)
        weights = xp.linalg.solve(gram + ridge, column_sums(product * factors[0]))
        codes[0] = (
            codes[0]
            * weights
            / (problem.data.observed_share if self._fill is None else 1)
        )
        moved = [to_backend(code, problem.context) for code in codes]
        return problem.state_from(ones((rank,), problem.context), moved)


def _unit(columns: Tensor) -> Tensor:
    return columns / non_zero(column_norms(columns))


def _signed(columns: Tensor) -> Tensor:
    return columns * peak_signs(columns)


def _svd(matrices: Tensor, full: bool = False) -> tuple[Tensor, Tensor, Tensor]:
    if is_live(matrices):
        # Equal singular values have no derivative, so some round-off sets them apart.
        size = epsilon(context_of(matrices)) * non_zero(detached(abs(matrices).max()))
        noise = np.random.RandomState(0).standard_normal(matrices.shape)
        matrices = matrices + size * match(noise, matrices)
    return namespace(matrices).linalg.svd(matrices, full_matrices=full)


@compiled
def _diagonalise(slices: Tensor, mixtures: Tensor) -> tuple[Tensor, Tensor]:
    """Find ``A`` and ``B`` with ``slices[k] ~ A diag(c_k) B.T``, in a few tries."""
    xp, slices = namespace(slices), slices / non_zero(abs(slices).max())
    pairs = xp.tensordot(mixtures, slices, axes=1)
    lefts = _real_eigenvectors(pairs[:, 0] @ xp.linalg.pinv(pairs[:, 1], rtol=1e-10))
    separated = xp.einsum("tri,kij->trkj", xp.linalg.pinv(lefts, rtol=1e-6), slices)
    mix, strengths, vectors = _svd(separated)
    rights, profiles = vectors[:, :, 0].mT, mix[..., 0] * strengths[..., :1]
    excess = slices - xp.einsum("tir,trk,tjr->tkij", lefts, profiles, rights)
    best, lowest = (lefts[0], rights[0]), math.inf
    for index, squares in enumerate(numbers(list((excess**2).sum((1, 2, 3))))):
        found = (lefts[index], rights[index]), squares**0.5
        best, lowest = choose(found[1] < 0.99 * lowest - 1e-6, found, (best, lowest))
    return best


def _real_eigenvectors(matrices: Tensor) -> Tensor:
    """Unit eigenvectors in order. A complex pair stands for the plane that it spans."""
    xp, held = namespace(matrices), detached(matrices)
    values, vectors = xp.linalg.eig(held)
    if is_live(matrices):
        # JAX has no derivative of eigenvectors, so this adds their first-order change.
        gaps = values[:, None, :] - values[:, :, None]
        change = xp.linalg.pinv(vectors) @ (matrices - held + 0j) @ vectors
        vectors = vectors + vectors @ zeroed(change / non_zero(gaps), gaps != 0)
    rows = xp.argmax(abs(vectors), axis=1)[:, None, :]
    vectors = vectors / xp.take_along_axis(vectors, rows, axis=1) + 0j
    real = xp.where((values + 0j).imag[:, None, :] < 0, vectors.imag, vectors.real)
    order = xp.argsort(values.real, axis=1, stable=True)[:, None, :]
    real = xp.take_along_axis(real, xp.broadcast_to(order, real.shape), axis=2)
    return real / non_zero(square_root((real * real).sum(1)))[:, None, :]
