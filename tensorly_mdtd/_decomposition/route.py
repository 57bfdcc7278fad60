"""From checked arguments to a model: choose atoms and penalties, fit, and warn."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from tensorly.cp_tensor import CPTensor

from .._backend import tracing
from .._backend.arrays import epsilon, to_numpy
from .._base.checks import ConvergenceWarning, preview, warn
from .._labels.modes import describe_mode
from .._model.cp_tensor import DictionaryCPTensor
from .._solver.prior import evidence_of, posterior
from .config import asks_for_cv
from .cross_validation import cross_validated
from .dictionary_selection import with_chosen_dictionaries
from .fitter import Fit
from .gaps import warn_disconnected
from .inputs import count_places, sized_spline
from .request import Request

_FEWEST_STEPS = 1000  # of the dtype, that the values must span


def decompose(
    request: Request, monitor: Callable[[Fit], bool] | None = None
) -> DictionaryCPTensor:
    """``monitor`` sees the sweeps of the last fit, and may end it."""
    tunes = asks_for_cv(request.options["l1_reg"])
    request = _holding_fixed_curves(request)
    tensor = request.inputs.data
    if is_traced := _is_traced(request):
        _check_traceable(request, monitor is not None)
    elif tensor.is_live:  # the choices below pass no gradient
        request = replace(
            request, inputs=replace(request.inputs, data=tensor.detached())
        )
    _ = request.start  # refuses a bad init before any work
    if request.inputs.auto_modes or request.inputs.spline_modes:
        inputs = with_chosen_dictionaries(
            request.inputs,
            request.family,
            request.rank,
            request.rng,
            request.fixed_modes,
        )
        request = replace(request, inputs=inputs)
    choice = cross_validated(request) if tunes else None
    request = choice.request if choice else request
    penalised = [threshold != 0 for threshold in request.settings.l1_reg]
    if is_traced:
        return request.fit().model()
    request.fitter.undetermined(penalised, "The model's values there are arbitrary.")
    warn_disconnected(request.inputs, request.fitter.problem, request.fixed_modes)
    converges = request.settings.tol > 0
    if tensor.is_live and not converges:  # so the gradient goes through every sweep
        request = replace(request, inputs=replace(request.inputs, data=tensor))
    fit = checked_against_nodes(request.fit(monitor), request)
    model = fit.model(
        fit.differentiable(tensor) if tensor.is_live and converges else None
    )
    assert model.report is not None
    if choice:
        model.report = replace(
            model.report,
            holdout_error=choice.error,
            plain_holdout_error=choice.plain_error,
        )
    warn_about(fit, model)
    return model


def _is_traced(request: Request) -> bool:
    init = request.init
    parts = (init.weights, init.factors) if isinstance(init, CPTensor) else init
    return request.inputs.data.is_traced or any(
        map(tracing.is_traced, tracing.leaves(parts))
    )


def _check_traceable(request: Request, is_watched: bool) -> None:
    """Refuse the options that decide something from values, which a trace lacks."""
    inputs, settings, family = request.inputs, request.settings, request.family
    for is_used, remedy in (
        (settings.tol > 0, "tol stops a fit by its error. Pass tol=0, and n_iter_max"),
        (
            inputs.auto_modes or inputs.spline_modes,
            'dictionaries has "auto" or "spline", which the data settles. Pass atoms',
        ),
        (None in settings.l1_reg, "l1_reg is chosen from the data. Pass a number"),
        (
            family.kind.follows_noise and family.huber_threshold is None,
            "loss follows the noise. Pass losses.Huber(threshold)",
        ),
        (is_watched, "callback and verbose show each sweep. Leave them out"),
    ):
        if is_used:
            raise ValueError(
                f"Under jax.jit and jax.vmap no value is known, but {remedy}."
            )


def _holding_fixed_curves(request: Request) -> Request:
    """Give a fixed ``"spline"`` mode atoms that can hold its given factor."""
    inputs = request.inputs
    modes = inputs.spline_modes & set(request.fixed_modes)
    if not modes or isinstance(request.init, str):
        return request
    theirs = dict(enumerate(getattr(request.init, "dictionaries", ())))
    for mode in modes:
        atoms, length = theirs.get(mode), inputs.data.shape[mode]
        coordinates = None if inputs.labels is None else inputs.labels.coords[mode]
        most = count_places(length, coordinates)
        is_own = atoms is not None and atoms.kind == "spline" and atoms.n_atoms <= most
        size = atoms.n_atoms if atoms is not None and is_own else most
        inputs = inputs.with_dictionary(mode, sized_spline(length, coordinates, size))
    return replace(request, inputs=inputs)


def checked_against_nodes(fit: Fit, request: Request) -> Fit:
    """Say so if the nodes give a smaller model, and for counts return that one."""
    modes = [mode for mode in fit.settings.learned if _can_do_without(request, mode)]
    if not modes or not fit.run.n_sweeps or fit.run.stop_reason == "callback":
        return fit
    if request.family.kind.models_rates:
        # Plain rates have exact zeros, which no Gaussian approximation would show.
        plain = functools.reduce(Request.made_plain, modes, request).fit()
        if plain.model().nnz >= fit.model().nnz:
            return fit
        fit, remedy = plain, "They were fitted there with no dictionary."
    else:
        modes = [mode for mode in modes if _is_sparser_on_nodes(fit, mode)]
        remedy = 'Pass "identity" there for a smaller model.'
    if modes:
        named = " and ".join(describe_mode(m, request.inputs.labels) for m in modes)
        warn(f"The components need more graph atoms than nodes in {named}. {remedy}")
    return fit


def _can_do_without(request: Request, mode: int) -> bool:
    """Whether a mode has a graph's complete basis, and no empty slice to fill."""
    atoms, data = request.inputs.dictionaries[mode], request.inputs.data
    return (
        atoms is not None
        and atoms.kind == "graph_fourier"
        and atoms.n_atoms == data.shape[mode]
        and request.inputs.codings[mode].orthonormal
        and (data.complete or bool(data.counts[mode].all()))
    )


def _is_sparser_on_nodes(fit: Fit, mode: int) -> bool:
    """Compare the marginal likelihoods of a factor in the two orthonormal bases."""
    problem, state = fit.run.problem, fit.state
    codes, rank = to_numpy(state.codes[mode]), state.rank
    one_band = np.zeros(len(codes), int)
    (seen,) = evidence_of(problem, state, fit.run.misfit, [mode])
    factor = to_numpy(state.factors[mode]) * to_numpy(state.weights)
    nodes = posterior(seen.scores(factor, seen.descent), one_band)
    scores = seen.code_scores(problem, state, mode)
    atoms = posterior(scores, fit.settings.bands[mode]).evidence
    likelier = nodes.evidence > atoms + rank * math.log(len(codes))
    return likelier and nodes.kept.sum() < int((codes != 0).sum())


def warn_about(fit: Fit, model: DictionaryCPTensor) -> None:
    """Give every warning that applies to a model of ``fit``."""
    report, settings = model.report, fit.settings
    assert report is not None
    if report.stop_reason == "n_iter_max" and settings.tol and settings.n_iter_max:
        warn(
            f"The fit had not converged after {report.n_iter} sweeps (relative error "
            f"{report.errors[-1]:.4g}). Raise n_iter_max or tol, or lower the rank.",
            ConvergenceWarning,
        )
    _warn_unresolved(fit)
    warn_degenerate(model)
    if n_dead := int((to_numpy(model.weights) == 0).sum()):
        warn(
            f"{n_dead} of the {model.rank} components are dead and have weight 0: the "
            "data does not support them at this penalty. Lower the rank or l1_reg."
        )


def _warn_unresolved(fit: Fit) -> None:
    data = fit.fitter.problem.data
    resolved = _FEWEST_STEPS * epsilon(data.context)
    if fit.error < resolved:  # or else the values need not be read again
        values = fit.fitter.inputs.data.described
        above = values.minimum == 0 and values.n_non_zero == data.n_observed
        if above and 0 < values.maximum - values.smallest < resolved * values.maximum:
            warn(
                "The tensor varies only in the last digits that its dtype holds, which "
                "a fit cannot resolve. Subtract its offset, or convert it to float64."
            )


def warn_degenerate(model: DictionaryCPTensor) -> None:
    """Name the components that cancel each other."""
    if (report := model.report) and report.degenerate and report.n_iter:
        held = "They were held back by damping, but" if report.damping else "So"
        warn(
            f"The model is degenerate: components {preview(report.degenerate)} grow "
            f"and cancel each other. {held} they mean little apart. Try a lower rank, "
            "non_negative=True, a dictionary, or other starts with n_init."
        )
