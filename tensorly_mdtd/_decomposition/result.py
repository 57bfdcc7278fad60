"""Turn the solver's state into the model that users get."""

import math
from collections.abc import Collection

import numpy as np

from .._arguments.family import Family
from .._arguments.init import GivenStart
from .._arguments.inputs import Inputs
from .._backend.algebra import non_zero
from .._backend.arrays import context_of, to_backend, to_numpy
from .._model import DictionaryCPTensor, FitReport
from .._model.raw import RawModel
from .._solver.analysis import analyse
from .._solver.coding import cone_of, plain_coding
from .._solver.loop import Run
from .._solver.settings import Settings
from .._solver.state import State
from ..dictionaries import Dictionary


def relative_error(squared_error: float, norm: float) -> float:
    """The error over the data's norm; the error itself if the data is all zero."""
    return math.sqrt(squared_error) / (norm or 1)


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
    return FitReport(
        stop_reason=run.stop_reason,
        errors=tuple(relative_error(e, loss.data.norm) for e in run.squared_errors),
        objective=tuple(value * slope * unit for value in run.objective),
        n_ramp=min(run.n_ramp, len(run.objective)),
        n_refit=run.n_refit,
        l1_reg=tuple(
            found * slope if given is None else given for given, found in chosen
        ),
        learned=tuple(settings.learned),
        smoothness=tuple(settings.smoothness),
        weight_reg=settings.weight_reg,
        loss=family.loss,
        losses=tuple(value * slope * unit for value in run.losses),
        non_negative=family.non_negative,
        huber_threshold=huber_threshold_of(run, unit),
        damping=run.ridge,
        degenerate=run.damper.degenerate(run.problem, state),
    )


def model_of(
    state: State,
    inputs: Inputs,
    family: Family,
    unit: float,
    report: FitReport | None,
    init: GivenStart | None,
) -> DictionaryCPTensor:
    """Normalise, sign and sort the components, leaving given fixed factors alone."""
    weights = to_numpy(state.weights).astype(float)
    kept = () if init is None else init.fixed_modes
    dead, codes, factors = weights == 0, [], []
    dictionaries = list(inputs.dictionaries)
    for mode, dictionary in enumerate(inputs.dictionaries):
        positive = mode in family.non_negative
        code, factor, empty = _in_given_atoms(
            to_numpy(state.codes[mode]), dictionary, dead, positive
        )
        weights = np.where(empty, 0.0, weights)
        if init is not None and mode in kept:
            code, given = init.codes[mode], init.factors[mode]
            weights = weights * (factor * given).sum(axis=0) / (given**2).sum(axis=0)
            factor = given
        if mode in inputs.graded:
            dictionaries[mode], change = inputs.graded[mode]
            code = change.synthesise(code)
        codes.append(code)
        factors.append(factor)
    raw = RawModel(weights, codes, factors, dictionaries, report)
    return raw.normalised(
        inputs.data.home, inputs.labels, family.non_negative, kept, unit
    )


def with_unit_weights(
    model: DictionaryCPTensor, fixed: Collection[int]
) -> DictionaryCPTensor:
    """Move the weights into the first factor that is not ``fixed``, if there is one."""
    if not (free := sorted(set(range(len(model.factors))) - set(fixed))):
        return model
    weights, context = to_numpy(model.weights), context_of(model.weights)
    codes, factors = model.codes, list(model.factors)
    for group in (codes, factors):
        scaled = to_numpy(group[free[0]]) * non_zero(weights)
        group[free[0]] = to_backend(scaled, context)
    return DictionaryCPTensor(
        to_backend(weights != 0, context),
        codes,
        model.dictionaries,
        factors=factors,
        report=model.report,
        labels=model.labels,
    )


def _in_given_atoms(
    unit_code: np.ndarray,
    dictionary: Dictionary | None,
    dead: np.ndarray,
    positive: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the code and the factor for the atoms at their original scale.

    Also mark the empty components: the dead, and those whose atoms cancel out.
    """
    code = unit_code.astype(float)
    if dictionary is None:
        coding, norms, first = plain_coding(len(code)), np.ones(1), 0
    else:
        coding, norms, first = analyse(dictionary)
    factor = coding.atoms.synthesise(code)
    # TensorLy's metrics refuse zero columns, so an empty component gets one atom.
    if (empty := dead | ~(factor > 0 if positive else factor).any(axis=0)).any():
        code[:, empty] = (np.arange(len(code)) == first)[:, None]
        if positive and (cone := cone_of(coding)) and not cone.on_codes:
            code[:, empty] = cone.lift
        factor = coding.atoms.synthesise(code)
    return code / norms[:, None], factor.clip(0) if positive else factor, empty
