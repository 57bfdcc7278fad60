"""From checked arguments to a model: choose atoms and penalties, fit, and warn."""

from collections.abc import Callable
from dataclasses import replace

from .._arguments.options import asks_for_cv
from .._model import DictionaryCPTensor
from .diagnosis import warn_about
from .fitter import Fit
from .request import Request
from .selection import with_chosen_dictionaries
from .tuning.held_out import cross_validated


def decompose(
    request: Request, monitor: Callable[[Fit], bool] | None = None
) -> DictionaryCPTensor:
    """``monitor`` sees the sweeps of the last fit, and may end it."""
    tunes = asks_for_cv(request.options["l1_reg"])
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
    request.fitter.undetermined(penalised, "The model's values there are arbitrary.")
    fit = request.fit(monitor)
    model = fit.model()
    assert model.report is not None
    if choice:
        model.report = replace(
            model.report,
            holdout_error=choice.error,
            plain_holdout_error=choice.plain_error,
        )
    warn_about(fit, model, request)
    return model
