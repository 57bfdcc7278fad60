"""One fit: pose the problem of a configuration, solve it, and build the model."""

import copy
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse

from .._backend.algebra import column_peaks, column_sums, safe_divisor, zero_outside
from .._backend.arrays import (
    HOST,
    JAX,
    Context,
    Tensor,
    largest_number,
    namespace,
    to_backend,
    to_numpy,
    zeros,
)
from .._backend.batching import run_together
from .._backend.resources import check_memory, machine_memory
from .._backend.tracing import is_live, is_traced, may_be_true
from .._base.checks import preview, spawn
from .._data.dense import Projected
from .._data.interface import Data, Rule
from .._data.opening import in_safe_units
from .._data.weighted import weigh
from .._model.cp_tensor import DictionaryCPTensor, FitReport
from .._model.normalization import RawModel
from .._model.summary import label_text
from .._solver.coding import Coding, analyse_dictionary, plain_coding
from .._solver.data_term import DataTerm
from .._solver.initialization import (
    increase_rank,
    initial_state,
    make_feasible,
    raise_zero_rates,
)
from .._solver.irls import GeneralTerm
from .._solver.loop import Run, Start, differentiable_solution, solve
from .._solver.prior import roughness_bands
from .._solver.problem import Problem
from .._solver.splitting import ConstraintSplit, call_on_backend
from .._solver.state import Settings, State
from ..dictionaries import Dictionary
from ..dictionaries._dictionary import get_operator
from ..dictionaries._operators import Cosines, Product, SparseMatrix
from ..losses import Loss, resolve_loss
from .config import Config
from .constraints import constrained_codings
from .init import GivenStart, read_init
from .inputs import Inputs, SplineBasis

# Above this, a few empty slices no longer justify inverting a matrix per row.
_AFFORDABLE_RANK = 64

Result = TypeVar("Result")


class Prepared(NamedTuple):
    """A tensor as the solver sees it: divided by ``unit``, and perhaps compressed.

    It serves fits of any rank and penalties. States and misfits are in its units.
    """

    inputs: Inputs
    problem: Problem
    unit: float
    penalty_unit: float  # what turns the solver's thresholds into the user's


def run_fit(
    config: Config,
    prepared: Prepared | None = None,
    monitor: Callable[["Fit"], bool] | None = None,
) -> "Fit":
    """Run the solver from ``n_init`` starts, and return the best fit."""
    prepared = prepared or prepare(config)
    config, problem = replace(config, inputs=prepared.inputs), prepared.problem
    free = tuple(m for m in problem.free_modes if m not in config.fixed_modes)
    problem = _with_gap_method(replace(problem, free_modes=free), config)
    settings = _settings(config, prepared)
    init = config.init if isinstance(config.init, Start) else read_init(config)
    given = init if isinstance(init, GivenStart) else None

    def watch(run: Run) -> bool:
        return bool(monitor and monitor(Fit(config, prepared, settings, run, given)))

    starts = _starts(problem, config, init, prepared.unit)
    size = math.inf if config.in_turn else fit_size(config)
    run = solve(problem, settings, starts, watch, size)
    return Fit(config, prepared, settings, run, given)


def fit_size(config: Config, has_own_data: bool = False) -> float:
    """About the entries that a fit holds beside others; infinite if it cannot be."""
    data = config.inputs.data
    shares_nothing = has_own_data and not data.calls_dominate
    if data.context.library == JAX or data.is_live or shares_nothing:
        return math.inf
    return 4 * sum(data.shape) * config.rank + has_own_data * data.n_visited


def run_fits(
    tasks: Iterable[Callable[[], Result]], like: Config, has_own_data: bool = False
) -> Iterator[Result]:
    """Yield the results of independent tasks, whose fits share sweeps and passes."""
    with like.inputs.data.thread_limits():
        yield from run_together(tasks, fit_size(like, has_own_data))


def prepare(config: Config, unit: float | None = None) -> Prepared:
    """Pose the problem. Parts of one tensor may be given a ``unit`` to share."""
    inputs = _with_smoothable_splines(config)
    data, tied = inputs.data, config.symmetric
    codings = constrained_codings(inputs, config.non_negative, config.constraints, tied)
    if unit is None and config.term.is_quadratic and inputs.cell_weights is None:
        data, codings = _compress(data, codings, config.rank)
    if unit is None:
        data, unit = in_safe_units(data)
    elif unit != 1:
        data = data.divide(unit)
    _check_support(inputs, config)
    data = weigh(data, inputs.cell_weights, inputs.largest_weight)
    loss: DataTerm
    if isinstance(config.loss, str):
        loss = config.term.on(data, unit, config.loss_parameter)
    else:
        loss = GeneralTerm.of(config.loss, data, unit)
    penalty_unit = unit ** (loss.degree - 1) * inputs.largest_weight
    for mode, coding in enumerate(codings):
        if coding.constraint:
            split = replace(coding.constraint, strength=1 / penalty_unit)
            is_weighted = inputs.cell_weights is not None or not loss.majorizes
            uneven = coding.is_identity and is_weighted
            codings[mode] = replace(coding, constraint=split, has_uneven_rows=uneven)
    return Prepared(inputs, Problem.of(loss, codings, tied), unit, penalty_unit)


def _check_support(inputs: Inputs, config: Config) -> None:
    """Name the first observed cell that the loss cannot take, if there is any."""
    loss, data = resolve_loss(config.loss), inputs.data.detach()
    if (
        getattr(type(loss), "is_valid", Loss.is_valid) is Loss.is_valid
        or data.is_traced
    ):
        return
    if config.term.models_rates and data.summary.minimum >= 0:
        return  # which spares a pass

    def flag(x: Tensor, m: Tensor) -> Tensor:
        return namespace(m).where(call_on_backend(loss.is_valid, x), m, m + 1)

    zero = [zeros((length, 1), data.context) for length in data.shape]
    takes_zero = bool(call_on_backend(loss.is_valid, zero[0])[0, 0])
    cells = data.map(
        Rule(flag, (), ((0, 0),) if takes_zero else None), zero
    ).cells_beyond(zero, 0.5)
    if cells.size:
        first = tuple(cells[:, np.lexsort(cells[::-1])[0]].tolist())
        picks = [
            to_backend(np.arange(n)[:, None] == i, data.context)
            for n, i in zip(data.shape, first, strict=True)
        ]
        named = [
            label_text(c[i])
            for m, i in enumerate(first)
            if (c := inputs.coordinates(m)) is not None
        ]
        name = f'loss="{config.loss}"' if isinstance(config.loss, str) else "loss"
        raise ValueError(
            f"{name} needs {loss.support}, but tensor holds "
            f"{to_numpy(data.mttkrp(picks, 0))[first[0], 0]:g} at cell {first}"
            f"{f' ({preview(named)})' * bool(named)}, the first of {cells.shape[1]:,} "
            "such. Set markers of missing cells to NaN, or use another loss."
        )


def _with_smoothable_splines(config: Config) -> Inputs:
    """Swap B-splines for waves of the same span, on the modes that are to be smoothed.

    All B-splines are equally rough, so no weighting of them favours a smooth curve.
    The waves' control points lie on the cosines of ``dct``.
    """
    inputs = config.inputs
    for mode, splines in enumerate(inputs.dictionaries):
        if not (splines and config.exponent(mode) and splines.kind == "spline"):
            continue
        if not splines.roughness.any():
            (length, count), (coding, norms, _) = (
                splines.shape,
                analyse_dictionary(splines),
            )
            level = coding.encode(np.full((length, 1), math.sqrt(count / length)))
            heights = scipy.sparse.diags_array(level[:, 0] / norms, format="csr")
            change = Product(SparseMatrix(heights), Cosines(count, count))
            atoms = Product(get_operator(splines), change)
            waves = Dictionary(atoms, kind="spline", roughness=np.arange(count))
            bases = {**inputs.spline_bases, mode: SplineBasis(splines, change)}
            inputs = replace(inputs.with_dictionary(mode, waves), spline_bases=bases)
    return inputs


def _compress(
    data: Data, codings: list[Coding], rank: int
) -> tuple[Data, list[Coding]]:
    """Project complete data on its thin dictionaries, if a fit is faster on that."""
    # The projection needs each basis written out, so it may not dwarf the data.
    room = max(2**22, min(data.n_visited // 4, machine_memory() // 128))
    shapes = [coding.span.shape for coding in codings]
    # A constraint on a factor needs all its rows.
    thin = [
        width < length and width * length <= room and coding.constraint is None
        for (length, width), coding in zip(shapes, codings, strict=True)
    ]
    shape = tuple(sides[is_thin] for sides, is_thin in zip(shapes, thin, strict=True))
    if not any(thin) or not data.gains_by_projection(shape, rank):
        return data, codings
    pairs = list(zip(codings, thin, strict=True))
    bases = [
        to_backend(coding.span.matrix(), data.context) if is_thin else None
        for coding, is_thin in pairs
    ]
    with np.errstate(all="ignore"):  # infinite cells are reported later
        core = data.compress(bases)
    if core is None:
        return data, codings
    reduced = [coding.project() if is_thin else coding for coding, is_thin in pairs]
    return Projected(core, data, bases), reduced


def _with_gap_method(problem: Problem, config: Config) -> Problem:
    """Choose between imputing gaps from the model and exact per-row Gram matrices.

    The choice ignores how the data is stored, so dense and sparse fits agree.
    """
    data, rank = problem.data, config.rank
    if data.complete:
        return problem
    # The Poisson loss leaves gaps out at no extra cost; only its start imputes them.
    imputes = config.gaps == "fill" or problem.loss.models_rates
    if not imputes and config.gaps == "auto" and not is_traced(data.observed_share):
        # Exact sweeps cost more as the rank grows. Imputing needs more sweeps the
        # less is observed, of the tensor or of a slice that stands alone.
        shares = [
            counts[counts > 0].min() / (data.size // len(counts))
            for counts, coding in zip(data.counts, problem.codings, strict=True)
            if coding.is_identity and rank <= _AFFORDABLE_RANK
        ]
        imputes = bool(min([data.observed_share, *shares]) ** 2 * rank > 3)
    if not imputes:
        remedy = 'Lower the rank, or pass gaps="fill", which needs none.'
        check_row_grams(max(data.shape), rank, remedy)
    return replace(problem, loss=replace(problem.loss, fills_gaps=imputes))


def check_row_grams(n_rows: int, rank: int, remedy: str) -> None:
    """Refuse per-row Gram matrices that, with their inverses, would not fit."""
    what = f"One Gram matrix per row, for {n_rows:,} rows at rank {rank},"
    check_memory(4 * 8.0 * n_rows * rank**2, what, remedy)


def _settings(config: Config, prepared: Prepared) -> Settings:
    """The options in the solver's units, with its defaults settled."""
    norm = prepared.problem.loss.gradient_norm
    # Beyond this a penalty removes everything anyway, and might overflow.
    ceiling = math.inf if is_traced(norm) else 1e6 * norm or 1.0
    l1_reg, exponents, atom_weights, bands = [], [], [], []
    for mode, atoms in enumerate(config.inputs.dictionaries):
        value = 0.0 if mode in config.fixed_modes else config.l1_reg.get(mode, 0.0)
        l1_reg.append(value and min(value / prepared.penalty_unit, ceiling))
        exponents.append(power := config.exponent(mode) or 0.0)
        atom_weights.append(
            roughness_weights(atoms, power) if atoms and power else None
        )
        length = config.inputs.data.shape[mode]
        bands.append(
            roughness_bands(atoms.roughness) if atoms else np.zeros(length, int)
        )
    # A learned prior shrinks by the right amount, so it needs no debiasing.
    is_learned = None in l1_reg and not any(l1_reg) and config.solver != "paper"
    is_plain = not (
        config.weight_reg or config.symmetric or any(config.inputs.dictionaries)
    ) and set(l1_reg) == {0}
    as_parafac = config.linesearch == "auto" and is_plain and not config.tol
    extrapolates = None if as_parafac else bool(config.linesearch)
    settings = Settings(
        l1_reg=l1_reg,
        smoothness=exponents,
        atom_weights=atom_weights,
        bands=bands,
        weight_reg=min((config.weight_reg or 0.0) / prepared.penalty_unit, ceiling),
        refit=not is_learned if config.refit is None else bool(config.refit),
        solver=config.solver,
        rho=config.rho,
        mask_weight=config.mask_weight,
        n_iter_max=config.n_iter_max,
        tol=config.tol,
        extrapolate=extrapolates,
        damps=config.solver != "paper" and bool(extrapolates or config.tol),
    )
    return replace(settings, **config.overrides)


def roughness_weights(atoms: Dictionary, smoothness: float) -> np.ndarray:
    """Each atom's weight in its mode's l1 penalty."""
    return (1 + np.nan_to_num(atoms.roughness)) ** smoothness


def _starts(
    problem: Problem, config: Config, init: str | Start | GivenStart, unit: float
) -> Iterator[Callable[[], Start]]:
    """Yield what draws each start. After a given one, all share its fixed modes."""
    rank, rng, n_init = config.rank, config.rng, config.n_init
    modes = range(len(problem.codings))
    all_free = replace(problem, free_modes=tuple(modes))
    if isinstance(init, GivenStart):
        state, warm = _state_of(init, config.inputs, problem, unit), init.warm
        if config.n_iter_max:
            is_known = not (config.fixed_modes or is_live(state.weights))
            if is_known and not to_numpy(state.weights).all():
                # Dead components hold placeholders, from which they rarely recover.
                state, warm = increase_rank(problem, state, rank, rng), False
                n_init = max(n_init, 2)
            state = raise_zero_rates(problem, make_feasible(problem, state))
        init = Start(state, warm)

    def draw(rng: np.random.RandomState) -> Start:
        name = init if isinstance(init, str) else "auto"
        fresh = initial_state(all_free, name, rank, rng)
        if isinstance(init, str) or not config.fixed_modes:
            return Start(fresh)
        codes = [
            (fresh if m in problem.free_modes else init.state).codes[m] for m in modes
        ]
        return Start(problem.state_from(fresh.weights, codes))

    is_named = isinstance(init, str)
    n_others = n_init - 1 if is_named or problem.free_modes else 0
    # The first start is that of a single fit, and the others are drawn meanwhile.
    others = spawn(copy.deepcopy(rng) if is_named and n_others else rng, n_others)
    yield functools.partial(draw, rng) if isinstance(init, str) else lambda: init
    yield from (functools.partial(draw, own) for own in others)


def _state_of(
    given: GivenStart, inputs: Inputs, problem: Problem, unit: float
) -> State:
    """Put a user's model in the solver's terms."""
    context = HOST if isinstance(given.weights, np.ndarray) else problem.context
    xp, weights, codes = context.xp, given.weights / unit, []
    for code, dictionary in zip(given.codes, inputs.dictionaries, strict=True):
        if dictionary is not None:
            norms = analyse_dictionary(dictionary).norms
            code = code * to_backend(norms[:, None], context)
        weights = weights * (peaks := column_peaks(code))
        codes.append(code / safe_divisor(peaks))
    is_known = not is_traced(weights)
    most = 1e-4 * largest_number(problem.context) ** 0.5
    if is_known and not abs(weights).max() <= most:
        raise ValueError("init is far larger than the tensor. Rescale its weights.")
    # A negative weight gives its sign to a mode that may have one.
    signed = [
        m for m, coding in enumerate(problem.codings) if coding.constraint is None
    ]
    for mode in (signed or problem.free_modes)[:1]:
        codes[mode] = xp.where(weights < 0, -codes[mode], codes[mode])
    if not (signed or problem.free_modes) and is_known and (weights < 0).any():
        raise ValueError(
            "init has a negative weight, but every mode is fixed and non-negative."
        )
    weights, *codes = (to_backend(x, problem.context) for x in (abs(weights), *codes))
    return problem.state_from(weights, codes)


@dataclass(frozen=True)
class Fit:
    """A run of the solver, with what it takes to make a model of it."""

    config: Config
    prepared: Prepared
    settings: Settings
    run: Run
    given: GivenStart | None

    @property
    def state(self) -> State:
        """The current iterate."""
        return self.run.state

    @property
    def error(self) -> float:
        """The error on the observed cells, over their norm unless that is zero."""
        return self.run.misfit.squared_error**0.5 / safe_divisor(
            self.run.problem.data.norm
        )

    @property
    def training_loss(self) -> float:
        """Orders fits of one tensor, the closest first, whatever their penalties."""
        return self.run.problem.loss.ranking_loss(self.run.misfit)

    @property
    def noise(self) -> float:
        """The noise on one coefficient, in the units of the user's penalties."""
        level = self.run.problem.noise_level(self.state.rank, self.run.misfit)
        return level * self.prepared.penalty_unit

    @property
    def loss_parameters(self) -> dict[str, Any]:
        """The threshold or the dispersion that the run ended with, if it has one."""
        problem, rank = self.run.problem, self.state.rank
        return problem.loss.parameters(
            self.run.misfit, problem.dof_share(rank), self.prepared.unit
        )

    @property
    def held_config(self) -> Config:
        """The configuration with that held, so that losses can be compared."""
        return replace(
            self.config, loss_parameter=next(iter(self.loss_parameters.values()), None)
        )

    def again(self, **options: Any) -> "Fit":
        """Fit the same tensor and dictionaries with other options."""
        return run_fit(replace(self.config, **options), self.prepared)

    def differentiable(self, data: Data, fixed: State | None = None) -> State:
        """The state as a function of ``data``, which is the fitted one with gradients.

        So may be a state that has the ``fixed`` modes' factors.
        """
        config, problem = self.config, self.run.problem
        if config.mask_weight < math.inf and not data.complete:
            raise ValueError("With a finite mask_weight, a gradient needs tol=0.")
        inputs = replace(config.inputs, data=data)
        live = prepare(replace(self.held_config, inputs=inputs))
        problem = replace(problem, loss=replace(problem.loss, data=live.problem.data))
        return differentiable_solution(self.run, problem, fixed)

    def model(
        self, state: State | None = None, report: bool = True
    ) -> DictionaryCPTensor:
        """The model that users get, of the fit's state or of an edited one.

        Its components are normalised, signed and sorted, but for given fixed factors.
        """
        inputs, problem, state = (
            self.config.inputs,
            self.run.problem,
            state or self.state,
        )
        summary = self._report(state) if report else None
        if self.run.is_traced:
            # Nothing could look for NaN, or for cells outside the loss's range.
            validity = 1 + 0 * self.run.misfit.loss
            state = state._replace(codes=[codes * validity for codes in state.codes])
        # Float64 on the host is more precise, unless a gradient or a trace must pass.
        context = problem.context if any(map(is_live, state.codes)) else HOST
        convert = functools.partial(to_backend, context=context)
        splits = [coding.constraint for coding in problem.host.codings]
        weights, dictionaries = convert(state.weights), list(inputs.dictionaries)
        codes, factors, kept = [], [], self.config.fixed_modes if self.given else ()
        for mode, split in enumerate(splits):
            code, factor, empty = _in_given_atoms(
                state, mode, dictionaries[mode], split, context
            )
            weights = zero_outside(weights, ~empty)
            if self.given and mode in kept:
                code, own = (
                    convert(self.given.codes[mode]),
                    convert(self.given.factors[mode]),
                )
                weights = weights * column_sums(factor * own) / column_sums(own**2)
                factor = own
            if mode in inputs.spline_bases:
                dictionaries[mode], change = inputs.spline_bases[mode]
                code = change.on(convert).matmat(code)
            codes.append(code)
            factors.append(factor)
        raw = RawModel(weights, codes, factors, dictionaries, summary)
        constrained = [mode for mode, split in enumerate(splits) if split is not None]
        keeps_order = any(split and split.orders_components for split in splits)
        home, unit, tied = inputs.data.home, self.prepared.unit, self.config.symmetric
        return raw.normalize(
            home, inputs.labels, constrained, kept, unit, tied, keeps_order
        )

    def _report(self, state: State) -> FitReport:
        """Describe the run in the data's units. Components are those of ``state``."""
        config, run, scale = self.config, self.run, self.prepared.penalty_unit
        join = namespace(run.misfit.loss).concat if run.is_traced else np.array
        columns = [join(c) for c in zip(*run.history, strict=True)] or [np.empty(0)] * 3
        with np.errstate(over="ignore"):
            series = [c * scale * self.prepared.unit for c in columns[1:]]
        series.append(columns[0] ** 0.5 / safe_divisor(run.problem.data.norm))
        losses, objective, errors = (
            c if run.is_traced else tuple(c.tolist()) for c in series
        )
        return FitReport(
            stop_reason=run.stop_reason,
            errors=errors,
            objective=objective,
            n_ramp=min(run.n_ramp, run.n_sweeps),
            n_refit=run.n_refit,
            l1_reg=tuple(
                found and (config.l1_reg.get(mode) or found * scale)
                for mode, found in enumerate(run.schedule.l1_reg)
            ),
            learned=tuple(self.settings.learned),
            smoothness=tuple(self.settings.smoothness),
            weight_reg=config.weight_reg or 0.0,
            loss=config.loss,
            losses=losses,
            non_negative=config.non_negative,
            damping=run.ridge,
            degenerate=()
            if run.is_traced
            else run.damper.degenerate(run.problem, state),
            constraints=config.constraints,
            symmetric=config.symmetric,
            **self.loss_parameters,
        )


def _in_given_atoms(
    state: State,
    mode: int,
    dictionary: Dictionary | None,
    split: ConstraintSplit | None,
    context: Context,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the code and the factor for the atoms at their original scale.

    Also mark the empty components: the dead, and those whose atoms cancel out.
    """
    convert = functools.partial(to_backend, context=context)
    code = convert(state.codes[mode])
    if dictionary is None:
        coding, norms, first = plain_coding(len(code)), np.ones(1), 0
    else:
        coding, norms, first = analyse_dictionary(dictionary)
    factor = coding.atoms.on(convert).matmat(code)
    if split is not None:
        factor = factor.clip(0) if split.only_clips else convert(state.factors[mode])
    if may_be_true(empty := (convert(state.weights) == 0) | (factor == 0).all(0)):
        # TensorLy's metrics refuse zero columns, so an empty component gets one atom.
        atom = split and split.lift
        atom = 1.0 * (np.arange(len(code)) == first)[:, None] if atom is None else atom
        column = coding.atoms.matmat(atom)
        column = column.clip(0) if split and split.only_clips else column
        code = context.xp.where(empty, convert(atom), code)
        factor = context.xp.where(empty, convert(column), factor)
    return code / convert(norms[:, None]), factor, empty
