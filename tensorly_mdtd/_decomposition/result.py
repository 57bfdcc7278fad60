"""Turn the solver's state into the model that users get."""

import functools
from collections.abc import Collection
from typing import Any

import numpy as np

from .._backend.algebra import column_sums, safe_divisor, zero_outside
from .._backend.arrays import HOST, Tensor, cast, context_of, namespace, to_backend
from .._backend.tracing import is_live, may_be_true
from .._model.cp_tensor import DictionaryCPTensor, FitReport
from .._model.normalization import RawModel
from .._solver.coding import analyse_dictionary, plain_coding
from .._solver.loop import Run
from .._solver.problem import Problem
from .._solver.splitting import ConstraintSplit
from .._solver.state import Settings, State
from ..dictionaries import Dictionary
from .config import Family
from .init import GivenStart
from .inputs import Inputs


def relative_error(squared_error: Tensor, norm: float) -> Tensor:
    """The error over the data's norm; the error itself if the data is all zero."""
    return squared_error**0.5 / safe_divisor(norm)


def huber_threshold_of(run: Run, unit: float) -> float | None:
    """The threshold that a run ended with, in the data's units, if it has one."""
    threshold = run.problem.loss.outlier_threshold
    return None if threshold is None else threshold * unit


def report_of(
    run: Run, settings: Settings, family: Family, unit: float, state: State
) -> FitReport:
    """Describe a run in the data's own units; ``settings`` are in those already.

    Components are numbered as in ``state``.
    """
    loss = run.problem.loss
    chosen = zip(settings.l1_reg, run.schedule.l1_reg, strict=True)
    slope = unit ** (loss.degree - 1)
    join = namespace(run.misfit.loss).concat if run.is_traced else np.array
    columns = [join(c) for c in zip(*run.history, strict=True)] or [np.empty(0)] * 3

    def listed(values: Tensor) -> Any:
        return tuple(values.tolist()) if isinstance(values, np.ndarray) else values

    with np.errstate(over="ignore"):
        errors, losses, objective = columns[0], *(c * slope * unit for c in columns[1:])
    return FitReport(
        stop_reason=run.stop_reason,
        errors=listed(relative_error(errors, loss.data.norm)),
        objective=listed(objective),
        n_ramp=min(run.n_ramp, run.n_sweeps),
        n_refit=run.n_refit,
        l1_reg=tuple(
            found * slope if given is None else given for given, found in chosen
        ),
        learned=tuple(settings.learned),
        smoothness=tuple(settings.smoothness),
        weight_reg=settings.weight_reg,
        loss=family.loss,
        losses=listed(losses),
        non_negative=family.non_negative,
        huber_threshold=huber_threshold_of(run, unit),
        damping=run.ridge,
        degenerate=() if run.is_traced else run.damper.degenerate(run.problem, state),
        constraints=family.constraints,
    )


def model_of(
    state: State,
    inputs: Inputs,
    problem: Problem,
    unit: float,
    report: FitReport | None,
    init: GivenStart | None,
) -> DictionaryCPTensor:
    """Normalise, sign and sort the components, leaving given fixed factors alone."""
    # Float64 on the host is more precise, unless a gradient or a trace must pass.
    context = problem.context if any(map(is_live, state.codes)) else HOST
    near = functools.partial(to_backend, context=context)
    weights, kept = near(state.weights), () if init is None else init.fixed_modes
    dead, codes, factors = weights == 0, [], []
    dictionaries = list(inputs.dictionaries)
    restrictions = [coding.restriction for coding in problem.host.codings]
    for mode, (atoms, restriction) in enumerate(
        zip(dictionaries, restrictions, strict=True)
    ):
        code, factor, empty = _in_given_atoms(state, mode, atoms, restriction, dead)
        weights = zero_outside(weights, ~empty)
        if init is not None and mode in kept:
            code, given = near(init.codes[mode]), near(init.factors[mode])
            weights = weights * column_sums(factor * given) / column_sums(given**2)
            factor = given
        if mode in inputs.graded:
            dictionaries[mode], change = inputs.graded[mode]
            code = change.on(near).synthesise(code)
        codes.append(code)
        factors.append(factor)
    raw = RawModel(weights, codes, factors, dictionaries, report)
    constrained = [mode for mode, its in enumerate(restrictions) if its is not None]
    return raw.normalised(inputs.data.home, inputs.labels, constrained, kept, unit)


def with_unit_weights(
    model: DictionaryCPTensor, fixed: Collection[int]
) -> DictionaryCPTensor:
    """Move the weights into the first factor that is not ``fixed``, if there is one."""
    if not (free := sorted(set(range(len(model.factors))) - set(fixed))):
        return model
    weights, codes, factors = model.weights, model.codes, list(model.factors)
    for group in (codes, factors):
        group[free[0]] = group[free[0]] * safe_divisor(weights)
    return DictionaryCPTensor(
        cast(weights != 0, context_of(weights)),
        codes,
        model.dictionaries,
        factors=factors,
        report=model.report,
        labels=model.labels,
    )


def _in_given_atoms(
    state: State,
    mode: int,
    dictionary: Dictionary | None,
    restriction: ConstraintSplit | None,
    dead: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the code and the factor for the atoms at their original scale.

    Also mark the empty components: the dead, and those whose atoms cancel out.
    """
    xp, is_numpy = namespace(dead), isinstance(dead, np.ndarray)
    near = functools.partial(
        to_backend, context=HOST if is_numpy else context_of(state.weights)
    )
    code = near(state.codes[mode])
    if dictionary is None:
        coding, norms, first = plain_coding(len(code)), np.ones(1), 0
    else:
        coding, norms, first = analyse_dictionary(dictionary)
    factor = coding.atoms.on(near).synthesise(code)
    if restriction is not None:
        factor = factor.clip(0) if restriction.only_clips else near(state.factors[mode])
    if may_be_true(empty := dead | (factor == 0).all(0)):
        # TensorLy's metrics refuse zero columns, so an empty component gets one atom.
        atom = restriction and restriction.lift
        atom = 1.0 * (np.arange(len(code)) == first)[:, None] if atom is None else atom
        column = coding.atoms.synthesise(atom)
        column = column.clip(0) if restriction and restriction.only_clips else column
        code, factor = (
            xp.where(empty, near(atom), code),
            xp.where(empty, near(column), factor),
        )
    return code / near(norms[:, None]), factor, empty
