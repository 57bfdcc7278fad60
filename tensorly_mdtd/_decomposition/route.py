"""From checked arguments to a model: choose atoms and penalties, fit, and warn."""

from collections.abc import Callable
from dataclasses import replace

from tensorly.cp_tensor import CPTensor

from .._arguments.entries import count_places, sized_spline
from .._arguments.options import asks_for_cv
from .._backend import tracing
from .._model import DictionaryCPTensor
from .diagnosis import warn_about
from .fitter import Fit
from .gaps import warn_disconnected
from .graphs import checked_against_nodes
from .request import Request
from .selection import with_chosen_dictionaries
from .tuning.held_out import cross_validated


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
