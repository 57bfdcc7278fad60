"""Starting points: least-squares ones from MTTKRPs, made feasible, or of a higher rank.

Their small algebra is done in coordinates of each dictionary's span, and does not
depend on the signs of singular vectors. So one seed gives one start, whatever the
backend or the storage.
"""

import math
from dataclasses import replace

import numpy as np

from .._backend.algebra import (
    Factors,
    column_norms,
    column_peaks,
    column_sums,
    cross_gram,
    inner,
    model_mttkrp,
    peak_signs,
    safe_divisor,
    square_root,
    total,
    zero_outside,
)
from .._backend.arrays import (
    Tensor,
    context_of,
    convert_like,
    epsilon,
    namespace,
    ones,
    to_backend,
    to_numpy,
    zeros,
)
from .._backend.tracing import (
    cond,
    detach,
    is_live,
    is_traced,
    jit,
    known_true,
    minimum,
    read_scalar,
    read_scalars,
    repeat,
    select,
)
from ..dictionaries._operators import Identity
from .ao_admm import AOADMM
from .coding import DAMPING, Coding
from .data_term import squared_misfit
from .problem import Iterate, Problem
from .regularization import Penalty
from .state import State

# Entries that are cut off keep this share of their column's mean, to grow back from.
_REMNANT = 0.05


def make_feasible(problem: Problem, state: State) -> State:
    """Give a variable's modes the codes of its first, and project on constraints."""
    has_ties = len(problem.variables) < len(problem.free_modes)
    return _made_feasible(problem, state) if problem.constrained or has_ties else state


@jit
def _made_feasible(problem: Problem, state: State) -> State:
    xp, codes = problem.context.xp, list(state.codes)
    signs, signed = xp.ones_like(state.weights), []
    for mode, *twins in problem.variables:
        if (coding := problem.codings[mode]).restriction is not None:
            codes[mode] = _projected(coding, codes[mode], epsilon(problem.context))
        elif not twins:
            signed.append(mode)
        for each in (mode, *twins):
            agreement = column_sums(
                coding.atoms.synthesise(codes[mode]) * state.factors[each]
            )
            codes[each], signs = codes[mode], xp.where(agreement < 0, -signs, signs)
    for mode in signed[:1]:
        codes[mode] = codes[mode] * signs
    return problem.state_from(state.weights, codes)


def _projected(coding: Coding, codes: Tensor, precision: float) -> Tensor:
    """Turn each infeasible column to the side that loses less, and project it."""
    xp, restriction, atoms = namespace(codes), coding.restriction, coding.atoms
    assert restriction is not None
    factor = atoms.synthesise(codes)
    held = factor if coding.splits else codes
    excess = column_peaks(held - restriction.prox(held, 0.0))
    is_wrong = excess > 100 * precision * column_peaks(held)
    own, opposite = (column_norms(restriction.prox(f, 0.0)) for f in (factor, -factor))
    moved = xp.where(opposite > own, -held, held)
    floor = _REMNANT * xp.mean(abs(held), axis=0)
    if coding.splits:
        moved = xp.clip(moved, floor) if restriction.non_negative else moved
        moved = coding.encode(restriction.prox(moved, 0.0), DAMPING)
    # A multiplicative step fails on codes that are a round-off below zero.
    kept = codes if coding.splits else coding.feasible(codes)
    return xp.where(is_wrong, restriction.raised(atoms, moved, floor), kept)


def cover_all_counts(problem: Problem, state: State) -> State:
    """Raise a start's zeros, if it gives some counts no chance at all.

    Where two factors are zero at a cell, no gradient leads away from that.
    """

    def raised() -> State:
        codes = list(state.codes)
        for mode in problem.free_modes:
            coding = problem.codings[mode]
            held = state.factors[mode] if coding.splits else codes[mode]
            floor = _REMNANT * namespace(held).mean(abs(held), axis=0)
            assert coding.restriction is not None
            codes[mode] = coding.restriction.raised(coding.atoms, codes[mode], floor)
        return problem.state_from(state.weights, codes)

    return cond(problem.loss.rules_out_data(state), raised, lambda: state)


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


@jit
def _scaled(problem: Problem, codes: list[Tensor]) -> State:
    state = problem.state_from(ones(codes[0].shape[1:], problem.context), codes)
    model, data = state.model, problem.data
    overlap = inner(data.mttkrp(model, 0), model[0])
    energy = total(cross_gram(model, model)) * data.observed_share
    return state._replace(weights=state.weights * (abs(overlap) / safe_divisor(energy)))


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
    if known_true(problem.data.observed_share < 0.5):
        best = _better(problem, best, random_start(problem, rank, rng))
    return best.state


def _better(problem: Problem, best: Iterate, state: State) -> Iterate:
    """The better of two starts after a few sweeps. A near tie goes to the first."""
    other = _warmed_up(problem, state)
    to_beat = 0.999 * best.misfit.squared_error - problem.error_floor
    return select(other.misfit.squared_error < to_beat, other, best)


def _warmed_up(problem: Problem, state: State) -> Iterate:
    """Sweep a few times. Data with many gaps gets more sweeps, and shrinkage."""
    data, solver = problem.data, AOADMM(extrapolate=not problem.data.complete)
    error, penalty = data.squared_norm, Penalty([None] * len(problem.codings))
    if not data.complete:
        error = minimum(error, read_scalar(data.squared_error(state.model)))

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

    count = minimum(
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
        return zero_outside(found, abs(found) > negligible)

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
    return columns / safe_divisor(column_norms(columns))


def _signed(columns: Tensor) -> Tensor:
    return columns * peak_signs(columns)


def _svd(matrices: Tensor, full: bool = False) -> tuple[Tensor, Tensor, Tensor]:
    if is_live(matrices):
        # Equal singular values have no derivative, so some round-off sets them apart.
        size = epsilon(context_of(matrices)) * safe_divisor(detach(abs(matrices).max()))
        noise = np.random.RandomState(0).standard_normal(matrices.shape)
        matrices = matrices + size * convert_like(noise, matrices)
    return namespace(matrices).linalg.svd(matrices, full_matrices=full)


@jit
def _diagonalise(slices: Tensor, mixtures: Tensor) -> tuple[Tensor, Tensor]:
    """Find ``A`` and ``B`` with ``slices[k] ~ A diag(c_k) B.T``, in a few tries."""
    xp, slices = namespace(slices), slices / safe_divisor(abs(slices).max())
    pairs = xp.tensordot(mixtures, slices, axes=1)
    lefts = _real_eigenvectors(pairs[:, 0] @ xp.linalg.pinv(pairs[:, 1], rtol=1e-10))
    separated = xp.einsum("tri,kij->trkj", xp.linalg.pinv(lefts, rtol=1e-6), slices)
    mix, strengths, vectors = _svd(separated)
    rights, profiles = vectors[:, :, 0].mT, mix[..., 0] * strengths[..., :1]
    excess = slices - xp.einsum("tir,trk,tjr->tkij", lefts, profiles, rights)
    best, lowest = (lefts[0], rights[0]), math.inf
    for index, squares in enumerate(read_scalars(list((excess**2).sum((1, 2, 3))))):
        found = (lefts[index], rights[index]), squares**0.5
        best, lowest = select(found[1] < 0.99 * lowest - 1e-6, found, (best, lowest))
    return best


def _real_eigenvectors(matrices: Tensor) -> Tensor:
    """Unit eigenvectors in order. A complex pair stands for the plane that it spans."""
    xp, held = namespace(matrices), detach(matrices)
    values, vectors = xp.linalg.eig(held)
    if is_live(matrices):
        # JAX has no derivative of eigenvectors, so this adds their first-order change.
        gaps = values[:, None, :] - values[:, :, None]
        change = xp.linalg.pinv(vectors) @ (matrices - held + 0j) @ vectors
        vectors = vectors + vectors @ zero_outside(
            change / safe_divisor(gaps), gaps != 0
        )
    rows = xp.argmax(abs(vectors), axis=1)[:, None, :]
    vectors = vectors / xp.take_along_axis(vectors, rows, axis=1) + 0j
    real = xp.where((values + 0j).imag[:, None, :] < 0, vectors.imag, vectors.real)
    order = xp.argsort(values.real, axis=1, stable=True)[:, None, :]
    real = xp.take_along_axis(real, xp.broadcast_to(order, real.shape), axis=2)
    return real / safe_divisor(square_root((real * real).sum(1)))[:, None, :]


STARTS = {"auto": auto_start, "svd": svd_start, "random": random_start}

_RACING_SWEEPS = 20
_MOST_RACERS = 6
# The racing starts together may visit about this many cells and components a sweep.
_RACING_WORK = 2**24


def initial_state(
    problem: Problem, name: str, rank: int, rng: np.random.RandomState
) -> State:
    """Build the start that ``init`` names."""
    if problem.loss.outlier_threshold is not None:
        return _robust_start(problem, name, rank, rng)
    if problem.loss.models_rates and name == "auto":
        # Counts have many local minima, and squared error is a poor guide to them.
        n_counts = problem.data.described.n_non_zero
        work = (problem.data.size if is_traced(n_counts) else max(n_counts, 1)) * rank
        # Atoms leave fewer minima, and make a sweep dearer.
        most = 2 if any(coding.splits for coding in problem.codings) else _MOST_RACERS
        count = min(max(_RACING_WORK // work, 1), most)
        return _race(
            problem, [_level_start(problem, rank, rng, 0.1) for _ in range(count)]
        )
    return _squared_start(problem, name, rank, rng)


def _squared_start(
    problem: Problem, name: str, rank: int, rng: np.random.RandomState
) -> State:
    if name == "random" and problem.constrained:
        return _level_start(problem, rank, rng, 1.0)
    state = make_feasible(problem, STARTS[name](problem.relaxed(), rank, rng))
    state = problem.loss.rescaled(state)
    if name == "svd" or not problem.constrained:
        return state
    # Algebra is exact if the constraints are slack, but can be far off if they bind.
    return _race(problem, [state, _level_start(problem, rank, rng, 1.0)])


def _level_start(
    problem: Problem, rank: int, rng: np.random.RandomState, jitter: float
) -> State:
    """Positive factors of the data's size, which vary by the share ``jitter``.

    From nearly equal components, the strongest patterns split off first.
    """
    data, codes = problem.data, []
    for coding in problem.host.codings:
        length, n_atoms = coding.atoms.shape
        drawn = 1 - jitter * rng.random_sample(
            (length if coding.splits else n_atoms, rank)
        )
        if coding.restriction is not None and coding.splits:
            drawn = coding.encode(drawn, DAMPING)
            drawn = coding.restriction.raised(coding.atoms, drawn, 0.05)
        codes.append(to_backend(drawn, data.context))
    state = problem.state_from(ones((rank,), data.context), codes)
    state = _with_norm(problem, problem.loss.model_norm, make_feasible(problem, state))
    return problem.loss.rescaled(state)


@jit
def _with_norm(problem: Problem, norm: float, state: State) -> State:
    scale = norm / safe_divisor(total(cross_gram(state.model, state.model))) ** 0.5
    return state._replace(weights=state.weights * scale)


def _race(problem: Problem, states: list[State]) -> State:
    """Sweep a little from each start. Ties go to the earlier one."""
    if len(states) == 1:
        return states[0]
    best, *others = (_swept(problem, state, _RACING_SWEEPS) for state in states)
    for other in others:
        lead = 1e-4 * abs(best.misfit.loss) + 1e3 * best.misfit.resolution
        best = select(other.misfit.loss < best.misfit.loss - lead, other, best)
    return best.state


def _swept(problem: Problem, state: State, count: int) -> Iterate:
    solver, penalty = AOADMM(), Penalty([None] * len(problem.codings))
    first = solver.begin(problem, state, problem.loss.measure(state))
    return repeat(
        lambda now: solver.sweep(problem, penalty, now).iterate,
        first._replace(price=problem.price(penalty, state)),
        count,
        until=lambda now: now.progress <= now.misfit.resolution,
    )


def _robust_start(
    problem: Problem, name: str, rank: int, rng: np.random.RandomState
) -> State:
    """Start on data that ever larger models have cleaned of outliers.

    A component that is fitted to an outlier would never let go of it.
    """
    context = problem.data.context
    nothing = [zeros((n_atoms, 1), context) for n_atoms in problem.n_atoms]
    state = problem.state_from(zeros((1,), context), nothing)
    # The last rank comes twice, so that a model of that rank has cleaned the data.
    for size in [*sorted({1, math.ceil(rank / 2), rank}), rank]:
        loss = problem.begun(state)[0].loss
        cleaned = replace(problem, loss=loss.bound(state))
        state = _squared_start(cleaned, name if size == rank else "auto", size, rng)
        state = _swept(replace(problem, loss=loss), state, 3).state
    return state


_SWEEPS = 3
_RIDGE = 0.1


def increase_rank(
    problem: Problem, state: State | None, rank: int, rng: np.random.RandomState
) -> State:
    """Return ``state`` at ``rank``, with its dead components replaced too."""
    context = problem.data.context
    alive = (
        np.empty(0, int) if state is None else np.flatnonzero(to_numpy(state.weights))
    )
    if state is not None and len(alive) == rank:
        return state
    weights, codes = _residual_components(problem, state, rank - len(alive), rng)
    if state is not None:
        weights = np.append(to_numpy(state.weights)[alive], weights)
        codes = [
            np.hstack([to_numpy(old)[:, alive], new])
            for old, new in zip(state.codes, codes, strict=True)
        ]
    converted = [to_backend(code, context) for code in codes]
    return problem.state_from(to_backend(weights, context), converted)


def _residual_components(
    problem: Problem, state: State | None, count: int, rng: np.random.RandomState
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Run a few sweeps of ``F = rhs (G + ridge I)^-1`` on the residual, 0 in gaps."""
    data, model = problem.data, None if state is None else state.model
    factors = []
    for coding in problem.codings:
        size = coding.span.shape[1]
        drawn = rng.standard_normal((size, count))
        factors.append(
            coding.span.synthesise(to_backend(drawn / size**0.5, data.context))
        )
    for mode in [*range(len(factors))] * _SWEEPS:
        coding, rhs = problem.codings[mode], data.mttkrp(factors, mode, model)
        if model is not None:
            rhs = rhs - model_mttkrp(model, factors, mode)
        gram = to_numpy(cross_gram(factors, factors, skip=mode)) + _RIDGE * np.eye(
            count
        )
        solved = np.linalg.solve(gram, to_numpy(coding.span.correlate(rhs)).T).T
        weights = np.linalg.norm(solved, axis=0)
        unit = solved / np.where(weights > 0, weights, 1)
        factors[mode] = coding.span.synthesise(to_backend(unit, data.context))
    codes = [
        to_numpy(coding.encode(factor, DAMPING))
        for coding, factor in zip(problem.codings, factors, strict=True)
    ]
    # A first model must also make up for the zeros in the gaps.
    return weights / (problem.data.observed_share if state is None else 1), codes
