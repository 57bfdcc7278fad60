"""Starting points: least-squares ones from MTTKRPs, made feasible, or of a higher rank.

Their small algebra is done in coordinates of each dictionary's span, and does not
depend on the signs of singular vectors. So one seed gives one start, whatever the
backend or the storage.
"""

import itertools
import math
from dataclasses import replace

import numpy as np
from numpy.random import RandomState
from scipy.optimize import linear_sum_assignment

from .._backend import algebra, arrays, tracing
from .._backend.algebra import column_norms, column_sums, cross_gram, safe_divisor
from .._backend.arrays import Tensor, epsilon, namespace, ones, to_backend
from .._backend.tracing import detach, is_traced, jit, minimum, repeat, select
from ..dictionaries._operators import Identity
from .ao_admm import AOADMM, Iterate
from .coding import START_RIDGE, Coding, non_negative_cone
from .data_term import Misfit, squared_misfit
from .losses import HuberTerm, PoissonTerm
from .problem import Problem
from .regularization import Penalty
from .splitting import ConstraintSplit
from .state import State

# The randomised range finder's extra columns, and its passes over the modes.
_OVERSAMPLING, _SKETCH_SWEEPS = 6, 2
# Random mixtures of slices, and the pencils that are tried on them.
_N_SLICES, _N_PENCILS = 4, 6
_MAX_CORE_FIBRES = 256  # each is a column of an MTTKRP
# Sweeps before least-squares starts are compared: on complete data, and at most.
_WARM_UP, _MAX_WARM_UP = 3, 25
# With gaps they are penalised by this share of the largest component that noise fakes.
_WARM_UP_SHRINKAGE = 0.3
# Sweeps before constrained starts are compared, and the most starts for counts.
_TRIAL_SWEEPS, _MAX_TRIALS = 20, 6
# Those starts together may visit about this many cells and components a sweep.
_TRIAL_WORK = 2**24
# Constraints are slack if they multiply the squared error of a start by less than this.
_SLACK = 1.01
# Entries that are cut off keep this share of their column's mean, to grow back from.
_REMNANT = 0.05
# The ALS sweeps that fit new components to a residual, and their ridge.
_RESIDUAL_SWEEPS, _RESIDUAL_RIDGE = 3, 0.1


def initial_state(problem: Problem, name: str, rank: int, rng: RandomState) -> State:
    """Build the start that ``init`` names."""
    if isinstance(problem.loss, HuberTerm):
        return _robust_start(problem, name, rank, rng)
    if problem.loss.models_rates and name == "auto":
        # Counts have many local minima, and squared error is a poor guide to them.
        n_counts = problem.data.summary.n_non_zero
        work = (problem.data.size if is_traced(n_counts) else max(n_counts, 1)) * rank
        # Atoms leave fewer minima, and make a sweep dearer.
        most = 2 if any(coding.splits for coding in problem.codings) else _MAX_TRIALS
        count = min(max(_TRIAL_WORK // work, 1), most)
        trials = [_positive_start(problem, rank, rng, 0.1) for _ in range(count)]
        return _best_trial(problem, trials)
    if name == "auto" and any(_shapes(coding) for coding in problem.codings):
        return _shaped_start(problem, rank, rng)
    if name == "random" and problem.constrained:
        return _positive_start(problem, rank, rng, 1.0)
    # Algebra needs squared error, no constraint, and a variable for each mode.
    relaxed = replace(
        problem,
        loss=problem.loss.least_squares(),
        codings=[replace(coding, constraint=None) for coding in problem.codings],
        variable_of=tuple(range(len(problem.codings))),
    )
    free = STARTS[name](relaxed, rank, rng)
    if problem.variable_of == (0, 0):
        free = _symmetrise(problem, free)
    state = problem.loss.rescale(feasible := make_feasible(problem, free))
    if name == "svd" or not problem.constrained:
        return state
    # Algebra is exact if the constraints are slack, but can be far off if they bind.
    if not problem.loss.majorizes:  # whose sweeps are dear enough to test for that
        before, after = (relaxed.loss.measure(s).loss for s in (free, feasible))
        if tracing.known_true(after < _SLACK * before):
            return state
    return _best_trial(problem, [state, _positive_start(problem, rank, rng, 1.0)])


def random_start(problem: Problem, rank: int, rng: RandomState) -> State:
    """Uniform codes, as in the paper and in ``parafac``, scaled to fit the data."""
    drawn = (rng.random_sample((n, rank)) for n in problem.n_atoms)
    return _fit_scale(problem, [to_backend(codes, problem.context) for codes in drawn])


def svd_start(problem: Problem, rank: int, rng: RandomState) -> State:
    """Each mode's leading singular vectors, from a randomised sketch."""
    sketch = _Sketch(problem, rank, rng)
    return sketch.state(sketch.singular_vectors())


def auto_start(problem: Problem, rank: int, rng: RandomState) -> State:
    """Solve the leading subspaces by algebra, unless another start does better."""

    def better(best: Iterate, state: State) -> Iterate:
        other = _warm_up(problem, state)
        to_beat = 0.999 * best.misfit.squared_error - problem.error_floor
        return select(other.misfit.squared_error < to_beat, other, best)

    sketch = _Sketch(problem, rank, rng)
    best = _warm_up(problem, sketch.state(sketch.diagonalise()))
    if len(problem.codings) > 2:
        best = better(best, sketch.state(sketch.bases))
    if not problem.data.complete:
        # Zeros in the gaps blurred the first sketch; the model fills them better.
        sketch = _Sketch(problem, rank, rng, best.state.model)
        best = better(best, sketch.state(sketch.diagonalise()))
    if tracing.known_true(problem.data.observed_share < 0.5):
        best = better(best, random_start(problem, rank, rng))
    return best.state


STARTS = {"auto": auto_start, "svd": svd_start, "random": random_start}


def _positive_start(
    problem: Problem, rank: int, rng: RandomState, jitter: float
) -> State:
    """Positive factors of the data's size, which vary by the share ``jitter``.

    From nearly equal components, the strongest patterns split off first.
    """
    codes = []
    for coding in problem.host.codings:
        length = coding.atoms.shape[0 if coding.splits else 1]
        drawn = 1 - jitter * rng.random_sample((length, rank))
        if coding.constraint and coding.splits:
            drawn = coding.encode(drawn, START_RIDGE)
            drawn = coding.constraint.restore(coding.atoms, drawn, _REMNANT)
        codes.append(to_backend(drawn, problem.context))
    state = problem.state_from(ones((rank,), problem.context), codes)
    state = _set_norm(problem, problem.loss.model_norm, make_feasible(problem, state))
    return problem.loss.rescale(state)


def _symmetrise(problem: Problem, state: State) -> State:
    """The leading eigenpairs of a matrix's symmetric part, whose signs a fit keeps."""
    xp, (left, right) = problem.context.xp, state.codes
    basis = xp.linalg.qr(xp.concat([left, right], axis=1))[0]
    core = (basis.T @ left * state.weights) @ (basis.T @ right).T
    values, vectors = xp.linalg.eigh((core + core.T) / 2)
    # Components beyond the matrix's own rank are dead.
    places = xp.argsort(-abs(values), stable=True)
    picks = to_backend(np.eye(len(values), state.rank), problem.context)
    values = xp.take(values, places) @ picks
    codes = basis @ xp.take(vectors, places, axis=1) @ picks
    return problem.state_from(abs(values), [codes, xp.where(values < 0, -codes, codes)])


def _shapes(coding: Coding) -> bool:
    """Whether a mode has a constraint other than non-negativity."""
    return coding.constraint is not None and not coding.constraint.only_clips


def _shaped_start(problem: Problem, rank: int, rng: RandomState) -> State:
    """Project fits that lack the constraints, as a random start has no shape to keep.

    The second is non-negative, which separates overlapping peaks if the data allows.
    """
    starts = []
    for is_positive in (False, True):
        codings = []
        for coding in problem.host.codings:
            wanted = is_positive or (
                coding.constraint and coding.constraint.non_negative
            )
            codings.append(
                replace(
                    coding, constraint=non_negative_cone(coding) if wanted else None
                )
            )
        relaxed = replace(
            Problem.of(problem.loss, codings), variable_of=problem.variable_of
        )
        state = _trial(
            relaxed, initial_state(relaxed, "auto", rank, rng), _TRIAL_SWEEPS
        ).state
        starts.append(make_feasible(problem, state))
        if all(c.constraint for c in codings):
            break
    return _best_trial(problem, starts)


def _robust_start(problem: Problem, name: str, rank: int, rng: RandomState) -> State:
    """Start on data that ever larger models have cleaned of outliers.

    A component that is fitted to an outlier would never let go of it.
    """
    state = problem.loss.constant_model(0.0)
    # The last rank comes twice, so that a model of that rank has cleaned the data.
    for size in [*sorted({1, math.ceil(rank / 2), rank}), rank]:
        robust = problem.start_at(state)[0]
        assert isinstance(robust.loss, HuberTerm)
        cleaned = replace(problem, loss=robust.loss.majorizer(state))
        state = initial_state(cleaned, name if size == rank else "auto", size, rng)
        state = _trial(robust, state, _WARM_UP).state
    return state


@jit
def _fit_scale(problem: Problem, codes: list[Tensor]) -> State:
    """The model of these codes, at the scale that fits the data best."""
    state = problem.state_from(ones(codes[0].shape[1:], problem.context), codes)
    model, data = state.model, problem.data
    overlap = algebra.inner(data.mttkrp(model, 0), model[0])
    energy = algebra.total(cross_gram(model, model)) * data.observed_share
    return state._replace(weights=state.weights * (abs(overlap) / safe_divisor(energy)))


@jit
def _set_norm(problem: Problem, norm: float, state: State) -> State:
    """Scale a model to this norm."""
    energy = algebra.total(cross_gram(state.model, state.model))
    return state._replace(weights=state.weights * (norm / safe_divisor(energy) ** 0.5))


def _warm_up(problem: Problem, state: State) -> Iterate:
    """A few least-squares sweeps. Data with many gaps gets more, and shrinkage."""
    data, solver = problem.data, AOADMM(extrapolate=not problem.data.complete)
    error = data.squared_norm
    if not data.complete:
        error = minimum(error, tracing.read_scalar(data.squared_error(state.model)))

    def step(now: Iterate) -> Iterate:
        if data.complete:
            return solver.step(problem, Penalty(), now)
        # Rows with few observed cells would blow up.
        energy = now.misfit.squared_error / data.size * sum(problem.span_sizes)
        penalty = Penalty(weight_reg=_WARM_UP_SHRINKAGE * energy**0.5)
        now = now._replace(regularization=problem.regularization(penalty, now.state))
        return solver.step(problem, penalty, now)

    def has_settled(now: Iterate) -> bool:
        tolerance = 1e-3 * now.misfit.squared_error + problem.error_floor
        return (now.memory.n_sweeps > _WARM_UP) & (now.progress < tolerance)

    count = minimum((_WARM_UP / data.observed_share**1.5 + 0.5) // 1, _MAX_WARM_UP)
    first = Iterate(state, squared_misfit(error), solver.init(problem, state))
    return repeat(step, first, count, _MAX_WARM_UP * is_traced(count), has_settled)


def _margin(misfit: Misfit) -> float:
    """Trials whose losses are closer than this are tied."""
    return 1e-4 * abs(misfit.loss) + 1e3 * misfit.resolution


def _trial(problem: Problem, state: State, count: int) -> Iterate:
    """Sweep under the constraints alone, until more would hardly move a comparison."""
    solver, penalty, misfit = AOADMM(), Penalty(), problem.loss.measure(state)
    memory, value = solver.init(problem, state), problem.regularization(penalty, state)
    return repeat(
        lambda now: solver.step(problem, penalty, now),
        Iterate(state, misfit, memory, value),
        count,
        until=lambda now: now.progress <= _margin(now.misfit) / (5 * _TRIAL_SWEEPS),
    )


def _best_trial(problem: Problem, states: list[State]) -> State:
    """Sweep a little from each start. Ties go to the earlier one."""
    if len(states) == 1:
        return states[0]
    best, *others = (_trial(problem, state, _TRIAL_SWEEPS) for state in states)
    for other in others:
        to_beat = best.misfit.loss - _margin(best.misfit)
        best = select(other.misfit.loss < to_beat, other, best)
    return best.state


class _Sketch:
    """A randomised HOSVD: ``bases`` span each mode's leading left singular vectors.

    Gaps hold zeros, or the model ``fill``. The small algebra is done in NumPy and in
    float64, unless a gradient or a trace has to pass through.
    """

    def __init__(
        self, problem: Problem, rank: int, rng: RandomState, fill: Tensor = None
    ) -> None:
        self._problem, self._rank, self._rng, self._fill = problem, rank, rng, fill
        is_live = problem.data.is_live
        self._context = problem.context if is_live else arrays.HOST
        self._codings = problem.codings if is_live else problem.host.codings
        # Atoms that span a whole mode must not change the start from plain CP's.
        self._spans = [
            Identity(span.shape[0]) if span.shape[0] == span.shape[1] else span
            for span in (coding.span for coding in self._codings)
        ]
        width, modes = rank + _OVERSAMPLING, range(len(self._spans))
        factors = [self._factor(mode, self._draw(mode, width)) for mode in modes]
        floor, bases = max(4 * epsilon(problem.context), 1e-10), []
        for mode in [*modes] * _SKETCH_SWEEPS:
            left, values, _ = _svd(self._mttkrp(factors, mode))
            count = rank if is_traced(values) else (values > floor * values[0]).sum()
            bases.append(_fix_signs(left[:, : max(1, min(rank, int(count)))]))
            factors[mode] = self._factor(mode, self._draw(mode, width, bases[-1]))
        self.bases = bases[-len(modes) :]

    def _factor(self, mode: int, coordinates: Tensor) -> Tensor:
        """The factor with these coordinates in the mode's span, beside the data."""
        factor = self._spans[mode].matmat(coordinates)
        return to_backend(factor, self._problem.context)

    def _mttkrp(self, factors: list[Tensor], mode: int) -> Tensor:
        """The MTTKRP, in the coordinates of the mode's span."""
        product = self._problem.data.mttkrp(factors, mode, self._fill)
        product = self._spans[mode].rmatmat(to_backend(product, self._context))
        # Entries near underflow depend on the data's units, and could break a tie.
        negligible = epsilon(self._problem.context) ** 2 * abs(product).max()
        return algebra.zero_outside(product, abs(product) > negligible)

    def _draw(self, mode: int, width: int, basis: Tensor | None = None) -> Tensor:
        """Random unit vectors, inside the span of ``basis`` if given."""
        vectors = self._rng.standard_normal((self._spans[mode].shape[1], width))
        vectors = to_backend(vectors, self._context)
        return _normalise(vectors if basis is None else basis @ (basis.T @ vectors))

    def singular_vectors(self) -> list[Tensor]:
        """Turn each basis to the data's own singular vectors in it, if that is cheap.

        A sketch finds their span, but weighs the directions in it at random.
        """
        widths, xp = [basis.shape[1] for basis in self.bases], self._context.xp
        if math.prod(widths) > _MAX_CORE_FIBRES * max(widths):
            return self.bases
        factors = [self._factor(mode, basis) for mode, basis in enumerate(self.bases)]
        core = self._problem.data.project(factors, self._fill)
        core, vectors = to_backend(core, self._context), []
        for mode, basis in enumerate(self.bases):
            unfolded = xp.moveaxis(core, mode, 0).reshape(widths[mode], -1)
            is_tall = unfolded.shape[1] < widths[mode]
            vectors.append(_fix_signs(basis @ _svd(unfolded, is_tall)[0]))
        return vectors

    def diagonalise(self) -> list[Tensor]:
        """Find the components that diagonalise a few mixtures of slices at once.

        For an exact CP tensor with two factors of full rank, this is the answer.
        """
        bases, modes, xp = self.bases, range(len(self.bases)), self._context.xp
        if len(bases) == 2:
            return bases
        first, second, *rest = sorted(modes, key=lambda mode: -bases[mode].shape[1])
        count = bases[second].shape[1]
        rows, columns = bases[first][:, :count], bases[second]
        factors, slices = [self._factor(second, columns)] * len(bases), []
        factors[first] = self._factor(first, rows)
        for _ in range(_N_SLICES):
            for mode in rest:
                probe = self._draw(mode, 1, bases[mode])
                factors[mode] = self._factor(mode, xp.tile(probe, (1, count)))
            slices.append(rows.T @ self._mttkrp(factors, first))
        mixtures = self._rng.standard_normal((_N_PENCILS, 2, _N_SLICES))
        left, right = _gevd(xp.stack(slices), to_backend(mixtures, self._context))
        found = {first: rows @ left, second: columns @ right}
        # Dual vectors see one component each, which gives the remaining modes.
        for mode, mixture, basis in ((first, left, rows), (second, right, columns)):
            duals = basis @ xp.linalg.pinv(mixture, rtol=1e-6).T
            factors[mode] = self._factor(mode, duals)
        for mode in rest:
            found[mode] = _normalise(self._mttkrp(factors, mode))
            factors[mode] = self._factor(mode, found[mode])
        return [found[mode] for mode in modes]

    def state(self, columns: list[Tensor]) -> State:
        """Pad each mode's columns with random ones, and fit the weights."""
        problem, xp, codes, factors = self._problem, self._context.xp, [], []
        for mode, coding in enumerate(self._codings):
            padding = self._draw(mode, self._rank - columns[mode].shape[1])
            padded = xp.concat([_normalise(columns[mode]), padding], axis=1)
            factor = self._spans[mode].matmat(padded)
            codes.append(_normalise(coding.encode(factor, START_RIDGE)))
            factors.append(coding.atoms.matmat(codes[-1]))
        moved = [to_backend(factor, problem.context) for factor in factors]
        product = to_backend(problem.data.mttkrp(moved, 0, self._fill), self._context)
        gram = cross_gram(factors, factors)
        ridge = 1e-3 * xp.diag(gram.diagonal() + 1e-12)
        weights = xp.linalg.solve(gram + ridge, column_sums(product * factors[0]))
        share = problem.data.observed_share if self._fill is None else 1
        codes[0] = codes[0] * weights / share
        moved = [to_backend(code, problem.context) for code in codes]
        return problem.state_from(ones((self._rank,), problem.context), moved)


def _normalise(columns: Tensor) -> Tensor:
    return columns / safe_divisor(column_norms(columns))


def _fix_signs(columns: Tensor) -> Tensor:
    return columns * algebra.peak_signs(columns)


def _svd(matrices: Tensor, full: bool = False) -> tuple[Tensor, Tensor, Tensor]:
    """An SVD that has a derivative, as round-off sets equal singular values apart."""
    if tracing.is_live(matrices):
        size = safe_divisor(detach(abs(matrices).max()))
        noise = arrays.convert_like(RandomState(0).randn(*matrices.shape), matrices)
        matrices = matrices + arrays.precision_of(matrices.dtype) * size * noise
    return namespace(matrices).linalg.svd(matrices, full_matrices=full)


@jit
def _gevd(slices: Tensor, mixtures: Tensor) -> tuple[Tensor, Tensor]:
    """Find ``slices[k] ~ A diag(c_k) B.T`` from the best of a few matrix pencils."""
    xp, slices = namespace(slices), slices / safe_divisor(abs(slices).max())
    pairs = xp.tensordot(mixtures, slices, axes=1)
    lefts = _real_eigenvectors(pairs[:, 0] @ xp.linalg.pinv(pairs[:, 1], rtol=1e-10))
    separated = xp.einsum("tri,kij->trkj", xp.linalg.pinv(lefts, rtol=1e-6), slices)
    mix, strengths, vectors = _svd(separated)
    rights, profiles = vectors[:, :, 0].mT, mix[..., 0] * strengths[..., :1]
    residuals = slices - xp.einsum("tir,trk,tjr->tkij", lefts, profiles, rights)
    errors = tracing.read_scalars(list((residuals**2).sum((1, 2, 3))))
    best, lowest = (lefts[0], rights[0]), math.inf
    for index, squares in enumerate(errors):
        found = (lefts[index], rights[index]), squares**0.5
        best, lowest = select(found[1] < 0.99 * lowest - 1e-6, found, (best, lowest))
    return best


def _real_eigenvectors(matrices: Tensor) -> Tensor:
    """Unit eigenvectors in order. A complex pair stands for the plane that it spans."""
    xp, held = namespace(matrices), detach(matrices)
    values, vectors = xp.linalg.eig(held)
    if tracing.is_live(matrices):
        # JAX has no derivative of eigenvectors, so this adds their first-order change.
        gaps = values[:, None, :] - values[:, :, None]
        change = xp.linalg.pinv(vectors) @ (matrices - held + 0j) @ vectors
        change = algebra.zero_outside(change / safe_divisor(gaps), gaps != 0)
        vectors = vectors + vectors @ change
    rows = xp.argmax(abs(vectors), axis=1)[:, None, :]
    vectors = vectors / xp.take_along_axis(vectors, rows, axis=1) + 0j
    real = xp.where((values + 0j).imag[:, None, :] < 0, vectors.imag, vectors.real)
    order = xp.argsort(values.real, axis=1, stable=True)[:, None, :]
    real = xp.take_along_axis(real, xp.broadcast_to(order, real.shape), axis=2)
    return real / safe_divisor(algebra.square_root((real * real).sum(1)))[:, None, :]


def make_feasible(problem: Problem, state: State) -> State:
    """Give a variable's modes the codes of its first, and project on constraints."""
    has_ties = len(problem.variables) < len(problem.free_modes)
    if not (problem.constrained or has_ties):
        return state
    splits = (coding.constraint for coding in problem.codings)
    ordering = {m: s for m, s in enumerate(splits) if s and s.orders_components}
    may_move = len(problem.free_modes) == len(problem.codings)
    if ordering and may_move and not is_traced(state.weights):
        state = state.take(_best_order(ordering, state))
    return _project(problem, state)


def _best_order(splits: dict[int, ConstraintSplit], state: State) -> np.ndarray:
    """Put each component in the column whose constraints change it least."""
    columns, kept = np.arange(state.rank), 1e-6 * np.eye(state.rank)
    for shift, (mode, split) in itertools.product(columns, splits.items()):
        factor = detach(state.take(sources := np.roll(columns, shift)).factors[mode])
        sides = (split.prox(_normalise(f), 0.0) for f in (factor, -factor))
        norms = [arrays.to_numpy(column_norms(side)) for side in sides]
        kept[columns, sources] += np.maximum(*norms) ** 2
    return linear_sum_assignment(-kept)[1]


@jit
def _project(problem: Problem, state: State) -> State:
    """Do that, and give the signs that columns lose to a mode that may have them."""
    xp, codes = problem.context.xp, list(state.codes)
    signs = xp.ones_like(state.weights)
    for mode, modes in problem.variables.items():
        if (coding := problem.codings[mode]).constraint:
            codes[mode] = _project_codes(coding, codes[mode])
        factor = coding.atoms.matmat(codes[mode])
        for each in modes:
            has_flipped = column_sums(factor * state.factors[each]) < 0
            codes[each], signs = codes[mode], xp.where(has_flipped, -signs, signs)
    if (signed := problem.signed_mode) is not None:
        codes[signed] = codes[signed] * signs
    return problem.state_from(state.weights, codes)


def _project_codes(coding: Coding, codes: Tensor) -> Tensor:
    """Turn each infeasible column to the side that loses less, and project it."""
    xp, constraint, atoms = namespace(codes), coding.constraint, coding.atoms
    assert constraint is not None
    factor, peaks = atoms.matmat(codes), algebra.column_peaks
    held = factor if coding.splits else codes
    violation = peaks(held - constraint.prox(held, 0.0))
    is_infeasible = violation > 100 * arrays.precision_of(codes.dtype) * peaks(held)
    own, opposite = (column_norms(constraint.prox(f, 0.0)) for f in (factor, -factor))
    # Both sides lose as much under orthogonality, and round-off must not choose.
    moved = xp.where(0.999 * opposite > own, -held, held)
    floor = _REMNANT * xp.mean(abs(held), axis=0)
    if coding.splits:
        moved = xp.clip(moved, floor) if constraint.non_negative else moved
        moved = coding.encode(constraint.prox(moved, 0.0), START_RIDGE)
    # A multiplicative step fails on codes that are a round-off below zero.
    kept = codes if coding.splits else coding.restore(codes)
    return xp.where(is_infeasible, constraint.restore(atoms, moved, floor), kept)


def raise_zero_rates(problem: Problem, state: State) -> State:
    """Raise a start's zeros, if it gives some counts a rate of zero.

    Where two factors are zero at a cell, no gradient leads away from that.
    """

    def raise_zeros() -> State:
        codes = list(state.codes)
        for mode in problem.free_modes:
            coding = problem.codings[mode]
            held = state.factors[mode] if coding.splits else codes[mode]
            floor = _REMNANT * namespace(held).mean(abs(held), axis=0)
            assert coding.constraint is not None
            codes[mode] = coding.constraint.restore(coding.atoms, codes[mode], floor)
        return problem.state_from(state.weights, codes)

    loss = problem.loss
    is_needed = isinstance(loss, PoissonTerm) and loss.has_zero_likelihood(state)
    return tracing.cond(is_needed, raise_zeros, lambda: state)


def increase_rank(problem: Problem, state: State, rank: int, rng: RandomState) -> State:
    """Return ``state`` at ``rank``, with its dead components replaced too."""
    n_alive, drawn = int(np.count_nonzero(arrays.to_numpy(state.weights))), []
    if n_alive == rank:
        return state
    for size in (coding.span.shape[1] for coding in problem.codings):
        coordinates = rng.standard_normal((size, rank - n_alive)) / size**0.5
        drawn.append(to_backend(coordinates, problem.context))
    return _fit_residual(problem, state.model, drawn, state.truncate(n_alive))


@jit
def _fit_residual(
    problem: Problem, model: list[Tensor], drawn: list[Tensor], kept: State
) -> State:
    """Add components to ``kept``, by ridge ALS on the residual with zeros in gaps."""
    xp, codings, codes = problem.context.xp, problem.codings, []
    factors = [c.span.matmat(x) for c, x in zip(codings, drawn, strict=True)]
    for mode in [*range(len(factors))] * _RESIDUAL_SWEEPS:
        span, gram = codings[mode].span, cross_gram(factors, factors, skip=mode)
        rhs = problem.data.mttkrp(factors, mode, model)
        rhs = span.rmatmat(rhs - algebra.model_mttkrp(model, factors, mode))
        ridge = _RESIDUAL_RIDGE * algebra.identity_like(gram)
        solved = rhs @ algebra.inverse(gram + ridge)
        factors[mode] = span.matmat(_normalise(solved))
    for coding, old, factor in zip(codings, kept.codes, factors, strict=True):
        codes.append(xp.concat([old, coding.encode(factor, START_RIDGE)], axis=1))
    return problem.state_from(xp.concat([kept.weights, column_norms(solved)]), codes)
